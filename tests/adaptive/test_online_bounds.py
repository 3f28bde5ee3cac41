"""The bounds, with no solver: against known distributions, drift, and data chosen to defeat them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from policies.adaptive.bounds import WARM_UP_DAYS, DayInputs, DemandBounds, RenewableBounds
from policies.adaptive.settings import AdaptiveSettings
from policies.forecasting.online import Average, Ridge
from policies.uncertainty.conformal import LEAST_OFFSET, Margin


def walk(kind, days, epsilon=0.1, outlooks=None, cost=1.0, skip=100, **settings):
    """The bound made on the eve of each day after the first `skip`."""
    _, series, slots = days.shape
    outlooks = np.zeros((len(days), 0, series, slots)) if outlooks is None else outlooks[:, None]
    bounds, made = kind((series, slots), outlooks.shape[1], epsilon, AdaptiveSettings(**settings)), []
    for index, observed in enumerate(days):
        eve = DayInputs(index % 7, outlooks[index], np.broadcast_to(cost, (1, slots)))
        if index >= skip:
            made.append([box.high if kind is DemandBounds else box.low for box in bounds.boxes(eve)])
        bounds.learn(eve, observed, index >= WARM_UP_DAYS)
    return np.array(made)


def miss_rate(days, highs):
    return (days[-len(highs) :] > highs).any(axis=-1).mean()


def lognormal(shape, spread=0.2, seed=0):
    return 100 * np.exp(spread * np.random.default_rng(seed).normal(size=shape))


def test_average_and_ridge_match_their_closed_forms():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(30, 1, 4, 3)), rng.normal(size=(30, 1, 4))
    average, ridge = Average((1, 4), half_life=5), Ridge(half_life=5, penalty=0.5)
    for day in range(30):
        average.add(targets[day])
        ridge.add(features[day], targets[day])
    weights = 0.5 ** (np.arange(30)[::-1] / 5)
    assert average.value == pytest.approx(np.average(targets, axis=0, weights=weights))
    root = np.sqrt(weights.repeat(4))
    rows = np.vstack([features.reshape(-1, 3) * root[:, None], np.sqrt(0.5 * 4) * np.eye(3)])
    best = np.linalg.lstsq(rows, np.append(targets.ravel() * root, np.zeros(3)))[0]
    assert ridge.predict(np.eye(3)[None])[0] == pytest.approx(best)


def test_the_quantile_of_exchangeable_scores_misses_at_the_conformal_rate():
    # With 14 scores the rank is ⌈15 × 0.8⌉ = 12, which a new score exceeds with probability 3/15.
    scores = np.random.default_rng(0).standard_cauchy((21, 20_000))
    margin = Margin((20_000,), epsilon=0.2, step=0, window=14)
    for day in scores[:-1]:
        margin.add(day)
    assert (scores[-1] > margin.quantile).mean() == pytest.approx(0.2, abs=0.01)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    epsilon=st.floats(0.05, 0.5),
    step=st.floats(0.05, 1),
    attacks=st.lists(st.booleans(), min_size=1, max_size=40),
)
def test_no_sequence_of_bounded_scores_beats_the_long_run_bound(epsilon, step, attacks):
    """Scores lie from 0 to 1. On the days it picks, the adversary just exceeds the margin if it can."""
    margin, misses, least_excess = Margin((), epsilon, step, window=20), 0, 0.0
    while not margin.ready:
        margin.add(np.array(0.0))
    for day in range(400):
        limit = margin.quantile + margin.offsets[0]
        score = np.clip(limit + 1e-9, 0, 1) if attacks[day * len(attacks) // 400] else np.array(0.0)
        misses += score > limit
        margin.feed_back(score > limit)
        margin.add(score)
        excess = misses - epsilon * (day + 1)
        least_excess = min(least_excess, excess)
        assert excess - least_excess <= (1 - LEAST_OFFSET) / step + 1


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    epsilon=st.floats(0.05, 0.5),
    step=st.floats(0.05, 1),
    attacks=st.lists(st.booleans(), min_size=1, max_size=40),
    victim=st.integers(0, 1),
)
def test_easy_days_of_one_group_do_not_excuse_misses_of_the_other(epsilon, step, attacks, victim):
    margin, excess, least_excess = Margin((), epsilon, step, window=20, groups=2), 0.0, 0.0
    while not margin.ready:
        margin.add(np.array(0.0))
    for day in range(700):
        group = int(day % 7 >= 5)
        limit = margin.quantile + margin.offsets[group]
        attacked = group == victim and attacks[day * len(attacks) // 700]
        score = np.clip(limit + 1e-9, 0, 1) if attacked else np.array(0.0)
        margin.feed_back(score > limit, group)
        margin.add(score)
        excess += (group == victim) * ((score > limit) - epsilon)
        least_excess = min(least_excess, excess)
        assert excess - least_excess <= (1 - 2 * LEAST_OFFSET) / step + 1


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.05, 0.3])
def test_demand_bounds_find_the_true_joint_quantile(epsilon):
    days = lognormal((400, 16, 6))
    highs = walk(DemandBounds, days, epsilon)
    assert miss_rate(days, highs) == pytest.approx(epsilon, abs=0.012)
    assert highs.mean() == pytest.approx(100 * np.exp(0.2 * norm.ppf((1 - epsilon) ** (1 / 6))), rel=0.03)


def test_two_sided_scores_pay_for_a_risk_that_hurts_nobody():
    days = lognormal((400, 12, 6))
    highs = walk(DemandBounds, days, one_sided=False, feedback=0)
    assert miss_rate(days, highs) == pytest.approx(0.05, abs=0.015)


def test_renewable_bounds_find_the_true_quantile_given_the_weather_and_count_on_nothing_at_night():
    rng = np.random.default_rng(0)
    weather = rng.uniform(0.5, 1.5, (500, 6, 4)) * [0, 1, 1, 1]
    days = (200 * weather + rng.normal(0, 10, weather.shape)) * (weather > 0)
    lows = walk(RenewableBounds, days, outlooks=weather)
    assert not lows[..., 0].any()
    assert (days[100:] < lows)[..., 1:].mean() == pytest.approx(0.1, abs=0.01)
    assert (200 * weather[100:] - lows)[..., 1:].mean() == pytest.approx(10 * norm.ppf(0.9), rel=0.15)


@pytest.mark.slow
def test_a_forecast_column_narrows_a_demand_bound():
    known = lognormal((300, 2, 4), spread=0.4)
    days = known * lognormal(known.shape, spread=0.02, seed=1) / 100
    highs = walk(DemandBounds, days, outlooks=known / 7)
    assert miss_rate(days, highs) < 0.13
    assert highs.mean() < 1.2 * days.mean() < 0.7 * walk(DemandBounds, days).mean()


@pytest.mark.slow
def test_dear_slots_get_less_margin_at_the_same_risk():
    days, cost = lognormal((400, 12, 4), spread=0.4), np.array([1, 1, 8, 8])
    tilted, even = (walk(DemandBounds, days, cost=cost, price_aware=aware) for aware in (True, False))
    assert miss_rate(days, tilted) == pytest.approx(0.1, abs=0.012)
    assert (tilted @ cost).mean() < 0.98 * (even @ cost).mean()


@pytest.mark.slow
def test_feedback_keeps_the_rate_while_demand_and_noise_grow():
    growth = np.clip(np.arange(500) - 200, 0, None)[:, None, None] / 300
    days = lognormal((500, 8, 6), spread=0.1 + 0.15 * growth) * (1 + growth)
    assert miss_rate(days, walk(DemandBounds, days, skip=200)) < 0.12
    assert miss_rate(days, walk(DemandBounds, days, skip=200, feedback=0, scaled=False)) > 0.16


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1, 2])
def test_working_days_and_weekends_each_keep_the_rate(noise):
    """Working days have twice the demand, and `noise` times the relative noise."""
    working = np.arange(380) % 7 < 5
    spread = np.where(working, 0.1 * noise, 0.1)[:, None, None]
    days = lognormal((380, 12, 6), spread) * (1 + working[:, None, None])
    missed = (days[100:] > walk(DemandBounds, days)).any(axis=-1)
    assert missed[working[100:]].mean() == pytest.approx(0.1, abs=0.015)
    assert missed[~working[100:]].mean() == pytest.approx(0.1, abs=0.025)
    if noise == 2:
        missed = (days[100:] > walk(DemandBounds, days, by_group=False)).any(axis=-1)
        assert missed[working[100:]].mean() > 0.125
        assert missed[~working[100:]].mean() < 0.04


def test_a_burst_after_a_quiet_time_does_not_blow_up_the_margin():
    """Only a bound of 3,000 covers nine days in ten, since most days have a burst of that size."""
    days = 3000.0 * (np.random.default_rng(0).random((60, 4, 24)) < 0.05)
    days[:10] /= 1000
    limited, free = (walk(DemandBounds, days, skip=30, burst_limit=on) for on in (True, False))
    assert limited.mean() < 1.1 * 3000
    assert limited.mean() < free.mean()
    assert miss_rate(days, limited) < 0.15


@pytest.mark.slow
def test_rough_series_get_finite_bounds_that_hold():
    rng = np.random.default_rng(0)
    days = lognormal((400, 5, 8))
    days[:, 0] = 0
    days[:, 1] = 7
    days[:, 2] *= rng.random((400, 8)) < 0.2
    days[:, 3] *= np.where(rng.random((400, 8)) < 0.02, 30, 1)
    days[:150, 4] = 0
    highs = walk(DemandBounds, days, skip=16)
    assert not highs[:, 0].any()
    assert highs[50:, 1] == pytest.approx(7, rel=0.05)
    late_starter = 100 * np.exp(0.2 * norm.ppf(0.9 ** (1 / 8)))
    assert highs[-150:, 4].mean() == pytest.approx(late_starter, rel=0.1)
    assert (highs <= 4 * days.max(axis=(0, 2))[:, None]).all()
    assert (days[16:] > highs).any(axis=-1).mean(axis=0).max() < 0.125
    lows = walk(RenewableBounds, days, skip=16)
    assert (days[16:] < lows).mean(axis=0).max() < 0.125


def test_bounds_scale_with_the_unit_of_demand():
    days = lognormal((60, 2, 4))
    small, large = (walk(DemandBounds, days * unit, skip=30) / unit for unit in (1e-4, 1e4))
    assert small == pytest.approx(large, rel=1e-6)
