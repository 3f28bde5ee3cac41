"""The section of the report for each of the five experiments."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.verdicts import BORDERLINE, BROKE
from dcenv.model.colours import ALARM, COLOURS
from dcenv.model.metrics import METRICS
from dcenv.report.blocks import (
    Block,
    Cell,
    Chart,
    Estimate,
    Estimates,
    Heading,
    Key,
    Section,
    Symbol,
    TableBlock,
    Tabs,
    policy_looks,
)
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.scales import Scale, clock_scale, linear_scale, log_scale, rate_scale, step_scale
from dcenv.report.study import TINTS, Row, rate_cell
from dcenv.report.wording import CONSTRAINTS, amount, change_from, headlines, money_unit, percent
from dcenv.reproduction.design import METHODS, PROPOSED
from dcenv.reproduction.timing import FAILED, FINISHED, TIME_LIMIT
from dcenv.scenario.series import counted

_WEEK = Scale(0, 7, {n + 0.5: day for n, day in enumerate(("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"))})
_MOST_CHARTS, _MOST_SHARES = 12, 12


def arrivals(patterns: pd.DataFrame, shares: pd.DataFrame) -> Section:
    lead = (
        "The mean week over all of the scenario's days. The band holds 80% of them."
        " The figures are in arrivals.csv and service_shares.csv."
    )
    return Section("1. Arrivals", lead, list(_blocks(patterns, shares)) if len(patterns) else [])


def _blocks(patterns: pd.DataFrame, shares: pd.DataFrame) -> Iterator[Block]:
    series = list(patterns.groupby(["kind", "name"], sort=False))
    colours = dict(zip((key for key, _ in series), cycle(COLOURS)))
    if len(series) > _MOST_CHARTS:
        yield Heading(f"The first {_MOST_CHARTS} of {len(series)} series", "arrivals.csv has them all.")
    for (kind, name), rows in series[:_MOST_CHARTS]:
        yield _week(rows, Symbol(f"{str(kind).capitalize()}: {name}", colours[kind, name]))
    groups = shares.groupby("group", sort=False)
    if len(shares) < 2:
        return
    yield Heading("Classes of requests", "Each service's share of the requests.")
    if groups.size().max() == 1:
        yield _shares("all", shares, "share", COLOURS[0])
    else:
        for group, rows in groups:
            yield _shares(str(group), rows, "share_of_group", colours["inference", group])


def _week(rows: pd.DataFrame, look: Symbol) -> Chart:
    days = (rows["weekday"] + rows["hour"] / 24).to_numpy()
    plot = Plot(_WEEK, linear_scale(rows[["mean", "p90"]], rows["unit"].iloc[0]))
    plot.area(days, rows["p10"].to_numpy(), rows["p90"].to_numpy(), look, opacity=0.22)
    plot.line(days, rows["mean"], look, width=1.3)
    return plot.chart(look.label)


def _shares(group: str, rows: pd.DataFrame, column: str, colour: str) -> Estimates:
    shares = rows.set_index("service")[column]
    if len(shares) > _MOST_SHARES:
        largest = shares.nlargest(_MOST_SHARES - 1)
        rest = {counted(len(shares) - len(largest), "other"): shares.sum() - largest.sum()}
        shares = pd.concat([largest, pd.Series(rest)])
    bars = [Estimate(Symbol(str(name), colour, "o"), percent(s), s, 0, s) for name, s in shares.items()]
    return Estimates(f"Shares of {group} requests", rate_scale(shares), bars)


_MOST_SITES = 6
_DEGREE_COLOURS = ("#a9cce3", "#5b8db8", "#27496d", "#d9bf9b", "#8a6d4b", "#c5cbd3")


class _MeanDay:
    """Draws tables that have a row for each slot's starting hour, and a column for each series."""

    def __init__(self, run: Row, looks: dict[Any, Symbol]) -> None:
        self.clock, self.looks = clock_scale(run["scenario"]["day_start_utc"]), looks

    def lines(self, title: str, table: pd.DataFrame, scale: Scale) -> Chart:
        plot = Plot(self.clock, scale)
        for name in table:
            plot.line(_edges(table), np.repeat(table[name].to_numpy(), 2), self.looks[name])
        return plot.chart(title, [self.looks[name] for name in table])

    def stack(self, title: str, table: pd.DataFrame, scale: Scale) -> Chart:
        plot = Plot(self.clock, scale)
        plot.stack(
            _edges(table), [(self.looks[name], np.repeat(table[name].to_numpy(), 2)) for name in table]
        )
        return plot.chart(title, [self.looks[name] for name in table])


