"""The simple forecast that actions are relative to, and the split of its load among the sites by merit order.

It reads past days and earlier slots, and nothing else.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from dcenv.envs.common.series import WINDOW_DAYS, forecast_columns, stacked, unstack
from dcenv.envs.v0.dispatch import MERIT, DispatchRules
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing
from dcenv.model.fleet import Fleet
from dcenv.sim.compiled import kernel

_DAYS_TO_REGRESS = 3
_LEVEL_KEPT = 0.7  # of yesterday's departure from the usual demand
_RENEWABLE_MEMORY_HOURS, _DEMAND_MEMORY_HOURS = 0.7, 2.0
_FILLED = 0.85  # of a site's limits, which leaves room for headroom and for error


def _forecast_day(briefing: Briefing) -> Array:
    """Tomorrow by series and slot. With no past it is zero."""
    fleet, history, sites = briefing.fleet, briefing.history, len(briefing.fleet.sites)
    past = stacked(history, WINDOW_DAYS)
    if not len(past):
        return np.zeros(past.shape[1:])

    dates = np.append(history.dates[-WINDOW_DAYS:], np.datetime64(briefing.day))
    usual = _usual_days(past, fleet.calendar_day(dates), sites)
    forecast = usual[-1].copy()
    yesterday, usually = past[-1, sites:].sum(axis=1), usual[-2, sites:].sum(axis=1)
    level = np.divide(yesterday, usually, out=np.ones_like(usually), where=usually > 0)
    forecast[sites:] *= 1 + _LEVEL_KEPT * (level.clip(0.5, 2)[:, None] - 1)

    if len(past) >= _DAYS_TO_REGRESS:
        for row, names in forecast_columns(fleet, list(briefing.forecasts)).items():
            columns = [
                np.vstack([history.forecasts[name][-WINDOW_DAYS:], briefing.forecasts[name]])
                for name in names
            ]
            forecast[row] = _regress(past[:, row], [usual[:, row], *columns])
    return forecast


def _usual_days(past: Array, dates: Array, sites: int) -> Array:
    """For each past day and tomorrow, the mean day. Demand keeps working days and weekends apart."""
    working = np.is_busday(dates)
    means = np.stack([past.mean(axis=0)] * 2)
    for kind in (0, 1):
        if (alike := working[:-1] == kind).any():
            means[kind, sites:] = past[alike, sites:].mean(axis=0)
    return means[working.astype(int)]


def _regress(past: Array, features: list[Array]) -> Array:
    """Least squares on features by day and slot, whose last day is the one to predict."""
    design = np.stack([np.ones_like(features[0]), *features], axis=-1)
    weights = np.linalg.lstsq(design[:-1].reshape(past.size, -1), past.ravel())[0]
    return (design[-1] * weights).sum(axis=1).clip(0, 1.5 * past.max())


def nowcast(fleet: Fleet, forecast: Array, seen: Array) -> Array:
    """Each slot's forecast, corrected by how the slots before it ran against theirs."""
    memory_hours = np.full(len(forecast), _DEMAND_MEMORY_HOURS)
    memory_hours[: len(fleet.sites)] = _RENEWABLE_MEMORY_HOURS
    expected, kept = np.empty(forecast.shape), np.exp(-fleet.slot_hours / memory_hours)
    _correct(np.ascontiguousarray(forecast), np.ascontiguousarray(seen), kept, expected)
    return expected


@kernel
def _correct(forecast: Array, seen: Array, kept: Array, expected: Array) -> None:
    for row in range(len(forecast)):
        # The prior keeps a dawn or an idle hour, where both are near zero, from setting the ratio.
        prior = 0.1 * forecast[row].mean()
        came = foreseen = last = 0.0
        for slot in range(forecast.shape[1]):
            expected[row, slot] = (
                forecast[row, slot] * (came + prior) / (foreseen + prior) if prior > 0 else last
            )
            last = seen[row, slot]
            came += (1 - kept[row]) * (last - came)
            foreseen += (1 - kept[row]) * (forecast[row, slot] - foreseen)


@dataclass(frozen=True, eq=False)
class MeritForecast:
    fleet: Fleet
    day: date
    energy_cost: Array  # site, slot
    carbon: Array  # site, slot
    forecast: Array  # stacked series, slot
    merit: Array  # slot, site


def look_ahead(briefing: Briefing, rules: DispatchRules) -> MeritForecast:
    fleet, forecast, cost = briefing.fleet, _forecast_day(briefing), briefing.energy_cost
    merit = np.zeros((fleet.slots, len(fleet.sites)), MERIT)
    merit["share"] = _shares(fleet, rules, cost, forecast)
    merit["in_turn"] = np.argsort(cost.T * fleet.overhead, axis=1, kind="stable")
    return MeritForecast(fleet, briefing.day, cost, briefing.carbon, forecast, merit)


def inference_kw(rules: DispatchRules, rates: Array) -> Array:
    """The GPU power that rates by service and slot take, by slot."""
    return (rules.services["kw_per_rate"][:, None] * rates).sum(axis=0)


def _shares(fleet: Fleet, rules: DispatchRules, energy_cost: Array, forecast: Array) -> Array:
    """Put the forecast load on spare renewables first, then on the cheapest grids, as far as they go."""
    renewable_kw, training, inference = unstack(fleet, forecast)
    training_kw = (fleet.training_kw[:, None] * training).sum(axis=0) / fleet.slot_hours
    load_kw = training_kw + inference_kw(rules, inference)

    servers, trainers = rules.servers, rules.trainers
    serving = (servers["kw"] / servers["gpus"] * (servers["capacity"] > 0)).max(axis=0, initial=0)
    working = (trainers["kw"] * trainers["allowed"]).max(axis=0, initial=0)
    pools_kw = serving * fleet.inference_gpus + working * fleet.training_gpus
    spare_kw = renewable_kw.T - fleet.base_kw
    most_kw = _FILLED * np.clip(spare_kw + fleet.grid_max_kw, 0, pools_kw)
    free_kw = np.clip(spare_kw, 0, most_kw)

    cost = energy_cost.T * fleet.overhead
    order = np.argsort(np.hstack([np.minimum(cost, 0), cost]), axis=1, kind="stable")
    offered = np.hstack([free_kw, most_kw - free_kw]) / np.tile(fleet.overhead, 2)
    ranked = np.take_along_axis(offered, order, axis=1)
    taken = np.empty_like(offered)
    # A slot with no load in its forecast still needs a split, for the load that may come.
    wanted = np.maximum(load_kw, 1e-3)[:, None] - (ranked.cumsum(axis=1) - ranked)
    np.put_along_axis(taken, order, np.clip(wanted, 0, ranked), axis=1)
    by_site = taken.reshape(fleet.slots, 2, -1).sum(axis=1)
    total = by_site.sum(axis=1, keepdims=True)
    return np.divide(by_site, total, out=np.full(by_site.shape, 1 / len(fleet.sites)), where=total > 0)
