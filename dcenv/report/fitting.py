"""Fits a table to a window of 1,200 pixels. A page has no scripts, so widths are reckoned from the text."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from dcenv.report.blocks import Cell, TableBlock

# What page.css leaves for the columns after the first, where the window has a scroll bar.
_WIDE_PX, _HALF_PX = 935, 360
_PADDING_PX, _SWATCH_PX, _DENSE_PX = 15, 20, 32

# A character of DejaVu Sans, which is wider than the usual system fonts, is about this many ems.
_THIN, _BROAD, _USUAL, _BOLD = 0.42, 1.0, 0.65, 1.1
_TEXT_PX, _HEADING_PX, _NOTE_PX = 13.5, 12.5, 11
_ONE_LINE, _LONGEST_WORD, _PROSE_PX = 11, 16, 120
_SHORT_NOTE = 26  # an interval stays on one line, where there is room


class Fit(NamedTuple):
    style: str
    parts: list[dict[int, int]]
    """Tables to show one under another, each after the first column: its columns, and their least widths."""


def fitted(table: "TableBlock") -> Fit:
    """Columns that do not fit continue in another table, so none is out of sight."""
    roomy, widths = (
        {n: _column_px(table, n, short) for n in range(1, len(table.columns))} for short in (_SHORT_NOTE, 0)
    )
    if table.style == "" and sum(roomy.values()) <= _WIDE_PX:
        return Fit("wide", [roomy])
    if table.style == "panel" or (table.style == "half" and sum(widths.values()) <= _HALF_PX):
        return Fit(table.style, [widths])
    fewest = len(_split(widths, _WIDE_PX))
    even = next(
        parts for px in range(_WIDE_PX % 25, _WIDE_PX + 1, 25) if len(parts := _split(widths, px)) <= fewest
    )
    return Fit("wide dense" if table.style == "dense" else "wide", even)


def _split(widths: dict[int, int], most_px: int) -> list[dict[int, int]]:
    parts: list[dict[int, int]] = [{}]
    for n, px in widths.items():
        if parts[-1] and sum(parts[-1].values()) + px > most_px:
            parts.append({})
        parts[-1][n] = px
    return parts


def _column_px(table: "TableBlock", n: int, short_note: int) -> int:
    if table.style == "dense" and n > 1:
        return _DENSE_PX
    cells = [_cell_px(row[n], _TEXT_PX * (_BOLD if row[n].tone else 1)) for row in table.rows]
    notes = [row[n].note for row in table.rows if len(row[n].note) <= short_note]
    cells += [_NOTE_PX * sum(map(_ems, note)) for note in notes]
    return round(max([_cell_px(table.columns[n], _HEADING_PX * _BOLD, 0), *cells])) + _PADDING_PX


def _cell_px(cell: "Cell", font_px: float, one_line: int = _ONE_LINE) -> float:
    """Short texts stay on a line. Longer ones wrap between words, and only a very long word is broken."""
    pieces = [cell.text] if len(cell.text) <= one_line else cell.text.split()
    text = font_px * max(map(_ems, pieces), default=0) + _SWATCH_PX * bool(cell.look)
    note = _NOTE_PX * max(map(_ems, cell.note.split()), default=0)
    return max(text, note, _PROSE_PX * (cell.tone == "words" and not cell.look))


def _ems(word: str) -> float:
    return sum(
        _THIN if char in " ,.-:ijlftrI" else _BROAD if char in "%mwMW<>+−±▲✓✕≈" else _USUAL
        for char in word[:_LONGEST_WORD]
    )
