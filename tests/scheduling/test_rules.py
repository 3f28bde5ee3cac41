"""A user's own rows and costs, and limits by slot. Made-up days have four six-hour slots."""

from dataclasses import replace

import numpy as np
import pytest
from cases import config, scenario, service, site, training_class
from numpy.testing import assert_allclose
from random_plans import assert_sound, excesses, random_problem

import dcenv
from dcenv import InputError, Settings, check_plan, planned_load_kw, simulate
from dcenv.scenario.generator import scaled
from policies.scheduling import Likely, Limits, Start, schedule
from policies.uncertainty.sets import Box

both_ways = pytest.mark.parametrize("exact", [False, True])
BATTERY = {"capacity_kwh": 600, "charge_kw": 50, "discharge_kw": 50, "efficiency": 0.8, "soc_start": 0.5}


def ramp(most_kw):
    def rules(draft):
        step_kw = draft.grid_kw[:, 1:] - draft.grid_kw[:, :-1]
        draft.require(step_kw, at_least=-most_kw, at_most=most_kw, name="ramp")

    return rules


def steepest(grid_kw):
    return np.abs(np.diff(grid_kw)).max(initial=0)


def exactly(day):
    series = {"renewable": day.renewable_kw, "training": day.training, "inference": day.inference}
    return {name: [Box(row, row) for row in rows] for name, rows in series.items()}


def planned(case, exact=False, **more):
    return schedule(case.briefing(0, Settings(exact=exact)), **exactly(case.day(0)), **more)


def waiting_work(**changes):
    """40 GPUs' work for a slot, which may run in any. The last is the cheapest."""
    terms = {"price": [0.4, 0.3, 0.2, 0.1], "training": [240, 0, 0, 0]} | changes
    return scenario(classes=[training_class(max_delay_slots=3)], **terms)


@both_ways
def test_work_climbs_to_the_cheapest_slot_as_fast_as_the_ramp_allows(exact):
    # x + (x + 10) + (x + 20) = 40
    plan = planned(waiting_work(), exact, rules=ramp(10))
    assert_allclose(plan.grid_kw[0], np.array([0, 10, 40, 70]) / 3, atol=1e-6)
    assert plan.notes["gap"] == pytest.approx(0, abs=1e-6)
    assert "bound" not in plan.notes


@both_ways
@pytest.mark.parametrize(("price", "gpus"), [(0.5, [0, 0, 0, 40]), (0.7, [0, 0, 25, 15])])
def test_a_cost_is_in_the_scenarios_currency(exact, price, gpus):
    # A kW that moves from the last slot to the one before costs 6 h × 0.1 more.
    def rules(draft):
        above_kw = draft.variable()
        draft.require(draft.grid_kw[0, 3] - 15, at_most=above_kw)
        draft.pay(price * above_kw)

    assert_allclose(planned(waiting_work(), exact, rules=rules).gpus[0, 0], gpus, atol=1e-6)


def test_a_high_cost_leaves_no_demand_uncovered():
    plan = planned(waiting_work(), rules=lambda draft: draft.pay(1e5 * draft.gpus))
    assert plan.gpus.sum() == pytest.approx(40)


@both_ways
def test_the_idle_power_of_whole_instances_counts(exact):
    # 12 requests a second take 3.9 kW on 1.5 instances, and 4.4 on two.
    # The best plan leaves two at the cheap site, with the 10 that fit in 4 kW.
    case = scenario([site(), site("b")], services=[service()], price=[[0.1], [1.0]], inference=12)
    plan = planned(case, exact, rules=lambda draft: draft.require(draft.grid_kw[0], at_most=4))
    assert plan.grid_kw[0].max() <= 4 + 1e-6
    assert not exact or plan.rate[0] == pytest.approx(10)
    assert_allclose(plan.rate.sum(axis=(0, 1, 2)), 12)


