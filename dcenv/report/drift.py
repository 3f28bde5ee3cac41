"""Violation rates through time: rolling, by season and by weekday."""

import numpy as np
import pandas as pd

from dcenv.evaluation.verdicts import judged, rate_verdict
from dcenv.report.blocks import Block, Cell, Chart, Key, Section, TableBlock, Tabs
from dcenv.report.charts import EPSILON_LINE, Plot
from dcenv.report.scales import Scale, rate_scale
from dcenv.report.study import NOT_JUDGED, Case, rate_cell
from dcenv.report.wording import CONSTRAINTS, MISSING, percent
from dcenv.scenario.series import counted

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
