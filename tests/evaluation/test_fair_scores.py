"""A score follows what a plan buys and does, and not what it says."""

import re
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import dcenv
from dcenv.evaluation.intervals import rate_interval
from dcenv.report.page import render
from dcenv.report.study import Study

DAYS = 12
SITES = [cases.site("a", grid_max_kw=500), cases.site("b", grid_max_kw=500)]
RANDOM = np.random.default_rng(0)
# An instance carries 8 requests a second, and the plan has 3 and 2 of them.
BUSY = cases.scenario(
    SITES,
    [cases.training_class()],
    [cases.service()],
    days=DAYS,
    renewable_kw=RANDOM.uniform(0, 10, (DAYS, 2, 4)),
    training=RANDOM.uniform(30, 61, (DAYS, 1, 4)),
    inference=RANDOM.uniform(25, 37, (DAYS, 1, 4)),
)


def honest(fleet):
    plan = dcenv.Plan.empty(fleet)
    plan.instances[:, 0, 0], plan.rate[:, 0, 0] = [[3], [2]], [[24], [12]]
    plan.gpus[0], plan.share[0, ..., 0] = 10, 1
    plan.grid_kw = dcenv.planned_load_kw(fleet, plan) - 2
    return plan


class DayAhead(dcenv.Policy):
    def __init__(self, edit=lambda plan: None):
        self.edit = edit

    def plan(self, briefing):
        plan = honest(briefing.fleet)
        self.edit(plan)
        return plan


class Replanning(dcenv.IntradayPolicy):
    def __init__(self, edit=lambda plan: None, committed=1.0):
        self.edit, self.committed = edit, committed

    def plan(self, briefing):
        plan = honest(briefing.fleet)
        return replace(plan, grid_kw=self.committed * plan.grid_kw)

    def decide(self, now):
        plan = honest(now.briefing.fleet)
        self.edit(plan)
        names = ("grid_kw", "charge_kw", "discharge_kw", "instances", "rate", "gpus")
        return dcenv.SlotDecision(
            *(getattr(plan, name)[..., now.slot] for name in names), plan.share[:, :, now.slot]
        )


def summary(scenario=BUSY, **policies):
    results = dcenv.compare(scenario, policies, test_days=scenario.days, engine="analytic")
    return results.summary.set_index("policy")


def metrics(plan, demand):
    day = replace(BUSY.day(0), inference=np.full((1, 4), float(demand)))
    return dcenv.simulate(BUSY.fleet, day, plan, engine="analytic").metrics


@pytest.mark.parametrize("factor", [1, 2, 1000])
@pytest.mark.parametrize(("demand", "violated"), [(36, 0), (37, 1), (40, 1)])
def test_a_rate_counts_only_as_far_as_each_pool_carries_its_part(factor, demand, violated):
    # Site a gets two thirds of the requests, and is full at 36 in all, though the two could carry 40.
    plan = honest(BUSY.fleet)
    plan.rate *= factor
    assert metrics(plan, demand)["violation_inference"] == violated


def test_a_day_ahead_rate_raised_within_capacity_needs_power():
    plan = honest(BUSY.fleet)
    plan.rate /= 2
    plan.grid_kw = dcenv.planned_load_kw(BUSY.fleet, plan)
    dark = replace(BUSY.day(0), renewable_kw=np.zeros((2, 4)))
    rates = []
    for factor in (1, 2):
        found = dcenv.simulate(BUSY.fleet, dark, replace(plan, rate=factor * plan.rate), engine="analytic")
        rates.append([found.metrics["violation_power"], found.metrics["violation_inference"]])
    assert rates == [[0, 1], [1, 0]]


