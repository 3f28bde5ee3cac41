"""The quick ways for large fleets and fine slots, each against the plain program."""

from dataclasses import replace

import numpy as np
import pytest
from cases import scenario, site, training_class
from random_plans import assert_sound, random_problem

from dcenv import InputError, load_scenario, simulate
from dcenv.scenario.generator import scaled
from policies.oracle import Oracle
from policies.scheduling import Start, planner, schedule
from policies.scheduling.blocks import inference
from policies.uncertainty.sets import Box, Ellipsoid, RoughEllipsoid

pytestmark = pytest.mark.slow


def oracle_plan(case):
    briefing, day = case.briefing(0), case.day(0)
    plan = Oracle().plan_in_hindsight(briefing, day)
    metrics = simulate(case.fleet, day, plan, engine="analytic").metrics
    assert plan.notes["uncovered"] == metrics["violation_training"] == metrics["violation_inference"] == 0
    return metrics["planned_cost"], plan.notes.get("bound")


@pytest.mark.parametrize("name", ["paper", "tiny"])
def test_a_large_fleet_gets_the_optimum_of_the_plain_solve(name, monkeypatch):
    case = scaled(load_scenario(name), 50, 1)
    cost, bound = oracle_plan(case)
    for limit in ("_MANY_SITES", "_VERY_MANY_SITES"):
        monkeypatch.setattr(planner, limit, 0)
    monkeypatch.setattr(planner, "_NEAR_ENOUGH", 1.0)  # however poor so small a sample is
    held_cost, held_bound = oracle_plan(case)
    monkeypatch.setattr(planner, "SAMPLED_PAST", 50)
    plain_cost, plain_bound = oracle_plan(case)
    assert bound == pytest.approx(plain_bound, rel=1e-6)
    assert cost == pytest.approx(plain_cost, rel=1e-3)
    assert 0.97 * plain_bound < held_bound < plain_bound < held_cost < 1.03 * plain_cost


def test_sites_that_the_common_mix_overfills_are_capped(monkeypatch):
    case = scaled(load_scenario("paper"), 45, 1)
    cost, _ = oracle_plan(case)
    capped, cap = [], inference.MergedSites.cap
    monkeypatch.setattr(inference, "_MARGIN", 0.9)
    monkeypatch.setattr(inference.MergedSites, "cap", lambda *given: capped.append(cap(*given)) or capped[-1])
    assert oracle_plan(case)[0] == pytest.approx(cost, rel=2e-3)
    assert capped[0] and not capped[-1]


def test_oldest_first_costs_what_the_best_shares_cost():
    for seed in range(60):
        case, sets = random_problem(seed, "box")
        briefing = case.briefing(0)
        free, queued = (
            schedule(briefing, **sets, start=Start.of_day(briefing, oldest_first=on)) for on in (False, True)
        )
        assert_sound(case, sets, queued)
        assert queued.notes["uncovered"] == free.notes["uncovered"]
        if not free.notes["uncovered"] and case.day(0).price.min() >= 0:
            assert queued.notes["bound"] == pytest.approx(free.notes["bound"], rel=1e-4, abs=1e-3)


def test_a_rough_ellipsoid_is_covered_on_any_fleet():
    for seed in range(60):
        case, sets = random_problem(seed, "ellipsoid")
        sets["training"] = [RoughEllipsoid(one.center, one.axes) for one in sets["training"]]
        assert_sound(case, sets, schedule(case.briefing(0), **sets))


@pytest.mark.parametrize("delay", [0, 1, 5, 8, 17, 200])
def test_windows_cost_little_more_than_cones(delay):
    slots, rng = np.arange(96), np.random.default_rng(delay)
    price = rng.uniform(0.1, 0.2, (2, 24)).repeat(4, axis=1)
    sites = [site(name, training_gpus=10_000) for name in "ab"]
    case = scenario(sites, [training_class(max_delay_slots=delay)], slot_minutes=15, price=price)
    axes = 3 * np.linalg.cholesky(0.8 ** np.abs(slots - slots[:, None]))
    costs = []
    for kind in (Ellipsoid, RoughEllipsoid):
        sets = {"renewable": [Box(0.0 * slots, 0.0 * slots)] * 2, "inference": []}
        sets["training"] = [kind(10 + np.sin(slots / 15), axes)]
        if kind is Ellipsoid and delay == 200:
            sets["training"] = [
                Box(*[sets["training"][0].center] * 2)
            ]  # the cones are slow; this is less still
        plan = schedule(case.briefing(0), **sets)
        assert_sound(case, sets, plan)
        costs.append((price * plan.grid_kw).sum())
    assert "bound" not in plan.notes
    assert costs[0] * (1 - 1e-6) <= costs[1] <= costs[0] * (1.2 if delay == 200 else 1.05)


@pytest.mark.parametrize("name", ["paper", "operator"])
def test_coarse_slots_lose_nothing_where_an_hour_is_all_alike(name):
    hourly = load_scenario(name)
    hourly = replace(hourly, traces=hourly.traces.part(slice(1)))
    classes = tuple(
        one.model_copy(update={"max_delay_slots": 3 * one.max_delay_slots}) for one in hourly.spec.training
    )
    spec = hourly.spec.model_copy(
        update={"slot_minutes": 20, "training": classes, "lead_hours": 0, "carry_over": False}
    )
    series = {
        key: values.repeat(3, axis=2) for key, values in vars(hourly.traces).items() if np.ndim(values) == 3
    }
    series["training"] = series["training"] / 3
    case = replace(hourly, spec=spec, traces=replace(hourly.traces, forecasts={}, **series))
    briefing, day = case.briefing(0), case.day(0)
    kinds = {"renewable": day.renewable_kw, "training": day.training, "inference": day.inference}
    sets, costs = {kind: list(map(Box, rows, rows)) for kind, rows in kinds.items()}, []
    for coarse in (1, 3):
        start = Start.of_day(briefing, round_first_only=True, oldest_first=True, coarse=coarse)
        plan = schedule(briefing, **sets, start=start)
        routed = sum(
            np.roll(plan.share[..., late] * day.training, late, axis=2) for late in range(case.fleet.delays)
        )
        assert routed == pytest.approx(plan.gpus / 3, abs=1e-3)
        gained = (
            plan.charge_kw * case.fleet.efficiency[:, None]
            - plan.discharge_kw / case.fleet.efficiency[:, None]
        )
        assert gained.sum(axis=1) == pytest.approx(0, abs=1e-5)
        costs.append((briefing.energy_cost * plan.grid_kw).sum())
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)
    with pytest.raises(InputError, match=r"start\.coarse is 3"):
        schedule(briefing, **sets, start=Start.of_day(briefing, coarse=3))
