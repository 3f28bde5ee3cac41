"""`dcenv/DayAhead-v0`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from dcenv.envs.actions import checked_action, day_action_names
from dcenv.envs.base import DataCenterEnv
from dcenv.envs.decoding.day_plan import decode_plan, look_ahead
from dcenv.envs.decoding.v0_rules import rules_for
from dcenv.envs.episodes import Episode, Episodes, check_count, for_each, options_of
from dcenv.envs.observations import Observations
from dcenv.envs.observing.features import day_observation
from dcenv.envs.torchrl_infos import readable
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, History, Outcome, Plan
from dcenv.model.metrics import VIOLATIONS
from dcenv.model.scenario import Scenario
from dcenv.scenario.loading import load_scenario
from dcenv.sim.day import simulate


class DayAheadEnv(DataCenterEnv):
    """Plan a whole day for a fleet of data centers the evening before, in one step.

    The environment forecasts the day from the last four weeks, and splits the load among the sites by merit
    order (spare renewables, then the cheapest grid). An action adjusts that, slot by slot.

    ## Action

    A `Box(-1, 1)` with these entries for each slot in turn; `action_names` lists them as `name@slot`. Values
    outside it are clipped. Every action decodes to a plan within the hard limits, which `decode` returns.

    | entry | −1 | 0 | +1 |
    |---|---|---|---|
    | `headroom:inference`: capacity above the forecast rates | none | 25% | 200% |
    | `headroom:training`: GPUs above the forecast work | none | 50% | 400% |
    | `headroom:power`: forecast renewables that grid power is bought to cover | none | 25% | all |
    | `route_inference:<site>`, `route_training:<site>`: added to the site's `share` | none here | merit order | most here |
    | `release:<class>`: work sent to run before it is due | none | 75% | all |
    | `battery:<site>`, as far as it can still end the day where it began | full discharge | idle | full charge |

    `step` also takes a `dcenv.Plan`. With `history` and `briefing`, any policy runs through the environment
    and gets the numbers of `compare` under the same seed and engine:

        env = gymnasium.make("dcenv/DayAhead-v0", split="test", engine="events").unwrapped
        policy.fit(env.history, seed=0)
        policy.calibrate(dcenv.Settings())
        for day in env.days:
            env.reset(seed=0, options={"day": day})
            *_, info = env.step(policy.plan(env.briefing))

    ## Observation

    A float32 `Box(-10, 10)`; `observation_names` lists the entries. After the first two, each comes once for
    each slot. "Usual" is the training days' mean.

    | entry | meaning |
    |---|---|
    | `weekend` | 1 on Saturday and Sunday |
    | `cost_level` | the log of the day's mean energy cost, carbon priced in, over the usual |
    | `cost:<site>` | the slot's energy cost less the day's mean, in halves of that mean |
    | `carbon:<site>` | carbon intensity over the usual, less 1 |
    | `renewable:<site>` | forecast renewable power over a site's usual load |
    | `share:<site>` | the site's share of the load by merit order |
    | `training:<class>`, `inference` | forecast demand over the usual, less 1 |

    ## Reward

    Minus the day's `total_cost`.

    ## Start and end

    `reset` draws a day of the split, and one of `shocks`. `options={"day": "2021-08-01", "shock": "none"}`
    names either; a named day may lie in either split. No state passes from day to day, so an episode
    terminates after its one step, which repeats the observation. It is never truncated.

    ## Info

    `day`, `split` and `shock` always. After the step, every metric of `days.csv` that the simulator gives,
    and `cost`: the constraint cost, which is the sum of the three violation rates. `outcome` has the flows.

    ## Arguments

    Those of `IntradayEnv`, and `epsilon` (0.1), which only goes into the briefing's settings.
    """  # noqa: E501

    def __init__(
        self, scenario: str | Path | Scenario = "paper", render_mode: str | None = None, **arguments: Any
    ) -> None:
        self._episodes = episodes = Episodes(scenario, **arguments)
        self._rules = rules_for(episodes.fleet, day_ahead=True)
        self._seed = 0
        names = self._begin(Episode(episodes.pool[0], 0))
        space = Observations(names, episodes.scaling, episodes.days, day_ahead=True)
        super().__init__(episodes, space, day_action_names(episodes.fleet), render_mode)

    def _begin(self, episode: Episode) -> list[str]:
        """Turn to an episode, and return the observation's names."""
        self._episode = episode
        self._outcome: Outcome | None = None
        self._ahead = look_ahead(self._episodes.short_briefing(episode.day), self._rules)
        names, self._observation = day_observation(self._ahead, self._rules, self._episodes.scaling)
        return names

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._begin(self._episodes.choose(self.np_random, options or self._next_options))
        self._seed = self._seed if seed is None else seed
        self._info, self._running = self._episodes.describe(*self._episode), True
        return self._observation.copy(), dict(self._info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._require_running()
        plan = action if isinstance(action, Plan) else self.decode(action)
        options, (day, shock) = self._episodes.options, self._episode
        self._outcome = simulate(
            self.scenario.fleet,
            self.scenario.day(day),
            plan,
            engine=options.engine,
            seed=self._seed,
            shocks=self._episodes.shocks[shock],
            every_request=options.every_request,
        )
        self._running, metrics = False, self._outcome.metrics
        info = {**self._info, "cost": sum(metrics[name] for name in VIOLATIONS), **metrics}
        return self._observation.copy(), -metrics["total_cost"], True, False, info

    def decode(self, action: Any) -> Plan:
        """The plan that an action stands for on this day."""
        self._require_reset()
        return decode_plan(self._ahead, self._rules, checked_action(action, self.action_names))

    @property
    def history(self) -> History:
        """The training days, for a policy's `fit`."""
        return self._episodes.history()

    @property
    def briefing(self) -> Briefing:
        """What a policy is told about this day."""
        self._require_reset()
        settings = replace(self._episodes.options.settings(), seed=self._seed)
        return self.scenario.briefing(self._episode.day, settings)

    @property
    def outcome(self) -> Outcome:
        """The day that has just ended."""
        if self._outcome is None:
            raise ResetNeeded("There is no outcome until a day has ended.")
        return self._outcome

    def _so_far(self) -> tuple[Outcome | None, int]:
        return self._outcome, 0 if self._running else self.scenario.fleet.slots


class LoopVectorEnv(SyncVectorEnv):
    """Among the options of `reset`, `day` and `shock` may each be a list with one for each environment."""

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        named = {name: for_each(name, value, self.num_envs) for name, value in (options or {}).items()}
        shared = {"reset_mask": np.array(named.pop("reset_mask"), bool)} if "reset_mask" in named else None
        # `SyncVectorEnv` gives all its environments the same options.
        own = [options_of(named, index) for index in range(self.num_envs)]
        self.set_attr("_next_options", own)
        try:
            observations, info = super().reset(seed=seed, options=shared)
        finally:
            self.set_attr("_next_options", {})
        return observations, readable(info, self.autoreset_mode)

    def step(self, actions: Any) -> Any:
        *results, info = super().step(actions)
        return *results, readable(info, self.autoreset_mode)


def make_vector(
    num_envs: int = 1,
    scenario: str | Path | Scenario = "paper",
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **arguments: Any,
) -> LoopVectorEnv:
    """Single environments that share one loaded scenario. A step is a whole day, so a loop costs little."""
    check_count(num_envs)
    make = partial(DayAheadEnv, load_scenario(scenario), **arguments)
    return LoopVectorEnv([make] * num_envs, autoreset_mode=autoreset_mode)
