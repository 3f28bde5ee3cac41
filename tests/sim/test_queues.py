"""The engines against queueing theory, and against each other."""

import math

import cases
import numpy as np
import pytest
from pytest import approx

from dcenv import InputError
from dcenv.sim.day import ENGINES
from dcenv.sim.engines import events
from dcenv.sim.engines.lindley import minus_log

QUEUE_METRICS = {"slo_miss_share", "mean_ttft_s", "served_requests", "dropped_requests", "simulated_requests"}


@pytest.fixture
def pool(run, make_plan):
    """The metrics of instances that serve 1 request a second, with 3 s of slack and 0.1 s of prefill."""

    def metrics(load, instances, engine, shock="none", *, slot_minutes=60, percentile=None, **options):
        slo = {"ttft_s": 3.1, "tbt_s": 0.1, "response_s": 60.0, "percentile": percentile}
        service = cases.service(slo=slo, configs=[cases.config(rate=1.0)])
        rate = np.multiply(load, instances)
        scenario = cases.scenario(services=[service], inference=rate, slot_minutes=slot_minutes, days=2)
        return run(
            scenario, make_plan(scenario, instances=instances, rate=rate), shock, engine, **options
        ).metrics

    return metrics


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "load", "instances", "error"),
    [
        *[("analytic", load, 3, 1e-6) for load in (0.1, 0.5, 0.8, 0.9)],
        ("analytic", 0.95, 3, 1e-3),
        *[("events", load, 100, 0.01) for load in (0.1, 0.5, 0.8)],
        ("events", 0.9, 100, 0.04),
        ("reference", 0.5, 1, 0.05),
    ],
)
def test_engines_match_mm1(pool, engine, load, instances, error):
    metrics = pool(load, instances, engine)
    assert metrics["slo_miss_share"] == approx(math.exp(-(1 - load) * 3), rel=error)
    assert metrics["mean_ttft_s"] == approx(1 / (1 - load) + 0.1, rel=error)
    assert metrics["requests"] == approx(load * instances * 86400)
    assert metrics["dropped_requests"] < 1e-5 * metrics["requests"]


@pytest.mark.parametrize("engine", ["analytic", "events"])
def test_a_binding_plan_misses_as_its_slo_says(pool, engine):
    assert pool(1 - 1 / 3, 50, engine)["slo_miss_share"] == approx(1 / math.e, rel=0.01)
    binding = pool(1 - math.log(10) / 3, 50, engine, percentile=0.9)
    assert binding["slo_miss_share"] == approx(0.1, rel=0.02)
    assert binding["excess_requests"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "instances", "error"), [("events", 50, 0.02), ("reference", 1, 0.12)])
@pytest.mark.parametrize(("shock", "scv"), [("deterministic", 0), ("0.5", 0.5), ("4", 4)])
def test_other_service_times_match_pollaczek_khinchine(pool, engine, instances, error, shock, scv):
    wait = pool(0.4, instances, engine, f"service={shock}")["mean_ttft_s"] - 1.1
    assert wait == approx(0.4 / 0.6 * (1 + scv) / 2, rel=error)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "instances", "error"), [("events", 50, 0.015), ("reference", 1, 0.08)])
def test_bursty_arrivals_match_gm1(pool, engine, instances, error):
    # In G/M/1 the time in system is exponential with rate 1 − root, where root = E[exp(−(1 − root)·gap)].
    common = (1 + math.sqrt(3 / 5)) / 2
    root = 0.5
    for _ in range(200):
        root = sum(p * (2 * p * 0.4) / (2 * p * 0.4 + 1 - root) for p in (common, 1 - common))
    metrics = pool(0.4, instances, engine, "bursty=4")
    assert metrics["mean_ttft_s"] == approx(1 / (1 - root) + 0.1, rel=error)
    assert metrics["slo_miss_share"] == approx(math.exp(-(1 - root) * 3), rel=error)


@pytest.mark.parametrize("engine", ["analytic", "events"])
@pytest.mark.parametrize("load", [1.5, 30])
def test_an_overloaded_pool_serves_at_its_service_rate(pool, engine, load):
    metrics = pool(load, 2, engine)
    # It works all day, and then through the 200 s of queue that the timeout allows.
    assert metrics["served_requests"] == approx(2 * (86400 + 200), rel=0.01)
    assert metrics["slo_miss_share"] > 0.999
    assert metrics["mean_ttft_s"] == approx(200, rel=0.02)
    assert metrics["excess_requests"] == approx(2 * (load - 2 / 3) * 86400)


