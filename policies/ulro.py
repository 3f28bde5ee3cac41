"""The paper's method: networks learn each day's set from its context, and calibration sizes it."""

from dataclasses import dataclass
from typing import ClassVar

from dcenv import Array
from policies.calibrated import BoxPolicy, EllipsoidPolicy
from policies.forecasting.network import IntervalQuantile, Loss, MeanVariance


@dataclass(kw_only=True, eq=False)
class UlroBox(BoxPolicy):
    """Robust to a box learned from the day's context with the interval quantile loss."""

    fit_group: ClassVar[str | None] = "interval-quantile"

    low_quantile: float = 0.05
    high_quantile: float = 0.95
    # Calibration can only widen an interval, and a renewable's has one slot to cover, not a whole day.
    renewable_low_quantile: float = 0.2
    renewable_high_quantile: float = 0.8
    width_penalty: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for kind in ("", "renewable_"):
            self.require(f"{kind}low_quantile", "a number between 0 and 0.5", lambda x: 0 < x < 0.5)
            self.require(f"{kind}high_quantile", "a number between 0.5 and 1", lambda x: 0.5 < x < 1)
        # The penalty moves each quantile inwards by its own size, and they must not meet.
        limit = min(high - low for low, high in map(self._quantiles, (False, True))) / 2
        self.require("width_penalty", f"0 or more, and below {limit:g}", lambda x: 0 <= x < limit)

    def _quantiles(self, joint: bool) -> tuple[float, float]:
        if joint:
            return self.low_quantile, self.high_quantile
        return self.renewable_low_quantile, self.renewable_high_quantile

    @property
    def loss(self) -> Loss:
        return IntervalQuantile(tuple(map(self._quantiles, self.joint)), self.width_penalty)

    def expected(self, predicted: Array) -> Array:
        return predicted.mean(axis=0)

    def interval(self, predicted: Array) -> tuple[Array, Array, float]:
        return predicted[0], predicted[1], 1.0


class UlroEllipsoid(EllipsoidPolicy):
    """Robust to an ellipsoid learned from the day's context with the mean-variance loss."""

    fit_group = "mean-variance"

    @property
    def loss(self) -> Loss:
        return MeanVariance()

    def moments(self, predicted: Array) -> tuple[Array, Array]:
        return predicted[0], predicted[1]
