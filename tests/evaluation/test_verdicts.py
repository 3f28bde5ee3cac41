import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from simple_policies import Fixed, steady

import dcenv
from dcenv.evaluation.verdicts import VERDICTS, chance, rate_verdict


def block(failed, days, first=0):
    return np.roll(np.arange(days) < failed, first).astype(float)


@pytest.mark.parametrize(("failed", "days"), [(1, 1), (3, 10), (17, 82), (19, 21), (120, 1000)])
def test_the_chance_of_whole_days_is_the_binomial_tail(failed, days):
    assert chance(block(failed, days), 0.1) == approx(stats.binom.sf(failed - 1, days, 0.1), rel=1e-9)


def test_the_chance_of_shares_is_that_of_a_randomly_weighted_mean():
    rng = np.random.default_rng(0)
    shares = rng.beta(1, 6, 15)
    means = rng.dirichlet(np.ones(16), 200_000) @ np.append(shares, 0)
    assert chance(shares, 0.1) == approx((means <= 0.1).mean(), abs=0.003)
    assert chance(np.full(20, 0.15), 0.1) == approx((0.1 / 0.15) ** 20)


@pytest.mark.parametrize("days", [7, 21, 82])
def test_a_count_that_chance_does_not_explain_breaks_epsilon_however_the_days_lie(days):
    for failed in range(days + 1):
        if stats.binom.sf(failed - 1, days, 0.1) < 1e-3:
            assert {rate_verdict(block(failed, days, at), 0.1) for at in (0, 3, days // 2)} == {"broke"}


def test_weaker_evidence_counts_only_if_it_is_spread_over_the_test():
    spread = np.isin(np.arange(100), np.arange(2, 100, 5)).astype(float)
    assert 1e-3 < stats.binom.sf(19, 100, 0.1) < 0.025
    assert [rate_verdict(days, 0.1) for days in (spread, block(20, 100))] == ["broke", "borderline"]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.integers(1, 90), st.sampled_from([1, 2, 12]), st.sampled_from([0.05, 0.1, 0.3]), st.integers(0, 999)
)
def test_one_more_failure_never_improves_a_verdict(days, constraints, epsilon, seed):
    rng, failed, ranks = np.random.default_rng(seed), np.zeros(days), []
    day = 0
    while (failed < constraints).any():  # mostly in runs, as the worst for an interval are
        day = day + 1 if rng.random() < 0.7 else rng.integers(days)
        day = np.flatnonzero(failed < constraints)[day % (failed < constraints).sum()]
        failed[day] = rng.integers(failed[day] + 1, constraints + 1)
        ranks.append(VERDICTS.index(rate_verdict(failed / constraints, epsilon)))
    assert ranks == sorted(ranks)


@pytest.mark.parametrize("draw", [lambda rng: rng.random(60) < 0.1, lambda rng: rng.beta(1, 9, 60)])
def test_a_policy_whose_rate_is_epsilon_seldom_breaks_it(draw):
    rng = np.random.default_rng(1)
    assert np.mean([rate_verdict(1.0 * draw(rng), 0.1) == "broke" for _ in range(600)]) <= 0.025


@pytest.mark.parametrize(("failed", "days"), [(19, 21), (74, 82)])
def test_a_policy_that_fails_in_one_block_broke_epsilon(failed, days):
    demand = 10 + 90 * block(failed, days)[:, None, None]
    row = dcenv.compare(steady(days, inference=demand), Fixed(), test_days=days, engine="analytic").summary
    assert row[["verdict", "violation_inference_verdict", "worst_rate_verdict"]].eq("broke").all(axis=None)
