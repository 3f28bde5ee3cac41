"""Each number of a scenario by its path, such as `sites.texas.battery.capacity_kwh`.

The paths follow from the types in `Spec`, so a new key needs no code here.
"""

from collections.abc import Iterable, Iterator
from difflib import SequenceMatcher
from itertools import islice
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel

from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.model.spec import Spec

EVERY = "*"
_MOST_COMPARED = 3_000

Steps = tuple[str | int, ...]
"""The way to a number in `Spec.model_dump()`."""


class SpecPath(NamedTuple):
    text: str
    """In the scenario's own spelling."""
    places: list[Steps]
    """More than one where it has a `*`."""
    whole: bool


class _Node(NamedTuple):
    kind: Any
    value: Any
    """None if the scenario leaves it out."""
    steps: Steps = ()
    words: tuple[str, ...] = ()
    in_scenario: bool = True
    """False if the table that would hold it is left out, as the battery of a site that has none."""

    @property
    def is_number(self) -> bool:
        return self.kind in (int, float)

    @property
    def has_keys(self) -> bool:
        return isinstance(self.kind, type) and issubclass(self.kind, BaseModel)


def find_path(spec: Spec, written: str, others: Iterable[str] = ()) -> SpecPath:
    """The number that `written` names. The error for none offers the nearest path, or one of `others`."""
    root, tried = _Node(Spec, spec), list[tuple[int, _Node]]()
    found = list(_matches(spec, root, written.split("."), tried))
    if numbers := [node for node in found if node.is_number]:
        # `sites.*.battery.KEY` is for the sites that have a battery.
        numbers = [node for node in numbers if node.in_scenario] or numbers
        return SpecPath(".".join(numbers[0].words), [node.steps for node in numbers], numbers[0].kind is int)
    reached = found[0] if found else min(tried, key=lambda attempt: attempt[0])[1]
    known = [*islice(_numbers_in(spec, reached), _MOST_COMPARED)]
    if not known or reached is root:
        known = [*others, *islice(_numbers_in(spec, root), _MOST_COMPARED)]
    fault = "it is not a number" if found else "the scenario has no such number"
    raise InputError(f"Cannot vary {written!r}: {fault}. Did you mean {nearest(written, known)!r}?")


def nearest(written: str, paths: Iterable[str]) -> str:
    """The last word counts again by itself, as people often give a key without its table."""

    def likeness(path: str) -> float:
        ours, theirs = fold(written), fold(path)
        last = ours.rpartition(".")[2], theirs.rpartition(".")[2]
        return SequenceMatcher(None, ours, theirs).ratio() + SequenceMatcher(None, *last).ratio()

    return max(paths, key=likeness)


def number_at(spec: Spec, steps: Steps) -> float | None:
    """None if the scenario leaves it out, and it has no default."""
    value: Any = spec
    for step in steps:
        if isinstance(value, dict):
            value = value.get(step)
        elif value is not None:
            value = value[step] if isinstance(step, int) else getattr(value, step)
    return value


def with_number(fields: Any, steps: Steps, value: object) -> Any:
    """A copy of a spec's fields, with `value` at `steps`. None takes the key out."""
    step, *rest = steps
    if isinstance(step, int):
        entries = list(fields)
        entries[step] = with_number(entries[step], tuple(rest), value) if rest else value
        return entries
    if fields is None and value is None:
        return None
    keys = dict(fields or {})
    keys[step] = with_number(keys.get(step), tuple(rest), value) if rest else value
    return {name: one for name, one in keys.items() if one is not None or name != step}


def _matches(spec: Spec, node: _Node, words: list[str], tried: list[tuple[int, _Node]]) -> Iterator[_Node]:
    """What `words` lead to from `node`. Each node on the way goes in `tried`, with how many are left."""
    if not words:
        yield node
        return
    tried.append((len(words), node))
    children = list(_children(spec, node))
    if words[0].strip() == EVERY and not node.has_keys:
        for child in children:
            yield from _matches(spec, child._replace(words=(*node.words, EVERY)), words[1:], tried)
        return
    # A name may hold dots, so the longest that leads anywhere is taken.
    for count in range(len(words), 0, -1):
        name = ".".join(words[:count])
        name = fold(name.replace("-", "_") if node.has_keys else name)
        for child in children:
            if fold(child.words[-1]) == name and (found := list(_matches(spec, child, words[count:], tried))):
                yield from found
                return


def _numbers_in(spec: Spec, node: _Node) -> Iterator[str]:
    if node.is_number:
        yield ".".join(node.words)
    for child in _children(spec, node):
        yield from _numbers_in(spec, child)


def _children(spec: Spec, node: _Node) -> Iterator[_Node]:
    def child(step: str | int, word: str, kind: Any, value: Any) -> _Node:
        return _Node(_bare(kind), value, (*node.steps, step), (*node.words, word), node.value is not None)

    kinds = get_args(node.kind)
    if node.has_keys:
        for key, field in node.kind.model_fields.items():
            yield child(key, key, field.annotation, getattr(node.value, key, None))
    elif get_origin(node.kind) is dict:
        entries = node.value or {}
        for name in dict.fromkeys([*entries, *_names_in(spec, node.words[-1])]):
            yield child(name, name, kinds[1], entries.get(name))
    elif get_origin(node.kind) is tuple:
        for row, entry in enumerate(node.value or ()):
            name = getattr(entry, "label", None) or getattr(entry, "name", str(row))
            yield child(row, name, kinds[0 if kinds[-1] is ... else row], entry)


def _names_in(spec: Spec, table: str) -> list[str]:
    """The names that a table by name may hold, whether or not it does."""
    if table == "daily_swing":
        return [name.partition("-")[0] for key in ("training", "inference") for name in _names_in(spec, key)]
    owners = table if table in ("training", "inference") else "sites"
    return [one.name for one in getattr(spec, owners)]


def _bare(kind: Any) -> Any:
    """A type without its rules, and without None."""
    if get_origin(kind) in (Annotated, Union, UnionType):
        return _bare(next(part for part in get_args(kind) if part is not NoneType))
    return kind
