"""Each suite's way of taking in a run's results, and of setting them beside its shipped scores."""

import logging
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.benchmarking.ranking import ranking, scored
from dcenv.benchmarking.runs import ScoredRun, from_suite_1, read_runs, remove_outdated, scored_runs
from dcenv.benchmarking.savings import BASELINE, score_tables, score_terms
from dcenv.benchmarking.suite import YARDSTICK, Scores, Suite, alike, outline
from dcenv.evaluation.experiment import ResultTables
from dcenv.evaluation.registry import NamedPolicy, enter, is_registered
from dcenv.model.errors import InputError
from dcenv.model.scenario import Scenario

log = logging.getLogger("dcenv")

Tables = dict[str, pd.DataFrame]


class Board(ABC):
    """With `rescore`, the results also replace the scores in that folder that they outdate."""

    outputs: tuple[str, ...] = ("summary.csv", "ranking.csv", "days.csv", "run.json", "report.html")

    def __init__(self, suite: Suite, rescore: Path | None) -> None:
        self.suite, self.rescore = suite, rescore
        self.lock: Path | None = None
        """A folder that no other run may write to meanwhile."""
        self.outlines: dict[str, Any] = {}
        self.found: list[tuple[str, ResultTables]] = []
        self._renamed: dict[str, str] = {}

    def admit(self, entries: list[NamedPolicy]) -> None:
        """A shipped policy may come with other settings. Any other policy may not take such a name."""
        for named in entries:
            label = named.label
            if label not in self.suite.entries and not (is_registered(label) and label in self._labels()):
                continue
            (built_in,) = enter(label, presets=self.suite.entries)
            advice = f"Give it another label, as in --policy my-{label}=..., and use that label in --set."
            if type(named.policy) is not type(built_in.policy):
                raise InputError(
                    f"{label!r} is the name of a shipped score, and this is another policy. {advice}"
                )
            if named.settings == built_in.settings:
                continue
            if self.rescore:
                raise InputError(f"The shipped score of {label!r} is that of its default settings. {advice}")
            self._renamed[label] = f"{label} (shipped)"
            log.warning(
                "%s has other settings than its shipped score, which is listed as %r.",
                label,
                self._renamed[label],
            )

    def check(self, name: str, scenario: Scenario) -> None:
        self.outlines[name] = self._outline(name, scenario)
        if not (self.rescore or self._scored_on(name)):
            raise InputError(
                f"{name} is not the scenario of suite {self.suite.version}, so its scores would not compare."
            )

    def _outline(self, name: str, scenario: Scenario) -> dict[str, Any]:
        return outline(scenario)

    def to_run(self, name: str, seed: int, entries: list[NamedPolicy]) -> list[NamedPolicy]:
        return entries

    def add(self, name: str, seed: int, entries: list[NamedPolicy], results: ResultTables | None) -> None:
        """What came of running these entries. Those that failed or refused have no rows."""
        self.found += [(name, results)] if results else []

    def _days(self) -> list[pd.DataFrame]:
        return [
            pd.concat([pd.Series(name, results.days.index, name="scenario"), results.days], axis=1)
            for name, results in self.found
        ] or [pd.DataFrame(columns=["scenario", "policy", "day", "total_cost"])]

    @abstractmethod
    def _labels(self) -> set[str]:
        """Those of the shipped scores."""

    @abstractmethod
    def _scored_on(self, name: str) -> bool:
        """Whether the shipped scores are for the scenario of this outline."""

    @abstractmethod
    def tables(self, run: dict[str, Any]) -> Tables:
        """By the name of their file. It may add to `run`."""

    @abstractmethod
    def page(self, tables: Tables, run: dict[str, Any]) -> str: ...


class RegretBoard(Board):
    """Suite 1's."""

    def __init__(self, suite: Suite, rescore: Path | None) -> None:
        super().__init__(suite, rescore)
        self.lock, self._shipped = rescore, Scores.read(rescore or suite.shipped)

    def admit(self, entries: list[NamedPolicy]) -> None:
        if self.rescore and YARDSTICK not in [named.label for named in entries]:
            raise InputError(
                f"--rescore needs {YARDSTICK} among the policies, as regret is measured from it."
            )
        super().admit(entries)

    def _labels(self) -> set[str]:
        return set(self._shipped.summary.get("policy", ()))

    def _scored_on(self, name: str) -> bool:
        return self._shipped.are_for(name, self.outlines[name])

    def tables(self, run: dict[str, Any]) -> Tables:
        summaries, shipped, outlines = [], self._shipped, self.outlines
        # This suite's columns are those that it was released with.
        for name, results in self.found:
            hindsight = [results.run["policies"][label]["hindsight"] for label in results.summary["policy"]]
            released = results.summary.drop(columns="end_charge")
            summaries.append(released.assign(scenario=name, hindsight=hindsight, shipped=False))
        by_day = pd.concat(self._days(), ignore_index=True).drop(columns="end_charge", errors="ignore")
        costs = [by_day[["scenario", "policy", "day", "total_cost"]]] * bool(self.found)
        if self.rescore:
            shipped = shipped.updated(Scores(pd.concat(summaries).assign(shipped=True), costs[0], outlines))
            shipped.write(self.rescore)
        ran = list(by_day["policy"].unique())
        for kept, table in ((summaries, shipped.summary), (costs, shipped.costs)):
            table = table.replace({"policy": self._renamed})
            kept.append(table[table["scenario"].isin(outlines) & ~table["policy"].isin(ran)])
        summary = pd.concat(filter(len, summaries)).sort_values(
            "scenario", key=lambda names: names.map(list(outlines).index), kind="stable"
        )
        yardsticks = shipped.costs[shipped.costs["policy"] == YARDSTICK]
        summary = scored(summary.reset_index(drop=True), pd.concat(filter(len, costs)), yardsticks)
        return {"summary": summary, "ranking": ranking(summary), "days": by_day}

    def page(self, tables: Tables, run: dict[str, Any]) -> str:
        from dcenv.report.benchmark import benchmark_page  # matplotlib is slow to import

        return benchmark_page(tables["summary"], tables["ranking"], run)


