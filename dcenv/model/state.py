"""What one day hands to the next, where days are joined."""

import calendar
from dataclasses import dataclass, field, fields, replace
from datetime import date, timedelta
from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs


@dataclass(frozen=True, eq=False)
class FleetState:
    """Where a fleet stands as `day` begins. Earlier slots are the last `fleet.past`, oldest first."""

    day: date
    last_day: date | None
    """The run's, on which all work falls due and batteries return to `soc_start`. None if it has no end."""
    stored_kwh: Array  # site
    planned_kwh: Array  # site: what the batteries would hold, had every plan so far come true
    arrived: Array  # class, earlier slot: GPU-hours; for a slot yet to be seen, the most that was planned for
    unreleased: Array  # class, earlier slot: the share that has not been sent to a site
    queued: Array  # site, class, slots since arrival: GPU-hours that wait at the site
    peak_kw: Array  # site: the month's highest draw so far
    planned_peak_kw: Array  # site: the highest `grid_kw` of the month's plans so far
    month_days: int = 0
    """The run's days in this month, before this one."""
    instances: Array | None = None  # site, service, config: those running; None as a run starts
    unseen: int = 0
    """How many of the last slots of `arrived` are not known yet."""
    scheduled: list[list[Any]] = field(default_factory=list)
    """Releases that earlier plans fixed: site, class, arrival slot (below 0), slot and share."""
    queues: dict[str, list[Any]] = field(default_factory=dict)
    """Requests that are still waiting, in a form for each engine."""
    calendar_shift: int = field(default=0, kw_only=True)
    """The days from `day` to the date of its midpoint: 1 where days start at 12:00 UTC or later."""
    jobs: Jobs | None = field(default=None, kw_only=True)
    """The whole jobs that are not done. In a state that is foreseen, they stand as they were last seen."""
    quota_since: Array | None = field(default=None, kw_only=True)
    """In such a state, the planned `gpus` by site, class and slot, from `jobs.time_s` to the day's start."""
    power_cap_since: Array | None = field(default=None, kw_only=True)
    """The same for `power_cap`."""
    call_failed: Array | None = field(default=None, kw_only=True)  # site: 1 in a call that has failed already
    gpus_lost: Array | None = field(default=None, kw_only=True)  # site: the share that its jobs have lost

    @classmethod
    def first(cls, fleet: Fleet, day: date, last_day: date | None) -> "FleetState":
        """The start of a run: batteries at `soc_start`, and nothing waiting. An open end has no last day."""
        sites, classes = fleet.class_allowed.shape
        stored, work, peaks = (
            np.tile(fleet.start_kwh, (2, 1)),
            np.zeros((2, classes, fleet.past)),
            np.zeros(sites),
        )
        queued = np.zeros((sites, classes, fleet.delays))
        arrays = stored[0], stored[1], work[0], work[1], queued, peaks, peaks.copy()
        jobs = Jobs.none(fleet.start_s(day)) if fleet.whole.any() else None
        last_day = None if fleet.spec.ends_open else last_day
        return cls(day, last_day, *arrays, calendar_shift=fleet.calendar_shift, jobs=jobs)

    @property
    def last(self) -> bool:
        """Whether this is the run's last day."""
        return self.day == self.last_day

    @property
    def day_of_month(self) -> int:
        """From 1, in the month in which the day is billed."""
        return (self.day + timedelta(self.calendar_shift)).day

    @property
    def days_in_month(self) -> int:
        middle = self.day + timedelta(self.calendar_shift)
        return calendar.monthrange(middle.year, middle.month)[1]

    @property
    def month_days_left(self) -> int:
        """The run's days in this month, after this one."""
        left = self.days_in_month - self.day_of_month
        return left if self.last_day is None else min(left, (self.last_day - self.day).days)

    def as_seen(self) -> "FleetState":
        """What a policy may know of it."""
        return self if self.jobs is None else replace(self, jobs=self.jobs.as_seen())

    def waiting_gpu_hours(self) -> Array:
        """By class, the work that has arrived and is not done."""
        fluid = (self.arrived * self.unreleased).sum(axis=1) + self.queued.sum(axis=(0, 2))
        return fluid if self.jobs is None else fluid + self.jobs.waiting_gpu_hours(len(fluid))

    def next_day(self, **changes: Any) -> "FleetState":
        """The state with these changes, a day later. A new month has no peak yet."""
        state = replace(self, day=self.day + timedelta(1), month_days=self.month_days + 1, **changes)
        if state.day_of_month > 1:
            return state
        return replace(state, month_days=0, peak_kw=0 * self.peak_kw, planned_peak_kw=0 * self.peak_kw)

    def to_plain(self) -> dict[str, Any]:
        """As JSON can hold it, without loss."""
        return {name: _plain(value) for name, value in vars(self).items()}

    @classmethod
    def from_plain(cls, fleet: Fleet, plain: dict[str, Any]) -> "FleetState":
        days = {name: plain[name] and date.fromisoformat(plain[name]) for name in ("day", "last_day")}
        blank = replace(cls.first(fleet, **days), instances=np.zeros(fleet.config_allowed.shape))
        arrays = {
            one.name: np.array(plain[one.name], float).reshape(like.shape)
            for one in fields(cls)
            if isinstance(like := getattr(blank, one.name), np.ndarray) and plain[one.name] is not None
        }
        arrays |= {
            name: np.array(plain[name])
            for name in ("quota_since", "power_cap_since", "call_failed", "gpus_lost")
            if plain.get(name)
        }
        given: dict[str, Any] = plain | days | arrays | {"calendar_shift": fleet.calendar_shift}
        given["jobs"] = Jobs.from_plain(plain["jobs"]) if plain.get("jobs") else None
        return cls(**given)


def _plain(value: Any) -> Any:
    if isinstance(value, Jobs):
        return value.to_plain()
    return (
        value.tolist() if isinstance(value, np.ndarray) else str(value) if isinstance(value, date) else value
    )
