"""Reads how long jobs ran or waited: 3600, 1-02:03:04 or 2h30m."""

import re

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.log_columns import cells_matching, squashed
from dcenv.tables import Table

_UNITS = {
    "ms": ("ms|msecs?|millis|milliseconds?", 1e-3),
    "s": (r"second\(s\)|s|secs?|seconds?", 1.0),
    "min": ("m|mins?|minutes?", 60.0),
    "h": ("h|hrs?|hours?", 3600.0),
    "d": ("d|days?", 86400.0),
}
UNIT_WORDS = "|".join(words for words, _ in _UNITS.values())
_CLOCK = re.compile(r"(?:(\d+)(?:-|:| days?,? ))?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_TWO_FIELDS = re.compile(r"(\d+):([0-5]\d(?:\.\d+)?)")
_AMOUNT = re.compile(rf"(\d+(?:\.\d+)?) ?({UNIT_WORDS})(?![a-z]) ?")
_WRITTEN = r".*\d:\d.*|(pt?)?\d[\d.]* ?[dhms].*"


def unit_in_name(column: str) -> str | None:
    if squashed(column) == "elapsedraw":  # Slurm's
        return "s"
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", column).lower())
    return next(filter(None, map(_unit, reversed(words))), None)


def _unit(word: str) -> str | None:
    return next((unit for unit, (words, _) in _UNITS.items() if re.fullmatch(words, word)), None)


def states_unit(table: Table, column: str) -> bool:
    return bool(unit_in_name(column) or cells_matching(table, column, _WRITTEN).any())


def hours_of(job: Job, table: Table, column: str, usual_unit: str | None = None) -> Array:
    """`usual_unit` is that of a kind of log. Of a duration such as 12:30, the unit is the first field's."""
    unit = job.options.duration_unit or unit_in_name(column) or usual_unit
    if cells_matching(table, column, _WRITTEN).any():
        which, distinct = pd.factorize(table.text(column))
        seconds = np.array([_seconds(cell.lower(), unit) for cell in distinct])[which]
        if (bad := np.isnan(seconds)).any():
            cell = distinct[which[bad.argmax()]]
            advice = (
                "which may start with hours or minutes. Pass --duration-unit h or min."
                if _TWO_FIELDS.fullmatch(cell)
                else "not a duration. Write it like 1-02:03:04 or 2h30m."
            )
            raise table.error(int(bad.argmax()), f"{column} is {cell[:60]!r}, {advice}")
        return seconds / 3600
    amounts = table.numbers(column)
    if (unit := unit or job.options.time_unit) is None:
        raise InputError(
            f"{table.source.path}: {column} names no unit. Pass --duration-unit ms, s, min or h."
        )
    job.note(f"{column} is in {unit}.")
    return amounts * _UNITS[unit][1] / 3600


def _seconds(cell: str, unit: str | None) -> float:
    if clock := _CLOCK.fullmatch(cell):
        return float(np.dot([float(field or 0) for field in clock.groups()], [86400, 3600, 60, 1]))
    if (clock := _TWO_FIELDS.fullmatch(cell)) and unit in ("min", "h"):
        return (float(clock[1]) + float(clock[2]) / 60) * _UNITS[unit][1]
    cell = re.sub(r"^p(\d+d)?t", r"\1", cell)  # ISO 8601's PT2H30M
    if cell != "0" and _AMOUNT.sub("", cell):
        return np.nan
    return sum(float(amount) * _UNITS[_unit(word) or "s"][1] for amount, word in _AMOUNT.findall(cell))
