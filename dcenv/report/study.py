"""A run's results as the report's sections read them, and the table cells that they share."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.experiment import ResultTables
from dcenv.evaluation.summary import paired_differences, split, summarize
from dcenv.evaluation.verdicts import BORDERLINE, BROKE, KEPT, judged
from dcenv.report.blocks import Cell, Symbol, policy_looks
from dcenv.report.wording import (
    CONSTRAINTS,
    amount,
    headlines,
    money_unit,
    percent,
    setting,
    span,
    without_false_settings,
)

Row = dict[Any, Any]

SIGNS = {KEPT: "✓", BORDERLINE: "≈", BROKE: "✕"}
TINTS = "✓ at or below ε; ≈ above ε, but the days are too few to tell; ✕ above ε by more than sampling error."
NOT_JUDGED = "not judged"
PRACTICE = "headroom"


class Study:
    """The whole run."""

    def __init__(self, results: ResultTables) -> None:
        self.results = results
        self.groups: list[str] = list(results.run["groups"])
        self.currency: str = results.run["scenario"].get("currency", "")
        self.money_unit, self.headlines = money_unit(self.currency), headlines(self.currency)
        described = results.run["policies"]
        ran = list(results.summary["policy"].unique())
        self.hindsight = [label for label, policy in described.items() if policy.get("hindsight")]
        self.intraday = [label for label, policy in described.items() if policy.get("intraday")]
        judged = results.summary.get("power_judged", pd.Series(1, results.summary.index))
        self.unbought = list(dict.fromkeys([*self.intraday, *results.summary["policy"][judged < 1]]))
        """These need not buy the power that they declare, so their planned figures do not compare."""
        looks = policy_looks(dict.fromkeys([*described, *ran]), self.hindsight)
        self.looks = {label: look for label, look in looks.items() if label in ran}
        self.baseline: str | None = results.run.get("options", {}).get("baseline")
        """The one that was asked for, which may have failed."""
        self.practice = PRACTICE if PRACTICE in ran else None
        summary = without_false_settings(_with_rate_verdicts(results), results.run)
        self.cases = [Case(self, key, rows) for key, rows in split(summary, self.groups)]

    def incomparable(self, metric: str) -> list[str]:
        """The policies that are not set against others by this metric."""
        return self.unbought if metric.startswith("planned_") else []


class Case:
    """The policies under one shock or one setting. `compare` has a single case."""

    def __init__(self, study: Study, key: dict[str, Any], summary: pd.DataFrame) -> None:
        self.study, self.key = study, key
        self.rows: dict[str, Row] = {row["policy"]: row for row in summary.to_dict("records")}
        self.epsilon = float(summary["epsilon"].iloc[0])

    @property
    def label(self) -> str:
        return ", ".join(f"{name} = {setting(value)}" for name, value in self.key.items())

    @property
    def looks(self) -> list[Symbol]:
        return [self.study.looks[label] for label in self.rows]

    @cached_property
    def days(self) -> pd.DataFrame:
        return self.part_of(self.study.results.days)

    def part_of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table that are under this shock or setting."""
        for name, value in self.key.items():
            table = table[table[name].isna() if pd.isna(value) else table[name] == value]
        return table

    def ranked(self, *verdicts: str, by: str = "total_cost") -> list[str]:
        """The policies with these verdicts that could really be run, cheapest first."""
        barred = [*self.study.hindsight, *self.study.incomparable(by)]
        able = [
            label for label, row in self.rows.items() if row["verdict"] in verdicts and label not in barred
        ]
        return sorted(able, key=lambda label: self.rows[label][by])

    @cached_property
    def in_order(self) -> list[str]:
        """Every policy: by verdict, the cheapest first, and then those with hindsight."""
        ranked = [label for verdict in SIGNS for label in self.ranked(verdict)]
        return list(dict.fromkeys([*ranked, *self.rows]))

    @property
    def leader(self) -> str:
        """The cheapest policy among those with the best verdict."""
        return self.in_order[0]

    @cached_property
    def leads(self) -> list[Row]:
        """The leader's total cost minus that of each policy with the same verdict, the runner-up first."""
        rivals = self.ranked(self.rows[self.leader]["verdict"])
        days = self.days.loc[self.days["policy"].isin(rivals), ["policy", "day", "total_cost"]]
        pairs = [
            pair for pair in paired_differences(days, []).to_dict("records") if pair["policy"] == self.leader
        ]
        return sorted(pairs, key=lambda pair: rivals.index(pair["baseline"]))

    @property
    def close_rivals(self) -> list[str]:
        """Those over which the leader's lead is within its interval, or has none."""
        return [pair["baseline"] for pair in self.leads if not pair["difference_high"] < 0]

    def amount_cell(self, row: Row, metric: str) -> Cell:
        if row["policy"] in self.study.incomparable(metric):
            return Cell(amount(row[metric]), "not compared")
        return Cell(amount(row[metric]), span(*map(amount, ends(row, metric))))


def _with_rate_verdicts(results: ResultTables) -> pd.DataFrame:
    """The summary. That of the first release has no verdict on each rate, so they come from its days."""
    missing = [f"{name}_verdict" for name in CONSTRAINTS if f"{name}_verdict" not in results.summary]
    if not missing:
        return results.summary
    keys = ["policy", *results.run["groups"]]
    return results.summary.merge(summarize(results.days, keys[1:])[[*keys, *missing]], "left", keys)


def worst(row: Row) -> str:
    """The judged violation column with the highest rate."""
    return max(judged(row), key=lambda name: np.nan_to_num(row[name]))


def ends(row: Row, metric: str) -> tuple[float, float]:
    return row[f"{metric}_low"], row[f"{metric}_high"]


def rate_cell(rate: float, verdict: str, epsilon: float) -> Cell:
    """A violation rate, signed and tinted only where it is above ε."""
    text = percent(rate, beside=epsilon)
    return Cell(text) if verdict == KEPT else Cell(f"{SIGNS[verdict]} {text}", tone=verdict)


def misses(row: Row) -> str:
    return f"{percent(row['slo_miss_share'])} miss SLO"


def worst_cell(row: Row) -> Cell:
    """The verdict, with the highest judged violation rate and the requests that missed their SLO."""
    name = worst(row)
    text = f"{SIGNS[row['verdict']]} {percent(row[name], beside=row['epsilon'])}"
    return Cell(text, (f"{CONSTRAINTS[name]}; " if row[name] > 0 else "") + misses(row), row["verdict"])
