"""Many episodes side by side: in one compiled loop and on several threads, or as single environments."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import compress, pairwise
from numbers import Integral
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from gymnasium import Space
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from dcenv.envs.common.single import RENDERING, DaySource, EnvAttributes
from dcenv.envs.common.spaces import Actions, Observations, checked_action
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError

T = TypeVar("T")
_MOST_THREADS = 256


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, "dcenv")


def check_threads(threads: object) -> None:
    if not isinstance(threads, Integral) or not 1 <= int(threads) <= _MOST_THREADS:
        raise InputError(f"threads is {threads!r}; it must be a whole number from 1 to {_MOST_THREADS}.")


class Threads(Generic[T]):
    """Gives each thread an equal part of `count` episodes, and working space from `make_scratch`.

    No episode reads another, so the numbers are the same on any number of threads.
    """

    def __init__(self, count: int, threads: int, make_scratch: Callable[[], T]) -> None:
        check_threads(threads)
        ends = sorted({count * part // threads for part in range(threads + 1)})
        self.parts = [(first, stop, make_scratch()) for first, stop in pairwise(ends)]

    def run(self, work: Callable[[int, int, T], None]) -> None:
        """Call `work(first, stop, scratch)` for every part, and wait for all."""
        if len(self.parts) == 1:
            return work(*self.parts[0])
        others = [_helpers(os.getpid()).submit(work, *part) for part in self.parts[1:]]
        try:
            work(*self.parts[0])
        finally:
            for one in others:
                one.result()


def check_count(num_envs: int) -> None:
    if num_envs < 1:
        raise InputError(f"num_envs is {num_envs}; it must be 1 or more.")


def for_each(name: str, value: Any, num_envs: int) -> Sequence[Any]:
    """An argument of a vector environment's `reset`, given once or as a list, with an entry for each."""
    if np.ndim(value) == 0:
        return [value] * num_envs
    if len(value) != num_envs:
        raise InputError(f"{name} has {len(value)} entries; give one, or {num_envs} as num_envs is.")
    return value


def _options_of(named: dict[str, Sequence[Any]], index: int) -> dict[str, Any]:
    """One environment's part of a vector's options. An entry of None leaves the choice to chance."""
    return {name: values[index] for name, values in named.items() if values[index] is not None}


def masked(values: dict[str, Any], present: Array) -> dict[str, Any]:
    """Gymnasium pairs each key of a vector `info` with `_key`, which says who has it."""
    present = present.copy()
    nested = {name: masked(one, present) for name, one in values.items() if type(one) is dict}
    return values | nested | dict.fromkeys([f"_{name}" for name in values], present)


class _TorchRLInfo(dict[str, Any]):
    """A vector's `info` whose PyTorch tree has only its numbers, under names such as `terms_energy_cost`.

    Under same-step autoreset, TorchRL maps over each `info` as a tree and makes a tensor of every entry,
    which fails on text and on nested dicts.
    """


