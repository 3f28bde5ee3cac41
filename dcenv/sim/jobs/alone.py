"""The scheduler on its own, with no bill: for checking it, and for bringing a state up to date."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import DONE, Jobs
from dcenv.sim.compiled import outlined_kernel
from dcenv.sim.jobs.scheduler import BY_ANY_MEANS, FOR_QUOTA, make_way, open_slot, run_slot
from dcenv.sim.jobs.state import Scheduler, new_scheduler


class Scheduled(NamedTuple):
    jobs: Jobs
    """All that were given, as they stand after the last slot."""
    pools: Array
    """Records by slot, site and class, with the fields of `POOL_SUMS`."""
    late_gpu_hours: float


def run_alone(
    fleet: Fleet,
    jobs: Jobs,
    quota: Array,
    power_cap: ArrayLike = 1.0,
    most_gpus: ArrayLike | None = None,
    most_kw: ArrayLike = np.inf,
) -> Scheduled:
    """Run jobs from their `time_s` on, under a `quota` and a `power_cap` by site, class and slot.

    `most_gpus` and `most_kw`, by site and slot, are what the sites have for jobs: by default their whole
    pools, and any power. The kW are those beyond what the GPUs draw when idle.
    """
    s, slots = new_scheduler(fleet, jobs.table()), quota.shape[2]
    pools, sites = np.tile(s.pools, (slots, 1, 1)), np.tile(s.sites, (slots, 1))
    caps = np.broadcast_to(power_cap, quota.shape)
    for name, values in (("quota", quota), ("power_cap", caps), ("speed", fleet.speed(caps))):
        pools[name] = np.moveaxis(values, 2, 0)
    sites["most_gpus"].T[:] = fleet.training_gpus[:, None] if most_gpus is None else most_gpus
    sites["most_kw"].T[:] = most_kw
    late_gpu_s, held, loaded = 0.0, np.zeros(0, int), 0
    # Each slot looks through the jobs so far, so those that are done are left behind each day, as in a run.
    for first in range(0, slots, fleet.slots):
        day, first_s = slice(first, first + fleet.slots), float(jobs.time_s + first * fleet.slot_s)
        before, loaded = loaded, int(jobs.submit_s.searchsorted(first_s + fleet.slots * fleet.slot_s))
        held = np.concatenate([held[s.jobs["status"][held] != DONE], np.arange(before, loaded)])
        today = s._replace(jobs=s.jobs.take(held))
        late_gpu_s += _run(today, pools[day], sites[day], first_s, float(fleet.slot_s))
        s.jobs.put(held, today.jobs)
    late_gpu_s += pools["late_gpu_s"].sum()
    return Scheduled(Jobs.of(s.jobs, jobs.time_s + slots * fleet.slot_s), pools, late_gpu_s / 3600)


@outlined_kernel
def _run(s: Scheduler, pools: Array, sites: Array, first_s: float, slot_s: float) -> float:
    """Returns the late GPU-seconds of jobs that had no site."""
    late_gpu_s = 0.0
    for slot in range(len(pools)):
        now = Scheduler(s.jobs, s.classes, sites[slot], pools[slot], *s[4:])
        open_slot(now, first_s + slot * slot_s)
        make_way(now, FOR_QUOTA)
        make_way(now, BY_ANY_MEANS)
        run_slot(now, first_s + slot * slot_s, first_s + (slot + 1) * slot_s)
        for work in range(len(s.classes)):
            late_gpu_s += s.classes[work].unplaced_late_gpu_s
    return late_gpu_s
