"""Works out the interval that each row of a series stands for."""

import re

import numpy as np
import pandas as pd

from dcenv.importing.columns import is_counted, joined, times_of
from dcenv.importing.conventions import Publisher, check_zone_known, marks_of, stated_zone, with_zone_column
from dcenv.importing.intervals import HOUR, MINUTE, NONE, lengths_of, steadied
from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import END, PERIOD, START, bare, is_date, is_minute, parts_of, words
from dcenv.model.arrays import Array
from dcenv.scenario.series import listed
from dcenv.tables import Table
from dcenv.tables.times import Stamps, offset_minutes

_DAY = 24 * HOUR
_REPEAT_FLAG = re.compile(r"repeat(ed)? ?hour|dst ?flag")
# The second pass through an hour is 02X in New England, 02* in Alberta and 2B in Europe.
_PASS = r"(?i)(?:^|(?<=[ e]))(h?\d\d?) ?([ab*x])(?=$|:)"
_ISO_INTERVAL = r"(?i)^(\d{4}-?\d\d-?\d\d[t ]\d[^/]*?)(?:/|--)((?:\d|p[t\d]).*)$"
_RANGE = r"^(?P<start>.*?\d)\s*[-–]\s*(?P<end>\d\d?(?::\d\d){0,2})$"


def row_times(
    job: ImportJob, table: Table, column: str, zone: str | None, publisher: Publisher | None, unused: Array
) -> tuple[Array, Array]:
    """Each row's start in UTC, and its length. `zone` is what the kind of file says."""
    parts = parts_of(table, column)
    zone = zone or stated_zone(table, parts)
    market_zone = publisher.zone if publisher and not job.options.timezone else None
    if publisher:
        kept = f", in UTC{publisher.zone} all year" if publisher.zone else ""
        job.note(f"The columns are those of {publisher.name}, which dates such a row by its end{kept}.")
    marks = marks_of(job, table, parts, "end" if publisher else None)
    if not len(table) or (len(parts) == 1 and is_counted(job, table, column)):
        times = steadied(job, times_of(job, table, column))
        lengths = lengths_of(job, table, times, marks == "end", may_hold=True)
        return _placed(job, times, lengths, marks, NONE, False)
    cells, stamps, stated = _readings(table, parts, marks, zone or job.options.timezone or market_zone)
    stamps = _in_one_year(job, table, stamps)
    if zone is None:
        stamps = with_zone_column(table, stamps)
    written = cells.in_utc(column, stamps, zone or market_zone, unused)
    check_zone_known(table, parts)
    times = steadied(job, written) if stated is None else written
    lengths = _lengths(job, table, stamps, times, stated)
    if marks is None and not stamps.ends and stated is None:
        _doubt_marks(job, stamps.wall, lengths)
    # PVGIS and the NSRDB date a row by the moment within it at which the sun was measured.
    sampled = is_minute(parts[-1]) or re.fullmatch(r"\d{8}:\d{4}", table.sample(2).text(parts[0])[0])
    marks = "end" if stamps.ends else "middle" if marks == "middle" and stated is None else None
    offsets = stamps.wall - written if stated is None else None
    return _placed(job, times, lengths, marks, offsets, bool(sampled))


def _in_one_year(job: ImportJob, table: Table, stamps: Stamps) -> Stamps:
    """A typical year takes each of its months from another year."""
    within = stamps.wall - stamps.ends * np.timedelta64(1, "us")
    months = within.astype("datetime64[M]")
    if (year := job.options.year) is None:
        steps: Array = np.diff(months.astype(np.int64))
        if ((steps % 12 == 1) & (steps != 1)).any():
            job.note("Its months are from different years, as in a typical year. --year puts them in one.")
        return stamps
    moved = np.datetime64(f"{year}-01") + months.astype(np.int64) % 12
    if (leap := (moved + (within - months)).astype("datetime64[M]") != moved).any():
        raise table.error(int(leap.argmax()), f"{year} has no 29 February. Give a leap year as --year.")
    job.note(f"Every row was put in {year}.")
    return stamps._replace(wall=moved + (stamps.wall - months))


