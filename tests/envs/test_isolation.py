"""An environment's state can be taken elsewhere, and nothing that it hands out leads back to it."""

import copy
import gc
import pickle
from dataclasses import is_dataclass

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import dcenv

INTRADAY = "dcenv/Intraday-v1"


def steps(env, count):
    results = [env.step(np.full(env.action_space.shape, 0.3)) for _ in range(count)]
    return [(seen, reward, info.get("metrics"), info["day"]) for seen, reward, *_, info in results]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["analytic", "events"])
@pytest.mark.parametrize("count", [None, 2])
def test_a_snapshot_goes_on_in_a_fresh_environment(count, engine, joined):
    def make():
        given = {"scenario": joined, "episode_days": 2, "engine": engine, "shocks": ["none", "surge=1.1"]}
        return (
            gymnasium.make_vec(INTRADAY, count, **given)
            if count
            else gymnasium.make(INTRADAY, **given).unwrapped
        )

    env = make()
    env.reset(seed=3), steps(env, 30)
    saved, truth = pickle.dumps(env.snapshot()), steps(env, 20)
    del env
    gc.collect()  # with it go the days that it had worked out
    (fresh := make()).restore(pickle.loads(saved))
    np.testing.assert_equal(steps(fresh, 20), truth)


def test_a_teams_snapshot_goes_on_in_a_fresh_team_and_in_a_vector(joined):
    pytest.importorskip("pettingzoo")
    team, fresh = (dcenv.parallel_env(joined, episode_days=2) for _ in "ab")
    actions = dict.fromkeys(team.possible_agents, np.zeros(len(team.action_names)))
    team.reset(seed=1)
    for _ in range(20):
        team.step(actions)
    vector = gymnasium.make_vec(INTRADAY, 2, scenario=joined, episode_days=2)
    fresh.restore(team.snapshot()), vector.restore(team.snapshot())
    while team.agents:
        np.testing.assert_equal(fresh.step(actions), truth := team.step(actions))
        assert vector.step(np.zeros(vector.action_space.shape))[1].tolist() == [truth[1]["germany"]] * 2
    assert not fresh.agents


def test_a_snapshot_of_another_environment_is_refused(joined, short):
    env = gymnasium.make_vec(INTRADAY, 2, scenario=joined, episode_days=2)
    env.reset(seed=0)
    for other in ({"scenario": short}, {"episode_days": 3}, {"shocks": "surge=2"}, {"carbon_price": 1}):
        with pytest.raises(dcenv.InputError, match="of another environment"):
            gymnasium.make_vec(INTRADAY, 2, **{"scenario": joined, "episode_days": 2} | other).restore(
                env.snapshot()
            )
    with pytest.raises(dcenv.InputError, match="Give an index"):
        gymnasium.make_vec(INTRADAY, 3, scenario=joined, episode_days=2).restore(env.snapshot())


def scribble(value):
    """Overwrite every array and empty every container that can be reached."""
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            scribble(list(value))
        if value.flags.writeable and value.dtype.kind in "fbiO":
            value[...] = 7
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            scribble(part)
        getattr(value, "clear", tuple)()
    elif is_dataclass(value):
        scribble(list(vars(value).values()))
    elif isinstance(value, dcenv.Fleet):
        value.carbon_price, value.demand_charge = 0 * value.carbon_price, 0 * value.demand_charge


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "NextStep", "SameStep"])
@pytest.mark.parametrize("name", ["Intraday-v1", "DayAhead-v1", "Intraday-v0", "DayAhead-v0"])
def test_nothing_that_is_handed_out_reaches_the_simulator(name, mode, short, joined):
    given = {"scenario": joined, "episode_days": 3} if "v1" in name else {"scenario": short}

    def run(spoil):
        if mode:
            env = gymnasium.make_vec(f"dcenv/{name}", 2, autoreset_mode=mode, **given)
        else:
            env = gymnasium.make(f"dcenv/{name}", **given).unwrapped
        spoil(getattr(env, "single_observation_space", env.observation_space).scaling)
        results, result = [], env.reset(seed=0)
        for _ in range(80 if "Intraday" in name else 4):
            results.append(copy.deepcopy(result))
            over = not mode and len(result) > 2 and any(result[2:4])
            if not mode and len(result) > 2 and {"metrics", "total_cost"} & result[-1].keys():
                results.append(copy.deepcopy(env.outcome.flows))
                spoil(env.outcome)
            spoil([result, *(getattr(env, part, None) for part in ("briefing", "history"))])
            result = env.reset() if over else env.step(action := np.full(env.action_space.shape, 0.3))
            spoil(action)
        return results

    assert data_equivalence(run(lambda _: None), run(scribble), exact=True)
