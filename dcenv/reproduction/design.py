"""What the paper's experiments run: which methods, under which settings."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dcenv.model.errors import InputError, suggest

METHODS = ("ulro-box", "ulro-ellipsoid", "aro-box", "aro-ellipsoid", "drcc", "redro", "cvar-djcc")
PROPOSED = "ulro-box"
_TABULATED = (PROPOSED, "aro-box", "drcc", "redro")
TIMED = (*_TABULATED, "cvar-djcc")

EXPERIMENTS = ("arrivals", "reliability", "timing", "carbon", "latency")
CLAIMS = "claims"


class PaperSetting(NamedTuple):
    """A setting of the three things that the paper varies. With no carbon price, the scenario's holds."""

    epsilon: float = 0.1
    carbon_price: float | None = None
    ttft_slack: float = 0.0


BASE = PaperSetting()
GRIDS: dict[str, tuple[tuple[str, ...], list[PaperSetting]]] = {
    "reliability": (METHODS, [PaperSetting(epsilon=epsilon) for epsilon in (0.2, 0.15, 0.1, 0.05)]),
    "carbon": (_TABULATED, [PaperSetting(carbon_price=price) for price in (0.0, 0.1, 0.2)]),
    "latency": (_TABULATED, [PaperSetting(ttft_slack=slack) for slack in (0.0, 0.5, 1.0)]),
}


@dataclass(frozen=True)
class StudySize:
    """How much of the study to run."""

    samples: tuple[int, ...]
    sites: tuple[int, ...]
    timed_days: int
    solve_limit_s: float
    most_test_days: float = math.inf
    default_samples: int | None = None
    """Outside the timing against samples. None leaves it to each method."""

    def test_every(self, test_days: int) -> int:
        """The stride that leaves no more than `most_test_days`, and meets every day of the week."""
        stride = max(1, math.ceil(test_days / self.most_test_days))
        return stride + (stride % 7 == 0)


FULL = StudySize((100, 200, 300, 400, 500, 1000), (10, 20, 30, 40, 50, 100), timed_days=3, solve_limit_s=120)
# Most of a study's time goes to cvar-djcc, whose program grows with the samples.
QUICK = StudySize(
    (100, 300, 1000), (10, 30, 100), timed_days=2, solve_limit_s=15, most_test_days=30, default_samples=100
)


def choose(only: str | Sequence[str | int] | None) -> tuple[str, ...]:
    """The parts to run, from names or the numbers 1 to 5."""
    if only is None:
        return EXPERIMENTS
    texts: Iterable[str] = [only] if isinstance(only, str) else map(str, only)
    numbered = {str(number): name for number, name in enumerate(EXPERIMENTS, 1)}
    words = [numbered.get(word.strip(), word.strip()) for text in texts for word in text.split(",")]
    known = (*EXPERIMENTS, CLAIMS)
    for word in words or [""]:
        if word not in known:
            raise InputError(f"--only: there is no experiment {word!r}. {suggest(word, known)}")
    return tuple(name for name in known if name in words)