def _readings(
    table: Table, parts: list[str], marks: str | None, zone: str | None
) -> tuple[Table, Stamps, Array | None]:
    """A table for messages to quote, what its clock read, and the rows' lengths if the file gives them."""
    column, flag = "+".join(parts), table.find(_REPEAT_FLAG)
    repeated = (
        np.isin(table.text(flag), ["Y", "y", "true", "True", "TRUE", "1"])
        if flag
        else np.zeros(len(table), bool)
    )
    days, clock, rest = joined(table, parts)
    if clock.str.contains(r"(?i)\d ?[ab*x](?:$|:)|^h").any():
        repeated |= clock.str.extract(_PASS)[1].str.lower().isin(["b", "*", "x"]).to_numpy()
        clock = clock.str.replace(_PASS, r"\1", regex=True).str.replace(r"(?i)^he? ?", "", regex=True)
    if days is not None and clock.str.fullmatch(r"\d{1,3}").all() and not _is_hhmm(clock):
        midnights = table.rewritten(column, days).stamps(column)
        numbers = clock.to_numpy().astype(np.int64)
        stamps, lengths = _numbered(table, rest, midnights._replace(repeated=repeated), numbers, marks, zone)
        return table.rewritten(column, days + " " + clock), stamps, lengths
    until = None
    if days is not None:
        if _is_hhmm(clock):
            clock = clock.str.zfill(4).str.replace(r"(\d\d)$", r":\1", regex=True)
        ranges = clock.str.extract(_RANGE)
        # In 14:00-05:00 the second part is an offset if it stays the same from row to row.
        if ranges.notna().all(axis=None) and 2 * ranges["end"].nunique() > ranges["start"].nunique():
            clock, until = ranges["start"], ranges["end"]
        clock = days + " " + clock
    elif clock.str.match(_ISO_INTERVAL).all():
        intervals = clock.str.extract(_ISO_INTERVAL)
        cells = table.rewritten(column, intervals[0])
        stamps = cells.stamps(column)
        return cells, stamps, _iso_lengths(table, parts, stamps, intervals[1])
    elif clock.str.contains(r"\d:\d\d.* [-–] .*\d:\d\d").all():
        until = clock.str.replace(r"^.* [-–] ", "", regex=True)
    cells = table.rewritten(column, clock)
    stamps = cells.stamps(column)._replace(repeated=repeated)
    stated = _stated_lengths(table, parts, stamps, until) if marks != "end" or until is not None else None
    if marks is None and stated is None:
        midnights = clock[stamps.wall == stamps.wall.astype("datetime64[D]")]
        if len(midnights) and midnights.str.contains(r"[ T]24(?::00|$)").all():
            table.source.note("Its days end at 24:00, and none starts at 00:00.")
            marks = "end"
    return cells, stamps._replace(ends=marks == "end" and until is None), stated


def _is_hhmm(clock: pd.Series) -> bool:
    return bool(
        clock.str.fullmatch(r"\d{0,2}[0-5]?[05]").all() and clock.str.fullmatch(r"\d{4}|[3-9]\d\d").any()
    )


def _stated_lengths(table: Table, parts: list[str], stamps: Stamps, until: pd.Series | None) -> Array | None:
    """By the clock, from ends in the same cells (`until`) or in a column named like the starts'."""
    if until is None:
        start = words(parts[-1])
        ends = [name for name in table.columns if END.search(words(name)) and name not in parts]
        column = next((name for name in ends if END.sub("", words(name)) == START.sub("", start)), None)
        if column is None or not (cells := table.text(column)).all():
            return None
        if is_date(cells[0]):
            return _rounded_up(table.stamps(column).wall - stamps.wall)
        until = pd.Series(cells, dtype="str")
    clock = until.str.extract(r"(?i)(?:^|[ t])(\d\d?)(?::(\d\d)(?::(\d\d))?|$) ?([ap]m)?")
    if clock[0].isna().any():
        return None
    hours, minutes, seconds = clock[[0, 1, 2]].astype(float).fillna(0).to_numpy(np.int64).T
    hours = np.where(clock[3].notna(), hours % 12 + 12 * clock[3].str.lower().isin(["pm"]), hours)
    end = (hours * 3600 + minutes * 60 + seconds) * np.timedelta64(1, "s")
    return _rounded_up((end - (stamps.wall - stamps.wall.astype("datetime64[D]"))) % _DAY)


def _iso_lengths(table: Table, parts: list[str], stamps: Stamps, until: pd.Series) -> Array | None:
    """What follows the slash of an ISO 8601 interval is a duration, a time, or only a time of day."""
    if until.str.fullmatch(r"P(\d+D)?(T(\d+H)?(\d+M)?(\d+S)?)?").all():
        amounts = until.str.extract(r"P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?").astype(float)
        seconds = amounts.fillna(0).to_numpy().clip(max=1e6) @ [86400, 3600, 60, 1]
        return (seconds * 1e6).astype("timedelta64[us]")
    if not is_date(until[0]):
        return _stated_lengths(table, parts, stamps, until)
    ends = table.rewritten(parts[0], until).stamps(parts[0])
    moved = np.nan_to_num(ends.offset_minutes - stamps.offset_minutes).astype("timedelta64[m]")
    return _rounded_up(ends.wall - stamps.wall - moved)


