"""Train a baseline on dcenv/Intraday-v1, save it, and score it on the test days.

    python examples/baselines.py ppo operator --test-days 61 --seeds 0 1 2
    python examples/baselines.py ppo operator --test-days 61 --validate 60   # to choose settings
    python examples/baselines.py ppo operator --test-days 61 --saved         # with no training

`constant` is the best action that never changes, and `safe-constant` the best that keeps ε. The learners
start from one of these, which is searched for first unless --out has it. `linear` and `safe-linear` are
policies that the same search finds. `team` is PPO for an agent at each site, with shared weights.
Needs `pip install "dcenv[rl,marl]" cma`.
"""

import argparse
import json
import sys
import time
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import torch
from evolution import COLUMNS, ENV, KEPT, best_constant, best_linear, repriced
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

import dcenv
from dcenv.tables.writing import replacing

MONTH = 30
SEARCH_STEPS = 10_000_000
SHARED = {"search_steps": SEARCH_STEPS, "catch_up": 0.1, "worth": 0.075, "layers": [64, 64], "gamma": 0.995}
ON_POLICY = SHARED | {
    "steps": 2_000_000,
    "envs": 128,
    "reach": 0.2,
    "noise": -1.0,
    "learning_rate": 5e-4,
    "gae_lambda": 0.95,
    "n_steps": 100,
    "batch_size": 1600,
    "n_epochs": 3,
}
OFF_POLICY = SHARED | {"steps": 200_000, "envs": 64, "reach": 0.1, "noise": -1.0, "learning_rate": 5e-4}
LINEAR = {
    "search_steps": SEARCH_STEPS,
    "steps": 60_000_000,
    "spread": 0.1,
    "decay": 0.1,
    "candidates": 127,
    "episodes": 2,
}
SETTINGS = {
    "constant": {"steps": SEARCH_STEPS},
    "safe-constant": {"steps": SEARCH_STEPS},
    "linear": LINEAR,
    "safe-linear": LINEAR,
    "ppo": ON_POLICY,
    "lagrangian": ON_POLICY,
    "team": ON_POLICY | {"steps": 1_200_000, "envs": 64},
    "sac": OFF_POLICY | {"ent_coef": 0.003, "learning_starts": 0},
}


def departure(centre, reach, observations, actions):
    """The constant action commits, since a commitment pays off too late for these learners to see why."""
    return centre + reach * actions * (1 - observations[..., :1])


