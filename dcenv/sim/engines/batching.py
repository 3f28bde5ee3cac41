"""The `batching` engine: SimPy hands each pool's slot to instances that batch as vLLM does."""

import math

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.metrics import PERCENTILES, latency_column
from dcenv.model.serving.capacity import flood, lateness
from dcenv.model.serving.instance import Instance, Served
from dcenv.model.serving.traffic import Traffic, length_table, serve_for
from dcenv.model.spec import InferenceService, ServingProfile
from dcenv.sim.engines.base import PoolSlot, Process, SimPyEngine
from dcenv.sim.engines.events import sampled_share
from dcenv.sim.engines.lindley import carry_over
from dcenv.sim.ledger import Ledger

_SHORTEST_S, _BIN, _BINS = 1e-5, 0.005, 5000
"""Latencies are counted in bins half a percent wide, from 10 µs to over a week."""
_DEEPEST_OVERLOAD = 4
"""At so many times its top rate, an instance's queue is always full. Further arrivals count as dropped."""


class LatencyHistogram:
    def __init__(self) -> None:
        self._weights = np.zeros(_BINS)

    def add(self, seconds: Array, weight: float) -> None:
        bins = np.log(seconds[np.isfinite(seconds)].clip(_SHORTEST_S) / _SHORTEST_S) / _BIN
        self._weights += weight * np.bincount(bins.astype(np.intp).clip(max=_BINS - 1), minlength=_BINS)

    def percentile(self, percent: float) -> float:
        below = np.cumsum(self._weights)
        if not below[-1]:
            return math.nan
        return _SHORTEST_S * math.exp((int(np.searchsorted(below, below[-1] * percent / 100)) + 0.5) * _BIN)


class BatchingEngine(SimPyEngine):
    """Samples instances as `events` does. A request counts in the slot in which it arrives."""

    def __init__(self, ledger: Ledger, seed: int, every_request: bool) -> None:
        super().__init__(ledger, seed, every_request)
        self._seed = int(self.seeds.generate_state(1, np.uint64)[0]) >> 1
        self._share = sampled_share(ledger, every_request)
        self._latencies = {
            name: {"ttft": LatencyHistogram(), "tbt": LatencyHistogram()} for name in ledger.fleet.services
        }
        # By pool: to which slot, how many instances ran, and those that were sampled.
        self._handed_on: dict[int, tuple[int, int, list[Instance]]] = {}
        for pool, instances, states in ledger.start.queues.get("batching", ()):
            sample = [Instance(self._pool(pool)[1], clock=clock) for clock, _ in states]
            for instance, (_, rows) in zip(sample, states, strict=True):
                instance.unfinished = np.array(rows, float).reshape(-1, instance.unfinished.shape[1])
            self._handed_on[pool] = (0, instances, sample)

    def _pool(self, pool: int) -> tuple[InferenceService, ServingProfile, float]:
        """Its service, its profile and its round trip."""
        fleet = self.ledger.fleet
        site, position, config = map(int, np.unravel_index(pool, fleet.config_allowed.shape))
        service = fleet.spec.inference[position]
        profile = service.configs[config].profile
        assert profile is not None
        return service, profile, service.rtt_s.get(fleet.sites[site], 0.0)

    def _sample(self, traffic: PoolSlot, profile: ServingProfile) -> list[Instance]:
        instances = math.ceil(traffic.instances)
        sampled = math.ceil(instances * self._share)
        slot, before, earlier = self._handed_on.get(traffic.pool, (-1, 0, []))
        origins: Array = np.zeros(sampled)  # from 1 among the earlier sample; 0 for a new instance
        if slot == traffic.slot and before == instances:
            origins = np.arange(sampled) % len(earlier) + 1.0
        elif slot == traffic.slot:
            name = traffic.pool * self.ledger.fleet.slots + traffic.slot
            origins = np.zeros(sampled)
            carry_over(np.arange(len(earlier)) + 1.0, before, instances, origins, self._seed, name)
        sample = [earlier[int(one) - 1].handed_on(0.0) if one else Instance(profile) for one in origins]
        for instance in sample:
            instance.timeout_s = traffic.timeout_s
        return sample

    def inference_pool(self, traffic: PoolSlot) -> Process:
        service, profile, rtt_s = self._pool(traffic.pool)
        assert service.tokens is not None
        trace = None if traffic.trace is None else traffic.trace.requests
        # Bursts have lulls between them, in which a queue could run dry. A trace's can be of any length.
        most = _DEEPEST_OVERLOAD * traffic.arrival_scv * flood(profile, service.tokens).rate
        rate = min(traffic.rate, max(most, 1.0)) if trace is None else traffic.rate
        requests = Traffic(rate, length_table(service.tokens), traffic.arrival_scv, trace)
        if beyond := traffic.instances * (traffic.rate - rate) * self.slot_s:
            self.tally.add_dropped(beyond)
            self.ledger.log.add_misses(traffic.pool, traffic.slot, beyond)
        sample, latencies = self._sample(traffic, profile), self._latencies[service.name]
        weight = traffic.instances / len(sample)

        def record(served: Served) -> None:
            ttft_s = served.ttft_s + rtt_s
            dropped = int(np.isnan(ttft_s).sum())
            slow = int((lateness(served, service.slo, service.output_tokens, rtt_s) > 0).any(axis=0).sum())
            self.tally.add(weight, len(ttft_s), slow, dropped, float(np.nansum(ttft_s)))
            self.ledger.log.add_misses(traffic.pool, traffic.slot, weight * (slow + dropped))
            latencies["ttft"].add(ttft_s, weight)
            latencies["tbt"].add(served.tbt_s, weight)

        for index, instance in enumerate(sample):
            seeds = np.random.SeedSequence(self.seeds.entropy, spawn_key=(traffic.pool, traffic.slot, index))
            sample[index] = serve_for(instance, requests, self.slot_s, np.random.default_rng(seeds), record)
        self._handed_on[traffic.pool] = (traffic.slot + 1, math.ceil(traffic.instances), sample)
        yield self.env.timeout(self.slot_s)

    def finish(self) -> None:
        super().finish()
        self.ledger.latencies = {
            latency_column(kind, percent, service): histogram.percentile(percent)
            for service, histograms in self._latencies.items()
            for kind, histogram in histograms.items()
            for percent in PERCENTILES
        }
        self.ledger.queues["batching"] = [
            [pool, instances, [[one.clock, one.unfinished.tolist()] for one in sample]]
            for pool, (slot, instances, sample) in self._handed_on.items()
            if slot == self.ledger.fleet.slots
        ]
