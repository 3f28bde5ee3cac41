"""Fluid training waits for the cheapest slots before its deadline, at a pace that meets every deadline."""

from dataclasses import dataclass

import numpy as np

from dcenv import Array, Briefing, Fleet
from policies.rule.ahead import Ahead
from policies.rule.merit import Load, MeritOrder

_EAGERNESS = 0.5
"""The share of the work that will arrive before a deadline for which room is left before it."""
_CLOSING_EAGERNESS = 1.3  # near a run's end under a demand charge, or the backlog would set a peak
_DEADLINES = 12  # the most that are checked


@dataclass(frozen=True, eq=False)
class FluidQueue:
    """By class, the fluid work that waits, in GPU-hours."""

    unsent: Array  # class, slots since it arrived; 0 for the slot's own arrival
    share: Array  # the same: what part of each arrival that is; 1 for the slot's own
    queued: Array  # site, class

    @classmethod
    def of(cls, briefing: Briefing, arrived: Array, unreleased: Array, queued: Array) -> "FluidQueue":
        """From today's arrivals so far and the shares that are left of them, by class and slot."""
        if start := briefing.start:
            arrived, unreleased = (
                np.hstack([start.arrived, arrived]),
                np.hstack([start.unreleased, unreleased]),
            )
        by_age = np.zeros((2, len(arrived), briefing.fleet.delays))
        ages = min(arrived.shape[1], briefing.fleet.delays - 1)
        by_age[:, :, 1 : ages + 1] = np.stack([arrived * unreleased, unreleased])[..., ::-1][..., :ages]
        by_age[1, :, 0] = 1
        return cls(by_age[0], by_age[1], queued)

    def after(self, arrived: Array, release: Array) -> "FluidQueue":
        """A slot later, if so much arrived and all that was sent has run."""
        share = (self.share - release.sum(axis=0)).clip(0)
        unsent = np.column_stack([arrived, self.unsent[:, 1:]]) * share / np.maximum(self.share, 1e-12)
        unsent, share = np.roll(unsent, 1, axis=1), np.roll(share, 1, axis=1)
        unsent[:, 0], share[:, 0] = 0, 1
        return FluidQueue(unsent, share, 0 * self.queued)