class Around(VecEnvWrapper):
    """The learner's actions are departures from a constant one, of at most `reach`."""

    def __init__(self, venv, centres, reach):
        super().__init__(venv)
        self.centres, self.reach = np.tile(centres, (venv.num_envs // len(centres), 1)), reach

    def reset(self):
        self.seen = self.venv.reset()
        return self.seen

    def step_async(self, actions):
        self.venv.step_async(departure(self.centres, self.reach, self.seen, actions))

    def step_wait(self):
        self.seen, *rest = self.venv.step_wait()
        return self.seen, *rest


class Lagrangian(VecEnvWrapper):
    """Charges for each violated slot, at prices that follow the daily rates."""

    def __init__(self, venv):
        super().__init__(venv)
        self.prices = np.zeros(len(KEPT))

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, over, infos = self.venv.step_wait()
        info = self.unwrapped.info.get("final_info", self.unwrapped.info)  # the episodes all end at once
        rewards = rewards - self.prices @ [info["costs"][name] for name in KEPT]
        if "metrics" in info:
            self.prices = repriced(self.prices, [info["metrics"][name].mean() for name in COLUMNS[1:]])
        return observations, rewards, over, infos


def centres_of(agent, constant, **days):
    """The constant action, or for a team each site's part of it."""
    if agent != "team":
        return constant[None]
    team = dcenv.parallel_env(**days)
    entries = dict(zip(team.env.action_names, constant, strict=True))
    return np.array(
        [
            [entries[name.replace(":here", f":{site}")] for name in team.action_names]
            for site in team.possible_agents
        ]
    )


def weights(catch_up, worth):
    """The reward, with costs moved nearer to their causes. Agents are scored by the true bill.

    A higher peak is charged at once for all of the month so far, and pays off over weeks. So the learner
    bears the daily rent, and only `catch_up` of the rest. And discounting makes it pay to put off work and to
    drain batteries. So work that is done and energy that is stored earn `worth` for a kWh, which adds up to
    much the same whatever the agent does.
    """
    return {"demand_cost": catch_up, "peak_rent": 1 - catch_up, "training_kwh": -worth, "banked_kwh": -worth}


def build(agent, settings, seed, constant, **days):
    """An untrained model, in its environment. It is rewarded by what it saves on the constant action."""
    given = {name: value for name, value in settings.items() if name not in ("steps", "search_steps")}
    layers, noise, rate, share = (
        given.pop(name) for name in ("layers", "noise", "learning_rate", "catch_up")
    )
    reward = weights(share, given.pop("worth"))
    env = dcenv.sb3_env(ENV, given.pop("envs"), savings=constant, team=agent == "team", reward=reward, **days)
    env = Around(env, centres_of(agent, constant, **days), given.pop("reach"))
    env = VecNormalize(
        Lagrangian(env) if agent == "lagrangian" else env, norm_obs=False, gamma=given["gamma"]
    )
    given |= {"learning_rate": lambda left: rate * max(left, 0), "seed": seed, "device": "cpu"}
    if agent != "sac":
        return PPO("MlpPolicy", env, policy_kwargs={"net_arch": layers, "log_std_init": noise}, **given)
    model = SAC("MlpPolicy", env, policy_kwargs={"net_arch": layers}, buffer_size=settings["steps"], **given)
    with torch.no_grad():  # SAC has no setting for where its actions start
        for layer, bias in ((model.actor.mu, 0.0), (model.actor.log_std, noise)):
            layer.weight *= 0.01
            layer.bias.fill_(bias)
    return model


def train(agent, settings, seed, path_of, **days):
    """It saves plain arrays, where `model.save` would write pickles, which run code when they are loaded."""
    if agent.endswith("constant"):
        start = time.process_time()
        arrays = {
            "constant": best_constant(agent != "constant", settings["steps"], seed, **days),
            "seconds": 0,
        }
    else:
        safe = agent in ("lagrangian", "safe-linear")
        first = "safe-" * safe + "constant"
        if not path_of(first).is_file():
            train(first, {"steps": settings["search_steps"]}, seed, path_of, **days)
        arrays, start = load(path_of(first), days["test_days"]), time.process_time()
        if agent.endswith("linear"):
            given = {name: value for name, value in settings.items() if name != "search_steps"}
            arrays["linear"] = best_linear(safe, arrays["constant"], seed, **given, **days)
        else:
            model = build(agent, settings, seed, arrays["constant"], **days).learn(settings["steps"])
            arrays |= {name: one.numpy() for name, one in model.policy.state_dict().items()}
    arrays["seconds"] = arrays["seconds"] + time.process_time() - start
    with replacing(path_of(agent)) as scratch:
        np.savez(scratch, held_out=days["test_days"], **arrays | {"settings": json.dumps(settings)})


def load(path, held_out):
    if not path.is_file():
        raise dcenv.InputError(f"There is no agent at {path}. Train it first, without --saved.")
    with np.load(path, allow_pickle=False) as saved:
        arrays = dict(saved)
    if arrays.pop("held_out") < held_out:
        raise dcenv.InputError(f"{path} was trained on some of these test days. Train it again.")
    return arrays


def restore(agent, settings, constant, weights, **days):
    """The agent as a policy, which refuses the days that it was trained on."""
    if not weights:
        return dcenv.as_policy(lambda _: constant, gymnasium.make(ENV, **days))
    if (linear := weights.get("linear")) is not None:
        return dcenv.as_policy(lambda seen: seen @ linear[:-1] + linear[-1], gymnasium.make(ENV, **days))
    network = build(agent, settings | {"envs": 64}, 0, constant, **days).policy
    network.load_state_dict({name: torch.from_numpy(values) for name, values in weights.items()})
    actors = [
        lambda seen, centre=centre: departure(
            centre, settings["reach"], seen, network.predict(seen, deterministic=True)[0]
        )
        for centre in centres_of(agent, constant, **days)
    ]
    if agent == "team":
        return dcenv.as_policy(
            dict(zip(days["scenario"].fleet.sites, actors, strict=True)), dcenv.parallel_env(**days)
        )
    return dcenv.as_policy(actors[0], gymnasium.make(ENV, **days))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("agent", choices=SETTINGS)
    parser.add_argument("scenario", nargs="?", default="operator")
    parser.add_argument("--test-days", type=int, help="the last N days (default: 40%%)")
    parser.add_argument("--validate", type=int, metavar="N", help="score on the N days before the test days")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--set", type=json.loads, default={}, help="""settings, as in '{"steps": 100000}'""")
    parser.add_argument("--saved", action="store_true", help="use the agents in --out, and train nothing")
    parser.add_argument("--out", type=Path, default=Path("results/baselines"))
    options = parser.parse_args(argv)

    torch.set_num_threads(1)  # the network is small, and a seed then gives the same weights on any machine
    agent, scenario = options.agent, dcenv.load_scenario(options.scenario)
    settings, held_out = (
        SETTINGS[agent] | options.set,
        len(dcenv.split_days(scenario.days, options.test_days).test),
    )
    if options.validate:
        scenario = replace(scenario, traces=scenario.traces.part(slice(scenario.days - held_out)))
        held_out = options.validate
    days = {"scenario": scenario, "test_days": held_out}
    if scenario.spec.carry_over:
        days["episode_days"] = min(MONTH, len(gymnasium.make(ENV, **days).unwrapped.days))

    rows, stem = [], scenario.name + "-validation" * bool(options.validate)
    for seed in options.seeds:

        def path_of(name, seed=seed):
            return options.out / f"{stem}-{name}-{seed}.npz"

        if not options.saved:
            train(agent, settings, seed, path_of, **days)
        arrays = load(path_of(agent), held_out)
        row = {
            "scenario": scenario.name,
            "agent": agent,
            "seed": seed,
            "seconds": round(arrays.pop("seconds").item()),
        }
        trained_with = json.loads(arrays.pop("settings").item())
        policy = {agent: restore(agent, trained_with, arrays.pop("constant"), arrays, **days)}
        summary = dcenv.compare(scenario, policy, test_days=held_out, engine="analytic").summary
        rows.append(row | summary.iloc[0][COLUMNS].to_dict())
    table = pd.DataFrame(rows).round(3)
    with replacing(options.out / f"{stem}-{agent}.csv") as scratch:
        table.to_csv(scratch, index=False)
    print(table.to_string(index=False))
    return table


if __name__ == "__main__":
    try:
        main()
    except dcenv.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
