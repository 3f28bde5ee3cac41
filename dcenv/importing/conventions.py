"""What a file's names, title or publisher say of its times: their zone, and which edge of a row they mark."""

import math
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import END, START, bare, words
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.tables import Table
from dcenv.tables.cells import BadCell
from dcenv.tables.hints import zone_named
from dcenv.tables.times import EUROPEAN_ZONES, FIXED_HOURS, WINTER_HOURS, Stamps, offsets_of

_AMERICAN = {"e": "New_York", "c": "Chicago", "m": "Denver", "p": "Los_Angeles"}
_LOCAL = re.compile(r"\b(local|lokal\w*|ortszeit|lst|tst|(solar|standard) time|cst|ist|dk)\b")
_ABOUT_ZONES = re.compile(
    r"time ?zone|zeitzone|all times|hours?[- ]ending|time (reference|standard|base)"
    r"|\b(times?|timestamps?|hours?|dates)\b.*\b(are|is|in)\b"
)
_OFFSET = re.compile(
    r"(?<!local )\b(?:time ?zone(?: offset)?|tz|(?:utc|gmt)[- ]offset|offset (?:from|to) (?:utc|gmt))"
    r"(?: ?[(\[](?:h|hours?)[)\]])?[ :=]+([-+]?\d\d?(?:\.\d+)?)(?::?([0-5]\d))?(?![\d:./-]| ?(?:min|s))"
)
_ZONE_COLUMN = re.compile(r"time ?zone|tz|zeitzone( von)?|utc offset")


def stated_zone(table: Table, columns: list[str]) -> str | None:
    """The zone of the times in `columns`. Local times of no stated zone are refused without --timezone."""
    given = table.source.hints.timezone
    texts = [f"{name} {table.source.units.get(name, '')}" for name in columns]
    zone = next(filter(None, (_zone_in(text, given) for text in texts)), None)
    if zone is None and (station := next(filter(None, map(_station_zone, table.source.titles)), None)):
        return station
    # In a file with times in two zones, a title does not say which column it means.
    if zone or _is_local(columns) or any(_zone_in(name, given) for name in table.columns[:20]):
        return zone
    return _zone_above(table.source.titles, given)


def _is_local(texts: list[str]) -> bool:
    return any(_LOCAL.search(words(text)) for text in texts)


def check_zone_known(table: Table, columns: list[str]) -> None:
    titles = [line for row in table.source.titles if _ABOUT_ZONES.search(words(line := " ".join(row)))]
    if table.source.assumed_utc and _is_local(columns + titles):
        raise InputError(
            f"{table.source.path}: {'+'.join(columns)} is local time, and has no offsets. Pass --timezone, "
            "such as Europe/Berlin or -07:00."
        )


def _offset_zone(minutes: float) -> str:
    hours, rest = divmod(abs(round(minutes)), 60)
    return f"UTC{'-' if minutes < 0 else '+'}{hours:02}:{rest:02}"


def _zone_in(text: str, given: str | None) -> str | None:
    """The zone that a text names, as in "MTU (CET/CEST)"."""
    if (named := re.search(r"\b[A-Z][a-z]+(/[A-Z][A-Za-z_]+)+", text)) and _is_zone(named[0]):
        return named[0]
    text = re.sub(r"\bme(s?)z\b", r"ce\1t", words(text))
    text = re.sub(r"(?:coordinated )?universal time", "utc", text)
    if european := re.search(r"\b([cew]e)s?t\b(?! [a-z])|\b(ce)s?t\b", text):
        label = f"{european[1] or european[2]}t"
        # CET is written both for the zone and for its winter time all year round.
        winter = given and zone_named(given) == zone_named(f"+{WINTER_HOURS[label]}")
        return given if winter and not re.search(r"\b[cew]est\b", text) else EUROPEAN_ZONES[label]
    if american := re.search(
        r"\b([ecmp])(?:pt\b|st ?/ ?\1dt\b|dt ?/ ?\1st\b"
        r"|(?:astern|entral|ountain|acific) (?:prevailing|time))",
        text,
    ):
        return f"America/{_AMERICAN[american[1]]}"
    if re.search(r"\bbst\b", text):
        return "Europe/London"
    # Alibaba's gmt_create and gmt_modified are in the server's own zone.
    if fixed := re.search(r"\b(?:utc|gmt)\b(?! offset| creat| modif) ?([-+]\d{1,2}(?::?\d\d)?)?", text):
        return f"UTC{fixed[1] or ''}"
    labels = [
        word
        for word in re.findall(r"\w{3,4}\b(?! [a-z])", text)
        if word in FIXED_HOURS.keys() - {"utc", "gmt"}
    ]
    return (
        _offset_zone(60 * FIXED_HOURS[labels[0]]) if labels and re.search(rf"\b{labels[0]}", text) else None
    )


