"""Synthetic answers of APIs, reports and weather files. Values count 1, 2, 3, ... from midnight UTC."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from dcenv import InputError, import_series

SERIES = "forecast:price:a:x"
DAY = pd.Timestamp("2024-07-01", tz="UTC")
UNIX = [int(DAY.timestamp()) + 3600 * hour for hour in range(25)]
MS = [1000 * time for time in UNIX]
ISO = [f"{time:%Y-%m-%dT%H:%M:%S}Z" for time in pd.date_range(DAY, periods=25, freq="h")]
NAIVE = [time[:16].replace("T", " ") for time in ISO]
THREE = [1, 2, 3]


@pytest.fixture
def imported(folder):
    def run(content, series=SERIES, kind="csv", top="", **options):
        path = folder(top=top)
        (path / "download").write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        frame = import_series(kind, path / "download", path, series, replace=True, **options)
        return frame[series], " ".join(frame.attrs["notes"]).replace(str(path), "")

    return run


def rows(times, time="time", value="x", first=1, **others):
    return [{time: when, value: n} | others for n, when in enumerate(times, first)]


def pairs(times, first=1):
    return [[when, n] for n, when in enumerate(times, first)]


def lines(head, row, times):
    return "\n".join([*filter(None, [head]), *(row.format(when, n) for n, when in enumerate(times, 1))])


def across(cells, mark=","):
    return mark.join(map(str, cells))


PROMETHEUS = {
    "status": "success",
    "data": {
        "result": [
            {"metric": {"model": "small"}, "values": pairs(UNIX[:3], 7)},
            {"metric": {"model": "large"}, "values": [[time, str(n)] for time, n in pairs(UNIX[:3])]},
        ]
    },
}
TWO_TABLES = {"hourly": rows(ISO[:3]), "other": rows(ISO[:3], value="y", first=7)}
AZURE = {
    "timespan": f"{ISO[0]}/{ISO[3]}",
    "cost": 59,
    "value": [
        {
            "name": {"value": "AzureOpenAIRequests"},
            "unit": "Count",
            "timeseries": [{"metadatavalues": [], "data": rows(ISO[:3], "timeStamp", "total")}],
        }
    ],
}
CLOUDWATCH = {
    "MetricDataResults": [{"Id": "m1", "Timestamps": ISO[2::-1], "Values": [3, 2, 1]}],
    "Messages": [],
}
HOURS = list(range(1, 25))
QUARTERS = [hour for hour in HOURS for _ in range(4)]
EPW = (
    "LOCATION,Town,-,DEU,synthetic,1,52.5,13.4,1.0,40\nDESIGN CONDITIONS,0\nTYPICAL/EXTREME PERIODS,0\n"
    "GROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\nCOMMENTS 1,\nCOMMENTS 2,\n"
    "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"
)
EPW_ROW = "{},60,?9,20,10,50,99000,0,0,300,{}" + ",0" * 21
STATION = '1,"FIELD, EAST",CO,-7.0,39.1,-104.2,1800'

LAYOUTS = {
    "Prometheus": (PROMETHEUS, {"where": "metric.model=large"}, 3),
    "Graphite": ([{"target": "a", "datapoints": [pair[::-1] for pair in pairs(UNIX[:3])]}], {}, 3),
    "Datadog": (
        {"from_date": MS[0], "series": [{"end": MS[3], "length": 3, "pointlist": pairs(map(float, MS[:3]))}]},
        {},
        3,
    ),
    "SMARD": ({"meta_data": {"version": 1, "created": MS[9]}, "series": pairs(MS[:3])}, {}, 3),
    "bare pairs": (pairs(ISO[:3]), {}, 3),
    "CloudWatch": (CLOUDWATCH, {}, 3),
    "Azure Monitor": (AZURE, {}, 3),
    "InfluxDB": (
        {
            "results": [
                {
                    "series": [
                        {
                            "name": "m",
                            "columns": ["time", "x", "y"],
                            "values": [[*pair, 9] for pair in pairs(ISO[:3])],
                        }
                    ]
                }
            ]
        },
        {"column": "x"},
        3,
    ),
    "Grafana": (
        {
            "frames": [
                {"schema": {"fields": [{"name": "Time"}, {"name": "x"}]}, "data": {"values": [MS[:3], THREE]}}
            ]
        },
        {},
        3,
    ),
    "Energy-Charts' power": (
        {
            "unix_seconds": UNIX[:3],
            "production_types": [{"name": "Wind", "data": [7, 8, 9]}, {"name": "Solar", "data": THREE}],
        },
        {"where": "name=Solar"},
        3,
    ),
    "Nord Pool": (
        {
            "updatedAt": "2024-06-30T11:00:00Z",
            "multiAreaEntries": [
                {"deliveryStart": ISO[n], "deliveryEnd": ISO[n + 1], "entryPerArea": {"NO1": n + 1}}
                for n in range(24)
            ],
            "blockPriceAggregates": [{"deliveryStart": ISO[0], "deliveryEnd": ISO[8], "average": 4.5}],
            "areaStates": [{"state": "Final", "areas": ["NO1"]}],
        },
        {},
        24,
    ),
    "Home Assistant": ([rows(ISO[:3], "last_changed", "state", entity_id="sensor.a")], {}, 3),
    "a mix in each row": ({"data": rows(ISO[:3], "from", mix=[{"fuel": "gas", "perc": 9}] * 9)}, {}, 3),
    "hours in days": (
        {"days": [{"date": "2024-07-01", "x": 12.5, "hours": rows(ISO[:24])}]},
        {"column": "x"},
        24,
    ),
    "numbered hours in days": (
        [{"date": "2024-07-01", "hours": rows(range(24), "hour")}],
        {"column": "x"},
        24,
    ),
    "a day around its hours": ({"date": "2024-07-01", "count": 24, "hours": rows(range(24), "hour")}, {}, 24),
    "today and tomorrow": (
        {"current": {"time": ISO[0], "x": 1}, "today": rows(ISO[:2]), "tomorrow": rows(ISO[2:3], first=3)},
        {},
        3,
    ),
    "a page on each line": (
        "\n".join(json.dumps({"data": page}) for page in (rows(ISO[:2]), rows(ISO[2:3], first=3))),
        {},
        3,
    ),
    "a list by its column": (TWO_TABLES, {"column": "x"}, 3),
    "a list by its name": (TWO_TABLES, {"sheet": "hourly"}, 3),
    "times as keys": (dict(pairs(ISO[:3])), {}, 3),
    "Forecast.Solar": (
        {
            "result": {"x": dict(pairs(NAIVE[2:5])), "day": {"2024-07-01": 6}},
            "message": {"info": {"timezone": "Europe/Berlin"}},
        },
        {"column": "x"},
        3,
    ),
    "NASA POWER": (
        {"properties": {"parameter": {"x": dict(pairs(f"20240701{n:02}" for n in range(3)))}}},
        {},
        3,
    ),
    "renewables.ninja": ({"data": {str(MS[n]): {"x": n + 1} for n in range(3)}}, {}, 3),
    **{
        f"pandas's {orient}": (
            pd.DataFrame({"x": THREE}, pd.to_datetime(ISO[:3])).to_json(orient=orient, date_format="iso"),
            {},
            3,
        )
        for orient in ("columns", "index", "split", "table")
    },
    "pandas's row numbers": (pd.DataFrame(rows(ISO[:3])).to_json(), {}, 3),
    "Open-Meteo": (
        {"utc_offset_seconds": 7200, "hourly": {"time": NAIVE[3:6], "direct_radiation": THREE}},
        {},
        3,
    ),
    "no header": (lines("", "{},{}", ISO[:3]), {}, 3),
    "no header, and decimal commas": (lines("", "{};{},0", NAIVE[:3]), {}, 3),
    "no header under a comment": (lines("# prices", "{}\t{}", UNIX[:3]), {}, 3),
    "no header, and labels": (lines("", "north,{},{}", UNIX[:3]), {}, 3),
    "no header, and spaces": (lines("", "{}  {}", NAIVE[:3]), {}, 3),
    "no header, and counted times": (
        lines("", "{},{}.0", [0, 60, 120]),
        {"start": "2024-07-01", "time_unit": "min"},
        3,
    ),
    "no header, and numbered hours": (
        lines("", "2024-07-01,{},{}", HOURS),
        {"time_column": "column 1+column 2"},
        24,
    ),
    "pandas's own names": (lines("0,1", "{},{}", UNIX[:3]), {"time_column": "0"}, 3),
    "quoted lines": (lines('"time,x,y"', '"{},{},""a, b"""', ISO[:3]), {"column": "x"}, 3),
    "quoted lines under a bare header": (lines("time,x,y", '"{},{},""a"""', ISO[:3]), {}, 3),
    **{
        title: (lines(f"{title}\ntime,x", "{},{}", NAIVE[1:4]), {}, 3)
        for title in (
            "Timestamps mark the end of the averaging period",
            "# timestamp convention: end",
            "Values are means of the preceding hour",
            "Period ending",
            "Hours ending 1-24",
            "Zeitstempel: Intervallende",
            "Time zone: +1",
            "UTC offset (hours),1",
            "# tz=+01:00",
            "Station 12 (GMT+1)",
        )
    },
    **{
        title: (lines(f"{title}\ntime,x", "{},{}", NAIVE[:3]), {}, 3)
        for title in (
            "End of period: 2024-07-31",
            "For the period ending July 31",
            "Start of Period",
            "Change from previous hour",
            "Site,Period end\nA,2024-07-31",
        )
    },
    "the middle": (
        lines("Averaging Method: Middle of Period\ntime,x", "2024-07-01 0{}:30,{}", range(3)),
        {},
        3,
    ),
    "a station's standard time": (
        lines(f"{STATION}\nTime (LST),x", "2024-06-30 {}:00,{}", [17, 18]),
        {"timezone": "America/Denver"},
        2,
    ),
    "a station under a title": (lines(f"Report\n{STATION}\nTime,x", "2024-06-30 {}:00,{}", [17, 18]), {}, 2),
    "ERA5's instants": (lines("valid_time,t2m,ssrd", "{},{},0", NAIVE[:3]), {"column": "t2m"}, 3),
    "ERA5's sums": (lines("valid_time,t2m,tp", "{},0,{}", NAIVE[1:4]), {"column": "tp"}, 3),
    "EPW": (lines(EPW, "1999,7,1," + EPW_ROW, [2, 3, 4]), {"column": "ghi", "year": 2024}, 3),
    "hours across": (f"Date,{across(range(24))},Total\n2024-07-01,{across(HOURS)},300", {}, 24),
    "hours across, by name": (f"Day,{across(HOURS)}\n2024-07-01,{across(HOURS)}", {"time_column": "Day"}, 24),
    "hours across, after a split date": (
        f"Year,Month,Day,{across(f'H{n:02}' for n in HOURS)}\n2024,7,1,{across(HOURS)}",
        {},
        24,
    ),
    "hours across, to midnight": (
        f"Date,{across(f'{n % 24:02}:00' for n in HOURS)}\n2024-07-01,{across(HOURS)}",
        {},
        24,
    ),
    "quarters across": (f"Prices for 2024-07-01\n,{across(range(1, 97))}\nx,{across(QUARTERS)}", {}, 24),
    "OMIE's quarters": (
        "OMIE;Fecha :30/06/2024 - 13:11;;01/07/2024;\n\n"
        f";{across((f'H{n // 4 + 1}Q{n % 4 + 1}' for n in range(96)), ';')};\n"
        f"y;{'9;' * 96}\nx;{';'.join(f'{n - 2},0' for n in QUARTERS)};",
        {"column": "x", "first_day": "2024-07-01"},
        22,
    ),
    "hours across, with no header": (f"2024-07-01,{across(f'{n}.0' for n in HOURS)}", {}, 24),
    "days across": ("Hour,2024-07-01,2024-07-02\n" + "\n".join(f"{n},{n},{n + 24}" for n in HOURS), {}, 48),
    "a start and an end": (
        lines("period,x", "{0[0]}/{0[1]},{1}", pairwise(ISO[:4])),
        {},
        3,
    ),
    "a start and a duration": ({"values": rows([f"{time}/PT1H" for time in ISO[:3]], "validTime")}, {}, 3),
    "a start and a clock": (lines("period,x", "2024-07-01T0{0}:00/0{1}:00,{1}", range(3)), {}, 3),
    "serial dates": (lines("Timestamp;x", "{};{}", ["45474", "45474,0417", "45474,0833"]), {}, 3),
    "serial dates on the local clock": (
        lines("Date,x", "{:.8f},{}", 45474 + np.arange(2, 5) / 24),
        {"timezone": "Europe/Berlin"},
        3,
    ),
    "serial dates beside hours": (lines("Date,Hour,x", "45474,{},{}", HOURS), {}, 24),
    "serial dates beside times": (lines("Date,Time,x", "45474,{:.6f},{}", np.arange(3) / 24), {}, 3),
    "serial dates with no header": (lines("", "{:.5f},{}", 45474 + np.arange(3) / 24), {}, 3),
}


