"""Gathers rows of text into chunks of columns, without the comments, units, totals and legends among them."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcenv.model.errors import InputError
from dcenv.tables import limits
from dcenv.tables.headers import DATE, NUMBER, column_names, content_of, is_data, is_units
from dcenv.tables.table import Source, Table

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_FOOTER_ROWS = 100
_SUMMARY = re.compile(
    r"(grand |sub)?total[es]?|sum(me|mary)?|gesamt|min(imum)?|max(imum)?|average|avg|mean|mittelwert",
    re.IGNORECASE,
)


def _body_of(source: Source, header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    """The rows of data below a header. `source` is told of every other line that is not blank."""
    rows = _uncommented(source, header, rows)
    top = list(islice(rows, 2))
    if len(top) == 2 and is_units(top[0][1], header, top[1][1]):
        line, units = top.pop(0)
        source.units = dict(zip(column_names(header), map(str.strip, units), strict=False))
        source.leave_out("a line of units", line, units)
    # Only the end of the file shows that a row is part of a footer.
    held: deque[Row] = deque()
    for row in chain(top, rows):
        held.append(row)
        if len(held) > _FOOTER_ROWS:
            yield held.popleft()
    last = list(held)
    start = _footer_start(last, top[0][1]) if top else 0
    if footer := last[start:]:
        source.footer = [row for _, row in footer]
        source.leave_out(f"a footer of {_lines(len(footer))}", *footer[0])
    yield from last[:start]


def _lines(count: int) -> str:
    return f"{count:,} line{'s' * (count != 1)}"


def _uncommented(source: Source, header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    names, count, first = column_names(header), 0, None
    for line, row in rows:
        # The cheap tests come first, as this runs for every row.
        if not row or not (row[0].strip() or "".join(row).strip()):
            continue
        repeated = row[0][-2:] == header[0][-2:] and column_names(row) == names
        if repeated or (row[0].startswith(("#", "```")) and not any(row[1:])):
            count, first = count + 1, first or (line, row)
        else:
            yield line, row
    if first:
        source.leave_out(f"{_lines(count)} of comments or repeated headers", *first)


def _footer_start(last: list[Row], model: list[str]) -> int:
    """A footer has no date (or, in a table without dates, number) where the `model` row has its first."""
    keys = [
        (at, fits)
        for fits in (DATE.match, NUMBER.fullmatch)
        for at, cell in enumerate(model)
        if fits(cell.strip())
    ]
    start = len(last)
    for position in range(len(last) - 1, 0, -1) if keys else ():
        (line, row), (at, fits) = last[position], keys[0]
        if at < len(row) and fits(row[at].strip()):
            break
        # A row of data with a mistake in it must stay, to be reported.
        filled = [cell for cell in map(str.strip, row) if cell]
        apart = line > last[position - 1][0] + 1 and fits == DATE.match and not content_of(filled)
        unlike = filled == [row[0].strip()] or not len(model) / 2 < len(row) <= len(model)
        summary = _SUMMARY.fullmatch(re.split(r"[ :]*(?:\(|$)", filled[0])[0])
        if not filled[0][0].isdigit() and (apart or unlike or summary or filled[0] in ("C", "T")):
            start = position
    return start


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
        header = names = _names_for(source, header, width or max(len(column_names(row)) for _, row in below))
        source.headerless = "has no header"
        source.note(f"The file has no header; its columns were taken as {', '.join(names)[:200]}.")
    elif source.titles and first[0]:
        source.note(f"What stands above the header {', '.join(names)[:40]!r} was taken as a title.")
    return chunks_of(source, names, _body_of(source, header, chain(below, rows)))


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


_OMIE = ["Year", "Month", "Day", "Period (CET)", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"]


def _names_for(source: Source, first: list[str], width: int) -> list[str]:
    """For a table that starts with its data."""
    if source.titles and source.titles[0][0] == "MARGINALPDBC":
        return _OMIE
    if width == len(source.default_header):
        return list(source.default_header)
    if width - 1 in (24, 48, 96) and DATE.fullmatch(first[0].strip()):
        return ["Date", *map(str, range(1, width))]
    return [f"column {position}" for position in range(1, width + 1)]
