"""How long jobs last, from a log in which some have not ended."""

import numpy as np

from dcenv import Array, Jobs

_USUAL_S = 6 * 3600.0
"""The unit of a job's age, unless it asked for a time. With no log at all, half of the jobs last so long."""
_EDGES = np.append(0, np.geomspace(2.0**-13, 2.0**10, 23 * 8 + 1))
_KINDS = 4  # small or large, with or without a limit


class Durations:
    """A life table for each class's small and large jobs, with those that have a `limit_s` apart.

    A job counts by its GPUs. One that has not ended counts for as long as it has run. Past the ages that the
    log has seen, a job has an even chance to last as long again.
    """

    def __init__(self, log: Jobs, classes: int) -> None:
        self._small = np.array([by_gpus(log.gpus, log.gpus * (log.work == at), 0.5) for at in range(classes)])
        kind, shape = self._kind(log), (classes * _KINDS, len(_EDGES) - 1)
        mean_gpus = np.bincount(kind, log.gpus, shape[0]) / np.maximum(np.bincount(kind, None, shape[0]), 1)
        weight, age = log.gpus / mean_gpus[kind], log.done_s / _unit_s(log)
        cell = kind * shape[1] + (np.searchsorted(_EDGES, age) - 1).clip(0, shape[1] - 1)
        left, ended = (
            np.bincount(cell, one, shape[0] * shape[1]).reshape(shape)
            for one in (weight, weight * (log.status == Jobs.DONE))
        )
        at_risk = left[:, ::-1].cumsum(axis=1)[:, ::-1]
        guess = np.diff(_EDGES) / (1 + _EDGES[1:])  # it counts as one more job
        self._hazard = np.pad(-np.log1p(-(ended + guess) / (at_risk + 1)).cumsum(axis=1), ((0, 0), (1, 0)))

    def _kind(self, jobs: Jobs) -> Array:
        return _KINDS * jobs.work + 2 * (jobs.gpus > self._small[jobs.work]) + np.isfinite(jobs.limit_s)

    def run_s(self, jobs: Jobs, chances: Array) -> Array:
        """The run times that jobs outlast with these chances, given their `done_s`. Arrays end in job."""
        kinds, unit_s, run_s = self._kind(jobs), _unit_s(jobs), np.zeros(chances.shape)
        unfinished = np.flatnonzero(jobs.status != Jobs.DONE)
        for kind in np.unique(kinds[unfinished]):
            own, hazard = unfinished[kinds[unfinished] == kind], self._hazard[kind]
            reached = np.interp(jobs.done_s[own] / unit_s[own], _EDGES, hazard) - np.log(chances[..., own])
            run_s[..., own] = np.interp(reached, hazard, _EDGES) * unit_s[own]
        return np.where(jobs.status == Jobs.DONE, jobs.done_s, np.maximum(run_s, jobs.done_s + 1))


def _unit_s(jobs: Jobs) -> Array:
    return np.where(np.isfinite(jobs.limit_s) & (jobs.limit_s > 0), jobs.limit_s, _USUAL_S)


def by_gpus(values: Array, gpus: Array, share: float, otherwise: float = 0.0) -> float:
    """The least value with that share of the GPUs at or below it."""
    if not gpus.any():
        return otherwise
    levels = np.unique(values)
    total = np.bincount(levels.searchsorted(values), gpus).cumsum()
    return float(levels[total.searchsorted(share * total[-1])])
