"""`dcenv/Intraday-v0`, single and as a vector."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from dcenv.envs.common.rendering import draw_day
from dcenv.envs.common.single import ONLY, DataCenterEnv, checked_render_mode
from dcenv.envs.common.spaces import checked_action
from dcenv.envs.common.vector import CompiledVectorEnv, masked
from dcenv.envs.v0.batch import BatchV0
from dcenv.envs.v0.episodes import DayPoolV0
from dcenv.model.arrays import Array
from dcenv.model.contract import Outcome
from dcenv.model.scenario import Scenario


class IntradayEnv(DataCenterEnv):
    """Run a fleet of data centers through a day, one slot a step, at the least cost.

    The evening before, the environment forecasts the day from the last four weeks, splits the load among the
    sites by merit order (spare renewables, then the cheapest grid), and commits to the energy that this
    would draw. Each step decides a slot before its demand and renewables are seen. "Expected" below is the
    forecast, corrected by the day's earlier slots.

    ## Action

    A `Box(-1, 1)`; `action_names` lists the entries. Values outside it are clipped. Every action keeps the
    hard limits, and load that does not fit a site's GPUs or power goes to the cheapest with room.

    | entry | −1 | 0 | +1 |
    |---|---|---|---|
    | `headroom:inference`: capacity above the expected rates | none | 12.5% | 100% |
    | `headroom:training`: GPUs above the work expected to arrive | none | 50% | 400% |
    | `headroom:power`: expected renewables not counted on | none | 25% | all |
    | `route_inference:<site>`, `route_training:<site>`: added to the site's `share` | none here | as committed | most here |
    | `release:<class>`: work sent to run before it is due | none | 75% | all |
    | `battery:<site>` | full discharge | idle | full charge |

    ## Observation

    A float32 `Box(-10, 10)`; `observation_names` lists the entries. "Usual" is the training days' mean, and
    power is in units of a site's usual load.

    | entry | meaning |
    |---|---|
    | `time`, `time_sin`, `time_cos`, `weekend` | the share of the day gone, and the calendar |
    | `cost_level` | the log of the day's mean energy cost, carbon priced in, over the usual |
    | `cost:<site>` | the slot's energy cost less the day's mean, in halves of that mean |
    | `cost_soon:<site>`, `cost_later:<site>` | how much higher it is in the next 3 hours, and the rest of the day |
    | `carbon:<site>` | carbon intensity over the usual, less 1 |
    | `share:<site>`, `committed:<site>` | the site's share of the load, and its grid power, as committed |
    | `renewable:<site>` | expected renewable power |
    | `training:<class>`, `inference` | expected demand over the usual, less 1 |
    | `renewable_surprise:<site>`, `training_surprise:<class>`, `inference_surprise` | expected less forecast, × 5 |
    | `inference_last_error` | the last slot's real demand less the expected, × 5 |
    | `stored:<site>` | energy gained since the day began, in halves of the battery's range |
    | `queued:<site>` | work that waits at the site for GPUs, in usual slots of all work |
    | `waiting:<class>` | work held back, as a share of what its delay usually allows |
    | `due:<class>` | held work that must run in this slot, in usual slots |

    ## Reward

    Minus what the slot adds to `total_cost`, so a day's rewards add up to minus its `total_cost`. That is
    energy and carbon, a premium on each kWh above or below the commitment, and penalties for unserved energy,
    late work and excess requests. The last slot pays for undone work, and to refill a low battery.

    ## Start and end

    `reset` draws a day of the split, and one of `shocks`. `options={"day": "2021-08-01", "shock": "none"}`
    names either; a named day may lie in either split. An episode terminates after the day's last slot, and
    is never truncated.

    ## Info

    `day`, `split` and `shock` always. After a step, `cost`: the constraint cost, never negative, which adds
    up over the day to the sum of the three violation rates. After the last step, every metric of `days.csv`
    that the simulator gives; `outcome` then holds the flows and the plan as operated.

    ## Arguments

    | argument | default | meaning |
    |---|---|---|
    | `scenario` | `"paper"` | a built-in's name, a path or a `Scenario` |
    | `split` | `"train"` | or `"test"`; `days` lists the days that are drawn |
    | `test_days` | the last 40% | as in `compare` |
    | `shuffle_seed` | None | draw the test days as `compare(split="shuffle", seed=...)` does |
    | `engine`, `every_request` | `"analytic"` | another engine simulates the finished day's requests, with the last seed given to `reset`; only latency metrics change |
    | `shocks` | None | a shock as `stress` takes it, or a list to draw from |
    | `carbon_price`, `ttft_slack`, `slo_percentile`, `battery_scale`, `battery_kwh` | the scenario's | as in `compare` |
    | `render_mode` | None | or `"rgb_array"` |
    """  # noqa: E501

    def __init__(
        self, scenario: str | Path | Scenario = "paper", render_mode: str | None = None, **arguments: Any
    ) -> None:
        pool = DayPoolV0(scenario, **arguments)
        self._batch = batch = BatchV0(pool, 1)
        super().__init__(pool, batch.space, batch.action_names, render_mode)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        episode = self._choose(seed, options)
        self._batch.begin(ONLY, [episode])
        self._info, self._running = self._source.describe(*episode), True
        return self._batch.observe()[0], dict(self._info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._require_running()
        batch = self._batch
        step = batch.advance(checked_action(action, self.action_names)[None], ONLY)
        info = {**self._info, "cost": step.costs.item()}
        self._running = batch.slots.item() < self.scenario.fleet.slots
        if not self._running:
            info |= {name: values.item() for name, values in batch.metrics(ONLY, [self._seed]).items()}
        return step.observations[0], step.rewards.item(), not self._running, False, info

    @property
    def outcome(self) -> Outcome:
        """The day that has just ended."""
        if self._running or not self._info:
            raise ResetNeeded("There is no outcome until a day has ended.")
        return self._batch.outcome(0, self._seed)

    def _so_far(self) -> tuple[Outcome, int]:
        return self._batch.outcome(0, engine="analytic"), self._batch.slots.item()


class IntradayVectorEnv(CompiledVectorEnv):
    """`num_envs` copies of `IntradayEnv`, with the numbers that `SyncVectorEnv` over them would give.

    It takes their arguments, `autoreset_mode` and `threads`. `reset(seed=s)` seeds them `s`, `s + 1`, ...
    The option `reset_mask` picks which to reset, and `day` and `shock` may each be a list with one for each.
    """

    _batch: BatchV0

    def __init__(
        self,
        num_envs: int = 1,
        scenario: str | Path | Scenario = "paper",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        **arguments: Any,
    ) -> None:
        self.render_mode, pool = checked_render_mode(render_mode), DayPoolV0(scenario, **arguments)
        super().__init__(pool, BatchV0(pool, num_envs, threads), autoreset_mode)

    def _draw(self, rngs: list[np.random.Generator]) -> Array:
        return self._source.draw(rngs)

    def _advance(self, actions: Array, moving: Array) -> tuple[Array, Array, Array]:
        return self._batch.advance(actions, moving)

    def _step_info(self, step: Array, present: Array) -> dict[str, Any]:
        """`step` has the constraint costs."""
        info, over = masked({"cost": step * present}, present), self._batch.over
        return info | masked(self._batch.metrics(over, self._seeds), over) if over.any() else info

    def render(self) -> Any:
        return None if self.render_mode is None else tuple(map(self._image, range(self.num_envs)))

    def _image(self, index: int) -> Array:
        if not self._begun:
            raise ResetNeeded("No day has begun. Call reset() first.")
        batch, day = self._batch, self._batch.describe()["day"][index]
        return draw_day(self.scenario, day, batch.outcome(index, engine="analytic"), int(batch.slots[index]))
