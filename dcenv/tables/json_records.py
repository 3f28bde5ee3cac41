"""Reads JSON Lines, or a JSON file.

Each way of writing a series is first seen as a list of records: pairs of a time and a value, lists of equal
length, rows beside a list of names, or an object whose keys are times. One of those lists is then the table.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.tables import limits
from dcenv.tables.headers import DATE, UNIX, Wanted, matches
from dcenv.tables.rows import cell_text, chunks_of
from dcenv.tables.table import A_LIST, Source, Table

Cells = dict[str, Any]

_NAMELESS = "#"
"""In a path, a list that has no key of its own."""

_DEPTH = 8
_LONGEST_LABEL = 200  # an outer text is repeated in every row
_SAMPLE = 20
_UNEVEN = "a list of another length than the times"
# A list with this many times the rows of another is the series, and the other sums it up.
_FINER = 4
_TIME_KEY = re.compile(r"time|date|unix|epoch|start|from|index|(\b|_)(ts?|x|dt|at)$", re.IGNORECASE)
_NAMES_KEY = re.compile(r"col(umn)?s|column_?names|fields|headers?", re.IGNORECASE)
_STAMP = re.compile(r"\d{4}-\d\d-\d\d|[\d./]{6,10} \d\d?:")
_HOUR_KEY = re.compile(r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d)?")


class Record(NamedTuple):
    path: str
    """The keys that lead to its list, as in `data.results`."""
    cells: Cells
    outer: tuple[Cells, ...]
    """The cells of the objects that it is in, outermost first."""


def _records_in(value: Cells, towards: Sequence[str] | None = None) -> Iterator[Record]:
    """An object and the records in it, or only those on the way to the lists `towards`."""
    return _walk(value, "", (), {}, towards)


def _walk(
    value: Cells, path: str, outer: tuple[Cells, ...], axis: Cells, towards: Sequence[str] | None
) -> Iterator[Record]:
    cells: Cells = {}
    lists: dict[str, list[Any]] = {}
    opened = len(outer) < _DEPTH and not (towards and path in towards)
    axis = _gather(value, "", cells, lists if opened else None, axis)
    yield Record(path, cells, outer)
    for name, items in lists.items():
        inner = f"{path}.{name}".lstrip(".")
        if towards is None or any(f"{wanted}.".startswith(f"{inner}.") for wanted in towards):
            for item in items:
                yield from _walk(item, inner, (*outer, cells), axis, towards)


def _gather(
    value: Cells, prefix: str, cells: Cells, lists: dict[str, list[Any]] | None, axis: Cells
) -> Cells:
    """Sort an object into `cells` and `lists` of records. Returns the list of times that is in force."""
    nested = {}
    for key, inner in value.items():
        if isinstance(inner, list | dict):
            nested[key] = inner
        cells[prefix + key] = A_LIST if key in nested else inner
    if lists is not None and nested:
        found, used, axis = _lists_among(nested, axis)
        lists |= {(prefix + name).strip(".") or _NAMELESS: items for name, items in found.items()}
        nested = {key: inner for key, inner in nested.items() if key not in used}
    for key, inner in nested.items():
        if isinstance(inner, dict) and prefix.count(".") < _DEPTH and len(prefix + key) < _LONGEST_LABEL:
            del cells[prefix + key]
            _gather(inner, f"{prefix}{key}.", cells, lists, axis)
    return axis


def _lists_among(nested: Cells, axis: Cells) -> tuple[dict[str, list[Cells]], set[str], Cells]:
    """Lists of records by name, the objects that they were made of, and the list of times."""
    found: dict[str, list[Cells]] = {}
    columns: dict[str, list[Any]] = {}
    by_time: dict[tuple[str, ...], Cells] = {}
    used = set()
    for key, inner in nested.items():
        if isinstance(inner, dict) and inner and all(map(_is_time, inner)):
            by_time.setdefault(tuple(inner), {})[key] = inner
            used.add(key)
        elif isinstance(inner, dict) and inner and all(map(str.isdecimal, inner)):  # pandas's row numbers
            if not any(isinstance(item, list | dict) for item in inner.values()):
                columns[key] = list(inner.values())
        elif isinstance(inner, list) and inner:
            if records := _records(inner, nested):
                found[key] = records
            elif not (_NAMES_KEY.fullmatch(key) or any(isinstance(item, list | dict) for item in inner)):
                columns[key] = inner
    for times, series in by_time.items():
        found[next(iter(series))] = [_at(time, series) for time in times]
    if times_key := next((key for key, items in columns.items() if _holds_time(key, items[0])), None):
        axis = {times_key: columns[times_key]}
    for name, stamps in axis.items():
        beside = axis | {key: items for key, items in columns.items() if len(items) == len(stamps)}
        beside |= {key: [_UNEVEN] * len(stamps) for key in columns if key not in beside and times_key}
        if len(beside) > 1:
            found[""] = [dict(zip(beside, row, strict=True)) for row in zip(*beside.values(), strict=True)]
        for key, records in found.items() if times_key == "index" else ():  # pandas's "split"
            if len(records) == len(stamps):
                found[key] = [{name: time} | record for time, record in zip(stamps, records, strict=True)]
    return found, used, axis


def _at(time: str, series: Cells) -> Cells:
    first, *others = (values[time] for values in series.values())
    if isinstance(first, dict) and not others:
        return {"time": time} | first
    return {"time": time} | {name: values[time] for name, values in series.items()}


def _records(items: list[Any], beside: Cells) -> list[Cells]:
    if all(isinstance(item, list) for item in items):
        if any(isinstance(cell, dict) for row in items for cell in row):
            items = [cell for row in items for cell in row]
        elif len({len(row) for row in items}) == 1:
            return _named(items, beside)
    return items if all(isinstance(item, dict) for item in items) else []


def _named(rows: list[list[Any]], beside: Cells) -> list[Cells]:
    """Rows without keys take them from a list beside them, or else are a time and its values."""
    given: Any = next((names for key, names in beside.items() if _NAMES_KEY.fullmatch(key)), [])
    names: list[Any] = [
        name.get("name", name.get("text")) if isinstance(name, dict) else name for name in given
    ]
    if len(names) != len(rows[0]) or not all(isinstance(name, str) for name in names):
        if len(rows) > 1 and all(map(_is_time, rows[0])) and not all(_is_time(row[0]) for row in rows):
            rows = [list(row) for row in zip(*rows, strict=True)]  # a list for each column
        time = next((at for at, cell in enumerate(rows[0]) if _is_time(cell)), None)
        if time is None:
            return []
        names = ["value" if len(rows[0]) == 2 else f"column {at + 1}" for at in range(len(rows[0]))]
        names[time] = "time"
    return [dict(zip(names, row, strict=True)) for row in rows]


def _is_time(cell: Any) -> bool:
    return bool(DATE.match(text := str(cell)) or UNIX.fullmatch(text) or _HOUR_KEY.fullmatch(text))


def _holds_time(key: str, cell: Any) -> bool:
    """A number is a time only under such a key, as a count of tokens can be as large."""
    return bool(_STAMP.match(str(cell)) or (_TIME_KEY.search(key) and _is_time(cell)))


@dataclass
class Candidate:
    """Lists that might be the table. Those with the same keys count as one, as do today's and tomorrow's."""

    paths: list[str]
    depth: int
    rows: int = 0
    keys: set[str] = field(default_factory=set)
    outer_keys: set[str] = field(default_factory=set)
    timed: bool = False

    def has(self, wanted: Wanted, inherited: bool = False) -> bool:
        return any(matches(wanted, key) for key in self.keys | (self.outer_keys if inherited else set()))

    def holds(self, other: "Candidate") -> bool:
        return any(other.paths[0].startswith(f"{path}.".lstrip(".")) for path in self.paths)


def _candidates_of(records: Iterable[Record]) -> list[Candidate]:
    """Outermost first."""
    by_path: dict[str, Candidate] = {}
    for path, cells, outer in records:
        found = by_path.get(path) or by_path.setdefault(path, Candidate([path], len(outer)))
        found.rows += 1
        if found.rows <= _SAMPLE:
            found.keys |= {key for key, cell in cells.items() if cell != A_LIST}
            found.outer_keys.update(*outer)
            found.timed |= any(_holds_time(key, cell) for key, cell in cells.items())
    joined: dict[object, Candidate] = {}
    for path, found in by_path.items():
        alike = joined.setdefault((found.depth, frozenset(found.keys)) if found.timed else path, found)
        if alike is not found:
            alike.paths, alike.rows = [*alike.paths, path], alike.rows + found.rows
    return sorted(joined.values(), key=lambda found: found.depth)


def _the_table(source: Source, found: list[Candidate], expect: Sequence[Wanted]) -> Candidate:
    """The list that `--sheet` names; else one with the columns asked for, and with times."""
    names = [path for each in found for path in each.paths if path]
    if wanted := source.hints.sheet:
        if wanted not in names:
            raise InputError(f"{source.path} has no list {wanted!r}. {suggest(wanted, names)}")
        named = next(each for each in found if wanted in each.paths)
        named.paths = [wanted]
        return named
    if source.counts and (counting := [each for each in found if each.has(source.counts)]):
        return counting[0]
    if not source.whole:
        # What a job or a request has inside it, such as its attempts, is no job or request.
        logs = [each for each in found if each.timed or any(map(each.has, expect))]
        found = [each for each in logs if each.depth == logs[0].depth] or found
    asked = [wanted for wanted in expect if isinstance(wanted, str) or not source.whole] or expect

    def score(each: Candidate) -> tuple[int, bool]:
        return sum(each.has(wanted, inherited=True) for wanted in asked), each.timed

    most = max(map(score, found))
    best = [each for each in found if score(each) == most]
    longest = max(best, key=lambda each: each.rows)
    rivals = [each for each in best if not longest.timed or each.rows * _FINER > longest.rows]
    if all(map(rivals[0].holds, rivals[1:])):
        return rivals[0]
    choice = ", ".join(repr(each.paths[0]) for each in rivals[:8])
    advice = source.hints.advice("sheet", "the name of one", "save the one you mean as a file of its own")
    raise InputError(
        f"{source.path} has {len(rivals)} lists of records, and a table is one: {choice}. {advice}"
    )


def _rows_in(value: Cells, table: Candidate, expect: Sequence[Wanted], root: int) -> Iterator[Record]:
    """The table's records, each with the cells that it takes from the objects around it.

    The first `root` of those describe the whole file. Rows with times of their own take only labels, such as
    a series' name. Others take all, and an outer record that lists none of them is a row by itself.
    """
    if not table.depth:  # as in most logs, which can be long
        cells: Cells = {}
        _gather(value, "", cells, None, {})
        yield Record("", cells, ())
        return
    names = {path: path.rpartition(".")[2] for path in table.paths}
    if len(set(names.values())) < len(names):
        names = {path: path for path in names}
    parent = None
    taken: tuple[tuple[Cells, ...], Cells] = ((), {})
    for record in _records_in(value, table.paths):
        if record.path in table.paths:
            if not (taken[0] and taken[0][-1] is record.outer[-1]):
                taken = record.outer, _inherited(record.outer, table, expect, root)
            listed = {"list": names[record.path]} if len(table.paths) > 1 else {}
            yield record._replace(cells=taken[1] | listed | record.cells)
            parent = None
        elif len(record.outer) == table.depth - 1 >= root and not table.timed:
            if parent:
                yield parent
            parent = record._replace(cells=_inherited((*record.outer, record.cells), table, expect, root))
    if parent:
        yield parent


def _inherited(outer: tuple[Cells, ...], table: Candidate, expect: Sequence[Wanted], root: int) -> Cells:
    def is_taken(level: int, key: str, cell: Any) -> bool:
        if any(isinstance(wanted, str) and matches(wanted, key) for wanted in expect):
            return True
        if table.timed:
            return level >= root and isinstance(cell, str) and not _is_time(cell) and not cell.isdecimal()
        return level == len(outer) - 1 >= root or _holds_time(key, cell)

    return {
        f"outer.{key}" if key in table.keys else key: cell
        for level, cells in enumerate(outer)
        for key, cell in cells.items()
        if cell != A_LIST and len(str(cell)) <= _LONGEST_LABEL and is_taken(level, key, cell)
    }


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

    found = _candidates_of(
        record for _, value in islice(objects(), _SAMPLE_LINES) for record in _records_in(value)
    )
    # The outermost object of a document is a row only if it holds no others.
    table = _the_table(source, found[is_document:] or found, expect)
    paths = [".".join(key for key in path.split(".") if key != _NAMELESS) for path in table.paths[:4]]
    if any(paths):
        source.note(f"Read the records under {' and '.join(map(repr, paths))}.")
    if is_document and table.depth:
        source.line_word = "record"

    def rows() -> Iterator[tuple[int, Record]]:
        for line, value in objects():
            for position, record in enumerate(_rows_in(value, table, expect, is_document), 1):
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
    return {_NAMELESS: content} if is_series and content else dict(content)


def _parsed(source: Source, text: str, line: int) -> Any:
    try:
        return json.loads(text.rstrip())
    except (ValueError, RecursionError) as error:
        place, reason = (
            source.place(line + getattr(error, "lineno", 1) - 1),
            getattr(error, "msg", "too large"),
        )
        raise InputError(f"{place} is not valid JSON ({reason}). Correct it, or remove it.") from None
