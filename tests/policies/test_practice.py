"""`headroom` and `autoscale`, on cases worked out on paper. An instance carries 8 requests a second."""

import cases
import numpy as np
import pytest
from pytest import approx

import dcenv
from dcenv.cli.printing import print_results
from dcenv.report.page import render
from policies.autoscale import Autoscale
from policies.headroom import Headroom
from policies.margins import Tuned, tune, with_floors


def operated(scenario, **settings):
    return dcenv.compare(scenario, {"it": Autoscale(**settings)}, test_days=1, engine="analytic").closeups[
        "it"
    ]


def test_autoscale_follows_the_last_slot_within_its_tolerance():
    rates = np.array([[0, 0, 0, 40], [43, 80, 0, 400]])[:, None]
    outcome = operated(cases.scenario(services=[cases.service()], days=2, inference=rates), target=0.5)
    assert outcome.plan.instances[0, 0, 0].tolist() == [10, 10, 20, 1]
    assert outcome.metrics["excess_requests"] == approx((400 - 8) * 6 * 3600)


def test_autoscale_fills_the_nearest_site_first():
    sites = [cases.site("far"), cases.site("near", inference_gpus=8), cases.site("farthest")]
    service = cases.service(rtt_s={"far": 0.25, "farthest": 0.3})
    outcome = operated(cases.scenario(sites, services=[service], days=2, inference=50), target=1)
    assert outcome.plan.instances[:, 0, 0, 0].tolist() == [3, 4, 0]  # 4 × 8 nearby, and 3 × 6 further off


def test_autoscale_runs_training_as_it_comes_and_beside_its_data():
    sites, work = [cases.site("away"), cases.site("home")], cases.training_class(transfer_price={"away": 1})
    outcome = operated(cases.scenario(sites, [work], days=2, training=[60, 600, 0, 6], price=[1, 9, 1, 1]))
    np.testing.assert_allclose(outcome.flows["training_kw"], [[0] * 4, [10, 100, 0, 1]], atol=1e-9)


@pytest.mark.parametrize(("rates", "target"), [([80] * 4, 0.95), ([40, 80] * 2, 0.55)])
def test_autoscale_learns_the_target_that_the_load_calls_for(rates, target):
    """After 40 a second, 0.55 is the highest target that still starts the 10 instances for 80."""
    scenario = cases.scenario(services=[cases.service()], days=3, inference=rates)
    assert operated(scenario).plan.notes["target"] == target


def test_headroom_adds_its_share_and_leaves_load_where_it_is():
    scenario = cases.scenario(
        [cases.site("a"), cases.site("b")], [cases.training_class()], [cases.service()],
        days=3, price=[[0.1], [0.9]], training=120, inference=64,
    )  # fmt: skip
    outcome = dcenv.compare(scenario, {"it": Headroom(share=0.25)}, test_days=1).closeups["it"]
    assert outcome.plan.instances.sum(axis=(1, 2)) == approx(5) and outcome.plan.gpus == approx(12.5)
    assert outcome.metrics["imbalance_kwh"] == approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("price", "shares"), [(0.0, [0.0]), (1.0, [0.3, 0.45, 0.6])])
def test_headroom_is_as_large_as_the_price_of_a_shortfall_makes_worthwhile(price, shares):
    rates = np.random.default_rng(0).uniform(560, 1040, (60, 1, 4))  # up to 30% above their mean
    scenario = cases.scenario(
        services=[cases.service()], days=60, inference=rates, settlement={"excess_request": price}
    )
    days = dcenv.compare(scenario, [Headroom(steps=50)], test_days=1, engine="analytic").days
    assert days["headroom"][0] in shares


@pytest.mark.parametrize(("share", "warned"), [(0.3, False), (5.0, True)])
def test_the_report_and_the_terminal_give_the_baselines_settings(share, warned, capsys):
    scenario = cases.scenario(services=[cases.service()], days=4, inference=50)
    policies = {"headroom": Headroom(share=share), "autoscale": Autoscale(target=0.8)}
    results = dcenv.compare(scenario, policies, test_days=2, engine="analytic")
    print_results(results, "results")
    for text in (render(results), capsys.readouterr().out):
        assert f"a margin of {share:.0%}" in text and "a target utilization of 80%" in text
        assert ("savings against it are overstated" in text) == warned


def with_bursts(days, bursts, usual=400.0, gpus=10_000):
    """Steady requests, but for the third slot of some days. Excess requests cost nothing."""
    rates = np.full((days, 1, 4), usual)
    rates[list(bursts), 0, 2] = list(bursts.values())
    sites, free = [cases.site(inference_gpus=gpus, grid_max_kw=1e6)], {"excess_request": 0}
    return cases.scenario(sites, services=[cases.service()], days=days, inference=rates, settlement=free)


@pytest.mark.parametrize(
    ("epsilon", "margin", "floor"), [(0.05, 1, 400), (0.1, 1, 400), (0.15, 2, 0), (0.2, 1, 0)]
)
def test_the_day_to_come_and_a_floor_each_count_as_a_failure(epsilon, margin, floor):
    """Of 19 days, these ε leave 0, 1, 2 and 3 to fail. The margins provide 100 and 200."""
    scenario = with_bursts(19, {3: 400, 8: 300, 12: 200}, usual=100.0)
    past, margins = scenario.history(range(19)), np.array([1, 2])
    provided = with_floors(np.multiply.outer(margins, np.full((19, 1, 4), 100.0)))
    tuned = tune(past, margins, provided, past.inference, epsilon)
    assert (tuned.margin[0], tuned.floor[0]) == (margin, floor)


