"""Runs policies under a list of settings, gathers what happened into `ResultTables`, and writes them."""

import json
import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dcenv.evaluation.breakdowns import PARTS, breakdown_tables
from dcenv.evaluation.breaking import breaking_point
from dcenv.evaluation.constraints import VIOLATED, worst_constraints
from dcenv.evaluation.day_tables import MOST_FLOW_ROWS, day_table, packed_column, wanted_tables
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy
from dcenv.evaluation.runner import PolicyRun, Runner
from dcenv.evaluation.summary import paired_differences, setting_differences, summarize
from dcenv.evaluation.tasks import PolicyFailure, RunSetup
from dcenv.model.contract import IntradayPolicy, Outcome
from dcenv.model.errors import InputError, PolicyError
from dcenv.model.fleet import Fleet
from dcenv.model.options import OutputOptions
from dcenv.model.scenario import Scenario
from dcenv.tables.writing import staged, write_csv
from dcenv.workers.provenance import source_digest, versions

log = logging.getLogger("dcenv")

RUN_FORMAT = 1


@dataclass(frozen=True, eq=False)
class ResultTables:
    """The tables of one `compare`, `replay`, `stress` or `sweep`."""

    summary: pd.DataFrame
    """A row per policy (and shock, or varied setting): the metrics' daily means and their intervals."""
    days: pd.DataFrame
    """The same, a row per day."""
    run: dict[str, Any]
    """Settings, versions, the input's hash, and any policy that failed."""
    fleet: Fleet
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Further tables by file name: `paired` differences, `bill`, `violations`, `sites`, and so on."""
    closeups: dict[str, Outcome] = field(default_factory=dict)
    """By policy, its worst test day in full: that of the highest penalty, and then total cost."""

    @property
    def sites(self) -> pd.DataFrame | None:
        """By policy, group and site: the `peak_mw` and `largest_step_mw` of the draw from the grid."""
        return self.tables.get("sites")

    @property
    def jobs(self) -> pd.DataFrame | None:
        """With whole jobs, a row for each by policy and group: its `site`, times and `pauses`. Else None."""
        return self.tables.get("jobs")

    @property
    def flows(self) -> pd.DataFrame | None:
        """With `flows=True`, each of `Outcome.flows` by policy, group, time and site. Else None."""
        return self.tables.get("flows")


def write_run(
    out: str | Path,
    inputs: Iterable[Path],
    tables: dict[str, pd.DataFrame],
    run: dict[str, Any],
    report: str,
    stale: Iterable[str] = (),
) -> None:
    """Write each table as CSV, `run.json` and `report.html`, all or none."""
    with staged(Path(out), inputs, stale) as folder:
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        (folder / "run.json").write_text(json.dumps(run, indent=2) + "\n", encoding="utf-8")
        (folder / "report.html").write_text(report, encoding="utf-8")


def run_experiment(
    command: str,
    scenario: Scenario,
    entries: list[NamedPolicy],
    setups: list[RunSetup],
    groups: list[str],
    journal: Journal,
) -> ResultTables:
    """`groups` names the columns that tell a policy's rows apart: `shock`, or the varied options."""
    start = time.perf_counter()
    wanted = wanted_tables(setups[0].scenario, setups[0].options)
    setups = [replace(setup, breakdowns=not groups, tables=wanted) for setup in setups]
    if "flows" in wanted:
        _refuse_too_many_flows(len(entries), setups)
    runner = Runner(entries, setups, journal)
    runner.run()
    failures = [runner.failures[one.label] for one in entries if one.label in runner.failures]
    # A policy that failed has no rows: a mean over the days before it did would compare with nothing.
    by_policy = [
        tracks for tracks in zip(*runner.tracks, strict=True) if tracks[0].named.label not in runner.failures
    ]
    if not by_policy:
        raise PolicyError("\n".join(map(describe_failure, failures)))
    for failure in failures:
        log.error(describe_failure(failure))
    series = list(_series([track for tracks in by_policy for track in tracks], groups))
    days = _days_table(series, wanted)
    fleet = setups[0].scenario.fleet
    summary = summarize(days, groups).join(
        worst_constraints(days, groups, [one.setup.scenario.fleet for one in series])
    )
    days = days.drop(columns=VIOLATED)
    tables = {"paired": paired_differences(days, groups)}
    if not groups:
        tables |= breakdown_tables(days, fleet)
        days = days.drop(columns=PARTS)
    elif "shock" not in groups:
        tables["differences"] = setting_differences(days, groups)
    for name in wanted:
        parts = (
            (one.key, one.setup.scenario.fleet, [row[packed_column(name)] for row in one.rows])
            for one in series
        )
        tables[name] = day_table(name, parts)
    if setups[0].breaking_points:
        tables["breaking_points"] = _breaking_points([tracks[0] for tracks in by_policy])
    run = describe_run(command, scenario, entries, setups, groups)
    run["options"] = {name: getattr(setups[0].options, name) for name in OutputOptions.names()}
    run |= {"tables": list(tables), "failures": failures, "seconds": round(time.perf_counter() - start, 1)}
    closeups = {tracks[0].named.label: tracks[0].closeup for tracks in by_policy if tracks[0].closeup}
    return ResultTables(summary, days, run, fleet, tables, closeups)


