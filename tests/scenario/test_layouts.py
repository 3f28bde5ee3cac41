"""Synthetic tables as markets and monitors lay them out. Values count 1, 2, 3, ... in true time."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from dcenv import InputError, import_series

SERIES = "forecast:price:a:x"
CHICAGO, BERLIN = {"timezone": "America/Chicago"}, {"timezone": "Europe/Berlin"}
X = {"column": "x"}


@pytest.fixture
def imported(folder):
    def run(lines, series=SERIES, **options):
        path = folder()
        (path / "download.csv").write_text("\n".join(lines), "utf-8")
        frame = import_series("csv", path / "download.csv", path, series, replace=True, **options)
        return frame[series], " ".join(frame.attrs["notes"]).replace(str(path), "")

    return run


def table(header, row, labels, each=1):
    """A row for each label, with `each` rows to an hour."""
    return [*header.split("\n"), *(row.format(label, n // each + 1) for n, label in enumerate(labels))]


def clock(start, count, form, zone="UTC", step="h"):
    return pd.date_range(start, periods=count, freq=step, tz="UTC").tz_convert(zone).strftime(form)


def upto(last, first=1):
    return list(range(first, last + 1))


US, DE, ISO = "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M"
OASIS = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,x"
CAISO = table(
    OASIS,
    "2024-07-01T{0[0]:02}:00:00-00:00,2024-07-01T{0[1]:02}:00:00-00:00,2024-07-01,{1},0,{1}",
    [(7, 8), (8, 9), (9, 10)],
)
NEW_ENGLAND = (
    '"C","Report generated: 11/02/2024 13:07:54 EDT"\n"H","Date","Hour Ending","x"\n"H","Date","HE","Number"'
)
MISO = ["Day Ahead LMPs", "07/14/2024", "", ",,,All Hours-Ending are Eastern Standard Time (EST)"]
MISO += ["Node,Type,Value," + ",".join(f"HE {hour}" for hour in upto(24))]
MISO += [
    f"HUB,Hub,{part}," + ",".join(str(hour * sign) for hour in upto(24))
    for part, sign in (("LMP", 1), ("MCC", -1))
]
POWER = "-BEGIN HEADER-\nDates (month/day/year): 01/01/2024 in {}\n-END HEADER-\nYEAR,MO,DY,HR,x"
SPP = table("Interval,GMTIntervalEnd,x", "07/22/2024 0{1}:00:00,07/22/2024 0{0}:00:00,{1}", [6, 7, 8])
AUTUMN = clock("2024-10-26 23:00", 5, DE, "Europe/Berlin")
SPRING = clock("2024-03-30 23:00", 5, DE, "Europe/Berlin")

LAYOUTS = {
    "CAISO": (CAISO, X | {"timezone": "US/Pacific"}, "2024-07-01 07:00", 3),
    "CAISO by hour": (
        CAISO,
        X | {"timezone": "US/Pacific", "time_column": "OPR_DT+OPR_HR"},
        "2024-07-01 07:00",
        3,
    ),
    "CAISO hour 25": (
        table("OPR_DT,OPR_HR,x", "2024-11-03,{},{}", [1, 2, 25, *upto(24, 3)]),
        {"timezone": "US/Pacific"},
        "2024-11-03 07:00",
        25,
    ),
    "ISO-NE 02X": (
        [*table(NEW_ENGLAND, '"D","11/03/2024","{}",{}', ["01", "02", "02X", "03"]), '"T","4 lines"'],
        {"timezone": "America/New_York", "date_order": "mdy"},
        "2024-11-03 04:00",
        4,
    ),
    "MISO": (MISO, {"where": {"Value": "LMP"}} | CHICAGO, "2024-07-14 05:00", 24),
    "IESO": (
        table(
            "\\\\Yearly Report,,\n\\\\Created at 2025-01-31 08:02:20,,\nDate,Hour,HOEP",
            "2024-03-10,{},{}",
            upto(24),
        ),
        {},
        "2024-03-10 05:00",
        24,
    ),
    "AESO spring": (
        table('Pool Price\n\n""\nDate (HE),x', '"03/10/2024 {}","{}"', ["01", "03", "04"]),
        {"timezone": "America/Edmonton", "date_order": "mdy"},
        "2024-03-10 07:00",
        3,
    ),
    "AESO autumn": (
        table("Date (HE),x", "11/03/2024 {},{}", ["01", "02", "02*", "03"]),
        {"timezone": "America/Edmonton", "date_order": "mdy"},
        "2024-11-03 06:00",
        4,
    ),
    "ERCOT spring": (
        table("DeliveryDate,HourEnding,x,DSTFlag", "2024-03-10,{:02}:00,{},N", [1, 2, *upto(24, 4)]),
        CHICAGO,
        "2024-03-10 06:00",
        23,
    ),
    "ERCOT quarters": (
        table(
            "DeliveryDate,DeliveryHour,DeliveryInterval,DSTFlag,x",
            "2024-11-03,{0[0]},{0[1]},{0[2]},{1}",
            [(hour, part, flag) for hour, flag in ("1N", "2N", "2Y", "3N") for part in upto(4)],
            4,
        ),
        CHICAGO,
        "2024-11-03 05:00",
        4,
    ),
    "AEMO": (
        table(
            "REGION,SETTLEMENTDATE,RRP,PERIODTYPE",
            "SA1,{},{},TRADE",
            clock("2025-01-01 00:05", 24, "%Y/%m/%d %H:%M:%S", step="5min"),
            12,
        ),
        {},
        "2024-12-31 14:00",
        2,
    ),
    "GME autumn": (table("Data;Ora;x", "20241027;{};{}", upto(25)), BERLIN, "2024-10-26 22:00", 25),
    "GME spring": (table("Data;Ora;x", "31/03/2024;{};{}", upto(23)), BERLIN, "2024-03-30 23:00", 23),
    "GME quarters": (
        table("Data;Ora;Periodo;x", "26/10/2025;{1};{0};{1}", upto(100), 4),
        BERLIN | X,
        "2025-10-25 22:00",
        25,
    ),
    "OMIE": (
        [*table("MARGINALPDBC;", "2024;10;27;{};0;{};", upto(25)), "*"],
        {"column": "Spain (EUR/MWh)"},
        "2024-10-26 22:00",
        25,
    ),
    "Elexon autumn": (
        table("SettlementDate,SettlementPeriod,x", "2024-10-27,{},{}", upto(50), 2),
        {"timezone": "Europe/London"},
        "2024-10-26 23:00",
        25,
    ),
    "Elexon spring": (
        table("Settlement Date,Settlement Period,x", "31/03/2024,{},{}", upto(46), 2),
        {"timezone": "Europe/London"},
        "2024-03-31 00:00",
        23,
    ),
    "SMARD autumn": (
        table("Datum von;Datum bis;x", "{0[0]};{0[1]};{1}", pairwise(AUTUMN)),
        BERLIN,
        "2024-10-26 23:00",
        4,
    ),
    "SMARD spring": (
        table("Datum von;Datum bis;x", "{0[0]};{0[1]};{1}", pairwise(SPRING)),
        BERLIN,
        "2024-03-30 23:00",
        4,
    ),
    "SMARD in English": (
        table(
            "Date;Start;End;x",
            "Jan 5, 2024;{0[0]};{0[1]};{1}",
            [("11:00 AM", "12:00 PM"), ("12:00 PM", "1:00 PM")],
        ),
        BERLIN,
        "2024-01-05 10:00",
        2,
    ),
    "2A and 2B": (
        table("Datum;Zeit;x", "27.10.2024;{}:00;{}", ["01", "2A", "2B", "03"]),
        BERLIN,
        "2024-10-26 23:00",
        4,
    ),
    "Nord Pool autumn": (
        table(";Hours;x", "27-10-2024;{};{}", ["01\xa0-\xa002", "02 - 03", "02 - 03", "03 - 04"]),
        BERLIN,
        "2024-10-26 23:00",
        4,
    ),
    "Energinet": (
        table("HourDK;HourUTC;PriceArea;x", "2024-01-01 0{1}:00;2024-01-01 0{0}:00;DK1;{1}", [0, 1]),
        BERLIN | X,
        "2024-01-01 00:00",
        2,
    ),
    "EIA": (table("period,respondent,x", "2024-01-01T0{},CISO,{}", [5, 6]), {}, "2024-01-01 04:00", 2),
    "NYISO": (
        table("Time Stamp,Time Zone,x", "2024-11-03 {},{}", ["00:00,EDT", "01:00,EDT", "01:00,EST"]),
        BERLIN,
        "2024-11-03 04:00",
        3,
    ),
    "SPP": (SPP, CHICAGO, "2024-07-22 05:00", 3),
    "SPP local": (SPP, CHICAGO | {"time_column": "Interval"}, "2024-07-22 05:00", 3),
    "PJM Eastern": (
        table("datetime_beginning_ept,x", "2024-07-01 0{}:00,{}", [0, 1]),
        {},
        "2024-07-01 04:00",
        2,
    ),
    "NASA POWER": (table(POWER.format("UTC"), "2024,1,1,{},{}", upto(23, 0)), BERLIN, "2024-01-01 00:00", 24),
    "NSRDB by hour": (
        table(
            "Source,Time Zone,Local Time Zone\nNSRDB,0,-7\nYear,Month,Day,Hour,Minute,x",
            "2022,6,14,{},30,{}",
            [6, 7],
        ),
        {"timezone": "-07:00"},
        "2022-06-14 06:00",
        2,
    ),
    "days that end at 24:00": (
        table("Date,Time,x", "2024-01-31,{:02}:00,{}", upto(24)),
        {},
        "2024-01-31 00:00",
        24,
    ),
    "hours as 0100": (
        table("Date,Hour (PST),x", "2024-07-31,{:02}00,{}", upto(24)),
        {},
        "2024-07-31 08:00",
        24,
    ),
    "ends by the new clock": (
        table("Period end,x", "{},{}", clock("2024-10-26 23:15", 16, ISO, "Europe/Berlin", "15min"), 4),
        BERLIN,
        "2024-10-26 23:00",
        4,
    ),
    "ends by the new clock, in spring": (
        table("Period end,x", "{},{}", SPRING),
        BERLIN,
        "2024-03-30 22:00",
        5,
    ),
    "ends that change their step": (
        table("Interval ending,x", "2024-01-01 {},{}", ["01:00", "02:00", "03:00"])
        + [f"2024-01-01 {end},4" for end in ("03:15", "03:30", "03:45", "04:00")],
        {},
        "2024-01-01 00:00",
        4,
    ),
    "quarters, then hours": (
        table("time,x", "2024-01-01 00:{:02},1", [0, 15, 30, 45])
        + [f"2024-01-01 0{n}:00,{n + 1}" for n in (1, 2, 3)],
        {},
        "2024-01-01 00:00",
        4,
    ),
    "one hour, then halves": (
        [
            "Period,x",
            "2024-01-01 00:00 - 01:00,1",
            "2024-01-01 01:00 - 01:30,2",
            "2024-01-01 01:30 - 02:00,2",
        ],
        {},
        "2024-01-01 00:00",
        2,
    ),
    "ends a second early": (
        table("From,To,x", "2024-01-01 0{0}:00:00,2024-01-01 0{0}:59:59,{1}", [0, 1]),
        {},
        "2024-01-01 00:00",
        2,
    ),
    "ends, says the title": (
        table("Hour-ending prices\ntime,x", "2024-01-01 0{}:00,{}", [1, 2]),
        {},
        "2024-01-01",
        2,
    ),
    "two ranges": (
        table("Date,Time,x", "2024-01-01,{},{}", ["00:00-01:00", "01:00-02:00"]),
        {},
        "2024-01-01",
        2,
    ),
    "two offsets": (table("Date,Time,x", "2024-01-01,0{}:00-05:00,{}", [0, 1]), {}, "2024-01-01 05:00", 2),
    "a zone in the title": (
        table("Time zone: Asia/Tokyo\ntime,x", "2024-01-01 {}:00,{}", [10, 11]),
        BERLIN,
        "2024-01-01 01:00",
        2,
    ),
    "CET all year": (
        table("Time (CET),x", "2024-07-01 0{}:00,{}", [1, 2]),
        {"timezone": "+01:00"},
        "2024-07-01 00:00",
        2,
    ),
    "a scrape that drifts": (
        table("timestamp,x", "{},{}", 1704067200 + 900 * np.arange(8) + [0.1, -0.2, 0, 1, 0, 0.3, 0, 0], 4),
        {},
        "2024-01-01 00:00",
        2,
    ),
    "a duration first": (
        table("run_time,time_spent,logged,x", "00:05:00,3,2024-01-01 0{}:00,{}", [0, 1]),
        X,
        "2024-01-01 00:00",
        2,
    ),
    "a time of publication": (
        table("PublishTime,Date,Hour,x", "2023-12-31 12:45,2024-01-01,{},{}", [0, 1]),
        {},
        "2024-01-01 00:00",
        2,
    ),
    "totals": (
        [*table("time,x", "2024-01-01 0{}:00,{}", [0, 1]), "Total,3", "", "Source: us, of course, as ever"],
        {},
        "2024-01-01 00:00",
        2,
    ),
    "JSON": (
        [
            json.dumps(
                {"records": [{"HourUTC": f"2024-01-01T0{n}:00:00", "x": n + 1} for n in (1, 0)]}, indent=1
            )
        ],
        BERLIN,
        "2024-01-01 00:00",
        2,
    ),
}


@pytest.mark.parametrize(("lines", "options", "start", "hours"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_value_lands_on_its_hour(imported, lines, options, start, hours):
    values, _ = imported(lines, **options)
    assert values.index[0] == pd.Timestamp(start, tz="UTC")
    assert values.tolist() == upto(hours)


def hourly(header, *cells):
    return [*f"{header}".split("\n"), *(f"2024-01-01 {n:02}:00,{cell}" for n, cell in enumerate(cells))]


UNITS = {
    "price": {
        0.02: "LBMP ($/MWHr)|DE [€/MWh] Originalauflösungen|$/MW-h|price_eur_mwh|PriceEurPerMWh|"
        "US$ per megawatt-hour|"
        "MXN/MWh|A$/MWh|Price (£ / MWh)|RRP|SpotPriceEUR|EUR_per_MWh",
        0.2: "ct/kWh|p/kWh|Preis (Cent/kWh)|c€/kWh|øre/kWh|GBp/kWh|price_ct_kwh|¢/kWh|Unit rate (p/kWh)",
        20: "EUR/kWh|price_usd_per_kwh",
    },
    "carbon": {
        0.02: "gCO₂eq/kWh|g CO2/kWh|kgCO2e/MWh|co2_g_per_kwh|CO2 (g/kWh)",
        0.02 * 0.45359237: "lbs/MWh|lbs CO2/MWh|MOER (lbs_co2_per_mwh)",
        20: "tCO2/MWh",
    },
    "renewable": {
        0.02: "Power (Watts)|ac_w|Energy [Wh]",
        20_000: "Solar MW output|Gen (MW) from Solar|megawatts",
        20: "powerKW|kilowatt-hours",
    },
    "inference": {
        20 / 60: "req/min|RPM|requests_per_minute",
        20: "QPS|sum(rate(http_requests_total[5m]))|requests_sec|request rate",
        20 / 3600: "Total requests",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "value", "headers"), [(kind, *row) for kind, rows in UNITS.items() for row in rows.items()]
)
def test_spellings_of_a_unit(imported, kind, value, headers):
    series = f"{kind}:{'chat' if kind == 'inference' else 'a'}"
    read = {
        header: imported(hourly(f"time,{header}", 20, 20), series)[0].iloc[0] for header in headers.split("|")
    }
    assert read == pytest.approx(dict.fromkeys(read, value))


@pytest.mark.parametrize(
    ("header", "hour"),
    [("GPUs in use", 20), ("allocated_gpus", 20), ("gpu_count", 20), ("GPU hours used", 40), ("gpu_h", 40)],
)
def test_a_gauge_of_gpus_is_averaged(imported, header, hour):
    lines = [f"time,{header}", "2024-01-01 00:00,10", "2024-01-01 00:30,30"]
    assert imported(lines, "training:batch")[0].tolist() == [hour]


@pytest.mark.parametrize(
    ("series", "lines", "values"),
    [
        ("inference:chat", hourly("time,x", "1.2 Mil", "3 K", "7"), [1.2e6, 3000, 7]),
        ("inference:chat", hourly("time,x", "1.2K req/m", "6 req/m", "0"), [20, 0.1, 0]),
        ("renewable:a", hourly("time,x", "950 W", "1.5\xa0kW", "2 MW", "500 mW"), [0.95, 1.5, 2000, 0.0005]),
        ("price:a", hourly("time,x", '"-4,5 €/MWh"', "$30/MWh"), [-0.0045, 0.03]),
        (SERIES, hourly("time,x", "280 K", "281 K"), [280, 281]),
        (SERIES, hourly("time,x", "12 °C", "-3.5 °C"), [12, -3.5]),
        ("price:a", hourly("time,x\n,EUR/MWh", 20, 30), [0.02, 0.03]),
        ("price:a", hourly("time,x (EUR/MWh)\n,€", 20, 30), [0.02, 0.03]),
        ("price:a", hourly("time,x （EUR/MWh）\n,net of tax", 20, 30), [0.02, 0.03]),
        ("price:a", hourly("Prices in EUR/MWh\ntime,x", 20, 30), [0.02, 0.03]),
        ("renewable:a", hourly("time,x,x-units", "2,megawatthours", "3,megawatthours"), [2000, 3000]),
        ("renewable:a", [*hourly("Size (kW): 5\ntime,P", 20, 30), "", "P: power (W)"], [0.02, 0.03]),
        (SERIES, hourly("Missing data: -999\ntime,x", 1, -999, 3), [1, np.nan, 3]),
    ],
)
def test_units_in_cells_and_around_the_table(imported, series, lines, values):
    np.testing.assert_allclose(imported(lines, series)[0], values)


@pytest.mark.parametrize(
    ("series", "lines", "options", "message"),
    [
        (SERIES, LAYOUTS["GME autumn"][0], {}, "line 26: Ora is 25.*--timezone"),
        (SERIES, table("Date,Hour,x", "2024-01-01,{},{}", [7, 8]), {}, "from 0 or from 1.*--time-marks"),
        (SERIES, table("Date,Period,x", "2024-01-01,{},{}", upto(7)), {}, "how long a period is"),
        (SERIES, table("Date,Hour,x", "2024-10-27,{},{}", upto(24)), BERLIN, "--doubled-hour"),
        (SERIES, table("Date,Hour,x", "2024-03-31,{},{}", upto(24)), BERLIN, "already has another value"),
        (SERIES, table(POWER.format("LST"), "2024,1,1,{},{}", [0, 1]), {}, "local time.*--timezone"),
        (SERIES, hourly("HourDK,x", 1, 2), {}, "local time.*--timezone"),
        (SERIES, [*hourly("time,x", 1, 2), "2024-01-0x 02:00,3"], {}, "line 4.*not a time"),
        (SERIES, [*hourly("time,x", 1, 2), ",3"], {}, "line 4: time is empty"),
        (SERIES, hourly("time,x", 1, "2O", 3), {}, "line 3.*not a number"),
        ("inference:chat", hourly("time,x", "5 tok/s", "6 tok/s"), {}, "line 2.*known unit"),
        ("inference:chat", hourly("time,requests_total", 5, 9, 12, 20), {}, "running total"),
        ("inference:chat", hourly("time,Requests (thousands)", 5, 3), {}, "--unit"),
        ("inference:chat", hourly("time,requests per day", 5, 3), {}, "--unit"),
        ("training:batch", hourly("time,DCGM_FI_DEV_GPU_UTIL", 5, 3), {}, "--unit"),
        ("renewable:a", hourly("time,GHI (W/m2)", 5, 3), {}, "--unit"),
        ("price:a", hourly("time,kEUR/MWh", 5, 3), {}, "--unit"),
    ],
)
def test_a_doubt_is_refused_with_what_settles_it(imported, series, lines, options, message):
    with pytest.raises(InputError, match=message):
        imported(lines, series, **options)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (hourly("Time (UTC),x", 1, 2), BERLIN, "Europe/Berlin was not applied"),
        (hourly("time,x", 1, 2, ""), {}, "No value is given in 1 row"),
        (hourly("time,x,zone", "1,a", "2,a", "3,b"), {"where": "zone=a"}, "zone=a left out 1 row"),
        ([*hourly("time,x", 1, 2), "# 2024-01-01 02:00"], {}, "1 line of comments"),
        (LAYOUTS["totals"][0], {}, "a footer of 2 lines, from line 4 ('Total 3')"),
        (LAYOUTS["quarters, then hours"][0], {}, "from 15 to 60 minutes at 2024-01-01 01:00"),
        (LAYOUTS["NSRDB by hour"][0], {}, "30 minutes into an interval"),
        (LAYOUTS["GME spring"][0], BERLIN, "counts on from midnight"),
        (LAYOUTS["a scrape that drifts"][0], {}, "moved by up to 1 s"),
        (LAYOUTS["SPP"][0], {}, "marks the end"),
        (table("time,x", "2024-01-01 {},{}", ["00:30", "01:00", "01:30"]), {}, "Left out 1 slot at the ends"),
        (table("time,x", "{},{}", clock("2024-01-01 01:00", 24, ISO)), {}, "pass --time-marks end"),
        (
            table("time,x", "{},{}", clock("2024-01-01", 26, ISO)),
            {"last_day": "2024-01-01"},
            "Left out 2 slots",
        ),
        (hourly("time,x", *[0] * 23, 5), {}, "exactly zero for 23 hours from 2024-01-01 00:00"),
    ],
)
def test_whatever_is_dropped_moved_or_assumed_is_said(imported, lines, options, message):
    assert message in imported(lines, "price:a", **options)[1]


def test_missing_rows_are_no_change_of_step(imported):
    times = clock("2024-01-01", 16, ISO, step="15min").delete([5, 6, 7])
    np.testing.assert_array_equal(imported(table("time,x", "{},1", times))[0], [1, np.nan, 1, 1])
    assert "zero" not in imported(hourly("time,x", *[0] * 12, 5), "price:a")[1]


def test_a_workbook_with_typed_dates_and_hours(folder):
    path = folder()
    day = pd.DataFrame({"Date": pd.Timestamp("2024-07-01"), "Hr_End": upto(24), "x": upto(24)})
    day.to_excel(path / "day.xlsx", index=False)
    day.to_parquet(path / "day.parquet")
    for name in ("day.xlsx", "day.parquet"):
        values = import_series("csv", path / name, path, SERIES, **CHICAGO)[SERIES]
        assert (values.index[0], values.tolist()) == (pd.Timestamp("2024-07-01 05:00Z"), upto(24))
