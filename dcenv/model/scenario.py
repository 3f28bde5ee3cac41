"""A loaded scenario, and the views of it that policies and the simulator get."""

import copy
import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.contract import Briefing, Day, History, Traces
from dcenv.model.errors import InputError
from dcenv.model.fleet import Fleet
from dcenv.model.jobs import Jobs, end_to_end, view_of
from dcenv.model.schema import SERIES
from dcenv.model.settings import ScenarioTerms, Settings
from dcenv.model.spec import LATER_KEYS, USED_AT_ZERO, Spec
from dcenv.model.state import FleetState

_DAY_S = 86400
_SERIES = [kind.field for kind in SERIES.values()]
_HAPPENING = [kind.field for kind in SERIES.values() if not kind.known_ahead]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A fleet and what happened to it. Days are addressed by their position, from 0."""

    spec: Spec
    traces: Traces
    files: tuple[Path, ...] = ()
    """The files that it was read from."""
    jobs: Jobs | None = field(default=None, kw_only=True)
    """The log of each class that has whole jobs."""
    calls: Calls | None = field(default=None, kw_only=True)
    """As they were listed: those that overlap have notices of their own."""

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def synthetic(self) -> bool:
        """True if a generator made any of the traces."""
        return self.spec.generator is not None

    @property
    def partly_synthetic(self) -> tuple[str, ...]:
        """The kinds of series that a generator supplied beside a traces file."""
        return tuple(self.spec.generator.series or ()) if self.spec.generator else ()

    @property
    def title(self) -> str:
        """The name as outputs show it, which says if the data is synthetic or resampled."""
        partly = "partly " if self.partly_synthetic else ""
        marks = [f"{partly}synthetic"] * self.synthetic + ["resampled"] * bool(self.spec.resampled)
        return f"{self.name} ({', '.join(marks)})" if marks else self.name

    @property
    def modelled(self) -> tuple[str, ...]:
        """The series that were worked out from others, and not measured."""
        return tuple(dict.fromkeys(one.series for one in self.spec.modelled))

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.spec)

    @property
    def days(self) -> int:
        """How many days have ended. Tomorrow, where the traces have it, is their last day."""
        return len(self.traces.dates) - self.traces.has_tomorrow - self.traces.unfinished

    def date_of(self, index: int) -> date:
        return self.traces.dates[index].item()

    def index_of(self, day: date | str) -> int:
        """The position of a day given as a date or as YYYY-MM-DD."""
        try:
            when = date.fromisoformat(day) if isinstance(day, str) else day
        except ValueError:
            raise InputError(f"{day!r} is not a date. Write it as YYYY-MM-DD.") from None
        index = ((when.date() if isinstance(when, datetime) else when) - self.date_of(0)).days
        if not 0 <= index < len(self.traces.dates):
            raise InputError(
                f"{self.name} has no day {when}: it runs from {self.date_of(0)} to {self.date_of(-1)}."
            )
        return index

    def _series(self, days: Any, names: Iterable[str] = _SERIES) -> dict[str, Any]:
        """Copies of the series that the scenario has."""
        found = {name: getattr(self.traces, name) for name in names}
        return {name: np.take(values, days, axis=0) for name, values in found.items() if values is not None}

    def day(self, index: int) -> Day:
        """What happened on a day."""
        if index >= self.days:
            raise InputError(f"{self.date_of(index)} has not happened: its demand and renewables are not in.")
        jobs, first_s = self.jobs, self.spec.start_s(self.date_of(index))
        if jobs is not None:
            reach = (jobs.submit_s >= first_s) | (jobs.submit_s + jobs.run_s > first_s)
            jobs = jobs[reach & (jobs.submit_s < first_s + _DAY_S)]
        calls = None if self.calls is None else self.calls.after(first_s).told_by(first_s + _DAY_S)
        return Day(self.date_of(index), **self._series(index), jobs=jobs, calls=calls)

    def with_jobs(self, jobs: Jobs) -> "Scenario":
        """The scenario with this log, and the series that follow from it."""
        training = self._spread(jobs, np.arange(len(self.traces.dates)))
        return replace(self, traces=replace(self.traces, training=training), jobs=jobs)

    def _spread(self, jobs: Jobs, days: Array) -> Array:
        """`training` on some days, with each class of whole jobs as these make it."""
        spec, training = self.spec, self.traces.training[days]
        first, count = (int(days.min()), int(np.ptp(days)) + 1) if len(days) else (0, 0)
        first_s = spec.start_s(self.date_of(first))
        spread = jobs.spread(len(spec.training), first_s, 60 * spec.slot_minutes, count * spec.slots)
        spread = spread.reshape(len(spec.training), count, spec.slots).swapaxes(0, 1)[days - first]
        whole = np.array([work.jobs is not None for work in spec.training], bool)[:, None]
        return np.where(whole & ~np.isnan(training), spread, training)

    def jobs_at_start(self, index: int) -> Jobs | None:
        """Those that a run finds on its first day: none, unless the scenario has a `warm_start`.

        The oldest first, each runs at the site with the most room. One that fits nowhere has been waiting.
        """
        if self.jobs is None:
            return None
        first_s = self.spec.start_s(self.date_of(index))
        if not self.spec.warm_start:
            return Jobs.none(first_s)
        table, free = self.jobs.under_way(first_s).table(), self.fleet.training_gpus.astype(float)
        for job in table:
            room = np.where(self.fleet.class_allowed[:, job["work"]], free, 0)
            if room[site := room.argmax()] >= job["gpus"]:
                job["status"], job["site"], job["start_s"] = Jobs.RUNNING, site, job["submit_s"]
                free[site] -= job["gpus"]
            else:
                job["done_s"] = 0
        return Jobs.of(table, first_s)

    def as_fluid(self, first: int | None = None) -> "Scenario":
        """The same work as a fluid, with an open end, and without the jobs that a run from `first` lacks.

        A class may wait for the allowance of the job to which its mean GPU-hour belongs.
        """
        if (jobs := self.jobs) is None:
            return self
        fields, training = self.spec.model_dump(), self.traces.training.copy()
        for position, work in enumerate(fields["training"]):
            own = jobs[jobs.work == position]
            run_s = own.gpus @ own.run_s**2 / (own.gpus @ own.run_s or 1)
            slots = work["max_delay_slots"] + round(work["max_slowdown"] * run_s / self.fleet.slot_s)
            work["max_delay_slots"] = min(slots, limits.DELAY_DAYS * self.spec.slots)
            for name in ("jobs", "max_slowdown", "restart_minutes", "move_minutes", "restart_price"):
                del work[name]
        if first is not None and not self.spec.warm_start:
            since = jobs.between(self.spec.start_s(self.date_of(first)), np.inf)
            training[first:] = self._spread(since, np.arange(first, len(training)))
        spec = Spec.model_validate(fields | {"open_end": True})
        return replace(self, spec=spec, traces=replace(self.traces, training=training), jobs=None)

    def history(self, indices: Sequence[int] | Array) -> History:
        """A copy of the given days, and of the fleet."""
        ended = (int(np.max(indices, initial=-1)) + 1) * self.spec.slots
        return self._history(self.fleet.copy(), indices, self._jobs_seen(ended, None))

    def _history(
        self, fleet: Fleet, indices: Sequence[int] | Array, jobs: Jobs | None, told_s: float = np.inf
    ) -> History:
        chosen = np.asarray(indices, dtype=np.intp)
        forecasts = {name: values[chosen] for name, values in self.traces.forecasts.items()}
        series = self._series(chosen)
        if jobs is not None:
            series |= {
                "training": self._spread_as_seen(jobs, chosen),
                "jobs": self._submitted_on(jobs, chosen),
            }
        if self.calls is not None:
            calls = self.calls.told_by(told_s)
            first, stop = calls.slots(self.spec.start_s(self.date_of(0)), _DAY_S)
            series["calls"] = calls[
                np.subtract(*np.searchsorted(np.sort(chosen), [stop, first])) > 0
            ].merged()
        return History(fleet, self.traces.dates[chosen], forecasts=forecasts, **series)

    def _jobs_seen(self, slots: int, unfinished: Jobs | None) -> Jobs | None:
        """The log after so many slots. Had a job been held up, its series would tell when it will end."""
        if self.jobs is None:
            return None
        time_s, log = self.spec.start_s(self.date_of(0)) + slots * self.fleet.slot_s, self._ended_log
        held = unfinished or Jobs.none(time_s)
        held = held[np.sort(np.unique(held.keys, return_index=True)[1])].between(-np.inf, time_s)
        # A log can be long, so the part in which every job is done is only copied.
        still_running = np.searchsorted(self._last_end_s, time_s, side="right")
        first_s = min([time_s, *log.submit_s[still_running:][:1], *held.submit_s])
        seen = view_of(self.jobs, first_s, time_s).had_none_waited(time_s)
        seen = seen[~np.isin(seen.keys, held.keys)].joined(held.as_seen())
        return end_to_end(replace(view_of(log, -np.inf, first_s), time_s=time_s), seen)

    @cached_property
    def _ended_log(self) -> Jobs:
        assert self.jobs is not None
        return replace(self.jobs, status=np.full(len(self.jobs), Jobs.DONE), done_s=self.jobs.run_s)

    @cached_property
    def _last_end_s(self) -> Array:
        """By job, when it and all before it are done, if none waits."""
        return np.maximum.accumulate(self._ended_log.submit_s + self._ended_log.run_s)

    def _spread_as_seen(self, seen: Jobs, days: Array) -> Array:
        """As `_spread`. Before the day of the oldest unfinished job, the traces have just what was seen."""
        training, zero_s = self.traces.training[days], self.spec.start_s(self.date_of(0))
        oldest_s = seen.submit_s[seen.status != Jobs.DONE].min(initial=seen.time_s)
        if (recent := days >= (oldest_s - zero_s) // _DAY_S).any():
            over = seen.submit_s + seen.run_s <= zero_s + days[recent].min() * _DAY_S
            training[recent] = self._spread(seen[~over], days[recent])
        return training

    def _submitted_on(self, seen: Jobs, days: Array) -> Jobs:
        zero_s = self.spec.start_s(self.date_of(0))
        if len(days) and (np.diff(days) == 1).all():
            span = zero_s + days[0] * _DAY_S, zero_s + (days[-1] + 1) * _DAY_S
            return seen.between(*span) if days[0] else view_of(seen, *span)
        return seen[np.isin((seen.submit_s - zero_s) // _DAY_S, days)]

    def briefing(
        self,
        index: int,
        settings: Settings | None = None,
        start: FleetState | None = None,
        lead: bool = True,
        *,
        history_days: int | None = None,
    ) -> Briefing:
        """What is known when a day is planned; with `lead=False`, what is known as it begins.

        Where days are joined and no `start` is given, the day is a run of its own.

        With `history_days` it has only so much past, and shares the fleet, so it is not for a policy.
        """
        slots, day = self.spec.slots, self.date_of(index)
        fleet = self.fleet if history_days else self.fleet.copy()
        known = max(index * slots - lead * self.spec.lead_slots, 0)
        jobs, open_days = (
            self._jobs_seen(known, start.jobs if start else None),
            np.arange(known // slots, index),
        )
        known_s = self.spec.start_s(self.date_of(0)) + known * fleet.slot_s
        unfinished = self._history(fleet, open_days, jobs, known_s) if known < index * slots else None
        for name in _HAPPENING:
            if (values := getattr(unfinished, name, None)) is not None:
                values[0, :, known % slots :] = values[1:] = np.nan
        if self.spec.carry_over:
            start = self._with_arrivals(start or FleetState.first(self.fleet, day, day), index, known)
        return Briefing(
            day=day,
            fleet=fleet,
            settings=settings or Settings(),
            history=self._history(
                fleet, np.arange(max(index - (history_days or index), 0), known // slots), jobs
            ),
            forecasts={name: values[index].copy() for name, values in self.traces.forecasts.items()},
            unfinished=unfinished,
            start=start,
            calls=None if self.calls is None else self.calls.told_by(known_s).merged().after(known_s),
            **self._series(index, [name for name in _SERIES if name not in _HAPPENING]),
        )

    def _with_arrivals(self, start: FleetState, index: int, known: int) -> FleetState:
        """A copy with the work that has been seen. The rest, if no plan bounded it, is last week's most."""
        start, slots, past = copy.deepcopy(start), self.spec.slots, self.fleet.past
        days, slot = np.divmod(index * slots + np.arange(-past, 0), slots)
        seen = (np.arange(past) >= past - start.unseen) & (days >= 0) & (days * slots + slot < known)
        start.arrived[:, seen] = self.traces.training[days[seen], :, slot[seen]].T
        lately = self.traces.training[max(known // slots - 7, 0) : known // slots].max(axis=0, initial=0)
        arrived = np.where(np.isfinite(start.arrived), start.arrived, lately[:, slot])
        arrived[self.fleet.whole] = 0
        unseen = min(start.unseen, index * slots - known)
        return replace(
            start, arrived=arrived, unseen=unseen, calendar_shift=self.fleet.calendar_shift
        ).as_seen()

    def adjusted(self, **changes: Any) -> "Scenario":
        """The same traces under other terms, which are the options of that name, such as `carbon_price`."""
        terms = ScenarioTerms(**changes)
        fields = self.spec.model_dump()
        if terms.carbon_price is not None:
            fields["carbon_price"] = terms.carbon_price
            for site in fields["sites"]:
                site["carbon_price"] = None
        for service in fields["inference"]:
            service["slo"]["ttft_s"] += terms.ttft_slack or 0
            service["slo"]["response_s"] += terms.ttft_slack or 0
            service["slo"]["percentile"] = terms.slo_percentile or service["slo"]["percentile"]
        fields["capacity_model"] = terms.capacity_model or fields["capacity_model"]
        if terms.open_end and not self.spec.carry_over:
            raise InputError(f"--open-end is for joined days, and {self.name} has no carry_over.")
        fields["open_end"] |= bool(terms.open_end)
        if terms.battery_scale is not None or terms.battery_kwh is not None:
            self._resize_batteries(fields["sites"], terms.battery_scale, terms.battery_kwh)
        return replace(self, spec=Spec.model_validate(fields))

    def _resize_batteries(self, sites: list[dict[str, Any]], scale: float | None, kwh: float | None) -> None:
        batteries = [site["battery"] for site in sites if site["battery"] and site["battery"]["capacity_kwh"]]
        if not batteries:
            raise InputError(f"{self.name} has no battery to resize. Give a site one in the scenario.")
        for battery in batteries:
            factor = (1 if scale is None else scale) * (1 if kwh is None else kwh / battery["capacity_kwh"])
            for key in ("capacity_kwh", "charge_kw", "discharge_kw"):
                battery[key] *= factor

    def digest(self) -> str:
        """A SHA-256 of the spec and of every number in the traces, however the files were saved."""
        keys = self.spec.model_dump(mode="json", exclude={"traces", "currency", "calls"})
        for work in keys["training"]:
            work["jobs"] = work["jobs"] is not None
        content = hashlib.sha256(to_json(_without_unused(keys)))
        if self.jobs is not None:
            content.update(self.jobs.table().tobytes())
        if self.calls is not None:
            content.update(np.array(list(vars(self.calls).values()), "<f8").tobytes())
        content.update(str(self.date_of(0)).encode())
        series = {name: values for name in _SERIES if (values := getattr(self.traces, name)) is not None}
        series |= self.traces.forecasts
        for name in sorted(series):
            content.update(name.encode())
            content.update(np.ascontiguousarray(np.nan_to_num(series[name], nan=-1.0) + 0.0, "<f8").data)
        return content.hexdigest()


def _is_used(name: str, value: Any) -> bool:
    return name not in LATER_KEYS or (value is not None if name in USED_AT_ZERO else bool(value))


def _without_unused(keys: Any) -> Any:
    """A scenario that uses none of the later keys keeps the digest that published results have for it."""
    if isinstance(keys, dict):
        return {name: _without_unused(one) for name, one in keys.items() if _is_used(name, one)}
    return [_without_unused(one) for one in keys] if isinstance(keys, list) else keys
