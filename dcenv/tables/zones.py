"""Turns clock readings into UTC, through the hours that clock changes skip and double."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dcenv.tables.cells import BadCell, refuse
from dcenv.tables.hints import Hints, zone_named
from dcenv.tables.times import Stamps

Times = NDArray[np.datetime64]


def advice(hints: Hints) -> str:
    return hints.advice("timezone", "their zone, such as Europe/Berlin", "give every time an offset")


def fixed_offset_advice(hints: Hints) -> str:
    """A fixed offset makes the error go away, and puts a file that follows the clocks an hour off."""
    remedy = hints.advice("timezone", "its winter offset", "give every time an offset")
    return f"Only if the file's clock ignores summer time all year: {remedy[0].lower()}{remedy[1:]}"


def to_utc(stamps: Stamps, zone: str | None, hints: Hints, unused: NDArray[np.bool_] | None) -> Times:
    """`zone` applies to the cells that state no offset."""
    local = np.isnan(stamps.offset_minutes)
    utc = stamps.wall - np.nan_to_num(stamps.offset_minutes).astype("timedelta64[m]")
    if zone is None and stamps.offset_minutes[~local].any():
        refuse(local, f"with no offset, though other times have one. {advice(hints)}")
    if zone is None or not local.any():
        return utc
    wall = _within_intervals(stamps.wall, zone_named(zone)) if stamps.ends else stamps.wall
    early, late = (reading + (stamps.wall - wall) for reading in _readings(wall, zone_named(zone)))
    skipped = local & np.isnat(early)
    refuse(
        skipped if unused is None else skipped & ~unused,
        f"a time that the clocks skipped in {zone}. If the row only pads its day to 24 hours, delete it. "
        + fixed_offset_advice(hints),
    )
    doubled, marked = local & ~skipped & (early != late), stamps.repeated
    # A flag that is also set outside the doubled hour means something else, such as summer time.
    if marked is not None and marked.any() and doubled[marked].all():
        second = marked
    else:
        second = _second_passes(wall, doubled, hints)
    return np.where(local, np.where(second, late, early), utc)


def offset_minutes(wall: Times, zone: str) -> NDArray[np.float64]:
    """How far the zone's clocks were ahead of UTC when they last showed each time."""
    return (wall - _readings(wall, zone_named(zone))[1]) / np.timedelta64(1, "m")


def _within_intervals(ends: Times, zone: tzinfo) -> Times:
    """Times by which to tell the offset of intervals' ends.

    An interval that ends as the clocks change is labelled by the old clock in some files and by the new one
    in others. In autumn, the label that comes twice shows which.
    """
    before = ends - np.timedelta64(1, "us")
    (early, late), (early_end, late_end) = _readings(before, zone), _readings(ends, zone)
    by_new_clock = np.isnat(early)
    days, votes = ends.astype("datetime64[D]"), (early_end < late_end).astype(int) - (early < late)
    for day in np.unique(days[votes > 0]):
        near = np.abs(days - day) <= np.timedelta64(1, "D")
        by_new_clock[near] = votes[near].sum() > 0
    return np.where(by_new_clock, ends, before)


def _readings(wall: Times, zone: tzinfo) -> tuple[Times, Times]:
    """The earliest and the latest instant at which the zone's clocks showed each time; NaT if never."""
    one, other = (
        pd.DatetimeIndex(wall)
        .tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[us]")
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def _second_passes(wall: Times, doubled: NDArray[np.bool_], hints: Hints) -> NDArray[np.bool_]:
    """Which rows belong to the second pass through a doubled hour, going by the order of the rows."""
    second = np.zeros(len(wall), bool)
    steps = np.sign(np.diff(wall).astype(np.int64))
    newest_first = steps.sum() < 0
    days = wall.astype("datetime64[D]")
    for day in np.unique(days[doubled]):
        rows = np.flatnonzero(doubled & (days == day))
        adjacent = rows[-1] - rows[0] == len(rows) - 1
        oldest_first = rows[::-1] if newest_first else rows
        split = _split_passes(wall[oldest_first]) if adjacent else None
        if split is None and hints.doubled_hour is None:
            raise BadCell(
                int(rows[0]),
                "in the hour that came twice when the clocks went back, and the rows do not show which is "
                "meant. " + hints.advice("doubled_hour", "first or second", "give every time an offset"),
            )
        second[oldest_first] = hints.doubled_hour == "second" if split is None else split
    return second


def _split_passes(wall: Times) -> NDArray[np.bool_] | None:
    back = np.flatnonzero(wall[1:] < wall[:-1])
    if len(back) == 1:
        return np.arange(len(wall)) > back[0]
    if len(back) == 0 and (np.unique(wall, return_counts=True)[1] == 2).all():
        return np.arange(len(wall)) % 2 == 1
    return None
