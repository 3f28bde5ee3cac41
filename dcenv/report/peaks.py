"""Each site's highest draw from the grid, and its largest step. Older results have neither."""

from collections.abc import Sequence

import pandas as pd

from dcenv.report.blocks import Cell, Section, TableBlock
from dcenv.report.study import Case
from dcenv.report.wording import amount

_FIGURES = {"peak_mw": "Peak", "largest_step_mw": "Largest step"}
_ON_FIRST_SCREEN = 5


def _by_policy(case: Case) -> dict[str, pd.DataFrame]:
    table = case.study.results.tables.get("sites")
    if table is None:
        return {}
    return {str(label): rows.set_index("site") for label, rows in case.part_of(table).groupby("policy")}


def _megawatts(value: float) -> str:
    return amount(round(value, 6))


def peaks_panel(case: Case, labels: Sequence[str]) -> TableBlock | None:
    """The first policy's figures, and beside them the second's. Past a few sites, the highest peaks."""
    if not (tables := _by_policy(case)):
        return None
    ours, *others = (tables[label] for label in labels)
    highest = ours["peak_mw"].nlargest(_ON_FIRST_SCREEN).index
    rows = [
        [
            Cell(site),
            *(
                Cell(
                    _megawatts(ours[name][site]),
                    "".join(f"({_megawatts(one[name][site])})" for one in others),
                )
                for name in _FIGURES
            ),
        ]
        for site in ours.index
        if site in highest
    ]
    under = "".join(f" and {value}" for value in case.key.values())
    note = f"Drawn from the grid under {labels[0]}{under}" + "".join(f" ({one})" for one in labels[1:])
    note += f". A step is from one {_slot(case)} to the next."
    if len(ours) > len(rows):
        note += f" These are the highest {len(rows)} of {len(ours):,} sites."
    columns = [Cell("Site"), *(Cell(f"{title}, MW") for title in _FIGURES.values())]
    return TableBlock("", columns, rows, note, style="panel")


def _slot(case: Case) -> str:
    minutes = case.study.results.run["scenario"]["slot_minutes"]
    return "hour" if minutes == 60 else f"{minutes}-minute slot"


def peaks(case: Case) -> Section:
    """Every site under every policy."""
    title, tables = "Power at each site", _by_policy(case)
    if not tables:
        return Section(title, "", [])
    rows = [
        [
            Cell(site),
            *(
                Cell(_megawatts(one["peak_mw"][site]), f"step {_megawatts(one['largest_step_mw'][site])}")
                for one in map(tables.__getitem__, case.in_order)
            ),
        ]
        for site in tables[case.leader].index
    ]
    lead = (
        f"The highest draw from the grid on any test day{' with no shock' * bool(case.key)}, in MW."
        f" In grey, its largest step up or down from one {_slot(case)} to the next."
    )
    columns = [Cell("Site"), *(Cell.of(case.study.looks[label]) for label in case.in_order)]
    return Section(title, lead, [TableBlock("", columns, rows)], "Sites")
