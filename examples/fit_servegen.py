"""Fits the rhythms of the recipe `world-fleet` to ServeGen's hourly request rates, and draws both.

python examples/fit_servegen.py servegen_hourly_rates.csv --plot servegen.png

The file has the columns `hour` and `m-large`, for 14 days. The first week is fitted for the training days,
and the second for the test days.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from dcenv import Array
from dcenv.importing.rhythms import Rhythm, waves

WEEK = 168
DAILY, WEEKLY = 3, 1
HOURS_AHEAD_OF_UTC = 8
"""The file has no dates. Its hour 0 is taken as a Monday's midnight in China."""


def fitted(rates: Array) -> dict[str, Any]:
    """From whole weeks of hourly rates."""
    hours = np.arange(len(rates)) - HOURS_AHEAD_OF_UTC
    terms = np.column_stack([waves(hours, 24, DAILY), waves(hours, WEEK, WEEKLY), np.ones(len(rates))])
    sizes = np.linalg.lstsq(terms, np.log(rates), rcond=None)[0]
    noise = np.log(rates) - terms @ sizes
    levels = noise.reshape(-1, 24).mean(axis=1)
    residual = noise - levels.repeat(24)
    keys = {
        "mean": rates.mean(),
        "daily": sizes[: 2 * DAILY].reshape(-1, 2),
        "weekly": sizes[2 * DAILY : -1].reshape(-1, 2),
        "level_sd": levels.std(),
        "residual_sd": residual.std(),
        "residual_correlation": np.corrcoef(residual[1:], residual[:-1])[0, 1],
    }
    return {name: np.round(value, 3).tolist() for name, value in keys.items()}


def modelled(keys: dict[str, Any], weeks: int) -> Array:
    """By week and hour, on the file's clock."""
    first = pd.Timestamp("2023-01-01")  # a Sunday
    days = {"first_day": first.date(), "last_day": (first + pd.Timedelta(weeks=weeks)).date()}
    rates = Rhythm.model_validate(keys | days | {"as": "inference:servegen"}).rates().to_numpy()
    return rates[24 - HOURS_AHEAD_OF_UTC :][: weeks * WEEK].reshape(weeks, WEEK)


def draw(weeks: Array, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5), layout="constrained")
    for axes, rates, name in zip(figure.subplots(2, sharey=True), weeks, ("training", "test"), strict=True):
        drawn, days = modelled(fitted(rates), 200), np.arange(WEEK) / 24
        axes.fill_between(days, *np.quantile(drawn, [0.05, 0.95], axis=0), alpha=0.2, label="modelled, 90%")
        axes.plot(days, drawn[0], linewidth=1, label="one modelled week")
        axes.plot(days, rates, color="black", label="measured")
        axes.set(title=f"The week fitted for the {name} days", ylabel="requests a second", xlabel="day")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file")
    parser.add_argument("--plot", help="Where to draw the measured weeks beside modelled ones.")
    given = parser.parse_args()
    weeks = pd.read_csv(given.file)["m-large"].to_numpy().reshape(2, WEEK)
    for rates in weeks:
        print(tomlkit.dumps(fitted(rates)))
    if given.plot:
        draw(weeks, given.plot)


if __name__ == "__main__":
    main()
