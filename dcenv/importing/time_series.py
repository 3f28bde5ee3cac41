"""Imports a column of any table of times, and the downloads that are such tables."""

import json
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from dcenv.importing.columns import called, chosen, tables_in, time_column
from dcenv.importing.conventions import OPEN_METEO, Publisher, check_not_summed, publisher_of
from dcenv.importing.currencies import note_currency
from dcenv.importing.entsoe import check_auction
from dcenv.importing.intervals import HOUR, Intervals, held, on_slots
from dcenv.importing.job import ImportJob
from dcenv.importing.row_times import row_times
from dcenv.importing.time_columns import END, is_date, is_unix, parts_of, with_dates, words
from dcenv.importing.units import as_rates, currency_texts, values_of
from dcenv.importing.wide import SeriesColumns, by_hour
from dcenv.model import cooling
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.model.spec import ModelledSeries
from dcenv.scenario.series import counted
from dcenv.tables import Table
from dcenv.tables.times import fixed_offset_advice

_NO_DATA = (-999, -9999, -99999)
_FEW_REPEATS = 0.05


def _column_intervals(
    job: ImportJob,
    table: Table,
    column: str,
    *,
    unit: str | None = None,
    zone: str | None = None,
    time: str | None = None,
    publisher: Publisher | None = None,
) -> Intervals:
    """`unit`, `zone` and `publisher` are what the kind of file says."""
    values, units = values_of(job, table, column)
    values = _without_codes(job, table, values)
    time = time or time_column(job, table)
    job.note_read(table, f"{counted(len(table), 'row')} of {column!r} by {time!r}")
    publisher = publisher_of(table, parts_of(table, time), column, publisher)
    starts, lengths = row_times(job, table, time, zone, publisher, np.ones(len(table), bool))
    for text in table.source.notes:
        job.note(text)
    _check_skipped(job, table, np.isnat(starts), values)
    if publisher and publisher.name == "ERA5":
        check_not_summed(table, column, starts, values)
    rates = as_rates(job, table, column, values, units, lengths / HOUR, unit)
    if job.unit_kind == "price":
        note_currency(job, [publisher.currency if publisher else "", *currency_texts(table, column)])
    kept = ~np.isnat(starts) | np.isnan(values)
    return Intervals(table.select(kept), starts[kept], lengths[kept], rates[kept])


def _check_skipped(job: ImportJob, table: Table, skipped: Array, values: Array) -> None:
    """A row at an hour that never was pads its day, or shows that the file's clock has no summer time."""
    if not len(rows := np.flatnonzero(skipped & ~np.isnan(values))):
        return
    if job.options.skipped_hour:
        first = table.source.place(table.lines[rows[0]])
        job.note(f"Left out {counted(len(rows), 'row')} at an hour that the clocks skipped, as at {first}.")
        return
    repeats = np.diff(values) == 0
    advice = "If it only pads its day to 24 hours, pass --skipped-hour drop. "
    advice += fixed_offset_advice(table.source.hints)
    if repeats[max(rows[0] - 1, 0) : rows[0] + 1].any() and repeats.mean() < _FEW_REPEATS:
        advice = (
            "It repeats the row beside it, so it seems only to pad its day to 24 hours. Delete it, or pass "
            "--skipped-hour drop."
        )
    raise table.error(int(rows[0]), f"the clocks skipped this row's time. {advice}")


def _without_codes(job: ImportJob, table: Table, values: Array) -> Array:
    """Weather files write -999 for no data, and say so in their title."""
    titles = " ".join(" ".join(row) for row in table.source.titles)
    for code in _NO_DATA:
        if not (rows := values == code).any():
            continue
        if re.search(rf"{code}\b", titles):
            job.note(f"{code} stands for no value, as the title says.")
            values = np.where(rows, np.nan, values)
        else:
            job.note(
                f"{counted(int(rows.sum()), 'row')} had {code}, which was kept. "
                "If it means no data, empty those cells."
            )
    return values


def any_table(
    job: ImportJob, publisher: Callable[[Table], Publisher | None] = lambda _: None
) -> pd.DataFrame:
    """`publisher` knows files whose names alone would not tell whose they are."""
    options, files = job.options, []
    named = [
        name for name in (options.column, *(options.time_column or "").split("+"), *options.where) if name
    ]
    for table in tables_in(job, named):
        check_auction(job, table := with_dates(job, table))
        table, time, column = by_hour(job, table) or _series_in(job, table)
        files.append(held(job, _column_intervals(job, table, column, time=time, publisher=publisher(table))))
    return on_slots(job, files)


def _series_in(job: ImportJob, table: Table) -> SeriesColumns:
    time = time_column(job, table)
    unused = {*parts_of(table, time), *map(table.find, job.options.where)}
    others = [name for name in table.columns if name not in unused]
    if len(others) > 1 and not job.options.column:
        others = [name for name in others if _may_hold_values(table, name)]
    label = called(table, job.target.rpartition(":")[2]) if job.series_kind == "forecast" else None
    usual = [job.target, *(others if len(others) == 1 else ()), *filter(None, [label])]
    return SeriesColumns(table, time, chosen(job, table, "column", *usual))


