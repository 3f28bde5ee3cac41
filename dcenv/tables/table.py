"""A table's cells, and where in its file each came from."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.tables.cells import (
    BadCell,
    decimal_if_plain,
    decimal_shown,
    decimal_shown_by_all,
    parse_numbers,
    refuse,
)
from dcenv.tables.headers import Wanted, matches
from dcenv.tables.hints import Hints
from dcenv.tables.times import EUROPEAN_ZONES, Stamps, parse_times, to_utc, zone_advice
from dcenv.tables.writing import unescape_cell

A_LIST = "a list"
"""What a cell reads as where JSON or Parquet has a list."""


@dataclass
class Source:
    """What is known about a file. Its chunks share it, so that all are read the same way."""

    path: Path
    hints: Hints
    whole: bool = True
    default_header: Sequence[str] = ()
    line_word: str = "line"
    titles: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    notes: list[str] = field(default_factory=list)
    """What was assumed in reading it."""
    usual_decimal: str | None = None
    """The decimal mark to take where no number in the file shows which it is."""
    decimal: str | None = None
    date_order: str | None = None
    assumed_utc: bool = False
    """Whether times were taken as UTC because nothing gave their zone."""
    units: dict[str, str] = field(default_factory=dict)
    """By column, what a line below the header says."""
    footer: list[list[str]] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    """The notes on lines below the header that were not read as rows."""
    unpacked: Path | None = None
    counts: Wanted | None = None
    """A column that counts what a log's rows stand for. In JSON, the list that has it is the table."""
    headerless: str = ""
    """If the columns' names are not the file's own, words that follow its name to say so."""

    @property
    def file(self) -> Path:
        """Where the table's bytes are. Messages name `path`."""
        return self.unpacked or self.path

    def place(self, line: int) -> str:
        return f"{self.path}, {self.line_word} {line}" if self.line_word else str(self.path)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def leave_out(self, what: str, line: int, cells: list[str]) -> None:
        text = " ".join(filter(None, cells))[:40]
        self.left_out.append(f"Left out {what}, from {self.line_word} {line} ({text!r}).")
        self.note(self.left_out[-1])

    def warn_of_left_out(self) -> None:
        """For callers with no notes of their own to show."""
        for text in self.left_out:
            logging.getLogger("dcenv").warning("%s: %s", self.path, text)

    def note_zone(self, zone: str | None) -> None:
        self.assumed_utc |= zone is None
        unstated = (
            f"The times state no zone, and were taken as UTC. If they are not: {zone_advice(self.hints)}"
        )
        labels = {name: f"{label}/{label[:2]}st".upper() for label, name in EUROPEAN_ZONES.items()}
        named = zone if zone == self.hints.timezone else labels.get(zone or "", zone)
        self.note(f"The times were read in {named}." if zone else unstated)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are found by name in any letter case. An absent one, or a bad cell, raises `InputError`."""

    source: Source
    columns: tuple[str, ...]
    cells: Sequence[pa.Array | pa.ChunkedArray]
    lines: NDArray[np.int64]
    """Each row's line in the file, from 1."""

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, message: str) -> InputError:
        """An error that starts with the file and the line of a row. Rows count from 0."""
        return InputError(f"{self.source.place(self.lines[row])}: {message}")

    def find(self, *wanted: Wanted) -> str | None:
        """The file's own name for the first of `wanted` that it has."""
        for want in wanted:
            if isinstance(want, str):
                found = [self.columns[index] for index in self._positions.get(fold(want), [])]
            else:
                found = [name for name in self.columns if matches(want, name)]
            if found:
                return want if isinstance(want, str) and want in found else found[0]
        return None

    def require(self, column: str) -> str:
        """As `find`, for a column that must be there."""
        if name := self.find(column):
            return name
        raise InputError(
            f"{self.source.path} has no column {column!r}. {suggest(column, self.columns)}{self.remark()}"
        )

    @property
    def lists(self) -> list[str]:
        """The columns that hold a list, going by the first row."""
        first = (cells[:1].to_pylist() for cells in self.cells)
        return [name for name, cell in zip(self.columns, first, strict=True) if cell == [A_LIST]]

    def remark(self) -> str:
        """Sentences on why a column may be missing, each after a space."""
        text = f" It {self.source.headerless}." if self.source.headerless else ""
        if lists := list(map(repr, self.lists)):
            text += (
                f" Each row has a list under {' and '.join(lists[:3])}, which was not read. If what is "
                "needed is in there, make a table of it first."
            )
        return text

    def select(self, rows: NDArray[np.bool_]) -> "Table":
        """The rows where `rows` is true."""
        return Table(
            self.source, self.columns, [cells.filter(rows) for cells in self.cells], self.lines[rows]
        )

    def only(self, columns: Sequence[str]) -> "Table":
        """These columns, by their names in the file."""
        cells = [self.cells[self.columns.index(name)] for name in columns]
        return Table(self.source, tuple(columns), cells, self.lines)

    def rewritten(self, column: str, texts: pd.Series) -> "Table":
        """One column of other text for the same rows, whose mistakes are reported at their lines."""
        return table_of(self.source, {column: texts.tolist()}, self.lines)

    def text(self, column: str) -> NDArray[np.object_]:
        """Cells as trimmed `str`, with `escape_cell` undone. An empty cell is ""."""
        encoded = pc.dictionary_encode(self._column(column).cast(pa.string()).fill_null(""))
        distinct = np.array([unescape_cell(cell) for cell in encoded.dictionary.to_pylist()], object)
        return distinct[encoded.indices.to_numpy()]

    def distinct(self, column: str) -> list[str]:
        """The texts of a column, in order, without the empty one."""
        return sorted(set(self.text(column)) - {""})

    def numbers(self, column: str, *, allow_missing: bool = False) -> NDArray[np.float64]:
        """Cells as finite floats. With `allow_missing`, an empty cell, `-`, `n/e` and the like give NaN."""
        cells = self._column(column)
        with self._parsing(column):
            values = parse_numbers(cells, self._decimal_mark)
            if not allow_missing:
                refuse(np.isnan(values), "not a number. Fill it in.")
        return values

    def times(
        self, column: str, *, zone: str | None = None, unused: NDArray[np.bool_] | None = None
    ) -> NDArray[np.datetime64]:
        """Cells as datetime64[us] in UTC. Of an interval, "start - end", this gives the start.

        Times without an offset are in `zone`, which is the one that the file states, else in
        `Hints.timezone`, else in UTC. A local time that the clocks skipped is an error, except in the rows
        marked `unused`, where it gives NaT.
        """
        return self.in_utc(column, self.stamps(column), zone, unused)

    def stamps(self, column: str) -> Stamps:
        """Cells as the clock read, before any zone is applied."""
        source = self.source
        with self._parsing(column):
            stamps = parse_times(self._column(column), source.hints, source.date_order)
        source.date_order = stamps.date_order or source.date_order
        return stamps

    def in_utc(
        self, column: str, stamps: Stamps, zone: str | None, unused: NDArray[np.bool_] | None
    ) -> NDArray[np.datetime64]:
        """The second half of `times`, for stamps that were taken from `column`."""
        source, given = self.source, self.source.hints.timezone
        zone, local = stamps.zone or zone or given, np.isnan(stamps.offset_minutes).any()
        if applied := local or stamps.zone:
            source.note_zone(zone)
        if given and len(self) and (zone != given or not applied):
            source.note(f"The file states the zone of {column!r}, so {given} was not applied to it.")
        with self._parsing(column):
            return to_utc(stamps, zone, source.hints, unused)

    def sample(self, most: int = 64) -> "Table":
        """The first rows, and others from all through the table."""
        rows = np.zeros(len(self), bool)
        rows[: most // 2] = rows[:: len(self) * 2 // most + 1] = True
        return self.select(rows)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for index, name in enumerate(self.columns):
            positions.setdefault(fold(name), []).append(index)
        return positions

    @cached_property
    def _decimal_of_all(self) -> str | None:
        return decimal_shown_by_all(self.cells)

    def _column(self, column: str) -> Any:
        first, *others = self._positions[fold(self.require(column))]
        if others:
            raise InputError(f"{self.source.path} has two columns named {column!r}. Remove or rename one.")
        cells = self.cells[first]
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells

    @contextmanager
    def _parsing(self, column: str) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            cell = self.text(column)[bad.row]
            shown = repr(cell[:60]) if cell else "empty"
            raise self.error(bad.row, f"{self.require(column)} is {shown}, {bad}") from None

    def _decimal_mark(self, cells: pa.Array) -> str:
        """The mark that the user gave, else that this column shows, else that the file's others show."""
        source = self.source
        if source.hints.decimal:
            return source.hints.decimal
        if shown := decimal_shown(cells):
            source.decimal = shown
            return shown
        source.decimal = source.decimal or self._decimal_of_all
        return source.decimal or decimal_if_plain(cells, source.usual_decimal, source.hints)


def table_of(source: Source, columns: dict[str, list[str]], lines: NDArray[np.int64] | None = None) -> Table:
    """A table of text that was not read from rows of a file."""
    cells = [pc.utf8_trim_whitespace(pa.array(texts, pa.string())) for texts in columns.values()]
    return Table(source, tuple(columns), cells, np.arange(1, len(cells[0]) + 1) if lines is None else lines)