def run_fluid(
    fleet: Fleet,
    merit: MeritOrder,
    ahead: Ahead,
    backlog: FluidQueue,
    expected: Array,
    margin: Array,
    free_gpus: Array,
    last_slot: float,
) -> tuple[Array, Array, Array]:
    """The first slot's GPUs, caps and releases. The load of all slots joins the merit order.

    `expected` is the arrivals by class and slot, `margin` what the first may be above that, and `free_gpus`
    by site and slot what jobs leave. All is due in the run's `last_slot`.
    """
    hours, free, closes = fleet.slot_hours, free_gpus.copy(), last_slot < expected.shape[1]
    gpus, caps = np.zeros(fleet.class_allowed.shape), np.ones(fleet.class_allowed.shape)
    release, best_speed = np.zeros((*gpus.shape, fleet.delays)), np.ones(len(fleet.classes))
    classes = [work for work in np.argsort(fleet.max_delay, kind="stable").tolist() if not fleet.whole[work]]
    for work in classes:
        power, speed = fleet.power_curve(work)
        net_kw = (fleet.training_kw[work] * power - fleet.idle_gpu_kw[:, None]) / speed
        best = net_kw.mean(axis=0).argmin()
        best_speed[work], unit_kw = speed[best], net_kw[:, best, None].clip(0) * ahead.overhead
        extra = fleet.transfer_price[:, work, None] + ahead.water * unit_kw
        queued = np.minimum(backlog.queued[:, work] / hours, free[:, 0])
        merit.net_kw[:, 0] += queued * unit_kw[:, 0]
        free[:, 0] -= queued
        load = Load(unit_kw, extra, free * fleet.class_allowed[:, work, None])

        delay, arrivals = int(fleet.max_delay[work]), expected[work] / hours
        waiting = backlog.unsent[work, : delay + 1] / hours
        waiting[0] = max(arrivals[0], 1e-6)
        left = np.minimum(delay - np.arange(delay + 1), last_slot)
        eagerness = _CLOSING_EAGERNESS if fleet.demand_charge.any() and last_slot <= 3 * delay else _EAGERNESS
        amount, spread = _pace(merit, load, waiting, left, arrivals, eagerness, closes)

        # Work that has yet to be seen runs only if it must, or if a burst of it could do no harm.
        burst = margin[work] / hours
        safe = not fleet.demand_charge.any() and amount + 2 * burst < load.room[:, 0].sum()
        older = waiting[::-1].cumsum()[::-1] - waiting
        part = np.where(
            left == 0, 1, ((amount - older) / np.maximum(waiting, 1e-9)).clip(0, 1) * (waiting > 0)
        )
        part[0] *= safe or left[0] == 0
        unseen = part[0] * burst
        sent = merit.cheapest(np.array([part @ waiting + unseen]), 0, load.part(slice(1)))[:, 0]
        if sent.sum() <= 0:  # there is no room, and what is due must go somewhere
            sent = 1e-9 * fleet.class_allowed[:, work] * (fleet.training_gpus + 1e-9)
        shares = sent / sent.sum()
        release[:, work, : delay + 1] = np.outer(shares, part * backlog.share[work, : delay + 1])
        gpus[:, work] = queued + sent * (part.any())
        free[:, 0] = np.maximum(free[:, 0] - sent, 0)
        merit.net_kw[:, 0] += shares * (part @ waiting) * unit_kw[:, 0]

        if len(arrivals) > 1:
            later = (
                spread[:, 1:]
                if delay * hours >= 8
                else merit.cheapest(arrivals[1:], 1, load.part(slice(1, None)))
            )
            merit.net_kw[:, 1:] += later * unit_kw[:, 1:]
            free[:, 1:] = np.maximum(free[:, 1:] - later, 0)

    # Spare GPUs let the work run slower, where it takes the least energy.
    slower = gpus / best_speed - gpus
    slower *= np.minimum(free[:, 0] / np.maximum(slower.sum(axis=1), 1e-9), 1)[:, None]
    for work in classes:
        power, speed = fleet.power_curve(work)
        caps[:, work] = np.interp(
            gpus[:, work] / np.maximum(gpus[:, work] + slower[:, work], 1e-12), speed, power
        )
    return gpus + slower, caps, release


def _pace(
    merit: MeritOrder,
    load: Load,
    waiting: Array,
    left: Array,
    arrivals: Array,
    eagerness: float,
    closes: bool,
) -> tuple[float, Array]:
    """How much to run now, and where work would go in the slots ahead.

    For each deadline, the work that is due by then takes the cheapest offers before it. The most that any
    deadline puts in the first slot is run.
    """
    slots, delay = len(arrivals), len(waiting) - 1
    reach = min(delay, slots - 1)
    deadlines = np.unique(
        np.append(np.rint(np.linspace(0, 1, _DEADLINES) ** 1.5 * reach).astype(int), slots - 1)
    )
    due = (left <= deadlines[:, None]) @ waiting
    come = np.append(0, arrivals[1:].cumsum())
    come_due = come[np.maximum(deadlines - delay, 0)]
    due += come_due + eagerness * (come[deadlines] - come_due) * np.minimum(deadlines / max(delay, 1), 1)
    # The last slot in sight takes its share of the work that is due later.
    due[-1] += (waiting * (left >= slots) * slots / (left + 1)).sum()
    if closes:
        due[-1] = waiting.sum() + come[-1]
    now, spread = merit.cheapest_by(due, deadlines, load)
    return float(now[(deadlines <= reach) | (closes & (deadlines <= 2 * reach))].max()), spread
