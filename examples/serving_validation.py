"""Scores continuous batching on measurements of vLLM that its fit did not see, beside other models.

python examples/serving_validation.py FOLDER...

A folder has inference-perf's stage reports, or four tables. docs/validation.md says where they are from.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import dcenv

SWEEP_LIMITS = {"max_batch": 1024, "max_batch_tokens": 8192, "kv_tokens": 420_000}
STAGES = "stage_*_lifecycle_metrics.json"
STAGE_LIMITS = SWEEP_LIMITS | {"max_batch": 128}
BURST_LIMITS = {"rtx4090": (256, 2048, 41_408), "rtxpro6000": (128, 2048, 585_000)}


def off(predicted, measured):
    return (predicted / measured - 1).abs()


def fitted(model, start, measured):
    """The positive parameters with the least robust error in the logarithms, as the batching fit has."""

    def errors(logs):
        return np.nan_to_num(np.log(model(np.exp(logs)) / measured)).ravel()

    return np.exp(least_squares(errors, np.log(start), loss="cauchy", f_scale=0.1).x)


def steady_run(fit, load, random):
    """As it was measured: evenly spaced, lengths within half of their means, and only those that ended."""
    count = int(load.rate * load.duration_s)
    sizes = random.permuted(np.tile(0.5 + (np.arange(count) + 0.5) / count, (2, 1)), axis=1)
    inputs, outputs = np.rint(sizes * [[load.input_tokens], [load.output_tokens]])
    arrivals = np.arange(count) / load.rate
    served = fit.serve(
        pd.DataFrame({"arrival_s": arrivals, "input_tokens": inputs, "output_tokens": outputs})
    )
    served = served[served.arrival_s + served.response_s <= load.duration_s]
    return served.ttft_s.mean(), (served.response_s - served.ttft_s).sum() / (served.output_tokens - 1).sum()


def steady_mm1(loads, values):
    """dcenv's M/M/1 queue, with a prefill and a service time that grow with the lengths."""
    tbt_s, fixed_s, prefill_s, read_s, write_s = values
    service_s = read_s * loads.input_tokens + write_s * loads.output_tokens
    queue_s = service_s / np.maximum(1 - loads.rate * service_s, 1e-3)
    return np.column_stack([fixed_s + prefill_s * loads.input_tokens + queue_s, np.full(len(loads), tbt_s)])


def sweep(folder, swapped=False):
    """Fits to the shapes on one colour of a chessboard of input by output lengths, and scores the rest."""
    loads = pd.read_csv(folder / "llama-8b-sweeps.csv").query("arrivals == 'even' and failed == 0")
    squares = np.log2(loads["shape"].str.extract(r"i(\d+)-o(\d+)").astype(int)).sum(axis=1) / 2
    seen, unseen = loads[squares % 2 == swapped], loads[squares % 2 != swapped]
    times, random = ["ttft_s", "tbt_s"], np.random.default_rng(0)
    fit = dcenv.fit_serving(seen, **SWEEP_LIMITS)
    queue = fitted(
        lambda values: steady_mm1(seen, values), [0.01, 0.02, 2e-5, 1e-5, 1e-5], seen[times].values
    )
    errors = {
        "batching": off(
            np.array([steady_run(fit, one, random) for one in unseen.itertuples()]), unseen[times]
        ),
        "M/M/1": off(steady_mm1(unseen, queue), unseen[times]),
        "published": off(
            unseen[["published_ttft_p50_s", "published_tbt_s"]].values, unseen[["ttft_p50_s", "tbt_s"]]
        ),
    }
    return pd.concat(
        {
            name: one.set_axis(times, axis=1).groupby(unseen.regime).quantile([0.5, 0.9])
            for name, one in errors.items()
        }
    )


def top_rate(folder):
    """A fit to every steady load, against what 512 clients that never pause got done."""
    loads, random = pd.read_csv(folder / "llama-8b-sweeps.csv"), np.random.default_rng(0)
    fit = dcenv.fit_serving(loads.query("arrivals == 'even' and failed == 0"), **SWEEP_LIMITS)
    fit, errors = replace(fit, profile=fit.profile.model_copy(update={"max_batch": 512})), {}
    for load in loads.query("regime == 'flood' and failed == 0").itertuples():
        inputs, outputs = random.uniform(0.5, 1.5, (2, 20_000)) * [[load.input_tokens], [load.output_tokens]]
        served = fit.serve(pd.DataFrame({"arrival_s": 0, "input_tokens": inputs, "output_tokens": outputs}))
        errors[load.shape] = len(served) / served.response_s.max() / load.achieved_rate - 1
    return pd.Series(errors).quantile([0, 0.5, 1]).to_frame("rate")


