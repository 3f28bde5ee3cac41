"""`ulro-adaptive` as users run it."""

from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm

import dcenv
from policies.adaptive import UlroAdaptive
from policies.adaptive.learner import Learner
from policies.adaptive.pooling import PooledWork, correlation, even_timetable, timetables
from policies.adaptive.settings import AdaptiveSettings
from policies.adaptive.sketch import sketched_shares
from policies.uncertainty.sets import Box, Ellipsoid

NAME = "ulro-adaptive"


def noisy(days=60, slots=4, **changes):
    rng = np.random.default_rng(0)
    fields = {
        "classes": [cases.training_class()],
        "services": [cases.service()],
        "price": rng.uniform(0.05, 0.2, (days, 1, slots)),
        **{name: rng.lognormal(4, 0.25, (days, 1, slots)) for name in ("training", "inference")},
        "renewable_kw": rng.lognormal(2, 0.25, (days, 1, slots)),
    }
    return cases.scenario(days=days, slot_minutes=1440 // slots, **fields | changes)


def run(scenario, test_days, settings=None, **options):
    """Without spare GPUs, which would hide the sets that these tests are about."""
    options = {"engine": "analytic", "jobs": 1, "test_days": test_days} | options
    days = dcenv.compare(
        scenario, NAME, settings={NAME: {"spare_gpus": False} | (settings or {})}, **options
    ).days
    assert len(days) == test_days
    return days.drop(columns="plan_seconds")


def planned_cost(scenario, day, **how):
    policy = NAME if "load" in how else dcenv.make_policy(NAME, spare_gpus=False)
    return dcenv.plan(scenario, policy, day, **how)["energy"].attrs["planned_cost"]


@pytest.mark.parametrize(("routed", "constraints"), [(np.eye(4), 4), (np.ones((1, 4)), 1)])
def test_the_radius_is_the_normal_quantile_of_the_constraints_that_a_timetable_has(routed, constraints):
    samples = np.random.default_rng(0).normal(50, 3, (40_000, 4))
    pool = PooledWork(
        np.full(4, 50.0), 3 * np.eye(4), samples, offset=0.0, epsilon=0.1, settings=AdaptiveSettings()
    )
    assert pool.radius(routed) == pytest.approx(norm.ppf(0.9 ** (1 / constraints)), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("lead_hours", "risk"), [(0, 0.2), (12, 0.1)])
def test_two_days_sets_share_the_risk_of_work_that_passes_midnight_unseen(lead_hours, risk):
    scenario = noisy(400, carry_over=True, lead_hours=lead_hours)
    briefing = scenario.briefing(399, dcenv.Settings(epsilon=0.2))
    learner = Learner(briefing.history, 0.2, AdaptiveSettings(feedback=0))
    learner.catch_up(briefing.history, len(briefing.history))
    [pool] = learner.pooled_work(learner.inputs(briefing)[1], np.zeros(1))
    most = pool.center.sum() + pool.radius(np.ones((1, 4))) * np.linalg.norm(pool.axes.sum(axis=0))
    work = np.random.default_rng(1).lognormal(4, 0.25, (20_000, 4)).sum(axis=1)
    assert (work > most).mean() == pytest.approx(risk, abs=0.045)


def test_the_correlation_of_a_shared_daily_error_is_found():
    rng = np.random.default_rng(0)
    errors = (rng.normal(size=(5000, 1)) + rng.normal(size=(5000, 24))) / np.sqrt(2)
    assert correlation(errors)[0, :3] == pytest.approx([1, 0.5, 0.5], abs=0.08)


def test_an_even_timetable_runs_all_work_in_time():
    assert even_timetable(3, 1).tolist() == [[0.5, 0, 0], [0.5, 0.5, 0], [0, 0.5, 1]]


def test_a_sketch_runs_each_arrival_in_the_cheapest_slot_that_it_may():
    price = np.array([0.4, 0.1, 0.8, 0.2])
    scenario = noisy(2, classes=[cases.training_class(max_delay_slots=1)], price=price)
    nothing, work = [Box(np.zeros(4), np.zeros(4))], [Ellipsoid(np.full(4, 50.0), np.full(4, 5.0))]
    share = sketched_shares(scenario.briefing(1), work, renewable=nothing, inference=nothing)
    by_slot = [[0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0], [0, 0, 1, 1]]
    np.testing.assert_allclose(timetables(share)[0, 0], by_slot, atol=1e-3)


@pytest.mark.slow
def test_pooling_keeps_the_rate_for_less():
    scenario = noisy(
        160, slots=6, classes=[cases.training_class(max_delay_slots=5)], services=[], inference=0
    )
    pooled, boxed = run(scenario, 80), run(scenario, 10, {"pooling": False})
    assert 0.04 < pooled.violation_training.mean() < 0.13
    assert pooled.planned_cost[-10:].mean() < 0.93 * boxed.planned_cost.mean()
    assert not pooled.backstop.any()


@pytest.mark.slow
def test_the_backstop_answers_a_drift_that_only_pooled_work_shows():
    """Errors that cancelled over a day begin to add up. All work runs in the last slot, which is cheapest."""
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(450, 1, 4))
    errors -= errors.mean(axis=-1, keepdims=True)
    errors[380:] = rng.choice([-1, 1], (70, 1, 1))  # no larger than before in any one slot
    scenario = noisy(
        450,
        classes=[cases.training_class(max_delay_slots=3)],
        services=[],
        inference=0,
        training=500 + 40 * errors,
        price=[1, 1, 1, 0.1],
    )
    days = run(scenario, 70, {"feedback": 0.5})
    misses, allowed = days.violation_training.cumsum().to_numpy(), binom(np.arange(1, 70), 0.1)
    excess = np.maximum(misses[:-1] - allowed.mean() - 3 * allowed.std(), 0)
    assert excess.any()
    assert days.backstop[1:].to_numpy() == pytest.approx(0.5 * excess)
    assert misses[-1] <= binom.ppf(0.9999, 70, 0.1)


