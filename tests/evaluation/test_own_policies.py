"""Policies as users write them, with their habits and their slips."""

import subprocess
import sys
import types

import numpy as np
import pytest
from simple_policies import Faulty, Fixed, steady

import dcenv


class SelfChecking(Fixed):
    def plan(self, briefing):
        plan = super().plan(briefing)
        plan.grid_kw[:] = 1e9
        dcenv.check_plan(briefing.fleet, plan)


class Informal(Fixed):
    def __init__(self, **settings):
        super().__init__(**settings)

    def plan(self, briefing):
        plan = super().plan(briefing)
        plan.notes = {"status": "optimal", "rounds": np.int64(3), "done": np.True_, "scalar": np.array(0.5)}
        plan.notes |= {"trail": [1, 2], "missing": None}
        plan.rate, plan.instances = plan.rate.tolist(), plan.instances.tolist()
        return plan


def test_an_input_error_within_a_users_policy_fails_only_that_policy():
    results = dcenv.compare(steady(), [SelfChecking(), Fixed()], engine="analytic")
    [failure] = results.run["failures"]
    assert (failure["policy"], failure["day"]) == ("SelfChecking", "2024-01-07")
    assert "grid limit" in failure["error"]
    assert list(results.summary["policy"]) == ["Fixed"]


def test_only_notes_that_are_numbers_become_columns():
    days = dcenv.compare(steady(), Informal(), engine="analytic").days
    assert list(days.loc[0, ["rounds", "done", "scalar"]]) == [3, 1, 0.5]
    assert not {"status", "trail", "missing"} & set(days)


def test_plan_takes_lists_and_settings_that_are_passed_on():
    tables = dcenv.plan(steady(), Informal, "2024-01-05", settings={"Informal": {"rate": "16"}})
    assert tables["inference"][["instances", "rate"]].to_numpy().tolist() == [[2, 16]] * 4


def test_a_setting_that_nothing_takes_is_refused():
    with pytest.raises(dcenv.InputError, match="rat"):
        dcenv.plan(steady(), Informal, "2024-01-05", settings={"Informal": {"rat": 1}})


@pytest.mark.slow
@pytest.mark.parametrize(("how", "cause"), [("raise", "ZeroDivisionError"), ("sleep", "gave no answer")])
def test_plan_names_a_policy_that_fails(tmp_path, how, cause):
    with pytest.raises(dcenv.PolicyError, match=f"Faulty failed on 2024-01-08: {cause}"):
        dcenv.plan(steady(), Faulty(how), "2024-01-08", out=tmp_path, timeout=1)
    assert not list(tmp_path.iterdir())


def test_a_policy_file_that_exits_as_it_loads_is_named(tmp_path):
    (file := tmp_path / "script.py").write_text("raise SystemExit(0)")
    with pytest.raises(dcenv.InputError, match=r"script\.py does not load"):
        dcenv.compare(steady(), f"{file}:Mine")


@pytest.mark.slow
def test_a_file_that_hides_the_package_which_it_imports_is_told_so(tmp_path):
    (tmp_path / "policies.py").write_text("from policies.scheduling import schedule")
    code = "import dcenv; dcenv.make_policy('policies.py:Mine')"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "policies.py hides" in done.stderr


@pytest.mark.slow
def test_a_policy_that_a_worker_cannot_import_is_named(monkeypatch):
    module = types.ModuleType("only_in_this_process")
    module.Lost = type("Lost", (Fixed,), {"__module__": module.__name__})
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with pytest.raises(dcenv.InputError, match="Lost cannot be loaded in a worker: No module named"):
        dcenv.compare(steady(), [module.Lost()], jobs=2)


@pytest.mark.slow
def test_only_a_setup_error_ends_the_run():
    class Raising(Fixed):
        def __init__(self, kind):
            self.kind = kind

        def plan(self, briefing):
            raise self.kind("no licence")

    results = dcenv.compare(steady(), [Raising(dcenv.InputError), Fixed()], engine="analytic")
    assert [failure["error"] for failure in results.run["failures"]] == ["no licence"]
    with pytest.raises(dcenv.SetupError, match="Raising: no licence"):
        dcenv.compare(steady(), [Raising(dcenv.SetupError), Fixed()], engine="analytic")


@pytest.mark.slow
def test_a_worker_is_ended_though_its_policy_holds_the_interpreter():
    class Stuck(dcenv.Policy):
        def plan(self, briefing):
            return sum(range(10**14))  # one call into C, which no other thread can interrupt

    policies = [Stuck(), Fixed()]
    results = dcenv.compare(steady(), policies, test_days=1, jobs=2, timeout=8, engine="analytic")
    [failure] = [one for one in results.run["failures"] if one["policy"] == "Stuck"]
    assert "no answer within 8 s" in failure["error"]
    assert "in plan" in failure["trace"]
