"""The suite's scenarios and options, and the scores that ship with it."""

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

_SUITE = tomllib.loads(Path(__file__).with_name("suite.toml").read_text("utf-8"))
VERSION: int = _SUITE["version"]
OPTIONS: dict[str, dict[str, Any]] = {
    name: _SUITE["options"] | own for name, own in _SUITE["scenarios"].items()
}
"""The options of `compare` for each scenario."""
SHIPPED = Path(__file__).with_name("scores")
YARDSTICK = "oracle"


def outline(scenario: Scenario) -> dict[str, Any]:
    """What tells one scenario from another. A digest would also tell apart two processors' last bits."""
    keys = scenario.spec.model_dump_json(
        exclude_defaults=True, exclude={"description", "traces", "currency", "modelled"}
    )
    arrays = [getattr(scenario.traces, kind.field) for kind in SERIES.values()]
    arrays = [values for values in (*arrays, *scenario.traces.forecasts.values()) if values is not None]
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
        same = [name for name, then in self.outlines.items() if _alike(then, new.outlines.get(name, then))]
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

    def are_for(self, name: str, scenario: Scenario) -> bool:
        return name in self.outlines and _alike(self.outlines[name], outline(scenario))


def _alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    same_keys = one["keys"] == other["keys"] and len(one["sums"]) == len(other["sums"])
    return same_keys and np.allclose(one["sums"], other["sums"], rtol=1e-8, atol=0)
