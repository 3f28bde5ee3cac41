"""One day of `Intraday-v0`, seen through `SlotBriefing`s as the evaluator and the simulator give them."""

import numpy as np

from dcenv.envs.decoding.day_plan import commit, look_ahead
from dcenv.envs.decoding.v0_dispatch import dispatch
from dcenv.envs.decoding.v0_rules import rules_for
from dcenv.envs.observations import Scaling
from dcenv.envs.observing.features import observe_state, slot_observations
from dcenv.envs.observing.v0_forecast import nowcast, unstack
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, SlotBriefing, SlotDecision
from dcenv.sim.settlement.state import blank_decision, new_states, slot_decision, state_of


class SlotDecoder:
    """For each slot in turn, call `observe` and then `decide`."""

    def __init__(self, briefing: Briefing, scaling: Scaling) -> None:
        fleet = self._fleet = briefing.fleet
        self._scaling, self._rules = scaling, rules_for(fleet, day_ahead=False)
        self._ahead = look_ahead(briefing, self._rules)
        self.commitment = commit(self._ahead, self._rules)
        self._state = state_of(new_states(fleet, 1), 0)
        self._slot = 0
        self._seen = self._expected = np.zeros_like(self._ahead.forecast)

    def features(self) -> tuple[list[str], Array]:
        """The observation's names, and its fixed part by slot as far as the day has been seen."""
        return slot_observations(
            self._ahead, self._rules, self._scaling, self.commitment.grid_kw, self._expected, self._seen
        )

    def observe(self, now: SlotBriefing) -> Array:
        state, self._slot = self._state, now.slot
        state.sites["stored_kwh"], state.unreleased[:] = now.stored_kwh, now.unreleased
        state.training_pools["queued_gpu_hours"] = now.queued_gpu_hours
        self._seen = np.zeros_like(self._seen)
        self._seen[:, : now.slot] = np.concatenate([now.renewable_kw, now.training, now.inference])
        self._expected = nowcast(self._fleet, self._ahead.forecast, self._seen)
        names, fixed = self.features()
        observation = np.empty(len(names), np.float32)
        usual = self._scaling.series
        observe_state(self._rules, now.slot, fixed[now.slot], usual, self._arrivals, state, observation)
        return observation

    def decide(self, action: Array) -> SlotDecision:
        """What a checked action does in the slot that was last observed."""
        decision, slot = blank_decision(self._fleet), self._slot
        merit, expected = self._ahead.merit[slot], self._expected[:, slot].copy()
        dispatch(self._rules, slot, action, merit, expected, self._arrivals, self._state, decision)
        return slot_decision(decision)

    @property
    def _arrivals(self) -> Array:
        return unstack(self._fleet, self._seen)[1]
