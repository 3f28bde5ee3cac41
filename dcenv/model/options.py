"""The options of a run. Keywords, flags, `--vary`, `run.json` and the reference come from these fields."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial, wraps
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from dcenv.model.errors import InputError, suggest
from dcenv.model.splits import SPLITS, TrainTestSplit, split_days

if TYPE_CHECKING:
    from dcenv.model.scenario import Scenario

DEFAULT_POLICIES = "ulro-box,aro-box,forecast,oracle"


class Limit(NamedTuple):
    """Completes "it must be ..."."""

    text: str
    holds: Callable[[Any], bool]


_AMOUNT = Limit("a number, 0 or more", lambda value: 0 <= value < math.inf)
_NOT_NEGATIVE = Limit("0 or more", lambda value: value >= 0)
_COUNT = Limit("1 or more", lambda value: value >= 1)
_SHARE = Limit("a fraction strictly between 0 and 1", lambda value: 0 < value < 1)
_TAIL = Limit(f"{_SHARE.text}, such as 0.99", _SHARE.holds)


def option(
    default: Any,
    help: str,
    limit: Limit | None = None,
    *,
    sweep: str = "",
    choices: tuple = (),
    kw_only: bool = True,
) -> Any:
    """`sweep` is the caption of the option's axis in a sweep. An option without one cannot be varied."""
    about = {"help": help, "limit": limit, "sweep": sweep, "choices": choices}
    return field(default=default, metadata=about, kw_only=kw_only)


