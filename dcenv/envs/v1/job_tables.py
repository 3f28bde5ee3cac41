"""The whole jobs of a batch's episodes."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dcenv.model.arrays import Array
from dcenv.model.jobs import DONE, JOB, Jobs
from dcenv.sim.compiled import kernel
from dcenv.sim.settlement.state import record

_MARKS = record("time_s", "submitted loaded")


class JobTables(NamedTuple):
    """An episode's table has `loaded` jobs: those `submitted` before `time_s`, then the rest of its day's."""

    jobs: Array  # episode, job
    marks: Array  # episode

    @classmethod
    def empty(cls, count: int) -> "JobTables":
        return cls(np.zeros((count, 0), JOB), np.zeros(count, _MARKS))

    def widened(self, room: int) -> "JobTables":
        jobs = np.zeros((len(self.jobs), room), JOB)
        jobs[:, : self.jobs.shape[1]] = self.jobs
        return JobTables(jobs, self.marks)

    def put(self, index: int, jobs: Array, time_s: float) -> None:
        self.jobs[index, : len(jobs)] = jobs
        self.marks[index] = time_s, jobs["submit_s"].searchsorted(time_s), len(jobs)

    def so_far(self, index: int) -> Array:
        """Those that have been submitted. No rule or observation may read the rest."""
        return self.jobs[index, : self.marks[index]["submitted"]]

    def unfinished(self, index: int) -> Array:
        jobs = self.so_far(index)
        return jobs.compress(jobs["status"] != DONE)

    def of(self, index: int) -> Jobs:
        """A copy of all that an episode has loaded."""
        time_s, _, loaded = self.marks[index].item()
        return Jobs.of(self.jobs[index, :loaded], time_s)


submitted: Any = njit(inline="always")(JobTables.so_far)
"""`so_far`, for compiled loops."""


@kernel
def pass_time(held: JobTables, index: Any, seconds: float) -> None:
    marks = held.marks[index]
    marks.time_s += seconds
    while marks.submitted < marks.loaded and held.jobs[index, marks.submitted].submit_s < marks.time_s:
        marks.submitted += 1
