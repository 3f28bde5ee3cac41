"""Puts values that each hold for an interval onto a scenario's slots."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.time_columns import is_date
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


def on_slots(job: Job, files: list[Intervals]) -> pd.DataFrame:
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


def _in_order(job: Job, files: list[Intervals]) -> tuple[Array, Array, Array]:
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
        if table is other_table and (choice := label_that_differs(table, row, slice(other, other + 1))):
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


def label_that_differs(table: Table, row: int, others: slice) -> str | None:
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


def _note_steps(job: Job, lengths: Array) -> None:
    amounts = job.series_kind == "training"
    distinct = np.unique(lengths)
    for length in distinct if len(distinct) <= 3 else ():
        if length != job.grid.length:
            finer, coarser = (
                ("summed into", "split evenly over") if amounts else ("averaged into", "held over")
            )
            how = finer if length < job.grid.length else coarser
            job.note(f"Rows of {length / MINUTE:g} minutes were {how} slots of {job.spec.slot_minutes}.")
