"""What a sizing is asked, checked before anything runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from dcenv.evaluation.editing import as_number, edited, is_whole, spelling_of
from dcenv.evaluation.sizing.periods import Period, halves, period_of, usual_warm_up
from dcenv.evaluation.sizing.scoring import RATES
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError, suggest
from dcenv.model.options import NOT_FOR_SIZING, Options
from dcenv.model.scenario import Scenario

_USUAL_REPEATS = 4

Find = str | dict[str, Sequence[Any]]


@dataclass(frozen=True, eq=False)
class SizingQuestion:
    scenario: Scenario
    options: Options
    path: str
    safe: float
    hoped: float
    whole: bool
    tolerance: float
    rates: tuple[str, ...]
    """Those of `RATES` that must keep ε."""
    warm_up: int
    train: Array
    search: Period
    later: Period
    _edited: dict[float, Scenario] = field(default_factory=dict)

    def at(self, value: float) -> Scenario:
        if value not in self._edited:
            self._edited[value] = _at(self.scenario, self.options, self.path, value)
        return self._edited[value]

    @property
    def firm_site(self) -> str | None:
        """Where the path is a `firm_kw`, its site's name, or `*`."""
        return _firm_site(self.path)

    def judged_calls(self, scenario: Scenario) -> Array:
        """Which of the scenario's calls count. For a site's `firm_kw`, others' would water its rate down."""
        return _judged_calls(scenario, self.path)


def _firm_site(path: str) -> str | None:
    table, _, rest = path.partition(".")
    site, _, key = rest.rpartition(".")
    return site if (table, key) == ("sites", "firm_kw") else None


def _judged_calls(scenario: Scenario, path: str) -> Array:
    sites, site = scenario.fleet.sites, _firm_site(path)
    at = np.zeros(0, int) if scenario.calls is None else scenario.calls.site
    return at == sites.index(site) if site in sites else at >= 0


def posed(
    scenario: Scenario,
    find: Find,
    given: dict[str, Any],
    judge: str | Sequence[str] | None,
    repeats: int | None,
    tolerance: float,
    warm_up: int | None,
) -> SizingQuestion:
    options = Options.parse(given)
    for name in NOT_FOR_SIZING:
        if getattr(options, name) != getattr(Options(), name):
            raise InputError(
                f"size takes no {name}: it searches the earlier test days, and reports the later."
            )
    for flag, count, least in (("--repeats", repeats, 1), ("--warm-up", warm_up, 0)):
        if count is not None and not (isinstance(count, int | np.integer) and count >= least):
            raise InputError(f"{flag} is {count!r}; it must be a whole number, {least} or more.")
    if not (isinstance(tolerance, float | np.floating) and 0 < tolerance < 1):
        raise InputError(f"--tolerance is {tolerance!r}; it must be a share between 0 and 1, such as 0.01.")
    written, safe, hoped = _parsed(find)
    [path], rates = spelling_of(scenario, [written]), _rates(judge)
    ends = {value: _at(scenario, options, path, value) for value in (safe, hoped)}
    first = ends[safe]
    first = replace(first, calls=first.calls and first.calls[_judged_calls(first, path)])
    if len({(one.date_of(0), one.days) for one in ends.values()}) > 1:
        raise InputError(f"{path} changes which days there are, so its values cannot be compared. Use sweep.")
    splits = [options.days_of(one) for one in ends.values()]
    test = range(splits[0].test[0], splits[0].test[-1] + 1)
    if len(test) < 2:
        raise InputError("size needs one test day to search on and one to report on. Raise --test-days.")
    if warm_up is None or not first.spec.carry_over:
        warm_up = max(map(usual_warm_up, ends.values()))
    # Days that warm a run up are planned too, so no policy may learn from them.
    train = np.arange(max(min(len(one.train) for one in splits) - warm_up, 0))
    parts = dict(zip(("search", "later"), halves(first, test), strict=True))
    called = any(period_of(first, name, days, 1, 0, False).calls for name, days in parts.items())
    search, later = (
        period_of(
            first, name, days, repeats or (_USUAL_REPEATS if called else 1), warm_up, rates == ("call",)
        )
        for name, days in parts.items()
    )
    whole = is_whole(scenario, path)
    safe, hoped = (int(end) if whole else float(end) for end in (safe, hoped))
    question = SizingQuestion(
        scenario, options, path, safe, hoped, whole, tolerance, rates, warm_up, train, search, later, ends
    )
    if (question.firm_site or (judge and "call" in rates)) and not search.calls:
        raise InputError(
            f"{scenario.name} has no call to search on: none ends from {first.date_of(test[0])}, its first "
            f"test day, to {first.date_of(test[-2])}, its last but one. Raise --test-days, or add calls with "
            "`dcenv import calls`."
        )
    return question


def _at(scenario: Scenario, options: Options, path: str, value: float) -> Scenario:
    """A stretch of joined days is cut out of a longer life, so nothing falls due at its end."""
    changed = edited(scenario, {path: value})
    return replace(options, open_end=options.open_end or changed.spec.carry_over).apply(changed)


def _parsed(find: Find) -> tuple[str, float, float]:
    path, ends = "", list[Any]()
    if isinstance(find, str):
        path, _, span = find.rpartition("=")  # a site's name may hold the sign, and no value does
        ends = span.split("..") if "..." not in span else []
    elif isinstance(find, dict) and len(find) == 1:
        [(path, pair)] = find.items()
        ends = list(pair) if np.ndim(pair) == 1 else []
    ends = [as_number(end) for end in ends]
    if not path.strip() or len(ends) != 2 or not all(isinstance(e, Real) and math.isfinite(e) for e in ends):
        raise InputError(
            f"--find {find}: write PATH=SAFE..HOPED with two numbers, as in sites.texas.firm_kw=2600..0."
        )
    if ends[0] == ends[1]:
        raise InputError(f"--find {find}: SAFE and HOPED are the same. To run one value, use sweep.")
    return path.strip(), ends[0], ends[1]


def _rates(judge: str | Sequence[str] | None) -> tuple[str, ...]:
    names = [
        name for part in ([judge] if isinstance(judge, str) else judge or ()) for name in part.split(",")
    ]
    chosen = set()
    for name in names:
        if (rate := name.strip().lower().removeprefix("violation_").removesuffix("s")) not in RATES:
            raise InputError(f"--judge has no rate {name!r}. {suggest(name, RATES)}")
        chosen.add(rate)
    return tuple(name for name in RATES if name in chosen or not chosen)
