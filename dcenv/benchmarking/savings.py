"""Suite 2's score: savings against `rule`, the gate on violations, and the order under other penalties."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dcenv.benchmarking.runs import ON_CALL_DAYS, ScoredRun
from dcenv.benchmarking.suite import YARDSTICK, Suite
from dcenv.evaluation.intervals import TAIL
from dcenv.evaluation.verdicts import GATE_FAILED, GATE_INCOMPLETE, GATE_PASSED, exceeds, judged_with_calls
from dcenv.model.arrays import Array
from dcenv.model.metrics import COLUMNS

BASELINE = "rule"
GATE = 1.5
"""A ranked policy's rates are at most this many times ε."""
PENALTY_FACTORS = {"tenth": 0.1, "tenfold": 10.0}
RATES = ("violation_training", "violation_inference", "violation_call", "violation_power")
_NONE = math.nan, math.nan, math.nan

_Seeds = list[ScoredRun]
"""One policy's runs on one scenario."""


def saving(own: Array, base: Array) -> tuple[float, float, float]:
    """The share of `base` that is saved, as a mean over scenarios, with its 95% interval.

    Both hold totals by scenario and billing month. One peak sets a month's demand charge, so a month is one
    outcome. The interval is the jackknife's, which leaves a month out of all scenarios at once: they may
    share their weather and their work.
    """
    totals, base_totals = own.sum(axis=1, keepdims=True), base.sum(axis=1, keepdims=True)
    saved, months = 1 - float((totals / base_totals).mean()), own.shape[1]
    if np.count_nonzero(base, axis=1).min() < 2:
        return saved, math.nan, math.nan
    without = ((totals - own) / (base_totals - base)).mean(axis=0)
    margin = float(special.stdtrit(months - 1, 1 - TAIL) * math.sqrt((months - 1) * without.var()))
    return saved, saved - margin, saved + margin


def _by_month(runs: _Seeds, metric: str, penalties: float) -> Array:
    """The mean over the seeds, for each month of the year. `penalties` multiplies the penalties' prices."""
    totals = np.zeros(12)
    for run in runs:
        values = np.array(run.by_day[metric], float)
        if penalties != 1:
            values += (penalties - 1) * np.subtract(run.by_day["penalty"], run.by_day["end_charge"])
        months = np.repeat([int(month[-2:]) - 1 for month in run.months], list(run.months.values()))
        totals += np.bincount(months, values, 12)
    return totals / len(runs)


def _saved(
    own: list[_Seeds], base: list[_Seeds], metric: str = "total_cost", penalties: float = 1
) -> tuple[float, float, float]:
    """Both have an entry for each scenario. There is no figure unless all of them were run."""
    if not (own and all(own) and all(base)):
        return _NONE
    if metric not in own[0][0].by_day:
        mean, base_mean = (np.mean([run.means[metric] for run in runs[0]]) for runs in (own, base))
        return float(1 - mean / base_mean), math.nan, math.nan
    ours, theirs = (np.array([_by_month(runs, metric, penalties) for runs in one]) for one in (own, base))
    tested = theirs.any(axis=0)
    return saving(ours[:, tested], theirs[:, tested])


def _figures(own: list[_Seeds], rule: list[_Seeds], oracle: list[_Seeds]) -> dict[str, Any]:
    """The savings and the regret over some scenarios, and how far the seeds move the saving."""
    regret, regret_high, regret_low = (0 - one for one in _saved(own, oracle))
    intervals = {
        "saving": _saved(own, rule),
        "carbon_saving": _saved(own, rule, "carbon_kg"),
        "regret": (regret, regret_low, regret_high),
    }
    row: dict[str, Any] = {
        name + end: value
        for name, values in intervals.items()
        for end, value in zip(("", "_low", "_high"), values, strict=True)
    }
    seeds = set.intersection(*({run.seed for run in runs} for runs in own or [[]]))
    each = [_saved([[run for run in runs if run.seed == seed] for runs in own], rule)[0] for seed in seeds]
    spread = {"saving_min": min(each, default=math.nan), "saving_max": max(each, default=math.nan)}
    return row | {"seeds": len(seeds)} | spread


