"""Which edge of its interval a time is, where a title or a publisher's custom says so."""

import re
from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.scenario.importers.job import Job
from dcenv.scenario.importers.time_columns import END, START, bare, words
from dcenv.tables import Table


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


def marks_of(job: Job, table: Table, times: list[str], usual: str | None) -> str | None:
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
