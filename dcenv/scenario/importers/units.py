"""Finds the unit of a column's values, and converts them to their series'."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.model.series import KINDS
from dcenv.scenario.importers.currencies import dearest_kwh
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.time_columns import words
from dcenv.scenario.importers.unit_names import (
    AMOUNTS,
    RATES,
    choices,
    looks_like_unit,
    multiple_in,
    unit_named,
    unit_within,
)
from dcenv.scenario.series import listed
from dcenv.tables import Table, table_of

_DEFAULTS = {
    "price": "/kWh",
    "carbon": "kg/kWh",
    "renewable": "kW",
    "training": "GPU-hours",
    "inference": "requests/s",
    "water": "L/kWh",
    "grid_limit": "kW",
}
_WITH_UNIT = r"^([-+−]?[$€£]?[\d.,' ]*\d(?:[eE][-+]?\d+)?)\s*((?![eE][-+]?\d)[^\d\s.,'’()+-].*)$"
# As Grafana shortens large numbers.
_MULTIPLES = {"K": 1e3, "k": 1e3, "M": 1e6, "Mil": 1e6, "B": 1e9, "Bil": 1e9, "G": 1e9}
_MULTIPLE = re.compile(r"(Mil|Bil|[KkMBG])\s*(.*)")
_WHOLESALE = re.compile(
    r"\b(lb?mps?|[ds]mp|mcp|rrp|hoep|pun|spp|usep|pml|precio marginal|marginal ?(cost|price)"
    r"|(settlement ?point|pool|spot|day[- ]?ahead|real[- ]?time|da|dam|rt|rtm|clearing|market|imbalance"
    r"|wholesale|nodal|zonal|reference|system( buy| sell)?|index) ?(price|preis)\w*)\b"
)
_UNIT_KEY = re.compile(r"(^|[. ])(units?|uom|einheit|unit of measure(ment)?)$")
_OWN_UNIT = re.compile(r"^(uom|einheit)$|(^|\.)unit of measure(ment)?$")
_PER_ENERGY = re.compile(r"[(\[]([^(\[]*/ ?[Mk]Wh)[)\]]")
_CURRENCY_KEY = re.compile(r"(^|[. ])(currency( code| unit)?|währung)$")
_COUNTER = re.compile(r"total|cumul|counter|reading|lifetime|zählerstand")


def values_of(job: Job, table: Table, column: str) -> tuple[Array, Array | None]:
    """A column's numbers, and each cell's unit if some have one, as in "1.2K req/s"."""
    try:
        return table.numbers(column, allow_missing=True), None
    except InputError:
        cells = pd.Series(table.text(column), dtype="str").str.replace("[\xa0\u202f]", " ", regex=True)
        parts = cells.str.extract(_WITH_UNIT)
        if parts[1].isna().all():
            raise
    numbers = table_of(table.source, {column: parts[0].fillna(cells).tolist()}, table.lines)
    which, written = pd.factorize(parts[1].fillna("").replace(r"^[$€£]$", "", regex=True))
    kind, with_number = job.unit_kind, cells.str.contains(r"\d").to_numpy()
    alike = len(set(which[with_number])) == 1
    # A forecast keeps its own unit, which may be K for kelvin.
    scaled = [(1, text) if alike and kind == "forecast" else _cell_unit(kind, text) for text in written]
    factors, units = (np.array(each)[which] for each in zip(*scaled, strict=True))
    unknown = sorted(unit for unit in set(units) if unit and not unit_named(kind, unit))
    # One unknown unit in every cell can be named by --unit. In a few, it is likelier a slip of the hand.
    if unknown and not (len(set(units[with_number])) == 1 and (job.options.unit or kind == "forecast")):
        row = int((units == unknown[0]).argmax())
        advice = "give every cell the same unit" if kind == "forecast" else f"use one of {choices(kind)}"
        raise table.error(
            row, f"{column} is {cells[row][:60]!r}, not a number in a known unit. Correct it, or {advice}."
        )
    told = [
        f"{text!r}{f' (× {by:g})' * (by != 1)}" for text, (by, _) in zip(written, scaled, strict=True) if text
    ]
    job.note(f"The cells' numbers are followed by {listed(told) or 'a currency'}.")
    return numbers.numbers(column, allow_missing=True) * factors, None if unknown else units


def _cell_unit(kind: str, text: str) -> tuple[float, str]:
    if re.fullmatch(r"mWh?", text):
        return 1e-3, text[1:]
    multiple = _MULTIPLE.fullmatch(text)
    if not multiple or unit_named(kind, text):
        return 1, text
    if (
        not multiple[2]
        or unit_named(kind, multiple[2])
        or (kind == "forecast" and (" " in text or multiple[2][0] == "W"))
    ):
        return _MULTIPLES[multiple[1]], multiple[2]
    return 1, text


def as_rates(
    job: Job, table: Table, column: str, values: Array, units: Array | None, hours: Array, usual: str | None
) -> Array:
    """`values`, in rows of so many `hours`, in the series' unit. `usual` is the kind of file's unit."""
    kind = job.unit_kind
    if kind not in RATES or job.options.cooling:
        return values
    own_unit = KINDS[kind].unit
    written = np.full(len(values), "") if units is None else units
    rates = np.full(len(values), np.nan)
    named = {text: unit_named(kind, text) for text in np.unique(written[~np.isnan(values)])}
    of_cells = set(named.values()) - {None}
    if of_cells and job.options.unit and of_cells != {_given(job)}:
        job.note("The cells name their units, so --unit was not applied to them.")
    for text, own in named.items():
        unit = (
            own
            or usual
            or (next(iter(of_cells)) if len(of_cells) == 1 else None)
            or _column_unit(job, table, column, values)
        )
        rows = written == text
        if unit in AMOUNTS[kind] and np.isnan(hours).all():
            raise InputError(
                f"{table.source.path}: its rows keep no step, so {unit} cannot be held from one to the next. "
                f"Export a rate, and name it with --unit: {', '.join(RATES[kind])}."
            )
        if unit in AMOUNTS[kind]:
            job.note(f"The values are {unit} in each row's interval, and were converted to {own_unit}.")
            rates[rows] = values[rows] * AMOUNTS[kind][unit] / hours[rows]
        else:
            same = RATES[kind][unit] == 1 and kind != "training"
            converted = "" if same else f", and were converted to {own_unit.replace('per', 'prices per')}"
            job.note(
                f"The values are {unit.replace('/', 'per ') if unit[0] == '/' else f'in {unit}'}{converted}."
            )
            rates[rows] = values[rows] * RATES[kind][unit]
    return rates


def _given(job: Job) -> str:
    kind, given = job.unit_kind, job.options.unit or ""
    if unit := unit_named(kind, given):
        return unit
    raise InputError(f"--unit {given} is no unit of {kind}. Choose from: {choices(kind)}.")


def _column_unit(job: Job, table: Table, column: str, values: Array) -> str:
    kind, default = job.unit_kind, _DEFAULTS[job.unit_kind]
    if fold(column) == fold(job.target):
        return _given(job) if job.options.unit else default
    own = unit_within(kind, column)
    if job.options.unit:
        if own not in (None, _given(job)):
            job.note(
                f"The column {column!r} seems to name another unit; --unit {job.options.unit} was followed."
            )
        if (times := multiple_in(column)) and not job.options.scale:
            job.note(f"The column {column!r} seems to count in {times:,}s. If so, pass --scale {times}.")
        return _given(job)
    known = values[~np.isnan(values)]
    about = " ".join([column, *(row[-1] for row in table.source.titles if row[0] == "__name__")])
    rises = len(known) > 3 and (np.diff(known) >= 0).all() and known[-1] > known[0] > 0
    if rises and AMOUNTS[kind] and own not in RATES[kind] and _COUNTER.search(fold(about)):
        raise InputError(
            f"The column {column!r} never falls, so it may be a running total. Export its rate or its "
            f"increase instead. If it is none, pass --unit: {choices(kind)}."
        )
    if own:
        return own
    if looks_like_unit(kind, column):
        raise InputError(
            f"The column {column!r} is in a unit that is not known. {_how_to_name(kind, column)}"
        )
    for place, text, is_unit in _beside(table, column):
        if unit := unit_within(kind, text):
            job.note(f"The unit was taken from {place}, {text[:60]!r}.")
            return unit
        if is_unit and looks_like_unit(kind, text):
            raise InputError(
                f"{table.source.path}: the unit {text[:60]!r} is not known. {_how_to_name(kind, text)}"
            )
    job.note(
        f"The column {column!r} names no unit. If the one assumed is wrong, pass --unit: {choices(kind)}."
    )
    # A small --scale is the user's own way from MWh or cents.
    wholesale = kind == "price" and _WHOLESALE.search(words(column)) and (job.options.scale or 1) > 0.01
    return "/MWh" if wholesale and len(known) and np.median(np.abs(known)) > dearest_kwh(job) else default


def _how_to_name(kind: str, text: str) -> str:
    times = multiple_in(text)
    scale = f" It seems to count in {times:,}s: pass --scale {times} too." if times else ""
    return f"Pass --unit: {choices(kind)}.{scale}"


def currency_texts(table: Table, column: str) -> Iterator[str]:
    """The places where a file may give its prices' currency, likeliest first."""
    if name := table.find(_CURRENCY_KEY):
        if len(currencies := sorted(set(table.text(name)) - {""})) > 1:
            raise InputError(
                f"{table.source.path} has prices in {listed(currencies)}. Import each with --where "
                f"'{name}={currencies[0]}' and its own --exchange-rate."
            )
        yield "".join(currencies)
    yield column
    yield " ".join(table.sample(4).text(column))
    yield table.source.units.get(column, "")
    yield from (table.text(name)[0] for name in [table.find(_UNIT_KEY)] if name and len(table))
    yield from (" ".join(row)[:300] for row in table.source.titles)


