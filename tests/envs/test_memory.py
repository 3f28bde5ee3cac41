"""An agent with memory costs in `compare` what a fresh one loses in its environment."""

import importlib
import threading
from dataclasses import replace

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers as w

import dcenv

pytestmark = pytest.mark.slow

INTRADAY, DAY_AHEAD = "dcenv/Intraday-v1", "dcenv/DayAhead-v1"
IDS = [INTRADAY, DAY_AHEAD, "dcenv/Intraday-v0", "dcenv/DayAhead-v0"]


def mixed(memory, seen, size):
    """A memory that every observation so far moves, as does their order."""
    return np.tanh(0.9 * np.roll(memory + np.zeros(size), 1) + 0.2 * np.resize(seen, size) + 0.01)


def closure(size):
    memory = 0.0

    def note(seen):
        nonlocal memory
        memory = mixed(memory, seen, size)

    def agent(seen):
        note(seen)
        return memory / 2

    return agent


class Holder:
    def __init__(self, size):
        self.size, self.memory, self.lock = size, 0.0, threading.Lock()

    def __call__(self, seen):
        with self.lock:
            self.memory = mixed(self.memory, seen, self.size)
        return self.memory / 2


class Recurrent:
    def __init__(self, size):
        self.size = size

    def predict(self, seen, state, episode_start, deterministic=False):
        state = mixed(0.0 if episode_start[0] else state, seen, self.size)
        return state / 2, state


class Inward(Holder):
    predict = Holder.__call__


def played(env, agent, **options):
    """The cost of each day of an episode."""
    seen, costs, ends = env.reset(seed=0, options=options)[0], [], [False]
    while not any(ends):
        seen, _, *ends, info = env.step(agent(seen))
        costs += [one["total_cost"] for one in (info, info.get("metrics", {})) if "total_cost" in one]
    return costs


def scored(scenario, policy, days, **options):
    found = dcenv.compare(scenario, {"it": policy}, test_days=days, engine="analytic", **options)
    return pytest.approx(found.days["total_cost"].tolist(), rel=1e-6)


def size_of(env):
    return env.action_space.shape[0]


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("kind", [closure, Holder, Recurrent, Inward])
def test_memory_lasts_an_episode_of_one_day(name, kind, short, caplog):
    env = gymnasium.make(name, scenario=short, split="test", test_days=2)
    truth = [played(env, closure(size_of(env)), day=day)[0] for day in env.unwrapped.days]
    agent = kind(size_of(env))
    assert scored(short, dcenv.as_policy(agent, env), 2) == truth
    assert not caplog.text
    if callable(agent):  # the user's own has seen nothing
        assert played(env, agent, day=env.unwrapped.days[0]) == truth[:1]


@pytest.mark.parametrize("name", IDS[::2])
def test_memory_survives_pickling_and_the_runs_under_shocks(name, short):
    env = gymnasium.make(name, scenario=short, split="test", test_days=1, shocks=["surge=1.5", "drought=0.5"])
    policy = cloudpickle.loads(cloudpickle.dumps(dcenv.as_policy(closure(size_of(env)), env)))
    shocks, how = ["surge=1.5", "drought=0.5"], {"test_days": 1, "engine": "analytic"}
    days = dcenv.stress(short, [policy], shocks, breaking_points=False, **how).days.set_index("shock")
    for shock in shocks:
        assert played(env, closure(size_of(env)), shock=shock) == pytest.approx([days["total_cost"][shock]])


def module_of(text, tmp_path, monkeypatch):
    (tmp_path / f"{tmp_path.name}.py").write_text(f"import numpy as np\n{text}")
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module(tmp_path.name)


def test_a_modules_globals_are_memory_too(short, tmp_path, monkeypatch, caplog):
    text = "n = 0\ndef tick():\n global n\n n += 1\ndef agent(_):\n tick()\n return np.full(11, np.sin(n))\n"
    module = module_of(text, tmp_path, monkeypatch)
    found = scored(short, module.agent, 2)
    env = gymnasium.make("dcenv/Intraday-v0", scenario=short, split="test", test_days=2)
    assert module.n == 0 and not caplog.text
    truth = []
    for day in env.unwrapped.days:
        module.n = 0
        truth += played(env, module.agent, day=day)
    assert found == truth


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("class A:\n n = 0\n def __call__(s, _):\n  A.n += 1\n  return np.zeros(11)\nagent = A()", "class A"),
        (
            "n = []\nclass A:\n def predict(s, _):\n  n.append(1)\n  return np.zeros(11)\nagent = A()",
            "class A",
        ),
        ("g = (np.zeros(11) for _ in range(99))\nagent = lambda _: next(g)", "generator"),
    ],
)
def test_memory_that_cannot_be_copied_is_warned_of_once(text, named, short, tmp_path, monkeypatch, caplog):
    scored(short, module_of(text, tmp_path, monkeypatch).agent, 2)
    assert caplog.text.count(f"keeps state in the {named}") == 1