def _edges(table: pd.DataFrame) -> Any:
    return np.repeat([*table.index, 24], 2)[1:-1]


def _looks(names: Iterable[Any], colours: Iterable[str], shape: str, prefix: str = "") -> dict[Any, Symbol]:
    return {name: Symbol(f"{prefix}{name}", colour, shape) for name, colour in zip(names, cycle(colours))}


def _load_profiles(run: Row, profiles: pd.DataFrame) -> Iterator[Block]:
    if profiles.empty:
        return
    totals = profiles.groupby("site", sort=False)["load_kw"].sum()
    sites = [site for site in totals.index if site in totals.nlargest(_MOST_SITES).index]
    day = _MeanDay(run, _looks(sites, COLOURS, "line"))
    by_price = {
        price: rows.pivot(index="hour", columns="site") for price, rows in profiles.groupby("carbon_price")
    }
    loads = {price: table["load_kw"][sites] for price, table in by_price.items()}
    (least, first), *dearer = by_price.items()
    among = f", at the {len(sites)} busiest sites" if len(sites) < len(totals) else ""
    yield Heading("Where the load goes", f"{PROPOSED}'s planned load on the mean test day{among}.")
    scale = linear_scale(list(loads.values()), "kW")
    for price, load in loads.items():
        yield day.lines(f"{'Carbon' if price else 'Cost'}-aware load, carbon price {price:g}", load, scale)
    yield day.lines(
        "Carbon intensity", first["carbon"][sites], linear_scale(first["carbon"][sites], "kg a kWh")
    )
    moves = {price: loads[price] - loads[least] for price, _ in dearer}
    scale = linear_scale(list(moves.values()), f"kW more than at {least:g}")
    for price, move in moves.items():
        yield day.lines(f"Load moved by a price of {price:g}", move, scale)


def _instance_profiles(run: Row, instances: pd.DataFrame) -> Iterator[Block]:
    if instances.empty:
        return
    day = _MeanDay(run, _looks(sorted(instances["tp_degree"].unique()), _DEGREE_COLOURS, "area", "TP "))
    yield Heading("Instances by TP degree", f"{PROPOSED}'s instances at all sites on the mean test day.")
    for group, rows in instances.groupby("group", sort=False):
        scale = linear_scale(rows.groupby(["ttft_slack", "hour"])["instances"].sum(), "instances")
        for slack, part in rows.groupby("ttft_slack"):
            table = part.pivot(index="hour", columns="tp_degree", values="instances")
            yield day.stack(f"{group}, {slack:g} s of slack", table, scale)


_LOOKS = policy_looks(METHODS)
_AMOUNTS = {
    "inference_carbon_kg": ("Inference carbon", "kg a day"),
    "tp_degree": ("TP degree", "GPUs an instance"),
    "instances": ("Instances", "running, on average"),
}
_PLANNED = ("planned_cost", "planned_carbon_kg", "total_cost")


