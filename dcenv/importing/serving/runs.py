"""One run of any benchmark, checked against the load that it asked for, as a load or a log to replay."""

import heapq
import math
from dataclasses import dataclass, replace
from math import inf, isnan, nan

import numpy as np

from dcenv.importing.serving.measurements import MOST_REQUESTS, RequestLog, SteadyLoad
from dcenv.model.arrays import Array
from dcenv.model.limits import TOKENS

_MOST_FAILED = 0.02
_LONGEST_RUN = 10_000
"""A longer one that keeps up is as good as an endless one."""
_MOST_CLIENTS = 20_000
_SHORTEST_GAP_S = 1e-4
"""No server writes a request's tokens faster. They come this close only if they are sent in one piece."""
_PATTERNS = {"", "poisson", "gamma", "constant", "synchronous", "concurrent", "throughput"}
_PATTERNS |= {"concurrency", "concurrency_burst"}


class LeftOutError(Exception):
    """Why a run cannot be fitted to."""


@dataclass(frozen=True, eq=False)
class BenchmarkRun:
    """What a benchmark saved of one run. A number that it did not save is NaN."""

    tool: str
    model: str = ""
    unusable: str = ""
    """Why, if so."""
    max_batch: float = nan
    max_batch_tokens: float = nan
    kv_tokens: float = nan

    # The load that was asked for.
    pattern: str = ""
    rate: float = nan
    burstiness: float = nan
    """The shape of the gamma distribution of gaps, which is 1 for Poisson arrivals."""
    clients: float = nan

    # What came of it.
    sent: float = nan
    completed: float = nan
    failed: float = nan
    unfinished: float = 0.0
    warmup_s: float = 0.0
    warmup_requests: float = 0.0
    duration_s: float = nan
    sending_s: float = nan
    """From the first request's start to the last one's."""
    achieved: float = nan

    # Lengths, as means or totals, and how far the outputs' vary.
    input_tokens: float = nan
    output_tokens: float = nan
    total_input: float = nan
    total_output: float = nan
    spread: float = nan
    output_std: float = nan
    output_p10: float = nan
    output_p90: float = nan

    # Mean times, unless named otherwise.
    ttft_s: float = nan
    median_ttft_s: float = nan
    tbt_s: float = nan
    gap_s: float = nan
    """Between the chunks of a response, which may hold several tokens."""
    response_s: float = nan
    slowest_s: float = nan
    requests: Array | None = None
    """Each request's start, tokens in and out, time to first token and response time."""

    @property
    def has_means(self) -> bool:
        return not (isnan(self.output_tokens) and isnan(self.total_output))


def measurement_of(run: BenchmarkRun, notes: list[str], singly: bool = True) -> SteadyLoad | RequestLog:
    """Adds to `notes` what was not taken at its word. Without `singly`, means come before requests."""
    _check(run, notes)
    if not run.has_means:
        if run.requests is None:
            raise LeftOutError("it has no token counts")
        return _log(run, run.requests)
    run = _filled(run, notes)
    if run.requests is not None and singly:
        if not np.isnan(run.requests[:, 0]).all():
            return _log(run, run.requests)
        if run.pattern in _PATTERNS and _is_closed(run) and not _fell_short(run):
            if run.rate < inf:
                notes.append(
                    "its requests have no start times, so each is taken to start when it was due on average "
                    "and a client was free." + " Update vLLM, which now saves them." * (run.tool == "vLLM")
                )
            return _log(run, _started(run, run.requests))
    return _load(run, notes)


def _first(*values: float) -> float:
    return next((one for one in values if not isnan(one)), nan)


def _check(run: BenchmarkRun, notes: list[str]) -> None:
    if run.unusable:
        raise LeftOutError(run.unusable)
    counts = (run.sent, run.completed, run.failed, run.unfinished, run.clients, run.duration_s)
    if run.rate <= 0 or any(one < 0 or one == inf for one in counts):
        raise ValueError("its rate, its counts or its duration are out of range")
    completed = _first(run.completed, 0 if run.failed > 0 else nan)
    failed = _first(run.failed, run.sent - completed, 0)
    if completed < 1 or failed > _MOST_FAILED * (failed + completed):
        raise LeftOutError(
            f"{failed:,.0f} of its {failed + completed:,.0f} requests failed"
            if failed
            else "no request ended"
        )
    if failed > 0:
        notes.append(f"{failed:,.0f} of its {failed + completed:,.0f} requests failed. The rest were used.")


