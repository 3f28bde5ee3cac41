"""Many `dcenv/Intraday-v0` environments, stepped in one compiled loop."""

from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from dcenv.envs.actions import Actions, checked_action
from dcenv.envs.compiled_vector import CompiledVectorEnv
from dcenv.envs.episodes import Episodes, checked_render_mode
from dcenv.envs.torchrl_infos import readable
from dcenv.envs.vector.batch import EpisodeBatch
from dcenv.model.arrays import Array
from dcenv.model.scenario import Scenario


def _masked(entries: dict[str, Any], present: Array) -> dict[str, Any]:
    """Gymnasium pairs each key of a vector `info` with `_key`, which says who has it."""
    return entries | {f"_{name}": present.copy() for name in entries}


class IntradayVectorEnv(CompiledVectorEnv):
    """`num_envs` copies of `IntradayEnv`, with the numbers that `SyncVectorEnv` over them would give.

    It takes their arguments, `autoreset_mode` and `threads`. `reset(seed=s)` seeds them `s`, `s + 1`, ...
    The option `reset_mask` picks which to reset, and `day` and `shock` may each be a list with one for each.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: str | Path | Scenario = "paper",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        **arguments: Any,
    ) -> None:
        super().__init__(num_envs, autoreset_mode)
        self.render_mode = checked_render_mode(render_mode)
        episodes = Episodes(scenario, **arguments)
        self._batch = batch = EpisodeBatch(episodes, num_envs, threads)
        self._describe(episodes, batch.space, batch.action_names)
        self.single_observation_space = batch.space
        self.single_action_space = Actions(batch.action_names, batch.space)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        batch = self._batch
        mask, chosen, seeds = self._draw(seed, options, batch.episodes.choose)
        for index, given in seeds.items():
            batch.seeds[index] = given
        batch.begin(mask, chosen)
        self._begun = True
        return batch.observe(), readable(_masked(batch.describe(), mask), self.autoreset_mode)

    def _over(self) -> Array:
        return self._batch.slots == self.scenario.fleet.slots

    def _begin_anew(self, over: Array) -> None:
        self._batch.begin(over, self._batch.episodes.draw(list(compress(self._rngs, over.tolist()))))

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch, actions = self._batch, checked_action(actions, self.action_names, self.num_envs)
        moving = ~self._over()
        if not moving.all():
            if not self._begun or self.autoreset_mode is AutoresetMode.DISABLED:
                raise ResetNeeded("A day is over, or has not begun. Call reset() before step().")
            self._begin_anew(~moving)
        observations, rewards, costs = batch.advance(actions, moving)
        over, info = self._over(), _masked(batch.describe(), self._all)
        if moving.any():
            info |= _masked({"cost": costs}, moving)
        if over.any():
            metrics = batch.metrics(over)
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._restart_now(over, observations, costs, metrics)
            else:
                info |= _masked(metrics, over)
        return observations, rewards, over, np.zeros(self.num_envs, bool), readable(info, self.autoreset_mode)

    def _restart_now(
        self, over: Array, observations: Array, costs: Array, metrics: dict[str, Array]
    ) -> tuple[Array, dict[str, Any]]:
        final_obs = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(over):
            final_obs[index] = observations[index]
        final_info = _masked(self._batch.describe() | {"cost": costs * over} | metrics, over)
        self._begin_anew(over)
        info = _masked({"final_obs": final_obs, "final_info": final_info}, over)
        if not over.all():
            info |= _masked({"cost": costs * ~over}, ~over)
        return self._batch.observe(), info | _masked(self._batch.describe(), self._all)

    def render(self) -> Any:
        return None if self.render_mode is None else tuple(map(self._image, range(self.num_envs)))

    def _image(self, index: int) -> Array:
        from dcenv.envs.rendering import draw_day  # matplotlib is slow to import

        if not self._begun:
            raise ResetNeeded("No day has begun. Call reset() first.")
        batch, day = self._batch, self._batch.describe(index)["day"]
        return draw_day(self.scenario, day, batch.outcome(index, "analytic"), int(batch.slots[index]))
