"""What a policy sees (`History`, `Briefing`), returns (`Plan`) and is told (`Outcome`).

Arrays put the slot last. Training is in GPU-hours arriving in a slot, inference in requests a second.
"""

import copy
from dataclasses import dataclass, field, fields, replace
from datetime import date
from typing import Any, ClassVar

import numpy as np

from dcenv.model import bill
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.errors import InputError
from dcenv.model.facilities import Facilities, facilities_of
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.model.schema import DECISIONS
from dcenv.model.settings import Settings
from dcenv.model.state import FleetState


@dataclass(frozen=True, eq=False)
class Day:
    """What really happened on one day."""

    date: date
    price: Array  # site, slot
    carbon: Array  # site, slot
    renewable_kw: Array  # site, slot
    training: Array  # class, slot
    inference: Array  # service, slot
    pue: Array | None = None  # site, slot; this and the next three are None if no site has the series
    water: Array | None = None  # site, slot
    grid_limit_kw: Array | None = None  # site, slot
    realtime_price: Array | None = None  # site, slot
    cfe: Array | None = field(default=None, kw_only=True)  # site, slot
    calls: Calls | None = field(default=None, kw_only=True)
    """Those that are not over as it begins, and are told by its end."""
    jobs: Jobs | None = field(default=None, kw_only=True)
    """The whole jobs behind `training`: the day's own, and earlier ones that reach into it."""


@dataclass(frozen=True, eq=False)
class History:
    """Whole days, oldest first. Days held out for testing are absent, so `dates` can have gaps."""

    fleet: Fleet
    dates: Array  # day, as datetime64[D]
    price: Array  # day, site, slot
    carbon: Array  # day, site, slot
    renewable_kw: Array  # day, site, slot
    training: Array  # day, class, slot
    inference: Array  # day, service, slot
    forecasts: dict[str, Array]  # "forecast:<series>:<label>": day, slot
    pue: Array | None = None  # day, site, slot; these four as in `Day`
    water: Array | None = None
    grid_limit_kw: Array | None = None
    realtime_price: Array | None = None
    cfe: Array | None = field(default=None, kw_only=True)
    calls: Calls | None = field(default=None, kw_only=True)
    """Those that struck these days."""
    jobs: Jobs | None = field(default=None, kw_only=True)
    """The whole jobs that were submitted on these days. One that is not done has only its `done_s`."""

    def __len__(self) -> int:
        return len(self.dates)


@dataclass(frozen=True, eq=False)
class Traces:
    """Every series by day, on consecutive days, with the axes of `History`."""

    dates: Array
    price: Array
    carbon: Array
    renewable_kw: Array
    training: Array
    inference: Array
    forecasts: dict[str, Array]
    has_tomorrow: bool = False
    """True if the last day has only prices, carbon and forecasts. Its other series are NaN."""
    unfinished: int = 0
    """With `lead_hours`, how many days before that one have not ended. They are NaN from some slot on."""
    pue: Array | None = None
    water: Array | None = None
    grid_limit_kw: Array | None = None
    realtime_price: Array | None = None
    cfe: Array | None = field(default=None, kw_only=True)

    def part(self, days: slice) -> "Traces":
        series: dict[str, Any] = {
            name: one[days] for name, one in vars(self).items() if isinstance(one, np.ndarray)
        }
        return replace(self, forecasts={name: one[days] for name, one in self.forecasts.items()}, **series)


@dataclass(frozen=True, eq=False)
class Briefing:
    """What is known when `day` is planned. It holds copies, and no path to what will happen."""

    day: date
    fleet: Fleet
    settings: Settings
    history: History  # every day that has ended
    price: Array  # site, slot
    carbon: Array  # site, slot
    forecasts: dict[str, Array]  # "forecast:<series>:<label>": slot
    pue: Array | None = None  # site, slot; these three as in `Day`
    water: Array | None = None
    grid_limit_kw: Array | None = None
    unfinished: History | None = None
    """With `lead_hours`, the days between `history` and `day`. What has yet to happen is NaN."""
    start: FleetState | None = None
    """With `carry_over`, where the fleet will stand as the day begins, as far as that is known."""
    future: History | None = None
    """With `carry_over`, all of the run's days. Only a policy that declares hindsight gets them."""
    cfe: Array | None = field(default=None, kw_only=True)  # site, slot
    calls: Calls | None = field(default=None, kw_only=True)
    """Those that have been told and are not over, on later days too. None if the scenario has no calls."""

    @property
    def jobs(self) -> Jobs | None:
        """The whole jobs that wait, run or are paused, as they were last seen. None if no class has any."""
        return self.start.jobs if self.start else None

    @property
    def facilities(self) -> Facilities:
        """Each site's base load, overhead, grid limit and water, by slot. A call lowers the limit."""
        return facilities_of(self.fleet, self)

    @property
    def energy_cost(self) -> Array:
        """The cost of a kWh from the grid with its carbon priced in, by site and slot."""
        return bill.energy_cost(self.fleet, self.price, self.carbon)