_released = partial(option, kw_only=False)
"""An option that a release took by position. One more of these would move those after it."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class _OptionGroup:
    def __post_init__(self) -> None:
        for one in fields(self):
            value, limit, choices = getattr(self, one.name), one.metadata["limit"], one.metadata["choices"]
            if choices and value not in (*choices, one.default):
                raise InputError(f"Unknown {one.name} {value!r}. {suggest(value, choices)}")
            if limit and value is not None and not limit.holds(value):
                raise InputError(f"{flag(one.name)} is {value}; it must be {limit.text}.")

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(one.name for one in fields(cls))


@dataclass(frozen=True)
class Settings(_OptionGroup):
    """What a run asks of every policy."""

    epsilon: float = _released(0.1, "The violation rate that a policy may have.", _SHARE, sweep="ε")
    seed: int = _released(
        0, "Seeds the networks, the queues and a shuffled split.", _NOT_NEGATIVE, sweep="seed"
    )
    samples: int | None = _released(
        None, "Past errors for drcc, redro and cvar-djcc.", _COUNT, sweep="samples"
    )
    solver: str = _released("highs", "highs uses Clarabel for cones.", choices=("highs", "gurobi"))
    exact: bool = _released(False, "Solve for whole instances exactly, and not by rounding.")
    time_limit: float = _released(60.0, "Seconds for one exact solve.", Limit("above 0", lambda s: s > 0))


@dataclass(frozen=True)
class ScenarioTerms(_OptionGroup):
    """Changes to the scenario."""

    carbon_price: float | None = _released(
        None, "Price of a kg of carbon, at every site.", _AMOUNT, sweep="price of a kg of carbon"
    )
    ttft_slack: float | None = _released(
        None, "Seconds added to the limits on the first and the last token.", _AMOUNT, sweep="TTFT slack, s"
    )
    slo_percentile: float | None = _released(
        None, "Hold this share of requests within the SLO, not the mean.", _TAIL, sweep="SLO percentile"
    )
    battery_scale: float | None = _released(
        None, "Multiply each battery's capacity and power.", _AMOUNT, sweep="battery size, as a multiple"
    )
    battery_kwh: float | None = _released(
        None, "Scale each battery to this capacity.", _AMOUNT, sweep="battery size, kWh"
    )
    capacity_model: str | None = _released(
        None,
        "Where a config with a profile gets its capacity; by default, from the profile.",
        sweep="capacity model",
        choices=("profile", "mm1"),
    )


@dataclass(frozen=True)
class DayOptions(_OptionGroup):
    """Which days are tested."""

    test_days: int | None = _released(None, "How many days to test on. The default is 40% of them.")
    test_every: int = _released(1, "Run only one test day in this many. Avoid multiples of 7.", _COUNT)
    split: str = _released("time", "Test on the last days, or on days drawn at random.", choices=SPLITS)


@dataclass(frozen=True)
class SimulationOptions(_OptionGroup):
    """How a day is simulated."""

    engine: str = _released(
        "events", "How requests queue.", choices=("events", "analytic", "reference", "batching")
    )
    every_request: bool = _released(False, "Simulate every request, not a sample of each pool.")


@dataclass(frozen=True)
class WorkerOptions(_OptionGroup):
    """Where and how a run is carried out. None of these changes a number."""

    jobs: int = _released(1, "Local worker processes.", _COUNT)
    scheduler: str | None = _released(None, "Address of a Dask scheduler to run on.")
    timeout: float = _released(
        300.0, "Seconds until a policy's day counts as hung; 0 for never.", _NOT_NEGATIVE
    )
    fit_timeout: float = _released(3600.0, "The same for a policy's learning.", _NOT_NEGATIVE)
    resume: bool = _released(True, "Take up the finished days of an interrupted run.")
    progress: bool = _released(False, "Show progress bars. The commands always do.")


GROUPS: dict[str, type[_OptionGroup]] = {
    "Planning": Settings,
    "Scenario terms": ScenarioTerms,
    "Days": DayOptions,
    "Simulation": SimulationOptions,
    "Workers": WorkerOptions,
}


@dataclass(frozen=True)
class Options(WorkerOptions, SimulationOptions, DayOptions, ScenarioTerms, Settings):
    """Each is a keyword argument in Python (`test_days`), and a flag on the command line (`--test-days`)."""

    @classmethod
    def parse(cls, given: dict[str, Any]) -> "Options":
        """Check names, types and limits. Numbers may come as text."""
        for name in given:
            if name not in cls.names():
                raise InputError(f"Unknown option {name!r}. {suggest(name, cls.names())}")
        try:
            return TypeAdapter(cls).validate_python(given)
        except ValidationError as error:
            first = error.errors()[0]
            if not first["loc"]:  # past a limit
                raise first["ctx"]["error"] from None
            raise InputError(f"{flag(str(first['loc'][0]))} is {first['input']!r}: {first['msg']}.") from None

    def settings(self) -> Settings:
        return Settings(**{name: getattr(self, name) for name in Settings.names()})

    def apply(self, scenario: "Scenario") -> "Scenario":
        """The scenario under these terms. Raises if an SLO cannot be met under them."""
        adjusted = scenario.adjusted(**{name: getattr(self, name) for name in ScenarioTerms.names()})
        _ = adjusted.fleet
        return adjusted

    def days_of(self, scenario: "Scenario") -> TrainTestSplit:
        """The days to train and to test on. Those that `test_every` passes over are in neither."""
        if scenario.spec.carry_over and (self.split != "time" or self.test_every > 1):
            given = f"--split {self.split}" if self.split != "time" else f"--test-every {self.test_every}"
            raise InputError(
                f"{given} does not go with carry_over in {scenario.name}: each day starts where the day "
                "before ended, so the test days must be consecutive. Use --test-days to run fewer."
            )
        train, test = split_days(scenario.days, self.test_days, self.split, self.seed)
        if self.split == "time":  # these have not ended when the first test day is planned
            train = train[train < test[0] - scenario.spec.lead_days]
        return TrainTestSplit(train, test[:: self.test_every])

    def deciding(self) -> dict[str, Any]:
        """The options that can change a number."""
        return {name: value for name, value in vars(self).items() if name not in WorkerOptions.names()}


def _in_either_order(init: Callable[..., None]) -> Callable[..., None]:
    """The first release had no `capacity_model`, and the second has it before `test_days`. Both work."""
    at = Options.names().index("capacity_model")

    @wraps(init)
    def start(self: Options, *values: Any, **named: Any) -> None:
        # In the first order, `test_days` stands here as a number, and `split` two places on as text.
        here, _, two_on, *_ = *values[at:], None, None, None
        if isinstance(here, Real) or isinstance(two_on, str):
            values = (*values[:at], named.pop("capacity_model", None), *values[at:])
        init(self, *values, **named)

    return start


Options.__init__ = _in_either_order(Options.__init__)  # type: ignore[method-assign]

SWEEP_AXES = {one.name: one.metadata["sweep"] for one in fields(Options) if one.metadata["sweep"]}
