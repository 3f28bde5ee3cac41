"""Any policy's episodes in `Intraday-v1`, for imitation and offline RL."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
import numpy as np

from dcenv.envs.agents.nearest import NearestActions
from dcenv.envs.making import needing
from dcenv.envs.v1.intraday import IntradayEnvV1
from dcenv.envs.v1.rewards import MEASURES, TERMS
from dcenv.evaluation.registry import NamedPolicy, Policies, PolicySettings, enter
from dcenv.evaluation.tasks import PolicyFailure, RunSetup, calibrate, fit, try_day
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, PolicyError
from dcenv.model.splits import TrainTestSplit
from dcenv.sim.ledger import plan_decisions
from dcenv.sim.settlement.state import Decision
from dcenv.workers.base import TaskPayload


@dataclass(frozen=True, eq=False)
class Demonstrations:
    """What `demonstrate` returns."""

    policy: str
    exact: bool
    episodes: list[dict[str, Any]]
    """Each has its first `day`, and by step `observations` (one more), `actions`, `rewards`, `terminations`,
    `truncations`, and `infos` with `terms`, `costs` and the measures."""
    env: IntradayEnvV1

    def to_minari(self, dataset_id: str, **metadata: Any) -> Any:
        """Write a Minari dataset, as `operator/mpc-v0`, and return it. It needs the extra `offline`."""
        minari = needing("minari", "offline")
        from minari.data_collector import EpisodeBuffer

        buffers = [
            EpisodeBuffer(
                id=number,
                options={"day": episode["day"]},
                infos=_from_reset(episode["infos"]),
                **{name: values for name, values in episode.items() if name not in ("day", "infos")},
            )
            for number, episode in enumerate(self.episodes)
        ]
        how = "The policy's own decisions were run" if self.exact else "The actions were run"
        about = (
            f"{self.policy} on {self.env.scenario.title}. Each action is the nearest to its decision. {how}."
        )
        given = {"algorithm_name": self.policy, "description": about, "requirements": ["dcenv"]} | metadata
        spaces = {"observation_space": self.env.observation_space, "action_space": self.env.action_space}
        try:
            return minari.create_dataset_from_buffers(
                dataset_id, buffers, env=self._spec(), **spaces, **given
            )
        except ValueError as error:
            raise InputError(f"The dataset {dataset_id!r} cannot be written: {error}") from None

    def _spec(self) -> Any:
        """How to make the environment again, if its arguments are plain enough to be stored."""
        spec = self.env.spec
        if spec is None:
            return None
        days = {"days": list(self.env.days)} if spec.kwargs.get("days") is not None else {}
        spec = replace(spec, kwargs=spec.kwargs | days)
        try:
            spec.to_json()
        except (TypeError, ValueError):
            return None
        return spec


def _from_reset(infos: Any) -> Any:
    """Minari has an `info` for the reset too."""
    return (
        {name: _from_reset(one) for name, one in infos.items()}
        if isinstance(infos, dict)
        else np.append(0.0, infos)
    )


def demonstrate(
    policy: Policies, env: gymnasium.Env, *, exact: bool = True, settings: PolicySettings | None = None
) -> Demonstrations:
    """Run a policy through the days of an `Intraday-v1` environment, in episodes that do not overlap.

    The policy learns from the days before the first, so leave it enough: `days=slice(200, None)`. Days that
    are too few for a last episode are left out.

    A policy can decide things that no action can, so each action is the one that comes nearest. With `exact`,
    the environment runs the policy's own decisions, and the rewards are those of `compare`. Without, it runs
    the actions, so that replaying them gives the same episode. That can cost far more than the policy, and
    even more than the zero action: a commitment can be followed only roughly, and the imbalance is paid for.

    A yardstick that takes whole jobs for a fluid, as `oracle` does, is refused where a scenario has them.
    """
    bare = getattr(env, "unwrapped", None)
    if not isinstance(bare, IntradayEnvV1):
        raise InputError("demonstrate takes one environment: gymnasium.make('dcenv/Intraday-v1', ...).")
    pool, *more = bare._source.pools
    if more or any(pool.shocks):
        raise InputError("demonstrate takes an environment with one scenario, and no shocks.")
    named, *others = enter(policy, settings)
    if others:
        raise InputError(f"demonstrate takes one policy, and {1 + len(others)} were given.")
    if named.traits.fluid_jobs and pool.fleet.spec.has_jobs:
        raise InputError(
            f"{named.label} takes whole jobs for a fluid, so it cannot run them in this environment. "
            "Show another policy, or make the environment with scenario.as_fluid()."
        )
    length = bare.episode_days
    runs = [
        np.array(part[at : at + length])
        for part in pool.stretches()
        for at in range(0, len(part) - length + 1, length)
    ]
    train = np.arange(max(0, runs[0][0] - pool.fleet.spec.lead_days))
    setup = RunSetup(
        pool.scenario,
        replace(pool.options, engine="analytic", every_request=False),
        TrainTestSplit(train, runs[0]),
    )
    [fitted] = fit(TaskPayload(setup, "setup"), TaskPayload(named.policy, named.label))
    ready = _answer(named, None, calibrate(TaskPayload(setup, "setup"), _answer(named, None, fitted)[0]))
    episodes = []
    for days in runs:
        decided = _decide(replace(setup, split=TrainTestSplit(train, days)), named, ready)
        bought_kw, decisions = map(list, zip(*decided, strict=True))
        episodes.append(_follow(bare, exact, str(pool.dates[days[0]]), bought_kw, decisions))
    return Demonstrations(named.label, exact, episodes, bare)


def _answer(named: NamedPolicy, day: str | None, answer: Any) -> Any:
    if isinstance(answer, PolicyFailure):
        raise PolicyError(answer.describe(named.label, day))
    return answer


def _decide(
    setup: RunSetup, named: NamedPolicy, policy: TaskPayload
) -> Iterator[tuple[Array, list[Decision]]]:
    """Each day's commitment and decisions, as `compare` has the policy make them."""
    scenario, traits, state = setup.scenario, named.traits_on(setup.scenario.fleet), None
    for day in setup.split.test.tolist():
        tried = try_day(TaskPayload(setup, "setup"), policy, day, traits, state, [])
        result = _answer(named, str(scenario.date_of(day)), tried)
        yield result.bought_kw, plan_decisions(scenario.fleet, result.closeup.plan, result.began_from)
        state, policy = result.state, result.successor or policy


def _follow(
    env: IntradayEnvV1, exact: bool, day: str, bought_kw: list[Any], decisions: list[Any]
) -> dict[str, Any]:
    observation = env.reset(options={"day": day})[0]
    nearest, steps = NearestActions(env, exact), []
    while env._running:
        action, results = nearest.step(bought_kw, decisions)
        steps.append((action, *results))
    actions, observations, rewards, terminations, truncations, infos = zip(*steps, strict=True)
    flat = np.array(actions)
    return {
        "day": day,
        "observations": np.array([observation, *observations]),
        "actions": flat if env._source.action_form == "flat" else env._batch.layout.grouped(flat),
        "rewards": np.array(rewards),
        "terminations": np.array(terminations),
        "truncations": np.array(truncations),
        "infos": {
            "terms": {name: np.array([info["terms"][name] for info in infos]) for name in TERMS},
            "costs": {name: np.array([info["costs"][name] for info in infos]) for name in infos[0]["costs"]},
            **{name: np.array([info[name] for info in infos]) for name in MEASURES},
        },
    }
