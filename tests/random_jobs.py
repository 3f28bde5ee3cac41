"""Random fleets of whole jobs, with everything that the scheduler has a rule for."""

from dataclasses import replace

import numpy as np
from cases import job_class, scenario, site

from dcenv import Jobs

FIRST_S = float(np.datetime64("2024-01-01", "s").astype(int))
CURVE = [[0.5, 0.75], [0.8, 0.93]]


def random_classes(random, sites):
    def one(name):
        keys = {
            "max_delay_slots": int(random.choice([0, 1, 3, 12, 80])),
            "max_slowdown": random.choice([0, 0, 0.5, 0.37]),
            "gpu_kw": random.choice([0.5, 1]),
            "power_curve": CURVE,
        }
        if random.random() < 0.65:
            keys["restart_minutes"] = random.choice([0, 15, 80])
            if random.random() < 0.5:
                keys["move_minutes"] = keys["restart_minutes"] + random.choice([0, 30])
        if random.random() < 0.25:
            keys["sites"] = [sites[0], *(name for name in sites[1:] if random.random() < 0.5)]
        return job_class(name, **keys)

    return [one(f"c{at}") for at in range(random.integers(1, 4))]


def random_log(random, classes, count, hours):
    """Jobs of up to 16 GPUs. Times on a coarse grid make for ties, and for run times of zero."""
    step_s = random.choice([1e-3, 1, 900, 3600])

    def on_grid(times_s):
        return np.rint(times_s / step_s) * step_s

    run_s = on_grid(random.exponential(3600 * random.choice([0.5, 2, 5]), count))
    limit_s = on_grid(run_s * random.uniform(random.choice([0.3, 1]), 3, count)) + step_s
    limit_s[random.random(count) < random.choice([0, 0, 0.3, 1])] = np.inf
    gpus = random.choice([1, 1, 2, 4, 8, 16], count) * random.choice([1, 1, 0.3])
    submit_s = FIRST_S + on_grid(random.uniform(0, 3600 * hours, count))
    return Jobs.submitted(random.integers(classes, size=count), submit_s, gpus, run_s, limit_s)


def wandering(random, shape, usual, others):
    """Values by slot, the last axis, that hold for a few slots at a time."""
    drawn = np.where(random.random(shape) < random.choice([0, 0.3, 0.8]), random.choice(others, shape), usual)
    latest = np.maximum.accumulate(np.arange(shape[-1]) * (random.random(shape) < 0.4), axis=-1)
    return np.take_along_axis(drawn, latest, axis=-1).astype(float)


def random_run(seed, slots=24):
    """The arguments of `run_alone`."""
    random = np.random.default_rng(seed)
    sizes = [32, *random.choice([8, 16, 32], random.integers(3)).tolist()]
    names, idle_kw = [f"s{at}" for at in range(len(sizes))], random.choice([0, 0.1])
    sites = [
        site(name, training_gpus=size, idle_gpu_kw=idle_kw) for name, size in zip(names, sizes, strict=True)
    ]
    classes = random_classes(random, names)
    jobs = random_log(random, len(classes), random.integers(1, 120), 0.8 * slots)
    fleet = scenario(sites, classes, slot_minutes=60, carry_over=True, jobs=jobs).fleet
    homes = random.integers(len(sites), size=len(jobs))
    bound = (random.random(len(jobs)) < random.choice([0, 0.2])) & fleet.class_allowed[homes, jobs.work]
    jobs = replace(jobs, time_s=FIRST_S, site=np.where(bound, homes, -1))
    by_site, by_pool, whole = (len(sites), slots), (len(sites), len(classes), slots), np.c_[sizes]
    return (
        fleet,
        jobs,
        wandering(random, by_pool, random.choice([0.5, 1]), [0, 0.25, 0.4, 0.75]) * whole[..., None],
        wandering(random, by_pool, 1, [0.5, 0.65, 0.8]),
        wandering(random, by_site, 1, [0, 0.5, 0.7]) * whole,
        wandering(random, by_site, np.inf, [0, 0.2, 0.5]) * whole,
    )
