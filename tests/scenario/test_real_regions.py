"""The regions' clocks, units and currencies, against the sun, people's days and other publishers' files."""

from functools import cache
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from dcenv.importing.fetching import obtain
from dcenv.importing.regions import reading
from dcenv.importing.regions.atlas import HOUR, read_atlas

pytestmark = pytest.mark.slow
ATLAS = read_atlas()
every_zone = pytest.mark.parametrize("zone", ATLAS.regions)
LONGITUDES = {"US-CAL-CISO": -122, "US-TEX-ERCO": -97, "US-NY-NYIS": -74, "US-MIDA-PJM": -75, "DE-LU": 9}
LONGITUDES |= {"GB": 0, "CA-ON": -79, "AU-NSW": 151}


@pytest.fixture(scope="module")
def measured(shared):
    @cache
    def read(zone):
        region = ATLAS.regions[zone]
        hours = pd.date_range(region.start, region.end, freq="h", tz="UTC", inclusive="left")
        price, carbon, weather = (
            obtain(ATLAS.files(region, source, hours), shared / "data/raw/HewlettPackard", "", None)
            for source in ("price", "carbon", "weather")
        )
        table = reading.carbon(region, carbon, hours).join(reading.weather(weather, hours))
        return table.assign(price=reading.prices(region, price, hours)).tz_convert(region.timezone)

    return read


def seasons(values):
    """Each year's standard time and summer time."""
    offset = values.index.tz_localize(None) - values.index.tz_convert(None)
    values = values[within := values.index.year.isin([2022, 2023, 2024])]
    return values.groupby([values.index.year, (offset > offset.min())[within]])


def by_hour(values):
    return values.groupby(values.index.normalize()).rank(pct=True).groupby(values.index.hour).mean()


def solar_hour_of_peak(values, longitude):
    utc = values.index.tz_convert("UTC").hour.to_numpy()
    wave = (values - values.rolling(24, center=True).mean()) * np.exp(
        2j * np.pi * (utc + longitude / 15) / 24
    )
    return np.angle(wave.sum()) % (2 * np.pi) * 12 / np.pi


def best_lag(first, second):
    """The hours by which the unusual moves of `second` follow those of `first`."""
    moves = pd.DataFrame({"first": first, "second": second}).dropna().diff().rank()
    moves -= moves.groupby([moves.index.month, moves.index.hour]).transform("mean")
    return max(range(-2, 3), key=lambda lag: moves["first"].corr(moves["second"].shift(-lag)))


@every_zone
def test_no_hour_is_missing_and_every_unit_is_as_stated(zone, measured):
    table = measured(zone)
    assert table.notna().all(axis=None)
    assert table["price"].groupby(table.index.year).median().between(0.015, 0.25).all()
    assert table["carbon"].between(0, 0.8).all() and table["cfe"].between(0, 1).all()
    assert table["carbon"].corr(table["cfe"]) < -0.8
    assert 8 < table["celsius"].mean() < 22 and table["humidity"].between(1, 100).all()


@every_zone
def test_prices_peak_in_the_evening_and_wake_with_the_local_clock(zone, measured):
    rises = {}
    for season, price in seasons(measured(zone)["price"]):
        usual = by_hour(price)
        assert 16 <= usual.loc[12:].idxmax() <= 20, season
        rise = usual.diff().loc[3:9].clip(lower=0) ** 2
        rises[season] = np.average(rise.index, weights=rise)
    assert all(4.5 < hour < 7.5 for hour in rises.values()), rises
    # The sun shifts the rise a little, and a wrong clock by a whole hour.
    for year in (2022, 2023, 2024):
        assert abs(rises[year, True] - rises[year, False]) < 0.9, rises


@every_zone
def test_the_air_is_warmest_about_three_hours_after_solar_noon(zone, measured):
    hours = [solar_hour_of_peak(air, LONGITUDES[zone]) for _, air in seasons(measured(zone)["celsius"])]
    assert min(hours) > 13.4 and max(hours) < 15.9 and np.ptp(hours) < 0.9, hours


@pytest.mark.parametrize(("zone", "longitude"), [("US-CAL-CISO", -119), ("AU-NSW", 148), ("DE-LU", 10)])
def test_a_sunny_grid_is_cleanest_at_solar_noon(zone, longitude, measured):
    for (_, summer), cfe in seasons(measured(zone)["cfe"]):
        if summer or zone != "DE-LU":
            assert solar_hour_of_peak(cfe, longitude) + 0.5 == pytest.approx(12, abs=0.6)


@pytest.mark.parametrize("zone", ["US-TEX-ERCO", "DE-LU", "CA-ON"])
def test_carbon_moves_in_the_same_hour_as_the_price(zone, measured):
    assert [best_lag(one["price"], one["carbon"]) for _, one in seasons(measured(zone))] == [0] * 6


@pytest.mark.parametrize(("zone", "grid"), [("US-NY-NYIS", "NYIS"), ("US-MIDA-PJM", "PJM")])
def test_prices_move_in_the_same_hour_as_the_grids_load(zone, grid, measured, shared):
    load = pd.read_csv(next(shared.glob(f"data/raw/truggles/**/{grid}.csv")), index_col=0).iloc[:, 0]
    load.index = pd.to_datetime(load.index, utc=True) - HOUR  # its times are the hours' ends
    for season, price in seasons(measured(zone)["price"]):
        assert best_lag(pd.to_numeric(load, errors="coerce").reindex(price.index), price) == 0, season


def test_texas_agrees_with_another_publishers_houston_hub(measured, shared):
    text = next(shared.glob("data/raw/jusner-svg/*/*/ercot_power_dataset_clean.csv")).read_text()
    hub = pd.read_csv(StringIO(text.replace('"', "")), index_col=0, parse_dates=True)["DA_price"] / 1000
    for _, price in seasons(measured("US-TEX-ERCO")["price"]):
        theirs = hub[~hub.index.duplicated()].reindex(price.index.tz_localize(None)).to_numpy()
        early, same, late = (np.nanmedian(abs(np.roll(theirs, lag) - price.to_numpy())) for lag in (-1, 0, 1))
        assert same < min(early, late, 0.003)


def test_new_south_wales_is_in_australian_dollars(measured):
    """Its market was held at a cap of 300 Australian dollars a MWh in June 2022."""
    assert measured("AU-NSW")["price"]["2022-06-14":"2022-06-16"].round(6).mode()[0] == 0.3


def test_britain_peaks_at_five_in_winter_and_keeps_step_with_germany(measured):
    """Read as London's time, the files would peak an hour later."""
    for (_, summer), price in seasons(measured("GB")["price"]):
        assert summer or by_hour(price).idxmax() == 17
    both = measured("DE-LU")["price"].tz_convert("UTC"), measured("GB")["price"].tz_convert("UTC")
    assert best_lag(*both) == 0
