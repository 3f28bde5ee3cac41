"""The batching kernel against the same rules in plain SimPy, and its memory."""

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
from common import Figure, options, show

import dcenv
from dcenv.model.serving.capacity import flood
from dcenv.model.serving.instance import Instance
from dcenv.model.serving.traffic import Traffic, length_table, serve_for

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stepwise import StepwiseInstance


def timed(work):
    """The result, and the seconds of CPU, which other programs on the machine do not add to."""
    start = time.process_time()
    result = work()
    return result, time.process_time() - start


def against_simpy(title, profile, traffic, count):
    gaps, lengths = traffic.draw(np.random.default_rng(0), 0, count)
    arrival_s = np.cumsum(gaps)
    runs = [timed(lambda: Instance(profile).serve(arrival_s, lengths)) for _ in range(6)]
    served, kernel_s = runs[0][0], np.median([seconds for _, seconds in runs[1:]])
    plain = StepwiseInstance(profile)
    expected, plain_s = timed(lambda: plain.serve(arrival_s, lengths))
    figures = [
        Figure("kernel, requests a second", count / kernel_s),
        Figure("plain SimPy, requests a second", count / plain_s),
        Figure("times as fast", plain_s / kernel_s, at_least=300),
        Figure("evictions", plain.evictions),
        Figure("largest difference, s", np.abs(np.array(served[1:3]) - expected).max(), at_most=1e-6),
    ]
    show(title, figures)


def peak_bytes(profile, traffic, count):
    tracemalloc.start()
    serve_for(Instance(profile), traffic, count / traffic.rate, np.random.default_rng(0), lambda served: None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    count = 1_000 if options(__doc__).quick else 20_000
    scenario = dcenv.load_scenario("llama")
    chat = scenario.spec.inference[0]
    profile, traffic = (
        chat.configs[0].profile,
        Traffic(scenario.fleet.capacity[0, 0], length_table(chat.tokens)),
    )
    against_simpy("llama's chat service, at its capacity", profile, traffic, count)
    small = profile.model_copy(update={"kv_tokens": 40_000})
    overload = traffic._replace(rate=1.1 * flood(small, chat.tokens).rate)
    against_simpy("The same with a small cache, in overload", small, overload, count)
    few, many = (peak_bytes(profile, traffic, size * count) for size in (10, 1000))
    figures = [Figure("MB", many / 1e6), Figure("over that of a hundredth of them", many / few, at_most=1.2)]
    show(f"Peak memory for {1000 * count:,} requests", figures)


if __name__ == "__main__":
    main()