@both_ways
def test_no_power_is_bought_only_to_be_curtailed(exact):
    # The sun comes up in the second slot, so the first may draw only 10 of its 30 kW. The battery gives 20.
    case = scenario([site(base_it_kw=30, battery=BATTERY)], price=0.1, renewable_kw=[0, 200, 200, 200])
    plan = planned(case, exact, rules=ramp(10))
    assert plan.discharge_kw[0, 0] >= 20 - 1e-6
    assert steepest(simulate(case.fleet, case.day(0), plan, engine="analytic").flows["grid_kw"]) <= 10 + 1e-6
    with pytest.raises(InputError, match="'ramp' by 20"):
        planned(scenario([site(base_it_kw=30)], renewable_kw=[0, 200, 200, 200]), exact, rules=ramp(10))


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["box", "ellipsoid", "samples", "ball"])
def test_on_any_fleet_a_plan_keeps_the_rules_or_is_refused(shape):
    kept = 0
    for seed in range(16):
        case, sets = random_problem(seed, shape)
        briefing = case.briefing(0, Settings(time_limit=1))
        most_kw = 0.8 * steepest(schedule(briefing, **sets).grid_kw)
        try:
            plan = schedule(briefing, **sets, rules=ramp(most_kw))
        except InputError as error:
            assert "keeps the rules" in str(error)
            continue
        check_plan(case.fleet, plan)
        net_kw = planned_load_kw(case.fleet, plan) + plan.charge_kw - plan.discharge_kw
        needed_kw = (net_kw - case.day(0).renewable_kw).clip(0, case.fleet.grid_max_kw[:, None])
        assert max(steepest(needed_kw), steepest(plan.grid_kw)) <= most_kw + 1e-3
        if not plan.notes["uncovered"]:
            assert excesses(case.fleet, plan, sets["training"], sets["inference"]).max() < 1e-5
        kept += 1
    assert kept >= 10


def test_rounding_leaves_room_where_nothing_else_can_give_way():
    case = scaled(dcenv.load_scenario("paper"), 10, 1)
    sites = tuple(one.model_copy(update={"battery": None}) for one in case.spec.sites)
    traces = replace(case.traces, training=0 * case.traces.training)
    case = replace(case, spec=case.spec.model_copy(update={"sites": sites}), traces=traces)
    most_kw = 0.4 * steepest(planned(case).grid_kw)
    plan = planned(case, rules=ramp(most_kw))
    assert steepest(plan.grid_kw) <= most_kw + 1e-3
    assert plan.notes["gap"] < 0.01
    assert not plan.notes["uncovered"] and "timed_out" not in plan.notes


def test_a_rule_may_tie_a_large_fleets_sites_together():
    case = scaled(dcenv.load_scenario("tiny"), 45, 1)
    most_kw = 0.9 * planned(case).grid_kw.sum(axis=0).max()
    plan = planned(case, rules=lambda draft: draft.require(draft.grid_kw.sum(axis=0), at_most=most_kw))
    assert plan.grid_kw.sum(axis=0).max() == pytest.approx(most_kw, rel=1e-5)
    assert not plan.notes["uncovered"]


def test_joined_days_really_draw_what_the_rules_allow():
    case = dcenv.load_scenario("operator")
    briefing, day = case.briefing(9), case.day(9)
    free, plan = (schedule(briefing, **exactly(day), rules=rules) for rules in (None, ramp(60)))
    assert briefing.start and not plan.notes["uncovered"]
    assert steepest(plan.grid_kw) <= 60 + 1e-3 < steepest(free.grid_kw)


def test_work_is_not_put_off_past_midnight_to_dodge_a_cost():
    case = scenario(
        classes=[training_class(max_delay_slots=3)],
        days=3,
        carry_over=True,
        price=[0.4, 0.3, 0.2, 0.1],
        training=[0, 0, 0, 60],
    )
    plan = planned(case, rules=lambda draft: draft.pay(6 * draft.gpus))
    assert_allclose(plan.gpus[0, 0], [0, 0, 0, 10], atol=1e-6)


def test_rules_hold_in_a_replan_with_coarse_slots_and_a_likely_day():
    case = dcenv.load_scenario("tiny")
    briefing, day, fleet = case.briefing(7), case.day(7), case.fleet
    switches = {"round_first_only": True, "oldest_first": True, "coarse": 3}
    start = Start(5, fleet.start_kwh, np.zeros((len(fleet.classes), 5)), **switches)
    likely = Likely(day.renewable_kw, 0.8 * day.training, 0.5 * day.inference, together=0.2)
    plan = schedule(briefing, **exactly(day), start=start, likely=likely, rules=ramp(10))
    assert steepest(plan.grid_kw[:, 5:]) == pytest.approx(10, abs=1e-3)
    assert plan.grid_kw[:, 5].max() > 10  # the slots that have passed are no part of the draft


def test_demand_gives_way_to_a_rule():
    plan = planned(waiting_work(), rules=lambda draft: draft.require(draft.gpus.sum(), at_most=30))
    assert plan.notes["uncovered"]
    assert plan.gpus.sum() == pytest.approx(30)


@both_ways
@pytest.mark.parametrize(
    ("rules", "said"),
    [
        (lambda d: d.require(d.grid_kw, at_most=[50, 50, 18, 50], name="cap"), r"'cap' by 12 at .*\[0, 2\]"),
        (lambda d: d.require(2 * d.charge_kw.sum(), at_least=5), r"the rule number 1 by 5\."),
        (lambda d: d.pay(-d.variable(2)), "fall without end"),
        (lambda d: d.require(d.grid_kw, at_most=np.nan), "rule number 1 .* not a finite number"),
        (lambda d: d.pay(d.grid_kw * np.nan), "not a finite number"),
        (lambda d: d.pay(d.grid_kw * d.grid_kw), "must be linear"),
    ],
)
def test_rules_that_no_plan_can_keep_are_named(exact, rules, said):
    with pytest.raises(InputError, match=said):
        planned(scenario([site(base_it_kw=30)]), exact, rules=rules)


