"""GPU-hours and energy balance over a run of whole jobs beside fluid work, under any plan and any shock."""

import numpy as np
import pytest
from cases import config, scenario, service, site, training_class
from pytest import approx
from random_jobs import CURVE, random_classes, random_log, wandering

from dcenv import Jobs, Plan, parse_shock, simulate
from dcenv.model.state import FleetState
from dcenv.sim.engines import ENGINES

DAYS, SLOTS, HOURS = 3, 12, 2
SHOCKS = [
    "none",
    "surge=2@hours=6-12",
    "surge=3@sites=b+drought=0.7",
    "outage@sites=a@hours=4-12",
    "gpu-loss=0.4@hours=8-24",
    "grid-limit=0.4@hours=10-24+heat=2",
]
PROFILE = {"step_s": 0.005, "token_s": 1e-5, "context_s": 0, "max_batch": 8, "max_batch_tokens": 512}


def random_case(random):
    """Every class has 1 kW a GPU. There is often too little power for all of them."""
    keys = {"training_gpus": 32, "inference_gpus": 4, "idle_gpu_kw": random.choice([0, 0.1]), "base_it_kw": 2}
    battery = {"capacity_kwh": 100, "charge_kw": 5, "discharge_kw": 5, "efficiency": 0.9}
    sites = [site("a", grid_max_kw=45, battery=battery, **keys), site("b", pue=1.3, grid_max_kw=35, **keys)]
    classes = [one | {"gpu_kw": 1} for one in random_classes(random, ["a", "b"])]
    served = service(
        configs=[config(profile=PROFILE | {"kv_tokens": 10_000})], tokens={"input": 20, "output": 5}
    )
    return scenario(
        sites,
        [*classes, training_class("fluid", max_delay_slots=2, power_curve=CURVE)],
        [served],
        days=DAYS,
        slot_minutes=60 * HOURS,
        carry_over=True,
        renewable_kw=random.exponential(5, (DAYS, 2, SLOTS)),
        training=random.exponential(20, (DAYS, 1, SLOTS)),
        inference=0.001,
        jobs=random_log(random, len(classes), random.integers(20, 200), 24 * DAYS - 1),
    )


def random_plan(random, fleet, caps):
    plan = Plan.empty(fleet)
    gpus = wandering(random, plan.gpus.shape, 16, [0, 4, 8]) * fleet.class_allowed[..., None]
    plan.gpus = gpus / np.maximum(gpus.sum(axis=1, keepdims=True) / 32, 1)
    plan.power_cap = random.choice(caps, plan.gpus.shape)
    plan.share[:, -1, :, :3] = random.uniform(0.12, 1 / 6, (2, SLOTS, 3))
    plan.instances[:], plan.rate[:], plan.grid_kw[:] = 1, 1, 30
    plan.charge_kw[0, 1], plan.discharge_kw[0, 7] = 5, 4
    return plan


def run(seed, engine):
    random = np.random.default_rng(seed)
    made, caps = random_case(random), [[1.0], [0.5], [0.5, 0.65, 1.0]][seed % 3]
    fleet, outcomes = made.fleet, []
    state = FleetState.first(fleet, made.date_of(0), None)
    for day in range(DAYS):
        plan, shocks = random_plan(random, fleet, caps), parse_shock(random.choice(SHOCKS), fleet)
        outcomes.append(simulate(fleet, made.day(day), plan, engine=engine, shocks=shocks, start=state))
        state = outcomes[-1].end
    return fleet, outcomes, caps


def assert_balanced(fleet, outcomes, caps):
    def total(metric):
        return sum(one.metrics[metric] for one in outcomes)

    end = outcomes[-1].end
    jobs = end.jobs.joined(*(one.jobs[one.jobs.status == Jobs.DONE] for one in outcomes))
    assert len(jobs) == sum(
        len(one.day.jobs.between(fleet.start_s(one.day.date), np.inf)) for one in outcomes
    )
    assert (total("job_pauses"), total("jobs_started")) == (
        jobs.pauses.sum(),
        np.isfinite(jobs.start_s).sum(),
    )

    # A late job still runs, so the lateness that the jobs do not account for is fluid work that was dropped.
    allowance_s = (fleet.max_delay * fleet.slot_s)[jobs.work] + fleet.max_slowdown[jobs.work] * jobs.run_s
    dropped = total("late_gpu_hours") - jobs.gpus @ np.maximum(jobs.delay_s - allowance_s, 0) / 3600
    assert total("gpu_hours") == approx(
        total("done_gpu_hours") + dropped + end.waiting_gpu_hours().sum(), abs=2e-3
    )

    busy = HOURS * sum(one.breakdown.busy_gpus.sum() for one in outcomes)
    overheads = [fleet.overhead[:, None] if one.day.pue is None else one.day.pue for one in outcomes]
    kwh = HOURS * sum(
        (one.flows["training_kw"] / pue).sum() for one, pue in zip(outcomes, overheads, strict=True)
    )
    if len(caps) == 1:
        working = (total("done_gpu_hours") + total("undone_gpu_hours")) / {1: 1, 0.5: 0.75}[caps[0]]
        assert busy == approx(working + total("restart_gpu_hours"), abs=2e-3)
        assert kwh == approx(caps[0] * working + total("restart_gpu_hours"), abs=2e-3)
    assert min(caps) * busy - 2e-3 <= kwh <= max(caps) * busy + total("restart_gpu_hours") + 2e-3

    for one in outcomes:
        flows = one.flows
        supplied = flows["grid_kw"] + flows["renewable_kw"] + flows["discharge_kw"]
        assert supplied == approx(flows["load_kw"] + flows["charge_kw"], abs=1e-3)
        assert (flows["grid_kw"] <= fleet.grid_max_kw[:, None]).all()
        assert (flows["training_kw"] + flows["inference_kw"] <= flows["load_kw"] + 1e-3).all()
        assert (one.breakdown.busy_gpus.sum(axis=1) <= 32 + 1e-3).all()
        assert (one.breakdown.busy_gpus <= one.breakdown.peak_gpus + 1e-3).all()


@pytest.mark.slow
def test_work_and_energy_balance():
    for seed in range(60):
        assert_balanced(*run(seed, "analytic"))


@pytest.mark.slow
@pytest.mark.parametrize("engine", sorted(set(ENGINES) - {"analytic"}))
def test_every_engine_runs_the_same_jobs(engine):
    for seed in range(3):
        fleet, outcomes, caps = run(seed, engine)
        assert_balanced(fleet, outcomes, caps)
        for found, expected in zip(outcomes, run(seed, "analytic")[1], strict=True):
            assert found.jobs.to_plain() == expected.jobs.to_plain()
            assert found.metrics["load_kwh"] == expected.metrics["load_kwh"]


@pytest.mark.slow
def test_the_load_is_the_base_the_busy_gpus_and_the_idle_ones():
    for seed in range(60, 80):
        random = np.random.default_rng(seed)
        made = random_case(random)
        fleet, plan = made.fleet, random_plan(random, made.fleet, [0.5, 0.65, 1.0])
        outcome = simulate(fleet, made.day(0), plan, engine="analytic")
        idle_gpus = 32 + 4 - 2 - outcome.breakdown.busy_gpus.sum(axis=1)
        others_kw = fleet.pue[:, None] * (2 + fleet.idle_gpu_kw[:, None] * idle_gpus)
        assert outcome.flows["load_kw"] == approx(
            others_kw + outcome.flows["training_kw"] + outcome.flows["inference_kw"]
        )
