"""The tutorial, the baselines and the search with hindsight, each with few steps."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import dcenv
from dcenv.cli import app

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    for library in ("stable_baselines3", "pettingzoo", "minari", "cma"):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


def main_of(example):
    return runpy.run_path(str(ROOT / "examples" / example))["main"]


@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_the_tutorial_ends_in_a_row_of_the_benchmark():
    page, names = (ROOT / "docs/how-to/train-an-agent.md").read_text("utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```", page.replace("500_000", "3200"), re.DOTALL)
    exec("\n".join(blocks), names)
    assert names["dataset"].total_steps == 50
    assert names["results"].summary["policy"].tolist() == ["team", "oracle"]
    Path("agent.py").write_text(next(block for block in blocks if "PPO.load" in block))
    [line] = re.findall(r"^dcenv (benchmark .*)", page, re.MULTILINE)
    done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert pd.read_csv("scores/summary.csv").query("not shipped")["regret"].item() > 0


@pytest.mark.parametrize("agent", ["ppo", "sac", "lagrangian", "team", "safe-linear"])
def test_a_saved_baseline_scores_as_it_did_and_refuses_days_that_it_trained_on(agent):
    settings = {"steps": 128, "search_steps": 5000} | ({} if "linear" in agent else {"reach": 0.5})
    main, steps = main_of("baselines.py"), json.dumps(settings)
    trained = main([agent, "tiny", "--test-days", "3", "--set", steps])
    assert main([agent, "tiny", "--test-days", "3", "--saved"]).equals(trained)
    with pytest.raises(dcenv.InputError, match="trained on some"):
        main([agent, "tiny", "--test-days", "4", "--saved"])


def test_the_linear_policy_learns_to_beat_the_constant_that_it_starts_from():
    main, given = main_of("baselines.py"), ["tiny", "--test-days", "3", "--set"]
    constant = main(["constant", *given, '{"steps": 5000}'])
    linear = main(["linear", *given, '{"steps": 150000, "candidates": 31}'])
    assert linear["total_cost"].item() < constant["total_cost"].item()


def test_hindsight_lies_between_the_oracle_and_the_zero_action():
    costs = main_of("hindsight.py")(["operator", "--days", "2", "--rounds", "8"])
    assert costs["oracle"] < costs["search"] < costs["zero"]
