"""Reads logs of LLM requests, and imports them as rates by class of input and output length."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dcenv.importing.columns import (
    END,
    START,
    TIMESTAMP,
    amounts_in,
    arrival_column,
    blank,
    cells_matching,
    chosen,
    content,
    named,
    note_arrival,
    times_of,
)
from dcenv.importing.events import EventCounts, log_chunks
from dcenv.importing.intervals import MINUTE
from dcenv.importing.job import ImportJob
from dcenv.importing.options import Cuts
from dcenv.importing.services import LengthSample, service_toml
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.series import listed
from dcenv.tables import Table
from dcenv.tables.headers import Wanted

CLASSES = tuple(first + second for first in "SML" for second in "SML")
_TOKENS = "(n|num)?({0})(tokens|toks|tokens?count|length|len)|tokens({0})"
_INPUT = _TOKENS.format("context|request|input|prompt|prefill|in")
_OUTPUT = _TOKENS.format("generated|response|output|completion|decode|out")
_REQUESTS = "(n|num|numberof|total|api)?(model|api)?(requests|invocations|calls)"
_COUNT = f"{_REQUESTS}|(api)?(requests?|calls?|invocation|doc)count|count"
_IN_BUCKETS = re.compile(r"(^|\.)(num model |n |num |total |api )?requests$|^requests? ?count$")
_MILLIONS = r"([2-9]\d{6}|\d{8,})(\.0)?"  # more tokens than one request has
_AGGREGATE = "sum|total|values?|average|samplecount"
_HEADER = (re.compile("time|date|creat|arriv"), re.compile("tokens|length"))
_MOST_TOKENS = 10**8


def _tokens(table: Table, column: str) -> Array:
    tokens = table.numbers(column)
    if (bad := (tokens < 0) | (tokens > _MOST_TOKENS) | (tokens % 1 != 0)).any():
        row = int(bad.argmax())
        raise table.error(row, f"{column} is {tokens[row]:g}, which is no count of tokens. Correct it.")
    return tokens.astype(np.int64)


def request_rates(job: ImportJob) -> pd.DataFrame:
    """All requests as one service, if the scenario has one of that name, else as its nine classes."""
    if (whole := job.catalog.resolve(job.target)) and not job.options.add_services:
        tally, sample = EventCounts(job, [whole]), LengthSample()
        for table, time in _chunks(job):
            arrivals = _arrivals(job, table, time)
            tally.add(table.source.path, arrivals, np.zeros(len(table), int), _counts(job, table, arrivals))
            if job.options.lengths:
                sample.add(np.column_stack(_lengths(job, table)))
        _keep_lengths(job, {whole: sample})
        job.note(f"Every request went to {whole}. --add-services splits them into nine classes instead.")
        return tally.per_hour() / 3600
    names = _class_names(job)
    input_cuts, output_cuts = _cuts(job)
    tally, totals, longest = EventCounts(job, names), np.zeros((3, 9)), np.zeros(9, np.int64)
    samples = {name: LengthSample() for name in names if job.options.lengths}
    for table, time in _chunks(job):
        inputs, outputs = _lengths(job, table)
        classes = 3 * np.searchsorted(input_cuts, inputs) + np.searchsorted(output_cuts, outputs)
        _check_not_periods(job, table, arrivals := _arrivals(job, table, time))
        tally.add(table.source.path, arrivals, classes, np.ones(len(table)))
        totals += [np.bincount(classes, weights, 9) for weights in (None, inputs, outputs)]
        np.maximum.at(longest, classes, outputs)
        for position, sample in enumerate(samples.values()):
            sample.add(np.column_stack([inputs, outputs])[classes == position])
    _keep_lengths(job, samples)
    rates = tally.per_hour() / 3600
    job.note(
        "Classes are short, medium or long in input, then in output. To cut later logs at the same lengths: "
        "--input-cuts {:g},{:g} --output-cuts {:g},{:g}.".format(*input_cuts, *output_cuts)
    )
    _add_services(job, names, totals[1:] / np.maximum(totals[0], 1), longest)
    return rates


def _keep_lengths(job: ImportJob, samples: dict[str, LengthSample]) -> None:
    for series, sample in samples.items():
        if tokens := sample.tokens():
            job.lengths[series.partition(":")[2]] = tokens
            prompt, output = np.mean(tokens.sample, axis=0)
            job.note(f"Gave {series} the log's lengths: on average {prompt:,.0f} in and {output:,.0f} out.")


def _chunks(job: ImportJob) -> Iterator[tuple[Table, str]]:
    """Each with its column of times."""
    expect: list[Wanted] = [*filter(None, (job.options.time_column, job.options.input_column)), *_HEADER]
    for path in job.files:
        time = None
        for table in log_chunks(job, path, expect, counts=_IN_BUCKETS):
            if time is None:
                time = arrival_column(job, table, (TIMESTAMP, *START))
                note_arrival(job, table, time)
            yield table, time


def _count_column(table: Table) -> str | None:
    """A usage report has a row for each period and model, which counts its requests."""
    return next(
        (name for name in named(table, _COUNT) if content(table, name) in ("number", "nothing")), None
    )


def _counts(job: ImportJob, table: Table, arrivals: Array) -> Array:
    if (column := _count_column(table)) is None:
        _check_not_periods(job, table, arrivals)
        return np.ones(len(table))
    counts = amounts_in(table, column, allow_missing=False)
    gaps, length = np.diff(np.unique(arrivals)), _period(job, table, arrivals)
    # Periods are evenly spaced but for the ones that are missing, and for a change of the clocks.
    if length is None and len(gaps) and not (gaps % (15 * MINUTE)).any():
        length = gaps.min()
    if length is not None and length > job.grid.length:
        summed = "sum each period's rows and " * (len(gaps) + 1 < len(table))
        raise InputError(
            f"{table.source.path}: {column} counts requests over periods that seem longer than a slot. "
            f"Export shorter ones, or {summed}spread them with the kind csv and --column {column} "
            "--unit requests."
        )
    job.note(f"Each row stands for as many requests as its {column}. If it does not, rename that column.")
    return counts


def _period(job: ImportJob, table: Table, arrivals: Array) -> np.timedelta64 | None:
    """How long each row is, if all end the same whole minutes after they start."""
    ends = [
        name
        for name in named(table, *END, "endingat|(bucket|period|window)end")
        if content(table, name) in ("time", "day")
    ]
    if not ends or blank(table, ends[0]).any() or (arrivals.astype("datetime64[m]") != arrivals).any():
        return None
    lengths = np.unique(times_of(job, table, ends[0]) - arrivals)
    return lengths[0] if len(lengths) == 1 and lengths[0] >= MINUTE else None


def _check_not_periods(job: ImportJob, table: Table, arrivals: Array) -> None:
    """Requests do not all arrive on the minute, or evenly. A report's periods do, and each is many."""
    on_the_minute = (arrivals.astype("datetime64[m]") == arrivals).all()
    even = len(table) > 2 and len(np.unique(np.diff(arrivals))) == 1
    if not (on_the_minute or even):
        return
    numbers = [name for name in table.columns if content(table, name) == "number"]
    tokens = [name for name in numbers if re.search("tokens|length", name.lower())]
    sums = [name for name in named(table, _AGGREGATE) if name in numbers and not tokens]
    too_long = any(cells_matching(table, name, _MILLIONS).any() for name in tokens)
    buckets = even and on_the_minute and not tokens and table.lists
    by_csv = f"import it with the kind csv, --column {sums[0] if sums else 'NAME'} and --unit requests"
    by_csv += " (or requests/s, for a rate)."
    if sums or too_long or buckets or _period(job, table, arrivals) is not None:
        raise InputError(
            f"{table.source.path}: each row is a period, not a request, and tokens alone do not give "
            "requests. Nothing is named as their count, as num_model_requests is."
            + (table.remark() if table.lists else f" If a column counts them, {by_csv}")
        )
    if on_the_minute and len(table) > 2:
        job.note(
            "Every time is a whole minute, as in a report by period, but each row was counted as one "
            f"request. If a column counts them, {by_csv}"
        )


