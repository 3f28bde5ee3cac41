"""`rule`, on cases worked out on paper. An instance carries 8 requests a second, and a slot is six hours."""

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import dcenv
from dcenv.sim.run import Run
from policies.rule import Rule
from policies.rule.outlook import UsualDay

pytestmark = pytest.mark.slow

DAYS = 15
LAST = 24 * (DAYS - 1)
BATTERY = {"capacity_kwh": 60, "charge_kw": 10, "discharge_kw": 10, "efficiency": 1, "soc_start": 0}
CURVE = {"power_curve": [[0.5, 0.8]]}


def operated(scenario, days=1, afresh=False, shock="none"):
    """The outcomes of the last days. With `afresh`, each slot is decided by a new policy."""
    run = Run.of(scenario, dcenv.Options(engine="analytic"), scenario.days - days, scenario.days - 1)
    policy, outcomes = Rule(), []
    for _ in range(days):
        run.check(plan := policy.plan(run.briefing()))
        decide = (lambda now: Rule().decide(now)) if afresh else policy.decide
        outcomes.append(run.step(plan, decide, shocks=dcenv.parse_shock(shock, scenario.fleet)))
        run.midnight(plan, {"": outcomes[-1]})
    return outcomes


def last_day(sites=None, classes=(), services=(), **keys):
    return operated(cases.scenario(sites, classes, services, days=DAYS, **keys))[0]


def test_it_scales_to_the_usual_day_and_buys_what_it_draws():
    outcome = last_day(services=[cases.service()], inference=[20, 60, 100, 4])
    assert outcome.plan.instances[0, 0, 0].tolist() == [3, 8, 13, 1]
    assert outcome.metrics["violation_inference"] == 0
    assert outcome.metrics["imbalance_kwh"] < 0.05 * outcome.metrics["grid_kwh"]


def test_renewables_come_first_and_then_the_cheapest_grid():
    """A full instance draws 2.6 kW, so 5.2 kW of sun carry two, and the cheap site has GPUs for three."""
    sites = [cases.site("sunny"), cases.site("dear"), cases.site("cheap", inference_gpus=6)]
    series = {"price": [[0.3], [0.2], [0.1]], "renewable_kw": [[5.2], [0], [0]], "inference": 79.9}
    outcome = last_day(sites, services=[cases.service()], **series)
    assert outcome.plan.instances[:, 0, 0, 1].tolist() == [2, 5, 3]


def test_work_waits_for_the_cheapest_slot_before_its_deadline():
    work = cases.training_class(max_delay_slots=2)
    outcome = last_day(classes=[work], training=[600, 0, 0, 0], price=[0.4, 0.3, 0.2, 0.1])
    assert_allclose(outcome.flows["training_kw"], [[0, 0, 100, 0]], atol=1e-3)


def test_work_starts_early_enough_for_the_pool():
    """900 GPU-hours need a slot and a half of 100 GPUs."""
    sites, work = [cases.site(training_gpus=100)], cases.training_class(max_delay_slots=3)
    outcome = last_day(sites, [work], training=[900, 0, 0, 0], price=[0.4, 0.3, 0.2, 0.1])
    assert_allclose(outcome.flows["training_kw"], [[0, 0, 50, 100]], atol=1e-3)
    assert outcome.metrics["late_gpu_hours"] == approx(0, abs=1e-3)


@pytest.mark.parametrize(("wear", "grid_kw"), [(0.1, [20, 30, 20, 10]), (0.31, [20] * 4)])
def test_the_battery_trades_only_where_the_spread_pays_for_its_wear(wear, grid_kw):
    sites = [cases.site(base_it_kw=20, battery=BATTERY | {"wear_price": wear})]
    assert_allclose(last_day(sites, price=[0.2, 0.1, 0.2, 0.4]).flows["grid_kw"], [grid_kw], atol=1e-6)


def test_the_battery_shaves_a_peak():
    """A load of 20, 20, 40 and 20 kW has a peak of 30 at best, as the battery gives 10."""
    sites = [cases.site(base_it_kw=20, demand_charge=100, battery=BATTERY)]
    outcome = last_day(sites, extra={"pue": [1, 1, 2, 1]}, carry_over=True)
    assert outcome.flows["grid_kw"].max() == approx(30)


def test_a_call_is_met_from_the_battery_and_its_requests_go_elsewhere():
    sites = [cases.site(base_it_kw=8, firm_kw=3, battery=BATTERY | {"wear_price": 0.5}), cases.site("b")]
    calls = cases.call_list((0, LAST + 12, LAST + 18, 12))
    keys = {"price": [[0.1], [0.2]], "inference": 20, "calls": calls, "carry_over": True}
    outcome = last_day(sites, services=[cases.service()], **keys)
    assert outcome.plan.instances[:, 0, 0, 1:3].tolist() == [[3, 0], [0, 3]]
    assert outcome.flows["discharge_kw"][0, 2] >= 5 - 1e-6
    assert (outcome.metrics["calls"], outcome.metrics["calls_failed"]) == (1, 0)


