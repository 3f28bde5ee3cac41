"""Experiment 3: solve time against samples and against sites."""

import pandas as pd

from dcenv.evaluation.verdicts import BORDERLINE, BROKE
from dcenv.model.colours import ALARM
from dcenv.report.blocks import Block, Cell, Chart, Key, Section, TableBlock
from dcenv.report.charts import Plot
from dcenv.report.palette import Symbol
from dcenv.report.scales import log_scale
from dcenv.report.study import Row
from dcenv.report.wording import amount, percent
from dcenv.reproduction.pages.settings import LOOKS
from dcenv.reproduction.stopwatch import FAILED, FINISHED, TIME_LIMIT
from dcenv.reproduction.tables import Reproduction
from dcenv.scenario.series import counted

_LIMIT = Symbol("time limit", ALARM, "dashes")
_NOTES = {
    "samples": "ulro-box and aro-box draw no samples, so N does not enter their programs. Past the days that"
    " there are, samples are synthetic: real residuals with noise added.",
    "sites": "Synthetic copies of the scenario's sites, with demand grown to match.",
}


def timing(result: Reproduction) -> Section:
    if result.timing.empty:
        return Section("3. Solve time", "", [])
    limits = result.run["timing"]
    lead = (
        f"CPU seconds to plan a day: the mean of up to {counted(limits['timed_days'], 'day')}, one plan at a"
        " time, without fitting, calibration or a first call's warm-up. A plan is stopped after"
        f" {limits['solve_limit_s']:g} s on the clock, and that method's larger sizes are not attempted."
        " The figures are in timing.csv."
    )
    axes = {str(against): rows for against, rows in result.timing.groupby("against", sort=False)}
    blocks: list[Block] = [Key([*(LOOKS[label] for label in result.timing["policy"].unique()), _LIMIT])]
    blocks += [_chart(against, rows) for against, rows in axes.items() if (rows["status"] == FINISHED).any()]
    if (axes["samples"]["status"] == FINISHED).any():
        blocks.append(_calibration(axes["samples"]))
    return Section(
        "3. Solve time", lead, [*blocks, *(_table(against, rows) for against, rows in axes.items())]
    )


def _chart(against: str, rows: pd.DataFrame) -> Chart:
    limit = rows["limit_seconds"].iloc[0]
    plot = Plot(
        log_scale(rows["size"], against), log_scale([*rows["cpu_seconds"], limit], "CPU seconds a plan")
    )
    plot.level(limit, _LIMIT)
    for label, runs in rows.groupby("policy", sort=False):
        look, stopped = LOOKS[str(label)], runs.loc[runs["status"] == TIME_LIMIT, "size"]
        plot.series(runs["size"], runs["cpu_seconds"], look)
        plot.points(stopped, [limit] * len(stopped), look, size=9)
    note = (
        "A mark on the dashed line is a run that was stopped." if (rows["status"] == TIME_LIMIT).any() else ""
    )
    return plot.chart(f"Against {against}", note=note)


def _calibration(rows: pd.DataFrame) -> Chart:
    plot = Plot(log_scale(rows["size"], "samples"), log_scale(rows["calibrate_cpu_seconds"], "CPU seconds"))
    for label, runs in rows.groupby("policy", sort=False):
        plot.series(runs["size"], runs["calibrate_cpu_seconds"], LOOKS[str(label)])
    return plot.chart("Calibration against samples", note="It is done once a run, and not for each day.")


def _table(against: str, rows: pd.DataFrame) -> TableBlock:
    return TableBlock(
        f"CPU seconds against {against}",
        [Cell("Method"), *(Cell(f"{size:,}", against) for size in rows["size"].unique())],
        [
            [Cell.of(LOOKS[str(label)]), *map(_cell, runs.to_dict("records"))]
            for label, runs in rows.groupby("policy", sort=False)
        ],
        _NOTES[against],
    )


def _cell(run: Row) -> Cell:
    if run["status"] == FINISHED:
        return Cell(
            amount(run["cpu_seconds"]), f"{percent(run['uncovered'])} uncovered" * (run["uncovered"] > 0)
        )
    if run["status"] == TIME_LIMIT:
        return Cell(TIME_LIMIT, f"stopped after {run['limit_seconds']:g} s on the clock", BORDERLINE)
    return Cell("", run["status"], BROKE if run["status"] == FAILED else "")
