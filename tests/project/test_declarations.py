"""What is declared once reaches every place that shows it."""

from dataclasses import fields

import cases
import numpy as np
import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from simple_policies import Fixed, steady

import dcenv
from dcenv.cli import app
from dcenv.model.metrics import COLUMNS
from dcenv.model.options import SWEEP_AXES, SimulationOptions
from dcenv.sim.engines import ENGINES


def test_every_option_is_a_flag_and_every_deciding_one_is_in_run_json():
    flags = {parameter.name for parameter in typer.main.get_command(app).commands["compare"].params}
    assert set(dcenv.Options.names()) - flags == {"progress"}
    recorded = dcenv.compare(steady(), policy=[Fixed()], engine="analytic").run["settings"]
    assert set(SWEEP_AXES) < set(recorded)
    assert set(dcenv.Options.names()) - set(recorded) == {
        *("jobs", "scheduler", "timeout", "fit_timeout", "resume", "progress", "baseline", "flows")
    }


def test_policy_and_policies_do_not_go_together():
    with pytest.raises(dcenv.InputError, match="only one"):
        dcenv.compare(steady(), [Fixed()], policy="oracle")


def test_the_engine_option_offers_every_engine():
    assert set(fields(SimulationOptions)[0].metadata["choices"]) == set(ENGINES)


def test_every_metric_is_a_column_with_the_interval_that_it_declares():
    results = dcenv.compare(steady(), [Fixed()], engine="analytic")
    assert list(results.days.columns) == ["policy", "epsilon", "day", *COLUMNS]
    assert all((f"{name}_low" in results.summary) == bool(one.interval) for name, one in COLUMNS.items())


@given(st.integers(0, 9), st.floats(0, 200), st.floats(1, 2))
def test_the_kernel_and_the_arrays_follow_one_law_of_power(instances, rate, pue):
    # An instance idles at 1 kW, and draws 3 kW at its service rate of 10 a second.
    scenario = cases.scenario([cases.site(pue=pue, base_it_kw=5)], services=[cases.service()], inference=rate)
    plan = dcenv.Plan.empty(scenario.fleet)
    plan.instances[:], plan.rate[:] = instances, rate
    flows = dcenv.simulate(scenario.fleet, scenario.day(0), plan, engine="analytic").flows
    on_paper = pue * (5 + instances + 0.2 * min(rate, 10 * instances))
    for found in (dcenv.planned_load_kw(scenario.fleet, plan), flows["planned_load_kw"], flows["load_kw"]):
        np.testing.assert_allclose(found, on_paper)


@pytest.mark.parametrize(("epsilon", "days"), [(0.3, 15), (0.25, 15), (0.1, 31), (0.05, 65), (0.01, 331)])
def test_check_and_the_policies_agree_on_the_days_that_epsilon_needs(epsilon, days):
    assert f"takes {days} days" in " ".join(dcenv.check(steady(), epsilon=epsilon)["message"])
    policy = dcenv.make_policy("aro-box", steps=1)
    policy.fit(steady(days - 1).history(range(days - 1)), 0)
    with pytest.raises(dcenv.InputError, match=f"takes {days} training days"):
        policy.calibrate(dcenv.Settings(epsilon=epsilon))
    policy.fit(steady(days).history(range(days)), 0)
    policy.calibrate(dcenv.Settings(epsilon=epsilon))
