"""Configs with a profile: their capacity and power, and the engine that runs a fleet of them."""

import math
from dataclasses import replace

import cases
import numpy as np
import pytest

import dcenv
from dcenv.model.serving.capacity import batching_capacity, drawn_kw, flood
from dcenv.model.serving.instance import Instance
from dcenv.model.serving.traffic import Traffic, length_table
from dcenv.model.spec import ServingConfig, ServingProfile, Slo, TokenLengths
from dcenv.sim.engines import batching, events

# One request at a time, for ten steps of 10 ms: an M/D/1 queue that serves 10 a second.
SINGLE = {"step_s": 0.01, "token_s": 0, "context_s": 0, "max_batch": 1, "max_batch_tokens": 100}
SINGLE |= {"kv_tokens": 1000}
FIXED = {"input": 50, "output": 10}
BATCHED = {"step_s": 0.02, "token_s": 2e-4, "context_s": 1e-6, "first_token_s": 0.02, "max_batch": 64}
BATCHED |= {"max_batch_tokens": 512, "kv_tokens": 20_000}
SPREAD = {"input": 300, "output": 60, "input_cv": 0.7, "output_cv": 0.7}


def slo(**limits):
    return {"ttft_s": 0.21, "tbt_s": 0.1, "response_s": 60.0} | limits


def fleet_of(profile=SINGLE, tokens=FIXED, rate=5.0, service=None, **top):
    keys = {"tokens": tokens, "slo": slo(), "configs": [cases.config(profile=profile, prefill_s=0.01)]}
    return cases.scenario(services=[cases.service(**keys | (service or {}))], inference=rate, **top)


def run(scenario, instances=1, shock="none", day=0, **options):
    fleet = scenario.fleet
    plan = dcenv.Plan.empty(fleet)
    plan.instances[:], plan.rate[:] = instances, scenario.day(day).inference
    options = {"engine": "batching", "shocks": dcenv.parse_shock(shock, fleet)} | options
    return dcenv.simulate(fleet, scenario.day(day), plan, **options)


def md1_waits_at_most(seconds, rate, service_s=0.1):
    """Erlang's formula."""
    scaled = [rate * (k * service_s - seconds) for k in range(int(seconds / service_s) + 1)]
    return (1 - rate * service_s) * sum(x**k / math.factorial(k) * math.exp(-x) for k, x in enumerate(scaled))


def test_a_fleet_of_single_servers_has_the_waits_of_md1_queues():
    metrics = run(fleet_of(rate=14, service={"rtt_s": {"a": 0.05}}), instances=2).metrics
    assert metrics["mean_ttft_s"] == pytest.approx(0.06 + 7 * 0.1**2 / (2 * 0.3), rel=0.02)
    assert metrics["slo_miss_share"] == pytest.approx(1 - md1_waits_at_most(0.15, 7), rel=0.02)
    for percent in (50, 95, 99):
        wait_s = metrics[f"ttft_p{percent}_s:chat"] - 0.06
        assert 1 - md1_waits_at_most(wait_s, 7) == pytest.approx(1 - percent / 100, rel=0.15)
        assert metrics[f"tbt_p{percent}_s:chat"] == pytest.approx(0.01, rel=0.005)


def test_capacity_is_that_of_an_md1_queue_and_errs_low():
    def capacity(**limits):
        return batching_capacity(ServingProfile(**SINGLE), TokenLengths(**FIXED), Slo(**slo(**limits)), 10)

    # By Pollaczek and Khinchine, the mean wait is 0.2 s at 8 a second.
    assert 7.8 < capacity() <= 8
    assert 0.95 <= md1_waits_at_most(0.2, capacity(percentile=0.95)) < 0.957
    assert capacity(tbt_s=0.009) == capacity(ttft_s=0.009) == capacity(response_s=0.1) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "limits"),
    [
        ({}, {"ttft_s": 0.5}),
        ({}, {"ttft_s": 5, "tbt_s": 0.04}),
        ({"kv_tokens": 4000}, {"ttft_s": 2}),
        ({"max_batch": 4}, {"ttft_s": 20}),
    ],
)
def test_an_instance_at_its_capacity_for_the_95th_percentile_misses_about_5_percent(change, limits):
    service = {"slo": slo(percentile=0.95, **limits), "rtt_s": {"a": 0.1}}
    capacity = fleet_of(BATCHED | change, SPREAD, service=service).fleet.site_capacity.item()
    scenario = fleet_of(BATCHED | change, SPREAD, capacity, service)
    assert 0.02 < run(scenario).metrics["slo_miss_share"] <= 0.06
    assert run(scenario, engine="analytic").metrics["slo_miss_share"] <= 0.05 + 1e-9


