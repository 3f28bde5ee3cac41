"""The days that a sizing runs: two periods, the repeats of each, and the stretches of days in a repeat."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.scenario import Scenario
from dcenv.model.schema import SERIES
from dcenv.model.state import FleetState
from dcenv.sim.run import RunState

DAY_S = 86400
_WORKLOADS = ("training", "inference")


class Stretch(NamedTuple):
    """Days that are run in order, from a fresh start. The first `warm_up` of them are not scored."""

    repeat: int
    days: list[int]
    warm_up: int


@dataclass(frozen=True, eq=False)
class Period:
    """The days that choose a value, or those that report on it."""

    name: str
    days: range
    grid_days: list[Array]
    """For each repeat, and each day of the scenario, the day whose grid series and calls it gets."""
    stretches: list[Stretch]
    calls: int
    """How many distinct ones end in it."""


def call_days(scenario: Scenario, calls: Calls | None) -> tuple[Array, Array]:
    """The positions of the first and the last day of each call, once those that overlap are joined."""
    if calls is None:
        return np.zeros(0, int), np.zeros(0, int)
    first, stop = calls.merged().slots(scenario.spec.start_s(scenario.date_of(0)), DAY_S)
    return first, stop - 1


def halves(scenario: Scenario, test: range) -> tuple[range, range]:
    """The cut that leaves each side the largest share of both the days and the calls, and splits no call."""
    first, last = call_days(scenario, scenario.calls)
    ends = last[(last >= test.start) & (last < test.stop)]

    def merit(cut: int) -> tuple[bool, bool, bool, float, float]:
        days, calls = (cut - test.start) / len(test), float(np.mean(ends < cut)) if len(ends) else 0.5
        searched, days, calls = calls > 0, min(days, 1 - days), min(calls, 1 - calls)
        splits = ((first < cut) & (last >= cut)).any()
        return searched, calls > 0, not splits, round(min(days, calls), 9), round(days, 9)

    cut = max(test[1:], key=merit)
    return range(test.start, cut), range(cut, test.stop)


def period_of(
    scenario: Scenario, name: str, days: range, repeats: int, warm_up: int, only_calls: bool
) -> Period:
    """There are no more repeats than whole weeks, or two would be the same."""
    weeks = max(len(days) // 7, 1)
    count = min(repeats, weeks)
    grid_days = [_turned(len(scenario.traces.dates), days, one * weeks // count) for one in range(count)]
    stretches = []
    for repeat, sources in enumerate(grid_days):
        scored = list(days)
        if only_calls:
            first, last = call_days(scenario, _moved_calls(scenario, days, sources))
            # The day after a call is the one that catches up on its work.
            around = {d for a, b in zip(first, last, strict=True) for d in range(a, b + 1 + bool(warm_up))}
            scored = sorted(around.intersection(days)) or scored
        stretches += _stretches(repeat, scored, warm_up, scenario.spec.carry_over)
    ends = call_days(scenario, scenario.calls)[1]
    return Period(name, days, grid_days, stretches, int(np.isin(ends, days).sum()))


def usual_warm_up(scenario: Scenario) -> int:
    """A day for the batteries and instances to settle, after as long as any work may wait."""
    spec = scenario.spec
    longest = max((work.max_delay_slots for work in spec.training), default=0)
    return 1 + math.ceil(longest / spec.slots) if spec.carry_over else 0


def _turned(count: int, days: range, weeks: int) -> Array:
    """Each weekday's days, taken round by so many weeks. None leaves the period, and none comes twice."""
    sources = np.arange(count)
    for weekday in days[:7]:
        own = slice(weekday, days.stop, 7)
        sources[own] = np.roll(sources[own], weeks)
    return sources


def _stretches(repeat: int, scored: list[int], warm_up: int, joined: bool) -> list[Stretch]:
    if not joined:
        return [Stretch(repeat, scored, 0)] if scored else []
    stretches = []
    # It is no dearer to run through a gap than to warm up again.
    for part in np.split(scored, np.flatnonzero(np.diff(scored) > warm_up + 1) + 1) if scored else []:
        first = max(part[0] - warm_up, 0)
        stretches.append(Stretch(repeat, list(range(first, part[-1] + 1)), int(part[0] - first)))
    return stretches


def repeated(scenario: Scenario, period: Period, repeat: int) -> Scenario:
    """The scenario with the grid's series and calls moved. The workloads stay, so no job meets a seam."""
    traces, sources = scenario.traces, period.grid_days[repeat]
    moved = {
        one.field: values[sources]
        for kind, one in SERIES.items()
        if kind not in _WORKLOADS and (values := getattr(traces, one.field)) is not None
    }
    forecasts = {
        name: values if name.split(":")[1] in _WORKLOADS else values[sources]
        for name, values in traces.forecasts.items()
    }
    calls = _moved_calls(scenario, period.days, sources)
    return replace(scenario, traces=replace(traces, forecasts=forecasts, **moved), calls=calls)


def _moved_calls(scenario: Scenario, days: range, sources: Array) -> Calls | None:
    """A call goes whole, with the day on which it counts. Those of later periods are left out."""
    if (calls := scenario.calls) is None:
        return None
    joined = calls.merged()
    # Both lists are by site and start, so a row is in the last joined call that begins no later.
    begins = np.zeros(len(calls), int)
    for site in np.unique(calls.site):
        own = np.flatnonzero(joined.site == site)
        at = np.searchsorted(joined.start_s[own], calls.start_s[calls.site == site], "right")
        begins[calls.site == site] = own[at - 1]
    last = call_days(scenario, calls)[1][begins]
    inside = (last >= days.start) & (last < days.stop)
    shift_s = np.zeros(len(calls))
    shift_s[inside] = DAY_S * (np.argsort(sources)[last[inside]] - last[inside])
    moved = Calls.listed(
        calls.site, calls.start_s + shift_s, calls.end_s + shift_s, calls.start_s - calls.told_s
    )
    return moved[moved.start_s < scenario.spec.start_s(scenario.date_of(0)) + DAY_S * days.stop]


def under_way(scenario: Scenario, index: int, before: RunState | None = None) -> RunState:
    """The state in which a stretch begins, with the jobs that would still run had none waited.

    A run that began empty would take as long to fill as its longest jobs take to run. The batteries are as
    the stretch `before` left them, or a policy that never charges would get them filled for nothing.
    """
    fleet, day = scenario.fleet, scenario.date_of(index)
    if not fleet.spec.carry_over:
        return RunState()
    start = FleetState.first(fleet, day, None)
    if left := before and before.start():
        start = replace(start, stored_kwh=left.stored_kwh, planned_kwh=left.planned_kwh)
    if scenario.jobs is not None:
        start = replace(start, jobs=scenario.jobs.under_way(fleet.start_s(day)))
    return RunState.at(fleet, start)