@dataclass(frozen=True, eq=False)
class _Trend:
    """A summary by policy, along one setting."""

    summary: pd.DataFrame
    setting: str
    caption: str
    currency: str

    @property
    def labels(self) -> dict[str, tuple[str, str]]:
        """Each amount's label and unit."""
        return (
            headlines(self.currency)
            | _AMOUNTS
            | {"inference_cost": ("Inference cost", money_unit(self.currency))}
        )

    @property
    def values(self) -> list[float]:
        return sorted(self.summary[self.setting].unique())

    def charts(self, metrics: Sequence[str]) -> list[Block]:
        if len(self.values) < 2:
            return []
        looks = [_LOOKS[label] for label in self.summary["policy"].unique()]
        return [Key([*looks, EPSILON_LINE]), *self._amounts(metrics), *map(self._chart, CONSTRAINTS)]

    def _amounts(self, metrics: Sequence[str]) -> list[Block]:
        """Where one method dwarfs the gaps between the others, they also get charts without it."""
        everyone: list[Block] = list(map(self._chart, metrics))
        means = self.summary.groupby("policy")[metrics[0]].mean().sort_values()
        if len(means) < 3 or means.iloc[-1] - means.iloc[-2] <= 2 * (means.iloc[-2] - means.iloc[0]):
            return everyone
        dearest = means.index[-1]
        rest = replace(self, summary=self.summary[self.summary["policy"] != dearest])
        closer = Cell(f"Without {dearest}, which is far above"), list(map(rest._chart, metrics))
        return [Tabs([closer, (Cell("All methods"), everyone)])]

    def _chart(self, metric: str) -> Chart:
        x_scale, rows = step_scale([f"{value:g}" for value in self.values], self.caption), self.summary
        rows = rows.assign(x=rows[self.setting].map(self.values.index)).sort_values("x", kind="stable")
        if metric in CONSTRAINTS:
            title = f"{CONSTRAINTS[metric].capitalize()} violations"
            plot = Plot(x_scale, rate_scale(rows[metric], rows["epsilon"].max(), METRICS[metric].unit))
            plot.line(rows["x"].unique(), rows.groupby("x")["epsilon"].first(), EPSILON_LINE, width=1.1)
        else:
            title, unit = self.labels[metric]
            plot = Plot(x_scale, linear_scale(rows[metric], unit, zero=False))
        for label, line in rows.groupby("policy", sort=False):
            plot.series(line["x"], line[metric], _LOOKS[str(label)])
        return plot.chart(title)

    def tables(self, metrics: Sequence[str], shown: float, against_first: bool) -> Tabs:
        """A tab for each value. Changes are from the first value, or else from the proposed method."""
        records = {(row["policy"], row[self.setting]): row for row in self.summary.to_dict("records")}
        columns = [
            Cell("Method"),
            *(Cell(*self.labels[metric]) for metric in metrics),
            *(Cell(name.capitalize(), "violations") for name in CONSTRAINTS.values()),
            Cell("Uncovered", "days"),
        ]
        origin = f"the same method at {self.values[0]:g}" if against_first else PROPOSED

        def table(value: float) -> TableBlock:
            rows = [
                list(
                    _cells(
                        row,
                        metrics,
                        records.get((policy, self.values[0]) if against_first else (PROPOSED, at)),
                    )
                )
                for (policy, at), row in records.items()
                if at == value
            ]
            marks = TINTS.partition("; ")[2]
            return TableBlock("", columns, rows, f"Daily means. In grey, the change from {origin}. {marks}")

        pages = [(Cell(f"{self.caption}: {value:g}"), [table(value)]) for value in self.values]
        return Tabs(pages, self.values.index(shown) if shown in self.values else 0)


def _cells(row: Row, metrics: Sequence[str], origin: Row | None) -> Iterator[Cell]:
    yield Cell.of(_LOOKS[row["policy"]])
    for metric in metrics:
        before = origin[metric] if origin and origin is not row else 0
        yield Cell(amount(row[metric]), change_from(before, row[metric]))
    for name in CONSTRAINTS:
        yield rate_cell(row[name], row[f"{name}_verdict"], row["epsilon"])
    yield Cell(percent(row["uncovered"]))


def _currency(run: Row) -> str:
    return run["scenario"].get("currency", "")


def _source(run: Row, files: str) -> str:
    return f" Seed {run['seeds'][0]}; the figures are in {files}."


