"""Many `dcenv/Intraday-v1` environments, stepped in one compiled loop."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from dcenv.envs.compiled_vector import CompiledVectorEnv
from dcenv.envs.day_ahead import LoopVectorEnv
from dcenv.envs.episodes import check_count
from dcenv.envs.threads import check_threads
from dcenv.envs.torchrl_infos import readable
from dcenv.envs.v1.batch import Batch, Step, rows_of
from dcenv.envs.v1.episodes import EpisodeSource, with_config
from dcenv.envs.v1.intraday import IntradayEnvV1
from dcenv.envs.v1.rewards import entries
from dcenv.model.arrays import Array


def _masked(values: dict[str, Any], present: Array) -> dict[str, Any]:
    """Gymnasium pairs each key of a vector `info` with `_key`, which says who has it."""
    present = present.copy()
    nested = {name: _masked(one, present) for name, one in values.items() if type(one) is dict}
    return values | nested | dict.fromkeys([f"_{name}" for name in values], present)


class IntradayVectorEnvV1(CompiledVectorEnv):
    """`num_envs` copies of `IntradayEnvV1`, with the numbers that `SyncVectorEnv` over them would give.

    It takes their arguments, `autoreset_mode` and `threads`. `reset(seed=s)` seeds them `s`, `s + 1`, ...
    The option `reset_mask` picks which to reset, and each of the others may be a list with one for each.
    """

    def __init__(
        self, num_envs: int, autoreset_mode: AutoresetMode | str, threads: int = 1, **arguments: Any
    ) -> None:
        super().__init__(num_envs, autoreset_mode)
        self._source = source = EpisodeSource(**arguments)
        self._batch = batch = Batch(source, num_envs, threads)
        self.single_observation_space = space = source.space(batch.names, day_ahead=False)
        self.single_action_space = batch.layout.space(source.action_form, space)
        self._describe(source, space, batch.layout.names)
        self.observation_space = batch_space(space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.episode_days = source.episode_days
        self.last_step: Step | None = None

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask, chosen, _ = self._draw(seed, options, self._source.choose)
        self._batch.begin(mask, chosen)
        self._begun = True
        return self._batch.observe(), readable(_masked(self._batch.describe(), mask), self.autoreset_mode)

    def snapshot(self) -> dict[str, Array]:
        """The state of every episode, for `restore`. The draws of later episodes are not part of it."""
        return self._batch.snapshot()

    def restore(self, snapshot: dict[str, Array], index: int | None = None) -> None:
        """Take up a snapshot of this or a like environment. With `index`, all episodes become that one."""
        self._batch.restore(snapshot, index)
        self._begun = True

    def _begin_anew(self, over: Array) -> None:
        choose, rngs = self._source.choose, self._rngs
        self._batch.begin(over, [choose(rngs[index]) for index in np.flatnonzero(over).tolist()])

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch, actions = self._batch, self._batch.layout.flat(actions, self.num_envs)
        moving = ~batch.over
        if not (all_move := moving.all()):
            if not self._begun or self.autoreset_mode is AutoresetMode.DISABLED:
                raise ResetNeeded("An episode is over, or has not begun. Call reset() before step().")
            self._begin_anew(~moving)
        described, step = batch.describe(), batch.advance(actions, moving)
        if all_move:
            rewards = self._source.reward(step.amounts)
        else:
            rewards = np.zeros(self.num_envs)
            rewards[moving] = self._source.reward(step.amounts[moving])
        self.last_step, observations, over = step, batch.observe(), batch.over
        if self.autoreset_mode is AutoresetMode.SAME_STEP and over.any():
            final_obs = np.full(self.num_envs, None, object)
            for index in np.flatnonzero(over):
                final_obs[index] = observations[index]
            ended = {name: np.where(over, values, np.array(None)) for name, values in described.items()}
            final_info = _masked(ended, over) | _step_info(step, over)
            self._begin_anew(over)
            described = {name: np.where(over, new, described[name]) for name, new in batch.describe().items()}
            observations, info = batch.observe(), _step_info(step, ~over)
            info |= {"final_obs": final_obs, "final_info": final_info}
            info |= {"_final_obs": over.copy(), "_final_info": over.copy()}
        else:
            info = _step_info(step, moving)
        ends = (np.zeros(self.num_envs, bool), over)
        terminated, truncated = ends if self._source.joined else ends[::-1]
        info = readable(_masked(described, self._all) | info, self.autoreset_mode)
        return observations, rewards, terminated, truncated, info


def _step_info(step: Step, present: Array) -> dict[str, Any]:
    if not present.any():
        return {}
    info = _masked(entries(step.amounts.T if present.all() else step.amounts.T * present), present)
    if step.metrics and (ended := step.day_ended & present).any():
        info |= _masked({"metrics": {name: values * ended for name, values in step.metrics.items()}}, ended)
    return info


class _LoopedIntraday(LoopVectorEnv):
    """It has the snapshots of `IntradayVectorEnvV1`."""

    def snapshot(self) -> dict[str, Array]:
        parts = self.call("snapshot")
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def restore(self, snapshot: dict[str, Array], index: int | None = None) -> None:
        envs: list[Any] = self.envs
        for place, row in enumerate(rows_of(snapshot, index, self.num_envs)):
            envs[place].restore(snapshot, row)
            self._env_obs[place] = envs[place]._observation.copy()
            self._autoreset_envs[place] = not envs[place]._running


def looped(
    kind: type, num_envs: int, autoreset_mode: AutoresetMode | str, arguments: dict[str, Any]
) -> VectorEnv:
    """Single environments that share their loaded scenarios."""
    check_count(num_envs)
    loaded = kind(**arguments)._arguments["scenario"]
    vector = _LoopedIntraday if kind is IntradayEnvV1 else LoopVectorEnv
    return vector(
        [partial(kind, **arguments | {"scenario": loaded})] * num_envs, autoreset_mode=autoreset_mode
    )


def make_vector(
    num_envs: int = 1,
    scenario: Any = "paper",
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **arguments: Any,
) -> VectorEnv:
    """The compiled loop neither draws nor simulates single requests, so those run one by one, unthreaded."""
    arguments = with_config(scenario, arguments)
    check_threads(threads := arguments.pop("threads", 1))
    if arguments.get("render_mode") or arguments.get("engine", "analytic") != "analytic":
        return looped(IntradayEnvV1, num_envs, autoreset_mode, arguments)
    arguments.pop("render_mode", None)
    return IntradayVectorEnvV1(num_envs, autoreset_mode, threads, **arguments)
