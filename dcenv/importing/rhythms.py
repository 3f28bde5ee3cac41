"""Models an hourly series from a few parameters, for a recipe whose measured one cannot be downloaded."""

import math
import random
from datetime import date
from pathlib import Path
from statistics import NormalDist
from typing import Annotated

import numpy as np
import pandas as pd
import tomlkit
from pydantic import BaseModel, ConfigDict, Field, model_validator

from dcenv.importing.merging import extended, import_series
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.spec import Count, Day, Positive
from dcenv.scenario.spec_file import read_spec
from dcenv.tables import read_text

_Size = Annotated[float, Field(ge=-5, le=5)]
_Deviation = Annotated[float, Field(ge=0, le=5)]
_Waves = Annotated[list[tuple[_Size, _Size]], Field(max_length=12)]
_METHOD = "Generated from daily and weekly waves and random noise, whose sizes the recipe gives"
_MONDAY = date(1970, 1, 5)


def waves(hours: Array, period: int, count: int) -> Array:
    """By hour, the cosine and the sine of each of a period's first harmonics."""
    angles = 2 * np.pi * np.outer(hours % period, np.arange(1, count + 1)) / period
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(hours), 2 * count)


class Rhythm(BaseModel):
    """The logarithm of a rate is its waves, plus a level for each day, plus an autocorrelated residual."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    series: str = Field(alias="as", pattern="^inference:")
    first_day: Day
    last_day: Day
    seed: Count = 0
    mean: Positive  # requests a second
    daily: _Waves = []  # each harmonic's cosine and sine, from midnight UTC
    weekly: _Waves = []  # from Monday
    level_sd: _Deviation = 0.0
    residual_sd: _Deviation = 0.0
    residual_correlation: Annotated[float, Field(gt=-1, lt=1)] = 0.0  # with the hour before

    @model_validator(mode="after")
    def _has_days(self) -> "Rhythm":
        if self.last_day < self.first_day:
            raise ValueError("its last_day is before its first_day")
        return self

    def rates(self) -> pd.Series:
        days, chance = (self.last_day - self.first_day).days + 1, random.Random(self.seed)
        hours = np.arange(7 * 24)
        shape = waves(hours, 24, len(self.daily)) @ np.ravel(self.daily)
        shape = np.exp(shape + waves(hours, 7 * 24, len(self.weekly)) @ np.ravel(self.weekly))
        # NumPy may change its distributions between versions, and Python's `random()` never changes.
        normal = np.reshape([NormalDist().inv_cdf(chance.random()) for _ in range(25 * days)], (days, 25))
        residual, kept = normal[:, 1:].flatten(), self.residual_correlation
        for hour in range(1, len(residual)):
            residual[hour] = kept * residual[hour - 1] + math.sqrt(1 - kept**2) * residual[hour]
        noise = self.level_sd * normal[:, 0].repeat(24) + self.residual_sd * residual
        noise -= (self.level_sd**2 + self.residual_sd**2) / 2
        of_week = (24 * (self.first_day - _MONDAY).days + np.arange(24 * days)) % len(hours)
        rates = self.mean * shape[of_week] / shape.mean() * np.exp(noise)
        times = pd.date_range(self.first_day, periods=len(rates), freq="h", tz="UTC", name="time")
        return pd.Series([float(f"{rate:.5g}") for rate in rates], times, name="rate")


def import_rhythms(rhythms: list[Rhythm], spec_path: Path, scratch: Path) -> list[pd.DataFrame]:
    """Fills their series, and has the scenario call them modelled."""
    parts, path = [], scratch / "rhythm.csv"
    for number, rhythm in enumerate(rhythms, 1):
        rhythm.rates().to_csv(path)
        try:
            parts.append(import_series("csv", path, spec_path, rhythm.series, unit="requests/s"))
        except InputError as error:
            raise InputError(f"rhythms.{number}: {error}") from None
    text = read_text(spec_path)
    for name in dict.fromkeys(part.columns[0] for part in parts):
        if not any(one.series == name for one in read_spec(spec_path).modelled):
            text += "\n[[modelled]]\n" + tomlkit.dumps({"series": name, "method": _METHOD})
    extended(spec_path, text)
    spec_path.write_text(text, "utf-8")
    return parts
