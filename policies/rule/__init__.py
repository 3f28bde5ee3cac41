"""`rule`: what an engineer would write without a solver."""

import numpy as np

import dcenv
from dcenv import Array, Briefing, Plan, SlotBriefing, SlotDecision
from policies.forecasting.features import completed, stack
from policies.scheduling.pools import Pools

_PEAK_WEIGHT = 1 / 150  # of a month's demand charge, that a slot above the peak bears; set on training days
_USUAL_DAYS = 14
_PARTS = 12  # into which a load is cut, each to go where it is then cheapest


class Rule(dcenv.IntradayPolicy):
    """Sends load to spare renewables and then to the cheapest grid, and holds training for cheaper hours.

    Each series is expected to follow its usual day, from where it stood in the last slot. Inference gets the
    margin that would have kept ε lately. Batteries charge in the cheap hours, and discharge in the dear ones.
    """

    def plan(self, briefing: Briefing) -> Plan:
        """It buys what it would draw on a usual day."""
        fleet, day, plan = briefing.fleet, _Day(completed(briefing)), Plan.empty(briefing.fleet)
        stored = briefing.start.stored_kwh if briefing.start else fleet.start_kwh
        waiting = np.zeros((len(fleet.classes), fleet.delays))
        plan.committed_kw = np.zeros_like(plan.grid_kw)
        for slot in range(fleet.slots):
            decision = day.decide(slot, day.usual[:, slot], waiting, stored, day.peak_kw)
            plan.committed_kw[:, slot] = decision.grid_kw
            stored = stored + fleet.slot_hours * fleet.battery_gain_kw(
                decision.charge_kw, decision.discharge_kw
            )
            waiting[:, 0] = day.split(day.usual[:, slot])[1]
            waiting = np.roll(waiting * (1 - decision.release.sum(axis=0)), 1, axis=1)
        return plan

    def decide(self, now: SlotBriefing) -> SlotDecision:
        if now.slot == 0:
            self._day = _Day(now.briefing)
        day, fleet, start, slot = self._day, now.briefing.fleet, now.briefing.start, now.slot
        seen = np.hstack([day.past[-1], np.concatenate([now.renewable_kw, now.training, now.inference])])
        expected = day.onward(seen[:, -1], slot)
        arrived, left = now.training, now.unreleased[:, :slot]
        if start:
            arrived, left = np.hstack([start.arrived, arrived]), np.hstack([start.unreleased, left])
        # By the slots that have passed since the work arrived.
        arrived, left = (
            np.pad(one, ((0, 0), (fleet.delays, 1)))[:, ::-1][:, : fleet.delays] for one in (arrived, left)
        )
        left[:, 0] = 1
        peak_kw = np.maximum(day.peak_kw, 0.9 * start.peak_kw) if start else day.peak_kw
        decision = day.decide(slot, expected, arrived * left, now.stored_kwh, peak_kw)
        decision.release *= left
        queued = now.queued_gpu_hours / fleet.slot_hours
        decision.gpus = _filling(fleet, decision.gpus + queued)
        return decision


def _filling(fleet: dcenv.Fleet, gpus: Array) -> Array:
    """All of a site's GPUs are open to the classes that have work there. Idle ones draw nothing."""
    return gpus * (fleet.training_gpus / np.maximum(gpus.sum(axis=1), 1e-9))[:, None]


