"""Finds the column, or the columns, that give a table's times, even as a spreadsheet's counts of days."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from dcenv.importing.job import ImportJob
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.tables import Table
from dcenv.tables.headers import UNIX

END = re.compile(r"\b(end(ing|e)?|he|bis|to|until|stop)\b")
START = re.compile(r"\b(start(ing)?|begin(ning|n)?|hb|von|from)\b")
PERIOD = re.compile(
    r"((settlement|trading|delivery|opr|market) ?)?"
    r"(period[eo]?|período|interval|quarter|sp|ptu|isp)( number| id)?"
)
_HOUR = re.compile(
    r"((delivery|trading|trade|opr|operating|market|local|start) ?)?"
    r"(hours?|hr|he|hb|hora|ora|heures?|stunde|uur|godzina|hodina)( ?(end|start|begin)\w*| number| of day)?"
)
_MINUTE = re.compile(r"min(ute)?s?|mn|mi")
_DATE_PARTS = [
    re.compile(names)
    for names in ("year|yr|yyyy|jahr|año|ano", "month|mo|mm|monat|mes", "day|dy|dd|tag|d[ií]a")
]
_USUAL = ("time", "timestamp", "datetime", "date time", "start", "start time", "date", "column 1")
_TIME = re.compile(
    r"time(?! ?zone)|date|^mtu|zeit|datum|^ts$|^(data|fecha|day|giorno)$|\b(dt|utc|gmt|unix|epoch)\b"
)
_DURATION = re.compile(
    r"\b(exec\w*|elapsed|duration|length|latency|run|response|wait\w*|queued?|process\w*|service|cpu|gpu|wall|"
    r"total|up|lead|limit|prefill|decode|inference|per|first token) ?time|"
    r"\btime ?(limit|out|taken|spent|to|per|in queue)\b|elapsed|duration|latency|dauer"
)
_ABOUT_THE_FILE = re.compile(
    r"update|publish|publication|modif|issue|creat|last ?changed|correct|retriev|\brun\b"
)
_DATE = re.compile(
    r"(\w{3,9}\.?,? )?(\d{1,4}([-./] ?)\w{1,9}\3\d{1,4}|\d{1,2}\w{0,2}\.? [a-z]{3,9},? \d\d"
    r"|[a-z]{3,9}\.? \d\w{0,3},? \d{4})"
    r"|(19|20)\d\d[01]\d[0-3]\d($|[t: ]|\d{4}(\d\d)?$|[0-2]\d$)",
    re.IGNORECASE,
)
_NOT_MIDNIGHT = re.compile(
    r"[ T_:,]\s?(?!00?(:?00)*(\.0+)?($|[ Z+-])|12(:00)+ ?AM)(\d\d?(:\d\d|\W?$)|(?<=[T:])\d{4})"
    r"|(?<=^\d{8})(?!0+$)\d+$",
    re.I,
)
_CLOCK = re.compile(
    r"\d\d?[ab]?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?[-–+z].*)?|\d\d\s?[-–]\s?\d\d", re.IGNORECASE
)


@lru_cache(maxsize=2**10)
def words(name: str) -> str:
    """A name folded, with the words of `GMTIntervalEnd` and `INTERVALENDTIME_GMT` apart."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return re.sub(
        r"\b(interval|hour|period|)(start|end)(ing|)(time|date|)\b",
        lambda found: " ".join(filter(None, (found[1], found[2] + found[3], found[4]))),
        fold(spaced),
    )


def bare(name: str) -> str:
    """A name's words without a remark in brackets or a zone."""
    return re.sub(r"\s*[(\[].*| (utc|gmt|[ce]et|[ecmp][sp]t)$", "", words(name))


