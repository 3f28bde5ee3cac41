"""Suite 1's page: the ranking, and each scenario's table."""

from typing import Any

import pandas as pd

from dcenv.evaluation.verdicts import BORDERLINE, BROKE, VERDICT_WORDS
from dcenv.report.blocks import Answer, Cell, Facts, Notice, Section, TableBlock, page
from dcenv.report.wording import MISSING, amount, percent, setting, span
from dcenv.scenario.series import counted

_MARKS = {BORDERLINE: "≈ ", BROKE: "✕ "}
TERMS = {
    "Regret": "How far a policy's total cost is above that of oracle, which plans in hindsight.",
    "Rank": "By regret, among the policies that keep ε for training and inference. Overall, it is by mean"
    " regret, among those that keep it on every scenario.",
    "≈ and ✕": "A violation rate is above ε. With ≈ the days are too few to tell, and the policy is still"
    " ranked. With ✕ it is above by more than sampling error.",
    "Shipped": "These scores came with dcenv, and were not run again.",
    "Self-reported": "dcenv keeps the test days from a policy, but cannot stop one that loads them itself.",
    "Intervals": "95% intervals, in grey. They cover the luck of these days, not of the seed.",
}


def benchmark_page(summary: pd.DataFrame, ranking: pd.DataFrame, run: dict[str, Any]) -> str:
    scenarios = {name: summary[summary["scenario"] == name] for name in run["scenarios"]}
    sections = [
        Section("Ranking", "Regret, over all scenarios and in each.", [_overview(ranking, scenarios)])
    ]
    for name, rows in scenarios.items():
        about = run["scenarios"][name]
        lead = f"{about['title']}, {counted(int(rows['days'].max()), 'test day')}. {about['description']}"
        sections.append(Section(name, lead, [_scenario(rows)]))
    sections.append(Section("About this run", "", [Facts(TERMS)]))
    notices = [Notice("Left out.", "", run["left_out"])] if run["left_out"] else []
    tags = [
        f"suite version {run['suite']}",
        counted(len(scenarios), "scenario"),
        f"ε = {setting(run['epsilon'])}",
    ]
    return page("dcenv benchmark", _answer(ranking, len(scenarios)), sections, tags, notices)


def _answer(ranking: pd.DataFrame, count: int) -> Answer:
    rows, ranked = ranking.to_dict("records"), int(ranking["rank"].notna().sum())
    everywhere = f"all {count} scenarios" if count > 1 else "the one scenario"
    headline = f"No policy keeps ε on {everywhere}."
    if ranked:
        best, regret = rows[0]["policy"], percent(rows[0]["regret"])
        headline = f"Of the policies that keep ε on {everywhere}, {best} has the lowest regret: {regret}."
    details = [
        f"{row['policy']} keeps ε on {row['kept_on']} of {row['scenarios']}"
        + (f", with a mean regret of {percent(row['regret'])}" if pd.notna(row["regret"]) else "")
        + (
            f". It ranks {row['rank']} of {ranked}."
            if pd.notna(row["rank"])
            else ", and has no overall rank."
        )
        for row in rows
        if not row["shipped"]
    ]
    return Answer(headline, [*details, "Each scenario's own report is in the folder of its name."])


def _name(row: dict[Any, Any]) -> list[Cell]:
    return [
        Cell(row["policy"], "shipped" if row["shipped"] else "this run"),
        Cell(str(row["rank"]) if pd.notna(row["rank"]) else MISSING),
    ]


def _regret(row: dict[Any, Any]) -> Cell:
    tone = row.get("service_verdict", "")
    return Cell(
        _MARKS.get(tone, "") + percent(row["regret"]),
        span(percent(row["regret_low"]), percent(row["regret_high"])),
        tone,
    )


def _overview(ranking: pd.DataFrame, scenarios: dict[str, pd.DataFrame]) -> TableBlock:
    by_policy = [rows.set_index("policy").to_dict("index") for rows in scenarios.values()]
    rows = [
        [
            *_name(row),
            _regret(row),
            *(_regret(one[row["policy"]]) if row["policy"] in one else Cell(MISSING) for one in by_policy),
        ]
        for row in ranking.to_dict("records")
    ]
    return TableBlock("", [Cell(text) for text in ("Policy", "Rank", "Mean", *scenarios)], rows)


def _scenario(summary: pd.DataFrame) -> TableBlock:
    rates = ("violation_training", "violation_inference", "slo_miss_share")
    rows = [
        [
            *_name(row),
            _regret(row),
            Cell(amount(row["total_cost"])),
            *(Cell(percent(row[name])) for name in rates),
            Cell(VERDICT_WORDS[row["service_verdict"]]),
        ]
        for row in summary.sort_values(["rank", "regret"], kind="stable").to_dict("records")
    ]
    titles = ("Policy", "Rank", "Regret", "Total cost a day", "Training violations", "Inference violations")
    return TableBlock("", [Cell(text) for text in (*titles, "SLO misses", "Verdict on ε")], rows)
