"""Suite 2 from end to end, on small synthetic stand-ins for its scenarios."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import dcenv
from dcenv import InputError
from dcenv.benchmarking.runs import from_suite_1, read_runs
from dcenv.benchmarking.suite import SUITES, Scores, alike, outline
from dcenv.cli import app
from dcenv.evaluation.registry import enter
from dcenv.scenario.spec_file import builtin_files

REAL = SUITES[2]
OPTIONS = {"epsilon": 0.1, "seed": 0, "split": "time", "engine": "analytic", "test_days": 6}
ENTRIES = {
    "rule": ("autoscale", {"target": 0.3}),
    "lean": ("autoscale", {"target": 0.45}),
    "oracle": ("oracle", {}),
}
SHIPPED = "rule,lean,oracle"
RAW = Path(__file__).parents[3] / "shared" / "data" / "raw"
needs_scores = pytest.mark.skipif(not REAL.shipped.is_dir(), reason="suite 2's scores have not been made")


def stand_in(name, out, folder=None):
    """`tiny` with joined days and demand charges. Three test days are in January, and three in February."""
    text = builtin_files()["tiny"].read_text("utf-8").replace("days = 240", "days = 34")
    text = text.replace('"tiny"', f'"{name}"\ncarry_over = true\nopen_end = true')
    text = text.replace("seed = 3", f"seed = {len(name)}").replace(
        "pue = 1.2", "pue = 1.2\ndemand_charge = 9"
    )
    Path(out).mkdir()
    Path(out, "scenario.toml").write_text(text, "utf-8")


def use_stand_ins(patch, shipped):
    options = dict.fromkeys(("east", "north", "tiny"), OPTIONS)
    patch.setitem(
        SUITES, 2, replace(REAL, options=options, synthetic=("tiny",), entries=ENTRIES, shipped=shipped)
    )
    patch.setattr("dcenv.api.benchmark.fetch", stand_in)


@pytest.fixture(scope="module")
def scores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scores")
    with pytest.MonkeyPatch.context() as patch:
        use_stand_ins(patch, folder)
        dcenv.benchmark(SHIPPED, suite=2, rescore=folder)
    return folder


@pytest.fixture
def small(scores, monkeypatch, tmp_path):
    use_stand_ins(monkeypatch, scores)
    monkeypatch.chdir(tmp_path)


class Seeded(dcenv.Policy):
    """Buys nothing and runs nothing. It fails under one seed, if told to."""

    def __init__(self, fails_on: int = -1):
        self.fails_on = fails_on

    def plan(self, briefing):
        if briefing.settings.seed == self.fails_on:
            raise ZeroDivisionError("no luck")
        plan = dcenv.Plan.empty(briefing.fleet)
        plan.grid_kw[:] = 10 * briefing.settings.seed
        return plan


def timeless(table):
    return table.drop(columns="plan_seconds", errors="ignore")


@pytest.mark.slow
def test_the_score_is_that_of_compare(small, tmp_path):
    result, saved = dcenv.benchmark(suite=2), []
    for name in ("east", "north"):
        stand_in(name, tmp_path / name)
        settings = {label: ENTRIES[label][1] for label in ("rule", "lean")}
        days = dcenv.compare(
            tmp_path / name, "rule=autoscale,lean=autoscale", settings=settings, **OPTIONS
        ).days
        totals = days.groupby("policy")[["total_cost", "carbon_kg"]].sum()
        saved.append(1 - totals.loc["lean"] / totals.loc["rule"])
    row = result.ranking.set_index("policy").loc["lean"]
    assert row[["saving", "carbon_saving"]].tolist() == approx(np.mean(saved, axis=0), abs=1e-5)
    assert row["saving_low"] < row["saving"] < row["saving_high"] and not row["partial"]
    assert result.days.empty and result.summary["shipped"].all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "factor"), [("tenth", 0.1), ("tenfold", 10)])
def test_pricing_again_is_running_at_those_prices(small, tmp_path, name, factor):
    """Neither policy reads the penalties. One leaves work waiting at the open end, which is no penalty."""
    result = dcenv.benchmark({"idle": Seeded}, suite=2, only="east")
    assert 0 < result.days["end_charge"].iloc[-1] < result.days["penalty"].iloc[-1]
    assert not result.days["end_charge"].iloc[:-1].any()
    stand_in("east", tmp_path / "east")
    prices = {"unserved_kwh": 5 * factor, "late_gpu_hour": 0.5 * factor, "excess_request": 0.0005 * factor}
    with (tmp_path / "east" / "scenario.toml").open("a") as file:
        print("[settlement]", *(f"{key} = {price}" for key, price in prices.items()), sep="\n", file=file)
    policies = {"idle": Seeded, "rule": "autoscale"}
    summary = dcenv.compare(
        tmp_path / "east", policies, settings={"rule": ENTRIES["rule"][1]}, **OPTIONS
    ).summary
    idle, rule = summary["total_cost"]
    assert result.ranking.set_index("policy")[f"saving_{name}"]["idle"] == approx(1 - idle / rule, rel=1e-4)


@pytest.mark.slow
def test_the_order_of_rescoring_does_not_matter(small, scores, tmp_path):
    first = dcenv.benchmark("lean", suite=2, only="north", rescore="again")
    assert first.ranking["saving"].isna().all() and "rule has no score" in first.run["left_out"][0]
    dcenv.benchmark("oracle,lean", suite=2, only="tiny,east", rescore="again")
    dcenv.benchmark("rule", suite=2, rescore="again", jobs=2)
    dcenv.benchmark("oracle", suite=2, only="north", rescore="again")
    at_once, in_parts = dcenv.benchmark(suite=2), dcenv.benchmark(suite=2, rescore="again")
    for name in ("summary", "ranking", "seeds"):
        pd.testing.assert_frame_equal(
            timeless(getattr(at_once, name)), timeless(getattr(in_parts, name)), check_exact=True
        )


@pytest.mark.slow
def test_another_rescoring_may_end_meanwhile_and_a_seed_may_come_later(small, scores, monkeypatch):
    run_experiment = dcenv.api.benchmark.run_experiment

    def interleaved(*arguments):
        monkeypatch.setattr("dcenv.api.benchmark.run_experiment", run_experiment)
        dcenv.benchmark("rule", suite=2, only="east", rescore="both")
        return run_experiment(*arguments)

    monkeypatch.setattr("dcenv.api.benchmark.run_experiment", interleaved)
    dcenv.benchmark({"a/b": Seeded}, suite=2, only="east", rescore="both", seed=2)
    result = dcenv.benchmark({"a/b": Seeded}, suite=2, only="east", rescore="both", seeds=2)
    assert result.seeds[["policy", "seed"]].to_numpy().tolist() == [
        *(["a/b", seed] for seed in range(3)),
        ["rule", 0],
    ]
    row, each = result.ranking.set_index("policy").loc["a/b"], result.seeds["saving"][:3]
    assert row[["saving_min", "saving", "saving_max"]].tolist() == approx(
        [each.min(), each.mean(), each.max()]
    )
    assert row["seeds"] == 3 and each.nunique() == 3


@pytest.mark.slow
def test_scores_of_a_changed_scenario_are_refused_and_rescoring_removes_them(small, scores, monkeypatch):
    shutil.copytree(scores, "copy")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="east is not the scenario of"):
        patch.setitem(SUITES[2].options, "east", OPTIONS | {"test_days": 5})
        dcenv.benchmark(suite=2)
    monkeypatch.setattr("dcenv.api.benchmark.fetch", lambda name, out, folder: stand_in("elsewhere", out))
    with pytest.raises(InputError, match="east is not the scenario of suite 2"):
        dcenv.benchmark(suite=2)
    dcenv.benchmark("lean", suite=2, only="east", rescore="copy")
    assert [path.name for path in Path("copy/east").iterdir()] == ["lean.0.json"]
    assert len(list(Path("copy/north").iterdir())) == 3


@pytest.mark.slow
def test_the_command_ranks_in_part_what_it_can_fetch(small, monkeypatch):
    def fetch(name, out, folder):
        if name == "north":
            raise InputError("There is no connection.")
        stand_in(name, out)

    monkeypatch.setattr("dcenv.api.benchmark.fetch", fetch)
    arguments = ["benchmark", "--suite", "2", "--policy", "<b>=lean", "--seeds", "2"]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    partial = "The ranking is partial: it rests on east and tiny, without north."
    page = Path("results/report.html").read_text("utf-8")
    assert done.exit_code == 0 and "north could not be fetched" in done.output
    assert partial in done.output and partial in page and "&lt;b&gt;" in page and "<bdi><b>" not in page
    ranking = pd.read_csv("results/ranking.csv").set_index("policy")
    assert ranking["partial"].all() and ranking["seeds"]["<b>"] == 2
    assert ranking["saving"]["<b>"] == approx(ranking["saving"]["lean"])
    assert len(pd.read_csv("results/days.csv").groupby(["scenario", "seed", "day"])) == 24
    assert Path("results/east/seed-1/report.html").is_file() and not list(Path().rglob(".unfinished"))
    with pytest.raises(InputError, match="no connection"):
        dcenv.benchmark(suite=2, folder=".")


@pytest.mark.slow
def test_the_synthetic_part_alone_gives_no_rank(small):
    done = CliRunner().invoke(app, ["benchmark", "--suite", "2", "--only", "tiny"], catch_exceptions=False)
    assert "No measured scenario was scored" in done.output and "synthetic part" in done.output
    assert pd.read_csv("results/ranking.csv")[["rank", "saving"]].isna().all(axis=None)


@pytest.mark.slow
def test_a_policy_that_fails_on_one_seed_has_no_score_and_the_run_resumes(small, caplog):
    policies = {"shaky": Seeded(fails_on=1), "agent": dcenv.as_policy(lambda observation: 0), "my": "lean"}
    result = dcenv.benchmark(policies, suite=2, only="east", seeds=2, out="out")
    assert set(result.ranking["policy"]) == {"my", *ENTRIES} and len(result.run["failures"]) == 1
    assert "east, seed 1: Policy shaky failed" in result.run["left_out"][-1]
    assert "v0 environments" in result.run["left_out"][0]
    with caplog.at_level("INFO", "dcenv"):
        again = dcenv.benchmark("my=lean", suite=2, only="east", seeds=2, out="out")
    assert caplog.text.count("Resuming: 6 policy-days") == 2 and again.ranking.equals(result.ranking)


@pytest.mark.slow
def test_savings_stay_against_the_shipped_rule(small):
    result = dcenv.benchmark("rule", suite=2, only="east", settings={"rule": ENTRIES["lean"][1]})
    saved = result.ranking.set_index("policy")["saving"]
    assert saved["rule (shipped)"] == 0 != saved["rule"] == saved["lean"]


@pytest.mark.parametrize(
    ("policy", "given", "message"),
    [
        ("oracle", {"suite": 3}, "must be 1 or 2"),
        ("oracle", {"suite": 1, "seeds": 3}, "goes with --suite 2"),
        ("oracle", {"suite": 1, "seed": 1, "rescore": "x"}, "fixes --seed"),
        ("oracle", {"seed": 1}, "fixes --seed.*--seeds"),
        ("oracle", {"seeds": 0}, "whole number from 1"),
        ("oracle", {"only": "us-flet"}, "Did you mean 'us-fleet'"),
        ("drcc-expected=oracle", {}, "'drcc-expected' is the name of a shipped score"),
        ("drcc-expected=drcc", {"rescore": "x"}, "that of its default settings"),
    ],
)
def test_bad_input_is_named(policy, given, message):
    with pytest.raises(InputError, match=message):
        dcenv.benchmark(policy, **{"suite": 2} | given)


def test_a_file_that_is_no_score_is_named(tmp_path):
    (tmp_path / "drift").mkdir()
    (tmp_path / "drift" / "run.json").write_text(json.dumps({"format": 1, "command": "compare"}))
    with pytest.raises(InputError, match=r"run\.json is no stored score"):
        read_runs(REAL, tmp_path)


@pytest.mark.slow
def test_the_suites_names_bring_their_settings():
    given = {"headroom": {"tune": "cost"}}
    entries = enter("redro-expected,redro,mine=autoscale,headroom", given, presets=REAL.entries)
    found = [named.settings[key] for named, key in zip(entries, ["commit"] * 2 + ["tune"] * 2, strict=True)]
    assert found == ["expected", "worst", "epsilon", "cost"]
    assert len(enter(list(REAL.entries), presets=REAL.entries)) == len(REAL.entries)


@pytest.mark.slow
def test_suite_1s_scores_serve_where_nothing_differs(tmp_path):
    shared = {run.key: run for run in from_suite_1(REAL)}
    assert {key[0] for key in shared} == {"paper", "drift"}
    assert ("drift", "mpc", 0) in shared and ("drift", "autoscale", 0) not in shared
    result = dcenv.benchmark("mpc,oracle", suite=2, only="drift", rescore=tmp_path)
    costs = Scores.read().summary.set_index(["scenario", "policy"])["total_cost"]["drift"]
    regret = result.summary.set_index("policy")["regret"]["mpc"]
    assert regret == approx(costs["mpc"] / costs["oracle"] - 1, abs=1e-5)
    assert result.summary["end_charge"].isna().all()
    assert result.days.empty and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_outline_notices_one_job_or_call_that_has_changed():
    cluster = dcenv.load_scenario("cluster")
    changes = {"jobs": ("submit_s", "run_s", "gpus"), "calls": ("site", "start_s", "end_s", "told_s")}
    for kind, columns in changes.items():
        for column in columns:
            values = getattr(getattr(cluster, kind), column).copy()
            values[9] += 60
            changed = replace(cluster, **{kind: replace(getattr(cluster, kind), **{column: values})})
            assert not alike(outline(cluster), outline(changed)), column
    assert alike(outline(cluster), json.loads(json.dumps(outline(cluster))))


@needs_scores
@pytest.mark.slow
def test_every_entry_has_a_score_on_every_scenario_with_todays_settings():
    runs = read_runs(REAL)
    assert {run.key for run in runs} >= {(name, label, 0) for name in REAL.options for label in REAL.entries}
    entries = {named.label: named.describe() for named in enter(list(REAL.entries), presets=REAL.entries)}
    assert all(run.settings == entries[run.policy]["settings"] for run in runs if run.settings)


@needs_scores
@pytest.mark.slow
@pytest.mark.skipif(not RAW.is_dir(), reason="needs the public files that dcenv fetch downloads")
def test_the_scores_are_for_todays_scenarios():
    result = dcenv.benchmark(suite=2, folder=RAW)
    assert not result.run["left_out"] and not result.ranking["partial"].any()