def stages(folder):
    """inference-perf's reports, those of stages that kept up with their rate, and the others' mean rate."""
    files, kept_up, rates = sorted(folder.rglob(STAGES)), [], []
    for file in files:
        report = json.loads(file.read_text("utf-8"))
        load = report["load_summary"]
        if load["achieved_rate"] > 0.95 * load["requested_rate"]:
            kept_up.append(file)
        else:
            rates.append(report["successes"]["throughput"]["requests_per_sec"])
    return files, kept_up, np.mean(rates)


def poisson(folder):
    """The error on Poisson stages that a fit did not see, and in its top rate against the overloaded ones."""
    files, kept_up, measured_rate = stages(folder)
    fits = {"all stages": files, "Poisson stages": kept_up}
    fits = {name: dcenv.fit_serving(some, **STAGE_LIMITS) for name, some in fits.items()}
    rows = {}
    for name, fit in fits.items():
        points = fit.points[fit.points.ttft_s.isin(fits["Poisson stages"].points.ttft_s)]
        errors = {time: off(points[f"held_out_{time}"], points[time]) for time in ("ttft_s", "tbt_s")}
        lengths = points[["input_tokens", "output_tokens"]].median()
        served = fit.serve(pd.DataFrame({"arrival_s": np.zeros(20_000), **lengths}))
        rows[name] = pd.DataFrame(errors).agg(["median", "max"]).unstack()
        rows[name]["top rate", ""] = len(served) / served.response_s.max() / measured_rate - 1
    return pd.DataFrame(rows).T


def with_tbt(requests, ttft_s, response_s):
    return np.column_stack([ttft_s, (response_s - ttft_s) / (requests.output_tokens - 1)])


def one_server(requests, values):
    """The same queue in a burst, with each request's expected service time."""
    tbt_s, prefill_s, service_s = values
    ends = np.zeros(len(requests) + 1)
    for index, arrival_s in enumerate(requests.arrival_s):
        ends[index + 1] = max(ends[index], arrival_s) + service_s
    return np.column_stack([prefill_s + ends[1:] - requests.arrival_s, np.full(len(requests), tbt_s)])


def burst(folder, gpu):
    """The error in the means of the last 150 requests, from a fit to the first 150."""
    requests = pd.read_csv(folder / f"llama-8b-{gpu}-requests.csv")
    measured, hidden = with_tbt(requests, requests.ttft_s, requests.response_s), requests.copy()
    hidden.loc[150:, ["ttft_s", "response_s"]] = np.nan
    served = dcenv.fit_serving(hidden, *BURST_LIMITS[gpu]).serve(hidden)
    queues = [
        fitted(lambda values: one_server(requests[:150], values), [0.03, 0.1, service_s], measured[:150])
        for service_s in (0.03, 0.1, 0.3)
    ]
    queue = min(queues, key=lambda one: np.abs(np.log(one_server(requests, one) / measured))[:150].sum())
    predicted = {
        "batching": with_tbt(requests, served.ttft_s, served.response_s),
        "M/M/1": one_server(requests, queue),
        "published": with_tbt(requests, requests.published_ttft_s, requests.published_response_s),
    }
    means = {
        name: one[150:].mean(axis=0) / measured[150:].mean(axis=0) - 1 for name, one in predicted.items()
    }
    return pd.DataFrame(means, ["ttft_s", "tbt_s"]).T


def power(folder):
    """Watts against the share of a step beyond its fixed time: fitted to every other batch size."""
    errors = {}
    for server, rows in pd.read_csv(folder / "llama-power.csv").groupby(["model", "gpu", "gpus"]):
        seen, unseen = rows[::2], rows[1::2]
        step_s = np.polyfit(seen.batch, seen.tbt_s, 1, w=1 / seen.tbt_s)[1]
        slope, busy = np.polyfit(1 - step_s / seen.tbt_s, seen.watts, 1)
        error = off(busy + slope * (1 - step_s / unseen.tbt_s), unseen.watts)
        errors[server] = {"median": error.median(), "most": error.max()}
    return pd.DataFrame(errors).T


def scores(folder):
    if not (folder / "llama-8b-sweeps.csv").exists():
        if not any(folder.rglob(STAGES)):
            sys.exit(f"{folder} has neither llama-8b-sweeps.csv nor {STAGES}.")
        return {
            "Poisson loads: the error on stages that were held out, by what was fitted to": poisson(folder)
        }
    return {
        "Steady loads: quantiles of the error on 8 shapes, fitted to the other 8": sweep(folder),
        "The same, with the halves swapped": sweep(folder, swapped=True),
        "Top rate: quantiles of the error": top_rate(folder),
        "Bursts: error in the mean": pd.concat({gpu: burst(folder, gpu) for gpu in BURST_LIMITS}),
        "Power": power(folder),
    }


def main(*folders):
    for folder in folders:
        for title, table in scores(folder).items():
            print(f"\n{title}\n{table.to_string(float_format='{:.1%}'.format, na_rep='')}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:])) if len(sys.argv) > 1 else sys.exit(__doc__)
