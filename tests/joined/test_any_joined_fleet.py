"""Whatever the frictions, a plan keeps the hard limits, and holds on any day that lies within its sets."""

import cases
import numpy as np
import pytest
from pytest import approx

import dcenv
from policies.scheduling import schedule
from policies.uncertainty.sets import Box, Ellipsoid, Samples, WassersteinBall

DAYS, SLOTS, MOST_WORK, MOST_RATE = 6, 6, 100.0, 30.0
TOP = np.full(SLOTS, MOST_WORK)
SETS = {
    "box": Box(0 * TOP, TOP),
    "ellipsoid": Ellipsoid(TOP, 0.1 * TOP),
    "samples": Samples(np.array([TOP, TOP * np.linspace(0, 1.2, SLOTS)])),
    "ball": WassersteinBall(np.array([TOP, 0.9 * TOP, 0.5 * TOP]), 0.1, 0.3),
}


class Ready(dcenv.Policy):
    def __init__(self, shape, shift):
        self.shape, self.shift = shape, shift

    def plan(self, briefing):
        rate = SETS[self.shape] if self.shape == "ball" else Box(0 * TOP, np.full(SLOTS, MOST_RATE))
        sets = {"renewable": [Box(0 * TOP, TOP)] * 2, "training": [SETS[self.shape]] * 2, "inference": [rate]}
        return schedule(briefing, shift=self.shift, **sets)


def random_fleet(seed):
    random = np.random.default_rng(seed)

    def maybe(most):
        return float(random.uniform(0, most) * (random.random() < 0.7))

    def noise(rows, low, high):
        return random.uniform(low, high, (DAYS, rows, SLOTS))

    battery = {"capacity_kwh": 200, "charge_kw": 1 + maybe(40), "discharge_kw": 5, "wear_price": maybe(0.05)}
    keys = {"base_it_kw": 10, "grid_max_kw": 900, "water_price": maybe(0.01)}
    sites = [cases.site("a", battery=battery, demand_charge=maybe(20), **keys), cases.site("b", **keys)]
    classes = [
        cases.training_class(
            name, max_delay_slots=int(random.integers(0, most)), transfer_price={"a": maybe(0.1)}
        )
        for name, most in (("soon", 4), ("later", 30))
    ]
    configs = [
        cases.config(start_price=maybe(2)),
        cases.config(gpus=4, rate=25, peak_kw=8, start_price=maybe(2)),
    ]
    return cases.scenario(
        sites,
        classes,
        [cases.service(configs=configs, rtt_s={"b": maybe(0.5)})],
        days=DAYS,
        slot_minutes=1440 // SLOTS,
        first="2024-01-29",
        carry_over=True,
        lead_hours=float(random.choice([0, 0, 5, 12, 24, 30])),
        price=noise(2, -0.03, 0.3),
        renewable_kw=noise(2, 0, 30),
        training=noise(2, -30, MOST_WORK).clip(0),
        inference=noise(1, -5, MOST_RATE).clip(0),
        extra={"pue": noise(2, 1, 1.5), "water": noise(2, 0, 2), "grid_limit_kw": noise(2, 300, 1000)},
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_late_or_violated_and_hindsight_is_the_floor(seed):
    scenario = random_fleet(seed)
    policies = {shape: Ready(shape, True) for shape in SETS} | {
        "static": Ready("box", False),
        "oracle": "oracle",
    }
    results = dcenv.compare(scenario, policies, test_days=DAYS, engine="analytic")
    assert not results.run["failures"]
    total = results.days.groupby("policy").sum(numeric_only=True)
    failings = ["penalty", "uncovered", "violation_power", "violation_training", "violation_inference"]
    assert total[failings].to_numpy() == approx(0, abs=1e-3)
    assert total["done_gpu_hours"].to_numpy() == approx(scenario.traces.training.sum())
    assert total["total_cost"].idxmin() == "oracle"
