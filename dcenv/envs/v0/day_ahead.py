"""`dcenv/DayAhead-v0`."""

from pathlib import Path
from typing import Any

from gymnasium.vector import AutoresetMode

from dcenv.envs.common.single import PlanningEnv
from dcenv.envs.common.spaces import Observations, checked_action, for_each_slot
from dcenv.envs.common.vector import LoopVectorEnv
from dcenv.envs.v0.decoder import DayDecoderV0
from dcenv.envs.v0.dispatch import rules_for, slot_action_names
from dcenv.envs.v0.episodes import DayPoolV0
from dcenv.model.arrays import Array
from dcenv.model.contract import Plan
from dcenv.model.metrics import VIOLATIONS
from dcenv.model.scenario import Scenario


class DayAheadEnv(PlanningEnv):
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
        self._pool = pool = DayPoolV0(scenario, **arguments)
        self._rules = rules_for(pool.fleet, day_ahead=True)
        names = DayDecoderV0(pool.recent_briefing(pool.pool[0]), pool.scaling, self._rules).names
        space = Observations(names, pool.scaling, pool.days, day_ahead=True)
        super().__init__(pool, space, for_each_slot(pool.fleet, slot_action_names(pool.fleet)), render_mode)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        day, self._shock = self._choose(seed, options)
        self._run, self._outcome = self._pool.run(day, 1, self._seed), None
        self._decoder = DayDecoderV0(self._run.briefing(), self._pool.scaling, self._rules)
        self._info, self._running = self._pool.describe(day, self._shock), True
        return self._decoder.observation.copy(), dict(self._info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._require_running()
        metrics, self._running = self._settle(action, self._shock)[1].metrics, False
        info = {**self._info, "cost": sum(metrics[name] for name in VIOLATIONS), **metrics}
        return self._decoder.observation.copy(), -metrics["total_cost"], True, False, info

    def decode(self, action: Any) -> Plan:
        """The plan that an action stands for on this day."""
        self._require_reset()
        return self._decoder.decide(checked_action(action, self.action_names))


def make_vector(
    num_envs: int = 1,
    scenario: str | Path | Scenario = "paper",
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **arguments: Any,
) -> LoopVectorEnv:
    """A step is a whole day, so a loop costs little."""
    return LoopVectorEnv.of(DayAheadEnv, num_envs, autoreset_mode, {"scenario": scenario, **arguments})