def _rounded_up(lengths: Array) -> Array:
    """An interval that is written to end at 00:59, or at 00:59:59, ends at 01:00."""
    short = -lengths % (5 * MINUTE)
    return np.where(short <= MINUTE, lengths + short, lengths)


def _lengths(job: ImportJob, table: Table, stamps: Stamps, times: Array, stated: Array | None) -> Array:
    if stated is None:
        return lengths_of(job, table, times, stamps.ends, may_hold=True)
    if stamps.ends:
        return stated
    # Across a change of the clocks, a row that ends where the next starts lasts until then.
    distinct, first = np.unique(times, return_index=True)
    following = first[np.minimum(np.searchsorted(distinct, times, "right"), len(first) - 1)]
    gaps, by_clock = times[following] - times, stamps.wall[following] - stamps.wall
    joins = (
        ((by_clock - stated) % _DAY == NONE)
        & (np.abs(gaps - by_clock) == HOUR)
        & (np.abs(by_clock - stated) <= _DAY * (by_clock <= NONE))
    )
    lengths = np.where(joins, gaps, stated)
    return (
        np.where(lengths > NONE, lengths, lengths_of(job, table, times))
        if (lengths <= NONE).any()
        else lengths
    )


def _doubt_marks(job: ImportJob, wall: Array, lengths: Array) -> None:
    first, last = (when - when.astype("datetime64[D]") for when in (wall.min(), wall.max()))
    if first == lengths[wall.argmin()] and last == NONE:
        job.note(
            "The times run from one step after midnight to midnight, as the ends of intervals would. They "
            "were taken as starts; if they are ends, pass --time-marks end."
        )


def _placed(
    job: ImportJob,
    times: Array,
    lengths: Array,
    marks: str | None,
    offsets: Array | np.timedelta64 | None,
    sampled: bool,
) -> tuple[Array, Array]:
    """Starts and lengths. Given the clock's `offsets`, a time within an interval stands for it."""
    if marks in ("middle", "end"):
        job.note(f"Each time marks the {marks} of its interval.")
        return times - (lengths if marks == "end" else lengths // 2), lengths
    known = ~np.isnat(times) & ~np.isnat(lengths)
    if offsets is None or job.options.time_marks or not known.any():
        return times, lengths
    late = ((times - np.datetime64(0, "us") + offsets) % lengths)[known]
    on_slots = ((times - job.grid.origin) % lengths == NONE)[known].all()
    # Hours that start on a quarter are whole hours in some zone.
    within = sampled or late[0] % (15 * MINUTE) != NONE
    if (
        within
        and not on_slots
        and (late == late[0]).all()
        and late[0] != NONE
        and (HOUR % lengths == NONE).all()
    ):
        job.note(
            f"Each time is {late[0] / MINUTE:g} minutes into an interval, and was taken to stand for "
            "that interval. If it is the start of one, pass --time-marks start."
        )
        return times - late[0], lengths
    return times, lengths


_DAY_MINUTES = 1440


def _numbered(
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
            lengths[(counts * length).isin([_DAY_MINUTES - 60, _DAY_MINUTES, _DAY_MINUTES + 60])] = length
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
    offsets, day_minutes = np.full(len(days), np.nan), np.full(len(days), _DAY_MINUTES)
    if zone is None:
        return offsets, day_minutes
    eves: list[Array] = [days - MINUTE, days + 24 * HOUR - MINUTE]
    before, after = (offset_minutes(eve, zone) for eve in eves)
    counted = []
    for day in np.unique(days[np.abs(before - after) > 0]):
        rows = days == day
        length, ends = _DAY_MINUTES + (before - after)[rows][0], np.unique(end[rows])
        if length < _DAY_MINUTES:
            skips = ends[-1] < _DAY_MINUTES - 60 and (np.diff(ends[ends <= 240]) > 60).any()
            counts_on = ends[-1] <= length and not skips
        else:
            repeats = repeated[rows].any() or len(ends) < rows.sum()
            counts_on = ends[-1] > _DAY_MINUTES or (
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
