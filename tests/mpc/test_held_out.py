"""`examples/held_out.py`, on a synthetic stand-in for its log."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "held_out.py"))


@pytest.fixture
def log(tmp_path):
    """It keeps 56 GPUs busy."""
    pd.DataFrame({"arrival_time": np.arange(70 * 24), "length": 7, "cpus": 8}).to_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


def test_the_days_before_the_month_fill_seven_tenths_of_the_pools(example, log):
    assert example["pool_gpus"](log, pd.Timestamp("2022-04-01")) == 40


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
def test_both_forms_hold_the_logs_work(example, log, shared, tmp_path, whole):
    last_day = pd.Timestamp("2022-04-01")
    scenario = example["build"](tmp_path / "fleet", log, shared / "data" / "raw", 40, last_day, whole)
    assert (scenario.days, scenario.fleet.whole.tolist()) == (60, [whole])
    assert scenario.traces.training[1:] == pytest.approx(56)
    assert scenario.fleet.realtime.tolist() == [False, True]
