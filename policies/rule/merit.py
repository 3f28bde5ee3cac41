"""The merit order: what each further kW costs at each site in each slot, and filling the cheapest first."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcenv import Array, compiled

_PEAK_STEPS = np.array([0, 0.12, 0.25, 0.45, 0.7, 1, 1.5, 2.2, 3.2, 5])  # of `scale_kw`
_SAFE_SHARE = 0.93  # of the grid limit
_HUGE_KW, _LEAST_KW = 1e9, 1e-6


class Load(NamedTuple):
    """What a unit of some work takes, by site and slot."""

    unit_kw: Array
    extra: Array  # its costs for an hour, other than power
    room: Array  # the most units

    def part(self, slots: slice) -> "Load":
        return Load(*(one[:, slots] for one in self))


@dataclass(frozen=True, eq=False)
class Peaks:
    """What a higher monthly peak costs."""

    paid_kw: (
        Array  # site, slot: the draw that leaves the peak as it is, even if the load is more than expected
    )
    surcharge: Array  # site: on a kWh above that, up to `steady_kw`
    steady_kw: (
        Array  # site: what it would draw all month. The further above this, the fewer hours share a kW.
    )
    scale_kw: Array  # site: so far above `steady_kw`, the surcharge is four times as high


class MeritOrder:
    """Each site's draw in each slot is cut into steps of rising price. `net_kw` is what is drawn so far.

    Spare renewables come first, for nothing. Then comes the grid: cheaper below what was bought, dearer and
    dearer above the month's peak, and at the price of lost load near its limit.
    """

    def __init__(
        self,
        net_kw: Array,
        cost: Array,
        limit_kw: Array,
        lost_price: float,
        peaks: Peaks,
        bought_kw: Array | None = None,
        premium: Array | float = 0.0,
    ) -> None:
        self.net_kw = net_kw
        steps = _PEAK_STEPS if peaks.surcharge.any() else _PEAK_STEPS[:0]
        edges = np.zeros((*net_kw.shape, len(steps) + 7))
        edges[..., 0], edges[..., 1] = -_HUGE_KW, _HUGE_KW
        edges[..., 2], edges[..., 3] = _SAFE_SHARE * limit_kw, limit_kw
        edges[..., 4] = 0 if bought_kw is None else bought_kw
        paid, surcharge, steady, scale = (one.reshape(len(one), -1, 1) for one in vars(peaks).values())
        edges[..., 6:7], edges[..., 7:] = paid, np.maximum(paid, steady) + scale * steps
        edges.sort(axis=2)
        self.from_kw, self.to_kw = edges[..., :-1], edges[..., 1:].copy()
        middle = (self.from_kw + self.to_kw) / 2
        price = (
            cost[..., None] + (middle > paid) * surcharge * (1 + ((middle - steady) / scale).clip(0, 10)) ** 2
        )
        if bought_kw is not None:
            price += np.where(middle > bought_kw[..., None], 1, -1) * np.asarray(premium)[..., None]
        limit_kw = limit_kw[..., None]
        price += lost_price * (0.1 * (middle > _SAFE_SHARE * limit_kw) + 0.9 * (middle > limit_kw))
        # A price below zero can be had only once the renewables are used up.
        self.price = np.minimum.accumulate(np.where(middle > 0, price, 0)[..., ::-1], axis=2)[
            ..., ::-1
        ].copy()

    def cheapest(
        self, amounts: Array, first: int, load: Load, had: Array | None = None, starting: Array | None = None
    ) -> Array:
        """By site and slot, where each slot's amount goes, from `first` on. What fits nowhere is left out.

        Units beyond those that a site `had` cost `starting` more.
        """
        if had is None or starting is None:
            had = starting = np.zeros(len(self.net_kw))
        arrays = (np.array(one, float, order="C") for one in (amounts, *load, had, starting))
        return _cheapest(self.to_kw, self.price, self.net_kw, first, *arrays)

    def cheapest_by(self, amounts: Array, last_slots: Array, load: Load) -> tuple[Array, Array]:
        """Each amount takes the cheapest steps up to its last slot, as if it were the only one.

        Returns what each puts in the first slot, and where the last amount goes, by site and slot.
        """
        unit_kw = np.maximum(load.unit_kw, _LEAST_KW)[..., None]
        units = np.maximum(
            np.minimum((self.to_kw - self.net_kw[..., None]) / unit_kw, load.room[..., None]), 0
        )
        units[..., 1:] -= units[..., :-1].copy()
        slot, site, step = np.nonzero(units.swapaxes(0, 1))
        price = self.price[site, slot, step] * unit_kw[site, slot, 0] + load.extra[site, slot]
        order = price.argsort(kind="stable")  # in a tie the earlier slot wins, as waiting gains nothing
        spread = np.zeros(self.net_kw.shape)
        now = _take(amounts, last_slots, site[order], slot[order], units[site, slot, step][order], spread)
        return now, spread

    def cost_of(self, more_kw: Array) -> Array:
        """What an hour of each further load, by site and choice, costs in the first slot."""
        from_kw = np.maximum(self.from_kw[:, 0], self.net_kw[:, :1])[:, None]
        to_kw = np.minimum(self.to_kw[:, :1], (self.net_kw[:, :1] + more_kw)[..., None])
        return (np.maximum(to_kw - from_kw, 0) * self.price[:, :1]).sum(axis=2)


@compiled()
def _cheapest(
    to_kw: Array,
    price: Array,
    net_kw: Array,
    first: int,
    amounts: Array,
    unit_kw: Array,
    extra: Array,
    room: Array,
    had: Array,
    starting: Array,
) -> Array:
    sites, _, steps = to_kw.shape
    taken, step = np.zeros((sites, len(amounts))), np.zeros(sites, np.int64)
    for at in range(len(amounts)):
        slot, left = first + at, amounts[at]
        step[:] = 0
        while left > 1e-12:
            best, lowest, until = -1, np.inf, 0.0
            for site in range(sites):
                kw, so_far = max(unit_kw[site, at], _LEAST_KW), taken[site, at]
                while (
                    step[site] < steps and (to_kw[site, slot, step[site]] - net_kw[site, slot]) / kw <= so_far
                ):
                    step[site] += 1
                if step[site] == steps or so_far >= room[site, at]:
                    continue
                new = so_far >= had[site]
                offer = price[site, slot, step[site]] * kw + extra[site, at] + new * starting[site]
                if offer < lowest:
                    end = (to_kw[site, slot, step[site]] - net_kw[site, slot]) / kw
                    best, lowest, until = site, offer, min(end, room[site, at], np.inf if new else had[site])
            if best < 0:
                break
            so_far = taken[best, at]
            taken[best, at] = min(until, so_far + left)
            left -= until - so_far
    return taken


@compiled()
def _take(amounts: Array, last_slots: Array, site: Array, slot: Array, units: Array, spread: Array) -> Array:
    now = np.zeros(len(amounts))
    for which in range(len(amounts)):
        left = amounts[which]
        for offer in range(len(units)):
            if slot[offer] <= last_slots[which] and left > 0:
                taken = min(left, units[offer])
                left -= taken
                now[which] += taken * (slot[offer] == 0)
                spread[site[offer], slot[offer]] += taken * (which == len(amounts) - 1)
        now[which] += left  # what fits nowhere is pressed into the first slot
    return now