def is_unix(cell: str) -> bool:
    return bool(UNIX.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def is_minute(name: str) -> bool:
    return bool(_MINUTE.fullmatch(bare(name)))


def parts_of(table: Table, column: str) -> list[str]:
    """The file's names for the columns in `DATE+HOUR`. A name may itself hold a plus."""
    pieces = column.split("+")
    for end in range(len(pieces), 0, -1):
        if name := table.find("+".join(pieces[:end])):
            return [name, *(parts_of(table, "+".join(pieces[end:])) if pieces[end:] else ())]
    return [table.require(pieces[0])]


def found_time(table: Table, counted: bool) -> str | None:
    """The likeliest times, going by names and by cells. With `counted`, they are expected to be numbers."""
    sample = table.sample()
    cells = {
        name: [cell for cell in sample.text(name) if cell]
        for name in table.columns[:200]
        if sum(fold(name) == fold(other) for other in table.columns[:200]) == 1
        and not _DURATION.search(words(name))
    }
    named = sorted((name for name in cells if _TIME.search(words(name)) or fold(name) in _USUAL), key=_rank)
    dated = [name for name in cells if any(map(is_date, cells[name][:3]))]
    unnamed = [name for name in cells if re.fullmatch(r"column \d+|[tx]|index", name) and not dated]
    unix = [name for name in (*named, *unnamed) if any(map(is_unix, cells[name][:3]))]
    if counted and (numbers := [name for name in named if name not in dated]):
        return numbers[0]
    timed = [name for name in dated if any(_NOT_MIDNIGHT.search(cell, 6) for cell in cells[name])] + unix
    days = sorted((name for name in dated if name not in timed), key=_rank)
    split = [next((name for name in cells if part.fullmatch(bare(name))), "") for part in _DATE_PARTS]
    day = days[:1] if days and not _rank(days[0])[0] else split if all(split) else days[:1]
    best = min(timed, key=_rank, default=None)
    if best and not (_rank(best)[0] and day and not _rank(day[0])[0]):
        return best
    if day:
        return "+".join(day + _within_day(table, {name: cells[name] for name in cells if name not in dated}))
    return next(iter(named), None)


def _rank(name: str) -> tuple[bool, bool, bool, int]:
    """Lower is likelier. UTC is free of clock changes, and a start needs no length to place it."""
    text = words(name)
    usual = _USUAL.index(text) if text in _USUAL else len(_USUAL) + (not _TIME.search(text))
    utc = re.search(r"\b(utc|gmt)\b(?! offset)", text)
    return bool(_ABOUT_THE_FILE.search(text)), not utc, bool(END.search(text)), usual


def _within_day(table: Table, cells: dict[str, list[str]]) -> list[str]:
    def called(pattern: re.Pattern[str]) -> list[str]:
        return [
            name
            for name in cells
            if pattern.fullmatch(bare(name)) and any(map(str.isdigit, "".join(cells[name])))
        ]

    if clocks := [name for name in cells if cells[name] and _CLOCK.fullmatch(cells[name][0])]:
        named = [
            name for name in clocks if any(form.search(words(name)) for form in (_HOUR, START, END, _TIME))
        ]
        return [min(named or clocks, key=_rank)]
    hours, periods = called(_HOUR)[:1], called(PERIOD)[:1]
    if hours and periods:
        numbers = set(table.text(periods[0]))
        # Beside hours, a period counts within the day, within the hour, or not at all.
        return periods if len(numbers) > 12 else hours if numbers == {"0"} else hours + periods
    return hours + called(_MINUTE)[:1] if hours else periods or called(re.compile("time"))[:1]


_ORIGIN = np.datetime64("1899-12-30", "s")
_FIRST, _LAST = 32874, 73051  # 1990 and 2100
_DAY_S = 86400
_NAMES_DAYS = re.compile(r"date|datum|fecha|\b(day|data)\b")
_NAMES_TIMES = re.compile(r"time|zeit|hour|start|end\b|submit|\b(from|to|von|bis|column 1)\b")


def with_dates(job: ImportJob, table: Table) -> Table:
    """Seconds from a start can be just as large, so the name or the step must show that they are days."""
    if job.options.start is not None or not len(table):
        return table
    cells, clocks = list(table.cells), {}
    for at, name in enumerate(table.columns[:200]):
        names_days = _NAMES_DAYS.search(words(name))
        if not (names_days or _NAMES_TIMES.search(words(name)) or name == job.options.time_column):
            continue
        if not any(re.fullmatch(r"\d[\d.,\s]*(E\+04)?", str(cell)) for cell in cells[at][:3].to_pylist()):
            continue
        try:
            days = table.numbers(name, allow_missing=True)
        except InputError:
            continue
        known = np.unique(days[~np.isnan(days)])
        if not len(known):
            continue
        within_days = table.source.whole and len(known) > 1 and np.median(np.diff(known)) < 0.5
        if (
            known[0] >= _FIRST
            and known[-1] < _LAST
            and (names_days or within_days or job.options.time_unit == "d")
        ):
            cells[at] = pa.array(np.where(np.isnan(days), "", _written(days)))
            job.note(f"{name} was read as a spreadsheet's days since 30 December 1899.")
        elif 0 < known[-1] <= 1 and len(known) > 2 and re.fullmatch(r"time|(uhr)?zeit|hour", words(name)):
            clocks[at] = pa.array(
                [
                    "24:00:00" if day == 1 else text[11:]
                    for day, text in zip(days, _written(days), strict=True)
                ]
            )
    if all(new is old for new, old in zip(cells, table.cells, strict=True)):
        return table
    return replace(table, cells=[clocks.get(at, column) for at, column in enumerate(cells)])


def _written(days: Array) -> Array:
    """The roundest times that the digits allow: with five places, 01:00 is saved as 01:00:00.288."""
    days = np.nan_to_num(days)
    places = next((n for n in range(2, 7) if np.allclose(days, days.round(n), rtol=0, atol=1e-9)), 7)
    seconds, slack = days * _DAY_S, max(0.51 * 10.0**-places * _DAY_S, 0.5)
    for step in (3600, 900, 300, 60, 1):
        rounded = np.round(seconds / step) * step
        if (np.abs(rounded - seconds) <= slack).all():
            break
    return np.datetime_as_string(_ORIGIN + rounded.astype("timedelta64[s]"))