class SavingBoard(Board):
    """Suite 2's. Each run is stored as it ends, in a file of its own, so the folder needs no lock."""

    outputs = (*Board.outputs, "seeds.csv")

    def __init__(self, suite: Suite, rescore: Path | None) -> None:
        super().__init__(suite, rescore)
        self._shipped = read_runs(suite, rescore)
        self._fresh: list[ScoredRun] = []
        self._unfinished: set[tuple[str, str]] = set()

    def _labels(self) -> set[str]:
        return {run.policy for run in self._shipped}

    def _outline(self, name: str, scenario: Scenario) -> dict[str, Any]:
        return outline(scenario) | {"options": self.suite.options[name]}

    def _is_current(self, run: ScoredRun) -> bool:
        return run.scenario in self.outlines and alike(run.outline, self.outlines[run.scenario])

    def _scored_on(self, name: str) -> bool:
        return all(self._is_current(run) for run in self._shipped if run.scenario == name)

    def to_run(self, name: str, seed: int, entries: list[NamedPolicy]) -> list[NamedPolicy]:
        if not self.rescore:
            return entries
        known = {run.key for run in from_suite_1(self.suite) if self._is_current(run)}
        if shared := [named.label for named in entries if (name, named.label, seed) in known]:
            log.info("Not run, as suite 1's score serves here too: %s.", ", ".join(shared))
        return [named for named in entries if named.label not in shared]

    def add(self, name: str, seed: int, entries: list[NamedPolicy], results: ResultTables | None) -> None:
        super().add(name, seed, entries, results)
        runs = list(scored_runs(self.suite, name, self.outlines[name], results)) if results else []
        self._fresh += runs
        self._unfinished |= {(name, named.label) for named in entries} - {run.key[:2] for run in runs}
        if self.rescore and runs:
            remove_outdated(self.rescore, name, self.outlines[name])
            for run in runs:
                run.write(self.rescore)

    def tables(self, run: dict[str, Any]) -> Tables:
        if self.rescore:  # another process may have added to them
            runs = yardsticks = list(filter(self._is_current, read_runs(self.suite, self.rescore)))
        else:
            runs, yardsticks = self._beside_the_shipped()
        if not runs:
            raise InputError(f"No score ships for {', '.join(self.outlines)}. Name policies with --policy.")
        names = list(self.outlines)
        run |= score_terms(self.suite, names)
        for name in names:
            if not any(one.key[:2] == (name, BASELINE) for one in yardsticks):
                run["left_out"].append(f"{name}: the savings, as {BASELINE} has no score there.")
        days = self._days()
        for table, (_, results) in zip(days, self.found, strict=False):
            table.insert(2, "seed", results.run["settings"]["seed"])
        tables = score_tables(self.suite, names, runs, yardsticks)
        return tables | {"days": pd.concat(days, ignore_index=True)}

    def _beside_the_shipped(self) -> tuple[list[ScoredRun], list[ScoredRun]]:
        """The runs to show, and those to measure them by. A policy that failed on any seed has no score."""
        shipped = [run for run in self._shipped if run.scenario in self.outlines]
        fresh = [run for run in self._fresh if run.key[:2] not in self._unfinished]
        ran, known = {run.policy for run in self._fresh}, {run.key[:2] for run in shipped}
        renamed = [replace(run, policy=self._renamed.get(run.policy, run.policy)) for run in shipped]
        stand_ins = [run for run in fresh if run.key[:2] not in known and run.policy not in self._renamed]
        return fresh + [run for run in renamed if run.policy not in ran], shipped + stand_ins

    def page(self, tables: Tables, run: dict[str, Any]) -> str:
        from dcenv.report.standings import Standings  # matplotlib is slow to import

        return Standings(tables["summary"], tables["ranking"], tables["seeds"], run).page()


BOARDS: dict[int, type[Board]] = {1: RegretBoard, 2: SavingBoard}
