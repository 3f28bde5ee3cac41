"""Random fleets with sets to cover, and what every plan for them must keep."""

import numpy as np
from cases import config, scenario, service, site, training_class
from numpy.testing import assert_allclose, assert_array_equal

from dcenv import check_plan
from policies.uncertainty.sets import Box, Ellipsoid, Samples, WassersteinBall


def random_case(rng):
    names = list("abc"[: rng.integers(1, 4)])
    slots = rng.choice([1, 4, 6, 12])

    def some_sites():
        return None if rng.random() < 0.7 else [str(rng.choice(names))]

    def random_site(name):
        battery = {
            "capacity_kwh": 200,
            "charge_kw": 30,
            "discharge_kw": 20,
            "efficiency": rng.choice([0.8, 1]),
        }
        return site(
            name,
            pue=rng.uniform(1, 1.5),
            base_it_kw=rng.choice([0, 10, 30]),
            grid_max_kw=rng.choice([20, 100, 200, 1e4]),
            training_gpus=int(rng.choice([0, 40, 1000, 1000])),
            inference_gpus=int(rng.choice([0, 25, 1000, 1000])),
            battery=battery if rng.random() < 0.6 else None,
        )

    def random_config(gpus):
        power = {"idle_kw": rng.uniform(0, 1), "peak_kw": rng.uniform(1, 4)}
        return config(gpus=gpus, rate=rng.uniform(3, 14), sites=some_sites(), **power)

    def series(rows, size):
        return rng.exponential(size, (rows, slots)) * (rng.random((rows, slots)) < rng.choice([0, 0.6, 1, 1]))

    classes = [
        training_class(f"c{n}", max_delay_slots=int(rng.integers(4)), sites=some_sites())
        for n in range(rng.integers(3))
    ]
    services = [
        service(f"s{n}", configs=[random_config(2**size) for size in range(rng.integers(1, 4))])
        for n in range(rng.integers(4))
    ]
    scale = rng.choice([0.1, 1, 1, 1, 300])
    return scenario(
        [random_site(name) for name in names],
        classes,
        services,
        slot_minutes=1440 // int(slots),
        price=rng.normal(rng.choice([0, 0.1, 0.3]), 0.1, (len(names), slots)) * rng.choice([0, 1, 1, 1, 1]),
        renewable_kw=series(len(names), 40),
        training=series(len(classes), scale * 300 / slots),
        inference=series(len(services), scale * 30),
    )


def random_set(rng, shape, values):
    days = values * rng.lognormal(0, 0.2, (20, len(values)))
    full = 0.1 * values[:, None] * rng.normal(size=(len(values), 3))
    return {
        "box": Box(values / 2, values),
        "ellipsoid": Ellipsoid(values, full if rng.random() < 0.5 else values / 3),
        "samples": Samples(days),
        "ball": WassersteinBall(days, rng.choice([0, 0.01]) * values.mean(), rng.choice([0.02, 0.12, 0.3])),
    }[shape]


def worst_excess(region, routes, provided):
    """By how much a set overruns what is provided: in each slot, or for a ball over the whole day."""
    if isinstance(region, Box):
        return routes @ region.high - provided
    if isinstance(region, Ellipsoid):
        axes = np.diag(region.axes) if region.axes.ndim == 1 else region.axes
        return np.maximum(routes @ region.center + np.linalg.norm(routes @ axes, axis=1), 0) - provided
    excess = region.days @ routes.T - provided
    if isinstance(region, Samples):
        return excess.max(axis=0)
    worst = excess.max(axis=1)
    cvar = min(level + np.maximum(worst - level, 0).mean() / region.epsilon for level in worst)
    return np.array([cvar + region.radius * routes.sum(axis=1).max() / region.epsilon])


def excesses(fleet, plan, training, inference):
    found = [np.zeros(1)]
    for place, work in np.ndindex(plan.gpus.shape[:2]):
        shares = plan.share[place, work]
        routes = sum(np.diag(shares[: fleet.slots - delay, delay], -delay) for delay in range(fleet.delays))
        found.append(worst_excess(training[work], routes, plan.gpus[place, work] * fleet.slot_hours))
    for region, rate in zip(inference, plan.rate.sum(axis=(0, 2)), strict=True):
        found.append(worst_excess(region, np.eye(fleet.slots), rate))
    return np.concatenate(found)


def random_problem(seed, shape):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    day = case.day(0)
    return case, {
        "renewable": [Box(row, row) for row in day.renewable_kw],
        "training": [random_set(rng, shape, row) for row in day.training],
        "inference": [random_set(rng, shape, row) for row in day.inference],
        "shift": bool(rng.random() < 0.8),
    }


def assert_sound(case, sets, plan):
    fleet, day = case.fleet, case.day(0)
    check_plan(fleet, plan)
    assert np.isfinite(list(plan.notes.values())).all()
    assert_allclose(plan.share.sum(axis=(0, 3)), 1, atol=1e-9)
    assert not (plan.charge_kw * plan.discharge_kw).any()
    assert_array_equal(plan.instances, np.ceil(plan.rate / fleet.capacity[..., None].clip(1e-9) - 1e-7))
    busy = (fleet.peak_kw - fleet.idle_kw) / fleet.service_rate
    gpu_kw = (plan.instances * fleet.idle_kw[..., None] + plan.rate * busy[..., None]).sum(axis=(1, 2))
    gpu_kw += (plan.gpus * fleet.training_kw[:, None]).sum(axis=1)
    used = fleet.base_kw[:, None] + fleet.overhead[:, None] * gpu_kw + plan.charge_kw - plan.discharge_kw
    assert used.min() > -1e-6
    needed = np.maximum(used - day.renewable_kw, 0)
    powerless = (gpu_kw == 0) & (plan.notes["uncovered"] == 1)
    assert_allclose(
        plan.grid_kw, np.where(powerless, needed.clip(0, fleet.grid_max_kw[:, None]), needed), atol=1e-5
    )
    excess = excesses(fleet, plan, sets["training"], sets["inference"])
    assert excess.min() > -1e-5, "more is provided than the sets need"
    if not plan.notes["uncovered"]:
        assert excess.max() < 1e-5
    elif (fleet.base_kw <= fleet.grid_max_kw).all():
        assert excess.max() > 1e-7
