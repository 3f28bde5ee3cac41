"""Idle GPUs, untold calls and whole jobs, on cases that are worked out on paper. A GPU is 1 kW."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import cases
import numpy as np
import pytest
from pytest import approx

import dcenv
from policies.adaptive.calls import CallOutlook
from policies.adaptive.jobs import Caution
from policies.scheduling import Likely, Start, schedule
from policies.uncertainty.sets import Box

pytestmark = pytest.mark.slow

DAYS = 24
BATTERY = {
    "capacity_kwh": 120,
    "charge_kw": 30,
    "discharge_kw": 30,
    "soc_min": 0,
    "soc_max": 1,
    "efficiency": 1,
}


def run(scenario, test_days=1, **settings):
    policy = dcenv.make_policy("ulro-adaptive", **settings)
    return dcenv.compare(scenario, policy, test_days=test_days, engine="analytic", jobs=1).days


def fluid(site, **more):
    """10 GPUs' work that cannot wait, and 50 GPUs' on the last day."""
    work = np.where(np.arange(DAYS) < DAYS - 1, 60.0, 300.0)[:, None, None]
    return cases.scenario([site], [cases.training_class(max_delay_slots=0)], days=DAYS, training=work, **more)


@pytest.mark.parametrize(
    ("site", "running"), [({}, 50), ({"training_gpus": 30}, 30), ({"grid_max_kw": 20}, 20)]
)
def test_work_beyond_the_bounds_takes_the_idle_gpus_that_have_power(site, running):
    day = run(fluid(cases.site(**site))).iloc[0]
    assert day.late_gpu_hours == approx(24 * (50 - running), abs=1e-6)
    assert day.violation_power == 0


def test_without_the_offer_it_is_late():
    assert run(fluid(cases.site()), spare_gpus=False).late_gpu_hours[0] == approx(24 * 40, rel=0.01)


@pytest.mark.parametrize(("charge", "running"), [(6, 30), (100, 10)])
def test_a_demand_charge_limits_the_offer_by_what_lateness_costs(charge, running):
    # A GPU's day of lateness costs 12. Against a charge of 6, a site may run 1.5 × 12 / 6 usual loads.
    days = run(fluid(cases.site(demand_charge=charge), carry_over=True), 3)
    assert days.late_gpu_hours.tolist() == approx([0, 0, 24 * (50 - running)], rel=0.01)


def test_with_rare_big_days_it_is_no_dearer_than_the_papers_policy():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "big_days.py"))
    work = np.random.default_rng(0).lognormal(5, 0.2, (120, 1, 4))
    usual = cases.scenario([cases.site(training_gpus=60)], [cases.training_class()], days=120, training=work)
    policies = {"box": dcenv.make_policy("ulro-box", commit="expected", steps=200), "ours": "ulro-adaptive"}
    days = dcenv.compare(
        example["with_big_days"](usual), policies, test_days=20, engine="analytic", jobs=1
    ).days
    box, ours = (days[days.policy == name] for name in policies)
    assert ours.gpu_hours.max() > 2.5 * ours.gpu_hours.median()
    assert ours.total_cost.sum() <= box.total_cost.sum()
    assert ours.late_gpu_hours.sum() == 0


@pytest.mark.parametrize(("ready", "failed"), [(True, 0), (False, 1)])
def test_another_site_keeps_instances_for_a_call_that_is_not_yet_told(ready, failed):
    start = 24 * (DAYS - 1) + 12
    scenario = cases.scenario(
        [cases.site("a", firm_kw=0), cases.site("b")],
        services=[cases.service()],
        days=DAYS,
        price=[[0.1], [0.2]],
        inference=76,
        calls=cases.call_list((0, start, start + 6, 2)),
    )
    day = run(scenario, untold_calls=ready).iloc[0]
    assert (day.calls, day.calls_failed) == (1, failed)


@pytest.mark.parametrize(("day", "hours"), [(400, range(14, 20)), (500, [])])
def test_calls_are_possible_near_the_hours_and_the_season_of_last_years(day, hours):
    calls = cases.call_list(*((0, 24 * past + 16, 24 * past + 18, 2) for past in range(20, 26)))
    scenario = cases.scenario([cases.site(firm_kw=0)], days=501, slot_minutes=60, calls=calls)
    assert np.flatnonzero(CallOutlook(scenario.briefing(day)).possible()).tolist() == list(hours)


def test_a_battery_is_spread_over_a_likely_call_and_whole_jobs_are_a_fixed_load():
    # A full battery's 120 kWh take 10 kW off the call's 12 hours, though one of its slots is dearer.
    site = cases.site(firm_kw=20, battery=BATTERY)
    price, none = [0.1, 0.2, 0.3, 0.1], np.zeros((1, 4))
    scenario = cases.scenario([site], days=2, price=price, carry_over=True)
    briefing = scenario.briefing(1)
    struck = np.isin(np.arange(8), [1, 2])[None, None]
    likely, jobs_kw = Likely(none, none[:0], none[:0]), np.array([none + 50, none + 60])
    sets = {"renewable": [Box(none[0], none[0])], "training": [], "inference": []}
    plain, ready = (
        schedule(
            briefing, **sets, likely=likely, start=Start.of_day(briefing, jobs_kw=jobs_kw, untold_calls=calls)
        )
        for calls in (None, (struck, np.array([5.0])))
    )
    assert plain.discharge_kw[0] == approx([0, 0, 20, 0], abs=1e-6)
    assert ready.discharge_kw[0] == approx([0, 10, 10, 0], abs=1e-6)
    assert ready.grid_kw[0, 1:3] == approx([50, 50])


def with_jobs(rows, price=((0.1,), (0.5,)), **work):
    sites = [cases.site(name, training_gpus=40) for name in "ab"]
    work = {"restart_minutes": 10, "restart_price": 1} | work
    return cases.scenario(
        sites, [cases.job_class(**work)], days=DAYS, price=price, carry_over=True, jobs=cases.job_log(*rows)
    )


def test_jobs_that_can_queue_are_kept_from_the_dear_site():
    # Each day's 64 GPUs for three hours fit the cheap site in two turns. Shared evenly, they would cost 57.6.
    rows = [(24 * day + 1, 8, 3) for day in range(DAYS) for _ in range(8)]
    days = run(with_jobs(rows), 4)
    assert days.energy_cost.iloc[-1] == approx(64 * 3 * 0.1)
    assert days.violation_training.sum() == days.late_gpu_hours.sum() == 0


def test_jobs_get_the_frugal_cap_where_their_allowance_bears_it():
    # At half the power they keep 0.8 of their speed: 10 GPUs for 5 hours in place of 4.
    rows = [(24 * day + 1, 10, 4) for day in range(DAYS)]
    days = run(with_jobs(rows, price=0.1, power_curve=[[0.5, 0.8]]), 3)
    assert days.grid_kwh[1] == approx(10 * 5 * 0.5)


@pytest.mark.parametrize("hardship", ["huge job", "doubled", "dead week", "spike"])
def test_on_harder_days_the_trials_do_no_harm(hardship):
    rng, first = np.random.default_rng(1), 24 * (DAYS - 6)
    rows = [(rng.uniform(0, 24 * DAYS), rng.choice([1, 4, 8]), rng.exponential(8)) for _ in range(20 * DAYS)]
    price = np.tile([[0.1], [0.2]], (DAYS, 1, 4))
    if hardship == "huge job":
        rows.append((first + 5, 40, 72))
    elif hardship == "doubled":
        rows += [(hour + 0.5, *rest) for hour, *rest in rows if hour > first]
    elif hardship == "dead week":
        rows = [row for row in rows if not first - 7 * 24 < row[0] < first]
    else:
        price[-3, 0, 2] = 5
    scenario = with_jobs(rows, price, power_curve=[[0.6, 0.73], [0.75, 0.86]], max_slowdown=0.2)
    tried, plain = run(scenario, 6), run(scenario, 6, job_trials=False)
    assert tried.total_cost.sum() < 1.05 * plain.total_cost.sum()
    assert tried.violation_training.mean() <= max(0.15, plain.violation_training.mean())


def test_caution_rises_with_violations_and_falls_back_without():
    caution, pools = Caution(), np.ones((2, 1), bool)
    missed, kept = (
        SimpleNamespace(violations={"training": np.array([[one], [False]])}) for one in (True, False)
    )
    caution.add(missed, pools, 0.1, 0.1)
    assert caution.factor == approx(np.exp(1.5 * (0.5 - 0.07)))
    for _ in range(7):
        caution.add(kept, pools, 0.1, 0.1)
    assert caution.factor == 1
