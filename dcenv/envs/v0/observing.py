"""What agents see: named features near 1 in size, scaled by the training days."""

import numpy as np

from dcenv.envs.common.series import mean_ahead, unstack
from dcenv.envs.common.spaces import LIMIT, Scaling, for_each_slot
from dcenv.envs.v0.dispatch import DispatchRules
from dcenv.envs.v0.outlook import MeritForecast, inference_kw
from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.sim.compiled import each, kernel
from dcenv.sim.settlement.state import State

_NONE = 1e-9
_SOON_HOURS = 3
_SURPRISE_GAIN = 5  # forecast errors are a tenth or so of the level

Features = dict[str, Array]


def _named(members: tuple[str, ...], **features: Array) -> Features:
    return {
        f"{name}:{member}": row
        for name, rows in features.items()
        for member, row in zip(members, rows, strict=True)
    }


def _site_kw(fleet: Fleet, rules: DispatchRules, scaling: Scaling) -> float:
    """An average site's load on an average training day."""
    _, training, inference = unstack(fleet, scaling.series[:, None])
    gpu_kw = inference_kw(rules, inference)[0] + (fleet.training_kw * training[:, 0]).sum() / fleet.slot_hours
    return max(float(fleet.base_kw.mean() + fleet.overhead.mean() * gpu_kw / len(fleet.sites)), _NONE)


def _demand(rules: DispatchRules, fleet: Fleet, scaling: Scaling, series: Array) -> tuple[Array, Array]:
    """Training by class and slot, and all inference by slot, as multiples of their training means."""
    _, training, inference = unstack(fleet, series)
    _, usual_training, usual_inference = unstack(fleet, scaling.series[:, None])
    usual_kw = np.maximum(inference_kw(rules, usual_inference), _NONE)
    return training / usual_training, inference_kw(rules, inference) / usual_kw


def _relative_cost(ahead: MeritForecast, scaling: Scaling) -> tuple[Array, float]:
    """Costs against the day's own level, which holds when prices drift; and the log of that level."""
    usual = scaling.price + ahead.fleet.carbon_price.mean() * scaling.carbon
    level = max(np.abs(ahead.energy_cost).mean(), 0.1 * usual)
    return 2 * (ahead.energy_cost - ahead.energy_cost.mean()) / level, np.log(level / usual)


def _features(
    ahead: MeritForecast, rules: DispatchRules, scaling: Scaling, expected: Array
) -> tuple[dict, Features]:
    """Those of the whole day, and those by slot, that both environments show."""
    fleet = ahead.fleet
    cost, level = _relative_cost(ahead, scaling)
    training, inference = _demand(rules, fleet, scaling, expected)
    by_site = _named(
        fleet.sites,
        cost=cost,
        carbon=ahead.carbon / scaling.carbon - 1,
        renewable=unstack(fleet, expected)[0] / _site_kw(fleet, rules, scaling),
        share=ahead.merit["share"].T,
    )
    whole_day = {"weekend": float(fleet.calendar_day(ahead.day).weekday() >= 5), "cost_level": level}
    return whole_day, by_site | _named(fleet.classes, training=training - 1) | {"inference": inference - 1}


def _bounded(values: Array) -> Array:
    return np.clip(values, -LIMIT, LIMIT).astype(np.float32, order="C")


def day_observation(ahead: MeritForecast, rules: DispatchRules, scaling: Scaling) -> tuple[list[str], Array]:
    """The names and values that `DayAhead-v0` shows."""
    whole_day, by_slot = _features(ahead, rules, scaling, ahead.forecast)
    names = [*whole_day, *for_each_slot(ahead.fleet, by_slot)]
    return names, _bounded(np.append(list(whole_day.values()), np.transpose(list(by_slot.values()))))


def slot_observations(
    ahead: MeritForecast,
    rules: DispatchRules,
    scaling: Scaling,
    committed_kw: Array,
    expected: Array,
    seen: Array,
) -> tuple[list[str], Array]:
    """The names that `Intraday-v0` shows, and by slot the values that no action changes.

    `observe_state` fills in the rest. A slot's row reads only earlier slots of `seen`.
    """
    fleet, site_kw = ahead.fleet, _site_kw(ahead.fleet, rules, scaling)
    whole_day, by_slot = _features(ahead, rules, scaling, expected)
    cost, elapsed = _relative_cost(ahead, scaling)[0], np.arange(fleet.slots) / fleet.slots
    surprise = _SURPRISE_GAIN * (expected - ahead.forecast)
    training_surprise, inference_surprise = _demand(rules, fleet, scaling, surprise)
    last_error = _demand(rules, fleet, scaling, _SURPRISE_GAIN * (seen - expected))[1][:-1]
    features = {
        "time": elapsed,
        "time_sin": np.sin(2 * np.pi * elapsed),
        "time_cos": np.cos(2 * np.pi * elapsed),
        **{name: np.full(fleet.slots, value) for name, value in whole_day.items()},
        **by_slot,
        "inference_surprise": inference_surprise,
        "inference_last_error": np.append(0.0, last_error),
        **_named(fleet.classes, training_surprise=training_surprise),
        **_named(
            fleet.sites,
            renewable_surprise=unstack(fleet, surprise)[0] / site_kw,
            cost_soon=mean_ahead(cost, max(1, round(_SOON_HOURS / fleet.slot_hours))) - cost,
            cost_later=mean_ahead(cost, fleet.slots) - cost,
            committed=committed_kw / site_kw,
        ),
    }
    names = [
        *features,
        *(f"{name}:{site}" for name in ("stored", "queued") for site in fleet.sites),
        *(f"{name}:{work}" for name in ("waiting", "due") for work in fleet.classes),
    ]
    return names, _bounded(np.transpose(list(features.values())))


@kernel
def observe_state(
    rules: DispatchRules, slot: int, fixed: Array, usual: Array, arrivals: Array, state: State, out: Array
) -> None:
    """Write a row of `slot_observations`, then the batteries and the work. `usual` is `Scaling.series`."""
    sites, classes, first = len(rules.sites), len(rules.classes), len(fixed)
    for index in each(fixed):
        out[index] = fixed[index]
    out[0] = slot / rules.slots  # the day's end has no row of its own
    all_work = _NONE
    for work in each(rules.classes):
        max_delay = rules.classes[work].max_delay
        waiting = due = 0.0
        for arrival in range(max(0, slot - max_delay), slot):
            gpu_hours = state.unreleased[work, arrival] * arrivals[work, arrival]
            waiting += gpu_hours
            if arrival == slot - max_delay or slot == rules.slots - 1:
                due += gpu_hours
        all_work += usual[sites + work]
        out[first + 2 * sites + work] = min(LIMIT, waiting / (usual[sites + work] * max(1, max_delay)))
        out[first + 2 * sites + classes + work] = min(LIMIT, due / usual[sites + work])
    for index in each(rules.sites):
        site, queued = rules.sites[index], 0.0
        for work in each(rules.classes):
            queued += state.training_pools[index, work].queued_gpu_hours
        gained_kwh = state.sites[index].stored_kwh - site.start_kwh
        out[first + index] = 2 * gained_kwh / max(site.max_kwh - site.min_kwh, 1e-3)
        out[first + sites + index] = min(LIMIT, queued / all_work)
