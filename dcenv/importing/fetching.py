"""Builds a scenario from public files, as its recipe says.

A recipe has the pinned files, the imports and the fleet. It holds no code.
"""

import errno
import glob
import hashlib
import logging
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pooch
import tomlkit
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from dcenv.importing import three_regions
from dcenv.importing.merging import CALLS, REGION, import_series
from dcenv.importing.options import ImportOptions
from dcenv.importing.regions.atlas import RegionFile
from dcenv.importing.regions.filling import RegionImport, import_region
from dcenv.importing.rhythms import Rhythm, import_rhythms
from dcenv.importing.spec_edits import set_key
from dcenv.model.errors import InputError, suggest
from dcenv.scenario.spec_file import SPEC_NAME, read_fields, read_spec, recipe_files
from dcenv.tables import read_table, read_text
from dcenv.tables.writing import staged

_TRACES_NAME = "traces.csv"


class PinnedFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    path: str
    sha256: str | None = Field(None, pattern="^[0-9a-f]{64}$")
    rows: int | None = None
    sums: dict[str, float] = {}
    values_sha256: str | None = Field(None, pattern="^[0-9a-f]{64}$")
    unquote_lines: bool = False
    drop_lines: list[str] = []
    zero_below: dict[str, float] = {}
    hours_from: dict[str, float] = {}

    @field_validator("path")
    @classmethod
    def _stays_inside(cls, path: str) -> str:
        if {"", ".", ".."} & set(path.split("/")) or set(path) & set("\\:\0"):
            raise ValueError("write it as owner/repository/commit/path")
        return path

    @model_validator(mode="after")
    def _is_pinned(self) -> Self:
        if bool(self.sha256) == bool(self.rows or self.sums) or bool(self.rows) != bool(self.sums):
            raise ValueError("pin it either by sha256, or by rows and sums")
        if self.values_sha256 and not self.sums:
            raise ValueError("values_sha256 is that of the columns in sums, so it needs them")
        return self

    @property
    def pin(self) -> str:
        return "SHA-256" if self.sha256 else "rows and sums" + ", in their order" * bool(self.values_sha256)

    def matches(self, path: Path) -> bool:
        if self.sha256:
            return pooch.file_hash(str(path)) == self.sha256
        try:
            table = read_table(path, list(self.sums))
            columns = {name: table.numbers(table.require(name)) for name in self.sums}
        except InputError:
            return False
        # Sums do not notice values that have changed places.
        digest = hashlib.sha256(np.array(list(columns.values()), "<f8").tobytes()).hexdigest()
        return (
            len(table) == self.rows
            and all(
                abs(columns[name].sum() - total) <= 1e-12 * abs(total) for name, total in self.sums.items()
            )
            and self.values_sha256 in (None, digest)
        )


class RecipeImport(BaseModel):
    """Its other keys are the options of `dcenv import`."""

    model_config = ConfigDict(extra="allow")

    kind: str
    file: str = ""
    zone: str = ""
    series: str | None = Field(None, alias="as")

    @model_validator(mode="after")
    def _has_known_options(self) -> Self:
        ImportOptions.parse(self.model_extra or {})
        if self.kind == REGION and (not self.zone or self.file or self.series):
            raise ValueError('a region takes a zone, such as zone = "GB", and neither file nor as')
        if self.kind != REGION and (self.zone or not self.file):
            raise ValueError("it needs a file, and only a region has a zone")
        if self.series is None and self.kind not in (CALLS, REGION):
            raise ValueError('it needs the series to fill, such as as = "price:berlin"')
        return self

    @property
    def label(self) -> str:
        return self.series or self.zone or self.kind


