"""Takes every policy through every test day of every setting, on whichever workers there are."""

import hashlib
import heapq
import itertools
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress, TaskID

from dcenv.evaluation import tasks
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.precompiling import Precompiler
from dcenv.evaluation.registry import NamedPolicy, Traits
from dcenv.evaluation.tasks import CalibrationRefusal, DayResult, PolicyFailure, RunSetup
from dcenv.model.contract import Outcome, Policy
from dcenv.model.spec import Spec
from dcenv.sim.run import RunState
from dcenv.workers import start_workers
from dcenv.workers.base import InProcess, Task, TaskPayload, WorkerLost
from dcenv.workers.provenance import fingerprint, source_digest, versions

log = logging.getLogger("dcenv")

# Calibration goes first, so that too few days for ε is reported at once. A chain of days that must run in
# order goes before the free ones, which then fill the other workers.
_CALIBRATE, _FIT, _CHAINED_DAY, _FREE_DAY = range(4)


@dataclass(eq=False)
class PolicyRun:
    """One policy under one setting, and what it has finished."""

    named: NamedPolicy
    setup: TaskPayload[RunSetup]
    key: str
    rows: dict[int, list[dict[str, Any]]] = field(default_factory=dict)
    curves: dict[int, dict[str, Any]] = field(default_factory=dict)
    measures: dict[int, dict[str, Any]] = field(default_factory=dict)
    states: dict[int, list[Any]] = field(default_factory=dict)
    """What each finished day left for the next, as the journal holds it."""
    worst: int | None = None
    """The worst finished day, which `closeup` shows."""
    severity: list[float] = field(default_factory=list)
    closeup: Outcome | None = None
    refusal: str = ""

    def record(
        self,
        index: int,
        rows: list[dict[str, Any]],
        curves: dict,
        measures: dict,
        left: list,
        severity: list[float],
    ) -> None:
        self.rows[index], self.states[index] = rows, left
        if severity > self.severity:
            self.worst, self.severity = index, severity
        for kept, arrays in ((self.curves, curves), (self.measures, measures)):
            kept[index] = {name: np.array(values) for name, values in arrays.items()}

    @property
    def traits(self) -> Traits:
        return self.named.traits_on(self.setup.value.scenario.fleet)

    @property
    def in_order(self) -> bool:
        return self.traits.learns_daily or self.setup.value.scenario.spec.carry_over

    def state_before(self, index: int) -> RunState | None:
        """What a joined day starts from, unless the policy learns daily and brings that with it."""
        scenario = self.setup.value.scenario_for(self.traits)
        joined = scenario.spec.carry_over and index > self.setup.value.split.test[0]
        return RunState.from_plain(scenario.fleet, self.states[index - 1]) if joined else None

    def days_to_run(self) -> list[int]:
        test = self.setup.value.split.test.tolist()
        # The worst day is shown up close, and the journal keeps only its metrics.
        shown = None if self.setup.value.measure else self.worst
        left = [index for index in test if index == shown or index not in self.rows]
        # A policy that learns daily gets its state back by meeting the finished days again.
        return test[: test.index(left[-1]) + 1] if left and self.traits.learns_daily else left


def setting_digest(setup: RunSetup) -> str:
    deciding = [
        setup.scenario.digest(),
        setup.options.deciding(),
        setup.split.test.tolist(),
        fingerprint(setup.shocks),
        setup.breaking_points,
        setup.breakdowns,
        setup.tables,
        getattr(setup.measure, "__qualname__", None),
        versions(),
        source_digest(),
    ]
    return json.dumps(deciding, sort_keys=True)


def progress_bars(shown: bool) -> Progress:
    return Progress(
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        Progress.get_default_columns()[-1],
        console=Console(stderr=True),
        disable=not shown,
        transient=True,
        refresh_per_second=2,
    )


