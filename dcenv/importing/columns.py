"""Picks a file's rows and columns, and reads its times: as the options say, else by names and by cells."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from dcenv.importing.conventions import check_zone_known, stated_zone
from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import found_time, is_date, is_minute, is_unix, parts_of
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.model.settings import flag
from dcenv.scenario.series import counted, listed
from dcenv.tables import Source, Table, read_table, table_of
from dcenv.tables.cells import matching
from dcenv.tables.headers import NUMBER, Wanted

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def chosen(job: ImportJob, table: Table, option: str, *usual: Wanted) -> str:
    """The column that an option names, else the first of the usual ones."""
    if name := getattr(job.options, option):
        return called(table, name) or table.require(name)
    if name := table.find(*usual):
        return name
    raise not_found(table, f"Say which to read with {flag(option)}, or check the kind of import.")


def not_found(table: Table, advice: str) -> InputError:
    """`advice` says how to name a column, which is of no use where the rest of a row is in a list."""
    cells = [str(cell) for column in table.cells for cell in column[:1].to_pylist()]
    hopeless = table.lists and not any(NUMBER.match(cell) and not is_date(cell) for cell in cells)
    return InputError(
        f"{table.source.path} has the columns {listed(list(table.columns), 12)}.{table.remark()}"
        + f" {advice}" * (not hopeless)
    )


def filtered(job: ImportJob, table: Table) -> Table:
    """The rows that --where asks for."""
    for column, value in job.options.where.items():
        cells = table.text(column)
        distinct = sorted(set(cells))
        kept = np.isin(cells, [cell for cell in distinct if fold(cell) == fold(value)])
        if table.source.whole and not kept.any():
            raise InputError(f"{table.source.path}: no row has {column}={value}. {suggest(value, distinct)}")
        if table.source.whole and not kept.all():
            job.note(f"--where {column}={value} left out {counted(int((~kept).sum()), 'row')}.")
        table = table.select(kept)
    return table


def tables_in(job: ImportJob, expect: Sequence[Wanted], date_order: str | None = None) -> Iterator[Table]:
    """Each of the job's files, with the rows that --where asks for."""
    return (filtered(job, read_table(path, expect, job.hints(date_order))) for path in job.files)


def time_column(job: ImportJob, table: Table) -> str:
    """The column of times. Columns that give them together count as one, as in `Date+Hour`."""
    if job.options.time_column:
        return "+".join(parts_of(table, job.options.time_column))
    return found_time(table, job.options.start is not None) or chosen(job, table, "time_column")


def called(table: Table, name: str) -> str | None:
    """The one column of that name, with or without a unit in brackets after it."""
    found = [column for column in table.columns if re.match(rf"{re.escape(fold(name))} ?[(\[]", fold(column))]
    return table.find(name) or (found[0] if len(found) == 1 else None)


def joined(table: Table, parts: list[str]) -> tuple["pd.Series | None", pd.Series, list[str]]:
    """Each row's date and its time of day as text, and the columns that follow the date's.

    The date is None where one text holds both.
    """
    texts = [
        pd.Series(table.text(name), dtype="str").str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        for name in parts
    ]
    taken = 3 if len(parts) >= 3 and texts[0].str.fullmatch(r"\d{4}").any() else 1
    days = texts[0] + "-" + texts[1] + "-" + texts[2] if taken == 3 else texts[0]
    if len(parts) == taken:
        return None, days, []
    if len(parts) > taken + 2:
        raise InputError("--time-column takes a date, or a year, month and day; then an hour; then a minute.")
    days = days.str.replace(r"(?i)[ T](00?:00(:00)?(\.0+)?Z?|12:00(:00)? AM)$", "", regex=True)
    # A spreadsheet keeps 24:00 as the start of its own first day.
    clock = texts[taken].str.replace(r"^(1900-01-01T00:00:00|1 day, 0:00:00)$", "24:00", regex=True)
    if is_minute(parts[-1]) and len(parts) == taken + 2:
        clock = clock + ":" + texts[-1].str.zfill(2)
    return days, clock, parts[taken:]


def times_of(
    job: ImportJob, table: Table, column: str, *, usual_unit: str | None = None, unused: Array | None = None
) -> Array:
    """A column of dates, or of numbers that count from --start, in UTC. `usual_unit` is a kind of log's."""
    parts = parts_of(table, column)
    zone = stated_zone(table, parts)
    if len(parts) > 1:
        days, clock, _ = joined(table, parts)
        table = table.rewritten(column, clock if days is None else days + " " + clock)
    if is_counted(job, table, column):
        return _counted_times(job, table, column, job.options.time_unit or usual_unit)
    times = table.times(column, zone=zone, unused=unused)
    check_zone_known(table, parts)
    return times


