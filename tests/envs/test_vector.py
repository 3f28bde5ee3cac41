"""The native vector environment against Gymnasium's own loop over single ones."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from dcenv import InputError

INTRADAY = "dcenv/Intraday-v0"


def assert_same_info(ours, theirs):
    """Where a mask says that an environment has no such entry, its value means nothing."""
    assert ours.keys() == theirs.keys()
    for name in (name for name in ours if not name.startswith("_")):
        present = theirs[f"_{name}"]
        assert ours[f"_{name}"].tolist() == present.tolist()
        if name == "final_info":
            assert_same_info(ours[name], theirs[name])
        else:
            np.testing.assert_equal(list(ours[name][present]), list(theirs[name][present]))


def assert_same(ours, theirs):
    for mine, other in zip(ours[:-1], theirs[:-1], strict=True):
        np.testing.assert_array_equal(mine, other, strict=True)
    assert_same_info(ours[-1], theirs[-1])


def both(env_id, mode, **arguments):
    native = gymnasium.make_vec(env_id, 3, autoreset_mode=mode, **arguments)
    return native, gymnasium.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_gives_the_numbers_of_single_environments(env_id, short, mode):
    envs = both(env_id, mode, scenario=short, shocks=["none", "surge=1.4+drought=0.5"])
    assert_same(*(env.reset(seed=7) for env in envs))
    envs[0].action_space.seed(0)
    for step in range(60 if env_id == INTRADAY else 6):
        actions = envs[0].action_space.sample()
        ours, theirs = (env.step(actions) for env in envs)
        assert_same(ours, theirs)
        # One restarts early, so that their days end at different steps.
        mask = (ours[2] & (mode is AutoresetMode.DISABLED)) | np.array([False, step == 4, False])
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in envs))


@pytest.mark.slow
@pytest.mark.parametrize("name", [INTRADAY, "dcenv/Intraday-v1"])
def test_any_number_of_threads_gives_the_same_numbers(name, short):
    envs = [gymnasium.make_vec(name, 65, scenario=short, threads=threads) for threads in (1, 2, 7, 100)]
    envs[1] = pickle.loads(pickle.dumps(envs[1]))
    for env in envs:
        env.reset(seed=3)
    for actions in np.random.default_rng(0).uniform(-1, 1, (60, *envs[0].action_space.shape)):
        alone, *threaded = (env.step(actions) for env in envs)
        assert all(data_equivalence(alone, other, exact=True) for other in threaded)
    with pytest.raises(InputError, match="threads is 0"):
        gymnasium.make_vec(name, 2, scenario=short, threads=0)


def test_simulates_requests_as_single_environments_do(short):
    envs = both(INTRADAY, AutoresetMode.NEXT_STEP, scenario=short, engine="events")
    for env in envs:
        env.reset(seed=[4, 5, 4], options={"day": "2020-01-05"})
    for _ in range(24):
        ours, theirs = (env.step(np.zeros(env.action_space.shape)) for env in envs)
    assert_same(ours, theirs)
    misses, costs = ours[-1]["slo_miss_share"], ours[-1]["total_cost"]
    assert misses[0] == misses[2] != misses[1] and len(set(costs)) == 1


def test_takes_a_day_for_each_pickles_and_renders(short):
    env = gymnasium.make_vec(INTRADAY, 2, scenario=short, render_mode="rgb_array")
    days = ["2020-01-20", "2020-01-03"]
    assert env.reset(seed=0, options={"day": days})[1]["day"].tolist() == days
    actions = env.action_space.sample()
    env.step(actions)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(30):
        assert_same(env.step(actions), twin.step(actions))
    assert [frame.shape for frame in env.render()] == [(480, 800, 3)] * 2


def test_works_under_the_standard_wrappers(short):
    wrappers = gymnasium.wrappers.vector
    env = wrappers.NormalizeReward(
        wrappers.RecordEpisodeStatistics(gymnasium.make_vec(INTRADAY, 2, scenario=short))
    )
    env.reset(seed=0)
    for _ in range(49):
        info = env.step(env.action_space.sample())[-1]
    assert info["episode"]["r"] == pytest.approx(-info["total_cost"])


def test_bad_actions_are_named(short):
    env = gymnasium.make_vec(INTRADAY, 2, scenario=short)
    actions = np.zeros(env.action_space.shape)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(actions)
    env.reset()
    with pytest.raises(InputError, match=r"shape \(11,\); it must be \(2, 11\)"):
        env.step(actions[0])
    actions[1, -1] = np.nan
    with pytest.raises(InputError, match=r"environment 1 is NaN at entry 10 \(battery:north\)"):
        env.step(actions)


def test_a_day_and_a_shock_for_each_hold_for_one_reset(env_id, short):
    days, shocks = ["2020-01-20", "2020-01-19"], ["surge=1.4", "none"]
    env = gymnasium.make_vec(env_id, 2, scenario=short, shocks=shocks)
    observations, info = env.reset(seed=0, options={"day": days, "shock": shocks})
    assert (info["day"].tolist(), info["shock"].tolist()) == (days, shocks)
    single = gymnasium.make(env_id, scenario=short)
    np.testing.assert_array_equal(observations[1], single.reset(options={"day": days[1]})[0])
    info = env.reset(options={"day": days[::-1], "reset_mask": np.array([False, True])})[1]
    assert info["day"][1] == days[0] and info["_day"].tolist() == [False, True]
    assert set(env.reset()[1]["split"]) == {"train"}
    with pytest.raises(InputError, match="day has 4 entries"):
        env.reset(options={"day": days * 2})
