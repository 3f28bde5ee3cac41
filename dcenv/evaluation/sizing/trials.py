"""One policy at one value, through the days of one period."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation import tasks
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy
from dcenv.evaluation.runner import setting_digest
from dcenv.evaluation.sizing.periods import Period, repeated, under_way
from dcenv.evaluation.sizing.question import SizingQuestion
from dcenv.evaluation.sizing.scoring import RATES, in_force, scored
from dcenv.evaluation.tasks import DayResult, PolicyFailure, RunSetup
from dcenv.evaluation.verdicts import exceeds
from dcenv.model.contract import Outcome, Policy
from dcenv.model.fleet import Fleet
from dcenv.model.splits import TrainTestSplit
from dcenv.sim.run import RunState
from dcenv.workers.base import Task, TaskPayload


def _measure(fleet: Fleet, outcome: Outcome) -> dict[str, Any]:
    assert outcome.breakdown
    draw = outcome.flows["grid_kw"]
    return {
        "short_slots": np.flatnonzero(outcome.breakdown.inference_violated.any(axis=0)).tolist(),
        "mean_kw": draw.mean(axis=1).tolist(),
        "peak_kw": draw.max(axis=1).tolist(),
    }


@dataclass(eq=False)
class _Chain:
    """Days that must run in order, as positions in the trial, and what the next one starts from."""

    left: list[int]
    state: RunState | None = None
    policy: TaskPayload[Policy] | None = None
    busy: bool = False


class Trial:
    """Days finish in any order, but are counted in one, so it stops on the same day with any workers."""

    def __init__(
        self,
        question: SizingQuestion,
        named: NamedPolicy,
        value: float,
        period: Period,
        *,
        called: bool = True,
        uncalled: "Trial | None" = None,
        complete: "Trial | None" = None,
    ) -> None:
        """It is judged beside the `uncalled` one. Given a `complete` one, it stops once it must fail."""
        self.question, self.named, self.value, self.period = question, named, value, period
        self.called = called
        self._uncalled, self._complete = uncalled, complete
        scenario = question.at(value)
        self.scenario = scenario.as_fluid() if named.traits.fluid_jobs else scenario
        self._traits = named.traits_on(self.scenario.fleet)
        self._repeats = [repeated(self.scenario, period, one) for one in range(len(period.grid_days))]
        if not called:
            self._repeats = [
                replace(one, calls=one.calls and one.calls[~question.judged_calls(one)])
                for one in self._repeats
            ]
        self._places = [(at, day) for at, one in enumerate(period.stretches) for day in one.days]
        self._setups: dict[int, TaskPayload[RunSetup]] = {}
        self._chains: list[_Chain] = []
        self._finished: dict[int, Any] = {}
        self._rows: list[dict[str, Any]] = []
        self._sums = Counter[str]()
        self._short_slots: set[tuple[str, int, int]] = set()
        self.measures: list[dict[str, Any]] = []
        self.counted, self.length, self.stopped = 0, len(self._places), False
        self.failure: tuple[str, PolicyFailure] | None = None

    @property
    def done(self) -> bool:
        return self.stopped or self.counted == self.length or self.failure is not None

    @cached_property
    def days(self) -> pd.DataFrame:
        """Once it is done, a row for each day that was scored."""
        return pd.DataFrame(self._rows)

    @cached_property
    def summary(self) -> dict[str, Any]:
        return scored(self.days, self.scenario.fleet)

    def resume(self, journal: Journal, policy_print: str) -> int:
        """Take up the days that an interrupted run finished, and say how many."""
        question = self.question
        deciding = [setting_digest(self._setup(0).value), self.period.stretches, question.train.tolist()]
        deciding += [policy_print, question.path, question.safe, question.hoped, self.value, self.period.name]
        deciding += [self.scenario.digest(), [one.tolist() for one in self.period.grid_days]]
        self._journal, self._key = journal, hashlib.sha256(json.dumps(deciding).encode()).hexdigest()[:32]
        self._finished = journal.open(self._key, question.options.resume)
        self._count()
        self._chains = list(self._chains_left())
        return len(self._finished)

    def next_task(self, policy: TaskPayload[Policy]) -> Task | None:
        chain = next((one for one in self._chains if one.left and not one.busy), None)
        if self.done or chain is None:
            return None
        chain.busy, (at, day) = True, self._places[chain.left[0]]
        setup = self._setup(at)
        if chain.state is None or day == self.period.stretches[at].days[0]:
            chain.state, chain.policy = under_way(setup.value.scenario, day, chain.state), None
        arguments = setup, chain.policy or policy, day, self._traits, chain.state, list[float]()
        return Task(tasks.try_day, arguments, partial(self._day_done, chain))

    def _setup(self, at: int) -> TaskPayload[RunSetup]:
        if at not in self._setups:
            stretch, question = self.period.stretches[at], self.question
            split = TrainTestSplit(question.train, np.array(stretch.days))
            scenario = self._repeats[stretch.repeat]
            setup = RunSetup(scenario, question.options, split, measure=_measure, endless=True)
            self._setups[at] = TaskPayload(setup, "The scenario")
        return self._setups[at]

    def _chains_left(self) -> Iterator[_Chain]:
        stretches, joined = self.period.stretches, self.scenario.spec.carry_over
        for repeat in range(len(self._repeats)):
            own = [
                position for position, (at, _) in enumerate(self._places) if stretches[at].repeat == repeat
            ]
            if not (left := [position for position in own if position not in self._finished]):
                continue
            if not (joined or self._traits.learns_daily):
                yield from (_Chain([position]) for position in left)
                continue
            first, (at, day) = left[0], self._places[left[0]]
            if self._traits.learns_daily:  # it gets its state back by meeting the stretch's days again
                first -= stretches[at].days.index(day)
            state = None
            if joined and first > own[0]:
                state = RunState.from_plain(self.scenario.fleet, self._finished[first - 1][2])
            yield _Chain(own[own.index(first) :], state)

    def _day_done(self, chain: _Chain, result: DayResult | PolicyFailure) -> None:
        position = chain.left.pop(0)
        if self.done:
            return
        if isinstance(result, PolicyFailure):  # it counts only if the trial gets as far as that day
            self._finished[position] = result
        else:
            chain.busy, chain.state, chain.policy = False, result.state, result.successor
            if position not in self._finished:
                self._finished[position] = result.rows[0], result.measures, result.state.to_plain()
                self._journal.add(self._key, position, self._finished[position])
        self._count()

    def _count(self) -> None:
        while not self.done and self.counted in self._finished:
            (at, day), found = self._places[self.counted], self._finished[self.counted]
            if isinstance(found, PolicyFailure):
                self.failure = self.scenario.date_of(day).isoformat(), found
                return
            stretch, (row, measures, _) = self.period.stretches[at], found
            lost = self._calls_lost(stretch.repeat, day, row, measures["short_slots"])
            self.counted += 1
            if day < stretch.days[stretch.warm_up]:
                continue
            grid_day = self.scenario.date_of(self.period.grid_days[stretch.repeat][day]).isoformat()
            labels = {"policy": self.named.label, "epsilon": self.question.options.epsilon}
            labels |= {"repeat": stretch.repeat, "grid_day": grid_day}
            self._rows.append(labels | {k: v for k, v in row.items() if k != "shock"} | labels | lost)
            self.measures.append(measures)
            self.stopped = self._must_fail(row | lost) and self.counted < self.length

    def _calls_lost(self, repeat: int, day: int, row: dict[str, Any], short: list[int]) -> dict[str, float]:
        """The day's calls that count, those that were lost, and those with any loss, whatever its cause.

        A call is lost if it failed, or lost requests that would have been served without it. A plan that
        meets a call by running too few instances never reaches the last step of giving way.
        """
        scenario = self._repeats[repeat]
        if self._uncalled is None or scenario.calls is None:
            return dict.fromkeys(("calls_judged", "calls_lost", "calls_short"), 0.0)
        slots, usual = scenario.spec.slots, self._uncalled._finished[self.counted][0]
        for name, allowed in (("calls_lost", usual["excess_requests"]), ("calls_short", 0)):
            if row["excess_requests"] - allowed > 1e-9 * row["requests"]:
                self._short_slots |= {(name, repeat, day * slots + slot) for slot in short}
        calls = scenario.calls[self.question.judged_calls(scenario)].merged()
        first, stop = calls.slots(scenario.spec.start_s(scenario.date_of(0)), scenario.fleet.slot_s)
        if not scenario.spec.carry_over:
            first, stop = np.maximum(first, day * slots), np.minimum(stop, (day + 1) * slots)
        spans = [range(a, b) for a, b in zip(first, stop, strict=True) if a < b and (b - 1) // slots == day]
        # A day does not say which of its calls failed. Any more than usual are put down to these.
        counts, failed = (
            {"calls_judged": float(len(spans))},
            max(row["calls_failed"] - usual["calls_failed"], 0),
        )
        for name in ("calls_lost", "calls_short"):
            harmed = sum(any((name, repeat, slot) in self._short_slots for slot in span) for span in spans)
            counts[name] = float(min(len(spans), failed + harmed))
        return counts

    def _must_fail(self, row: dict[str, Any]) -> bool:
        """Whether a rate would be above ε even if nothing went wrong on the days that are left."""
        if (complete := self._complete) is None:
            return False
        self._sums["unjudged"] += not row["power_judged"]
        for rate in in_force(complete.summary, self.question.rates):
            self._sums[rate] += row["calls_lost" if rate == "call" else RATES[rate]]
            out_of = complete.days["calls_judged"].sum() if rate == "call" else len(complete.days)
            judged = rate != "power" or not self._sums["unjudged"]
            if judged and exceeds(self._sums[rate] / out_of, self.question.options.epsilon):
                return True
        return False
