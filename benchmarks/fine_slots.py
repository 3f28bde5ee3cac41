"""A day of 5-minute slots against an hourly one, with the same delays in hours, for two policies.

Each policy's short cut is checked against its plain program on the 5-minute days. That takes the longest.
"""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from common import Figure, options, show

import dcenv
from dcenv.model.spec import Spec
from dcenv.scenario.generator import generate
from policies.adaptive import pooling

TRAINING_DAYS = 90


def with_slots(scenario, minutes, days):
    """The scenario's fleet on new synthetic days."""
    fields = scenario.spec.model_dump()
    for work in fields["training"]:
        work["max_delay_slots"] = work["max_delay_slots"] * fields["slot_minutes"] // minutes
    spec = Spec.model_validate(
        fields | {"slot_minutes": minutes, "generator": fields["generator"] | {"days": days}}
    )
    return dcenv.Scenario(spec, generate(spec, spec.generator))


def run(world, checked, name, **settings):
    """By day, the seconds to plan and the total cost, on the first `checked` days after the training days."""
    world = replace(world, traces=world.traces.part(slice(TRAINING_DAYS + checked)))
    policy = {name: dcenv.make_policy(name, **settings)}
    rows = dcenv.compare(world, policy, test_days=checked, engine="analytic", timeout=0).days
    return rows[["plan_seconds", "total_cost"]].to_numpy().T


def plainly(world, name, days):
    if name == "mpc":
        return run(world, min(days, 2), name, coarse_minutes=1)
    with patch.object(pooling, "_MOST_CONES", np.inf):
        return run(world, 1, name)


if __name__ == "__main__":
    given = options(__doc__)
    minutes, days = (20, 1) if given.quick else (5, 5)
    base = dcenv.load_scenario(given.scenario)
    hours, slots = (with_slots(base, length, TRAINING_DAYS + days) for length in (60, minutes))
    for name in ("ulro-adaptive", "mpc"):
        run(hours, 1, name)  # loads the solvers
        hourly, fine, plain = run(hours, days, name), run(slots, days, name), plainly(slots, name, days)
        checked = plain.shape[1]
        figures = [
            Figure("seconds for an hourly day", hourly[0].mean()),
            Figure("seconds for a fine day", fine[0].mean()),
            Figure("fine over hourly", fine[0].sum() / hourly[0].sum(), at_most=25),
            Figure(f"the plain program on the first {checked}, seconds a day", plain[0].mean()),
            Figure("% dearer than it", 100 * (fine[1, :checked].sum() / plain[1].sum() - 1), at_most=1),
        ]
        show(f"{name}, {days} days of {minutes}-minute slots", figures)
