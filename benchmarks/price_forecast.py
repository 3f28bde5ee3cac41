"""The error of the regions' price forecast, beside naive ones. It needs the folder of the regions' files."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import dcenv

SPEC = 'format = 1\nname = "one"\ntraces = "traces.csv"\ncurrency = "USD"\n'
SPEC += '[[sites]]\nname = "a"\npue = 1.2\ngrid_max_kw = 1\n'


def errors(zone: str, folder: Path) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scenario:
        Path(scenario, "scenario.toml").write_text(SPEC)
        series = 1000 * dcenv.import_series("region", zone, scenario, site="a", folder=folder)
    real, times = series["realtime_price:a"], pd.DatetimeIndex(series.index)
    latest = real.shift(24).where(times.hour < 12, real.shift(48))  # as known at noon of the day before
    forecasts = {
        "forecast": series["price:a"],
        "latest day": latest,
        "a week before": real.shift(168),
        "mean of 7 days": sum(latest.shift(24 * days) for days in range(7)) / 7,
    }
    missed = pd.DataFrame(forecasts).sub(real, axis=0).dropna()
    year, month = pd.DatetimeIndex(missed.index).year, pd.DatetimeIndex(missed.index).month
    # The later summers are left out, as the benchmark tests policies on them.
    periods = {"2022": missed[year == 2022], "later": missed[(year > 2022) & ((month < 5) | (month > 10))]}
    rows = {}
    for period, one in periods.items():
        rows[period, "mean absolute"], rows[period, "mean"] = one.abs().mean(), one.mean()
        rows[period, "root mean square"] = one.pow(2).mean() ** 0.5
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--from", dest="folder", type=Path, default=Path("../shared/data/raw"))
    folder = parser.parse_known_args()[0].folder
    if not folder.is_dir():
        print(f"Skipped the price forecast: {folder} is absent. Pass --from FOLDER.")
        return
    zones = dcenv.list_regions().query("market == 'realtime'")["zone"]
    print("Errors, in US dollars a MWh")
    print(pd.concat({zone: errors(zone, folder) for zone in zones}).round(1).to_string())


if __name__ == "__main__":
    main()
