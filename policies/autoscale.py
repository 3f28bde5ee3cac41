"""`autoscale`: how many fleets are run today."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dcenv import (
    Array,
    Briefing,
    Facilities,
    Fleet,
    History,
    IntradayPolicy,
    Plan,
    SlotBriefing,
    SlotDecision,
)
from policies.checks import require
from policies.forecasting.features import completed
from policies.scheduling.pools import Pools

_TARGETS = np.arange(20, 100, 5) / 100
_USUAL_TARGET = 0.7
_TOLERANCE = 0.1
"""Like Kubernetes's autoscaler, it leaves a service as it is while its load is this near the target."""


@dataclass(kw_only=True, eq=False)
class Autoscale(IntradayPolicy):
    """Sizes each service to the last slot's load, at the nearest sites with room. Training runs as it comes.

    It knows no prices and leaves the batteries idle. It buys what last week's demand would draw.
    """

    target: float | None = None
    """The share of their capacity at which instances should run. None leaves it to the training days."""

    def __post_init__(self) -> None:
        if self.target is not None:
            require(self, "target", "a number above 0, and 1 at most", lambda x: 0 < x <= 1)
        self._target = self.target or _USUAL_TARGET
        self._scaler: _Scaler | None = None

    def fit(self, history: History, seed: int) -> None:
        if self.target is None and history.inference.size > len(history.fleet.services):
            self._target = float(min(_TARGETS, key=lambda target: _scaling_cost(history, target)))

    def plan(self, briefing: Briefing) -> Plan:
        fleet, past, plan = briefing.fleet, completed(briefing).history, Plan.empty(briefing.fleet)
        plan.notes["target"] = self._target
        if not len(past):
            return plan
        day, scaler = -7 if len(past) >= 7 else -1, _Scaler(briefing, self._target)
        for slot in range(fleet.slots):
            seen = (
                past.renewable_kw[-7:, :, slot].mean(axis=0),
                past.training[day, :, slot],
                past.inference[day, :, slot],
            )
            decision = scaler.decide(slot, *seen, np.zeros(fleet.class_allowed.shape))
            for name in (one.name for one in fields(decision)):
                if getattr(plan, name, None) is not None and getattr(decision, name) is not None:
                    getattr(plan, name)[..., slot] = getattr(decision, name)
            plan.share[:, :, slot] = decision.release
        return plan

    def decide(self, now: SlotBriefing) -> SlotDecision:
        if now.slot == 0 or self._scaler is None:
            self._scaler = _Scaler(now.briefing, self._target)
        past, last = now.briefing.history, []
        for name in ("renewable_kw", "training", "inference"):
            today, earlier = getattr(now, name), getattr(past, name)
            last.append(today[:, -1] if now.slot else earlier[-1, :, -1] if len(past) else today.sum(axis=1))
        return self._scaler.decide(now.slot, last[0], last[1], last[2], now.queued_gpu_hours)

    def state(self) -> dict[str, Any]:
        return {"target": self._target}

    def restore(self, state: dict[str, Any]) -> None:
        self._target = float(state["target"])


def _scaling_cost(history: History, target: float) -> float:
    """What depends on the target: idle power, starts, and requests beyond capacity."""
    fleet, pools = history.fleet, Pools(history.fleet)
    kwh_cost = (
        max((history.price + fleet.carbon_price[:, None] * history.carbon).mean(), 0) * fleet.overhead.mean()
    )
    cost = 0.0
    for service, rate in enumerate(history.inference.swapaxes(0, 1).reshape(len(fleet.services), -1)):
        capacities = pools.capacity[:, service] * pools.frugal[:, service]
        capacity, config = capacities.max(), capacities.max(axis=0).argmax()
        instances = np.maximum(np.ceil(rate[:-1] / target / (capacity or 1)), 1)
        cost += instances.sum() * fleet.idle_kw[service, config] * fleet.slot_hours * kwh_cost
        cost += np.maximum(np.diff(instances), 0).sum() * fleet.start_price[service, config]
        excess = np.maximum(rate[1:] - instances * capacity, 0).sum() * 3600 * fleet.slot_hours
        cost += excess * fleet.settlement.excess_request
    return cost


def _tiers(distance: Array, usable: Array) -> Iterator[Array]:
    """The usable sites, the nearest first. Those that are equally near come together."""
    for level in np.unique(distance[usable]):
        yield np.flatnonzero(usable & (distance == level))


