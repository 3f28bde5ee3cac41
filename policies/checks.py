"""What the built-in policies say of a bad setting, or of too few days."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from dcenv import MIN_EXAMPLES, InputError, SetupError, calibration_days_needed, training_days_needed


def require(policy: object, setting: str, rule: str, holds: Callable[[float], bool]) -> None:
    value: Any = getattr(policy, setting)
    if not (isinstance(value, Real) and math.isfinite(value) and holds(value)):  # type: ignore[arg-type]
        raise InputError(f"The setting {setting} is {value!r}; it must be {rule}.")


def require_count(policy: object, setting: str) -> None:
    require(policy, setting, "a whole number, 1 or more", lambda x: isinstance(x, Integral) and x >= 1)


def require_switch(policy: object, setting: str) -> None:
    require(policy, setting, "true or false", lambda x: x in (True, False))


def require_choice(policy: object, setting: str, *choices: str) -> None:
    if (value := getattr(policy, setting)) not in choices:
        raise InputError(f"The setting {setting} is {value!r}; it must be {' or '.join(map(repr, choices))}.")


def require_commitment(policy: object) -> None:
    require_choice(policy, "commit", "worst", "expected")


def require_calibration_share(policy: object) -> None:
    require(policy, "calibration_share", "a number above 0, and 0.5 at most", lambda x: 0 < x <= 0.5)


def remedy(calibration_days: int) -> str:
    least = math.ceil(1e4 / (max(calibration_days, 0) + 1)) / 1e4
    other = f", or raise --epsilon to {least:g} or more" if least < 1 else ""
    return f"Add earlier days to the traces or test fewer{other}."


def too_few_trials(epsilon: float, days: int) -> SetupError:
    return SetupError(
        f"Too few days to tune on: ε = {epsilon} needs {calibration_days_needed(epsilon)} training days that "
        f"follow another, and there are {days}. {remedy(days)}"
    )


def too_few_days(epsilon: float | None, share: float, examples: int, calibration_days: int) -> SetupError:
    """`examples` training days follow another, and `share` of them calibrate."""
    days = max(training_days_needed(epsilon, share) if epsilon else MIN_EXAMPLES + 1, examples + 2)
    need = f"calibration days: ε = {epsilon} needs {calibration_days_needed(epsilon)}" if epsilon else "days"
    return SetupError(
        f"Too few {need}. That takes {days} training days in a row ({days - 1} that follow another), and "
        f"only {examples} follow another here. {remedy(calibration_days)}"
    )
