"""Picks a file's rows and columns, and reads its times, as the options say."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.model.options import flag
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.stated_zones import check_zone_known, stated_zone
from dcenv.scenario.importers.time_columns import found_time, is_date, is_minute, is_unix, parts_of
from dcenv.scenario.series import counted, listed
from dcenv.tables import Source, Table, table_of
from dcenv.tables.headers import NUMBER, Wanted

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def chosen(job: Job, table: Table, option: str, *usual: Wanted) -> str:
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


def filtered(job: Job, table: Table) -> Table:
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


def time_column(job: Job, table: Table) -> str:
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
    job: Job, table: Table, column: str, zone: str | None = None, unused: Array | None = None
) -> Array:
    """A column of dates, or of numbers that count from --start, in UTC. `zone` is the file's own."""
    parts = parts_of(table, column)
    zone = zone or stated_zone(table, parts)
    if len(parts) > 1:
        days, clock, _ = joined(table, parts)
        table = table_of(
            table.source, {column: (clock if days is None else days + " " + clock).tolist()}, table.lines
        )
    if is_counted(job, table, column):
        return counted_times(job, table, column, job.options.time_unit)
    times = table.times(column, zone=zone, unused=unused)
    check_zone_known(table, parts)
    return times


def is_counted(job: Job, table: Table, column: str) -> bool:
    """Whether times are numbers: --start says so, or they look like Unix times."""
    if job.options.start is not None:
        return True
    return bool(len(table) and table.find(column) and is_unix(table.sample(2).text(column)[0]))


def counted_times(job: Job, table: Table, column: str, unit: str | None) -> Array:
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
