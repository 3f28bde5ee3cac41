"""A scenario with some of its numbers changed, exactly as if its file had been edited."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import ValidationError

from dcenv.evaluation.paths import EVERY, SpecPath, find_path, number_at, with_number
from dcenv.evaluation.scaling import (
    DEMAND,
    POOLS,
    checked_factor,
    find_scale,
    is_scale,
    scale_paths,
    with_scaled_series,
)
from dcenv.model.errors import InputError
from dcenv.model.scenario import Scenario
from dcenv.model.schema import SERIES
from dcenv.model.spec import Site, Spec
from dcenv.scenario.generator import site_settings
from dcenv.scenario.loading import assembled, recorded
from dcenv.scenario.spec_file import Findings, read_spec, validated
from dcenv.scenario.traces_file import Recording


def edited(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """The scenario with each path set to its value: a number, its text, or None to leave the key out.

    Keys are set first, and the series are loaded or generated under them. Then the `scale.` paths multiply
    the result. It raises `InputError` for an unknown path, and for a value that breaks a rule.
    """
    spelled = dict(zip(changes, spelling_of(scenario, changes), strict=True))
    values = {spelled[path]: as_number(value) for path, value in changes.items()}
    try:
        keys = {path: value for path, value in values.items() if not is_scale(path)}
        factors = {p: checked_factor(v) for p, v in values.items() if is_scale(p) and v is not None}
        result = _with_keys(scenario, keys) if keys else scenario
        result = with_scaled_series(result, factors) if factors else result
        result = _with_pools_times(result, factors[DEMAND]) if DEMAND in factors else result
        _ = result.fleet
        _refuse_jobs_that_fit_nowhere(result)
    except InputError as error:
        given = ", ".join(f"{path} = {'none' if one is None else one}" for path, one in values.items())
        raise InputError(f"With {given}: {error}") from None
    return result


def spelling_of(scenario: Scenario, paths: Iterable[str], others: Iterable[str] = ()) -> list[str]:
    """Each path as the scenario spells it. The error for an unknown one may offer one of `others`."""
    spec, spelled = scenario.spec, dict[str, str]()
    for path in paths:
        known = [*others, *scale_paths(spec)]
        text = find_scale(spec, path) if is_scale(path) else find_path(spec, path, known).text
        if text in spelled:
            raise InputError(f"{spelled[text]!r} and {path!r} are the same number. Give only one of them.")
        spelled[text] = path
    return list(spelled)


def values_of(scenario: Scenario, path: str) -> set[float | None]:
    """What the scenario has at a path. With a `*`, there may be several values."""
    if is_scale(path):
        return {1.0}
    spec = _origin_of(scenario).spec
    return {number_at(spec, steps) for steps in find_path(spec, path).places}


def is_whole(scenario: Scenario, path: str) -> bool:
    """Whether a path takes only whole numbers."""
    return not is_scale(path) and find_path(scenario.spec, path).whole


def as_number(value: Any) -> Any:
    """Text or a NumPy number as Python's own. Anything else is left for the scenario's rules to refuse."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return value


@dataclass(eq=False)
class _Origin:
    """How a scenario's series follow from its spec."""

    spec: Spec
    """As it was written. A loaded scenario's generator says only what it came to supply."""
    path: Path
    loads_again: bool
    """False if the series were given in memory, or are no longer what the files and the generator give."""
    recordings: dict[int, Recording | None] = field(default_factory=dict)
    """The traces file, by `slot_minutes`: no other number changes how it is read."""
    warned: set[str] = field(default_factory=set)

    def load(self, spec: Spec) -> tuple[Scenario, list[str]]:
        """The scenario under `spec`, and the warnings that it has not given before."""
        findings, recordings = Findings(), dict(self.recordings)
        if spec.slot_minutes not in recordings:
            generated = None in recordings.values()
            recordings[spec.slot_minutes] = None if generated else recorded(self.path, spec, findings)
        scenario = assembled(self.path, spec, recordings[spec.slot_minutes], findings)
        _raise_first(findings)
        new = [text for text in findings.warnings if text not in self.warned]
        self.recordings, self.warned = recordings, self.warned | set(new)
        return scenario, new


_ORIGINS = WeakKeyDictionary[Scenario, _Origin]()


def _origin_of(scenario: Scenario) -> _Origin:
    if scenario not in _ORIGINS:
        _ORIGINS[scenario] = _find_origin(scenario)
    return _ORIGINS[scenario]


