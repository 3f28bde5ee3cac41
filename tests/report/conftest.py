"""Made-up results whose answers are known, so that the report is tested without running a policy."""

from datetime import date

import cases
import numpy as np
import pandas as pd
import pytest

from dcenv import Day, Outcome, Plan
from dcenv.api.experiments import Results
from dcenv.evaluation.summary import summarize
from dcenv.model.metrics import METRICS

# A policy's planned cost, its penalty, and its inference violation rate.
POLICIES = {
    "ulro-box": (5000, 0, 0.06),
    "aro-box": (5400, 0, 0.04),
    "forecast": (2400, 900, 0.9),
    "oracle": (2300, 0, 0),
}
BATTERY = {"capacity_kwh": 400, "charge_kw": 100, "discharge_kw": 100, "efficiency": 0.95}


def made_up_days(policies, count, **group):
    rng = np.random.default_rng(0)
    shared = 200 * np.sin(np.arange(count) / 20)
    tables = []
    for label, (planned, penalty, rate) in policies.items():
        noise, wobble = rng.normal(size=count), rng.uniform(-1, 1, count)
        cost = planned + shared + 30 * (noise - noise.mean())
        rates = rate + (wobble - wobble.mean()) * min(rate, 1 - rate) / 2
        columns = {"policy": label, "epsilon": 0.1} | group
        columns |= {"day": pd.date_range("2021-07-03", periods=count).strftime("%Y-%m-%d")}
        columns |= {
            "planned_cost": cost,
            "realized_cost": cost,
            "penalty": penalty,
            "total_cost": cost + penalty,
        }
        columns |= {"planned_carbon_kg": 3 * cost, "carbon_kg": 2 * cost, "slo_miss_share": rates / 3}
        columns |= {
            "violation_power": rates / 4,
            "violation_training": rates / 2,
            "violation_inference": rates,
        }
        tables.append(pd.DataFrame(columns | {"plan_seconds": 0.2}))
    return pd.concat(tables, ignore_index=True)


def made_up_outcome(fleet):
    wave = 1.5 + np.sin(np.linspace(0, 6, fleet.slots))

    def series(names):
        return 100 * np.outer(1 + np.arange(len(names)) % 3, wave)

    load = series(fleet.sites)
    day = Day(date(2021, 7, 3), load, load, load / 4, series(fleet.classes), series(fleet.services))
    plan = Plan.empty(fleet)
    plan.bands = {
        "renewable_kw": (0.8 * day.renewable_kw, np.full_like(load, np.inf)),
        "training": (day.training, day.training),
        "inference": (0.5 * day.inference, 0.8 * day.inference + 40),
    }
    flows = dict.fromkeys(("charge_kw", "discharge_kw", "unserved_kw"), 0 * load)
    flows |= {
        "load_kw": load,
        "planned_load_kw": 1.3 * load,
        "grid_kw": 0.75 * load,
        "renewable_kw": load / 4,
    }
    metrics = dict.fromkeys(METRICS, 0.0)
    return Outcome(day, plan, metrics, flows | {"stored_kwh": np.outer(fleet.max_kwh, wave / 3)})


def made_up_results(days, groups=(), fleet=None, tables=None, synthetic=False, failures=(), name="case"):
    sites = [cases.site(site, battery=BATTERY) for site in ("north", "south")]
    fleet = fleet or cases.scenario(sites, [cases.training_class()], [cases.service()], slot_minutes=60).fleet
    labels = list(days["policy"].unique())
    run = {
        "command": "stress" if "shock" in groups else "sweep" if groups else "compare",
        "scenario": {"name": name, "synthetic": synthetic, "sha256": "0" * 64, "slot_minutes": 60},
        "policies": {label: {"class": "made:Up", "hindsight": label == "oracle"} for label in labels},
        "settings": {"epsilon": 0.1, "split": "time", "samples": None},
        "groups": list(groups),
        "train_days": 100,
        "test_days": days["day"].nunique(),
        "first_day": days["day"].min(),
        "last_day": days["day"].max(),
        "versions": {"dcenv": "0.1.0"},
        "failures": list(failures),
    }
    closeups = dict.fromkeys(labels, made_up_outcome(fleet))
    return Results(summarize(days, list(groups)), days, run, fleet, tables or {}, closeups)


@pytest.fixture(scope="session")
def days_of():
    return lambda policies=POLICIES, count=60, **group: made_up_days(policies, count, **group)


@pytest.fixture(scope="session")
def results_of():
    return made_up_results
