"""The baselines that an evolution strategy trains: a constant action, and a linear policy around one.

It compares whole episodes by their true cost, so it needs no discount and no shaped reward.
"""

import cma
import gymnasium
import numpy as np

ENV = "dcenv/Intraday-v1"
PACE = 100.0  # how fast the price of a violation moves, in the scenario's currency
KEPT = ("training", "inference")
AIMS = (0.03, 0.07)  # their rates on training days: below ε = 0.1, as later days are harder
COLUMNS = ["total_cost", "violation_training", "violation_inference"]


def repriced(prices, rates):
    """A step of dual ascent: a violation's price rises while its rate is above its aim, and else falls."""
    return np.maximum(0, prices + PACE * np.minimum(np.subtract(rates, AIMS), 0.1))


def daily_means(env, act, first_days):
    """For each of a vector's environments, the means of `COLUMNS` over an episode."""
    seen, days = env.reset(options={"day": first_days})[0], []
    while len(days) < env.episode_days:
        seen, *_, info = env.step(act(seen))
        days += [[info["metrics"][name] for name in COLUMNS]] if "metrics" in info else []
    return np.mean(days, axis=0).T


def evolve(env, search, actor_of, safe, steps, seed, decay=0.0):
    """In each round all candidates, and their mean, meet the same episodes, from every part of the days."""
    firsts, rng = env.days[: len(env.days) - env.episode_days + 1], np.random.default_rng(seed)
    prices, centres, episodes = np.zeros(len(KEPT)), [], env.num_envs // (search.popsize + 1)
    for _ in range(max(1, steps // (env.num_envs * env.episode_days * (env.scenario.fleet.slots + 1)))):
        tried = search.ask()
        centres.append(np.mean(tried, axis=0))
        drawn = [firsts[int(at * len(firsts))] for at in (np.arange(episodes) + rng.random()) / episodes]
        means = daily_means(env, actor_of(np.array([*tried, centres[-1]])), drawn * (len(tried) + 1))
        *means, centre = means.reshape(len(tried) + 1, episodes, -1).mean(axis=1)
        costs = [cost + prices @ rates for cost, *rates in means] + decay * np.square(tried).sum(axis=1)
        search.tell(tried, costs.tolist())
        prices = repriced(prices, centre[1:]) * safe
    return np.mean(centres[len(centres) * 3 // 4 :], axis=0)  # which evens out the luck of the draws


def strategy(size, spread, candidates, seed, **more):
    return cma.CMAEvolutionStrategy(
        np.zeros(size), spread, {"popsize": candidates, "seed": seed + 1, "verbose": -9} | more
    )


def best_constant(safe, steps, seed, candidates=24, episodes=4, **days):
    env = gymnasium.make_vec(ENV, (candidates + 1) * episodes, **days)

    def actor_of(tried):
        actions = tried.repeat(episodes, axis=0)
        return lambda _: actions

    search = strategy(len(env.action_names), 0.3, candidates, seed, bounds=[-1, 1])
    return evolve(env, search, actor_of, safe, steps, seed)


def shared_weights(env):
    """By parameter, observation and action, how the few parameters make up all of the weights.

    An action reads the fleet's entries, those of its own site, class or service, and the mean demand and
    backlog. All sites, classes or services share these weights, and each has a constant of its own.
    """
    fleet, seen, parts = env.scenario.fleet, [name.partition(":")[::2] for name in env.observation_names], {}
    demand = {"training": fleet.classes, "waiting": fleet.classes, "inference": fleet.services}
    for action, name in enumerate(env.action_names):
        group, _, member = name.partition(":")
        parts[name] = [(-1, action, 1.0)]
        parts.setdefault(group, []).append((-1, action, 0.5))
        for entry, (kind, whose) in enumerate(seen):
            if whose in ("", member):
                parts.setdefault((group, kind, whose == ""), []).append(
                    (entry, action, 0.6 if whose else 0.36)
                )
            elif kind in demand and member not in (*demand[kind], *fleet.services):
                parts.setdefault((group, kind, None), []).append((entry, action, 0.6 / len(demand[kind])))
    basis = np.zeros((len(parts), len(seen) + 1, len(env.action_names)), np.float32)
    for parameter, terms in enumerate(parts.values()):
        for entry, action, scale in terms:
            basis[parameter, entry, action] = scale
    return basis


def best_linear(safe, constant, seed, steps, spread, decay, candidates, episodes, **days):
    """Weights by observation and action, with a last row that is added. They start as the constant action."""
    env, slots = gymnasium.make_vec(ENV, (candidates + 1) * episodes, **days), []
    env.reset(seed=seed)
    for _ in range(env.episode_days * env.scenario.fleet.slots * 3 // 4):
        seen = env.step(np.tile(constant, (env.num_envs, 1)))[0]
        slots += [] if seen[0, 0] else [seen.mean(axis=0)]
    basis = shared_weights(env)
    basis[:, -1] -= np.mean(slots, axis=0) @ basis[:, :-1]  # so that no weight changes the usual action

    def weights_of(parameters):
        weights = np.tensordot(parameters.astype(np.float32), basis, 1)
        weights[..., -1, :] += constant
        return weights

    def actor_of(tried):
        weights = weights_of(tried)
        return lambda seen: (
            seen.reshape(len(tried), episodes, -1) @ weights[:, :-1] + weights[:, -1:]
        ).reshape(len(seen), -1)

    search = strategy(len(basis), spread, candidates, seed)
    return weights_of(evolve(env, search, actor_of, safe, steps, seed, decay))
