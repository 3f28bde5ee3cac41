"""What the compiled scheduler works with. Only its jobs last from slot to slot."""

from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.sim.settlement.state import record

# `restart_s` and `move_s` are infinite where jobs cannot do that. From `least_gpus` on, a class's fields
# describe its queue, and from `arrived_gpu_s` on they are the slot's sums.
_CLASS = record(
    "full_kw delay_s slowdown restart_s move_s restart_price least_gpus least_overdue_gpus least_passed_gpus"
    " arrived_gpu_s unplaced_late_gpu_s wait_s",
    "head tail cursor overdue limited started",
)
# kW are those beyond what the same GPUs draw when idle. From `closed` on, a site's fields are a reservation.
_SITE = record("most_gpus most_kw idle_kw gpus kw reserved_s spare_gpus", "closed")
POOL_SUMS = (
    "peak_gpus busy_gpu_s full_power_gpu_s done_gpu_s restart_gpu_s undone_gpu_s late_gpu_s pauses stops"
)
"""What a slot's jobs did at a site. `full_power_gpu_s` is their energy, in a GPU's full power."""
_POOL = record("quota power_cap speed gpus " + POOL_SUMS, "allowed")
_NOTE = record("late_s kw expected_end_s", "before after overdue")
_ENTRY = record("key", "job")


class Scheduler(NamedTuple):
    """Before a slot, give each site its `most_gpus` and `most_kw`, and each pool its quota, cap and speed."""

    jobs: Array  # in the order of submission, with those yet to come. Any spare records follow, as done.
    classes: Array  # class
    sites: Array  # site
    pools: Array  # site, class
    notes: Array  # job
    live: Array  # positions of the jobs that the slot has met and that were not done as it began
    events: Array  # a heap
    ranked: Array  # another, of jobs to stop or of those that will end
    counts: Array  # of the jobs submitted so far, of `live`, and of `events`


SUBMITTED, LIVE, EVENTS = range(3)


def new_scheduler(fleet: Fleet, jobs: Array) -> Scheduler:
    """One for a table of jobs. It serves any other table that is no longer."""
    classes, sites = np.zeros(len(fleet.classes), _CLASS), np.zeros(len(fleet.sites), _SITE)
    classes["full_kw"], classes["delay_s"] = fleet.training_kw, fleet.max_delay * fleet.slot_s
    classes["slowdown"], classes["restart_price"] = fleet.max_slowdown, fleet.restart_price
    classes["restart_s"], classes["move_s"] = fleet.restart_s, fleet.move_s
    sites["idle_kw"] = fleet.idle_gpu_kw
    pools = np.zeros(fleet.class_allowed.shape, _POOL)
    pools["allowed"] = fleet.class_allowed & fleet.whole
    # In one slot a job can fall due, end its restart and finish.
    heaps = np.zeros(3 * len(jobs), _ENTRY), np.zeros(len(jobs), _ENTRY)
    notes, live = np.zeros(len(jobs), _NOTE), np.zeros(len(jobs), np.int64)
    return Scheduler(jobs, classes, sites, pools, notes, live, *heaps, np.zeros(3, np.int64))
