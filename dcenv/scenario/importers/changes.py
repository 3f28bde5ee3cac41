"""Reads a series that has a row only when its value changes, such as a tariff or a sensor's history."""

import re

import numpy as np

from dcenv.model.errors import InputError
from dcenv.scenario.importers.intervals import Intervals, label_that_differs
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.time_columns import words
from dcenv.scenario.series import stamp

_NAMES_A_SERIES = re.compile(r"entity|sensor|device|metric|series|topic|target|meter|field|item")
_SKIPPED_SHARE = 0.2


def held(job: Job, rows: Intervals) -> Intervals:
    """With --fill previous, each row lasts until the next. Rows on a steady step are returned as they are."""
    table, starts, lengths, rates = rows
    distinct, first = np.unique(starts, return_index=True)
    if job.options.fill != "previous" or len(distinct) < 3 or np.isnat(distinct[-1]):
        return rows
    no_step = np.isnat(lengths).all()
    skips = np.diff(distinct) > lengths[first[:-1]]
    if not no_step and (skips.mean() <= _SKIPPED_SHARE or not np.diff(rates[first]).all()):
        return rows
    _check_one_series(rows)
    end = distinct[-1] + lengths[first[-1]]
    if last_day := job.options.last_day:
        days = (np.datetime64(last_day) - job.grid.day_of(0)).astype(int) + 1 - job.options.shift_days
        end = np.fmax(end, job.grid.start_of(days * job.grid.per_day))
    until = f", and the last until {stamp(end)} UTC" if end > distinct[-1] else ""
    job.note(f"Each value was held until the next row{until}, as --fill previous asks.")
    if not until:
        job.note(
            f"Nothing shows how long the last value, from {stamp(distinct[-1])} UTC, lasts, so it was left "
            "out. --last-day holds it to the end of that day."
        )
    lengths = np.append(distinct, end)[np.searchsorted(distinct, starts, "right")] - starts
    kept = lengths > np.timedelta64(0, "us")
    return Intervals(table.select(kept), starts[kept], lengths[kept], rates[kept])


def _check_one_series(rows: Intervals) -> None:
    """Two sensors' rows seldom share a time, so nothing else would show that they were mixed."""
    table, steps = rows.table, np.diff(rows.starts).astype(np.int64)
    named = table.only([name for name in table.columns if _NAMES_A_SERIES.search(words(name))])
    advice = label_that_differs(named, 0, slice(None))
    if (steps < 0).any() and (steps > 0).any():
        advice = advice or label_that_differs(table, 0, slice(None))
    if advice:
        raise InputError(f"{table.source.path} holds several series. Choose one, as in {advice}.")
