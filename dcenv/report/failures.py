"""Where and when it failed: violation rates against ε, by place and hour, and through time."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from dcenv.evaluation.breakdowns import NO_SITE, slot_hours
from dcenv.evaluation.verdicts import judged, rate_verdict
from dcenv.model.metrics import METRICS, VIOLATIONS
from dcenv.report.blocks import Block, Cell, Chart, Estimate, Estimates, Key, Section, TableBlock, Tabs
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.scales import Scale, rate_scale
from dcenv.report.study import NOT_JUDGED, Case, ends, rate_cell, rate_words
from dcenv.report.wording import CALLS, CONSTRAINTS, MISSING, call_count, failed_calls, listing, percent, span
from dcenv.scenario.series import counted

_MISSES = "slo_miss_share"
_MOST_COLUMNS = 8
_PART = "points of the rate, which add up to it"
_UNITS = {
    _MISSES: {
        "service": "% of its requests",
        "site": "% of the requests sent there",
        "hour": "% of its requests",
    },
    "violation_inference": {"service": "% of days", "hour": _PART},
    "violation_training": {"class": _PART, "site": _PART, "hour": _PART},
    "violation_power": {"site": "% of its slots", "hour": "% of its site-slots"},
}
_NOWHERE = {
    _MISSES: "No site: requests for a service with no instance. All of them miss.",
    "violation_training": "No site: work that was sent nowhere.",
}
_ONCE_A_DAY = "A constraint counts once a day, and the slots in which it was violated share that evenly."


def failures(case: Case) -> Section:
    """The tables are left out where the results have no breakdown, or nothing failed."""
    blocks: list[Block] = list(_rates(case))
    lead = (
        "A violation is a plan falling short of a site's power in a slot, of a training pool's GPUs in a day,"
        " or of a service's capacity in a day. Bars are 95% intervals, and the dotted mark is ε."
    )
    if case.study.has_calls:
        blocks.append(_calls(case))
        lead += " A call fails where its site must shed load, or stop jobs that cannot pause."
    table = case.study.results.tables.get("violations")
    failed = [name for name in _UNITS if any(row[name] > 0 for row in case.rows.values())]
    if table is not None and failed:
        pages = [
            (
                Cell(f"{CONSTRAINTS[name].capitalize()} violations" if name in CONSTRAINTS else "SLO misses"),
                list(map(partial(_grid, case, table, name), _UNITS[name])),
            )
            for name in failed
        ]
        blocks.append(Tabs(pages))
        lead = f"{_finding(case, table)} {lead}".lstrip()
    return Section("Where it failed", f"{_days_of_failed_calls(case)} {lead}".lstrip(), blocks)


def _days_of_failed_calls(case: Case) -> str:
    if not call_count(row := case.rows[case.leader], "calls_failed"):
        return ""
    days = case.days.loc[(case.days["policy"] == case.leader) & (case.days["calls_failed"] > 0), "day"]
    return f"Under {case.leader}, {rate_words(row, CALLS)}, ending on {listing(days, 5)}."


def _calls(case: Case) -> Estimates:
    estimates = [
        Estimate(
            case.study.looks[row["policy"]],
            failed_calls(row),
            row[CALLS],
            *ends(row, CALLS),
            note=span(*map(percent, ends(row, CALLS))),
        )
        for row in map(case.rows.__getitem__, case.in_order)
    ]
    scale = rate_scale([one.high for one in estimates], case.epsilon, METRICS[CALLS].unit)
    return Estimates("Failed calls", scale, estimates, case.epsilon)


def _finding(case: Case, table: pd.DataFrame) -> str:
    """Where most of the leader's highest daily violation rate arose."""
    row = case.rows[case.leader]
    name = max(judged(row), key=row.__getitem__)
    if not row[name] > 0:
        return ""
    places = []
    for by in _UNITS[name]:
        parts = table[(table["policy"] == case.leader) & (table["by"] == by)].set_index("name")[
            f"{name}_part"
        ]
        if (parts > parts.max() * (1 - 1e-9)).sum() == 1 < len(parts.drop(NO_SITE, errors="ignore")):
            top = parts.idxmax()
            place = f"the hour from {top} UTC" if by == "hour" else top or "work that was sent nowhere"
            places.append(f"{place} ({percent(parts.max() / row[name])} of them)")
    return f"{case.leader}'s {CONSTRAINTS[name]} violations fell most on {listing(places)}." * bool(places)