class _Scaler:
    """Decides a day's slots in order."""

    def __init__(self, briefing: Briefing, target: float) -> None:
        self._fleet: Fleet = briefing.fleet
        self._facilities, self._target, self._pools = briefing.facilities, target, Pools(briefing.fleet)
        running = briefing.start.instances if briefing.start else None
        self._running = np.zeros(self._pools.usable.shape) if running is None else running

    def decide(self, slot: int, renewable_kw: Array, work: Array, rate: Array, queued: Array) -> SlotDecision:
        """From the last slot's renewables, arrivals and requests, and the work that waits at each site."""
        fleet, now = self._fleet, Facilities(*(values[:, slot] for values in self._facilities))
        room_kw = np.maximum(now.grid_max_kw - now.base_kw, 0) / now.overhead
        self._running = instances = self._instances(rate, room_kw)
        capacity = instances * self._pools.capacity
        gpus, shares = self._training(
            work, queued, room_kw - fleet.pool_kw(instances, capacity).sum(axis=(1, 2))
        )
        release = np.zeros((*gpus.shape, fleet.delays))
        release[..., 0] = shares
        expected = capacity * np.minimum(rate / np.maximum(capacity.sum(axis=(0, 2)), 1e-12), 1)[:, None]
        working = np.minimum(gpus, (shares * work + queued) / fleet.slot_hours)
        load_kw = now.load_kw(
            fleet.pool_kw(instances, expected).sum(axis=(1, 2)) + working @ fleet.training_kw
        )
        grid_kw, idle = np.clip(load_kw - renewable_kw, 0, now.grid_max_kw), np.zeros(len(load_kw))
        return SlotDecision(grid_kw, idle, idle.copy(), instances, capacity, gpus, release)

    def _instances(self, rate: Array, room_kw: Array) -> Array:
        fleet, pools, instances = self._fleet, self._pools, np.zeros(self._running.shape)
        gpus, kw = fleet.inference_gpus.copy(), room_kw.copy()
        running = (self._running * pools.capacity).sum(axis=(0, 2))
        # Where the fleet is short, the smallest services still get their instances.
        for service in np.argsort(rate * pools.frugal_gpus.max(axis=0), kind="stable"):
            wanted = max(rate[service] / self._target, 1e-9)  # one instance at least
            if abs(wanted - running[service]) <= _TOLERANCE * running[service]:
                wanted = running[service] * (1 - 1e-9)
            trips = np.array([fleet.spec.inference[service].rtt_s.get(site, 0.0) for site in fleet.sites])
            for tier in _tiers(trips, pools.frugal[:, service].any(axis=1)):
                # The site with the most room comes last, and takes what the others could not.
                tier = tier[np.argsort(np.minimum(kw, 1e9 * gpus)[tier], kind="stable")]
                for position, site in enumerate(tier):
                    config = pools.frugal[site, service].argmax()
                    capacity, size = pools.capacity[site, service, config], fleet.config_gpus[service, config]
                    full_kw = max(pools.full_kw[site, service, config] * capacity, 1e-9)
                    part = (
                        wanted
                        / capacity
                        * fleet.inference_gpus[site]
                        / fleet.inference_gpus[tier[position:]].sum()
                    )
                    count = math.ceil(part) if site == tier[-1] else math.floor(part)
                    count = instances[site, service, config] = max(
                        min(count, gpus[site] // size, kw[site] // full_kw), 0
                    )
                    wanted -= count * capacity
                    gpus[site] -= count * size
                    kw[site] -= count * full_kw
        return instances

    def _training(self, work: Array, queued: Array, room_kw: Array) -> tuple[Array, Array]:
        """Every GPU that has power is open to work, which goes to its data's site while that has room."""
        fleet, sent = self._fleet, np.zeros(queued.shape)
        usable = fleet.class_allowed & (fleet.training_gpus > 0)[:, None]
        load = queued / fleet.slot_hours
        for row, gpu_kw in enumerate(fleet.training_kw):
            wanted = max(work[row] / fleet.slot_hours / self._target, 1e-6)
            spare = np.minimum(
                fleet.training_gpus - load.sum(axis=1), (room_kw - load @ fleet.training_kw) / gpu_kw
            )
            for tier in _tiers(fleet.transfer_price[:, row], usable[:, row]):
                room = np.maximum(spare[tier], 0)
                sent[tier, row] = room * min(wanted / max(room.sum(), 1e-12), 1)
                wanted -= sent[tier, row].sum()
            if not sent[:, row].any():
                sent[:, row] = 1e-6 * (
                    usable[:, row] if usable[:, row].any() else fleet.class_allowed[:, row]
                )
            load[:, row] += sent[:, row]
        # A class that was idle keeps a part of each site, for whatever comes next.
        claims = (load + 0.1 * load.sum(axis=1, keepdims=True)) * (load > 0) * usable
        by_gpus = fleet.training_gpus / np.maximum(claims.sum(axis=1), 1e-30)
        by_power = np.maximum(room_kw, 0) / np.maximum(claims @ fleet.training_kw, 1e-30)
        return claims * np.minimum(by_gpus, by_power)[:, None], sent / sent.sum(axis=0)
