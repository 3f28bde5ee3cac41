"""Turns the published files of three-regions into series on one clock, and mends their known faults.

The files are pinned by their hashes, so each fault here is a fact about them, and is not searched for.
"""

import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcenv.scenario.series import Grid
from dcenv.scenario.spec_file import builtin_files, read_spec
from dcenv.scenario.traces_file import write_traces

_HOURS = pd.date_range("2020-01-01", "2021-12-31 23:00", freq="h", tz="UTC", name="time")
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
_USD_PER_EUR = 1.16
_PEAK_KW = 600
# The factors behind the published intensities of California and the Netherlands. Other fuels count as none.
_DIRECT_KG_PER_KWH = pd.Series(
    {"coal": 0.76, "nat_gas": 0.37, "oil": 0.406, "other": 0.575, "unknown": 0.575}
)
_FOLDED_FROM = pd.Timestamp("2021-06-29", tz="UTC")

_METHOD = [
    f"Prices in EUR were converted at {_USD_PER_EUR} USD to the EUR. Where the clocks go back, both hours "
    "from 02:00 have their mean price. The last hour of 2021 UTC repeats the price of the hour before.",
    "Germany's generation is published 45 minutes late, and was moved an hour earlier. Its 23:00 UTC hour is "
    f"modelled from {_FOLDED_FROM - _DAY:%Y-%m-%d} on, from that same day's rows.",
    "Carbon is modelled: each region's own generation, with direct emission factors and without imports.",
    "Forecasts were moved a day later, to the day that they describe, and irradiance to the hours that it "
    "is the mean of.",
]


class _Region(NamedTuple):
    site: str
    market: str
    grid: str
    plant: str
    weather: str


_REGIONS = (
    _Region("california", "US-CAL-CISO", "CISO", "solar", "dswrf"),
    _Region("netherlands", "NL", "NL", "solar", "dswrf"),
    _Region("germany", "DE-LU", "DE", "wind", "wind_speed"),
)
_COUPLED = {"NL": "DE-LU", "DE-LU": "NL"}


def build(paths: list[Path], spec_path: Path) -> pd.DataFrame:
    """Add the fleet of `paper` and the notes to the scenario, and write its energy series."""
    series = _energy_series({path.name: path for path in paths})
    notes = "".join(
        textwrap.fill(note, 110, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False) + "\n"
        for note in series.attrs["notes"]
    )
    origin, start, head = spec_path.read_text("utf-8").partition("format = ")
    paper = builtin_files()["paper"].read_text("utf-8")
    spec_path.write_text(origin + notes + start + head + paper[paper.index("# Mean GPU-hours") :], "utf-8")
    spec = read_spec(spec_path)
    slots = Grid.of(spec).slot_of(series.index.tz_localize(None).to_numpy())
    write_traces(spec_path.with_name("traces.csv"), spec, series.set_axis(slots))
    return series


def _energy_series(paths: dict[str, Path]) -> pd.DataFrame:
    """The series by hour, from each file by its name. `attrs["notes"]` says what was filled and changed."""
    published = {region.market: _prices(paths, region.market) for region in _REGIONS}
    series: dict[str, pd.Series] = {}
    notes = []
    for site, market, grid, plant, weather in _REGIONS:
        if market in _COUPLED:
            euros, fills = _filled(published, market)
            price = _in_utc(euros) * _USD_PER_EUR
            notes += [f"price:{site} was filled {fill}." for fill in fills]
        else:
            price = published[market].tz_localize("UTC")
        mix = _by_utc(paths[f"{grid}_direct_emissions.csv"], "UTC time").iloc[:, 2:]
        mix = (_german_hours(mix) if grid == "DE" else mix).loc[_HOURS]
        forecast = _by_utc(paths[f"{grid}_weather_forecast.csv"], "datetime")[f"forecast_avg_{weather}_wMean"]
        forecast = forecast.shift(freq=_DAY).loc[_HOURS]
        series |= {
            f"price:{site}": price.loc[_HOURS] / 1000,
            f"carbon:{site}": mix @ _DIRECT_KG_PER_KWH.reindex(mix.columns, fill_value=0) / mix.sum(axis=1),
            f"renewable:{site}": mix[plant] / mix[plant].max() * _PEAK_KW,
            f"forecast:renewable:{site}:{weather}": _irradiance(forecast) if weather == "dswrf" else forecast,
        }
    frame = pd.DataFrame(series).round(8) + 0.0
    frame.attrs["notes"] = notes + _METHOD
    return frame


def _by_utc(path: Path, time: str) -> pd.DataFrame:
    table = pd.read_csv(path, index_col=time).astype(float)
    return table.set_axis(pd.to_datetime(table.index, format="ISO8601", utc=True))


def _prices(paths: dict[str, Path], market: str) -> pd.Series:
    years = [paths[f"{market}_electricity_prices_{year}.csv"] for year in (2020, 2021)]
    rows = pd.concat(pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0] for path in years)
    # CAISO's years overlap, and DE-LU has a stray 0 ahead of each day on which the clocks go back.
    return rows.groupby(level=0).last()


def _filled(published: dict[str, pd.Series], market: str) -> tuple[pd.Series, list[str]]:
    """A price for every hour of the local clock, from nothing that was published later, and the fills."""
    prices, fills = published[market].reindex(_HOURS.tz_localize(None)), []
    for how, stand_in in (
        (f"with {_COUPLED[market]}'s prices of the same day", published[_COUPLED[market]]),
        ("with its own prices of a week before", prices.shift(7 * 24)),
    ):
        before, prices = prices, prices.fillna(stand_in)
        if days := ", ".join(prices.index[before.isna() & prices.notna()].strftime("%Y-%m-%d").unique()):
            fills.append(f"{how} on {days}")
    return prices, fills


def _in_utc(local: pd.Series) -> pd.Series:
    # Looking each hour up passes over spring's made-up 02:00, and takes autumn's twice.
    clock = _HOURS.tz_convert("Europe/Berlin").tz_localize(None)
    return local.reindex(clock, method="ffill").set_axis(_HOURS)


def _german_hours(published: pd.DataFrame) -> pd.DataFrame:
    """A row sums the four quarter-hours that start from 45 minutes before its time up to that time.

    From `_FOLDED_FROM`, the 00:00 row has its day's first quarter-hour, and the last three of that same day
    in place of those of the day before.
    """
    mix = published.shift(freq=-_HOUR).reindex(_HOURS)
    folded = published.loc[_FOLDED_FROM:].at_time("00:00")
    last_hours = ((4 * folded - mix.loc[folded.index]) / 3).clip(lower=0).shift(freq=23 * _HOUR)
    mix.loc[last_hours.index] = last_hours
    mix.loc[_FOLDED_FROM - _HOUR] = mix.loc[_FOLDED_FROM - 2 * _HOUR]
    return mix


def _irradiance(published: pd.Series) -> pd.Series:
    """The weather model gives a mean every 3 hours, over the time since the last of 00, 06, 12 and 18 UTC.

    The files repeat it in the rows that lead up to its end, and lack the one that ends at 09.
    """
    to_3, to_6, to_12, to_15, to_18, to_21, to_24 = (
        published.to_numpy().reshape(-1, 24)[:, [3, 6, 12, 15, 18, 21, 23]].T
    )
    blocks = [to_3, 2 * to_6 - to_3, to_12, to_12, to_15, 2 * to_18 - to_15, to_21, 2 * to_24 - to_21]
    return pd.Series(np.column_stack(blocks).repeat(3).clip(min=0), published.index)
