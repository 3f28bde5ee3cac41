"""What a class's past jobs say of how long its jobs run, and of when they come."""

import numpy as np

from dcenv import Array, Fleet, Jobs

_DAY_S = 86400


class _Survival:
    """The share of the GPUs whose jobs ran for longer than each length."""

    def __init__(self, lengths: Array, gpus: Array, otherwise: float) -> None:
        if not len(lengths):
            lengths, gpus = np.array([otherwise]), np.ones(1)
        order = np.argsort(lengths, kind="stable")
        self._lengths, self._longer = (
            np.append(0, lengths[order]),
            1 - np.append(0, gpus[order].cumsum()) / gpus.sum(),
        )
        self._area = np.append(
            0, (np.diff(self._lengths) * (self._longer[1:] + self._longer[:-1]) / 2).cumsum()
        )

    def longer(self, length: Array) -> Array:
        return np.interp(length, self._lengths, self._longer).clip(0) + 1e-6

    def left(self, length: Array) -> Array:
        """The mean of what is still to come, for a job that has run so long."""
        return (self._area[-1] - np.interp(length, self._lengths, self._area)) / self.longer(length)


class PastJobs:
    """A job with a limit is compared with others by the share of its limit that it has run."""

    def __init__(self, fleet: Fleet, jobs: Jobs, day_s: float) -> None:
        done = jobs[jobs.status == Jobs.DONE]
        limited = done[np.isfinite(done.limit_s)]
        self._by_time = _Survival(done.run_s, done.gpus, _DAY_S)
        self._by_limit = _Survival(limited.run_s / limited.limit_s, limited.gpus, 1)
        work_s = done.gpus * done.run_s
        self.run_s = float(work_s @ done.run_s / work_s.sum()) if work_s.any() else fleet.slot_s
        """That of the job to which the mean GPU-hour belongs."""
        hours = np.bincount(((done.submit_s - day_s) % _DAY_S // 3600).astype(int), work_s, 24) + 1e-9
        hours = hours + np.roll(hours, 1) + np.roll(hours, -1) + hours.mean()
        self.by_hour = hours / hours.mean()
        """The work that is submitted in each hour of the day, as a multiple of the mean."""

    def outlook(self, jobs: Jobs, more_s: Array) -> tuple[Array, Array]:
        """By job, its chance to outlast each further amount of work, and the work that it may have left."""
        stays, left_s, limited = (
            np.zeros((len(jobs), len(more_s))),
            np.zeros(len(jobs)),
            np.isfinite(jobs.limit_s),
        )
        for which, past in ((limited, self._by_limit), (~limited, self._by_time)):
            if which.any():
                unit_s = np.where(limited, jobs.limit_s, 1)[which]
                done = jobs.done_s[which] / unit_s
                stays[which] = (
                    past.longer(done[:, None] + more_s / unit_s[:, None]) / past.longer(done)[:, None]
                )
                left_s[which] = past.left(done) * unit_s
        return stays, left_s
