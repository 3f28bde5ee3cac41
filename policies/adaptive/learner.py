"""Runs the bounds of every series through the days of a history, once each and in order."""

import copy
import zlib
from collections.abc import Iterable
from datetime import date

import numpy as np

from dcenv import Array, Briefing, History, calibration_days_needed
from policies.adaptive.bounds import WARM_UP_DAYS, DayInputs, DemandBounds, Issued, RenewableBounds
from policies.adaptive.pooling import PooledWork, correlation
from policies.adaptive.settings import AdaptiveSettings
from policies.forecasting.features import forecast_columns, series_of
from policies.scheduling import Likely

_KINDS = ("renewable_kw", "training", "inference")


def days_needed(epsilon: float) -> int:
    """The fewest days to learn from before the first plan."""
    return WARM_UP_DAYS + calibration_days_needed(epsilon)


class Learner:
    def __init__(self, history: History, epsilon: float, settings: AdaptiveSettings) -> None:
        """Ready for series like those of `history`, and yet to learn a day of it."""
        fleet = history.fleet
        self.epsilon, self.settings, self.days = epsilon, settings, 0
        self._carbon_price = fleet.carbon_price[:, None]
        names = iter(forecast_columns(history))
        self._columns = [[next(names) for _ in kind] for kind in (fleet.sites, fleet.classes, fleet.services)]
        sites, classes, services = (((len(kind), fleet.slots), _widest(kind)) for kind in self._columns)
        self.renewable = RenewableBounds(*sites, epsilon, settings)
        self.training = DemandBounds(*classes, epsilon, settings)
        self.inference = DemandBounds(*services, epsilon, settings)
        self.training_errors = np.zeros((0, *classes[0]))  # day, class, slot
        self._layout, self._checksums = _layout(history), [0] * len(_by_day(history))
        self._lead_days, self._calendar_shift = fleet.spec.lead_days, fleet.calendar_shift
        self._carries_unseen = fleet.spec.carry_over and fleet.spec.lead_slots > 0
        self._seen_slots = fleet.spec.lead_days * fleet.slots - fleet.spec.lead_slots
        self._awaited: list[tuple[list[DayInputs], list[Array], bool, list[Issued]]] = []

    def continues(self, history: History, epsilon: float) -> bool:
        """True if what has been learned is just the first days of `history`."""
        alike = epsilon == self.epsilon and self._layout == _layout(history)
        return alike and self._checksums == [_checksum(values[: self.days]) for values in _by_day(history)]

    def catch_up(self, history: History, days: int) -> None:
        """Learn what is new among the first `days` of a history that this learner `continues`."""
        if days > self.days:
            new = [values[self.days : days] for values in _by_day(history)]
            self.learn(history, range(self.days, days))
            self._checksums = list(map(_checksum, new, self._checksums))

    def learn(self, history: History, days: Iterable[int]) -> None:
        """Forecast each day from what was known when it was planned, and learn from those that had ended."""
        for day in days:
            forecasts = {name: values[day] for name, values in history.forecasts.items()}
            known = history.price[day], history.carbon[day], forecasts
            inputs = self._inputs(history.dates[day].item(), *known, history, day - self._lead_days)
            bounds: list[RenewableBounds | DemandBounds] = [self.renewable, self.training, self.inference]
            issued = [one.issue(given) for one, given in zip(bounds, inputs, strict=True)]
            observed = [getattr(history, kind)[day].copy() for kind in _KINDS]
            self._awaited.append((inputs, observed, self.days >= WARM_UP_DAYS, issued))
            self.days += 1
            self._take_in(self._lead_days)

    def _take_in(self, leaving: int) -> None:
        while len(self._awaited) > leaving:
            inputs, observed, scored, issued = self._awaited.pop(0)
            self.renewable.learn(inputs[0], observed[0], scored, issued[0])
            self.inference.learn(inputs[2], observed[2], scored, issued[2])
            errors = self.training.learn(inputs[1], observed[1], scored, issued[1])
            if scored:
                window = self.training.margin.window
                self.training_errors = np.concatenate([self.training_errors, errors[None]])[-window:]

    def ready_to_plan(self) -> "Learner":
        """One that has learned from all its days. With a lead time that is a copy, as this one must wait."""
        learner = copy.deepcopy(self) if self._awaited else self
        learner._take_in(0)
        return learner

    def expected(self, inputs: list[DayInputs]) -> Likely:
        demand = self.training.forecast(inputs[1]), self.inference.forecast(inputs[2])
        training, inference = (one.at(np.zeros_like(one.level)) for one in demand)
        return Likely(self.renewable.forecast(inputs[0]).mean, training, inference)

    def pooled_work(self, inputs: DayInputs, backstop: Array) -> list[PooledWork]:
        """Each training class's work on the day that `inputs` are for."""
        forecast, errors = self.training.forecast(inputs), self.training_errors
        center, samples = forecast.at(forecast.spread / 2), forecast.at(errors)
        deviation = forecast.level * forecast.spread
        offsets = self.training.margin.offsets[self.training.group(inputs), :, 0] + backstop
        # Work that passes midnight before it is seen makes a day rest on two days' sets. Each gets half of ε.
        halved = min(max(self.epsilon / 2, 1 / len(errors)), self.epsilon)
        epsilon = halved if self._carries_unseen else self.epsilon
        pooled = []
        for work, offset in enumerate(offsets):
            axes = deviation[work, :, None] * np.linalg.cholesky(correlation(errors[:, work]))
            pooled.append(PooledWork(center[work], axes, samples[:, work], offset, epsilon, self.settings))
        return pooled

    def inputs(self, briefing: Briefing) -> list[DayInputs]:
        """What the briefing tells the bounds of renewables, training and inference."""
        return self._inputs(
            briefing.day, briefing.price, briefing.carbon, briefing.forecasts, briefing.unfinished, 0
        )

    def _inputs(
        self,
        day: date,
        price: Array,
        carbon: Array,
        forecasts: dict[str, Array],
        days: History | None,
        planned_on: int,
    ) -> list[DayInputs]:
        """`planned_on` is the position among `days` of the one that is under way, if there is a lead time."""
        by_kind, weekday = [], (day.weekday() + self._calendar_shift) % 7
        for kind, field in zip(self._columns, _KINDS, strict=True):
            seen = np.full((len(kind), self._seen_slots), np.nan)
            if days is not None and planned_on >= 0:
                seen = getattr(days, field)[planned_on, :, : self._seen_slots].copy()
            under_way = ((weekday - self._lead_days) % 7, seen) if self._seen_slots else None
            outlook = np.zeros((_widest(kind), len(kind), price.shape[-1]))
            for series, names in enumerate(kind):
                for column, name in enumerate(names):
                    outlook[column, series] = forecasts[name]
            by_kind.append(DayInputs(weekday, outlook, price + self._carbon_price * carbon, under_way))
        return by_kind


def _widest(columns: list[list[str]]) -> int:
    return max(map(len, columns), default=0)


def _layout(history: History) -> tuple:
    """With `_by_day`, everything that a learner may depend on."""
    fleet = history.fleet
    return fleet.slots, fleet.spec.lead_slots, forecast_columns(history), fleet.carbon_price.tolist()


def _by_day(history: History) -> list[Array]:
    forecasts = (history.forecasts[name] for name in sorted(history.forecasts))
    return [history.dates, *series_of(history).values(), *forecasts]


def _checksum(values: Array, of_earlier_days: int = 0) -> int:
    return zlib.crc32(values.ravel().view(np.uint8).data, of_earlier_days)