def _filled(run: BenchmarkRun, notes: list[str]) -> BenchmarkRun:
    """With each fact that follows from the others."""
    prompt = _first(run.input_tokens, run.total_input / run.completed)
    output = _first(run.output_tokens, run.total_output / run.completed)
    if not all(0 <= one <= TOKENS for one in (prompt, output)):
        raise ValueError("its lengths are missing or out of range")
    ttft_s, gaps = _first(run.ttft_s, run.median_ttft_s), output - 1 if output > 1 else nan
    if isnan(run.ttft_s) and not isnan(ttft_s):
        notes.append(f"this {run.tool} saved no mean time to first token, so the median stands in for it.")
    tbt_s = _first(run.tbt_s or nan, (run.response_s - ttft_s) / gaps, run.gap_s, run.tbt_s)
    if output >= 2 and (tbt_s < _SHORTEST_GAP_S or run.gap_s == 0):
        raise LeftOutError("its responses were not streamed, so it did not time their first tokens")
    ttft_s, tbt_s = (one if 0 < one < inf else nan for one in (ttft_s, tbt_s))
    response_s = _first(run.response_s, ttft_s + _first(tbt_s * gaps, 0), tbt_s * output)
    # An even spread with the same deviation or range. A mean that is a whole number is seldom chance.
    spreads = (math.sqrt(3) * run.output_std, (run.output_p90 - run.output_p10) / 1.6)
    spread = _first(run.spread, _first(*spreads) / max(output, 1), 0.5 if output % 1 else 0)
    # A closed loop may name no rate. A run that names neither a rate nor clients cannot be replayed.
    rate = _first(run.rate, inf if run.clients > 0 or run.pattern == "throughput" else nan)
    achieved = _first(run.achieved or nan, run.completed / (run.duration_s or nan))
    # By Little's law, the rate times the response time were under way. A limit well below that did not hold.
    held = run.clients > 0 and not achieved * response_s > 1.5 * run.clients
    return replace(
        run,
        input_tokens=max(prompt, 1.0),
        output_tokens=max(output, 1.0),
        ttft_s=ttft_s,
        tbt_s=tbt_s,
        response_s=response_s,
        spread=min(max(spread, 0), 0.95),
        rate=rate,
        clients=max(run.clients, 1) if held else inf,
        duration_s=_first(run.duration_s or nan, run.completed / (run.achieved or nan)),
        achieved=achieved,
    )


def _is_closed(run: BenchmarkRun) -> bool:
    """A limit on concurrency holds requests back, unless the run stayed well under it."""
    return run.rate == inf or run.rate * run.response_s >= run.clients / 2


def _sending_s(run: BenchmarkRun) -> float:
    """A run that was stopped sent requests to its end."""
    return _first(run.sending_s, run.duration_s if run.unfinished else nan)


def _fell_short(run: BenchmarkRun) -> bool:
    """Whether the run took longer than its rate, its clients and the server's response times explain."""
    sent = run.completed + _first(run.failed, 0) + run.unfinished
    explained_s = sent / run.rate * (1.05 + 3 / math.sqrt(sent)) + 1.1 * sent * run.response_s / run.clients
    if not isnan(sending_s := _sending_s(run)):
        # With no rate and no clients, the benchmark's own limit is all that spreads the requests out.
        return sending_s > explained_s + (run.response_s if run.rate == inf else 0)
    # A queue that grows all along makes the last response twice the mean, and a long output makes it more.
    last_s = _first(1.5 * run.slowest_s, (8 if run.spread else 3) * run.response_s)
    return run.duration_s > explained_s + max(last_s, 3 * run.response_s)


