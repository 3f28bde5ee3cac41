"""Gets at a file's text: unpacks a zip, gzip, bzip2 or xz file, and finds the encoding."""

import bz2
import codecs
import gzip
import logging
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dcenv.model.errors import InputError
from dcenv.tables import limits
from dcenv.tables.hints import Hints
from dcenv.tables.table import Source

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_NO_TABLE = re.compile(r"(^|/)(\.|__macosx/|read_?me|licen[cs]e)|(/|\.pdf|\.md|\.html?)$", re.IGNORECASE)
# zipfile raises RuntimeError for a password, and for a method of packing that it lacks.
_DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)


def is_packed(path: Path) -> bool:
    """A workbook is a zip too, but has a reader of its own."""
    start = first_bytes(path)
    if not start.startswith(ZIP):
        return any(re.match(signature, start) for signature in _STREAMS)
    try:
        with zipfile.ZipFile(path) as archive:
            return path.suffix.lower() != ".xlsx" and "[Content_Types].xml" not in archive.namelist()
    except (*_DAMAGED, ValueError):
        return False


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


@contextmanager
def unpacked(source: Source, most_bytes: int) -> Iterator[Path]:
    """A scratch file with the archive's table. The size is counted, as an archive may understate it."""
    most_bytes = min(most_bytes, limits.most_unpacked(source.path))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        try:
            with ExitStack() as stack, path.open("wb") as scratch:
                packed = _opened(source, stack, most_bytes)
                while block := packed.read(2**20):
                    limits.check_unpacked(source.path, scratch.tell() + len(block), most_bytes)
                    scratch.write(block)
        except _DAMAGED as error:
            raise InputError(
                f"{source.path} is compressed, and cannot be unpacked ({error}). Download it again, or "
                "unpack it yourself."
            ) from None
        if is_packed(path):
            raise InputError(f"{source.path} holds another archive. Unpack it first.")
        yield path


def _opened(source: Source, stack: ExitStack, most_bytes: int) -> Any:
    start = first_bytes(source.path)
    for signature, opener in _STREAMS.items():
        if re.match(signature, start):
            return stack.enter_context(opener(source.path))
    archive = stack.enter_context(zipfile.ZipFile(source.path))
    members = [member for member in archive.infolist() if not _NO_TABLE.search(member.filename)]
    if len(members) != 1:
        names = ", ".join(repr(member.filename) for member in members[:3])
        raise InputError(
            f"{source.path} holds {len(members)} files that may be tables{names and f', such as {names}'}. "
            "Unpack it, and name the ones to read."
        )
    # zipfile unpacks its other methods without a bound on memory.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{source.path} is packed by an unusual method. Unpack it first.")
    limits.check_unpacked(source.path, members[0].file_size, most_bytes)
    source.note(f"Read {members[0].filename!r} in the archive.")
    return stack.enter_context(archive.open(members[0]))


# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LEGACY_ENCODING = "cp1252"


def read_text(path: Path, hints: Hints | None = None, most_bytes: int = limits.TEXT_BYTES) -> str:
    """A small file's text with Unix line ends, however it was saved."""
    hints = hints or Hints()
    with readable(path, hints):
        limits.check_file(path, most_bytes)
        encoding = encoding_of(path, hints)
        if encoding == LEGACY_ENCODING and not hints.encoding:
            logging.getLogger("dcenv").warning("%s is not UTF-8, and was read as Windows-1252.", path)
        return path.read_text(encoding)


@contextmanager
def readable(path: Path, hints: Hints) -> Iterator[None]:
    """Turn a failure to open or decode `path` into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except UnicodeError:
        advice = hints.advice("encoding", "its code page, such as cp1250", "save it as UTF-8")
        raise InputError(f"{path} is not text in a known encoding. {advice}") from None


def encoding_of(path: Path, hints: Hints, name: Path | None = None) -> str:
    """`name` is what messages call the file, if not `path`."""
    with path.open("rb") as file:
        start = file.read(512)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if hints.encoding:
        return hints.encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError(f"{name or path} is not a text file. Save it as CSV, Parquet or xlsx.")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in _blocks(path):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return LEGACY_ENCODING
    return "utf-8"


def count_lines(path: Path, name: Path) -> int:
    """About how many lines a file has. One too long to hold in memory is refused."""
    lines = 0
    for block in _blocks(path):
        ends = block.count(b"\n") or block.count(b"\r")
        if not ends and len(block) == limits.LINE_BYTES:
            raise InputError(
                f"{name} has a line of over {len(block):,} bytes. Is it a table? Save it as CSV."
            )
        lines += ends
    return lines


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(limits.LINE_BYTES):
            yield block
