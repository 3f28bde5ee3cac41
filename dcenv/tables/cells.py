"""Refuses bad cells, and parses numbers with a decimal point or a decimal comma."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dcenv.tables.hints import Hints


class BadCell(Exception):
    """Its message continues "COLUMN is 'CELL', ". The table adds that, and the place."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


def refuse(bad: NDArray[np.bool_], reason: str) -> None:
    """Raise for the first cell that is `bad`, if any is."""
    if bad.any():
        raise BadCell(int(bad.argmax()), reason)


def matching(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which cells match a pattern from end to end, in any letter case."""
    return np.asarray(pc.match_substring_regex(cells, f"(?i)^(?:{pattern})$"), bool)


_MISSING = r"|-+|–|—|n/e|n/a|#n/a|na|nan|null|none|unavailable|unknown|missing|empty"
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_FORMS = {
    name: rf"-?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    for name, (mark, group) in _MARKS.items()
}
_TIDYING = (
    (r"[\x{a0}\x{202f}\x{2009}]", " "),
    (r"^'([-+])", r"\1"),
    (r"\s*[$€£]\s*|^\+", ""),
    (r"^[−–]", "-"),
    (r"^\(([\d., ]+)\)$", r"-\1"),
    (r"^([\d., ]+)-$", r"-\1"),
    (r"(\d)['’]", r"\1 "),
)


def parse_numbers(cells: pa.Array, decimal_mark: Callable[[pa.Array], str]) -> NDArray[np.float64]:
    """Floats, with NaN for missing cells. `decimal_mark` is asked for `point` or `comma`."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = np.array(cells.cast(pa.float64(), safe=False), float)
    else:
        values = _parse_text(cells.cast(pa.string()).fill_null(""), decimal_mark)
    refuse(np.isinf(values), "which is not a finite number. Correct it.")
    return values


def _parse_text(cells: pa.Array, decimal_mark: Callable[[pa.Array], str]) -> NDArray[np.float64]:
    try:
        plain = np.array(pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64()), float)
    except pa.ArrowInvalid:
        cells = _tidied(cells)
    else:
        if not pc.any(pc.match_substring(cells, ".")).as_py():
            return plain
        # A few cells usually show the mark, which saves matching patterns against all the others.
        sample = cells[:50]
        if decimal_mark(sample if decimal_shown(sample) else cells) == "point":
            return plain
    name = decimal_mark(cells)
    missing = matching(cells, _MISSING)
    either = missing | matching(cells, "|".join(_FORMS.values()))
    refuse(~either, "which is not a number. Correct it.")
    refuse(
        ~(missing | matching(cells, _FORMS[name])),
        f"but numbers here have a decimal {name}. Write them all the same way.",
    )
    mark, group = _MARKS[name]
    digits = pc.replace_substring(pc.replace_substring_regex(cells, f"[{group} ]", ""), mark, ".")
    return np.array(pc.if_else(missing, None, digits).cast(pa.float64()), float)


def _tidied(cells: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring_regex(cells, r"[^-\w.,/]|\d-$")).as_py():
        for pattern, replacement in _TIDYING:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def decimal_shown(cells: pa.Array) -> str | None:
    """The mark under which more cells are numbers than under the other, if there is one."""
    point, comma = (matching(cells, form) for form in _FORMS.values())
    if (point == comma).all():
        return None
    return "point" if point.sum() >= comma.sum() else "comma"


def decimal_shown_by_all(columns: Sequence[pa.Array | pa.ChunkedArray]) -> str | None:
    """The mark on which a table's columns of numbers agree."""
    number = "|".join([_MISSING, *_FORMS.values()])
    samples = [cells[:5000] for cells in columns if pa.types.is_string(cells.type)]
    shown = {decimal_shown(cells) for cells in samples if matching(cells, number).all()} - {None}
    return shown.pop() if len(shown) == 1 else None


def decimal_if_plain(cells: pa.Array, usual: str | None, hints: Hints) -> str:
    """The mark to use where nothing shows it, unless the choice would change a value."""
    doubtful = r"-?\d{1,3},\d{3}" if usual == "point" else r"-?\d{1,3}[.,]\d{3}"
    advice = hints.advice("decimal", "point or comma", "save it without thousands separators, with points")
    refuse(matching(cells, doubtful), f"whose mark may stand for thousands or for decimals. {advice}")
    return "point"
