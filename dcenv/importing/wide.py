"""Turns a table with hours or days across the page into one with a row for each hour."""

import re
from typing import Literal, NamedTuple

import numpy as np

from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import END, found_time, is_date, parts_of, words
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.tables import Table, table_of
from dcenv.tables.headers import NUMBER

_HOUR = re.compile(
    r"(?:(?:he|hb|h|hr|hour|hora|ora|sp|period)(?: ending)? ?)?"
    r"(\d{1,3}[ab*x]?(?::\d\d){0,2}(?: ?[ap]m)?(?: ?[-–] ?\d\d?(?::\d\d)?)?)(?: ?h| ?q([1-4]))?"
)
_FEWEST = 23


class SeriesColumns(NamedTuple):
    table: Table
    time: str
    column: str


def by_hour(job: ImportJob, table: Table) -> SeriesColumns | None:
    """None for any other table."""
    return _hours_across(job, table) or _days_across(job, table)


def _hour_in(name: str) -> re.Match[str] | None:
    return _HOUR.fullmatch(re.sub(r" ([ab])\b", r"\1", words(name)))


def _hours_across(job: ImportJob, table: Table) -> SeriesColumns | None:
    hours = {name: found for name in table.columns if (found := _hour_in(name))}
    if len(hours) < _FEWEST or table.find(job.options.column or "") or not len(table):
        return None
    others = [name for name in table.columns if name not in hours]
    date = job.options.time_column or found_time(table.only(others), False)
    dates = parts_of(table, date) if date else []
    if len(dates) == 1 and not job.options.time_column and not any(map(is_date, table.text(dates[0]))):
        dates = []
    if len(dates) not in (0, 1, 3):
        return None
    labels = [name for name in others if name not in dates and not NUMBER.fullmatch(table.text(name)[0])]
    table, column = _labelled_rows(job, table, labels)
    columns = {name: table.text(name) for name in (*dates, *labels)}
    if not dates:
        dates, columns["Date"] = ["Date"], np.full(len(table), _day_in_title(table), object)
    first, *_, last = hours
    job.note(f"The columns {first!r} to {last!r} were read as the times of each row's day.")
    clock = [found[1] for found in hours.values()]
    # A day that starts after midnight and ends with it names the ends of its periods.
    if re.fullmatch(r"0?0:00(:00)?|12(:00)? ?am", clock[-1]):
        clock[-1] = "24:00"
    times = {"Hour Ending" if END.search(re.sub(r"\d", " ", words(first))) else "Hour": clock}
    if all(found[2] for found in hours.values()):
        times["Quarter"] = [found[2] for found in hours.values()]
    return SeriesColumns(
        _melted(table, columns, times, list(hours), column), "+".join([*dates, *times]), column
    )


def _labelled_rows(job: ImportJob, table: Table, labels: list[str]) -> tuple[Table, str]:
    """The rows that --column names, and a name for their values, which may hold their unit."""
    texts = [table.text(name) for name in labels]
    if not (wanted := job.options.column):
        alike = [cells[0] for cells in texts if len(set(cells)) == 1 and not re.search(r"\d", cells[0])]
        return table, " ".join([*alike, "by hour"])
    for cells in texts:
        if (rows := np.array([fold(cell) == fold(wanted) for cell in cells])).any():
            return table.select(rows), cells[rows][0]
    known = dict.fromkeys(cell for cells in texts for cell in cells)
    advice = suggest(wanted, known) if known else "Leave out --column."
    raise InputError(f"{table.source.path} has hours across the page, and no row {wanted!r}. {advice}")


def _day_in_title(table: Table) -> str:
    """A cell that is a date, else the one date among words. One with a time tells when the file was made."""
    source = table.source
    cells = [cell.strip() for row in source.titles for cell in row]
    days = [cell for cell in cells if is_date(cell)][:1] or [
        day for cell in cells if not re.search(r"\d:\d\d", cell) for day in cell.split() if is_date(day)
    ]
    if len(days) != 1:
        raise InputError(f"{source.path} has a column for each hour, but no dates. Add a column of them.")
    if cells[0].startswith("OMIE"):
        source.date_order = "dmy"
        source.titles.append(["Time zone", "Europe/Madrid"])
    source.note(f"The day, {days[0]}, was taken from the title.")
    return days[0]


def _days_across(job: ImportJob, table: Table) -> SeriesColumns | None:
    days = [name for name in table.columns if is_date(name)]
    hour = job.options.time_column or table.columns[0]
    if not days or hour in days or not table.find(hour) or not all(map(_hour_in, table.text(hour))):
        return None
    days = [table.require(job.options.column)] if job.options.column else days
    job.note(f"The columns {days[0]!r} to {days[-1]!r} were read as days, with their times in {hour!r}.")
    melted = _melted(table, {hour: table.text(hour)}, {"Day": days}, days, "by day", "F")
    return SeriesColumns(melted, f"Day+{hour}", "by day")


def _melted(
    table: Table,
    down: dict[str, Array],
    across: dict[str, list[str]],
    names: list[str],
    column: str,
    order: Literal["C", "F"] = "C",
) -> Table:
    """A row for each cell of the columns `names`, row by row or (in the order F) column by column."""
    cells = np.column_stack([table.text(name) for name in names])
    grids = {name: texts[:, None] for name, texts in down.items()}
    grids |= {name: np.array(texts, object) for name, texts in across.items()} | {column: cells}
    # Autumn's extra hour is empty on every other day.
    kept = cells.ravel(order) != ""

    def flat(grid: Array) -> Array:
        return np.broadcast_to(grid, cells.shape).ravel(order)[kept]

    texts = {name: flat(grid).tolist() for name, grid in grids.items()}
    return table_of(table.source, texts, flat(table.lines[:, None]))
