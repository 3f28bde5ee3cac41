"""`Intraday-v1` as a PettingZoo environment."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import Space
from pettingzoo import ParallelEnv

from dcenv.envs.common.single import RENDERING
from dcenv.envs.common.spaces import checked_action
from dcenv.envs.v1.episodes import with_config
from dcenv.envs.v1.intraday import IntradayEnvV1
from dcenv.envs.v1.rewards import entries
from dcenv.envs.v1.team import Team
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError


def _own_copy(info: dict[str, Any]) -> dict[str, Any]:
    return {name: dict(value) if isinstance(value, dict) else value for name, value in info.items()}


class SitesEnv(ParallelEnv):
    """`dcenv.parallel_env` describes it."""

    metadata = {"name": "dcenv_sites_v1", **RENDERING}  # noqa: RUF012

    def __init__(self, scenario: Any = "paper", **arguments: Any) -> None:
        arguments = with_config(scenario, arguments)
        credit = arguments.pop("credit", "shared")
        self.env = env = IntradayEnvV1(**arguments)
        self._team = team = Team(env.scenario.fleet, env._source.calls, credit)
        env._batch.by_site = team.local
        self.possible_agents, self.agents = list(team.sites), list[str]()
        self.observation_names, self.action_names = team.observation_names, team.action_names
        self.days, self.render_mode, self.state_space = env.days, env.render_mode, env.observation_space
        observations, actions = team.spaces(env._source)
        self.observation_spaces = {site: copy.copy(observations) for site in team.sites}
        self.action_spaces = {site: copy.copy(actions) for site in team.sites}

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    def _by_site(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        # PettingZoo's own test passes an option that means nothing, and expects no error.
        named = {name: value for name, value in (options or {}).items() if name != "options"}
        observation, info = self.env.reset(seed=seed, options=named)
        self.agents = list(self.possible_agents)
        return self._by_site(self._team.observations(observation)), {site: dict(info) for site in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        env, team, sites = self.env, self._team, self.possible_agents
        env._require_running()
        if not isinstance(actions, Mapping) or set(actions) != set(sites):
            raise InputError(f"Give a dict with an action for each of {', '.join(sites)}, and for no other.")
        local = np.array([checked_action(actions[site], team.action_names) for site in sites])
        observation, reward, terminated, truncated, info = env.step(team.action(local))
        rewards = team.rewards(env.last_step, np.array([reward]), env._source.reward)[0].tolist()
        rows = team.amounts(env.last_step)[0].tolist() if team.local else []
        own = [entries(row, env._source.calls) for row in rows] or [{}] * len(sites)
        self.agents = [] if terminated or truncated else self.agents
        return (
            self._by_site(team.observations(observation)),
            self._by_site(rewards),
            dict.fromkeys(sites, terminated),
            dict.fromkeys(sites, truncated),
            self._by_site(_own_copy(info) | part for part in own),
        )

    def state(self) -> Array:
        """The observation of `Intraday-v1`."""
        self.env._require_reset()
        return self.env._observation.copy()

    def snapshot(self) -> dict[str, Array]:
        """As `Intraday-v1` has it."""
        return self.env.snapshot()

    def restore(self, snapshot: dict[str, Array], index: int | None = None) -> None:
        self.env.restore(snapshot, index)
        self.agents = list(self.possible_agents) if self.env._running else []

    def render(self) -> Any:
        return self.env.render()
