"""What holds for any plan under any calls, with fluid work and whole jobs side by side."""

import numpy as np
import pytest
from cases import call_list, config, job_class, job_log, scenario, service, site, training_class
from pytest import approx

from dcenv import FleetState, Plan, parse_shock, simulate

CURVES = [[], [[0.6, 0.73], [0.75, 0.86], [0.9, 0.93]], [[0.6, 0.5]]]
CELL = {"capacity_kwh": 200, "charge_kw": 20, "discharge_kw": 40}


def random_fleet(rng):
    def curve():
        return CURVES[rng.integers(3)]

    sites = [
        site(name, pue=rng.uniform(1, 1.4), base_it_kw=5, training_gpus=60, inference_gpus=40)
        | {"firm_kw": rng.uniform(0, 120), "grid_max_kw": rng.choice([90, 500])}
        | {"idle_gpu_kw": rng.choice([0, 0.1]), "battery": CELL if rng.random() < 0.6 else None}
        for name in "abc"
    ]
    classes = [
        job_class("pausing", restart_minutes=20, move_minutes=40, power_curve=curve()),
        job_class("rigid", power_curve=curve()),
        training_class("fluid", max_delay_slots=3, power_curve=curve()),
    ]
    services = [service(name, configs=[config(), config(gpus=4, rate=14.0)]) for name in ("chat", "code")]
    rows = [
        (rng.uniform(0, 48), rng.choice([2, 8, 16]), rng.exponential(5), np.inf, rng.integers(2))
        for _ in range(60)
    ]
    begins = rng.uniform(0, 40, 10)
    calls = call_list(
        *zip(rng.integers(3, size=10), begins, begins + rng.uniform(0.2, 6, 10), begins, strict=True)
    )
    series = {"training": rng.uniform(0, 50, (2, 3, 24)), "inference": rng.uniform(0, 100, (2, 2, 24))}
    series["renewable_kw"] = rng.uniform(0, 20, (2, 3, 24))
    parts = {"days": 2, "slot_minutes": 60, "carry_over": True, "jobs": job_log(*rows), "calls": calls}
    return scenario(sites, classes, services, **parts, **series)


def random_plan(rng, fleet):
    plan = Plan.empty(fleet)
    plan.gpus[:], plan.share[..., 0] = rng.uniform(5, 20, plan.gpus.shape), 1 / 3
    plan.instances[:] = rng.integers(4, size=plan.instances.shape)
    plan.rate[:] = plan.instances * rng.uniform(1, 8, plan.rate.shape)
    plan.power_cap = np.maximum(rng.uniform(0.5, 1.5, plan.gpus.shape), fleet.least_power_cap[:, None]).clip(
        max=1
    )
    plan.charge_kw[:, 0::2], plan.discharge_kw[:, 1::2] = np.minimum([fleet.max_charge_kw[:, None]] * 2, 10)
    return plan


@pytest.mark.parametrize("seed", range(40))
def test_the_draw_keeps_under_firm_kw_and_only_a_failed_call_loses_anything(seed):
    rng = np.random.default_rng(seed)
    made = random_fleet(rng)
    fleet, days = made.fleet, []
    shocks = parse_shock(rng.choice(["none", "none", "gpu-loss=0.3@hours=5-9", "surge=1.5"]), fleet)
    state = FleetState.first(fleet, made.date_of(0), None)
    for day in range(2):
        plan = random_plan(rng, fleet)
        days.append(simulate(fleet, made.day(day), plan, engine="analytic", start=state, shocks=shocks))
        state = days[-1].end
    flows = {name: np.hstack([day.flows[name] for day in days]) for name in days[0].flows}
    total = {name: sum(day.metrics[name] for day in days) for name in days[0].metrics}
    first_s, calls = fleet.start_s(made.date_of(0)), made.calls.merged()
    struck = calls.struck(3, first_s, 3600, 48)
    assert (flows["grid_kw"] <= np.where(struck, fleet.firm_kw[:, None], np.inf)).all()
    supplied = flows["grid_kw"] + flows["renewable_kw"] + flows["discharge_kw"]
    assert supplied == approx(flows["load_kw"] + flows["charge_kw"], abs=1e-3)
    assert (flows["discharge_kw"] <= fleet.max_discharge_kw[:, None] + 1e-9).all()
    assert flows["stored_kwh"].min() > -1e-9
    assert total["served_requests"] + total["dropped_requests"] == approx(total["requests"])
    assert sum(day.breakdown.requests.sum() for day in days) == approx(total["requests"])
    shed = [
        flows["unserved_kw"][at, first:stop].any()
        for at, first, stop in zip(calls.site, *calls.slots(first_s, 3600), strict=True)
    ]
    assert total["calls"] == len(calls)
    assert sum(shed) <= total["calls_failed"] and (total["job_stops"] or total["calls_failed"] == sum(shed))
