"""What users of Gymnasium expect of any environment."""

import pickle
import subprocess
import sys
from datetime import date

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

from dcenv import InputError

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*-v0 is out of date")


def zero(env):
    return lambda _: np.zeros(env.action_space.shape)


@pytest.mark.slow
def test_passes_gymnasiums_checker(env_id, short):
    check_env(gymnasium.make(env_id, scenario=short, render_mode="rgb_array").unwrapped)


def test_passes_the_checker_of_stable_baselines(env_id, short):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(gymnasium.make(env_id, scenario=short))


@pytest.mark.slow
def test_a_bare_make_works_without_torch_or_a_solver():
    script = (
        "import sys, gymnasium, dcenv; env = gymnasium.make('dcenv/DayAhead-v0'); env.reset();"
        "env.step(env.action_space.sample()); assert not {'torch', 'highspy', 'policies'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error::DeprecationWarning", "-c", script], check=True)


def test_every_entry_has_a_name_that_the_manual_explains(env_id, short):
    env = gymnasium.make(env_id, scenario=short).unwrapped
    for names, space in (env.observation_names, env.observation_space), (env.action_names, env.action_space):
        assert space.shape == (len(set(names)),)
        assert all(f"`{name.split('@')[0].split(':')[0]}" in type(env).__doc__ for name in names)


def test_pickles_in_the_middle_of_an_episode(env_id, short):
    env = gymnasium.make(env_id, scenario=short, shocks=["none", "surge=1.3"])
    env.reset(seed=3, options={"day": "2020-01-18"})
    env.action_space.seed(0)
    for _ in range(5 if "Intraday" in env_id else 0):
        env.step(env.action_space.sample())
    saved, actions = pickle.dumps(env), [env.action_space.sample() for _ in range(30)]

    def carry_on(one):
        steps = []
        for action in actions:
            steps.append(one.step(action))
            if steps[-1][2]:
                one.reset()
        return steps

    assert data_equivalence(carry_on(env), carry_on(pickle.loads(saved)), exact=True)


def test_train_and_test_days_stay_apart(env_id, short):
    drawn = {}
    for split in ("train", "test"):
        env = gymnasium.make(env_id, scenario=short, split=split, test_days=15)
        env.reset(seed=0)
        drawn[split] = {env.reset()[1]["day"] for _ in range(100)}
        assert drawn[split] == set(env.unwrapped.days)
    assert sorted(drawn["train"]) == [f"2020-01-0{day}" for day in range(2, 6)]
    assert (min(drawn["test"]), len(drawn["test"])) == ("2020-01-06", 15)


@pytest.mark.parametrize("day", ["2020-01-19", date(2020, 1, 19), np.datetime64("2020-01-19")])
def test_a_named_day_is_given_even_from_the_other_split(env_id, short, day):
    env = gymnasium.make(env_id, scenario=short)
    assert env.reset(options={"day": day})[1] == {"day": "2020-01-19", "split": "test", "shock": "none"}
    assert env.reset()[1]["split"] == "train"


@pytest.mark.slow
def test_renders_the_day_as_it_goes(env_id, short):
    env = gymnasium.make(env_id, scenario=short, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(zero(env)(None))
    after = env.render()
    assert (after.shape, after.dtype) == ((480, 800, 3), np.uint8) and (before != after).any()


def test_a_bad_action_is_named_and_changes_nothing(env_id, short):
    env, twin = (gymnasium.make(env_id, scenario=short).unwrapped for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    good = np.zeros(env.action_space.shape)
    for bad, message in (
        (np.where(np.arange(len(good)) == 1, np.nan, 0), r"NaN at entry 1 \(headroom:training"),
        (good + np.inf, "infinite at entry 0"),
        (good[:-1], rf"shape \({len(good) - 1},\); it must be \({len(good)},\)"),
        (good[None], r"shape \(1, "),
        (None, r"shape \(\)"),
        ({"battery": 1}, "dict that is not an array of numbers"),
    ):
        with pytest.raises(InputError, match=message):
            env.step(bad)
    beyond = good + 7
    assert data_equivalence(env.step(beyond), twin.step(good + 1), exact=True)
    assert (beyond == 7).all()


def test_a_finished_day_needs_a_reset(env_id, short, play):
    env = gymnasium.make(env_id, scenario=short)
    play(env, zero(env))
    with pytest.raises(ResetNeeded):
        env.step(zero(env)(None))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"split": "valid"}, {}, "must be 'train' or 'test'"),
        ({"test_day": 3}, {}, "Did you mean 'test_days'"),
        ({"test_days": 20}, {}, "All 20 days of tiny are test days"),
        ({"engine": "event"}, {}, "Did you mean 'events'"),
        ({"shocks": "surg=2"}, {}, "Did you mean 'surge'"),
        ({"shocks": 1.5}, {}, "shocks must be text"),
        ({"shocks": "bursty=4"}, {}, "analytic engine cannot model"),
        ({}, {"day": "2031-01-01"}, "has no day 2031-01-01"),
        ({}, {"day": 3}, "not a date"),
        ({}, {"date": "2020-01-03"}, "no option 'date'"),
        ({}, {"shock": "surge=2"}, "not among the environment's"),
    ],
)
def test_bad_arguments_are_named(env_id, short, arguments, options, message):
    with pytest.raises(InputError, match=message):
        gymnasium.make(env_id, scenario=short, **arguments).reset(options=options)
