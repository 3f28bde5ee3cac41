"""Fits to synthetic runs of a known server, and to measurements of vLLM."""

import json
import math
import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcenv
from dcenv.model.serving.capacity import flood
from dcenv.model.serving.instance import Instance
from dcenv.model.spec import ServingProfile, TokenLengths

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared/data/serving"
LIMITS = {"max_batch": 32, "max_batch_tokens": 512, "kv_tokens": 20_000}
TIMES = {"step_s": 0.02, "token_s": 1e-4, "context_s": 5e-7, "first_token_s": 0.03}
TRUTH = dcenv.ServingFit(ServingProfile(**TIMES, **LIMITS), pd.DataFrame(), ())


def run(rate, prompt, output, count=300, even=False):
    random = np.random.default_rng(5)
    gaps = np.ones(count) if even else random.exponential(size=count)
    inputs, outputs = np.rint(random.uniform(0.5, 1.5, (2, count)) * [[prompt], [output]])
    return TRUTH.serve(
        pd.DataFrame({"arrival_s": gaps.cumsum() / rate, "input_tokens": inputs, "output_tokens": outputs})
    )


def load(rate, prompt, output):
    served = run(rate, prompt, output, 3000, even=True)[200:-200]
    tbt_s = ((served.response_s - served.ttft_s) / (served.output_tokens - 1)).mean()
    lengths = {"input_tokens": prompt, "output_tokens": output}
    return {"rate": rate, **lengths, "ttft_s": served.ttft_s.mean(), "tbt_s": tbt_s, "arrivals": "even"}


def test_steady_loads_give_back_the_server():
    loads = [load(rate, prompt, output) for rate in (0.3, 2) for prompt in (60, 900) for output in (40, 200)]
    fit = dcenv.fit_serving(pd.DataFrame([*loads, loads[0] | {"arrivals": "closed"}]), **LIMITS)
    assert fit.profile.model_dump(include=set(TIMES)) == pytest.approx(TIMES, rel=0.1)
    assert fit.errors["count"].tolist() == [8, 8]
    assert "left out 1 row" in fit.warnings[0]


@pytest.mark.slow
def test_requests_without_times_are_served_and_then_predicted():
    measured = run(4, 500, 100)
    hidden = measured.assign(ttft_s=measured.ttft_s[:200], response_s=measured.response_s[:200])
    fit = dcenv.fit_serving(hidden.sample(frac=1, random_state=0), **LIMITS)
    assert len(fit.points) == 200 and fit.errors["count"].tolist() == [100, 100]
    served = fit.serve(hidden[::-1])
    assert served.index.equals(hidden.index[::-1])
    assert (served.response_s / measured.response_s)[
        lambda ratio: ratio.index >= 200
    ].mean() == pytest.approx(1, abs=0.02)


def flood_s(fit):
    return fit.serve(run(1e6, 900, 100)).response_s.max()


@pytest.mark.slow
def test_a_burst_that_fills_the_batch_gives_back_the_top_rate():
    fit = dcenv.fit_serving(run(12, 500, 100, 150), **LIMITS)
    assert flood_s(fit) == pytest.approx(flood_s(TRUTH), rel=0.05)


def test_short_runs_of_vllm_bench_serve_are_not_taken_for_steady_ones(tmp_path):
    results = []
    for rate, prompt in product((1, 4, 8, 16), (100, 900)):
        served = run(rate, prompt, 100, 60, even=True)
        tbt_s = (served.response_s - served.ttft_s) / (served.output_tokens - 1)
        totals = {f"total_{name}": served[name].sum() for name in ("input_tokens", "output_tokens")}
        times = {"mean_ttft_ms": 1000 * served.ttft_s.mean(), "mean_tpot_ms": 1000 * tbt_s.mean()}
        results.append({"completed": 60, "request_rate": rate, "burstiness": math.inf, **totals, **times})
    (path := tmp_path / "results.json").write_text(json.dumps(results))
    assert flood_s(dcenv.fit_serving(path, **LIMITS)) == pytest.approx(flood_s(TRUTH), rel=0.05)


@pytest.mark.slow
def test_what_is_held_out_is_not_seen():
    measured = run(1, 500, 100, 100)
    slower = measured.assign(response_s=measured.response_s * np.repeat([1, 2], 50))
    first, second = (dcenv.fit_serving(one, **LIMITS) for one in (measured, slower))
    pd.testing.assert_series_equal(first.points["held_out_tbt_s"], second.points["held_out_tbt_s"])
    assert second.errors["median"]["tbt_s"] > 0.4


