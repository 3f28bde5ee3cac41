"""What the benchmark's savings rest on: the baselines, how empty its fleets are, and training that can wait.

python examples/caveats.py --from FOLDER
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

import dcenv
from policies.scheduling.pools import Pools


def busy(scenario: dcenv.Scenario, test_days: int) -> dict[str, float]:
    """The share of each pool's GPUs that the test days' demand would fill, with every instance full."""
    fleet, traces, days = scenario.fleet, scenario.traces, slice(scenario.days - test_days, scenario.days)
    training = traces.training[days].mean(axis=(0, 2)).sum() / fleet.slot_hours
    inference = traces.inference[days].mean(axis=(0, 2)) @ Pools(fleet).frugal_gpus.max(axis=0)
    pools = fleet.training_gpus.sum(), fleet.inference_gpus.sum()
    return {
        "training": training / pools[0],
        "inference": inference / pools[1],
        "all": (training + inference) / sum(pools),
    }


def unable_to_wait(scenario: dcenv.Scenario) -> dcenv.Scenario:
    classes = tuple(one.model_copy(update={"max_delay_slots": 0}) for one in scenario.spec.training)
    return replace(scenario, spec=scenario.spec.model_copy(update={"training": classes}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--from", dest="folder", help="The measured data. Without it, they are downloaded.")
    parser.add_argument("--jobs", type=int, default=1)
    given = vars(parser.parse_args())

    safe = dcenv.make_policy("autoscale", tune="epsilon")
    result = dcenv.benchmark({"SafeAutoscale": safe}, **given)
    rows = result.summary.set_index(["policy", "scenario"])
    shown = ["regret", "violation_training", "violation_inference", "service_verdict", "target"]
    print(rows.loc[["autoscale", "SafeAutoscale", "rule"], shown].round(3).to_string(), end="\n\n")
    print(result.ranking.round(3).to_string(index=False), end="\n\n")
    cost = rows["total_cost"]
    for baseline in ("autoscale", "SafeAutoscale", "rule"):
        print(f"mpc's mean saving against {baseline}: {(1 - cost['mpc'] / cost[baseline]).mean():.1%}")

    with tempfile.TemporaryDirectory() as scratch:
        scenarios = {}
        for name in result.run["scenarios"]:
            if measured := name not in set(dcenv.list_scenarios()["scenario"]):
                dcenv.fetch(name, Path(scratch, name), folder=given["folder"])
            scenarios[name] = dcenv.load_scenario(Path(scratch, name) if measured else name)
    options = {name: about["options"] for name, about in result.run["scenarios"].items()}
    shares = {name: busy(scenario, options[name]["test_days"]) for name, scenario in scenarios.items()}
    print("\nThe share of the GPUs that are busy", pd.DataFrame(shares).round(3).to_string(), sep="\n")

    name = "four-grids"
    rigid = dcenv.compare(
        unable_to_wait(scenarios[name]), "mpc,autoscale", jobs=given["jobs"], **options[name]
    )
    ours, theirs = rigid.summary["total_cost"]
    as_given = 1 - cost["mpc", name] / cost["autoscale", name]
    print(
        f"\nOn {name}, mpc saves {as_given:.1%}. If training cannot wait, it saves {1 - ours / theirs:.1%}."
    )


if __name__ == "__main__":
    main()
