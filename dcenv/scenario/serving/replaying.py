"""What a profile predicts for measured runs."""

from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.serving.instance import Instance
from dcenv.model.spec import ServingProfile
from dcenv.scenario.serving.measurements import RequestLog, SteadyLoad

_STRATUM = 16
_PAUSE_S = 1e5


class Replay(NamedTuple):
    """The requests of a run, in order, and what was measured of them."""

    arrival_s: Array
    lengths: Array
    measured: Array  # load or request; time to first token and between tokens
    averaged: slice | None = None
    """For a steady load, the requests whose means stand for it."""
    clients: int = 0
    ended: Array | None = None
    """For runs that were measured in part: whether the means have a run's first request to end, and so on."""

    def first(self, count: int) -> "Replay":
        """Of a log: its start, without the times of requests that ran on after the cut."""
        if count >= len(self.arrival_s):
            return self
        arrival_s, lengths, measured = self.arrival_s[:count], self.lengths[:count], self.measured[:count]
        ends_s = arrival_s + measured[:, 0] + np.nan_to_num(measured[:, 1]) * lengths[:, 1]
        alone = ends_s[:, None] <= self.arrival_s[count]
        return Replay(arrival_s, lengths, np.where(alone | [True, False], measured, np.nan))

    def predicted(self, profile: ServingProfile) -> Array:
        served = Instance(profile).serve(self.arrival_s, self.lengths, clients=self.clients)
        times = np.array([served.ttft_s, served.tbt_s])
        if self.averaged is None:
            return times.T
        if self.ended is not None:
            ends_s = (served.arrival_s + served.response_s).reshape(-1, len(self.ended))
            times = times[:, self.ended[ends_s.argsort(kind="stable").argsort()].ravel()]
        times = times[:, self.averaged]
        return (np.nansum(times, axis=1) / np.isfinite(times).sum(axis=1).clip(1))[None]


def replay_of_log(log: RequestLog) -> Replay:
    order = np.argsort(log.arrival_s, kind="stable")
    gaps, decode_s = log.lengths[:, 1] - 1, log.response_s - log.ttft_s
    tbt_s = decode_s / np.where((gaps > 0) & (decode_s > 0), gaps, np.nan)
    measured = np.column_stack([log.ttft_s, tbt_s])[order]
    return Replay(log.arrival_s[order] - log.arrival_s.min(initial=np.inf), log.lengths[order], measured)


def replay_of_load(load: SteadyLoad) -> Replay:
    """Seeded requests, at the load's rate and with its mean lengths."""
    random, ended = np.random.default_rng(0), None
    enough = 1600 if load.gap_scv or (load.closed and load.spread) else 200
    if load.requests:
        # A short run never fills the batch or the queue as a long one would, so it is replayed as it was.
        each = load.earlier + load.requests + load.later
        runs, averaged = -(-enough // each), slice(None)
        if each > load.requests:
            ended = np.repeat([False, True, False], [load.earlier, load.requests, load.later])
    else:  # those at each end only fill the batch
        running = load.rate * load.output_tokens * np.nan_to_num(load.tbt_s, nan=0.03)
        at_once = load.clients or int(min(running, 1000)) + 1
        before, counted = 4 * at_once, enough + 2 * at_once
        runs, averaged = 1, slice(before, before + counted)
        each = ((before + counted + 2 * at_once) // _STRATUM + 1) * _STRATUM
    # Each few requests span the whole range, so that a short run has the right means.
    strata = np.tile(np.arange(_STRATUM), (2, -(-runs * each // _STRATUM), 1))
    ranks = random.permuted(strata, axis=2).reshape(2, -1).T[: runs * each]
    sizes = 1 - load.spread + 2 * load.spread * (ranks + random.random(ranks.shape)) / _STRATUM
    lengths = np.rint(sizes * [load.input_tokens, load.output_tokens]).clip(1)
    gaps = random.gamma(1 / load.gap_scv, size=(runs, each)) if load.gap_scv else np.ones((runs, each))
    arrival_s = np.cumsum(gaps / gaps.mean(), axis=1) / load.rate
    arrival_s += (arrival_s.max() + _PAUSE_S) * np.arange(runs)[:, None]
    measured = np.array([[load.ttft_s, load.tbt_s if load.output_tokens > 1 else np.nan]])
    return Replay(arrival_s.ravel(), lengths, measured, averaged, load.clients, ended)
