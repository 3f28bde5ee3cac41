"""What the compiled scheduler works with. Only its jobs last from slot to slot."""

from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.sim.settlement.state import record

# `restart_s` and `move_s` are infinite where jobs cannot do that. From `arrived_gpu_s` to `started`, a
# class's fields are the slot's sums. The rest describe its leaves of the queue.
_CLASS = record(
    "full_kw delay_s slowdown restart_s move_s restart_price arrived_gpu_s unplaced_late_gpu_s wait_s",
    "started head tail cursor waiting overdue limited",
)
# kW are those beyond what the same GPUs draw when idle. From `reserved_s` on, a site's fields are a
# reservation, and what will be free as the search for one goes on.
_SITE = record(
    "most_gpus most_kw all_gpus idle_kw gpus kw reserved_s spare_gpus later_quota later_gpus later_kw",
    "closed wanted",
)
POOL_SUMS = (
    "peak_gpus busy_gpu_s full_power_gpu_s done_gpu_s restart_gpu_s undone_gpu_s late_gpu_s pauses stops"
)
"""What a slot's jobs did at a site. `full_power_gpu_s` is their energy, in a GPU's full power."""
_POOL = record("quota power_cap speed gpus " + POOL_SUMS, "allowed")
_NOTE = record("late_s kw", "before leaf overdue")
_NODE = record("gpus overdue_gpus limited_gpus asks_s", "job")
_ENTRY = record("key", "job")


class Scheduler(NamedTuple):
    """Before a slot, give each site its `most_gpus` and `most_kw`, and each pool its quota, cap and speed."""

    jobs: Array  # in the order of submission, with those yet to come. Any spare records follow, as done.
    classes: Array  # class
    sites: Array  # site
    pools: Array  # site, class
    notes: Array  # job
    live: Array  # positions of the jobs that the slot has met and that were not done as it began
    queue: Array  # a tree of those that wait or are paused
    events: Array  # a heap
    limits: Array  # another, of when running jobs reach their limits. Some may have ended.
    ranked: Array  # another, of jobs to stop; or those that were taken from `limits` for a moment
    counts: Array  # of the jobs submitted before the slot, of `live`, of `events` and of `limits`


SUBMITTED, LIVE, EVENTS, LIMITS = range(4)
ROUNDING = 0.5 + 1 / 64
"""Added to milliseconds before they are cut off. Exact halves are common, and noise must not decide them."""


def new_scheduler(fleet: Fleet, jobs: Array) -> Scheduler:
    """One for a table of jobs. It serves any other table that is no longer."""
    classes, sites = np.zeros(len(fleet.classes), _CLASS), np.zeros(len(fleet.sites), _SITE)
    classes["full_kw"], classes["delay_s"] = fleet.training_kw, fleet.max_delay * fleet.slot_s
    classes["slowdown"], classes["restart_price"] = fleet.max_slowdown, fleet.restart_price
    classes["restart_s"], classes["move_s"] = fleet.restart_s, fleet.move_s
    sites["all_gpus"], sites["idle_kw"] = fleet.training_gpus, fleet.idle_gpu_kw
    pools = np.zeros(fleet.class_allowed.shape, _POOL)
    pools["allowed"] = fleet.class_allowed & fleet.whole
    # In one slot a job can fall due, end its restart and finish.
    events, limits, ranked = (np.zeros(entries * len(jobs), _ENTRY) for entries in (3, 1, 1))
    notes, live = np.zeros(len(jobs), _NOTE), np.zeros(len(jobs), np.int64)
    queue = np.zeros(2 << max(len(jobs) - 1, 0).bit_length(), _NODE)
    return Scheduler(
        jobs, classes, sites, pools, notes, live, queue, events, limits, ranked, np.zeros(4, np.int64)
    )
