"""How large a file may be. Each limit is checked before the memory is taken."""

from pathlib import Path

from dcenv.model.errors import InputError

TEXT_BYTES = 64 * 2**20  # a TOML or JSON file
TABLE_BYTES = 2**30  # a table that is read whole
LOG_BYTES = 64 * 2**30  # a table that is read in chunks
WORKBOOK_BYTES = 256 * 2**20  # an xlsx file, unpacked
LINE_BYTES = 4 * 2**20
COLUMNS = 20_000
ROWS = 20_000_000
CELLS = 200_000_000
# What a file may unpack to: so many bytes, and so many more for each of its own.
PACKING = (32 * 2**20, 200)
PARQUET_PACKING = (128 * 2**20, 1000)
CELL_BYTES = 4  # what even an empty cell of text takes


def check_file(path: Path, most_bytes: int) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    check_size(path, path.stat().st_size, most_bytes, "bytes")


def check_shape(path: Path, rows: int, columns: int) -> None:
    check_size(path, columns, COLUMNS, "columns")
    check_size(path, rows, ROWS, "rows")
    check_size(path, rows * columns, CELLS, "cells")


def check_text_shape(path: Path, rows: int, columns: int, whole: bool) -> None:
    """Short rows are filled out to the header's width, so a small file can stand for many cells."""
    check_shape(path, rows if whole else 0, columns)
    check_unpacked(path, rows * columns * CELL_BYTES, most_unpacked(path))


def most_unpacked(path: Path, packing: tuple[int, int] = PACKING) -> int:
    return packing[0] + packing[1] * path.stat().st_size


def check_unpacked(path: Path, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{path} takes at least {size:,} bytes when unpacked; the limit for it is {most:,}. "
            "Save only the rows and columns that are needed, as plain CSV."
        )


def check_size(path: Path, size: int, most: int, unit: str) -> None:
    if size > most:
        raise InputError(f"{path} has {size:,} {unit}; the limit is {most:,}. Split it, or keep less of it.")
