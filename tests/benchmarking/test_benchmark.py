"""The suite, its shipped scores, and the ranking."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import dcenv
from dcenv import InputError
from dcenv.benchmarking import suite
from dcenv.benchmarking.ranking import ranking, regret, scored
from dcenv.cli import app

ROOT = Path(__file__).parents[2]
RAW = ROOT.parent / "shared" / "data" / "raw"
SYNTHETIC = ["paper", "drift", "operator"]


@pytest.fixture(scope="module")
def shipped():
    return suite.Scores.read()


@pytest.fixture
def offline(monkeypatch):
    def fetch(*arguments, **keywords):
        raise InputError("There is no connection.")

    monkeypatch.setattr("dcenv.api.benchmark.fetch", fetch)


def test_every_built_in_policy_has_a_score_on_every_scenario(shipped):
    pairs = {(name, policy) for name in suite.OPTIONS for policy in dcenv.list_policies()["policy"]}
    means = shipped.costs.groupby(["scenario", "policy"])["total_cost"].mean()
    assert set(means.index) == pairs
    assert shipped.summary.set_index(["scenario", "policy"])["total_cost"].to_dict() == approx(
        means.to_dict()
    )
    assert all(means[name].idxmin() == "oracle" for name in suite.OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("name", suite.OPTIONS)
def test_the_scores_are_for_todays_scenarios(shipped, name, tmp_path):
    if name not in SYNTHETIC:
        if not RAW.is_dir():
            pytest.skip("needs the public files that dcenv fetch downloads")
        dcenv.fetch(name, tmp_path / name, folder=RAW)
    assert shipped.are_for(
        name, suite.outline(dcenv.load_scenario(name if name in SYNTHETIC else tmp_path / name))
    )


def test_a_changed_scenario_is_noticed(shipped):
    drift = dcenv.load_scenario("drift")
    late = replace(drift, traces=replace(drift.traces, price=np.roll(drift.traces.price, 1, axis=2)))
    assert not shipped.are_for("drift", suite.outline(late)) and not shipped.are_for(
        "drift", suite.outline(drift.adjusted(carbon_price=0.2))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policies", "options"),
    [
        ("drift", "oracle,ulro-box,aro-box,headroom,autoscale,ulro-adaptive,mpc", {"test_every": 124}),
        ("operator", "autoscale", {}),
    ],
)
def test_the_shipped_scores_are_what_the_policies_get(shipped, name, policies, options):
    """Another processor may round a network's weights otherwise, which can bring or spare one day's penalty.

    So it is each policy's median day that must be within 2%.
    """
    days = dcenv.compare(name, policies, **suite.OPTIONS[name] | options).days
    both = days.merge(shipped.costs[shipped.costs["scenario"] == name], on=["policy", "day"], validate="1:1")
    errors = (both["total_cost_x"] / both["total_cost_y"] - 1).abs().groupby(both["policy"]).median()
    assert len(both) == len(days) and errors.max() < 0.02


def test_regret_is_a_ratio_of_means_and_its_interval_holds_the_truth():
    assert regret(pd.Series([3.0, 9.0]), pd.Series([2.0, 6.0])) == approx((0.5, 0.5, 0.5))
    random, held = np.random.default_rng(0), 0
    for _ in range(200):
        least = pd.Series(random.lognormal(0, 0.5, 80))
        _, low, high = regret(least * random.uniform(1, 1.6, 80), least)
        held += low <= 0.3 <= high
    assert 180 <= held <= 198


def test_only_policies_that_keep_training_and_inference_are_ranked():
    # Costs in the two scenarios, and the constraint that is broken in the second.
    cases = {
        "oracle": (1, 1, ""),
        "rash": (1.1, 1.1, "training"),
        "dark": (1.2, 1.6, "power"),
        "safe": (1.3, 2, ""),
    }
    rows, costs = [], []
    for policy, (*cost, broken) in cases.items():
        for scenario in (0, 1):
            rates = {kind: 0.5 * (scenario and kind == broken) for kind in ("power", "training", "inference")}
            rows.append(
                {
                    "scenario": scenario,
                    "policy": policy,
                    "epsilon": 0.1,
                    "hindsight": policy == "oracle",
                    "shipped": True,
                }
                | {f"violation_{kind}{end}": rate for kind, rate in rates.items() for end in ("", "_low")}
            )
            costs += [
                {"scenario": scenario, "policy": policy, "day": day, "total_cost": cost[scenario]}
                for day in (1, 2)
            ]
    days = pd.DataFrame(costs)
    summary = scored(pd.DataFrame(rows), days, days[days["policy"] == "oracle"])
    assert summary["rank"].fillna(0).tolist() == [0, 0, 1, 0, 2, 1, 3, 2]
    overall = ranking(summary)
    assert overall["policy"].tolist() == ["dark", "safe", "rash"] and overall["rank"].fillna(0).tolist() == [
        1,
        2,
        0,
    ]
    assert overall["regret"].tolist() == approx([0.4, 0.65, 0.1])


@pytest.mark.slow
def test_the_readmes_policy_is_scored_offline_beside_the_shipped_ones(
    tmp_path, monkeypatch, offline, shipped
):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(
        *re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    )
    done = CliRunner().invoke(
        app, ["benchmark", "--policy", "<b>=mine.py:WorstOfLate"], catch_exceptions=False
    )
    assert done.exit_code == 0 and done.output.count("could not be fetched") >= 3
    summary = pd.read_csv("results/summary.csv").set_index(["policy", "scenario"])
    assert list(summary.loc["<b>"].index) == SYNTHETIC and summary["shipped"].sum() == len(summary) - 3
    cost = summary["total_cost"]
    assert summary["regret"]["<b>"].tolist() == approx((cost["<b>"] / cost["oracle"] - 1).tolist(), abs=1e-6)
    page = Path("results/report.html").read_text("utf-8")
    assert "four-grids could not be fetched" in page and "&lt;b&gt; keeps ε on" in page
    assert Path("results/operator/report.html").is_file() and not list(Path("results").rglob(".unfinished"))


@pytest.mark.slow
def test_a_policy_that_refuses_or_fails_leaves_the_others_scored():
    agent = dcenv.as_policy(lambda observation: 0)
    policies = {"agent": agent, "broken": dcenv.Policy(), "autoscale": "autoscale"}
    result = dcenv.benchmark(policies, only="operator")
    assert set(result.days["policy"]) == {"autoscale"} and len(result.run["failures"]) == 1
    assert "v0 environments" in result.run["left_out"][0] and "broken failed" in result.run["left_out"][1]
    assert (result.summary["policy"] == "autoscale").sum() == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"epsilon": 0.2}, "fixes --epsilon"),
        ({"only": "papr"}, "Did you mean 'paper'"),
        ({"folder": "nowhere"}, "not a folder"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        dcenv.benchmark("oracle", **given)


@pytest.mark.parametrize("label", ["mpc", "oracle"])
def test_no_other_policy_takes_the_name_of_a_shipped_score(label):
    with pytest.raises(InputError, match=f"'{label}' is the name of a shipped score.*my-{label}="):
        dcenv.benchmark(f"{label}=autoscale", only="operator")


@pytest.mark.slow
def test_other_settings_stand_beside_the_shipped_score(shipped, caplog):
    result = dcenv.benchmark("autoscale", only="operator", settings={"autoscale": {"target": 0.5}})
    rows = result.summary.set_index("policy")
    assert list(rows.loc[["autoscale", "autoscale (shipped)"], "shipped"]) == [False, True]
    as_shipped = shipped.summary.set_index(["scenario", "policy"])["total_cost"]["operator", "autoscale"]
    assert rows["total_cost"]["autoscale (shipped)"] == as_shipped != rows["total_cost"]["autoscale"]
    assert "other settings than its shipped score" in caplog.text
