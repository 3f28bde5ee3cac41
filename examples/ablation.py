"""What each lever of a policy is worth: they are turned on one after another, beside `ulro-box`.

python examples/ablation.py paper --test-days 100
python examples/ablation.py paper --test-days 100 --policy mpc
"""

import argparse

import dcenv

ADAPTIVE = {
    "one_sided": False,
    "regression": False,
    "scaled": False,
    "price_aware": False,
    "feedback": 0.0,
    "pooling": False,
    "by_group": False,
    "burst_limit": False,
    "likely_cost": False,
    "spare_gpus": False,
}
ALL_OFF = {"ulro-adaptive": ADAPTIVE, "mpc": {"by_group": False, "burst_limit": False}}
COLUMNS = ["planned_cost", "total_cost", "violation_power", "violation_training", "violation_inference"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="paper")
    parser.add_argument("--policy", choices=ALL_OFF, default="ulro-adaptive")
    parser.add_argument("--test-days", type=int)
    parser.add_argument("--test-every", type=int, default=1)
    parser.add_argument("--epsilon", type=float, default=0.1)
    parser.add_argument("--jobs", type=int, default=1)
    options = vars(parser.parse_args())

    name = options.pop("policy")
    off = dict(ALL_OFF[name])
    policies = {"oracle": "oracle", "ulro-box": "ulro-box"}
    policies["every lever off"] = dcenv.make_policy(name, **off)
    for lever in ALL_OFF[name]:
        del off[lever]
        policies[f"+ {lever}"] = dcenv.make_policy(name, **off)

    scenario = dcenv.load_scenario(options.pop("scenario"))
    table = dcenv.compare(scenario, policies, engine="analytic", **options).summary.set_index("policy")[
        COLUMNS
    ]
    table.insert(1, "against_ulro_box", table.planned_cost / table.planned_cost["ulro-box"] - 1)
    table.insert(3, "regret", table.total_cost / table.total_cost["oracle"] - 1)
    print(scenario.title)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