@pytest.mark.slow
def test_a_plan_depends_on_no_later_day():
    scenario = noisy()
    later = np.where(np.arange(60) >= 57, 3.0, 1.0)[:, None, None]
    series = {
        name: getattr(scenario.traces, name) * later for name in ("training", "inference", "renewable_kw")
    }
    before, after = run(scenario, 4), run(replace(scenario, traces=replace(scenario.traces, **series)), 4)
    assert before.planned_cost[:2].tolist() == after.planned_cost[:2].tolist()
    assert (before.planned_cost[2:] != after.planned_cost[2:]).all()


@pytest.mark.slow
def test_jobs_change_nothing():
    pd.testing.assert_frame_equal(run(noisy(30), 4), run(noisy(30), 4, jobs=2), check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["time", "shuffle"])
def test_plan_and_a_policy_saved_weeks_ago_agree_with_compare(split, tmp_path):
    scenario = noisy()
    last = run(scenario, 4, split=split).iloc[-1]
    planned_cost(scenario, "2024-01-20", save=tmp_path / "old.npz")
    assert planned_cost(scenario, last.day) == pytest.approx(last.planned_cost, rel=1e-12)
    assert planned_cost(scenario, last.day, load=tmp_path / "old.npz") == planned_cost(scenario, last.day)


def test_a_shuffled_split_can_test_the_first_days():
    days = run(noisy(30), 12, split="shuffle")
    assert days.day.min() < "2024-01-08"
    assert not days.uncovered.any()


@pytest.mark.slow
def test_one_object_plans_other_days_traces_and_epsilons_as_a_new_one_does():
    used, other = UlroAdaptive(), noisy(training=40)
    briefings = [noisy().briefing(40), noisy().briefing(30), other.briefing(50)]
    for briefing in [*briefings, other.briefing(55, dcenv.Settings(epsilon=0.3))]:
        assert np.array_equal(used.plan(briefing).grid_kw, UlroAdaptive().plan(briefing).grid_kw)


def test_too_few_days_are_refused_with_the_number_needed():
    with pytest.raises(dcenv.InputError, match=r"needs 106 to learn from, and there are 50\..* 0\.0228 or"):
        run(noisy(), 10, epsilon=0.01)
    assert UlroAdaptive().plan(noisy().briefing(50, dcenv.Settings(epsilon=0.0228))).grid_kw.any()
    for day in (0, 15):
        with pytest.raises(dcenv.InputError, match=f"needs 16 to learn from, and there are {day}"):
            UlroAdaptive().plan(noisy().briefing(day))
    assert UlroAdaptive().plan(noisy().briefing(16)).notes["uncovered"] == 0


@pytest.mark.parametrize("setting", [{"feedback": -1}, {"feedback": np.nan}, {"window": 0}, {"pooling": 2}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(dcenv.InputError, match=next(iter(setting))):
        dcenv.make_policy(NAME, **setting)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"classes": [], "training": 0},
        {"training": 0, "inference": 0, "renewable_kw": 0, "price": 0},
        {"classes": [cases.training_class(max_delay_slots=0)]},
        {"price": [-0.1, 0.1, -0.2, 0.3]},
        {"slots": 1},
        {
            "slots": 96,
            "training": np.random.default_rng(0).choice([0, 1, 30], (60, 1, 96), p=[0.6, 0.39, 0.01]),
        },
    ],
)
def test_odd_scenarios_are_covered(changes):
    days = run(noisy(**changes), 2)
    assert np.isfinite(days.total_cost).all()
    assert not days.uncovered.any()


def test_steady_demand_is_planned_at_its_cost_on_paper():
    # 60 GPU-hours a slot at 1 kW wait for the cheap slots: 240 kWh at 0.1.
    scenario = noisy(services=[], inference=0, training=60, renewable_kw=0, price=[0.3, 0.1, 0.3, 0.1])
    for exact in (False, True):
        assert planned_cost(scenario, "2024-02-25", exact=exact) == pytest.approx(24, rel=0.01)
