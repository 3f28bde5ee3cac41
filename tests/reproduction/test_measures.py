"""What is read from plans and traces, on cases solved on paper."""

import cases
import numpy as np
import pytest
from simple_policies import Mean, steady

import dcenv
from dcenv.reproduction.trials import arrival_patterns, measure, pool_kinds, service_shares


def test_inference_bears_its_share_of_what_the_site_buys():
    service = cases.service(configs=[cases.config(), cases.config(gpus=8)])
    scenario = cases.scenario(
        [cases.site(pue=2.0, base_it_kw=3)], [cases.training_class()], [service], carbon=0.5, carbon_price=0.2
    )
    plan = dcenv.Plan.empty(scenario.fleet)
    plan.instances[0, 0], plan.rate[0, 0], plan.gpus[:], plan.grid_kw[:] = [[3], [1]], [[10], [5]], 10, 30
    figures = measure(scenario.fleet, dcenv.Outcome(scenario.day(0), plan, {}, {}))
    # Inference draws 4 × 1 + 15 × 0.2 = 7 of 20 IT kW, so 35% of the 720 kWh bought, at 0.1 + 0.2 × 0.5.
    assert figures["load_kw"] == [[40.0] * 4]
    assert figures["inference_kwh"] == pytest.approx(14 * 24)
    assert figures["inference_cost"] == pytest.approx(252 * 0.2)
    assert figures["inference_carbon_kg"] == pytest.approx(252 * 0.5)
    assert (figures["instances"], figures["tp_degree"]) == (4, (3 * 2 + 8) / 4)
    assert list(pool_kinds(scenario.fleet)) == [("chat", 2), ("chat", 8)]
    assert figures["instances_by_kind"] == [[3] * 4, [1] * 4]


def test_arrivals_and_shares():
    services = [cases.service(name) for name in ("code-S", "code-L", "conv-S")]
    weekly = (1 + np.arange(14) % 7)[:, None, None]  # the first day is a Monday
    scenario = cases.scenario(
        None, [cases.training_class()], services, days=14, training=12, inference=weekly * [[1], [3], [4]]
    )
    means = arrival_patterns(scenario).groupby(["name", "weekday"])["mean"].mean()
    assert (means["code", 0], means["code", 6], means["batch", 2]) == (4, 28, 2)
    shares = service_shares(scenario)
    assert list(shares["share"]) == [1 / 8, 3 / 8, 1 / 2]
    assert list(shares["share_of_group"]) == [1 / 4, 3 / 4, 1]


@pytest.mark.slow
def test_test_every_drops_test_days_and_changes_nothing_else():
    every, some = (
        dcenv.compare(steady(20), Mean, engine="analytic", test_every=k).days.drop(columns="plan_seconds")
        for k in (1, 3)
    )
    assert some.equals(every.iloc[::3].reset_index(drop=True))
