"""Experiment 3: the time to plan a day, against the number of samples and of sites."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation import tasks
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy, make_policy
from dcenv.evaluation.runner import setting_digest
from dcenv.evaluation.tasks import PolicyFailure, RunSetup
from dcenv.model.contract import Policy
from dcenv.model.errors import InputError
from dcenv.model.splits import TrainTestSplit, split_days
from dcenv.reproduction.design import StudySize
from dcenv.scenario.generator import scaled
from dcenv.workers.base import Task, TaskPayload, WorkerLost
from dcenv.workers.isolation import duplicate, repeatable, within
from dcenv.workers.processes import Processes
from dcenv.workers.provenance import fingerprint

FINISHED, TIME_LIMIT, _NOT_ATTEMPTED, SKIPPED, FAILED = (
    *("finished", "time limit", "not attempted", "skipped", "failed"),
)
_MOST_REPEATS, _ENOUGH_S = 5, 0.3
_HANDOVER_S = 1.0  # to unpack a task
_START_S = 60.0  # to import the solvers and compile


class Stopped(Exception):
    """A size has no time, for this reason."""

    def __init__(self, status: str, note: str) -> None:
        self.status, self.note = status, note


def _time_plan(setup: TaskPayload[RunSetup], calibrated: TaskPayload[Policy], index: int) -> dict[str, float]:
    scenario, options = setup.value.scenario, setup.value.options
    policy, briefing = duplicate(calibrated.value), scenario.briefing(index, options.settings())
    with repeatable([options.seed, briefing.day.toordinal()]):
        wall, cpu = time.perf_counter(), time.process_time()
        plan = policy.plan(briefing)
        spent = {"cpu_seconds": time.process_time() - cpu, "seconds": time.perf_counter() - wall}
    return spent | {name: float(plan.notes.get(name, 0)) for name in ("uncovered", "samples_synthetic")}


def _calibrate(setup: TaskPayload[RunSetup], fitted: TaskPayload[Policy]) -> tuple[Any, float]:
    _ = setup.value, fitted.value
    start = time.process_time()
    return tasks.calibrate(setup, fitted), time.process_time() - start


def _limited(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    return within(seconds, lambda: function(*arguments))


class Stopwatch:
    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self._worker = Processes(1)
        self._warm: set[str] = set()
        self._warm_ups: dict[str, tuple[TaskPayload[RunSetup], TaskPayload[Policy], int]] = {}

    def fit(self, setup: TaskPayload[RunSetup], policy: TaskPayload[Policy]) -> TaskPayload[Policy]:
        (fitted,) = self._call(0, tasks.fit, setup, policy)
        return _checked(fitted if isinstance(fitted, PolicyFailure) else fitted[0])

    def time(self, setup: TaskPayload[RunSetup], fitted: TaskPayload[Policy]) -> list[dict[str, float]]:
        """The seconds that each test day takes to plan. Raises `Stopped` at the first over the limit."""
        calibrated, seconds = self._call(0, _calibrate, setup, fitted)
        policy, days = _checked(calibrated), setup.value.split.test.tolist()
        # A method's first case is its smallest, so a new process warms up on that one again.
        warm_up = self._warm_ups.setdefault(fitted.name, (setup, policy, days[0]))
        if fitted.name not in self._warm:
            self._call(self._limit_s + _START_S, _time_plan, *warm_up)
            self._warm.add(fitted.name)
        return [self._time_day(setup, policy, day) | {"calibrate_cpu_seconds": seconds} for day in days]

    def close(self) -> None:
        self._worker.close()

    def _time_day(
        self, setup: TaskPayload[RunSetup], policy: TaskPayload[Policy], index: int
    ) -> dict[str, float]:
        """One time of a few milliseconds is mostly noise, so a quick plan is repeated for the median."""
        runs: list[dict[str, float]] = []
        while len(runs) < _MOST_REPEATS and sum(run["cpu_seconds"] for run in runs) < _ENOUGH_S:
            runs.append(self._call(self._limit_s + _HANDOVER_S, _time_plan, setup, policy, index))
            if runs[-1]["seconds"] > self._limit_s:
                raise self._overrun()
        return {name: median(run[name] for run in runs) for name in runs[0]}

    def _overrun(self) -> Stopped:
        return Stopped(TIME_LIMIT, f"a plan took more than {self._limit_s:g} s")

    def _call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        self._worker.submit(Task(_limited, (seconds, function, *arguments), lambda _: None))
        try:
            _, result = self._worker.collect() or (None, WorkerLost())
        except InputError as error:  # such as a program too large for the solver's licence
            raise Stopped(SKIPPED, str(error)) from None
        except Exception as error:
            raise Stopped(FAILED, f"{type(error).__name__}: {error}") from None
        if isinstance(result, WorkerLost):
            self._warm.clear()
            raise self._overrun() if seconds and result.trace else Stopped(FAILED, result.reason)
        return result


def _checked(learned: Any) -> TaskPayload[Policy]:
    if isinstance(learned, PolicyFailure):
        raise Stopped(FAILED, learned.error)
    if isinstance(learned, tasks.CalibrationRefusal):
        raise Stopped(SKIPPED, learned.reason)
    return learned


log = logging.getLogger("dcenv")

_COLUMNS = (
    *("against", "size", "policy", "status", "days", "cpu_seconds", "seconds", "limit_seconds"),
    *("calibrate_cpu_seconds", "uncovered", "samples_synthetic", "synthetic", "note"),
)
_AXES = ("samples", "sites")
_COPY_DAYS, _COPY_TEST_DAYS = 180, 30
_COPY_STEPS = 200
"""Training steps on a copy. It has a network for each site, and only its plans' times are used."""


