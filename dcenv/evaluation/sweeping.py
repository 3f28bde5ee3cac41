"""From what a sweep is asked to vary, options and paths alike, to the setup of each of its settings."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dcenv.evaluation.editing import as_number, edited, is_whole, spelling_of, values_of
from dcenv.evaluation.tasks import RunSetup
from dcenv.model.errors import InputError, suggest
from dcenv.model.options import SWEEP_AXES, Options
from dcenv.model.scenario import Scenario

Varied = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]


def sweep_setups(scenario: Scenario, vary: Varied, given: dict[str, Any]) -> tuple[list[RunSetup], list[str]]:
    """A setup for each distinct setting, and the names of what is varied. Every setting is checked here."""
    points = _points(scenario, vary)
    groups = list(dict.fromkeys(name for point in points for name in point))
    paths = [name for name in groups if name not in SWEEP_AXES]
    scenarios, setups = dict[tuple, Scenario](), dict[tuple, RunSetup]()
    for point in points:
        options = Options.parse(given | {name: point[name] for name in point if name in SWEEP_AXES})
        changes = {path: point[path] for path in paths if path in point}
        if (key := tuple(map(repr, changes.items()))) not in scenarios:
            scenarios[key] = edited(scenario, changes)
        shown = {path: _shown(scenario, path, changes) for path in paths}
        setup = RunSetup(options.apply(scenarios[key]), options, options.days_of(scenarios[key]), paths=shown)
        setups.setdefault((options, *shown.values()), setup)
    return list(setups.values()), groups


def _points(scenario: Scenario, vary: Varied) -> list[dict[str, Any]]:
    if isinstance(vary, Mapping):
        for name, values in vary.items():
            if isinstance(values, str) or not isinstance(values, Iterable):
                raise InputError(f"vary has {values!r} for {name!r}. Give a list of values.")
        vary = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    if not any(vary):
        raise InputError(
            "Nothing to vary. Give values, as in --vary epsilon=0.05,0.1 or --vary scale.demand=1,2. "
            f"A name is the path of a number in the scenario, or an option. {suggest('', SWEEP_AXES)}"
        )
    return [dict(zip(_spelled(scenario, point), point.values(), strict=True)) for point in vary]


def _spelled(scenario: Scenario, names: Iterable[str]) -> list[str]:
    """An option goes before a key of the same name."""
    options = {name: name.lower().replace("-", "_") for name in names}
    for name, option in options.items():
        if option in Options.names() and option not in SWEEP_AXES:
            raise InputError(
                f"Cannot vary {name!r}: it is an option of the whole run. {suggest('', SWEEP_AXES)}"
            )
    written = [name for name, option in options.items() if option not in SWEEP_AXES]
    paths = dict(zip(written, spelling_of(scenario, written, SWEEP_AXES), strict=True))
    return [paths.get(name, option) for name, option in options.items()]


def _shown(scenario: Scenario, path: str, changes: dict[str, Any]) -> float | None:
    """A path's value in the tables. A setting that does not name the path has the scenario's own."""
    value, *others = [as_number(changes[path])] if path in changes else values_of(scenario, path)
    if others:
        raise InputError(f"{path} has several values in the scenario, so give it one in every setting.")
    return None if value is None else int(value) if is_whole(scenario, path) else float(value)
