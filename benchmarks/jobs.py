"""The compiled scheduler of whole jobs against the same rules in SimPy, and with ten times the jobs.

The jobs are synthetic, so `scenario` is not used. Times are CPU times.
"""

import time
from dataclasses import replace

import numpy as np
from common import Figure, options, show

from dcenv import Fleet, Jobs
from dcenv.model.spec import Spec
from dcenv.sim.jobs.alone import run_alone
from dcenv.sim.jobs.reference import run_in_simpy

SITES, SITE_GPUS, MEAN_RUN_S, TIMES = 3, 128, 3600, 10
SIZES, SHARES = np.array([1, 2, 4, 8, 16, 32]), np.array([0.35, 0.2, 0.2, 0.15, 0.07, 0.03])
LOADS = {"busy": 0.85, "overloaded": 1.2}
"""The work that is submitted, as a share of the mean quota."""


def case(load: float, backfills: bool, days: int, scale: int = 1) -> tuple[Fleet, Jobs, np.ndarray]:
    """Jobs that pause and move, under quotas that fall by a third for six hours of each day."""
    sites = [
        {
            "name": f"s{at}",
            "pue": 1,
            "grid_max_kw": 1e6,
            "training_gpus": SITE_GPUS * scale,
            "inference_gpus": 0,
        }
        for at in range(SITES)
    ]
    work = {"name": "jobs", "gpu_kw": 0.4, "jobs": "jobs.csv", "max_delay_slots": 12}
    work |= {"max_slowdown": 0.5, "restart_minutes": 5, "move_minutes": 15}
    top = {"format": 1, "name": "jobs", "traces": "traces.csv", "carry_over": True}
    fleet = Fleet(Spec.model_validate(top | {"sites": sites, "training": [work]}))
    hours = np.arange(24 * days) + 3 * np.arange(SITES)[:, None, None]
    quota = SITE_GPUS * scale * np.where(hours % 24 < 18, 1, 2 / 3)
    count, random = int(load * quota.sum() * 3600 / (SIZES @ SHARES * MEAN_RUN_S)), np.random.default_rng(0)
    run_s = random.lognormal(np.log(MEAN_RUN_S) - 0.5, 1, count).round()
    limit_s = 900 * np.ceil(run_s * random.uniform(1, 3, count) / 900) if backfills else np.inf
    submit_s, gpus = random.integers(86400 * days, size=count), random.choice(SIZES, count, p=SHARES)
    return fleet, replace(Jobs.submitted(0, submit_s, gpus, run_s, limit_s), time_s=0.0), quota


def cpu_s(run, arguments, turns: int):
    """The result, and the least of the times."""
    seconds = []
    for _ in range(turns):
        start = time.process_time()
        result = run(*arguments)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def waiting(jobs: Jobs) -> float:
    """The mean number of jobs that have been submitted and have not started."""
    return (np.fmin(jobs.start_s, jobs.time_s) - jobs.submit_s).sum() / jobs.time_s


def against_simpy(load: float, backfills: bool, days: int) -> list[Figure]:
    arguments = case(load, backfills, days)
    (found, kernel_s), (expected, simpy_s) = cpu_s(run_alone, arguments, 9), cpu_s(run_in_simpy, arguments, 1)
    for name in ("start_s", "end_s", "site", "pauses"):
        np.testing.assert_allclose(getattr(found.jobs, name), getattr(expected.jobs, name), 0, 1e-4)
    return [
        Figure("jobs, whose starts, ends, sites and pauses agree", len(found.jobs)),
        Figure("jobs a second, kernel", len(found.jobs) / kernel_s),
        Figure("jobs a second, SimPy", len(found.jobs) / simpy_s),
        Figure("times as fast", simpy_s / kernel_s, at_least=100),
    ]


def growth(load: float, backfills: bool, days: int) -> list[Figure]:
    usual, usual_s = cpu_s(run_alone, case(load, backfills, days), 9)
    longer, longer_s = cpu_s(run_alone, case(load, backfills, TIMES * days), 5)
    larger_s = cpu_s(run_alone, case(load, backfills, days, TIMES), 5)[1]
    return [
        Figure(f"jobs in {days} days", len(usual.jobs)),
        Figure(f"times the time, for a fleet {TIMES} times as large", larger_s / usual_s, at_most=15),
        Figure(f"times the time, for a log {TIMES} times as long", longer_s / usual_s, at_most=15),
        Figure("jobs in the queue, on average", waiting(usual.jobs)),
        Figure("the same, in the long log", waiting(longer.jobs)),
    ]


if __name__ == "__main__":
    days = 1 if options(__doc__).quick else 2
    for name, load in LOADS.items():
        for backfills in (False, True):
            figures = against_simpy(load, backfills, days) + growth(load, backfills, 2 * days)
            show(f"Whole jobs, {name}, {'with' if backfills else 'without'} backfilling", figures)
