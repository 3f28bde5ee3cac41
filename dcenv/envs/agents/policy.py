"""Any RL agent as a policy, for `compare`, `stress` and `sweep`."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from dcenv.envs.agents.memory import Memory, ModelActor
from dcenv.envs.agents.replay import StandInEnv, WrappedEpisode
from dcenv.envs.agents.training import training_setup
from dcenv.envs.agents.wrappers import rehearse
from dcenv.envs.common.spaces import Observations, Scaling, checked_action, for_each_slot
from dcenv.envs.v0.decoder import DayDecoderV0, SlotDecoderV0
from dcenv.envs.v0.dispatch import slot_action_names
from dcenv.envs.v0.episodes import refuse_beyond_v0
from dcenv.envs.v1.actions import ActionLayout
from dcenv.envs.v1.decoder import CommitmentDecoder, DayDecoderV1, SlotDecoderV1, day_names
from dcenv.envs.v1.observing import ObservationsV1, slot_names
from dcenv.envs.v1.team import Team
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, History, IntradayPolicy, Plan, Policy, SlotBriefing, SlotDecision
from dcenv.model.errors import InputError, SetupError, suggest
from dcenv.model.fleet import Fleet

_ENVIRONMENTS = ("Intraday", "DayAhead", "Intraday-v1", "DayAhead-v1", "Team")


class AgentPolicy(Policy):
    """A policy that gets, in `compare`, the numbers that the agent gets in its environment.

    `agent` is a Stable-Baselines3 model, or any function from one observation to one action. `env` is the
    environment that it was trained in, with its wrappers, or its name: `"Intraday-v1"`, `"DayAhead-v1"`,
    `"Team"` for `parallel_env`, or for v0 `"Intraday"` or `"DayAhead"`. A model knows its own, though it is
    saved without wrappers; for a function the default is `"Intraday"`.

    A team is one agent that acts for every site, or a dict with an agent for each.

    Each episode starts from a copy of the agent, whose memory lasts until the episode ends. Where days are
    joined, the whole run is one episode. Otherwise it has the environment's `episode_days`, or one day.

    Wrappers are copied as they stand, with their running statistics frozen. One that cannot be applied, such
    as one that repeats actions, is refused by name.

    Where the environment is known, from `env` or from a model, its scaling is kept whatever `test_days` is,
    and a day that the agent trained on is refused. Otherwise v0's observations are scaled by the run's
    training days, so give the run the environment's `test_days`.
    """

    def __init__(self, agent: Any, env: Any = None, *, allow_training_days: bool = False) -> None:
        members = dict(agent) if isinstance(agent, Mapping) and agent else {"": agent}
        for one in members.values():
            if not callable(one) and not hasattr(one, "predict"):
                raise InputError(
                    f"The agent is a {type(one).__name__}: neither a function nor a model with predict."
                )
        setups = [training_setup(one, None if isinstance(env, str) else env) for one in members.values()]
        space, stack = setups[0].space, setups[0].stack
        if "" not in members and any(one.stack and one.stack.wrappers for one in setups):
            raise InputError(
                "A team with an agent for each site cannot have wrappers. Apply them in the agents."
            )
        self._wrappers = None
        if stack is not None and stack.wrappers:
            self._wrappers = stack.description, stack.blueprint()
            rehearse(stack, self._wrappers[1])
        actors = {name: ModelActor(one) if hasattr(one, "predict") else one for name, one in members.items()}
        self._fresh = Memory(actors)  # only its copies act, so the user's agent stays as it is
        self._memory: Memory | None = None
        self._episode_days: int = getattr(space, "episode_days", 1)
        expected = getattr(agent, "observation_space", None) if stack is None else space
        self._shape = getattr(expected, "shape", None)
        self._own_scaling = None if space is None else space.scaling
        self._training_days: dict[str, set[str]] = {}
        for setup in () if allow_training_days else setups:
            for scenario, days in setup.days.items():
                self._training_days.setdefault(scenario, set()).update(days)
        self._run_scaling: Scaling | None = None
        self._assumed_intraday = env is None and space is None
        name = _named(env) if isinstance(env, str) else _name_of(space, agent)
        if "" not in members and name != "Team":
            raise InputError(f"A dict of agents is a team, which acts in parallel_env and not in {name}.")
        if type(self) is AgentPolicy:
            # The evaluator tells a policy that decides slot by slot from its class.
            kinds = _IntradayAgent, _DayAheadAgent, _IntradayAgentV1, _DayAheadAgentV1, _Team
            self.__class__ = kinds[_ENVIRONMENTS.index(name)]

    def __deepcopy__(self, memo: dict[int, Any]) -> "AgentPolicy":
        memo[id(self._fresh)] = self._fresh
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def fit(self, history: History, seed: int) -> None:
        """Take the scaling of observations from the training days. The agent itself learns nothing here."""
        self._run_scaling = Scaling.of(history)

    def _episode_outlasts_a_day(self, fleet: Fleet) -> bool:
        """For the evaluator: if so, each day must meet the policy as the day before left it."""
        return fleet.spec.carry_over or self._episode_days > 1

    def _scaling_for(self, briefing: Briefing) -> Scaling:
        own, fleet = self._own_scaling, briefing.fleet
        refuse_beyond_v0(fleet.spec, briefing, briefing.calls)
        series = len(fleet.sites) + len(fleet.classes) + len(fleet.services)
        if own is not None and own.scenario == fleet.spec.name and len(own.series) == series:
            return own
        if self._run_scaling is None:
            raise SetupError("The agent has no scaling for its observations. Call fit(history, seed) first.")
        return self._run_scaling

    def _check_day(self, briefing: Briefing, observation_names: list[str]) -> None:
        if self._shape not in (None, (len(observation_names),)):
            raise SetupError(
                f"The agent takes observations of shape {self._shape}, and this scenario gives "
                f"{(len(observation_names),)}. Train it on a scenario with the same sites, classes and "
                "slots. If it was trained behind wrappers, give them: as_policy(agent, env)."
            )
        if briefing.day.isoformat() in (days := self._training_days.get(briefing.fleet.spec.name, ())):
            raise SetupError(
                f"{briefing.day} is among the days that the agent trained on, which end on {max(days)}. "
                "Train it with split='train' and the run's test_days, "
                "or pass allow_training_days=True to as_policy."
            )

    def _new_episode(self, briefing: Briefing) -> Memory:
        memory = copy.deepcopy(self._fresh)
        if isinstance(self, _Team) and "" in memory.actors:  # a model has a state for each site
            one, sites = memory.actors[""], briefing.fleet.sites
            memory.actors = {site: copy.copy(one) if isinstance(one, ModelActor) else one for site in sites}
        if self._wrappers is not None:
            description, blueprint = self._wrappers
            for who in memory.actors:
                stand_in = StandInEnv(description, briefing.day.isoformat())
                stand_in.np_random = np.random.default_rng([briefing.settings.seed, briefing.day.toordinal()])
                memory.wrapped[who] = WrappedEpisode(
                    blueprint.build(stand_in), briefing.fleet.spec.carry_over
                )
        return memory

    def _turn_to(self, briefing: Briefing, observation: Array) -> Memory:
        """Go on with the episode if the day is its next, or else begin one. `observation` is the day's."""
        day, start, memory = briefing.day, briefing.start, self._memory
        within = start.instances is not None if start else memory and len(memory.days) < self._episode_days
        if memory and within and memory.days[-1] == day - timedelta(1):
            lost = self._commits_early(briefing) and day not in memory.commitments
            problem = "The agent has memory, and commits to each day later than it does in its environment."
        else:
            lost, memory = bool(start and within), self._new_episode(briefing)
            problem = "The agent has memory, and plans a day within a run without that of the days before."
        if lost and self._new_episode(briefing).remembers(observation):
            memory.warn(problem)
        memory.days.append(day)
        self._memory = memory
        return memory

    def _commits_early(self, briefing: Briefing) -> bool:
        return isinstance(self, IntradayPolicy) and briefing.fleet.spec.lead_slots > 0


