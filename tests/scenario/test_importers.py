"""Each kind of download, on small files whose values can be worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcenv import InputError, import_series, load_scenario
from dcenv.importing import merging
from dcenv.scenario.spec_file import init, read_spec
from dcenv.tables import rows

QUARTERS = ("slot_minutes = 60", "slot_minutes = 15")


@pytest.fixture
def imported(folder):
    """Imports the lines of a file into a scenario without traces."""

    def run(kind, series, lines, *edits, name="download.csv", **options):
        path = folder(None, *edits)
        (path / "traces.csv").unlink(missing_ok=True)
        (path / name).write_text("\n".join(lines), "utf-8")
        return import_series(kind, path / name, path, series, **options)

    return run


def assert_series(frame, start, values):
    assert frame.index[0] == pd.Timestamp(start, tz="UTC")
    np.testing.assert_allclose(frame.to_numpy().squeeze(), values, atol=1e-11)


def said(frame):
    return "\n".join(frame.attrs["notes"])


def old_prices(day, cells):
    header = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"'
    return [
        header,
        *(f'"{day} {hour:02}:00 - {day} {hour + 1:02}:00","{price}","EUR"' for hour, price in cells),
    ]


def test_entsoe_prices_through_both_clock_changes(imported):
    spring = imported("entsoe-prices", "price:a", old_prices("26.03.2023", [(1, 10), (2, ""), (3, -30)]))
    assert_series(spring, "2023-03-26 00:00", [0.01, -0.03])
    assert "stay in EUR" in said(spring)
    autumn = old_prices("29.10.2023", [(1, 10), (2, 20), (2, 30), (3, "n/e"), (4, 50), (5, "-")])
    for lines in (autumn, autumn[:1] + autumn[:0:-1]):
        prices = imported("entsoe-prices", "price:a", lines, exchange_rate=2)
        assert_series(prices, "2023-10-28 23:00", [0.02, 0.04, 0.06, np.nan, 0.1])
        assert "Left a gap at 1 slot" in said(prices)


def test_new_entsoe_prices_that_change_from_hours_to_quarters(imported):
    ends = [
        "01:00:00",
        "02:00:00 (CEST)",
        "02:15:00 (CEST)",
        "02:30:00 (CEST)",
        "02:45:00 (CEST)",
        "02:00:00 (CET)",
    ]
    ends += ["02:15:00 (CET)", "02:30:00 (CET)", "02:45:00 (CET)", "03:00:00"]
    lines = ["MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)"]
    for auction in (1, 2):
        lines += [
            f"26/10/2025 {ends[n]} - 26/10/2025 {ends[n + 1]},AT,Sequence {auction},{n * auction},"
            for n in range(9)
        ]
    with pytest.raises(InputError, match="--where 'Sequence=Sequence 1'"):
        imported("entsoe-prices", "price:a", lines)
    first = {"where": {"Sequence": "sequence 1"}}
    assert_series(
        imported("entsoe-prices", "price:a", lines, **first), "2025-10-25 23:00", [0, 0.0025, 0.0065]
    )
    quarters = imported("entsoe-prices", "price:a", lines, QUARTERS, **first)
    assert_series(quarters, "2025-10-25 23:00", np.array([0, 0, 0, 0, *range(1, 9)]) / 1000)


MIX = {
    "Fossil Gas": [100, 100, "N/A", 0],
    "Fossil Hard coal": [100, "n/e", 100, 100],
    "Wind Onshore": [150, 50, 50, 0],
    "Wind Offshore": [50, 50, 50, 0],
    "Hydro Pumped Storage": [500, 0, 0, 0],
    "Marine": ["n/e"] * 4,
}
HOURS = [f"02.01.2024 0{hour}:00 - 02.01.2024 0{hour + 1}:00" for hour in range(4)]
BY_COLUMN = [
    "Area,MTU," + ",".join(f"{kind}  - Actual Aggregated [MW]" for kind in MIX),
    *(f"DE,{hour} (UTC)," + ",".join(str(mw[n]) for mw in MIX.values()) for n, hour in enumerate(HOURS)),
]
BY_ROW = [
    "MTU (UTC),Area,Production Type,Generation (MW)",
    *(f"{hour},DE,{kind},{mw[n]}" for kind, mw in MIX.items() for n, hour in enumerate(HOURS)),
]


@pytest.mark.parametrize("lines", [BY_COLUMN, BY_ROW], ids=["by column", "by row"])
def test_entsoe_generation(imported, lines):
    carbon = imported("entsoe-generation", "carbon:a", lines)
    assert_series(carbon, "2024-01-02", [(0.37 + 0.76) / 4, 0.37 / 2, np.nan, 0.76])
    assert "Fossil Gas 370" in said(carbon)
    own = imported("entsoe-generation", "carbon:a", lines, factors="lifecycle", factor=["fossil gas=400"])
    assert own.iloc[1, 0] == pytest.approx((0.4 + 0.011) / 2)
    wind = imported("entsoe-generation", "renewable:a", lines, source="wind", peak_kw=600)
    assert_series(wind, "2024-01-02", [600, 300, 300, 0])


def test_electricity_maps_and_ninja(imported):
    header = "Datetime (UTC),Carbon intensity gCO₂eq/kWh (direct),Carbon intensity gCO₂eq/kWh (Life cycle)"
    maps = [header, "2024-01-01 00:00:00,300,400", "2024-01-01 01:00:00,310,410"]
    assert_series(imported("electricity-maps", "carbon:a", maps), "2024-01-01", [0.3, 0.31])
    assert_series(
        imported("electricity-maps", "carbon:a", maps, factors="lifecycle"), "2024-01-01", [0.4, 0.41]
    )
    ninja = ["# Renewables.ninja, Solar PV", "time,local_time,electricity"]
    ninja += ["2019-06-01 10:00,2019-06-01 12:00,0.5", "2019-06-01 11:00,2019-06-01 13:00,0.75"]
    assert_series(
        imported("renewables-ninja", "renewable:a", ninja, scale=400, shift_days=1),
        "2019-06-02 10:00",
        [200, 300],
    )


def test_open_meteo_keeps_one_offset_and_dates_radiation_by_its_hours_end(imported):
    times = ["2024-07-01T12:00", "2024-07-01T13:00"]
    lines = ["latitude,utc_offset_seconds,timezone", "52.5,3600,Europe/Berlin", ""]
    lines += [
        "time,shortwave_radiation (W/m²),wind_speed_10m (km/h)",
        f"{times[0]},700,9",
        f"{times[1]},650,11",
    ]
    assert_series(
        imported("open-meteo", "forecast:renewable:a:wind_speed_10m", lines), "2024-07-01 11:00", [9, 11]
    )
    content = {"utc_offset_seconds": 3600, "hourly": {"time": times, "shortwave_radiation": [700, 650]}}
    for name, text in (("weather.csv", lines), ("weather.json", [json.dumps(content)])):
        sun = imported(
            "open-meteo", "forecast:renewable:a:sun", text, name=name, column="shortwave_radiation"
        )
        assert_series(sun, "2024-07-01 10:00", [700, 650])


@pytest.mark.parametrize(
    ("series", "header", "unit", "value"),
    [
        ("price:a", "Price (USD/MWh)", None, 0.02),
        ("price:a", "price_eur_per_mwh", None, 0.02),
        ("price:a", "x", "ct/kWh", 0.2),
        ("price:a", "x", "MXN/MWh", 0.02),
        ("carbon:a", "intensity [gCO2eq/kWh]", None, 0.02),
        ("carbon:a", "x", "lb/MWh", 20 * 0.45359237 / 1000),
        ("renewable:a", "pv_mw", None, 20_000),
        ("renewable:a", "Yield (kWh)", None, 40),
        ("training:batch", "x", None, 40),
        ("training:batch", "x", "gpus", 20),
        ("inference:chat", "x", "rps", 20),
        ("inference:chat", "requests", None, 40 / 3600),
        ("inference:chat", "x", "req/min", 20 / 60),
    ],
)
def test_rates_are_averaged_and_amounts_summed(imported, series, header, unit, value):
    lines = [f"time,{header}", "2024-01-01 00:00,10", "2024-01-01 00:30,30"]
    assert_series(imported("csv", series, lines, unit=unit), "2024-01-01", value)


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["Date;Time;x", "31.01.2024;01:00;1", "31.01.2024;02:00;2"], {"timezone": "Europe/Berlin"}),
        (["t,x", "1706659200,1", "1706662800,2"], {"time_column": "t"}),
        (["hour,x", "24,1", "25,2"], {"time_column": "hour", "start": "2024-01-30", "time_unit": "h"}),
        (["time,x", "2024-01-31 01:00,1", "2024-01-31 02:00,2"], {"time_marks": "end"}),
        (["Time (UTC+2),x", "2024-01-31 02:00,1", "2024-01-31 03:00,2", "2024-01-31 03:00,2"], {}),
        ([",x", "2024-01-31 00:00,1", "2024-01-31 01:00,2"], {}),
    ],
)
def test_ways_to_write_times(imported, lines, options):
    assert_series(imported("csv", "renewable:a", lines, **options), "2024-01-31", [1, 2])


@pytest.mark.slow
@given(st.sampled_from([5, 20, 45, 60, 180]), st.sampled_from([15, 60, 90]), st.integers(0, 999))
def test_resampling_conserves_work(tmp_path_factory, step, slot, seed):
    spec = init(tmp_path_factory.mktemp("fleet"))
    spec.write_text(spec.read_text().replace("slot_minutes = 60", f"slot_minutes = {slot}"))
    work = np.random.default_rng(seed).random(1440 // step)
    times = pd.date_range("2024-01-01", periods=len(work), freq=f"{step}min")
    pd.DataFrame({"time": times, "x": work}).to_csv(spec.parent / "work.csv", index=False)
    import_series("csv", spec.parent / "work.csv", spec, "training:batch")
    assert load_scenario(spec).traces.training.sum() == pytest.approx(work.sum())


def test_a_slot_with_a_missing_part_is_a_gap_until_asked(imported):
    lines = ["time,x", *(f"2024-01-01 0{n // 2}:{n % 2 * 3}0,{n // 2}" for n in (0, 1, 2, 4, 5))]
    assert_series(imported("csv", "renewable:a", lines), "2024-01-01", [0, np.nan, 2])
    filled = imported("csv", "renewable:a", lines, fill="linear")
    assert_series(filled, "2024-01-01", [0, 1, 2])
    assert "Filled (linear) 1 slot" in said(filled)


TWO_HOURS = ["time,x", "2024-01-01 00:00,1", "2024-01-01 01:00,2"]


@pytest.mark.parametrize(
    ("kind", "series", "lines", "options", "message"),
    [
        ("entso-prices", "price:a", TWO_HOURS, {}, "Did you mean 'entsoe-prices'"),
        ("entsoe-prices", "carbon:a", TWO_HOURS, {}, "fills price"),
        ("entsoe-prices", "price:a", TWO_HOURS, {}, "has the columns time, x"),
        (
            "entsoe-prices",
            "price:a",
            old_prices("29.10.2023", [(1, 1), (2, 2), (3, 3)]),
            {},
            "--doubled-hour",
        ),
        ("entsoe-generation", "renewable:a", BY_ROW, {}, "--source"),
        ("csv", "price:b", TWO_HOURS, {}, "no such series. Did you mean 'price:a'"),
        ("csv", "price:a", TWO_HOURS, {"shift_days": 99_999}, "outside the years"),
        ("csv", "price:a", TWO_HOURS, {"unit": "MW"}, "no unit of price"),
        ("csv", "price:a", TWO_HOURS, {"source": "wind"}, "--source does not apply"),
        ("csv", "carbon:a", TWO_HOURS, {"exchange_rate": 2}, "only to a price"),
        ("csv", "price:a", TWO_HOURS, {"scale": "-1"}, "--scale is '-1'"),
        ("csv", "price:a", TWO_HOURS, {"timezone": "berlin"}, "Did you mean 'Europe/Berlin'"),
        ("csv", "price:a", [*TWO_HOURS, "2024-01-01 01:00,3"], {}, "line 4.*another value.*line 3"),
        (
            "csv",
            "price:a",
            [*TWO_HOURS, "2024-01-01 02:00,3", "2024-01-01 02:07,3"],
            {},
            "line 5.*breaks the file's step",
        ),
        ("csv", "price:a", ["local time,x", *TWO_HOURS[1:]], {}, "--timezone"),
        ("csv", "price:a", ["time,x (EUR/GWh)", *TWO_HOURS[1:]], {}, "--unit"),
        ("csv", "renewable:a", [*TWO_HOURS, "2024-01-01 02:00,-999"], {}, "negative"),
        ("llm-requests", "inference:chat", ["Timestamp,Request tokens", "5,1"], {}, "--start"),
        ("azure-llm", "inference:code", TWO_HOURS, {}, "--add-services"),
        (
            "gpu-jobs",
            "training",
            ["time,gpus,duration_s,class", "2024-01-01,1,5,x"],
            {},
            "line 2.*--map 'x=CLASS'",
        ),
        ("gpu-jobs", "training:batch", ["time,gpus,duration", "2024-01-01,1,5"], {}, "--duration-unit"),
    ],
)
def test_a_bad_import_is_named_and_writes_nothing(imported, tmp_path, kind, series, lines, options, message):
    with pytest.raises(InputError, match=message):
        imported(kind, series, lines, **options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["download.csv", "scenario.toml"]


def test_requests_fall_into_nine_classes_whatever_the_chunks(imported, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_CELLS", 30)
    sizes = [(i, o) for i in (10, 200, 3000) for o in (1, 20, 300)] * 10
    lines = ["TIMESTAMP,ContextTokens,GeneratedTokens"]
    lines += [
        f"{pd.Timestamp('2024-01-01') + pd.Timedelta(seconds=80 * n)},{i},{o}"
        for n, (i, o) in enumerate(sizes)
    ]
    rates = imported("azure-llm", "inference:code", lines, add_services=True)
    assert_series(rates, "2024-01-01", np.full((2, 9), 5 / 3600))
    assert "--input-cuts 10,200 --output-cuts 1,20" in said(rates)
    added = {
        service.name: service.output_tokens for service in read_spec(tmp_path / "scenario.toml").inference
    }
    assert (len(added), added["code-LS"], added["code-SL"]) == (10, 1, 300)


def test_burstgpt_counts_seconds_from_a_start(imported):
    lines = [
        "Timestamp,Model,Request tokens,Response tokens",
        "5,GPT-4,1,1",
        "9,ChatGPT,1,1",
        "7300,GPT-4,1,0",
    ]
    options = {"start": "2024-01-01", "where": ["Model=GPT-4"]}
    assert_series(
        imported("llm-requests", "inference:chat", lines, **options), "2024-01-01", np.array([1, 0, 1]) / 3600
    )
    assert len(imported("llm-requests", "inference:chat", lines, last_day="2024-01-01", **options)) == 24


@pytest.mark.parametrize(("how", "rates"), [("count", [0.05, 0.1]), ("scale", [0.1, 0.1]), ("drop", 0.1)])
def test_a_log_that_starts_within_a_slot(imported, how, rates):
    lines = ["Timestamp,Request tokens", *(f"{second},1" for second in range(1800, 7200, 10))]
    frame = imported("llm-requests", "inference:chat", lines, start="2024-01-01", partial_slots=how)
    assert_series(frame, "2024-01-01 01:00" if how == "drop" else "2024-01-01", rates)
    assert "covers 50% of the slot" in said(frame)


def test_the_time_between_two_logs_is_a_gap(folder):
    path = folder()
    for hour in (0, 2):
        (path / f"{hour}.csv").write_text(f"time,gpus,duration_h\n2024-01-01 0{hour}:30,2,3\n")
    assert_series(
        import_series("gpu-jobs", [path / "0.csv", path / "2.csv"], path, "training:batch"),
        "2024-01-01",
        [6, np.nan, 6],
    )


def test_job_logs(imported):
    pai = [
        "j1,worker,4.0,Terminated,100.0,7300.0,600.0,29.3,50.0,V100",
        "j1,ps,1.0,Terminated,100.0,7300.0,600.0,29.3,,",
        "j2,worker,1.0,Running,200.0,,600.0,29.3,100.0,V100",
        "j3,worker,1.0,Terminated,300.0,900.0,600.0,29.3,100.0,MISC",
        "j4,worker,1.0,Failed,3700.0,5500.0,600.0,29.3,100.0,V100",
    ]
    work = imported("gpu-jobs", "training", pai, start="2024-01-01", map=["V100=batch", "MISC="])
    assert_series(work, "2024-01-01", [4, 0.5])
    assert "Left out 3 jobs" in said(work)
    queued = ["Submit,Start,End,cards", "2024-01-01T00:10,2024-01-01T05:00,2024-01-01T06:30,8"]
    assert_series(imported("gpu-jobs", "training:batch", queued, gpus_column="cards"), "2024-01-01", 12)


@pytest.mark.parametrize(
    "edit",
    [
        ("traces.csv", "t.parquet"),
        ("[[sites]]", '[traces_format]\ndecimal = "comma"\nencoding = "cp1250"\n[[sites]]'),
    ],
)
def test_importing_each_series_rebuilds_the_scenario(folder, traces, edit):
    path = folder(traces)
    clean = load_scenario(path).traces
    source = (path / "traces.csv").rename(path / "source.csv")
    for series in traces.columns[1:]:
        import_series("csv", source, folder(None, edit), series)
    for name in ("price", "carbon", "training", "inference"):
        np.testing.assert_array_equal(getattr(load_scenario(path).traces, name), getattr(clean, name))


def test_values_are_replaced_only_when_told_and_never_by_a_failed_import(folder, traces, monkeypatch):
    path = folder(traces)
    before = (path / "traces.csv").read_bytes()
    (path / "new.csv").write_text("\n".join(TWO_HOURS))
    with pytest.raises(InputError, match=r"other values in 2 slots.*--replace"):
        import_series("csv", path / "new.csv", path, "price:a")
    with pytest.raises(InputError, match="is an input"):
        import_series("csv", path / "traces.csv", path, "price:a")

    def interrupted(scratch, *_):
        scratch.write_text("time,pri")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(merging, "write_traces", interrupted)
        import_series("csv", path / "new.csv", path, "price:a", replace=True)
    assert (path / "traces.csv").read_bytes() == before and len(list(path.iterdir())) == 3
    import_series("csv", path / "new.csv", path, "price:a", replace=True)
    assert load_scenario(path).traces.price[0, 0, :3].tolist() == [1, 2, 0.002]
