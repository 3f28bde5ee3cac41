"""Measured runs of one instance, and the plain tables that hold them."""

import math
import re
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.limits import TOKENS
from dcenv.scenario.series import counted
from dcenv.tables import Hints, Source, Table, read_table, table_of

LENGTHS = ("input_tokens", "output_tokens")
LIMITS = ("max_batch", "max_batch_tokens", "kv_tokens")
COLUMNS = (
    "Single requests need arrival_s, input_tokens, output_tokens, ttft_s and response_s. Steady loads need "
    "rate, input_tokens, output_tokens, ttft_s and tbt_s."
)
MOST_LOADS = 2_000
MOST_REQUESTS = 200_000


@dataclass(frozen=True)
class SteadyLoad:
    """The means of one run. A time that was not measured is NaN."""

    rate: float
    """At which requests fall due. It is infinite where they all do at the start."""
    input_tokens: float
    output_tokens: float
    ttft_s: float
    tbt_s: float
    gap_scv: float = 1.0
    """The squared coefficient of variation of gaps: 1 for Poisson arrivals, and 0 for even ones."""
    requests: int | None = None
    """Where known: the means are of so many requests, on an instance that started empty."""
    _: KW_ONLY
    clients: int = 0
    """If not 0, a request that is due is held back while so many are under way."""
    earlier: int = 0
    later: int = 0
    """Requests that are not in the means, as they ended in a warm-up, or after the run was stopped."""
    spread: float = 0.5
    """Lengths lie evenly within this share of their means."""
    achieved: float | None = None
    """The requests that ended each second, where `rate` does not tell."""

    @property
    def closed(self) -> bool:
        """Whether the server, and not the rate, sets the pace."""
        return bool(self.clients) or self.rate == math.inf


@dataclass(frozen=True, eq=False)
class RequestLog:
    """Single requests, sent to an instance that starts empty. A time that was not measured is NaN."""

    arrival_s: Array
    lengths: Array  # request; tokens in and out
    ttft_s: Array
    response_s: Array


@dataclass
class Measurements:
    loads: list[SteadyLoad] = field(default_factory=list)
    logs: list[RequestLog] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was left out, or not taken at its word."""
    limits: dict[str, int] = field(default_factory=dict)
    """Those of the server's limits that its results state."""


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    """A DataFrame, to be checked as a file would be. Its rows count from 1."""
    if not len(frame.columns):
        raise InputError(f"{name} has no columns.")
    cells = {str(column): values.astype(object) for column, values in frame.items()}
    texts = {
        column: [str(one) for one in values.where(values.notna(), "")] for column, values in cells.items()
    }
    return table_of(Source(Path(name), Hints(decimal="point"), line_word="row"), texts)


def plain_table(path: Path, hints: Hints | None = None) -> Table:
    return read_table(path, [*LENGTHS, re.compile("ttft")], hints)


def add_table(found: Measurements, table: Table) -> None:
    """Add a table of single requests, or of steady loads."""
    path = table.source.path
    found.notes += [f"{path}: {text}" for text in table.source.left_out]
    if not table.find("arrival_s", "rate"):
        raise InputError(f"{path} has neither arrival_s nor rate. {COLUMNS}")
    most, what = (MOST_REQUESTS, "requests") if table.find("arrival_s") else (MOST_LOADS, "loads")
    if len(table) > most:
        raise InputError(f"{path} has {len(table):,} {what}; a fit takes at most {most:,}. Keep the first.")
    if table.find("arrival_s"):
        found.logs.append(_log(table))
    else:
        _add_loads(found, table)


def requests_of(table: Table) -> tuple[Array, Array]:
    """Arrival times, and whole lengths. Every request reads a token and writes one."""
    return table.numbers("arrival_s"), np.rint(_lengths(table))


def _lengths(table: Table) -> Array:
    lengths = np.column_stack([table.numbers(column) for column in LENGTHS])
    for row, side in np.argwhere((lengths < 0) | (lengths > TOKENS))[:1]:
        raise table.error(row, f"{LENGTHS[side]} is {lengths[row, side]:g}. It must be 0 to {TOKENS:,}.")
    return np.maximum(lengths, 1.0)


def _positive(table: Table, column: str, allow_missing: bool = True) -> Array:
    values = table.numbers(column, allow_missing=allow_missing)
    for row in np.flatnonzero(values <= 0)[:1]:
        empty = ", or empty if it was not measured" * allow_missing
        raise table.error(row, f"{column} is {values[row]:g}. It must be above 0{empty}.")
    return values


def _log(table: Table) -> RequestLog:
    ttft_s, response_s = _positive(table, "ttft_s"), _positive(table, "response_s")
    for row in np.flatnonzero(response_s < ttft_s)[:1]:
        raise table.error(row, "response_s is below ttft_s. Both count seconds from the request's arrival.")
    return RequestLog(*requests_of(table), ttft_s, response_s)


def _add_loads(found: Measurements, table: Table) -> None:
    kinds = np.full(len(table), "poisson", object)
    if table.find("arrivals"):
        kinds = np.array([kind.lower() or "poisson" for kind in table.text("arrivals")], object)
    steady = np.isin(kinds, ["poisson", "even"])
    if not steady.all():
        found.notes.append(
            f"{table.source.path}: left out {counted(int((~steady).sum()), 'row')} whose arrivals are "
            f"neither poisson nor even, such as {kinds[~steady][0][:40]!r}."
        )
    table = table.select(steady)
    columns = (_positive(table, "rate", False), *_lengths(table).T)
    times = (_positive(table, "ttft_s"), _positive(table, "tbt_s"))
    rows = np.column_stack([*columns, *times, kinds[steady] == "poisson"])
    found.loads += [SteadyLoad(*row) for row in rows.tolist()]
