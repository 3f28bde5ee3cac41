"""Commands just after an install, from the working tree and from an earlier release.

Each compiles its kernels, as a first run does. `oracle` has one core, and its target is on CPU time. The
others use two, and theirs is on the clock, so leave the machine idle.
"""

import re
import shlex
from functools import partial

import pandas as pd
from common import RELEASE, Figure, Install, cpu_seconds, installed, options, show, timed

SMALL = {
    "small": "compare tiny --policy ulro-adaptive,ulro-box,oracle --test-days 30",
    "oracle": "compare tiny --policy oracle --test-days 30",
}
ROWS = [*SMALL, "make-run"]
UNCHANGED = ["ulro-box", "ulro-ellipsoid", "aro-box", "forecast", "oracle"]
"""The paper's policies, which keep their numbers up to ties."""


def run(copy: Install, row: str, quick: bool) -> tuple[pd.Series, dict[str, float]]:
    """Each policy's mean total cost, and the seconds by each clock."""
    [recipe] = re.findall(r"\)/dcenv (.*)", (copy.source / "Makefile").read_text("utf-8").replace("\\\n", ""))
    command = [*shlex.split(SMALL.get(row, recipe)), "--out", row, *["--test-days", "4"] * quick]
    call = partial(copy.python, "-m", "dcenv", *command, kernels="kernels" if quick else f"{row}-kernels")
    (_, clock_s), cpu_s = timed(partial(timed, call), cpu_seconds)
    costs = pd.read_csv(copy.folder / row / "summary.csv", index_col="policy")["total_cost"]
    return costs, {"CPU": cpu_s, "clock": clock_s}


def measure(then: Install, now: Install, row: str, quick: bool) -> list[Figure]:
    (old, old_s), (new, new_s) = run(then, row, quick), run(now, row, quick)
    kept = old.index.intersection(UNCHANGED)
    pd.testing.assert_series_equal(old[kept], new[kept], rtol=0.005)
    figures = [
        Figure(f"{policy}, % dearer than then", 100 * (new[policy] / old[policy] - 1), at_most=1)
        for policy in old.index.difference(kept)
    ]
    for clock in old_s:
        judged = clock == ("CPU" if row == "oracle" else "clock")
        figures += [
            Figure(f"{clock} seconds at {RELEASE}", old_s[clock]),
            Figure(f"{clock} seconds now", new_s[clock]),
            Figure("  now over then", new_s[clock] / old_s[clock], at_most=0.5 if judged else None),
        ]
    return figures


if __name__ == "__main__":
    given = options(__doc__, None, row={"nargs": "+", "choices": ROWS, "default": ROWS})
    with installed(RELEASE) as release, installed() as tree:
        for name in given.row:
            show(SMALL.get(name, "make run"), measure(release, tree, name, given.quick))
