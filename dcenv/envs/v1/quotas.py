"""The dispatcher's rules for power caps, and for the quotas of whole jobs.

Running jobs keep their GPUs, fluid work is placed next, and the quotas then take what is left. No rule
reads a job's `run_s`.
"""

from typing import Any

import numpy as np

from dcenv.envs.v1.rules import Rules, add_load
from dcenv.model.arrays import Array
from dcenv.model.jobs import DONE, NOWHERE, PAUSED, RUNNING
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.state import Decision
from dcenv.sim.settlement.training import speed_at

_NOTHING = 1e-9


@kernel
def _set_cap(rules: Rules, work: Any, site: Any, power_cap: float, decision: Decision) -> None:
    trainer, curve = rules.trainers[work, site], rules.curves[work]
    decision.power_cap[site, work] = power_cap = max(power_cap, curve.power[0])
    trainer.gpu_kw = curve.training_kw * power_cap - rules.sites[site].idle_gpu_kw
    trainer.slowness = 1 / speed_at(curve, power_cap)


@outlined_kernel
def cap_power(rules: Rules, action: Array, decision: Decision) -> None:
    for work in each(rules.classes):
        depth = 1 - rules.curves[work].power[0]
        for site in range(len(rules.sites) if depth > 0 else 0):
            asked = min(action[rules.trainers[work, site].power_cap_at], 0.0)
            _set_cap(rules, work, site, 1 + asked * depth, decision)


@outlined_kernel
def keep_jobs(
    rules: Rules, views: Array, classes: Array, action: Array, jobs: Array, decision: Decision
) -> None:
    """Begin each quota with the running jobs that are to run on. Inference then goes where they are not."""
    for work in each(classes):
        for site in each(views):
            rules.trainers[work, site].running = 0.0
    for index in range(len(jobs)):
        if jobs[index].status == RUNNING:
            rules.trainers[jobs[index].work, jobs[index].site].running += jobs[index].gpus
    for work in each(classes):
        spec = rules.classes[work]
        for site in range(len(views) if spec.whole else 0):
            trainer, place = rules.trainers[work, site], rules.sites[site]
            asked = action[trainer.quota_at] + action[spec.thrift_at] * classes[work].cheapness
            asked = min(max(asked, -1.0), 1.0)
            trainer.opening = min(max(2 * asked + 1, 0.0), 1.0) * trainer.allowed
            trainer.weight = (1 + max(asked, 0.0)) ** 3 * trainer.opening
            decision.gpus[site, work] = trainer.running * (min(2 * asked + 2, 1.0) if spec.pauses else 1.0)
            load_kw = decision.gpus[site, work] * trainer.gpu_kw * views[site].overhead
            place.draw_kw += load_kw
            place.reserved_kw += load_kw


@kernel
def _kept_kw(rules: Rules, site: Any, decision: Decision) -> tuple[float, float, float]:
    """The GPU power of a site's quotas; what caps could still save of it; and what pausing could."""
    whole_kw = capping_kw = pausing_kw = 0.0
    for work in each(rules.classes):
        if rules.classes[work].whole:
            gpus, curve = decision.gpus[site, work], rules.curves[work]
            whole_kw += gpus * rules.trainers[work, site].gpu_kw
            capping_kw += gpus * curve.training_kw * (decision.power_cap[site, work] - curve.power[0])
            pausing_kw += gpus * rules.trainers[work, site].gpu_kw * rules.classes[work].pauses
    return whole_kw, capping_kw, pausing_kw


@outlined_kernel
def fit_jobs(rules: Rules, views: Array, decision: Decision) -> None:
    """Where inference leaves the running jobs too little power, cap them, and then pause those that can."""
    for site in each(views):
        place, overhead = rules.sites[site], views[site].overhead
        room_kw = (place.limit_kw - place.full_kw) / overhead
        asked_kw, capping_kw, _ = _kept_kw(rules, site, decision)
        depth = min((asked_kw - room_kw) / capping_kw, 1.0) if capping_kw > _NOTHING else 0.0
        for work in each(rules.classes):
            if rules.classes[work].whole and depth > 0:
                power_cap, least = decision.power_cap[site, work], rules.curves[work].power[0]
                _set_cap(rules, work, site, power_cap - depth * (power_cap - least), decision)
        kept_kw, _, pausing_kw = _kept_kw(rules, site, decision)
        paused = min(max((kept_kw - room_kw) / pausing_kw, 0.0), 1.0) if pausing_kw > _NOTHING else 0.0
        for work in each(rules.classes):
            if rules.classes[work].whole:
                decision.gpus[site, work] *= 1 - paused * rules.classes[work].pauses
                place.spare_gpus -= decision.gpus[site, work]
        kept_kw -= paused * pausing_kw
        add_load(place, overhead * (kept_kw - asked_kw), overhead * kept_kw)


@kernel
def _room(rules: Rules, views: Array, work: Any, site: Any) -> float:
    """The free GPUs that a class could have power for."""
    place, trainer = rules.sites[site], rules.trainers[work, site]
    powered = (place.limit_kw - place.full_kw) / max(trainer.gpu_kw * views[site].overhead, _NOTHING)
    return max(min(place.spare_gpus, powered), 0.0)


@kernel
def _grant(
    rules: Rules, views: Array, work: Any, site: Any, gpus: float, used: bool, decision: Decision
) -> None:
    trainer = rules.trainers[work, site]
    load_kw = gpus * trainer.gpu_kw * views[site].overhead
    add_load(rules.sites[site], load_kw * used, load_kw)
    rules.sites[site].spare_gpus -= gpus
    trainer.unclaimed -= gpus
    decision.gpus[site, work] += gpus


@outlined_kernel
def open_quotas(rules: Rules, views: Array, jobs: Array, decision: Decision) -> None:
    """Share out the free GPUs: first for the jobs that wait, oldest first, and then for those to come."""
    for work in each(rules.classes):
        for site in each(views):
            trainer = rules.trainers[work, site]
            trainer.unclaimed = trainer.opening * rules.sites[site].spare_gpus
    for index in range(len(jobs)):
        job = jobs[index]
        if job.status == RUNNING or job.status == DONE:
            continue
        anywhere = job.site == NOWHERE or (job.status == PAUSED and rules.classes[job.work].moves)
        best, most = NOWHERE, _NOTHING
        for place in range(len(views)):
            if (anywhere or place == job.site) and job.gpus <= rules.sites[place].training_gpus:
                room = min(_room(rules, views, job.work, place), rules.trainers[job.work, place].unclaimed)
                room = np.inf if place == job.site and room >= job.gpus else room
                if room > most:
                    best, most = place, room
        if best != NOWHERE:  # where it does not fit yet, the room is kept for it
            _grant(rules, views, job.work, best, min(job.gpus, most), most >= job.gpus - _NOTHING, decision)
    for site in each(views):
        weight = 0.0
        for work in each(rules.classes):
            weight += rules.trainers[work, site].weight
        for work in each(rules.classes):
            trainer = rules.trainers[work, site]
            if trainer.weight > 0:
                gpus = _room(rules, views, work, site) * min(trainer.weight / max(weight, _NOTHING), 1.0)
                _grant(rules, views, work, site, min(gpus, max(trainer.unclaimed, 0.0)), False, decision)
                weight -= trainer.weight
