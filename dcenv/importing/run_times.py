"""Works out when each job in a log arrived and how long it ran, be that 3600, 1-02:03:04 or 2h30m."""

import re

import numpy as np
import pandas as pd

from dcenv.importing.columns import (
    END,
    NOT_YET,
    SECONDS,
    START,
    TIMESTAMP,
    arrival_column,
    blank,
    cells_matching,
    content,
    moment_column,
    named,
    not_found,
    note_arrival,
    squashed,
    times_of,
)
from dcenv.importing.intervals import HOUR
from dcenv.importing.job import ImportJob
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.limits import MAGNITUDE
from dcenv.model.settings import flag
from dcenv.tables import Table
from dcenv.tables.hints import zone_named

_UNITS = {
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": r"second\(s\)|s|secs?|seconds?",
    "min": "m|mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_UNIT_WORDS = "|".join(_UNITS.values())
_CLOCK = re.compile(r"(?:(\d+)(?:-|:| days?,? ))?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_TWO_FIELDS = re.compile(r"(\d+):([0-5]\d(?:\.\d+)?)")
_AMOUNT = re.compile(rf"(\d+(?:\.\d+)?) ?({_UNIT_WORDS})(?![a-z]) ?")
_WRITTEN = r".*\d:\d.*|(pt?)?\d[\d.]* ?[dhms].*"


def _unit_in_name(column: str) -> str | None:
    if squashed(column) == "elapsedraw":  # Slurm's
        return "s"
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", column).lower())
    return next(filter(None, map(_unit, reversed(words))), None)


def _unit(word: str) -> str | None:
    return next((unit for unit, words in _UNITS.items() if re.fullmatch(words, word)), None)


def _states_unit(table: Table, column: str) -> bool:
    return bool(_unit_in_name(column) or cells_matching(table, column, _WRITTEN).any())


def _hours_of(
    job: ImportJob, table: Table, column: str, usual_unit: str | None = None, option: str = "duration_unit"
) -> Array:
    """`usual_unit` is that of a kind of log. Of a duration such as 12:30, the unit is the first field's."""
    unit = getattr(job.options, option) or _unit_in_name(column) or usual_unit
    if cells_matching(table, column, _WRITTEN).any():
        which, distinct = pd.factorize(table.text(column))
        seconds = np.array([_seconds(cell.lower(), unit) for cell in distinct])[which]
        if (bad := np.isnan(seconds)).any():
            cell = distinct[which[bad.argmax()]]
            advice = (
                f"which may start with hours or minutes. Pass {flag(option)} h or min."
                if _TWO_FIELDS.fullmatch(cell)
                else "not a duration. Write it like 1-02:03:04 or 2h30m."
            )
            raise table.error(int(bad.argmax()), f"{column} is {cell[:60]!r}, {advice}")
        return seconds / 3600
    amounts = table.numbers(column)
    if (unit := unit or job.options.time_unit) is None:
        raise InputError(f"{table.source.path}: {column} names no unit. Pass {flag(option)} ms, s, min or h.")
    job.note(f"{column} is in {unit}.")
    return amounts * SECONDS[unit] / 3600


def _seconds(cell: str, unit: str | None) -> float:
    if clock := _CLOCK.fullmatch(cell):
        return float(np.dot([float(field or 0) for field in clock.groups()], [86400, 3600, 60, 1]))
    if (clock := _TWO_FIELDS.fullmatch(cell)) and unit in ("min", "h"):
        return (float(clock[1]) + float(clock[2]) / 60) * SECONDS[unit]
    cell = re.sub(r"^p(\d+d)?t", r"\1", cell)  # ISO 8601's PT2H30M
    if cell != "0" and _AMOUNT.sub("", cell):
        return np.nan
    return sum(float(amount) * SECONDS[_unit(word) or "s"] for amount, word in _AMOUNT.findall(cell))


_UNIT = f"(in)?({_UNIT_WORDS})?"
# A bare "walltime" is as often the limit that a job asked for.
_RAN = (
    "elapsedraw",
    f"(job)?(run|running|exec|execution)(time|duration){_UNIT}|(resources)?usedwalltime|walltimeused",
    f"(job)?(elapsed(time)?|duration|length){_UNIT}",
    "(duration|runtime)(?!.*(limit|max|req|estim|predict)).+",
)
_WAITED = f"(wait|waiting|queue|queued|queuing|queueing|pend|pending)(time|delay|duration)?{_UNIT}"
_ASKED = (
    f"(timelimit|maxruntime|(wall|run)(time|clock)limit)(raw|{_UNIT})",
    f"(req|requested|resourcelist)(wall|run)?time{_UNIT}|(wall|run)?time(req|requested){_UNIT}",
    f"walltime{_UNIT}",
)
_NO_LIMIT = r"unlimited|infinite|inf|partition[_ ]limit|invalid|-1(\.0)?|429496729[45]"
_STATE = "(job|pod)?(state|status|stat|phase)"
_PENDING = "pending|pend|pd|queued|q|waiting|held|h|unschedulable"
_RUNNING = "running|run|r|suspended"
_SECOND = 1 / 3600


class RunTimes:
    """Chooses its columns from a file's first rows, so that every chunk is read alike."""

    def __init__(self, job: ImportJob, table: Table, is_slurm: bool) -> None:
        options = job.options
        self._job, self._is_slurm = job, is_slurm
        self._usual_unit = "s" if all(map(table.find, ("inst_num", "plan_gpu"))) else None  # Alibaba's
        self.arrival = arrival_column(job, table, (*START, TIMESTAMP))
        dated = options.start is None and content(table, self.arrival.partition("+")[0]) != "number"
        self.start = _given(table, options.start_column) or moment_column(table, START, dated)
        durations = [column for column in named(table, *_RAN) if _holds_durations(table, column)]
        durations += filter(None, [table.find("run_s")])  # squashed, it would be a count of runs
        # Beside a duration, a time of stopping or deletion may be filled in for only some jobs.
        ends = END[:1] if durations or options.duration_column else END
        self.end = _given(table, options.end_column) or moment_column(table, ends, dated)
        self._state = next((c for c in named(table, _STATE) if content(table, c) == "text"), None)
        waits = [c for c in named(table, _WAITED) if _holds_durations(table, c) and c != self.arrival]
        # A bare "queue" may be the number of one.
        waits = [column for column in waits if column not in named(table, "queue")]
        self._wait = None if self.start else next(iter(waits), None)
        self._duration = None if options.end_column else self._duration_column(table, durations)
        if not (self._duration or self.end):
            raise not_found(table, "Say how long jobs ran with --duration-column or --end-column.")
        note_arrival(job, table, self.arrival)
        job.note(self._described())
        self._limit = self._limit_column(table) if options.whole else None

    def _limit_column(self, table: Table) -> str | None:
        if given := self._job.options.limit_column:
            found = [table.require(given)]
        else:
            found = [column for column in named(table, *_ASKED) if column != self._duration]
            found += filter(None, [table.find("limit_s")])
        self._job.note(
            f"A job asked for its {found[0]}. --limit-column names another column."
            if found
            else "No column gives a time limit, so no job will backfill. --limit-column names one."
        )
        return next(iter(found), None)

    def limit_hours(self, table: Table) -> Array:
        """Infinite for a job that asked for no time."""
        hours, column = np.full(len(table), np.inf), self._limit
        if column and (given := ~blank(table, column) & ~cells_matching(table, column, _NO_LIMIT)).any():
            usual = self._job.options.duration_unit or _unit_in_name(self._duration or "")
            usual = "min" if self._is_slurm or squashed(column) == "timelimitraw" else usual
            hours[given] = _hours_of(self._job, table.select(given), column, usual, "limit_unit")
        if (hours < 0).any():
            raise table.error(
                int((hours < 0).argmax()), f"{column} is negative. Correct it, or leave it empty."
            )
        return np.where((hours > 0) & (3600 * hours <= MAGNITUDE), hours, np.inf)

    def _duration_column(self, table: Table, found: list[str]) -> str | None:
        options = self._job.options
        if options.duration_column:
            return table.require(options.duration_column)
        if self.start and self.end and not options.duration_unit:
            found = [column for column in found if _states_unit(table, column)]
        return next(iter(found), None)

    def _described(self) -> str:
        if self._duration:
            return f"A job ran for its {self._duration}."
        ran = f"A job ran from {self.start or self.arrival} to {self.end}"
        if self.start or self._wait:
            return f"{ran}{f', less {self._wait}' if self._wait else ''}."
        return (
            f"{ran}. No column says when it started, so any time spent waiting counts as GPU time. "
            "If one does, name it with --start-column."
        )

    def no_arrival(self, table: Table) -> Array:
        return self._no_time(table, self.arrival)

    def never_started(self, table: Table) -> Array:
        if self.start is None:
            return self._in_state(table, _PENDING)
        # A job with neither time began before the log did.
        return self._no_time(table, self.start) & (~self.no_arrival(table) | (self.start == self.arrival))

    def unfinished(self, table: Table) -> Array:
        """A state counts only where there is no end, as a pod that was deleted may still be "Running"."""
        rows = self._no_time(table, self.end) if self.end else self._in_state(table, f"{_RUNNING}|{_PENDING}")
        if self._duration:
            rows |= blank(table, self._duration) | cells_matching(table, self._duration, r"-1(\.0)?")
        return rows

    def _no_time(self, table: Table, column: str) -> Array:
        if self._job.options.start is None and table.find(column):
            return blank(table, column) | cells_matching(table, column, NOT_YET)
        return blank(table, column)

    def _in_state(self, table: Table, states: str) -> Array:
        return cells_matching(table, self._state, states) if self._state else np.zeros(len(table), bool)

    def times(self, table: Table, column: str) -> Array:
        return times_of(self._job, table, column, usual_unit=self._usual_unit)

    def hours(self, table: Table) -> Array:
        """For jobs that started and finished."""
        hours = self._stated(table, self._duration) if self._duration else self._between(table)
        if (hours < 0).any():
            raise table.error(
                int((hours < 0).argmax()),
                "the job ends before it starts. Correct it, or if the clocks went back, pass --timezone.",
            )
        return hours

    def _stated(self, table: Table, column: str) -> Array:
        if self._is_slurm:
            # Slurm writes 12:30 for minutes and seconds.
            is_clock = cells_matching(table, column, r"\d+:\d\d(\.\d+)?").any()
            return _hours_of(self._job, table, column, "min" if is_clock else None)
        hours = _hours_of(self._job, table, column)
        if self.start and self.end and self.start != self.arrival:
            ran = self._between(table)
            since_arrival = (self.times(table, self.end) - self.times(table, self.arrival)) / HOUR
            with_wait = np.abs(hours - since_arrival) < np.minimum(np.abs(hours - ran), _SECOND)
            if with_wait.any():
                self._job.note(f"Where {column} includes the wait, {self.start} to {self.end} counted.")
            return np.where(with_wait, ran, hours)
        return hours

    def _between(self, table: Table) -> Array:
        assert self.end
        starts = self.times(table, self.start or self.arrival)
        hours = (self.times(table, self.end) - starts) / HOUR
        if (zone := self._job.options.timezone) and (back := (hours < 0) & (hours > -1)).any():
            before, after = (
                pd.DatetimeIndex(starts[back] + shift, tz="UTC")
                .tz_convert(zone_named(zone))
                .tz_localize(None)
                for shift in (-HOUR, HOUR)
            )
            hours[back] += (after - before) == HOUR
            self._job.note("A job that seems to end before it starts ran while the clocks went back.")
        if self._wait:
            waited = ~blank(table, self._wait)
            hours[waited] -= _hours_of(self._job, table.select(waited), self._wait)
            hours[np.abs(hours) < 1e-9] = 0
        return hours


def _given(table: Table, column: str | None) -> str | None:
    """A column that an option names, or DATE+TIME for two."""
    return column and (table.find(column) or "+".join(map(table.require, column.split("+", 1))))


def _holds_durations(table: Table, column: str) -> bool:
    kind = content(table, column)
    return kind in ("number", "clock", "nothing") or (kind == "text" and _states_unit(table, column))
