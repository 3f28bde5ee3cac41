"""Says how busy a fleet is, describes its jobs and calls, and finds what cannot work in them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.scenario.series import Catalog, counted, listed

_FULL = 0.9
_OVERRUN = 1.5
_LONG_DAYS = 30


class Pool(NamedTuple):
    kind: str
    names: tuple[str, ...]
    needed_gpus: Array  # workload, slot
    allowed: Array  # site, workload
    gpus: Array  # site


def pools_of(fleet: Fleet, series: dict[str, Array], slots: int) -> list[Pool]:
    """Over the first `slots`. Inference runs in the config that takes the fewest GPUs."""
    names = Catalog(fleet.spec).by_kind

    def demand(kind: str) -> Array:
        rows = [np.nan_to_num(series.get(name, np.zeros(slots))[:slots]) for name in names[kind]]
        return np.reshape(rows, (len(rows), slots))

    for_a_request = np.where(
        fleet.capacity, fleet.config_gpus / np.where(fleet.capacity, fleet.capacity, 1), np.inf
    )
    serving = demand("inference") * for_a_request.min(axis=1, initial=np.inf)[:, None]
    serves = (fleet.config_allowed & (fleet.site_capacity > 0)).any(axis=2)
    return [
        Pool(
            "training",
            fleet.classes,
            demand("training") / fleet.slot_hours,
            fleet.class_allowed,
            fleet.training_gpus,
        ),
        Pool("inference", fleet.services, serving, serves, fleet.inference_gpus),
    ]


def how_busy(pool: Pool, per_day: int) -> Iterator[str]:
    needed, gpus = pool.needed_gpus.sum(axis=0), pool.gpus.sum()
    if needed.any() and gpus:
        # Training can wait, so its busiest slot says little.
        step, span = (
            (per_day, "on the busiest day") if pool.kind == "training" else (1, "in the busiest slot")
        )
        most = needed.reshape(-1, step).mean(axis=1).max()
        yield (
            f"{pool.kind.capitalize()} keeps {needed.mean() / gpus:.0%} of its {gpus:,.0f} GPUs busy on "
            f"average, and asks for {most / gpus:.0%} {span}."
        )


def overfull(fleet: Fleet, pool: Pool) -> Iterator[str]:
    """Each set of sites that a workload is held to must carry all the workloads that are held within it."""
    mean = pool.needed_gpus.mean(axis=1)
    for sites in np.unique(pool.allowed.T, axis=0) if len(mean) else ():
        within = ~pool.allowed[~sites].any(axis=0) & (mean > 0)
        need, have = mean[within].sum(), pool.gpus[sites].sum()
        where = "the fleet" if sites.all() else listed(np.array(fleet.sites)[sites].tolist()) or "no site"
        text = (
            f"{pool.kind.capitalize()} of {listed(np.array(pool.names)[within].tolist())} needs {need:,.0f} "
            f"GPUs on average, and can use {have:,.0f}, in {where}."
        )
        if need > have:
            yield f"{text} It cannot fit under any policy: raise {pool.kind}_gpus, or check the unit."
        elif pool.kind == "training" and fleet.whole[within].any() and need > _FULL * have:
            yield f"{text} Whole jobs leave gaps, so in pools this full they will wait long under any policy."


def about_jobs(fleet: Fleet, jobs: Jobs) -> Iterator[str]:
    for work in np.unique(jobs.work):
        own = jobs[jobs.work == work]
        later = own.gpus @ np.maximum(own.run_s - 3600, 0) / (own.gpus @ own.run_s or 1)
        can = ("cannot pause", "can pause", "can pause and move")[
            int(np.isfinite([fleet.restart_s[work], fleet.move_s[work]]).sum())
        ]
        yield (
            f"{fleet.classes[work]} has {counted(len(own), 'whole job')} of {_range(own.gpus)} GPUs, which "
            f"{can}. Half run for up to {_duration(np.median(own.run_s))}, and the longest for "
            f"{_duration(own.run_s.max())}. {later:.0%} of the GPU-hours come after a job's first hour, and "
            f"{np.isfinite(own.limit_s).mean():.0%} of the jobs have a limit_s."
        )


def odd_jobs(fleet: Fleet, jobs: Jobs) -> Iterator[str]:
    for work in np.unique(jobs.work):
        own, place = jobs[jobs.work == work], f"training {fleet.classes[work]!r}"
        more_kw = fleet.overhead * (fleet.training_kw[work] * fleet.least_power_cap[work] - fleet.idle_gpu_kw)
        powered = (fleet.grid_max_kw - resting_kw(fleet)) / more_kw.clip(min=1e-12)
        most = np.minimum(powered, fleet.training_gpus)[fleet.class_allowed[:, work]].max()
        if large := int((own.gpus > most).sum()):
            yield (
                f"{place}: no site's grid_max_kw can power a job of over {max(most, 0):,.0f} GPUs, and it "
                f"has {counted(large, 'such job')}. One that cannot start holds up those behind it."
            )
        if (overran := int((own.run_s > _OVERRUN * own.limit_s).sum())) > np.isfinite(own.limit_s).sum() / 4:
            yield f"{place}: {counted(overran, 'job')} ran far past limit_s, which is in seconds. Check it."
        if (usual_s := np.median(own.run_s)) > _LONG_DAYS * 86400:
            yield f"{place}: run_s is typically {usual_s:,.0f}, which looks like ms. It is in seconds."


def resting_kw(fleet: Fleet) -> Array:
    """By site, what it draws with no work."""
    return fleet.base_kw + fleet.overhead * fleet.idle_gpu_kw * (fleet.training_gpus + fleet.inference_gpus)


def about_calls(fleet: Fleet, calls: Calls) -> Iterator[str]:
    """`calls` are those on the scenario's days."""
    if not len(calls):
        yield "No site is called on these days."
    for site in np.unique(calls.site):
        own = calls[calls.site == site].merged()
        hours = (own.end_s - own.start_s) / 3600
        yield (
            f"{fleet.sites[site]} is held to {fleet.firm_kw[site]:,g} kW in {counted(len(own), 'call')} of "
            f"{_range(hours)} hours, {hours.sum():,.4g} in all, with a notice of "
            f"{_range((own.start_s - own.told_s) / 60)} minutes."
        )


