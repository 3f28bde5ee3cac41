"""The forecasts and their bounds, on series whose distribution is known."""

import cases
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from dcenv import Settings
from policies.forecasting.features import stack
from policies.forecasting.nowcast import Nowcaster, SeriesRecord, trailing_mean
from policies.mpc import Mpc
from policies.mpc.bounds import Backtest

SLOTS, SERVICES, NOISE, MEMORY = 6, 6, 0.05, 0.9


def wandering(days, growth=1.0, seed=0):
    """Each series' log is AR(1). Over the last 200 days, its level and its noise grow by `growth`."""
    rng = np.random.default_rng(seed)
    grown = growth ** np.linspace(1 - days / 200, 1, days * SLOTS).clip(0)
    logs = lfilter([NOISE], [1, -MEMORY], rng.normal(size=(SERVICES + 2, days * SLOTS)) * grown)
    values = (100 * grown * np.exp(logs)).reshape(-1, days, SLOTS).swapaxes(0, 1)
    return cases.scenario(
        classes=[cases.training_class()],
        services=[cases.service(f"s{number}") for number in range(SERVICES)],
        days=days,
        slot_minutes=1440 // SLOTS,
        renewable_kw=values[:, :1],
        training=values[:, 1:2],
        inference=values[:, 2:],
    )


def one_ahead(world, first, epsilon, feedback=0):
    """What happened, and the forecast and bound as each slot began, by day from `first`, series and slot."""
    policy, days = Mpc(feedback=feedback), range(first, world.days)
    policy.fit(world.history(range(first)), 0)
    observed = stack(world.history(days))
    made = np.empty((2, *observed.shape))
    for row, day in enumerate(days):
        outlook = policy.outlook(world.briefing(day, Settings(epsilon=epsilon)))
        for slot in range(SLOTS):
            made[:, row, :, slot] = np.array(outlook.after(observed[row, :, :slot]))[..., slot]
    return observed, *made


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "growth"), [(0.1, 1), (0.3, 1), (0.1, 2)])
def test_bounds_break_at_the_rate_asked_for_even_under_drift(epsilon, growth):
    observed, _, bound = one_ahead(wandering(400, growth), 200, epsilon)
    assert (observed > bound)[:, 1:].any(axis=2).mean() == pytest.approx(epsilon, abs=0.025)
    assert (observed < bound)[:, 0].mean() == pytest.approx(epsilon, abs=0.025)


@pytest.mark.slow
def test_forecasts_and_margins_are_near_the_best_there_are():
    observed, expected, bound = one_ahead(wandering(360), 300, 0.1)
    assert np.log(observed / expected).std() == pytest.approx(NOISE, rel=0.1)  # 2.3 times that from afar
    # One-step errors are independent, so six slots hold together at 0.9 if each holds at its sixth root.
    least = NOISE * norm.ppf(0.9 ** (1 / 6))
    assert least < np.log(bound / expected)[:, 1:].mean() < 1.25 * least


def test_past_days_are_scored_with_the_forecasts_that_a_live_day_gets():
    world = wandering(150)
    observed, expected, _ = one_ahead(world, 149, 0.5)
    policy = Mpc()
    policy.fit(world.history(range(149)), 0)
    record = SeriesRecord.of(world.history(range(150)))
    backtest = Backtest(Nowcaster(**policy.state()["nowcaster"]), record, world.fleet)
    unit = backtest.spread[-1] * (expected[0] + record.baseline.offset[-1])
    assert backtest.scores[-1, 0] == pytest.approx(((expected - observed) / unit)[0, 0])


def test_an_outlook_owes_nothing_to_those_made_before_it():
    def bounds(policy, world):
        return policy.outlook(world.briefing(50)).after(np.zeros((SERVICES + 2, 0)))

    used, worlds = Mpc(), [wandering(51, seed=seed) for seed in (0, 1)]
    for learned_from, planned in ((0, 0), (0, 1), (1, 1)):
        fresh = Mpc()
        fresh.fit(worlds[learned_from].history(range(50)), 0)
        if learned_from == planned:
            used.restore(fresh.state())
        np.testing.assert_array_equal(bounds(used, worlds[planned]), bounds(fresh, worlds[planned]))


def test_a_forecast_column_that_gives_the_answer_is_used():
    sun = np.random.default_rng(0).uniform(0.2, 1, (90, 1, 4)) * [0, 1, 2, 0]
    forecasts = {"forecast:renewable:a:sun": sun[:, 0]}
    world = cases.scenario(days=90, renewable_kw=50 * sun, forecasts=forecasts)
    policy = Mpc()
    policy.fit(world.history(range(89)), 0)
    expected, _ = policy.outlook(world.briefing(89)).after(np.zeros((1, 0)))
    assert expected == pytest.approx(50 * sun[-1], rel=0.1, abs=1e-6)


def test_a_trailing_mean_leaves_out_its_own_day():
    assert trailing_mean(np.array([2.0, 4, 12, 100]), days=2).tolist() == [0, 2, 3, 8]


def test_the_first_days_of_a_record_do_not_blow_up_the_bounds():
    # A bound at its ceiling lies over 20 times the noise above the forecast.
    for days in range(34, 40):
        _, expected, bound = one_ahead(wandering(days + 1, seed=days), days, 0.1)
        assert np.log(bound / expected)[:, 1:, 1:].mean() < 8 * NOISE
