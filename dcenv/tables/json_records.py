"""Reads JSON Lines, or a JSON file. Each record of one list is a row."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.tables import limits
from dcenv.tables.headers import Wanted
from dcenv.tables.json_lists import NAMELESS, Cells, Record, candidates_of, records_in, rows_in, the_table
from dcenv.tables.rows import cell_text, chunks_of
from dcenv.tables.table import A_LIST, Source, Table

START = re.compile(r'\s*((\[\s*){0,2}\{\s*["}]|\[\s*\[\s*["\d])')
_SAMPLE_LINES = 2000
_MORE_PAGES = re.compile(r"has ?more|next ?(page|token)?")


def read_json(source: Source, encoding: str, expect: Sequence[Wanted]) -> Iterator[Table]:
    """A key inside an object is the column `outer.inner`. A list that is not the table reads as "a list"."""
    source.usual_decimal = "point"
    document = _document(source, encoding)
    is_document = document is not None

    def objects() -> Iterable[tuple[int, Cells]]:
        return _lines(source, encoding) if document is None else [(1, document)]

    found = candidates_of(
        record for _, value in islice(objects(), _SAMPLE_LINES) for record in records_in(value)
    )
    # The outermost object of a document is a row only if it holds no others.
    table = the_table(source, found[is_document:] or found, expect)
    paths = [".".join(key for key in path.split(".") if key != NAMELESS) for path in table.paths[:4]]
    if any(paths):
        source.note(f"Read the records under {' and '.join(map(repr, paths))}.")
    if is_document and table.depth:
        source.line_word = "record"

    def rows() -> Iterator[tuple[int, Record]]:
        for line, value in objects():
            for position, record in enumerate(rows_in(value, table, expect, is_document), 1):
                yield position if is_document else line, record

    # Any record may bring a new key, so the columns take a pass of their own.
    keys: Cells = {}
    shared: list[Cells] | None = None
    for count, (_, record) in enumerate(rows(), 1):
        keys |= record.cells
        pairs = zip(record.outer if shared is None else shared, record.outer, strict=False)
        shared = [cells for cells, own in pairs if cells is own]
        if count % 1000 == 0 or len(keys) > limits.COLUMNS:
            limits.check_text_shape(source.path, count, len(keys), source.whole)
    if not keys:
        raise InputError(f"{source.path} is empty. It needs records that name their fields.")
    _describe(source, shared or [], keys)
    texts = ((line, [cell_text(record.cells.get(key)) for key in keys]) for line, record in rows())
    yield from chunks_of(source, [cell_text(key).strip() for key in keys], texts)


def _describe(source: Source, around: list[Cells], columns: Cells) -> None:
    """What stands around every row is the table's title, and may give a column's unit."""
    for key, cell in (item for cells in around for item in cells.items()):
        if cell in (A_LIST, None, "") or cell is False:
            continue
        *parents, name = key.split(".")
        source.titles.append([cell_text(name), cell_text(cell)[:300]])
        if "unit" in key.lower():
            source.units |= {part: cell_text(cell) for part in (*parents, name) if part in columns}
        if _MORE_PAGES.fullmatch(fold(name)):
            source.note(f"Its {name!r} says that this is one page of several. Download the others too.")


def _lines(source: Source, encoding: str) -> Iterator[tuple[int, Cells]]:
    with source.file.open(encoding=encoding) as file:
        for line, text in enumerate(file, 1):
            if text.strip():
                if not isinstance(record := _parsed(source, text, line), dict):
                    raise InputError(f"{source.place(line)} is no JSON object. Each line must hold one.")
                yield line, record


def _document(source: Source, encoding: str) -> Cells | None:
    """The content of a file that is one JSON value, as an object; None for JSON Lines."""
    with source.file.open(encoding=encoding) as file:
        lines = (text.strip() for text in iter(lambda: file.readline(limits.TEXT_BYTES), ""))
        first, second = (next(filter(None, lines), "") for _ in range(2))
    if first.startswith("{") and second.startswith("{") and not first.endswith(("[", ",")):
        return None
    limits.check_size(source.path, source.file.stat().st_size, limits.TEXT_BYTES, "bytes of JSON")
    content = _parsed(source, source.file.read_text(encoding), 1)
    is_series = isinstance(content, list) or all(key[:4].isdecimal() for key in content)
    return {NAMELESS: content} if is_series and content else dict(content)


def _parsed(source: Source, text: str, line: int) -> Any:
    try:
        return json.loads(text.rstrip())
    except (ValueError, RecursionError) as error:
        place, reason = (
            source.place(line + getattr(error, "lineno", 1) - 1),
            getattr(error, "msg", "too large"),
        )
        raise InputError(f"{place} is not valid JSON ({reason}). Correct it, or remove it.") from None
