"""Reads CSV and its relatives."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from dcenv.model.errors import InputError
from dcenv.tables import headerless, limits
from dcenv.tables.headers import TITLE_LINES, Wanted, best_header, content_of
from dcenv.tables.margins import Row
from dcenv.tables.rows import tables_of
from dcenv.tables.table import Source, Table

_QUOTED = re.compile(r'"((?:[^"]++|"")*+)"[,;]*\s*')
_SPACED = re.compile(r"\s*[-+]?\d[-+\d.:/TZe]*+( +[-+]?\d[-+\d.:/TZe]*+)+\s*")


def read_delimited(
    source: Source, expect: Sequence[Wanted], encoding: str, line_count: int
) -> Iterator[Table]:
    with source.file.open(encoding=encoding, newline="") as file:
        top = list(islice(file, TITLE_LINES))
        lines: Iterable[str] = chain(top, file)
        if _is_quoted(top, expect):
            source.note("Whole lines are in quotes, which were taken off.")
            top, lines = list(map(_unquoted, top)), map(_unquoted, lines)
        delimiter, skipped = _layout(top, expect)
        source.usual_decimal = "point" if delimiter in ", " else None
        if headerless.is_swf(top):
            source.usual_decimal, rows = "point", headerless.swf(source, lines)
        elif headerless.is_epw(top):
            rows = headerless.epw(source, _rows(source, lines, max(",;\t", key=top[-1].count), 0))
        else:
            source.titles = [row for row in _rows_from_each_line(top[:skipped], delimiter) if any(row)]
            rows = _rows(source, islice(lines, skipped, None), delimiter, skipped)
        first = next(rows, (0, []))
        limits.check_text_shape(source.path, line_count, len(first[1]), source.whole)
        yield from tables_of(source, chain([first], rows))


def _layout(top: list[str], expect: Sequence[Wanted]) -> tuple[str, int]:
    """The delimiter, and the number of lines above the table."""
    if _is_spaced(top):
        return " ", best_header(_rows_from_each_line(top, " "), expect)[1]
    scores = {}
    for mark in ",;\t|":
        rows = _rows_from_each_line(top, mark)
        score, index = best_header(rows, expect)
        # In a first row of data that another mark parts too, a comma is a decimal mark.
        scores[mark] = (score, bool(mark != "," and score and content_of(rows[index])), index)
    delimiter = max(scores, key=scores.__getitem__)
    return delimiter, scores[delimiter][2]


def _is_spaced(top: list[str]) -> bool:
    """Whether numbers are parted by spaces, under at most a header with a word for each."""
    lines = [line for line in top if line.strip() and not line.startswith("#")]
    return (
        len(lines) > 1
        and all(_SPACED.fullmatch(line) and ":" not in line.split()[-1] for line in lines[1:])
        and len({len(line.split()) for line in lines}) == 1
    )


def _is_quoted(top: list[str], expect: Sequence[Wanted]) -> bool:
    """A spreadsheet that opened a file as one column saves each line as one cell."""
    lines = [line for line in top if line.strip()]
    if 2 * sum(bool(_QUOTED.fullmatch(line)) for line in lines) < len(lines) or not lines:
        return False
    bare = list(map(_unquoted, lines))
    delimiter, index = _layout(bare, expect)
    header = _rows_from_each_line(bare, delimiter)[index]
    return len(header) > 1 and delimiter != " " and (index == 0 or not content_of(header))


def _unquoted(line: str) -> str:
    return found[1].replace('""', '"') + "\n" if (found := _QUOTED.fullmatch(line)) else line


def _rows_from_each_line(lines: list[str], delimiter: str) -> list[list[str]]:
    """Starting afresh on each line keeps a stray quote in a title from swallowing the header."""
    rows = []
    for start in range(len(lines)):
        try:
            row = next(csv.reader(lines[start : start + 3], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            row = []
        rows.append(row)
    return rows


def _rows(source: Source, lines: Iterable[str], delimiter: str, skipped: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for row in reader:
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source.place(line)} is not valid CSV ({error}). Look for a stray quote."
        ) from None