def is_counted(job: ImportJob, table: Table, column: str) -> bool:
    """Whether times are numbers: --start says so, or they look like Unix times."""
    if job.options.start is not None:
        return True
    return bool(len(table) and table.find(column) and is_unix(table.sample(2).text(column)[0]))


def _counted_times(job: ImportJob, table: Table, column: str, unit: str | None) -> Array:
    """Numbers as times: from --start, or else from 1970 as Unix counts them."""
    counts = table.numbers(column)
    if not len(counts):
        return np.empty(0, "datetime64[us]")
    if job.options.start is None:
        likeliest = next((name for name in ("s", "ms", "us") if counts[0] * SECONDS[name] < 1e11), "ns")
        origin, unit = np.datetime64(0, "us"), unit or likeliest
    else:
        given = table_of(Source(Path("--start"), job.hints(), line_word=""), {"it": [job.options.start]})
        origin = given.times("it")[0]
    if unit is None:
        raise InputError(
            f"{table.source.path}: {column} counts from --start. Pass --time-unit ms, s, min, h or d."
        )
    seconds = counts * SECONDS[unit]
    if (far := np.abs(seconds) > 4e9).any():
        raise table.error(int(far.argmax()), f"{column} is over a century from the start. Check --time-unit.")
    job.note(f"{column} counts {unit} from {origin.astype(datetime):%Y-%m-%d %H:%M} UTC.")
    return origin + np.round(seconds * 1e6).astype("timedelta64[us]")


def _moment(events: str) -> str:
    owner, when = "job|pod|task|req|request|gmt|time|date|ts", "time|timestamp|date|datetime|at|on|ts"
    return f"({owner})?({events})({when})?(utc|gmt|local|unix|epoch|iso|ms|s|sec|seconds|min|h|hours)?"


_ARRIVAL = (
    _moment("submit|submitted|submission|arrival|arrive|arrived|received"),
    _moment("create|created|creation|enqueued?") + "|ctime",
)
START = (
    _moment("start|started|begin|began") + "|stime",
    _moment("(exec|execution|run|actual)start(ed)?|launch(ed)?|dispatch(ed)?|scheduled?|running"),
)
END = (
    _moment("end|ended|finish|finished|complete|completed|completion") + "|obittime",
    _moment("stop|stopped|terminated|termination|delete|deleted|deletion"),
)
# As a number, a "queue time" is how long the job waited.
_QUEUED = _moment("q|queued?")
TIMESTAMP = "timestamp(utc|ms|s)?|ts"
_LENGTH = re.compile(
    r"duration|elapsed|latency|ttft|delay|timeout|limit|length|took|(time|ms)(to|taken|spent|per)"
    r"|(run|wall|cpu|gpu|exec|execution|wait|waiting|queue|response|processing|service|inference|total"
    r"|token|prefill|decode|generation|compute)time"
)
_BLANK = r"|-+|unknown|<?none>?|\(?null\)?|<nil>|nan|nat|n/?a|(0000|0001|1970)-0[01]-0[01].*"
Content = Literal["time", "day", "clock", "number", "text", "nothing"]
_DAY = r"(\d{1,4}[-./] ?\d{1,2}[-./] ?\d{2,4}|\d{4}[-./]\d\d?[-./]\d|.*\b[a-z]{3,9}\b.*\b(19|20)\d\d)"
_UNIX = r"1\d{9}(\d{3}){0,3}([.,]\d+)?|1\.\d+e\+?(09|12|15|18)"
_CONTENTS: dict[Content, str] = {
    "day": rf"(?!.*:){_DAY}|\d{{4}}-\d\d-\d\dT00:00:00",
    "time": rf"{_DAY}[t ,_]+\d\d?[:.h]\d\d.*|.*\d:\d\d.* (19|20)\d\d|{_UNIX}",
    "clock": r"(\d+-)?\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?",
    "number": r"[-+]?[\d.,]*\d(e[-+]?\d+)?",
}
_SAMPLE = 50
# Schedulers write these for a Unix time that has not come.
NOT_YET = r"(0|-1)(\.0)?"


def squashed(column: str) -> str:
    """`submit_time`, `Submit Time` and `submitTime` alike."""
    return re.sub(r"[\W_]", "", fold(column))


def named(table: Table, *patterns: str) -> list[str]:
    """The columns whose squashed names match, best first. `usage.input` also answers to `input`."""
    found = [
        column
        for pattern in patterns
        for part in (0, -1)
        for column in table.columns
        if re.fullmatch(pattern, squashed(column.rpartition(".")[2] if part else column))
    ]
    return list(dict.fromkeys(found))