def _means(runs: _Seeds, limit: float) -> dict[str, Any]:
    """The metrics' means over the seeds, and whether the rates that are judged are within the limit."""
    names = dict.fromkeys([*COLUMNS, *ON_CALL_DAYS, *(name for run in runs for name in run.means)])
    row: dict[str, Any] = {
        name: math.fsum(run.means.get(name, 0 if name in COLUMNS else math.nan) for run in runs) / len(runs)
        for name in names
    }
    over = any(exceeds(row[name], limit) for name in judged_with_calls(row))
    about = {"hindsight": runs[0].hindsight, "shipped": all(run.shipped for run in runs)}
    return {"gate": GATE_FAILED if over else GATE_PASSED, "days": sum(runs[0].months.values())} | about | row


def _gate(rows: list[dict[str, Any]], count: int, limit: float) -> dict[str, Any]:
    """From a policy's rows, which should be `count`: its highest rates, and which are over the limit."""
    judged = [(name, row[name], row["scenario"]) for row in rows for name in judged_with_calls(row)]
    over = [
        f"{name.removeprefix('violation_')} on {scenario}"
        for name, rate, scenario in judged
        if exceeds(rate, limit)
    ]
    gate = GATE_FAILED if over else GATE_PASSED if len(rows) == count else GATE_INCOMPLETE
    worst = {
        name: max((rate for kind, rate, _ in judged if kind == name), default=math.nan) for name in RATES
    }
    return {"gate": gate, "failed_on": "; ".join(over)} | worst


def _grouped(runs: Sequence[ScoredRun]) -> dict[tuple[str, str], _Seeds]:
    groups = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.key):
        groups[run.scenario, run.policy].append(run)
    return groups


def score_terms(suite: Suite, scenarios: Sequence[str]) -> dict[str, Any]:
    """What `run.json` says of how the scores were reached."""
    return {
        "baseline": BASELINE,
        "rate_limit": round(GATE * suite.epsilon, 12),
        "penalty_factors": PENALTY_FACTORS,
        "measured": [name for name in scenarios if name not in suite.synthetic],
        "synthetic": [name for name in scenarios if name in suite.synthetic],
        "not_scored": [name for name in suite.options if name not in scenarios],
    }


def score_tables(
    suite: Suite, scenarios: Sequence[str], runs: Sequence[ScoredRun], yardsticks: Sequence[ScoredRun]
) -> dict[str, pd.DataFrame]:
    """`summary`, `ranking` and `seeds` over these scenarios. `rule` and `oracle` are among `yardsticks`."""
    own, known, limit = _grouped(runs), _grouped(yardsticks), GATE * suite.epsilon
    measured = [name for name in scenarios if name not in suite.synthetic]

    def against(names: list[str]) -> tuple[list[_Seeds], list[_Seeds]]:
        return [known[name, BASELINE] for name in names], [known[name, YARDSTICK] for name in names]

    def row_of(runs: _Seeds) -> dict[str, Any]:
        name = runs[0].scenario
        labels = {"scenario": name, "policy": runs[0].policy, "synthetic": name in suite.synthetic}
        return labels | _figures([runs], *against([name])) | _means(runs, limit)

    groups = [group for name in scenarios for key, group in own.items() if key[0] == name]
    summary = [row_of(group) for group in groups]
    seeds = [{"seed": run.seed} | row_of([run]) for group in groups for run in group]
    ranking = []
    for policy in sorted({row["policy"] for row in summary}):
        rows = [row for row in summary if row["policy"] == policy]
        headline, (rule, oracle) = [own[name, policy] for name in measured], against(measured)
        repriced = {
            f"saving_{name}": _saved(headline, rule, penalties=factor)[0]
            for name, factor in PENALTY_FACTORS.items()
        }
        about = {name: all(row[name] for row in rows) for name in ("hindsight", "shipped")}
        ranking.append(
            {"policy": policy}
            | _figures(headline, rule, oracle)
            | _gate(rows, len(scenarios), limit)
            | repriced
            | {"scenarios": len(rows), "partial": len(scenarios) < len(suite.options)}
            | about
        )
    return {
        "summary": pd.DataFrame(summary),
        "ranking": _ranked(pd.DataFrame(ranking)),
        "seeds": pd.DataFrame(seeds).drop(columns=["seeds", "saving_min", "saving_max"]),
    }


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    eligible = (table["gate"] == GATE_PASSED) & ~table["hindsight"]
    for end in ("", *(f"_{name}" for name in PENALTY_FACTORS)):
        ranks = table[f"saving{end}"].where(eligible).rank(method="min", ascending=False)
        table.insert(list(table).index(f"saving{end}"), f"rank{end}", ranks.astype("Int64"))
    order = ["hindsight", "rank", "saving"]
    return table.sort_values(order, ascending=[True, True, False], kind="stable", ignore_index=True)
