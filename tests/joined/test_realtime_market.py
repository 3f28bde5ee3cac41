"""A site that pays the real-time price, of which plans see only a forecast. Slots are six hours long."""

import cases
import gymnasium
import numpy as np
import pytest
from episodes import episode
from pytest import approx

import dcenv
from dcenv import Plan, parse_shock, simulate
from dcenv.evaluation.scaling import with_scaled_series
from policies.rule import Rule

FORECAST, REAL = [0.1, 0.2, 0.3, 0.4], [0.5, 0.3, -0.1, 0.9]
BATTERY = {"capacity_kwh": 120, "charge_kw": 10, "discharge_kw": 10, "efficiency": 1}


def two_markets(**changes):
    """Each site draws 10 kW. The first is in a real-time market."""
    sites = [cases.site("a", base_it_kw=10, market="realtime"), cases.site("b", base_it_kw=10)]
    return cases.scenario(sites, price=FORECAST, extra={"realtime_price": REAL}, **changes)


def buying(fleet, committed_kw):
    plan = Plan.empty(fleet)
    plan.grid_kw[:], plan.committed_kw = 10, np.full((2, 4), float(committed_kw))
    return plan


@pytest.mark.parametrize("committed_kw", [0, 10, 25])
def test_every_kwh_pays_the_real_price_whatever_was_committed(committed_kw):
    scenario = two_markets(carbon=0.5, carbon_price=0.1)
    outcome = simulate(scenario.fleet, scenario.day(0), buying(scenario.fleet, committed_kw))
    bill, off_kw = outcome.breakdown.bill, 10 - committed_kw
    assert bill["energy_cost"][:2] == approx([60 * 1.6, 6 * (committed_kw * 1.0 + off_kw * 1.6)])
    assert bill["imbalance_cost"][:2] == approx([0, 0.02 * 24 * abs(off_kw)])
    assert bill["carbon_cost"][:2] == approx([12, 12])
    assert outcome.metrics["imbalance_kwh"] == approx(24 * abs(off_kw))
    assert outcome.metrics["planned_cost"] == approx(2 * (60 * 1.0 + 12))
    assert outcome.metrics["total_cost"] == approx(sum(map(np.sum, bill.values())))


def test_a_price_spike_strikes_the_real_price():
    scenario = two_markets()
    shocks = parse_shock("price-spike=3", scenario.fleet)
    outcome = simulate(scenario.fleet, scenario.day(0), buying(scenario.fleet, 10), shocks=shocks)
    assert outcome.breakdown.bill["energy_cost"][:2] == approx([60 * (3 * 1.7 - 0.1), 60 * 3 * 1.0])


def test_an_open_end_is_priced_at_what_was_paid():
    scenario = two_markets(days=2, carry_over=True, open_end=True)
    assert dcenv.open_end_prices(scenario.fleet, scenario.history(np.arange(2)))[1] == approx([0.4, 0.25])


def test_a_price_and_its_forecast_are_scaled_together():
    for path in ("scale.price", "scale.realtime_price"):
        traces = with_scaled_series(two_markets(), {path: 2}).traces
        assert traces.price[0, 0] == approx(2 * np.array(FORECAST))
        assert traces.realtime_price[0, 0] == approx(2 * np.array(REAL))


@pytest.mark.parametrize("carry_over", [False, True])
@pytest.mark.parametrize("speculate", [False, True])
def test_the_oracle_plans_on_the_real_price_and_has_no_bet(carry_over, speculate):
    site = cases.site(market="realtime")
    scenario = cases.scenario(
        [site],
        [cases.training_class(max_delay_slots=3)],
        days=4,
        training=[60, 0, 0, 0],
        price=FORECAST,
        extra={"realtime_price": [0.5, 0.3, 0.05, 0.9]},
        carry_over=carry_over,
    )
    days = dcenv.compare(scenario, [dcenv.make_policy("oracle", speculate=speculate)], test_days=2).days
    assert days["total_cost"].tolist() == approx([60 * 0.05] * 2)


