import errno
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from simple_policies import Faulty, Fixed, Follower, numbers, steady

import dcenv
from dcenv.tables.writing import claimed, staged

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ("raise", "ZeroDivisionError: no luck"),
        ("overdraw", "grid"),
        ("sleep", "no answer within"),
        ("spin", "no answer within"),
    ],
)
def test_a_faulty_policy_is_named_and_the_others_are_kept(how, cause):
    expected = numbers(dcenv.compare(steady(), Fixed(), engine="analytic"))
    results = dcenv.compare(steady(), [Faulty(how), Fixed()], engine="analytic", timeout=2)
    [failure] = results.run["failures"]
    assert (failure["policy"], failure["day"]) == ("Faulty", "2024-01-08")
    assert cause in failure["error"]
    pd.testing.assert_frame_equal(numbers(results), expected)


def test_earlier_results_survive_a_failed_run(tmp_path):
    (tmp_path / "summary.csv").write_text("earlier")
    with pytest.raises(dcenv.PolicyError, match="Faulty failed on 2024-01-08"):
        dcenv.compare(steady(), Faulty(), out=tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "earlier"


def test_a_killed_worker_changes_no_result(tmp_path):
    (armed := tmp_path / "armed").touch()
    results = dcenv.compare(steady(), {"p": Faulty("die", str(armed))}, jobs=2)
    assert not armed.exists()
    pd.testing.assert_frame_equal(
        numbers(results), numbers(dcenv.compare(steady(), {"p": Fixed()})), check_exact=True
    )


def interrupt(tmp_path, scenario, **options):
    (tmp_path / "armed").touch()
    policies = {
        "follower": Follower(),
        "p": Faulty("interrupt", str(tmp_path / "armed"), str(tmp_path / "log")),
    }
    with pytest.raises(KeyboardInterrupt):
        dcenv.compare(scenario, policies, out=tmp_path / "out", **options)
    (tmp_path / "log").unlink()
    return policies


def test_an_interrupted_run_resumes_from_its_finished_days(tmp_path):
    policies = interrupt(tmp_path, steady(), test_days=8)
    for journal in (tmp_path / "out" / ".unfinished").iterdir():
        with journal.open("a") as file:
            file.write('\n[8, [[{"day": "2024-')  # as a kill leaves it
    resumed = dcenv.compare(steady(), policies, out=tmp_path / "out", test_days=8)
    # Of the finished days, only the worst is planned again: with no penalty, the one of the most demand.
    assert (tmp_path / "log").read_text().split() == ["2024-01-07", "2024-01-08", "2024-01-09", "2024-01-10"]
    whole = dcenv.compare(steady(), policies, test_days=8)
    pd.testing.assert_frame_equal(numbers(resumed), numbers(whole), check_exact=True)
    assert not (tmp_path / "out" / ".unfinished").exists()


@pytest.mark.parametrize("change", ["input", "option", "policy"])
def test_other_inputs_or_settings_are_never_mixed_in(tmp_path, caplog, change):
    policies = interrupt(tmp_path, steady(), test_days=8)
    policies["p"].rate += change == "policy"
    scenario = steady(price=0.2 if change == "input" else 0.1)
    dcenv.compare(scenario, policies, out=tmp_path / "out", test_days=8, seed=int(change == "option"))
    assert len((tmp_path / "log").read_text().split()) == 8
    assert "other inputs or settings" in caplog.text


def test_a_policy_that_kills_its_worker_while_learning_spares_those_that_learn_with_it(monkeypatch):
    class Grouped(Fixed):
        fit_group = "shared"

        def fit(self, history, seed):
            if not self.rate:
                os._exit(1)

    monkeypatch.setattr("dcenv.workers.processes.ATTEMPTS", 1)
    policies = {"killer": Grouped(0), "healthy": Grouped()}
    results = dcenv.compare(steady(), policies, jobs=2, test_days=1, engine="analytic")
    assert [failure["policy"] for failure in results.run["failures"]] == ["killer"]
    assert list(results.summary["policy"]) == ["healthy"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def lock(monkeypatch, file, error=None):
    """As on Windows, where a file that is open elsewhere can be neither replaced, moved nor removed."""

    def guarded(real):
        def call(*paths, **options):
            if file in map(Path, paths):
                raise error or PermissionError(errno.EACCES, "Permission denied")
            return real(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("name", ["days.csv", "summary.csv", "breaking_points.csv"])
def test_an_output_that_is_open_elsewhere_leaves_the_old_files_and_loses_no_work(tmp_path, monkeypatch, name):
    (out := tmp_path / "out").mkdir()
    for earlier in ("days.csv", "summary.csv", "breaking_points.csv", "run.json"):
        (out / earlier).write_text(f"earlier {earlier}")
    before, policy = contents(out), Faulty(armed=str(tmp_path / "never"), log=str(tmp_path / "log"))
    with monkeypatch.context() as patch:
        lock(patch, out / name)
        with pytest.raises(dcenv.InputError, match=f"Cannot replace .*{name}: Permission denied") as raised:
            dcenv.compare(steady(), policy, out=out, engine="analytic")
    assert contents(out) == before
    [kept] = out.glob("unsaved-*")
    assert str(kept) in str(raised.value)
    dcenv.compare(steady(), policy, out=out, engine="analytic")
    assert len((tmp_path / "log").read_text().split()) == 4 + 1  # only the close-up is planned again
    assert contents(out).keys() == contents(kept).keys()
    assert contents(out)["days.csv"] == contents(kept)["days.csv"]


def test_an_interrupt_between_two_files_leaves_the_old_ones(tmp_path, monkeypatch):
    for name in "ab":
        (tmp_path / name).write_text("old")
    lock(monkeypatch, tmp_path / "b", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as scratch:
        for name in "ab":
            (scratch / name).write_text("new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


@pytest.mark.parametrize(
    "second",
    [
        lambda out: dcenv.compare(steady(), Fixed(), out=out),
        lambda out: dcenv.plan(steady(), Fixed(), "2024-01-05", out=out),
        lambda out: dcenv.benchmark(only="operator", out=out),
        lambda out: dcenv.reproduce("tiny", only="arrivals", out=out),
    ],
    ids=["compare", "plan", "benchmark", "reproduce"],
)
def test_a_folder_that_a_run_is_writing_to_is_refused_to_another(tmp_path, second):
    out = tmp_path / "new" / "out"
    with claimed(out), pytest.raises(dcenv.InputError, match="Another run is writing to"):
        second(out)
    assert not list(tmp_path.iterdir())


def test_a_run_holds_its_folder_from_its_first_day_and_a_killed_one_lets_go(tmp_path):
    script = (
        "import dcenv, sys; from simple_policies import *\n"
        "class Slow(Fixed):\n"
        "    def fit(self, history, seed): print('fitting', flush=True); sys.stdin.read()\n"
        "dcenv.compare(steady(), Slow(), out=sys.argv[1])"
    )
    command, tests = [sys.executable, "-c", script, tmp_path], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=tests, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline().strip() == b"fitting"
        with pytest.raises(dcenv.InputError, match="Another run"):
            dcenv.compare(steady(), Fixed(), out=tmp_path)
        first.kill()
    dcenv.compare(steady(), Fixed(), out=tmp_path, engine="analytic")
    assert not list(tmp_path.glob(".*"))