def _rates(case: Case) -> Iterator[Estimates]:
    highs = [row[f"{name}_high"] for row in case.rows.values() for name in VIOLATIONS]
    for name, constraint in CONSTRAINTS.items():
        estimates = [
            Estimate(
                case.study.looks[row["policy"]],
                percent(row[name], case.epsilon),
                row[name],
                *ends(row, name),
                note=span(*map(percent, ends(row, name))) if name in judged(row) else NOT_JUDGED,
            )
            for row in map(case.rows.__getitem__, case.in_order)
        ]
        scale = rate_scale(highs, case.epsilon, METRICS[name].unit)
        yield Estimates(constraint.capitalize(), scale, estimates, case.epsilon)


def _shares(case: Case, table: pd.DataFrame, metric: str, by: str) -> pd.DataFrame:
    """By policy and name, in the unit that `_UNITS` gives, with the places that add most to the rate."""
    rows, fleet = table[table["by"] == by], case.study.results.fleet

    def pivot(column: str) -> pd.DataFrame:
        return rows.pivot(index="policy", columns="name", values=column).loc[
            case.in_order, rows["name"].unique()
        ]

    parts = shares = pivot(f"{metric}_part")
    if metric == _MISSES:
        shares = pivot(_MISSES)
    elif _UNITS[metric][by] != _PART and by == "hour":
        shares = parts * (fleet.slots / pd.Series(Counter(slot_hours(fleet))))
    elif _UNITS[metric][by] != _PART:
        shares = parts * len(fleet.sites if by == "site" else fleet.services)
    if by == "hour":
        return shares[parts.columns]
    highest = parts.max().drop(NO_SITE, errors="ignore").nlargest(_MOST_COLUMNS).index
    return shares[[name for name in parts if name in highest or (name == NO_SITE and parts[name].max() > 0)]]


def _grid(case: Case, table: pd.DataFrame, metric: str, by: str) -> TableBlock:
    shares = _shares(case, table, metric, by)
    names = list(shares.columns)
    highest = max(shares.drop(columns=NO_SITE, errors="ignore").fillna(0).to_numpy().max(), 0.01)
    rows = []
    for label, values in zip(case.in_order, shares.to_numpy(float).tolist(), strict=True):
        row = case.rows[label]
        name = Cell.of(case.study.looks[label], NOT_JUDGED * (metric not in (_MISSES, *judged(row))))
        cells = [Cell(_points(one), heat=min(one / highest, 1) if one > 0 else 0) for one in values]
        rows.append([name, Cell(percent(row[metric]), tone="total"), *cells])
    every = table.loc[(table["by"] == by) & (table["name"] != NO_SITE), "name"].nunique()
    notes = [
        f"These are the worst {_MOST_COLUMNS} of {every:,}; violations.csv has all."
        * (by != "hour" and every > _MOST_COLUMNS),
        _NOWHERE[metric] if NO_SITE in names else "",
        _ONCE_A_DAY * (by == "hour" and _UNITS[metric][by] == _PART),
        _source(case, table) if (metric, by) == (_MISSES, "hour") else "",
    ]
    heads = [Cell(name[:2] if by == "hour" else name or "no site") for name in names]
    return TableBlock(
        "By hour of the day, UTC" if by == "hour" else f"By {by}",
        [Cell("Policy"), Cell("All"), *heads],
        rows,
        " ".join(filter(None, notes)),
        _UNITS[metric][by],
        "dense" if by == "hour" else "half" if _fits_half(table, metric) else "",
    )


def _fits_half(table: pd.DataFrame, metric: str) -> bool:
    places = table[table["by"].isin(set(_UNITS[metric]) - {"hour"})].groupby("by")["name"].nunique()
    return len(places) == 2 and places.max() <= 4


def _points(share: float) -> str:
    """A share in percent, short enough for 24 in a row."""
    if math.isnan(share):
        return MISSING
    return (
        f"{100 * share:.0f}"
        if 0.0995 <= share < 0.995
        else percent(share).removesuffix("%").replace(">99.9", "100")
    )


