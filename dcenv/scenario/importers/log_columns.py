"""Finds a log's columns by what they are called and by what they hold."""

import re
from typing import Literal

import numpy as np
import pyarrow as pa

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.scenario.importers.columns import time_column
from dcenv.scenario.importers.job import Job
from dcenv.scenario.series import listed
from dcenv.tables import Table
from dcenv.tables.cells import matching


def _moment(events: str) -> str:
    owner, when = "job|pod|task|req|request|gmt|time|date|ts", "time|timestamp|date|datetime|at|on|ts"
    return f"({owner})?({events})({when})?(utc|gmt|local|unix|epoch|iso|ms|s|sec|seconds|min|h|hours)?"


ARRIVAL = (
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


def arrival_column(job: Job, table: Table, usual: tuple[str, ...]) -> str:
    """When each row arrived: a column named so, else a `usual` one, else any times. Never a duration."""
    if job.options.time_column:
        return time_column(job, table)
    kinds = {column: content(table, column) for column in table.columns}
    dates = [column for column, kind in kinds.items() if kind in ("time", "day")]
    if job.options.start is not None:
        if counts := [c for c in named(table, *ARRIVAL, *usual) if c not in dates]:
            return counts[0]
        if written := [column for column in dates if not cells_matching(table, column, r"[\d.e+]+").any()]:
            raise InputError(
                f"{table.source.path}: {written[0]} holds dates, which need no --start. Leave it out, or "
                "name the column that counts from it with --time-column."
            )
    queued = [column for column in named(table, _QUEUED) if column in dates]
    for patterns in (ARRIVAL, (_QUEUED,) if queued else (), usual):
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


def _best(job: Job, table: Table) -> str:
    try:
        return time_column(job, table)
    except InputError:
        return table.columns[0]


def note_arrival(job: Job, table: Table, column: str) -> None:
    job.note(f"Each row counts at its {column!r}. --time-column names another column.")
    if table.find(column) and content(table, column) == "day" and job.grid.per_day > 1:
        job.note(f"{column} has no time of day, so a whole day's rows fall into one slot.")
