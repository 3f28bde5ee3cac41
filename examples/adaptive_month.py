"""What `ulro-adaptive`'s levers for full fleets are worth, over one billing month.

python examples/adaptive_month.py us-fleet 2022-07
python examples/adaptive_month.py flexible 2022-08 --without untold_calls
"""

import argparse
from dataclasses import replace

import numpy as np

import dcenv

COLUMNS = ["total_cost", "energy_cost", "demand_cost", "restart_cost", "penalty"]
COLUMNS += ["violation_training", "violation_inference", "calls", "calls_failed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("month", type=lambda text: np.datetime64(text, "M"), help="such as 2022-07")
    parser.add_argument("--without", default="", help="settings to turn off together, with commas")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()

    scenario = dcenv.load_scenario(options.scenario)
    days = np.flatnonzero(scenario.traces.dates.astype("datetime64[M]") == options.month)
    if not len(days):
        parser.error(f"{scenario.title} has no day in {options.month}.")
    scenario = replace(scenario, traces=scenario.traces.part(slice(days[-1] + 1)))
    policies = {"oracle": "oracle", "ulro-box": dcenv.make_policy("ulro-box", commit="expected")}
    if options.without:
        off = dict.fromkeys(options.without.split(","), False)
        policies[f"without {options.without}"] = dcenv.make_policy("ulro-adaptive", **off)
    policies["ulro-adaptive"] = "ulro-adaptive"
    result = dcenv.compare(scenario, policies, test_days=len(days), engine="analytic", jobs=options.jobs)
    table = result.days.groupby("policy", sort=False)[[one for one in COLUMNS if one in result.days]].mean()
    table.insert(1, "regret", table.total_cost / table.total_cost["oracle"] - 1)
    print(f"{scenario.title}, {options.month}: daily means")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
