"""Runs on a real Dask scheduler, whose workers are in a folder that has none of the run's files."""

import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
import simple_policies
from simple_policies import numbers, steady

import dcenv

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

IMPORTING = """

class Importing(Fixed):
    def __init__(self, gate: str = ""):
        self.gate = gate

    def plan(self, briefing):
        import cluster_rates

        Path(self.gate).with_name("started").touch()
        while not Path(self.gate).exists():
            time.sleep(0.05)
        self.rate = cluster_rates.RATE
        return super().plan(briefing)
"""


@pytest.fixture
def mine(tmp_path):
    source = Path(simple_policies.__file__).read_text().replace("import cases\n", "")
    (tmp_path / "mine.py").write_text(source + IMPORTING)
    return tmp_path / "mine.py"


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and a function that adds workers."""
    started = []
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=0, **local) as running:

        def add(count, threads=1, rate=40):
            (home := tmp_path / f"worker-{len(started)}").mkdir()
            (home / "cluster_rates.py").write_text(f"RATE = {rate}")
            line = (
                f"-m dask worker {running.scheduler_address} --no-nanny --nthreads {threads} --no-dashboard"
            )
            command = [
                sys.executable,
                *line.split(),
                "--host",
                "127.0.0.1",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            started.extend(
                subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL) for _ in range(count)
            )
            wait_until(lambda: len(running.scheduler.workers) == len(started))

        try:
            yield running.scheduler_address, add
        finally:
            for process in started:
                process.kill()
                process.wait()


def wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_dask_gives_the_same_numbers_though_a_worker_dies(tmp_path, mine, cluster):
    address, add = cluster
    add(2, threads=2)
    names = [f"{mine}:{name}" for name in ("Careless", "Follower", "Faulty")] + ["aro-box"]
    settings = {"Faulty": {"how": "die", "armed": str(tmp_path / "armed")}}
    given = {"settings": settings, "test_days": 10, "flows": True}
    local = dcenv.compare(steady(120), names, **given)
    (tmp_path / "armed").touch()
    remote = dcenv.compare(steady(120), names, scheduler=address, **given)
    assert not (tmp_path / "armed").exists()
    assert not remote.run["failures"]
    pd.testing.assert_frame_equal(numbers(remote), numbers(local), check_exact=True)
    pd.testing.assert_frame_equal(remote.flows, local.flows, check_exact=True)


def test_a_worker_with_other_code_gets_no_task_however_late_it_joins(tmp_path, mine, cluster, caplog):
    address, add = cluster
    (tmp_path / "cluster_rates.py").write_text("RATE = 40")
    add(1)

    def join():
        try:
            wait_until((tmp_path / "started").exists)
            add(1, rate=80)
            wait_until(lambda: "It gets no tasks" in caplog.text)
        finally:
            (tmp_path / "gate").touch()

    threading.Thread(target=join, daemon=True).start()
    options = {"settings": {"Importing": {"gate": str(tmp_path / "gate")}}, "engine": "analytic"}
    days = dcenv.compare(steady(), f"{mine}:Importing", scheduler=address, **options).days
    assert list(days["planned_cost"]) == pytest.approx([13 * 24 * 0.1] * 4)
    assert "runs another version of cluster_rates" in caplog.text
    with pytest.raises(dcenv.InputError, match="runs another version of cluster_rates"):
        dcenv.compare(steady(), f"{mine}:Importing", scheduler=address, **options)


def test_a_policy_that_kills_workers_fails_alone_and_an_empty_cluster_is_reported(mine, cluster, monkeypatch):
    address, add = cluster
    add(2)
    monkeypatch.setattr("dcenv.workers.cluster.ATTEMPTS", 1)  # so that one wrong blame would show
    monkeypatch.setattr("dcenv.workers.cluster._WORKER_S", 1)
    options = {"settings": {"Faulty": {"how": "die"}}, "engine": "analytic", "scheduler": address}
    # Of these four days, only the last is one on which it dies.
    results = dcenv.compare(steady(8), f"{mine}:Faulty,{mine}:Fixed", test_days=4, **options)
    assert [failure["policy"] for failure in results.run["failures"]] == ["Faulty"]
    assert list(results.days["policy"]) == ["Fixed"] * 4
    with pytest.raises(dcenv.InputError, match="has no workers"):
        dcenv.compare(steady(8), f"{mine}:Faulty,{mine}:Fixed", test_days=4, **options)
