"""Takes each policy through its trials, on whichever workers there are, and gathers the tables."""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rich.markup import escape

from dcenv.evaluation import tasks
from dcenv.evaluation.constraints import VIOLATED
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy
from dcenv.evaluation.runner import progress_bars
from dcenv.evaluation.sizing.bisection import next_value
from dcenv.evaluation.sizing.periods import Period
from dcenv.evaluation.sizing.question import SizingQuestion
from dcenv.evaluation.sizing.scoring import changes, in_force, over, verdict_on
from dcenv.evaluation.sizing.trials import Trial
from dcenv.evaluation.tasks import PolicyFailure, RunSetup
from dcenv.model.contract import Policy
from dcenv.model.errors import InputError
from dcenv.model.splits import TrainTestSplit
from dcenv.workers import start_workers
from dcenv.workers.base import Task, TaskPayload, WorkerLost
from dcenv.workers.provenance import fingerprint

log = logging.getLogger("dcenv")

FOUND, HOPED, NONE = "found", "hoped", "none"
"""How a search ends: between the two values, at the one that was hoped for, or with none that keeps ε."""


def _learn(
    policy: TaskPayload[Policy], *setups: TaskPayload[RunSetup]
) -> list[TaskPayload[Policy]] | PolicyFailure:
    """The policy, ready to run, for each of one or two setups; or just one, if it learned the same."""
    first, last = setups[0].value.scenario, setups[-1].value.scenario
    todo = setups
    if setups[1:] and replace(last, spec=first.spec).digest() == first.digest():
        todo = (TaskPayload(replace(setups[0].value, other_fleets=(last.spec,)), setups[0].name),)
    fitted = []
    for setup in todo:
        [result] = tasks.fit(setup, policy)
        if isinstance(result, PolicyFailure):
            return result
        fitted += result
    if fitted[0] is fitted[-1] or fingerprint(fitted[0].value) == fingerprint(fitted[-1].value):
        del fitted[1:]
    ready = []
    for setup, one in zip(setups, fitted, strict=False):
        if not isinstance(calibrated := tasks.calibrate(setup, one), TaskPayload):
            assert isinstance(calibrated, PolicyFailure)
            return calibrated
        ready.append(calibrated)
    return ready


