"""How an option is declared, and the two groups of them that policies and scenarios read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

from dcenv.model.errors import InputError, suggest


class Limit(NamedTuple):
    """Completes "it must be ..."."""

    text: str
    holds: Callable[[Any], bool]


AMOUNT = Limit("a number, 0 or more", lambda value: 0 <= value < math.inf)
NOT_NEGATIVE = Limit("0 or more", lambda value: value >= 0)
COUNT = Limit("1 or more", lambda value: value >= 1)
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


released_option = partial(option, kw_only=False)
"""An option that a release took by position. One more of these would move those after it."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class OptionGroup:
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
class Settings(OptionGroup):
    """What a run asks of every policy."""

    epsilon: float = released_option(0.1, "The violation rate that a policy may have.", _SHARE, sweep="ε")
    seed: int = released_option(
        0, "Seeds the networks, the queues and a shuffled split.", NOT_NEGATIVE, sweep="seed"
    )
    samples: int | None = released_option(
        None, "Past errors for drcc, redro and cvar-djcc.", COUNT, sweep="samples"
    )
    solver: str = released_option("highs", "highs uses Clarabel for cones.", choices=("highs", "gurobi"))
    exact: bool = released_option(False, "Solve for whole instances exactly, and not by rounding.")
    time_limit: float = released_option(
        60.0, "Seconds for one exact solve.", Limit("above 0", lambda s: s > 0)
    )


@dataclass(frozen=True)
class ScenarioTerms(OptionGroup):
    """Changes to the scenario."""

    carbon_price: float | None = released_option(
        None, "Price of a kg of carbon, at every site.", AMOUNT, sweep="price of a kg of carbon"
    )
    ttft_slack: float | None = released_option(
        None, "Seconds added to the limits on the first and the last token.", AMOUNT, sweep="TTFT slack, s"
    )
    slo_percentile: float | None = released_option(
        None, "Hold this share of requests within the SLO, not the mean.", _TAIL, sweep="SLO percentile"
    )
    battery_scale: float | None = released_option(
        None, "Multiply each battery's capacity and power.", AMOUNT, sweep="battery size, as a multiple"
    )
    battery_kwh: float | None = released_option(
        None, "Scale each battery to this capacity.", AMOUNT, sweep="battery size, kWh"
    )
    capacity_model: str | None = released_option(
        None,
        "Where a config with a profile gets its capacity; by default, from the profile.",
        sweep="capacity model",
        choices=("profile", "mm1"),
    )
    open_end: bool = option(False, "End a joined run like any day: nothing falls due, and no policy is told.")
