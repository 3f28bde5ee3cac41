"""One day in twenty brings three to five times the usual training work, to a fleet with GPUs to spare.

python examples/big_days.py paper --test-days 60
"""

import argparse
from dataclasses import replace

import numpy as np

import dcenv

COLUMNS = ["total_cost", "penalty", "late_gpu_hours", "violation_training"]


def with_big_days(scenario, room=4, seed=0):
    """Each run of twenty days has one big day. Training pools and connections are `room` times as large."""
    rng, training = np.random.default_rng(seed), scenario.traces.training.copy()
    for last in range(len(training), 19, -20):
        training[last - 1 - rng.integers(20)] *= rng.uniform(3, 5)
    sites = [
        site.model_copy(update={key: room * getattr(site, key) for key in ("training_gpus", "grid_max_kw")})
        for site in scenario.spec.sites
    ]
    spec = scenario.spec.model_copy(update={"sites": type(scenario.spec.sites)(sites)})
    return replace(scenario, spec=spec, traces=replace(scenario.traces, training=training))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="paper")
    parser.add_argument("--test-days", type=int, default=60)
    parser.add_argument("--leave-out", type=int, default=0, help="so many of the scenario's last days")
    parser.add_argument("--jobs", type=int, default=1)
    options = vars(parser.parse_args())

    scenario = dcenv.load_scenario(options.pop("scenario"))
    days = slice(scenario.days - options.pop("leave_out"))
    scenario = with_big_days(replace(scenario, traces=scenario.traces.part(days)))
    policies = {
        "ulro-box": "ulro-box",
        "ulro-box, commit=expected": dcenv.make_policy("ulro-box", commit="expected"),
        "ulro-adaptive, spare_gpus=false": dcenv.make_policy("ulro-adaptive", spare_gpus=False),
        "ulro-adaptive": "ulro-adaptive",
    }
    summary = dcenv.compare(scenario, policies, engine="analytic", **options).summary
    print(scenario.title)
    print(summary.set_index("policy")[COLUMNS].round(3).to_string())


if __name__ == "__main__":
    main()
