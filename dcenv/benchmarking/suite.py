"""The suites' scenarios and options, and the scores that ship with the first."""

import hashlib
import json
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcenv.model.scenario import Scenario
from dcenv.model.schema import SERIES
from dcenv.tables.writing import staged, write_csv


@dataclass(frozen=True, eq=False)
class Suite:
    version: int
    options: dict[str, dict[str, Any]]
    """The options of `compare` for each scenario."""
    synthetic: tuple[str, ...]
    """The scenarios that are shown apart."""
    entries: dict[str, tuple[str, dict[str, Any]]]
    """By a shipped score's label, the registered policy and its settings."""
    shipped: Path
    """The folder of those scores."""

    @classmethod
    def read(cls, file: Path, shipped: Path) -> "Suite":
        keys = tomllib.loads(file.read_text("utf-8"))
        options = {name: keys["options"] | own for name, own in keys["scenarios"].items()}
        entries = {label: (own.pop("policy", label), own) for label, own in keys.get("entries", {}).items()}
        return cls(keys["version"], options, tuple(keys.get("synthetic", ())), entries, shipped)

    @property
    def epsilon(self) -> float:
        return next(iter(self.options.values()))["epsilon"]


_HERE = Path(__file__).parent
SUITES = {
    1: Suite.read(_HERE / "suite.toml", _HERE / "scores"),
    2: Suite.read(_HERE / "suite-2.toml", _HERE / "scores-2"),
}
VERSION, OPTIONS, SHIPPED = SUITES[1].version, SUITES[1].options, SUITES[1].shipped
YARDSTICK = "oracle"


def outline(scenario: Scenario) -> dict[str, Any]:
    """What tells one scenario from another. A digest would also tell apart two processors' last bits."""
    keys = scenario.spec.model_dump_json(
        exclude_defaults=True, exclude={"description", "traces", "currency", "modelled"}
    )
    arrays = [getattr(scenario.traces, kind.field) for kind in SERIES.values()]
    arrays = [values for values in (*arrays, *scenario.traces.forecasts.values()) if values is not None]
    # Times are taken as gaps: beside the seconds since 1970, a sum would not notice an hour.
    first_s = scenario.spec.start_s(scenario.date_of(0))
    if (jobs := scenario.jobs) is not None:
        arrays += [jobs.work, np.diff(jobs.submit_s, prepend=first_s), jobs.gpus, jobs.run_s, jobs.limit_s]
    if (calls := scenario.calls) is not None:
        gaps_s = np.diff(calls.start_s, prepend=first_s)
        arrays += [calls.site, gaps_s, calls.end_s - calls.start_s, calls.start_s - calls.told_s]
    arrays = [np.nan_to_num(values, posinf=0) for values in arrays]
    # The weights make a sum notice a series that has moved in time.
    sums = [float(np.abs(values).ravel() @ (2 + np.sin(np.arange(values.size)))) for values in arrays]
    return {"keys": hashlib.sha256(keys.encode()).hexdigest(), "sums": sums}


@dataclass(frozen=True, eq=False)
class Scores:
    summary: pd.DataFrame
    """The rows of `compare`'s summary, with their `scenario`."""
    costs: pd.DataFrame
    """`total_cost` by `scenario`, `policy` and `day`."""
    outlines: dict[str, Any]

    @classmethod
    def read(cls, folder: Path = SHIPPED) -> "Scores":
        if not (folder / "scenarios.json").exists():
            return cls(pd.DataFrame(), pd.DataFrame(), {})
        summary = pd.read_csv(folder / "summary.csv").fillna({"worst_constraint": ""})
        costs = pd.read_csv(folder / "total_cost.csv").melt(
            ["scenario", "day"], var_name="policy", value_name="total_cost"
        )
        return cls(
            summary, costs.dropna(), json.loads((folder / "scenarios.json").read_text("utf-8"))["scenarios"]
        )

    def updated(self, new: "Scores") -> "Scores":
        """With the new scores, and without those that they replace or that were for another scenario."""
        if not self.outlines:
            return new
        same = [name for name, then in self.outlines.items() if alike(then, new.outlines.get(name, then))]
        replaced = pd.MultiIndex.from_frame(new.summary[["scenario", "policy"]])

        def merged(old: pd.DataFrame, fresh: pd.DataFrame) -> pd.DataFrame:
            kept = old["scenario"].isin(same) & ~pd.MultiIndex.from_frame(old[["scenario", "policy"]]).isin(
                replaced
            )
            return pd.concat([old[kept], fresh], ignore_index=True)

        return Scores(
            merged(self.summary, new.summary), merged(self.costs, new.costs), self.outlines | new.outlines
        )

    def write(self, folder: Path) -> None:
        wide = self.costs.pivot(index=["scenario", "day"], columns="policy", values="total_cost")
        with staged(folder) as scratch:
            write_csv(self.summary.round(6), scratch / "summary.csv")
            write_csv(wide.round(4).reset_index(), scratch / "total_cost.csv")
            (scratch / "scenarios.json").write_text(
                json.dumps({"version": VERSION, "scenarios": self.outlines}, indent=1) + "\n"
            )

    def are_for(self, name: str, now: dict[str, Any]) -> bool:
        """Whether they were made on the scenario that has this outline `now`."""
        return name in self.outlines and alike(self.outlines[name], now)


def alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    same_keys = one | {"sums": len(one["sums"])} == other | {"sums": len(other["sums"])}
    return same_keys and np.allclose(one["sums"], other["sums"], rtol=1e-8, atol=0)
