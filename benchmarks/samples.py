"""How planning time grows with the samples: `cvar-djcc` and `redro` at N = 500 and N = 100."""

import numpy as np
from common import Figure, options, show, timed

import dcenv
from policies.cvar_djcc import CvarDjcc
from policies.redro import Redro
from policies.sampled import SampledPolicy

FEW, MANY = 100, 500


def measure(name: str, policy: SampledPolicy, scenario: dcenv.Scenario, days: list[int]) -> list[Figure]:
    """Each day is planned at both sizes in turn, so that a busy machine slows both alike."""
    policy.fit(scenario.history(range(days[0])), 0)
    # A process's first plan also loads the solver and the compiled rounding.
    warm_up = scenario.briefing(days[0], dcenv.Settings(samples=FEW))
    policy.calibrate(warm_up.settings)
    policy.plan(warm_up)
    seconds: dict[int, list[float]] = {FEW: [], MANY: []}
    costs: dict[int, list[float]] = {FEW: [], MANY: []}
    for day in days:
        for samples in (FEW, MANY):
            briefing = scenario.briefing(day, dcenv.Settings(samples=samples))
            policy.calibrate(briefing.settings)
            plan, took = timed(lambda briefing=briefing: policy.plan(briefing))
            dcenv.check_plan(scenario.fleet, plan)
            assert plan.notes["samples_used"] == samples
            seconds[samples].append(took)
            costs[samples].append(float((briefing.energy_cost * plan.grid_kw).sum()))
    # The two sizes state different programs, so their answers can only be close.
    cost_ratio = sum(costs[MANY]) / sum(costs[FEW])
    assert abs(cost_ratio - 1) < 0.15, (
        f"{name}: the two sizes' planned costs differ by {cost_ratio:.2f} times"
    )
    return [
        *(Figure(f"{name}: seconds a plan, N = {n}", float(np.mean(took))) for n, took in seconds.items()),
        Figure(f"{name}: planned cost, N = {MANY} over N = {FEW}", cost_ratio),
        Figure(f"{name}: time, N = {MANY} over N = {FEW}", sum(seconds[MANY]) / sum(seconds[FEW]), at_most=5),
    ]


def main() -> None:
    arguments = options(__doc__)
    scenario = dcenv.load_scenario(arguments.scenario)
    days = np.linspace(scenario.days * 3 // 4, scenario.days - 1, 1 if arguments.quick else 5, dtype=int)
    settings = {"steps": 200} if arguments.quick else {}
    policies = {"redro": Redro(**settings), "cvar-djcc": CvarDjcc(**settings)}
    figures = [f for name, policy in policies.items() for f in measure(name, policy, scenario, days.tolist())]
    show(f"Planning time against samples, on {len(days)} days of {scenario.name}", figures)


if __name__ == "__main__":
    main()
