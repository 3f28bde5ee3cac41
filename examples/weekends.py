"""Violation rates of inference on working days and at weekends, as given and with noisier working days.

python examples/weekends.py paper --test-days 280
"""

import argparse
from dataclasses import replace

import numpy as np

import dcenv


def noisier(scenario):
    """On working days, each rate is twice as far, in logarithms, from the usual one for its slot."""
    rates, working = (
        scenario.traces.inference.copy(),
        np.is_busday(scenario.fleet.calendar_day(scenario.traces.dates)),
    )
    usual = np.median(rates[working], axis=0)
    rates[working] *= np.divide(rates[working], usual, out=np.ones_like(rates[working]), where=usual > 0)
    return replace(scenario, traces=replace(scenario.traces, inference=rates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="paper")
    parser.add_argument("--policy", default="ulro-adaptive,mpc")
    parser.add_argument("--test-days", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    options = vars(parser.parse_args())

    scenario, policies = dcenv.load_scenario(options.pop("scenario")), options.pop("policy")
    for title, world in {"as given": scenario, "working days twice as noisy": noisier(scenario)}.items():
        days = dcenv.compare(world, policies, engine="analytic", **options).days
        dates = world.fleet.calendar_day(np.array(days["day"], "datetime64[D]"))
        days["kind"] = np.where(np.is_busday(dates), "working", "weekend")
        rates = days.pivot_table(["violation_inference", "uncovered"], "policy", "kind")
        print(f"{scenario.title}, {title}\n{rates.round(3).to_string()}\n")


if __name__ == "__main__":
    main()
