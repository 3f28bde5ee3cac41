"""Reads the files of a fit: benchmarks' own JSON results, and plain tables.

Each format lists where its tool keeps the facts of a run. A fact has the paths at which the tool's releases
have saved it, and the first that is there counts. A time is in seconds, unless a key on its path ends in a
unit or a `unit` stands beside it.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcenv.importing.serving.measurements import (
    COLUMNS,
    LIMITS,
    MOST_LOADS,
    MOST_REQUESTS,
    Measurements,
    SteadyLoad,
    add_table,
    frame_table,
    plain_table,
)
from dcenv.importing.serving.runs import BenchmarkRun, LeftOutError, measurement_of
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.series import listed
from dcenv.tables import Hints, Table, read_text
from dcenv.tables.opening import first_bytes

Result = dict[str, Any]
_TOOLS = "vllm bench serve, SGLang's bench_serving, GuideLLM, inference-perf, AIPerf and GenAI-Perf"
_PER_SECOND = {"s": 1.0, "sec": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_TEXTS = ("model", "pattern", "unusable")


class ResultFormat(NamedTuple):
    tool: str
    marks: str
    """Paths that only this format has all of."""
    facts: dict[str, str]
    """By field of `BenchmarkRun`."""
    needs: tuple[str, ...] = ()
    """The facts that every such file has."""
    request: tuple[str, ...] = ()
    """In each of `requests`: its start, tokens in and out, time to first token, response time, and error."""
    tidy: Callable[[Result], Result] = lambda result: {}
    """Further keys, for what no path can say."""
    one_request: bool = False
    """Whether a record is a request, so that a whole file is one run."""


def _find(result: Any, paths: str) -> tuple[Any, str]:
    """The value at the first of the paths that has one, and its unit if that is a time's."""
    for path in paths.split():
        value, unit = result, "s"
        for key in path.split("."):
            if isinstance(value, list) and key.isdigit():
                value = value[int(key)] if int(key) < len(value) else None
            elif isinstance(value, dict):
                unit = key[-2:] if key.endswith(("_ms", "_ns")) else value.get("unit", unit)
                value = value.get(key)
            else:
                value = None
        if value is not None:
            return value, unit
    return None, "s"


def _at(result: Any, paths: str) -> Any:
    return _find(result, paths)[0]


def _number(result: Any, paths: str, is_time: bool = False) -> float:
    value, unit = _find(result, paths)
    if value is None:
        return math.nan
    if is_time and unit not in _PER_SECOND:
        raise ValueError(f"{paths.split()[0]} is in {str(unit)[:20]!r}, which is no unit of time")
    try:
        return float(value) / (_PER_SECOND[unit] if is_time else 1)
    except (TypeError, ValueError):
        raise ValueError(f"{paths.split()[0]} is {repr(value)[:40]}, which is no number") from None


def _vllm(result: Result) -> Result:
    more: Result = {}
    if result.get("ramp_up_strategy"):
        more["pattern"] = "ramp"
    if result.get("request_rate") == "trace":
        more |= {"pattern": "trace", "request_rate": None}
    columns = [result.get(key) or [] for key in ("input_lens", "output_lens", "ttfts", "itls")]
    if (count := len(columns[0])) and all(len(one) == count for one in columns):
        starts = result.get("start_times") or [None] * count
        more["num_prompts"] = count
        more["requests"] = [
            [start, prompt, output, ttft, (ttft or 0) + sum(gaps), not output]
            for start, prompt, output, ttft, gaps in zip(starts, *columns, strict=True)
        ]
    return more


def _sglang(result: Result) -> Result:
    more = _vllm(result)
    if str(result.get("dataset_name")).startswith("random") and "random_range_ratio" in result:
        shortest = float(result["random_range_ratio"])  # as a share of the longest
        more["spread"] = (1 - shortest) / (1 + shortest)
    if (_at(result, "server_info.dp_size") or 1) == 1:  # else the limits are those of one replica
        more["server"] = result.get("server_info")
    return more


