"""The forecast that actions are relative to, and all else about a day's slots that no action changes."""

import calendar
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcenv.envs.common.series import WINDOW_DAYS, forecast_columns, mean_ahead, stacked, unstack
from dcenv.envs.common.spaces import LIMIT
from dcenv.envs.v1.actions import classes_where
from dcenv.envs.v1.rules import Rules
from dcenv.model import bill
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.contract import Briefing
from dcenv.model.fleet import Fleet
from dcenv.sim.settlement.state import record

# `cost` is per kWh drawn, and `water_cost` per kWh of load. `doubt_kw` is what the renewables may lack.
_SITE = record(
    "cost water_cost base_kw overhead grid_max_kw renewable_kw doubt_kw weight usual_kw usual_cost"
)
_CLASS = record("expected usual cheapness")

CALENDAR = ("committing", "time_sin", "time_cos", "weekend", "month_left", "cost_level")
_BY_SITE = ("cost", "cost_soon", "cost_later", "cost_usual", "carbon", "water", "renewable", "grid_limit")
_OF_CALLS = ("call", "firm", "call_in", "call_length")
_CALL_DAYS = 2  # how far ahead a call shows
_USUALLY_BUSY = 0.7  # of the GPUs that whole jobs may use: how long jobs ran would give run times away
_SOON_HOURS = 3
_DAYS_TO_REGRESS = 3
_LEVEL_KEPT = 0.7  # a day ahead, of the last 24 hours' departure from the usual demand
_ERROR_UNKNOWN = 0.3
_TINY = 1e-9


def _in_a_row(days: Array) -> Array:
    """From day, series and slot to series and time."""
    return days.transpose(1, 0, 2).reshape(days.shape[1], -1)


def _lagged(departures: Array, slots: int) -> Array:
    """For each moment and one more: the departure just before it, and the mean of the day before it."""
    padded = np.hstack([np.zeros((len(departures), slots + 1)), departures])
    sums = padded.cumsum(axis=1)
    return np.stack([padded[:, slots:], (sums[:, slots:] - sums[:, :-slots]) / slots], axis=-1)


def _usual(briefing: Briefing, past: Array) -> Array:
    """The usual course of each past day, of the unfinished ones, and of the briefing's."""
    known = [part for part in (briefing.history, briefing.unfinished) if part is not None]
    days, sites = len(past), len(briefing.fleet.sites)
    count = days + sum(map(len, known[1:])) + 1
    if not days:
        return np.zeros((count, *past.shape[1:]))
    dates = np.concatenate([*(part.dates for part in known), [np.datetime64(briefing.day)]])[-count:]
    working = np.is_busday(briefing.fleet.calendar_day(dates))
    usual = np.repeat(past.mean(axis=0)[None], count, axis=0)
    for kind in (False, True):
        if (alike := working[:days] == kind).any():
            usual[working == kind, sites:] = past[alike, sites:].mean(axis=0)
    if days < _DAYS_TO_REGRESS:
        return usual
    for row, names in forecast_columns(briefing.fleet, list(briefing.forecasts)).items():
        columns = [
            np.vstack([*(part.forecasts[name][-count:] for part in known), briefing.forecasts[name]])[-count:]
            for name in names
        ]
        design = np.stack([np.ones(usual[:, row].shape), usual[:, row], *columns], axis=-1)
        weights = np.linalg.lstsq(design[:days].reshape(-1, design.shape[-1]), past[:, row].ravel())[0]
        fitted = (design * weights).sum(axis=-1).clip(0, 1.5 * past[:, row].max())
        usual[:, row] = fitted * (past[:, row].any(axis=0) | (row >= sites))
    return usual


