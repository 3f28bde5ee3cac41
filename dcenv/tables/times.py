"""Parses times as written, and turns them into UTC through the hours that clock changes skip and double."""

import re
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dcenv.tables.cells import BadCell, matching, refuse
from dcenv.tables.hints import Hints, zone_named

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = (
    r"^(?P<first>\d{1,4})(?P<mark>[-./]) ?(?P<second>\d{1,2})[-./] ?(?P<third>\d{1,4})"
    r"(?:(?:t|[ ,_]+)(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]m)?)?"
    r" ?\(?(?P<zone>[a-z/]*(?:[-+]\d{1,2}(?::?\d\d)?)?)\)?$"
)
# Each rewrites another way of writing a time into one that `_STAMP` reads.
_REWRITES = (
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"^(\d{4}-?\d\d-?\d\d[t ]\d[^/]*?)(?:/|--)(?:\d|p[t\d]).*$", r"\1"),  # ISO 8601's interval
    (r"^([^(]*\([^)]*\)) [-–] .*$", r"\1"),
    # A label after an interval's end may be summer time where its start is not, so it names only the zone.
    (r" [-–] \d+[-./:][^(]*\(([cew]e)s?t[^)]*\)$", r" \1t/\1st"),
    (r" [-–] \d+[-./:][^(]*", " "),
    (r"([ap])\.m\.", r"\1m"),
    (r"^(\d{4})(\d\d)(\d\d)[t :]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t :]?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t :]?([0-2]\d)$", r"\1-\2-\3 \4:00"),
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)( |$)", r"\1-\2-\3\4"),
    (r"^([a-z]{3})[a-z]*\.? (\d{1,2})(?:st|nd|rd|th)?,? (\d{4})", r"\2 \1 \3"),
    (r"^(\d{1,2})[- ]([a-z]{3,})[- ](\d\d)( |$)", r"\1 \2 20\3\4"),
    (r"^(\d{1,2})(?:st|nd|rd|th|\.)?[- ]([a-z]{3})[a-z]*[.,]?[- ](\d{4})", r"\3-\2-\1"),
)
FIXED_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cest": 2, "eest": 3, "west": 1, "bst": 1}
FIXED_HOURS |= {"pdt": -7, "mdt": -6, "cdt": -5, "edt": -4, "pst": -8, "mst": -7, "est": -5}
FIXED_HOURS |= {"aest": 10, "aedt": 11, "awst": 8, "jst": 9, "kst": 9, "sgt": 8, "nzst": 12, "nzdt": 13}
_EXAMPLE = "Write times like 2024-01-31T14:00Z."


class Stamps(NamedTuple):
    wall: NDArray[np.datetime64]
    """What the clock read."""
    offset_minutes: NDArray[np.float64]
    """Ahead of UTC; NaN where a cell does not say."""
    zone: str | None = None
    """The zone with summer time that the cells name, if they do."""
    date_order: str | None = None
    ends: bool = False
    """Whether each is the end of an interval."""
    repeated: NDArray[np.bool_] | None = None
    """The rows that the file marks as the second pass through a doubled hour."""


EUROPEAN_ZONES = {"cet": "Europe/Brussels", "eet": "Europe/Helsinki", "wet": "Europe/Lisbon"}
WINTER_HOURS = {"cet": 1, "eet": 2, "wet": 0}


def parse_times(cells: pa.Array, hints: Hints, known_order: str | None) -> Stamps:
    stamps = _parse_standard(cells) or _parse_written(cells.cast(pa.string()), hints, known_order)
    refuse(np.isnat(stamps.wall), f"not a time. {_EXAMPLE}")
    refuse(
        (stamps.wall < np.datetime64("1900-01-01")) | (stamps.wall >= np.datetime64("2200-01-01")),
        "which is outside the years 1900 to 2199. Correct it.",
    )
    return stamps


def _parse_standard(cells: pa.Array) -> Stamps | None:
    """Typed times and ISO 8601, which Arrow reads many times faster than patterns do."""
    if pa.types.is_string(cells.type):
        for zone in ("UTC", None):
            try:
                cells[:1].cast(pa.timestamp("ns", zone))  # a failure on the whole column is slow
                return _parse_standard(cells.cast(pa.timestamp("ns", zone)))
            except pa.ArrowInvalid:
                continue
    if not pa.types.is_timestamp(cells.type):
        return None
    wall = cells.to_numpy(zero_copy_only=False).astype("datetime64[us]")
    return Stamps(wall, np.full(len(wall), 0.0 if cells.type.tz else np.nan))


def _parse_written(cells: pa.Array, hints: Hints, known_order: str | None) -> Stamps:
    cells = pc.utf8_lower(cells.fill_null(""))
    if not matching(cells, _STAMP).all():
        cells = _rewritten(cells)
    advice = (
        "If it counts from a start, pass --start and --time-unit. For a spreadsheet's count of days, pass "
        "only --time-unit d."
    ) * (hints.given_in == "options")
    refuse(
        matching(cells, r"-?[\d.,]+") & ~matching(cells, _STAMP),
        f"a number, not a time. {advice or _EXAMPLE}",
    )
    refuse(~matching(cells, _STAMP), f"not a time. {_EXAMPLE}")
    parts = pc.extract_regex(cells, _STAMP)
    days, order = _days(parts, hints, known_order)
    offsets, zone = offsets_of(parts.field("zone"))
    return Stamps(days + _time_of_day(parts), offsets, zone, order)


