"""Reads the hours and periods that markets number through a day: 1 to 24, 25, 48 or 96."""

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.scenario.importers.intervals import HOUR, MINUTE
from dcenv.scenario.importers.time_columns import PERIOD, bare
from dcenv.scenario.series import listed
from dcenv.tables import Table
from dcenv.tables.times import Stamps
from dcenv.tables.zones import offset_minutes

_DAY = 1440


def numbered(
    table: Table, columns: list[str], days: Stamps, numbers: Array, marks: str | None, zone: str | None
) -> tuple[Stamps, Array]:
    """Each row's time and length. `columns` are those of the `numbers`, and of any parts of an hour."""
    name = columns[0]
    ends = _counts_from_one(table, name, numbers, marks)
    minutes = _minutes(table, name, days.wall, numbers + (not ends))
    end, repeated = (numbers + (not ends)) * minutes, days.repeated
    assert repeated is not None
    # California's hour 25 is the second hour 2, where it stands before hour 3.
    blocks = np.cumsum(np.diff(numbers, prepend=-1) != 0) - 1
    order = np.concatenate([[0], numbers[np.diff(blocks, prepend=-1) != 0], [0]])
    extra = (numbers == 25) & (order[blocks] == 2) & (order[blocks + 2] == 3)
    end, repeated = np.where(extra, 120, end), repeated | extra
    if columns[1:]:
        part, minutes = _parts_of_hours(table, columns[1])
        end = end - 60 + part * minutes
    offsets, day_minutes = _counted_offsets(table, name, days.wall, end, minutes, repeated, zone)
    if (beyond := end > day_minutes + 60 * ((marks == "start") & (numbers == 24))).any():
        row = int(beyond.argmax())
        advice = "Check --timezone." if zone else "If the clocks changed on it, pass --timezone."
        raise table.error(
            row,
            f"{name} is {numbers[row]}, past the end of a day of {day_minutes[row] / 60:g} hours. {advice}",
        )
    wall = days.wall + (end if ends else end - minutes) * MINUTE
    applied = None if np.isnan(offsets).all() else zone
    return Stamps(wall, offsets, applied, ends=ends, repeated=repeated), (minutes * MINUTE).astype(
        "timedelta64[us]"
    )


def _counts_from_one(table: Table, name: str, numbers: Array, marks: str | None) -> bool:
    if marks:
        return marks == "end"
    if numbers.min() > 1 and numbers.max() < 24 and not PERIOD.fullmatch(bare(name)):
        raise table.error(
            0, f"{name} does not show whether it counts from 0 or from 1. Pass --time-marks start or end."
        )
    if numbers.min() > 0:
        table.source.note(
            f"{name!r} was taken to count from 1. If it counts from 0, pass --time-marks start."
        )
    return bool(numbers.min() > 0)


def _minutes(table: Table, name: str, days: Array, numbers: Array) -> Array:
    """How long each row's period is, going by how many its day has."""
    is_period, most = PERIOD.fullmatch(bare(name)), numbers.max()
    if not is_period and most < 46:
        return np.full(len(numbers), 60)
    if bare(name).startswith(("settlement", "sp")) and most <= 50:
        minutes = np.full(len(numbers), 30)
    else:
        counts = pd.Series(numbers).groupby(days).max()
        lengths = pd.Series(np.nan, counts.index)
        for length in (60, 30, 15, 10, 5):
            lengths[(counts * length).isin([_DAY - 60, _DAY, _DAY + 60])] = length
        if lengths.isna().all():
            raise table.error(
                int(numbers.argmax()),
                f"{name} ends at {most}, which does not show how long a period is. Import whole days.",
            )
        # Periods only ever get shorter, so a part of a day cannot pass for a day of longer ones.
        minutes = lengths.ffill().bfill().cummin()[days].to_numpy(np.int64)
    table.source.note(
        f"{name!r} counts periods of {' and '.join(map(str, np.unique(minutes)[::-1]))} minutes."
    )
    return minutes


def _parts_of_hours(table: Table, name: str) -> tuple[Array, Array]:
    parts = table.numbers(name)
    count = 4 if bare(name) == "delivery interval" and parts.max() <= 4 else parts.max()
    if count not in (1, 2, 4, 6, 12) or parts.min() < 1 or (parts % 1).any():
        raise table.error(
            int(parts.argmax()),
            f"{name} does not count the parts of whole hours from 1. Check --time-column.",
        )
    table.source.note(f"{name!r} counts periods of {60 / count:g} minutes within the hour.")
    return parts.astype(np.int64), np.full(len(parts), int(60 / count))


def _counted_offsets(
    table: Table, name: str, days: Array, end: Array, minutes: Array, repeated: Array, zone: str | None
) -> tuple[Array, Array]:
    """Midnight's offset for the rows that count on through a change of the clocks, and their days' minutes.

    Other files follow the clock: they skip a number in spring, and repeat one in autumn.
    """
    offsets, day_minutes = np.full(len(days), np.nan), np.full(len(days), _DAY)
    if zone is None:
        return offsets, day_minutes
    eves: list[Array] = [days - MINUTE, days + 24 * HOUR - MINUTE]
    before, after = (offset_minutes(eve, zone) for eve in eves)
    counted = []
    for day in np.unique(days[np.abs(before - after) > 0]):
        rows = days == day
        length, ends = _DAY + (before - after)[rows][0], np.unique(end[rows])
        if length < _DAY:
            skips = ends[-1] < _DAY - 60 and (np.diff(ends[ends <= 240]) > 60).any()
            counts_on = ends[-1] <= length and not skips
        else:
            repeats = repeated[rows].any() or len(ends) < rows.sum()
            counts_on = ends[-1] > _DAY or (
                bare(name).endswith("period") and not repeats and minutes[rows][0] == 30
            )
        if counts_on:
            offsets[rows], day_minutes[rows] = before[rows], length
            counted.append(str(day)[:10])
    if counted:
        table.source.note(
            f"On {listed(counted)}, {name!r} counts on from midnight through the change of the clocks."
        )
    return offsets, day_minutes