@dataclass(eq=False)
class Plan:
    """A day's decisions."""

    grid_kw: Array  # site, slot
    charge_kw: Array  # site, slot
    discharge_kw: Array  # site, slot
    instances: Array  # site, service, config, slot; whole numbers
    rate: Array  # site, service, config, slot; requests a second
    gpus: Array  # site, class, slot; for whole jobs, a quota
    share: Array  # site, class, arrival slot, delay: the part of that arrival run `delay` slots later
    notes: dict[str, float] = field(default_factory=dict)
    """Figures about the planning, which become columns of `days.csv`: `bound`, `gap`, `uncovered`, ..."""
    bands: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    """The (low, high) range planned for, under the names of `Day`'s series. The report draws it."""
    committed_kw: Array | None = None  # site, slot: the power bought a day ahead, if not `grid_kw`
    backlog_release: Array | None = None  # site, class, slot, delay: shares of work from earlier days
    power_cap: Array | None = field(default=None, kw_only=True)  # site, class, slot: a share of full power

    @property
    def bought_kw(self) -> Array:
        """The commitment, by site and slot."""
        return self.grid_kw if self.committed_kw is None else self.committed_kw

    @classmethod
    def empty(cls, fleet: Fleet) -> "Plan":
        """The plan that runs nothing and buys nothing."""
        amounts: dict[str, Any] = {
            name: np.zeros(fleet.shape_of((*kind.axes, "slot")))
            for name, kind in DECISIONS.items()
            if kind.otherwise is None
        }
        return cls(**amounts, share=np.zeros(fleet.shape_of(("site", "class", "slot", "delay"))))


def decided(fleet: Fleet, given: "Plan | SlotDecision", name: str) -> Array:
    """One of the `DECISIONS`, or what stands in for it where it is optional and None."""
    if (values := getattr(given, name)) is not None:
        return values
    kind = DECISIONS[name]
    if isinstance(kind.otherwise, str):
        return getattr(given, kind.otherwise)
    return np.full(fleet.shape_of((*kind.axes, *["slot"] * isinstance(given, Plan))), kind.blank)


def plain_copy(plan: Plan) -> Plan:
    """A plan's fields in a plain `Plan`, which whoever made it can no longer change."""
    return Plan(**{one.name: copy.deepcopy(getattr(plan, one.name)) for one in fields(Plan)})


def planned_load_kw(fleet: Fleet, plan: Plan, day: Briefing | Day | None = None) -> Array:
    """Facility power by site and slot, if every planned GPU works and every planned request comes.

    Where the PUE changes by slot, give the `day`.
    """
    parts = plan.instances, plan.rate, plan.gpus, decided(fleet, plan, "power_cap")
    return facilities_of(fleet, day).load_kw(fleet.gpu_kw(*(np.moveaxis(one, -1, 0) for one in parts)).T)


@dataclass(frozen=True, eq=False)
class SlotBriefing:
    """What is known as a slot begins. The slot's own demand and renewables are not.

    With `carry_over`, `briefing.start` is kept up to date: it has what is left of earlier days' work.
    """

    briefing: Briefing
    commitment: Plan
    slot: int
    renewable_kw: Array  # site, earlier slots
    training: Array  # class, earlier slots
    inference: Array  # service, earlier slots
    stored_kwh: Array  # site
    unreleased: Array  # class, arrival slot: the share not yet sent to a site; 0 once past its deadline
    queued_gpu_hours: Array  # site, class: sent to the site, and still waiting for GPUs
    grid_kw: Array | None = None  # site, earlier slots: what was drawn
    gpus_up: Array | None = None  # site, earlier slots: the share of its GPUs that worked

    @property
    def jobs(self) -> Jobs | None:
        """The whole jobs that wait, run or are paused. None if no class has any."""
        return self.briefing.jobs

    @property
    def calls(self) -> Calls | None:
        """Those that have been told by now and are not over. `briefing.facilities` has their limits."""
        return self.briefing.calls


