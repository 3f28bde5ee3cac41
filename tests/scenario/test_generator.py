from datetime import datetime

import cases
import numpy as np
import pytest

from dcenv import check, load_scenario
from dcenv.model.spec import Generator
from dcenv.scenario.generator import Clock, generate, scaled
from dcenv.scenario.loading import builtin_scenarios


@pytest.fixture(scope="module")
def paper():
    return load_scenario("paper")


@pytest.mark.slow
@pytest.mark.parametrize("name", builtin_scenarios())
def test_a_builtin_is_sound_synthetic_and_repeatable(name):
    assert check(name, epsilon=0.05).empty
    assert load_scenario(name).synthetic and builtin_scenarios()[name].startswith("Synthetic")
    assert load_scenario(name).digest() == load_scenario(name).digest()


def test_paper_has_table_one(paper):
    fleet = paper.fleet
    assert (paper.days, len(fleet.classes), len(fleet.services)) == (1461, 3, 18)
    assert fleet.grid_max_kw.tolist() == [1470, 1550, 1580]
    assert fleet.inference_gpus.tolist() == [5500, 4600, 4700]
    assert fleet.max_delay.tolist() == [2, 4, 7]
    assert 0 < (paper.traces.price < 0).mean() < 0.05


def test_wandering_is_the_stated_autoregression():
    values = Clock(datetime(2020, 1, 1), 4000, 60, seed=0).wander("any", memory_hours=6)
    assert values.std() == pytest.approx(1, abs=0.03)
    assert np.corrcoef(values[:-6], values[6:])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


def test_noise_depends_on_context_and_years_are_alike(paper):
    traces = paper.traces
    weekdays = np.log(traces.inference[np.is_busday(traces.dates), 0])
    assert (weekdays[:, 17] - weekdays[:, 16]).std() > 1.5 * (weekdays[:, 5] - weekdays[:, 4]).std()
    years = traces.inference[:1460].reshape(4, -1).mean(axis=1)
    assert years.max() / years.min() < 1.12
    sun, forecast = traces.renewable_kw[:, 1], traces.forecasts["forecast:renewable:netherlands:irradiance"]
    assert not sun[:, 0].any() and 0.9 < np.corrcoef(sun.ravel(), forecast.ravel())[0, 1] < 0.999


@pytest.mark.parametrize("slot_minutes", [15, 90, 1440])
def test_mean_demand_is_as_stated_at_any_slot_length(slot_minutes):
    spec = cases.scenario(None, [cases.training_class()], [cases.service()], slot_minutes=slot_minutes).spec
    settings = Generator(name="weather-and-demand", days=1400, training={"batch": 50}, inference={"chat": 7})
    traces = generate(spec, settings)
    assert traces.training.sum() / 1400 == pytest.approx(24 * 50, rel=0.05)
    assert traces.inference.mean() == pytest.approx(7, rel=0.05)
    shorter = generate(spec, settings.model_copy(update={"days": 3}))
    np.testing.assert_array_equal(shorter.price, traces.price[:3])


def test_drift_grows_in_its_last_year_only():
    demand = load_scenario("drift").traces.inference.sum(axis=(1, 2))
    assert demand[365:730].mean() / demand[:365].mean() == pytest.approx(1, abs=0.08)
    assert demand[-60:].mean() / demand[:730].mean() > 1.3


def test_scaling_gives_each_site_its_own_series_and_its_share_of_demand():
    sites, work = [cases.site("a"), cases.site("b")], [cases.training_class(sites=["b"])]
    small = cases.scenario(sites, work, [cases.service()], renewable_kw=50, training=60, inference=10)
    large = scaled(small, sites=6, days=700)
    assert large.synthetic and large.fleet.class_allowed[:, 0].tolist() == [False, True] * 3
    assert (
        len(set(large.traces.price.sum(axis=(0, 2))))
        == len(set(large.traces.renewable_kw.sum(axis=(0, 2))))
        == 6
    )
    assert large.traces.training.mean() == pytest.approx(180, rel=0.06)
    assert large.traces.inference.mean() == pytest.approx(30, rel=0.06)