def test_autoscale_lowers_its_target_for_a_load_that_doubles():
    """A floor of 3,200 would run 400 instances all day."""
    rates = [400, 800, 1600, 3200, 1600, 800]
    sites = [cases.site(inference_gpus=10_000, grid_max_kw=1e6)]
    scenario = cases.scenario(sites, services=[cases.service()], days=21, slot_minutes=240, inference=rates)
    outcome = operated(scenario, tune="epsilon")
    assert outcome.plan.notes["target"] == 0.5 and outcome.metrics["violation_inference"] == 0


def test_autoscale_takes_a_floor_once_bursts_follow_silence():
    scenario = with_bursts(24, dict.fromkeys(range(20, 24), 800), usual=0.0)
    days = dcenv.compare(scenario, [Autoscale(tune="epsilon")], test_days=4, engine="analytic").days
    assert days["violation_inference"].tolist() == [1, 1, 0, 0]


def test_tuning_sees_that_a_floor_can_keep_the_scaler_from_rising(monkeypatch):
    """From 50 instances, a load for 58 is past the tolerance. From a floor of 54 it is not."""
    tried = []

    def with_a_floor(past, margins, provided, observed, epsilon):
        tried[:] = (provided(np.full((len(margins), 1), floor))[0, -1, 0] / 8 for floor in (0, 432))
        return Tuned(*np.array([[1], [432], [np.inf]]))

    monkeypatch.setattr("policies.autoscale.tune", with_a_floor)
    rates = [400, 464, 464, 400]
    made = cases.scenario(
        [cases.site(inference_gpus=200)],
        services=[cases.service()],
        days=12,
        inference=rates,
        carry_over=True,
    )
    assert operated(made, tune="epsilon").plan.instances[0, 0, 0].tolist() == [54] * 4
    assert [one.tolist() for one in tried] == [[50, 50, 58, 58], [54] * 4]


def test_a_bursty_services_margin_leaves_a_steady_one_its_gpus():
    rates = np.array([[0, 0, 400, 0], [400] * 4])
    services = [cases.service("bursty"), cases.service("steady")]
    scenario = cases.scenario([cases.site(inference_gpus=200)], services=services, days=21, inference=rates)
    outcome = operated(scenario, tune="epsilon")
    assert (outcome.plan.instances == 50).all() and outcome.metrics["violation_inference"] == 0


def test_tuning_refuses_too_few_days_and_an_unknown_aim():
    scenario = with_bursts(6, {})
    policy = Autoscale(tune="epsilon")
    policy.fit(scenario.history(range(6)), 0)
    with pytest.raises(dcenv.SetupError, match="needs 9 training days that follow another, and there are 5"):
        policy.calibrate(dcenv.Settings())
    for kind in (Autoscale, Headroom):
        with pytest.raises(dcenv.InputError, match="'cost' or 'epsilon'"):
            kind(tune="safe")


@pytest.mark.parametrize(("epsilon", "violated"), [(0.1, [1, 1, 0, 1]), (0.06, [1, 0, 0, 0])])
def test_headroom_keeps_epsilon_on_the_days_since_it_was_fitted(epsilon, violated):
    """The forecast is 400. With 20 days held out, these ε leave one later day to fail, or none."""
    scenario = with_bursts(72, {68: 800, 69: 600, 70: 500, 71: 700})
    policy = Headroom(tune="epsilon", steps=5)
    days = dcenv.compare(scenario, [policy], test_days=4, engine="analytic", epsilon=epsilon).days
    assert days["violation_inference"].tolist() == violated


@pytest.mark.parametrize(("grid_max_kw", "gpus"), [(1000, 100), (70, 70)])
def test_headroom_for_epsilon_opens_every_gpu_that_has_power_and_buys_what_it_expects(grid_max_kw, gpus):
    sites = [cases.site(training_gpus=100, grid_max_kw=grid_max_kw)]
    work = np.array([[120] * 4] * 2 + [[120, 6 * gpus, 120, 120]])[:, None]
    scenario = cases.scenario(sites, [cases.training_class()], days=3, training=work)
    outcome = dcenv.compare(scenario, {"it": Headroom(share=0, tune="epsilon")}, test_days=1).closeups["it"]
    assert outcome.plan.gpus == approx(gpus) and outcome.plan.bought_kw == approx(20)
    assert outcome.metrics["violation_training"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("firm_kw", "instances"), [(0, 75), (1000, 50)])
def test_headroom_for_epsilon_can_lose_a_site_to_a_call(firm_kw, instances):
    """400 requests a second take 50 instances, and two sites of three must hold them."""
    sites = [cases.site("a", firm_kw=firm_kw), cases.site("b"), cases.site("c")]
    scenario = cases.scenario(sites, services=[cases.service()], days=33, inference=400)
    policies = {"it": Headroom(tune="epsilon", steps=5)}
    plan = dcenv.compare(scenario, policies, test_days=1, engine="analytic").closeups["it"].plan
    assert plan.rate.sum(axis=(0, 1, 2)) == approx(8 * instances)