def _rewritten(cells: pa.Array) -> pa.Array:
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    for number, month in enumerate(_MONTHS, 1):
        cells = pc.replace_substring(cells, f"-{month}-", f"-{number}-")
    return cells


def _field(parts: pa.StructArray, name: str) -> NDArray[Any]:
    text = pc.replace_substring(pc.utf8_lpad(parts.field(name), 1, "0"), ",", ".")
    return text.cast(pa.float64() if name == "seconds" else pa.int64()).to_numpy()


def _days(parts: pa.StructArray, hints: Hints, known_order: str | None) -> tuple[NDArray[Any], str | None]:
    first, second, third = (_field(parts, name) for name in ("first", "second", "third"))
    year_first = matching(parts.field("first"), r"\d{4}")
    refuse(~year_first & ~matching(parts.field("third"), r"\d\d|\d{4}"), f"not a time. {_EXAMPLE}")
    if year_first.any() and not year_first.all() and not matching(parts.field("mark"), r"[-.]").all():
        raise BadCell(
            int((year_first != year_first[0]).argmax()),
            "written unlike the dates above it. A spreadsheet may have swapped day and month in some rows. "
            "Use the file as it was downloaded.",
        )
    order = hints.date_order or known_order or _date_order(parts, ~year_first, hints)
    year_first |= order == "ymd"
    year = np.where(year_first, first, third)
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    month = np.where(year_first | (order != "mdy"), second, first)
    day = np.where(year_first, third, second if order == "mdy" else first)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    refuse(
        (month < 1) | (month > 12) | (days.astype("datetime64[M]") != months),
        f"which is no date{f' in the order {order}' if order else ''}. Correct it.",
    )
    return days, order


def _date_order(parts: pa.StructArray, open_rows: NDArray[np.bool_], hints: Hints) -> str | None:
    """Whether the day or the month comes first. None if it makes no difference."""
    first, second = _field(parts, "first"), _field(parts, "second")
    advice = hints.advice("date_order", "dmy or mdy", "write dates like 2024-01-31")
    refuse(
        open_rows & matching(parts.field("mark"), "-") & matching(parts.field("third"), r"\d\d"),
        "whose year may come first or last. " + advice.replace("dmy or mdy", "dmy, mdy or ymd"),
    )
    day_first, month_first = (open_rows & (first > 12)).sum(), (open_rows & (second > 12)).sum()
    if day_first or month_first:
        return "dmy" if day_first >= month_first else "mdy"
    # No country writes the month first with points between the fields.
    if open_rows.any() and matching(parts.field("mark"), r"\.")[open_rows].all():
        return "dmy"
    refuse(
        open_rows & (first != second), f"and no date shows whether the day or the month is first. {advice}"
    )
    return None


def _time_of_day(parts: pa.StructArray) -> NDArray[np.timedelta64]:
    hour, minute, seconds = (_field(parts, name) for name in ("hour", "minute", "seconds"))
    morning, afternoon = (matching(parts.field("half"), half) for half in ("am", "pm"))
    twelve_hour = morning | afternoon
    elapsed_s = np.where(twelve_hour, hour % 12 + 12 * afternoon, hour) * 3600 + minute * 60 + seconds
    refuse(
        (elapsed_s > 86400) | (minute > 59) | (seconds >= 61) | (twelve_hour & (hour > 12)),
        "which is no time of day. Correct it.",
    )
    return np.round(elapsed_s * 1e6).astype("timedelta64[us]")


def offsets_of(labels: pa.Array) -> tuple[NDArray[np.float64], str | None]:
    """The minutes ahead of UTC that lower-case labels stand for, and any zone with summer time."""
    encoded = pc.dictionary_encode(labels)
    names, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    # "CET" is written all year for the zone, and is the winter offset only in a file that also has "CEST".
    fixed = FIXED_HOURS | (WINTER_HOURS if {"cest", "eest", "west"} & set(names) else {})
    if "cdt" in names:  # without it, CST may be China's
        fixed["cst"] = -6
    minutes, zone = np.full(len(names), np.nan), None
    for index, name in enumerate(names):
        if name in fixed:
            minutes[index] = 60 * fixed[name]
        elif offset := re.fullmatch(r"(?:utc|gmt)?([-+])(0?\d|1[0-4]):?([0-5]\d)?", name):
            minutes[index] = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))
        elif name[:3] in EUROPEAN_ZONES and zone in (None, EUROPEAN_ZONES[name[:3]]):
            zone = EUROPEAN_ZONES[name[:3]]
        elif name:
            refuse(which == index, "whose time zone is not known. Write it as an offset, such as +01:00.")
    return minutes[which], zone


Times = NDArray[np.datetime64]


def zone_advice(hints: Hints) -> str:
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
        refuse(local, f"with no offset, though other times have one. {zone_advice(hints)}")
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
