"""What an engine is, and what those that simulate single requests share."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import simpy

from dcenv.sim.ledger import Ledger
from dcenv.sim.request_trace import RequestTrace

Process = Generator[simpy.Event, Any, None]


class PoolSlot(NamedTuple):
    """One slot of one inference pool."""

    pool: int  # its flat position by site, service and config
    slot: int
    instances: float  # those that work and have power; a fraction where a share of them was lost
    rate: float  # of one instance
    service_rate: float
    prefill_s: float
    slack_s: float
    timeout_s: float
    arrival_scv: float
    service_scv: float
    trace: RequestTrace | None

    @property
    def prefill_share(self) -> float:
        """The part of a service time that grows with the prompt, rather than with the output."""
        return min(1.0, self.prefill_s * self.service_rate)


@dataclass
class RequestTally:
    """The fates of simulated requests, each weighted by how many real ones it stands for."""

    simulated: int = 0
    arrived: float = 0.0
    missed: float = 0.0
    timed_out: float = 0.0
    ttft_s: float = 0.0

    def add(self, weight: float, arrived: int, slow: int, timed_out: int, ttft_s: float) -> None:
        self.simulated += arrived
        self.arrived += weight * arrived
        self.missed += weight * (slow + timed_out)
        self.timed_out += weight * timed_out
        self.ttft_s += weight * ttft_s

    def add_dropped(self, requests: float) -> None:
        """Those that need no simulation to be lost."""
        self.arrived += requests
        self.missed += requests
        self.timed_out += requests


class Engine:
    """Is told of each slot once the ledger has settled it. This one leaves the queues in closed form."""

    simulates_requests = False

    def __init__(self, ledger: Ledger, seed: int, every_request: bool) -> None:
        self.ledger = ledger

    def advance(self, slot: int) -> None:
        """Serve the slot's requests."""

    def finish(self) -> None:
        """Write what became of the day's requests into the ledger's totals."""


class RequestEngine(Engine):
    """Simulates single requests, on SimPy's clock."""

    simulates_requests = True

    def __init__(self, ledger: Ledger, seed: int, every_request: bool) -> None:
        super().__init__(ledger, seed, every_request)
        self.seeds = np.random.SeedSequence([seed, ledger.shocked.day.date.toordinal()])
        self.slot_s = 3600 * ledger.fleet.slot_hours
        self.env = simpy.Environment()
        self.tally = RequestTally()

    def finish(self) -> None:
        """Replace the closed forms by what was simulated, scaled to the day's expected number of requests."""
        self.env.run()
        totals, tally = self.ledger.state.totals[0], self.tally
        if tally.arrived > 0:
            queued = totals["queued_requests"]
            totals["simulated_requests"] = tally.simulated
            totals["missed_requests"] = queued * (tally.missed / tally.arrived)
            totals["timed_out_requests"] = queued * (tally.timed_out / tally.arrived)
            totals["ttft_seconds"] = queued * (tally.ttft_s / tally.arrived)


class SimPyEngine(RequestEngine, ABC):
    """Runs a SimPy process for each pool and slot. A subclass says how a pool serves its requests."""

    def __init__(self, ledger: Ledger, seed: int, every_request: bool) -> None:
        super().__init__(ledger, seed, every_request)
        fields = ["service_rate", "prefill_s", "slack_s", "timeout_s"]
        self._configs = ledger.hardware.configs[fields].tolist()
        self._pools = ledger.state.pools[["site", "service", "config", "instances", "rate"]]

    @abstractmethod
    def inference_pool(self, traffic: PoolSlot) -> Process:
        """Serve the requests that reach a pool in one slot, and add them to the tally."""

    def advance(self, slot: int) -> None:
        for traffic in self._traffic(slot):
            self.env.process(self.inference_pool(traffic))
        self.env.run(self.env.timeout(self.slot_s))

    def _traffic(self, slot: int) -> Generator[PoolSlot, None, None]:
        shocked, state = self.ledger.shocked, self.ledger.state
        _, services, configs = self.ledger.fleet.config_allowed.shape
        powered = state.sites["inference_powered"].tolist()
        shapes = list(
            zip(shocked.arrival_scv[:, slot].tolist(), shocked.service_scv[:, slot].tolist(), strict=True)
        )
        running = self._pools[: state.services["pools_end"].max(initial=0)]
        for site, service, config, instances, rate in running.tolist():
            if powered[site] * rate > 0:
                pool = (site * services + service) * configs + config
                load = (pool, slot, powered[site] * instances, rate / instances)
                trace = shocked.traces.get((site, slot))
                yield PoolSlot._make((*load, *self._configs[site][service][config], *shapes[site], trace))
