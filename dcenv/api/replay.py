"""`replay`: plan files from any tool, run against what happened."""

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from dcenv.api.experiments import Results, run_and_save
from dcenv.evaluation.plan_files import read_plans
from dcenv.evaluation.registry import NamedPolicy, enter
from dcenv.evaluation.tasks import RunSetup
from dcenv.model.contract import Briefing, Plan, Policy
from dcenv.model.errors import InputError
from dcenv.model.options import Options
from dcenv.model.scenario import Scenario
from dcenv.model.splits import TrainTestSplit
from dcenv.scenario.loading import load_scenario


class RecordedPlans(Policy):
    """Plans that were made already."""

    def __init__(self, plans: dict[date, Plan]) -> None:
        self.plans = plans

    def __deepcopy__(self, memo: dict[int, Any]) -> "RecordedPlans":
        return self  # it keeps nothing from day to day, and copying every plan for each day is slow

    def plan(self, briefing: Briefing) -> Plan:
        return self.plans[briefing.day]


def replay(
    scenario: str | Path | Scenario, plan_dir: str | Path, *, out: str | Path | None = None, **options: Any
) -> Results:
    """As `compare`, for the plan files in `plan_dir`, on the days that they cover.

    A `baseline` runs on the same days, and learns from those before the first.
    """
    parsed = Options.parse(options)
    loaded = load_scenario(scenario)
    adjusted = parsed.apply(loaded)
    folder = Path(plan_dir)
    plans = read_plans(adjusted.fleet, folder)
    for day in plans:
        try:
            loaded.day(loaded.index_of(day))
        except InputError as error:
            raise InputError(f"{folder}, the plan for {day}: {error}") from None
    named = NamedPolicy(folder.resolve().name or "plan", RecordedPlans(plans), {})
    _, *baseline = enter({named.label: named.policy}, baseline=parsed.baseline)
    test = np.array(sorted(map(loaded.index_of, plans)))
    split = TrainTestSplit(np.arange(test[0] - loaded.spec.lead_days if baseline else 0), test)
    setup = RunSetup(adjusted, replace(parsed, test_days=len(plans)), split)
    return run_and_save("replay", loaded, [named, *baseline], [setup], [], out)
