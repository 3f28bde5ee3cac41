"""Where the money went: each policy's bill by term and by site, against today's practice and hindsight."""

from collections.abc import Iterator

import pandas as pd

from dcenv.evaluation.breakdowns import NO_SITE
from dcenv.model.colours import ALARM
from dcenv.model.metrics import METRICS
from dcenv.model.schema import TERMS
from dcenv.report.blocks import SITE_COLOURS, Bar, Bars, Block, Cell, Section, Symbol, TableBlock, Tabs
from dcenv.report.study import PRACTICE, Case
from dcenv.report.wording import amount, change_from, percent, tuning
from dcenv.scenario.series import counted

_TERM_LOOKS = {name: Symbol(term.label, term.colour) for name, term in TERMS.items()}
_PENALTY = Symbol(METRICS["penalty"].label, ALARM)
_LEFT = Symbol("Left at the end", "#e8a09a")
_LEFT_NOTE = (
    "Left at the end: the part of the penalty that is for work which was behind, and charge which batteries"
    " lacked, as the run ended. It is the energy that those would take, at the run's mean cost of a kWh."
)
_NOWHERE = Symbol("no site", ALARM)
_NOTHING = 1e-9


def money(case: Case) -> Section:
    """Left out where the results have no bill."""
    title, bill = "Where the money went", case.study.results.tables.get("bill")
    if bill is None:
        return Section(title, "", [])
    cuts = {"By term": _by_term(case), "By site": _by_site(case, bill)}
    wanted = dict.fromkeys([case.study.baseline or PRACTICE, PRACTICE, *case.study.yardsticks[:1]])
    baselines = [label for label in wanted if label in case.rows and len(case.rows) > 1]
    pages: list[tuple[Cell, list[Block]]] = [
        (
            Cell(f"Against {case.study.looks[label].label}"),
            [_table(case, name, cut, label) for name, cut in cuts.items()],
        )
        for label in baselines
    ]
    pages.append((Cell("Amounts"), [_table(case, name, cut, None) for name, cut in cuts.items()]))
    bars = [_bars(case, name, cut) for name, cut in cuts.items()]
    lead = " ".join(_findings(case, cuts["By term"], baselines))
    return Section(title, lead, [*bars, *([Tabs(pages)] if baselines else pages[0][1])])


def _by_term(case: Case) -> pd.DataFrame:
    """A row for each policy, and a column for each look."""
    rows = [case.rows[label] for label in case.in_order]
    costs = {look: [row.get(term, 0.0) for row in rows] for term, look in _TERM_LOOKS.items()}
    costs[_PENALTY] = [row["penalty"] - case.study.end_charge(row) for row in rows]
    costs[_LEFT] = list(map(case.study.end_charge, rows))
    table = pd.DataFrame(costs, case.in_order)
    return table.loc[:, table.abs().max() > _NOTHING]


def _by_site(case: Case, bill: pd.DataFrame) -> pd.DataFrame:
    """As `_by_term`. Past a few sites, the cheaper ones share a column."""
    costs = bill.pivot(index="policy", columns="site", values="total_cost").loc[case.in_order]
    sites = list(case.study.results.fleet.sites)
    most = len(SITE_COLOURS) - (len(sites) > len(SITE_COLOURS))
    dearest = costs[sites].abs().max().nlargest(most).index
    named = [site for site in sites if site in dearest]
    columns = {Symbol(site, colour): costs[site] for site, colour in zip(named, SITE_COLOURS, strict=False)}
    if others := [site for site in sites if site not in dearest]:
        columns[Symbol(counted(len(others), "other site"), SITE_COLOURS[-1])] = costs[others].sum(axis=1)
    if costs[NO_SITE].max() > _NOTHING:
        columns[_NOWHERE] = costs[NO_SITE]
    return pd.DataFrame(columns)


