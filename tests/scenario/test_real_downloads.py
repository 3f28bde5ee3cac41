"""Real files, against values read from them, and against the sun and the markets' history."""

import numpy as np
import pandas as pd
import pytest

from dcenv import check, import_series

SUSTAIN = "raw/HewlettPackard/sustain-cluster/293fbd152dae52a4b77fee50362b0b61641f16d1/data"
ENSEMBLE = "raw/emmayly/EnsembleCI/613929b8e227105205c95e7317247bbd12dd63a3/data"
AZURE = "raw/Azure/AzurePublicDataset/b469a113cedca53ddc3bdea71a143dc4b7d8700c/data"
GERMAN_CARBON = f"{SUSTAIN}/carbon_intensity/DE-LU/2021/DE-LU_2021_hourly.csv"
ZONES = {"california": "America/Los_Angeles", "netherlands": "Europe/Amsterdam", "germany": "Europe/Berlin"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "path", "series", "options", "values"),
    [
        (
            "entsoe-prices",
            "exports/entsoe_prices_fi_2021.csv",
            "price:a",
            {},
            {
                "2020-12-31 23:00": 0.02495,
                "2021-03-28 01:00": 0.01839,
                "2021-10-31 00:00": 0.06006,
                "2021-10-31 01:00": 0.06003,
            },
        ),
        (
            "entsoe-generation",
            "exports/entsoe_generation_fi_2021.csv",
            "carbon:a",
            {},
            {"2020-12-31 23:00": (664 * 0.37 + (353 + 290) * 0.76 + 0.406 + (72 + 7) * 0.575) / 6633},
        ),
        (
            "entsoe-generation",
            "exports/entsoe_generation_fi_2021.csv",
            "renewable:a",
            {"source": "Wind Onshore"},
            {"2021-10-31 00:00": 1_016_000, "2021-10-31 01:00": 771_000},
        ),
        (
            "renewables-ninja",
            "exports/ninja_pv_berlin_2014.csv",
            "renewable:a",
            {},
            {"2014-06-02 11:00": 0.746},
        ),
        ("electricity-maps", GERMAN_CARBON, "carbon:a", {}, {"2021-01-01 01:00": 0.45508}),
        (
            "open-meteo",
            f"{SUSTAIN}/weather/DE-LU/2023.json",
            "forecast:renewable:a:temperature_2m",
            {},
            {"2022-12-31 23:00": 12.9},
        ),
        (
            "gpu-jobs",
            "raw/umassos/GAIA/62a5efccb20fa04d6e507e12350eb4468eab9888/src/cluster_traces/pai-100k.csv",
            "training:batch",
            {"gpus_column": "cpus", "start": "2021-01-01", "time_unit": "h"},
            {"2021-01-01 00:00": 25.408055555555556 + 25.129444444444445},
        ),
    ],
)
def test_a_year_imports_whole(shared, folder, kind, path, series, options, values):
    frame = import_series(kind, shared / "data" / path, folder(), series, **options)
    assert len(frame) == frame[series].count() == 8760
    assert {time: frame.loc[pd.Timestamp(time, tz="UTC"), series] for time in values} == pytest.approx(values)


def test_azure_requests_split_as_pandas_splits_them(shared, folder):
    path = shared / "data" / AZURE / "AzureLLMInferenceTrace_conv.csv"
    counts = import_series("azure-llm", path, folder(), "inference:conv", add_services=True).sum() * 3600
    log = pd.read_csv(path)
    sizes = [pd.qcut(log[name], [0, 0.33, 0.66, 1]) for name in ("ContextTokens", "GeneratedTokens")]
    np.testing.assert_allclose(counts, pd.crosstab(*sizes).to_numpy().ravel())


@pytest.fixture(scope="module")
def energy(three_regions):
    return pd.read_csv(three_regions / "traces.csv", index_col="time", parse_dates=True)


@pytest.mark.slow
def test_check_doubts_nothing_in_three_regions(three_regions):
    (message,) = check(three_regions)["message"]
    assert message.endswith("these are synthetic.")


def test_three_regions_has_every_hour_of_two_years(energy):
    assert (energy.count() == 731 * 24).all() and energy.index[0] == pd.Timestamp("2020-01-01", tz="UTC")


