"""The hard limits, checked straight from the scenario. Nothing here is shared with any planner."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.carrying import battery_gain_kwh
from dcenv.model.contract import Plan, SlotDecision
from dcenv.model.errors import InputError
from dcenv.model.fleet import Fleet
from dcenv.model.schema import DECISIONS, SLOT_DECISIONS
from dcenv.model.spec import Site
from dcenv.model.state import FleetState

SHARE_TOLERANCE = 2e-3
"""Shares rounded by another tool may add up to 1 give or take this much."""
# Wide enough for a plan whose kW and GPUs were rounded to two decimals.
_AMOUNT_TOLERANCE = 0.02
_ZERO_TOLERANCE = 1e-4

_AT_MOST_ONE = "the rule that an arrival's shares add up to at most 1"

_AXES = {name: (*kind.axes, "slot") for name, kind in DECISIONS.items()}
_AXES["share"] = ("site", "class", "slot", "delay")


@dataclass(frozen=True)
class _Inspector:
    """Checks arrays with a plan's axes. A decision is a plan of one slot, `first_slot`."""

    fleet: Fleet
    subject: str
    first_slot: int = 0

    def place(self, axes: tuple[str, ...], index: tuple[int, ...]) -> str:
        fleet, at = self.fleet, dict(zip(axes, index, strict=True))
        names = {"site": fleet.sites, "class": fleet.classes, "service": fleet.services}
        words = [f"{axis} {names[axis][at[axis]]!r}" for axis in axes if axis in names]
        if "config" in at:
            labels = fleet.configs[at["service"]]
            words.append(f"config {labels[at['config']] if at['config'] < len(labels) else at['config']!r}")
        if "slot" in at:
            slot = self.first_slot + at["slot"]
            words.append(f"slot {slot} ({fleet.slot_times(date.min)[slot]:%H:%M} UTC)")
        if "delay" in at:
            words.append(f"delay {at['delay']}")
        return ", ".join(words)

    def refuse(self, broken: Array, limit: str, axes: tuple[str, ...], why: Callable[[tuple], str]) -> None:
        if np.count_nonzero(broken):  # quicker than `any`, which counts in each slot of a day
            index = tuple(int(at) for at in np.argwhere(broken)[0])
            others = int(broken.sum()) - 1
            more = f" It does so in {others} more place{'s' * (others > 1)}." if others else ""
            raise InputError(
                f"{self.subject} breaks {limit} at {self.place(axes, index)}: {why(index)}.{more}"
            )

    def at_most(self, values: Array, most: Array, limit: str, what: str, setting: str) -> None:
        """Values by site and slot, against a limit by site."""
        self.refuse(
            values > most[:, None] * (1 + 1e-6) + _AMOUNT_TOLERANCE,
            limit,
            ("site", "slot"),
            lambda at: f"{what} is {values[at]:.8g}, above {setting} of {most[at[0]]:.8g}",
        )

    def numbers(self, given: object, name: str, axes: tuple[str, ...]) -> Array:
        """A field as floats, if it has the right shape and is finite and not negative."""
        shape = self.fleet.shape_of(axes)
        try:
            values = np.asarray(getattr(given, name), float)
        except (TypeError, ValueError):
            raise InputError(f"{self.subject}'s {name} is not an array of numbers.") from None
        if values.shape != shape:
            raise InputError(
                f"{self.subject}'s {name} has shape {values.shape}; it must be {shape}, by {', '.join(axes)}."
            )
        if "delay" in axes and self.fleet.whole.any():  # shares do not apply to whole jobs
            values = np.where(self.fleet.whole.reshape(-1, *[1] * (len(axes) - 2)), 0.0, values)
        self.refuse(
            ~((values >= -_ZERO_TOLERANCE) & (values < np.inf)),
            "the rule that amounts are finite and not negative",
            axes,
            lambda at: f"{name} is {'NaN' if np.isnan(values[at]) else format(values[at], '.8g')}",
        )
        return values

    def decisions(self, given: object, names: Iterable[str], by_slot: bool) -> dict[str, Array]:
        """Those of the `DECISIONS` that are given, each as `numbers` and with an axis for the slot."""
        values = {}
        for name in names:
            if DECISIONS[name].otherwise is None or getattr(given, name) is not None:
                found = self.numbers(given, name, _AXES[name] if by_slot else DECISIONS[name].axes)
                values[name] = found if by_slot else found[..., None]
        return values

    def placement(self, values: dict[str, Array], name: str, allowed: Array) -> None:
        amounts = values[name]
        self.refuse(
            (amounts > _ZERO_TOLERANCE)
            & ~allowed.reshape(allowed.shape + (1,) * (amounts.ndim - allowed.ndim)),
            "the allowed sites",
            _AXES[name],
            lambda at: f"{name} is {amounts[at]:.8g}, but the scenario does not let it run there",
        )

    def whole(self, values: Array, name: str) -> None:
        self.refuse(
            np.abs(values - np.rint(values)) > _ZERO_TOLERANCE,
            f"the rule that {name} are whole numbers",
            _AXES[name],
            lambda at: f"{name} is {values[at]:.8g}",
        )

    def every_slot(self, values: dict[str, Array]) -> None:
        """The limits that hold slot by slot."""
        fleet, instances = self.fleet, values["instances"]
        charge, discharge = values["charge_kw"], values["discharge_kw"]
        for name in (name for name, kind in DECISIONS.items() if kind.whole and name in values):
            self.whole(values[name], name)
        self.placement(values, "instances", fleet.config_allowed)
        self.placement(values, "rate", fleet.config_allowed)
        self.placement(values, "gpus", fleet.class_allowed)
        serving = np.einsum("sict,ic->st", np.rint(instances), fleet.config_gpus)
        training = values["gpus"].sum(axis=1)
        self.at_most(serving, fleet.inference_gpus, "the inference GPU pool", "GPUs in use", "inference_gpus")
        self.at_most(training, fleet.training_gpus, "the training GPU pool", "GPUs in use", "training_gpus")
        for name, kind in DECISIONS.items():
            if kind.most and name in values:
                # A limit is named by its key, where a site has one.
                setting = kind.most if kind.most in Site.model_fields else "its limit"
                self.at_most(values[name], getattr(fleet, kind.most), kind.limit, name, setting)
        self.refuse(
            np.minimum(charge, discharge) > _AMOUNT_TOLERANCE,
            "the rule that a battery does not charge and discharge at once",
            ("site", "slot"),
            lambda at: f"charge_kw is {charge[at]:.8g} and discharge_kw is {discharge[at]:.8g}",
        )
        self.routing(values["share"])
        if "power_cap" in values:
            self.power_caps(values["power_cap"])

    def power_caps(self, caps: Array) -> None:
        least = self.fleet.least_power_cap
        self.refuse(
            (caps < least[:, None] - _ZERO_TOLERANCE) | (caps > 1 + _ZERO_TOLERANCE),
            "the range of power caps",
            _AXES["power_cap"],
            lambda at: (
                f"power_cap is {caps[at]:.8g}, and "
                + (
                    f"its power_curve runs from {least[at[1]]:g} to 1"
                    if least[at[1]] < 1
                    else "without a power_curve it must be 1"
                )
            ),
        )

    def routing(self, share: Array) -> None:
        fleet = self.fleet
        self.placement({"share": share}, "share", fleet.class_allowed)
        self.refuse(
            (share > _ZERO_TOLERANCE) & (np.arange(fleet.delays) > fleet.max_delay[:, None, None]),
            "the allowed delay",
            _AXES["share"],
            lambda at: (
                f"a share of {share[at]:.8g} waits longer than max_delay_slots of {fleet.max_delay[at[1]]}"
            ),
        )

    def state_of_charge(self, stored_kwh: Array) -> None:
        fleet = self.fleet
        self.refuse(
            _outside_battery(fleet, stored_kwh),
            "the battery's state of charge limits",
            ("site", "slot"),
            lambda at: (
                f"it would hold {stored_kwh[at]:.8g} kWh, outside "
                f"{fleet.min_kwh[at[0]]:.8g} to {fleet.max_kwh[at[0]]:.8g}"
            ),
        )


