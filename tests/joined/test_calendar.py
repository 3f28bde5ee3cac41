"""A day's month and weekday are those of its midpoint, though it bears the date on which it starts."""

import json
from dataclasses import replace
from datetime import date

import cases
import gymnasium
import numpy as np
import pytest
from pytest import approx

import dcenv
from dcenv.evaluation.state_file import read_state
from dcenv.report.page import render

pytestmark = pytest.mark.slow


def an_evening_earlier(scenario):
    """The same days, each begun two hours sooner, and so dated a day earlier."""
    spec = scenario.spec.model_copy(update={"day_start_utc": "22:00"})
    return dcenv.Scenario(spec, replace(scenario.traces, dates=scenario.traces.dates - 1))


@pytest.mark.parametrize(
    ("start", "first"),
    [("00:00", "2023-11-01"), ("11:00", "2023-11-01"), ("12:00", "2023-10-31"), ("23:00", "2023-10-31")],
)
def test_a_peak_on_a_months_first_day_is_billed_in_that_month(start, first):
    work = np.zeros((61, 1, 4))
    work[0, 0, 2], work[30, 0, 2] = 6 * 80, 6 * 40  # on 1 November and 1 December
    site, classes = cases.site(base_it_kw=100, demand_charge=10), [cases.training_class(max_delay_slots=0)]
    given = {"days": 61, "first": first, "day_start_utc": start, "carry_over": True, "training": work}
    days = dcenv.compare(
        cases.scenario([site], classes, **given), "oracle", test_days=61, engine="analytic"
    ).days
    assert [days["demand_cost"][:30].sum(), days["demand_cost"][30:].sum()] == approx([1800, 1400])


@pytest.mark.parametrize("policy", ["oracle", "mpc", "ulro-adaptive", "autoscale"])
def test_a_policy_plans_the_same_days_alike_under_either_date(operator, policy):
    costs = [
        dcenv.compare(one, policy, test_days=4, engine="analytic", epsilon=0.3).days["total_cost"]
        for one in (operator, an_evening_earlier(operator))
    ]
    # `mpc` has its weekdays in another order, and the last bits of its forecast then break ties otherwise.
    assert list(costs[1]) == approx(list(costs[0]), rel=5e-3 if policy == "mpc" else 1e-5)


def test_mpc_has_the_same_forecasts_and_bounds_under_either_date(operator):
    def outlooks(scenario):
        policy, first = dcenv.make_policy("mpc"), scenario.days - 7
        policy.fit(scenario.history(range(first)), 0)
        for day in range(first, scenario.days):
            briefing = scenario.briefing(day, dcenv.Settings(epsilon=0.3), lead=False)
            past = briefing.history
            unseen = np.concatenate([past.renewable_kw[0], past.training[0], past.inference[0]])[:, :0]
            yield np.array(policy.outlook(briefing).after(unseen))

    for one, other in zip(outlooks(operator), outlooks(an_evening_earlier(operator)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["Intraday-v0", "DayAhead-v0", "Intraday-v1", "DayAhead-v1"])
def test_an_agent_sees_and_pays_the_same_under_either_date(operator, name):
    scenario = operator if name.endswith("v1") else dcenv.load_scenario("tiny")
    runs = []
    for one in (scenario, an_evening_earlier(scenario)):
        days = {"split": "test", "test_days": 7, "episode_days": 7} if name.endswith("v1") else {}
        env, steps = gymnasium.make(f"dcenv/{name}", scenario=one, **days), []
        for first in [55] if days else range(30, 37):
            steps.append(env.reset(seed=0, options={"day": str(one.date_of(first))})[0])
            ended = False
            while not ended:
                observation, reward, *ends, _ = env.step(np.zeros(env.action_space.shape, np.float32))
                steps, ended = [*steps, observation, [reward]], any(ends)
        runs.append(np.concatenate(steps))
    np.testing.assert_allclose(*runs, rtol=1e-6)


def test_the_report_and_the_plan_name_the_hours(operator):
    early = an_evening_earlier(operator)
    assert "Thursday, from 2022-03-02 22:00 UTC" in render(dcenv.compare(early, "autoscale", test_days=1))
    facts = dcenv.plan(early, "autoscale", "2022-03-02")["energy"].attrs
    assert (facts["day"], facts["starts"], facts["ends"]) == (
        "2022-03-02",
        "2022-03-02 22:00",
        "2022-03-03 22:00",
    )


@pytest.mark.parametrize(
    ("day", "written", "read"), [("01-31", 30, 0), ("01-31", 0, 0), ("02-01", 1, 1), ("01-30", 30, 30)]
)
def test_a_state_counts_the_days_of_the_month_in_which_it_is_billed(tmp_path, day, written, read):
    fleet = cases.scenario(carry_over=True, day_start_utc="22:00").fleet
    sites = {"a": {"stored_kwh": 0, "peak_kw": 50.0 * bool(written)}}
    path = tmp_path / "state.json"
    path.write_text(json.dumps({"format": 1, "day": f"2024-{day}", "month_days": written, "sites": sites}))
    state = read_state(path, fleet, date.fromisoformat(f"2024-{day}"), None)
    assert (state.month_days, state.peak_kw[0]) == (read, 50 * bool(read))
