"""What one call of `schedule` must solve: the slots that are left, their prices, and the sets to cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcenv import Array, Briefing, Facilities, InputError
from policies.scheduling.basis import Basis
from policies.scheduling.likely import FULL_USE, Likely, Use, inference_use, training_use
from policies.scheduling.look_ahead import LookAhead, guess
from policies.scheduling.pools import pools_of
from policies.scheduling.rationing import expected
from policies.uncertainty.sets import Box, RoughEllipsoid, UncertaintySet

_SHORTFALL_MARKUP = 200.0
"""A kWh of demand left uncovered costs the program at least this many of the day's dearest kWh."""


@dataclass(frozen=True, eq=False)
class Start:
    """Where a day stands when the rest of it is planned again.

    The sets still span the whole day; their earlier slots are ignored, and the plan is zero there. An earlier
    arrival's shares are shares of its backlog. Overdue work joins the arrival that falls due at `slot`.
    """

    slot: int
    stored_kwh: Array  # site
    backlog: Array  # class, arrival slot before `slot`: GPU-hours that have arrived and have yet to run
    committed_kw: Array | None = None  # site, slot: drawing more or less pays the imbalance premium
    round_first_only: bool = False
    """Make only `slot`'s instances whole. Later ones stay fractions."""
    basis: Basis | None = None
    """Give each plan of a day the same one, and HiGHS starts from where the last plan left off."""
    oldest_first: bool = False
    """Run each box's work in the order of its arrival. The program then does not grow with the delays."""
    coarse: int = 1
    """Plan all but the nearest slots so many at a time, by their means. It needs boxes and both switches."""

    @classmethod
    def of_day(cls, briefing: Briefing, **more: Any) -> "Start":
        """Before the day's first slot."""
        fleet, state = briefing.fleet, briefing.start
        return cls(
            0, state.stored_kwh if state else fleet.start_kwh, np.zeros((len(fleet.classes), 0)), **more
        )