def _energy_tolerance(fleet: Fleet) -> Array:
    """kWh by site: rounding in every slot adds up over the day."""
    return (0.1 + 1e-5 * fleet.max_kwh)[:, None]


def _outside_battery(fleet: Fleet, stored_kwh: Array) -> Array:
    beyond = np.maximum(fleet.min_kwh[:, None] - stored_kwh, stored_kwh - fleet.max_kwh[:, None])
    return beyond > _energy_tolerance(fleet)


def check_plan(fleet: Fleet, plan: Plan, start: FleetState | None = None, returns: bool = True) -> None:
    """Raise `InputError`, naming the limit and the place, if a plan breaks a hard limit.

    Where days are joined, give the state at the `start`; without it, the day is a run of its own. On the
    last day a battery must get back to `soc_start`, or at least nearer to it, unless `returns` is False.
    """
    if not isinstance(plan, Plan):
        raise InputError(
            f"A plan must be a dcenv.Plan, not {type(plan).__name__}. Start from Plan.empty(fleet)."
        )
    inspector = _Inspector(fleet, "The plan")
    start = start or FleetState.first(fleet, date.min, date.min)
    values = inspector.decisions(plan, DECISIONS, by_slot=True)
    values["share"] = inspector.numbers(plan, "share", _AXES["share"])
    inspector.every_slot(values)
    _check_battery(inspector, values, start, returns and start.last)
    _check_shares(inspector, plan, values["share"], start)


