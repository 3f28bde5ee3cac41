"""Days of four six-hour slots whose best plan can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from cases import config, scenario, service, site, training_class
from numpy.testing import assert_allclose
from scipy import optimize

from dcenv import InputError, Settings, check_plan, simulate
from policies.oracle import Oracle
from policies.scheduling import Start, schedule
from policies.uncertainty.sets import Box, Ellipsoid, Samples, WassersteinBall

BATTERY = {"capacity_kwh": 120, "charge_kw": 50, "discharge_kw": 50, "efficiency": 1.0, "soc_start": 0.5}
LOSSY = BATTERY | {"efficiency": 0.8}
both_ways = pytest.mark.parametrize("exact", [False, True])


def planned(case, exact=False, **changes):
    day = case.day(0)
    series = {"renewable": day.renewable_kw, "training": day.training, "inference": day.inference}
    sets = {name: [Box(row, row) for row in rows] for name, rows in series.items()}
    plan = schedule(case.briefing(0, Settings(exact=exact)), **sets | changes)
    if "start" not in changes:
        check_plan(case.fleet, plan)
    return plan


def cost(case, plan):
    return (case.briefing(0).energy_cost * plan.grid_kw).sum() * case.fleet.slot_hours


@both_ways
def test_training_waits_for_the_cheapest_slot_within_its_delay(exact):
    case = scenario(classes=[training_class()], price=[0.3, 0.2, 0.1, 0.4], training=[60, 120, 0, 6])
    plan = planned(case, exact)
    assert_allclose(plan.gpus[0, 0], [0, 10, 20, 1])
    assert cost(case, plan) == pytest.approx(60 * 0.2 + 120 * 0.1 + 6 * 0.4)
    assert plan.notes["bound"] == pytest.approx(cost(case, plan))


def test_a_carbon_price_moves_work_unless_residency_holds_it():
    classes = [training_class(), training_class("local", sites=["a"])]
    terms = {"price": [[0.1], [0.12]], "carbon": [[0.5], [0.1]], "training": 6}
    cheap, clean = (scenario([site(), site("b")], classes, carbon_price=tax, **terms) for tax in (0, 0.1))
    assert_allclose(planned(cheap).gpus.sum(axis=2), [[4, 4], [0, 0]])
    assert_allclose(planned(clean).gpus.sum(axis=2), [[0, 4], [4, 0]])


@both_ways
def test_instances_are_whole_and_draw_idle_plus_busy_power(exact):
    case = scenario(
        [site(pue=1.5, it_scale=2, base_it_kw=10)], services=[service()], inference=[0, 8, 8.1, 20]
    )
    plan = planned(case, exact)
    assert plan.instances[0, 0, 0].tolist() == [0, 1, 2, 3]
    assert_allclose(plan.grid_kw[0], 15 + 3 * (np.array([0, 1, 2, 3]) + 0.2 * np.array([0, 8, 8.1, 20])))


@both_ways
def test_a_remainder_goes_on_a_small_instance(exact):
    # The small config carries 2 a second for 0.8 kW; a third large instance would take 1.4 kW for them.
    small = config(gpus=1, rate=4.0, idle_kw=0.4, peak_kw=1.2)
    case = scenario(services=[service(configs=[config(), small])], inference=18)
    assert planned(case, exact).instances[0, 0, :, 0].tolist() == [2, 1]


@both_ways
def test_scarce_gpus_go_to_the_config_that_needs_fewest(exact):
    lean = config(gpus=1, peak_kw=9.0)
    case = scenario([site(inference_gpus=7)], services=[service(configs=[config(), lean])], inference=33)
    plan = planned(case, exact)
    assert plan.instances[0, 0, :, 0].tolist() == [2, 3]
    assert_allclose(plan.rate[0, 0, :, 0], [16, 17])


def test_a_site_that_seems_to_have_gpus_to_spare_still_keeps_its_limit():
    # At the day's mix, b runs out of power (20 kW) before GPUs. But a, with one GPU, is cheapest and takes
    # the hot service, which leaves b only the cool one: 10 GPUs for 10 kW. The other 10 kW must go to c.
    hot = service("hot", configs=[config(gpus=1, idle_kw=100.0, peak_kw=100.0)])
    cool = service("cool", configs=[config(gpus=1, idle_kw=1.0, peak_kw=1.0)])
    sites = [site(inference_gpus=1), site("b", inference_gpus=10, grid_max_kw=20), site("c")]
    case = scenario(sites, services=[hot, cool], price=[[0.1], [0.2], [0.3]], inference=[[8], [160]])
    plan = planned(case)
    assert_allclose(plan.grid_kw[:, 0], [100, 10, 10])
    assert plan.notes["bound"] == pytest.approx(cost(case, plan))


@both_ways
def test_the_battery_buys_low_and_ends_where_it_began(exact):
    case = scenario([site(base_it_kw=100, battery=LOSSY)], price=[0.1, 0.5, 0.2, 0.25])
    plan = planned(case, exact)
    assert_allclose(plan.charge_kw[0], [60 / 0.8 / 6, 0, 60 / 0.8 / 6, 0], atol=1e-9)
    assert_allclose(plan.discharge_kw[0], [0, 120 * 0.8 / 6, 0, 0], atol=1e-9)


@both_ways
def test_negative_prices_draw_work_but_burn_nothing(exact):
    hungry = config(gpus=1, idle_kw=5.0, peak_kw=9.0)
    case = scenario(
        [site(), site("b")],
        [training_class()],
        [service(configs=[config(), hungry])],
        price=[[0.1] * 4, [0.2, -0.5, 0.2, 0.2]],
        renewable_kw=[[0], [0.0]],
        training=[60, 0, 0, 0],
        inference=12,
    )
    plan = planned(case, exact)
    assert_allclose(plan.grid_kw, [[4.4, 0, 4.4, 4.4], [0, 14.4, 0, 0]], atol=1e-9)
    assert plan.notes["bound"] <= cost(case, plan) + 1e-9


@both_ways
def test_negative_prices_do_not_curtail_renewables_to_buy_instead(exact):
    case = scenario([site(base_it_kw=10)], price=-1.0, renewable_kw=[0, 4, 10, 30])
    assert_allclose(planned(case, exact).grid_kw[0], [10, 6, 0, 0])


@both_ways
def test_negative_prices_do_not_spread_requests_over_idle_instances(exact):
    case = scenario([site(), site("b"), site("c")], services=[service()], price=-1.0, inference=12)
    assert planned(case, exact).instances.sum(axis=(0, 1, 2)).tolist() == [2] * 4


def test_work_goes_where_a_negative_price_is_really_paid():
    # Site a pays more for a kW, but its own renewables would carry most of the 100 kW.
    terms = {"price": [[-1.0], [-0.3]], "renewable_kw": [[90], [0]], "training": 600}
    case = scenario([site(), site("b")], [training_class(max_delay_slots=0)], **terms)
    plan = planned(case)
    assert_allclose(plan.grid_kw, [[0] * 4, [100] * 4])
    assert plan.notes["bound"] == pytest.approx(cost(case, plan), rel=1e-3)


def test_free_power_goes_to_the_frugal_plan():
    hungry = config(gpus=1, idle_kw=5.0, peak_kw=9.0)
    services = [service(configs=[hungry, config()])]
    case = scenario([site(battery=LOSSY)], services=services, renewable_kw=500, inference=12)
    plan = planned(case)
    assert plan.instances[0, 0].tolist() == [[0] * 4, [2] * 4]
    assert not plan.charge_kw.any()


def test_an_ellipsoid_pools_independent_arrivals_and_samples_pool_opposed_ones():
    case = scenario(classes=[training_class()], price=[9, 0.1, 9, 9])
    center = np.array([60.0, 60, 0, 0])
    ellipsoid = Ellipsoid(center, np.array([18.0, 24, 0, 0]))
    assert_allclose(planned(case, training=[ellipsoid]).gpus[0, 0], [0, (120 + 30) / 6, 0, 0])
    samples = Samples(np.array([[90.0, 30, 0, 0], [30, 102, 0, 0]]))
    assert_allclose(planned(case, training=[samples]).gpus[0, 0], [0, 132 / 6, 0, 0])


def test_nothing_is_planned_below_zero():
    case = scenario([site(base_it_kw=5)], [training_class()], [service()], price=[9, 0.1, 9, 9])
    low, high = np.full(4, -50.0), np.array([-30.0, 6, -1, 0])
    plan = planned(case, renewable=[Box(low, high)], training=[Box(low, high)], inference=[Box(low, high)])
    assert_allclose(plan.grid_kw[0], [5, 5 + 1 + 2.2, 5, 5])


def test_without_shifting_work_runs_on_arrival_in_proportion_to_the_pools():
    sites = [site(training_gpus=100, inference_gpus=300), site("b", training_gpus=300, inference_gpus=100)]
    price = [[0.9, 0.1, 0.1, 0.1], [2] * 4]
    case = scenario(sites, [training_class()], [service()], price=price, training=24, inference=40)
    plan = planned(case, shift=False)
    assert_allclose(plan.share[:, 0, :, 0], [[0.25] * 4, [0.75] * 4])
    assert_allclose(plan.rate[:, 0, 0], [[30] * 4, [10] * 4])


@both_ways
def test_demand_past_the_fleet_fills_it_and_is_flagged(exact):
    sites = [site(training_gpus=10, inference_gpus=9)]
    plan = planned(
        scenario(sites, [training_class()], [service()], training=6e3, inference=[1e4, 3, 0, 0]), exact
    )
    assert plan.notes["uncovered"] == 1
    assert_allclose(plan.gpus, 10)
    assert_allclose(plan.rate[0, 0, 0], [32, 3, 0, 0])


def test_margins_are_given_up_before_anyone_s_expected_demand():
    # Expected demand takes 8 + 2 + 4 kW of the 16, and the margins would take three times as much again.
    thrifty, hungry = ([config(idle_kw=kw, peak_kw=kw)] for kw in (0.2, 0.8))
    services = [service("thrifty", configs=thrifty), service("hungry", configs=hungry)]
    case = scenario([site(grid_max_kw=16)], [training_class()], services)
    wide = [Ellipsoid(np.full(4, center), np.full(4, 3 * center)) for center in (24.0, 80.0, 80.0)]
    plan = planned(case, training=wide[:1], inference=wide[1:])
    assert plan.notes["uncovered"] == 1
    assert plan.rate.sum(axis=(0, 2)).min() > 80 - 0.01
    assert plan.gpus.sum() > 16 - 0.01


def test_base_load_past_the_grid_limit_leaves_the_work_to_other_sites():
    sites = [site(base_it_kw=20, grid_max_kw=15), site("b")]
    plan = planned(scenario(sites, [training_class(max_delay_slots=0)], price=[[0.1], [1]], training=6))
    assert plan.notes["uncovered"] == 1
    assert_allclose(plan.grid_kw, [[15] * 4, [1] * 4])


def test_rounding_respects_a_grid_limit_that_pinned_training_fills():
    sites = [site(grid_max_kw=13.5), site("b")]
    classes = [training_class(max_delay_slots=0, sites=["a"])]
    plan = planned(scenario(sites, classes, [service()], price=[[0.1], [5]], training=60, inference=10))
    assert plan.notes["uncovered"] == 0
    assert plan.instances[:, 0, 0, 0].tolist() == [1, 1]


def test_the_oracle_plans_for_the_day_itself():
    case = scenario(services=[service()], inference=[1, 2, 3, 4], renewable_kw=1)
    plan = Oracle().plan_in_hindsight(case.briefing(0), case.day(0))
    assert_allclose(plan.grid_kw[0], [0.2, 0.4, 0.6, 0.8])
    assert_allclose(plan.bands["inference"], [[[1, 2, 3, 4]]] * 2)


def test_a_restart_runs_the_backlog_by_its_deadlines():
    case = scenario(
        classes=[training_class(max_delay_slots=2)], price=[1, 1, 0.5, 0.1], training=[99, 99, 6, 0]
    )
    plan = planned(case, start=Start(2, np.zeros(1), np.array([[12.0, 30.0]])))
    assert_allclose(plan.gpus[0, 0], [0, 0, 2, 6])
    assert_allclose(plan.share[0, 0], [[0, 0, 1], [0, 0, 1], [0, 1, 0], [1, 0, 0]])


def test_a_restart_brings_the_battery_as_near_home_as_it_can():
    case = scenario([site(base_it_kw=100, battery=BATTERY | {"charge_kw": 4})], price=[1, 1, 1, 9])
    plan = planned(case, start=Start(3, np.zeros(1), np.zeros((0, 3))))
    assert_allclose(plan.charge_kw[0], [0, 0, 0, 4])
    assert plan.notes["uncovered"] == 0


@pytest.mark.parametrize(("saving", "gpus"), [(0.03, [10, 0]), (0.05, [0, 10])])
def test_a_commitment_is_left_only_for_more_than_both_premiums(saving, gpus):
    case = scenario(classes=[training_class()], price=[0.2, 0.2 - saving, 1, 1], training=[60, 0, 0, 0])
    start = Start(0, np.zeros(1), np.zeros((1, 0)), committed_kw=np.array([[10.0, 0, 0, 0]]))
    assert_allclose(planned(case, start=start).gpus[0, 0, :2], gpus)


def test_a_commitment_is_not_met_by_burning_power():
    case = scenario(services=[service()], price=0.001, inference=8, renewable_kw=1)
    start = Start(0, np.zeros(1), np.zeros((0, 0)), committed_kw=np.full((1, 4), 50.0))
    assert_allclose(planned(case, start=start).grid_kw, 1.6)


def test_a_restart_can_round_its_first_slot_alone():
    case = scenario(services=[service()], inference=12)
    start = Start(1, np.zeros(1), np.zeros((0, 1)))
    assert planned(case, start=start).instances[0, 0, 0].tolist() == [0, 2, 2, 2]
    assert_allclose(
        planned(case, start=replace(start, round_first_only=True)).instances[0, 0, 0], [0, 2, 1.5, 1.5]
    )


def test_sets_of_the_wrong_number_or_shape_are_named():
    case = scenario(services=[service()])
    with pytest.raises(InputError, match="1 inference sets"):
        planned(case, inference=[])
    with pytest.raises(InputError, match="inference:chat"):
        planned(case, inference=[Box(np.zeros(4), np.full(4, np.nan))])


@pytest.mark.parametrize("seed", range(3))
def test_a_full_cheap_site_is_no_shortfall_while_a_dear_one_has_room(seed):
    # The samples differ by less than the tolerance to which their rows are stated.
    days = 9000 + np.random.default_rng(seed).uniform(0, 6e-4, (40, 4))
    case = scenario([site(), site("b")], [training_class()], price=[[0.1], [0.2]])
    plan = planned(case, training=[WassersteinBall(days, 0, 0.2)])
    assert plan.notes["uncovered"] == 0
    assert cost(case, plan) == pytest.approx(24 * (1000 * 0.1 + 500 * 0.2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_an_exact_plan_under_negative_prices_is_the_optimum_of_a_plain_program(seed):
    rng, slots = np.random.default_rng(seed), 24
    price = rng.normal(0.05, 0.02, slots)
    price[8:16] = -rng.uniform(0.01, 0.1, 8)
    battery = {"capacity_kwh": 200, "charge_kw": 80, "discharge_kw": 80, "efficiency": 0.9}
    case = scenario([site(base_it_kw=100, battery=battery)], slot_minutes=60, price=price)
    found = simulate(case.fleet, case.day(0), planned(case, exact=True), engine="analytic").metrics

    # Charging, discharging, and a switch between them, for each slot.
    eye, none, sums = np.eye(slots), np.zeros((slots, slots)), np.tri(slots)
    room = np.append(np.full(slots - 1, 100.0), 0)
    rows = [
        optimize.LinearConstraint(np.hstack([0.9 * sums, -sums / 0.9, none]), -room, room),
        optimize.LinearConstraint(np.hstack([eye, none, -80 * eye]), ub=0),
        optimize.LinearConstraint(np.hstack([none, eye, 80 * eye]), ub=80),
    ]
    costs, whole = np.concatenate([price, -price, 0 * price]), np.repeat([0, 0, 1], slots)
    best = optimize.milp(costs, constraints=rows, integrality=whole, options={"mip_rel_gap": 0})
    assert found["total_cost"] == pytest.approx(best.fun + 100 * price.sum(), abs=0.02)