def _guidellm(result: Result) -> Result:
    strategy, listed = _at(result, "config.strategy args.strategy") or {}, result.get("requests") or {}
    more: Result = {"strategy": strategy | ({"streams": 1} if strategy.get("type_") == "synchronous" else {})}
    if "worker" in result:  # up to 0.3 a setting, which is not saved, limits every run
        more["usual_limit"] = max(512, _number(result, "request_totals.incomplete"))
    done = listed.get("successful") or []
    made = _number(
        result,
        "scheduler_metrics.requests_made.successful run_stats.requests_made.successful "
        "metrics.request_totals.successful request_totals.successful",
    )
    # The list may be a sample, or lack the warm-up. A run at a rate needs no more than its means.
    whole = len(done) >= made > 0 and "rate" not in strategy
    # Those that the run's end cut short shared the batch until then.
    cut = [{"start_time": _at(one, _GUIDELLM_START)} for one in listed.get("incomplete") or ()]
    return more | {"requests": done + [one for one in cut if one["start_time"]] if whole else None}


def _inference_perf(result: Result) -> Result:
    load = result["load_summary"] or {}
    if not load:
        return {"unusable": "it has the server's own metrics, and not the load"}
    if load.get("concurrency"):  # its rate is then only the number of requests
        return {"load_summary": load | {"requested_rate": None}}
    return {} if "requested_rate" in load else {"unusable": "it is not the report of one stage"}


def _inference_perf_requests(result: Result) -> Result:
    def timed(one: Result) -> Result:
        start = one["start_time"]
        first = _at(one, " ".join(f"{part}.output_token_times.0" for part in _RESPONSE))
        return one | {"ttft": first and first - start, "response": one["end_time"] - start}

    return {"requests": [timed(one) for one in result["requests"]]}


def _aiperf(result: Result) -> Result:
    config = result["input_config"]
    phases = config.get("phases") or []
    if isinstance(phases, dict):
        phases = [{"name": name} | phase for name, phase in phases.items()]
    phases = [one for one in phases if not one.get("exclude_from_results") and one.get("name") != "warmup"]
    load = phases[0] if phases else _at(config, "loadgen perf_analyzer.stimulus") or config
    more = (result["records"] if isinstance(result.get("records"), dict) else {}) | {"load": load}
    if len(phases) > 1:
        more["unusable"] = "its means mix several phases"
    if any(value for key, value in load.items() if "ramp" in key and "warmup" not in key):
        more["pattern"] = "ramp"
    elif _at(config, "input.fixed_schedule") or load.get("rate_series") or load.get("user_centric_rate"):
        more["pattern"] = "schedule"
    elif "loadgen" not in config and not phases:  # GenAI-Perf
        more["pattern"] = "constant"
    return more


def _aiperf_requests(result: Result) -> Result:
    requests = result["requests"]
    return {"requests": [one for one in requests if _at(one, "metadata.benchmark_phase") != "warmup"]}


