"""Times plans one at a time, in a process that is ended if it overruns."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

from dcenv.evaluation import tasks
from dcenv.evaluation.tasks import PolicyFailure, RunSetup
from dcenv.model.contract import Policy
from dcenv.model.errors import InputError
from dcenv.workers.base import Task, TaskPayload, WorkerLost
from dcenv.workers.isolation import duplicate, repeatable, within
from dcenv.workers.processes import Processes

FINISHED, TIME_LIMIT, NOT_ATTEMPTED, SKIPPED, FAILED = (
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
