"""Reads a log and adds up its events, or its running jobs, by slot, in memory that does not grow with it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dcenv.importing.columns import filtered
from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import with_dates
from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.series import counted, runs, stamp
from dcenv.tables import Table, read_chunks
from dcenv.tables.headers import Wanted

# If this many events were due in the part of a slot that a log leaves empty, the log does not cover it.
_UNLIKELY_SILENCE = 20


def log_chunks(
    job: ImportJob,
    path: Path,
    expect: Sequence[Wanted],
    default_header: Sequence[str] = (),
    counts: Wanted | None = None,
) -> Iterator[Table]:
    """The rows that --where asks for, in chunks that are not empty."""
    rows = kept = 0
    for chunk in read_chunks(path, expect, job.hints(), default_header, counts=counts):
        table = with_dates(job, filtered(job, chunk))
        rows, kept = rows + len(chunk), kept + len(table)
        if len(table):
            yield table
    job.note_read(chunk, counted(kept, "row"))
    if rows > kept:
        job.note(f"--where left out {counted(rows - kept, 'other row')} of {path}.")


class EventCounts:
    def __init__(self, job: ImportJob, names: list[str]) -> None:
        self._job, self._names = job, names
        self._sums: list[pd.DataFrame] = []
        self._spans: dict[object, tuple[np.datetime64, np.datetime64]] = {}

    def add(self, file: object, times: Array, series: Array, amounts: Array) -> None:
        """Events from one of the files, in any order. `series` holds positions among the names."""
        if not len(times):
            return
        first, last = self._spans.get(file, (times[0], times[0]))
        self._spans[file] = min(first, times.min()), max(last, times.max())
        events = pd.DataFrame({"amount": amounts, "events": 1})
        sums = events.groupby(self._job.grid.slot_of(times) * len(self._names) + series).sum()
        self._sums = [pd.concat([*self._sums, sums]).groupby(level=0).sum()]

    def per_hour(self) -> pd.DataFrame:
        """Amounts an hour by slot. A slot with no event is 0 within a file's span, and NaN between files."""
        job, grid = self._job, self._job.grid
        if not self._spans:
            raise InputError(f"{job.files[0]} has no rows to import. Check the file, and any --where.")
        spans = [self._widened(*span) for span in self._spans.values()]
        start, end = min(span[0] for span in spans), max(span[1] for span in spans)
        first, count = grid.slot_of(start), int(grid.slot_of(end) - grid.slot_of(start)) + 1
        limits.check_extent(f"The log from {stamp(start)} to {stamp(end)}", count, len(self._names))
        sums = np.full((count, len(self._names)), np.nan)
        for opened, closed in spans:
            sums[grid.slot_of(opened) - first : grid.slot_of(closed) - first + 1] = 0
        slot, series = np.divmod(self._sums[0].index.to_numpy(), len(self._names))
        sums[slot - first, series] = self._sums[0]["amount"]
        events = np.bincount(slot - first, self._sums[0]["events"], count)
        self._note_idle((events == 0) & ~np.isnan(sums[:, 0]), first)
        for at in [] if job.options.spread else sorted({0, count - 1}):
            begin = grid.start_of(first + at)
            covered = (min(end, begin + grid.length) - max(start, begin)) / grid.length
            if covered < 0.98 and events[at] * (1 - covered) > _UNLIKELY_SILENCE * max(covered, 0.25):
                sums[at] *= self._partial_factor(begin, covered)
        return pd.DataFrame(sums / grid.hours, first + np.arange(count), self._names)

    def _widened(self, opened: np.datetime64, closed: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
        """A log that starts on --first-day or ends on --last-day covers that day, however quiet its ends."""
        options, grid = self._job.options, self._job.grid
        first, last = (grid.slot_of(when) // grid.per_day for when in (opened, closed))
        if grid.day_of((first + options.shift_days) * grid.per_day).item() == options.first_day:
            opened = grid.start_of(first * grid.per_day)
        if grid.day_of((last + options.shift_days) * grid.per_day).item() == options.last_day:
            closed = grid.start_of((last + 1) * grid.per_day) - np.timedelta64(1, "us")
        return opened, closed

    def _note_idle(self, idle: Array, first_slot: int) -> None:
        if idle.any():
            at, longest = max(runs(idle), key=lambda run: run[1])
            what = "new jobs" if self._job.options.spread else "demand"
            self._job.note(
                f"The log has no rows in {counted(int(idle.sum()), 'slot')}, taken as no {what}. The longest "
                f"stretch is {longest}, from {stamp(self._job.grid.start_of(first_slot + at))}."
            )

    def _partial_factor(self, begin: np.datetime64, covered: float) -> float:
        factor, treatment = {
            "count": (1.0, "understates its demand (see --partial-slots)"),
            "scale": (1 / covered if covered else np.nan, "was scaled up to a whole slot"),
            "drop": (np.nan, "was left out"),
        }[self._job.options.partial_slots]
        self._job.note(f"The log covers {covered:.0%} of the slot at {stamp(begin)}, which {treatment}.")
        return factor


class RunningJobs:
    def __init__(self, job: ImportJob, names: list[str]) -> None:
        if job.options.partial_slots != "count":
            raise InputError("--partial-slots does not apply with --spread. Leave it out.")
        self._job, self._names = job, names
        self._changes: list[pd.Series] = []
        self._last_slot = np.iinfo(np.int64).min

    def add(self, arrivals: Array, series: Array, gpus: Array, hours: Array) -> None:
        """Jobs in any order. `series` holds positions among the names."""
        grid = self._job.grid
        limits.check_extent("The longest job", int(hours.max() / grid.hours), len(self._names))
        ends = arrivals + np.round(hours * 3.6e9).astype("timedelta64[us]")
        self._last_slot = max(self._last_slot, int(grid.slot_of(ends.max() - np.timedelta64(1, "us"))))
        # A step partway through a slot changes its mean by a part, and the next slot's by the rest.
        for times, step in ((arrivals, gpus), (ends, -gpus)):
            slots = grid.slot_of(times)
            before = (times - grid.start_of(slots)) / grid.length
            for slot, share in ((slots, 1 - before), (slots + 1, before)):
                self._changes.append(pd.Series(step * share, slot * len(self._names) + series))
        self._changes = [pd.concat(self._changes).groupby(level=0).sum()]

    def mean_gpus(self, covered: pd.DataFrame) -> pd.DataFrame:
        """By slot, until the last job ends. `covered` has the log's slots, with NaN between its files."""
        job, first, logged = self._job, int(covered.index[0]), len(covered)
        count = max(logged, self._last_slot - first + 1)
        limits.check_extent("The log, until its last job ends,", count, len(self._names))
        changes = np.zeros((count + 2, len(self._names)))
        for sums in self._changes:
            slot, series = np.divmod(sums.index.to_numpy(), len(self._names))
            changes[slot - first, series] = sums
        # Rounding clears what a running sum leaves behind once every job has ended.
        gpus = changes.cumsum(axis=0)[:count].round(8).clip(min=0)
        gpus[:logged][covered.isna().to_numpy()] = np.nan
        job.note(
            "A job's GPUs count in every slot that it would run in, from its arrival. The first slots lack "
            "any jobs that began before the log did; --first-day leaves them out."
        )
        if count > logged:
            job.note(
                f"Jobs run on for {counted(count - logged, 'slot')} past the log's end, from "
                f"{stamp(job.grid.start_of(first + logged))}. Those lack new jobs; --last-day cuts them."
            )
        return pd.DataFrame(gpus, first + np.arange(count), self._names)
