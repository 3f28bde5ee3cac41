"""A program that is too large for the machine is refused before it is built."""

import os
from types import SimpleNamespace

import pytest
from loky import ProcessPoolExecutor

import dcenv
from dcenv.scenario.generator import scaled
from policies.oracle import Oracle
from policies.scheduling import memory, planner

linux = pytest.mark.skipif(not os.path.exists("/proc/self/stat"), reason="reads Linux's /proc")


def machine(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "advice"), [(1, r"GB\. Use fewer --test-days"), (4, "each of 4 workers. Use a lower --jobs")]
)
def test_a_thousand_joined_sites_are_refused_with_nothing_built(workers, advice, monkeypatch):
    monkeypatch.setattr(memory, "memory_here", lambda: memory.MemoryBudget(1e9, workers))
    monkeypatch.setattr(planner, "Program", None)
    with pytest.raises(dcenv.SetupError, match=rf"about 1,\d+,\d+ variables, for 1,000 sites.*{advice}"):
        dcenv.compare(scaled(dcenv.load_scenario("operator"), 1000, 16), "oracle", test_days=14)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "operator"])
@pytest.mark.parametrize("merged", [False, True])
def test_the_estimate_is_near_the_count(name, merged, monkeypatch):
    class Stated(Exception):
        pass

    def stop(problem, draft=None):
        raise Stated(problem)

    monkeypatch.setattr(planner, "_relax_and_round", stop)
    case = scaled(dcenv.load_scenario(name), 30, 2)
    with pytest.raises(Stated) as caught:
        Oracle().plan_in_hindsight(case.briefing(1), case.day(1))
    (problem,) = caught.value.args
    count = len(planner.Model(problem, merged=merged).program.cost)
    assert memory.program_size(problem, merged=merged).variables == pytest.approx(count, rel=0.3)


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "5000000\n"},
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/memory.max": "5000000\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000000\n",
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1\n",
        },
    ],
)
def test_a_containers_limit_counts(files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory.multiprocessing, "parent_process", lambda: None)
    assert memory.memory_here(machine(tmp_path, files)) == (5e6, 1)


@linux
def test_workers_share_the_limit_and_what_is_held_is_not_free(tmp_path, monkeypatch):
    monkeypatch.setattr(memory.multiprocessing, "parent_process", lambda: SimpleNamespace(pid=7))
    worker, tracker = "python\0-m\0worker\0", "python\0-c\0tracker\0"
    files = {"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": "90000000", "proc/self/statm": "20 10 0"}
    for pid, (parent, command) in enumerate([(7, worker)] * 3 + [(7, tracker), (8, worker)], 10):
        files |= {f"proc/{pid}/stat": f"{pid} (a) b) S {parent} 1", f"proc/{pid}/cmdline": command + str(pid)}
    root = machine(tmp_path, files | {"proc/self/cmdline": worker + "10"})
    assert memory.memory_here(root) == (3e7 - 10 * os.sysconf("SC_PAGE_SIZE"), 3)


@linux
@pytest.mark.slow
def test_a_real_worker_sees_the_others():
    with ProcessPoolExecutor(1) as first, ProcessPoolExecutor(1) as second:
        alone = first.submit(memory.memory_here).result()
        assert second.submit(memory.memory_here).result().workers == alone.workers + 1
