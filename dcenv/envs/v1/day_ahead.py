"""`dcenv/DayAhead-v1`."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv

from dcenv.envs.base import DataCenterEnv
from dcenv.envs.v1.actions import ActionLayout
from dcenv.envs.v1.decoder import DayDecoder, day_names
from dcenv.envs.v1.episodes import EpisodeSource, with_config
from dcenv.envs.v1.rewards import TERMS, entries
from dcenv.envs.v1.vector import looped
from dcenv.model.arrays import Array
from dcenv.model.bill import peak_price
from dcenv.model.contract import Briefing, History, Outcome, Plan
from dcenv.model.metrics import VIOLATIONS
from dcenv.sim.run import CALM


class DayAheadEnvV1(DataCenterEnv):
    """Plan days on end for a fleet of data centers, one day a step, `lead_hours` before each begins.

    ## Action

    That of `IntradayEnvV1` for each slot in turn, named `name@slot`. With `action_form="dict"`, each group is
    by slot and member. Every action decodes to a plan within the hard limits, which `decode` returns. These
    differ, as nothing is seen before the day:

    - All work is a guess, so `headroom_training` applies to all of it.
    - `commit` applies to each slot.
    - `peak` alone sets the cap, even below the month's peak.
    - On a run's last day, batteries return to `soc_start` whatever `battery` asks.

    `step` also takes a `dcenv.Plan`, and `history` and `briefing` are what a policy needs to make one.

    ## Observation

    A float32 `Box(-10, 10)`; `observation_names` lists the entries, which mean what they do in
    `IntradayEnvV1`. First come the calendar and the state, as it is foreseen for the day's start: the month's
    peak, the backlog, the batteries and the running instances. Then come each slot's forecasts and costs.

    ## Reward, start, end, info and arguments

    As in `IntradayEnvV1`. Every step has `metrics`, and its `costs` are the day's three violation rates.
    """

    def __init__(self, scenario: Any = "paper", **arguments: Any) -> None:
        arguments = with_config(scenario, arguments)
        render_mode = arguments.pop("render_mode", None)
        self._source = source = EpisodeSource(**arguments)
        self._layout = ActionLayout(source.fleet, whole_day=True)
        space = source.space(day_names(source.fleet), day_ahead=True)
        super().__init__(source, space, self._layout.names, render_mode)
        self.action_space = self._layout.space(source.action_form, space)
        self.episode_days, self._seed, self._pool = source.episode_days, 0, source.pools[0]
        self._outcome: Outcome | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._episode = episode = self._source.choose(self.np_random, options or self._next_options)
        self._seed = self._seed if seed is None else seed
        self._pool, self._outcome = self._source.pools[episode.scenario], None
        self.scenario, self._run = (
            self._pool.scenario,
            self._pool.run(episode.day, self.episode_days, self._seed),
        )
        self._info, self._running = self._source.describe(*episode), True
        return self._observe_the_day(), dict(self._info)

    def _observe_the_day(self) -> Array:
        self._decoder = DayDecoder(self._run.briefing())
        return self._decoder.observe()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._require_running()
        plan = action if isinstance(action, Plan) else self.decode(action)
        source, fleet, run = self._source, self._pool.fleet, self._run
        scenario, first, shock = self._episode
        run.check(plan)
        self._outcome = outcome = run.step(plan, shocks=self._pool.shocks[shock])
        metrics, start = outcome.metrics, run.state.start()
        rent = float(peak_price(fleet, 1, start.days_in_month) @ start.peak_kw) if start else 0.0
        amounts = [metrics[name] for name in (*TERMS, "carbon_kg", "water_l")]
        amounts += [
            metrics["slo_miss_share"] * metrics["requests"],
            rent,
            float(outcome.flows["training_kw"].sum() * fleet.slot_hours),
            float(
                (outcome.flows["stored_kwh"][:, -1] - (start.stored_kwh if start else fleet.start_kwh)).sum()
            ),
            *(metrics[name] for name in VIOLATIONS),
        ]
        self._info = source.describe(scenario, run.index, shock)
        info = self._info | entries(amounts) | {"metrics": dict(metrics)}
        if not (over := run.index == first + self.episode_days - 1):
            run.midnight(plan, {CALM: outcome})
        observation = self._decoder.observe(outcome.end) if over else self._observe_the_day()
        self._running, reward = not over, source.reward(np.array([amounts])).item()
        return observation, reward, over and not source.joined, over and source.joined, info

    def decode(self, action: Any) -> Plan:
        """The plan that an action stands for on this day."""
        self._require_reset()
        return self._decoder.decide(self._layout.flat(action))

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
        return copy.deepcopy(self._outcome)  # the next day starts from it

    def _so_far(self) -> tuple[Outcome | None, int]:
        return self._outcome, self._pool.fleet.slots * (self._outcome is not None)


def make_vector(
    num_envs: int = 1,
    scenario: Any = "paper",
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **arguments: Any,
) -> VectorEnv:
    """A step is a whole day, so a loop costs little."""
    return looped(DayAheadEnvV1, num_envs, autoreset_mode, with_config(scenario, arguments))
