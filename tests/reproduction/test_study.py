"""`reproduce` from end to end, with the real methods on small fleets."""

from collections import Counter

import cases
import numpy as np
import pandas as pd
import pytest

import dcenv
from dcenv.cli import main
from dcenv.evaluation import tasks
from dcenv.reproduction import design, reproduce
from dcenv.reproduction.running import FILES

pytestmark = pytest.mark.slow

BRIEF = {method: {"steps": 3} for method in design.METHODS}
FAST = {"settings": BRIEF, "jobs": 1, "test_days": 2, "engine": "analytic", "samples": 20}
UNTIMED = "arrivals,reliability,carbon,latency"


def fleet(days=80, training=True, inference=True):
    """A cheap dirty site and a dear clean one: at a carbon price of 0.1 or more, the clean one is cheaper."""
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (2, days, 1, 4))
    configs = [cases.config(name="small", prefill_s=0.7), cases.config(name="big", gpus=4, peak_kw=6.0)]
    return cases.scenario(
        [cases.site("<dirty>"), cases.site("=clean")],
        [cases.training_class()] * training,
        [cases.service(configs=configs)] * inference,
        days=days,
        price=[[0.10], [0.12]],
        carbon=[[0.8], [0.2]],
        training=120 * noise[0],
        inference=200 * noise[1],
        carbon_price=0.1,
    )


def spy(patch, name, stop_at=None):
    calls, real = [], getattr(tasks, name)

    def watched(conditions, *rest):
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        calls.append((conditions.value.options, *rest))
        return real(conditions, *rest)

    patch.setattr(tasks, name, watched)
    return calls


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    with pytest.MonkeyPatch.context() as patch:
        fits, days = spy(patch, "fit"), spy(patch, "try_day")
        return reproduce(fleet(), out=out, seeds=2, only=UNTIMED, **FAST), out, fits, days


def test_nothing_is_fitted_or_planned_twice(study):
    result, _, fits, days = study
    fitted = Counter((options.seed, policy.name) for options, *policies in fits for policy in policies)
    assert fitted == {(seed, method): 1 for seed in (0, 1) for method in design.METHODS}
    # Seed 0: 7 methods at 4 ε, and 4 at 4 other settings. Seed 1: 7 at the base, and ulro-box at those 4.
    assert Counter(options.seed for options, *_ in days) == {0: 2 * 44, 1: 2 * 11}
    assert len(result.days) == len(days)


def test_a_setting_gives_what_compare_gives(study):
    days = study[0].days.query("policy == 'redro' and ttft_slack == 0.5")
    alone = dcenv.compare(fleet(), "redro", ttft_slack=0.5, **FAST | {"settings": {"redro": BRIEF["redro"]}})
    assert list(days["total_cost"]) == list(alone.days["total_cost"])


def test_load_moves_to_the_clean_site_and_slack_to_the_small_config(study):
    result = study[0]
    load = result.load_profiles.groupby(["carbon_price", "site"])["load_kw"].sum()
    assert load[0.0, "=clean"] == load[0.1, "<dirty>"] == 0
    claims = result.claims.set_index("claim")
    assert claims.loc["carbon-price-0.1", "dcenv"] == pytest.approx(100 * (0.2 / 0.8 - 1), abs=0.5)
    assert claims.loc["slack-1-tp-degree", "dcenv"] == pytest.approx(100 * (2 / 4 - 1))
    assert set(claims["seeds"]) == {2}


def test_the_folder_holds_every_table_and_names_stay_text(study):
    result, out, *_ = study
    assert sorted(path.name for path in out.iterdir()) == sorted(FILES)
    assert list(pd.read_csv(out / "claims.csv")["verdict"]) == list(result.claims["verdict"])
    assert "'=clean" in (out / "load_profiles.csv").read_text()
    page = (out / "report.html").read_text()
    assert "&lt;dirty&gt;" in page
    assert "<dirty>" not in page


def test_an_interrupted_study_resumes(study, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        spy(patch, "try_day", stop_at=20)
        reproduce(fleet(), out=tmp_path, only="carbon", **FAST)
    assert not list(tmp_path.glob("*.csv"))
    days = spy(monkeypatch, "try_day")
    resumed = reproduce(fleet(), out=tmp_path, only="carbon", **FAST)
    assert len(days) == 4 * 3 * 2 - 20
    assert resumed.load_profiles.equals(study[0].load_profiles)


def test_what_a_scenario_cannot_run_is_skipped_with_its_reason(tmp_path):
    result = reproduce(fleet(days=28, inference=False), out=tmp_path, only="1,2,5", **FAST)
    ran = result.reliability.groupby("policy")["epsilon"].agg(set)
    assert (ran["ulro-box"], ran["drcc"]) == ({0.2, 0.15}, {0.2, 0.15, 0.1, 0.05})
    assert set(result.claims["verdict"]) == {"not judged"}
    page = (tmp_path / "report.html").read_text()
    assert "no inference services" in page
    assert "ε = 0.05 needs 19" in page


def test_timing_on_a_scenario_too_short_to_learn_from(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "QUICK", design.StudySize((10, 20), (2, 3), timed_days=1, solve_limit_s=120))
    result = reproduce(fleet(days=3, training=False), out=tmp_path, quick=True, only="claims", **FAST)
    assert list(result.timing["status"]) == ["skipped", "skipped", "finished", "finished"]
    assert list(result.timing["synthetic"]) == [False, False, True, True]
    assert list(result.claims["verdict"] != "not judged") == [False] * 13 + [True]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--only", "carbn"], "Did you mean 'carbon'"),
        (["--seeds", "0"], "--seeds is 0"),
        (["--solve-limit", "0"], "--solve-limit is 0"),
        (["--test-every", "0"], "--test-every is 0"),
        (["--set", "redro.radius=-1"], "radius"),
    ],
)
def test_bad_input_exits_2_before_any_work(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["dcenv", "reproduce", "tiny", "--out", str(tmp_path / "out"), *flags])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