def _amounts(cut: pd.DataFrame, label: str) -> list[float]:
    return cut.to_numpy(float)[list(cut.index).index(label)].tolist()


def _looks(cut: pd.DataFrame) -> list[Symbol]:
    return cut.columns.to_numpy(object).tolist()


def _bars(case: Case, title: str, cut: pd.DataFrame) -> Bars:
    rows = [
        Bar(case.study.looks[label], amount(case.rows[label]["total_cost"]), _amounts(cut, label))
        for label in case.in_order
    ]
    note = _LEFT_NOTE * (_LEFT in _looks(cut)) + _nowhere_note(case) * (_NOWHERE in _looks(cut))
    return Bars(title, case.study.money_unit, _looks(cut), rows, note)


def _nowhere_note(case: Case) -> str:
    causes = ["requests beyond a service's capacity", "work that was sent nowhere"]
    causes += ["jobs that were late before they had a site"] * case.study.has_jobs
    causes += ["work that was behind at the end"] * case.study.open_end
    return f"No site: the penalty for {', for '.join(causes[:-1])}, and for {causes[-1]}."


def _table(case: Case, title: str, cut: pd.DataFrame, baseline: str | None) -> TableBlock:
    base = _amounts(cut, baseline) if baseline else [0.0] * len(cut.columns)
    gaps = {
        label: [ours - theirs for ours, theirs in zip(_amounts(cut, label), base, strict=True)]
        for label in case.in_order
    }
    widest = max((abs(gap) for row in gaps.values() for gap in row), default=0) or 1.0
    rows = []
    for label in case.in_order:
        look, total = case.study.looks[label], case.rows[label]["total_cost"]
        if baseline in (None, label):
            name = Cell.of(look, "its own amounts" if baseline else "")
            rows.append(
                [
                    name,
                    Cell(amount(total), tone="total"),
                    *(Cell(amount(one)) for one in _amounts(cut, label)),
                ]
            )
            continue
        theirs = case.rows[baseline or ""]["total_cost"]
        relative = change_from(theirs, total)
        cells = [Cell(amount(gap, signed=True), heat=gap / widest) for gap in gaps[label]]
        rows.append([Cell.of(look), Cell(amount(total - theirs, signed=True), relative, "total"), *cells])
    columns = [Cell("Policy"), Cell("Total"), *(Cell(look.label) for look in _looks(cut))]
    minus = f", minus {case.study.looks[baseline].label}" if baseline else ""
    return TableBlock(f"{title}{minus}", columns, rows, unit=case.study.money_unit)


def _findings(case: Case, terms: pd.DataFrame, baselines: list[str]) -> Iterator[str]:
    """What sets the leader apart from each baseline, or else what it spends most on."""
    leader, names = (
        case.leader,
        [("what was " * (look == _LEFT) + look.label).lower() for look in _looks(terms)],
    )
    ours, others = _amounts(terms, leader), [label for label in baselines if label != leader]
    if names and not others and min(ours) >= 0 < sum(ours):
        most, name = max(zip(ours, names, strict=True))
        yield f"The largest part of {leader}'s total cost is {name}, at {percent(most / sum(ours))}."
    for label in others:
        gaps = [one - other for one, other in zip(ours, _amounts(terms, label), strict=True)]
        usual = "a fixed margin" if label == PRACTICE else "the baseline"
        role = "hindsight" if label in case.study.hindsight else tuning(case.rows[label]) or usual
        role += ", with jobs as a fluid" * (label in case.study.fluid)
        if abs(sum(gaps)) <= _NOTHING:
            yield f"{leader} costs the same as {label} ({role})."
            continue
        gap, name = (max if sum(gaps) > 0 else min)(zip(gaps, names, strict=True))
        by = f"{amount(abs(sum(gaps)))} {case.study.money_unit} {'more' if gap > 0 else 'less'}"
        yield f"{leader} costs {by} than {label} ({role}), above all in {name} ({amount(gap, signed=True)})."
