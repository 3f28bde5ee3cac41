"""Coverage on days of known distribution, and on generated days that are tested in shuffled order."""

import math
from functools import reduce

import cases
import numpy as np
import pytest
from scipy.stats import betabinom

import dcenv
from dcenv import Settings
from policies.aro import AroBox, AroEllipsoid
from policies.cvar_djcc import CvarDjcc
from policies.drcc import Drcc
from policies.forecast import Forecast
from policies.forecasting.features import stack
from policies.redro import Redro
from policies.ulro import UlroBox, UlroEllipsoid
from policies.uncertainty.sets import Box

pytestmark = pytest.mark.slow

PAST, FUTURE, SERIES = 500, 250, 8


@pytest.fixture(scope="module")
def independent_days():
    """Each series is normal around 100. Its deviation, 2 or 10, is given by a forecast column."""
    rng = np.random.default_rng(0)
    shape = (PAST + FUTURE, 2 * SERIES, 4)
    deviation = np.broadcast_to(rng.choice([2.0, 10.0], (*shape[:2], 1)), shape)
    values = rng.normal(100, deviation)
    names = [f"{kind}:s{number}" for kind in ("renewable", "inference") for number in range(SERIES)]
    world = cases.scenario(
        [cases.site(f"s{number}") for number in range(SERIES)],
        services=[cases.service(f"s{number}") for number in range(SERIES)],
        days=PAST + FUTURE,
        renewable_kw=values[:, :SERIES],
        inference=values[:, SERIES:],
        forecasts={f"forecast:{name}:gusts": deviation[:, row] for row, name in enumerate(names)},
    )
    return world, values[PAST:], deviation[PAST:]


def future_sets(policy, world, epsilon):
    policy.fit(world.history(range(PAST)), 0)
    policy.calibrate(Settings(epsilon=epsilon))
    return [policy.sets(world.briefing(day)) for day in range(PAST, PAST + FUTURE)]


def bounds(sets):
    return (np.array([[getattr(one, side) for one in day] for day in sets]) for side in ("low", "high"))


def chance_range(epsilon, calibration_days, test_days, series=1):
    """The mean rate of misses over independent series falls below this range, or above it, once in 500.

    A new day passes the k-th largest of n scores with a probability that is Beta(k, n + 1 − k), so a
    series' misses are beta-binomial.
    """
    k = math.floor(epsilon * (calibration_days + 1) + 1e-9)
    one = betabinom.pmf(np.arange(test_days + 1), test_days, k, calibration_days + 1 - k)
    at_most = reduce(np.convolve, [one] * series).cumsum()
    return np.searchsorted(at_most, [0.002, 0.998]) / (test_days * series)


@pytest.mark.parametrize("kind", [UlroBox, UlroEllipsoid, AroBox, AroEllipsoid])
@pytest.mark.parametrize("epsilon", [0.05, 0.2])
def test_calibrated_sets_miss_epsilon_of_new_days_and_no_fewer(independent_days, kind, epsilon):
    world, values, _ = independent_days
    sets = future_sets(kind(steps=400), world, epsilon)
    low, high = bounds(sets)
    outside = (values < low) | (values > high)
    if isinstance(sets[0][0], Box):
        days_outside = outside.any(axis=2)
    else:
        days_outside = (((2 * values - low - high) / (high - low)) ** 2).sum(axis=2) > 1
    least, most = chance_range(epsilon, 149, FUTURE, SERIES)
    assert least <= outside[:, :SERIES].mean() <= most
    assert least <= days_outside[:, SERIES:].mean() <= most


def test_the_losses_learn_the_true_quantiles_and_deviation(independent_days):
    world, _, deviation = independent_days
    learned = {}
    for policy in (UlroBox(steps=400), UlroEllipsoid(steps=400)):
        policy.fit(world.history(range(PAST)), 0)
        days = range(PAST, PAST + FUTURE)
        learned[type(policy)] = np.stack([policy.predict(world.briefing(day)) for day in days], axis=1)
    assert np.median(learned[UlroEllipsoid][1] / deviation) == pytest.approx(1, abs=0.1)
    low, high = (learned[UlroBox] - 100) / deviation
    assert np.median((high - low)[:, SERIES:]) / 2 == pytest.approx(1.645, abs=0.2)
    assert np.median((high - low)[:, :SERIES]) / 2 == pytest.approx(0.842, abs=0.15)