def _source(case: Case, table: pd.DataFrame) -> str:
    engine = case.study.results.run["settings"]["engine"]
    if table["slo_misses_estimated"].any():
        return (
            f"The {engine} engine gives each day's total of misses. Their split by service, site and hour is"
            " an estimate, from queueing formulas."
        )
    if any(row["simulated_requests"] for row in case.rows.values()):
        return f"All three tables are from the requests that the {engine} engine simulated, and any refused."
    return "All three tables are from queueing formulas: no request was simulated."


# Months rather than "winter", since a fleet can span both hemispheres.
_SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_FEWEST_DAYS = 14
_MOST_POINTS = 200


def drift(case: Case) -> Section:
    """Left out of a run too short to show any."""
    days = case.days
    days = days.assign(day=pd.to_datetime(days["day"], format="%Y-%m-%d"))
    rates = {name: days.pivot(index="day", columns="policy", values=name) for name in CONSTRAINTS}
    count = days["day"].nunique()
    window = 90 if count >= 730 else 28 if count >= 84 else 7
    blocks: list[Block] = []
    if count >= _FEWEST_DAYS:
        rolled = {name: table.rolling(window).mean().iloc[window - 1 :] for name, table in rates.items()}
        scale = rate_scale(np.array(list(rolled.values())), case.epsilon, f"mean of {window} test days")
        blocks = [
            Key([*case.looks, EPSILON_LINE]),
            *(_rolling(case, name, table, scale) for name, table in rolled.items()),
            Tabs(
                [
                    (Cell(CONSTRAINTS[name].capitalize()), [_calendar(case, name, rates[name])])
                    for name in sorted(rates, key=lambda name: -case.rows[case.leader][name])
                ]
            ),
        ]
    return Section(
        "Drift",
        "ε is a promise about the average day. Seasons, weekdays and growth can break it for long stretches"
        " while the overall rate looks fine.",
        blocks,
    )


def _rolling(case: Case, name: str, rolled: pd.DataFrame, scale: Scale) -> Chart:
    shown = rolled.iloc[np.linspace(0, len(rolled) - 1, min(len(rolled), _MOST_POINTS)).round().astype(int)]
    first = shown.index[0]
    elapsed = (shown.index - first).days.to_numpy()
    ticks = {
        day: f"{first + pd.Timedelta(days=day):%Y-%m-%d}"
        for day in (round(part * elapsed[-1]) for part in (0.1, 0.5, 0.9))
    }
    plot = Plot(Scale(0, elapsed[-1], ticks, "last day of the window"), scale)
    for label in case.rows:
        look = case.study.looks[label]
        plot.line(elapsed, shown[label].to_numpy(), look, width=1.3)
        plot.points(elapsed[-1:], shown[label].to_numpy()[-1:], look, size=7)
    plot.level(case.epsilon)
    return plot.chart(f"{CONSTRAINTS[name].capitalize()} violations, rolling")


def _calendar(case: Case, name: str, rates: pd.DataFrame) -> TableBlock:
    dates = pd.DatetimeIndex(case.study.results.fleet.calendar_day(rates.index.to_numpy("datetime64[D]")))
    periods = {season: dates.month % 12 // 3 == number for number, season in enumerate(_SEASONS)}
    periods |= {weekday: dates.day_of_week == number for number, weekday in enumerate(_WEEKDAYS)}
    periods = {period: within for period, within in periods.items() if within.any()}

    def cell(label: str, within: np.ndarray) -> Cell:
        shares = rates[label][within].dropna().to_numpy()
        if not len(shares):
            return Cell(MISSING)
        if name not in judged(case.rows[label]):
            return Cell(percent(shares.mean()))
        return rate_cell(shares.mean(), rate_verdict(shares, case.epsilon), case.epsilon)

    return TableBlock(
        f"{CONSTRAINTS[name].capitalize()} violations by season and by weekday",
        [Cell("Policy"), *(Cell(period, counted(within.sum(), "day")) for period, within in periods.items())],
        [
            [
                Cell.of(case.study.looks[label], "" if name in judged(case.rows[label]) else NOT_JUDGED),
                *(cell(label, within) for within in periods.values()),
            ]
            for label in case.rows
        ],
        "≈ above ε, but the days are too few to tell; ✕ above ε by more than sampling error. Each cell is"
        " judged on its own, so among many an odd ✕ can be chance.",
    )