@pytest.mark.parametrize(("content", "options", "hours"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_value_lands_on_its_hour(imported, content, options, hours):
    values, _ = imported(content, **options)
    assert (values.index[0], values.tolist()) == (DAY, list(range(1, hours + 1)))


def test_an_interval_keeps_its_own_length(imported):
    content = rows([f"{ISO[0]}/PT2H", f"{ISO[2]}/PT1H", f"{ISO[4]}/P1DT1H"])
    np.testing.assert_array_equal(imported(content)[0], [1, 1, 2, np.nan, *[3] * 25])


def test_a_typical_year(imported):
    content = lines(EPW, EPW_ROW, ["1996,2,28,24", "1987,3,1,1", "1987,3,1,2"]).replace(
        ",300,2,", ",300,9999,"
    )
    values, _ = imported(content, column="ghi", year=2023)
    assert values.index[0] == pd.Timestamp("2023-02-28 22:00Z")
    np.testing.assert_array_equal(values, [1, np.nan, 3])
    assert "--year" in imported(content.replace("1987", "1997"), column="ghi")[1]


def priced(header, value=20):
    return lines(f"time,{header}", f"{{}},{value}", ISO[:2])


UNITS = {
    ("price:a", 0.02): "Locational Marginal Price|LocationalMarginalPrice|total_lmp_da|lmpTotal|RT_price|"
    "Market Clearing Price|System Marginal Price|marketprice|Day-ahead price|"
    "price_eur_per_mwh_de|PriceEURMWh|"
    "EUR/MWh excl. VAT|EUR/MWh_el|Euro pro Megawattstunde|"
    "euros par mégawattheure|电价(元/兆瓦时)|电价（元/MWh）|"
    "Цена (руб./МВт·ч)|грн/МВт·год|Cena [zł/MWh]|Kč/MWh|Ft/MWh|lei/MWh|PTF (TL/MWh)|R$/MWh|Rs/MWh",
    ("price:a", 0.2): "电价(分/千瓦时)|коп./кВт·ч|gr/kWh|cents per kilowatt hour|Cent/kWh brutto",
    ("price:a", 20): "価格(円/kWh)|SMP(원/kWh)|元/千瓦时|电价(元/度)|SEK_per_kWh|kr./kWh|₹/kWh",
    (
        "renewable:a",
        20_000,
    ): "功率(兆瓦)|出力MW|Мощность (МВт)|MWe|P_MW_avg|MWh/h|solarMW|Megawattstunden|MWac|megavatios",
    ("renewable:a", 20): "功率(千瓦)|kWdc|кВт|Kilowattstunden",
    ("renewable:a", 0.02): "Wattstunden|Вт|power_W_mean",
    ("carbon:a", 0.02): "克/千瓦时|г/кВт·ч|g-CO2/kWh|grams of CO2 per kilowatt hour|gCO2eq_per_kWh_avg",
}


@pytest.mark.slow
@pytest.mark.parametrize(("series", "value"), UNITS)
def test_spellings_of_a_unit(imported, series, value):
    def read(header):
        try:
            return imported(priced(header), series)[0].iloc[0]
        except InputError:
            return np.nan

    found = {header: read(header) for header in UNITS[series, value].split("|")}
    assert {header: got for header, got in found.items() if got != pytest.approx(value)} == {}


@pytest.mark.parametrize(
    ("content", "options", "warned"),
    [
        (priced("EUR/MWh"), {}, "EUR"),
        (priced("SpotPriceDKK"), {}, "DKK"),
        (priced("円/kWh"), {}, "JPY"),
        (priced("x", "£0.2"), {}, "GBP"),
        (priced("x"), {"unit": "AUD/MWh"}, "AUD"),
        (priced("A$/MWh"), {}, "AUD"),
        (priced("x,Currency", "1,SEK"), {}, "SEK"),
        (priced("x,unit", "1,Eur/MWh"), {}, "EUR"),
        ("Prices in NOK/MWh\n" + priced("x"), {}, "NOK"),
        ({"currency": "EUR", "entries": rows(ISO[:2])}, {}, "EUR"),
        (lines("SETTLEMENTDATE,RRP", "{},{}", NAIVE[:2]), {}, "AUD"),
        (priced("$/MWh"), {}, None),
        (priced("USD/MWh"), {}, None),
        (priced("EUR/MWh"), {"exchange_rate": 1.1}, None),
        ("Try our new Europe site, by Ron Rand\n" + priced("x"), {}, None),
    ],
)
def test_another_currency_is_warned_of(imported, content, options, warned):
    said = imported(content, "price:a", top='currency = "USD"', **options)[1]
    assert (
        (f"Warning: the prices are in {warned}," in said and "--exchange-rate" in said)
        if warned
        else "Warning" not in said
    )


@pytest.mark.parametrize(
    "content",
    [
        "Day-ahead [EUR/MWh]\n" + priced("x"),
        priced("x,label", "20,PVPC (€/MWh)"),
        {"meta": {"units": "EUR/MWh"}, "data": rows(ISO[:2], first=20)},
        {"units": {"x": "EUR/MWh", "y": "MW"}, "time": ISO[:2], "x": [20, 20]},
    ],
)
def test_a_unit_around_the_rows(imported, content):
    assert imported(content, "price:a")[0].iloc[0] == 0.02


def test_a_wholesale_name_gives_way_to_the_money_and_the_scale(imported):
    assert imported(priced("SMP", 100), "price:a", top='currency = "KRW"')[0].iloc[0] == 100
    assert imported(priced("Market price"), "price:a", scale=0.001)[0].iloc[0] == 0.02


CHANGES = lines("time,x", "2024-07-01 {},{}", ["00:00", "00:45", "02:20", "03:00"])


def test_a_value_holds_until_it_changes(imported):
    means = [1.25, 2, 2 + 2 / 3]
    np.testing.assert_allclose(imported(CHANGES, fill="previous")[0], means)
    np.testing.assert_allclose(imported(CHANGES, fill="previous", last_day="2024-07-01")[0], means + [4] * 21)
    on_quarters = lines("time,x", "2024-07-01 {},{}", ["00:00", "00:15", "00:30", "01:30", "01:45"])
    np.testing.assert_allclose(imported(on_quarters, fill="previous")[0], [2.25, 3.75])


def test_held_values_keep_their_integral(imported):
    random = np.random.default_rng(0)
    seconds = np.unique([0, *random.integers(0, 6 * 3600, 40), 6 * 3600])
    values = imported(lines("time,x", "{},{}", UNIX[0] + seconds), fill="previous")[0]
    assert values.sum() * 3600 == pytest.approx(np.diff(seconds) @ np.arange(1, len(seconds)))


def padded(padding):
    hours = pd.date_range("2024-03-30", periods=72, freq="h").strftime("%Y-%m-%d %H:%M")
    values = [*range(1, 27), padding, *range(27, 72)]
    return "\n".join(["time,x", *map("{},{}".format, hours, values)])


def test_a_row_at_the_skipped_hour_can_be_dropped(imported):
    with pytest.raises(InputError, match=r"line 28.*--skipped-hour drop") as refusal:
        imported(padded(27), timezone="Europe/Berlin")
    assert "--timezone" not in str(refusal.value)
    values, said = imported(padded(27), timezone="Europe/Berlin", skipped_hour="drop")
    assert values.tolist() == list(range(1, 72))
    assert "Left out 1 row at an hour that the clocks skipped" in said


def test_a_zone_that_placed_numbered_periods_was_applied(imported):
    content = lines("SettlementDate,SettlementPeriod,x", "2024-10-27,{},{}", range(1, 51))
    said = imported(content, timezone="Europe/London")[1]
    assert "read in Europe/London" in said
    assert "not applied" not in said


SENSORS = lines(
    "entity_id,time,x",
    "sensor.{0[0]},2024-07-01 {0[1]},{1}",
    zip("aabb", ["00:00", "00:50", "01:07", "03:00"], strict=True),
)
COUNTER = {"result": [{"metric": {"__name__": "requests_total"}, "values": pairs(UNIX[:5])}]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PROMETHEUS, {}, "--where 'metric.model=small'"),
        (TWO_TABLES, {}, "'hourly', 'other'. Set --sheet"),
        ({"buy": rows(ISO[:3]), "sell": rows(ISO[:3], first=7)}, {}, "--where 'list=buy'"),
        ({"today": THREE, "unit": "kW"}, {}, "a list under 'today'"),
        (COUNTER, {"series": "inference:chat"}, "running total"),
        (lines("valid_time,ssrd", "{},{}", NAIVE[1:]), {}, "summed from midnight"),
        (lines("", "{},{},9", ISO[:3]), {}, "has no header.*--column"),
        (
            f"Date,Area,{across(HOURS)}\n2024-07-01,north,{across(HOURS)}",
            {"column": "nort"},
            "Did you mean 'north'",
        ),
        (lines("timestamp,x", "{},{}", [45000, 45060]), {}, "--start.*--time-unit d"),
        (priced("太陽光(万kW)"), {"series": "renewable:a"}, "--unit.*--scale 10000"),
        (priced("発電量(千kWh)"), {"series": "renewable:a"}, "--unit.*--scale 1000 "),
        (CHANGES, {}, "--fill previous"),
        ({"time": ISO[:3], "x": [1, 2], "y": THREE}, {"column": "x"}, "another length than the times"),
        (
            {"sky": {"values": rows(ISO[:3])}, "air": {"values": rows(ISO[:3], first=7)}},
            {},
            "'list=sky.values'",
        ),
        (f"{ISO[0]},about 1\n{ISO[1]},2", {}, "line 1: column 2 is 'about 1'"),
        (CHANGES, {"series": "renewable:a", "unit": "kWh", "fill": "previous"}, "kWh cannot be held"),
        (SENSORS, {"fill": "previous"}, "--where 'entity_id=sensor.a'"),
        (padded(0.5), {"timezone": "Europe/Berlin"}, "--skipped-hour drop. Only if .* ignores summer time"),
    ],
)
def test_a_doubt_is_refused_with_what_settles_it(imported, content, options, message):
    with pytest.raises(InputError, match=message):
        imported(content, **options)


