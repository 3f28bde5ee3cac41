"""Imports exports of the ENTSO-E Transparency Platform: day-ahead prices, and generation by type."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dcenv.importing.columns import chosen, tables_in, times_of
from dcenv.importing.currencies import note_currency
from dcenv.importing.intervals import MINUTE, Intervals, lengths_of, on_slots
from dcenv.importing.job import ImportJob
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.scenario.series import counted, listed
from dcenv.tables import Table

_TIME = re.compile(r"^(mtu|date ?time)\b")
_PRICE = re.compile(r"^(day[- ]ahead )?price\b.*/mwh")
_TYPE = re.compile(r"^production ?type$")
_OUTPUT = re.compile(r"^generation \(mw\)|^actualgenerationoutput")
_OUTPUT_OF_TYPE = re.compile(r"(.*?)[\s-]+actual\s+aggregated", re.IGNORECASE)
_AREA = re.compile(r"^area$|^areadisplayname$")


def prices(job: ImportJob) -> pd.DataFrame:
    files, currencies = [], set()
    for table in _exports(job, _PRICE):
        check_auction(job, table)
        column = chosen(job, table, "column", _PRICE)
        per_mwh = table.numbers(column, allow_missing=True)
        starts, lengths = _intervals(job, table, np.isnan(per_mwh))
        job.note_read(table, f"{counted(len(table), 'row')} of {column!r}")
        files.append(Intervals(table, starts, lengths, per_mwh / 1000))
        named = set(table.text("currency")[~np.isnan(per_mwh)]) - {""} if table.find("currency") else None
        currencies |= {name.upper() for name in named or re.findall(r"(\w+)/mwh", fold(column))}
    if len(currencies) > 1:
        raise InputError(
            f"{job.files[0]} has prices in {listed(sorted(currencies))}. Import each with --where "
            "Currency=... "
            "and its own --exchange-rate."
        )
    job.note("Prices per MWh were converted to prices per kWh.")
    note_currency(job, currencies)
    return on_slots(job, files)


def _exports(job: ImportJob, values: re.Pattern[str]) -> Iterator[Table]:
    for table in tables_in(job, [_TIME, values], "dmy"):
        if (area := table.find(_AREA)) and len(areas := table.distinct(area)) > 1:
            raise InputError(
                f"{table.source.path} holds the areas {listed(areas)}. "
                f"Choose one: --where '{area}={areas[0]}'."
            )
        yield table


def check_auction(job: ImportJob, table: Table) -> None:
    """Some zones have two auctions a day, of which the first is the one that couples Europe's markets."""
    names = set(table.text("sequence")) if table.find("sequence") and table.find(_TIME) else ()
    numbered = sorted(name for name in names if re.search(r"\d", name))
    if len(numbered) > 1:
        raise InputError(
            f"{table.source.path} holds the auctions {listed(numbered)}. "
            f"Choose one: --where 'Sequence={numbered[0]}'."
        )
    if numbered and (number := re.sub(r"\D", "", numbered[0])) != "1":
        job.note(
            f"The prices in {table.source.path} are those of Sequence {number}, a secondary auction "
            "(EXAA's, in Germany and Austria). The main day-ahead auction, Sequence 1, is published later."
        )


def _intervals(job: ImportJob, table: Table, unused: Array) -> tuple[Array, Array]:
    """Each row's start and length. A file can change from hours to quarters, as the markets did."""
    column = table.find(_TIME)
    if column is None:
        raise InputError(f"{table.source.path} has no MTU column, so is no ENTSO-E export. Try the kind csv.")
    starts = times_of(job, table, column, unused=unused)
    if table.source.assumed_utc:
        raise InputError(f"{table.source.path}: {column} names no time zone. Pass --timezone, such as CET.")
    if table.find("ResolutionCode"):
        codes = pd.Series(table.text("ResolutionCode"), dtype="str")
        minutes = codes.str.extract(r"PT(\d+)M")[0].to_numpy(float)
    else:
        # Only the minutes count, as the hours jump when the clocks change.
        cells = pd.Series(table.text(column), dtype="str")
        ends = cells.str.extract(r"\d:(\d\d).* [-–] .*?\d:(\d\d)").to_numpy(float)
        minutes = (ends[:, 1] - ends[:, 0] - 1) % 60 + 1
    if np.isnan(minutes).any():
        return starts, lengths_of(job, table, starts)
    return starts, (minutes.astype(np.int64) * MINUTE).astype("timedelta64[us]")


def generation(job: ImportJob) -> pd.DataFrame:
    files = []
    for table in _exports(job, re.compile("actual aggregated|production ?type")):
        table, starts, lengths, mix = (_by_row if table.find(_TYPE) else _by_column)(job, table)
        job.note_read(
            table, f"{counted(len(table), 'interval')} of {counted(mix.shape[1], 'production type')}"
        )
        if (mix < 0).any(axis=None):
            job.note("Negative generation, a plant's own use, was taken as none.")
        mix = mix.clip(lower=0)
        rates = _intensity(job, mix) if job.series_kind == "carbon" else _source_kw(job, mix)
        files.append(Intervals(table, starts, lengths, rates))
    return on_slots(job, files)


def _megawatts(table: Table, column: str) -> Array:
    """A cell of n/e says that no output is expected. Any other without a number is unknown."""
    not_expected = pd.Series(table.text(column), dtype="str").str.lower() == "n/e"
    return np.where(not_expected, 0.0, table.numbers(column, allow_missing=True))


