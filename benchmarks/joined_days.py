"""How joined days grow with the fleet, and a day of `mpc` against an earlier release.

The rows are `growth`, `cost` (of a large fleet's shortcuts, against the release, which has none for joined
days) and `mpc`. Times are CPU seconds. The targets are on the test days: planning, deciding and simulating.
"""

import json
import sys
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from unittest.mock import patch

from common import RELEASE, Figure, Install, cpu_seconds, installed, options, show, timed

TEST_DAYS = {"oracle": 14, "ulro-adaptive": 3, "mpc": 3}
TRAINING_DAYS = 120
MOST_GROWTH = {(3, 30): 15, (30, 100): 5}
ROWS = ["growth", "cost", "mpc"]


class Timing(NamedTuple):
    days_s: float
    whole_s: float
    """With the fitting."""
    total_cost: float


def run_here(source: str, policy: str, days: int, sites: int | None) -> Timing:
    """With whichever dcenv this process imports. `sites` scales the fleet, on new synthetic days."""
    import dcenv
    from dcenv.evaluation import tasks
    from dcenv.scenario.generator import scaled

    scenario, try_day, seconds = dcenv.load_scenario(source), tasks.try_day, []

    def timed_day(*arguments):
        result, taken = timed(partial(try_day, *arguments), cpu_seconds)
        seconds.append(taken)
        return result

    # This loads the solvers and the kernels.
    dcenv.compare(scaled(scenario, 3, TRAINING_DAYS + 2), policy, test_days=2, timeout=0)
    world = scaled(scenario, sites, TRAINING_DAYS + days) if sites else scenario
    with patch.object(tasks, "try_day", timed_day):
        compare = partial(dcenv.compare, world, policy, test_days=days, timeout=0, fit_timeout=0)
        results, whole_s = timed(compare, cpu_seconds)
    assert len(seconds) == len(results.days) == days, f"{policy} did not finish its days"
    return Timing(sum(seconds), whole_s, float(results.days["total_cost"].sum()))


def run(copy: Install, source: str, policy: str, days: int, sites: int | None = None) -> Timing:
    printed = copy.python(__file__, "--one", json.dumps([source, policy, days, sites]))
    return Timing(*json.loads(printed.splitlines()[-1]))


def growth(now: Install, policy: str, days: int, fleets: list[int]) -> list[Figure]:
    timings, figures = {sites: run(now, "operator", policy, days, sites) for sites in fleets}, []
    for sites, timing in timings.items():
        figures += [
            Figure(f"{sites} sites, seconds", timing.days_s),
            Figure("  with the fitting", timing.whole_s),
            Figure("  cost a site and day", timing.total_cost / (sites * days)),
        ]
    for few, many in pairwise(fleets):
        ratio = timings[many].days_s / timings[few].days_s
        figures.append(Figure(f"{many} sites over {few}", ratio, at_most=MOST_GROWTH.get((few, many))))
    return figures


def against(old: Timing, new: Timing, days: int, most: float | None = None) -> list[Figure]:
    return [
        Figure(f"seconds a day at {RELEASE}", old.days_s / days),
        Figure("seconds a day now", new.days_s / days),
        Figure("now over then", new.days_s / old.days_s, at_most=most),
        Figure("% dearer than then", 100 * (new.total_cost / old.total_cost - 1), at_most=1),
    ]


def main() -> None:
    given = options(
        __doc__,
        None,
        row={"nargs": "+", "choices": ROWS, "default": ROWS},
        policy={"nargs": "+", "choices": TEST_DAYS, "default": list(TEST_DAYS)},
        sites={"nargs": "+", "type": int, "help": "the fleets of growth: 3, 30 and 100"},
        cost_sites={"type": int, "help": "the fleet of cost: 30"},
    )
    fleets = given.sites or ([3, 4] if given.quick else [3, 30, 100])
    cost_sites = given.cost_sites or (3 if given.quick else 30)
    with ExitStack() as stack:
        now = stack.enter_context(installed())
        for policy in given.policy if "growth" in given.row else ():
            days = 2 if given.quick else TEST_DAYS[policy]
            show(f"{policy} on operator, {days} joined days", growth(now, policy, days, fleets))
        if given.row == ["growth"]:
            return
        both = stack.enter_context(installed(RELEASE)), now
        for policy in given.policy if "cost" in given.row else ():
            days = 2 if given.quick else 3  # the release takes many minutes over the oracle's 14
            old, new = (run(copy, "operator", policy, days, cost_sites) for copy in both)
            show(f"{policy} on operator, {cost_sites} sites, {days} joined days", against(old, new, days))
        for source in ("paper", "operator") if "mpc" in given.row else ():
            days = 2 if given.quick else 14
            old, new = (run(copy, source, "mpc", days) for copy in both)
            show(f"mpc on {source}, {days} days", against(old, new, days, most=1 / 3))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(run_here(*json.loads(sys.argv[2]))))
    else:
        main()
