"""What one call of `schedule` must solve: the slots that are left, their limits, and the sets to cover."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcenv import Array, Briefing, Facilities, Fleet, InputError, Plan
from policies.scheduling.likely import Likely
from policies.scheduling.look_ahead import LookAhead, call_limits_kw, guess
from policies.scheduling.pools import pools_of
from policies.scheduling.solvers import Basis
from policies.uncertainty.sets import Box, RoughEllipsoid, UncertaintySet, expected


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
    slot_by_slot: bool = field(default=False, kw_only=True)
    """Each slot will be planned again as it begins. Whole jobs then get room only in the first."""
    coarse_later: int = field(default=1, kw_only=True)
    """Plan the slots after midnight at least so many at a time. It needs boxes and `oldest_first`."""
    jobs_kw: Array | None = field(default=None, kw_only=True)
    """By site and slot, what whole jobs add to their idle GPUs' power: what is likely, and then what must
    fit. The program then takes them as a fixed load, and gives them no quotas. It needs `likely`."""
    untold_calls: tuple[Array, Array] | None = field(default=None, kw_only=True)
    """Calls that may come: where each trial has them, by trial, site and slot from the day's start, and by
    site what each kW of a call's highest draw above `firm_kw` costs. It needs `likely`."""

    @classmethod
    def of_day(cls, briefing: Briefing, **more: Any) -> "Start":
        """Before the day's first slot."""
        fleet, state = briefing.fleet, briefing.start
        return cls(
            0, state.stored_kwh if state else fleet.start_kwh, np.zeros((len(fleet.classes), 0)), **more
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Limits:
    """The most that a plan may use, where that is less than the fleet has.

    Each is one number, one for each site, or one for each site and slot of the day. Where days are joined,
    those of the last slot are taken to last.
    """

    training_gpus: ArrayLike | None = None  # site, slot
    inference_gpus: ArrayLike | None = None  # site, slot
    grid_max_kw: ArrayLike | None = None  # site, slot


class Revision(NamedTuple):
    """What has changed since a program was stated, besides `Problem.likely`, as a later slot begins."""

    slots: slice
    """The program's slots that are left of the day. Arrays by slot span these."""
    renewable_kw: Array  # site, slot: the least
    training: Array  # class, arrival slot from `fleet.past` before the day: GPU-hours that have yet to run
    inference: Array  # service, slot: the most
    stored_kwh: Array  # site
    peak_kw: Array  # site, month: as in `LookAhead`
    running: Array | None  # site, service, config: the last slot's instances, where launches count


class Problem:
    """Arrays here span `slots` slots: `today` of them from `start.slot` on, and then those of `later`.

    A coarse slot stands for `width` of the fleet's. The problem holds no price: each block has its own.
    """

    def __init__(
        self,
        briefing: Briefing,
        renewable: Sequence[Box],
        training: Sequence[UncertaintySet],
        inference: Sequence[UncertaintySet],
        shift: bool = True,
        start: Start | None = None,
        later: LookAhead | Callable[[LookAhead], LookAhead] | None = None,
        likely: Likely | None = None,
        limits: Limits | None = None,
        has_rules: bool = False,
    ) -> None:
        self.briefing, self.settings, self.state = briefing, briefing.settings, briefing.start
        self.fleet = fleet = briefing.fleet
        self.training, self.inference, self.shift, self.has_rules = training, inference, shift, has_rules
        self.bands = {
            "renewable_kw": _band("renewable", renewable, fleet.sites, fleet.slots),
            "training": _band("training", training, fleet.classes, fleet.slots),
            "inference": _band("inference", inference, fleet.services, fleet.slots),
        }
        start = start or Start.of_day(briefing)
        if not 0 <= start.slot < fleet.slots:
            raise InputError(f"start.slot is {start.slot}; a day's slots run from 0 to {fleet.slots - 1}.")
        if has_rules:  # They are about the plan as it is written: each slot, with all of its margins.
            start, likely = replace(start, coarse=1), likely and likely._replace(together=1.0)
        self.start, self.likely, self.ahead = start, likely, slice(start.slot, None)
        given = _by_site_and_slot(limits or Limits(), fleet)
        most_kw = given.get("grid_max_kw", np.full((1, 1), np.inf))
        if not isinstance(later, LookAhead):
            guessed = guess(
                briefing, self.bands, self._usual_training(), most_kw[:, -1:], slot_by_slot=start.slot_by_slot
            )
            later = later(guessed) if later else guessed
        self.later: LookAhead = later
        self._divide_time()
        self.urgency = np.where(self.is_today, 1.0, 0.5) * self.width
        """A shortfall that is only guessed at counts for less than one today."""
        self.training_gpus, self.inference_gpus = (
            self._within(getattr(fleet, name)[:, None].repeat(self.slots, axis=1), given.get(name))
            for name in ("training_gpus", "inference_gpus")
        )
        days = (briefing.facilities, most_kw), (later.facilities, most_kw[:, -1:])
        limited = (one._replace(grid_max_kw=np.minimum(one.grid_max_kw, most)) for one, most in days)
        means = Facilities(*map(self.along, *limited))
        grid_max_kw = self._within(means.grid_max_kw, given.get("grid_max_kw"))
        if briefing.calls:
            firm_kw = call_limits_kw(briefing, fleet.slots + len(later.month))[:, self.ahead]
            grid_max_kw = np.minimum(grid_max_kw, np.minimum.reduceat(firm_kw, self._begins, axis=1))
        self.jobs_kw = None if likely is None or start.jobs_kw is None else self.repeated(start.jobs_kw)
        base_kw = means.load_kw(fleet.all_idle_kw[:, None] + (0 if self.jobs_kw is None else self.jobs_kw[1]))
        self.facilities = means._replace(base_kw=base_kw, grid_max_kw=grid_max_kw)
        """Their base load has every GPU idle, so a GPU that works adds only what it draws beyond that."""
        self.pools = pools_of(fleet, tuple(self.inference_gpus.max(axis=1)))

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
        if start.coarse_later != 1 and not (
            start.coarse_later > 1 and boxes and self.shift and start.oldest_first
        ):
            raise InputError(
                f"start.coarse_later is {start.coarse_later}. It must be 1, or more in a plan with only "
                "boxes, shift and oldest_first."
            )
        every = np.arange(start.slot, slots + len(self.later.month))
        # A coarse slot begins at a fixed time of day, so that one plan's basis suits the next.
        coarse = np.where(every < slots, start.coarse, max(start.coarse, start.coarse_later))
        begins = (every % slots % coarse == 0) | (every <= start.slot + start.coarse // 2)
        if start.slot_by_slot and self.briefing.calls:  # a coarse slot would make a call seem longer
            called = np.isfinite(call_limits_kw(self.briefing, every[-1] + 1)[:, self.ahead])
            begins[1:] |= np.diff(called).any(axis=0)
        self._begins = np.flatnonzero(begins)
        self.width, self.is_today = np.diff(self._begins, append=len(every)), every[begins] < slots
        self.slots, self.today = len(self.width), int(self.is_today.sum())
        self.month = np.append(np.zeros(slots - start.slot, int), self.later.month)[begins]
        whole_day = self.shift and start.slot == 0
        self.windowed = [whole_day and isinstance(one, RoughEllipsoid) for one in self.training]

    def training_kw(self, power_cap: Array) -> Array:
        """By site, class and slot, what a working GPU draws beyond its idle power."""
        return power_cap * self.fleet.training_kw[:, None] - self.fleet.idle_gpu_kw[:, None, None]

    def write_training(self, plan: Plan, classes: Array, gpus: Array, power_cap: Array) -> None:
        """Enter some classes' GPUs and caps, which are by site, class and the program's slot."""
        plan.gpus[:, classes, self.ahead] = self.by_slot(gpus[:, classes])
        if (self.fleet.least_power_cap < 1).any():
            plan.power_cap = np.ones_like(plan.gpus) if plan.power_cap is None else plan.power_cap
            plan.power_cap[:, classes, self.ahead] = self.by_slot(power_cap[:, classes])

    def by_slot(self, values: Array) -> Array:
        """Values over the program's slots, for each of the day's slots that are left."""
        return values[..., : self.today].repeat(self.width[: self.today], axis=-1)

    def along(self, day: Array, later: Array) -> Array:
        """Values by slot of the day, and by slot after it, as one array over the program's slots."""
        values = np.concatenate([day[..., self.ahead], later], axis=-1)
        if values.shape[-1] == self.slots:
            return values
        return np.add.reduceat(values, self._begins, axis=-1) / self.width

    def repeated(self, day: Array) -> Array:
        """As `along`, for a look-ahead that repeats the day."""
        return self.along(day, day[..., np.arange(len(self.later.month)) % self.fleet.slots])

    def _within(self, values: Array, limit: Array | None) -> Array:
        """A coarse slot keeps the lowest limit of those that it stands for."""
        if limit is None:
            return values
        limit = np.hstack([limit[:, self.ahead], limit[:, -1:].repeat(len(self.later.month), axis=1)])
        return np.minimum(values, np.minimum.reduceat(limit, self._begins, axis=1))

    def _usual_training(self) -> Array:
        if self.likely:
            return self.likely.training
        return np.reshape([expected(region) for region in self.training], (-1, self.fleet.slots))


def _by_site_and_slot(limits: Limits, fleet: Fleet) -> dict[str, Array]:
    given, sites = {}, len(fleet.sites)
    for name in (one.name for one in fields(limits) if getattr(limits, one.name) is not None):
        values = np.asarray(getattr(limits, name), float)
        if values.shape not in ((), (sites,), (sites, 1), (sites, fleet.slots)) or not (values >= 0).all():
            raise InputError(
                f"limits.{name} must be 0 or more: one number, one for each of {sites} sites, or one for "
                f"each site and each of {fleet.slots} slots. It has the shape {values.shape}, and its least "
                f"value is {values.min(initial=np.inf):g}."
            )
        given[name] = np.broadcast_to(values.T, (fleet.slots, sites)).T
    return given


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
