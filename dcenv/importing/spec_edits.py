"""Changes a scenario's TOML file beside a table that an import writes, keeping its comments and layout."""

import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from dcenv.tables import read_text
from dcenv.tables.writing import replacing


def entry(document: Any, key: str, name: str) -> Any:
    """The site, class or service of that name."""
    return next(one for one in document[key] if one["name"] == name)


def set_key(table: Any, key: str, value: Any) -> None:
    """In a table that has a `name`."""
    if key in table or isinstance(table, InlineTable):
        table[key] = value
    else:  # a new key would go below the comments that belong to the next heading
        trivia = table["name"].trivia
        trivia.trail = (trivia.trail or "\n") + f"{key} = {tomlkit.item(value).as_string()}\n"


def write_with_spec(
    spec_path: Path, text: str, writers: dict[Path, Callable[[Path], object]], inputs: Iterable[Path]
) -> None:
    """Nothing is replaced until all is written, and the spec last, as it names the others."""
    if text != read_text(spec_path):
        writers = {spec_path: lambda path: path.write_text(text, "utf-8", newline="")} | writers
    with ExitStack() as replacements:
        for path, write in writers.items():
            write(scratch := replacements.enter_context(replacing(path.resolve(), inputs)))
            if path.exists():
                shutil.copymode(path, scratch)
