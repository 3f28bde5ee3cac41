"""How busy the GPUs were, and what whole jobs went through: waits, pauses and restarts."""

import math
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.report.blocks import Block, Cell, Chart, Key, Section, TableBlock
from dcenv.report.charts import Plot
from dcenv.report.scales import Scale
from dcenv.report.study import Case, Row, Study
from dcenv.report.wording import MISSING, amount, duration, listing, percent
from dcenv.scenario.series import counted

_MOSTLY_IDLE = 0.5
_MOST_CLASSES = 6
_WAIT_TICKS = {
    60.0: "1 min",
    600.0: "10 min",
    3600.0: "1 h",
    21600.0: "6 h",
    172800.0: "2 d",
    1728000.0: "20 d",
}
_SHARES = Scale(0, 1, {part / 4: f"{25 * part}%" for part in range(5)}, "share of jobs that had started")


class UsageFigure(NamedTuple):
    title: str
    unit: str
    cell: Callable[[Row], Cell]


def _pools(study: Study) -> list[str]:
    """The kinds of GPUs that have work. Older results do not say how busy they were."""
    fleet = study.results.fleet
    kinds = {"training": fleet.classes, "inference": fleet.services}
    return [kind for kind, work in kinds.items() if work and f"{kind}_busy" in study.results.summary]


def figures_of(study: Study) -> list[UsageFigure]:
    def plain(title: str, unit: str, metric: str, spelled: Callable[[float], str] = amount) -> UsageFigure:
        return UsageFigure(title, unit, lambda row: Cell(spelled(row[metric])))

    def restart_cost(row: Row) -> Cell:
        return Cell(MISSING if row["policy"] in study.fluid else amount(row["restart_cost"]))

    busy = [
        plain(f"{kind.capitalize()} GPUs", "share busy", f"{kind}_busy", percent) for kind in _pools(study)
    ]
    if not study.has_jobs:
        return busy
    return [
        UsageFigure("Mean wait", "of jobs that started", _mean_wait),
        plain("Pauses", "a day", "job_pauses"),
        plain("Restarts", "GPU-hours a day", "restart_gpu_hours"),
        UsageFigure("Restart cost", study.money_unit, restart_cost),
        plain("Stops", "a day", "job_stops"),
        plain("Work undone", "GPU-hours a day", "undone_gpu_hours"),
        *busy,
    ]


def _mean_wait(row: Row) -> Cell:
    """A policy could shorten it by never starting a job, so those stand beside it."""
    unstarted = row.get("never_started", 0)
    return Cell(duration(row["job_wait_s"]), f"{unstarted:,} never started" * bool(unstarted))


def busy_words(study: Study, who: str, rows: Sequence[Row]) -> str:
    """How busy the pools were in these rows, and what it means for a saving if they were mostly idle."""
    shares = {kind: sorted(row[f"{kind}_busy"] for row in rows) for kind in _pools(study)}
    if not shares:
        return ""
    first, *others = (
        (kind, " to ".join(dict.fromkeys([f"{each[0]:.0%}", f"{each[-1]:.0%}"])))
        for kind, each in shares.items()
    )
    text = f"Under {who}, {first[0]} GPUs were {first[1]} busy"
    text += "".join(f", and {kind} GPUs {share}" for kind, share in others) + "."
    if idle := [kind for kind, each in shares.items() if each[0] < _MOSTLY_IDLE]:
        which = f"{idle[0]} GPUs" if len(idle) < len(shares) else "GPUs"
        text += f" Where most {which} are idle, shifting their work is easy: a busier fleet may save less."
    return text


def _speed(study: Study, row: Row) -> float:
    """Training's mean share of full speed; NaN with no power curve. Not for sweeps, whose pools may vary."""
    fleet = study.results.fleet
    if not (fleet.least_power_cap < 1).any():
        return math.nan
    restarts, undone = np.nan_to_num([row["restart_gpu_hours"], row["undone_gpu_hours"]])
    working = 24 * fleet.training_gpus.sum() * row["training_busy"] - restarts
    return round((row["done_gpu_hours"] + undone) / working, 6) if working > 1e-9 else math.nan


def delay_words(case: Case, policy: str, baseline: str | None) -> str:
    """For the first screen: a saving can be bought with waits and slower work that are not yet late."""
    ours, theirs = case.rows[policy], case.rows[baseline or policy]
    compared = baseline not in (None, policy, *case.study.fluid)
    clauses = []
    if math.isfinite(ours["job_wait_s"]):
        against = f" ({baseline}: {duration(theirs['job_wait_s'])})" * compared
        clauses.append(f"jobs waited {duration(ours['job_wait_s'])} on average to start{against}")
    if unstarted := ours.get("never_started"):
        against = f" ({baseline}: {theirs['never_started']:,})" * compared
        clauses.append(f"{counted(unstarted, 'job')} had not started when the run ended{against}")
    if (speed := _speed(case.study, ours)) < 0.995:
        against = f" ({baseline}: {percent(_speed(case.study, theirs))})" * compared
        clauses.append(f"power caps held training to {percent(speed)} of full speed{against}")
    return f"Under {policy}, {', and '.join(clauses)}." * bool(clauses)


