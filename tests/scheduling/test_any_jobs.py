"""Whatever the fleet and its jobs, plans and decisions keep the hard limits, under shocks too."""

import cases
import numpy as np
import pytest

import dcenv
from dcenv.sim.run import Run
from policies.scheduling import large_fleets

DAYS, SLOTS = 40, 6
SHOCKS = ["surge=4", "outage@sites=a@hours=4-12", "gpu-loss=0.5", "grid-limit=0.2"]


def random_scenario(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    battery = {"capacity_kwh": 100, "charge_kw": 30, "discharge_kw": 20}
    sites = [
        cases.site(
            name,
            training_gpus=gpus,
            inference_gpus=pick(8, 40),
            grid_max_kw=pick(30, 80, 1e4),
            firm_kw=pick(0, 25),
            base_it_kw=pick(0, 5),
            idle_gpu_kw=pick(0, 0.1),
            demand_charge=pick(0, 10),
            battery=pick(None, battery),
        )
        for name, gpus in zip("abc", (32, pick(0, 20, 64), pick(0, 64)), strict=True)
    ]
    abilities = {}, {"restart_minutes": 0}, {"restart_minutes": 20, "move_minutes": 60, "restart_price": 1}
    classes = [
        cases.job_class(name, max_slowdown=pick(0, 0.5), **pick(*abilities))
        | {"max_delay_slots": pick(0, 1, 8), "sites": pick(None, ["a"]), "power_curve": curve}
        for name, curve in (("x", []), ("y", [[0.5, 0.6], [0.7, 0.65], [0.8, 0.9]]))
    ] + [cases.training_class("fluid", power_curve=[[0.6, 0.8]])] * pick(0, 1)
    rows = [
        (
            rng.uniform(0, 24 * DAYS),
            pick(1, 8, 32),
            rng.exponential(pick(0.1, 20)),
            pick(np.inf, 10),
            pick(0, 1),
        )
        for _ in range(pick(1, 60, 600))
    ]
    calls = [
        (pick(0, 1, 2), hour, hour + pick(1, 9), pick(0, 30)) for hour in 24 * DAYS - rng.uniform(0, 70, 3)
    ]
    return cases.scenario(
        sites,
        classes,
        [cases.service()],
        days=DAYS,
        slot_minutes=1440 // SLOTS,
        price=rng.normal(pick(0.1, 0), 0.1, (DAYS, 3, SLOTS)) * pick(0, 1, 1, 1),
        training=rng.uniform(0, 40, (DAYS, len(classes), SLOTS)),
        inference=rng.uniform(0, 30, (DAYS, 1, SLOTS)),
        carry_over=True,
        lead_hours=pick(0, 8, 30),
        jobs=cases.job_log(*rows),
        calls=cases.call_list(*calls),
    )


@pytest.mark.slow
@pytest.mark.parametrize("few_sites", [3, 0])
@pytest.mark.parametrize("seed", range(4))
def test_plans_keep_the_limits_and_declare_no_more_than_a_site_can_draw(seed, few_sites, monkeypatch):
    monkeypatch.setattr(large_fleets, "FEW_SITES", few_sites)
    scenario = random_scenario(np.random.default_rng(seed))
    for name in ("autoscale", "mpc", "ulro-adaptive"):
        policy = dcenv.make_policy(name)
        policy.fit(scenario.history(range(DAYS - 3)), 0)
        policy.calibrate(dcenv.Settings(epsilon=0.2))
        run = Run.of(scenario, dcenv.Options(engine="analytic", epsilon=0.2), DAYS - 3, None)
        for shock in ("none", SHOCKS[seed % len(SHOCKS)], "none"):
            run.check(plan := policy.plan(briefing := run.briefing()))
            if name == "ulro-adaptive" and not plan.notes["uncovered"]:
                net_kw = dcenv.planned_load_kw(scenario.fleet, plan) + plan.charge_kw - plan.discharge_kw
                assert (net_kw <= briefing.facilities.grid_max_kw + 1e-4).all()
            shocks = dcenv.parse_shock(shock, scenario.fleet)
            outcome = run.step(plan, getattr(policy, "decide", None), shocks=shocks)
            assert np.isfinite(outcome.metrics["total_cost"])
            run.midnight(plan, {"": outcome})