@dataclass(eq=False)
class Timing:
    """Times each method at each size, smallest first, and keeps each finished row in the journal."""

    base: RunSetup
    entries: list[NamedPolicy]
    effort: StudySize
    journal: Journal

    def __post_init__(self) -> None:
        self._case = lru_cache(maxsize=1)(self._make_case)
        self._watch = Stopwatch(self.effort.solve_limit_s)
        self._fitted: dict[str, TaskPayload[Policy]] = {}
        self._keys = {(axis, one): self._key(axis, one) for axis in _AXES for one in self.entries}
        self._kept = {key: self.journal.open(key, self.base.options.resume) for key in self._keys.values()}

    def run(self, fitted: dict[str, TaskPayload[Policy]]) -> pd.DataFrame:
        """`fitted` holds, by label, the methods that have already learned from `base`'s training days."""
        self._fitted |= fitted
        with closing(self._watch):
            rows = [row for against in _AXES for row in self._series(against)]
        return pd.DataFrame(rows, columns=_COLUMNS)

    def _series(self, against: str) -> Iterator[dict[str, Any]]:
        overran: dict[NamedPolicy, int] = {}
        for size in getattr(self.effort, against):
            if self.base.options.progress:
                log.info("Timing plans with %d %s.", size, against)
            for named in self.entries:
                key = self._keys[against, named]
                if named in overran:
                    row = {
                        "status": _NOT_ATTEMPTED,
                        "note": f"it hit the limit at {overran[named]} {against}",
                    }
                elif not (row := self._kept[key].get(size, {})):
                    row = self._time(against, size, named)
                    if row["status"] != FAILED:
                        self.journal.add(key, size, row)
                if row["status"] == TIME_LIMIT:
                    overran[named] = size
                yield row | {
                    "against": against,
                    "size": size,
                    "policy": named.label,
                    "limit_seconds": self.effort.solve_limit_s,
                    "synthetic": against == "sites" or self.base.scenario.synthetic,
                }

    def _key(self, against: str, named: NamedPolicy) -> str:
        parts = [against, repr(self.effort), named.label, fingerprint(named.policy)]
        return hashlib.sha256(json.dumps([*parts, setting_digest(self.base)]).encode()).hexdigest()[:32]

    def _time(self, against: str, size: int, named: NamedPolicy) -> dict[str, Any]:
        try:
            case = self._case(against, size)
            timings = pd.DataFrame(self._watch.time(case, self._learn(against, case, named)))
        except Stopped as stop:
            return {"status": stop.status, "note": stop.note}
        means = {name: float(timings[name].mean()) for name in timings}
        return means | {"status": FINISHED, "days": len(timings)}

    def _learn(self, against: str, case: TaskPayload[RunSetup], named: NamedPolicy) -> TaskPayload[Policy]:
        if against == "sites":
            settings = named.settings | {"steps": min(named.settings["steps"], _COPY_STEPS)}
            return self._watch.fit(case, TaskPayload(make_policy(named.label, **settings), named.label))
        if named.label not in self._fitted:
            self._fitted[named.label] = self._watch.fit(case, TaskPayload(named.policy, named.label))
        return self._fitted[named.label]

    def _make_case(self, against: str, size: int) -> TaskPayload[RunSetup]:
        scenario, options, split = self.base.scenario, self.base.options, self.base.split
        if against == "samples":
            options = replace(options, samples=size)
        else:
            try:
                scenario, split = scaled(scenario, size, _COPY_DAYS), split_days(_COPY_DAYS, _COPY_TEST_DAYS)
            except InputError as error:
                raise Stopped(SKIPPED, str(error)) from None
        parts = np.array_split(split.test, min(self.effort.timed_days, len(split.test)))
        timed = np.array([part[len(part) // 2] for part in parts])
        return TaskPayload(
            RunSetup(scenario, options, TrainTestSplit(split.train, timed), optional=True), "The scenario"
        )
