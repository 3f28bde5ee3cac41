"""Regret against hindsight, and the order of the policies that keep ε."""

import numpy as np
import pandas as pd

from dcenv.evaluation.intervals import mean_interval
from dcenv.evaluation.verdicts import BROKE, verdict

_REGRET = ["regret", "regret_low", "regret_high"]


def regret(costs: pd.Series, yardstick: pd.Series) -> tuple[float, float, float]:
    """The ratio of two mean costs less one, with its 95% interval. Both are by day."""
    own, least = costs.sort_index().to_numpy(), yardstick[costs.index].sort_index().to_numpy()
    ratio = own.mean() / least.mean()
    low, high = mean_interval((own - ratio * least) / least.mean())
    return ratio - 1, ratio - 1 + low, ratio - 1 + high


def scored(summary: pd.DataFrame, costs: pd.DataFrame, yardsticks: pd.DataFrame) -> pd.DataFrame:
    """The summary with each row's regret, its verdict on training and inference, and its rank."""
    own = costs.set_index(["scenario", "policy", "day"])["total_cost"].sort_index()
    least = yardsticks.set_index(["scenario", "day"])["total_cost"].sort_index()
    rows = summary.to_dict("records")
    added = pd.DataFrame(
        [regret(own[row["scenario"], row["policy"]], least[row["scenario"]]) for row in rows], columns=_REGRET
    )
    added["service_verdict"] = [verdict({**row, "power_judged": 0}) for row in rows]
    table = pd.concat(
        [summary[["scenario", "policy"]], added, summary.drop(columns=["scenario", "policy"])], axis=1
    )
    ranked = table["regret"].where((table["service_verdict"] != BROKE) & ~table["hindsight"])
    table.insert(2, "rank", ranked.groupby(table["scenario"]).rank(method="min").astype("Int64"))
    return table


def ranking(summary: pd.DataFrame) -> pd.DataFrame:
    """A row per policy: its mean regret over the scenarios, and its rank if it keeps ε on all of them."""
    rows, count = [], summary["scenario"].nunique()
    for policy, own in summary[~summary["hindsight"]].groupby("policy", sort=False):
        mean = own["regret"].mean() if len(own) == count else np.nan
        # The scenarios' errors are independent.
        margin = np.linalg.norm(own["regret_high"] - own["regret"]) / count
        kept = int(own["rank"].notna().sum())
        rows.append([policy, mean, mean - margin, mean + margin, kept, len(own), bool(own["shipped"].all())])
    table = pd.DataFrame(rows, columns=["policy", *_REGRET, "kept_on", "scenarios", "shipped"])
    table.insert(
        1, "rank", table["regret"].where(table["kept_on"] == count).rank(method="min").astype("Int64")
    )
    return table.sort_values(["rank", "regret"], kind="stable", ignore_index=True)
