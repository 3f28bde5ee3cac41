"""Lengthens and thickens a short log, by drawing its whole weeks onto other dates.

Every draw comes from `random.Random.random`, whose sequence Python keeps the same in all its versions.
"""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
import tomlkit

from dcenv.importing.job import ImportJob
from dcenv.importing.spec_edits import set_key
from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.jobs import Jobs
from dcenv.model.settings import flag
from dcenv.scenario.series import counted, stamp

OPTIONS = "resample resample_test test_from draws seed match_level"
"""Those that a series takes. Whole jobs take `keep` too."""
_WEEK_S = 7 * 86400
_MOST_WEEKS = 100_000


@dataclass(frozen=True)
class _LogPart:
    """Some weeks of the log, and the time that they are drawn onto. Times are in seconds since 1970."""

    option: str
    first_day: date
    origin_s: float
    weeks: int
    first_s: float
    stop_s: float

    def drawn(self, seed: int, draws: int) -> Iterator[tuple[float, float, random.Random]]:
        """For each draw and week: where it starts in the log, how far it moves, and chance of its own.

        A draw deals the weeks like cards, and shuffles when they run out, so its mean is soon the log's.
        """
        first = math.floor((self.first_s - self.origin_s) / _WEEK_S)
        weeks = range(first, math.ceil((self.stop_s - self.origin_s) / _WEEK_S))
        if draws * len(weeks) > _MOST_WEEKS:
            raise InputError(
                f"{flag(self.option)} would draw {draws * len(weeks):,} weeks; the limit is {_MOST_WEEKS:,}. "
                "Lower --draws, or fill fewer days."
            )
        for draw in range(draws):
            deck: list[int] = []
            for week in weeks:
                chance = random.Random(f"{seed} {self.option} {draw} {week}")
                deck = deck or sorted(range(self.weeks), key=lambda _: chance.random())
                source = deck.pop()
                yield self.origin_s + source * _WEEK_S, (week - source) * _WEEK_S, chance

    @property
    def log_s(self) -> tuple[float, float]:
        return self.origin_s, self.origin_s + self.weeks * _WEEK_S


def check_resampling(job: ImportJob) -> None:
    options, given = job.options, job.options.model_dump(exclude_defaults=True).keys()
    if not options.resample:
        for option in sorted({*OPTIONS.split(), "keep"} & given):
            raise InputError(f"{flag(option)} applies only with --resample. Leave it out.")
        return
    if job.series_kind not in ("training", "inference"):
        raise InputError(f"--resample is for training and inference, and {job.target} is neither.")
    if not (options.first_day and options.last_day and options.first_day <= options.last_day):
        raise InputError("--resample needs the days to fill: --first-day, and a --last-day not before it.")
    if not (options.first_day.year >= 1900 and options.last_day.year < 2200):
        raise InputError("--first-day and --last-day must lie in the years 1900 to 2199.")
    if options.shift_days:
        raise InputError("--resample moves the weeks itself. Leave out --shift-days.")
    if "keep" in given and not options.whole:
        raise InputError("--keep chooses among whole jobs. For a series, pass --scale.")
    if bool(options.resample_test) != bool(options.test_from):
        raise InputError("--resample-test and --test-from go together: the log's days, and those they fill.")
    if options.match_level and not options.resample_test:
        raise InputError("--match-level needs a second part to match: --resample-test and --test-from.")
    if options.test_from and not options.first_day < options.test_from <= options.last_day:
        raise InputError(f"--test-from {options.test_from} must be after --first-day, and by --last-day.")
    if (test := options.resample_test) and test[0] <= options.resample[1] and options.resample[0] <= test[1]:
        raise InputError(
            "--resample and --resample-test share days, so a policy would be tested on what it has learned. "
            "Give each its own part of the log."
        )


def _parts(job: ImportJob, earlier_s: float = 0.0) -> list[_LogPart]:
    options, (first_s, stop_s) = job.options, job.days_s
    test_s = job.spec.start_s(options.test_from) if options.test_from else stop_s
    parts = []
    for option, span_s in (("resample", (first_s - earlier_s, test_s)), ("resample_test", (test_s, stop_s))):
        if days := getattr(options, option):
            weeks = ((days[1] - days[0]).days + 1) // 7
            parts.append(_LogPart(option, days[0], job.spec.start_s(days[0]), weeks, *span_s))
    return parts


def _factors(job: ImportJob, parts: list[_LogPart], work: Callable[[_LogPart], float]) -> list[float]:
    """What each part's work is multiplied by. Notes what is drawn, and how far the parts differ."""
    options, levels = job.options, [work(part) / part.weeks for part in parts]
    for part, level in zip(parts, levels, strict=True):
        if not level > 0:
            raise InputError(f"{flag(part.option)}: {job.files[0]} has no work on those days. Check them.")
    job.note(
        f"Resampled the {counted(parts[0].weeks, 'week')} from {parts[0].first_day}, as the sum of "
        f"{counted(options.draws, 'draw')} with seed {options.seed}. Weekdays and times of day are kept."
    )
    if len(parts) == 1:
        job.note("Every day draws on the same weeks, so a policy is tested on what it has learned.")
        return [1.0]
    job.note(
        f"Resampled the {counted(parts[1].weeks, 'week')} from {parts[1].first_day} for the days from "
        f"{options.test_from}. They hold {levels[1] / levels[0]:.3f} times as much a week as the others, "
        + ("and were brought to the others' level." if options.match_level else "and were left so.")
    )
    # Rounding keeps a last bit, in which machines may differ, from choosing other jobs.
    return [1.0, float(f"{levels[0] / levels[1]:.6g}") if options.match_level else 1.0]


