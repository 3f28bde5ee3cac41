"""A series, a decision and a term of the bill, added to a copy of the source as the manual says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs" / "development.md").read_text("utf-8")
RECIPES = re.findall(r"```diff\n(.*?)```", PAGE, re.S)

SCENARIO = """format = 1
name = "extended"
traces = "traces.csv"
slot_minutes = 720
sites = [{ name = "a", pue = 1.0, grid_max_kw = 100, training_gpus = 50, levy_price = 0.05 }]
training = [{ name = "b", max_delay_slots = 0, gpu_kw = 1.0 }]
"""
TRACES = "time,price:a,carbon:a,training:b\n" + "".join(
    f"2024-01-0{day}T{hour}:00Z,0.1,0,240\n" for day in (1, 2) for hour in ("00", "12")
)
SCRIPT = """
import dcenv, numpy as np, pandas as pd
from pytest import approx, raises

pd.read_csv("traces.csv")[["time"]].assign(share=0.5).to_csv("lost.csv", index=False)
dcenv.import_series("csv", "lost.csv", ".", "gpus_down:a")
assert "gpus_down" not in " ".join(dcenv.check(".", out="drawn")["message"])

class Throttled(dcenv.Policy):
    def plan(self, briefing):
        plan = dcenv.Plan.empty(briefing.fleet)
        plan.gpus[:], plan.share[:], plan.grid_kw[:] = 20 / (1 - briefing.gpus_down), 1, 15
        plan.duty = np.array([[[1.0, 0.5]]])
        return plan

class ThrottledInTime(Throttled, dcenv.IntradayPolicy):
    def decide(self, now):
        plan, names = now.commitment, "grid_kw charge_kw discharge_kw instances rate gpus".split()
        own = [getattr(plan, name)[..., now.slot] for name in names]
        duty = plan.duty[..., 1] if now.slot else None
        return dcenv.SlotDecision(*own, plan.share[:, :, now.slot], duty=duty)

tables = dcenv.plan(".", Throttled(), "2024-01-02", out="plan")
assert list(tables["training"]["duty"]) == [1, 0.5]
compared = dcenv.compare(".", [Throttled(), ThrottledInTime()], test_days=1, out="results")
for days in (compared.days, dcenv.replay(".", "plan").days):
    for row in days.itertuples():
        # Half of 40 GPUs work: for all of the first 12 hours, and for half of the second.
        assert (row.done_gpu_hours, row.late_gpu_hours, row.levy_cost) == approx((360, 120, 18))
        assert row.realized_cost == approx(360 * 0.15 + 120 * 0.02)
assert "Levy" in open("results/report.html").read() and "levy_cost" in pd.read_csv("results/bill.csv")
assert dcenv.plan(".", "oracle", "2024-01-02")["energy"]["grid_kw"].tolist() == approx([20, 20])

plan = Throttled().plan(dcenv.load_scenario(".").briefing(1))
plan.duty[:] = -1
with raises(dcenv.InputError, match="class 'b', slot 0.*duty is -1"):
    dcenv.check_plan(dcenv.load_scenario(".").fleet, plan)
"""


def edits(recipe):
    """By file, the text before and after each change."""
    for name, hunks in re.findall(r"^--- (\S+)\n((?:[ +@-](?!--).*\n)+)", recipe, re.M):
        for hunk in re.split(r"^@@.*\n", hunks, flags=re.M):
            lines = hunk.splitlines(keepends=True)
            yield name, *("".join(line[1:] for line in lines if line[0] != gone) for gone in "+-")


def test_each_addition_touches_at_most_four_files():
    assert len(RECIPES) == 3 and all(len({name for name, *_ in edits(one)}) <= 4 for one in RECIPES)


@pytest.mark.slow
def test_the_additions_reach_loading_checks_plan_files_the_bill_and_the_report(tmp_path):
    for package in ("dcenv", "policies"):
        shutil.copytree(ROOT / package, tmp_path / "source" / package)
    for name, before, after in (edit for recipe in RECIPES for edit in edits(recipe)):
        path = tmp_path / "source" / name
        assert path.read_text("utf-8").count(before) == 1, (name, before)
        path.write_text(path.read_text("utf-8").replace(before, after), "utf-8")
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    (tmp_path / "traces.csv").write_text(TRACES)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "source")}
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, check=True)
