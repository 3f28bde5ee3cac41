"""Imports a variable of an Open-Meteo download, CSV or JSON, as a forecast, or models cooling from it."""

import json
import re

import numpy as np
import pandas as pd

from dcenv.model import cooling
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.model.spec import ModelledSeries
from dcenv.scenario.importers.columns import called, chosen, filtered
from dcenv.scenario.importers.conventions import OPEN_METEO
from dcenv.scenario.importers.intervals import Intervals, on_slots
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.time_series import column_intervals
from dcenv.tables import Table, read_table

_ONLY_FORECASTS = (
    "A forecast must be what was known the day before. Measured weather here would flatter every policy."
)


def open_meteo(job: Job) -> pd.DataFrame:
    if (job.series_kind == "forecast") == bool(job.options.cooling):
        raise InputError(
            f"--as {job.target}: pue and water need --cooling air or --cooling evaporative, and a forecast "
            "takes neither."
        )
    files = []
    for path in job.files:
        variable = job.options.column or job.target.rpartition(":")[2]
        wanted = re.compile("^temperature" if job.options.cooling else f"^{re.escape(fold(variable))}")
        table = filtered(job, read_table(path, [re.compile("^time$"), wanted], job.hints()))
        if job.options.cooling:
            files.append(_cooling(job, job.options.cooling, table))
            continue
        others = [name for name in table.columns if fold(name) != "time"]
        usual = [*filter(None, [called(table, variable)]), *(others if len(others) == 1 else ())]
        column = chosen(job, table, "column", *usual)
        files.append(column_intervals(job, table, column, publisher=OPEN_METEO))
    job.note(_call_modelled(job) if job.options.cooling else _ONLY_FORECASTS)
    return on_slots(job, files)


def _cooling(job: Job, kind: str, table: Table) -> Intervals:
    def weather(pattern: str, what: str, low: float, high: float) -> Intervals:
        if (column := table.find(re.compile(pattern))) is None:
            raise InputError(f"{table.source.path} has no {what}. Download the weather with it.")
        rows = column_intervals(job, table, column)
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


def _call_modelled(job: Job) -> str:
    """Have the scenario say so, for every later output."""
    method = cooling.METHOD.format(job.options.cooling)
    if ModelledSeries(series=job.target, method=method) not in job.spec.modelled:
        series = json.dumps(job.target, ensure_ascii=False)
        job.new_keys += f'\n[[modelled]]\nseries = {series}\nmethod = "{method}"\n'
    return f"{job.target} is modelled, not measured: {method}. Plans will know it a day ahead."