class Recipe(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal[1]
    scenario: str
    files: dict[str, PinnedFile] = {}
    imports: list[RecipeImport] = []
    rhythms: list[Rhythm] = []
    first_day: date | None = None
    last_day: date | None = None
    step: Literal["three-regions"] | None = None

    @field_validator("scenario")
    @classmethod
    def _names_its_traces(cls, text: str) -> str:
        if tomllib.loads(text).get("traces") != _TRACES_NAME:
            raise ValueError(f'it must have traces = "{_TRACES_NAME}"')
        return text

    @model_validator(mode="after")
    def _imports_its_files(self) -> Self:
        if bool(self.imports) == bool(self.step):
            raise ValueError("a recipe needs either [[imports]] or a step")
        if self.rhythms and self.step:
            raise ValueError("rhythms go with [[imports]], and not with a step")
        if self.imports and all(one.kind == CALLS for one in self.imports):
            raise ValueError("a recipe must import a series too, beside its calls")
        for one in self.imports:
            if one.file and one.file not in self.files:
                raise ValueError(f"{one.label} reads {one.file!r}, which is not under [files]")
        return self

    def options(self, one: RecipeImport) -> dict[str, Any]:
        return {"first_day": self.first_day, "last_day": self.last_day} | (one.model_extra or {})

    def region_files(self) -> list[RegionFile]:
        """Those that its regions may read. If it names no days, that is every year."""
        spec = partial(read_spec, Path("scenario"), tomllib.loads(self.scenario))
        regions = [RegionImport(one.zone, spec(), self.options(one)) for one in self.imports if one.zone]
        return list(dict.fromkeys(file for region in regions for file in region.files))


def _with_base(path: Path, later: tuple[Path, ...] = ()) -> dict[str, Any]:
    """A recipe's keys, over those of the one that it extends."""
    own = read_fields(path)
    if (name := own.pop("extends", None)) is None:
        return own
    shipped, later = recipe_files(), (*later, path.resolve())
    if not (base_path := shipped.get(str(name), path.parent / str(name))).is_file():
        raise InputError(f"{path}: extends: there is no recipe {name!r}. {suggest(str(name), shipped)}")
    if base_path.resolve() in later:
        raise InputError(f"{path}: extends: {name!r} leads back to this recipe. Name another.")
    base = _with_base(base_path, later)
    fields = base | own
    for key in base.keys() & own.keys():
        if isinstance(base[key], list) and isinstance(own[key], list):
            fields[key] = base[key] + own[key]
        elif isinstance(base[key], dict) and isinstance(own[key], dict):
            fields[key] = base[key] | own[key]
        elif key == "scenario" and isinstance(base[key], str) and isinstance(own[key], str):
            fields[key] = _with_keys(base[key], own[key], f"{path}: scenario")
    return fields


def _with_keys(base: str, own: str, place: str) -> str:
    """The base's text with the other's keys, below the other's opening comments."""
    try:
        document, keys = tomlkit.parse(base), tomllib.loads(own)
    except ValueError as error:
        raise InputError(f"{place}: it, or the one that it extends, is not valid TOML: {error}.") from None
    for key, value in keys.items():
        if isinstance(value, dict | list) or "name" not in document:
            document[key] = value
        else:
            set_key(document, key, value)
    comments = takewhile(lambda line: line.startswith("#"), own.splitlines())
    return "".join(f"{line}\n" for line in (*comments, "")) + document.as_string()


def read_recipe(source: str | Path) -> Recipe:
    """A shipped recipe by its name, or any by its path."""
    shipped = recipe_files()
    path = shipped.get(str(source), Path(source).expanduser())
    if not path.is_file():
        raise InputError(
            f"There is no scenario or recipe file {str(source)!r} to fetch. {suggest(str(source), shipped)}"
        )
    try:
        recipe = Recipe.model_validate(_with_base(path))
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the spelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        place = ".".join(str(step + 1 if isinstance(step, int) else step) for step in error["loc"])
        reason = {"extra_forbidden": "a recipe has no such key", "missing": "it is missing"}.get(
            error["type"], error["msg"].removeprefix("Value error, ").rstrip(".")
        )
        raise InputError(f"{path}: {place}{': ' * bool(place)}{reason}.") from None
    if recipe.step and path != shipped[recipe.step] and recipe.files != read_recipe(recipe.step).files:
        raise InputError(f"{path}: the step {recipe.step} mends only the files of that recipe. Use imports.")
    return recipe


_TIMEOUT_S = 20
# By the names of the exceptions, as some belong to whichever HTTP library pooch brings.
_CAUSES = {
    "the download was cut short": {"ChunkedEncodingError", "ConnectionResetError", "ConnectionAbortedError"},
    "the server did not answer in time": {"Timeout", "ReadTimeoutError"},
    "no secure connection could be made": {"SSLError"},
    "the server's name was not found, so this machine may be offline": {"gaierror"},
}


def _download(pinned: list[PinnedFile], base_url: str, cache: Path) -> list[Path]:
    """Each file of `pinned` under `cache`, downloaded unless it is there and intact."""
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(cache, error) from None
    if not base_url.startswith(("http://", "https://")):
        raise InputError(f"--base-url {base_url} is no web address. For a folder, pass --from.")
    store = pooch.Pooch(cache, base_url.rstrip("/") + "/", {file.path: file.sha256 for file in pinned})
    paths = []
    for file in pinned:
        url = store.get_url(file.path)
        try:
            path = Path(store.fetch(file.path, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_S)))
            # pooch has checked a hash, but knows nothing of content.
            if not (file.sha256 or file.matches(path)):
                path.unlink()
                raise ValueError
            paths.append(path)
        except OSError as error:
            # What `requests` raises is an OSError too, and differs from the disk's by its `response`.
            if not hasattr(error, "response"):
                raise _unwritable(cache, error) from None
            raise InputError(
                f"Cannot download {url}: {_cause(error)}. Try again, or get the files another way and pass "
                "their folder as --from FOLDER. `dcenv fetch NAME --list` prints a recipe's addresses."
            ) from None
        except ValueError:
            raise InputError(
                f"{url} does not have its pinned {file.pin}, and was not kept. The server, or a proxy on "
                "the way, sent another file or only part of it. Try again later, or pass another --base-url."
            ) from None
    return paths


