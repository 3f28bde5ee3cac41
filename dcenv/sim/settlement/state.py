"""The arrays that the compiled kernels read and write.

Records keep the kernels' arguments few and their fields named. One compilation serves every fleet.
"""

from collections import namedtuple
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from numba import njit

from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.contract import SlotDecision
from dcenv.model.fleet import Fleet
from dcenv.model.metrics import BILL, METRICS, SUBTOTALS
from dcenv.model.schema import DECISIONS, SLOT_DECISIONS, TERMS
from dcenv.sim.compiled import kernel


def record(floats: str, integers: str = "", positions: str = "") -> np.dtype:
    """A record type with the named fields. Positions in arrays are unsigned, for the reason in `each`."""
    kinds = {"f8": floats, "i8": integers, "u4": positions}
    return np.dtype([(name, kind) for kind, names in kinds.items() for name in names.split()], align=True)


FLOWS = (
    *("load_kw", "planned_load_kw", "training_kw", "inference_kw", "grid_kw", "renewable_kw"),
    *("curtailed_kw", "charge_kw", "discharge_kw", "unserved_kw", "stored_kwh"),
)

_SITE_SPEC = record(
    "efficiency min_kwh max_kwh start_kwh max_discharge_kw idle_gpu_kw training_gpus inference_gpus realtime "
    + " ".join(term.site_price for term in TERMS.values())
)
_CONFIG_SPEC = record(
    "service_rate full_rate capacity idle_kw kw_per_rate prefill_s slack_s timeout_s start_price config_gpus"
)
_PLACE = record("", positions="site config")
_CURVE = np.dtype((float, limits.CURVE_POINTS + 1))
_CLASS_SPEC = np.dtype(
    [("training_kw", "f8"), ("max_delay", "i8"), ("power", _CURVE), ("speed", _CURVE)], align=True
)

# The `gpu_kw` fields are what the GPUs ask for, before overhead; `powered` is the share that they get.
# `training_gpu_kw` and `training_powered` are of fluid work alone. GPUs in use are means over the slot.
# In a call, `reserve_gpu_kw` is what the battery may give beyond the decision.
# From `late_gpu_hours` on, a site's fields are the day's sums. Pools and services count `violated` slots.
_SITE = record(
    " ".join(FLOWS) + " training_gpu_kw inference_gpu_kw planned_training_gpu_kw planned_inference_gpu_kw"
    " giving_way reserve_gpu_kw call_failed gpus_lost"
    " job_gpu_kw fluid_gpus job_gpus instance_gpus planned_training_gpus planned_instance_gpus"
    " training_powered inference_powered violated peak_kw late_gpu_hours refill_cost " + " ".join(BILL)
)
_TRAINING_POOL = record(
    "sent_gpu_hours given_gpu_hours queued_gpu_hours room_gpu_hours runnable_gpu_hours power_cap busy_gpus"
    " peak_gpus",
    "violated",
)
_SERVICE = record("rate unrouted_rate", "violated behind", "pools_end")
_POOL = record(
    "instances planned_rate rate textbook_rate log_miss_share missed_rate", positions="site service config"
)
_BACKLOG = record("seconds instances", "slot")
_TOTALS = record(
    " ".join([SUBTOTALS, "unsent_gpu_hours", *(name for name, one in METRICS.items() if not one.formula)])
)


class Hardware(NamedTuple):
    """A fleet, as the kernels read it."""

    sites: Array  # site
    configs: Array  # site, service, config
    classes: Array  # class
    transfer_price: Array  # site, class
    places: Array  # service, place: the sites and configs where a decision may run instances, site by site
    slots: int
    past: int
    """The earlier days' slots that stand before the day's own, in arrays by arrival."""
    closing_slot: int
    """The one in which all work is due and batteries are settled; -1 if another day follows."""
    slot_hours: float
    intraday: bool
    """If True, no power was bought for a decision's rates, so they only say how requests are split."""
    imbalance_premium: float
    unserved_kwh: float
    late_gpu_hour: float
    excess_request: float


Decision: Any = cast(Any, namedtuple)("Decision", [*DECISIONS, "release"])
"""A `SlotDecision` within the hard limits, and the draw committed to: all as C-ordered floats."""


def blank_decision(fleet: Fleet, *leading: int) -> Decision:
    """A decision to do nothing, or an array of them, for a kernel to fill."""
    amounts = {
        name: np.full((*leading, *fleet.shape_of(kind.axes)), kind.blank) for name, kind in DECISIONS.items()
    }
    return Decision(**amounts, release=np.zeros((*leading, *fleet.shape_of(("site", "class", "delay")))))


def slot_decision(decision: Decision) -> SlotDecision:
    return SlotDecision(**{name: getattr(decision, name) for name in (*SLOT_DECISIONS, "release")})


class State(NamedTuple):
    """A day so far. In a batch, every array but `pools` has one more axis in front."""

    totals: Array  # 1
    sites: Array  # site: the battery's energy, and the last slot's flows
    training_pools: Array  # site, class
    jobs: Array  # site, class, slots since arrival: GPU-hours that wait at the site
    unreleased: Array  # class, arrival slot: the share that can still be sent to a site
    abandoned: Array  # class: how often some of its work has expired without being sent anywhere
    services: Array  # service
    running: Array  # site, service, config: the last slot's instances; infinite before a run's first
    backlogs: Array  # site, service, config: what an overloaded pool hands to the next slot
    pools: Array  # scratch: the last slot's running pools, service by service


def timeout_s(fleet: Fleet) -> Array:
    """How long a request waits before it is dropped, by site, service and config.

    200 service times leave an M/M/1 queue at 95% utilization all but untouched.
    """
    return np.maximum(60.0, np.maximum(200 / fleet.service_rate, 10 * fleet.site_slack_s))


