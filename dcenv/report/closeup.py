"""Each policy's worst day up close: power, load, the battery, SLO misses, bands, calls, and jobs' quotas."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.carrying import battery_gain_kwh
from dcenv.model.colours import ALARM, INK, MUTED
from dcenv.model.contract import Breakdown, Outcome, decided
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.report.blocks import SITE_COLOURS, Block, Cell, Chart, Heading, Key, Section, Symbol, Tabs
from dcenv.report.charts import Plot
from dcenv.report.scales import Scale, clock_scale, linear_scale, rate_scale
from dcenv.report.study import AS_A_FLUID, Case
from dcenv.report.wording import amount, duration, listing, percent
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
_CALL = Symbol("call", "#f7dfa5")
_FIRM = Symbol("firm draw", ALARM, "dashes")
_QUOTA = Symbol("quota", INK, "dashes")
_POOL = Symbol("the site's pool", MUTED, "line")
_OTHERS = Symbol("in use by other classes", "#dde2e8")
_EXCEEDED = Symbol("above the quota, at the slot's peak", ALARM, "o")
_CAPPED = Symbol("planned power cap", "#6f5bb0")
_MOST_STEPS = 96
_MOST_CALLED, _MOST_QUOTAS = 3, 6
_BANDS = {
    "renewable_kw": ("Renewables", "sites", "kW", "violation_power"),
    "training": ("Training", "classes", "GPU-hours a slot", "violation_training"),
    "inference": ("Inference", "services", "requests a second", "violation_inference"),
}
_SHORTFALLS = {
    "excess_requests": "requests beyond capacity",
    "late_gpu_hours": "GPU-hours of late training",
    "unserved_kwh": "kWh of load that was shed",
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
        heading = Heading(_day_name(results.fleet, outcome.day.date), _story(case, label, outcome))
        blocks: list[Block] = [heading, *charts.of(outcome, look), *charts.of_calls(outcome)]
        blocks += charts.of_jobs(outcome, look)
        pages.append((Cell.of(look), blocks))
    calm = " with no shock" if case.key else ""
    spec = results.fleet.spec
    first = "the most failed calls, and then of " * (spec.calls is not None)
    then = "the most exceeded quotas, and then of " * spec.has_jobs
    lead = f"Each policy's day of {first}the highest penalty{calm}; "
    lead += f"among equals, that of {then}the highest total cost."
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


def _story(case: Case, label: str, outcome: Outcome) -> str:
    def money(value: float) -> str:
        return f"{amount(value)} {case.study.currency}".rstrip()

    def named(amounts: dict[str, float]) -> list[str]:
        return [f"{amount(value)} {what}" for what, value in amounts.items() if value > 1e-9]

    day, mean = outcome.metrics, amount(case.rows[label]["total_cost"])
    text = f"The day cost {money(day['total_cost'])}, against {mean} on average."
    causes = named({what: day[name] for name, what in _SHORTFALLS.items()})
    lacking = {"kWh that the batteries ended short of": day["battery_shortfall_kwh"]}
    if not case.study.open_end:
        causes += named(lacking)
    left = case.study.end_charge(day)
    if round(day["penalty"] - left, 6) == 0 and not day["calls_failed"]:
        text += " No day had a penalty" + " for lost service" * case.study.open_end + "."
    elif causes:
        text += f" Of that, {money(day['penalty'] - left)} was the penalty for {listing(causes)}."
    if round(left, 6) and outcome.end:
        waiting = {"GPU-hours of work that was behind": outcome.end.waiting_gpu_hours().sum()}
        what = listing(named(waiting | lacking))
        text += f" As the run's last day, it bears a charge of {money(left)} for {what}."
    return text + f" This policy {AS_A_FLUID}." * (label in case.study.fluid)


def _jobs_story(outcome: Outcome, jobs: Jobs) -> str:
    day = outcome.metrics
    text = f"{counted(round(day['jobs_started']), 'job')} started"
    if day["jobs_started"]:
        text += f", after a mean wait of {duration(day['job_wait_s'])}"
    pauses, stops = (counted(round(day[f"job_{what}s"]), what) for what in ("pause", "stop"))
    running, paused, waiting = (
        (jobs.status == one).sum() for one in (Jobs.RUNNING, Jobs.PAUSED, Jobs.WAITING)
    )
    return (
        f"{text}, and the day had {pauses} and {stops}. It ended with {running:,} running, {paused:,} paused"
        f" and {waiting:,} waiting. Only a job that is overdue, or cannot pause, runs above its quota."
    )


def waiting_gpus(fleet: Fleet, day: date, jobs: Jobs) -> Array:
    """By class and slot, the mean GPUs that jobs asked for between their submission and their first start."""
    waits = replace(jobs, run_s=np.fmin(jobs.start_s, jobs.time_s) - jobs.submit_s)
    return waits.spread(len(fleet.classes), fleet.start_s(day), fleet.slot_s, fleet.slots) / fleet.slot_hours


class _DayCharts:
    def __init__(self, fleet: Fleet, outcomes: Sequence[Outcome]) -> None:
        self.fleet = fleet
        self.edges = np.arange(fleet.slots + 1) * fleet.slot_hours
        self.clock = clock_scale(fleet.spec.day_start_utc)
        self.hours = np.repeat(self.edges, 2)[1:-1] if fleet.slots <= _MOST_STEPS else self._middles
        supplied = [np.sum([each.flows[name] for name in _SOURCES], axis=(0, 1)) for each in outcomes]
        planned = [each.flows["planned_load_kw"].sum(axis=0) for each in outcomes]
        self.power = linear_scale([*supplied, *planned], "kW, all sites")
        self.leaders_load_kw = outcomes[0].flows["load_kw"]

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

    def of_calls(self, outcome: Outcome) -> Iterator[Block]:
        """The called sites' draws. Past a few, those that shed most, and then those called for longest."""
        called = self._called(outcome)
        if not len(sites := np.flatnonzero(called.any(axis=1))):
            return
        shed_kw = (outcome.flows["unserved_kw"] * called).sum(axis=1)
        shown = np.sort(sites[np.lexsort((-called.sum(axis=1)[sites], -shed_kw[sites]))][:_MOST_CALLED])
        ended, failed = (round(outcome.metrics[name]) for name in ("calls", "calls_failed"))
        lead = f"{counted(ended, 'call')} ended on this day, and {failed:,} failed."
        lead += " Each slot that a call overlaps is shaded."
        if len(shown) < len(sites):
            lead += f" These are the hardest hit {len(shown)} of the {len(sites):,} sites that were called."
        yield Heading("Calls", lead)
        for site in shown:
            yield self._call(outcome, site, called[site])

    def of_jobs(self, outcome: Outcome, look: Symbol) -> Iterator[Block]:
        """Each site and class. Past a few, those furthest above their quota, and then the busiest."""
        fleet, parts, jobs = self.fleet, outcome.breakdown, outcome.jobs
        if jobs is None or parts is None or parts.busy_gpus is None or parts.peak_gpus is None:
            return
        pools = np.argwhere(fleet.class_allowed.T & fleet.whole[:, None] & (fleet.training_gpus > 0))[:, ::-1]
        over = np.where(parts.training_violated[:-1], parts.peak_gpus - outcome.plan.gpus, 0)
        order = np.lexsort([-one.sum(axis=2)[tuple(pools.T)] for one in (parts.busy_gpus, over)])
        shown = pools[np.sort(order[:_MOST_QUOTAS])]
        lead = _jobs_story(outcome, jobs)
        if len(shown) < len(pools):
            lead += (
                f" Of {len(pools):,} pairs of a site and a class, {over.any(axis=2).sum():,} went above it."
                f" These {len(shown)} went furthest, or else were the busiest."
            )
        yield Heading("Jobs against the quota", lead)
        charts = [self._quota(outcome, look, site, work, parts.busy_gpus, over) for site, work in shown]
        yield Key(list(dict.fromkeys(one for chart in charts for one in chart.key)))
        yield from (replace(chart, key=()) for chart in charts)
        if (waiting := waiting_gpus(fleet, outcome.day.date, jobs)).max() > 1e-6:
            yield self._queue(waiting)

    def _called(self, outcome: Outcome) -> Array:
        """By site and slot."""
        fleet, calls = self.fleet, outcome.day.calls
        if not calls:
            return np.zeros((len(fleet.sites), fleet.slots), bool)
        return calls.struck(len(fleet.sites), fleet.start_s(outcome.day.date), fleet.slot_s, fleet.slots)

    def _shaded(self, scale: Scale, called: Array) -> tuple[Plot, list[Symbol]]:
        """A plot of the day with the called slots shaded, and what that adds to its key."""
        plot = Plot(self.clock, scale)
        plot.shade(self.edges, called, _CALL, opacity=0.7)
        return plot, [_CALL] * bool(called.any())

    def _call(self, outcome: Outcome, site: int, called: Array) -> Chart:
        flows = {
            name: outcome.flows[name][site]
            for name in ("grid_kw", "discharge_kw", "renewable_kw", "unserved_kw")
        }
        layers = [(_SOURCES[name], self._steps(kw)) for name, kw in flows.items() if kw.max() > 1e-6]
        firm_kw = self.fleet.firm_kw[site]
        plot, key = self._shaded(linear_scale([firm_kw, *np.sum(list(flows.values()), axis=0)], "kW"), called)
        plot.stack(self.hours, layers)
        plot.line(np.repeat(self.edges, 2)[1:-1], np.where(called, firm_kw, np.nan).repeat(2), _FIRM)
        most_kw = flows["grid_kw"][called].max()
        note = f"While it was called, it drew at most {amount(most_kw)} of its firm {amount(firm_kw)} kW."
        return plot.chart(
            f"Power at {self.fleet.sites[site]}", [*(look for look, _ in layers), _FIRM, *key], note
        )

    def _quota(self, outcome: Outcome, look: Symbol, site: int, work: int, busy: Array, over: Array) -> Chart:
        fleet, quota = self.fleet, outcome.plan.gpus[site, work]
        pool, used, above = fleet.training_gpus[site], busy[site, work], over[site, work] > 0
        plot, key = self._shaded(linear_scale([pool], "GPUs"), self._called(outcome)[site])
        zeros, others = np.zeros(len(self.hours)), busy[site].sum(axis=0) - used
        if others.max() > 1e-6:  # they hang from the pool, so the gap between the two areas is what was free
            plot.area(self.hours, pool - self._steps(others), pool + zeros, _OTHERS, opacity=0.8)
            key.append(_OTHERS)
        plot.area(self.hours, zeros, self._steps(used), look, opacity=0.4)
        plot.level(pool, _POOL)
        plot.line(self.hours, self._steps(quota), _QUOTA, width=1.2)
        notes = []
        if above.any():
            plot.points(self._middles[above], (quota + over[site, work])[above], _EXCEEDED, size=4)
            key.append(_EXCEEDED)
            most = amount(over[site, work].max())
            notes.append(f"Above the quota in {counted(above.sum(), 'slot')}, by up to {most} GPUs.")
        caps = decided(fleet, outcome.plan, "power_cap")[site, work]
        if (capped := (caps < 1 - 1e-6) & (used > 0)).any():
            plot.shade(self.edges, capped, _CAPPED, height=0.03, opacity=1)
            key.append(_CAPPED)
            notes.append(
                f"Capped in {counted(capped.sum(), 'slot')}, down to {caps[capped].min():.0%} of full power."
            )
        in_use = Symbol("in use, the slot's mean", f"{look.colour}66")
        title = f"{fleet.classes[work]} at {fleet.sites[site]}"
        return plot.chart(title, [in_use, _QUOTA, _POOL, *key], " ".join(notes))

    def _queue(self, waiting: Array) -> Chart:
        classes = np.flatnonzero(waiting.any(axis=1))
        layers = self._layers(
            [self.fleet.classes[work] for work in classes], waiting[classes], "other classes"
        )
        plot = Plot(self.clock, linear_scale(waiting.sum(axis=0), "GPUs that they asked for"))
        plot.stack(self.hours, layers)
        return plot.chart("Jobs waiting for their first start", [look for look, _ in layers])

    def _layers(
        self, names: Sequence[str], values: Array, other: str, by: Array | None = None
    ) -> list[tuple[Symbol, Array]]:
        """A layer for each name. Past a few, the smallest in `by` share one."""
        order = np.argsort(-(values if by is None else by).sum(axis=1), kind="stable")
        named, rest = np.split(order, [len(SITE_COLOURS) - (len(order) > len(SITE_COLOURS))])
        layers = [
            (Symbol(names[row], colour), self._steps(values[row]))
            for row, colour in zip(np.sort(named), SITE_COLOURS, strict=False)
        ]
        if len(rest):
            look = Symbol(f"{len(rest):,} {other}", SITE_COLOURS[-1])
            layers.append((look, self._steps(values[rest].sum(axis=0))))
        return layers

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
        plot, key = self._shaded(self.power, self._called(outcome).max(axis=0))
        plot.stack(self.hours, layers)
        key, note = [*(look for look, _ in layers), *key], ""
        if outcome.flows["charge_kw"].max() > 1e-6:
            note = "Includes the power that charges batteries."
        return plot.chart("Power by source", key, note)

    def _sites(self, outcome: Outcome) -> Chart:
        layers = self._layers(self.fleet.sites, outcome.flows["load_kw"], "other sites", self.leaders_load_kw)
        plot, key = self._shaded(self.power, self._called(outcome).max(axis=0))
        plot.stack(self.hours, layers)
        plot.line(self.hours, self._total(outcome, "planned_load_kw"), _PLANNED, width=1.1)
        return plot.chart("Load by site", [*(look for look, _ in layers), _PLANNED, *key])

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