def buckets(*counts, hours=1):
    return [
        {
            "start_time": UNIX[0] + n * hours * 3600,
            "end_time": UNIX[0] + (n + 1) * hours * 3600,
            "results": [{"num_model_requests": 3600 * count} for count in each],
        }
        for n, each in enumerate(counts)
    ]


USAGE = buckets([], [1, 2], [], [4], [])
CALLS = [
    {"created": UNIX[0] + 7 + n, "choices": [{"time": ISO[9], "tokens": 5, "count": 3}] * 9}
    for n in range(36)
]


@pytest.mark.parametrize(
    ("content", "rates"),
    [
        ({"data": USAGE}, [0, 3, 0, 4, 0]),
        ([{"data": USAGE[:2]}, {"data": USAGE[2:]}], [0, 3, 0, 4, 0]),
        ("\n".join(map(json.dumps, USAGE)), [0, 3, 0, 4, 0]),
        ({"results": [{"date": ISO[0], "metrics": {"api_requests": 7200}}]}, [2]),
        (lines("time,Invocations", "{},3600", ISO[:2]), [1, 1]),
        ({"count": 36, "data": CALLS}, [0.01]),
        ("\n".join(map(json.dumps, CALLS)), [0.01]),
    ],
)
def test_requests_are_counted_once(imported, content, rates):
    np.testing.assert_allclose(imported(content, "inference:chat", "llm-requests")[0], rates, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"data": buckets([5], hours=24)}, "longer than a slot"),
        ({"data": buckets([5, 5], hours=24)}, "sum each period's rows"),
        ({"values": pairs(time + 17 for time in UNIX)}, "a period, not a request.*--column value"),
        ([{"start": time, "groups": [{"count": 9}]} for time in ISO], "a period, not a request.*'groups'"),
        (AZURE, "a period, not a request.*--column total"),
        (CLOUDWATCH, "a period, not a request.*--column Values"),
        (
            lines("usage_date_utc,model,usage_input_tokens", "{},m,3{}00000", NAIVE[:3]),
            "a period, not a request",
        ),
    ],
)
def test_a_period_is_not_taken_for_a_request(imported, content, message):
    with pytest.raises(InputError, match=message):
        imported(content, "inference:chat", "llm-requests")


