"""The units of each kind of series: how files spell them, where they state them, and how they convert."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dcenv.importing import currencies
from dcenv.importing.currencies import dearest_kwh
from dcenv.importing.job import ImportJob
from dcenv.importing.time_columns import words
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.model.schema import KINDS
from dcenv.scenario.series import listed
from dcenv.tables import Table

_POUND_KG, _GALLON_L = 0.45359237, 3.785411784
_RATES: dict[str, dict[str, float]] = {
    "price": {"/kWh": 1, "/MWh": 1e-3, "ct/kWh": 0.01},
    "carbon": {
        "kg/kWh": 1,
        "g/kWh": 1e-3,
        "kg/MWh": 1e-3,
        "t/MWh": 1,
        "lb/MWh": _POUND_KG / 1e3,
        "lb/kWh": _POUND_KG,
    },
    "renewable": {"kW": 1, "W": 1e-3, "MW": 1e3, "GW": 1e6},
    "training": {"GPUs": 1},
    "inference": {"requests/s": 1, "requests/min": 1 / 60, "requests/h": 1 / 3600},
    "water": {"L/kWh": 1, "L/MWh": 1e-3, "m3/MWh": 1, "gal/kWh": _GALLON_L, "gal/MWh": _GALLON_L / 1e3},
    "grid_limit": {"kW": 1, "W": 1e-3, "MW": 1e3},
}
"""Each unit's worth in the series' own, which stands first, with training in GPU-hours an hour."""
_AMOUNTS: dict[str, dict[str, float]] = {kind: {} for kind in _RATES} | {
    "renewable": {"kWh": 1, "Wh": 1e-3, "MWh": 1e3, "GWh": 1e6},
    "training": {"GPU-hours": 1, "GPU-minutes": 1 / 60, "GPU-seconds": 1 / 3600},
    "inference": {"requests": 1 / 3600},
}
"""The rate that one of these makes when it is spread over an hour."""
# Other scripts, and words that are run together.
_TRANSLATIONS = (
    (r"千瓦[时時]|キロワット時|(?<=/)度", " kwh "),
    (r"兆瓦[时時]|メガワット時", " mwh "),
    (r"千瓦|キロワット", " kw "),
    (r"兆瓦|メガワット", " mw "),
    (r"квт[-·*⋅. ]?(?:ч|год)\w*", " kwh "),
    (r"мвт[-·*⋅. ]?(?:ч|год)\w*", " mwh "),
    (r"квт", " kw "),
    (r"мвт", " mw "),
    (r"\bвт\b", " w "),
    (r"(?:分|銭|\bкоп\w*\.?|\bgr|\bpaise|\bbani)(?= ?/)", " ct"),
    (r"千克|公斤|\bкг\b", " kg"),
    (r"克|\bг\b", " g"),
    (r"每|あたり", "/"),
    (r"(?<=[a-z$€£])(?=[\u2e80-\ud7af])|(?<=[\u2e80-\ud7af])(?=[a-z$€£])", " "),
    (r"méga", "mega"),
    (r"(?:watts?|vatios?)[- ]?(?:stunden?|heures?|horas?|ora|uur|timm?er?)", "watthour"),
    (r"vatios?", "watt"),
    (r"\b(?:par|por|je|pr\.?)(?= [km])", "per"),
    (r"\b([kmg]?wh?)[- ]?(?:el?|ac|dc|net|avg)\b", r"\1"),
    (r"\b([kmg]?w)h ?/ ?h\b", r"\1"),
)
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r" ?(/|\bper\b|\bpro\b) ?", "/"),
        (r"kilo-? ?(?=watt|gram)", "k"),
        (r"mega-? ?(?=watt)", "m"),
        (r"giga-? ?(?=watt)", "g"),
        (r"(\b[kmg]?|(?<=eur)[km]|(?<=usd)[km])w(?:atts?)?[-·*. ]?(?:hours?|hrs?|h)\b", r" \1wh"),
        (r"\b([kmg]?)(watts?|wac|wel)\b", r"\1w"),
        (r"/ ", "/"),
        (r"( of)?[- ]?co[2?]?[- ]?(eq|e)?\b\.?", ""),
        (r"\b((euro?)?cents?|ceur|cts?|c|pence|p|[oöø]re|rp|rappen|snt)\b\.?|¢", "ct"),
        (rf"(?:{currencies.ANY})\.?|\b(us|currency)\b|[$€£¥₹円元원]", ""),
        (r"\s+/", "/"),
        (r"\b(lbs|pounds?)\b", "lb"),
        (r"\blit(re|er)s?\b", "l"),
        (r"\bgallons?\b", "gal"),
        (r"\b(k?g)rams?\b", r"\1"),
        (r"\b(tonnes?|metric tons?)\b", "t"),
        (r"\b[rq]p(s|m|h)\b", r"requests/\1"),
        (r"\b(reqs?|queries|calls)\b|\b(ops|request)(?=/)", "requests"),
        (r"/(seconds?|secs?)\b", "/s"),
        (r"/(minutes?|mins?)\b|(?<=requests)/m\b", "/min"),
        (r"/(hours?|hrs?)\b", "/h"),
        (r"(?<=requests) (s|min|h)(ec|econd|ute|our|r)?$", r"/\1"),
        (r"\bgpus?[-· ]?(hours?|hrs?|h)\b", "gpuhours"),
        (r"\bgpus?[-· ]?(minutes?|mins?)\b", "gpuminutes"),
        (r"\bgpus?[-· ]?(seconds?|secs?)\b", "gpuseconds"),
        (
            r"^gpu$|\b(n|num|used|allocated|active|busy) ?gpus?\b|\bgpu (count|num|in use|used|alloc\w*)\b",
            "gpus",
        ),
    )
]
# With any of these in a name, the unit beside it is not the whole story.
_MULTIPLES = {
    10**6: r"million|百万|млн",
    10**4: r"万|萬",
    10**3: r"thousand|\b1[,.]?000|'000|\(k\)|千(?![瓦克葉])|тыс|\btsd\b",
}
_SCALED = re.compile("|".join([*_MULTIPLES.values(), r"%|percent|\bpct\b|\bincrease\("]))
_UNIT_LIKE = {
    "training": r"\bgpus?\b.*\b(util|mem|temp|power|days?|time)|\butil",
    "inference": r"\btok(en)?s?\b|latency",
}
_NOTHING = "(?!)"


def _choices(kind: str) -> str:
    return ", ".join(
        f"EUR{unit}" if unit[0] == "/" else unit for unit in (*_RATES.get(kind, ()), *_AMOUNTS.get(kind, ()))
    )


def _multiple_in(text: str) -> int | None:
    """How many of its unit one count is, where a name says so, as in "Requests (thousands)"."""
    return next((times for times, said in _MULTIPLES.items() if re.search(said, fold(text))), None)


def _unit_named(kind: str, text: str) -> str | None:
    """The unit that a text is, and no more than is."""
    return _unit(kind, _plain(kind, text)) if kind in _RATES else None


def _unit_within(kind: str, text: str) -> str | None:
    """The unit that a name holds: in brackets, else as its longest run of words that is one."""
    text = unicodedata.normalize("NFKC", text)
    if _SCALED.search(fold(text)) or re.search(_UNIT_LIKE.get(kind, _NOTHING), fold(text)):
        return None
    if kind == "inference" and re.search(r"\bi?rate\(", text):  # Prometheus's, which is per second
        return None if re.search(r"\)\s*[*/]", text) else "requests/s"
    bracketed = [_plain(kind, inner) for inner in re.findall(r"[(\[]([^)\]]*)[)\]]", text)]
    outside = _plain(kind, re.sub(r"[(\[][^)\]]*[)\]]", " ", text))
    for part in (*bracketed, outside):
        words = re.split(r"[ ,:;]+", part)
        for length in range(min(len(words), 3), 0, -1):
            for start in range(len(words) - length, -1, -1):
                unit = _unit(kind, "".join(words[start : start + length]))
                if unit and not (unit == "requests" and re.search(r"\brate\b", fold(text))):
                    return unit
        if _looks_like_unit(kind, part):
            return None
    return None


def _looks_like_unit(kind: str, text: str) -> bool:
    """Whether a text in which no unit was found names one all the same, so that none may be assumed."""
    pattern = rf"\b[kmgt]?w[hp]?\b|\b[mg]j\b|btu|requests/|\)\s*\*|{_UNIT_LIKE.get(kind, _NOTHING)}"
    return bool(_SCALED.search(fold(text)) or re.search(pattern, _plain(kind, text)))


def _unit(kind: str, plain: str) -> str | None:
    # Prices and intensities are always per something, so price_eur_mwh needs no slash.
    marks = "[- /]" if kind in ("price", "carbon") else "[- ]"
    units = {re.sub(marks, "", unit.lower()): unit for unit in (*_RATES[kind], *_AMOUNTS[kind])}
    return units.get(re.sub(marks, "", plain))


def _plain(kind: str, text: str) -> str:
    text = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])(?!CO)|(?<=[a-z]{2})(?=kW)|(?<=Per)(?=[a-z]W)|(?<=[A-Z]{3})(?=[Mk]Wh)",
        " ",
        text.replace("GBp", "pence"),
    )
    if kind == "price":
        text = re.sub(r"\b(?!CTS|ORE)[A-Z]{3} ?/", "/", text)
    text = fold(text)
    for foreign, plain in _TRANSLATIONS:
        text = re.sub(foreign, plain, text)
    if kind == "price":  # whatever stands before it, such as "price", need not be a currency
        text = re.sub(r"\bper\b ?|(?<=price|preis)/|(?<=cost)/", " ", text)
    for pattern, replacement in _SPELLINGS:
        text = pattern.sub(replacement, text)
    return text.strip()


_WITH_UNIT = r"^([-+−]?[$€£]?[\d.,' ]*\d(?:[eE][-+]?\d+)?)\s*((?![eE][-+]?\d)[^\d\s.,'’()+-].*)$"
# As Grafana shortens large numbers.
_SUFFIXES = {"K": 1e3, "k": 1e3, "M": 1e6, "Mil": 1e6, "B": 1e9, "Bil": 1e9, "G": 1e9}
_SUFFIX = re.compile(r"(Mil|Bil|[KkMBG])\s*(.*)")
_WHOLESALE = re.compile(
    r"\b(lb?mps?|[ds]mp|mcp|rrp|hoep|pun|spp|usep|pml|precio marginal|marginal ?(cost|price)"
    r"|(settlement ?point|pool|spot|day[- ]?ahead|real[- ]?time|da|dam|rt|rtm|clearing|market|imbalance"
    r"|wholesale|nodal|zonal|reference|system( buy| sell)?|index) ?(price|preis)\w*)\b"
)
_UNIT_KEY = re.compile(r"(^|[. ])(units?|uom|einheit|unit of measure(ment)?)$")
_OWN_UNIT = re.compile(r"^(uom|einheit)$|(^|\.)unit of measure(ment)?$")
_PER_ENERGY = re.compile(r"[(\[]([^(\[]*/ ?[Mk]Wh)[)\]]")
_CURRENCY_KEY = re.compile(r"(^|[. ])(currency( code| unit)?|währung)$")
_COUNTER = re.compile(r"total|cumul|counter|reading|lifetime|zählerstand")


def values_of(job: ImportJob, table: Table, column: str) -> tuple[Array, Array | None]:
    """A column's numbers, and each cell's unit if some have one, as in "1.2K req/s"."""
    try:
        return table.numbers(column, allow_missing=True), None
    except InputError:
        cells = pd.Series(table.text(column), dtype="str").str.replace("[\xa0\u202f]", " ", regex=True)
        parts = cells.str.extract(_WITH_UNIT)
        if parts[1].isna().all():
            raise
    numbers = table.rewritten(column, parts[0].fillna(cells))
    which, written = pd.factorize(parts[1].fillna("").replace(r"^[$€£]$", "", regex=True))
    kind, with_number = job.unit_kind, cells.str.contains(r"\d").to_numpy()
    alike = len(set(which[with_number])) == 1
    # A forecast keeps its own unit, which may be K for kelvin.
    scaled = [(1, text) if alike and kind == "forecast" else _cell_unit(kind, text) for text in written]
    factors, units = (np.array(each)[which] for each in zip(*scaled, strict=True))
    unknown = sorted(unit for unit in set(units) if unit and not _unit_named(kind, unit))
    # One unknown unit in every cell can be named by --unit. In a few, it is likelier a slip of the hand.
    if unknown and not (len(set(units[with_number])) == 1 and (job.options.unit or kind == "forecast")):
        row = int((units == unknown[0]).argmax())
        advice = "give every cell the same unit" if kind == "forecast" else f"use one of {_choices(kind)}"
        raise table.error(
            row, f"{column} is {cells[row][:60]!r}, not a number in a known unit. Correct it, or {advice}."
        )
    suffixes = [
        f"{text!r}{f' (× {by:g})' * (by != 1)}" for text, (by, _) in zip(written, scaled, strict=True) if text
    ]
    job.note(f"The cells' numbers are followed by {listed(suffixes) or 'a currency'}.")
    return numbers.numbers(column, allow_missing=True) * factors, None if unknown else units


def _cell_unit(kind: str, text: str) -> tuple[float, str]:
    if re.fullmatch(r"mWh?", text):
        return 1e-3, text[1:]
    multiple = _SUFFIX.fullmatch(text)
    if not multiple or _unit_named(kind, text):
        return 1, text
    if (
        not multiple[2]
        or _unit_named(kind, multiple[2])
        or (kind == "forecast" and (" " in text or multiple[2][0] == "W"))
    ):
        return _SUFFIXES[multiple[1]], multiple[2]
    return 1, text


def as_rates(
    job: ImportJob,
    table: Table,
    column: str,
    values: Array,
    units: Array | None,
    hours: Array,
    usual: str | None,
) -> Array:
    """`values`, in rows of so many `hours`, in the series' unit. `usual` is the kind of file's unit."""
    kind = job.unit_kind
    if kind not in _RATES or job.options.cooling:
        return values
    own_unit = KINDS[kind].unit
    written = np.full(len(values), "") if units is None else units
    rates = np.full(len(values), np.nan)
    named = {text: _unit_named(kind, text) for text in np.unique(written[~np.isnan(values)])}
    of_cells = set(named.values()) - {None}
    if of_cells and job.options.unit and of_cells != {_given(job)}:
        job.note("The cells name their units, so --unit was not applied to them.")
    for text, own in named.items():
        unit = (
            own
            or usual
            or (next(iter(of_cells)) if len(of_cells) == 1 else None)
            or _column_unit(job, table, column, values)
        )
        rows = written == text
        if unit in _AMOUNTS[kind] and np.isnan(hours).all():
            raise InputError(
                f"{table.source.path}: its rows keep no step, so {unit} cannot be held from one to the next. "
                f"Export a rate, and name it with --unit: {', '.join(_RATES[kind])}."
            )
        if unit in _AMOUNTS[kind]:
            job.note(f"The values are {unit} in each row's interval, and were converted to {own_unit}.")
            rates[rows] = values[rows] * _AMOUNTS[kind][unit] / hours[rows]
        else:
            same = _RATES[kind][unit] == 1 and kind != "training"
            converted = "" if same else f", and were converted to {own_unit.replace('per', 'prices per')}"
            job.note(
                f"The values are {unit.replace('/', 'per ') if unit[0] == '/' else f'in {unit}'}{converted}."
            )
            rates[rows] = values[rows] * _RATES[kind][unit]
    return rates


def _given(job: ImportJob) -> str:
    kind, given = job.unit_kind, job.options.unit or ""
    if unit := _unit_named(kind, given):
        return unit
    raise InputError(f"--unit {given} is no unit of {kind}. Choose from: {_choices(kind)}.")


def _column_unit(job: ImportJob, table: Table, column: str, values: Array) -> str:
    kind = job.unit_kind
    default = "GPU-hours" if kind == "training" else next(iter(_RATES[kind]))
    if fold(column) == fold(job.target):
        return _given(job) if job.options.unit else default
    own = _unit_within(kind, column)
    if job.options.unit:
        if own not in (None, _given(job)):
            job.note(
                f"The column {column!r} seems to name another unit; --unit {job.options.unit} was followed."
            )
        if (times := _multiple_in(column)) and not job.options.scale:
            job.note(f"The column {column!r} seems to count in {times:,}s. If so, pass --scale {times}.")
        return _given(job)
    known = values[~np.isnan(values)]
    about = " ".join([column, *(row[-1] for row in table.source.titles if row[0] == "__name__")])
    rises = len(known) > 3 and (np.diff(known) >= 0).all() and known[-1] > known[0] > 0
    if rises and _AMOUNTS[kind] and own not in _RATES[kind] and _COUNTER.search(fold(about)):
        raise InputError(
            f"The column {column!r} never falls, so it may be a running total. Export its rate or its "
            f"increase instead. If it is none, pass --unit: {_choices(kind)}."
        )
    if own:
        return own
    if _looks_like_unit(kind, column):
        raise InputError(
            f"The column {column!r} is in a unit that is not known. {_how_to_name(kind, column)}"
        )
    for place, text, is_unit in _beside(table, column):
        if unit := _unit_within(kind, text):
            job.note(f"The unit was taken from {place}, {text[:60]!r}.")
            return unit
        if is_unit and _looks_like_unit(kind, text):
            raise InputError(
                f"{table.source.path}: the unit {text[:60]!r} is not known. {_how_to_name(kind, text)}"
            )
    job.note(
        f"The column {column!r} names no unit. If the one assumed is wrong, pass --unit: {_choices(kind)}."
    )
    # A small --scale is the user's own way from MWh or cents.
    wholesale = kind == "price" and _WHOLESALE.search(words(column)) and (job.options.scale or 1) > 0.01
    return "/MWh" if wholesale and len(known) and np.median(np.abs(known)) > dearest_kwh(job) else default


def _how_to_name(kind: str, text: str) -> str:
    times = _multiple_in(text)
    scale = f" It seems to count in {times:,}s: pass --scale {times} too." if times else ""
    return f"Pass --unit: {_choices(kind)}.{scale}"


def currency_texts(table: Table, column: str) -> Iterator[str]:
    """The places where a file may give its prices' currency, likeliest first."""
    if name := table.find(_CURRENCY_KEY):
        if len(currencies := table.distinct(name)) > 1:
            raise InputError(
                f"{table.source.path} has prices in {listed(currencies)}. Import each with --where "
                f"'{name}={currencies[0]}' and its own --exchange-rate."
            )
        yield "".join(currencies)
    yield column
    yield " ".join(table.sample(4).text(column))
    yield table.source.units.get(column, "")
    yield from (table.text(name)[0] for name in [table.find(_UNIT_KEY)] if name and len(table))
    yield from (" ".join(row)[:300] for row in table.source.titles)


