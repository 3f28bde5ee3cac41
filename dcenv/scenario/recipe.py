"""A recipe: the pinned files, imports and fleet that `fetch` builds a scenario from. It holds no code."""

import hashlib
import tomllib
from datetime import date
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pooch
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from dcenv.model.errors import InputError, suggest
from dcenv.scenario.import_options import ImportOptions
from dcenv.scenario.spec_file import read_fields, recipe_files
from dcenv.tables import read_table

TRACES_NAME = "traces.csv"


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


class Import(BaseModel):
    """Its other keys are the options of `dcenv import`."""

    model_config = ConfigDict(extra="allow")

    kind: str
    file: str
    series: str = Field(alias="as")

    @model_validator(mode="after")
    def _has_known_options(self) -> Self:
        ImportOptions.parse(self.model_extra or {})
        return self


class Recipe(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal[1]
    scenario: str
    files: dict[str, PinnedFile] = Field(min_length=1)
    imports: list[Import] = []
    first_day: date | None = None
    last_day: date | None = None
    step: Literal["three-regions"] | None = None

    @field_validator("scenario")
    @classmethod
    def _names_its_traces(cls, text: str) -> str:
        if tomllib.loads(text).get("traces") != TRACES_NAME:
            raise ValueError(f'it must have traces = "{TRACES_NAME}"')
        return text

    @model_validator(mode="after")
    def _imports_its_files(self) -> Self:
        if bool(self.imports) == bool(self.step):
            raise ValueError("a recipe needs either [[imports]] or a step")
        for one in self.imports:
            if one.file not in self.files:
                raise ValueError(f"{one.series} reads {one.file!r}, which is not under [files]")
        return self

    def options(self, one: Import) -> dict[str, Any]:
        return {"first_day": self.first_day, "last_day": self.last_day} | (one.model_extra or {})


def read_recipe(source: str | Path) -> Recipe:
    """A shipped recipe by its name, or any by its path."""
    shipped = recipe_files()
    path = shipped.get(str(source), Path(source).expanduser())
    if not path.is_file():
        raise InputError(
            f"There is no scenario or recipe file {str(source)!r} to fetch. {suggest(str(source), shipped)}"
        )
    try:
        recipe = Recipe.model_validate(read_fields(path))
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