def describe_failure(failure: dict[str, Any]) -> str:
    return PolicyFailure(failure["error"]).describe(failure["policy"], failure["day"])


def _refuse_too_many_flows(policies: int, setups: list[RunSetup]) -> None:
    rows = policies * sum(
        len(one.shocks or [None])
        * len(one.split.test)
        * one.scenario.spec.slots
        * len(one.scenario.spec.sites)
        for one in setups
    )
    if rows > MOST_FLOW_ROWS:
        raise InputError(
            f"--flows would write {rows:,} rows; the limit is {MOST_FLOW_ROWS:,}. "
            "Run fewer policies, shocks or settings at once, or fewer days with --test-days."
        )


class _DaySeries(NamedTuple):
    """The days of one policy in one group, oldest first."""

    key: dict[str, Any]
    setup: RunSetup
    rows: tuple[dict[str, Any], ...]


def _series(tracks: list[PolicyRun], groups: list[str]) -> Iterator[_DaySeries]:
    for track in tracks:
        setup = track.setup.value
        for rows in zip(*(track.rows[index] for index in sorted(track.rows)), strict=True):
            known = setup.values | {"shock": rows[0]["shock"]}
            yield _DaySeries(
                {"policy": track.named.label} | {name: known[name] for name in groups}, setup, rows
            )


def _days_table(series: list[_DaySeries], tables: Iterable[str]) -> pd.DataFrame:
    rows = []
    for one in series:
        labels = one.key | {"epsilon": one.setup.options.epsilon}
        rows += [labels | row | labels for row in one.rows]
    unwanted = [*map(packed_column, tables), *({"shock"} - set(series[0].key))]
    return pd.DataFrame(rows).drop(columns=unwanted)


def _breaking_points(tracks: list[PolicyRun]) -> pd.DataFrame:
    rows = []
    for track in tracks:
        days = [track.curves[index] for index in sorted(track.curves)]
        epsilon, reacts = track.setup.value.options.epsilon, isinstance(track.named.policy, IntradayPolicy)
        judged = all(day[0]["power_judged"] for day in track.rows.values())
        rows += [
            {"policy": track.named.label}
            | breaking_point(kind, [day[kind] for day in days], epsilon, reacts, judged)
            for kind in days[0]
        ]
    return pd.DataFrame(rows)


def describe_run(
    command: str, scenario: Scenario, entries: list[NamedPolicy], setups: list[RunSetup], groups: list[str]
) -> dict[str, Any]:
    first = setups[0]
    # A swept key of the generator can add a series to measured ones.
    shown = max([scenario, *(one.scenario for one in setups)], key=lambda one: len(one.partly_synthetic))
    varied = {
        name: list(dict.fromkeys(one.values[name] for one in setups)) for name in groups if name != "shock"
    }
    return {
        "format": RUN_FORMAT,
        "command": command,
        "scenario": {
            "name": scenario.name,
            "title": shown.title,
            "currency": scenario.spec.currency,
            "synthetic": shown.synthetic,
            "partly_synthetic": list(shown.partly_synthetic),
            "modelled": list(scenario.modelled),
            "resampled": list(shown.spec.resampled),
            "realtime_sites": [site.name for site in scenario.spec.sites if site.market == "realtime"],
            "carry_over": scenario.spec.carry_over,
            "lead_hours": scenario.spec.lead_hours,
            "open_end": first.scenario.spec.ends_open,
            "sha256": scenario.digest(),
            "sites": list(first.scenario.fleet.sites),
            "slot_minutes": scenario.spec.slot_minutes,
        },
        "policies": {named.label: named.describe() for named in entries},
        "settings": first.options.deciding(),
        "groups": groups,
        "varied": {"shock": list(first.shocks)} if first.shocks else varied,
        "train_days": len(first.split.train),
        "test_days": len(first.split.test),
        "first_day": scenario.date_of(first.split.test[0]).isoformat(),
        "last_day": scenario.date_of(first.split.test[-1]).isoformat(),
        "versions": versions(),
        "source_sha256": source_digest(),
    }