_GUIDELLM_START = "request_start_time start_time"
_RESPONSE = ("info.response_metrics", "info.response_info", "info")
_VLLM_FACTS = {
    "model": "model_id server_info.model_path",
    "pattern": "pattern",
    "rate": "request_rate",
    "burstiness": "burstiness",
    "clients": "max_concurrency",
    "sent": "num_prompts",
    "completed": "completed",
    "failed": "failed",
    "duration_s": "duration",
    "achieved": "request_throughput",
    "total_input": "total_input_tokens",
    "total_output": "total_output_tokens",
    "ttft_s": "mean_ttft_ms",
    "median_ttft_s": "median_ttft_ms",
    "tbt_s": "mean_tpot_ms",
    "gap_s": "mean_itl_ms",
    "response_s": "mean_e2el_ms mean_e2e_latency_ms",
    "slowest_s": "p99_e2el_ms p99_e2e_latency_ms",
}
_SGLANG_FACTS = _VLLM_FACTS | {
    "spread": "spread",
    "max_batch": "server.max_running_requests server.internal_states.0.effective_max_running_requests_per_dp",
    "max_batch_tokens": "server.chunked_prefill_size",
    "kv_tokens": "server.max_total_num_tokens",
}
_GUIDELLM_FACTS = {
    "model": "config.backend.model worker.backend_model",
    "pattern": "strategy.type_",
    "rate": "strategy.rate",
    "clients": "strategy.streams strategy.max_concurrency usual_limit",
    "completed": "metrics.request_totals.successful request_totals.successful",
    "failed": "metrics.request_totals.errored request_totals.errored",
    "unfinished": "metrics.request_totals.incomplete request_totals.incomplete",
    "duration_s": "duration",
    "warmup_s": "warmup_duration args.warmup_duration",
    "warmup_requests": "args.warmup_number",
    "achieved": "metrics.requests_per_second.successful.mean",
    "input_tokens": "metrics.prompt_token_count.successful.mean",
    "output_tokens": "metrics.output_token_count.successful.mean",
    "output_std": "metrics.output_token_count.successful.std_dev",
    "ttft_s": "metrics.time_to_first_token_ms.successful.mean",
    "tbt_s": "metrics.inter_token_latency_ms.successful.mean",
    "slowest_s": "metrics.request_latency.successful.max",
}
# Its own time_per_output_token is not read: releases of 2025 count each token twice, and so halve it. Its
# `constant` load has exponential gaps, as its `poisson` has.
_INFERENCE_PERF_FACTS = {
    "unusable": "unusable",
    "rate": "load_summary.requested_rate",
    "clients": "load_summary.concurrency",
    "sending_s": "load_summary.send_duration",
    "completed": "successes.count",
    "failed": "failures.count",
    "achieved": "successes.throughput.requests_per_sec load_summary.achieved_rate",
    "input_tokens": "successes.prompt_len.mean successes.prompt_tokens.mean",
    "output_tokens": "successes.output_tokens.mean successes.output_len.mean",
    "output_p10": "successes.output_tokens.p10 successes.output_len.p10",
    "output_p90": "successes.output_tokens.p90 successes.output_len.p90",
    "ttft_s": "successes.latency.time_to_first_token.mean",
    "response_s": "successes.latency.request_latency.mean",
}
_AIPERF_FACTS = {
    "unusable": "unusable",
    "model": "input_config.models.items.0.name input_config.endpoint.model_names.0 "
    "input_config.model_names.0 input_config.model.0",
    "pattern": "pattern load.type load.arrival_pattern load.request_rate_mode",
    "rate": "load.rate load.request_rate",
    "burstiness": "load.smoothness load.arrival_smoothness",
    "clients": "load.concurrency",
    "completed": "request_count.avg",
    "failed": "error_request_count.avg",
    "achieved": "request_throughput.avg",
    "input_tokens": "input_sequence_length.avg num_input_token.avg",
    "output_tokens": "output_sequence_length.avg num_output_token.avg",
    "output_std": "output_sequence_length.std num_output_token.std",
    "ttft_s": "time_to_first_token.avg",
    "tbt_s": "inter_token_latency.avg",
    "response_s": "request_latency.avg",
    "slowest_s": "request_latency.max",
}
_VLLM_NEEDS, _VLLM_REQUEST = ("completed", "total_output"), tuple("012345")
_GUIDELLM_REQUEST = (
    _GUIDELLM_START,
    *("prompt_tokens", "output_tokens", "time_to_first_token_ms", "request_latency", ""),
)
_INFERENCE_PERF_REQUEST = (
    "start_time",
    "info.request_metrics.text.input_tokens info.input_tokens",
    " ".join(f"{part}.output_tokens" for part in _RESPONSE),
    *("ttft", "response", "error"),
)
_AIPERF_REQUEST = (
    "metadata.request_start_ns",
    *(f"metrics.{name}.value" for name in ("input_sequence_length", "output_sequence_length")),
    *(f"metrics.{name}.value" for name in ("time_to_first_token", "request_latency")),
    "error",
)
_FORMATS = (
    ResultFormat(
        "SGLang", "total_output_tokens_retokenized", _SGLANG_FACTS, _VLLM_NEEDS, _VLLM_REQUEST, _sglang
    ),
    ResultFormat("vLLM", "total_input_tokens", _VLLM_FACTS, _VLLM_NEEDS, _VLLM_REQUEST, _vllm),
    ResultFormat(
        "GuideLLM", "metrics.prompt_token_count", _GUIDELLM_FACTS, ("pattern",), _GUIDELLM_REQUEST, _guidellm
    ),
    ResultFormat("inference-perf", "load_summary successes", _INFERENCE_PERF_FACTS, tidy=_inference_perf),
    ResultFormat("AIPerf", "input_config", _AIPERF_FACTS, tidy=_aiperf),
    ResultFormat("AIPerf", "metadata.request_start_ns", {}, (), _AIPERF_REQUEST, _aiperf_requests, True),
    ResultFormat(
        "inference-perf",
        "start_time end_time info",
        {},
        (),
        _INFERENCE_PERF_REQUEST,
        _inference_perf_requests,
        True,
    ),
)