class _DayAheadAgent(AgentPolicy):
    def plan(self, briefing: Briefing) -> Plan:
        decoder = DayDecoderV0(briefing, self._scaling_for(briefing))
        self._check_day(briefing, decoder.names)
        with (memory := self._new_episode(briefing)).watched():
            action = memory.act(decoder.observation)
        names = for_each_slot(briefing.fleet, slot_action_names(briefing.fleet))
        return decoder.decide(checked_action(action, names))


class _IntradayAgent(AgentPolicy, IntradayPolicy):
    def plan(self, briefing: Briefing) -> Plan:
        self._decoder = SlotDecoderV0(briefing, self._scaling_for(briefing))
        self._check_day(briefing, self._decoder.features()[0])
        return self._decoder.commitment

    def decide(self, now: SlotBriefing) -> SlotDecision:
        if now.slot == 0:
            self._memory = self._new_episode(now.briefing)
        assert self._memory is not None
        try:
            with self._memory.watched(now.slot == 0, now.slot == now.briefing.fleet.slots - 1):
                action = self._memory.act(self._decoder.observe(now))
            action = checked_action(action, slot_action_names(now.briefing.fleet))
        except Exception:
            if now.slot == 0 and self._assumed_intraday and self._plans_days(now.briefing):
                raise InputError(
                    "The agent gives a whole day's actions, and a bare function is taken to decide one slot. "
                    'Say that it plans days: dcenv.as_policy(f, "DayAhead").'
                ) from None
            raise
        return self._decoder.decide(action)

    def _plans_days(self, briefing: Briefing) -> bool:
        observation = DayDecoderV0(briefing, self._scaling_for(briefing)).observation
        entries = briefing.fleet.slots * len(slot_action_names(briefing.fleet))
        try:
            return np.size(self._new_episode(briefing).act(observation)) == entries
        except Exception:
            return False


