"""Reads Parquet, whose numbers and times keep their types."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcenv.model.errors import InputError
from dcenv.tables import limits
from dcenv.tables.rows import CHUNK_CELLS
from dcenv.tables.table import A_LIST, Source, Table


def read_parquet(source: Source) -> Iterator[Table]:
    from pyarrow.parquet import ParquetFile

    source.line_word, source.usual_decimal = "row", "point"
    try:
        with ParquetFile(source.file) as file:
            schema, metadata = file.schema_arrow, file.metadata
        limits.check_shape(source.path, metadata.num_rows if source.whole else 0, len(schema))
        names = tuple(name.strip() for name in schema.names)
        empty = [pa.array([], field.type if _is_typed(field.type) else pa.string()) for field in schema]
        yield Table(source, names, empty, np.empty(0, np.int64))
        done = 0
        for part in _parts(source, schema, metadata):
            read = iter(part.columns)
            cells = [
                pa.repeat(A_LIST, len(part)) if pa.types.is_nested(field.type) else _plain(next(read))
                for field in schema
            ]
            yield Table(source, names, cells, done + 1 + np.arange(len(part)))
            done += len(part)
    except pa.ArrowException as error:
        raise InputError(f"{source.path} is not a readable Parquet file ({error}). Write it again.") from None


def _parts(source: Source, schema: pa.Schema, metadata: Any) -> Iterator[pa.Table]:
    """The columns that are not nested. Repeated values take no room in a file, so their size is counted."""
    from pyarrow.parquet import ParquetFile

    flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
    most = limits.most_unpacked(source.path, limits.PARQUET_PACKING)
    leaves = {
        at: leaf for at in range(metadata.num_columns) if (leaf := metadata.schema.column(at)).path in flat
    }
    size = metadata.num_rows * (8 + sum(max(leaf.length, 8) for leaf in leaves.values()))
    coded, stored, longest = [], 0, 1
    for at, leaf in leaves.items():
        chunks = [metadata.row_group(group).column(at) for group in range(metadata.num_row_groups)]
        stored += sum(chunk.total_uncompressed_size for chunk in chunks)
        if leaf.physical_type != "BYTE_ARRAY":
            continue
        # Arrow cannot read these as a dictionary, so few enough rows are read at a time to be safe.
        if any(name.startswith("DELTA") for chunk in chunks for name in chunk.encodings):
            longest += max(chunk.total_uncompressed_size for chunk in chunks)
        else:
            coded.append(leaf.path)
    limits.check_unpacked(source.path, max(size, stored), most)
    rows = max(4096, CHUNK_CELLS // max(len(schema), 1))
    at_once = max(1, min(rows, min(most, limits.TABLE_BYTES) // longest))
    text, held = 0, list[pa.RecordBatch]()
    with ParquetFile(source.file, read_dictionary=coded) as file:
        columns = None if len(flat) == len(schema) else flat
        for batch in file.iter_batches(at_once, columns=columns, use_threads=False):
            added = sum(map(_text_bytes, batch.columns))
            size, text = size + added, text + added
            limits.check_unpacked(source.path, size, most)
            limits.check_unpacked(source.path, text, limits.TABLE_BYTES)
            held.append(batch)
            if len(held) * at_once >= rows:
                yield pa.Table.from_batches(held)
                text, held = text if source.whole else 0, []
    if held:
        yield pa.Table.from_batches(held)


def _is_typed(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_timestamp(kind))


def _text_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0 if _is_typed(column.type) else column.nbytes
    lengths = pc.binary_length(column.dictionary.cast(pa.string()))
    return pc.sum(lengths.take(column.indices)).as_py() or 0


def _plain(column: pa.ChunkedArray) -> pa.Array:
    if not _is_typed(column.type):
        column = pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