class _SeriesForecast:
    """The usual day of the last four weeks, corrected by how the latest slots departed from theirs."""

    def __init__(self, briefing: Briefing) -> None:
        fleet, history = briefing.fleet, briefing.history
        self._slots, self._sites = fleet.slots, len(fleet.sites)
        # The series of whole jobs tells when a job that was held up will end, so it counts as zero.
        self._read = np.r_[np.ones(len(fleet.sites)), ~fleet.whole, np.ones(len(fleet.services))][:, None]
        past = stacked(history, WINDOW_DAYS) * self._read
        usual = _in_a_row(_usual(briefing, past))
        unfinished = () if briefing.unfinished is None else (stacked(briefing.unfinished) * self._read,)
        came = _in_a_row(np.vstack([past, *unfinished]))
        self._came = came[:, np.isfinite(came).all(axis=0)]
        known = self._came.shape[1]
        self.mean = self._came.sum(axis=1) / max(known, 1)
        """By series, over the four weeks."""
        # Departures are shares of this. Its floor keeps a dawn or an idle hour from setting them.
        self._usual, self._size = usual, usual + np.where(self.mean > 0, 0.2 * self.mean, 1.0)[:, None]
        self._departures = (self._came - usual[:, :known]) / self._size[:, :known]
        lagged = _lagged(self._departures, fleet.slots)
        self._level, inputs = lagged[:, -1, 1], lagged[:, :-1]
        # With little to learn from, the weights stay near "as in the last slot".
        moments = inputs.transpose(0, 2, 1) @ inputs + 1e-3 * np.eye(2)
        targets = inputs.transpose(0, 2, 1) @ self._departures[..., None] + [[1e-3], [0]]
        self._weights = np.linalg.solve(moments, targets).transpose(0, 2, 1)
        errors = self._departures - (inputs * self._weights).sum(axis=2)
        self._spreads = [
            np.sqrt(((values**2).sum(axis=1) + _ERROR_UNKNOWN**2) / (known + 1))[:, None]
            for values in (self._departures, errors)
        ]

    def ahead(self, earlier: int = 0) -> tuple[Array, Array]:
        """The day and `earlier` slots before it, as they are foreseen; and the day's usual errors."""
        level = _LEVEL_KEPT * self._level.clip(-0.5, 1)
        level[: self._sites] = 0
        course = np.maximum(self._usual * (1 + level[:, None]), 0)
        course[:, : self._came.shape[1]] = self._came
        padded = np.hstack([np.zeros((len(course), earlier)), course])
        return padded[:, -(earlier + self._slots) :], self._spreads[0] * self._size[:, -self._slots :]

    def as_it_goes(self, seen: Array) -> tuple[Array, Array]:
        """Each slot as foreseen when it begins, from earlier slots of `seen`; and its usual error."""
        usual, size = self._usual[:, -self._slots :], self._size[:, -self._slots :]
        departures = np.hstack([self._departures[:, -self._slots :], (seen * self._read - usual) / size])
        lagged = _lagged(departures, self._slots)[:, -self._slots - 1 : -1]
        expected = np.maximum(usual + size * (lagged * self._weights).sum(axis=2), 0)
        expected[: self._sites] *= usual[: self._sites] > 0
        return expected, self._spreads[1] * size


class Outlook(NamedTuple):
    sites: Array  # slot, site
    classes: Array  # slot, class
    rates: Array  # slot, service
    features: Array  # slot, entry


def named(kinds: Sequence[str], members: Sequence[str]) -> list[str]:
    return [f"{kind}:{member}" for kind in kinds for member in members]


def site_kinds(calls: bool) -> tuple[str, ...]:
    """The features that each site has one of, in a scenario with or without `calls`."""
    return _BY_SITE + _OF_CALLS * calls


def feature_names(fleet: Fleet, calls: bool) -> list[str]:
    return [
        *CALENDAR,
        *named(["training"], classes_where(fleet, ~fleet.whole)),
        *named(["cheapness"], fleet.classes),
        *named(["inference", "inference_next"], fleet.services),
        *named(site_kinds(calls), fleet.sites),
    ]


def _next_calls(fleet: Fleet, calls: Calls, first_s: float) -> Array:
    """By site and slot of a day: the slots until a call strikes, and for how many it then does."""
    sites, horizon = len(fleet.sites), _CALL_DAYS * fleet.slots
    struck = calls.struck(sites, first_s, fleet.slot_s, fleet.slots + 2 * horizon)
    slots = np.arange(struck.shape[1])

    def next_where(found: Array) -> Array:
        return np.minimum.accumulate(np.where(found, slots, slots[-1])[:, ::-1], axis=1)[:, ::-1]

    first = next_where(struck)[:, : fleet.slots]
    length = np.minimum(np.take_along_axis(next_where(~struck), first, axis=1) - first, horizon)
    until = first - slots[: fleet.slots]
    return np.array([np.minimum(until, horizon), length * (until < horizon)])


