"""A whole episode of an environment under an agent."""

import numpy as np


def episode(env, agent, **options):
    observations, rewards, infos, ends = [env.reset(seed=0, options=options)[0]], [], [], [False]
    while not any(ends):
        observation, reward, *ends, info = env.step(agent(observations[-1]))
        observations.append(observation), rewards.append(reward), infos.append(info)
    return np.array(observations), np.array(rewards), infos, ends
