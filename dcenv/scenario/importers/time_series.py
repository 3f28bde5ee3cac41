"""Imports a column of any table of times, and the downloads that are such tables."""

import re

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.scenario.importers.changes import held
from dcenv.scenario.importers.columns import called, chosen, filtered, time_column
from dcenv.scenario.importers.conventions import Publisher, check_not_summed, publisher_of
from dcenv.scenario.importers.currencies import note_currency
from dcenv.scenario.importers.entsoe import check_auction
from dcenv.scenario.importers.intervals import HOUR, Intervals, on_slots
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.row_times import row_times
from dcenv.scenario.importers.serial_dates import with_dates
from dcenv.scenario.importers.time_columns import END, is_date, is_unix, parts_of, words
from dcenv.scenario.importers.units import as_rates, currency_texts, values_of
from dcenv.scenario.importers.wide import Series, by_hour
from dcenv.scenario.series import counted
from dcenv.tables import Table, read_table
from dcenv.tables.zones import fixed_offset_advice

_NO_DATA = (-999, -9999, -99999)
_FEW_REPEATS = 0.05


def column_intervals(
    job: Job,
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


def _check_skipped(job: Job, table: Table, skipped: Array, values: Array) -> None:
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


def _without_codes(job: Job, table: Table, values: Array) -> Array:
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


def any_table(job: Job) -> pd.DataFrame:
    options, files = job.options, []
    named = [
        name for name in (options.column, *(options.time_column or "").split("+"), *options.where) if name
    ]
    for path in job.files:
        table = with_dates(job, filtered(job, read_table(path, named, job.hints())))
        check_auction(job, table)
        table, time, column = by_hour(job, table) or _series_in(job, table)
        files.append(held(job, column_intervals(job, table, column, time=time)))
    return on_slots(job, files)


def _series_in(job: Job, table: Table) -> Series:
    time = time_column(job, table)
    unused = {*parts_of(table, time), *map(table.find, job.options.where)}
    others = [name for name in table.columns if name not in unused]
    if len(others) > 1 and not job.options.column:
        others = [name for name in others if _may_hold_values(table, name)]
    label = called(table, job.target.rpartition(":")[2]) if job.series_kind == "forecast" else None
    usual = [job.target, *(others if len(others) == 1 else ()), *filter(None, [label])]
    return Series(table, time, chosen(job, table, "column", *usual))


def _may_hold_values(table: Table, column: str) -> bool:
    """Not if it holds words, or the ends of the intervals."""
    cells = [cell for cell in table.sample().text(column) if re.search(r"\w", cell)]
    if any(
        re.fullmatch(r"[-+−(]?[$€£]?[\d.,' ]*\d(?![-:/\d.,]).*", cell) and not is_date(cell) for cell in cells
    ):
        return not (END.search(words(column)) and is_unix(cells[0]))
    return all(fold(cell) in ("n/a", "n/e", "na", "nan", "null", "unavailable", "unknown") for cell in cells)


def electricity_maps(job: Job) -> pd.DataFrame:
    basis = "direct" if job.options.factors == "direct" else "lca|life ?cycle"
    intensity = re.compile(rf"^carbon intensity.*({basis})")
    files = []
    for path in job.files:
        table = filtered(job, read_table(path, [job.options.column or intensity], job.hints()))
        column = chosen(job, table, "column", intensity)
        files.append(column_intervals(job, table, column, unit="g/kWh"))
    return on_slots(job, files)


def renewables_ninja(job: Job) -> pd.DataFrame:
    files = []
    for path in job.files:
        table = filtered(job, read_table(path, ["time", "local_time", "electricity"], job.hints()))
        column = chosen(job, table, "column", "electricity", "output")
        if (
            job.series_kind == "renewable"
            and fold(column) not in ("electricity", "output")
            and not job.options.peak_kw
        ):
            raise InputError(f"{path}: {column} is not a plant's output in kW. Size it with --peak-kw.")
        if job.options.time_column is None:
            table.require("time")
        # Its time is UTC, unless nothing is left of the download to show that and the user knows better.
        is_utc = table.find("local_time") or table.source.titles or not job.options.timezone
        zone = "UTC" if is_utc and fold(job.options.time_column or "time") == "time" else None
        files.append(column_intervals(job, table, column, unit="kW", zone=zone))
    return on_slots(job, files)