def _is_zone(name: str) -> bool:
    try:
        return bool(zone_named(name))
    except InputError:
        return False


def _station_zone(row: list[str]) -> str | None:
    """The offset in a weather file's first line, beside its place. Such files keep standard time all year."""
    row = [cell.strip() for cell in row]
    # EPW has the offset after the latitude and longitude. TMY3 and SolarAnywhere have it before them.
    cells = (
        [*row[8:9], *row[6:8]]
        if row[:1] == ["LOCATION"]
        else row[3:6]
        if len(row) >= 7 and row[0].isdigit()
        else []
    )
    if len(cells) < 3 or not all(re.fullmatch(r"[-+]?\d{1,3}([.,]\d+)?", cell) for cell in cells):
        return None
    hours, north, east = (float(cell.replace(",", ".")) for cell in cells)
    is_place = abs(north) <= 90 and hours % 0.25 == 0 and abs((hours - east / 15 + 12) % 24 - 12) < 4
    return (
        _offset_zone(60 * hours) if is_place and abs(hours) <= 14 and re.search(r"[^\W\d]", row[1]) else None
    )


def _zone_above(titles: list[list[str]], given: str | None) -> str | None:
    # Open-Meteo and the NSRDB have a line of names above a line of values.
    about = {
        words(name): cell
        for names, cells in pairwise(titles)
        for name, cell in zip(names, cells, strict=False)
    }
    about |= {words(row[0]).strip("#: "): row[1] for row in titles if len(list(filter(None, row))) == 2}
    if re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", cell := about.get("utc offset seconds", "").strip()):
        return _offset_zone(float(cell) / 60)
    lines = [" ".join(row)[:300] for row in titles]
    for text in (*(f"{name} {cell}" for name, cell in about.items()), *lines):
        if (found := _OFFSET.search(words(text))) and abs(hours := float(found[1])) <= 14:
            return _offset_zone(math.copysign(60 * abs(hours) + int(found[2] or 0), hours))
    # A line with a time of day tells when the file was made, in whatever zone that was.
    lines = [line for line in lines if not re.search(r"(?<![-+\d])\d\d?:\d\d", line)]
    zones = {
        _zone_in(line, given)
        for line in lines
        if _ABOUT_ZONES.search(words(line)) or re.search(r"\b(utc|gmt) ?[-+]\d", words(line))
    } - {None}
    return zones.pop() if len(zones) == 1 else None


def with_zone_column(table: Table, stamps: Stamps) -> Stamps:
    """Stamps with the offsets in a column such as NYISO's Time Zone, which says EDT or EST in each row."""
    column = next((name for name in table.columns if _ZONE_COLUMN.fullmatch(words(name))), None)
    if column is None or not np.isnan(stamps.offset_minutes).any():
        return stamps
    labels = table.text(column)
    if len(set(labels)) == 1 and "/" in labels[0] and _is_zone(labels[0]):
        return stamps._replace(zone=labels[0])
    given = table.source.hints.timezone
    try:
        offsets, zone = offsets_of(pa.array([label.lower() for label in labels], pa.string()))
    except BadCell as bad:
        if given:
            return stamps
        raise table.error(
            bad.row, f"{column} is {labels[bad.row]!r}, which is no known zone. Pass --timezone."
        ) from None
    table.source.note(f"Each row's zone was taken from {column!r}.")
    own = stamps.offset_minutes
    return stamps._replace(offset_minutes=np.where(np.isnan(own), offsets, own), zone=stamps.zone or zone)


class Publisher(NamedTuple):
    """One that dates a row by its end. It is known by patterns for its names."""

    name: str
    time: str
    beside: str = ""
    """Another column, or a cell of the title."""
    values: str = ".*"
    zone: str | None = None
    currency: str = ""


