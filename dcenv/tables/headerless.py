"""Formats that have no header, and what their columns are."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from dcenv.model.errors import InputError
from dcenv.tables.headers import DATE, NUMBER
from dcenv.tables.margins import Row
from dcenv.tables.table import Source

_OMIE = ["Year", "Month", "Day", "Period (CET)", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"]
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
    "User": 11,
    "Group": 12,
    "Queue": 14,
    "Partition": 15,
}
_SWF_WIDTH, _SWF_STATUS = 18, 10
_PARTS_OF_A_JOB = ("2", "3", "4")


def names_for(source: Source, first: list[str], width: int) -> list[str]:
    """For a table that starts with its data."""
    if source.titles and source.titles[0][0] == "MARGINALPDBC":
        return _OMIE
    if width == len(source.default_header):
        return list(source.default_header)
    if width - 1 in (24, 48, 96) and DATE.fullmatch(first[0].strip()):
        return ["Date", *map(str, range(1, width))]
    return [f"column {position}" for position in range(1, width + 1)]


def is_epw(top: list[str]) -> bool:
    starts = [line.lstrip('"').upper() for line in top if line.strip()]
    return all(any(line.startswith(word) for line in starts) for word in ("LOCATION", "DATA PERIODS"))


def epw(source: Source, rows: Iterator[Row]) -> Iterator[Row]:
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


def is_swf(top: list[str]) -> bool:
    first = next(filter(None, map(_swf_cells, top)), None)
    if first is None or top[0].count(";") > 2:
        return any(re.match(r"; *(Version|MaxJobs|UnixStartTime):", line) for line in top)
    is_wide_enough = len(first) == _SWF_WIDTH or (len(first) > _SWF_WIDTH and top[0].startswith(";"))
    return is_wide_enough and "-1" in first and all(map(NUMBER.fullmatch, first[:_SWF_WIDTH]))


def _swf_cells(line: str) -> list[str]:
    return line.partition(";")[0].replace(",", " ").split()


def swf(source: Source, lines: Iterable[str]) -> Iterator[Row]:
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
