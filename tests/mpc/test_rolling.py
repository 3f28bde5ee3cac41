"""The program that is kept through a day, against one that is stated afresh as each slot begins."""

from dataclasses import replace

import cases
import numpy as np
import pytest

import dcenv
from dcenv import InputError
from dcenv.sim.day import operate
from dcenv.sim.shocks import parse_shock
from policies.mpc import Mpc
from policies.scheduling import Likely, Start, rolling, schedule
from policies.scheduling.planner import Model
from policies.scheduling.problem import Problem
from policies.scheduling.rolling import Boxes, KeptModel, RollingPlanner
from policies.uncertainty.sets import Box

DAYS, SLOTS = 45, 12
BATTERY = {"capacity_kwh": 300, "charge_kw": 30, "discharge_kw": 30, "efficiency": 0.9}


def world(seed=0, joined=False, site=(), **top):
    """Instances are so small that rounding moves next to no power.

    Tomorrow's guess has today's requests and renewables, so a joined day's come as they were forecast.
    """
    rng = np.random.default_rng(seed)

    def around(noise, *means):
        usual = np.array(means)[:, None] * rng.uniform(0.7, 1.3, (len(means), SLOTS))
        return usual * rng.lognormal(0, noise, (DAYS, len(means), SLOTS))

    keys = {"grid_max_kw": 600, "base_it_kw": 5, "battery": BATTERY, "demand_charge": 2 * joined}
    keys |= {"inference_gpus": 100_000} | dict(site)
    return cases.scenario(
        [cases.site("a", **keys), cases.site("b", **keys)],
        [cases.training_class(max_delay_slots=3), cases.training_class("now", max_delay_slots=0)],
        [cases.service(configs=[cases.config(idle_kw=1e-3, peak_kw=3e-3, start_price=5e-5 * joined)])],
        days=DAYS,
        slot_minutes=1440 // SLOTS,
        price=rng.uniform(0.05, 0.3, (DAYS, 2, SLOTS)),
        renewable_kw=around(0.1 * (not joined), 20, 3),
        training=around(0.2, 120, 30),
        inference=around(0.05 * (not joined), 1e5),
        carry_over=joined,
        **top,
    )


def last_day(scenario, shock="none"):
    policy, briefing = Mpc(), scenario.briefing(DAYS - 1)
    policy.fit(scenario.history(range(DAYS - 1)), 0)
    shocks = parse_shock(shock, scenario.fleet)
    day, plan = scenario.day(DAYS - 1), policy.plan(briefing)
    return operate(briefing, day, plan, policy.decide, engine="analytic", shocks=shocks)


@pytest.fixture
def stated(monkeypatch):
    """The slots at which a program was stated, to be kept or for that slot alone."""
    slots, state = {"kept": [], "alone": []}, KeptModel.__init__

    def kept(self, problem, merged):
        slots["kept"].append(problem.start.slot)
        state(self, problem, merged)

    def alone(briefing, start, **more):
        slots["alone"].append(start.slot)
        return schedule(briefing, start=start, **more)

    monkeypatch.setattr(KeptModel, "__init__", kept)
    monkeypatch.setattr(rolling, "schedule", alone)
    return slots


@pytest.mark.parametrize("shock", ["none", "battery-failure@sites=a@hours=4-10"])
@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_each_decision_is_an_optimum_of_a_fresh_program(seed, joined, shock, stated, monkeypatch):
    plan, checked = RollingPlanner.plan, []

    def both(self, briefing, boxes, likely, start, limits):
        # Without margins, nothing that the kept program leaves as it was stated can change.
        boxes = Boxes(*((series, series) for series in likely[:3]))
        likely = Likely(*likely[:3], unseen_margin=likely.unseen_margin)
        first = plan(self, briefing, boxes, likely, start, limits)
        fresh = Model(Problem(briefing, **boxes.sets(), start=replace(start, basis=None), likely=likely))
        least = fresh.solve().bound
        for name in fresh.energy.decisions:
            fresh.program.fix(fresh.energy.variables(name)[0][:, 0], first.decisions[name])
        fresh.program.fix(fresh.training.variables("gpus")[1][..., 0], first.decisions["gpus"])
        assert fresh.solve().bound == pytest.approx(least, rel=2e-5)
        checked.append(start.slot)
        return first

    monkeypatch.setattr(RollingPlanner, "plan", both)
    last_day(world(seed, joined), shock)
    assert checked == list(range(SLOTS))
    assert stated == {"kept": [0], "alone": []}


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True])
def test_with_margins_its_days_cost_what_fresh_programs_do(joined, monkeypatch):
    def cost():
        policy = dcenv.make_policy("mpc", feedback=0)
        days = dcenv.compare(world(joined=joined), policy, test_days=6, engine="analytic", timeout=0).days
        return days["total_cost"].sum()

    kept = cost()
    monkeypatch.setattr(rolling, "_can_keep", lambda *_: False)
    assert kept == pytest.approx(cost(), rel=5e-3)


def test_it_is_stated_again_when_a_call_is_told(stated):
    hour = 24 * (DAYS - 1)
    calls = cases.call_list((0, hour + 12, hour + 16, 4))
    outcome = last_day(world(joined=True, site={"firm_kw": 10}, calls=calls))
    assert stated == {"kept": [0, 4], "alone": []}
    assert outcome.plan.grid_kw[0, 6:8].max() <= 10 + 1e-6


def test_slots_that_cannot_be_covered_are_planned_alone(stated):
    outcome = last_day(world(site={"inference_gpus": 4}))
    assert stated == {"kept": [0], "alone": list(range(SLOTS))}
    assert (outcome.plan.instances == 2).all()


def test_work_waits_for_a_cheaper_tomorrow_however_coarse_that_is():
    """Of four arrivals of 60 GPU-hours, the last two may wait past midnight."""
    price = np.full((DAYS, 1, 4), 0.1)
    price[-2] = 0.3
    scenario = cases.scenario(
        classes=[cases.training_class(max_delay_slots=2)],
        days=DAYS,
        price=price,
        training=60,
        carry_over=True,
    )
    start = dcenv.FleetState.first(scenario.fleet, scenario.date_of(DAYS - 2), None)
    briefing = scenario.briefing(DAYS - 2, start=start)
    sets = {"renewable": [Box(np.zeros(4), np.zeros(4))], "training": [Box(*np.full((2, 4), 60.0))]}
    for width in (1, 2, 3):
        how = Start.of_day(briefing, oldest_first=True, coarse_later=width)
        assert schedule(briefing, **sets, inference=[], start=how).gpus.sum() * 6 == pytest.approx(120)
    with pytest.raises(InputError, match="coarse_later is 2"):
        schedule(briefing, **sets, inference=[], start=Start.of_day(briefing, coarse_later=2))