def _load(run: BenchmarkRun, notes: list[str]) -> SteadyLoad:
    if run.pattern not in _PATTERNS or isnan(run.rate):
        what = (
            f"a {run.pattern[:40]!r} run has no steady rate"
            if run.pattern
            else "it names no rate or concurrency"
        )
        raise LeftOutError(f"{what}. Its single requests can be used, with their start times")
    if isnan(run.response_s):
        raise LeftOutError("it has no times of tokens")
    means = (run.input_tokens, run.output_tokens, run.ttft_s, run.tbt_s)
    asked = f"{run.rate:g} requests a second" if run.rate < inf else "requests without a pause"
    outcome = f"it asked for {asked} and got {run.achieved:.3g} a second done"
    if _fell_short(run) and isnan(_sending_s(run)):
        outcome += ", which no queue explains. Requests failed unreported, or were sent late"
        # Where failures are counted and lengths vary, one very long response may as well be the cause.
        if _is_closed(run) or (run.spread and not isnan(run.sent)):
            raise LeftOutError(outcome)
        notes.append(f"{outcome}. It is fitted at the rate that it got done.")
        run = replace(run, rate=run.completed / (run.duration_s - run.response_s))
    elif _fell_short(run):
        clients = _clients(round(run.achieved * run.response_s))  # by Little's law
        notes.append(
            f"{outcome}, as the benchmark held requests back. It is fitted as a closed loop of {clients}."
        )
        return SteadyLoad(inf, *means, 0, clients=clients, achieved=run.achieved)
    if (run.completed - 1) / run.duration_s > run.rate * (1.2 + 4 / math.sqrt(run.completed)):
        raise LeftOutError(f"{outcome}, so that was not its rate")

    gap_scv = 0 if run.pattern == "constant" or run.rate == inf else 1 / max(_first(run.burstiness, 1), 1e-3)
    kept_up = not run.achieved < 0.95 * run.rate
    stopped = run.unfinished or run.warmup_s > 0 or run.warmup_requests
    if not _is_closed(run) and (
        isnan(run.completed) or (kept_up and (stopped or run.completed > _LONGEST_RUN))
    ):
        return SteadyLoad(run.rate, *means, gap_scv)
    requests = None if isnan(run.completed) else int(run.completed)
    if not _is_closed(run) and not stopped:
        return _bounded(SteadyLoad(run.rate, *means, gap_scv, requests))
    sent = run.completed + run.unfinished
    clients = _clients(run.clients) if _is_closed(run) and not sent <= run.clients else 0
    # With no measured throughput, Little's law gives it.
    achieved = _first(run.achieved, min(run.rate, min(run.clients, sent) / run.response_s))
    load = SteadyLoad(run.rate, *means, gap_scv, clients=clients, spread=run.spread, achieved=achieved)
    if clients and not run.completed <= max(_LONGEST_RUN, 20 * clients):
        return load
    earlier = max(round(run.warmup_requests or run.warmup_s * achieved), 0)
    return _bounded(replace(load, requests=requests, earlier=earlier, later=int(run.unfinished)))


def _clients(count: float) -> int:
    if count > _MOST_CLIENTS:
        raise LeftOutError(f"it had more than {_MOST_CLIENTS:,} requests under way")
    return max(int(count), 1)


def _bounded(load: SteadyLoad) -> SteadyLoad:
    if load.earlier + (load.requests or 0) + load.later > MOST_REQUESTS:
        raise LeftOutError(f"it has more than {MOST_REQUESTS:,} requests to replay")
    return load


def _started(run: BenchmarkRun, requests: Array) -> Array:
    """With the starts of a closed loop: each request's is when it is due, and a client is free."""
    requests, free_s = requests.copy(), [0.0] * int(min(run.clients, len(requests)))
    for index, row in enumerate(requests):
        row[0] = max(free_s[0], index / run.rate)
        heapq.heapreplace(free_s, row[0] + row[4])
    return requests


def _log(run: BenchmarkRun, requests: Array) -> RequestLog:
    arrival_s, prompt, output, ttft_s, response_s = requests.T
    lengths = np.column_stack([prompt, output])
    lengths = np.where(np.isnan(lengths), [run.input_tokens, run.output_tokens], lengths)
    if not (np.isfinite(arrival_s).all() and ((lengths >= 0) & (lengths <= TOKENS)).all()):
        raise ValueError("a request's start or lengths are missing or out of range")
    ttft_s, response_s = (np.where((one > 0) & (one < inf), one, nan) for one in (ttft_s, response_s))
    return RequestLog(arrival_s, np.rint(lengths).clip(1), ttft_s, response_s)