def busy(real, **settlement):
    """Two sites with batteries, work that can wait, and requests."""
    rng = np.random.default_rng(0)
    return cases.scenario(
        [cases.site(name, market="realtime", battery=BATTERY, base_it_kw=10) for name in "ab"],
        [cases.training_class(max_delay_slots=3)],
        [cases.service()],
        days=24,
        training=rng.uniform(30, 90, (24, 1, 4)),
        inference=rng.uniform(20, 60, (24, 1, 4)),
        price=rng.uniform(0.05, 0.2, (24, 2, 4)),
        extra={"realtime_price": real},
        carry_over=True,
        lead_hours=12,
        settlement=settlement,
    )


def real_prices(changed_from):
    real = np.random.default_rng(1).uniform(0, 0.3, (24, 2, 4))
    real[changed_from:] = 5 * real[changed_from:, ::-1, ::-1]
    return real


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["autoscale", "headroom", "mpc", Rule, "ulro-adaptive"])
def test_neither_real_prices_to_come_nor_a_premium_change_what_a_policy_does(policy, quick):
    def run(scenario):
        results = dcenv.compare(scenario, [quick(policy) if policy == "headroom" else policy], **options)
        return results.tables["flows"]["grid_kw"].to_numpy(), results.days["total_cost"].to_numpy()

    options = {"test_days": 3, "flows": True, "engine": "analytic", "epsilon": 0.4}
    drawn_kw, cost = run(busy(real_prices(24)))
    other_kw, other_cost = run(busy(real_prices(21)))
    assert other_kw == approx(drawn_kw) and other_cost.sum() > 2 * cost.sum()
    dear_kw, dear_cost = run(busy(real_prices(24), imbalance_premium=3))
    assert dear_kw == approx(drawn_kw) and dear_cost == approx(cost)


def test_a_briefing_holds_no_real_price_from_after_its_lead():
    latest = []

    class Spy(dcenv.Policy):
        def plan(self, briefing):
            pasts = briefing.history.realtime_price, briefing.unfinished.realtime_price
            latest.append(max(map(np.nanmax, pasts)))
            assert briefing.future is None and briefing.price.max() < 1
            return Plan.empty(briefing.fleet)

    dcenv.compare(busy(np.arange(96.0).reshape(24, 1, 4)), [Spy()], test_days=2, engine="analytic")
    assert latest == [22 * 4 - 3, 23 * 4 - 3]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DayAhead-v0", "Intraday-v0", "DayAhead-v1", "Intraday-v1"])
def test_an_agent_sees_the_forecast_and_pays_the_real_price(name):
    def run(factor, premium):
        sites = [cases.site(name, market="realtime", base_it_kw=10) for name in "ab"]
        scenario = cases.scenario(
            sites,
            [cases.training_class()],
            days=24,
            training=np.random.default_rng(0).uniform(30, 90, (24, 1, 4)),
            price=[[0.1] * 4, [0.13] * 4],
            extra={"realtime_price": factor * np.array([0.5, 0.3, 0.1, 0.9])},
            settlement={"imbalance_premium": premium},
        )
        env = gymnasium.make(f"dcenv/{name}", scenario=scenario)
        return episode(env, lambda _: np.zeros(env.action_space.shape, np.float32))[:2]

    (free_seen, free), (seen, once), (dear_seen, twice) = run(0, 0.02), run(1, 0.02), run(2, 3)
    assert seen == approx(free_seen) and seen == approx(dear_seen)
    assert once.sum() < free.sum() and twice - free == approx(2 * (once - free), rel=1e-5)


def test_plan_buys_nothing_ahead_there():
    facts = dcenv.plan(two_markets(days=3), "oracle", day="2024-01-03")["energy"].attrs
    assert (facts["committed_kwh"], facts["committed_cost"]) == approx((240, 60))
    assert facts["realtime_sites"] == ["a"]
