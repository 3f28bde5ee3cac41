"""Gathers rows of text into chunks of columns."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcenv.model.errors import InputError
from dcenv.tables import limits
from dcenv.tables.headerless import names_for
from dcenv.tables.headers import column_names, content_of, is_data
from dcenv.tables.margins import Row, body_of
from dcenv.tables.table import Source, Table

CHUNK_CELLS = 400_000


def tables_of(source: Source, rows: Iterator[Row]) -> Iterator[Table]:
    """`rows` start with the header, or with the data if there is none. Those without data are left out."""
    first, below = next(rows, (0, [])), list(islice((row for row in rows if any(row[1])), 1))
    header = first[1]
    if not (names := column_names(header)):
        raise InputError(f"{source.path} is empty. It needs a header that names its columns.")
    if is_data(header, below[0][1] if below else []) or (
        len(header) == len(source.default_header) and content_of(header)
    ):
        width = len(header) if len(header) == len(source.default_header) else 0
        below = [first, *below]
        header = names = names_for(source, header, width or max(len(column_names(row)) for _, row in below))
        source.headerless = "has no header"
        source.note(f"The file has no header; its columns were taken as {', '.join(names)[:200]}.")
    elif source.titles and first[0]:
        source.note(f"What stands above the header {', '.join(names)[:40]!r} was taken as a title.")
    return chunks_of(source, names, body_of(source, header, chain(below, rows)))


def chunks_of(source: Source, names: list[str], rows: Iterable[Row]) -> Iterator[Table]:
    width = len(names)
    cells: list[str] = []
    lines: list[int] = []
    for line, row in rows:
        cells += row if len(row) == width else _fitted(source, line, row, width)
        lines.append(line)
        if len(cells) >= CHUNK_CELLS:
            limits.check_shape(source.path, line if source.whole else 0, width)
            yield _table(source, names, cells, lines)
            cells, lines = [], []
    yield _table(source, names, cells, lines)


def cell_text(value: object) -> str:
    """A typed cell of a workbook or of JSON, as text that reads back as the same value."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, datetime):
        # Times are fractions of a day, so one filled down a column drifts to 13:59:59.997.
        nearest = (value + timedelta(seconds=30)).replace(second=0, microsecond=0)
        return (nearest if abs(nearest - value) < timedelta(milliseconds=50) else value).isoformat()
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", str(value)):
        return f"{value}0"  # so that its point cannot be taken for a thousands separator
    return "" if value is None else str(value)


def _fitted(source: Source, line: int, row: list[str], width: int) -> list[str]:
    if any(cell.strip() for cell in row[width:]):
        raise InputError(
            f"{source.place(line)}: {len(row)} cells under a header of {width}. "
            "Name every column, and quote any cell that holds the delimiter."
        )
    return row[:width] + [""] * (width - len(row))


def _table(source: Source, names: list[str], cells: list[str], lines: list[int]) -> Table:
    flat = pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
    kept = np.flatnonzero(pc.binary_length(flat).to_numpy().reshape(-1, len(names)).any(axis=1))
    columns = [flat.take(kept * len(names) + column) for column in range(len(names))]
    return Table(source, tuple(names), columns, np.array(lines, np.int64)[kept])
