"""The three distributionally robust baselines, against closed forms and direct statements in cvxpy."""

import cases
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcenv import Settings
from policies.cvar_djcc import CvarDjcc
from policies.drcc import Drcc
from policies.redro import Redro
from policies.uncertainty import residuals

RENEWABLE, TRAINING, INFERENCE = range(3)


def with_residuals(policy, pool, epsilon, slot_minutes=360):
    """A policy whose forecast is 100 in every series and slot, and whose samples are `pool` in each."""
    world = cases.scenario(
        classes=[cases.training_class()],
        services=[cases.service()],
        days=40,
        slot_minutes=slot_minutes,
        price=np.linspace(0.4, 0.1, 1440 // slot_minutes) + 0.05 * (np.arange(1440 // slot_minutes) % 2),
        sites=[cases.site(base_it_kw=500)],
        renewable_kw=100,
        training=100,
        inference=100,
    )
    policy.steps = 1
    policy.fit(world.history(range(39)), 0)
    policy.restore(policy.state() | {"pool": np.repeat(pool[:, None], 3, axis=1)})
    settings = Settings(epsilon=epsilon, samples=len(pool))
    policy.calibrate(settings)
    return policy, world.briefing(39, settings)


def normal(samples, seed=0, slots=4):
    return np.random.default_rng(seed).normal(0, 10, (samples, slots))


@pytest.mark.slow
def test_drcc_sits_on_the_atom_of_the_two_point_distribution_that_meets_cantellis_bound():
    # One day in ten is 27 below the forecast and the rest are 3 above: mean 0, deviation 9, factor 3.
    policy, briefing = with_residuals(Drcc(), np.tile([[-27.0]] + [[3.0]] * 9, 4), 0.1)
    assert policy.sets(briefing)[RENEWABLE].low == pytest.approx([73] * 4)


def test_drcc_splits_epsilon_over_the_slots():
    # Each slot has its own one day in forty, so a margin any lower would fail on exactly one day in ten.
    pool = 40 * np.eye(40, 4) - 1
    policy, briefing = with_residuals(Drcc(), pool, 0.1)
    assert policy.plan(briefing).rate.sum(axis=(0, 1, 2)) == pytest.approx([139] * 4)


def test_drcc_holds_a_row_that_mixes_slots_to_its_mean_and_deviation():
    pool = normal(30) @ np.triu(np.ones((4, 4))) + 2
    policy, briefing = with_residuals(Drcc(), pool, 0.2)
    region, share = policy.sets(briefing)[TRAINING], np.array([0.3, 1, 0, 0.5])
    routed = (100 + pool) @ share
    worst = share @ region.center + np.linalg.norm(share @ region.axes)
    assert worst == pytest.approx(routed.mean() + np.sqrt(0.95 / 0.05) * routed.std())


def test_at_zero_radius_the_power_floor_is_the_sample_cvar_or_quantile():
    pool = np.tile(np.arange(-12.0, 13)[:, None], 4)  # the worst 2.5 of 25 are -12, -11 and half of -10
    policy, briefing = with_residuals(CvarDjcc(radius=0), pool, 0.1)
    assert policy.sets(briefing)[RENEWABLE].low == pytest.approx([100 - (12 + 11 + 5) / 2.5] * 4)
    policy, briefing = with_residuals(Redro(radius=0), pool, 0.1)
    assert policy.sets(briefing)[RENEWABLE].low == pytest.approx([90] * 4)


def test_at_zero_radius_a_plan_has_zero_sample_cvar_of_the_days_largest_violation():
    pool = normal(50)
    policy, briefing = with_residuals(CvarDjcc(radius=0), pool, 0.1)
    violation = (100 + pool - policy.plan(briefing).rate.sum(axis=(0, 1, 2))).max(axis=1)
    assert np.sort(violation)[-5:].mean() == pytest.approx(0, abs=1e-4)


def test_the_power_floor_is_the_worst_cvar_that_transport_within_the_radius_can_reach():
    pool, epsilon = normal(20), 0.15
    policy, briefing = with_residuals(CvarDjcc(radius=0.05), pool, epsilon)
    # The adversary picks ε of the mass for the tail, and moves each part of it down at a cost of mass × way.
    mass, carried = cp.Variable(20, nonneg=True), cp.Variable(20, nonneg=True)
    limits = [mass <= 1 / 20, cp.sum(mass) == epsilon, cp.sum(carried) <= 0.05 * pool[:, 0].std()]
    worst = cp.Problem(cp.Minimize((mass @ (100 + pool[:, 0]) - cp.sum(carried)) / epsilon), limits).solve()
    assert policy.sets(briefing)[RENEWABLE].low[0] == pytest.approx(worst, abs=1e-4)


@pytest.mark.parametrize(("samples", "epsilon"), [(5, 0.1), (37, 0.1), (60, 0.2), (30, 0.9)])
def test_the_cvar_margins_solve_the_program_with_every_row(samples, epsilon):
    pool = normal(samples) * [1, 2, 3, 0]
    margin, level = cp.Variable(4), cp.Variable()
    excess = cp.hstack([cp.max(day - margin) for day in pool])
    risk = level + cp.sum(cp.pos(excess - level)) / (epsilon * samples)
    least = cp.Problem(cp.Minimize(cp.sum(margin)), [risk <= 0]).solve(solver=cp.HIGHS)
    assert residuals.cvar_margin(pool, epsilon).sum() == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_redro_is_feasible_for_and_close_to_the_mixed_integer_statement(seed):
    pool = normal(30, seed)
    policy, briefing = with_residuals(Redro(radius=0.5), pool, 0.1)
    rate = policy.plan(briefing).rate.sum(axis=(0, 1, 2))
    moved = 100 + pool + 0.5 * np.sqrt(pool.var(axis=0).mean())
    best, given_up = cp.Variable(4), cp.Variable(30, boolean=True)
    rows = [best >= day - 200 * given_up[n] for n, day in enumerate(moved)]
    least = cp.Problem(cp.Minimize(cp.sum(best)), [*rows, cp.sum(given_up) <= 3]).solve(solver=cp.HIGHS)
    assert (moved > rate + 1e-6).any(axis=1).sum() <= 3
    assert least - 1e-4 <= rate.sum() <= 1.01 * least


def test_redro_routes_training_as_a_direct_statement_on_its_scenarios_does():
    pool = normal(9)  # ⌊εN⌋ = 0, so every scenario stays
    policy, briefing = with_residuals(Redro(radius=0.2), pool, 0.1)
    plan = policy.plan(briefing)
    moved = 100 + pool + 0.2 * np.sqrt(pool.var(axis=0).mean())
    gpu_hours, share = cp.Variable(4), cp.Variable((4, 4), nonneg=True)
    allowed = np.eye(4) + np.eye(4, k=1)
    rows = [share <= allowed, cp.sum(share, axis=1) == 1, *(gpu_hours >= day @ share for day in moved)]
    least = cp.Problem(cp.Minimize(briefing.price[0] @ gpu_hours), rows).solve(solver=cp.HIGHS)
    assert briefing.price[0] @ plan.gpus[0, 0] * 6 == pytest.approx(least, rel=1e-4)


def test_tied_peaks_are_given_up_together():
    assert residuals.keep_cheapest(np.array([[0.0], [9], [1], [9], [2]]), 0.4).max() == 2


@given(st.integers(1, 90), st.integers(1, 90))
def test_a_draw_has_the_size_asked_and_begins_with_every_smaller_one(few, more):
    pool = normal(40)
    small, large = residuals.draw(pool, few, 0), residuals.draw(pool, few + more, 0)
    assert len(np.unique(large, axis=0)) == few + more
    assert large[:few] == pytest.approx(small)
    assert np.isin(large[:40], pool).all()


def test_synthetic_samples_keep_the_mean_and_covariance():
    pool = normal(50) @ np.triu(np.ones((4, 4))) * [1, 1, 1, 0] + 5
    drawn = residuals.draw(pool, 20_000, 0)
    assert drawn.mean(axis=0) == pytest.approx(pool.mean(axis=0), abs=0.1)
    assert np.cov(drawn.T, ddof=0) == pytest.approx(np.cov(pool.T, ddof=0), rel=0.02, abs=1e-9)


def test_a_plan_says_how_many_samples_it_used_and_at_what_radius():
    policy, briefing = with_residuals(Redro(radius=0.5), normal(30), 0.1)
    policy.calibrate(Settings(samples=100))
    notes = policy.plan(briefing).notes
    assert (notes["samples_used"], notes["samples_synthetic"]) == (100, 70)
    assert notes["radius"] == pytest.approx(0.5)
