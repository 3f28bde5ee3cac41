"""Fits a profile's times to measured runs, by replaying them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution, least_squares, nnls

from dcenv.importing.serving.measurements import (
    LENGTHS,
    LIMITS,
    Measurements,
    RequestLog,
    SteadyLoad,
    add_table,
    frame_table,
    requests_of,
)
from dcenv.importing.serving.results import read_measurements
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.serving.instance import Instance
from dcenv.model.spec import ServingProfile

_STRATUM = 16
_PAUSE_S = 1e5


class Replay(NamedTuple):
    """The requests of a run, in order, and what was measured of them."""

    arrival_s: Array
    lengths: Array
    measured: Array  # load or request; time to first token and between tokens
    averaged: slice | None = None
    """For a steady load, the requests whose means stand for it."""
    clients: int = 0
    ended: Array | None = None
    """For runs that were measured in part: whether the means have a run's first request to end, and so on."""

    def first(self, count: int) -> "Replay":
        """Of a log: its start, without the times of requests that ran on after the cut."""
        if count >= len(self.arrival_s):
            return self
        arrival_s, lengths, measured = self.arrival_s[:count], self.lengths[:count], self.measured[:count]
        ends_s = arrival_s + measured[:, 0] + np.nan_to_num(measured[:, 1]) * lengths[:, 1]
        alone = ends_s[:, None] <= self.arrival_s[count]
        return Replay(arrival_s, lengths, np.where(alone | [True, False], measured, np.nan))

    def predicted(self, profile: ServingProfile) -> Array:
        served = Instance(profile).serve(self.arrival_s, self.lengths, clients=self.clients)
        times = np.array([served.ttft_s, served.tbt_s])
        if self.averaged is None:
            return times.T
        if self.ended is not None:
            ends_s = (served.arrival_s + served.response_s).reshape(-1, len(self.ended))
            times = times[:, self.ended[ends_s.argsort(kind="stable").argsort()].ravel()]
        times = times[:, self.averaged]
        return (np.nansum(times, axis=1) / np.isfinite(times).sum(axis=1).clip(1))[None]


def _replay_of_log(log: RequestLog) -> Replay:
    order = np.argsort(log.arrival_s, kind="stable")
    gaps, decode_s = log.lengths[:, 1] - 1, log.response_s - log.ttft_s
    tbt_s = decode_s / np.where((gaps > 0) & (decode_s > 0), gaps, np.nan)
    measured = np.column_stack([log.ttft_s, tbt_s])[order]
    return Replay(log.arrival_s[order] - log.arrival_s.min(initial=np.inf), log.lengths[order], measured)


