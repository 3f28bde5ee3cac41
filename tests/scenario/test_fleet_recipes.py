"""Modelled rhythms, and the recipes `us-fleet`, `world-fleet` and `flexible`."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcenv import fetch, load_scenario
from dcenv.importing.fetching import read_recipe
from dcenv.importing.rhythms import Rhythm

TEST_DAYS = 184


@pytest.fixture(scope="module")
def servegen():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fit_servegen.py"))


def rhythm(**keys):
    days = {"first_day": "2024-01-03", "last_day": "2027-01-05"}
    return Rhythm.model_validate({"as": "inference:chat", "mean": 50} | days | keys).rates()


def test_waves_peak_where_their_phase_says():
    rates = rhythm(daily=[(0, 0.5)], weekly=[(0.2, 0)])
    assert rates.groupby(rates.index.hour).mean().idxmax() == 6 and rates.idxmax().day_name() == "Monday"
    assert rates.mean() == pytest.approx(50, rel=1e-4)


def test_noise_has_the_stated_size_and_keeps_the_mean():
    rates = rhythm(residual_sd=0.3, residual_correlation=0.7)
    assert np.log(rates).std() == pytest.approx(0.3, rel=0.03)
    assert np.log(rates).autocorr() == pytest.approx(0.7, abs=0.02)
    levels = rhythm(level_sd=0.4)
    assert np.log(levels[::24]).std() == pytest.approx(0.4, rel=0.06) and levels.iloc[:24].nunique() == 1
    assert [rates.mean(), levels.mean()] == pytest.approx([50, 50], rel=0.04)


def test_the_fit_recovers_a_rhythm(servegen):
    keys = {"mean": 50, "daily": [[0.3, -0.1], [0, 0.2], [0, 0]], "weekly": [[-0.2, 0.1]]}
    found = servegen["fitted"](servegen["modelled"](keys | {"residual_sd": 0.1}, 20).ravel())
    for name, value in (keys | {"residual_sd": 0.1}).items():
        np.testing.assert_allclose(found[name], value, atol=0.01, rtol=0.01)


@pytest.mark.parametrize("week", [0, 1])
def test_servegens_rhythms_are_its_fit_and_resemble_it(shared, servegen, week):
    rates = pd.read_csv(shared / "data" / "servegen_hourly_rates.csv")["m-large"].to_numpy()
    measured = rates.reshape(2, 168)[week]
    keys = servegen["fitted"](measured)
    shipped = read_recipe("world-fleet").rhythms[week].model_dump(mode="json")
    assert {name: shipped[name] for name in keys} == keys
    modelled = servegen["modelled"](keys, 200)
    low, high = np.quantile(modelled, [0.05, 0.95], axis=0)
    assert 0.8 < ((low <= measured) & (measured <= high)).mean() < 0.97
    assert modelled.mean() == pytest.approx(measured.mean(), rel=0.02)
    assert modelled.std() == pytest.approx(measured.std(), rel=0.2)
    assert np.diff(np.log(modelled)).std() == pytest.approx(np.diff(np.log(measured)).std(), rel=0.1)


def test_flexible_is_us_fleet_with_calls():
    base, flexible = read_recipe("us-fleet"), read_recipe("flexible")
    assert [one for one in flexible.imports if one.kind != "calls"] == base.imports
    ours, theirs = tomllib.loads(flexible.scenario), tomllib.loads(base.scenario)
    assert {key for key in ours | theirs if ours[key] != theirs[key]} == {"name", "description"}


@pytest.fixture(scope="module", params=["flexible", "world-fleet"])
def scenario(request, shared, tmp_path_factory):
    out = tmp_path_factory.mktemp(request.param)
    fetch(request.param, out, folder=shared / "data" / "raw")
    return load_scenario(out)


@pytest.mark.slow
def test_a_fleet_is_as_its_recipe_says(scenario):
    first, fleet = scenario.days - TEST_DAYS, scenario.fleet
    assert first > 365 and str(scenario.date_of(first)) == "2023-05-01"
    assert scenario.title == f"{scenario.name} (resampled)"
    busy = scenario.traces.training.sum(axis=1) / fleet.training_gpus.sum()
    assert busy[:first].mean() == pytest.approx(0.7, abs=0.008) and 0.6 < busy[first:].mean() < 0.75
    assert len(scenario.jobs) / scenario.days < 1000
    if scenario.calls is None:
        work = scenario.traces.training.mean(axis=(0, 2))
        assert work[0] == pytest.approx(work[1], rel=0.05) and "inference:servegen" in scenario.modelled
    else:
        calls = scenario.calls[scenario.calls.start_s >= scenario.spec.start_s(scenario.date_of(first))]
        assert np.bincount(calls.site, calls.end_s - calls.start_s).tolist() == [88 * 3600] * 4