def _format_of(result: Any) -> ResultFormat | None:
    return next(
        (one for one in _FORMATS if all(_at(result, mark) is not None for mark in one.marks.split())), None
    )


def _run_of(form: ResultFormat, result: Result) -> BenchmarkRun:
    """Raises `KeyError` for a fact that is missing, and `ValueError` or the like for one that is wrong."""
    result = result | form.tidy(result)
    facts: dict[str, Any] = {}
    for name, paths in form.facts.items():
        if (value := _at(result, paths)) is not None:
            facts[name] = str(value) if name in _TEXTS else _number(result, paths, name.endswith("_s"))
        elif name in form.needs:
            raise KeyError(paths.split()[0])
    if form.request and isinstance(result.get("requests"), list):
        facts["requests"] = _requests(form, result["requests"])
    if form.one_request:
        facts |= {"completed": len(facts["requests"]), "sent": len(result["requests"])}
    return BenchmarkRun(form.tool, **facts)


def _requests(form: ResultFormat, requests: list[Any]) -> Array:
    """A row for each that did not fail."""
    *paths, error = form.request
    are_times = (True, False, False, True, True)
    rows = [
        [_number(one, path, is_time) for path, is_time in zip(paths, are_times, strict=True)]
        for one in requests
        if not _at(one, error)
    ]
    return np.reshape(rows, (-1, len(paths)))


_MOST_BYTES = 2**30
_READ = f"Besides plain tables, dcenv reads the JSON results of {_TOOLS}."
_BETWEEN = re.compile(r"(?:[\s\ufeff]|(?:#|//|```).*)*+")
"""What may stand around a file's values: comments, fences, and the byte-order marks of joined files."""
Choose = Callable[[Table], Table]


class _Saved(NamedTuple):
    """A run, and where it was found."""

    path: Path
    place: str
    run: BenchmarkRun
    labels: dict[str, Any]
    """The plain values at the top of its result, by which a user may pick it."""


def read_measurements(
    paths: Sequence[Path], hints: Hints | None = None, choose: Choose | None = None
) -> Measurements:
    """`choose` picks the rows of a plain table, or of a table that has a row for each run."""
    found, saved = Measurements(), []
    for path in paths:
        if runs := _runs(path, records := _records(path, hints)):
            saved += runs
        else:
            table = _table(path, hints, records)
            add_table(found, choose(table) if choose else table)
    _add_runs(found, _chosen(saved, choose) if choose and saved else saved)
    if len(found.loads) > MOST_LOADS or sum(len(log.arrival_s) for log in found.logs) > MOST_REQUESTS:
        raise InputError(f"A fit takes at most {MOST_LOADS:,} loads and {MOST_REQUESTS:,} requests.")
    return found


def _next_value(text: str, at: int) -> int:
    return between.end() if (between := _BETWEEN.match(text, at)) else at


def _records(path: Path, hints: Hints | None) -> list[Result]:
    """The objects in a JSON file, be they alone, in a list, or one after another; none in another file."""
    start = ""
    with suppress(OSError):  # the table reader says what is wrong
        start = first_bytes(path).replace(b"\0", b"").decode("ascii", "ignore")
    if not start[_next_value(start, 0) :].removeprefix("[").lstrip().startswith("{"):
        return []
    text, values, at, decoder = read_text(path, hints, _MOST_BYTES), [], 0, json.JSONDecoder()
    try:
        while (at := _next_value(text, at)) < len(text):
            value, at = decoder.raw_decode(text, at)
            if isinstance(value, dict) and isinstance(value.get("benchmarks"), list):
                value = value["benchmarks"]
            values += value if isinstance(value, list) else [value]
    except (ValueError, RecursionError) as error:
        if '"input_tokens"' in text[:1000]:  # a plain table, whose reader forgives more
            return []
        raise InputError(f"{path} is not whole JSON: {error}. Use the file as it was saved.") from None
    return [one for one in values if isinstance(one, dict)]


