"""Nothing that a policy does to itself, or to what it is given, reaches the simulator or another policy."""

import dataclasses
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from simple_policies import Fixed, numbers, steady

import dcenv
from dcenv.model.options import SWEEP_AXES

pytestmark = pytest.mark.slow


def spoil(value):
    """Zero every array and number that can be reached from a value, frozen or not."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        value.flags.writeable = True
        value[...] = 0
    elif isinstance(value, list | tuple):
        for one in value:
            spoil(one)
    elif isinstance(value, dict):
        for name, one in value.items():
            spoil(one)
            value[name] = 0.0 if isinstance(one, float) else one
    elif isinstance(value, BaseModel | dcenv.Fleet) or dataclasses.is_dataclass(value):
        spoil(vars(value))


def joined():
    site = cases.site(demand_charge=10.0, water_price=1.0, base_it_kw=5.0)
    work = cases.training_class(transfer_price={"a": 0.3})
    given = {"carry_over": True, "lead_hours": 6.0, "carbon": 0.5, "carbon_price": 1.0, "training": 20}
    return steady(8, sites=[site], classes=[work], **given)


FLEET = joined().fleet


def fixed_plan():
    plan = dcenv.Plan.empty(FLEET)
    plan.instances[:], plan.rate[:], plan.gpus[:], plan.share[..., 0], plan.grid_kw[:] = 3, 24, 5, 1, 15
    return plan


class Vandal(dcenv.Policy):
    def __init__(self, active=True):
        self.harm = spoil if active else lambda _: None

    def fit(self, history, seed):
        self.harm(history)

    def calibrate(self, settings):
        self.harm(settings)

    def plan(self, briefing):
        self.harm(briefing)
        self.made = fixed_plan()
        return self.made

    def observe(self, outcome):
        self.harm([outcome, self.made])


class IntradayVandal(Vandal, dcenv.IntradayPolicy):
    def decide(self, now):
        plan, names = fixed_plan(), ("grid_kw", "charge_kw", "discharge_kw", "instances", "rate", "gpus")
        self.harm([now, self.made])
        return dcenv.SlotDecision(*(getattr(plan, name)[..., 0] for name in names), plan.share[:, :, 0])


class HindsightVandal(Vandal):
    hindsight = True

    def plan_in_hindsight(self, briefing, day):
        self.harm(day)
        return self.plan(briefing)


@pytest.mark.parametrize("kind", [Vandal, IntradayVandal, HindsightVandal])
def test_spoiling_all_that_it_is_given_changes_no_number(kind):
    def run(active):
        policies = {"one": kind(active), "other": Fixed()}
        shocks = ["none", "surge=1.2"]
        return numbers(dcenv.stress(joined(), policies, shocks, breaking_points=False, engine="analytic"))

    honest = run(False)
    assert honest[["carbon_cost", "demand_cost", "imbalance_cost", "transfer_cost"]].max().all()
    pd.testing.assert_frame_equal(run(True), honest, check_exact=True)


def test_a_briefing_shares_nothing_with_its_scenario():
    scenario = joined()
    spoil([scenario.briefing(4), scenario.history([0, 1])])
    assert scenario.digest() == joined().digest()
    assert (scenario.fleet.carbon_price[0], scenario.fleet.settlement.unserved_kwh) == (1, 5)


class Peeking(Fixed):
    def __init__(self, when):
        super().__init__()
        self.when = when
        self.claim("init")

    def claim(self, now):
        if now == self.when:
            self.hindsight = True

    def fit(self, history, seed):
        self.claim("fit")

    def calibrate(self, settings):
        self.claim("calibrate")

    def observe(self, outcome):
        self.claim("observe")

    def plan_in_hindsight(self, briefing, day):
        return replace(self.plan(briefing), notes={"saw_the_day": 1})


@pytest.mark.parametrize("when", ["init", "fit", "calibrate", "observe"])
def test_a_policy_sees_the_day_only_if_it_is_listed_as_having_hindsight(when):
    results = dcenv.compare(steady(), Peeking(when), engine="analytic")
    planned = dcenv.plan(steady(), Peeking(when), "2024-01-09")["energy"].attrs
    listed = results.run["policies"]["Peeking"]["hindsight"]
    assert listed == ("saw_the_day" in results.days) == ("saw_the_day" in planned) == (when == "init")


class PriceWatcher(Fixed):
    def fit(self, history, seed):
        self.rate = 40 - 20 * history.fleet.carbon_price[0]


class Keeper(Fixed):
    def fit(self, history, seed):
        self.history = history

    def calibrate(self, settings):
        self.rate = 40 - 20 * self.history.fleet.carbon_price[0]


VALUES = {
    "epsilon": [0.3, 0.2],
    "seed": [0, 1],
    "samples": [5, 9],
    "carbon_price": [0, 1],
    "ttft_slack": [0, 2],
    "slo_percentile": [0.5, 0.8],
    "battery_scale": [1, 3],
    "battery_kwh": [50, 400],
    "capacity_model": ["profile", "mm1"],
}


@pytest.fixture(scope="module")
def small():
    rng, battery = np.random.default_rng(0), {"capacity_kwh": 100, "charge_kw": 20, "discharge_kw": 20}
    series = {
        name: level * rng.lognormal(0, 0.3, (40, 1, 4))
        for name, level in (("training", 90), ("inference", 60))
    }
    series |= {name: rng.uniform(0.05, 0.5, (40, 2, 4)) for name in ("price", "carbon")}
    sites = [cases.site("a", battery=battery), cases.site("b")]
    return cases.scenario(sites, [cases.training_class()], [cases.service()], days=40, **series)


def test_each_row_of_a_sweep_is_what_compare_gives(small):
    assert set(VALUES) == set(SWEEP_AXES)
    known = dcenv.list_policies()
    settings = {name: {"steps": 5} for name in known.loc[known["settings"].str.contains("steps"), "policy"]}
    policies = [*known["policy"], PriceWatcher(), Keeper()]
    given = {"test_days": 1, "engine": "analytic", "settings": settings}
    first = {name: values[0] for name, values in VALUES.items()}
    points = [first | {name: values[1]} for name, values in VALUES.items()]
    swept = dcenv.sweep(small, policies, [first, *points], **given).days
    for point in points:
        alone = numbers(dcenv.compare(small, policies, **given, **point))
        rows = swept[(swept[list(point)] == pd.Series(point)).all(axis=1)].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows[alone.columns], alone, check_exact=True)
    assert swept.groupby("policy")[["headroom", "target"]].nunique().max().min() > 1
