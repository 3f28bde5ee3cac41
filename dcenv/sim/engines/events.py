"""The `events` engine: SimPy hands each slot's pools to the compiled queues."""

import numpy as np

from dcenv.model.arrays import Array
from dcenv.sim.engines.base import Process, RequestEngine
from dcenv.sim.engines.lindley import BLOCK, SAMPLED_POOL, run_pools
from dcenv.sim.ledger import Ledger

SAMPLE_REQUESTS = 2_000_000
"""A day with more requests simulates a share of each pool's instances that comes to about this many."""

_NO_TRACE = np.zeros((0, 3))
_HANDED_ON = ["before", "earlier_start", "earlier_end"]


def sampled_share(ledger: Ledger, every_request: bool) -> float:
    return 1.0 if every_request else SAMPLE_REQUESTS / max(ledger.requests, SAMPLE_REQUESTS)


class EventsEngine(RequestEngine):
    """A sampled instance runs its whole slot, so no estimate rests on a queue that has just started empty."""

    def __init__(self, ledger: Ledger, seed: int, every_request: bool) -> None:
        super().__init__(ledger, seed, every_request)
        self._seed = int(self.seeds.generate_state(1, np.uint64)[0]) >> 1
        self._share = sampled_share(ledger, every_request)
        self._draws = np.empty(BLOCK), np.empty(BLOCK)
        configs = ledger.hardware.configs.ravel()
        self._prefill_s = configs["prefill_s"]
        # By flat position: what never changes, and what the last slot handed on.
        self._pools = np.zeros(len(configs), SAMPLED_POOL)
        for name in ("service_rate", "slack_s", "timeout_s"):
            self._pools[name] = configs[name]
        self._pools["prefill_share"] = np.minimum(1.0, self._prefill_s * configs["service_rate"])
        self._pools["interval"] = np.arange(len(configs)) * ledger.fleet.slots
        handed_on, backlogs_s = ledger.start.queues.get("events", ()), list[float]()
        for pool, instances, backlog_s in (one for one in handed_on if 0 <= one[0] < len(configs)):
            self._pools[_HANDED_ON][pool] = instances, len(backlogs_s), len(backlogs_s) + len(backlog_s)
            backlogs_s += backlog_s
        self._backlog_s = np.array(backlogs_s, float)

    def advance(self, slot: int) -> None:
        self.env.process(self._serve(slot))
        self.env.run(self.env.timeout(self.slot_s))

    def finish(self) -> None:
        super().finish()
        self.ledger.queues["events"] = [
            [pool, instances, self._backlog_s[start:end].tolist()]
            for pool, (instances, start, end) in enumerate(self._pools[_HANDED_ON].tolist())
            if end
        ]

    def _serve(self, slot: int) -> Process:
        shocked, state = self.ledger.shocked, self.ledger.state
        running = state.pools[: state.services["pools_end"].max(initial=0)]
        powered = state.sites["inference_powered"][running["site"]]
        loaded = np.flatnonzero(powered * running["rate"] > 0)
        running = running.take(loaded)
        sites, instances = running["site"], powered[loaded] * running["instances"]
        at = np.ravel_multi_index(
            (sites, running["service"], running["config"]), self.ledger.fleet.config_allowed.shape
        )
        pools = self._pools.take(at)
        pools["interval"] += slot
        pools["rate"], pools["instances"] = running["rate"] / running["instances"], np.ceil(instances)
        pools["arrival_scv"] = shocked.arrival_scv[sites, slot]
        pools["service_scv"] = shocked.service_scv[sites, slot]
        sampled = np.ceil(pools["instances"] * self._share).astype(np.int64)
        pools["end"] = sampled.cumsum()
        pools["start"] = pools["end"] - sampled
        earlier_s, self._backlog_s = self._backlog_s, np.zeros(sampled.sum())
        common = earlier_s, self._backlog_s, self._seed, self.slot_s
        if shocked.traces:
            for position, site in enumerate(sites.tolist()):
                trace = shocked.traces.get((site, slot))
                requests = _NO_TRACE if trace is None else trace.requests
                run_pools(pools[position : position + 1], *common, requests, self._draws)
        else:
            run_pools(pools, *common, _NO_TRACE, self._draws)
        for handed_on, name in zip(_HANDED_ON, ("instances", "start", "end"), strict=True):
            self._pools[handed_on] = 0
            self._pools[handed_on][at] = pools[name]
        yield self.env.timeout(self.slot_s)
        self._count(slot, at, pools, instances / sampled)

    def _count(self, slot: int, at: Array, pools: Array, weights: Array) -> None:
        arrived, timed_out, missed = pools["arrived"], pools["timed_out"], pools["slow"] + pools["timed_out"]
        ttft_s = pools["in_system_s"] + (arrived - timed_out) * self._prefill_s[at]
        self.ledger.log.add_pools_misses(at, slot, weights * missed)
        tally = self.tally
        so_far = [[tally.arrived], [tally.missed], [tally.timed_out], [tally.ttft_s]]
        # Unlike a sum, this adds in the same order on every processor.
        sums = np.hstack([so_far, weights * np.array([arrived, missed, timed_out, ttft_s])]).cumsum(axis=1)
        tally.arrived, tally.missed, tally.timed_out, tally.ttft_s = sums[:, -1].tolist()
        tally.simulated += int(arrived.sum())