class _Day:
    def __init__(self, briefing: Briefing) -> None:
        self.fleet = fleet = briefing.fleet
        self.pools, self.facilities, self.cost = Pools(fleet), briefing.facilities, briefing.energy_cost
        self.past = stack(briefing.history)[-4 * _USUAL_DAYS :]
        self.usual = self.past[-_USUAL_DAYS:].mean(axis=0)
        self.closes = not briefing.start or briefing.start.last
        self.running = briefing.start.instances if briefing.start else None
        # The margin covers the day's highest error on all but ε of the recent days.
        flat = self.past.swapaxes(0, 1).reshape(len(self.usual), -1)
        slots = np.arange(1, flat.shape[1]) % fleet.slots
        errors = np.pad(flat[:, 1:] - self.onward(flat[:, :-1], slots), ((0, 0), (1, 0)))
        worst = self.split(errors)[2].reshape(len(fleet.services), -1, fleet.slots).max(axis=2)
        self.margin = np.quantile(worst, 1 - briefing.settings.epsilon, axis=1, method="higher").clip(0)
        # A usual day's load, spread evenly, sets a peak that is paid for in any case.
        _, work, rate = self.split(self.usual.mean(axis=1))
        gpu_kw = work @ fleet.training_kw / fleet.slot_hours + rate @ self.pools.least_kw.max(axis=0)
        self.peak_kw = fleet.base_kw + fleet.overhead * gpu_kw / len(fleet.sites) + 1e-6

    def split(self, series: Array) -> list[Array]:
        return np.split(series, np.cumsum(self.fleet.class_allowed.shape))

    def onward(self, last: Array, slot: int | Array) -> Array:
        """Each series in a slot, from its value in the slot before."""
        cushion = 0.1 * self.usual.mean(axis=1, keepdims=True) + 1e-9
        padded = self.usual + cushion
        cushion = cushion if np.ndim(slot) else cushion[:, 0]
        return np.maximum((last + cushion) * padded[:, slot] / padded[:, slot - 1] - cushion, 0)

    def decide(
        self, slot: int, expected: Array, waiting: Array, stored_kwh: Array, peak_kw: Array
    ) -> SlotDecision:
        renewable_kw, work, rate = self.split(expected)
        self.slot, self.paid_kw = slot, peak_kw
        self.net_kw = self.facilities.base_kw[:, slot] - renewable_kw
        instances, capacity = self._serve(rate)
        gpus, release = self._train(np.column_stack([work, waiting[:, 1:]]))
        charge_kw, discharge_kw = self._store(stored_kwh)
        grid_kw = np.clip(self.net_kw + charge_kw - discharge_kw, 0, self.facilities.grid_max_kw[:, slot])
        return SlotDecision(grid_kw, charge_kw, discharge_kw, instances, capacity, gpus, release)

    def _price(self, gpu_kw: Array) -> Array:
        """What so much more GPU power would cost at each site, for the slot."""
        fleet, slot = self.fleet, self.slot
        after = self.net_kw + gpu_kw * self.facilities.overhead[:, slot]
        energy = (after.clip(0) - self.net_kw.clip(0)) * self.cost[:, slot] * fleet.slot_hours
        # The further above the month's peak, the dearer, so that what must go there is spread over the sites.
        over = [(kw / self.paid_kw - 1).clip(0) for kw in (self.net_kw, after)]
        peak = (over[1] - over[0]) * (1 + 5 * sum(over)) * self.paid_kw * fleet.demand_charge * _PEAK_WEIGHT
        return energy + peak + 1e6 * (after > 0.9 * self.facilities.grid_max_kw[:, slot])

    def _serve(self, rate: Array) -> tuple[Array, Array]:
        fleet, pools, instances = self.fleet, self.pools, np.zeros(self.pools.usable.shape)
        sites, free = np.arange(len(fleet.sites)), fleet.inference_gpus.copy()
        for service, margin in enumerate(self.margin):
            config = pools.frugal[:, service].argmax(axis=1)
            pool, size = (sites, service, config), fleet.config_gpus[service, config]
            wanted = left = max(rate[service] + margin, 1e-9)
            while left > 0 and (usable := pools.frugal[pool] & (free >= size)).any():
                count = np.minimum(
                    np.ceil(min(left, wanted / _PARTS) / pools.capacity[pool]), free // size
                ).clip(1)
                gpu_kw = count * fleet.pool_kw(1, pools.capacity * rate[service] / wanted)[pool]
                starts = (
                    0
                    if self.running is None
                    else (instances[pool] + count - self.running[pool]).clip(0, count)
                )
                price = self._price(gpu_kw) + starts * fleet.start_price[service, config] * fleet.slot_hours
                site = np.where(usable, price / count / pools.capacity[pool], np.inf).argmin()
                instances[site, service, config[site]] += count[site]
                free[site] -= count[site] * size[site]
                left -= count[site] * pools.capacity[pool][site]
                self.net_kw[site] += gpu_kw[site] * self.facilities.overhead[site, self.slot]
        self.running = instances
        return instances, instances * pools.capacity

    def _train(self, waiting: Array) -> tuple[Array, Array]:
        """Work runs when it is due, or when it is cheap beside the slots that it can wait for."""
        fleet, slot = self.fleet, self.slot
        gpus, release = (
            np.zeros(fleet.class_allowed.shape),
            np.zeros((*fleet.class_allowed.shape, fleet.delays)),
        )
        usual_price = self.cost * self.facilities.overhead * fleet.slot_hours
        for work in np.argsort(fleet.max_delay):
            allowed, gpu_kw = (
                fleet.class_allowed[:, work] & (fleet.training_gpus > 0),
                fleet.training_kw[work],
            )
            transfer = fleet.transfer_price[:, work] * fleet.slot_hours
            ahead = np.roll((usual_price * gpu_kw + transfer[:, None])[allowed].min(axis=0), -slot)
            for age in range(fleet.max_delay[work], -1, -1):
                left = min(
                    fleet.max_delay[work] - age, fleet.slots - 1 - slot if self.closes else fleet.slots
                )
                if left and not (age and waiting[work, age] > 0):  # what has yet to be seen waits if it can
                    continue
                # Under a demand charge, work that is held back must not come due all at once.
                paced = fleet.demand_charge.any()
                worth = np.quantile(ahead[1 : left + 1], 0.9 if paced else 0.2) if left else np.inf
                least = np.ceil(_PARTS / (left + 1)) if paced else 0
                part = max(waiting[work, age] / fleet.slot_hours, 1e-3) / _PARTS
                for sent in range(_PARTS):
                    full = gpus.sum(axis=1) + part > fleet.training_gpus * (1 if age else 0.6)
                    price = np.where(
                        allowed, self._price(part * gpu_kw) / part + transfer + 1e6 * full, np.inf
                    )
                    if price.min() > worth and sent >= least:
                        break
                    site = price.argmin()
                    gpus[site, work] += part
                    release[site, work, age] += 1 / _PARTS
                    self.net_kw[site] += part * gpu_kw * self.facilities.overhead[site, slot]
        return gpus, release

    def _store(self, stored_kwh: Array) -> tuple[Array, Array]:
        fleet, cost, hours = self.fleet, self.cost[:, self.slot], self.fleet.slot_hours
        low, high = np.quantile(self.cost, [0.25, 0.75], axis=1)
        pays = high * fleet.efficiency**2 - fleet.wear_price > low
        room_kw = self.facilities.grid_max_kw[:, self.slot]
        wanted = np.where(pays & (cost <= low), (room_kw - self.net_kw).clip(0), (-self.net_kw).clip(0))
        wanted = np.where((cost >= high) & (self.net_kw > 0), -self.net_kw, wanted)
        wanted = np.where(fleet.demand_charge > 0, self.paid_kw - self.net_kw, wanted)  # it shaves the peak
        least = fleet.min_kwh
        if self.closes:  # it keeps what it needs to be back at its start
            refill = (fleet.slots - 1 - self.slot) * hours * fleet.max_charge_kw * fleet.efficiency / 2
            least = np.maximum(least, fleet.start_kwh - refill)
        gain = hours * fleet.battery_gain_kw(wanted.clip(0), (-wanted).clip(0))
        gain = np.clip(stored_kwh + gain, least, fleet.max_kwh) - stored_kwh
        charge_kw = np.minimum(gain.clip(0) / hours / fleet.efficiency, fleet.max_charge_kw)
        return charge_kw, np.minimum((-gain).clip(0) / hours * fleet.efficiency, fleet.max_discharge_kw)