def _arrivals(job: ImportJob, table: Table, column: str) -> Array:
    return times_of(job, table, column, usual_unit="s" if table.find("Request tokens") else None)  # BurstGPT


def _class_names(job: ImportJob) -> list[str]:
    if not job.target.partition(":")[2]:
        raise job.unknown(job.target)
    wanted = [f"{job.target}-{size}" for size in CLASSES]
    absent = [name for name in wanted if job.catalog.resolve(name) is None]
    if absent and not job.options.add_services:
        raise InputError(
            f"--as {job.target}: {job.spec.name} has neither that service nor all its nine classes (it lacks "
            f"{listed(absent, 3)}). Pass --add-services to add them with a stock serving profile, "
            "or check the "
            f"name. {job.catalog.advice(job.target)}"
        )
    return [job.catalog.resolve(name) or name for name in wanted]


def _lengths(job: ImportJob, table: Table) -> tuple[Array, Array]:
    if (count := _count_column(table)) and (table.numbers(count, allow_missing=True) != 1).any():
        raise InputError(
            f"{table.source.path}: a row sums up {count} requests, whose own lengths it does not give. "
            "Import it into one service that the scenario has, without --add-services or --lengths."
        )
    inputs = chosen(job, table, "input_column", *named(table, _INPUT))
    outputs = chosen(job, table, "output_column", *named(table, _OUTPUT))
    return _tokens(table, inputs), _tokens(table, outputs)


def _cuts(job: ImportJob) -> tuple[Cuts, Cuts]:
    """The longest short and medium inputs and outputs. Unless given, they take a pass through the log."""
    inputs, outputs = job.options.input_cuts, job.options.output_cuts
    counts = [pd.Series(dtype=float)] * 2
    for table, _ in () if inputs and outputs else _chunks(job):
        for side, lengths in enumerate(_lengths(job, table)):
            counts[side] = counts[side].add(pd.Series(lengths).value_counts(), fill_value=0)
    return inputs or _percentiles(counts[0]), outputs or _percentiles(counts[1])


def _percentiles(counts: pd.Series) -> Cuts:
    """The 33rd and 66th percentiles, exactly, from how often each length occurs."""
    if counts.empty:
        return 0, 0
    counts = counts.sort_index()
    ranks = np.array([33, 66]) * (int(counts.sum()) - 1) // 100
    short, medium = counts.index[np.searchsorted(counts.cumsum(), ranks, "right")]
    return short, medium


def _add_services(job: ImportJob, names: list[str], mean_tokens: Array, longest: Array) -> None:
    for name, (inputs, outputs), most in zip(names, mean_tokens.T, longest, strict=True):
        if job.catalog.resolve(name) is None:
            job.new_keys += service_toml(name.partition(":")[2], inputs, outputs, int(most))
    if job.new_keys:
        job.note("Added the missing services, as Llama2-70B on A100 GPUs. Edit them to match your own.")
        if whole := job.catalog.resolve(job.target):
            job.note(f"The scenario still has {whole}. Remove that service if these replace it.")