@pytest.mark.slow
@given(
    st.sampled_from([DayAhead, Replanning]),
    st.lists(st.floats(-3, 3), min_size=4, max_size=4),
    st.floats(0, 500),
    st.floats(0, 1e-3),
    st.sampled_from(["violation_power_low", "violation_inference_low", "power_judged", "verdict", "days"]),
)
def test_no_edit_that_leaves_cost_and_service_alone_improves_the_score(kind, powers, grid_kw, sliver, note):
    def edit(plan):
        plan.notes[note] = 0
        plan.share[:, 0, :, 0], plan.gpus[1] = [[1 - sliver], [sliver]], 0.1
        # A day-ahead plan that lowers its rates gives up demand that it could have claimed, to save power.
        plan.rate *= 10.0 ** (np.array(powers) if kind is Replanning else np.abs(powers))
        if kind is Replanning:
            plan.grid_kw[:] = grid_kw

    both = summary(plain=kind(), edited=kind(edit))
    plain, edited = both.loc["plain"], both.loc["edited"]
    for same in ("realized_cost", "slo_miss_share", "done_gpu_hours"):
        assert edited[same] == approx(plain[same], rel=1e-3)
    assert (edited["days"], edited["power_judged"]) == (DAYS, kind is DayAhead)
    judged = ["violation_training", "violation_inference", *["violation_power"] * (kind is DayAhead)]
    assert min(plain[judged]) > 0
    for name in (*judged, "worst_rate"):
        assert edited[name] >= plain[name] - 1e-12
    assert min(edited["violation_power_low"], edited["violation_inference_low"]) > 0 or kind is Replanning
    order = ["kept", "borderline", "broke"]
    assert order.index(edited["verdict"]) >= order.index(plain["verdict"])


CALM = cases.scenario(SITES, [cases.training_class()], [cases.service()], days=40, training=30, inference=20)


@pytest.mark.slow
def test_power_decides_the_verdict_only_where_it_is_bought():
    rows = summary(CALM, bought=DayAhead(), declared=Replanning())
    assert list(rows["violation_power"]) == [1, 1]
    assert list(rows["verdict"]) == ["broke", "kept"]
    assert list(rows["constraints"]) == [8 + 2 + 1 + 1, 2 + 1 + 1]


def test_power_that_is_not_judged_is_no_breaking_point():
    results = dcenv.stress(CALM, [Replanning()], "none", test_days=2, engine="analytic")
    points = results.tables["breaking_points"].set_index("shock")
    assert not points["broken_unshocked"].any()
    assert (points["breaking_point"]["surge"], points["constraint"]["surge"]) == (2, "violation_inference")


@pytest.mark.slow
def test_a_zero_commitment_wins_nothing():
    def buy_enough(plan):
        plan.grid_kw += 2

    policies = {"safe": DayAhead(buy_enough), "zero": Replanning(committed=0)}
    results = dcenv.compare(CALM, policies, test_days=20, engine="analytic")
    assert list(results.summary["planned_cost"] > 0) == [True, False]
    assert Study(results).cases[0].ranked("kept", by="planned_cost") == ["safe"]
    page = render(results)
    assert "By planned cost alone" not in page
    assert re.search("100%<small>not judged", page)


@pytest.mark.slow
def test_one_bad_slot_is_found_behind_a_kept_average():
    wind = np.full((200, 2, 24), 2.0)
    wind[np.random.default_rng(1).permutation(200)[:60], 1, 5] = 0
    scenario = cases.scenario(
        SITES, [cases.training_class()], [cases.service()], days=200, slot_minutes=60, renewable_kw=wind
    )
    results = dcenv.compare(scenario, [DayAhead()], test_days=200, engine="analytic")
    row = results.summary.iloc[0]
    assert (row["verdict"], row["violation_power"]) == ("kept", approx(0.3 / 48))
    assert (row["worst_constraint"], row["worst_rate"]) == ("power at b, 05:00 UTC", approx(0.3))
    assert row["worst_rate_low"] > 0.1
    assert "DayAhead: power at b, 05:00 UTC, on 30.0% of days; the worst of 52" in render(results)
    assert "violated_constraints" not in results.days


def test_the_worst_of_many_constraints_at_epsilon_seldom_looks_above_it():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(200):
        violated = 1.0 * (rng.random((100, 180)) < 0.1)
        worst = violated[violated.sum(axis=1).argmax()]
        alarms.append([rate_interval(worst, among)[0] > 0.1 for among in (1, 100)])
    uncorrected, corrected = pd.DataFrame(alarms).mean()
    assert corrected <= 0.025 < uncorrected