class PolicySearch:
    """One policy's trials, each chosen from the results of those before it."""

    def __init__(self, question: SizingQuestion, named: NamedPolicy, journal: Journal) -> None:
        self.question, self.named, self._journal = question, named, journal
        self._print = named.label + fingerprint(named.policy)
        self._ready: dict[float, TaskPayload[Policy]] = {}
        self._one_fit_serves = self._learning = False
        self._steps = self._search()
        self.trials: list[Trial] = []
        self.answer: dict[str, Any] = {}
        self.failure: dict[str, Any] | None = None
        self.resumed = 0

    def _try(self, value: float, period: Period, **how: Any) -> Generator[None, None, Trial]:
        trial = Trial(self.question, self.named, value, period, **how)
        self.resumed += trial.resume(self._journal, self._print)
        self.trials.append(trial)
        while not trial.done or trial.failure:
            yield
        return trial

    def _uncalled(self, period: Period) -> Generator[None, None, Trial | None]:
        if not (period.calls or self.question.firm_site):
            return None
        return (yield from self._try(self.question.safe, period, called=False))

    def _search(self) -> Iterator[None]:
        question, rates = self.question, self.question.rates
        uncalled = yield from self._uncalled(question.search)
        safe = yield from self._try(question.safe, question.search, uncalled=uncalled)
        if not in_force(safe.summary, rates):
            raise InputError(
                f"{self.named.label} buys other power than it declares, or replans, so its power rate is not "
                "judged. Give --judge another rate."
            )
        kept, broke = (None, safe) if over(safe.summary, rates) else (safe, None)
        value, width = question.hoped if kept else None, abs(question.hoped - question.safe)
        while value is not None:
            trial = yield from self._try(value, question.search, uncalled=uncalled, complete=safe)
            kept, broke = (kept, trial) if over(trial.summary, rates) else (trial, broke)
            if not (kept and broke):
                break
            value = next_value(kept.value, broke.value, width, question.tolerance, question.whole)
        answer = {
            "policy": self.named.label,
            "path": question.path,
            "value": kept.value if kept else None,
            "outcome": NONE if not kept else FOUND if broke else HOPED,
            "judged": " ".join(in_force(safe.summary, rates)),
            "binding": " ".join(over(broke.summary, rates)) if broke else "",
            "next_value": broke.value if broke else None,
        }
        self.answer = answer | ((yield from self._report(kept.value)) if kept else {})

    def _report(self, value: float) -> Generator[None, None, dict[str, Any]]:
        question, later = self.question, self.question.later
        uncalled = yield from self._uncalled(later)
        chosen = yield from self._try(value, later, uncalled=uncalled)
        if not question.firm_site and value != question.safe:
            yield from self._try(question.safe, later, uncalled=uncalled)
        row = {"judged_verdict": verdict_on(chosen.summary, question.rates)} | self._figures(chosen)
        if uncalled and (site := question.firm_site) in (sites := uncalled.scenario.fleet.sites):
            means, peaks = (
                [day[name][sites.index(site)] for day in uncalled.measures] for name in ("mean_kw", "peak_kw")
            )
            row |= {"usual_kw": np.mean(means), "usual_peak_kw": max(peaks)}
        return row

    def _figures(self, trial: Trial) -> dict[str, Any]:
        """Changes in a `firm_kw` are from having no calls, and any others from the safe value."""
        question, period = self.question, trial.period
        baseline = next(
            one
            for one in self.trials
            if (one.period, one.value, one.called) == (period, question.safe, not question.firm_site)
        )
        counts = {"distinct_calls": period.calls * trial.called, "repeats": len(period.grid_days)}
        return counts | trial.summary | changes(trial.days, baseline.days)

    def tried(self) -> Iterator[dict[str, Any]]:
        """A row for each trial, in the order in which they ran."""
        for trial in self.trials:
            broken = over(trial.summary, self.question.rates)
            yield (
                self._labels(trial)
                | {"kept": not broken, "over": " ".join(broken), "stopped_early": trial.stopped}
                | self._figures(trial)
            )

    def later_days(self) -> Iterator[dict[Any, Any]]:
        for trial in self.trials:
            if trial.period is self.question.later:
                for row in trial.days.drop(columns=VIOLATED).to_dict("records"):
                    yield self._labels(trial) | row

    def _labels(self, trial: Trial) -> dict[str, Any]:
        named = {"policy": self.named.label, "path": self.question.path, "value": trial.value}
        return named | {"period": trial.period.name, "called": trial.called}

    def next_task(self) -> Task | None:
        next(self._steps, None)
        if self.answer or self.failure or self._learning:
            return None
        question, trial = self.question, self.trials[-1]
        if trial.failure:
            self._fail(*trial.failure)
            return None
        if policy := self._ready.get(question.safe if self._one_fit_serves else trial.value):
            return trial.next_task(policy)
        # What is learned at the two ends shows whether the value matters to the fit.
        values = [trial.value] if self._ready else [question.safe, question.hoped]
        split = TrainTestSplit(question.train, np.array(question.search.days))
        setups = (
            TaskPayload(RunSetup(question.at(v), question.options, split), "The scenario") for v in values
        )
        self._learning = True
        unfitted = TaskPayload(self.named.policy, self.named.label)
        return Task(_learn, (unfitted, *setups), partial(self._learned, values))

    def _learned(self, values: list[float], ready: list[TaskPayload[Policy]] | PolicyFailure) -> None:
        self._learning = False
        if isinstance(ready, PolicyFailure):
            self._fail(None, ready)
            return
        self._one_fit_serves = len(ready) < len(values)
        self._ready |= dict(zip(values, ready, strict=False))

    def _fail(self, day: str | None, failure: PolicyFailure) -> None:
        error = f"{failure.error} (at {self.question.path} = {self.trials[-1].value:g})"
        self.failure = {"policy": self.named.label, "day": day, "error": error, "trace": failure.trace}

    def progress(self) -> dict[str, Any]:
        """How its bar should stand."""
        trial = self.trials[-1]
        doing = f"at {trial.value:,.6g}" if trial.called else "with no calls"
        return {
            "description": escape(f"{self.named.label} {doing}, {trial.period.name} days"),
            "total": trial.length,
            "completed": trial.counted,
        }


def run_searches(
    question: SizingQuestion, entries: list[NamedPolicy], journal: Journal
) -> list[PolicySearch]:
    options, searches = question.options, [PolicySearch(question, named, journal) for named in entries]
    workers = start_workers(options.jobs, options.scheduler, [named.policy for named in entries])
    owners, told = dict[Task, PolicySearch](), False
    with closing(workers), progress_bars(options.progress) as progress:
        bars = {search: progress.add_task(escape(search.named.label)) for search in searches}
        while True:
            # A trial's later days may turn out not to be needed, so a free worker goes to the idlest policy.
            asking = list(searches)
            while asking and workers.has_room():
                search = min(asking, key=list(owners.values()).count)
                if task := search.next_task():
                    owners[task] = search
                    workers.submit(task)
                else:
                    asking.remove(search)
                progress.update(bars[search], **search.progress())
            if not told and (told := any(search.resumed for search in searches)):
                log.info("Resuming: the days that were already finished are not run again.")
            if (finished := workers.collect()) is None:
                return searches
            task, result = finished
            del owners[task]
            task.then(PolicyFailure(*result) if isinstance(result, WorkerLost) else result)