def _find_origin(scenario: Scenario) -> _Origin:
    """A `Scenario` may have been changed since it was loaded, so loading must be seen to give it again."""
    spec, path = scenario.spec, scenario.files[0] if scenario.files else Path(scenario.name)
    origins = []
    if scenario.files:
        with suppress(InputError):
            origins.append(
                _Origin(spec.model_copy(update={"generator": read_spec(path).generator}), path, True)
            )
        origins.append(_Origin(spec, path, True))
    if spec.generator:
        origins.append(_Origin(spec, path, True, {spec.slot_minutes: None}))
    for origin in origins:
        with suppress(InputError):
            if (origin.spec.generator or spec.traces) and origin.load(origin.spec)[
                0
            ].digest() == scenario.digest():
                return origin
    return _Origin(spec, path, False)


def _with_keys(scenario: Scenario, values: dict[str, Any]) -> Scenario:
    origin = _origin_of(scenario)
    spec = _edited_spec(origin, [(find_path(origin.spec, path), value) for path, value in values.items()])
    if not origin.loads_again:
        return _with_given_series(scenario, spec)
    loaded, warnings = origin.load(spec)
    for warning in warnings:
        logging.getLogger("dcenv").warning("%s", warning)
    # Where no series changed, every value shares the one copy of them.
    same = replace(loaded, spec=scenario.spec).digest() == scenario.digest()
    return replace(loaded, traces=(scenario if same else loaded).traces, files=scenario.files)


def _edited_spec(origin: _Origin, values: list[tuple[SpecPath, Any]]) -> Spec:
    # A site's own value goes after every site's, and so replaces it.
    values = sorted(values, key=lambda one: -one[0].text.split(".").count(EVERY))
    changes = [(steps, value) for path, value in values for steps in path.places]
    fields = origin.spec.model_dump()
    for steps, value in changes:
        if steps[0] != "generator":
            fields = with_number(fields, steps, value)
    spec = _valid(fields, origin.path)
    if not (changes := [change for change in changes if change[0][0] == "generator"]):
        return spec
    if spec.generator is None:
        raise InputError(f"{spec.name} has no generator. A path such as scale.demand multiplies a series.")
    plants = site_settings(spec, spec.generator)
    for steps, value in changes:
        site = str(steps[2]) if steps[1] == "sites" and value is not None else ""
        if site and site not in fields["generator"]["sites"]:
            # The site keeps the climate and the plant that it had. Beside a traces file it had no plant.
            plant = fields["generator"]["sites"][site] = plants[site].model_dump()
            plant["renewable_kw"] *= origin.recordings.get(origin.spec.slot_minutes) is None
        fields = with_number(fields, steps, value)
    return _valid(fields, origin.path)


def _valid(fields: dict[str, Any], path: Path) -> Spec:
    try:
        return Spec.model_validate(fields)
    except ValidationError:
        validated(fields, path, findings := Findings())
        _raise_first(findings)
        raise


def _raise_first(findings: Findings) -> None:
    """Without the advice to run `dcenv check`, which would find nothing wrong with the file."""
    if findings.errors:
        raise InputError(findings.errors[0])


def _with_given_series(scenario: Scenario, spec: Spec) -> Scenario:
    """The series stay. One that equals its site's key throughout, as a stand-in does, follows the key."""
    if (spec.slot_minutes, spec.generator) != (scenario.spec.slot_minutes, scenario.spec.generator):
        raise InputError(
            f"The series of {spec.name} were given in memory, or changed after they were loaded, so they "
            "cannot be made again under another generator or slot length. Give the scenario's file instead."
        )
    blocks: dict[str, Any] = {}
    for kind in SERIES.values():
        if (
            kind.otherwise in Site.model_fields
            and (block := getattr(scenario.traces, kind.field)) is not None
        ):
            old, new = (
                np.array([[getattr(s, kind.otherwise)] for s in one.sites]) for one in (scenario.spec, spec)
            )
            if (old != new).any():
                blocks[kind.field] = np.where((block == old).all(axis=(0, 2))[:, None], new, block)
    return replace(scenario, spec=spec, traces=replace(scenario.traces, **blocks))


def _refuse_jobs_that_fit_nowhere(scenario: Scenario) -> None:
    """A smaller pool can leave one, which would hold up its class for good."""
    if (jobs := scenario.jobs) is None:
        return
    fleet = scenario.fleet
    most = (fleet.class_allowed * fleet.training_gpus[:, None]).max(axis=0)[jobs.work]
    for at in np.flatnonzero(jobs.gpus > most)[:1]:
        raise InputError(
            f"training {fleet.classes[jobs.work[at]]!r} has a job of {jobs.gpus[at]:g} GPUs, and its largest "
            f"pool would have {most[at]:g}. Keep the pools larger, as scale.training does."
        )


def _with_pools_times(scenario: Scenario, factor: float) -> Scenario:
    fields = scenario.spec.model_dump()
    for site in fields["sites"]:
        site |= {pool: round(site[pool] * factor) for pool in POOLS}
    return replace(scenario, spec=_valid(fields, Path(scenario.name)))