def reliability(run: Row, summary: pd.DataFrame) -> Section:
    blocks: list[Block] = []
    if len(summary):
        trend = _Trend(
            summary.assign(level=(1 - summary["epsilon"]).round(9)), "level", "1 − ε", _currency(run)
        )
        blocks = [*trend.charts(_PLANNED), trend.tables(_PLANNED, 0.9, against_first=False)]
    lead = "What each method pays for a level of confidence, and whether it gets it."
    return Section("2. Reliability", lead + _source(run, "reliability.csv"), blocks)


def carbon_price(run: Row, summary: pd.DataFrame, profiles: pd.DataFrame) -> Section:
    blocks: list[Block] = []
    if len(summary):
        trend = _Trend(summary, "carbon_price", "carbon price", _currency(run))
        blocks = [*trend.charts(_PLANNED), trend.tables(_PLANNED, 0.1, against_first=True)]
        blocks += _load_profiles(run, profiles)
    unit = f"in {currency} a kg" if (currency := _currency(run)) else "for a kg"
    lead = f"Prices are {unit}, and costs include the carbon at that price."
    return Section("4. Carbon price", lead + _source(run, "carbon_price.csv and load_profiles.csv"), blocks)


def ttft_slack(run: Row, summary: pd.DataFrame, instances: pd.DataFrame) -> Section:
    blocks: list[Block] = []
    if len(summary):
        trend = _Trend(summary, "ttft_slack", "TTFT slack, s", _currency(run))
        metrics = ("inference_cost", "inference_carbon_kg", "tp_degree")
        blocks = [*trend.charts(metrics), trend.tables((*metrics, "instances"), 0.5, against_first=True)]
        blocks += _instance_profiles(run, instances)
    lead = (
        "Slack is added to the TTFT and response SLOs. Inference bears its share of each site's planned cost"
        " and carbon in each slot: its instances' planned power, over the site's whole planned load."
    )
    return Section("5. TTFT slack", lead + _source(run, "ttft_slack.csv and instances.csv"), blocks)


_LIMIT = Symbol("time limit", ALARM, "dashes")
_NOTES = {
    "samples": "ulro-box and aro-box draw no samples, so N does not enter their programs. Past the days that"
    " there are, samples are synthetic: real residuals with noise added.",
    "sites": "Synthetic copies of the scenario's sites, with demand grown to match.",
}


def timing(run: Row, times: pd.DataFrame) -> Section:
    if times.empty:
        return Section("3. Solve time", "", [])
    limits = run["timing"]
    lead = (
        f"CPU seconds to plan a day: the mean of up to {counted(limits['timed_days'], 'day')}, one plan at a"
        " time, without fitting, calibration or a first call's warm-up. A plan is stopped after"
        f" {limits['solve_limit_s']:g} s on the clock, and that method's larger sizes are not attempted."
        " The figures are in timing.csv."
    )
    axes = {str(against): rows for against, rows in times.groupby("against", sort=False)}
    blocks: list[Block] = [Key([*(_LOOKS[label] for label in times["policy"].unique()), _LIMIT])]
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
        look, stopped = _LOOKS[str(label)], runs.loc[runs["status"] == TIME_LIMIT, "size"]
        plot.series(runs["size"], runs["cpu_seconds"], look)
        plot.points(stopped, [limit] * len(stopped), look, size=9)
    note = (
        "A mark on the dashed line is a run that was stopped." if (rows["status"] == TIME_LIMIT).any() else ""
    )
    return plot.chart(f"Against {against}", note=note)


def _calibration(rows: pd.DataFrame) -> Chart:
    plot = Plot(log_scale(rows["size"], "samples"), log_scale(rows["calibrate_cpu_seconds"], "CPU seconds"))
    for label, runs in rows.groupby("policy", sort=False):
        plot.series(runs["size"], runs["calibrate_cpu_seconds"], _LOOKS[str(label)])
    return plot.chart("Calibration against samples", note="It is done once a run, and not for each day.")


def _table(against: str, rows: pd.DataFrame) -> TableBlock:
    return TableBlock(
        f"CPU seconds against {against}",
        [Cell("Method"), *(Cell(f"{size:,}", against) for size in rows["size"].unique())],
        [
            [Cell.of(_LOOKS[str(label)]), *map(_cell, runs.to_dict("records"))]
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
