"""The scheduler, day by day through `simulate`, against a formula, public logs and a real Slurm."""

import importlib
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "examples")
    return importlib.import_module("job_validation")


@pytest.fixture
def scored(script, shared):
    def score(name):
        path = next((shared / "data" / "raw").rglob(name), None) or pytest.skip(f"{name} is absent")
        return script.LOGS[name](path)

    return score


def test_waits_follow_erlang_c(script):
    assert script.erlang_c(2, 0.5) == approx(1 / 3)
    table = script.erlang(100_000)
    assert ((table["dcenv"] - table["formula"]).abs() < 3 * table["standard error"]).all()
    assert (table["standard error"] < 0.2 * table["formula"]).all()


def test_every_wait_of_philly(scored):
    found = scored("philly_df_schedule.csv")["Philly"]
    assert found["jobs"] == 151_816 and found["largest error, s"] < 1 < found["their mean wait, s"]


def test_the_waits_of_a_real_pbs_need_backfilling(scored):
    found, in_order = scored("pbs1.csv").values()
    assert found["dcenv's, s"] == approx(found["their mean wait, s"], rel=0.15)
    assert found["rank correlation"] >= 0.9 > in_order["rank correlation"]


def test_thetagpu_waits_as_under_another_easy_scheduler(scored):
    # A separate, plain program of EASY backfilling gave 1,611 s.
    assert scored("data_thetagpu.csv")["ThetaGPU"]["dcenv's, s"] == approx(1611, rel=0.01)


def test_a_real_slurm_under_a_changing_quota(script):
    recorded, jobs = pd.read_csv(script.RECORDED), script.real_slurm.synthetic_jobs()
    assert list(recorded.setup.unique()) == list(script.real_slurm.SETUPS)
    assert all(
        (log[jobs.columns].to_numpy() == jobs.to_numpy()).all() for _, log in recorded.groupby("setup")
    )
    found = script.slurm(recorded)
    assert found.loc["in order", "largest error, s"] <= 5
    assert found.loc["in order", "share of pairs swapped"] == 0
    easy = found.loc["EASY"]
    assert easy["dcenv's, s"] == approx(easy["their mean wait, s"], rel=0.05)
    assert easy["rank correlation"] > 0.99 and easy["starts within 10 s"] >= 85
