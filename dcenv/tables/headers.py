"""Finds the header among a file's first rows, and a column among the header's names."""

import re
from collections.abc import Sequence

from dcenv.model.names import fold
from dcenv.tables.writing import unescape_cell

Wanted = str | re.Pattern[str]
"""A column's name, or a pattern that is searched for in folded names."""

TITLE_LINES = 100
DATE = re.compile(r"\d{1,4}[-./ ]\w{1,9}[-./ ]\d{2,4}|(19|20)\d{6}[T: ]\d")
NUMBER = re.compile(r"[-+−]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
UNIX = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d+)?|1([.,]\d+)?[eE]\+?(0?9|12|15|18)")
_HOUR_LABEL = re.compile(r"h[a-z ]*\d\w{0,3}|\d\d?:\d\d[-:\d ]*", re.IGNORECASE)
_NO_VALUE = re.compile(r"|-+|n/?[ae]|nan|null|none|unavailable|unknown|missing|empty", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%$€£]|°.|units?|[kmg]?wh?|\S{0,9}/([kmg]?wh?|s|min|h|m2|m²)|[dmy./: h-]{8,}", re.I
)


def matches(wanted: Wanted, name: str) -> bool:
    return fold(wanted) == fold(name) if isinstance(wanted, str) else bool(wanted.search(fold(name)))


def column_names(header: Sequence[str]) -> list[str]:
    """A header's cells as names. One left blank is called by its position, as `column 1`."""
    names = [unescape_cell(cell.strip().lstrip("\ufeff")) for cell in header]
    while names and not names[-1]:
        names.pop()
    if names:
        names[0] = re.sub(r"^#\s*", "", names[0])
    return [name or f"column {position}" for position, name in enumerate(names, 1)]


def best_header(rows: Sequence[Sequence[str]], expect: Sequence[Wanted]) -> tuple[tuple[int, ...], int]:
    """A score and a position for the row most like a header: it names what is expected, above data."""
    filled = [(index, names) for index, row in enumerate(rows) if (names := column_names(row))]
    above, beneath = [(), *rows], [*rows[1:], ()]
    filled = filled[:1] + [
        (at, names) for at, names in filled[1:] if not is_units(rows[at], above[at], beneath[at])
    ]
    for at, (index, names) in enumerate(filled):
        # The first row that is wide enough for a day is a header, if its cells count the hours.
        if len(names) >= 23:
            hours = _counts_up(names[-23:-3]) or all(map(_HOUR_LABEL.fullmatch, names[-23:-3]))
            if hours and content_of(names) < 2 and at + 1 < len(filled):
                return (len(expect), True, 2, len(names), -index), index
            break
    content = [content_of(rows[index]) for index, _ in filled]
    scores = []
    for (index, names), own, below in zip(filled, content, [*content[1:], 0], strict=False):
        found = sum(any(matches(wanted, name) for name in names) for wanted in expect) if own < 3 else 0
        above_data, width = (0, 0) if own else (below + 1, len(names))
        scores.append(((found, len(names) > 1, above_data, width, -index), index))
    return max(scores, default=((), 0))


def _counts_up(cells: Sequence[str]) -> bool:
    numbers = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,3}", cell.strip())]
    return len(numbers) == len(cells) > 1 and numbers == list(range(numbers[0], numbers[0] + len(cells)))


def is_data(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether the likeliest header is a row like the one below it, with its dates and numbers in place."""
    own, others = ([_kind(cell.strip()) for cell in cells] for cells in (row, below))
    alike = all(a == b or not (a and b) for a, b in zip(own, others, strict=False))
    if "date" in own:
        # A row with a time of day is data even if it has a mistake in it, to be reported.
        at = own.index("date")
        timed = others[at : at + 1] == ["date"] and bool(re.search(r"\d:\d|\d{10}", row[at]))
        return timed or (alike and bool(others or "number" in own))
    # Hours across the page, and the names that pandas gives to columns, are numbers that count up.
    numbers = [cell for cell, kind in zip(row, own, strict=True) if kind == "number"]
    counts = _counts_up(numbers) and (len(numbers) > 20 or numbers[0] == "0")
    return alike and bool(others and numbers and own[0]) and not counts


def _kind(cell: str) -> str:
    if DATE.match(cell) or UNIX.fullmatch(cell):
        return "date"
    return "number" if NUMBER.fullmatch(cell) else "" if _NO_VALUE.fullmatch(cell) else "text"


def is_units(row: Sequence[str], above: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row gives the units of the header above it. ISO New England starts both with an H."""
    filled = [cell for cell in map(str.strip, row) if cell]
    if not filled or not above:
        return False
    like_units = row[0] == above[0] == "H" or (set(filled) != {"-"} and all(map(_UNIT.fullmatch, filled)))
    # So does any row of words that is blank between the name of a column of dates and its first date.
    like_units |= bool(above[0] and not row[0].strip() and content_of(below[:1]) >= 2 and not content_of(row))
    return like_units and not content_of(above) and len(column_names(above)) >= max(2, len(column_names(row)))


def content_of(cells: Sequence[str]) -> int:
    """2 if a row has a date, plus 1 if it has a number."""
    first = [cell.strip() for cell in cells[:20]]
    return 2 * any(map(DATE.match, first)) + any(map(NUMBER.fullmatch, first))