def _unwritable(cache: Path, error: OSError) -> InputError:
    advice = "Free some space, or pass" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Pass"
    return InputError(
        f"Cannot keep downloads in {cache}: {error.strerror or error}. {advice} another --cache."
    )


def _cause(error: OSError) -> str:
    if (response := getattr(error, "response", None)) is not None and not response.ok:
        return f"the server answered {response.status_code} {response.reason}".rstrip()
    chain: list[BaseException] = [error]
    while earlier := chain[-1].__cause__ or chain[-1].__context__:
        chain.append(earlier)
    raised = {kind.__name__ for link in chain for kind in type(link).__mro__}
    for cause, names in _CAUSES.items():
        if names & raised:
            return cause
    if isinstance(chain[-1], OSError) and chain[-1].strerror:
        return f"no connection ({chain[-1].strerror}), so the server may be down or this machine offline"
    return str(error).rstrip(".")


def _find(pinned: list[PinnedFile], folder: Path) -> list[Path]:
    """Each file of `pinned`, by its name and content, anywhere under `folder`."""
    if not folder.is_dir():
        raise InputError(f"--from {folder} is not a folder.")
    paths = []
    for file in pinned:
        name = PurePosixPath(file.path).name
        named = sorted(path for path in folder.rglob(glob.escape(name)) if path.is_file())
        intact = next(filter(file.matches, named), None)
        if intact is None:
            problem = f"{folder} has no {name}"
            if len(named) == 1:
                problem = f"{named[0]} does not have its pinned {file.pin}"
            elif named:
                problem += f" with the pinned {file.pin} of {file.path}"
            raise InputError(f"{problem}. Download it unchanged from {BASE_URL}/{file.path}")
        paths.append(intact)
    return paths


BASE_URL = "https://raw.githubusercontent.com"
# The rest of an import's notes advise on options, which a recipe has settled.
_CHANGES = (
    "Filled",
    "Left a gap",
    "Moved",
    "Multiplied",
    "Scaled",
    "Replaced",
    "Resampled",
    "Dropped",
    "Cut",
)


def obtain(
    files: Sequence[PinnedFile | RegionFile],
    folder: str | Path | None,
    base_url: str,
    cache: str | Path | None,
) -> list[Path]:
    """Where each file lies, checked: under `folder` if it is given, and else downloaded into `cache`."""
    pinned = [
        file
        if isinstance(file, PinnedFile)
        else PinnedFile.model_validate({"path": file.path, "sha256": file.sha256})
        for file in files
    ]
    if folder is None:
        return _download(pinned, base_url, Path(cache or pooch.os_cache("dcenv")).expanduser())
    return _find(pinned, Path(folder).expanduser())


