"""A day's whole jobs: those that it takes over and gets, and what a policy is shown of them."""

from dataclasses import replace

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.contract import Day, Outcome
from dcenv.model.errors import InputError
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs
from dcenv.model.state import FleetState
from dcenv.sim.jobs.state import new_scheduler


def jobs_of_the_day(fleet: Fleet, day: Day, carried: Jobs | None) -> Jobs:
    """Those that are `carried` over from the day before, and then all that the day will bring."""
    assert day.jobs is not None
    first_s = fleet.start_s(day.date)
    carried = Jobs.none(first_s) if carried is None else replace(carried, time_s=first_s)
    if np.isnan(carried.run_s).any():
        raise InputError(
            f"The state for {day.date} is one that a policy was shown, and lacks its jobs' run times. "
            "Start from the last outcome's `end`."
        )
    return carried.joined(day.jobs.between(first_s, np.inf))


def _day_as_seen(fleet: Fleet, day: Day, held: Jobs) -> Day:
    """The day up to the time of the jobs that the fleet has `held` on it."""
    assert day.jobs is not None
    first_s = fleet.start_s(day.date)
    before_the_run = day.jobs[(day.jobs.submit_s < first_s) & ~np.isin(day.jobs.keys, held.keys)]
    jobs = held.as_seen().joined(before_the_run.had_none_waited(held.time_s))
    spread = jobs.spread(len(fleet.classes), first_s, fleet.slot_s, fleet.slots)
    return replace(day, training=np.where(fleet.whole[:, None], spread, day.training), jobs=jobs)


def as_observed(fleet: Fleet, outcome: Outcome) -> Outcome:
    """An outcome without the run times of unfinished jobs, and without the sums that would tell them."""
    if outcome.jobs is None:
        return outcome
    day = _day_as_seen(fleet, outcome.day, outcome.jobs)
    return replace(
        outcome,
        day=day,
        metrics=outcome.metrics | {"gpu_hours": float(day.training.sum())},
        end=outcome.end and outcome.end.as_seen(),
        jobs=outcome.jobs.as_seen(),
        jobs_when_planning=None,
    )


class DayOfJobs:
    """Holds the scheduler that a ledger settles its slots with, and is told as each ends."""

    def __init__(self, fleet: Fleet, day: Day, start: FleetState) -> None:
        self._fleet, self._day, self._slot = fleet, day, 0
        self.scheduler = new_scheduler(fleet, jobs_of_the_day(fleet, day, start.jobs).table())
        self.when_planning: Jobs | None = None
        self._look()

    def end_slot(self) -> None:
        self._slot += 1
        self._look()

    def _look(self) -> None:
        lead_slots = self._fleet.spec.lead_slots
        if lead_slots and self._slot == -lead_slots % self._fleet.slots:
            self.when_planning = self.now().unfinished

    def now(self) -> Jobs:
        """All that the day has had so far."""
        table, time_s = (
            self.scheduler.jobs,
            self._fleet.start_s(self._day.date) + self._slot * self._fleet.slot_s,
        )
        return Jobs.of(table[: np.searchsorted(table["submit_s"], time_s)], time_s)

    def training_seen(self) -> Array:
        return _day_as_seen(self._fleet, self._day, self.now()).training