def test_power_is_idle_between_requests_and_stops_rising_at_the_top_rate():
    # A lone server is busy for rate × 0.1 of the time, between 1 and 3 kW.
    for rate, kw in ((0.5, 1.1), (5, 2), (15, 3)):
        load_kw = run(fleet_of(rate=rate), engine="analytic").flows["load_kw"]
        np.testing.assert_allclose(load_kw, kw, rtol=0.005)


def test_the_planned_power_is_a_line_through_that_of_the_batch():
    scenario = fleet_of(BATCHED | {"busy_kw": 2.0}, SPREAD)
    config, tokens = scenario.spec.inference[0].configs[0], TokenLengths(**SPREAD)
    most = flood(config.profile, tokens).rate
    for share in (0.3, 0.6, 0.95):
        planned_kw = scenario.fleet.pool_kw(1, share * most).item()
        assert planned_kw == pytest.approx(drawn_kw(config, tokens, share * most), rel=0.03)
    assert drawn_kw(config, tokens, most) == pytest.approx(3, rel=0.02)
    assert drawn_kw(config, tokens, 1e-3) == pytest.approx(1, rel=0.01)


def test_mm1_gives_the_papers_capacity_and_keeps_the_profiles_power():
    scenario = fleet_of()
    queue = scenario.adjusted(capacity_model="mm1").fleet
    assert queue.capacity.item() == pytest.approx(10 - 1 / 0.2)
    assert queue.pool_kw(1, 4.0) == pytest.approx(scenario.fleet.pool_kw(1, 4.0))


@pytest.mark.parametrize("rate", [20, 1e6])
def test_an_overloaded_instance_serves_its_top_rate_and_drops_the_rest(rate):
    metrics = run(fleet_of(rate=rate)).metrics
    assert metrics["served_requests"] == pytest.approx(10 * 86_400, rel=0.01)
    assert metrics["ttft_p50_s:chat"] == pytest.approx(60, rel=0.01)
    assert metrics["slo_miss_share"] > 0.999


def test_a_queue_passes_midnight_where_days_are_joined():
    scenario = fleet_of(rate=[[[1, 1, 1, 11]], [[1, 0, 0, 0]]], days=2, carry_over=True)
    start = dcenv.FleetState.first(scenario.fleet, scenario.day(0).date, scenario.day(1).date)
    end = run(scenario, start=start).end
    behind, fresh = (run(scenario, day=1, start=one).metrics for one in (end, replace(end, queues={})))
    # A minute's backlog drains in 60 / 0.9 s, and requests that come meanwhile wait 30 s on average.
    assert behind["mean_ttft_s"] - fresh["mean_ttft_s"] == pytest.approx(30 * 60 / 0.9 / 21_600, rel=0.3)


def test_a_sample_stands_for_the_pool_and_a_seed_for_the_numbers(monkeypatch):
    monkeypatch.setattr(events, "SAMPLE_REQUESTS", 200_000)
    scenario = fleet_of(BATCHED, SPREAD, rate=12)
    whole, sample = run(scenario, 6, every_request=True).metrics, run(scenario, 6).metrics
    assert whole["simulated_requests"] == pytest.approx(12 * 86_400, rel=0.01)
    assert sample["simulated_requests"] == pytest.approx(4 * 86_400, rel=0.01)
    for name in ("mean_ttft_s", "ttft_p95_s:chat", "tbt_p99_s:chat"):
        assert sample[name] == pytest.approx(whole[name], rel=0.02)
    assert run(scenario, 6).metrics == sample != run(scenario, 6, seed=1).metrics
    analytic = run(scenario, 6, engine="analytic").metrics
    assert all(analytic[name] == sample[name] for name in ("total_cost", "load_kwh", "violation_inference"))