def fetch(
    name: str | Path = "three-regions",
    out: str | Path | None = None,
    *,
    folder: str | Path | None = None,
    base_url: str = BASE_URL,
    cache: str | Path | None = None,
) -> pd.DataFrame:
    """Build a scenario of measured data in `out` (its name, if not given), and return its series.

    `name` is three-regions, four-grids, burstgpt, us-fleet, world-fleet, flexible, or the path of a recipe.
    The files come from `folder` if it is given. Otherwise they are downloaded once into `cache`.
    `attrs["notes"]` says what was filled and changed.
    """
    recipe = read_recipe(name)
    target = Path(Path(name).stem if out is None else out).expanduser()
    _refuse_taken(target, [SPEC_NAME, _TRACES_NAME])
    get = partial(obtain, folder=folder, base_url=base_url, cache=cache)
    paths = get(list(recipe.files.values()))
    try:
        with staged(target) as scratch:
            spec_path = scratch / SPEC_NAME
            spec_path.write_text(recipe.scenario, "utf-8")
            try:
                series = (
                    three_regions.build(paths, spec_path)
                    if recipe.step
                    else _imported(recipe, paths, spec_path, get)
                )
            except InputError as error:
                raise InputError(f"{name}: {str(error).replace(str(spec_path), 'scenario')}") from None
            _refuse_taken(
                target, [path.relative_to(scratch) for path in scratch.rglob("*") if path.is_file()]
            )
            series.attrs |= {"folder": str(target), "description": read_spec(spec_path).description}
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror}. Pass another --out.") from None
    for note in series.attrs["notes"]:
        logging.getLogger("dcenv").info("%s", note)
    return series


def _refuse_taken(folder: Path, names: Sequence[str | Path]) -> None:
    for taken in filter(Path.exists, (folder / name for name in names)):
        raise InputError(
            f"{taken} is already there, and was left as it is. Remove it, or pass another --out."
        )


def _imported(
    recipe: Recipe, paths: list[Path], spec_path: Path, get: Callable[..., list[Path]]
) -> pd.DataFrame:
    read_spec(spec_path)
    parts, notes = [], []
    with tempfile.TemporaryDirectory() as copies:
        files = {
            name: _mended(file, path, Path(copies, str(number)))
            for number, ((name, file), path) in enumerate(zip(recipe.files.items(), paths, strict=True))
        }
        for one in recipe.imports:
            try:
                options = recipe.options(one)
                if one.kind == REGION:
                    part = import_region(one.zone, spec_path, options, get)
                else:
                    part = import_series(one.kind, files[one.file], spec_path, one.series, **options)
            except InputError as error:
                raise InputError(f"importing {one.label}: {error}") from None
            notes += [f"{one.label}: {note}" for note in part.attrs.pop("notes") if note.startswith(_CHANGES)]
            parts += [part] * (one.kind != CALLS)
        if recipe.rhythms:
            parts += import_rhythms(recipe.rhythms, spec_path, Path(copies))
    series = parts[0]
    for part in parts[1:]:
        series = part.combine_first(series)
    series.attrs["notes"] = notes
    return series


def _mended(file: PinnedFile, path: Path, folder: Path) -> Path:
    """The file, or a copy of it in `folder` with the recipe's repairs."""
    if not (file.unquote_lines or file.drop_lines or file.zero_below or file.hours_from):
        return path
    lines = read_text(path).splitlines()
    if file.unquote_lines:
        lines = [line.removeprefix('"').removesuffix('"').replace('""', '"') for line in lines]
    folder.mkdir()
    copy, dropped = folder / path.name, tuple(file.drop_lines)
    copy.write_text("".join(f"{line}\n" for line in lines if not line.startswith(dropped)), "utf-8")
    if file.zero_below or file.hours_from:
        table = read_table(copy, [*file.zero_below, *file.hours_from])
        cells = pd.DataFrame({name: table.text(name) for name in table.columns})
        for name, least in file.zero_below.items():
            column = table.require(name)
            cells.loc[table.numbers(column, allow_missing=True) < least, column] = "0"
        if file.hours_from:
            parts = [table.numbers(table.require(name)) * hours for name, hours in file.hours_from.items()]
            cells["hours"] = sum(parts)
        cells.to_csv(copy, index=False)
    return copy
