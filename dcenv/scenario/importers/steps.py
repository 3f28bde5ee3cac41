"""Works out how long each row lasts from the times of the rows around it."""

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.scenario.importers.intervals import HOUR, MINUTE
from dcenv.scenario.importers.job import Job
from dcenv.scenario.series import stamp
from dcenv.tables import Table

NONE = np.timedelta64(0, "us")
_USUAL_S = np.array([5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])
_JITTER = 0.05  # of a step


def lengths_of(job: Job, table: Table, times: Array, ends: bool = False, may_hold: bool = False) -> Array:
    """Each row's length. A file may skip rows, and change its step if several rows in a row show it.

    Where rows keep no step and `may_hold`, --fill previous gives NaT: each lasts until the next.
    """
    distinct = np.unique(times[~np.isnat(times)])
    if len(distinct) < 2:
        job.note("A single row does not show its length, and was taken as one slot.")
        return np.full(len(times), job.grid.length)
    # A row that is dated by its end reaches back to the row before it.
    order = slice(None, None, -1 if ends else 1)
    gaps = np.diff(distinct)[order]
    steps = _steps(gaps)
    if (uneven := gaps % steps != NONE).any():
        may_hold &= not ends
        if may_hold and job.options.fill == "previous":
            return np.full(len(times), np.timedelta64("NaT", "us"))
        at = int(uneven[order].argmax())
        raise table.error(
            int((times == distinct[at + 1]).argmax()),
            f"{stamp(distinct[at + 1])} UTC breaks the file's step of {steps[order][at] / MINUTE:g} minutes. "
            "Correct it, or give each row's end in a column beside its start."
            + " If there is a row only when the value changes, pass --fill previous."
            * may_hold,
        )
    lengths = np.append(steps, steps[-1])[order]
    for at in np.flatnonzero((lengths[1:] != lengths[:-1]) & (lengths[1:] < 23 * HOUR))[:6]:
        job.note(
            f"The step changes from {lengths[at] / MINUTE:g} to {lengths[at + 1] / MINUTE:g} minutes at "
            f"{stamp(distinct[at + (not ends)])} UTC."
        )
    return lengths[np.minimum(np.searchsorted(distinct, times), len(distinct) - 1)]


def _steps(gaps: Array) -> Array:
    """The step in force at each gap between rows. A gap of several steps is missing rows."""
    distinct, counts = np.unique(gaps, return_counts=True)
    usual = distinct[counts.argmax()]
    if usual == 24 * HOUR:  # local days, of which two a year are an hour off
        return np.where(np.abs(gaps - usual) == HOUR, gaps, usual)
    run = np.cumsum(np.append(True, gaps[1:] != gaps[:-1])) - 1
    at_edge = (run == 0) | (run == run[-1])
    # The longer a gap, the likelier it is that rows are missing, so the more often it must come.
    needed = np.where(gaps > max(usual, HOUR), 6, np.where((gaps <= usual) | at_edge, 2, 3))
    shown = (np.bincount(run)[run] >= needed) & (gaps <= max(usual, 6 * HOUR))
    known = pd.Series(gaps).where(shown)
    before, after = (
        steps.fillna(pd.Timedelta(usual)).to_numpy(gaps.dtype)
        for steps in (known.ffill().bfill(), known.bfill().ffill())
    )
    return np.where(gaps % before == NONE, before, after)


def steadied(job: Job, times: Array) -> Array:
    """Samples that a monitor took a moment early or late, at the times when they were due."""
    distinct = np.unique(times[~np.isnat(times)])
    if len(distinct) < 3:
        return times
    gap_s = np.median(np.diff(distinct) / np.timedelta64(1, "s"))
    step = np.timedelta64(int(_USUAL_S[np.abs(_USUAL_S - gap_s).argmin()]) * 10**6, "us")
    for origin in (np.datetime64(0, "us"), distinct[0]):
        late = (distinct - origin + step / 2) % step - step / 2
        if (late == late[0]).all():
            break
        if np.abs(late).max() <= min(_JITTER * step, MINUTE):
            most_s = np.abs(late).max() / np.timedelta64(1, "s")
            job.note(f"Times were moved by up to {most_s:g} s, onto a step of {step / MINUTE:g} minutes.")
            return times - late[np.minimum(np.searchsorted(distinct, times), len(distinct) - 1)]
    return times