def test_shocks_to_the_requests(tmp_path):
    scenario = fleet_of()
    calm = run(scenario).metrics
    assert run(scenario, shock="bursty=1").metrics == calm
    assert run(scenario, shock="bursty=4").metrics["mean_ttft_s"] > 2 * calm["mean_ttft_s"]
    assert run(scenario, shock="surge=1.6").metrics["mean_ttft_s"] == pytest.approx(0.21, rel=0.05)
    # Evenly spaced requests of one size never wait.
    rows = "".join(f"2024-01-01 00:00:{second:02},700,90\n" for second in range(20))
    (trace := tmp_path / "trace.csv").write_text("TIMESTAMP,ContextTokens,GeneratedTokens\n" + rows)
    assert run(scenario, shock=f"trace={trace}").metrics["mean_ttft_s"] == pytest.approx(0.01, rel=0.01)
    with pytest.raises(dcenv.InputError, match="cannot model the shock 'service'"):
        run(scenario, shock="service=4")


def test_bursts_have_the_mean_and_the_spread_that_was_asked_for():
    traffic = Traffic(2.0, length_table(TokenLengths(**SPREAD)), gap_scv=4)
    gaps, lengths = traffic.draw(np.random.default_rng(0), 0, 400_000)
    assert [gaps.mean(), gaps.var() / gaps.mean() ** 2] == pytest.approx([0.5, 4], rel=0.03)
    assert lengths.mean(axis=0) == pytest.approx([300, 60], rel=0.01)
    assert lengths.std(axis=0) / lengths.mean(axis=0) == pytest.approx([0.7, 0.7], rel=0.02)
    assert abs(np.corrcoef(lengths.T)[0, 1]) < 0.02


def test_percentiles_are_those_of_the_weighted_requests():
    random, histogram = np.random.default_rng(0), batching.LatencyHistogram()
    few, many = random.lognormal(size=(2, 5000)) * [[10], [0.1]]
    histogram.add(np.append(few, np.nan), 1.0)
    histogram.add(many, 3.0)
    for percent in (50, 95, 99):
        expected = np.percentile(np.concatenate([few, *[many] * 3]), percent)
        assert histogram.percentile(percent) == pytest.approx(expected, rel=0.006)


def test_what_cannot_be_batched_is_refused_with_a_remedy():
    with pytest.raises(dcenv.InputError, match=r"import serving-benchmark .* --as inference:chat --gpus 2"):
        dcenv.compare(cases.scenario(services=[cases.service()], days=5), "oracle", engine="batching")
    with pytest.raises(ValueError, match="its service needs lengths"):
        fleet_of(tokens=None)
    with pytest.raises(ValueError, match="between idle_kw and peak_kw"):
        fleet_of(SINGLE | {"busy_kw": 4})
    with pytest.raises(ValueError, match="either input and output"):
        fleet_of(tokens=FIXED | {"sample": [[1, 1]]})


def test_policies_plan_with_a_profile_and_the_report_has_its_percentiles(tmp_path):
    service = {"name": "<chat>", "slo": slo(ttft_s=0.5, percentile=0.95)}
    scenario = fleet_of(BATCHED, SPREAD, [1, 1, 1, 11], service, days=12)
    results = dcenv.compare(scenario, "oracle,autoscale", engine="batching", test_days=1, out=tmp_path)
    oracle = results.summary.set_index("policy").loc["oracle"]
    assert oracle["violation_inference"] == 0 and 0 < oracle["slo_miss_share"] <= 0.06
    assert oracle["planned_cost"] == pytest.approx(oracle["total_cost"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f">{1000 * oracle['ttft_p95_s:<chat>']:.0f}<" in page.partition("Latency by service")[2]
    assert "<chat>" not in page


def test_llamas_other_keys_follow_from_its_profile():
    for service in dcenv.load_scenario("llama").spec.inference:
        config: ServingConfig = service.configs[0]
        table = length_table(service.tokens)
        lone = Instance(config.profile).serve(100.0 * np.arange(len(table)), table)
        assert config.prefill_s == pytest.approx(lone.ttft_s.mean(), rel=1e-3)
        assert config.tbt_s == pytest.approx(np.nanmean(lone.tbt_s), rel=1e-3)
        assert config.rate == pytest.approx(flood(config.profile, service.tokens).rate, rel=1e-3)