class Problem:
    """Arrays here span `slots` slots: `today` of them from `start.slot` on, and then those of `later`.

    A coarse slot stands for `width` of the fleet's. Money is in `unit`s, which keeps it near 1.
    """

    def __init__(
        self,
        briefing: Briefing,
        renewable: Sequence[Box],
        training: Sequence[UncertaintySet],
        inference: Sequence[UncertaintySet],
        shift: bool,
        start: Start | None,
        later: LookAhead | None = None,
        likely: Likely | None = None,
    ) -> None:
        self.fleet = fleet = briefing.fleet
        self.settings = briefing.settings
        self.training, self.inference, self.shift = training, inference, shift
        self.bands = {
            "renewable_kw": _band("renewable", renewable, fleet.sites, fleet.slots),
            "training": _band("training", training, fleet.classes, fleet.slots),
            "inference": _band("inference", inference, fleet.services, fleet.slots),
        }
        self.state = briefing.start
        self.start = start = start or Start.of_day(briefing)
        if not 0 <= start.slot < fleet.slots:
            raise InputError(f"start.slot is {start.slot}; a day's slots run from 0 to {fleet.slots - 1}.")
        self.ahead = slice(start.slot, None)
        self.later = later = later or guess(briefing, self.bands, self._usual_training(likely))
        self._divide_time()
        self.urgency = np.where(self.is_today, 1.0, 0.5) * self.width
        """A shortfall that is only guessed at counts for less than one today."""
        self.renewable_kw = self.along(self.bands["renewable_kw"][0], later.renewable_kw)
        self.requests = self.along(self.bands["inference"][1], later.inference)
        self.facilities = Facilities(*map(self.along, briefing.facilities, later.facilities))
        cost = self.along(briefing.energy_cost, later.energy_cost) * fleet.slot_hours
        premium = 0.0 if start.committed_kw is None else fleet.settlement.imbalance_premium * fleet.slot_hours
        self.unit = float(np.average(np.abs(cost).mean(axis=0), weights=self.width) + premium) or 1.0
        self.kw_cost, self.premium = (
            cost / self.unit * self.width,
            premium / self.unit * self.is_today * self.width,
        )
        self.committed_kw = np.zeros_like(cost)
        if start.committed_kw is not None:
            self.committed_kw = self.along(start.committed_kw, 0 * later.energy_cost)
        self._weigh(likely)
        self._price_frictions()
        self.paid_to_draw = self.kw_cost - self.premium * (self.committed_kw > 0) < 0
        """Where one more kW from the grid can lower the bill, so that a careless plan would burn power."""
        # A battery carries the same temptation to the slots in which it makes room.
        has_battery = (fleet.max_kwh > fleet.min_kwh)[:, None]
        self.may_burn = self.paid_to_draw | (has_battery & self.paid_to_draw.any(axis=1, keepdims=True))
        self._price_shortfalls()

    def _divide_time(self) -> None:
        start, slots = self.start, self.fleet.slots
        boxes = all(isinstance(one, Box) for one in (*self.training, *self.inference))
        if start.coarse != 1 and not (
            start.coarse > 1 and boxes and self.shift and start.oldest_first and start.round_first_only
        ):
            raise InputError(
                f"start.coarse is {start.coarse}. It must be 1, or more in a plan with only boxes, shift, "
                "oldest_first and round_first_only."
            )
        every = np.arange(start.slot, slots + len(self.later.month))
        # A coarse slot begins at a fixed time of day, so that one plan's basis suits the next.
        begins = (every % slots % start.coarse == 0) | (every <= start.slot + start.coarse // 2)
        self._begins = np.flatnonzero(begins)
        self.width, self.is_today = np.diff(self._begins, append=len(every)), every[begins] < slots
        self.slots, self.today = len(self.width), int(self.is_today.sum())
        self.month = np.append(np.zeros(slots - start.slot, int), self.later.month)[begins]
        whole_day = self.shift and start.slot == 0
        self.windowed = [whole_day and isinstance(one, RoughEllipsoid) for one in self.training]

    def by_slot(self, values: Array) -> Array:
        """Values over the program's slots, for each of the day's slots that are left."""
        return values[..., : self.today].repeat(self.width[: self.today], axis=-1)

    def along(self, day: Array, later: Array) -> Array:
        """Values by slot of the day, and by slot after it, as one array over the program's slots."""
        values = np.concatenate([day[..., self.ahead], later], axis=-1)
        return (
            values if self.start.coarse == 1 else np.add.reduceat(values, self._begins, axis=-1) / self.width
        )

    def _usual_training(self, likely: Likely | None) -> Array:
        if likely:
            return likely.training
        return np.reshape([expected(region) for region in self.training], (-1, self.fleet.slots))

    def _weigh(self, likely: Likely | None) -> None:
        """How much of the power that is set aside will be drawn. The look-ahead repeats the day."""
        self.likely, self.likely_renewable_kw = likely, None
        self.training_use = self.inference_use = FULL_USE
        if likely is None:
            return

        def onward(day: Array) -> Array:
            return self.along(day, day[..., np.arange(len(self.later.month)) % self.fleet.slots])

        self.likely_renewable_kw = onward(likely.renewable_kw)
        self.training_use = Use(*map(onward, training_use(self.training, likely, self.bands["training"][1])))
        self.inference_use = Use(*map(onward, inference_use(self.fleet, likely, self.bands["inference"][1])))

    def _price_frictions(self) -> None:
        """The terms of the bill that the paper lacks, for a kW or a GPU that runs for a slot."""
        fleet, hours = self.fleet, self.fleet.slot_hours / self.unit
        self.water_cost = fleet.water_price[:, None] * self.facilities.water_l * hours
        self.wear_cost, self.transfer_cost = fleet.wear_price * hours, fleet.transfer_price * hours
        self.start_cost, self.peak_cost = fleet.start_price / self.unit, self.later.peak_price / self.unit
        self._most_for_a_kw = max(
            self.water_cost.max(),
            self.wear_cost.max(),
            self.peak_cost.max(),
            (self.transfer_cost / fleet.training_kw).max(initial=0),
            (self.start_cost / np.maximum(fleet.full_kw, 1e-3)).max(initial=0),
        )
        self.water_cost = self.water_cost * self.width
        self.plain = self.slots == self.today and not self._most_for_a_kw and self.likely is None
        self.plain &= not any(self.windowed) and self.start.coarse == 1
        """True if the objective is the planned cost and no more, and its least value bounds every plan's."""

    def _price_shortfalls(self) -> None:
        """Covering comes before cost. Where not all can be covered, the settlement's prices rank the work."""
        fleet, overhead = self.fleet, self.facilities.overhead
        request_kw = pools_of(fleet).least_kw.max(axis=0)
        kw = np.maximum(np.concatenate([fleet.training_kw, request_kw]), 1e-3) * overhead.max()
        prices = [fleet.settlement.late_gpu_hour, fleet.settlement.excess_request * 3600]
        worth = np.repeat(prices, [len(fleet.classes), len(fleet.services)]) / kw
        # The order is kept, in a range so narrow that the depth of a shortfall always counts for more.
        worth = 1 + 3 * worth / (worth.max(initial=0) or 1)
        dearest = max(
            1.0, np.abs(self.kw_cost / self.width).max() + self.premium[0], self._most_for_a_kw / 10
        )
        kw_penalty = _SHORTFALL_MARKUP * dearest * worth
        self.gpu_penalty, self.request_penalty = np.split(kw_penalty * kw, [len(fleet.classes)])
        spread = overhead.max() / overhead.min()
        self.deficit_penalty = 5 * spread * kw_penalty.max(initial=_SHORTFALL_MARKUP * dearest)
        self.kwh_penalty = _SHORTFALL_MARKUP / 10 * dearest / fleet.slot_hours

    def bill(self, grid_kw: Array) -> float:
        return float((self.kw_cost * grid_kw + self.premium * np.abs(grid_kw - self.committed_kw)).sum())


def fixed_split(pools: Array, allowed: Array) -> Array:
    """Each site's part of some work, in proportion to its GPUs; equal parts if no allowed site has any."""
    weights = pools * allowed if (pools * allowed).any() else allowed.astype(float)
    return weights / max(weights.sum(), 1)


def _band(kind: str, sets: Sequence[UncertaintySet], names: Sequence[str], slots: int) -> tuple[Array, Array]:
    if len(sets) != len(names):
        raise InputError(f"schedule needs {len(names)} {kind} sets, one for each series; it got {len(sets)}.")
    band = np.full((2, len(names), slots), np.nan)
    for index, region in enumerate(sets):
        low, high = region.low, region.high
        if np.shape(low) == np.shape(high) == (slots,):
            band[0, index], band[1, index] = low, high
    if not (finite := np.isfinite(band).all(axis=(0, 2))).all():
        name = names[finite.argmin()]
        raise InputError(f"The set for {kind}:{name} must have a finite range in each of {slots} slots.")
    return np.maximum(band[0], 0), np.maximum(band[1], 0)
