"""Result tables whose rows come from each day's `Outcome`. Each is one entry in `DAY_TABLES`.

A worker packs a day's rows as text into that day's row of metrics, so they reach the journal and come back
from any kind of worker as the metrics do.
"""

import base64
import io
import zlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcenv.evaluation.plan_files import slot_texts
from dcenv.model.contract import Outcome
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.model.options import Options
from dcenv.model.scenario import Scenario

MOST_FLOW_ROWS = 5_000_000

Columns = dict[str, Any]
"""Lists or arrays of one length, of numbers or text."""


class DayTable(NamedTuple):
    rows: Callable[[Fleet, Outcome], Columns]
    """What one day adds."""
    wanted: Callable[[Scenario, Options], bool] = lambda scenario, options: True
    finish: Callable[[Fleet, pd.DataFrame], pd.DataFrame] = lambda fleet, rows: rows
    """Makes the table of one policy and group from the rows of all its days, oldest first."""


def _draws(fleet: Fleet, outcome: Outcome) -> Columns:
    draw = outcome.flows["grid_kw"] / 1000
    return {
        "site": fleet.sites,
        "peak_mw": draw.max(axis=1),
        "largest_step_mw": np.abs(np.diff(draw)).max(axis=1, initial=0),
        "first_mw": draw[:, 0],
        "last_mw": draw[:, -1],
    }


def _highest_draws(fleet: Fleet, rows: pd.DataFrame) -> pd.DataFrame:
    if fleet.spec.carry_over:
        at_midnight = (rows["first_mw"] - rows.groupby("site")["last_mw"].shift()).abs()
        rows = rows.assign(largest_step_mw=np.fmax(rows["largest_step_mw"], at_midnight))
    return rows.groupby("site", sort=False)[["peak_mw", "largest_step_mw"]].max().reset_index()


def _flows(fleet: Fleet, outcome: Outcome) -> Columns:
    starts = slot_texts(fleet, outcome.day.date, np.arange(fleet.slots)).tolist()
    places = {"time": np.repeat(starts, len(fleet.sites)), "site": np.tile(fleet.sites, fleet.slots)}
    return places | {name: flow.T.ravel() for name, flow in outcome.flows.items()}


def _jobs(fleet: Fleet, outcome: Outcome) -> Columns:
    jobs = Jobs.none(0) if outcome.jobs is None else outcome.jobs
    columns = {
        name: getattr(jobs, name)
        for name in ("work", "row", "site", "submit_s", "start_s", "end_s", "pauses")
    }
    return columns | {"day": np.full(len(jobs), outcome.day.date.toordinal())}


def _each_job_once(fleet: Fleet, rows: pd.DataFrame) -> pd.DataFrame:
    """As it ended, or as it stood when the run did."""
    rows = rows[rows["end_s"].notna() | (rows["day"] == rows["day"].max())]
    rows = rows.sort_values(["work", "row"], kind="stable", ignore_index=True)
    table = pd.DataFrame({"class": np.array(fleet.classes, object)[rows["work"]], "job": rows["row"]})
    table["site"] = np.array([*fleet.sites, None], object)[rows["site"]]
    for name in ("submit", "start", "end"):
        times = np.rint(rows[f"{name}_s"].to_numpy() * 1e3).astype("datetime64[ms]")
        table[name] = np.where(np.isnat(times), None, np.datetime_as_string(times, timezone="UTC"))  # type: ignore[call-overload]
    return table.assign(pauses=rows["pauses"])


DAY_TABLES = {
    "jobs": DayTable(_jobs, lambda scenario, options: scenario.spec.has_jobs, _each_job_once),
    "sites": DayTable(_draws, finish=_highest_draws),
    "flows": DayTable(_flows, wanted=lambda scenario, options: options.flows),
}
"""By the name of the file, which is also the key in `Results.tables`."""


def wanted_tables(scenario: Scenario, options: Options) -> tuple[str, ...]:
    return tuple(name for name, table in DAY_TABLES.items() if table.wanted(scenario, options))


def packed_column(name: str) -> str:
    """A day's row carries its rows of the table `name` here, until the table is made."""
    return f"packed_{name}"


def pack_tables(names: Iterable[str], fleet: Fleet, outcome: Outcome) -> dict[str, str]:
    return {packed_column(name): _pack(DAY_TABLES[name].rows(fleet, outcome)) for name in names}


def _pack(columns: Columns) -> str:
    arrays, buffer = {name: np.asarray(values) for name, values in columns.items()}, io.BytesIO()
    records = np.rec.fromarrays(list(arrays.values()), [(name, one.dtype) for name, one in arrays.items()])
    np.save(buffer, records, allow_pickle=False)
    return base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()


def _unpack(days: Iterable[str]) -> pd.DataFrame:
    records = [np.load(io.BytesIO(zlib.decompress(base64.b64decode(text)))) for text in days]
    # The columns of a day with no rows may be of any type.
    records = [day for day in records if len(day)] or records[:1]
    names = records[0].dtype.names
    return pd.DataFrame({name: np.concatenate([day[name] for day in records]) for name in names})


def day_table(name: str, parts: Iterable[tuple[dict[str, Any], Fleet, Iterable[str]]]) -> pd.DataFrame:
    """The table, from each policy and group's leading columns, its fleet, and its packed days."""
    tables = [(key, DAY_TABLES[name].finish(fleet, _unpack(days))) for key, fleet, days in parts]
    keys = pd.DataFrame([key for key, _ in tables])
    leading = keys.loc[keys.index.repeat([len(rows) for _, rows in tables])].reset_index(drop=True)
    return leading.join(
        pd.concat([rows for _, rows in tables if len(rows)] or [tables[0][1]], ignore_index=True)
    )