def usage_section(study: Study, blocks: Sequence[Block]) -> Section:
    lead = "A GPU is busy while it trains, or is in an instance."
    if not study.has_jobs:
        return Section("How busy the GPUs were", lead, blocks, "GPUs")
    lead = (
        "A wait lasts from a job's submission to its first start. A job that resumes after a pause holds its"
        " GPUs through a restart, and does no work. One that cannot pause is stopped where it loses its GPUs"
        " or power, and its work is undone. A GPU is busy while it trains or restarts, or is in an instance."
        " The run began with empty GPUs, so its first days are quieter than the rest."
    )
    return Section("Jobs and GPUs", lead, blocks, "Jobs")


def usage(case: Case) -> Section:
    """A row for each policy, and with whole jobs a chart of each class's waits."""
    study, figures = case.study, figures_of(case.study)
    if not figures:
        return usage_section(study, [])
    waits = waits_by_policy(case)
    if study.has_jobs:
        started = UsageFigure("Jobs started", "a day", lambda row: Cell(amount(row["jobs_started"])))
        longest = UsageFigure("Longest wait", "of all jobs", lambda row: _longest(waits.get(row["policy"])))
        figures = [started, figures[0], longest, *figures[1:]]
    if (study.results.fleet.least_power_cap < 1).any():
        figures.append(
            UsageFigure("Speed", "under power caps", lambda row: Cell(percent(_speed(study, row))))
        )
    columns = [Cell("Policy"), *(Cell(one.title, one.unit) for one in figures)]
    rows = [
        [Cell.of(study.looks[label]), *(one.cell(case.rows[label]) for one in figures)]
        for label in case.in_order
    ]
    blocks: list[Block] = [TableBlock("", columns, rows)]
    if waits:
        counts = next(iter(waits.values()))["class"].value_counts()
        shown = [name for name in study.results.fleet.classes if name in counts.index[:_MOST_CLASSES]]
        more = f"One of the {len(shown)} classes with the most jobs, of {len(counts):,}." * (
            len(counts) > len(shown)
        )
        blocks.append(Key([study.looks[label] for label in waits]))
        blocks += [_wait_chart(study, waits, name, more) for name in shown]
    return usage_section(study, blocks)


def waits_by_policy(case: Case) -> dict[str, pd.DataFrame]:
    """Each job's `class`, whether it `started`, and its `wait_s`: until the run ended, if it did not."""
    results = case.study.results
    if results.jobs is None:
        return {}
    jobs = case.part_of(results.jobs)
    end_s = results.fleet.start_s(date.fromisoformat(case.days["day"].max()) + timedelta(days=1))
    submit_s, start_s = (
        (
            pd.to_datetime(jobs[name], format="ISO8601", utc=True) - pd.Timestamp(0, tz="UTC")
        ).dt.total_seconds()
        for name in ("submit", "start")
    )
    waits = jobs[["class"]].assign(started=start_s.notna(), wait_s=start_s.fillna(end_s) - submit_s)
    return {label: own for label in case.in_order if len(own := waits[jobs["policy"] == label])}


def _longest(waits: pd.DataFrame | None) -> Cell:
    if waits is None:
        return Cell(MISSING)
    longest = int(waits["wait_s"].argmax())
    return Cell(
        duration(waits["wait_s"].iloc[longest]), "" if waits["started"].iloc[longest] else "and not over"
    )


def started_within(waits: pd.DataFrame, seconds: Array) -> Array:
    """The share of all these jobs that started so soon. One that never did counts in the whole alone."""
    started = np.sort(waits.loc[waits["started"], "wait_s"].to_numpy())
    return np.searchsorted(started, seconds + 1e-3, side="right") / len(waits)


def _wait_chart(study: Study, waits: dict[str, pd.DataFrame], name: str, more: str) -> Chart:
    own = {label: jobs for label, every in waits.items() if len(jobs := every[every["class"] == name])}
    longest_s = max(3600.0, *(jobs["wait_s"].max() for jobs in own.values()))
    longest_s = next((at for at in _WAIT_TICKS if at >= longest_s), longest_s)
    ticks = {at: text for at, text in _WAIT_TICKS.items() if at <= longest_s}
    seconds = np.geomspace(min(ticks), longest_s, 120)
    plot = Plot(Scale(seconds[0], longest_s, ticks, "time since submission", log=True), _SHARES)
    for label, jobs in own.items():
        shares = started_within(jobs, seconds)
        plot.line(seconds, shares, study.looks[label])
        plot.points(seconds[[0, -1]], shares[[0, -1]], study.looks[label], size=6)
    never = [f"{count:,} under {label}" for label, jobs in own.items() if (count := (~jobs["started"]).sum())]
    note = f"{counted(max(map(len, own.values())), 'job')}."
    if never:
        note += f" Those that never started keep a line below 100%: {listing(never, 4)}."
    return plot.chart(f"Waits: {name}", note=f"{note} {more}".rstrip())