def test_one_light_load_cannot_fix_the_cost_of_context():
    fit = dcenv.fit_serving(pd.DataFrame([load(0.1, 100, 50)]), **LIMITS)
    assert any("cannot fix context_s" in text for text in fit.warnings)
    assert fit.errors["count"].sum() == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ttft_s": -1}, "row 1: ttft_s is -1"),
        ({"response_s": 1e-6}, "response_s is below ttft_s"),
        ({"input_tokens": "many"}, "input_tokens is 'many'"),
        ({"input_tokens": 30_000}, "kv_tokens is 20,000"),
        ({"ttft_s": np.nan}, "no time to first token"),
    ],
)
def test_bad_measurements_are_refused(change, message):
    with pytest.raises(dcenv.InputError, match=message):
        dcenv.fit_serving(run(1, 50, 10, 5).assign(**change), **LIMITS)


def benchmarked(server, clients, prompt, count):
    """What `vllm bench serve` saves of a closed loop."""
    served = Instance(server).serve(np.zeros(count), np.tile([prompt, 50.0], (count, 1)), clients=clients)
    result = {"request_rate": "inf", "max_concurrency": clients, "completed": count}
    result |= {"total_input_tokens": prompt * count, "total_output_tokens": 50 * count}
    return result | {"mean_ttft_ms": 1000 * served.ttft_s.mean(), "mean_tpot_ms": 1000 * served.tbt_s.mean()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "clients", "taken"),
    [
        ((1024, 8192), 600, (1024, 8192)),
        ((256, 2048), 600, (256, 2048)),
        ((128, 2048), 600, (128, 2048)),
        ((1024, 8192), 4, (128, 2048)),  # no run comes near a limit, so the least is promised
    ],
)
def test_limits_that_are_not_given_are_tried_and_said_first(tmp_path, limits, clients, taken):
    server = ServingProfile(**TIMES, max_batch=limits[0], max_batch_tokens=limits[1], kv_tokens=450_000)
    runs = [benchmarked(server, count, prompt, 3 * count) for count in (1, clients) for prompt in (50, 300)]
    (path := tmp_path / "results.json").write_text(json.dumps([*runs, runs[0] | {"failed": 3}]))
    fit = dcenv.fit_serving(path)
    assert (fit.profile.max_batch, fit.profile.max_batch_tokens) == taken
    assert fit.warnings[0] == fit.assumed and fit.assumed.count("mean error") == 3
    assert dcenv.fit_serving(path, 77).profile.max_batch == 77
    assert not dcenv.fit_serving(path, *limits, 450_000).assumed


def test_a_closed_loop_that_the_fit_outruns_is_warned_of(tmp_path):
    runs = [benchmarked(TRUTH.profile, count, 300, 60) for count in (1, 2, 4, 8, 12, 16, 20)]
    (path := tmp_path / "results.json").write_text(json.dumps(runs))
    assert not any("than the server was" in text for text in dcenv.fit_serving(path, **LIMITS).warnings)
    runs[-1]["mean_tpot_ms"] *= 2
    path.write_text(json.dumps(runs))
    assert any("faster than the server was" in text for text in dcenv.fit_serving(path, **LIMITS).warnings)


@pytest.mark.slow
def test_a_measured_poisson_sweep(shared):
    script = runpy.run_path(str(ROOT / "examples/serving_validation.py"))
    errors = script["poisson"](folder := shared / "data/raw/kubernetes-sigs/inference-perf")
    assert (errors["top rate"].abs() < 0.1).all()
    assert (errors["ttft_s", "median"] < 0.18).all() and (errors["tbt_s", "median"] < 0.12).all()
    fit = dcenv.fit_serving(script["stages"](folder)[0])  # with nothing said of the server
    assert flood(fit.profile, TokenLengths(input=204, output=62)).rate == pytest.approx(102, rel=0.1)


@pytest.mark.slow
@pytest.mark.skipif(not DATA.is_dir(), reason="the measurements of vLLM belong to others, and are not here")
def test_held_out_measurements_of_vllm():
    script = runpy.run_path(str(ROOT / "examples/serving_validation.py"))
    errors = script["sweep"](DATA).loc["batching"]
    assert (errors.loc["steady", 0.5] <= [0.1, 0.06]).all()
    assert (errors.loc["steady", 0.9] <= 0.25).all() and (errors.loc["near_capacity", 0.5] <= 0.2).all()
    for gpu in script["BURST_LIMITS"]:
        assert (script["burst"](DATA, gpu).loc["batching"].abs() <= [0.15, 0.08]).all()