class DayView:
    """A day as one briefing shows it. "Usual" is the mean of the four weeks before."""

    def __init__(self, briefing: Briefing, rules: Rules) -> None:
        fleet, history = briefing.fleet, briefing.history
        facilities = replace(briefing, calls=None).facilities  # each slot has the calls that it knows of
        self._fleet, self._forecast = fleet, _SeriesForecast(briefing)
        self._calls, self._first_s = briefing.calls, fleet.start_s(briefing.day)
        self._course, self._errors = self._forecast.ahead(fleet.past)
        _, training, rates = unstack(fleet, self._forecast.mean)
        self._usual_rates = np.where(rates > 0, rates, 1.0)[:, None]
        working_kw = fleet.training_kw - fleet.idle_gpu_kw.mean()
        gpu_kw = training @ working_kw / fleet.slot_hours + rates @ rules.services["kw_per_rate"]
        if fleet.whole.any():
            takers = fleet.class_allowed & fleet.whole
            job_kw = takers @ working_kw / np.maximum(takers.sum(axis=1), 1)
            gpu_kw += _USUALLY_BUSY * job_kw @ fleet.training_gpus
        gpu_kw += fleet.all_idle_kw.sum()
        self._fleet_kw = max(fleet.base_kw.sum() + fleet.overhead.mean() * gpu_kw, 1e-3)
        size = np.minimum(fleet.grid_max_kw, 2 * self._fleet_kw) + 1e-3

        price, carbon = (
            np.vstack([getattr(history, name)[-WINDOW_DAYS:], getattr(briefing, name)[None]])
            for name in ("price", "carbon")
        )
        lately = bill.energy_cost(fleet, price, carbon)
        usual_cost = max(np.abs(lately).mean(), _TINY)
        sites = self._sites = np.zeros((fleet.slots, len(fleet.sites)), _SITE)
        for name in ("base_kw", "overhead", "grid_max_kw"):
            sites[name] = getattr(facilities, name).T
        sites["base_kw"] += sites["overhead"] * fleet.all_idle_kw
        sites["cost"], sites["water_cost"] = briefing.energy_cost.T, facilities.water_l.T * fleet.water_price
        sites["usual_kw"], sites["usual_cost"] = self._fleet_kw * size / size.sum(), usual_cost

        # What a kWh of load costs at each site, were a usual load there and its renewables used.
        renewable_kw = self._course[: len(fleet.sites), fleet.past :]
        bought = 1 - np.minimum(renewable_kw / sites["usual_kw"].T, 1)
        cost = (briefing.energy_cost + sites["water_cost"].T) / usual_cost
        effective = cost * bought * facilities.overhead / fleet.overhead.mean()
        if fleet.start_price.any():  # moving instances from slot to slot would cost more than it saves
            effective = effective.mean(axis=1, keepdims=True)
        weight = size[:, None] * np.exp(-np.minimum(effective - effective.min(axis=0), 10) * _greed(fleet))
        sites["weight"] = (weight / weight.sum(axis=0)).T

        classes = self._classes = np.zeros((fleet.slots, len(fleet.classes)), _CLASS)
        classes["usual"] = np.where(training > 0, training, 1.0)
        for work, delay in enumerate(fleet.max_delay):
            classes["cheapness"][:, work] = _cheapness(cost[fleet.class_allowed[:, work]], delay)

        day, turn = fleet.calendar_day(briefing.day), 2 * np.pi * np.arange(fleet.slots) / fleet.slots
        month_left = (calendar.monthrange(day.year, day.month)[1] - day.day) / 30
        clock = (0, np.sin(turn), np.cos(turn), day.weekday() >= 5, month_left, cost.mean() - 1)
        self._calendar = np.array(np.broadcast_arrays(*clock), float)
        self._by_site = [
            2 * (cost - cost.mean()),
            2 * (mean_ahead(cost, max(1, round(_SOON_HOURS / fleet.slot_hours))) - cost),
            2 * (mean_ahead(cost, fleet.slots) - cost),
            np.broadcast_to(2 * (lately.mean(axis=(0, 2)) - lately.mean())[:, None] / usual_cost, cost.shape),
            briefing.carbon / max(np.abs(carbon).mean(), _TINY) - 1,
            facilities.water_l / 2,
        ]

    @property
    def arrivals(self) -> Array:
        """Training by class, from `fleet.past` slots before the day: as it came, or else as foreseen."""
        return np.ascontiguousarray(unstack(self._fleet, self._course)[1])

    def ahead(self) -> Outlook:
        """As the briefing foresees the day."""
        coming = None if self._calls is None else _next_calls(self._fleet, self._calls, self._first_s)
        return self._outlook(self._course[:, self._fleet.past :], self._errors, coming)

    def as_it_goes(self, seen: Array, calls: Calls | None) -> Outlook:
        """Each slot as it is foreseen when it begins, from earlier slots of `seen` and the calls told."""
        fleet, coming = self._fleet, None
        if calls is not None:
            coming, times_s = np.zeros((2, *self._sites.T.shape)), fleet.slot_s * np.arange(fleet.slots)
            told = np.searchsorted(np.sort(calls.told_s), self._first_s + times_s, "right")
            for slot in np.unique(told, return_index=True)[1]:
                known = calls.told_by(self._first_s + times_s[slot])
                coming[..., slot:] = _next_calls(fleet, known, self._first_s)[..., slot:]
        return self._outlook(*self._forecast.as_it_goes(seen), coming)

    def _outlook(self, expected: Array, errors: Array, coming: Array | None) -> Outlook:
        fleet, sites, classes = self._fleet, self._sites.copy(), self._classes.copy()
        renewable_kw, training, rates = unstack(fleet, expected)
        sites["renewable_kw"] = renewable_kw.T
        sites["doubt_kw"] = np.minimum(renewable_kw, 2 * unstack(fleet, errors)[0]).T
        # What is expected to be idle still gets a little, for whatever comes.
        classes["expected"] = np.maximum(training.T, 0.02 * classes["usual"])
        rates = np.maximum(rates, 0.02 * self._usual_rates)
        course = unstack(fleet, self._course[:, fleet.past :])[2]
        site_kw, of_calls = self._fleet_kw / len(fleet.sites), []
        if coming is not None:
            firm_kw = np.minimum(fleet.firm_kw[:, None], sites["grid_max_kw"].T)
            sites["grid_max_kw"] = np.where(coming[0] == 0, firm_kw, sites["grid_max_kw"].T).T
            hours = coming * fleet.slot_hours
            of_calls = [hours[0] == 0, firm_kw / site_kw, hours[0] / 24, hours[1] / 6]
        features = np.vstack(
            [
                self._calendar,
                (training / classes["usual"].T - 1)[~fleet.whole],
                classes["cheapness"].T,
                rates / self._usual_rates - 1,
                3 * (mean_ahead(course, 2) - course) / self._usual_rates,
                *self._by_site,
                renewable_kw / site_kw,
                np.minimum(sites["grid_max_kw"].T / self._fleet_kw, 2) - 1,
                *of_calls,
            ]
        )
        bounded = features.T.clip(-LIMIT, LIMIT).astype(np.float32, order="C")
        return Outlook(sites, classes, np.ascontiguousarray(rates.T), bounded)


def _greed(fleet: Fleet) -> float:
    """How strongly inference leans to the cheap sites. Where peaks are charged, it pays to spread."""
    return 1.0 if fleet.demand_charge.any() else 5.0


def _cheapness(cost: Array, delay: int) -> Array:
    """How far each slot's cost is below that of the slots that work could wait for. Tomorrow is as today."""
    best, slots = np.sort(cost, axis=0)[: (len(cost) + 1) // 2].mean(axis=0), cost.shape[1]
    later = mean_ahead(np.tile(best, 2)[None], int(np.clip(delay, 1, slots)))[0, :slots]
    return (4 * (later - best)).clip(-2, 2)


def commitment_features(ahead: Outlook, calls: bool) -> Array:
    """What the step that commits shows of its day: the means over the slots, at the day's start."""
    features = ahead.features.mean(axis=0)
    features[:3] = 1, 0, 1
    if calls:
        next_call = slice(-2 * ahead.sites.shape[1], None)
        features[next_call] = ahead.features[0, next_call]
    return features