@both_ways
def test_a_rule_that_only_part_of_an_instance_keeps_is_refused(exact):
    case = scenario(services=[service()], inference=2)  # a quarter of an instance, which idles at 1 kW
    with pytest.raises(InputError, match="keeps the rules with whole instances"):
        planned(case, exact, rules=lambda draft: draft.require(draft.grid_kw, at_least=0.5, at_most=0.9))


@pytest.mark.parametrize("shape", ["ellipsoid", "samples", "ball"])
def test_a_rule_that_never_binds_keeps_no_gpus_for_a_negative_price(shape):
    case, sets = random_problem(19 if shape == "samples" else 1, shape)
    plan = schedule(case.briefing(0), **sets, rules=ramp(1e6))
    assert case.day(0).price.min() < 0
    assert_sound(case, sets, plan)


def test_a_draft_computes_as_numpy_does():
    case = dcenv.load_scenario("tiny")
    weights = np.random.default_rng(0).normal(size=case.fleet.slots)

    def amounts(plan):
        mixed = (3 - weights * plan.grid_kw[::-1])[:, None] + plan.gpus / 4 - plan.charge_kw.sum(axis=0)
        return mixed.sum(axis=(0, -1)) + sum(plan.discharge_kw[0, weights > 0]) + (-plan.gpus[..., 2]).sum()

    found = []
    plan = planned(case, rules=lambda draft: found.append(amounts(draft)))
    values = np.concatenate(
        [one.ravel() for one in (plan.grid_kw, plan.charge_kw, plan.discharge_kw, plan.gpus)]
    )
    [linear] = found
    assert_allclose(
        (linear._factors * values[linear._columns]).sum(axis=-1) + linear._constant, amounts(plan)
    )


@both_ways
@pytest.mark.parametrize("name", ["training_gpus", "grid_max_kw"])
def test_work_keeps_to_limits_by_slot(exact, name):
    plan = planned(waiting_work(), exact, limits=Limits(**{name: [[100, 100, 0, 15]]}))
    assert_allclose(plan.gpus[0, 0], [0, 25, 0, 15], atol=1e-6)


@both_ways
def test_requests_leave_a_site_in_the_slots_where_it_lacks_gpus(exact):
    case = scenario([site(), site("b")], services=[service()], price=[[0.1], [0.2]], inference=24)
    plan = planned(case, exact, limits=Limits(inference_gpus=[[6, 4, 1, 6], [99] * 4]))
    assert plan.instances[:, 0, 0].tolist() == [[3, 2, 0, 3], [0, 1, 3, 0]]


def test_a_coarse_slot_keeps_the_lowest_of_its_limits():
    case = waiting_work()
    start = Start.of_day(case.briefing(0), round_first_only=True, oldest_first=True, coarse=2)
    plan = planned(case, start=start, limits=Limits(grid_max_kw=[[100, 100, 100, 15]]))
    assert_allclose(plan.grid_kw[0], [0, 10, 15, 15], atol=1e-6)


def test_limits_give_the_plan_of_a_fleet_that_has_only_so_much():
    def world(**less):
        rng, terms = np.random.default_rng(0), {"days": 9, "carry_over": True}
        terms |= {
            name: rng.uniform(0, top, (9, 1, 4)) for name, top in (("training", 200), ("inference", 40))
        }
        services = [service(configs=[config(), config(gpus=8, rate=60.0, peak_kw=9.0)])]
        sites = [site(**less), site("b")]
        return scenario(sites, [training_class()], services, price=rng.uniform(0.1, 0.3, (9, 2, 4)), **terms)

    less = {"training_gpus": 9, "inference_gpus": 6, "grid_max_kw": 14}
    limits = Limits(**{name: [most, np.inf] for name, most in less.items()})
    sets = exactly(world().day(7))
    limited, smaller = (
        schedule(world().briefing(7), **sets, limits=limits),
        schedule(world(**less).briefing(7), **sets),
    )
    for name in ("grid_kw", "instances", "gpus", "share"):
        assert_allclose(getattr(limited, name), getattr(smaller, name), atol=1e-9)


@pytest.mark.parametrize("values", [-1, np.nan, [1, 2, 3, 4]])
def test_bad_limits_are_named(values):
    with pytest.raises(InputError, match=r"limits\.training_gpus must be 0 or more"):
        planned(waiting_work(), limits=Limits(training_gpus=values))
