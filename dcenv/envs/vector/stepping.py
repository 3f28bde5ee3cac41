"""The compiled loop that takes many intraday episodes one slot further."""

from typing import NamedTuple

import numpy as np

from dcenv.envs.decoding.v0_dispatch import dispatch
from dcenv.envs.decoding.v0_rules import DispatchRules
from dcenv.envs.observing.features import observe_state
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, outlined_kernel
from dcenv.sim.settlement.slot import settle_slot
from dcenv.sim.settlement.state import Decision, Hardware, State, record, state_at

PROGRESS = record("violations", "row slot")


class EpisodeTables(NamedTuple):
    """All about an episode that no action changes. There is a row for each day under each shock."""

    conditions: Array  # row, slot, site
    training: Array  # row, class, slot
    inference: Array  # row, slot, service
    expected: Array  # row, slot, stacked series
    merit: Array  # row, slot, site
    committed_kw: Array  # row, slot, site
    observations: Array  # row, slot, entry


class StepResults(NamedTuple):
    """By episode."""

    observations: Array
    rewards: Array
    costs: Array


@outlined_kernel
def advance(
    first: int,
    stop: int,
    hardware: Hardware,
    rules: DispatchRules,
    tables: EpisodeTables,
    usual: Array,
    actions: Array,
    moving: Array,
    progress: Array,
    taken: Array,
    states: State,
    decision: Decision,
    step: StepResults,
) -> None:
    """From `first` to `stop`, settle a slot of each `moving` episode, note it in `taken`, and observe all."""
    for index in range(np.uint64(first), np.uint64(stop)):
        now, state = progress[index], state_at(states, index)
        row, slot = now.row, now.slot
        arrivals = tables.training[row]
        if moving[index]:
            for entry in each(actions[index]):
                taken[slot, index, entry] = actions[index, entry]
            merit, expected = tables.merit[row, slot], tables.expected[row, slot]
            dispatch(rules, slot, actions[index], merit, expected, arrivals, state, decision)
            for site in each(merit):
                decision.committed_kw[site] = tables.committed_kw[row, slot, site]
            conditions, rates = tables.conditions[row, slot], tables.inference[row, slot]
            step.rewards[index] = -settle_slot(hardware, slot, conditions, arrivals, rates, decision, state)
            now.slot = slot = slot + 1
            totals = state.totals[0]
            violations = totals.violation_power + totals.violation_training + totals.violation_inference
            step.costs[index], now.violations = violations - now.violations, violations
        fixed = tables.observations[row, min(slot, hardware.slots - 1)]
        observe_state(rules, slot, fixed, usual, arrivals, state, step.observations[index])
