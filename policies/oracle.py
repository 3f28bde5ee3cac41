"""`oracle`: the plan that hindsight would have made."""

import hashlib
import math
import pickle
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcenv import (
    Array,
    Briefing,
    Day,
    Facilities,
    FleetState,
    History,
    Plan,
    Policy,
    energy_cost,
    facilities_of,
    open_end_prices,
    paid_price,
    peak_price,
)
from policies.checks import require_switch
from policies.forecasting.features import announced
from policies.scheduling import LookAhead, schedule
from policies.scheduling.planner import best_course
from policies.uncertainty.sets import Box

_AT_ONCE_DAYS = 45
"""A run up to this long gets one program for all its days, and a longer one a program for each month."""

_EndPrices = tuple[Array, Array] | None


class _Course(NamedTuple):
    """The best way through some of a run's days, with fractions of instances."""

    days: range
    stored_kwh: Array  # site, slot
    backlog: Array  # class, slot
    peak_kw: Array  # site, month
    peak_price: Array  # site, month


_courses: dict[bytes, _Course] = {}  # the last that this process worked out


@dataclass(kw_only=True, eq=False)
class Oracle(Policy):
    """Plans for exactly what will happen. No real policy can, so it shows what uncertainty costs.

    Where days are joined, it plans a month at once, and each day keeps to that course. Whole jobs are a
    fluid to it, so it is a yardstick that no scheduler of jobs need reach.
    """

    hindsight = True
    fluid_jobs = True

    speculate: bool = False
    """Also bet on the real-time price: commit to nothing or to all that it may, wherever that pays.

    A site whose `market` is `realtime` has nothing to bet with.
    """

    def __post_init__(self) -> None:
        require_switch(self, "speculate")

    def plan_in_hindsight(self, briefing: Briefing, day: Day) -> Plan:
        fleet, run, later = briefing.fleet, briefing.future, None
        briefing = replace(briefing, calls=run.calls if run else day.calls)
        if briefing.start and run and not fleet.whole.any():
            end_prices = open_end_prices(fleet, run) if fleet.spec.ends_open else None
            later = _keeping_course(briefing, replace(run, price=self._marginal(briefing, run)), end_prices)
        price, paid = self._marginal(briefing, day), paid_price(fleet, day)
        sets = _exactly(day.renewable_kw, day.training, day.inference)
        plan = schedule(replace(briefing, price=price), **sets, later=later)
        if (price != paid).any():
            most = fleet.grid_max_kw[:, None]
            plan.committed_kw = np.select([price > paid, price < paid], [most, 0], plan.grid_kw)
            plan.notes.pop("bound", None)
        return plan

    def _marginal(self, briefing: Briefing, days: Day | History) -> Array:
        """What one more kWh costs. Beside a bet, it is settled in real time."""
        paid, premium = paid_price(briefing.fleet, days), briefing.fleet.imbalance_premium[:, None]
        if not self.speculate or days.realtime_price is None:
            return paid
        return np.clip(paid, days.realtime_price - premium, days.realtime_price + premium)


def _exactly(*series: Array) -> dict[str, Any]:
    kinds = zip(("renewable", "training", "inference"), series, strict=True)
    return {kind: [Box(values, values) for values in rows] for kind, rows in kinds}


def _keeping_course(briefing: Briefing, run: History, end_prices: _EndPrices) -> LookAhead:
    """The next day as it will be, to be ended where the month's best course has it."""
    state, today = briefing.start, int(np.searchsorted(run.dates, np.datetime64(briefing.day)))
    assert state
    course = _course(briefing, run, today, end_prices)
    days = range(today, min(today + 2, len(run)))
    end = (days.stop - course.days.start) * run.fleet.slots - 1
    month = _months(run, course.days)[today - course.days.start]
    peak_kw = course.peak_kw[:, month:].copy()
    peak_kw[:, 0] = np.maximum(peak_kw[:, 0], state.peak_kw)
    ends = course.stored_kwh[:, end], np.maximum(course.backlog[:, end], 0)
    later = _after_first(run, days, *ends, peak_kw, course.peak_price[:, month:])
    return _left_open(later, run, days, end_prices)


