"""The options of a run. Keywords, flags, `--vary`, `run.json` and the reference come from these fields."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from numbers import Real
from typing import Any

from pydantic import TypeAdapter, ValidationError

from dcenv.model.errors import InputError, suggest
from dcenv.model.scenario import Scenario
from dcenv.model.settings import (
    COUNT,
    NOT_NEGATIVE,
    OptionGroup,
    ScenarioTerms,
    Settings,
    flag,
    option,
    released_option,
)
from dcenv.model.splits import SPLITS, TrainTestSplit, split_days

DEFAULT_POLICIES = "ulro-box,aro-box,forecast,oracle"
NOT_FOR_SIZING = ("test_every", "split", "baseline", "flows")


@dataclass(frozen=True)
class DayOptions(OptionGroup):
    """Which days are tested."""

    test_days: int | None = released_option(None, "How many days to test on. The default is 40% of them.")
    test_every: int = released_option(1, "Run only one test day in this many. Avoid multiples of 7.", COUNT)
    split: str = released_option("time", "Test on the last days, or on days drawn at random.", choices=SPLITS)


@dataclass(frozen=True)
class SimulationOptions(OptionGroup):
    """How a day is simulated."""

    engine: str = released_option(
        "events", "How requests queue.", choices=("events", "analytic", "reference", "batching")
    )
    every_request: bool = released_option(False, "Simulate every request, not a sample of each pool.")


@dataclass(frozen=True)
class WorkerOptions(OptionGroup):
    """Where and how a run is carried out. None of these changes a number."""

    jobs: int = released_option(1, "Local worker processes.", COUNT)
    scheduler: str | None = released_option(None, "Address of a Dask scheduler to run on.")
    timeout: float = released_option(
        300.0, "Seconds until a policy's day counts as hung; 0 for never.", NOT_NEGATIVE
    )
    fit_timeout: float = released_option(3600.0, "The same for a policy's learning.", NOT_NEGATIVE)
    resume: bool = released_option(True, "Take up the finished days of an interrupted run.")
    progress: bool = released_option(False, "Show progress bars. The commands always do.")


@dataclass(frozen=True)
class OutputOptions(OptionGroup):
    """What a run reports. None of these changes a number."""

    baseline: str | None = option(None, "State savings against this policy. It is run too, if not listed.")
    flows: bool = option(False, "Write flows.csv: each site's power, slot by slot.")


GROUPS: dict[str, type[OptionGroup]] = {
    "Planning": Settings,
    "Scenario terms": ScenarioTerms,
    "Days": DayOptions,
    "Simulation": SimulationOptions,
    "Outputs": OutputOptions,
    "Workers": WorkerOptions,
}


@dataclass(frozen=True)
class Options(OutputOptions, WorkerOptions, SimulationOptions, DayOptions, ScenarioTerms, Settings):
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

    def apply(self, scenario: Scenario) -> Scenario:
        """The scenario under these terms. Raises if an SLO cannot be met under them."""
        adjusted = scenario.adjusted(**{name: getattr(self, name) for name in ScenarioTerms.names()})
        _ = adjusted.fleet
        return adjusted

    def days_of(self, scenario: Scenario) -> TrainTestSplit:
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
        others = (*WorkerOptions.names(), *OutputOptions.names())
        return {name: value for name, value in vars(self).items() if name not in others}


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
