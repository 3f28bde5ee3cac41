"""Whole jobs: a log of them, where each stands, and what a policy may know of them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dcenv.model.arrays import Array

WAITING, RUNNING, PAUSED, DONE = range(4)
NOWHERE = -1
_WHOLE_NUMBERS = ("work", "row", "status", "site", "pauses")


@dataclass(frozen=True, eq=False, kw_only=True)
class Jobs:
    """Jobs as they stand at `time_s`, in the order of their submission. Each array has an entry for each job.

    Times are in seconds since 1970, UTC. `jobs[mask]` picks some of them.
    """

    WAITING: ClassVar[int] = WAITING
    RUNNING: ClassVar[int] = RUNNING
    PAUSED: ClassVar[int] = PAUSED
    DONE: ClassVar[int] = DONE

    time_s: float
    work: Array  # its class, as a position in `fleet.classes`
    row: Array  # in its class's file, from 0. A job that a surge adds has the row that it copies.
    submit_s: Array
    gpus: Array
    run_s: Array  # at full power. A policy finds NaN here until the job is done.
    limit_s: Array  # the time asked for; infinite if none was
    status: Array  # WAITING, RUNNING, PAUSED or DONE
    site: Array  # where it runs or last ran; -1 if it may start anywhere
    done_s: Array  # of its `run_s`
    restart_left_s: Array  # for which a running job will do no work yet
    start_s: Array  # its first start; NaN before that
    end_s: Array  # NaN until it is done
    pauses: Array

    @classmethod
    def submitted(
        cls,
        work: ArrayLike,
        submit_s: ArrayLike,
        gpus: ArrayLike,
        run_s: ArrayLike,
        limit_s: ArrayLike = np.inf,
        row: ArrayLike | None = None,
    ) -> "Jobs":
        """Jobs that have not started, from columns in any order. Times are kept to a millisecond."""
        table = np.zeros(np.size(submit_s), JOB)
        table["work"], table["row"] = work, np.arange(len(table)) if row is None else row
        table["submit_s"] = np.rint(np.multiply(submit_s, 1e3)) / 1e3
        table["gpus"], table["run_s"], table["limit_s"] = gpus, run_s, limit_s
        table["site"], table["start_s"], table["end_s"] = NOWHERE, np.nan, np.nan
        return cls.of(table[np.argsort(table["submit_s"], kind="stable")], 0.0)

    @classmethod
    def none(cls, time_s: float) -> "Jobs":
        return cls.of(np.zeros(0, JOB), time_s)

    @classmethod
    def of(cls, table: Array, time_s: float) -> "Jobs":
        """From the records that `table` returns."""
        return cls(time_s=time_s, **{name: table[name].copy() for name in _COLUMNS})

    def table(self) -> Array:
        """A record for each job, as the scheduler reads and writes it."""
        table = np.zeros(len(self), JOB)
        for name in _COLUMNS:
            table[name] = getattr(self, name)
        return table

    def __len__(self) -> int:
        return len(self.work)

    def __getitem__(self, which: Any) -> "Jobs":
        if isinstance(which, np.ndarray) and which.dtype == bool and which.shape == self.work.shape:
            which = np.flatnonzero(which)  # once, and not for each column
        columns: dict[str, Any] = {name: np.array(getattr(self, name)[which], ndmin=1) for name in _COLUMNS}
        return replace(self, **columns)

    def joined(self, *others: "Jobs") -> "Jobs":
        """These and the others. Of jobs that were submitted at once, these come first."""
        jobs = end_to_end(self, *others)
        return jobs[np.argsort(jobs.submit_s, kind="stable")]

    def between(self, first_s: float, stop_s: float) -> "Jobs":
        """Those that were submitted from the first time up to the second."""
        return self[slice(*np.searchsorted(self.submit_s, [first_s, stop_s]))]

    @property
    def keys(self) -> Array:
        """A number for each class and row."""
        return self.work << 32 | self.row

    @property
    def unfinished(self) -> "Jobs":
        return self[self.status != DONE]

    @property
    def delay_s(self) -> Array:
        """The time since its submission, less the work that it has done."""
        return np.fmin(self.end_s, self.time_s) - self.submit_s - self.done_s

    def as_seen(self) -> "Jobs":
        """Without what only the future can tell: the `run_s` of those that are not done."""
        return replace(self, run_s=np.where(self.status == DONE, self.run_s, np.nan))

    def had_none_waited(self, time_s: float) -> "Jobs":
        """Those submitted before a time, as they would be seen then if each had started at once."""
        jobs = self.between(-np.inf, time_s)
        done = jobs.submit_s + jobs.run_s <= time_s
        return replace(
            jobs,
            time_s=time_s,
            status=np.where(done, DONE, RUNNING),
            done_s=np.where(done, jobs.run_s, time_s - jobs.submit_s),
        ).as_seen()

    def under_way(self, time_s: float) -> "Jobs":
        """Those that would be running at a time if each had started at once. They have no site yet."""
        jobs = self.between(-np.inf, time_s)
        jobs = jobs[jobs.submit_s + jobs.run_s > time_s]
        return replace(jobs, time_s=time_s, done_s=time_s - jobs.submit_s)

    def spread(self, classes: int, first_s: float, slot_s: float, slots: int) -> Array:
        """GPU-hours by class and slot, had each job started as it was submitted.

        A job whose `run_s` is not known counts up to `time_s`, or to a `limit_s` that it has not passed.
        """
        asked_s = np.where(self.done_s < self.limit_s, self.limit_s, np.inf)
        run_s = np.where(np.isnan(self.run_s), np.minimum(self.time_s - self.submit_s, asked_s), self.run_s)
        begin_s, changes = self.submit_s - first_s, np.zeros(classes * (slots + 2))
        # A step partway through a slot changes its mean by a part, and the next slot's by the rest.
        for times_s, step in ((begin_s, self.gpus), (begin_s + np.maximum(run_s, 0), -self.gpus)):
            slot, before = np.divmod(np.clip(times_s / slot_s, 0, slots), 1)
            at = self.work * (slots + 2) + slot.astype(int)
            changes += np.bincount(at, step * (1 - before), len(changes))
            changes += np.bincount(at + 1, step * before, len(changes))
        # Rounding clears what a running sum leaves behind once every job has ended.
        gpus = changes.reshape(classes, slots + 2).cumsum(axis=1)[:, :slots].round(8).clip(min=0)
        return gpus * (slot_s / 3600)

    def waiting_gpu_hours(self, classes: int) -> Array:
        """By class, the work that would have been done by now had no job been held up."""
        behind_s = np.minimum(self.run_s, self.time_s - self.submit_s) - self.done_s
        return np.bincount(self.work, self.gpus * np.maximum(behind_s, 0), classes) / 3600

    def repeated(self, times: ArrayLike, phase: float = 0.5) -> "Jobs":
        """Each job so many times, on average.

        Fractions are carried from job to job in the order of their GPU-hours, so that large jobs grow by the
        same factor as small ones. `phase`, from 0 to 1, decides which get the odd copy.
        """
        order = np.lexsort((self.gpus * self.run_s, self.work))
        counts = np.zeros(len(self), int)
        total = np.floor(phase + np.broadcast_to(times, len(self))[order].cumsum().round(9))
        counts[order] = np.diff(total, prepend=0)
        return self[np.arange(len(self)).repeat(counts)]

    def to_plain(self) -> dict[str, Any]:
        """As JSON can hold it, without loss."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        finite = {
            name: [v if math.isfinite(v) else None for v in one.tolist()] for name, one in columns.items()
        }
        return {"time_s": self.time_s} | finite

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Jobs":
        columns: dict[str, Any] = {name: np.array(plain[name], JOB[name]) for name in _COLUMNS}
        columns["limit_s"][np.isnan(columns["limit_s"])] = np.inf
        return cls(time_s=plain["time_s"], **columns)


def end_to_end(*parts: Jobs) -> Jobs:
    """Some jobs after others, in new arrays, at the time of the first."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(one, name) for one in parts], dtype=JOB[name], casting="unsafe")
        for name in _COLUMNS
    }
    return Jobs(time_s=parts[0].time_s, **columns)


def view_of(jobs: Jobs, first_s: float, stop_s: float) -> Jobs:
    """As `between`, without a copy. Its arrays lead to all of the jobs, so a policy must be allowed those."""
    part = slice(*np.searchsorted(jobs.submit_s, [first_s, stop_s]))
    columns: dict[str, Any] = {name: getattr(jobs, name)[part] for name in _COLUMNS}
    return replace(jobs, **columns)


_COLUMNS = tuple(one.name for one in fields(Jobs))[1:]
JOB = np.dtype([(name, "i8" if name in _WHOLE_NUMBERS else "f8") for name in _COLUMNS], align=True)