_SUNLIGHT = "ssrdc?|fdir|msdwswrf|avg (sdswrf|sdirswrf)|surface solar radiation downwards( hourly)?"
# Its other variables are for the instant.
OPEN_METEO = Publisher(
    "Open-Meteo",
    "time|date",
    "utc offset seconds",
    r"(?!.*instant).*(radiation|irradiance|precipitation|rain|snowfall|sunshine|gusts).*",
)
_PUBLISHERS = (
    Publisher(
        "AEMO", "settlementdate|interval datetime", "rrp|regionid|duid|totaldemand", ".*", "+10:00", "AUD"
    ),
    Publisher("IESO", "hour", "hoep|ontario demand", ".*", "-05:00", "CAD"),
    Publisher("SPP", "interval", "gmt ?interval ?end"),
    Publisher("EIA", "period", "respondent"),
    OPEN_METEO,
    Publisher("ERA5", "(valid |date ?)?time|date", values=_SUNLIGHT),
    Publisher("ERA5", "valid time", values="ssrc?|strdc?|tisr|tp|mtpr|avg tprate|total precipitation"),
)
_PERIOD = r"(?:half[- ])?(?:hour|interval|period|time ?step)s?"
_STAMPS = r"(?:time ?stamps?|times?|labels?|zeitstempel)"
_EDGES = {
    "start": "(?:start|beginning|begin|left|beginn|anfang)",
    "middle": "(?:middle|mid-?point|cent(?:re|er)|mitte)",
    "end": "(?:end|ending|right|ende)",
}
_MONTH = r"(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)\w*"
_A_DATE = rf"(?:\d{{1,4}}[-./]\d+[-./]\d|\d{{4}}|(?:\d\d?\W)?{_MONTH}\W+\d)"
# A date after the words makes them the span of the whole file, as in "End of period: 2024-01-31".
_SAID = {
    edge: re.compile(
        rf"\b(?:{word} of (?:the |each |an? |its |their )?(?:[\w-]+ ){{0,2}}{_PERIOD}"
        rf"|(?!period end\b){_PERIOD}[- ]{word}"
        rf"|(?:intervall|perioden){word}|{word} des \w*intervalls|{word}[- ]label+ed"
        rf"|{_STAMPS}(?: \w+){{0,2}} (?:marks?|refers? to|denotes?|indicates?|at|is|are) the {word}"
        rf"|time ?stamps?(?: \w+)?[:=] ?{word}"
        + rf"|(?:preceding|(?:of|over|for|during|cover|represent)s? the previous) {_PERIOD}" * (edge == "end")
        + rf")\b(?!\W*(?:(?:on|date)\W+)?{_A_DATE})"
    )
    for edge, word in _EDGES.items()
}


def publisher_of(table: Table, times: list[str], values: str, known: Publisher | None) -> Publisher | None:
    """`known` is the one that the kind of import names."""
    if known:
        return known if re.fullmatch(known.values, bare(values)) else None
    names = [*table.columns, *(cell for row in table.source.titles[:20] for cell in row)]
    for one in _PUBLISHERS:
        if (
            any(re.fullmatch(one.time, words(name)) for name in times)
            and re.fullmatch(one.values, bare(values))
            and (not one.beside or any(re.fullmatch(one.beside, words(name)) for name in names))
        ):
            return one
    return None


def marks_of(job: ImportJob, table: Table, times: list[str], usual: str | None) -> str | None:
    """`start`, `middle` or `end`, from the option, the columns' names, the title, or what is `usual`."""
    source, given = table.source, job.options.time_marks
    names = words(" ".join(times[-2:]))
    lines = [words(" ".join(row)[:1000]) for row in (*source.titles, *source.footer)]
    lines += [words(source.units.get(name, "")) for name in times]
    said = [edge for edge, phrase in _SAID.items() if any(map(phrase.search, lines))]
    if not (stated := "start" if START.search(names) else "end" if END.search(names) else None):
        # Starts are what is assumed anyway, and hours numbered from 1 start at midnight all the same.
        stated = said[0] if said in (["middle"], ["end"]) else usual
        if len(said) > 1 and not given:
            job.note(
                f"The title speaks of the {' and the '.join(said)} of intervals. Times were taken as the "
                f"{stated or 'start'}; --time-marks says which they are."
            )
    if stated and given not in (None, stated):
        job.note(f"The file's times seem to mark the {stated}; --time-marks {given} was followed.")
    return given or stated


def check_not_summed(table: Table, column: str, starts: Array, values: Array) -> None:
    """ERA5-Land has ERA5's names, but sums each day's hours from midnight."""
    if not (known := ~np.isnan(values)).any():
        return
    order = np.argsort(starts[known])
    days, values = starts[known][order].astype("datetime64[D]"), values[known][order]
    within = days[1:] == days[:-1]
    if within.sum() >= 20 and values.max() > 0 and (np.diff(values)[within] >= -1e-4 * values.max()).all():
        raise InputError(
            f"{table.source.path}: {column} never falls within a day, so it is summed from midnight, as in "
            "ERA5-Land. Subtract the hour before from each but 01:00, or download ERA5's hourly values."
        )
