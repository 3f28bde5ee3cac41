"""Each policy's worst day up close: power, load, the battery, SLO misses, and bands against what happened."""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.carrying import battery_gain_kwh
from dcenv.model.colours import ALARM, INK
from dcenv.model.contract import Breakdown, Outcome
from dcenv.model.fleet import Fleet
from dcenv.report.blocks import SITE_COLOURS, Block, Cell, Chart, Heading, Section, Symbol, Tabs
from dcenv.report.charts import Plot
from dcenv.report.scales import clock_scale, linear_scale, rate_scale
from dcenv.report.study import Case
from dcenv.report.wording import amount, listing, percent
from dcenv.scenario.series import counted

_SOURCES = {
    "renewable_kw": Symbol("renewables", "#7fc8a9"),
    "discharge_kw": Symbol("battery", "#f2c14e"),
    "grid_kw": Symbol("grid", "#8193a8"),
    "unserved_kw": Symbol("unserved", ALARM),
}
_PLANNED = Symbol("planned load", INK, "dashes")
_ACTUAL = Symbol("what happened", INK, "line")
_OUTSIDE = Symbol("outside the band", ALARM, "o")
_MOST_STEPS = 96
_BANDS = {
    "renewable_kw": ("Renewables", "sites", "kW", "violation_power"),
    "training": ("Training", "classes", "GPU-hours a slot", "violation_training"),
    "inference": ("Inference", "services", "requests a second", "violation_inference"),
}
_SHORTFALLS = {
    "excess_requests": "requests beyond capacity",
    "late_gpu_hours": "GPU-hours of late training",
    "unserved_kwh": "kWh of load that was shed",
    "battery_shortfall_kwh": "kWh that the batteries ended short of",
}


def closeup(case: Case) -> Section:
    """A tab for each policy, the leader first. The tabs share their scale of power."""
    title, results = "The worst day", case.study.results
    outcomes = {label: results.closeups[label] for label in case.in_order if label in results.closeups}
    if not outcomes:
        return Section(title, "", [])
    charts, pages = _DayCharts(results.fleet, list(outcomes.values())), []
    for label, outcome in outcomes.items():
        look = case.study.looks[label]
        heading = Heading(_day_name(results.fleet, outcome.day.date), _story(case, label, outcome.metrics))
        blocks: list[Block] = [heading, *charts.of(outcome, look)]
        pages.append((Cell.of(look), blocks))
    calm = " with no shock" if case.key else ""
    lead = f"Each policy's day of the highest penalty{calm}; among equals, that of the highest total cost."
    return Section(title, lead, [Tabs(pages)])


def _day_name(fleet: Fleet, day: date) -> str:
    if not fleet.calendar_shift:
        return f"{day:%A}, {day}"
    return f"{fleet.calendar_day(day):%A}, from {day} {fleet.spec.day_start_utc} UTC"


def stored_kwh(fleet: Fleet, outcome: Outcome) -> Array:
    """What all batteries held as the day began, which joined days hand on, and after each slot."""
    stored = outcome.flows["stored_kwh"].sum(axis=0)
    gained = battery_gain_kwh(fleet, outcome.flows["charge_kw"], outcome.flows["discharge_kw"])
    return np.r_[stored[0] - gained[:, 0].sum(), stored]


def _story(case: Case, label: str, day: dict[str, float]) -> str:
    def money(value: float) -> str:
        return f"{amount(value)} {case.study.currency}".rstrip()

    mean = amount(case.rows[label]["total_cost"])
    cost = f"The day cost {money(day['total_cost'])}, against {mean} on average."
    if round(day["penalty"], 6) == 0:
        return f"{cost} No day had a penalty."
    causes = [f"{amount(day[name])} {what}" for name, what in _SHORTFALLS.items() if day[name] > 1e-9]
    return f"{cost} Of that, {money(day['penalty'])} was the penalty for {listing(causes)}."


