"""What the vector environments that step in one compiled loop share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv

from dcenv.envs.base import EnvAttributes
from dcenv.envs.episodes import RENDERING, check_count, for_each, options_of
from dcenv.model.arrays import Array


class CompiledVectorEnv(VectorEnv, EnvAttributes):
    def __init__(self, num_envs: int, autoreset_mode: AutoresetMode | str) -> None:
        check_count(num_envs)
        self.num_envs, self.autoreset_mode = num_envs, AutoresetMode(autoreset_mode)
        self.metadata = {**RENDERING, "autoreset_mode": self.autoreset_mode}
        self._rngs = [np.random.default_rng() for _ in range(num_envs)]
        self._all, self._begun = np.ones(num_envs, bool), False

    def _draw(
        self, seed: int | list[int | None] | None, options: dict[str, Any] | None, choose: Callable[..., Any]
    ) -> tuple[Array, list[Any], dict[int, int]]:
        """For `reset`: which environments begin, an episode for each, and the seeds that were given."""
        named = {name: for_each(name, value, self.num_envs) for name, value in (options or {}).items()}
        mask = np.array(named.pop("reset_mask", self._all), bool)
        if not self._begun and not mask.all():
            raise ResetNeeded("Reset every environment once, before any reset_mask.")
        if isinstance(seed, int):
            super().reset(seed=seed)
            seed = list(range(seed, seed + self.num_envs))
        seeds, chosen, given = for_each("seed", seed, self.num_envs), [], {}
        for index in np.flatnonzero(mask).tolist():
            if seeds[index] is not None:
                self._rngs[index], given[index] = seeding.np_random(seeds[index])
            chosen.append(choose(self._rngs[index], options_of(named, index)))
        return mask, chosen, given
