"""Run a day, from a plan or from a decision as each slot begins."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcenv.model.contract import Briefing, Day, Outcome, Plan, SlotBriefing, SlotDecision, plain_copy
from dcenv.model.errors import InputError
from dcenv.model.fleet import Fleet
from dcenv.model.hard_limits import check_decision, check_plan
from dcenv.model.state import FleetState
from dcenv.sim.engines import ENGINES, check_engine
from dcenv.sim.ledger import Ledger, enter_decision, plan_decisions
from dcenv.sim.settlement.state import Decision
from dcenv.sim.shocks import Shock


def simulate(
    fleet: Fleet,
    day: Day,
    plan: Plan,
    *,
    engine: str = "events",
    seed: int = 0,
    shocks: Sequence[Shock] = (),
    every_request: bool = False,
    start: FleetState | None = None,
) -> Outcome:
    """How a plan fares on a day. Raises `InputError` if the plan breaks a hard limit.

    Energy, costs and violations are the same in every engine. The engine decides how requests queue, and so
    `slo_miss_share`, `mean_ttft_s` and how many time out. Its random numbers depend only on the seed, the
    date and the pool. With `every_request`, `events` and `batching` simulate all instances.

    Where days are joined, `start` is the last outcome's `end`, or `FleetState.first`. Without it, the day is
    a run of its own.
    """
    check_engine(engine, every_request, shocks, seed, fleet)
    check_plan(fleet, plan, start := _starting(fleet, day, start))
    return settle(fleet, day, plan, engine, seed, shocks, every_request, start)


def settle(
    fleet: Fleet,
    day: Day,
    plan: Plan,
    engine: str,
    seed: int,
    shocks: Sequence[Shock],
    every_request: bool,
    start: FleetState | None,
) -> Outcome:
    """`simulate`, for a plan that was checked against what its policy was told."""
    ledger = Ledger(fleet, day, shocks, _starting(fleet, day, start))
    _run(ledger, plan_decisions(fleet, plan, start).__getitem__, engine, seed, every_request)
    return ledger.outcome(plan)


def _starting(fleet: Fleet, day: Day, start: FleetState | None) -> FleetState:
    if start and not fleet.spec.carry_over and not start.last:
        raise InputError(f"{fleet.spec.name} has no carry_over, so its days take no state. Leave start out.")
    if start and start.day != day.date:
        raise InputError(f"The state is for {start.day}, and the day is {day.date}.")
    start = start or FleetState.first(fleet, day.date, day.date)
    return replace(start, calendar_shift=fleet.calendar_shift)  # a state made by hand may lack it


def operate(
    briefing: Briefing,
    day: Day,
    commitment: Plan,
    decide: Callable[[SlotBriefing], SlotDecision],
    *,
    engine: str = "events",
    seed: int = 0,
    shocks: Sequence[Shock] = (),
    every_request: bool = False,
) -> Outcome:
    """How a day goes when `decide` runs it. The outcome's plan is the decisions that it took.

    `planned_cost` and the imbalance are those of the commitment, which the caller has checked. The battery
    may end low, and pays for it. The day starts from `briefing.start`. The rest is as in `simulate`.
    """
    fleet = briefing.fleet
    check_engine(engine, every_request, shocks, seed, fleet)
    start = _starting(fleet, day, briefing.start)
    committed_kw, bands = np.array(commitment.bought_kw, float), copy.deepcopy(commitment.bands)
    # The simulator keeps the originals, so that nothing `decide` does to what it is given can reach them.
    briefing, commitment = _apart(briefing), replace(plain_copy(commitment), notes=commitment.notes)
    ledger, operated = Ledger(fleet, day, shocks, start, intraday=True), Plan.empty(fleet)
    operated.backlog_release = np.zeros_like(operated.share) if fleet.past else None

    def ask(slot: int) -> Decision:
        decision = decide(ledger.slot_briefing(briefing, commitment, operated, slot))
        check_decision(fleet, decision, slot, operated, ledger.state.sites["stored_kwh"], start)
        return enter_decision(fleet, operated, slot, decision, committed_kw[:, slot])

    _run(ledger, ask, engine, seed, every_request)
    operated.notes, operated.bands = dict(commitment.notes), bands
    return ledger.outcome(operated)


def _apart(briefing: Briefing) -> Briefing:
    fleet = briefing.fleet.copy()
    pasts: dict[str, Any] = {name: getattr(briefing, name) for name in ("history", "unfinished", "future")}
    pasts = {name: replace(one, fleet=fleet) for name, one in pasts.items() if one is not None}
    return replace(
        briefing, fleet=fleet, start=copy.deepcopy(briefing.start and briefing.start.as_seen()), **pasts
    )


def _run(ledger: Ledger, decide: Callable[[int], Decision], engine: str, seed: int, every: bool) -> None:
    queues = ENGINES[engine](ledger, seed, every)
    for slot in range(ledger.fleet.slots):
        ledger.settle(slot, decide(slot))
        queues.advance(slot)
    queues.finish()
