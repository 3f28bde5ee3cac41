"""A region's files as hourly values in UTC. Their hashes are pinned, so their layouts are known."""

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from dcenv.importing.regions.atlas import Region

_DAY_HOURS = 24


def prices(region: Region, paths: Sequence[Path], hours: pd.DatetimeIndex) -> pd.Series:
    """Per kWh, in the region's currency. A missing day repeats the one before, which `hours` must hold."""
    rows = pd.concat(pd.read_csv(path) for path in paths)
    written = pd.DatetimeIndex(pd.to_datetime(rows.iloc[:, 0], utc=True, format="ISO8601")).tz_localize(None)
    # Where an hour is split between two months' downloads, the later has most of it.
    by_time = pd.Series(rows.iloc[:, 1].to_numpy() / 1000, written)[~written.duplicated(keep="last")]
    # Looking each hour up passes over spring's skipped hour, and finds autumn's repeated one twice.
    values = by_time.reindex(hours.tz_convert(region.clock).tz_localize(None)).set_axis(hours)
    return values.mask(is_missing(region, hours), values.shift(_DAY_HOURS))


def is_missing(region: Region, hours: pd.DatetimeIndex) -> pd.Series:
    days = hours.tz_convert(region.timezone).tz_localize(None).normalize()
    return pd.Series(days.isin(pd.DatetimeIndex(region.missing)), hours)


def carbon(region: Region, paths: Sequence[Path], hours: pd.DatetimeIndex) -> pd.DataFrame:
    """`carbon` in kg/kWh, of direct emissions, and `cfe` as a share."""
    rows = pd.concat(pd.read_csv(path, index_col="Datetime (UTC)", low_memory=False) for path in paths)
    rows = rows.set_axis(pd.to_datetime(rows.index, utc=True, format="ISO8601"))
    rows = rows.reindex(region.carbon_rows(hours)).set_axis(hours)
    grams, percent = rows["Carbon Intensity gCO₂eq/kWh (direct)"], rows["Low Carbon Percentage"]
    return pd.DataFrame({"carbon": grams / 1000, "cfe": percent / 100})


def weather(paths: Sequence[Path], hours: pd.DatetimeIndex) -> pd.DataFrame:
    """`celsius`, and `humidity` in percent."""
    years = []
    for path in paths:
        answer = json.loads(path.read_bytes())
        rows = answer["hourly"]
        # The file names a time zone, and keeps to one offset all year.
        times = pd.to_datetime(rows["time"], utc=True) - pd.Timedelta(seconds=answer["utc_offset_seconds"])
        values = {"celsius": rows["temperature_2m"], "humidity": rows["relative_humidity_2m"]}
        years.append(pd.DataFrame(values, times, dtype=float))
    return pd.concat(years).reindex(hours)
