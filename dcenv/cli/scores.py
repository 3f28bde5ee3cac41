"""The benchmark's tables in the terminal."""

import textwrap
from typing import TYPE_CHECKING

from dcenv.cli.printing import name_report, print_table

if TYPE_CHECKING:
    from dcenv.api.benchmark import Benchmark
    from dcenv.report.blocks import TableBlock


def print_scores(result: "Benchmark", out: str) -> None:
    """Print the ranking and where the report is. Exit with 1 if a policy failed."""
    (_print_regrets if result.run["suite"] == 1 else _print_savings)(result)
    for text in result.run["left_out"]:
        print(f"Left out: {text}")
    name_report(out, result.run)


def _print_regrets(result: "Benchmark") -> None:
    summary, run = result.summary, result.run
    marks = summary["service_verdict"].map({"kept": " ", "borderline": "~", "broke": "x"})
    cells = summary.assign(cell=summary["regret"].map("{:.0%}".format) + marks)
    by_scenario = cells.pivot(index="policy", columns="scenario", values="cell")[list(run["scenarios"])]
    table = (
        result.ranking[["policy", "rank", "regret"]].astype({"rank": float}).join(by_scenario, on="policy")
    )
    formats = {"rank": ("rank", "{:.0f}"), "regret": ("mean", "{:.0%}")} | {
        name: (name, "{}") for name in by_scenario
    }
    print_table(
        f"Suite {run['suite']}: total cost above oracle's, epsilon {run['epsilon']:g}", table, formats
    )
    print("x: training or inference broke epsilon. ~: above it, with too few days to tell.")
    print("; ".join(about["title"] for about in run["scenarios"].values()) + ".")


def _print_savings(result: "Benchmark") -> None:
    from dcenv.report.standings import Standings

    assert result.seeds is not None
    standings = Standings(result.summary, result.ranking, result.seeds, result.run)
    measured, synthetic = result.run["measured"], result.run["synthetic"]
    tables = [standings.overall()] * bool(measured) + [standings.by_scenario()] * (len(measured) > 1)
    tables += [standings.by_scenario(synthetic=True)] * bool(synthetic)
    for table in (*tables, standings.highest_rates(), standings.spread(by_scenario=False)):
        _print_block(table)
    print("±: half a 95% interval, in points. x: a rate is above the limit, so the policy is not ranked.")
    print(standings.data(), standings.headline(), *standings.details(), *standings.penalty_order(), sep="\n")


def _print_block(block: "TableBlock") -> None:
    import pandas as pd

    headings = [f"{cell.text} {cell.note}".strip().lower() for cell in block.columns]
    rows = [
        [name.text, *(f"{cell.text} {cell.note}".strip().replace("✕", "x") for cell in cells)]
        for name, *cells in block.rows
    ]
    if rows:
        formats = {
            name: ("\n".join(textwrap.wrap(name, 9, break_long_words=False, break_on_hyphens=False)), "{}")
            for name in headings[1:]
        }
        print(block.title)  # a table's own title is wrapped to its width
        print_table("", pd.DataFrame(rows, columns=headings), formats)
