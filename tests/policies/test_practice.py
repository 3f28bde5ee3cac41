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
