"""What a plan meets: the day with its shocks applied, laid out for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcenv.model import bill
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.contract import Day
from dcenv.model.errors import InputError
from dcenv.model.facilities import facilities_of
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.model.schema import OPTIONAL, SERIES
from dcenv.model.state import FleetState
from dcenv.sim.request_trace import RequestTrace
from dcenv.sim.settlement.state import record
from dcenv.sim.shocks import Shock

# Costs are per kWh with carbon priced in; `refill_cost` is per kWh that a battery ends the day short.
# In a real-time market `price` and the costs are forecasts, and `realtime_spread` makes up the real price.
# `peak_price` is per kW above the month's peak, and `peak_rent` per kW of that peak as the day begins.
# A plan's own power is judged by `uncalled_max_kw`, as a call has a rate of its own.
_CONDITIONS = record(
    "day_ahead_cost energy_cost refill_cost carbon renewable_kw grid_max_kw gpus_up battery_up local_demand"
    " base_kw overhead water_l price realtime_spread peak_price peak_rent start_s cfe"
    " uncalled_max_kw called calls_ending call_goes_on"
)

# Shocks whose value is a share lost, and shocks whose value is a factor, with what each multiplies.
_LOSSES = {
    "drought": ("renewable",),
    "gpu-loss": ("gpus",),
    "battery-failure": ("battery",),
    "outage": ("renewable", "gpus", "battery", "grid"),
}
_FACTORS = {
    "grid-limit": "grid",
    "price-spike": "price",
    "heat": "cooling",
    "bursty": "arrival_scv",
    "service": "service_scv",
}


@dataclass(frozen=True, eq=False)
class ShockedDay:
    day: Day
    """The series as shocked. A surge at some sites only is not in them, as it follows the routing."""
    conditions: Array  # slot, site
    training: Array  # class, arrival slot, from `fleet.past` slots before the day; 0 for whole jobs
    inference: Array  # slot, service
    arrival_scv: Array  # site, slot: the squared coefficient of variation of gaps between requests
    service_scv: Array  # site, slot
    traces: dict[tuple[int, int], RequestTrace]  # by site and slot


def _check_day(fleet: Fleet, day: Day) -> None:
    if day.jobs is None and fleet.whole.any():
        raise InputError(f"{day.date}: the fleet has whole jobs, and the day has no `jobs`.")
    for series, kind in SERIES.items():
        name, count = kind.field, len(getattr(fleet.spec, kind.of))
        if getattr(day, name) is None and series in OPTIONAL:
            continue
        values = np.asarray(getattr(day, name), float)
        if values.shape != (count, fleet.slots):
            raise InputError(
                f"{day.date}: {name} has shape {values.shape}; the fleet needs {count, fleet.slots}."
            )
        least = -np.inf if name == "carbon" else kind.least
        if not np.isfinite(values).all() or (values < least).any():
            rule = {-np.inf: "", 0: " and not negative"}.get(least, f" and {least:g} or more")
            raise InputError(f"{day.date}: {name} must be finite{rule}.")


def apply_shocks(
    fleet: Fleet, day: Day, shocks: Sequence[Shock] = (), start: FleetState | None = None
) -> ShockedDay:
    """The day under the shocks. Where several strike the same thing, their factors multiply."""
    _check_day(fleet, day)
    names = ("demand", "local_demand", *_LOSSES["outage"], "price", "cooling", "arrival_scv", "service_scv")
    factor = dict(zip(names, np.ones((len(names), len(fleet.sites), fleet.slots)), strict=True))
    traces: dict[tuple[int, int], RequestTrace] = {}
    for shock in shocks:
        struck = shock.reach(fleet)
        if shock.trace is not None:
            traces |= {(site, slot): shock.trace for site, slot in np.argwhere(struck).tolist()}
        elif shock.kind == "surge":
            factor["demand" if shock.sites is None else "local_demand"][struck] *= shock.value
        elif shock.kind in _LOSSES:
            for name in _LOSSES[shock.kind]:
                factor[name][struck] *= 1 - shock.value
        else:
            factor[_FACTORS[shock.kind]][struck] *= shock.value

    def spiked(price: Array) -> Array:
        return np.where(price > 0, price * factor["price"], price)

    pue, hot = fleet.pue[:, None] if day.pue is None else day.pue, factor["cooling"] != 1
    shocked = replace(
        day,
        price=spiked(day.price),
        realtime_price=None if day.realtime_price is None else spiked(day.realtime_price),
        pue=np.where(hot, 1 + (pue - 1) * factor["cooling"], pue) if hot.any() else day.pue,
        water=None if day.water is None else day.water * factor["cooling"],
        renewable_kw=day.renewable_kw * factor["renewable"],
        training=day.training * factor["demand"][0],
        inference=day.inference * factor["demand"][0],
        jobs=None if day.jobs is None else _surged(fleet, day, day.jobs, factor),
    )
    training = np.hstack([start.arrived, shocked.training]) if start else shocked.training
    return ShockedDay(
        day=shocked,
        conditions=_conditions(fleet, day, shocked, factor, start),
        training=np.ascontiguousarray(training * ~fleet.whole[:, None]),
        inference=np.ascontiguousarray(shocked.inference.T),
        arrival_scv=factor["arrival_scv"],
        service_scv=factor["service_scv"],
        traces=traces,
    )


def _surged(fleet: Fleet, day: Day, jobs: Jobs, factor: dict[str, Array]) -> Jobs:
    """A surge repeats the jobs of its slots. At some sites, it does so for their share of the class's GPUs.

    The copies for such a site can start only there.
    """
    everywhere, local = factor["demand"][0], factor["local_demand"] - 1
    if (everywhere == 1).all() and not local.any():
        return jobs
    first_s, phase = fleet.start_s(day.date), np.random.default_rng(day.date.toordinal()).random()
    own = jobs.between(first_s, np.inf)
    slot = ((own.submit_s - first_s) // fleet.slot_s).astype(int)
    times, added = everywhere[slot], []
    gpus = fleet.class_allowed * fleet.training_gpus[:, None]
    for site in np.flatnonzero(local.any(axis=1)).tolist():
        more = everywhere[slot] * local[site, slot] * (gpus[site] / np.maximum(gpus.sum(axis=0), 1))[own.work]
        copies = own.repeated(np.maximum(more, 0) * (own.gpus <= fleet.training_gpus[site]), phase)
        added.append(replace(copies, site=np.full(len(copies), site)))
        times += np.minimum(more, 0)
    return jobs.between(-np.inf, first_s).joined(own.repeated(np.maximum(times, 0), phase), *added)


def _enter_calls(fleet: Fleet, calls: Calls, first_s: float, by_site: Array) -> None:
    """Unless days are joined, a day is a run of its own, and a call ends with it."""
    by_site["called"] = struck = calls.struck(len(fleet.sites), first_s, fleet.slot_s, fleet.slots)
    by_site["grid_max_kw"] = np.minimum(
        by_site["grid_max_kw"], np.where(struck, fleet.firm_kw[:, None], np.inf)
    )
    for site, first, stop in zip(calls.site, *calls.slots(first_s, fleet.slot_s), strict=True):
        last = stop - 1 if fleet.spec.carry_over else min(stop, fleet.slots) - 1
        if first < fleet.slots and last >= 0:
            by_site["call_goes_on"][site, max(first, 0) : last] = 1
            by_site["calls_ending"][site, last : last + 1] += 1


def _conditions(
    fleet: Fleet, day: Day, shocked: Day, factor: dict[str, Array], start: FleetState | None
) -> Array:
    conditions = np.zeros((fleet.slots, len(fleet.sites)), _CONDITIONS)
    by_site = conditions.T
    by_site["day_ahead_cost"] = bill.energy_cost(fleet, day.price, day.carbon)
    by_site["energy_cost"] = bill.energy_cost(fleet, shocked.price, day.carbon)
    paid_cost = bill.energy_cost(fleet, bill.paid_price(fleet, shocked), day.carbon)
    conditions["refill_cost"] = bill.refill_cost(fleet, paid_cost)
    by_site["start_s"] = fleet.start_s(day.date) + fleet.slot_s * np.arange(fleet.slots)
    by_site["carbon"] = day.carbon
    by_site["renewable_kw"] = shocked.renewable_kw
    for name, values in facilities_of(fleet, replace(shocked, calls=None))._asdict().items():
        by_site[name] = values
    by_site["grid_max_kw"] *= factor["grid"]
    by_site["uncalled_max_kw"] = by_site["grid_max_kw"]
    if day.calls:
        _enter_calls(fleet, day.calls.merged(), fleet.start_s(day.date), by_site)
    by_site["cfe"] = 0 if day.cfe is None else day.cfe
    by_site["price"] = shocked.price
    if shocked.realtime_price is not None:
        by_site["realtime_spread"] = shocked.realtime_price - shocked.price
    if start:
        conditions["peak_price"] = bill.peak_price(fleet, start.month_days + 1, start.days_in_month)
        conditions["peak_rent"][0] = bill.peak_price(fleet, 1, start.days_in_month)
    by_site["gpus_up"] = factor["gpus"]
    by_site["battery_up"] = factor["battery"]
    by_site["local_demand"] = factor["local_demand"]
    return conditions
