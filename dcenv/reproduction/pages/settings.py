"""Experiments 2, 4 and 5: the methods against 1 − ε, the carbon price and the TTFT slack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from dcenv.model.metrics import METRICS
from dcenv.report.blocks import Block, Cell, Chart, Key, Section, TableBlock, Tabs
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.palette import policy_looks
from dcenv.report.scales import linear_scale, rate_scale, step_scale
from dcenv.report.study import TINTS, Row, rate_cell
from dcenv.report.wording import CONSTRAINTS, amount, change, headlines, money_unit, percent
from dcenv.reproduction.design import METHODS, PROPOSED
from dcenv.reproduction.pages.profiles import instance_profiles, load_profiles
from dcenv.reproduction.tables import Reproduction

LOOKS = policy_looks(METHODS)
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
        looks = [LOOKS[label] for label in self.summary["policy"].unique()]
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
            plot.series(line["x"], line[metric], LOOKS[str(label)])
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
    yield Cell.of(LOOKS[row["policy"]])
    for metric in metrics:
        before = origin[metric] if origin and origin is not row else 0
        yield Cell(amount(row[metric]), change(100 * (row[metric] - before) / abs(before)) if before else "")
    for name in CONSTRAINTS:
        yield rate_cell(row[name], row[f"{name}_verdict"], row["epsilon"])
    yield Cell(percent(row["uncovered"]))


def _currency(result: Reproduction) -> str:
    return result.run["scenario"].get("currency", "")


def _source(result: Reproduction, files: str) -> str:
    return f" Seed {result.run['seeds'][0]}; the figures are in {files}."


def reliability(result: Reproduction) -> Section:
    blocks: list[Block] = []
    if len(summary := result.reliability):
        trend = _Trend(
            summary.assign(level=(1 - summary["epsilon"]).round(9)), "level", "1 − ε", _currency(result)
        )
        blocks = [*trend.charts(_PLANNED), trend.tables(_PLANNED, 0.9, against_first=False)]
    lead = "What each method pays for a level of confidence, and whether it gets it."
    return Section("2. Reliability", lead + _source(result, "reliability.csv"), blocks)


def carbon_price(result: Reproduction) -> Section:
    blocks: list[Block] = []
    if len(result.carbon_price):
        trend = _Trend(result.carbon_price, "carbon_price", "carbon price", _currency(result))
        blocks = [*trend.charts(_PLANNED), trend.tables(_PLANNED, 0.1, against_first=True)]
        blocks += load_profiles(result)
    unit = f"in {currency} a kg" if (currency := _currency(result)) else "for a kg"
    lead = f"Prices are {unit}, and costs include the carbon at that price."
    return Section(
        "4. Carbon price", lead + _source(result, "carbon_price.csv and load_profiles.csv"), blocks
    )


def ttft_slack(result: Reproduction) -> Section:
    blocks: list[Block] = []
    if len(result.ttft_slack):
        trend = _Trend(result.ttft_slack, "ttft_slack", "TTFT slack, s", _currency(result))
        metrics = ("inference_cost", "inference_carbon_kg", "tp_degree")
        blocks = [*trend.charts(metrics), trend.tables((*metrics, "instances"), 0.5, against_first=True)]
        blocks += instance_profiles(result)
    lead = (
        "Slack is added to the TTFT and response SLOs. Inference bears its share of each site's planned cost"
        " and carbon in each slot: its instances' planned power, over the site's whole planned load."
    )
    return Section("5. TTFT slack", lead + _source(result, "ttft_slack.csv and instances.csv"), blocks)