@pytest.mark.parametrize("site", ZONES)
def test_power_is_dearest_in_the_local_evening_in_every_month(energy, site):
    price = energy[f"price:{site}"].tz_convert(ZONES[site])
    dearest = price.groupby([price.index.month, price.index.hour]).mean().unstack().idxmax(axis=1)
    assert dearest[[12, 1]].between(17, 18).all() and dearest[[6, 7]].between(19, 20).all()
    assert dearest.between(17, 20).all()


def test_prices_spike_when_the_markets_did(energy):
    california = energy["price:california"].tz_convert(ZONES["california"])
    # The heat wave of August 2020, and the gas shortage of the winter storm of February 2021.
    for year, first, last in (("2020", "08-14", "08-19"), ("2021", "02-13", "02-18")):
        peak = california[year].idxmax()
        assert first <= f"{peak:%m-%d}" <= last and 17 <= peak.hour <= 19 and california[peak] > 0.9
    euros = energy["price:germany"].tz_convert(ZONES["germany"]) * 1000 / 1.16
    assert euros[["2020-04-21 14:00+02:00", "2021-12-21 17:00+01:00"]].tolist() == pytest.approx(
        [-83.94, 620]
    )
    assert [euros[year].mean() for year in ("2020", "2021")] == pytest.approx([30.47, 96.85], rel=0.005)


@pytest.mark.parametrize("month", ["2020-01", "2020-07", "2021-01", "2021-07"])
@pytest.mark.parametrize(
    ("series", "longitude", "hours_off"),
    [
        ("renewable:california", -118, 0.5),
        ("renewable:netherlands", 5.3, 0.25),
        ("forecast:renewable:california:dswrf", -119.5, 0.25),
        # The forecast has one value from 06:00 to 12:00, while a winter's sun rises at 08:00.
        ("forecast:renewable:netherlands:dswrf", 5.3, 1),
    ],
)
def test_sunshine_centres_on_solar_noon(energy, month, series, longitude, hours_off):
    sun = energy.loc[month, series]
    centre = np.angle(sun @ np.exp(2j * np.pi * (sun.index.hour + 0.5) / 24), deg=True) / 15 % 24
    # In January and July the sun runs about 8 minutes behind the clock.
    assert centre == pytest.approx(12 - longitude / 15 + 8 / 60, abs=hours_off)


def test_each_forecast_fits_its_own_day_best(energy):
    daily = energy.resample("D").mean()
    unusual = daily - daily.rolling(15, center=True).mean()
    for name in daily.filter(like="forecast"):
        output = unusual[":".join(name.split(":")[1:3])]
        before, same, after = (unusual[name].shift(days).corr(output) for days in (-1, 0, 1))
        assert same > max(before, after)


def test_no_hour_of_germanys_jumps_out_of_line(energy):
    jumps = energy.loc["2021-07":, ["carbon:germany", "renewable:germany"]].diff().abs()
    by_hour = jumps.groupby(jumps.index.hour).mean()
    assert (by_hour.loc[[22, 23, 0, 1]] < 1.5 * by_hour.median()).all(axis=None)


def test_german_carbon_moves_with_electricity_maps_hour_by_hour(shared, energy):
    theirs = pd.read_csv(shared / "data" / GERMAN_CARBON, index_col=0, parse_dates=True).tz_localize("UTC")
    direct, ours = theirs.filter(like="(direct)").squeeze(), energy["carbon:germany"]
    before, same, after = (ours.shift(hours).diff().corr(direct.diff()) for hours in (-1, 0, 1))
    assert ours.corr(direct) > 0.98 and same > max(before, after, 0.9)


@pytest.mark.parametrize(("site", "grid"), [("california", "CISO"), ("netherlands", "NL")])
def test_the_factors_give_back_the_published_direct_intensity(shared, energy, site, grid):
    table = pd.read_csv(shared / "data" / ENSEMBLE / grid / f"{grid}_direct_emissions.csv")
    grams = table.loc[table["UTC time"].between("2020", "2022"), "carbon_intensity"]
    np.testing.assert_allclose(energy[f"carbon:{site}"] * 1000, grams, atol=0.0051)
