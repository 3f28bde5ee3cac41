"""What the single environments share."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from dcenv.envs.common.days import DayPool
from dcenv.envs.common.rendering import draw_day
from dcenv.envs.common.spaces import Actions, Observations
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, History, Outcome, Plan
from dcenv.model.errors import InputError
from dcenv.model.scenario import Scenario
from dcenv.sim.jobs.day import as_observed
from dcenv.sim.run import Run

RENDERING = {"render_modes": ["rgb_array"], "render_fps": 4}
ONLY = np.ones(1, bool)
"""The mask that picks the episode of a batch of one."""


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, "rgb_array"):
        raise InputError(f"render_mode is {render_mode!r}; it must be 'rgb_array' or None.")
    return render_mode


class DaySource(Protocol):
    """What an environment draws its episodes from."""

    scenario: Scenario
    days: tuple[str, ...]
    arguments: dict[str, Any]

    def choose(self, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> Any:
        """Draw an episode. What `options` names is taken as given."""


class EnvAttributes:
    """The attributes that every environment has, single or vector."""

    def _describe(self, source: DaySource, space: Observations, action_names: tuple[str, ...]) -> None:
        self._source: Any = source
        self.scenario = source.scenario
        self.days: tuple[str, ...] = source.days
        self._arguments = source.arguments
        self.observation_names, self.action_names = space.names, action_names


class DataCenterEnv(gymnasium.Env[Array, Any], EnvAttributes):
    metadata = RENDERING

    def __init__(
        self, source: DaySource, space: Observations, action_names: tuple[str, ...], render_mode: str | None
    ) -> None:
        self.metadata = dict(self.metadata)  # SyncVectorEnv writes to it
        self._describe(source, space, action_names)
        self.observation_space, self.action_space = space, Actions(action_names, space)
        self.render_mode = checked_render_mode(render_mode)
        self._info: dict[str, Any] = {}
        self._running, self._seed = False, 0
        self._next_options: dict[str, Any] = {}  # from `LoopVectorEnv`

    def _choose(self, seed: int | None, options: dict[str, Any] | None) -> Any:
        """For `reset`. The engines that simulate single requests use the last seed that it was given."""
        super().reset(seed=seed)
        episode = self._source.choose(self.np_random, options or self._next_options)
        self._seed = self._seed if seed is None else seed
        return episode

    def _require_running(self) -> None:
        if not self._running:
            raise ResetNeeded("The episode is over, or has not begun. Call reset() before step().")

    def _require_reset(self) -> None:
        if not self._info:
            raise ResetNeeded("No day has begun. Call reset() first.")

    def _so_far(self) -> tuple[Outcome | None, int]:
        """An outcome, and how many of its slots have happened."""
        raise NotImplementedError

    def _pass_to(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For `as_policy`: in a vector environment's other processes, it can call nothing but methods."""
        return function(self, *arguments)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        self._require_reset()
        return draw_day(self.scenario, self._info["day"], *self._so_far())


class PlanningEnv(DataCenterEnv):
    """One whose step is a whole day of a `Run`."""

    _pool: DayPool
    _run: Run
    _outcome: Outcome | None = None

    def decode(self, action: Any) -> Plan:
        """The plan that an action stands for on this day."""
        raise NotImplementedError

    def _settle(self, action: Any, shock: int) -> tuple[Plan, Outcome]:
        plan = action if isinstance(action, Plan) else self.decode(action)
        self._run.check(plan)
        self._outcome = self._run.step(plan, shocks=self._pool.shocks[shock])
        return plan, self._outcome

    @property
    def history(self) -> History:
        """The training days, for a policy's `fit`."""
        return self._pool.history()

    @property
    def briefing(self) -> Briefing:
        """What a policy is told about the day to be planned."""
        self._require_reset()
        return replace(self._run, history_days=None).briefing()

    @property
    def outcome(self) -> Outcome:
        """The last day that has ended."""
        if self._outcome is None:
            raise ResetNeeded("There is no outcome until a day has ended.")
        return copy.deepcopy(as_observed(self._pool.fleet, self._outcome))  # a next day starts from it

    def _so_far(self) -> tuple[Outcome | None, int]:
        return self._outcome, self._pool.fleet.slots * (self._outcome is not None)