class _DayCharts:
    def __init__(self, fleet: Fleet, outcomes: Sequence[Outcome]) -> None:
        self.fleet = fleet
        self.edges = np.arange(fleet.slots + 1) * fleet.slot_hours
        self.clock = clock_scale(fleet.spec.day_start_utc)
        self.hours = np.repeat(self.edges, 2)[1:-1] if fleet.slots <= _MOST_STEPS else self._middles
        supplied = [np.sum([each.flows[name] for name in _SOURCES], axis=(0, 1)) for each in outcomes]
        planned = [each.flows["planned_load_kw"].sum(axis=0) for each in outcomes]
        self.power = linear_scale([*supplied, *planned], "kW, all sites")
        by_load = np.argsort(-outcomes[0].flows["load_kw"].sum(axis=1), kind="stable")
        named = len(SITE_COLOURS) - (len(by_load) > len(SITE_COLOURS))
        self.named_sites, self.other_sites = np.sort(by_load[:named]), by_load[named:]

    def of(self, outcome: Outcome, look: Symbol) -> Iterator[Chart]:
        yield self._sources(outcome)
        yield self._sites(outcome)
        if self.fleet.max_kwh.any():
            yield self._battery(outcome, look)
        planned = [one for one in _BANDS if one in outcome.plan.bands and getattr(outcome.day, one).any()]
        if outcome.breakdown and outcome.breakdown.slo_misses.any():
            yield self._misses(outcome.breakdown, look)
            if len(planned) == len(_BANDS):  # six charts are enough, so the least troubled series goes
                planned.remove(min(planned, key=lambda series: outcome.metrics[_BANDS[series][-1]]))
        for series in planned:
            title, owners, unit, _ = _BANDS[series]
            names, actual = getattr(self.fleet, owners), getattr(outcome.day, series)
            low, high = outcome.plan.bands[series]
            beyond = (low - actual if series == "renewable_kw" else actual - high).clip(min=0).sum(axis=1)
            surprised = beyond.max() > 1e-6
            row = int((beyond if surprised else actual.sum(axis=1)).argmax())
            if names[1:]:
                unit += f", the {'worst surprise' if surprised else 'largest'} of {len(names)}"
            yield self._band(outcome, look, series, row, f"{title}: {names[row]}", unit)

    def _misses(self, parts: Breakdown, look: Symbol) -> Chart:
        requests = parts.requests.sum(axis=(0, 1))
        shares = np.minimum(parts.slo_misses.sum(axis=(0, 1)) / np.where(requests > 0, requests, np.inf), 1)
        plot = Plot(self.clock, rate_scale(shares, unit="share of requests, all services"))
        plot.area(self.hours, np.zeros(len(self.hours)), self._steps(shares), look, opacity=0.18)
        plot.line(self.hours, self._steps(shares), look)
        note = f"{percent(min(parts.slo_misses.sum() / requests.sum(), 1))} over the day."
        return plot.chart("SLO misses", note=note + " The hours are an estimate." * parts.misses_estimated)

    @property
    def _middles(self) -> Array:
        return self.edges[:-1] + self.fleet.slot_hours / 2

    def _steps(self, values: Array) -> Array:
        return np.repeat(values, len(self.hours) // self.fleet.slots)

    def _total(self, outcome: Outcome, flow: str) -> Array:
        return self._steps(outcome.flows[flow].sum(axis=0))

    def _sources(self, outcome: Outcome) -> Chart:
        layers = [(look, self._total(outcome, flow)) for flow, look in _SOURCES.items()]
        layers = [(look, values) for look, values in layers if values.max() > 1e-6]
        plot = Plot(self.clock, self.power)
        plot.stack(self.hours, layers)
        key, note = [look for look, _ in layers], ""
        if outcome.flows["charge_kw"].max() > 1e-6:
            note = "Includes the power that charges batteries."
        return plot.chart("Power by source", key, note)

    def _sites(self, outcome: Outcome) -> Chart:
        load = outcome.flows["load_kw"]
        layers = [
            (Symbol(self.fleet.sites[site], colour), self._steps(load[site]))
            for site, colour in zip(self.named_sites, SITE_COLOURS, strict=False)
        ]
        if len(self.other_sites):
            rest = Symbol(counted(len(self.other_sites), "other site"), SITE_COLOURS[-1])
            layers.append((rest, self._steps(load[self.other_sites].sum(axis=0))))
        plot = Plot(self.clock, self.power)
        plot.stack(self.hours, layers)
        plot.line(self.hours, self._total(outcome, "planned_load_kw"), _PLANNED, width=1.1)
        return plot.chart("Load by site", [*(look for look, _ in layers), _PLANNED])

    def _battery(self, outcome: Outcome, look: Symbol) -> Chart:
        stored = stored_kwh(self.fleet, outcome)
        limits = Symbol("usable range", "#8193a8", "dashes")
        plot = Plot(self.clock, linear_scale([self.fleet.max_kwh.sum()], "kWh, all sites"))
        plot.area(self.edges, np.zeros_like(stored), stored, look, opacity=0.18)
        plot.line(self.edges, stored, look)
        plot.level(self.fleet.min_kwh.sum(), limits)
        plot.level(self.fleet.max_kwh.sum(), limits)
        return plot.chart("Battery", [Symbol("stored", look.colour, "line"), limits])

    def _band(self, outcome: Outcome, look: Symbol, series: str, row: int, title: str, unit: str) -> Chart:
        every = getattr(outcome.day, series)

        def band(of: Outcome) -> list[Array]:
            return [np.broadcast_to(edge, every.shape)[row] for edge in of.plan.bands[series]]

        actual, (low, high) = every[row], band(outcome)
        scale = linear_scale(np.maximum([actual, low, high], 0), unit)
        outside = (actual < low - 1e-6) | (actual > high + 1e-6)
        plot = Plot(self.clock, scale)
        # A one-sided band has an infinite edge, and fills the chart on that side.
        edges = [self._steps(np.clip(np.nan_to_num(edge), 0, scale.high)) for edge in (low, high)]
        plot.area(self.hours, edges[0], edges[1], look, opacity=0.3)
        key = [Symbol("planned for", f"{look.colour}66"), _ACTUAL]
        if np.array_equal(low, high):
            plot.line(self.hours, edges[0], look)
            key[0] = Symbol("planned for", look.colour, "line")
        elif outside.any():
            plot.points(self._middles[outside], actual[outside], _OUTSIDE, size=5)
            key.append(_OUTSIDE)
        plot.line(self.hours, self._steps(actual), _ACTUAL, width=1.1)
        return plot.chart(title, key)
