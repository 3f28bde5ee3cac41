"""Draws whole jobs that bring a given load, on average."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.jobs import Jobs
from dcenv.model.spec import GeneratedJobs

_ROUND_HOURS = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48, 72, 96, 120, 168, 336, math.inf])
_MOST_MARGIN = 4


def mean_gpu_hours(shape: GeneratedJobs) -> float:
    """Of one job. Run times are lognormal, and cut off at `max_hours`."""
    sigma, below = shape.spread, NormalDist().cdf
    cut = math.log(shape.max_hours / shape.median_hours) / sigma if sigma else math.inf
    hours = shape.median_hours * math.exp(sigma**2 / 2) * below(cut - sigma) + shape.max_hours * below(-cut)
    return hours * float(np.mean(shape.gpus))


def drawn_jobs(
    work: int,
    shape: GeneratedJobs,
    load_gpus: Array,
    edges_s: Array,
    stream: Callable[[str], np.random.Generator],
) -> Jobs:
    """Poisson arrivals that bring `load_gpus`, in GPU-hours an hour, between each edge and the next.

    Each of a job's figures has its own stream, so later edges leave the earlier jobs as they were.
    """
    expected = np.append(0, (load_gpus * np.diff(edges_s)).cumsum()) / 3600 / mean_gpu_hours(shape)
    limits.check_jobs("The generator would make about", round(expected[-1]))
    # On the scale of expected counts, the gaps between arrivals are standard exponential.
    turns = stream("arrivals").standard_exponential(int(expected[-1] + 8 * expected[-1] ** 0.5 + 30)).cumsum()
    submit_s = np.floor(np.interp(turns[turns < expected[-1]], expected, edges_s))
    count = len(submit_s)
    gpus = np.array(shape.gpus)[(stream("gangs").random(count) * len(shape.gpus)).astype(int)]
    hours = stream("lengths").lognormal(math.log(shape.median_hours), shape.spread, count)
    run_s = np.ceil(3600 * np.minimum(hours, shape.max_hours))
    # Users ask for a round time, well above what they need.
    wished_hours = run_s / 3600 * _MOST_MARGIN ** stream("limits").random(count)
    asked_hours = np.minimum(_ROUND_HOURS[np.searchsorted(_ROUND_HOURS, wished_hours)], shape.max_hours)
    return Jobs.submitted(
        work, submit_s, gpus, run_s, np.ceil(3600 * asked_hours) if shape.limits else np.inf
    )


def shape_like(jobs: Jobs) -> GeneratedJobs:
    """Settings for synthetic jobs like those of a log."""
    hours = np.maximum(jobs.run_s, 1) / 3600
    most_hours = min(float(hours.max()), limits.JOB_HOURS)
    return GeneratedJobs(
        gpus=np.quantile(jobs.gpus, (np.arange(64) + 0.5) / 64, method="nearest").tolist(),
        median_hours=min(float(np.median(hours)), most_hours),
        spread=float(np.log(hours).std()),
        max_hours=most_hours,
        limits=bool(np.isfinite(jobs.limit_s).any()),
    )
