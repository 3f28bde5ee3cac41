"""The entries of `regions.toml`: what each region has, and in which files."""

import tomllib
from datetime import date, datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from pydantic import BaseModel, ConfigDict

from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.model.spec import Market

HOUR = pd.Timedelta(hours=1)


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class RegionSource(_Entry):
    path: str
    credit: str


class Region(_Entry):
    zone: str
    name: str
    market: Market
    currency: str
    timezone: str
    clock: str
    weather_at: str
    start: datetime
    end: datetime
    missing: tuple[date, ...] = ()
    carbon_late_until: datetime | None = None
    folder: str = ""
    caveat: str
    sha256: dict[str, dict[int, str]]
    """By source and year."""

    def carbon_rows(self, hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The times under which the carbon files have these hours."""
        if self.carbon_late_until is None:
            return hours
        return hours.where(hours >= pd.Timestamp(self.carbon_late_until, tz="UTC"), hours + HOUR)


class RegionFile(NamedTuple):
    source: str
    path: str
    sha256: str


class Atlas(_Entry):
    root: str
    sources: dict[str, RegionSource]
    per_euro: dict[str, dict[int, float]]
    regions: dict[str, Region]

    def region(self, zone: str) -> Region:
        for region in self.regions.values():
            if fold(zone) == fold(region.zone):
                return region
        named = [one.zone for one in self.regions.values() if fold(zone) in fold(f"{one.zone} {one.name}")]
        advice = f"Did you mean {named[0]!r}?" if len(named) == 1 else suggest(zone.upper(), self.regions)
        raise InputError(f"Unknown region {zone!r}. {advice} `dcenv list` describes them.")

    def files(self, region: Region, source: str, hours: pd.DatetimeIndex) -> list[RegionFile]:
        """Those of a source that hold these hours, oldest first."""
        ends = hours[[0, -1]]
        if source == "carbon":
            ends = region.carbon_rows(ends)
        else:  # the others hold a local year, on a clock that may be an hour off
            ends = (ends + pd.TimedeltaIndex([-HOUR, HOUR])).tz_convert(region.timezone)
        pattern, folder = f"{self.root}/{self.sources[source].path}", region.folder or region.zone
        return [
            RegionFile(source, pattern.format(zone=region.zone, folder=folder, year=year), sha256)
            for year, sha256 in sorted(region.sha256[source].items())
            if ends[0].year <= year <= ends[1].year
        ]


@cache
def read_atlas() -> Atlas:
    fields = tomllib.loads(Path(__file__).with_name("regions.toml").read_text("utf-8"))
    regions = {zone: keys | {"zone": zone} for zone, keys in fields["regions"].items()}
    return Atlas.model_validate(fields | {"regions": regions})


def list_regions() -> pd.DataFrame:
    """The regions that can be imported: `zone`, `region`, `market`, `currency` and `years`."""
    return pd.DataFrame(
        [
            (one.zone, one.name, one.market, one.currency, f"{one.start.year} to {(one.end - HOUR).year}")
            for one in read_atlas().regions.values()
        ],
        columns=["zone", "region", "market", "currency", "years"],
    )
