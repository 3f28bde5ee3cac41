"""Reads the files of a fit: benchmarks' own JSON results, and plain tables."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dcenv.model.errors import InputError
from dcenv.scenario.series import listed
from dcenv.scenario.serving.measurements import (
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
from dcenv.scenario.serving.result_formats import TOOLS, Result, format_of, run_of
from dcenv.scenario.serving.runs import LeftOutError, Run, measurement_of
from dcenv.tables import Hints, Table, read_text
from dcenv.tables.archives import first_bytes

_MOST_BYTES = 2**30
_READ = f"Besides plain tables, dcenv reads the JSON results of {TOOLS}."
_BETWEEN = re.compile(r"(?:[\s\ufeff]|(?:#|//|```).*)*+")
"""What may stand around a file's values: comments, fences, and the byte-order marks of joined files."""
Choose = Callable[[Table], Table]


class _Saved(NamedTuple):
    """A run, and where it was found."""

    path: Path
    place: str
    run: Run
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
    form = next(filter(None, map(format_of, records)), None)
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
            run = run_of(format_of(record) or form, record)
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
