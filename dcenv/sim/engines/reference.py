"""The `reference` engine: a SimPy process for every request. It shares no queueing code with the others."""

import math
from collections.abc import Iterator

import numpy as np
import simpy

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.sim.engines.base import PoolSlot, Process, SimPyEngine
from dcenv.sim.ledger import Ledger

MAX_REQUESTS = 5_000_000
_BLOCK = 256


def _draws(random: np.random.Generator, scv: float) -> Array:
    """A block of times with a mean of 1 and the given squared coefficient of variation."""
    if scv <= 1:
        return 1 + math.sqrt(scv) * (random.exponential(size=_BLOCK) - 1)
    rare = (1 - math.sqrt((scv - 1) / (scv + 1))) / 2
    return random.exponential(np.where(random.random(_BLOCK) < rare, 0.5 / rare, 0.5 / (1 - rare)))


def _requests(traffic: PoolSlot, random: np.random.Generator) -> Iterator[tuple[float, float]]:
    """Each request's gap and service time, in seconds, without end."""
    row = int(random.integers(2**62))
    while True:
        if traffic.trace is None:
            gaps, sizes = _draws(random, traffic.arrival_scv), _draws(random, traffic.service_scv)
        else:
            trace = traffic.trace.requests
            gaps, prompts, outputs = trace[np.arange(row, row + _BLOCK) % len(trace)].T
            sizes = traffic.prefill_share * prompts + (1 - traffic.prefill_share) * outputs
            row += _BLOCK
        yield from zip((gaps / traffic.rate).tolist(), (sizes / traffic.service_rate).tolist(), strict=True)


class ReferenceEngine(SimPyEngine):
    def __init__(self, ledger: Ledger, seed: int, every_request: bool) -> None:
        if ledger.requests > MAX_REQUESTS:  # more would take many minutes
            raise InputError(
                f"{ledger.shocked.day.date} has {ledger.requests:,.0f} requests, and the reference engine "
                f"takes at most {MAX_REQUESTS:,} a day. Use --engine events, with --every-request for "
                "them all."
            )
        super().__init__(ledger, seed, every_request)
        self._handed_on: dict[int, tuple[int, list[simpy.Resource]]] = {}  # by pool: to which slot, servers
        self._free_at: dict[simpy.Resource, float] = {}
        for pool, backlogs_s in ledger.start.queues.get("reference", ()):
            self._handed_on[pool] = (0, [simpy.Resource(self.env) for _ in backlogs_s])
            for server, seconds in zip(self._handed_on[pool][1], backlogs_s, strict=True):
                self.env.process(self._occupy(server, seconds))

    def _occupy(self, server: simpy.Resource, seconds: float) -> Process:
        """Requests from the day before, which that day has counted."""
        with server.request() as turn:
            yield turn
            yield self.env.timeout(seconds)

    def finish(self) -> None:
        midnight = self.env.now
        super().finish()
        self.ledger.queues["reference"] = [
            [pool, [max(self._free_at.get(server, 0.0) - midnight, 0.0) for server in servers]]
            for pool, (slot, servers) in self._handed_on.items()
            if slot == self.ledger.fleet.slots
        ]

    def inference_pool(self, traffic: PoolSlot) -> Process:
        count = math.ceil(traffic.instances)
        slot, servers = self._handed_on.get(traffic.pool, (-1, []))
        servers = servers[:count] if slot == traffic.slot else []
        servers += [simpy.Resource(self.env) for _ in range(count - len(servers))]
        self._handed_on[traffic.pool] = (traffic.slot + 1, servers)
        yield self.env.all_of(
            self.env.process(self._arrivals(traffic, instance, server, traffic.instances / count))
            for instance, server in enumerate(servers)
        )

    def _arrivals(self, traffic: PoolSlot, instance: int, server: simpy.Resource, weight: float) -> Process:
        seeds = np.random.SeedSequence(self.seeds.entropy, spawn_key=(traffic.pool, traffic.slot, instance))
        end = self.env.now + self.slot_s
        for gap_s, service_s in _requests(traffic, np.random.default_rng(seeds)):
            if self.env.now + gap_s >= end:
                return
            yield self.env.timeout(gap_s)
            self.env.process(self._request(traffic, server, service_s, weight))

    def _request(self, traffic: PoolSlot, server: simpy.Resource, service_s: float, weight: float) -> Process:
        arrival = self.env.now
        with server.request() as turn:
            yield turn
            # A request that has timed out takes no service, so it may as well leave when its turn comes.
            if self.env.now - arrival > traffic.timeout_s:
                self.tally.add(weight, arrived=1, slow=0, timed_out=1, ttft_s=0.0)
                self.ledger.log.add_misses(traffic.pool, traffic.slot, weight)
                return
            yield self.env.timeout(service_s)
        self._free_at[server] = self.env.now
        in_system_s = self.env.now - arrival
        self.ledger.log.add_misses(traffic.pool, traffic.slot, weight * (in_system_s > traffic.slack_s))
        self.tally.add(weight, 1, in_system_s > traffic.slack_s, 0, in_system_s + traffic.prefill_s)
