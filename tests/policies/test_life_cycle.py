"""Fitting, calibrating, saving and planning, on data as rough as users have."""

import random
import re
import subprocess
import sys

import cases
import cloudpickle
import numpy as np
import pytest
import torch

import dcenv
from dcenv import InputError, Settings
from policies.aro import AroBox, AroEllipsoid
from policies.cvar_djcc import CvarDjcc
from policies.drcc import Drcc
from policies.forecast import Forecast
from policies.forecasting import predictor
from policies.forecasting.features import examples, inputs, tomorrow
from policies.forecasting.split import split_days
from policies.redro import Redro
from policies.static import Static
from policies.ulro import UlroBox, UlroEllipsoid

ROBUST = [UlroBox, UlroEllipsoid, AroBox, AroEllipsoid, Drcc, Redro, CvarDjcc]
ALL = [*ROBUST, Forecast, Static]


def noisy(days=61, slot_minutes=360, **series):
    rng = np.random.default_rng(0)
    shape = (days, 1, 1440 // slot_minutes)
    drawn = {name: rng.gamma(20, 2, shape) for name in ("renewable_kw", "training", "inference")}
    return cases.scenario(
        classes=[cases.training_class()],
        services=[cases.service()],
        days=days,
        slot_minutes=slot_minutes,
        **{"forecasts": {"forecast:renewable:a:sun": rng.random(shape[::2])}} | drawn | series,
    )


def ready(policy, world, seed=0, **settings):
    policy.fit(world.history(range(world.days - 1)), seed)
    policy.calibrate(Settings(**settings))
    return policy


def last_sets(policy, world):
    return np.array([[one.low, one.high] for one in policy.sets(world.briefing(world.days - 1))])


@pytest.mark.parametrize("kind", [UlroBox, UlroEllipsoid, AroBox, Redro])
def test_calibration_days_change_nothing_but_the_calibration(kind):
    world = noisy()
    before = ready(kind(steps=40), world).state()
    dates = examples(world.history(range(60)))[0].dates
    chosen = np.isin(world.traces.dates, dates[split_days(dates, 0.3, 0).calibration])
    for values in (world.traces.renewable_kw, world.traces.inference, *world.traces.forecasts.values()):
        values[chosen] *= 50
    after = ready(kind(steps=40), world).state()
    for state in (before, after):
        del state["predicted"]
    assert not np.array_equal(before.pop("observed"), after.pop("observed"))
    np.testing.assert_equal(before, after)


def test_a_day_is_described_alike_when_learning_and_when_planning():
    world = noisy()
    context, observed = examples(world.history([3, 4, 7, 9, 10, 11]))
    assert np.array_equal(context.dates, world.traces.dates[[4, 10, 11]])
    assert np.array_equal(observed[1, 2], world.traces.inference[10, 0])
    assert np.array_equal(inputs(context, True)[:, 1], inputs(tomorrow(world.briefing(10)), True)[:, 0])


def test_a_forecast_column_that_gives_the_answer_is_used():
    world = noisy()
    world.traces.forecasts["forecast:inference:chat:booked"] = 3 * world.traces.inference[:, 0]
    expected = ready(Forecast(steps=400), world).predict(world.briefing(60))[0, 2]
    assert expected == pytest.approx(world.traces.inference[60, 0], rel=0.05)


def test_a_seed_gives_the_same_bits_and_leaves_global_state_alone(monkeypatch):
    world, threads, results = noisy(), torch.get_num_threads(), []
    for other_threads, seed in ((1, 0), (2, 0), (threads, 1)):
        monkeypatch.setattr(predictor, "_memo", {})
        torch.set_num_threads(other_threads)
        torch.manual_seed(other_threads)
        states = (torch.get_rng_state().numpy(), np.random.get_state(), random.getstate())
        results.append(last_sets(ready(UlroBox(steps=40), world, seed), world))
        np.testing.assert_equal(
            states, (torch.get_rng_state().numpy(), np.random.get_state(), random.getstate())
        )
        assert torch.get_num_threads() == other_threads
    assert np.array_equal(results[0], results[1])
    assert not np.array_equal(results[0], results[2])


def test_series_trained_apart_learn_what_they_learn_together(monkeypatch):
    world = noisy()
    together = last_sets(ready(UlroBox(steps=10), world), world)
    monkeypatch.setattr(predictor, "_memo", {})
    monkeypatch.setattr(predictor, "_ROWS_AT_ONCE", 1)
    assert last_sets(ready(UlroBox(steps=10), world), world) == pytest.approx(together, rel=1e-3)


def test_the_policies_of_a_fit_group_share_one_fit():
    kinds = [kind for kind in ALL if kind.fit_group == Forecast.fit_group]
    fitted = [ready(kind(steps=40), noisy()) for kind in kinds]
    assert len(kinds) == 7
    assert len({id(policy.predictor) for policy in fitted}) == 1
    assert ready(Forecast(steps=40), noisy(inference=3.0)).predictor is not fitted[0].predictor


@pytest.mark.parametrize("kind", ALL)
def test_a_restored_and_recalibrated_policy_is_the_fitted_one(kind):
    world = noisy()
    fitted, restored = ready(kind(steps=40), world), kind()
    restored.restore(fitted.state())
    restored.calibrate(Settings(epsilon=0.4, samples=7))
    restored.calibrate(Settings())
    assert np.array_equal(last_sets(restored, world), last_sets(fitted, world))
    with pytest.raises(InputError, match="learned from other series"):
        restored.plan(noisy(forecasts={}).briefing(60))


@pytest.mark.slow
def test_a_worker_plans_without_torch():
    world = noisy()
    work = cloudpickle.dumps((ready(UlroBox(steps=40), world), world.briefing(60)))
    script = (
        "import pickle, sys; policy, briefing = pickle.load(sys.stdin.buffer); policy.sets(briefing); "
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], input=work, check=True)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("slot_minutes", [240, 1440])
def test_idle_hours_bursts_zeros_and_negative_prices_give_finite_plans(kind, slot_minutes):
    rng = np.random.default_rng(1)
    shape = (61, 1, 1440 // slot_minutes)
    bursts = rng.gamma(2, 10, shape) * rng.choice([0, 1, 200], shape, p=[0.4, 0.58, 0.02])
    late_starter = np.where(np.arange(61)[:, None, None] > 56, 30.0, 0.0)
    world = noisy(61, slot_minutes, inference=bursts, training=late_starter, renewable_kw=0, price=-0.02)
    plan = ready(kind(steps=40), world).plan(world.briefing(60))
    metrics = dcenv.simulate(world.fleet, world.day(60), plan, engine="analytic").metrics
    assert np.isfinite([*metrics.values(), *plan.notes.values()]).all()
    assert plan.bands["renewable_kw"][0].max() == 0


@pytest.mark.parametrize("kind", ALL)
def test_a_constant_series_is_planned_for_exactly(kind):
    world = noisy(inference=0.7, training=0, renewable_kw=12.3)
    sets = last_sets(ready(kind(steps=40), world), world)
    assert sets == pytest.approx(np.broadcast_to([[[12.3]], [[0]], [[0.7]]], sets.shape), abs=1e-6)


@pytest.mark.parametrize("kind", [UlroBox, AroEllipsoid, Redro])
@pytest.mark.parametrize(("days", "epsilon"), [(1, 0.1), (10, 0.5), (25, 0.1), (61, 0.02)])
def test_too_few_days_says_how_many_are_enough(kind, days, epsilon):
    with pytest.raises(InputError, match="Too few calibration days") as refusal:
        ready(kind(steps=1), noisy(days), epsilon=epsilon)
    enough = int(re.search(r"(\d+) training days", str(refusal.value))[1])
    ready(kind(steps=1), noisy(enough + 1), epsilon=epsilon)
    with pytest.raises(InputError):
        ready(kind(steps=1), noisy(enough), epsilon=epsilon)
    if offer := re.search(r"--epsilon to (\S+)", str(refusal.value)):
        ready(kind(steps=1), noisy(days), epsilon=float(offer[1]))


def test_a_policy_that_calibrates_nothing_needs_no_calibration_days():
    for policy in (Drcc(steps=1, calibration_share=0.01), Redro(steps=1, radius=1)):
        assert np.isfinite(last_sets(ready(policy, noisy(20), epsilon=0.001), noisy(20))).all()


@pytest.mark.parametrize("kind", [Forecast, Static])
def test_with_a_few_days_the_forecast_is_the_day_before(kind):
    world = noisy(3)
    plan = ready(kind(), world).plan(world.briefing(2))
    assert plan.rate.sum(axis=(0, 1, 2)) == pytest.approx(world.traces.inference[1, 0])
    with pytest.raises(InputError, match="2024-01-01 is the first day"):
        ready(kind(), noisy(1)).plan(world.briefing(0))


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (Redro, "radius", -1),
        (CvarDjcc, "radius", float("nan")),
        (Drcc, "steps", 2.5),
        (Forecast, "hidden", "many"),
        (AroBox, "shape", "round"),
        (AroEllipsoid, "calibration_share", 1),
        (UlroBox, "high_quantile", 95),
        (UlroBox, "width_penalty", 0.5),
    ],
)
def test_a_bad_setting_is_named(kind, setting, value):
    with pytest.raises(InputError, match=f"setting {setting} is"):
        kind(**{setting: value})
