import io
import signal
import subprocess
import sys

import pandas as pd
import pytest
import typer

from dcenv.cli import app, main

MINE = """
import dcenv

class Idle(dcenv.Policy):
    def __init__(self, buy_kw: float = 0.0):
        self.buy_kw = buy_kw

    def plan(self, briefing):
        plan = dcenv.Plan.empty(briefing.fleet)
        plan.grid_kw += self.buy_kw
        return plan

class Broken(dcenv.Policy):
    def plan(self, briefing):
        raise KeyError("lost")
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["dcenv", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def test_a_policy_file_takes_settings_under_its_label(run):
    line = "compare tiny --test-days 2 --policy one=mine.py:Idle,two=mine.py:Idle"
    code, printed, _ = run(f"{line} --set one.buy_kw=1 --set two.buy-kw=2")
    assert code == 0
    assert "synthetic" in printed
    assert "report.html" in printed
    one, two = pd.read_csv("results/summary.csv")["planned_cost"]
    assert two == pytest.approx(2 * one)
    assert one > 0


def test_a_failed_policy_exits_1_with_the_others_written(run):
    assert run("compare tiny --test-days 2 --policy mine.py:Broken,mine.py:Idle")[0] == 1
    assert list(pd.read_csv("results/summary.csv")["policy"]) == ["Idle"]


def test_plan_then_replay(run):
    assert run("plan tiny --policy oracle --day 2020-03-01 --out plan")[0] == 0
    assert run("replay tiny plan --engine analytic")[0] == 0
    [row] = pd.read_csv("results/days.csv").to_dict("records")
    assert row["day"] == "2020-03-01"
    assert row["total_cost"] == pytest.approx(row["planned_cost"])


def test_sweep_and_stress_add_their_columns(run):
    shared = "tiny --test-days 1 --policy oracle --engine analytic"
    assert run(f"sweep {shared} --vary slo-percentile=none,0.9 --ttft-slack 2")[0] == 0
    mean, p90 = pd.read_csv("results/summary.csv").to_dict("records")
    assert p90["slo_percentile"] == 0.9
    assert p90["slo_miss_share"] <= 0.1 < mean["slo_miss_share"]
    assert p90["planned_cost"] > mean["planned_cost"]
    assert run(f"stress {shared} --shock surge=1.50 --shock drought=.5")[0] == 0
    assert list(pd.read_csv("results/summary.csv")["shock"]) == ["surge=1.50", "drought=.5"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compare tiny --policy nope", "Unknown policy 'nope'"),
        ("compare nowhere", "nowhere"),
        ("compare tiny --policy aro-box --epsilon 0.001", "999"),
        ("compare tiny --policy oracle --set radius", "POLICY.KEY=VALUE"),
        ("compare tiny --policy oracle --out mine.py", "is a file"),
        ("sweep tiny --vary colour=1", "Cannot vary 'colour'"),
        ("sweep tiny --vary epsilon=low", "--epsilon is 'low'"),
        ("stress tiny --shock meteor", "meteor"),
        ("stress tiny --shock bursty=4 --engine analytic", "cannot model"),
        ("plan tiny --day 1999-01-01", "no day 1999-01-01"),
        ("replay tiny nowhere", "nowhere"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, line, cause):
    code, _, message = run(line)
    assert code == 2
    assert cause in message
    assert len(message.strip().splitlines()) == 1


def test_help_loads_neither_torch_nor_a_solver():
    script = """
import sys, dcenv.cli
dcenv.cli.app(["--help"], standalone_mode=False)
heavy = {"torch", "highspy", "clarabel", "gurobipy", "policies", "numba"} & set(sys.modules)
sys.exit(str(heavy) if heavy else 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
def test_a_users_own_policies_module_is_pointed_out(tmp_path):
    (tmp_path / "policies.py").touch()
    command = [sys.executable, "-m", "dcenv", "compare", "tiny", "--policy", "oracle"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "policies.py hides" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_no_command_needs_a_unicode_output(run, monkeypatch, encoding):
    def printed(line, status):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            assert run(line)[0] == status
        return stream.buffer.getvalue().decode(encoding)

    for command in ["", *typer.main.get_command(app).commands]:
        assert "Usage" in printed(f"{command} --help", 0)
    assert "epsilon holds" in printed("list", 0)
    assert r"\u6771" in printed("compare tiny --policy 東", 2)
    assert r"\u6771" in printed("compare tiny --test-days 1 --engine analytic --policy 東=mine.py:Idle", 0)


SOLVING = """
import dcenv, highspy, numpy as np

class Solving(dcenv.Policy):
    def plan(self, briefing):
        model, columns, rng = highspy.Highs(), np.arange(120), np.random.default_rng(0)
        model.silent()
        model.addVars(120, np.zeros(120), np.ones(120))
        model.changeColsCost(120, columns, -rng.random(120))
        for _ in columns:
            model.addRow(0, 5, 120, columns, rng.random(120))
        print("solving", flush=True)
        while True:
            try:
                model.clearSolver()
                model.run()
            except BaseException:  # stands for a solve that outlasts any wait
                pass
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("timeout", "status"), [(60, 130), (0.3, 1)])
def test_leaving_in_the_middle_of_a_solve_does_not_abort(tmp_path, timeout, status):
    (tmp_path / "mine.py").write_text(SOLVING)
    line = f"-m dcenv compare tiny --policy mine.py:Solving --test-days 1 --timeout {timeout}"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        if status == 130:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
        assert process.wait() == status


@pytest.mark.slow
def test_a_sweep_prints_what_each_value_changes_and_what_is_saved(run):
    policies = "--policy one=mine.py:Idle,two=mine.py:Idle --set two.buy_kw=200 --baseline two"
    code, printed, _ = run(f"sweep tiny --test-days 3 {policies} --vary sites.West.base-it-kw=8,20")
    assert code == 0
    cost = pd.read_csv("results/summary.csv").set_index(["policy", "sites.west.base_it_kw"])["total_cost"]
    changes, savings = printed.split("Change a day from sites.west.base_it_kw = 8")[1].split("Saved a day")
    assert f" {cost['one', 20] - cost['one', 8]:+,.1f} " in changes
    assert f" {cost['two', 20] - cost['one', 20]:,.1f} " in savings