def odd_calls(fleet: Fleet, calls: Calls | None) -> Iterator[str]:
    spec = fleet.spec
    if calls is None:
        drawn = spec.generator and any(site.call_hours for site in spec.generator.sites.values())
        if drawn or np.isfinite(fleet.firm_kw).any():
            yield (
                f"{'call_hours' if drawn else 'firm_kw'} does nothing, as the scenario names no calls. Add "
                'calls = "calls.csv" at its top.'
            )
        return
    for site in np.unique(calls.site):
        place, firm_kw, least_kw = (
            f"sites {fleet.sites[site]!r}",
            fleet.firm_kw[site],
            resting_kw(fleet)[site],
        )
        if firm_kw >= fleet.grid_max_kw[site]:
            yield f"{place}: firm_kw {firm_kw:g} is not below grid_max_kw, so its calls change nothing."
        elif firm_kw < least_kw:
            yield (
                f"{place}: firm_kw {firm_kw:g} is below the {least_kw:,.0f} kW that it draws with no work, "
                "so a call fails unless its battery or its plant makes up the rest. It is in kW."
            )


def _range(values: Array) -> str:
    return " to ".join(dict.fromkeys(f"{round(value, 2):,g}" for value in (values.min(), values.max())))


def _duration(seconds: float) -> str:
    size, unit = next(
        one for one in ((86400, "days"), (3600, "hours"), (60, "minutes"), (0, "s")) if seconds >= 2 * one[0]
    )
    return f"{seconds / (size or 1):,.3g} {unit}"
