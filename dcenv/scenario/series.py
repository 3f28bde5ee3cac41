"""The names of a scenario's series, and the grid of slots that they lie on."""

from dataclasses import dataclass
from datetime import date, time
from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.errors import suggest
from dcenv.model.names import fold
from dcenv.model.schema import KINDS, OPTIONAL, SERIES
from dcenv.model.spec import Site, Spec


def kind_of(series: str) -> str:
    return series.partition(":")[0]


def unit_kind(series: str) -> str:
    """The kind of series whose units this one has."""
    kind = kind_of(series)
    return (SERIES[kind].units_of or kind) if kind in SERIES else kind


def known_ahead(series: str) -> bool:
    return KINDS[kind_of(series)].known_ahead


def stamp(when: Any) -> str:
    """A time as messages give it."""
    return str(np.datetime64(when, "m")).replace("T", " ")


class Catalog:
    """The series that a spec can have."""

    def __init__(self, spec: Spec) -> None:
        self.by_kind = {
            kind: [f"{kind}:{owner.name}" for owner in getattr(spec, one.of)] for kind, one in SERIES.items()
        }
        self.names = [name for names in self.by_kind.values() for name in names]
        self.from_jobs = {f"training:{work.name}" for work in spec.training if work.jobs is not None}
        self.required = [
            name for name in self.names if SERIES[kind_of(name)].required and name not in self.from_jobs
        ]
        self._by_folded = {fold(name): name for name in self.names}

    def resolve(self, written: str) -> str | None:
        """The series that `written` stands for, in the scenario's own spelling."""
        kind, _, rest = written.partition(":")
        if fold(kind) != "forecast":
            return self._by_folded.get(fold(written))
        # A name or a label may itself hold colons, so the longest series that fits is taken.
        parts = rest.split(":")
        for end in range(len(parts) - 1, 1, -1):
            series, label = self._by_folded.get(fold(":".join(parts[:end]))), ":".join(parts[end:])
            if series and label.strip() and label.isprintable():
                return f"forecast:{series}:{label.strip().lower()}"
        return None

    def advice(self, written: str) -> str:
        """What an unknown series may have been meant as."""
        kind, _, rest = written.partition(":")
        if fold(kind) != "forecast":
            return suggest(written.lower(), self.names)
        series = ":".join(rest.split(":")[:2])
        advice = "" if self.resolve(series) else f" {suggest(series.lower(), self.names)}"
        return f"Write a forecast as forecast:<series>:<label>.{advice}"


@dataclass(frozen=True)
class Grid:
    """Slots numbered from the one that starts the day 1970-01-01."""

    origin: np.datetime64
    length: np.timedelta64
    per_day: int

    @classmethod
    def of(cls, spec: Spec) -> "Grid":
        start = time.fromisoformat(spec.day_start_utc)
        origin = np.datetime64(start.hour * 60 + start.minute, "m").astype("datetime64[us]")
        return cls(origin, np.timedelta64(spec.slot_minutes * 60_000_000, "us"), 1440 // spec.slot_minutes)

    @property
    def hours(self) -> float:
        return 24 / self.per_day

    def slot_of(self, times: Any) -> Any:
        return (times - self.origin) // self.length

    def start_of(self, slots: Any) -> Any:
        return self.origin + slots * self.length

    def day_of(self, slot: int) -> np.datetime64:
        return np.datetime64(int(slot) // self.per_day, "D")

    def between(self, slots: Any, first_day: date | None, last_day: date | None) -> Any:
        """Which of `slots` lie on or between two days."""
        days = (np.asarray(slots) // self.per_day).astype("datetime64[D]")
        return (days >= np.datetime64(first_day or date.min)) & (days <= np.datetime64(last_day or date.max))


def blocks_of(spec: Spec, series: dict[str, Array], days: int) -> dict[str, Array]:
    """The arrays of `Traces`, from series by day and slot. A site that lacks one gets its default."""
    blocks = {}
    for kind, names in Catalog(spec).by_kind.items():
        if kind in OPTIONAL and not any(name in series for name in names):
            continue
        block = blocks[SERIES[kind].field] = np.zeros((days, len(names), spec.slots))
        if (otherwise := SERIES[kind].otherwise) in Site.model_fields:
            block[:] = [[getattr(site, otherwise)] for site in spec.sites]
        elif otherwise:
            block[:] = blocks[SERIES[otherwise].field]
        for row, name in enumerate(names):
            block[:, row] = series.get(name, block[:, row])
    return blocks


def runs(mask: Any) -> list[tuple[int, int]]:
    """The start and the length of each stretch of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - edges[::2]).tolist(), strict=True))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: list[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


_TO_A_DOLLAR = {
    10: "DKK NOK SEK CNY ZAR HKD KR RMB",
    100: "JPY MXN ISK CZK HUF TRY UAH RUB TWD INR THB YEN ¥ 円 ₹ ₽ ₺ KČ",
    1000: "KRW CLP WON ₩",
}


def money_scale(currency: str) -> int:
    """Very roughly, how many of a currency buy what a dollar does."""
    return next((scale for scale, names in _TO_A_DOLLAR.items() if currency.upper() in names.split()), 1)


def odd_unit(series: str, values: Array, currency: str = "") -> str | None:
    """A doubt about a series whose typical value is far from anything real."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return None
    typical, kind = float(np.median(sizes)), unit_kind(series)
    if kind == "price" and typical > 2 * money_scale(currency):
        guess = "a price per MWh, or in cents. Prices are per kWh"
    elif kind == "carbon" and typical > 2:
        guess = "grams per kWh. Carbon is in kg/kWh"
    elif kind in ("price", "carbon") and typical < 0.001:
        guess = "a value divided by 1,000 twice. The series is per kWh"
    elif kind == "pue" and typical > 3:
        guess = "a percentage. A PUE is a ratio, such as 1.2"
    elif kind == "water" and typical > 20:
        guess = "litres per MWh. Water is in litres per kWh"
    else:
        return None
    return f"{series} is typically {typical:.4g}, which looks like {guess}: check the unit."
