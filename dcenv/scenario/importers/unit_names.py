"""The units of each kind of series, and the ways in which files spell them."""

import re
import unicodedata

from dcenv.model.names import fold
from dcenv.scenario.importers import currencies

_POUND_KG, _GALLON_L = 0.45359237, 3.785411784
RATES: dict[str, dict[str, float]] = {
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
"""Each unit's worth in the series' own, with training in GPU-hours an hour."""
AMOUNTS: dict[str, dict[str, float]] = {
    "price": {},
    "carbon": {},
    "water": {},
    "grid_limit": {},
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


def choices(kind: str) -> str:
    return ", ".join(
        f"EUR{unit}" if unit[0] == "/" else unit for unit in (*RATES.get(kind, ()), *AMOUNTS.get(kind, ()))
    )


def multiple_in(text: str) -> int | None:
    """How many of its unit one count is, where a name says so, as in "Requests (thousands)"."""
    return next((times for times, said in _MULTIPLES.items() if re.search(said, fold(text))), None)


def unit_named(kind: str, text: str) -> str | None:
    """The unit that a text is, and no more than is."""
    return _unit(kind, _plain(kind, text)) if kind in RATES else None


def unit_within(kind: str, text: str) -> str | None:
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
        if looks_like_unit(kind, part):
            return None
    return None


def looks_like_unit(kind: str, text: str) -> bool:
    """Whether a text in which no unit was found names one all the same, so that none may be assumed."""
    pattern = rf"\b[kmgt]?w[hp]?\b|\b[mg]j\b|btu|requests/|\)\s*\*|{_UNIT_LIKE.get(kind, _NOTHING)}"
    return bool(_SCALED.search(fold(text)) or re.search(pattern, _plain(kind, text)))


def _unit(kind: str, plain: str) -> str | None:
    # Prices and intensities are always per something, so price_eur_mwh needs no slash.
    marks = "[- /]" if kind in ("price", "carbon") else "[- ]"
    units = {re.sub(marks, "", unit.lower()): unit for unit in (*RATES[kind], *AMOUNTS[kind])}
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