def test_full_load_is_no_special_case(pool):
    below, at, above = (pool(load, 1, "analytic") for load in (1 - 1e-9, 1, 1 + 1e-5))
    # At full load the wait is uniform up to the timeout, and 1 request in 202 finds it longer.
    assert below["dropped_requests"] / below["requests"] == approx(1 / 202, rel=1e-3)
    for metrics in (at, above):
        assert metrics["slo_miss_share"] == approx(below["slo_miss_share"], abs=0.005)
        assert metrics["mean_ttft_s"] == approx(101.1, rel=0.07)


@pytest.mark.parametrize("instances", [40, [40, 80] * 12, [80, 40] * 12])
def test_a_backlog_carries_into_the_next_slot(pool, instances):
    load = np.array([1.5, 0.5] * 12)
    exact = pool(load, instances, "events", every_request=True)
    weights = load * instances
    forgetful = np.average([1, math.exp(-1.5)] * 12, weights=weights)
    assert exact["slo_miss_share"] > forgetful + 0.005
    for other in (pool(load, instances, "analytic"), pool(load, instances, "events")):
        assert other["slo_miss_share"] == approx(exact["slo_miss_share"], abs=0.004)
        assert other["mean_ttft_s"] == approx(exact["mean_ttft_s"], rel=0.02)
        assert other["dropped_requests"] == approx(exact["dropped_requests"], rel=0.02)


@pytest.mark.slow
def test_the_reference_engine_agrees_through_overload(pool):
    load = [1.5, 0.3, 0.1] * 8
    reference, analytic = pool(load, 1, "reference"), pool(load, 1, "analytic")
    for name in ("slo_miss_share", "mean_ttft_s", "dropped_requests"):
        assert reference[name] == approx(analytic[name], rel=0.06)


def test_a_sample_in_short_slots_is_not_biased(pool, monkeypatch):
    monkeypatch.setattr(events, "SAMPLE_REQUESTS", 1_000_000)
    metrics = pool(0.8, 400, "events", slot_minutes=1)
    assert metrics["simulated_requests"] < 0.05 * metrics["requests"]
    assert metrics["mean_ttft_s"] == approx(5.1, rel=0.03)


def test_every_request_simulates_them_all(pool):
    metrics = pool(0.5, 100, "events", every_request=True)
    assert metrics["simulated_requests"] == approx(
        metrics["requests"], abs=4 * math.sqrt(metrics["requests"])
    )


def test_engines_differ_only_in_their_queues(pool):
    engines = [name for name in ENGINES if name != "batching"]  # which needs a profile
    first, *others = (pool(0.05, 1, engine, "gpu-loss=0.5@hours=3-9") for engine in engines)
    for other in others:
        assert {name for name in first if first[name] != other[name]} <= QUEUE_METRICS


@pytest.mark.parametrize("engine", ["events", "reference"])
def test_randomness_comes_from_the_seed_and_the_date(pool, engine):
    first = pool(0.05, 1, engine)
    assert pool(0.05, 1, engine, seed=1)["mean_ttft_s"] != first["mean_ttft_s"]
    assert pool(0.05, 1, engine, day=1)["mean_ttft_s"] != first["mean_ttft_s"]
    assert pool(0.05, 1, engine) == first


def test_similar_plans_meet_the_same_luck(pool):
    # Alone, each mean is off by about 0.03 s. Theory puts the difference at 0.004 s.
    for seed in range(3):
        lower, higher = (pool(load, 1, "events", seed=seed)["mean_ttft_s"] for load in (0.5, 0.501))
        assert higher - lower == approx(0.004, abs=0.003)


def test_the_fast_logarithm_is_accurate():
    for value in np.geomspace(2.0**-33, 1, 2000):
        assert minus_log(value) == approx(-math.log(value), abs=1e-9)


@pytest.mark.parametrize(
    ("engine", "options", "message"),
    [
        ("reference", {}, "8,640,000 requests.*at most 5,000,000"),
        ("event", {}, "Did you mean 'events'"),
        ("analytic", {"every_request": True}, "simulates no requests"),
        ("events", {"seed": -1}, "--seed"),
    ],
)
def test_what_an_engine_cannot_do_is_refused(pool, engine, options, message):
    with pytest.raises(InputError, match=message):
        pool(0.5, 200, engine, **options)