def _note_idle(job: ImportJob, kinds: list[str]) -> None:
    if kinds:
        job.note(f"Left out {listed(kinds)}, with no output in any row.")


def _reported(job: ImportJob, mix: pd.DataFrame) -> pd.DataFrame:
    """Without the types that never give power."""
    _note_idle(job, list(mix.columns[~(mix > 0).any()]))
    mix = mix.loc[:, (mix > 0).any()]
    if mix.empty:
        raise InputError(f"{job.files[0]} has no generation by production type. Check the download.")
    return mix


def _by_column(job: ImportJob, table: Table) -> tuple[Table, Array, Array, pd.DataFrame]:
    types = {found[1]: name for name in table.columns if (found := _OUTPUT_OF_TYPE.match(name))}
    mix = _reported(job, pd.DataFrame({kind: _megawatts(table, name) for kind, name in types.items()}))
    return table, *_intervals(job, table, ~(mix > 0).any(axis=1).to_numpy()), mix


def _by_row(job: ImportJob, table: Table) -> tuple[Table, Array, Array, pd.DataFrame]:
    types, output = table.text(table.find(_TYPE) or ""), table.find(_OUTPUT) or "Generation (MW)"
    columns, spans = {}, []
    for kind in dict.fromkeys(types):
        rows = table.select(types == kind)
        megawatts = _megawatts(rows, output)
        if not (megawatts > 0).any():
            continue
        starts, lengths = _intervals(job, rows, ~(megawatts > 0))
        span = pd.DataFrame({"line": rows.lines, "length": lengths, kind: megawatts}, starts)[
            ~np.isnat(starts)
        ]
        if (again := span.index.duplicated()).any():
            place = table.source.place(span["line"][again].iloc[0])
            raise InputError(f"{place}: a second row of {kind} for that time. Remove one.")
        columns[kind] = span.pop(kind)
        spans.append(span)
    _note_idle(job, [kind for kind in dict.fromkeys(types) if kind not in columns])
    mix = _reported(job, pd.DataFrame(columns))
    first_rows = pd.concat(spans).groupby(level=0).first().sort_values("line")
    kept = table.select(np.isin(table.lines, first_rows["line"]))
    return kept, first_rows.index.to_numpy(), first_rows["length"].to_numpy(), mix.reindex(first_rows.index)


def _source_kw(job: ImportJob, mix: pd.DataFrame) -> Array:
    source = fold(job.options.source or "")
    types = [kind for kind in mix if fold(kind) == source] or [
        kind for kind in mix if source in fold(kind).split()
    ]
    if not types:
        problem = (
            f"has no output from {job.options.source!r}" if source else "has several types; pass --source"
        )
        raise InputError(f"{job.files[0]} {problem}. {suggest(job.options.source or '', mix.columns)}")
    job.note(f"The output of {listed(types)} was converted from MW to kW.")
    if not (job.options.peak_kw or job.options.scale):
        job.note("That is the whole area's output. --peak-kw sizes it to a site's own plant.")
    return mix[types].sum(axis=1, skipna=False).to_numpy() * 1000


def _key(production_type: str) -> str:
    return fold(production_type.replace("-", " "))


# Direct and life-cycle g/kWh as CarbonCast uses them, and the ENTSO-E types that each stands for.
_FUELS = (
    (
        760,
        820,
        "fossil hard coal, fossil brown coal/lignite, fossil coal-derived gas, fossil oil shale, fossil peat",
    ),
    (370, 490, "fossil gas"),
    (406, 650, "fossil oil"),
    (575, 700, "other, waste"),
    (0, 230, "biomass, other renewable"),
    (0, 45, "solar"),
    (0, 38, "geothermal"),
    (0, 24, "hydro run-of-river and poundage, hydro run-of-river and pondage, hydro water reservoir, marine"),
    (0, 12, "nuclear"),
    (0, 11, "wind onshore, wind offshore"),
)
_FACTORS = {
    "direct": {_key(kind): direct for direct, _, kinds in _FUELS for kind in kinds.split(", ")},
    "lifecycle": {_key(kind): lifecycle for _, lifecycle, kinds in _FUELS for kind in kinds.split(", ")},
}
# What storage gives back was generated, and counted, earlier.
_STORAGE = ("hydro pumped storage", "energy storage")


def _intensity(job: ImportJob, megawatts: pd.DataFrame) -> Array:
    """kg/kWh by row; NaN where any type's output is unknown, or nothing is generated."""
    usual = _FACTORS[job.options.factors]
    given = {_key(kind): grams for kind, grams in job.options.factor.items()}
    known = [*usual, *_STORAGE, *map(_key, megawatts.columns)]
    for kind in given.keys() - known:
        raise InputError(f"--factor names {kind!r}, which is no production type. {suggest(kind, known)}")
    factors = usual | given
    used = {kind: factors[_key(kind)] for kind in megawatts if _key(kind) in factors}
    for kind in megawatts.columns.difference(list(used)):
        if _key(kind) not in _STORAGE:
            raise InputError(
                f"No emission factor is known for {kind!r}. Pass --factor '{kind}=GRAMS_PER_KWH'."
            )
        job.note(f"{kind} is storage, and was left out of the mix.")
    stated = ", ".join(f"{kind} {grams:g}" for kind, grams in used.items())
    job.note(f"Emission factors ({job.options.factors}, g/kWh): {stated}. Imported power is not counted.")
    mix = megawatts[list(used)].to_numpy()
    total = mix.sum(axis=1)
    return mix @ np.array(list(used.values()), float) / np.where(total > 0, total, np.nan) / 1000
