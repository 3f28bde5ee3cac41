"""Turns a spreadsheet's counts of days, such as 45700.04167, into the dates that it showed."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.time_columns import words
from dcenv.tables import Table

_ORIGIN = np.datetime64("1899-12-30", "s")
_FIRST, _LAST = 32874, 73051  # 1990 and 2100
_DAY_S = 86400
_DATE = re.compile(r"date|datum|fecha|\b(day|data)\b")
_TIME = re.compile(r"time|zeit|hour|start|end\b|submit|\b(from|to|von|bis|column 1)\b")


def with_dates(job: Job, table: Table) -> Table:
    """Seconds from a start can be just as large, so the name or the step must show that they are days."""
    if job.options.start is not None or not len(table):
        return table
    cells, clocks = list(table.cells), {}
    for at, name in enumerate(table.columns[:200]):
        is_date = _DATE.search(words(name))
        if not (is_date or _TIME.search(words(name)) or name == job.options.time_column):
            continue
        if not any(re.fullmatch(r"\d[\d.,\s]*(E\+04)?", str(cell)) for cell in cells[at][:3].to_pylist()):
            continue
        try:
            days = table.numbers(name, allow_missing=True)
        except InputError:
            continue
        known = np.unique(days[~np.isnan(days)])
        if not len(known):
            continue
        within_days = table.source.whole and len(known) > 1 and np.median(np.diff(known)) < 0.5
        if (
            known[0] >= _FIRST
            and known[-1] < _LAST
            and (is_date or within_days or job.options.time_unit == "d")
        ):
            cells[at] = pa.array(np.where(np.isnan(days), "", _written(days)))
            job.note(f"{name} was read as a spreadsheet's days since 30 December 1899.")
        elif 0 < known[-1] <= 1 and len(known) > 2 and re.fullmatch(r"time|(uhr)?zeit|hour", words(name)):
            clocks[at] = pa.array(
                [
                    "24:00:00" if day == 1 else text[11:]
                    for day, text in zip(days, _written(days), strict=True)
                ]
            )
    if all(new is old for new, old in zip(cells, table.cells, strict=True)):
        return table
    return replace(table, cells=[clocks.get(at, column) for at, column in enumerate(cells)])


def _written(days: Array) -> Array:
    """The roundest times that the digits allow: with five places, 01:00 is saved as 01:00:00.288."""
    days = np.nan_to_num(days)
    places = next((n for n in range(2, 7) if np.allclose(days, days.round(n), rtol=0, atol=1e-9)), 7)
    seconds, slack = days * _DAY_S, max(0.51 * 10.0**-places * _DAY_S, 0.5)
    for step in (3600, 900, 300, 60, 1):
        rounded = np.round(seconds / step) * step
        if (np.abs(rounded - seconds) <= slack).all():
            break
    return np.datetime_as_string(_ORIGIN + rounded.astype("timedelta64[s]"))
