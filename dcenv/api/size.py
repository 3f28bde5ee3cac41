"""`size`: how far a number of the scenario can be pushed before a policy breaks ε."""

import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcenv.api.experiments import stale_outputs
from dcenv.evaluation.experiment import describe_failure, describe_run, write_run
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy, Policies, PolicySettings, enter
from dcenv.evaluation.sizing.periods import Period
from dcenv.evaluation.sizing.question import Find, SizingQuestion, posed
from dcenv.evaluation.sizing.search import run_searches
from dcenv.evaluation.tasks import RunSetup
from dcenv.model.errors import InputError, PolicyError
from dcenv.model.scenario import Scenario
from dcenv.model.splits import TrainTestSplit
from dcenv.scenario.loading import load_scenario
from dcenv.tables.writing import check_writable, claimed

_OUTPUTS = ("size.csv", "tried.csv", "days.csv", "run.json", "report.html")


@dataclass(frozen=True, eq=False)
class Sizing:
    """What `size` found."""

    size: pd.DataFrame
    """A row per policy: its `value`, and that value's metrics on the later days, which did not choose it."""
    tried: pd.DataFrame
    """A row for each value that was run, on the search days or the later ones."""
    days: pd.DataFrame
    """The later days' runs, a row for each repeat and day."""
    run: dict[str, Any]
    """Settings, the two periods, versions, the input's hash, and any policy that failed."""

    @property
    def sentences(self) -> dict[str, list[str]]:
        """By policy, the answer in words, and then what qualifies it."""
        from dcenv.report.sizing_words import sentences

        return {row["policy"]: sentences(row, self.tried, self.run) for row in self.size.to_dict("records")}

    def save(self, out: str | Path, inputs: Iterable[Path] = ()) -> None:
        """Write the tables, `run.json` and `report.html`. Earlier files stay until all of these are ready."""
        from dcenv.report.sizing import sizing_page  # matplotlib is slow to import

        tables = {"size": self.size, "tried": self.tried, "days": self.days}
        page = sizing_page(self.size, self.tried, self.run)
        write_run(out, inputs, tables, self.run, page, stale_outputs(out))


def size(
    scenario: str | Path | Scenario,
    policies: Policies | None = None,
    find: Find = "",
    *,
    policy: Policies | None = None,
    judge: str | Sequence[str] | None = None,
    repeats: int | None = None,
    tolerance: float = 0.01,
    warm_up: int | None = None,
    out: str | Path | None = None,
    settings: PolicySettings | None = None,
    **options: Any,
) -> Sizing:
    """Find the value nearest to HOPED at which each policy keeps ε, and test it on days that come later.

    `find` is `"PATH=SAFE..HOPED"`, or `{path: (safe, hoped)}`. `judge` names the rates that must keep ε, out
    of `power`, `training`, `inference` and `call`; by default all must. Each call meets `repeats` weeks'
    workloads. The value is found to within `tolerance` of itself. Joined days get `warm_up` unscored days.
    """
    if (chosen := policies if policy is None else policy) is None or not (policies is None or policy is None):
        raise InputError("Name the policies to size for, once: with --policy, as in --policy mpc.")
    loaded = load_scenario(scenario)
    question = posed(loaded, find, options, judge, repeats, tolerance, warm_up)
    entries, journal = enter(chosen, settings), Journal(out)
    if out is not None:
        check_writable(Path(out), _OUTPUTS, loaded.files)
    with claimed(out):
        sizing = _answered(question, entries, journal)
        if out is not None:
            sizing.save(out, loaded.files)
        if not sizing.run["failures"]:
            journal.clear()
    return sizing


def _answered(question: SizingQuestion, entries: list[NamedPolicy], journal: Journal) -> Sizing:
    start, searches = time.perf_counter(), run_searches(question, entries, journal)
    failures = [search.failure for search in searches if search.failure]
    if not (searches := [search for search in searches if not search.failure]):
        raise PolicyError("\n".join(map(describe_failure, failures)))
    for failure in failures:
        logging.getLogger("dcenv").error(describe_failure(failure))
    tried = pd.DataFrame([row for search in searches for row in search.tried()])
    answers = pd.DataFrame([search.answer for search in searches])
    # The file has the same columns whether or not any policy has a value.
    figures = ["judged_verdict", *tried.loc[:, "distinct_calls":], "usual_kw", "usual_peak_kw"]
    answers = answers.reindex(columns=list(dict.fromkeys([*answers, *figures])))
    answers = answers.astype(dict.fromkeys(("value", "next_value"), "Int64" if question.whole else float))
    days = pd.DataFrame([row for search in searches for row in search.later_days()])
    run = _described(question, entries) | {"tables": ["size", "tried", "days"], "failures": failures}
    run["seconds"] = round(time.perf_counter() - start, 1)
    return Sizing(answers, tried, days if len(days) else tried.loc[[], :"called"], run)


def _described(question: SizingQuestion, entries: list[NamedPolicy]) -> dict[str, Any]:
    scenario = question.at(question.safe)

    def about(period: Period) -> dict[str, Any]:
        first, last = (scenario.date_of(period.days[end]).isoformat() for end in (0, -1))
        counts = {"days": len(period.days), "calls": period.calls, "repeats": len(period.grid_days)}
        return {"first_day": first, "last_day": last} | counts

    split = TrainTestSplit(question.train, np.array([*question.search.days, *question.later.days]))
    run = describe_run("size", question.scenario, entries, [RunSetup(scenario, question.options, split)], [])
    asked = {name: getattr(question, name) for name in ("path", "safe", "hoped", "tolerance", "warm_up")}
    asked |= {"judge": list(question.rates), "search": about(question.search), "later": about(question.later)}
    return run | {"size": asked | {"firm": _calls_at(question)}}


def _calls_at(question: SizingQuestion) -> dict[str, Any] | None:
    """What a `firm_kw` is held for, over all of the scenario's days."""
    scenario, site = question.at(question.safe), question.firm_site
    if site is None or scenario.calls is None:
        return None
    fleet, calls = scenario.fleet, scenario.calls[question.judged_calls(scenario)].merged()
    first_s, slots = fleet.start_s(scenario.date_of(0)), scenario.days * fleet.slots
    hours = calls.struck(len(fleet.sites), first_s, fleet.slot_s, slots).sum(axis=1).max() * fleet.slot_hours
    notices = (calls.start_s - calls.told_s) / 60
    return {
        "site": site,
        "hours": float(hours),
        "days": scenario.days,
        "notice_minutes": [float(notices.min()), float(notices.max())] if len(calls) else [0.0, 0.0],
    }