@pytest.mark.parametrize("name", [INTRADAY, DAY_AHEAD])
def test_a_frame_stack_holds_the_commitment_too(name, short):
    env = w.FrameStackObservation(gymnasium.make(name, scenario=short, split="test", test_days=2), 3)

    def agent(frames):
        return np.tanh(np.resize(frames[0] - frames[1] / 2 + frames[2] / 3, size_of(env))) / 2

    truth = [played(env, agent, day=day)[0] for day in env.unwrapped.days]
    assert scored(short, dcenv.as_policy(agent, env), 2) == truth


@pytest.mark.parametrize("name", [INTRADAY, DAY_AHEAD])
def test_plan_says_that_a_state_file_holds_no_memory(name, joined, tmp_path, caplog):
    env = gymnasium.make(name, scenario=joined, days=slice(5))
    size, stacked = size_of(env), w.FrameStackObservation(env, 2)
    agents = [(closure(size), env), (Recurrent(size), env), (lambda seen: np.resize(seen, size), stacked)]
    for agent, home in [*agents, (lambda seen: np.resize(seen, size), env)]:
        caplog.clear()
        policy = dcenv.as_policy(agent, home)
        state = dcenv.plan(joined, policy, "2022-02-01", out=tmp_path)["energy"].attrs["state"]
        assert "memory" not in caplog.text
        dcenv.plan(joined, policy, "2022-02-02", state=state)
        assert ("The agent has memory" in caplog.text) == ((agent, home) in agents)


def changed(scenario, **keys):
    return replace(scenario, spec=scenario.spec.model_copy(update=keys))


@pytest.mark.parametrize("name", [INTRADAY, DAY_AHEAD])
@pytest.mark.parametrize("lead_hours", [0, 12, 24, 36])
def test_memory_lasts_a_run_of_joined_days_across_a_months_end(name, lead_hours, joined, caplog):
    scenario = changed(joined, lead_hours=lead_hours)
    env = gymnasium.make(name, scenario=scenario, split="test", test_days=5)
    policy = dcenv.as_policy(closure(size_of(env)), name)
    assert scored(scenario, policy, 5) == played(env, closure(size_of(env)))
    assert not caplog.text


@pytest.mark.parametrize("name", [INTRADAY, DAY_AHEAD])
def test_memory_lasts_an_episode_of_independent_days(name, short, caplog):
    scenario = changed(short, lead_hours=12)
    env = gymnasium.make(name, scenario=scenario, split="test", test_days=4, episode_days=2)
    first, second = (played(env, closure(size_of(env)), day=day) for day in env.unwrapped.days[::2])
    assert scored(scenario, dcenv.as_policy(Recurrent(size_of(env)), env), 4) == first + second
    assert not caplog.text


def test_an_agent_and_its_frames_go_from_process_to_process(joined):
    bare = gymnasium.make(INTRADAY, scenario=joined, split="test", test_days=3, max_episode_steps=75)
    env = w.FrameStackObservation(bare, 30)
    policy = dcenv.as_policy(closure(size_of(env)), env)
    assert scored(joined, policy, 3, jobs=2) == played(env, closure(size_of(env)))
    scored(joined, policy, 4)  # a run may outlast the time limit


@pytest.mark.parametrize("team", [False, True])
@pytest.mark.parametrize("library", ["stable_baselines3", "sb3_contrib"])
def test_a_model_keeps_its_frames_and_its_recurrent_state(library, team, joined):
    learners, vec = pytest.importorskip(library), pytest.importorskip("stable_baselines3.common.vec_env")
    kind = (
        (learners.RecurrentPPO, "MlpLstmPolicy") if library == "sb3_contrib" else (learners.PPO, "MlpPolicy")
    )
    env = vec.VecFrameStack(
        dcenv.sb3_env(num_envs=1, scenario=joined, split="test", test_days=3, team=team), 3
    )
    model = kind[0](kind[1], env, n_steps=8, batch_size=8, seed=0)
    model.policy.action_net.weight.data *= 30  # so that its actions depend on what it sees
    seen, over, state, truth = env.reset(), [False], None, []
    while not over[0]:
        actions, state = model.predict(seen, state, deterministic=True)
        seen, _, over, infos = env.step(actions)
        truth += [infos[0]["metrics"]["total_cost"]] if "metrics" in infos[0] else []
    assert scored(joined, model, 3).expected == pytest.approx(truth, rel=1e-4)  # a batch rounds otherwise


def test_stress_says_that_memory_comes_from_the_run_without_shocks(joined, caplog):
    policy = dcenv.as_policy(closure(size_of(gymnasium.make(INTRADAY, scenario=joined))), INTRADAY)
    dcenv.stress(joined, [policy], "surge=1.5", test_days=2, engine="analytic", breaking_points=False)
    assert caplog.text.count("memory of its run without shocks") == 1