class _DayAheadAgentV1(AgentPolicy):
    def plan(self, briefing: Briefing) -> Plan:
        self._check_day(briefing, day_names(briefing.fleet, briefing.calls is not None))
        decoder = DayDecoderV1(briefing)
        with (memory := self._turn_to(briefing, decoder.observe())).watched():
            action = memory.act(decoder.observe())
        return decoder.decide(ActionLayout(briefing.fleet, whole_day=True).flat(action))


class _IntradayAgentV1(AgentPolicy, IntradayPolicy):
    def _names(self, briefing: Briefing) -> list[str]:
        return slot_names(briefing.fleet, briefing.calls is not None)

    def _ones_view(self, observation: Array) -> Array:
        return observation

    def _flat_action(self, memory: Memory, fleet: Fleet, observation: Array) -> Array:
        return ActionLayout(fleet).flat(memory.act(observation))

    def plan(self, briefing: Briefing) -> Plan:
        self._check_day(briefing, self._names(briefing))
        decoder = CommitmentDecoder(briefing)
        memory = self._planned = self._turn_to(briefing, self._ones_view(decoder.observe()))
        self._announced: list[Briefing] = []
        if briefing.day not in memory.commitments:
            with memory.watched():
                return decoder.decide(self._flat_action(memory, briefing.fleet, decoder.observe()))
        return decoder.decide(memory.commitments.pop(briefing.day))

    def _announce(self, briefing: Briefing) -> None:
        """For the evaluator: with `lead_hours`, a later day is committed to as the coming slot begins."""
        self._announced.append(briefing)

    def _commit_ahead(self, memory: Memory, now: SlotBriefing, later: Briefing) -> None:
        start, ahead = now.briefing.start, (later.day - now.briefing.day).days
        if ahead != len(memory.commitments) + 1:  # a day between them is not in the run
            return
        if start:
            drawn_kw = np.zeros((len(start.peak_kw), 0)) if now.grid_kw is None else now.grid_kw
            start = replace(start, peak_kw=np.maximum(start.peak_kw, drawn_kw.max(axis=1, initial=0)))
            for _ in range(ahead):
                start = start.next_day()
        elif len(memory.days) + ahead > self._episode_days:
            return
        observation = CommitmentDecoder(replace(later, start=start)).observe()
        memory.commitments[later.day] = self._flat_action(memory, later.fleet, observation)

    def decide(self, now: SlotBriefing) -> SlotDecision:
        fleet = now.briefing.fleet
        if now.slot == 0:  # the same day may be run again
            self._memory, self._decoder = copy.deepcopy(self._planned), SlotDecoderV1(now.briefing)
        memory = self._memory
        assert memory is not None
        with memory.watched(now.slot == 0, now.slot == fleet.slots - 1):
            while self._announced:
                self._commit_ahead(memory, now, self._announced.pop(0))
            return self._decoder.decide(self._flat_action(memory, fleet, self._decoder.observe(now)))


class _Team(_IntradayAgentV1):
    def _names(self, briefing: Briefing) -> list[str]:
        sites, members = briefing.fleet.sites, list(self._fresh.actors)
        if members != [""] and set(members) != set(sites):
            raise SetupError(
                f"The team has agents for {', '.join(members)}, and the sites are {', '.join(sites)}."
            )
        self._team = Team(briefing.fleet, briefing.calls is not None)
        return list(self._team.observation_names)

    def _ones_view(self, observation: Array) -> Array:
        return self._team.observations(observation)[0]

    def _flat_action(self, memory: Memory, fleet: Fleet, observation: Array) -> Array:
        team = self._team
        views = zip(team.sites, team.observations(observation), strict=True)
        local = [checked_action(memory.act(seen, site), team.action_names) for site, seen in views]
        return team.action(np.array(local))


def _name_of(space: Observations | None, agent: Any) -> str:
    if isinstance(space, ObservationsV1):
        return "Team" if space.team else "DayAhead-v1" if space.day_ahead else "Intraday-v1"
    if space is None and isinstance(agent, Mapping):
        return "Team"
    return "DayAhead" if (_has_day_sizes(agent) if space is None else space.day_ahead) else "Intraday"


def _named(env: str) -> str:
    name = env.removeprefix("dcenv/").removesuffix("-v0")
    if name not in _ENVIRONMENTS:
        raise InputError(f"Unknown environment {env!r}. {suggest(name, _ENVIRONMENTS)}")
    return name


def _has_day_sizes(agent: Any) -> bool:
    spaces = (getattr(agent, name, None) for name in ("observation_space", "action_space"))
    seen, done = (getattr(space, "shape", None) for space in spaces)
    # Whatever the fleet, a slot has over 2 observations for each action, and a day has fewer.
    return bool(seen and done and seen[-1] < 2 * done[-1])


def as_policy(agent: Any, env: Any = None, *, allow_training_days: bool = False) -> AgentPolicy:
    """An agent as a policy; `AgentPolicy` describes the arguments."""
    return AgentPolicy(agent, env, allow_training_days=allow_training_days)