class Runner:
    """After `run`, `tracks` holds the results by setting and policy, and `failures` what went wrong."""

    def __init__(self, entries: list[NamedPolicy], setups: list[RunSetup], journal: Journal) -> None:
        self._options, self._spec = setups[0].options, setups[0].scenario.spec
        self._journal = journal
        self.failures: dict[str, dict[str, Any]] = {}
        self.tracks: list[list[PolicyRun]] = []
        self.fitted: dict[tuple[int, str], TaskPayload[Policy]] = {}  # by seed and label
        prints = [named.label + fingerprint(named.policy) for named in entries]
        for setup in setups:
            shared, digest = TaskPayload(setup, "The scenario"), setting_digest(setup)
            keys = [hashlib.sha256((digest + text).encode()).hexdigest()[:32] for text in prints]
            tracks = [PolicyRun(one, shared, key) for one, key in zip(entries, keys, strict=True)]
            chosen = setup.policies
            self.tracks.append([track for track in tracks if chosen is None or track.named.label in chosen])
        stressed = [setup.scenario.fleet for setup in setups if setup.shocks]
        for named in entries:
            if any(named.traits_on(fleet).remembers for fleet in stressed):
                log.warning(
                    "%s meets each shocked day with the plan and any memory of its run without shocks, so "
                    "its score there may differ from the one in its environment.",
                    named.label,
                )
        self._queue: list[tuple[int, int, Iterator[Task]]] = []
        self._order = itertools.count()
        self._begun = False
        self._progress = progress_bars(self._options.progress)
        self._bars: dict[str, TaskID] = {}

    def run(self) -> None:
        self._resume()
        self._queue_fits()
        policies = {track.named: track.named.policy for track in itertools.chain(*self.tracks)}
        workers = start_workers(self._options.jobs, self._options.scheduler, policies.values())
        learns = any(type(policy).fit is not Policy.fit for policy in policies.values())
        ahead = Precompiler(learns and isinstance(workers, InProcess))
        with closing(workers), closing(ahead), self._progress:
            while True:
                while workers.has_room() and (task := self._next_task()):
                    workers.submit(task)
                if (finished := workers.collect()) is None:
                    return
                task, result = finished
                task.then(PolicyFailure(*result) if isinstance(result, WorkerLost) else result)

    def _resume(self) -> None:
        by_policy: dict[str, list[PolicyRun]] = defaultdict(list)
        for track in itertools.chain(*self.tracks):
            by_policy[track.named.label].append(track)
        for label, tracks in by_policy.items():
            for track in tracks:
                for index, day in self._journal.open(track.key, self._options.resume).items():
                    track.record(index, *day)
            self._bars[label] = self._progress.add_task(
                escape(label),
                total=sum(len(track.setup.value.split.test) for track in tracks),
                completed=sum(len(track.rows) for track in tracks),
            )
        if finished := sum(len(track.rows) for track in itertools.chain(*self.tracks)):
            log.info("Resuming: %d policy-days were already finished.", finished)
        if self._journal.holds_other_runs():
            log.warning(
                "Not using the unfinished results in this folder that come from other inputs or settings, "
                "or from other code."
            )

    def _add(self, priority: int, tasks: Iterable[Task]) -> None:
        heapq.heappush(self._queue, (priority, next(self._order), iter(tasks)))

    def _next_task(self) -> Task | None:
        while self._queue:
            if task := next(self._queue[0][2], None):
                return task
            heapq.heappop(self._queue)
        return None

    def _queue_fits(self) -> None:
        """Only the seed, the training days' series and the fleet can change what a policy learns."""
        lessons = {tracks[0].setup: self._lesson(tracks[0].setup.value) for tracks in self.tracks if tracks}
        groups: dict[tuple[tuple, str], dict[NamedPolicy, list[PolicyRun]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for track in filter(PolicyRun.days_to_run, itertools.chain(*self.tracks)):
            group = track.named.policy.fit_group or track.named.label
            groups[lessons[track.setup], group][track.named].append(track)
        for members in groups.values():
            self._fit(list(members.values()))

    def _lesson(self, setup: RunSetup) -> tuple:
        """The same for setups whose policies learn from the same days, whatever their fleets."""
        series = replace(setup.scenario, spec=self._spec).digest()
        return setup.options.seed, setup.split.train.tobytes(), series

    def _fit(self, members: list[list[PolicyRun]]) -> None:
        policies = [TaskPayload(tracks[0].named.policy, tracks[0].named.label) for tracks in members]
        setup, specs = members[0][0].setup, list[Spec]()
        for track in itertools.chain(*members):
            if (spec := track.setup.value.scenario.spec) not in specs:
                specs.append(spec)
        if specs[1:]:
            setup = TaskPayload(replace(setup.value, other_fleets=tuple(specs[1:])), setup.name)
        self._add(_FIT, [Task(tasks.fit, (setup, *policies), partial(self._fitted, members, specs))])

    def _fitted(
        self,
        members: list[list[PolicyRun]],
        specs: list[Spec],
        results: list[list[TaskPayload[Policy]] | PolicyFailure] | PolicyFailure,
    ) -> None:
        if isinstance(results, PolicyFailure) and len(members) > 1:
            for tracks in members:  # only apart do they show which kills workers
                self._fit([tracks])
            return
        for position, tracks in enumerate(members):
            fitted = results if isinstance(results, PolicyFailure) else results[position]
            if isinstance(fitted, PolicyFailure):
                self._fail(tracks[0], None, fitted)
                continue
            self.fitted[tracks[0].setup.value.options.seed, tracks[0].named.label] = fitted[0]
            for track in tracks:
                policy = fitted[specs.index(track.setup.value.scenario.spec)]
                task = Task(tasks.calibrate, (track.setup, policy), partial(self._calibrated, track))
                self._add(_CALIBRATE, [task])

    def _calibrated(
        self, track: PolicyRun, policy: TaskPayload[Policy] | PolicyFailure | CalibrationRefusal
    ) -> None:
        if isinstance(policy, CalibrationRefusal):
            track.refusal = policy.reason
        elif isinstance(policy, PolicyFailure):
            self._fail(track, None, policy)
        elif track.in_order:
            self._chain(track, iter(track.days_to_run()), policy)
        else:
            days = self._day_tasks(track, track.days_to_run(), policy)
            if not self._begun:
                # After an install, one worker thus compiles the kernels for all, while the others still fit.
                self._add(_CALIBRATE, itertools.islice(days, 1))
                self._begun = True
            self._add(_FREE_DAY, days)

    def _chain(
        self,
        track: PolicyRun,
        days: Iterator[int],
        policy: TaskPayload[Policy],
        last: DayResult | None = None,
    ) -> None:
        following, state = partial(self._chain, track, days, policy), None
        if last and last.successor:
            policy, state = last.successor, last.state
        self._add(_CHAINED_DAY, self._day_tasks(track, itertools.islice(days, 1), policy, following, state))

    def _day_tasks(
        self,
        track: PolicyRun,
        days: Iterable[int],
        policy: TaskPayload[Policy],
        following: Callable[[DayResult], None] = lambda _: None,
        state: RunState | None = None,
    ) -> Iterator[Task]:
        for index in days:
            if track.named.label in self.failures:
                return
            to_beat = [] if index == track.worst else track.severity
            given = (index, track.traits, state or track.state_before(index), to_beat)
            yield Task(
                tasks.try_day, (track.setup, policy, *given), partial(self._day_done, track, index, following)
            )

    def _day_done(
        self,
        track: PolicyRun,
        index: int,
        following: Callable[[Any], None],
        result: DayResult | PolicyFailure,
    ) -> None:
        if isinstance(result, PolicyFailure):
            self._fail(track, track.setup.value.scenario.date_of(index).isoformat(), result)
            return
        if index not in track.rows:
            day = result.rows, result.curves, result.measures, result.state.to_plain(), result.severity
            self._journal.add(track.key, index, day)
            track.record(index, *day)
            self._progress.advance(self._bars[track.named.label])
        if index == track.worst:
            track.closeup = result.closeup
        following(result)

    def _fail(self, track: PolicyRun, day: str | None, failure: PolicyFailure) -> None:
        """Keep the earliest day, which does not depend on which worker answered first."""
        label = track.named.label
        if label not in self.failures or (day or "") < (self.failures[label]["day"] or ""):
            self.failures[label] = {
                "policy": label,
                "day": day,
                "error": failure.error,
                "trace": failure.trace,
            }
