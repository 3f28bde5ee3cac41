"""The paths that multiply series: `scale.renewable:texas`, `scale.price` and `scale.demand`."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from dcenv.evaluation.paths import nearest
from dcenv.model import limits
from dcenv.model.errors import InputError
from dcenv.model.names import fold
from dcenv.model.scenario import Scenario
from dcenv.model.schema import SERIES
from dcenv.model.spec import Spec
from dcenv.scenario.series import Catalog

SCALE = "scale."
DEMAND = f"{SCALE}demand"
POOLS = ("training_gpus", "inference_gpus")


def scale_paths(spec: Spec) -> dict[str, list[str]]:
    """Each path, with the series that it multiplies."""
    catalog = Catalog(spec)
    paths = {DEMAND: [*catalog.by_kind["training"], *catalog.by_kind["inference"]]}
    paths |= {SCALE + kind: names for kind, names in catalog.by_kind.items()}
    return paths | {SCALE + name: [name] for name in catalog.names}


def is_scale(path: str) -> bool:
    return fold(path).startswith(SCALE)


def find_scale(spec: Spec, written: str) -> str:
    """The path in the scenario's own spelling."""
    known = {fold(path): path for path in scale_paths(spec)}
    kind, colon, name = written.removesuffix(":*").partition(":")
    if path := known.get(fold(kind.replace("-", "_") + colon + name)):
        return path
    raise InputError(
        f"Cannot vary {written!r}: the scenario has no such series. "
        f"Did you mean {nearest(written, known.values())!r}?"
    )


def checked_factor(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= limits.MAGNITUDE:
        raise InputError("A series is multiplied by a number, 0 or more.")
    return float(value)


def with_scaled_series(scenario: Scenario, factors: Mapping[str, float]) -> Scenario:
    """Each series, and each forecast of it, times the factor of every path that names it.

    Whole jobs keep their sizes, and are thinned or repeated as in a surge.
    """
    traces, catalog, paths = scenario.traces, Catalog(scenario.spec), scale_paths(scenario.spec)
    by_series = dict.fromkeys(catalog.names, 1.0)
    for path, factor in factors.items():
        _refuse_absent(scenario, catalog, path, paths[path])
        for name in paths[path]:
            by_series[name] *= factor
    for site in scenario.spec.sites:
        if site.market == "realtime" and traces.realtime_price is not None:  # a price and its forecast
            pair = f"price:{site.name}", f"realtime_price:{site.name}"
            by_series |= dict.fromkeys(pair, by_series[pair[0]] * by_series[pair[1]])
    blocks, by_kind = {}, {}
    for kind, one in SERIES.items():
        by_kind[kind] = np.array([by_series[name] for name in catalog.by_kind[kind]])
        if (block := getattr(traces, one.field)) is None:
            continue
        if one.otherwise in SERIES:  # a site with no real-time price settles at its price, however scaled
            stand_in = getattr(traces, SERIES[one.otherwise].field)
            follows = ((block == stand_in) | np.isnan(block)).all(axis=(0, 2))
            follows &= [site.market != "realtime" for site in scenario.spec.sites]
            by_kind[kind] *= np.where(follows, by_kind[one.otherwise], 1)
        if (by_kind[kind] != 1).any():
            blocks[one.field] = block * by_kind[kind][:, None]
            _refuse_impossible(blocks[one.field], catalog.by_kind[kind], one.least)
    forecasts = {
        name: one * by_series.get(_foretold(name, by_series), 1) for name, one in traces.forecasts.items()
    }
    scaled = replace(scenario, traces=replace(traces, forecasts=forecasts, **blocks))
    if (jobs := scenario.jobs) is None or ((times := by_kind["training"][jobs.work]) == 1).all():
        return scaled
    if times.sum() > limits.JOBS:
        raise InputError(
            f"That makes {times.sum():,.0f} jobs; the limit is {limits.JOBS:,}. Choose a smaller factor."
        )
    return scaled.with_jobs(jobs.repeated(times))


def _foretold(forecast: str, series: Mapping[str, float]) -> str:
    """A name or a label may itself hold colons, so the longest series that fits is taken."""
    name = forecast.removeprefix("forecast:")
    while (name := name.rpartition(":")[0]) and name not in series:
        pass
    return name


def _refuse_absent(scenario: Scenario, catalog: Catalog, path: str, names: list[str]) -> None:
    wanted = set(names)
    for kind, own in catalog.by_kind.items():
        block = getattr(scenario.traces, SERIES[kind].field)
        if block is not None and np.nan_to_num(block[:, [name in wanted for name in own]]).any():
            return
    raise InputError(
        f"{scenario.name} has no {path.removeprefix(SCALE)} to multiply: it is absent, or 0 throughout. "
        "Add the series, or vary a key of the scenario."
    )


def _refuse_impossible(block: np.ndarray, names: list[str], least: float) -> None:
    rules = {f"below {least:g}": block < least, f"beyond {limits.MAGNITUDE:g}": abs(block) > limits.MAGNITUDE}
    for rule, broken in rules.items():
        if broken.any():
            name, value = names[broken.any(axis=(0, 2)).argmax()], block[broken][0]
            raise InputError(f"{name} would reach {value:g}, and cannot be {rule}. Choose another factor.")
