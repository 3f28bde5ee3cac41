"""Values that each hold for an interval: how long each one lasts, and their means over a scenario's slots."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import is_date, words
from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.series import counted, stamp
from dcenv.tables import Table

HOUR = np.timedelta64(1, "h")
MINUTE = np.timedelta64(1, "m")


class Intervals(NamedTuple):
    """A file's rows. Each value is a rate, or NaN where the file has none."""

    table: Table
    starts: Array
    lengths: Array
    rates: Array


def on_slots(job: ImportJob, files: list[Intervals]) -> pd.DataFrame:
    """The mean rate in each slot, by slot number. A slot that the rows do not cover whole is NaN."""
    starts, lengths, rates = _in_order(job, files)
    grid = job.grid
    first, last = grid.slot_of(starts), grid.slot_of(starts + lengths - np.timedelta64(1, "us"))
    count = int(last[-1] - first[0]) + 1
    limits.check_extent(f"The rows from {stamp(starts[0])} to {stamp(starts[-1])}", count, 1)
    pieces = last - first + 1
    row = np.repeat(np.arange(len(starts)), pieces)
    slot = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    begin, end = grid.start_of(slot), grid.start_of(slot + 1)
    share = (np.minimum(end, (starts + lengths)[row]) - np.maximum(begin, starts[row])) / grid.length
    means = np.bincount(slot - first[0], rates[row] * share, count)
    covered = np.bincount(slot - first[0], share, count) > 1 - 1e-9
    _note_steps(job, lengths)
    if ((pieces > 1) & ((starts - grid.origin) % grid.length != np.timedelta64(0))).any():
        job.note("Rows that lie across the start of a slot were shared between the slots, by time.")
    return pd.DataFrame({job.target: np.where(covered, means, np.nan)}, first[0] + np.arange(count))


def _in_order(job: ImportJob, files: list[Intervals]) -> tuple[Array, Array, Array]:
    """Rows with values, oldest first. Of rows that repeat each other, one is kept."""
    starts, lengths, rates = (np.concatenate([file[field] for file in files]) for field in (1, 2, 3))
    rows = np.flatnonzero(~np.isnan(rates))
    if not len(rows):
        raise InputError(f"{job.files[0]} has no values to import. Check the download, and the column.")
    rows = rows[np.argsort(starts[rows], kind="stable")]
    before, after = rows[:-1], rows[1:]
    overlap = starts[after] < starts[before] + lengths[before]
    same = (
        (starts[after] == starts[before])
        & (lengths[after] == lengths[before])
        & (rates[after] == rates[before])
    )
    if (clash := overlap & ~same).any():
        at = int(clash.argmax())
        (table, row), (other_table, other) = (_row_of(files, int(rows[at])) for rows in (before, after))
        advice = (
            "If the times are local, pass --timezone. If the file holds several series, choose one with "
            "--where COLUMN=VALUE. If another column has the time of day, pass --time-column DATE+HOUR. "
            "Otherwise remove the duplicate."
        )
        if table is other_table and (choice := _label_that_differs(table, row, slice(other, other + 1))):
            advice = advice.replace("--where COLUMN=VALUE", choice)
        raise InputError(
            f"{_place(files, after[at])}: {stamp(starts[after[at]])} UTC already has another value, from "
            f"{_place(files, before[at])}. {advice}"
        )
    if (empty := np.isnan(rates)).any():
        first = _place(files, int(empty.argmax()))
        job.note(f"No value is given in {counted(int(empty.sum()), 'row')}, as at {first}.")
    if same.any():
        job.note(
            f"Left out {counted(int(same.sum()), 'duplicate row')}, as at {_place(files, after[same][0])}."
        )
    rows = rows[np.append(True, ~same)]
    return starts[rows], lengths[rows], rates[rows]


def _label_that_differs(table: Table, row: int, others: slice) -> str | None:
    """The option that keeps a row and leaves out some of the others, by a column of words."""
    for name, cells in zip(table.columns[:200], table.cells, strict=False):
        label = str(cells[row].as_py())
        if (
            re.search(r"[^\W\d]{2}", label)
            and not is_date(label)
            and set(cells[others].to_pylist()) - {label}
        ):
            return f"--where '{name}={label}'"
    return None


def _row_of(files: list[Intervals], row: int) -> tuple[Table, int]:
    sizes = np.cumsum([len(file.table) for file in files])
    index = int(np.searchsorted(sizes, row, "right"))
    return files[index].table, int(row - sizes[index] + len(files[index].table))


def _place(files: list[Intervals], row: int) -> str:
    table, row = _row_of(files, row)
    return table.source.place(table.lines[row])


def _note_steps(job: ImportJob, lengths: Array) -> None:
    amounts = job.series_kind == "training"
    distinct = np.unique(lengths)
    for length in distinct if len(distinct) <= 3 else ():
        if length != job.grid.length:
            finer, coarser = (
                ("summed into", "split evenly over") if amounts else ("averaged into", "held over")
            )
            how = finer if length < job.grid.length else coarser
            job.note(f"Rows of {length / MINUTE:g} minutes were {how} slots of {job.spec.slot_minutes}.")


NONE = np.timedelta64(0, "us")
_USUAL_S = np.array([5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])
_JITTER = 0.05  # of a step


def lengths_of(
    job: ImportJob, table: Table, times: Array, ends: bool = False, may_hold: bool = False
) -> Array:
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


def steadied(job: ImportJob, times: Array) -> Array:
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


_NAMES_A_SERIES = re.compile(r"entity|sensor|device|metric|series|topic|target|meter|field|item")
_SKIPPED_SHARE = 0.2


def held(job: ImportJob, rows: Intervals) -> Intervals:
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
    advice = _label_that_differs(named, 0, slice(None))
    if (steps < 0).any() and (steps > 0).any():
        advice = advice or _label_that_differs(table, 0, slice(None))
    if advice:
        raise InputError(f"{table.source.path} holds several series. Choose one, as in {advice}.")