def _beside(table: Table, column: str) -> Iterator[tuple[str, str, bool]]:
    """Other places where a file may give a column's unit: each, its text, and whether it surely means to."""
    source = table.source
    yield (
        "its units" if source.line_word == "record" else "the line below the header",
        source.units.get(column, ""),
        True,
    )
    if name := table.find(f"{column}-units", f"{column} unit", "unit", "units", _OWN_UNIT):
        if len(units := table.distinct(name)) > 1:
            raise InputError(
                f"{source.path} holds the units {listed(units)}. Choose one: --where '{name}={units[0]}'."
            )
        yield f"the column {name!r}", "".join(units), True
    yield from (
        ("the title", row[1], True)
        for row in source.titles
        if len(row) == 2 and _UNIT_KEY.match(fold(row[0]))
    )
    lines = [" ".join(filter(None, row))[:300] for row in (*source.footer, *source.titles)]
    yield from (("the legend", line, True) for line in lines if re.match(rf"{re.escape(column)}(:|  )", line))
    # A title may also give a plant's size, or units of other columns. Only one that is "in" a unit counts.
    titles = [
        found[1]
        for line in lines
        if (found := re.search(r"(?i)(?:\bin|\bunits?:?) ([^ ]+(?: ?(?:/|per) ?\w+)?)\W*$", line))
    ]
    # What is per MWh or kWh is no plant's size. A label that every row has is as good as a title.
    lines += [str(cells[0])[:300] for cells in table.cells[:20] if len(cells.unique()) == 1]
    titles = titles or list({unit for line in lines for unit in _PER_ENERGY.findall(line)})
    if len(titles) == 1:
        yield "the title", titles[0], False