@pytest.mark.parametrize(("contextual", "fixed"), [(UlroBox, AroBox), (UlroEllipsoid, AroEllipsoid)])
def test_only_ulro_narrows_its_sets_on_calm_days(independent_days, contextual, fixed):
    world, _, deviation = independent_days
    low, high = bounds(future_sets(fixed(steps=400), world, 0.1))
    fixed_width = high - low
    low, high = bounds(future_sets(contextual(steps=400), world, 0.1))
    assert np.ptp(fixed_width, axis=0).max() < 1e-9
    assert (high - low)[deviation == 2].mean() < 0.6 * fixed_width.mean()
    assert (high - low).mean() < fixed_width.mean()


@pytest.mark.parametrize("kind", [Drcc, Redro, CvarDjcc])
def test_the_sample_based_policies_keep_epsilon_on_new_days(independent_days, kind):
    world, values, _ = independent_days
    policy = kind(steps=400)
    policy.fit(world.history(range(PAST)), 0)
    policy.calibrate(Settings(samples=20))  # so few that the radius has to do the work
    days = range(PAST, PAST + FUTURE)
    low, high = bounds([policy.sets(world.briefing(day)) for day in days])
    if kind is CvarDjcc:
        margin = policy.margins + policy.radii / 0.1
        high = np.array([policy.predict(world.briefing(day))[0] + margin for day in days])
    _, limit = chance_range(0.1, 149, FUTURE, SERIES)
    assert (values < low)[:, :SERIES].mean() <= limit
    assert (values > high)[:, SERIES:].any(axis=2).mean() <= limit


def test_the_chosen_radius_is_the_least_that_reaches_epsilon_on_the_calibration_days(independent_days):
    policy = Redro(steps=400)
    policy.fit(independent_days[0].history(range(PAST)), 0)
    policy.calibrate(Settings(samples=10))
    predicted, observed = policy.calibration_days(0.1)
    for series in range(SERIES, 2 * SERIES):
        high = np.array([policy.demand_set(series, day).high for day in predicted[0, :, series]])
        covered = [(observed[:, series] <= high + nudge).all(axis=1).sum() for nudge in (-1e-9, 1e-9)]
        assert covered == [134, 135]  # ⌈150 × 0.9⌉ of 149 days


def shuffled(world, test_days):
    order = np.random.default_rng(0).permutation(np.arange(1, world.days))
    return world.history(np.sort(order[test_days:])), order[:test_days]


@pytest.mark.parametrize("kind", [UlroBox, AroBox])
def test_shuffled_days_with_seasons_are_covered(kind):
    world = dcenv.load_scenario("paper")
    history, days = shuffled(world, 300)
    policy = kind(steps=200)
    policy.fit(history, 0)
    policy.calibrate(Settings())
    low, high = bounds([policy.sets(world.briefing(day)) for day in days])
    values = stack(world.history(days))
    outside = (values < low - 1e-9) | (values > high + 1e-9)
    _, limit = chance_range(0.1, len(policy.calibration_days(0.1)[1]), 300)
    assert outside[:, :3].mean() <= limit
    assert outside[:, 3:].any(axis=2).mean() <= limit


@pytest.fixture(scope="module")
def many_constraints():
    """Sixteen of each kind that fail independently, since one constraint's rate is too noisy to judge."""
    names = [f"s{number}" for number in range(16)]
    renewable, training, inference = np.random.default_rng(0).normal(400, 40, (3, 550, len(names), 2))
    # The GPUs draw so little that margins on demand leave no power over to hide a renewable's shortfall.
    frugal = cases.config(idle_kw=1e-3, peak_kw=3e-3)
    return cases.scenario(
        [cases.site(name, base_it_kw=1000) for name in names],
        [cases.training_class(name, max_delay_slots=0, gpu_kw=1e-3, sites=[name]) for name in names],
        [cases.service(name, configs=[frugal]) for name in names],
        days=550,
        slot_minutes=720,
        renewable_kw=renewable,
        training=training,
        inference=inference,
    )


@pytest.mark.parametrize(
    "kind", [UlroBox, UlroEllipsoid, AroBox, AroEllipsoid, Drcc, Redro, CvarDjcc, Forecast]
)
def test_on_shuffled_days_robust_plans_keep_epsilon_and_the_point_forecast_fails(many_constraints, kind):
    world = many_constraints
    history, days = shuffled(world, 40)
    policy = kind(steps=100)
    policy.fit(history, 0)
    policy.calibrate(Settings())
    outcomes = [
        dcenv.simulate(world.fleet, world.day(day), policy.plan(world.briefing(day)), engine="analytic")
        for day in days
    ]
    power, training, inference = (
        np.mean([outcome.metrics[f"violation_{name}"] for outcome in outcomes])
        for name in ("power", "training", "inference")
    )
    _, limit = chance_range(0.1, len(policy.calibration_days(0.1)[1]), len(days), series=16)
    if policy.promises_epsilon:
        assert max(power, training, inference) <= limit < 0.15
    else:
        assert min(training, inference) > 0.5
