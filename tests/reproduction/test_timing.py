"""The time limit, and what follows from hitting it."""

import time

import cases
import pytest

import dcenv
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import enter
from dcenv.evaluation.tasks import RunSetup
from dcenv.reproduction import timing
from dcenv.reproduction.design import StudySize


@pytest.fixture
def timed(tmp_path):
    class Slowing(dcenv.Policy):
        """Never answers with 200 samples or more. It is local, so that it reaches the worker by value."""

        def plan(self, briefing):
            with open(tmp_path / "plans", "a") as file:
                print(briefing.settings.samples, file=file)
            time.sleep(3600 * (briefing.settings.samples >= 200))
            return dcenv.Plan.empty(briefing.fleet)

    scenario, options = cases.scenario(days=10), dcenv.Options()
    base = RunSetup(scenario, options, options.days_of(scenario))
    effort = StudySize(samples=(100, 200, 300), sites=(), timed_days=2, solve_limit_s=1.5)
    return lambda: timing.Timing(base, enter(Slowing), effort, Journal(tmp_path)).run({})


@pytest.mark.slow
def test_a_plan_that_overruns_is_stopped_and_not_tried_again(timed, tmp_path):
    first = timed()
    assert list(first["status"]) == ["finished", "time limit", "not attempted"]
    assert list(first["cpu_seconds"].isna()) == [False, True, True]
    assert timed().equals(first)
    # A warm-up, two days five times each, and the plan that was stopped. The second run made none.
    assert (tmp_path / "plans").read_text().split() == ["100"] * (1 + 2 * 5) + ["200"]
