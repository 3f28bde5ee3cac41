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
    Jobs,
    Plan,
    Settings,
    SlotBriefing,
    SlotDecision,
    calibration_days_needed,
    energy_cost,
)
from policies.checks import require, require_choice, too_few_trials
from policies.forecasting.features import completed, days_after_another
from policies.margins import Tuned, trial_days, tune
from policies.scheduling.job_trials import gpus_by_pool
from policies.scheduling.look_ahead import call_limits_kw
from policies.scheduling.pools import Pools

_TARGETS = np.arange(20, 100, 5) / 100
_SAFE_TARGETS = np.arange(100, 15, -5) / 100
_USUAL_TARGET = 0.7
_TOLERANCE = 0.1
"""Like Kubernetes's autoscaler, it leaves a service as it is while its load is this near the target."""


@dataclass(kw_only=True, eq=False)
class Autoscale(IntradayPolicy):
    """Sizes each service to the last slot's load, at the nearest sites with room. Training runs as it comes.

    It knows no prices, and uses batteries only for calls. It buys what last week's demand would draw.
    """

    target: float | None = None
    """The share of their capacity at which instances should run. None leaves it to the training days."""
    tune: str = "cost"
    """With `epsilon`, each service takes the cheapest target and floor that kept ε on recent days."""

    def __post_init__(self) -> None:
        require_choice(self, "tune", "cost", "epsilon")
        self._for_epsilon = self.tune == "epsilon" and self.target is None
        self._examples: int | None = None
        if self.target is not None:
            require(self, "target", "a number above 0, and 1 at most", lambda x: 0 < x <= 1)
        self._target = self.target or _USUAL_TARGET
        self._scaler: _Scaler | None = None

    @property
    def promises_epsilon(self) -> bool:  # type: ignore[override]
        return self.tune == "epsilon"

    def fit(self, history: History, seed: int) -> None:
        if self._for_epsilon:
            self._examples = len(days_after_another(history)) if history.fleet.services else None
        elif self.target is None and history.inference.size > len(history.fleet.services):
            self._target = float(min(_TARGETS, key=lambda target: _scaling_cost(history, target)))

    def calibrate(self, settings: Settings) -> None:
        if self._examples is not None and self._examples < calibration_days_needed(settings.epsilon):
            raise too_few_trials(settings.epsilon, self._examples)

    def plan(self, briefing: Briefing) -> Plan:
        fleet, past, plan = briefing.fleet, completed(briefing).history, Plan.empty(briefing.fleet)
        scaler = self._new_scaler(briefing)
        plan.notes["target"] = float(scaler.tuned.margin.mean()) if scaler.tuned else self._target
        if not len(past):
            return plan
        day = -7 if len(past) >= 7 else -1
        for slot in range(fleet.slots):
            seen = (
                past.renewable_kw[-7:, :, slot].mean(axis=0),
                np.where(fleet.whole, past.training[-7:, :, slot].mean(axis=0), past.training[day, :, slot]),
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
            self._scaler = self._new_scaler(now.briefing)
        self._scaler.look_at(now.briefing, now.stored_kwh)
        past, last = now.briefing.history, []
        for name in ("renewable_kw", "training", "inference"):
            today, earlier = getattr(now, name), getattr(past, name)
            last.append(today[:, -1] if now.slot else earlier[-1, :, -1] if len(past) else today.sum(axis=1))
        return self._scaler.decide(now.slot, last[0], last[1], last[2], now.queued_gpu_hours)

    def _new_scaler(self, briefing: Briefing) -> "_Scaler":
        return _Scaler(briefing, self._target, _tuned(briefing) if self._for_epsilon else None)

    def state(self) -> dict[str, Any]:
        return {"target": self._target}

    def restore(self, state: dict[str, Any]) -> None:
        self._target = float(state["target"])


def _scaling_cost(history: History, target: float) -> float:
    """What depends on the target: idle power, starts, and requests beyond capacity."""
    fleet, pools = history.fleet, Pools(history.fleet)
    kwh_cost = max(energy_cost(fleet, history.price, history.carbon).mean(), 0) * fleet.overhead.mean()
    cost = 0.0
    for service, rate in enumerate(history.inference.swapaxes(0, 1).reshape(len(fleet.services), -1)):
        capacities = pools.capacity[:, service] * pools.frugal[:, service]
        capacity, config = capacities.max(), capacities.max(axis=0).argmax()
        site = capacities[:, config].argmax()
        instances = np.maximum(np.ceil(rate[:-1] / target / (capacity or 1)), 1)
        cost += instances.sum() * pools.idle_kw[site, service, config] * fleet.slot_hours * kwh_cost
        cost += np.maximum(np.diff(instances), 0).sum() * fleet.start_price[service, config]
        excess = np.maximum(rate[1:] - instances * capacity, 0).sum() * 3600 * fleet.slot_hours
        cost += excess * fleet.settlement.excess_request
    return cost


def _tuned(briefing: Briefing) -> Tuned | None:
    """Each service's target, floor and ceiling, from what the scaler would have run on recent days."""
    fleet, past, epsilon = briefing.fleet, briefing.history, briefing.settings.epsilon
    days = days_after_another(past)[-trial_days(epsilon) :]
    if not len(days) or not fleet.services:
        return None
    pools = Pools(fleet)
    capacity = (pools.capacity * pools.frugal).max(axis=(0, 2)).clip(1e-9)
    rates = np.concatenate([past.inference[days - 1, :, -1:], past.inference[days, :, :-1]], axis=2)
    wanted = np.maximum(np.moveaxis(rates, 2, 1)[:, :, None] / np.outer(_SAFE_TARGETS, capacity), 1e-9)
    # The tolerance can keep a count for days, so joined days are tried as one run.
    runs = wanted.reshape(1 if fleet.spec.carry_over else len(days), -1, *wanted.shape[2:])

    def provided(floor: Array) -> Array:
        running, least = [np.zeros(())], np.ceil(floor / capacity)
        for step in runs.swapaxes(0, 1):
            near = np.abs(step - running[-1]) <= _TOLERANCE * running[-1]
            running.append(np.maximum(np.where(near, running[-1], np.ceil(step)), least))
        return (np.stack(running[1:], axis=1).reshape(wanted.shape) * capacity).transpose(2, 0, 3, 1)

    return tune(past, _SAFE_TARGETS, provided, past.inference[days], epsilon)


def _tiers(distance: Array, usable: Array) -> Iterator[Array]:
    """The usable sites, the nearest first. Those that are equally near come together."""
    for level in np.unique(distance[usable]):
        yield np.flatnonzero(usable & (distance == level))


class _Scaler:
    """Decides a day's slots in order."""

    def __init__(self, briefing: Briefing, target: float, tuned: Tuned | None) -> None:
        self._fleet: Fleet = briefing.fleet
        self.tuned = tuned
        self._target, self._pools = target, Pools(briefing.fleet)
        running = briefing.start.instances if briefing.start else None
        self._running = np.zeros(self._pools.usable.shape) if running is None else running
        self.look_at(briefing, None)

    def look_at(self, briefing: Briefing, stored_kwh: Array | None) -> None:
        """Take in the calls and the jobs. `stored_kwh` is None in a plan that is made ahead."""
        fleet, jobs = self._fleet, briefing.jobs or Jobs.none(0.0)
        self._facilities, self._stored_kwh = briefing.facilities, stored_kwh
        self._firm_kw = call_limits_kw(briefing, 2 * fleet.slots)
        self._peak_kw = briefing.start.peak_kw if briefing.start else fleet.grid_max_kw
        self._jobs_gpus = gpus_by_pool(jobs, jobs.status == Jobs.RUNNING, fleet.class_allowed.shape)
        self._queue = jobs[jobs.status != Jobs.RUNNING]
        self._gang = np.zeros(len(fleet.classes))
        np.maximum.at(self._gang, jobs.work, jobs.gpus)

    def decide(self, slot: int, renewable_kw: Array, work: Array, rate: Array, queued: Array) -> SlotDecision:
        """From the last slot's renewables, arrivals and requests, and the work that waits at each site."""
        fleet, now = self._fleet, Facilities(*(values[:, slot] for values in self._facilities))
        room_kw = np.maximum(now.grid_max_kw - now.load_kw(fleet.all_idle_kw), 0) / now.overhead
        # In a call, requests go elsewhere before a job is stopped that cannot pause.
        rigid_kw = self._kw(self._jobs_gpus * np.isinf(fleet.restart_s))
        called = np.isfinite(self._firm_kw[:, slot])
        self._running = instances = self._instances(rate, room_kw - called * rigid_kw.clip(0, room_kw))
        capacity = instances * self._pools.capacity
        room_kw -= fleet.gpu_kw(instances, capacity, 0 * queued) - fleet.all_idle_kw
        held, claims = self._jobs(slot, work, room_kw)
        gpus, shares = self._training(work, queued, room_kw, held, claims)
        release = np.zeros((*gpus.shape, fleet.delays))
        release[..., 0] = shares * ~fleet.whole
        expected = capacity * np.minimum(rate / np.maximum(capacity.sum(axis=(0, 2)), 1e-12), 1)[:, None]
        working = np.minimum(gpus, (shares * work + queued) / fleet.slot_hours)
        working = np.where(fleet.whole, np.minimum(gpus, self._jobs_in_use(work, held)), working)
        load_kw = now.load_kw(fleet.gpu_kw(instances, expected, 0 * working) + self._kw(working))
        charge_kw = self._charge_kw(slot, load_kw - renewable_kw)
        grid_kw = np.clip(load_kw + charge_kw - renewable_kw, 0, now.grid_max_kw)
        return SlotDecision(grid_kw, charge_kw, np.zeros(len(load_kw)), instances, capacity, gpus, release)

    def _kw(self, gpus: Array) -> Array:
        """By site, what training GPUs draw beyond their idle power."""
        return gpus @ self._fleet.training_kw - self._fleet.idle_gpu_kw * gpus.sum(axis=1)

    def _charge_kw(self, slot: int, net_kw: Array) -> Array:
        """A site that can be called keeps its battery full. Only a notice is worth a higher peak."""
        fleet = self._fleet
        if self._stored_kwh is None or not np.isfinite(fleet.firm_kw).any():
            return np.zeros(len(net_kw))
        warned = np.isfinite(self._firm_kw[:, slot:]).any(axis=1) | (fleet.demand_charge == 0)
        most_kw = np.minimum(self._facilities.grid_max_kw[:, slot], np.where(warned, np.inf, self._peak_kw))
        storable_kw = (fleet.max_kwh - self._stored_kwh) / fleet.efficiency / fleet.slot_hours
        return np.minimum(storable_kw, most_kw - net_kw).clip(0, fleet.max_charge_kw) * np.isfinite(
            fleet.firm_kw
        )

    def _jobs_in_use(self, work: Array, held: Array) -> Array:
        """By site and class. A day ahead, they are halfway from what is held now to last week's mean."""
        if self._stored_kwh is not None:
            return held
        fleet = self._fleet
        sites = np.where(held.any(axis=0), held, fleet.class_allowed * (fleet.training_gpus[:, None] + 1e-9))
        return (held + sites / sites.sum(axis=0) * work / fleet.slot_hours) / 2

    def _jobs(self, slot: int, work: Array, room_kw: Array) -> tuple[Array, Array]:
        """By site and class, the GPUs of whole jobs that run or can start, and their claims on the rest.

        A class's nearest sites are open to it, and further ones once those have no room for a large job.
        """
        fleet, held, queue = self._fleet, self._jobs_gpus.copy(), self._queue
        claims, sites = np.zeros(held.shape), np.arange(len(held))
        if not fleet.whole.any():
            return held, claims
        net_kw = np.maximum(fleet.training_kw - fleet.idle_gpu_kw[:, None], 1e-9)
        warned = np.isfinite(self._firm_kw[:, slot:]).any(axis=1, keepdims=True) & np.isinf(fleet.restart_s)
        usable = fleet.class_allowed & (fleet.training_gpus > 0)[:, None]
        distance = fleet.transfer_price + warned * (fleet.transfer_price.max() + 1)

        def free(row: int) -> Array:
            return np.minimum(
                fleet.training_gpus - held.sum(axis=1), (room_kw - self._kw(held)) / net_kw[:, row]
            )

        blocked = np.zeros(held.shape, bool)
        for row, gpus, home, status in zip(queue.work, queue.gpus, queue.site, queue.status, strict=True):
            stays = home >= 0 and not (status == Jobs.PAUSED and np.isfinite(fleet.move_s[row]))
            wanted, room = usable[:, row] & ((sites == home) | (not stays)), free(row)
            if (able := wanted & (room >= gpus) & ~blocked[:, row]).any():
                held[np.lexsort((-room, distance[:, row], sites != home, ~able))[0], row] += gpus
            else:
                blocked[:, row] |= wanted
            if blocked[usable & fleet.whole].all():
                break
        for row in np.flatnonzero(fleet.whole).tolist():
            load = max(held[:, row].sum(), work[row] / fleet.slot_hours, 1e-6)
            for tier in _tiers(distance[:, row], usable[:, row]):
                claims[tier, row] = load / usable[:, row].sum()
                if free(row)[tier].max() >= 2 * max(self._gang[row], 1) and not blocked[:, row].any():
                    break
        # A job that is held up has first call on the GPUs that come free.
        return held, claims * np.where(blocked, 100, 1)

    def _instances(self, rate: Array, room_kw: Array) -> Array:
        fleet, pools, instances = self._fleet, self._pools, np.zeros(self._running.shape)
        gpus, kw = fleet.inference_gpus.copy(), room_kw.copy()
        running = (self._running * pools.capacity).sum(axis=(0, 2))
        target, floor, ceiling = self.tuned or np.outer([self._target, 0, np.inf], np.ones(len(rate)))
        # Where the fleet is short, the smallest services still get their instances.
        for service in np.argsort(rate * pools.frugal_gpus.max(axis=0), kind="stable"):
            wanted = max(rate[service] / target[service], 1e-9)  # one instance at least
            if abs(wanted - running[service]) <= _TOLERANCE * running[service]:
                wanted = running[service] * (1 - 1e-9)
            wanted = min(max(wanted, floor[service]), max(ceiling[service], rate[service], 1e-9))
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

    def _training(
        self, work: Array, queued: Array, room_kw: Array, held: Array, jobs_claims: Array
    ) -> tuple[Array, Array]:
        """Every GPU that has power is open to work, which goes to its data's site while that has room."""
        fleet, sent = self._fleet, np.zeros(queued.shape)
        usable = fleet.class_allowed & (fleet.training_gpus > 0)[:, None]
        load = queued / fleet.slot_hours
        site_gpus, room_kw = fleet.training_gpus - held.sum(axis=1), room_kw - self._kw(held)
        for row in np.flatnonzero(~fleet.whole):
            gpu_kw = np.maximum(fleet.training_kw[row] - fleet.idle_gpu_kw, 1e-9)
            wanted = max(work[row] / fleet.slot_hours / self._target, 1e-6)
            spare = np.minimum(site_gpus - load.sum(axis=1), (room_kw - self._kw(load)) / gpu_kw)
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
        if fleet.whole.any():  # Fluid work gets what it needs, and shares the rest with the jobs.
            needed = load * self._most_of(load, site_gpus, room_kw).clip(max=1)
            held, site_gpus, room_kw = (
                held + needed,
                site_gpus - needed.sum(axis=1),
                room_kw - self._kw(needed),
            )
            claims += jobs_claims
        gpus = held + claims * self._most_of(claims, site_gpus, room_kw)
        return gpus, sent / np.where(fleet.whole, 1, sent.sum(axis=0))

    def _most_of(self, claims: Array, gpus: Array, kw: Array) -> Array:
        """By site, how many times its classes' claims fit in so many GPUs and kW."""
        by_gpus = np.maximum(gpus, 0) / np.maximum(claims.sum(axis=1), 1e-30)
        by_power = np.maximum(kw, 0) / np.maximum(self._kw(claims), 1e-30)
        return np.minimum(by_gpus, by_power)[:, None]