def test_one_page_of_several_is_noted(imported):
    assert "one page" in imported({"data": USAGE, "has_more": True}, "inference:chat", "llm-requests")[1]
    assert "one page" not in imported({"data": USAGE, "has_more": False}, "inference:chat", "llm-requests")[1]


def test_the_standard_workload_format(imported):
    jobs = [(0, 1800, 4, 1), (0, 900, 4, 2), (3700, 3600, 3, 0), (3800, -1, -1, 5)]
    content = "\n".join(
        f"  1 {at} 60 {ran} {held} -1 -1 8 9000 -1 {status} 1 -1 -1 1 -1 -1 -1"
        for at, ran, held, status in jobs
    )
    options = {"series": "training:batch", "kind": "gpu-jobs", "gpus_column": "Allocated Processors"}
    dated, _ = imported(
        f"; Version: 2.2\n; Note: a, b; c\n; UnixStartTime: {UNIX[0]}\n;\n{content}", **options
    )
    counted, _ = imported(content, **options, start="2024-07-01", time_unit="s")
    as_csv, _ = imported(
        content.replace("  ", "").replace(" ", ","), **options, start="2024-07-01", time_unit="s"
    )
    assert (
        as_csv.to_dict() == dated.to_dict() == counted.to_dict() == {DAY: 2, DAY + pd.Timedelta(hours=1): 3}
    )