def _beside(table: Table, column: str) -> Iterator[tuple[str, str, bool]]:
    """Other places where a file may give a column's unit: each, its text, and whether it surely means to."""
    source = table.source
    yield (
        "its units" if source.line_word == "record" else "the line below the header",
        source.units.get(column, ""),
        True,
    )
    if name := table.find(f"{column}-units", f"{column} unit", "unit", "units", _OWN_UNIT):
        if len(units := sorted(set(table.text(name)) - {""})) > 1:
            raise InputError(
                f"{source.path} holds the units {listed(units)}. Choose one: --where '{name}={units[0]}'."
            )
        yield f"the column {name!r}", "".join(units), True
    yield from (
        ("the title", row[1], True)
        for row in source.titles
        if len(row) == 2 and _UNIT_KEY.match(fold(row[0]))
    )
    lines = [" ".join(filter(None, row))[:300] for row in (*source.footer, *source.titles)]
    yield from (("the legend", line, True) for line in lines if re.match(rf"{re.escape(column)}(:|  )", line))
    # A title may also give a plant's size, or units of other columns. Only one that is "in" a unit counts.
    titles = [
        found[1]
        for line in lines
        if (found := re.search(r"(?i)(?:\bin|\bunits?:?) ([^ ]+(?: ?(?:/|per) ?\w+)?)\W*$", line))
    ]
    # What is per MWh or kWh is no plant's size. A label that every row has is as good as a title.
    lines += [str(cells[0])[:300] for cells in table.cells[:20] if len(cells.unique()) == 1]
    titles = titles or list({unit for line in lines for unit in _PER_ENERGY.findall(line)})
    if len(titles) == 1:
        yield "the title", titles[0], False
