"""Reads CSV and its relatives, among them EPW and SWF, which have no header."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import chain, islice

from dcenv.model.errors import InputError
from dcenv.tables import limits
from dcenv.tables.headers import NUMBER, TITLE_LINES, Wanted, best_header, content_of
from dcenv.tables.rows import Row, tables_of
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
        if _is_swf(top):
            source.usual_decimal, rows = "point", _swf(source, lines)
        elif _is_epw(top):
            rows = _epw(source, _rows(source, lines, max(",;\t", key=top[-1].count), 0))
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


# The cells of an EPW file by position, each with the least value that means "missing".
_EPW = {
    "Year": (0, None),
    "Month": (1, None),
    "Day": (2, None),
    "Hour Ending": (3, None),
    "temperature (°C)": (6, 99.9),
    "dew_point (°C)": (7, 99.9),
    "relative_humidity (%)": (8, 999),
    "pressure (Pa)": (9, 999999),
    "ghi (Wh/m2)": (13, 9999),
    "dni (Wh/m2)": (14, 9999),
    "dhi (Wh/m2)": (15, 9999),
    "wind_direction (°)": (20, 999),
    "wind_speed (m/s)": (21, 999),
    "sky_cover (tenths)": (22, 99),
}
_SWF = {
    "Job Number": 0,
    "Submit Time": 1,
    "Wait Time (s)": 2,
    "Run Time (s)": 3,
    "Allocated Processors": 4,
    "Requested Processors": 7,
    "Requested Time (s)": 8,
    "User": 11,
    "Group": 12,
    "Queue": 14,
    "Partition": 15,
}
_SWF_WIDTH, _SWF_STATUS = 18, 10
_PARTS_OF_A_JOB = ("2", "3", "4")


def _is_epw(top: list[str]) -> bool:
    starts = [line.lstrip('"').upper() for line in top if line.strip()]
    return all(any(line.startswith(word) for line in starts) for word in ("LOCATION", "DATA PERIODS"))


def _epw(source: Source, rows: Iterator[Row]) -> Iterator[Row]:
    """EnergyPlus's weather, with a header."""
    for line, row in rows:
        source.titles += [row] * any(row)
        if row and row[0].upper().startswith("DATA PERIODS"):
            if row[2:3] != ["1"]:
                raise InputError(f"{source.place(line)}: an EPW file is read only if it has a row an hour.")
            break
    source.note("The file is in the EPW format, whose hours end at their number.")
    yield 0, list(_EPW)
    for line, row in rows:
        cells = row + [""] * 23
        yield line, ["" if _reaches(cells[at], missing) else cells[at] for at, missing in _EPW.values()]


def _reaches(cell: str, limit: float | None) -> bool:
    return bool(limit and re.fullmatch(r"\d+\.?\d*", cell.strip()) and float(cell) >= limit)


def _is_swf(top: list[str]) -> bool:
    first = next(filter(None, map(_swf_cells, top)), None)
    if first is None or top[0].count(";") > 2:
        return any(re.match(r"; *(Version|MaxJobs|UnixStartTime):", line) for line in top)
    is_wide_enough = len(first) == _SWF_WIDTH or (len(first) > _SWF_WIDTH and top[0].startswith(";"))
    return is_wide_enough and "-1" in first and all(map(NUMBER.fullmatch, first[:_SWF_WIDTH]))


def _swf_cells(line: str) -> list[str]:
    return line.partition(";")[0].replace(",", " ").split()


def _swf(source: Source, lines: Iterable[str]) -> Iterator[Row]:
    """The Standard Workload Format, with a header. Where a comment says when time 0 was, times are dates."""
    source.headerless = "is in the Standard Workload Format, which has no header and counts processors"
    source.note(f"The file {source.headerless}.")
    yield 0, list(_SWF)
    origin = 0
    for line, text in enumerate(lines, 1):
        if stated := re.match(r"\s*; *UnixStartTime: *(\d{1,10})\b", text):
            origin = int(stated[1])
        if not (cells := _swf_cells(text)):
            continue
        if len(cells) < _SWF_WIDTH:
            raise InputError(
                f"{source.place(line)} has {len(cells)} of a job's {_SWF_WIDTH} numbers. Correct it."
            )
        if cells[_SWF_STATUS] in _PARTS_OF_A_JOB:
            source.note("Left out the lines for parts of a job, as its own line sums them up.")
            continue
        if origin and re.fullmatch(r"\d{1,9}(\.\d+)?", cells[1]):
            cells[1] = datetime.fromtimestamp(origin + float(cells[1]), UTC).isoformat()
        yield line, ["" if cells[at] == "-1" else cells[at] for at in _SWF.values()]