def _check_battery(inspector: _Inspector, values: dict[str, Array], start: FleetState, returns: bool) -> None:
    fleet = inspector.fleet
    gained = battery_gain_kwh(fleet, values["charge_kw"], values["discharge_kw"]).cumsum(axis=1)

    def strays(stored: Array) -> Array:
        away, tolerance = np.abs(stored[:, -1] - fleet.start_kwh), _energy_tolerance(fleet)[:, 0]
        # After joined days, one may be too short to get back. A battery on its way pays for the rest.
        on_its_way = away < np.abs(stored[:, -1] - gained[:, -1] - fleet.start_kwh) - tolerance
        return returns & (away > tolerance) & ~on_its_way

    # A shock or a deficit can push a battery off its course. Keeping to that course is still allowed.
    course = start.planned_kwh[:, None] + gained
    off_course = _outside_battery(fleet, course).any(axis=1) | strays(course)
    stored = np.where(off_course[:, None], start.stored_kwh[:, None] + gained, course)
    inspector.state_of_charge(stored)
    inspector.refuse(
        strays(stored),
        f"the rule that a battery ends the {'run' if fleet.spec.carry_over else 'day'} where it began",
        ("site",),
        lambda at: f"it starts with {fleet.start_kwh[at]:.8g} kWh and ends with {stored[at][-1]:.8g}",
    )


def _of_earlier_days(fleet: Fleet, release: Array) -> Array:
    """The sum of a day's releases, by class and arrival slot, for the `fleet.past` slots before the day."""
    arrival = fleet.past + np.arange(fleet.slots)[:, None] - np.arange(fleet.delays)
    earlier = (arrival >= 0) & (arrival < fleet.past)
    sent = [np.bincount(arrival[earlier], one[earlier], fleet.past) for one in release.sum(axis=0)]
    return np.reshape(sent, (len(fleet.classes), fleet.past)).astype(float)


def _check_shares(inspector: _Inspector, plan: Plan, share: Array, start: FleetState) -> None:
    fleet, axes = inspector.fleet, _AXES["share"]
    slot, delay = np.arange(fleet.slots)[:, None], np.arange(fleet.delays)
    days = np.inf if start.last_day is None else (start.last_day - start.day).days + 1
    inspector.refuse(
        (share > _ZERO_TOLERANCE) & (slot + delay >= days * fleet.slots),
        "the allowed delay",
        axes,
        lambda at: f"a share of {share[at]:.8g} would run after the {'run' if fleet.past else 'day'}'s end",
    )
    routed = share.sum(axis=(0, 3))
    inspector.refuse(
        routed > 1 + SHARE_TOLERANCE,
        _AT_MOST_ONE,
        ("class", "slot"),
        lambda at: f"they add up to {routed[at]:.8g}",
    )
    if plan.backlog_release is None:
        return
    release = inspector.numbers(plan, "backlog_release", axes)
    inspector.routing(release)
    inspector.refuse(
        (release > _ZERO_TOLERANCE) & ((delay <= slot) | (delay > slot + fleet.past)),
        "the rule that backlog_release is for work from earlier days of a joined run",
        axes,
        lambda at: f"it is {release[at]:.8g}",
    )
    sent = _of_earlier_days(fleet, release)
    for _, work, arrival, _, part in start.scheduled:
        sent[work, arrival] += part
    inspector.refuse(
        sent > start.unreleased + SHARE_TOLERANCE,
        _AT_MOST_ONE,
        ("class", "arrival"),
        lambda at: (
            f"it releases {sent[at]:.8g} of the work that arrived {fleet.past - at[1]} slots before the day, "
            f"and {start.unreleased[at]:.8g} of that is waiting"
        ),
    )


def check_decision(
    fleet: Fleet, decision: SlotDecision, slot: int, earlier: Plan, stored_kwh: Array, start: FleetState
) -> None:
    """Raise `InputError` if a decision breaks a hard limit, after the `earlier` decisions of its day."""
    if not isinstance(decision, SlotDecision):
        raise InputError(f"A decision must be a dcenv.SlotDecision, not {type(decision).__name__}.")
    inspector = _Inspector(fleet, f"Slot {slot}'s decision", slot)
    release = inspector.numbers(decision, "release", ("site", "class", "delay"))
    values = {"share": release[:, :, None]} | inspector.decisions(decision, SLOT_DECISIONS, by_slot=False)
    inspector.every_slot(values)

    gain = battery_gain_kwh(fleet, values["charge_kw"], values["discharge_kw"])
    gained = battery_gain_kwh(fleet, earlier.charge_kw, earlier.discharge_kw).sum(axis=1, keepdims=True)
    on_course = start.stored_kwh[:, None] + gained + gain
    inspector.state_of_charge(
        np.where(_outside_battery(fleet, on_course), stored_kwh[:, None] + gain, on_course)
    )

    arrival = slot - np.arange(fleet.delays)
    inspector.refuse(
        (release > _ZERO_TOLERANCE) & (arrival < -fleet.past),
        "the allowed delay",
        ("site", "class", "delay"),
        lambda at: f"it releases {release[at]:.8g} of work from before the day's start",
    )
    sent = earlier.share.sum(axis=(0, 3))
    if earlier.backlog_release is not None:
        before = 1 - start.unreleased + _of_earlier_days(fleet, earlier.backlog_release)
        sent = np.hstack([before, sent])
    routed = sent[:, arrival + fleet.past] + release.sum(axis=0)
    inspector.refuse(
        (routed > 1 + SHARE_TOLERANCE) & (arrival >= -fleet.past),
        _AT_MOST_ONE,
        ("class", "delay"),
        lambda at: f"with earlier releases they add up to {routed[at]:.8g}",
    )
