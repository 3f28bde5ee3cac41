import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simple_policies import Careless, Fixed, Follower, Mean, numbers, steady

import dcenv


def test_costs_equal_a_case_solved_on_paper(tmp_path):
    results = dcenv.compare(steady(), Fixed(), engine="analytic", out=tmp_path)
    # 5 instances at 1 kW and 0.2 kW for each request a second: 13 kW planned, 8.2 to 8.8 kW drawn.
    assert list(results.days["day"]) == ["2024-01-07", "2024-01-08", "2024-01-09", "2024-01-10"]
    row = pd.read_csv(tmp_path / "summary.csv").iloc[0]
    assert (row["policy"], row["epsilon"], row["days"]) == ("Fixed", 0.1, 4)
    assert row["planned_cost"] == pytest.approx(13 * 24 * 0.1)
    assert row["total_cost"] == pytest.approx(8.5 * 24 * 0.1 + 4.5 * 24 * 0.02)
    run = json.loads((tmp_path / "run.json").read_text())
    assert run["scenario"]["sha256"] == steady().digest() != steady(price=0.2).digest()
    assert run["policies"]["Fixed"]["settings"] == {"rate": 40.0}
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {
        "summary.csv",
        "days.csv",
        "paired.csv",
        "bill.csv",
        "violations.csv",
        "sites.csv",
        "run.json",
        "report.html",
    }


@given(st.integers(2, 400), st.floats(0.01, 0.99), st.sampled_from(["time", "shuffle"]), st.integers(0, 99))
def test_each_day_trains_or_tests(days, share, split, seed):
    count = max(1, int(share * days))
    train, test = dcenv.split_days(days, count, split, seed)
    assert len(test) == count
    assert sorted([*train, *test]) == list(range(days))
    assert 0 in train


@pytest.mark.parametrize("split", ["time", "shuffle"])
def test_fitting_sees_no_test_day(tmp_path, split):
    results = dcenv.compare(steady(30), Mean(log=str(tmp_path / "log")), split=split, engine="analytic")
    seen = set((tmp_path / "log").read_text().split()[1:])
    assert len(seen) == 18
    assert not seen & set(results.days["day"])


def test_a_briefing_has_no_path_to_the_day():
    briefing = steady().briefing(6)
    assert briefing.history.inference.max() == 15
    assert briefing.history.inference.base is None
    assert briefing.price.base is None


@pytest.mark.slow
def test_numbers_depend_on_neither_jobs_nor_company():
    policies = [Careless(), Follower(), Mean()]
    together = numbers(dcenv.compare(steady(30), policies, seed=3))
    pd.testing.assert_frame_equal(
        together, numbers(dcenv.compare(steady(30), policies, seed=3, jobs=2)), check_exact=True
    )
    alone = numbers(dcenv.compare(steady(30), Mean(), seed=3))
    pd.testing.assert_frame_equal(
        together[together["policy"] == "Mean"].reset_index(drop=True), alone, check_exact=True
    )


def test_a_policy_that_observes_meets_its_days_in_order():
    days = dcenv.compare(steady(), Follower(), engine="analytic").days
    rates = np.array([40, 40 + 16, 40 + 16 + 17, 40 + 16 + 17 + 18])
    assert list(days["planned_cost"]) == pytest.approx((np.ceil(rates / 8) + 0.2 * rates) * 2.4)


@pytest.mark.slow
def test_a_sweep_fits_once_a_seed_and_matches_separate_runs(tmp_path):
    vary = {"epsilon": [0.05, 0.5], "carbon_price": [0, 1], "seed": [0, 1]}
    swept = dcenv.sweep(steady(carbon=0.3), Mean(log=str(tmp_path / "log")), vary)
    assert [line[0] for line in (tmp_path / "log").read_text().splitlines()] == ["0", "1"]
    assert len(swept.summary) == 8
    single = numbers(dcenv.compare(steady(carbon=0.3), Mean(), epsilon=0.5, carbon_price=1, seed=1))
    chosen = swept.days.query("epsilon == 0.5 and carbon_price == 1 and seed == 1").reset_index(drop=True)
    pd.testing.assert_frame_equal(chosen[single.columns], single, check_exact=True)


def test_a_neutral_shock_changes_nothing_and_a_surge_leaves_the_plan():
    plain = numbers(dcenv.compare(steady(), Fixed(20)))
    days = numbers(dcenv.stress(steady(), Fixed(20), ["surge=1.0", "surge=1.5"], breaking_points=False))
    neutral, surged = (days[days["shock"] == s].reset_index(drop=True) for s in ("surge=1.0", "surge=1.5"))
    pd.testing.assert_frame_equal(neutral.drop(columns="shock"), plain, check_exact=True)
    assert list(surged["planned_cost"]) == list(plain["planned_cost"])
    assert list(surged["violation_inference"]) == [1, 1, 1, 1]


def test_breaking_points_equal_a_case_solved_on_paper():
    class Thrifty(Fixed):
        def plan(self, briefing):
            plan = super().plan(briefing)
            plan.grid_kw -= 6.35
            return plan

    # Of 10 kW of renewables it counts on 6.35. The second busiest of 4 days, at 18 a second, passes ε = 0.3.
    results = dcenv.stress(steady(renewable_kw=10), Thrifty(40), "none", epsilon=0.3, engine="analytic")
    points = results.tables["breaking_points"].set_index("shock")
    assert list(points.loc["surge", ["held_at", "breaking_point"]]) == [2.22, 2.23]
    assert list(points.loc["drought", ["held_at", "breaking_point"]]) == [0.36, 0.37]
    assert list(points["constraint"]) == ["violation_inference", "violation_power"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"policies": "ulro-bocks"}, "Did you mean 'ulro-box'"),
        ({"policies": [Fixed(), Fixed()]}, "Two policies are called 'Fixed'"),
        ({"policies": "missing.py:Mine"}, "no Python file missing.py"),
        ({"policies": Fixed, "settings": {"Fixed": {"rat": 1}}}, "Did you mean 'rate'"),
        ({"policies": Fixed, "settings": {"Fixed": {"rate": "high"}}}, "Fixed.rate is 'high'"),
        ({"epsilon": 1.5}, "--epsilon is 1.5"),
        ({"epsilon": float("nan")}, "--epsilon is nan"),
        ({"epsilom": 0.1}, "Did you mean 'epsilon'"),
        ({"test_days": 11}, "the scenario has 10 days"),
        ({"engine": "event"}, "Did you mean 'events'"),
        ({"jobs": 0}, "--jobs is 0"),
        ({"slo_percentile": 99}, "such as 0.99"),
        ({"slo_percentile": 0.9999}, "'chat': no config meets its SLO"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(dcenv.InputError, match=cause):
        dcenv.compare(steady(), **({"policies": Fixed()} | arguments))
