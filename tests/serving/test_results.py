"""Benchmarks' own results. Those in results/ are synthetic, from a server with the times in TRUTH."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcenv
from dcenv.importing.serving.fitting import replay_of_load
from dcenv.importing.serving.measurements import SteadyLoad
from dcenv.importing.serving.results import read_measurements
from dcenv.model.serving.capacity import flood
from dcenv.model.spec import TokenLengths

RESULTS = Path(__file__).parent / "results"
LIMITS = {"max_batch": 64, "max_batch_tokens": 2048, "kv_tokens": 450_000}
TRUTH = {"step_s": 0.01, "token_s": 5e-5, "context_s": 1e-7, "first_token_s": 0.015}
TOP_RATE = 22.1


def fitted(name):
    return dcenv.fit_serving(RESULTS / name, **LIMITS)


def top_rate(name):
    return flood(fitted(name).profile, TokenLengths(input=400, output=100)).rate


def found(name):
    return read_measurements([RESULTS / name])


def saved(name):
    return json.loads((RESULTS / name).read_text(encoding="utf-8").splitlines()[0])


def read(tmp_path, *results):
    (path := tmp_path / "results.json").write_text("\n".join(map(json.dumps, results)))
    return read_measurements([path])


def means(load):
    return load.rate, load.input_tokens, load.output_tokens, load.ttft_s, load.tbt_s


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rate"),
    [("vllm-control.json", 22.4), ("guidellm-control.json", 23.0), ("guidellm-default-cap.json", 21.7)],
)
def test_poisson_runs_keep_their_top_rate(name, rate):
    assert top_rate(name) == pytest.approx(rate, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("guidellm-capped.json", 0.03),
        ("guidellm-short-overload.json", 0.05),
        ("guidellm-throughput.json", 0.03),
        ("vllm-concurrency.json", 0.01),
        ("vllm-all-at-once.json", 0.01),
        ("vllm-old-detailed.json", 0.05),
        ("sglang-half-failed.jsonl", 0.1),
        ("sglang-old.jsonl", 0.1),
        ("aiperf-requests.jsonl", 0.01),
    ],
)
def test_other_runs_give_the_servers_top_rate(name, within):
    assert top_rate(name) == pytest.approx(TOP_RATE, rel=within)


def test_a_cap_is_replayed_where_it_holds_requests_back():
    assert [load.clients for load in found("guidellm-capped.json").loads] == [0, 16, 16, 16, 16, 16]


def test_a_run_that_was_stopped_averages_the_requests_that_ended():
    last, fit = found(name := "guidellm-short-overload.json").loads[-1], fitted(name)
    assert (last.rate, last.requests, last.later) == (50, 285, 460)
    # One shape of request hardly tells token_s from context_s, which is worth a fifth as much here.
    assert fit.profile.token_s == pytest.approx(TRUTH["token_s"], rel=0.15)
    assert fit.errors["median"]["ttft_s"] < 0.1


def test_closed_loops_give_back_the_server():
    loads = found(name := "vllm-concurrency.json").loads
    assert [(load.rate, load.clients) for load in loads] == [(math.inf, count) for count in (1, 8, 64)] * 2
    assert fitted(name).profile.model_dump(include=set(TRUTH)) == pytest.approx(TRUTH, rel=0.01)


def test_with_no_rate_and_no_cap_all_requests_come_at_once():
    replay = replay_of_load(found("vllm-all-at-once.json").loads[1])
    assert replay.arrival_s.tolist() == [0] * 300 and not replay.clients


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("guidellm-warmup.json", [(20, 400, 20)]),
        ("guidellm-throughput.json", [(24, 400, 20)]),
        ("vllm-old-detailed.json", [(12, 400, 10), (16, 1600, 10)]),
        ("aiperf-requests.jsonl", [(12, 400, 20)]),
    ],
)
def test_requests_that_are_all_listed_are_a_log(name, shapes):
    measured = found(name)
    assert [(len(log.lengths), *log.lengths.mean(axis=0)) for log in measured.logs] == shapes
    assert not measured.loads


def test_aiperfs_starts_are_in_ns_and_its_times_in_ms():
    (log,) = found("aiperf-requests.jsonl").logs
    assert log.arrival_s[1] - log.arrival_s[0] == pytest.approx(0.019407, abs=1e-6)
    assert (log.ttft_s[0], log.response_s[0]) == pytest.approx((0.04504, 0.278757))


def test_requests_without_starts_begin_when_a_client_is_free():
    measured = found("vllm-old-detailed.json")
    log = measured.logs[1]
    assert log.arrival_s.tolist() == [0] * 8 + sorted(log.response_s[:8])
    (note,) = measured.notes
    assert "benchmark 1" in note and "Update vLLM" in note


def test_a_few_failures_do_not_drop_a_run():
    measured = found("vllm-one-failed.json")
    assert means(*measured.loads) == pytest.approx((18, 400, 100, 0.0732705, 0.0212999))
    assert "1 of its 1,000 requests failed" in measured.notes[0]


@pytest.mark.slow
def test_runs_of_two_models_are_refused_until_one_is_picked(tmp_path):
    with pytest.raises(dcenv.InputError, match=r"made-up/model-a.*made-up/model-b.*--where model="):
        fitted(name := "vllm-two-models.json")
    dcenv.init(fleet := tmp_path / "fleet")
    options = LIMITS | {"where": ["model=made-up/model-a"]}
    points = dcenv.import_series("serving-benchmark", RESULTS / name, fleet, "inference:chat", **options)
    assert len(points) == 4
    assert len(read(tmp_path, VLLM | {"model_id": "hub/A"}, VLLM | {"model_id": "/models/a/"}).loads) == 2


def test_a_rate_that_was_not_reached_gives_way_to_the_one_that_was():
    measured = found("sglang-half-failed.jsonl")
    assert [load.rate for load in measured.loads] == pytest.approx([2, 10, 18], rel=0.05)
    assert len(measured.notes) == 2


def test_an_old_sglang_has_a_median_and_a_response_time():
    measured = found("sglang-old.jsonl")
    assert len(measured.loads) == 3 and "no mean time to first token" in measured.notes[0]
    assert means(measured.loads[0]) == pytest.approx((2, 400, 100, 0.0498441, (1.121775 - 0.0498441) / 99))


@pytest.mark.parametrize(
    ("name", "ttft_s", "tbt_s"),
    [
        ("inference-perf-stage.json", 0.0591, (1.4722 - 0.0591) / 99),
        ("aiperf-summary.json", 0.0590669, 0.0142742),
    ],
)
def test_a_summary_is_a_poisson_load(name, ttft_s, tbt_s):
    (load,) = found(name).loads
    assert means(load) == pytest.approx((10, 400, 100, ttft_s, tbt_s))
    assert (load.gap_scv, load.requests, load.clients) == (1, 600, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_result_that_was_pasted_and_annotated_reads_the_same(tmp_path, encoding):
    lines = (RESULTS / (name := "vllm-control.json")).read_text(encoding="utf-8").splitlines()
    text = "\r\n".join(["```json", "# Monday's runs", *lines[:4], "// longer prompts", *lines[4:], "```"])
    (path := tmp_path / name).write_bytes(text.encode(encoding))
    assert read_measurements([path]).loads == found(name).loads


def test_a_refusal_lists_the_tools_that_are_read(tmp_path):
    (table := tmp_path / "export.csv").write_text("Metric,avg\nTime to First Token (ms),50\n")
    for path in (RESULTS / "inferencemax-agg.json", table):
        with pytest.raises(dcenv.InputError, match=r"vllm bench.*SGLang.*GuideLLM, inference-perf, AIPerf"):
            read_measurements([path])


VLLM = {"num_prompts": 2, "completed": 2, "total_input_tokens": 200, "total_output_tokens": 6}
VLLM |= {"request_rate": 4.0, "burstiness": 1.0, "max_concurrency": None}
VLLM |= {"mean_ttft_ms": 50.0, "mean_tpot_ms": 10.0, "mean_itl_ms": 11.0}


def test_results_of_vllm_bench_serve(tmp_path):
    detailed = {"start_times": [900.0, 900.5], "input_lens": [80, 120], "output_lens": [2, 4]}
    detailed |= {"ttfts": [0.04, 0.06], "itls": [[0.01], [0.01, 0.02]], "request_rate": "inf"}
    measured = read(tmp_path, VLLM, VLLM | {"burstiness": 0.25}, VLLM | detailed)
    assert measured.loads == [SteadyLoad(4, 100, 3, 0.05, 0.01, scv, 2) for scv in (1, 4)]
    assert measured.logs[0].response_s == pytest.approx([0.05, 0.09])


def test_a_failed_request_is_taken_out_of_a_log(tmp_path):
    detailed = {"start_times": list(range(100)), "input_lens": [9] * 100, "output_lens": [0] + [2] * 99}
    detailed |= {"ttfts": [0] + [0.04] * 99, "itls": [[]] + [[0.01]] * 99, "completed": 99}
    assert read(tmp_path, VLLM | detailed).logs[0].arrival_s.tolist() == list(range(1, 100))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"completed": 1}, "1 of its 2 requests failed"),
        ({"completed": 0, "num_prompts": 0}, "no request ended"),
        ({"ramp_up_strategy": "linear"}, "'ramp' run has no steady rate"),
        ({"request_rate": "trace"}, "'trace' run has no steady rate"),
        ({"request_rate": None}, "names no rate or concurrency"),
        ({"mean_tpot_ms": 0.002}, "not streamed"),
        ({"request_rate": "inf", "max_concurrency": 2, "duration": 9}, "which no queue explains"),
        ({"completed": 900, "total_output_tokens": 2700, "duration": 100}, "not its rate"),
    ],
)
def test_a_run_that_would_mislead_is_left_out(tmp_path, change, reason):
    measured = read(tmp_path, VLLM | change)
    assert not measured.loads and reason in measured.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"total_input_tokens": 1}', "has no 'completed'"),
        (json.dumps(VLLM)[:-9], "is not whole JSON"),
        (json.dumps(VLLM | {"mean_ttft_ms": "fast"}), "mean_ttft_ms is 'fast', which is no number"),
        (json.dumps(VLLM | {"request_rate": -1}), "out of range"),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, text, message):
    (path := tmp_path / "results.json").write_text(text)
    with pytest.raises(dcenv.InputError, match=message):
        read_measurements([path])


def test_sglang_states_its_limits_and_how_far_lengths_vary(tmp_path):
    server = {"max_running_requests": 48, "chunked_prefill_size": 8192, "max_total_num_tokens": 90_000}
    result = saved("sglang-half-failed.jsonl") | {"server_info": server, "random_range_ratio": 0.5}
    measured = read(tmp_path, result | {"request_rate": math.inf, "max_concurrency": 2})
    assert measured.limits == {"max_batch": 48, "max_batch_tokens": 8192, "kv_tokens": 90_000}
    assert measured.loads[0].spread == pytest.approx(1 / 3)  # from 2/3 to 4/3 of the mean
    profile = dcenv.fit_serving(tmp_path / "results.json", max_batch=40).profile
    assert (profile.max_batch, profile.kv_tokens) == (40, 90_000)


@pytest.mark.parametrize(("settings", "start"), [("config", "request_start_time"), ("args", "start_time")])
def test_results_of_guidellm(tmp_path, settings, start):
    averages = {"prompt_token_count": 100, "output_token_count": 3, "requests_per_second": 4}
    averages |= {"time_to_first_token_ms": 50, "inter_token_latency_ms": 10, "time_per_output_token_ms": 23}
    metrics = {name: {"successful": {"mean": mean}, "total": {"mean": 0}} for name, mean in averages.items()}
    totals = {"request_totals": {"successful": 1, "errored": 0, "incomplete": 1}}
    request = {start: 5.0, "prompt_tokens": 90, "output_tokens": 4, "time_to_first_token_ms": 40}
    requests = {"successful": [request | {"request_latency": 0.1}], "incomplete": [{start: 5.05}]}
    body = {"metrics": metrics | totals} if settings == "config" else {"metrics": metrics, **totals}
    strategies = [{"type_": "constant", "rate": 4}, {"type_": "poisson", "rate": 4}, {"type_": "concurrent"}]
    runs = [{settings: {"strategy": one}, "requests": requests, **body} for one in strategies]
    measured = read(tmp_path, {"benchmarks": runs})
    assert measured.loads == [SteadyLoad(4, 100, 3, 0.05, 0.01, 0), SteadyLoad(4, 100, 3, 0.05, 0.01, 1)]
    np.testing.assert_array_equal(measured.logs[0].ttft_s, [0.04, np.nan])
    assert measured.logs[0].lengths.tolist() == [[90, 4], [100, 3]]


def test_a_sample_of_guidellms_requests_is_no_log(tmp_path):
    (run,) = saved("guidellm-warmup.json")["benchmarks"]
    run |= {"scheduler_metrics": {"requests_made": {"successful": 40}}, "warmup_duration": 0.3}
    (load,) = read(tmp_path, {"benchmarks": [run]}).loads
    assert (load.clients, load.earlier, load.requests) == (4, 4, 16)


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"loadgen": {"concurrency": 15, "request_rate_mode": "concurrency_burst"}}, (math.inf, 0, 15)),
        ({"loadgen": {"request_rate": 10, "arrival_pattern": "constant"}}, (10, 0, 0)),
        (
            {"phases": [{"name": "warmup", "rate": 1}, {"type": "gamma", "rate": 10, "smoothness": 2}]},
            (10, 0.5, 0),
        ),
        ({"phases": [{"name": "profiling", "type": "concurrency", "concurrency": 15}]}, (math.inf, 0, 15)),
        ({"perf_analyzer": {"stimulus": {"request_rate": 10}}}, (10, 0, 0)),
        ({"concurrency": 15, "request_rate": None}, (math.inf, 0, 15)),
        ({"phases": [{"type": "fixed_schedule"}]}, None),
        ({"phases": [{"type": "poisson", "rate": 10, "rate_ramp": {"duration": 30}}]}, None),
        ({"phases": [{"type": "poisson", "rate": 10}] * 2}, None),
    ],
)
def test_each_way_in_which_aiperf_and_genai_perf_save_a_load(tmp_path, config, expected):
    result = saved("aiperf-summary.json") | {"time_to_first_token": {"unit": "us", "avg": 59_000}}
    loads = read(tmp_path, result | {"input_config": config}).loads
    assert [(one.rate, one.gap_scv, one.clients) for one in loads] == ([expected] if expected else [])
    assert all(one.ttft_s == 0.059 for one in loads)


def test_a_stage_whose_requests_were_held_back_is_a_closed_loop(tmp_path):
    stage = saved("inference-perf-stage.json")
    held = stage | {"load_summary": stage["load_summary"] | {"requested_rate": 30}}
    closed = stage | {"load_summary": stage["load_summary"] | {"requested_rate": 600, "concurrency": 16}}
    loads = read(tmp_path, held, closed).loads
    assert [(one.rate, one.clients) for one in loads] == [(math.inf, round(10 * 1.4722)), (math.inf, 16)]


@pytest.mark.parametrize("nested", [False, True])
def test_a_folder_of_inference_perf_counts_each_request_once(tmp_path, nested):
    stage, output = (
        saved("inference-perf-stage.json"),
        {"output_tokens": 2, "output_token_times": [7.25, 7.5]},
    )
    info = {"request_metrics": {"text": {"input_tokens": 9}}, "response_metrics": output}
    request = {"start_time": 7.0, "end_time": 7.5, "info": info if nested else {"input_tokens": 9, **output}}
    files = {"requests": [request], "stage": stage, "summary": stage | {"load_summary": {"count": 600}}}
    files["prometheus"] = {"load_summary": {}, "successes": {"count": 5.5}, "failures": {}}
    for name, content in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    measured = read_measurements(sorted(tmp_path.iterdir()))
    assert (len(measured.loads), len(measured.logs), len(measured.notes)) == (1, 0, 3)
    (log,) = read_measurements([tmp_path / "requests.json"]).logs
    assert (*log.lengths[0], *log.ttft_s, *log.response_s) == (9, 2, 0.25, 0.5)


def leaves(value):
    for key, one in value.items() if isinstance(value, dict) else enumerate(value[:2]):
        yield value, key
        if isinstance(one, dict | list):
            yield from leaves(one)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in RESULTS.iterdir()))
@given(st.data())
def test_any_value_in_any_place_is_read_or_refused(tmp_path_factory, name, data):
    holder, key = data.draw(st.sampled_from(list(leaves(result := saved(name)))))
    holder[key] = data.draw(st.sampled_from([None, 0, -1, 0.5, 1e300, math.inf, math.nan, "x", [], [1], {}]))
    try:
        measured = read(tmp_path_factory.getbasetemp(), result)
    except dcenv.InputError:
        return
    for replay in map(replay_of_load, measured.loads):
        assert np.isfinite(replay.arrival_s).all() and (replay.lengths >= 1).all()