def resampled_series(job: ImportJob, rates: pd.DataFrame) -> pd.DataFrame:
    """Both are by slot number."""
    slot_s, parts, zero_s = 60 * job.spec.slot_minutes, _parts(job), job.spec.start_s(date(1970, 1, 1))

    def slot_of(time_s: float) -> int:
        return round((time_s - zero_s) / slot_s)

    def slots_of(first_s: float, stop_s: float) -> Array:
        limits.check_extent("The days to resample", slot_of(stop_s) - slot_of(first_s), rates.shape[1])
        return np.arange(slot_of(first_s), slot_of(stop_s))

    logs = {part: rates.reindex(slots_of(*part.log_s)) for part in parts}
    for part, log in logs.items():
        if len(lacking := log.index[log.isna().any(axis=1)]):
            raise InputError(
                f"{flag(part.option)}: {job.files[0]} lacks {counted(len(lacking), 'slot')} of those days, "
                f"from {stamp(job.grid.start_of(lacking[0]))}. Choose days that it covers, or --fill a gap."
            )
    pieces, week = [], _WEEK_S // slot_s
    factors = _factors(job, parts, lambda part: float(logs[part].to_numpy().sum()))
    for (part, log), factor in zip(logs.items(), factors, strict=True):
        slots, values = slots_of(part.first_s, part.stop_s), log.to_numpy()
        total = np.zeros((len(slots) + 2 * week, values.shape[1]))
        for source_s, move_s, _ in part.drawn(job.options.seed, job.options.draws):
            source, place = slot_of(source_s) - log.index[0], slot_of(source_s + move_s) - slots[0] + week
            total[place : place + week] += values[source : source + week]
        pieces.append(pd.DataFrame(factor * total[week:-week], slots, rates.columns))
    return pd.concat(pieces)


def resampled_jobs(job: ImportJob, log: Jobs) -> Jobs:
    """A job belongs to the week of its submission. Those that would run into the first day are drawn too."""
    options, first = job.options, _parts(job)[0]
    parts = _parts(job, log.between(*first.log_s).run_s.max(initial=0))
    for part in parts:
        for week in range(part.weeks):
            if not len(log.between(start_s := part.origin_s + week * _WEEK_S, start_s + _WEEK_S)):
                raise InputError(
                    f"{flag(part.option)}: {job.files[0]} has no job in the week from "
                    f"{np.datetime64(part.first_day) + 7 * week}. Choose days on which the log is dense."
                )

    def gpu_s(part: _LogPart) -> float:
        return math.fsum((own := log.between(*part.log_s)).gpus * own.run_s)

    rows, moves_s, expected = [], [], 0.0
    for part, factor in zip(parts, _factors(job, parts, gpu_s), strict=True):
        copies = options.draws * options.keep * factor
        draws = max(options.draws, math.ceil(copies))
        weeks = (part.stop_s - part.first_s) / _WEEK_S
        expected += copies * len(log.between(*part.log_s)) * weeks / part.weeks
        limits.check_jobs("Resampling would make about", round(expected))
        for source_s, move_s, chance in part.drawn(options.seed, draws):
            own = np.arange(*np.searchsorted(log.submit_s, [source_s, source_s + _WEEK_S]))
            if copies < draws:
                own = own[np.array([chance.random() for _ in own]) < copies / draws]
            submit_s = log.submit_s[own] + move_s
            rows.append(own[(submit_s >= part.first_s) & (submit_s < part.stop_s)])
            moves_s.append(np.full(len(rows[-1]), move_s))
    jobs = log[np.concatenate(rows)]
    if not len(jobs):
        raise InputError("No job was drawn. Raise --keep or --draws, or fill more days.")
    jobs = Jobs.submitted(
        jobs.work, jobs.submit_s + np.concatenate(moves_s), jobs.gpus, jobs.run_s, jobs.limit_s
    )
    return replace(jobs, row=np.arange(len(jobs)))


def called_resampled(job: ImportJob, text: str, series: list[str]) -> str:
    """The scenario's text, which then says so for every later output."""
    listed = job.spec.resampled
    if not job.options.resample:
        for name in (name for name in series if name in listed):
            job.note(f"The scenario lists {name} under resampled. If it no longer is, take it out.")
    if not job.options.resample or set(series) <= set(listed):
        return text
    document = tomlkit.parse(text)
    set_key(document, "resampled", list(dict.fromkeys([*listed, *series])))
    return document.as_string()