def _left_open(later: LookAhead, run: History, days: range, end_prices: _EndPrices) -> LookAhead:
    """Where the days reach an open end, work may wait and batteries be low, at its prices."""
    if end_prices is None or days.stop < len(run):
        return later
    return replace(later, end_kwh=run.fleet.start_kwh, end_prices=end_prices)


def _course(briefing: Briefing, run: History, today: int, end_prices: _EndPrices) -> _Course:
    """It follows from the run's series alone, so every process and a resumed run find the same one."""
    fleet, days = run.fleet, range(len(run))
    if len(run) > _AT_ONCE_DAYS:
        months = _months(run, days)
        own, margin = np.flatnonzero(months == months[today]), 3 + math.ceil(fleet.past / fleet.slots)
        days = range(max(own[0] - margin, 0), min(own[-1] + 1 + margin, len(run)))
    # A subclass may have changed its fleet's arrays, so the spec alone does not say which fleet it is.
    arrays = [
        (name, values[part].tobytes())
        for holder, part in ((run, days), (fleet, ...), (briefing.fleet, ...))
        for name, values in vars(holder).items()
        if isinstance(values, np.ndarray)
    ]
    whole_run = [
        one.tobytes() for one in (*(end_prices or ()), *(vars(run.calls).values() if run.calls else ()))
    ]
    key = hashlib.sha256(
        pickle.dumps(
            (
                arrays,
                whole_run,
                days,
                days.stop < len(run),
                fleet.spec.model_dump_json(),
                briefing.settings.solver,
            )
        )
    ).digest()
    if key not in _courses:
        _courses.clear()
        _courses[key] = _solve_course(briefing, run, days, end_prices)
    return _courses[key]


def _solve_course(briefing: Briefing, run: History, days: range, end_prices: _EndPrices) -> _Course:
    fleet, first, dates = run.fleet, days.start, run.dates[days]
    months, counts = np.unique(fleet.calendar_day(dates).astype("datetime64[M]"), return_counts=True)
    lengths = ((months + 1).astype("datetime64[D]") - months.astype("datetime64[D]")).astype(int)
    price = np.column_stack([peak_price(fleet, *pair) for pair in zip(counts, lengths, strict=True)])
    state = FleetState.first(fleet, dates[0].item(), dates[-1].item())
    opening = replace(briefing, day=state.day, start=state, **announced(run, first))
    later = _after_first(run, days, fleet.start_kwh, np.zeros(len(fleet.classes)), 0 * price, price)
    sets = _exactly(run.renewable_kw[first], run.training[first], run.inference[first])
    return _Course(days, *best_course(opening, _left_open(later, run, days, end_prices), **sets), price)


def _months(run: History, days: range) -> Array:
    """For each of the days, how many months after the first's it lies."""
    months = run.fleet.calendar_day(run.dates[days]).astype("datetime64[M]").astype(int)
    return months - months[0]


def _after_first(
    run: History, days: range, end_kwh: Array, end_backlog: Array, peak_kw: Array, price: Array
) -> LookAhead:
    fleet = run.fleet

    def joined(values: Array) -> Array:
        return (
            values[days.start + 1 : days.stop]
            .swapaxes(0, 1)
            .reshape(values.shape[1], (len(days) - 1) * fleet.slots)
        )

    return LookAhead(
        joined(energy_cost(fleet, run.price, run.carbon)),
        Facilities(*map(joined, facilities_of(fleet, run))),
        *(joined(run.renewable_kw), joined(run.training), joined(run.inference)),
        *(end_kwh, end_backlog, _months(run, days)[1:].repeat(fleet.slots), peak_kw, price),
    )