@dataclass(eq=False)
class SlotDecision:
    """One slot of a `Plan`, decided as the slot begins."""

    grid_kw: Array  # site; the intended draw. Imbalance is settled against the commitment, not this.
    charge_kw: Array  # site
    discharge_kw: Array  # site
    instances: Array  # site, service, config
    rate: Array  # site, service, config
    gpus: Array  # site, class
    release: Array  # site, class, delay: the share of the work that arrived `delay` slots ago to send now
    power_cap: Array | None = field(default=None, kw_only=True)  # site, class: a share of full power


@dataclass(frozen=True, eq=False)
class Breakdown:
    """Where a day's costs and failures arose. After the sites comes a row for what belongs to none."""

    bill: dict[str, Array]  # site, for each term of the bill and for `penalty`
    requests: Array  # site, service, slot
    slo_misses: Array  # site, service, slot: requests that were too slow, or dropped
    misses_estimated: bool
    """True if the engine gave only the day's total, which is then placed by the closed-form queues."""
    training_violated: Array  # site, class, slot
    inference_violated: Array  # service, slot
    busy_gpus: Array | None = field(default=None, kw_only=True)  # site, class, slot: the mean in use
    peak_gpus: Array | None = field(default=None, kw_only=True)  # the same: the most in use at once


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a plan fared on a day."""

    day: Day
    plan: Plan  # as operated, for a policy that decides slot by slot
    metrics: dict[str, float]
    flows: dict[str, Array]
    """By site and slot: `load_kw`, `planned_load_kw`, `training_kw`, `inference_kw`, `grid_kw`,
    `renewable_kw` (used), `curtailed_kw`, `charge_kw`, `discharge_kw`, `unserved_kw` and `stored_kwh`."""
    violations: dict[str, Array] = field(default_factory=dict)
    """Which constraints were violated: `power` by site and slot, `training` by site and class, `unsent` (work
    that went to no site) by class, and `inference` by service."""
    end: FleetState | None = None
    """With `carry_over`, the state in which the next day starts."""
    breakdown: Breakdown | None = None
    """The `bill` by site; `requests` and `slo_misses` by site, service and slot. The last site is none."""
    jobs: Jobs | None = field(default=None, kw_only=True)
    """The whole jobs that the fleet held at any time of the day, as they stand at its end."""
    jobs_when_planning: Jobs | None = field(default=None, kw_only=True)
    """With `lead_hours`, those that were unfinished at the time of day at which a later day is planned."""


class Policy:
    """Makes day-ahead plans. Only `plan` is required; keyword arguments of `__init__` are its settings.

    A run calls `fit` once, `calibrate` once for each `Settings`, then `plan` for each test day. Days are
    planned in any order and in any process, unless the class defines `observe` or days are joined.
    """

    promises_epsilon: ClassVar[bool] = False
    """True if the policy aims to keep each violation rate within ε."""
    hindsight: ClassVar[bool] = False
    """True if the policy is shown the day that it plans, through `plan_in_hindsight`. Read before `fit`."""
    fluid_jobs: ClassVar[bool] = False
    """True for a yardstick that is run on `Scenario.as_fluid`, where others meet whole jobs."""
    fit_group: ClassVar[str | None] = None
    """Policies that name the same group are fitted in one process, where they can share their work."""

    def fit(self, history: History, seed: int) -> None:
        """Learn from the training days. A sweep fits for each seed, and for each fleet if this reads it."""

    def calibrate(self, settings: Settings) -> None:
        """Do the cheap part of learning, which depends on ε or on the number of samples."""

    def plan(self, briefing: Briefing) -> Plan:
        """Plan the briefing's day."""
        raise NotImplementedError(f"{type(self).__name__} must define plan(briefing).")

    def plan_in_hindsight(self, briefing: Briefing, day: Day) -> Plan:
        """Plan knowing what will happen. Called in place of `plan` where `hindsight` is True."""
        raise NotImplementedError(f"{type(self).__name__} must define plan_in_hindsight(briefing, day).")

    def observe(self, outcome: Outcome) -> None:
        """Learn from a day once it has ended. A policy that defines this meets its days in order."""

    def state(self) -> dict[str, Any]:
        """What `fit` learned, for saving: nested dicts with string keys, of arrays, numbers and strings."""
        if type(self).fit is not Policy.fit:
            raise InputError(f"{type(self).__name__} cannot be saved: it defines no state() and restore().")
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what `state` returned, in place of `fit`."""


class IntradayPolicy(Policy):
    """Commits to a day-ahead plan, then decides each slot as it begins."""

    def decide(self, now: SlotBriefing) -> SlotDecision:
        """Decide one slot. A day's slots come in order from 0, and the same day may be run again."""
        raise NotImplementedError(f"{type(self).__name__} must define decide(now).")