def _may_hold_values(table: Table, column: str) -> bool:
    """Not if it holds words, or the ends of the intervals."""
    cells = [cell for cell in table.sample().text(column) if re.search(r"\w", cell)]
    if any(
        re.fullmatch(r"[-+−(]?[$€£]?[\d.,' ]*\d(?![-:/\d.,]).*", cell) and not is_date(cell) for cell in cells
    ):
        return not (END.search(words(column)) and is_unix(cells[0]))
    return all(fold(cell) in ("n/a", "n/e", "na", "nan", "null", "unavailable", "unknown") for cell in cells)


def electricity_maps(job: ImportJob) -> pd.DataFrame:
    basis = "direct" if job.options.factors == "direct" else "lca|life ?cycle"
    intensity = re.compile(rf"^carbon intensity.*({basis})")
    files = [
        _column_intervals(job, table, chosen(job, table, "column", intensity), unit="g/kWh")
        for table in tables_in(job, [job.options.column or intensity])
    ]
    return on_slots(job, files)


def renewables_ninja(job: ImportJob) -> pd.DataFrame:
    files = []
    for table in tables_in(job, ["time", "local_time", "electricity"]):
        column = chosen(job, table, "column", "electricity", "output")
        if (
            job.series_kind == "renewable"
            and fold(column) not in ("electricity", "output")
            and not job.options.peak_kw
        ):
            raise InputError(
                f"{table.source.path}: {column} is not a plant's output in kW. Size it with --peak-kw."
            )
        if job.options.time_column is None:
            table.require("time")
        # Its time is UTC, unless nothing is left of the download to show that and the user knows better.
        is_utc = table.find("local_time") or table.source.titles or not job.options.timezone
        zone = "UTC" if is_utc and fold(job.options.time_column or "time") == "time" else None
        files.append(_column_intervals(job, table, column, unit="kW", zone=zone))
    return on_slots(job, files)


_ONLY_FORECASTS = (
    "A forecast must be what was known the day before. Measured weather here would flatter every policy."
)


def open_meteo(job: ImportJob) -> pd.DataFrame:
    if (job.series_kind == "forecast") == bool(job.options.cooling):
        raise InputError(
            f"--as {job.target}: pue and water need --cooling air or --cooling evaporative, and a forecast "
            "takes neither."
        )
    files, variable = [], job.options.column or job.target.rpartition(":")[2]
    wanted = re.compile("^temperature" if job.options.cooling else f"^{re.escape(fold(variable))}")
    for table in tables_in(job, [re.compile("^time$"), wanted]):
        if job.options.cooling:
            files.append(_cooling(job, job.options.cooling, table))
            continue
        others = [name for name in table.columns if fold(name) != "time"]
        usual = [*filter(None, [called(table, variable)]), *(others if len(others) == 1 else ())]
        column = chosen(job, table, "column", *usual)
        files.append(_column_intervals(job, table, column, publisher=OPEN_METEO))
    job.note(_call_modelled(job) if job.options.cooling else _ONLY_FORECASTS)
    return on_slots(job, files)


def _cooling(job: ImportJob, kind: str, table: Table) -> Intervals:
    def weather(pattern: str, what: str, low: float, high: float) -> Intervals:
        if (column := table.find(re.compile(pattern))) is None:
            raise InputError(f"{table.source.path} has no {what}. Download the weather with it.")
        rows = _column_intervals(job, table, column)
        if re.search(r"\(\W*f\)|fahrenheit", fold(f"{column} ({table.source.units.get(column)})")):
            job.note(f"{column!r} was converted to °C.")
            rows = rows._replace(rates=(rows.rates - 32) / 1.8)
        for row in np.flatnonzero((rows.rates < low) | (rows.rates > high))[:1]:
            raise table.error(row, f"{column} is outside {low} to {high}. Check its unit: °C, and percent.")
        return rows

    air = weather(r"^(air )?temperature( 2 ?m)?( ?\(|$)", "temperature_2m", -90, 60)
    humidity = np.full(len(air.rates), 50.0)  # air cooling does not depend on it
    if kind != "air":
        humidity = weather(r"^relative ?humidity( 2 ?m)?( ?\(|$)", "relative_humidity_2m", 0, 100).rates
        if not (humidity > 1).any():
            raise InputError(f"{table.source.path}: the humidity is never above 1. It must be in percent.")
    law = cooling.pue if job.series_kind == "pue" else cooling.water
    return air._replace(rates=law(kind, air.rates, humidity))


def _call_modelled(job: ImportJob) -> str:
    """Have the scenario say so, for every later output."""
    method = cooling.METHOD.format(job.options.cooling)
    if ModelledSeries(series=job.target, method=method) not in job.spec.modelled:
        series = json.dumps(job.target, ensure_ascii=False)
        job.new_keys += f'\n[[modelled]]\nseries = {series}\nmethod = "{method}"\n'
    return f"{job.target} is modelled, not measured: {method}. Plans will know it a day ahead."