def cells_matching(table: Table, column: str, pattern: str) -> Array:
    cells = table.cells[table.columns.index(table.require(column))]
    return matching(cells.cast(pa.string()).fill_null(""), pattern)


def blank(table: Table, column: str) -> Array:
    """Which cells hold one of the words that logs write for "none"."""
    return cells_matching(table, column if table.find(column) else column.partition("+")[0], _BLANK)


def amounts_in(table: Table, column: str, allow_missing: bool = True) -> Array:
    """Numbers that cannot be negative. A blank is 0, and with `allow_missing` so is `n/e` and the like."""
    filled, amounts = ~blank(table, column), np.zeros(len(table))
    amounts[filled] = np.nan_to_num(table.select(filled).numbers(column, allow_missing=allow_missing))
    if (amounts < 0).any():
        raise table.error(int((amounts < 0).argmax()), f"{column} is negative. Correct it.")
    return amounts


def content(table: Table, column: str) -> Content:
    """What a column's first cells hold. A Unix time is a time."""
    if sum(fold(other) == fold(column) for other in table.columns) != 1:
        return "text"
    filled = ~blank(table, column) & ~cells_matching(table, column, NOT_YET)
    cells = table.only([table.require(column)]).select(filled & (np.cumsum(filled) <= _SAMPLE)).text(column)
    kinds: list[Content] = [
        next((kind for kind, form in _CONTENTS.items() if re.fullmatch(form, cell, re.IGNORECASE)), "text")
        for cell in cells
    ]
    if "time" in kinds and kinds.count("time") >= kinds.count("text"):
        return "time"
    return max(kinds, key=kinds.count, default="nothing")


def moment_column(table: Table, patterns: tuple[str, ...], dated: bool) -> str | None:
    """The first such column that can hold times. In a `dated` log, a plain number is a duration."""
    found = {column: content(table, column) for column in named(table, *patterns)}
    days, clocks = ([column for column in found if found[column] == kind] for kind in ("day", "clock"))
    if days and clocks and "time" not in found.values():
        return f"{days[0]}+{clocks[0]}"
    for column, kind in found.items():
        is_flag = kind == "text" and not cells_matching(table, column, r".*\d.*").any()
        if not (is_flag or kind == "clock" or (dated and kind == "number")):
            return column
    return None


def arrival_column(job: ImportJob, table: Table, usual: tuple[str, ...]) -> str:
    """When each row arrived: a column named so, else a `usual` one, else any times. Never a duration."""
    if job.options.time_column:
        return time_column(job, table)
    kinds = {column: content(table, column) for column in table.columns}
    dates = [column for column, kind in kinds.items() if kind in ("time", "day")]
    if job.options.start is not None:
        if counts := [c for c in named(table, *_ARRIVAL, *usual) if c not in dates]:
            return counts[0]
        if written := [column for column in dates if not cells_matching(table, column, r"[\d.e+]+").any()]:
            raise InputError(
                f"{table.source.path}: {written[0]} holds dates, which need no --start. Leave it out, or "
                "name the column that counts from it with --time-column."
            )
    queued = [column for column in named(table, _QUEUED) if column in dates]
    for patterns in (_ARRIVAL, (_QUEUED,) if queued else (), usual):
        column = moment_column(table, patterns, bool(dates))
        if column and not (dates and kinds.get(column) == "nothing"):
            return column
    times = [column for column in dates if kinds[column] == "time"]
    ends = named(table, *END, ".*(update|modif|expir).*")
    # An identifier of ten digits looks like a Unix time.
    written = [column for column in times if not cells_matching(table, column, r"[\d.e+]+").any()]
    titled = named(table, TIMESTAMP, ".*(time|date).*")
    usable = [c for c in times if c in written or c in titled or c in ends]
    if usable := [column for column in usable if column not in ends] or usable:
        return _best(job, table.only(usable))
    possible = [
        column
        for column, kind in kinds.items()
        if not _LENGTH.search(squashed(column))
        and not (dates and kind == "number" and "time" in fold(column))
    ]
    try:
        return time_column(job, table.only(possible))
    except InputError:
        raise InputError(
            f"{table.source.path} has no column that says when its rows arrived, among "
            f"{listed(list(table.columns), 12)}. Name it with --time-column.{table.remark()}"
        ) from None


def _best(job: ImportJob, table: Table) -> str:
    try:
        return time_column(job, table)
    except InputError:
        return table.columns[0]


def note_arrival(job: ImportJob, table: Table, column: str) -> None:
    job.note(f"Each row counts at its {column!r}. --time-column names another column.")
    if table.find(column) and content(table, column) == "day" and job.grid.per_day > 1:
        job.note(f"{column} has no time of day, so a whole day's rows fall into one slot.")
