"""The operator's keys and series, from files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dcenv
from dcenv import InputError
from dcenv.model import cooling
from dcenv.scenario.generator import scaled

SPEC = """format = 1
name = "mine"
traces = "traces.csv"
lead_hours = 12
[[sites]]
name = "a"
pue = 1.3
grid_max_kw = 500
training_gpus = 100
inference_gpus = 100
[[sites]]
name = "b"
pue = 1.1
grid_max_kw = 400
[[training]]
name = "batch"
max_delay_slots = 3
gpu_kw = 0.3
[[inference]]
name = "chat"
output_tokens = 10
slo = { ttft_s = 0.6, tbt_s = 0.1, response_s = 60 }
configs = [{ gpus = 2, rate = 10, prefill_s = 0.1, tbt_s = 0.01, idle_kw = 0.1, peak_kw = 0.8 }]
"""
STORED = Path(__file__).parents[1] / "stored/format-1"
TIMES = pd.date_range("2024-01-01", periods=40 * 24, freq="h").strftime("%Y-%m-%dT%H:%MZ")
HAPPENING = ["training:batch", "inference:chat", "realtime_price:a"]


@pytest.fixture
def folder(tmp_path):
    def write(*edits, seen=None, **columns):
        text = SPEC
        for old, new in edits:
            text = text.replace(old, new)
        (tmp_path / "scenario.toml").write_text(text)
        random = np.random.default_rng(0)
        traces = pd.DataFrame(
            {"time": TIMES, "price:a": 0.1, "price:b": 0.2, "carbon:a": 0.3, "carbon:b": 0.3}
        )
        traces[HAPPENING] = random.uniform(1, 2, (len(TIMES), 3)) * [20, 10, 0.1]
        traces.loc[seen or len(TIMES) :, HAPPENING] = np.nan
        traces.assign(**{name.replace("__", ":"): v for name, v in columns.items()}).to_csv(
            tmp_path / "traces.csv", index=False
        )
        return tmp_path

    return write


def test_a_site_without_a_series_keeps_its_own_figure(folder):
    day = dcenv.load_scenario(folder(pue__a=1.5, grid_limit__a=90, water__b=2)).day(0)
    assert [values[:, 0].tolist() for values in (day.pue, day.grid_limit_kw, day.water)] == [
        *([1.5, 1.1], [90, 400], [0, 2])
    ]
    assert day.realtime_price[1, 0] == 0.2


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["forecast", "ulro-adaptive", "mpc"])
def test_tomorrow_is_planned_at_noon_with_nothing_later_in_the_traces(folder, policy):
    settings = {policy: {"steps": 20}} if policy == "forecast" else None
    whole = dcenv.plan(folder(), policy, "2024-02-09", settings=settings)
    for seen in (38 * 24 + 12, 38 * 24 + 15, 39 * 24):
        at_noon = dcenv.plan(folder(seen=seen), policy, settings=settings)
        assert at_noon["energy"].attrs["day"] == "2024-02-09"
        for name, table in whole.items():
            pd.testing.assert_frame_equal(at_noon[name], table)


def test_demand_that_ends_before_noon_plans_no_day(folder, caplog):
    with pytest.raises(InputError, match="up to lead_hours"):
        dcenv.plan(folder(seen=38 * 24 + 11), "static")
    assert "up to lead_hours (12) before it" in caplog.text


@pytest.mark.parametrize(
    ("edit", "columns", "message"),
    [
        (("", ""), {"pue__a": 0.9}, "traces.csv, line 2: pue:a is 0.9, and cannot be below 1"),
        (("", ""), {"water__a": -1}, "line 2: water:a is -1, and cannot be negative"),
        (("", ""), {"pue__c": 1.2}, "'pue:c' is no series"),
        (("tokens = 10", "tokens = 10\nrtt_s = { c = 0.1 }"), {}, "inference 'chat': rtt_s names 'c'"),
        (("tokens = 10", "tokens = 10\nrtt_s = { a = -1 }"), {}, "inference 'chat', rtt_s: a is -1"),
        (("tokens = 10", "tokens = 10\nrtt_s = { a = 0.45 }"), {}, "'chat': rtt_s leaves it no site"),
        (("kw = 0.3", "kw = 0.3\ntransfer_price = { c = 1 }"), {}, "'batch': transfer_price names 'c'"),
        (("pue = 1.3", "pue = 1.3\ndemand_charge = 9"), {}, "sites 'a': demand_charge.*carry_over = true"),
        (("hours = 12", "hours = -1"), {}, "lead_hours is -1"),
        (("lead_hours = 12", 'carry_over = "no"'), {}, "carry_over is 'no'"),
    ],
)
def test_a_bad_value_names_its_place(folder, edit, columns, message):
    path = folder(edit, **columns)
    with pytest.raises(InputError, match=message):
        dcenv.compare(path, "oracle", test_days=1)
    assert dcenv.check(path)["message"].str.contains(message).any()


def test_joined_work_waits_a_week_at_most(folder):
    with pytest.raises(InputError, match="limit is a week: 168"):
        dcenv.load_scenario(folder(("lead_hours = 12", "carry_over = true"), ("slots = 3", "slots = 169")))


def test_the_curves_give_their_published_points():
    assert cooling.wet_bulb_c(np.array(20), np.array(50)) == approx(13.7, abs=0.05)  # Stull's example
    assert cooling.pue("air", np.array([35, -3.9, -30]), np.array(50)) == approx(
        [1.30, 1.05, 1.05], abs=0.011
    )
    # Evaporating a litre takes 0.68 kWh, and a tower also rejects the chiller's own heat.
    assert 1.2 < cooling.water("evaporative", np.array(20), np.array(50)) < 2
    assert cooling.water("air", np.array(20), np.array(50)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "fahrenheit", "json"])
def test_cooling_is_imported_from_the_weather_and_called_modelled(folder, form):
    path, times = folder(), [time[:-1] for time in TIMES]
    weather = path / f"weather.{'json' if form == 'json' else 'csv'}"
    if form == "json":
        hourly = {
            "time": times,
            "temperature_2m": [68] * len(times),
            "relative_humidity_2m": [50] * len(times),
        }
        units = {"temperature_2m": "°F"}
        weather.write_text(json.dumps({"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}))
    else:
        heat = {"temperature_2m (°C)": 20} if form == "csv" else {"temperature_2m (°F)": 68}
        pd.DataFrame({"time": times, "relative_humidity_2m (%)": 50} | heat).to_csv(weather, index=False)
    for series, kind in (("pue:a", "air"), ("pue:b", "evaporative"), ("water:b", "evaporative")):
        notes = dcenv.import_series("open-meteo", weather, path, series, cooling=kind).attrs["notes"]
        assert f"{series} is modelled" in " ".join(notes)
    day = dcenv.load_scenario(path).day(0)
    assert day.pue[:, 0] == approx([1.185, 1.144], abs=0.001) and day.water[1, 0] == approx(1.589, abs=0.002)
    dcenv.compare(path, "oracle", test_days=1, out=path / "out")
    assert "Modelled, not measured: pue:a, pue:b and water:b" in (path / "out/report.html").read_text("utf-8")
    with pytest.raises(InputError, match="need --cooling"):
        dcenv.import_series("open-meteo", weather, path, "pue:a")


@pytest.mark.parametrize(
    ("series", "header", "value", "stored"),
    [
        ("realtime_price:b", "RT LMP ($/MWh)", 45, 0.045),
        ("grid_limit:a", "Limit (MW)", 0.3, 300),
        ("water:a", "WUE (L/kWh)", 1.8, 1.8),
        ("water:a", "water (gal/MWh)", 100, 0.3785411784),
        ("pue:a", "PUE", 1.25, 1.25),
    ],
)
def test_the_series_are_imported_in_their_units(folder, series, header, value, stored):
    path = folder()
    pd.DataFrame({"time": TIMES, header: value}).to_csv(path / "in.csv", index=False)
    assert dcenv.import_series("csv", path / "in.csv", path, series)[series].to_numpy() == approx(stored)


def test_a_scenario_without_the_new_keys_keeps_its_digest():
    assert (
        dcenv.load_scenario(STORED).digest()
        == json.loads((STORED / "results/run.json").read_text())["scenario"]["sha256"]
    )


def test_copies_of_a_site_keep_its_round_trips(operator):
    larger = scaled(operator, 5, 3)
    assert larger.spec.inference[0].rtt_s == {
        "netherlands-1": 0.153,
        "germany-1": 0.159,
        "netherlands-2": 0.153,
    }
    assert larger.traces.pue.shape == (3, 5, 24)
