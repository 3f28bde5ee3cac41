"""Opens a table of any format, whole or in chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from dcenv.model.errors import InputError
from dcenv.tables import json_records, limits
from dcenv.tables.delimited import read_delimited
from dcenv.tables.headers import Wanted
from dcenv.tables.hints import Hints
from dcenv.tables.opening import (
    LEGACY_ENCODING,
    ZIP,
    count_lines,
    encoding_of,
    first_bytes,
    is_packed,
    readable,
    unpacked,
)
from dcenv.tables.parquet import read_parquet
from dcenv.tables.table import Source, Table
from dcenv.tables.workbook import read_workbook

_REFUSED = {
    b"7z\xbc\xaf": "is compressed with 7-Zip. Unpack it first.",
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as plain xlsx or as CSV.",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Download the file itself.",
    b"<!doctype": "is a web page, not a table. Download the file itself.",
    b"<html": "is a web page, not a table. Download the file itself.",
    b"<?xml": "is XML. Download it as CSV or xlsx.",
}


def read_table(
    path: str | Path,
    expect: Sequence[Wanted] = (),
    hints: Hints | None = None,
    *,
    check_rows: Callable[[int], None] = lambda rows: None,
) -> Table:
    """Read a whole table. `expect` names some of its columns, to tell its header from title lines.

    `check_rows` is told now and then how many rows there are so far, and can raise if they are too many.
    """
    chunks = []
    for chunk in _chunks(Source(Path(path), hints or Hints(), whole=True), expect):
        chunks.append(chunk)
        check_rows(sum(map(len, chunks)))
    columns = zip(*(chunk.cells for chunk in chunks), strict=True)
    return replace(
        chunks[0],
        cells=[pa.chunked_array(parts) for parts in columns],
        lines=np.concatenate([chunk.lines for chunk in chunks]),
    )


def read_chunks(
    path: str | Path,
    expect: Sequence[Wanted] = (),
    hints: Hints | None = None,
    default_header: Sequence[str] = (),
    *,
    counts: Wanted | None = None,
) -> Iterator[Table]:
    """Read a table of any length in pieces of bounded size. There is at least one; any may have no rows.

    `default_header` names the columns of a CSV file that is as wide and has no header of its own. In JSON, a
    list inside the records gives the rows if it has the column `counts`.
    """
    return _chunks(Source(Path(path), hints or Hints(), False, default_header, counts=counts), expect)


def _chunks(source: Source, expect: Sequence[Wanted]) -> Iterator[Table]:
    path, most_bytes = source.path, limits.TABLE_BYTES if source.whole else limits.LOG_BYTES
    with readable(path, source.hints):
        limits.check_file(path, most_bytes)
        with unpacked(source, most_bytes) if is_packed(path) else nullcontext() as scratch:
            source.unpacked = scratch
            start = first_bytes(source.file)
            for signature, reason in _REFUSED.items():
                if start.lstrip().lower().startswith(signature):
                    raise InputError(f"{path} {reason}")
            if start.startswith(b"PAR1"):
                yield from read_parquet(source)
            elif start.startswith(ZIP):
                yield from read_workbook(source, expect)
            else:
                yield from _read_text(source, expect)


def _read_text(source: Source, expect: Sequence[Wanted]) -> Iterator[Table]:
    encoding = encoding_of(source.file, source.hints, source.path)
    if encoding == LEGACY_ENCODING and not source.hints.encoding:
        source.note("The file is not UTF-8, and was read as Windows-1252.")
    with source.file.open(encoding=encoding) as file:
        start = file.read(256)
    is_json = json_records.START.match(start)
    # An API writes its whole answer on one line.
    is_answer = is_json and source.file.stat().st_size <= limits.TEXT_BYTES
    line_count = 1 if is_answer else count_lines(source.file, source.path)
    if is_json:
        return json_records.read_json(source, encoding, expect)
    if start.startswith(("```", "//")) and json_records.START.match(start.partition("\n")[2]):
        raise InputError(f"{source.place(1)} stands before JSON, and is none. Remove it.")
    return read_delimited(source, expect, encoding, line_count)