def _numbers(info: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in info.items():
        if name == "final_info":
            found[name] = _numbers(value)
        elif isinstance(value, dict):
            found |= {f"{name}_{key}": one for key, one in _numbers(value).items()}
        elif name == "final_obs" or (value.dtype != object and not name.startswith("_")):
            found[name] = value
    return found


@cache
def _register() -> None:
    trees = sys.modules["torch.utils._pytree"]  # TorchRL has loaded it
    trees.register_pytree_node(
        _TorchRLInfo, lambda info: ([_numbers(info)], None), lambda parts, _: next(iter(parts))
    )


def _readable(info: dict[str, Any], mode: AutoresetMode) -> dict[str, Any]:
    if mode is not AutoresetMode.SAME_STEP or "torchrl" not in sys.modules:
        return info
    _register()
    return _TorchRLInfo(info)


class Batch(Protocol):
    """A version's intraday episodes. Arrays are by episode."""

    space: Observations
    action_names: tuple[str, ...]

    @property
    def over(self) -> Array: ...

    def begin(self, which: Array, chosen: Any) -> None:
        """Start the chosen episodes at the positions of a mask."""

    def observe(self) -> Array: ...

    def describe(self) -> dict[str, Array]:
        """The entries of `info` that say which day each episode is on."""


class CompiledVectorEnv(VectorEnv, EnvAttributes):
    """Gymnasium's vector interface over a `Batch`. A version says what a step does, and what it reports."""

    _truncates = False

    def __init__(self, source: DaySource, batch: Batch, autoreset_mode: AutoresetMode | str) -> None:
        self._batch, self.num_envs, self.autoreset_mode = (
            batch,
            len(batch.over),
            AutoresetMode(autoreset_mode),
        )
        self.metadata = {**RENDERING, "autoreset_mode": self.autoreset_mode}
        self._describe(source, batch.space, batch.action_names)
        self.single_observation_space, self.single_action_space = batch.space, self._action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._rngs = [np.random.default_rng() for _ in range(self.num_envs)]
        self._seeds = [0] * self.num_envs
        """For the engines that simulate single requests."""
        self._all, self._begun = np.ones(self.num_envs, bool), False

    def _action_space(self) -> Space:
        return Actions(self.action_names, self._batch.space)

    def _checked(self, actions: Any) -> Array:
        return checked_action(actions, self.action_names, self.num_envs)

    def _draw(self, rngs: list[np.random.Generator]) -> Any:
        """An episode with each generator."""
        return [self._source.choose(rng) for rng in rngs]

    def _advance(self, actions: Array, moving: Array) -> tuple[Array, Array, Any]:
        """Step the `moving` episodes. Return all observations and rewards, and a step for `_step_info`."""
        raise NotImplementedError

    def _step_info(self, step: Any, present: Array) -> dict[str, Any]:
        """What the step adds to the `info` of some episodes, of which there is one at least."""
        raise NotImplementedError

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        named = {name: for_each(name, value, self.num_envs) for name, value in (options or {}).items()}
        mask = np.array(named.pop("reset_mask", self._all), bool)
        if not self._begun and not mask.all():
            raise ResetNeeded("Reset every environment once, before any reset_mask.")
        if isinstance(seed, int):
            super().reset(seed=seed)
            seed = list(range(seed, seed + self.num_envs))
        seeds, chosen = for_each("seed", seed, self.num_envs), []
        for index in np.flatnonzero(mask).tolist():
            if seeds[index] is not None:
                self._rngs[index], self._seeds[index] = seeding.np_random(seeds[index])
            chosen.append(self._source.choose(self._rngs[index], _options_of(named, index)))
        self._batch.begin(mask, chosen)
        self._begun = True
        return self._batch.observe(), _readable(masked(self._batch.describe(), mask), self.autoreset_mode)

    def _begin_anew(self, over: Array) -> None:
        self._batch.begin(over, self._draw(list(compress(self._rngs, over.tolist()))))

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch, actions = self._batch, self._checked(actions)
        moving = ~batch.over
        if not moving.all():
            if not self._begun or self.autoreset_mode is AutoresetMode.DISABLED:
                raise ResetNeeded("An episode is over, or has not begun. Call reset() before step().")
            self._begin_anew(~moving)
        described, (observations, rewards, step) = batch.describe(), self._advance(actions, moving)
        over, final = batch.over, {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and over.any():
            final_obs = np.full(self.num_envs, None, object)
            for index in np.flatnonzero(over):
                final_obs[index] = observations[index]
            ended = {name: np.where(over, values, np.array(None)) for name, values in described.items()}
            final = {"final_obs": final_obs, "final_info": masked(ended, over) | self._step_info(step, over)}
            final |= {"_final_obs": over.copy(), "_final_info": over.copy()}
            self._begin_anew(over)
            described = {name: np.where(over, new, described[name]) for name, new in batch.describe().items()}
            observations, moving = batch.observe(), ~over
        info = masked(described, self._all) | (self._step_info(step, moving) if moving.any() else {}) | final
        never = np.zeros(self.num_envs, bool)
        terminated, truncated = (never, over) if self._truncates else (over, never)
        return observations, rewards, terminated, truncated, _readable(info, self.autoreset_mode)


class LoopVectorEnv(SyncVectorEnv):
    """Among the options of `reset`, `day` and `shock` may each be a list with one for each environment."""

    @classmethod
    def of(cls, kind: type, num_envs: int, mode: AutoresetMode | str, arguments: dict[str, Any]) -> Self:
        """Single environments that share their loaded scenarios."""
        check_count(num_envs)
        loaded = kind(**arguments)._arguments["scenario"]
        return cls([partial(kind, **arguments | {"scenario": loaded})] * num_envs, autoreset_mode=mode)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        named = {name: for_each(name, value, self.num_envs) for name, value in (options or {}).items()}
        shared = {"reset_mask": np.array(named.pop("reset_mask"), bool)} if "reset_mask" in named else None
        # `SyncVectorEnv` gives all its environments the same options.
        own = [_options_of(named, index) for index in range(self.num_envs)]
        self.set_attr("_next_options", own)
        try:
            observations, info = super().reset(seed=seed, options=shared)
        finally:
            self.set_attr("_next_options", {})
        return observations, _readable(info, self.autoreset_mode)

    def step(self, actions: Any) -> Any:
        *results, info = super().step(actions)
        return *results, _readable(info, self.autoreset_mode)