def daily_jobs(hours):
    return cases.job_log(*[(24 * day + 1, 10, hours) for day in range(DAYS)])


def test_a_job_starts_at_the_cheapest_site_though_another_has_more_room():
    sites = [cases.site("dear"), cases.site("cheap", training_gpus=50)]
    outcome = last_day(sites, [cases.job_class()], price=[[0.2], [0.1]], jobs=daily_jobs(5), carry_over=True)
    assert (outcome.jobs.site.tolist(), outcome.jobs.status.tolist()) == ([1], [dcenv.Jobs.DONE])
    assert outcome.metrics["violation_training"] == 0


def test_a_job_waits_for_a_cheaper_slot():
    outcome = last_day(classes=[cases.job_class()], price=[1, 1, 0.1, 1], jobs=daily_jobs(5), carry_over=True)
    assert outcome.jobs.start_s - outcome.jobs.submit_s == approx([11 * 3600])


@pytest.mark.parametrize(("delay", "kwh"), [(4, 10 * 0.5 * 4 / 0.8), (0, 10 * 4)])
def test_jobs_are_capped_only_while_their_allowance_lasts(delay, kwh):
    work = cases.job_class(max_delay_slots=delay, **CURVE)
    outcome = last_day(classes=[work], jobs=daily_jobs(4), carry_over=True)
    assert outcome.metrics["load_kwh"] == approx(kwh)
    assert outcome.metrics["late_gpu_hours"] == approx(0, abs=1e-6)


def test_its_margin_keeps_epsilon_on_noise():
    """Over 150 days a rate of 0.075 gives 11 failed days, with a deviation of 3."""
    rates = 100 + 10 * np.random.default_rng(0).standard_normal((250, 1, 4))
    scenario, failed = cases.scenario(services=[cases.service()], days=250, inference=rates), 0
    for day in range(100, 250):
        usual, series = UsualDay(scenario.briefing(day), np.ones(1)), np.vstack([np.zeros(4), rates[day]])
        bounds = [(usual.expected(series[:, :slot]) + usual.margins)[1, slot] for slot in range(4)]
        failed += (rates[day, 0] > bounds).any()
    assert 3 <= failed <= 18


def mixed(days=12, slot_minutes=240, **top):
    rng, slots = np.random.default_rng(1), 1440 // slot_minutes
    rows = zip(rng.uniform(0, 24 * days, 90), rng.choice([4, 16], 90), rng.exponential(9, 90), strict=True)
    keys = {"training_gpus": 40, "inference_gpus": 20, "idle_gpu_kw": 0.05, "firm_kw": 25, "battery": BATTERY}
    pausing = {"restart_minutes": 10, "move_minutes": 30, "restart_price": 0.2} | CURVE
    return cases.scenario(
        [cases.site("a", demand_charge=3, **keys), cases.site("b", **keys)],
        [cases.job_class("rigid"), cases.job_class("moving", **pausing), cases.training_class(**CURVE)],
        [cases.service(configs=[cases.config(start_price=0.5)])],
        days=days,
        slot_minutes=slot_minutes,
        price=rng.uniform(-0.02, 0.2, (days, 2, slots)),
        renewable_kw=rng.uniform(0, 20, (days, 2, slots)),
        training=rng.uniform(5, 10, (days, 3, slots)) * slot_minutes / 60,
        inference=rng.uniform(20, 30, (days, 1, slots)),
        carry_over=True,
        jobs=cases.job_log(*[(*row, np.inf, at % 2) for at, row in enumerate(rows)]),
        calls=cases.call_list((0, 24 * days - 36, 24 * days - 28, 5), (1, 24 * days - 9, 24 * days - 3, 0)),
        **top,
    )


def test_a_new_policy_in_each_slot_decides_the_same():
    scenario = mixed(lead_hours=12)
    for kept, new in zip(operated(scenario, 3), operated(scenario, 3, afresh=True), strict=True):
        for name in ("grid_kw", "charge_kw", "discharge_kw", "instances", "gpus", "power_cap", "share"):
            assert_array_equal(getattr(kept.plan, name), getattr(new.plan, name))


@pytest.mark.parametrize(
    ("keys", "shock"),
    [
        ({"days": 2}, "none"),
        ({"days": 3, "lead_hours": 32}, "none"),
        ({"slot_minutes": 1440}, "none"),
        ({"slot_minutes": 20}, "none"),
        ({}, "gpu-loss=0.5"),
        ({}, "gpu-loss=1"),
        ({}, "battery-failure"),
    ],
)
def test_it_keeps_the_hard_limits_with_no_past_at_any_slot_length_and_under_shocks(keys, shock):
    outcomes = operated(mixed(**keys), 2, shock=shock)
    assert all(np.isfinite(one.metrics["total_cost"]) for one in outcomes)
    assert shock == "gpu-loss=1" or outcomes[-1].metrics["done_gpu_hours"] > 0