def _table(path: Path, hints: Hints | None, records: list[Result]) -> Table:
    try:
        table = plain_table(path, hints)
    except InputError as error:
        if not records:
            raise InputError(f"{error} {_READ}" if path.is_file() else str(error)) from None
        table = None
    if table is None or not table.find("arrival_s", "rate"):
        raise InputError(
            f"{path} is no known benchmark's result, and has neither arrival_s nor rate. {_READ} {COLUMNS}"
        )
    return table


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except KeyError as missing:
        raise InputError(f"{place} has no {missing}. Use the file as the benchmark saved it.") from None
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{place} is not as the benchmark saves it: {error}.") from None


def _runs(path: Path, records: list[Result]) -> list[_Saved]:
    form = next(filter(None, map(_format_of, records)), None)
    if form is None:
        return []
    if form.one_request:
        records = [{"requests": records}]
    elif len(records) > 10 * MOST_LOADS:
        raise InputError(f"{path} has {len(records):,} runs; a fit takes at most {MOST_LOADS:,}.")
    saved = []
    for number, record in enumerate(records, 1):
        place = f"{path}, benchmark {number}" if len(records) > 1 else str(path)
        with _reading(place):
            run = _run_of(_format_of(record) or form, record)
        labels = {key: value for key, value in record.items() if not isinstance(value, dict | list)}
        saved.append(_Saved(path, place, run, labels | {"model": run.model, "benchmark": number}))
    return saved


def _chosen(saved: list[_Saved], choose: Choose) -> list[_Saved]:
    labels = pd.DataFrame([one.labels for one in saved], dtype=object).assign(position=range(len(saved)))
    return [saved[int(at)] for at in choose(frame_table(labels, "the list of runs")).numbers("position")]


def _add_runs(found: Measurements, saved: list[_Saved]) -> None:
    singly = sum(len(one.run.requests) for one in saved if one.run.requests is not None) <= MOST_REQUESTS
    places: dict[str, list[str]] = {}
    used: list[_Saved] = []
    # A tool may save a run twice, as its means and as a file of its requests. So those files come last.
    for one in sorted(saved, key=lambda one: not one.run.has_means):
        notes: list[str] = []
        with _reading(one.place):
            try:
                if any(_is_summary(other, one) for other in used):
                    raise LeftOutError("the report beside it has the same requests")
                measured = measurement_of(one.run, notes, singly)
            except LeftOutError as reason:
                notes = [f"left out, as {reason}."]
            else:
                used.append(one)
                if isinstance(measured, SteadyLoad):
                    found.loads.append(measured)
                else:
                    found.logs.append(measured)
        for note in notes:
            places.setdefault(note, []).append(one.place)
    found.notes += [f"{listed(where, 3)}: {note}" for note, where in places.items()]
    _check_one_model(used)
    for name in LIMITS:
        stated = {int(value) for one in used if 1 <= (value := getattr(one.run, name)) <= 2**32}
        if len(stated) == 1:
            found.limits[name] = stated.pop()


def _is_summary(report: _Saved, log: _Saved) -> bool:
    """Whether `report` has the means of requests in `log`: of all, or for inference-perf of a stage."""
    if log.run.has_means or log.run.requests is None or not report.run.has_means:
        return False
    if (report.path.parent, report.run.tool) != (log.path.parent, log.run.tool):
        return False
    return report.run.tool == "inference-perf" or report.run.completed == log.run.completed


def _check_one_model(saved: list[_Saved]) -> None:
    # One model goes by several paths: that of a hub, and those of its copies.
    models = {
        one.run.model.rstrip("/").rpartition("/")[2].casefold(): one for one in saved[::-1] if one.run.model
    }
    if len(models) > 1:
        names = [f"{one.run.model[:200]!r} ({one.place})" for one in reversed(models.values())]
        raise InputError(
            f"The runs are of different models: {listed(names)}. A profile is of one, so give only its runs, "
            "or pick them with --where model=NAME."
        )
