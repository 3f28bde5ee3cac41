"""Whatever the fleet, the data and the shock, `mpc` keeps the hard limits and loses track of no work."""

import cases
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcenv.sim.day import operate
from dcenv.sim.shocks import parse_shock
from policies.mpc import Mpc

DAYS, SLOTS = 36, 6
SHOCKS = ["none", "surge=4", "outage@sites=a@hours=4-12", "gpu-loss=0.5", "grid-limit=0.2", "battery-failure"]
BATTERY = {"capacity_kwh": 300, "charge_kw": 30, "discharge_kw": 50, "efficiency": 0.8}


def drawn_scenario(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    def series(rows):
        size = np.array([pick(0, 0.01, 30, 400) for _ in range(rows)])[:, None]
        shape = (DAYS, rows, SLOTS)
        return size * rng.lognormal(0, pick(0, 0.1, 1.5), shape) * (rng.random(shape) > pick(0, 0, 0.7))

    sites = [
        cases.site(
            name,
            pue=pick(1.0, 1.4),
            base_it_kw=pick(0, 20),
            grid_max_kw=pick(10, 150, 1e4),
            training_gpus=pick(0, 40, 1000),
            inference_gpus=pick(0, 9, 1000),
            battery=pick(None, BATTERY),
        )
        for name in "ab"
    ]
    classes = [
        cases.training_class(name, max_delay_slots=pick(0, 1, 3, 9), sites=pick(None, ["b"])) for name in "xy"
    ]
    return cases.scenario(
        sites,
        classes,
        [cases.service(configs=[cases.config(), cases.config(gpus=4, rate=25.0, peak_kw=8.0)])],
        days=DAYS,
        slot_minutes=1440 // SLOTS,
        price=rng.normal(pick(0.1, 0), pick(0, 0.1), (2, SLOTS)),
        renewable_kw=series(2),
        training=series(2),
        inference=series(1),
        settlement={"imbalance_premium": pick(0, 0.02, 1)},
    )


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(SHOCKS))
def test_no_decision_is_refused_and_all_work_is_sent_to_a_site(seed, shock):
    world, policy = drawn_scenario(np.random.default_rng(seed)), Mpc()
    policy.fit(world.history(range(DAYS - 1)), 0)
    briefing, shocks = world.briefing(DAYS - 1), parse_shock(shock, world.fleet)
    outcome = operate(
        briefing, world.day(DAYS - 1), policy.plan(briefing), policy.decide, engine="analytic", shocks=shocks
    )
    assert np.isfinite(list(outcome.metrics.values())).all()
    assert outcome.plan.share.sum(axis=(0, 3)) == pytest.approx(1)
