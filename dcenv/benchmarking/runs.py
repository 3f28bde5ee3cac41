"""What suite 2 keeps of a run: one policy on one scenario with one seed, in a file of its own.

No file depends on another, so they can be made in any order and at once. Savings are worked out on reading.
"""

import json
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from dcenv.benchmarking.suite import SUITES, Scores, Suite, alike
from dcenv.evaluation.experiment import ResultTables
from dcenv.model.errors import InputError
from dcenv.model.metrics import COLUMNS
from dcenv.tables.writing import replacing

log = logging.getLogger("dcenv")

BY_DAY = ("total_cost", "demand_cost", "penalty", "end_charge", "carbon_kg")
ON_CALL_DAYS = {"call_day_inference": "violation_inference", "call_day_penalty": "penalty"}
"""Means over the days on which a call ended. They show a policy that gets through calls by serving less."""
_FORMAT = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredRun:
    scenario: str
    policy: str
    seed: int
    hindsight: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    outline: dict[str, Any] = field(default_factory=dict)
    first_day: str = ""
    months: dict[str, int]
    """How many test days each billing month has, oldest first."""
    means: dict[str, float]
    """The daily means of `compare`'s summary. A metric that is 0 is left out."""
    by_day: dict[str, list[float]]
    shipped: bool = True

    @property
    def key(self) -> tuple[str, str, int]:
        return self.scenario, self.policy, self.seed

    def path(self, folder: Path) -> Path:
        return folder / self.scenario / f"{quote(self.policy, safe='')}.{self.seed}.json"

    def write(self, folder: Path) -> None:
        fields = {"format": _FORMAT} | {name: one for name, one in vars(self).items() if name != "shipped"}
        lines = (f'"{name}": {json.dumps(one, separators=(",", ":"))}' for name, one in fields.items())
        with replacing(self.path(folder)) as scratch:
            scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def _short(value: float) -> float:
    """Six digits are a millionth of a cost, and a third of the bytes."""
    short = float(f"{value:.6g}")
    return int(short) if short.is_integer() else short


def _months(days: Any) -> dict[str, int]:
    return dict(Counter(np.asarray(days, "datetime64[M]").astype(str).tolist()))


def _means(row: dict[Any, Any], names: Any) -> dict[str, float]:
    """Rates keep all their digits, as the gate is decided at the last."""
    return {
        name: row[name] if name.startswith("violation_") else _short(row[name])
        for name in names
        if pd.notna(row.get(name)) and (row[name] or name not in COLUMNS)
    }


def scored_runs(
    suite: Suite, name: str, outline: dict[str, Any], results: ResultTables
) -> Iterator[ScoredRun]:
    """Each policy's. They are rounded as in a file, so that a policy saves exactly 0 against itself."""
    for row in results.summary.to_dict("records"):
        days = results.days[results.days["policy"] == row["policy"]].sort_values("day")
        about, called = results.run["policies"][row["policy"]], days[days["calls"] > 0]
        row |= {mean: called[metric].mean() for mean, metric in ON_CALL_DAYS.items()}
        numeric = [*days.drop(columns="epsilon").select_dtypes("number"), *ON_CALL_DAYS]
        # Suite 1 has only the cost by day, and its runs stand beside these in the synthetic part.
        kept = BY_DAY[:1] if name in suite.synthetic else BY_DAY
        yield ScoredRun(
            scenario=name,
            policy=row["policy"],
            seed=results.run["settings"]["seed"],
            hindsight=about["hindsight"],
            settings=about["settings"],
            outline=outline,
            first_day=days["day"].iloc[0],
            months=_months(results.fleet.calendar_day(days["day"].to_numpy("datetime64[D]"))),
            means=_means(row, numeric),
            by_day={metric: list(map(_short, days[metric])) for metric in kept},
            shipped=False,
        )


def _stored(folder: Path, scenario: str) -> Iterator[ScoredRun]:
    for path in sorted((folder / scenario).glob("*.json")):
        try:
            fields = json.loads(path.read_bytes())
            if fields.pop("format") != _FORMAT:
                raise ValueError("it has a later format")
            yield ScoredRun(**fields)
        except FileNotFoundError:  # another process found it outdated
            continue
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"{path} is no stored score ({error}). Remove it, or choose another folder for the scores."
            ) from None


def from_suite_1(suite: Suite) -> Iterator[ScoredRun]:
    """Suite 1's scores, where this suite would run the same policy, settings, scenario and options."""
    first, scores = SUITES[1], Scores.read()
    costs = scores.costs.sort_values("day").groupby(["scenario", "policy"])
    for row in scores.summary.to_dict("records"):
        name, policy = row["scenario"], row["policy"]
        same = name in suite.synthetic and suite.options[name] == first.options[name]
        if same and suite.entries.get(policy) == (policy, {}):
            days = costs.get_group((name, policy))
            yield ScoredRun(
                scenario=name,
                policy=policy,
                seed=first.options[name]["seed"],
                hindsight=row["hindsight"],
                outline=scores.outlines[name] | {"options": first.options[name]},
                first_day=days["day"].iloc[0],
                months=_months(days["day"].to_numpy("datetime64[D]")),
                means=_means(row, COLUMNS)
                | {metric: np.nan for metric in COLUMNS if pd.isna(row.get(metric))},
                by_day={"total_cost": list(map(_short, days["total_cost"]))},
            )


def read_runs(suite: Suite, folder: Path | None = None) -> list[ScoredRun]:
    """Those in `folder`, by default the shipped ones, and those that the suite shares with suite 1."""
    stored = [run for name in suite.options for run in _stored(folder or suite.shipped, name)]
    return list({run.key: run for run in (*stored, *from_suite_1(suite))}.values())


def remove_outdated(folder: Path, scenario: str, outline: dict[str, Any]) -> None:
    """Remove the runs that were made on another scenario of this name, or under other options."""
    for run in _stored(folder, scenario):
        if not alike(run.outline, outline):
            log.warning("Removed %s, as %s has changed since. Score it again.", run.path(folder), scenario)
            run.path(folder).unlink(missing_ok=True)
