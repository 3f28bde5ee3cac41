"""The compiled scheduler and the plain one in SimPy agree job by job."""

from dataclasses import replace

import numpy as np
import pytest
from cases import job_class, job_log, scenario, site
from numpy.testing import assert_allclose, assert_array_equal
from random_jobs import FIRST_S, random_run

from dcenv import Jobs
from dcenv.sim.jobs.alone import run_alone
from dcenv.sim.jobs.reference import run_in_simpy
from dcenv.sim.jobs.state import POOL_SUMS


def assert_same(found, expected, note):
    for name in ("start_s", "end_s", "done_s", "restart_left_s"):
        assert_allclose(
            getattr(found.jobs, name), getattr(expected.jobs, name), 0, 1e-4, err_msg=f"{note} {name}"
        )
    for name in ("status", "site", "pauses"):
        assert_array_equal(getattr(found.jobs, name), getattr(expected.jobs, name), f"{note} {name}")
    # In GPU-seconds, the two may differ by the rounding of each job's end.
    for name in POOL_SUMS.split():
        most = 0.1 if name.endswith("_s") else 1e-9
        assert_allclose(found.pools[name], expected.pools[name], 0, most, err_msg=f"{note} {name}")
    assert found.late_gpu_hours == pytest.approx(expected.late_gpu_hours, abs=1e-3), note


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 100])
def test_random_runs_agree(first):
    met = np.zeros(5)
    for seed in range(first, first + 100):
        arguments = random_run(seed)
        found = run_alone(*arguments)
        assert_same(found, run_in_simpy(*arguments), f"seed {seed}")
        met += [found.pools[name].any() for name in ("pauses", "stops", "restart_gpu_s", "late_gpu_s")] + [
            (found.pools["peak_gpus"] > found.pools["quota"]).any()
        ]
    assert (met >= 20).all(), "the runs no longer reach every rule"


@pytest.mark.slow
def test_both_take_up_a_run_from_its_jobs_alone():
    for seed in range(200, 220):
        fleet, jobs, *by_slot = random_run(seed, slots=60)
        midway = run_alone(fleet, jobs, *(values[..., :9] for values in by_slot)).jobs
        rest = (fleet, midway, *(values[..., 9:] for values in by_slot))
        found = run_alone(*rest)
        assert_same(found, run_in_simpy(*rest), f"seed {seed}")
        assert found.jobs.to_plain() == run_alone(fleet, jobs, *by_slot).jobs.to_plain()


def hours_of_starts(run, rows, quota, sizes, **work):
    sites = [site(f"s{at}", training_gpus=size) for at, size in enumerate(sizes)]
    jobs = replace(job_log(*rows), time_s=FIRST_S)
    classes = [job_class(**{"max_delay_slots": 100} | work)]
    fleet = scenario(sites, classes, slot_minutes=60, carry_over=True, jobs=jobs).fleet
    ran = run(fleet, jobs, np.broadcast_to(quota, (len(sizes), 1, 24)).astype(float)).jobs
    return ((ran.start_s - FIRST_S) / 3600).tolist()


both = pytest.mark.parametrize("run", [run_alone, run_in_simpy])


@both
def test_a_job_holds_up_no_site_that_is_too_small_for_it(run):
    quota = np.array([16, 4])[:, None, None]
    assert hours_of_starts(run, [(0, 12, 5), (1, 12, 1), (2, 4, 1)], quota, (16, 4)) == [0, 5, 2]


@both
def test_behind_a_job_with_no_limit_only_the_gpus_left_over_can_be_had(run):
    rows = [(0, 8, 5), (1, 14, 1), (2, 4, 1, 1), (2, 2, 9, 9)]
    assert hours_of_starts(run, rows, 16, (16,)) == [0, 5, 6, 2]


@both
def test_an_overdue_job_reserves_beyond_the_quota(run):
    # Overdue from hour 3, the second job is promised all 16 GPUs at hour 5, which the third would hold up.
    rows = [(0, 8, 5, 5), (1, 16, 1, 1), (3.5, 4, 2, 2)]
    assert hours_of_starts(run, rows, 12, (16,), max_delay_slots=2) == [0, 5, 6]


@both
def test_an_allowance_that_ends_between_two_milliseconds_keeps_a_job_overdue(run):
    run_s = 36000.001 + 0.002 * np.arange(200)
    jobs = replace(Jobs.submitted(0, FIRST_S + 1.001 * np.arange(200), 1, run_s), time_s=FIRST_S)
    work = job_class(max_delay_slots=0, max_slowdown=0.5, restart_minutes=10)
    fleet = scenario(classes=[work], slot_minutes=60, carry_over=True, jobs=jobs).fleet
    ran = run(fleet, jobs, np.zeros((1, 1, 24))).jobs
    assert (ran.status == Jobs.DONE).all() and not ran.pauses.any()
