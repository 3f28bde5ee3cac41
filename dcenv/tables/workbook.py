"""Reads a sheet of an xlsx workbook."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from dcenv.model.errors import InputError, suggest
from dcenv.tables import limits
from dcenv.tables.headers import TITLE_LINES, Wanted, best_header
from dcenv.tables.rows import cell_text, tables_of
from dcenv.tables.table import Source, Table

_SHEET_ROWS = 2**20  # the most that a spreadsheet has
_TEXT_BYTES = 48  # what Python takes to hold a text, beyond its letters


def read_workbook(source: Source, expect: Sequence[Wanted]) -> Iterator[Table]:
    import openpyxl

    path = source.path
    source.line_word, source.usual_decimal = "row", "point"
    try:
        with zipfile.ZipFile(source.file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_unpacked(path, unpacked, min(limits.WORKBOOK_BYTES, limits.most_unpacked(path)))
        with source.file.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with closing(book):
                yield from _read_sheet(source, book.worksheets, expect)
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        KeyError,
        ValueError,
        TypeError,
        SyntaxError,
        OSError,
        IndexError,
        zlib.error,
    ):
        raise InputError(f"{path} is not a readable xlsx workbook. If it is an archive, unpack it.") from None


def _read_sheet(source: Source, sheets: list[Any], expect: Sequence[Wanted]) -> Iterator[Table]:
    by_title = {sheet.title: sheet for sheet in sheets}
    if (wanted := source.hints.sheet) and wanted not in by_title:
        raise InputError(f"{source.path} has no sheet {wanted!r}. {suggest(wanted, by_title)}")
    reader = _SheetReader(source)
    tops = {
        title: list(islice(reader.rows(by_title[title]), TITLE_LINES))
        for title in ([wanted] if wanted else by_title)
    }
    found = {title: best_header(top, expect) for title, top in tops.items()}
    best = max(score[:3] for score, _ in found.values())
    titles = [title for title, (score, _) in found.items() if score[:3] == best]
    if best and len(titles) > 1:
        advice = source.hints.advice("sheet", "the name of one", "save the one you mean as a file of its own")
        raise InputError(f"{source.path} has tables on the sheets {', '.join(titles)}. {advice}")
    if len(sheets) > 1:
        source.note(f"Read the sheet {titles[0]!r}.")
    # Without a width, a formatted blank in the sheet's last column would make each row 16,384 cells long.
    rows = enumerate(reader.rows(by_title[titles[0]], max([1, *map(len, tops[titles[0]])])), 1)
    source.titles = [row for _, row in islice(rows, found[titles[0]][1]) if any(row)]
    yield from tables_of(source, rows)


class _SheetReader:
    """Counts what it reads, as blank cells and shared text take next to no room in the file."""

    def __init__(self, source: Source) -> None:
        self._path, self._size = source.path, 0
        self._most = min(limits.most_unpacked(source.path), limits.TABLE_BYTES)

    def rows(self, sheet: Any, width: int | None = None) -> Iterator[list[str]]:
        """Each row up to its last value."""
        # Some writers state a sheet's size wrongly, which would cut it short.
        sheet.reset_dimensions()
        before, cells = None, list[str]()
        for number, row in enumerate(sheet.iter_rows(max_col=width, values_only=True), 1):
            # One object stands for all the rows that the file skips.
            if row is not before:
                filled = islice(
                    (at for at, value in enumerate(row) if value is not None), len(row) - row.count(None)
                )
                before, cells = row, [cell_text(value) for value in row[: max(filled, default=-1) + 1]]
                self._size += len(row) * limits.CELL_BYTES + len(cells) * _TEXT_BYTES + sum(map(len, cells))
                limits.check_unpacked(self._path, self._size, self._most)
            limits.check_size(self._path, number, _SHEET_ROWS, "rows or more")
            yield cells
