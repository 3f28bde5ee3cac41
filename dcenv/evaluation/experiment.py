"""Runs policies under a list of settings, gathers what happened into `ResultTables`, and writes them."""

import json
import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.evaluation.breakdowns import PARTS, breakdown_tables
from dcenv.evaluation.breaking import breaking_point
from dcenv.evaluation.constraints import VIOLATED, worst_constraints
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy
from dcenv.evaluation.runner import PolicyRun, Runner
from dcenv.evaluation.summary import paired_differences, summarize
from dcenv.evaluation.tasks import PolicyFailure, RunSetup
from dcenv.model.contract import IntradayPolicy, Outcome
from dcenv.model.errors import PolicyError
from dcenv.model.fleet import Fleet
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
    """Further tables by file name: `paired` differences, `bill`, `violations`, `breaking_points`."""
    closeups: dict[str, Outcome] = field(default_factory=dict)
    """By policy, its worst test day in full: that of the highest penalty, and then total cost."""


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
    setups = [replace(setup, breakdowns=not groups) for setup in setups]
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
    days = _days_table([track for tracks in by_policy for track in tracks], groups)
    fleet = setups[0].scenario.fleet
    summary = summarize(days, groups).join(worst_constraints(days, groups, fleet))
    days = days.drop(columns=VIOLATED)
    tables = {"paired": paired_differences(days, groups)}
    if not groups:
        tables |= breakdown_tables(days, fleet)
        days = days.drop(columns=PARTS)
    if setups[0].breaking_points:
        tables["breaking_points"] = _breaking_points([tracks[0] for tracks in by_policy])
    run = describe_run(command, scenario, entries, setups, groups)
    run |= {"failures": failures, "seconds": round(time.perf_counter() - start, 1)}
    closeups = {tracks[0].named.label: tracks[0].closeup for tracks in by_policy if tracks[0].closeup}
    return ResultTables(summary, days, run, fleet, tables, closeups)


def describe_failure(failure: dict[str, Any]) -> str:
    return PolicyFailure(failure["error"]).describe(failure["policy"], failure["day"])


def _days_table(tracks: list[PolicyRun], groups: list[str]) -> pd.DataFrame:
    rows = []
    leading = dict.fromkeys(["policy", *groups, "epsilon"])
    for track in tracks:
        options = vars(track.setup.value.options)
        labels = {"policy": track.named.label} | {name: options[name] for name in leading if name in options}
        for under_one_shock in zip(*(track.rows[index] for index in sorted(track.rows)), strict=True):
            rows += [leading | row | labels for row in under_one_shock]
    days = pd.DataFrame(rows)
    return days if "shock" in groups else days.drop(columns="shock")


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
    varied = {
        name: list(dict.fromkeys(getattr(one.options, name) for one in setups))
        for name in groups
        if name != "shock"
    }
    return {
        "format": RUN_FORMAT,
        "command": command,
        "scenario": {
            "name": scenario.name,
            "title": scenario.title,
            "currency": scenario.spec.currency,
            "synthetic": scenario.synthetic,
            "partly_synthetic": list(scenario.partly_synthetic),
            "modelled": list(scenario.modelled),
            "carry_over": scenario.spec.carry_over,
            "lead_hours": scenario.spec.lead_hours,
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