def places_of(sites: Array, configs: Array) -> Array:
    """`Hardware.places`, from positions that broadcast to service by place."""
    places = np.zeros(np.broadcast(sites, configs).shape, _PLACE)
    places["site"], places["config"] = sites, configs
    return places


@lru_cache(maxsize=16)
def hardware_of(fleet: Fleet, intraday: bool = False) -> Hardware:
    def table(dtype: np.dtype, shape: Any, **derived: Array) -> Array:
        rows, known = np.zeros(shape, dtype), vars(fleet) | derived
        for name in dtype.names or ():
            rows[name] = known[name] if name in known else fleet.by_site(name)
        return rows

    sites, services, configs = fleet.config_allowed.shape
    at_sites = {name: getattr(fleet, f"site_{name}") for name in ("capacity", "prefill_s", "slack_s")}
    everywhere = np.tile(np.arange(sites * configs), (services, 1))
    curves = np.ones((len(fleet.classes), 2, *_CURVE.shape))
    for work, curve in enumerate(map(fleet.power_curve, range(len(curves)))):
        curves[work, :, : curve.shape[1]] = curve
    return Hardware(
        table(_SITE_SPEC, len(fleet.sites)),
        table(_CONFIG_SPEC, fleet.config_allowed.shape, timeout_s=timeout_s(fleet), **at_sites),
        table(_CLASS_SPEC, len(fleet.classes), power=curves[:, 0], speed=curves[:, 1]),
        fleet.transfer_price.copy(),
        places_of(*np.divmod(everywhere, configs)),
        fleet.slots,
        fleet.past,
        fleet.slots - 1,
        fleet.slot_hours,
        intraday,
        **{name: float(price) for name, price in fleet.settlement},
    )


def new_states(fleet: Fleet, count: int) -> State:
    """A batch of days that have not begun."""
    sites, classes = fleet.class_allowed.shape
    states = State(
        totals=np.zeros((count, 1), _TOTALS),
        sites=np.zeros((count, sites), _SITE),
        training_pools=np.zeros((count, sites, classes), _TRAINING_POOL),
        jobs=np.zeros((count, sites, classes, fleet.delays)),
        unreleased=np.zeros((count, classes, fleet.past + fleet.slots)),
        abandoned=np.zeros((count, classes)),
        services=np.zeros((count, len(fleet.services)), _SERVICE),
        running=np.zeros((count, *fleet.config_allowed.shape)),
        backlogs=np.zeros((count, *fleet.config_allowed.shape), _BACKLOG),
        pools=np.zeros(fleet.config_allowed.size, _POOL),
    )
    restart(fleet, states)
    return states


def restart(fleet: Fleet, states: State, which: Any = slice(None)) -> None:
    """Put the days at an index or mask of a batch back at their start."""
    for array in states[:-1]:
        array.view(np.int64)[which] = 0  # far quicker than assigning field by field
    states.sites["stored_kwh"][which] = fleet.start_kwh
    states.unreleased[which, :, fleet.past :] = 1.0
    states.running[which] = np.inf


def carried(fleet: Fleet, state: State) -> dict[str, Array]:
    """Views of what passes midnight, under the names of a `FleetState`'s fields. It takes a batch too."""
    return {
        "stored_kwh": state.sites["stored_kwh"],
        "peak_kw": state.sites["peak_kw"],
        "unreleased": state.unreleased[..., : fleet.past],
        "queued": state.jobs,
        "instances": state.running,
        "call_failed": state.sites["call_failed"],
        "gpus_lost": state.sites["gpus_lost"],
    }


def pass_midnight(fleet: Fleet, states: State, which: Any, month_goes_on: Array) -> None:
    """Begin the next joined day at a slice or mask of a batch: new accounts, and all else as it stands."""
    shift_arrivals(fleet, states.unreleased, which, 1.0)
    views = carried(fleet, states)
    kept = {
        name: view[which].copy() for name, view in views.items() if np.may_share_memory(view, states.sites)
    }
    kept["peak_kw"] *= month_goes_on[:, None]
    for accounts in (states.totals, states.sites, states.training_pools, states.abandoned, states.services):
        accounts.view(np.int64)[which] = 0
    for name, values in kept.items():
        views[name][which] = values
    states.training_pools["queued_gpu_hours"][which] = states.jobs[which].sum(axis=-1)
    behind = states.backlogs["slot"][which] == fleet.slots
    states.services["behind"][which] = behind.any(axis=(1, 3))
    states.backlogs["seconds"][which] *= behind
    states.backlogs["slot"][which] = 0


def shift_arrivals(fleet: Fleet, by_arrival: Array, which: Any, to_come: float) -> None:
    """Move a batch's values by class and arrival slot a day back, and give the new day's slots `to_come`."""
    by_arrival[which, :, : -fleet.slots] = by_arrival[which, :, fleet.slots :]
    by_arrival[which, :, -fleet.slots :] = to_come


def _state_of(states: State, index: int) -> State:
    return State(
        states.totals[index],
        states.sites[index],
        states.training_pools[index],
        states.jobs[index],
        states.unreleased[index],
        states.abandoned[index],
        states.services[index],
        states.running[index],
        states.backlogs[index],
        states.pools,
    )


# A view of one day of a batch. The first is for compiled loops, and the second for Python.
state_at = njit(inline="always")(_state_of)
state_of = _state_of


@kernel
def exceeds(amount: float, limit: float) -> bool:
    """True if an amount is above a limit by more than a solver's rounding."""
    return amount > limit * (1 + 1e-6) + 1e-5
