"""One import: what it is asked, and what it reports back."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from dcenv.importing.options import ImportOptions
from dcenv.model.errors import InputError
from dcenv.model.spec import Spec, TokenLengths, TracesFormat
from dcenv.scenario.series import Catalog, Grid, kind_of, unit_kind
from dcenv.tables import Hints, Table


@dataclass
class ImportJob:
    spec: Spec
    files: list[Path]
    target: str
    """The series to fill, or for a log the start of their names."""
    options: ImportOptions
    notes: list[str] = field(default_factory=list)
    """What was read and assumed."""
    new_keys: str = ""
    """TOML to add to the scenario."""
    lengths: dict[str, TokenLengths] = field(default_factory=dict)
    """By service, the `tokens` to give it."""
    large_prices: bool = False
    """Whether prices stay in a currency of which a kWh costs many."""

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.spec)

    @cached_property
    def catalog(self) -> Catalog:
        return Catalog(self.spec)

    @property
    def series_kind(self) -> str:
        return kind_of(self.target)

    @property
    def unit_kind(self) -> str:
        return unit_kind(self.target)

    @property
    def days_s(self) -> tuple[float, float]:
        """When --first-day starts and --last-day ends, in seconds since 1970."""
        first, last = self.options.first_day, self.options.last_day
        return (
            self.spec.start_s(first) if first else -math.inf,
            self.spec.start_s(last) + 86400 if last else math.inf,
        )

    def hints(self, date_order: str | None = None) -> Hints:
        """The user's hints, with the order of dates that a kind of file always has."""
        given = self.options.model_dump(include=set(TracesFormat.model_fields) - {"date_order"})
        return Hints(**given, date_order=self.options.date_order or date_order, given_in="options")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_read(self, table: Table, what: str) -> None:
        self.note(f"Read {what} from {table.source.path}.")
        for text in table.source.notes:
            self.note(text)

    def unknown(self, series: str) -> InputError:
        return InputError(
            f"--as {series}: {self.spec.name} has no such series. {self.catalog.advice(series)} "
            "A new site, class or service is added to the scenario's TOML file first."
        )