def replay_of_load(load: SteadyLoad) -> Replay:
    """Seeded requests, at the load's rate and with its mean lengths."""
    random, ended = np.random.default_rng(0), None
    enough = 1600 if load.gap_scv or (load.closed and load.spread) else 200
    if load.requests:
        # A short run never fills the batch or the queue as a long one would, so it is replayed as it was.
        each = load.earlier + load.requests + load.later
        runs, averaged = -(-enough // each), slice(None)
        if each > load.requests:
            ended = np.repeat([False, True, False], [load.earlier, load.requests, load.later])
    else:  # those at each end only fill the batch
        running = load.rate * load.output_tokens * np.nan_to_num(load.tbt_s, nan=0.03)
        at_once = load.clients or int(min(running, 1000)) + 1
        before, counted = 4 * at_once, enough + 2 * at_once
        runs, averaged = 1, slice(before, before + counted)
        each = ((before + counted + 2 * at_once) // _STRATUM + 1) * _STRATUM
    # Each few requests span the whole range, so that a short run has the right means.
    strata = np.tile(np.arange(_STRATUM), (2, -(-runs * each // _STRATUM), 1))
    ranks = random.permuted(strata, axis=2).reshape(2, -1).T[: runs * each]
    sizes = 1 - load.spread + 2 * load.spread * (ranks + random.random(ranks.shape)) / _STRATUM
    lengths = np.rint(sizes * [load.input_tokens, load.output_tokens]).clip(1)
    gaps = random.gamma(1 / load.gap_scv, size=(runs, each)) if load.gap_scv else np.ones((runs, each))
    arrival_s = np.cumsum(gaps / gaps.mean(), axis=1) / load.rate
    arrival_s += (arrival_s.max() + _PAUSE_S) * np.arange(runs)[:, None]
    measured = np.array([[load.ttft_s, load.tbt_s if load.output_tokens > 1 else np.nan]])
    return Replay(arrival_s.ravel(), lengths, measured, averaged, load.clients, ended)


_TIMES = ("step_s", "token_s", "sequence_s", "context_s", "first_token_s", "prompt_token_s")
_GUESSES = {
    "a small batch": (128, 2048, 450_000),
    "vLLM's default on an A100 or a smaller GPU": (256, 2048, 450_000),
    "vLLM's default on an H100 or a larger GPU": (1024, 8192, 450_000),
}
"""Limits to try where the server's are not known, from the one that promises least."""
_USUAL = np.array([1, 3e-3, 3e-3, 1e-5, 2, 1e-3])
"""Their usual sizes, as multiples of the shortest time between tokens."""
_PULL = np.array([0.003, 0.003, 0.05, 0.003, 0.003, 0.05])
"""Toward 0, which settles what the data leaves open. The two refinements give way first."""
_NOISE = 0.1
"""Errors beyond this share count less and less, as one load past capacity would outweigh the rest."""
_SEARCHED = np.array([(0.05, 1.6), (0.02, 15), (0.01, 15), (0.02, 15)])
"""The ranges of the four main times, as multiples of their usual sizes."""
_SEARCH_REQUESTS = 3000
_ADVICE = {
    "step_s": "a light load",
    "token_s": "prompts of other lengths",
    "context_s": "heavy loads with both long and short requests",
    "first_token_s": "the time to first token at a light load",
}
_MAIN = [_TIMES.index(name) for name in _ADVICE]


@dataclass(frozen=True, eq=False)
class ServingFit:
    """A profile that was fitted to measurements, and how near it comes to them."""

    profile: ServingProfile
    """The times and limits, as in a config's `profile`."""
    points: pd.DataFrame
    """A row for each load or request: its lengths, its `ttft_s` and `tbt_s`, the same as `fitted_*`, and as
    `held_out_*` from a second fit that did not see it."""
    warnings: tuple[str, ...]
    """What was left out, and what the data cannot fix."""
    assumed: str = field(default="", kw_only=True)
    """Which limits were not given, and how well each guess at them fits. It is also the first warning."""

    @property
    def errors(self) -> pd.DataFrame:
        """The `median` and `p90` of the relative error on what was held out, for `ttft_s` and `tbt_s`."""
        rows = {}
        for name in ("ttft_s", "tbt_s"):
            error = (self.points[f"held_out_{name}"] / self.points[name] - 1).abs().dropna()
            rows[name] = {"count": len(error), "median": error.quantile(0.5), "p90": error.quantile(0.9)}
        return pd.DataFrame.from_dict(rows, orient="index")

    def serve(self, requests: pd.DataFrame) -> pd.DataFrame:
        """Run `arrival_s`, `input_tokens` and `output_tokens` on an instance; add `ttft_s`, `response_s`."""
        needed = ("arrival_s", "input_tokens", "output_tokens")
        table = frame_table(requests[[one for one in requests if str(one).lower() in needed]], "requests")
        arrival_s, lengths = requests_of(table)
        _check_room(lengths, self.profile.kv_tokens)
        order, times = np.argsort(arrival_s, kind="stable"), np.zeros((2, len(table)))
        served = Instance(self.profile).serve(
            arrival_s[order] - arrival_s.min(initial=np.inf), lengths[order]
        )
        times[:, order] = served.ttft_s, served.response_s
        return requests.assign(ttft_s=times[0], response_s=times[1])


def _check_room(lengths: Array, kv_tokens: int) -> None:
    if (most := lengths.sum(axis=1).max(initial=0) - 1) > kv_tokens:
        raise InputError(f"A request needs {most:,.0f} tokens of KV cache, and kv_tokens is {kv_tokens:,}.")


class _Problem:
    """The errors in the logarithms of the times, as a function of the parameters over their usual sizes."""

    def __init__(self, replays: list[Replay], loads: list[SteadyLoad], limits: ServingProfile) -> None:
        self.replays, self.loads, self.limits = replays, loads, limits
        self.measured = np.vstack([one.measured for one in replays])
        self.known = np.isfinite(self.measured)
        self.scale = _USUAL * np.nanquantile(self.measured[:, 1], 0.05)
        # A run of single requests counts as at most 50 loads, since its requests share their luck.
        sizes = [int(np.isfinite(one.measured).any(axis=1).sum()) for one in replays]
        weights = np.repeat(np.minimum(1, 50 / np.maximum(sizes, 1)), [len(one.measured) for one in replays])
        self.weights = np.sqrt(np.column_stack([weights, weights])[self.known])

    def profile(self, point: Array) -> ServingProfile:
        times = (float(f"{value:.5g}") for value in point * self.scale)
        return self.limits.model_copy(update=dict(zip(_TIMES, times, strict=True)))

    def errors(self, point: Array) -> Array:
        predicted = _predicted(self.replays, self.profile(point))
        return np.log(predicted[self.known].clip(1e-9) / self.measured[self.known])

    def residuals(self, point: Array) -> Array:
        errors = self.errors(point)
        damped = np.sign(errors) * _NOISE * np.sqrt(np.log1p((errors / _NOISE) ** 2))
        return np.append(self.weights * damped, _PULL * point)

    def slopes(self, point: Array) -> Array:
        # Wide differences, since a small change only moves which step a request happens to catch.
        here, steps = self.residuals(point), 0.02 * np.maximum(point, 0.3)
        return np.column_stack([self.residuals(point + step) - here for step in np.diag(steps)]) / steps

    def solve(self) -> Array:
        least = np.array([0.01, 0, 0, 0, 0, 0])
        start = self._from_formulas() if len(self.loads) == len(self.replays) else self._from_search()
        found = least_squares(
            self.residuals, start.clip(0.02), self.slopes, (least, np.inf), ftol=2e-3, max_nfev=25
        )
        best = min(found.x, start, key=self.cost)
        return np.where(best < 1e-3, 0.0, best)

    def cost(self, point: Array) -> float:
        return float(np.square(self.residuals(point)).sum())

    def _from_search(self) -> Array:
        """Single requests' errors have many local minima, as each time moves which requests share a step."""
        logs = self.replays[len(self.loads) :]
        count = max(_SEARCH_REQUESTS // len(logs), 50)
        short = [one.first(count) for one in logs[:: -(-len(logs) * count // _SEARCH_REQUESTS)]]
        problem = _Problem(short, [], self.limits) if _has_both(short) else self

        def point(logarithms: Array) -> Array:
            values = np.zeros(len(_TIMES))
            values[_MAIN] = np.exp(logarithms)
            return values

        found = differential_evolution(
            lambda logarithms: problem.cost(point(logarithms)),
            np.log(_SEARCHED),
            strategy="randtobest1bin",
            popsize=15,
            maxiter=100,
            tol=0.002,
            recombination=0.9,
            seed=0,
            polish=False,
        )
        start = point(found.x) * problem.scale / self.scale
        has_loads = any(np.isfinite(load.tbt_s) for load in self.loads)
        return min(start, self._from_formulas(), key=self.cost) if has_loads else start

    def _from_formulas(self) -> Array:
        """By Little's law a step holds what arrives during it, which makes each mean linear in the times."""
        rows = []
        for load in self.loads:
            prompt, output = load.input_tokens, load.output_tokens
            arriving = (load.achieved or load.rate) * load.tbt_s
            step = np.array([1, prompt + output, 0, output * (prompt + output / 2), 0, 0])
            rows.append(step * [1, arriving, 0, arriving, 0, 0] / load.tbt_s)
            if load.ttft_s < 20 * load.tbt_s * (1 + prompt / 1000):  # else it is mostly queueing
                rows.append(np.array([1.5, prompt, 0, prompt, 1, 0]) / load.ttft_s)
        terms = np.array([row for row in rows if np.isfinite(row).all()]) * self.scale
        # A little too fast, so that no load starts past capacity, where the error has no slope.
        return 0.9 * nnls(terms, np.ones(len(terms)))[0]

    def doubts(self, point: Array) -> Iterator[str]:
        slopes = self.slopes(point)[:, _MAIN]
        spread = _NOISE * np.sqrt(np.diag(np.linalg.pinv(slopes.T @ slopes)))
        for (name, advice), width, value in zip(_ADVICE.items(), spread, point[_MAIN], strict=True):
            if width > 0.5 * max(value, 0.2):
                yield f"The measurements cannot fix {name}. Measure {advice} too."


def _predicted(replays: list[Replay], profile: ServingProfile) -> Array:
    return np.vstack([one.predicted(profile) for one in replays])


def _has_both(replays: list[Replay]) -> bool:
    return bool(replays) and bool(np.isfinite(np.vstack([one.measured for one in replays])).any(axis=0).all())


def _held_out(replays: list[Replay], loads: list[SteadyLoad], limits: ServingProfile) -> Array:
    """Predictions from fits that did not see them: each half of the runs, or a lone run's later half."""
    if len(replays) == 1 and not loads:
        (log,) = replays
        timed = np.isfinite(log.measured).any(axis=1)
        later = (np.cumsum(timed) > timed.sum() / 2)[:, None]
        if not _has_both(earlier := [log._replace(measured=np.where(later, np.nan, log.measured))]):
            return log.measured * np.nan
        problem = _Problem(earlier, [], limits)
        return np.where(later, log.predicted(problem.profile(problem.solve())), np.nan)
    parts = [one.measured * np.nan for one in replays]
    halves = _halves(loads) + [index % 2 for index in range(len(loads), len(replays))]
    for half in (0, 1):
        seen = [index for index, its in enumerate(halves) if its != half]
        if _has_both(kept := [replays[index] for index in seen]):
            problem = _Problem(kept, [loads[index] for index in seen if index < len(loads)], limits)
            profile = problem.profile(problem.solve())
            for index in set(range(len(replays))) - set(seen):
                parts[index] = replays[index].predicted(profile)
    return np.vstack(parts)


def _halves(loads: list[SteadyLoad]) -> list[int]:
    """Whole shapes of request go to one half, as on a chessboard. With few shapes, every other rate does."""

    def classes(lengths: list[float]) -> Array:
        ordered = np.sort(lengths)
        return np.searchsorted(ordered[1:][ordered[1:] > 1.25 * ordered[:-1]], lengths, "right")

    prompts, outputs = (classes([getattr(one, name) for one in loads]) for name in LENGTHS)
    halves = (prompts + outputs) % 2
    if min(len(set(zip(prompts[halves == h], outputs[halves == h], strict=True))) for h in (0, 1)) < 4:
        clients, rates = np.reshape([(one.clients or np.inf, one.rate) for one in loads], (-1, 2)).T
        halves = np.argsort(np.lexsort((clients, rates, outputs, prompts))) % 2
    return halves.tolist()


def _pace_doubts(loads: list[SteadyLoad], predicted: Array) -> Iterator[str]:
    """The fit gives way to other measurements, though the fullest closed loop says most of the top rate."""
    loops = [
        (load, load.ttft_s + load.tbt_s * gaps, ttft_s + tbt_s * gaps)
        for load, (ttft_s, tbt_s) in zip(loads, predicted, strict=False)
        if load.rate == np.inf and (gaps := load.output_tokens - 1) and np.isfinite(load.ttft_s + load.tbt_s)
    ]
    if loops:
        _, measured_s, fitted_s = max(loops, key=lambda one: (one[0].achieved or 0) * one[1])
        if abs(off := measured_s / fitted_s - 1) > _NOISE:
            yield (
                f"In the closed loop with the most requests under way, the fit is {abs(off):.0%} "
                f"{'faster' if off > 0 else 'slower'} than the server was. Its top rate may be as far off."
            )


class _Trial(NamedTuple):
    """The best times under one guess at the limits."""

    guess: str
    problem: _Problem
    point: Array

    @property
    def error(self) -> float:
        errors = np.abs(self.problem.errors(self.point))
        return float(np.expm1(np.average(errors, weights=self.problem.weights**2)))


def _guesses(known: dict[str, int]) -> dict[ServingProfile, str]:
    """The different limits that agree with those that are known."""
    times = dict.fromkeys(_TIMES, 1.0)
    return {
        ServingProfile.model_validate(times | dict(zip(LIMITS, values, strict=True)) | known): guess
        for guess, values in _GUESSES.items()
    }


def _best(trials: list[_Trial]) -> _Trial:
    """The first whose error is within a tenth, and half a point, of the least."""
    bar = 1.1 * min(one.error for one in trials) + 0.005
    return next(one for one in trials if one.error <= bar)


def _assumed(trials: list[_Trial], best: _Trial, missing: list[str], named: Callable[[str], str]) -> str:
    def values(trial: _Trial, names: list[str]) -> str:
        return ", ".join(f"{named(name)} {getattr(trial.problem.limits, name)}" for name in names)

    lines = [f"Assumed {values(best, missing)}. Give the server's own limits: its capacity depends on them."]
    if len(trials) > 1:
        lines[0] += " These were tried, and a larger one is taken only if it fits clearly better:"
        for trial in trials:
            limits = values(trial, [name for name in missing if name != "kv_tokens"])
            lines.append(
                f"  {limits} ({trial.guess}): mean error {trial.error:.1%}{', taken' * (trial is best)}."
            )
    return "\n".join(lines)


def fit_profile(
    found: Measurements, server: dict[str, int], source: str, named: Callable[[str], str] = str
) -> ServingFit:
    """`server` has those of the three limits that were given. `named` spells one as the user gives it."""
    known = found.limits | server
    loads = sorted(found.loads, key=lambda one: (one.input_tokens, one.output_tokens, one.rate, one.clients))
    replays = [*map(replay_of_load, loads), *map(_replay_of_log, found.logs)]
    if not _has_both(replays):
        raise InputError(
            " ".join(
                [f"{source} has no time to first token, or none between tokens, to fit to.", *found.notes]
            )
        )
    shapes = np.reshape([(one.input_tokens, one.output_tokens) for one in loads], (-1, 2))
    lengths = np.vstack([shapes, *(one.lengths for one in replays[len(loads) :])])
    trials = []
    for limits, guess in _guesses(known).items():
        _check_room(lengths, limits.kv_tokens)
        trials.append(_Trial(guess, problem := _Problem(replays, loads, limits), problem.solve()))
    _, problem, best = taken = _best(trials)
    missing = [name for name in LIMITS if name not in known]
    assumed = _assumed(trials, taken, missing, named) if missing else ""
    timed = problem.known.any(axis=1)
    ends = np.rint([lengths[timed].min(axis=0), lengths[timed].max(axis=0)]).astype(int).T.tolist()
    ranges = {"measured_input": tuple(ends[0]), "measured_output": tuple(ends[1])}
    profile = problem.profile(best).model_copy(update=ranges)
    times = [problem.measured, _predicted(replays, profile), _held_out(replays, loads, problem.limits)]
    names = [f"{kind}{time}" for kind in ("", "fitted_", "held_out_") for time in ("ttft_s", "tbt_s")]
    points = pd.DataFrame(np.hstack([lengths, *times]), columns=[*LENGTHS, *names])
    warnings = [assumed] if assumed else []
    if stated := [f"{named(name)} {value}" for name, value in found.limits.items() if name not in server]:
        warnings.append(f"Took the server's limits from its results: {', '.join(stated)}.")
    warnings += [*found.notes, *problem.doubts(best), *_pace_doubts(loads, times[1])]
    if (wrong := np.mean(np.abs(problem.errors(best)) > np.log(1.5))) > 0.15:
        warnings.append(
            f"The fit misses {wrong:.0%} of the measurements by more than half. Check that max_batch, "
            "max_batch_tokens and kv_tokens are the server's, and that all rows come from one instance."
        )
    if profile.step_s > 1:
        warnings.append(
            f"A step takes {profile.step_s:.3g} s. The times look like ms, and must be in seconds."
        )
    return ServingFit(profile, points[timed].reset_index(drop=True), tuple(warnings), assumed=assumed)


def fit_serving(
    measured: pd.DataFrame | str | Path | Sequence[str | Path],
    max_batch: int | None = None,
    max_batch_tokens: int | None = None,
    kv_tokens: int | None = None,
) -> ServingFit:
    """Fit the time of a step to measurements of one instance, which ran under these three limits.

    `measured` has steady loads: `rate`, `input_tokens`, `output_tokens`, the means `ttft_s` and `tbt_s`, and
    optionally `arrivals` (`poisson` or `even`). Or it has single requests, sent to an instance that started
    empty: `arrival_s`, `input_tokens`, `output_tokens`, `ttft_s` and `response_s`. A request whose times are
    empty is served, and not fitted to. Files may also be results of the benchmarks of vLLM and SGLang, or
    of GuideLLM, inference-perf, AIPerf or GenAI-Perf. Where a limit is not given, usual values are tried, and
    the first warning says how well each fits.
    """
    given = {"max_batch": max_batch, "max_batch_tokens": max_batch_tokens, "kv_tokens": kv_tokens}
    limits = {name: value for name, value in given.items() if value is not None}
    for name, value in limits.items():
        if not isinstance(value, Real) or not 1 <= float(value) <= 2**32 or float(value) % 1:
            raise InputError(f"{name} is {value!r}; it must be a whole number, from 1 to 2³².")
    if isinstance(measured, pd.DataFrame):
        add_table(found := Measurements(), frame_table(measured, source := "measured"))
    else:
        files = [measured] if isinstance(measured, str | Path) else measured
        found, source = (
            read_measurements([Path(one).expanduser() for one in files]),
            ", ".join(map(str, files)),
        )
    fit = fit_profile(found, {name: int(value) for name, value in limits.items()}, source)
    for warning in fit.warnings:
        logging.getLogger("dcenv").warning("%s", warning)
    return fit
