import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from dcenv.evaluation.intervals import mean_interval, rate_interval


def ar1(days, correlation, runs=1000):
    """Series with mean 0 and variance 1."""
    noise = np.random.default_rng(1).normal(size=(runs, days + 100))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 100:]


def coverage(interval, series, truth):
    low, high = np.array([interval(values) for values in series]).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "correlation", "least"),
    [(30, 0, 0.93), (30, 0.5, 0.93), (30, 0.8, 0.89), (182, 0, 0.93), (182, 0.5, 0.93), (182, 0.8, 0.92)],
)
def test_a_mean_is_covered_about_95_times_in_100(days, correlation, least):
    assert least <= coverage(mean_interval, ar1(days, correlation), 0) <= 0.975


def test_an_interval_that_ignored_correlation_would_not_cover():
    def plain(values):
        return values.mean() + np.array([-1.97, 1.97]) * values.std(ddof=1) / np.sqrt(len(values))

    assert coverage(plain, ar1(182, 0.8), 0) < 0.55


def test_the_width_is_that_of_the_true_long_run_variance():
    widths = [np.ptp(mean_interval(values)) for values in ar1(1800, 0.6, runs=100)]
    assert np.mean(widths) == pytest.approx(2 * 1.96 * np.sqrt((1 + 0.6) / (1 - 0.6) / 1800), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("pools", [1, 18])
@pytest.mark.parametrize(("days", "correlation", "least"), [(30, 0.5, 0.94), (182, 0, 0.94), (182, 0.8, 0.9)])
def test_a_rate_is_covered(days, correlation, least, pools):
    own = np.random.default_rng(2).normal(size=(pools, 1000, days)) if pools > 1 else np.zeros((1, 1, 1))
    demand = (ar1(days, correlation) + own) / np.sqrt(2 if pools > 1 else 1)
    assert coverage(rate_interval, (demand > stats.norm.ppf(0.9)).mean(axis=0), 0.1) >= least


@pytest.mark.parametrize("days", [1, 2, 30, 182])
def test_no_violation_and_nothing_but_violations_give_the_exact_binomial_bounds(days):
    assert rate_interval(np.zeros(days)) == pytest.approx((0, 1 - 0.025 ** (1 / days)))
    assert rate_interval(np.ones(days)) == pytest.approx((0.025 ** (1 / days), 1))


def test_evenly_spread_violations_give_clopper_and_pearsons_interval():
    exact = stats.binomtest(20, 200).proportion_ci(method="exact")
    assert rate_interval((np.arange(200) % 10 == 5) * 1.0) == pytest.approx(tuple(exact))


def test_one_bad_spell_tells_less_than_as_many_scattered_days():
    spell, scattered = (np.arange(200) // 20 == 4) * 1.0, (np.arange(200) % 10 == 5) * 1.0
    assert np.ptp(rate_interval(spell)) > 2 * np.ptp(rate_interval(scattered))


def test_a_high_rate_that_drifts_is_still_plainly_high():
    assert rate_interval(np.linspace(0.7, 0.85, 20))[0] > 0.4


def test_a_small_violation_does_not_lower_the_upper_bound():
    shares = np.zeros(182)
    shares[50] = 1 / 72
    assert rate_interval(shares)[1] >= rate_interval(np.zeros(182))[1]


def test_one_day_has_no_interval_and_two_have_students():
    assert np.isnan(mean_interval(np.array([3.0]))).all()
    assert mean_interval(np.array([1.0, 3.0])) == pytest.approx((2 - 12.7062, 2 + 12.7062), abs=1e-3)


@given(st.lists(st.floats(0, 1) | st.sampled_from([0.0, 1.0, 1e-300, 1 - 1e-16]), min_size=1, max_size=60))
def test_a_rate_interval_holds_the_mean_has_width_and_stays_in_range(shares):
    low, high = rate_interval(np.array(shares))
    assert 0 <= low <= np.mean(shares) <= high <= 1
    assert high - low > 0.01


@given(st.lists(st.integers(-1000, 1000), min_size=2, max_size=60))
def test_a_change_of_unit_moves_the_interval_with_it(values):
    values = np.array(values, float)
    assert mean_interval(8 * values + 64) == pytest.approx(8 * np.array(mean_interval(values)) + 64, abs=1e-6)
