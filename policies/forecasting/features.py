"""What a network may know of a day: the last 24 hours seen, the calendar, and its series' forecasts.

Every uncertain series lies on one axis: renewables by site, training by class, inference by service.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dcenv import Array, Briefing, Day, Fleet, History, SetupError

_BLOCKS = 6  # the day before is summed up in this many means
_HARMONICS = 3  # of the time of day


def stack(days: History | Day) -> Array:
    """Every uncertain series, by (day,) series and slot."""
    return np.concatenate([days.renewable_kw, days.training, days.inference], axis=-2)


def series_of(history: History) -> dict[str, Array]:
    """Each of a `Day`'s series that these days have."""
    series = {
        one.name: getattr(history, one.name)
        for one in fields(Day)
        if one.name not in ("date", "jobs", "calls")
    }
    return {name: values for name, values in series.items() if values is not None}


def announced(history: History, day: int) -> dict[str, Any]:
    """Those series of the day at a position that a `Briefing` holds."""
    known = {one.name for one in fields(Briefing)}
    return {name: values[day] for name, values in series_of(history).items() if name in known}


def series_names(history: History) -> list[str]:
    """The traces' column for each series."""
    fleet = history.fleet
    kinds = {"renewable": fleet.sites, "training": fleet.classes, "inference": fleet.services}
    return [f"{kind}:{name}" for kind, names in kinds.items() for name in names]


def forecast_columns(history: History) -> list[list[str]]:
    """The `forecast:` columns of each series."""
    columns = sorted(history.forecasts)
    return [[c for c in columns if c.startswith(f"forecast:{name}:")] for name in series_names(history)]


def layout(history: History) -> str:
    """What a forecaster must have been fitted on to forecast these series."""
    return repr((history.fleet.slots, series_names(history), forecast_columns(history)))


def days_after_another(history: History, span: int = 1) -> Array:
    """The positions of the days that have the `span` days before them."""
    return np.flatnonzero(history.dates[span:] - history.dates[:-span] == np.timedelta64(span, "D")) + span


def _last_seen(fleet: Fleet) -> tuple[Array, int]:
    """For each slot, how many days back it was last seen when a day is planned; and the newest slot."""
    lead = fleet.spec.lead_slots
    return (np.arange(fleet.slots) + lead) // fleet.slots + 1, (-1 - lead) % fleet.slots


def _seen(values: Array, days: Array, ages: Array) -> Array:
    """Of values by day, any other axes and slot: each slot from so many days before each of `days`."""
    picked = values[days[:, None] - ages, ..., np.arange(len(ages))]
    return np.ascontiguousarray(np.moveaxis(picked, 1, -1))


def known_days(briefing: Briefing) -> History:
    """The history, and then the days that have not ended. What has yet to happen is NaN."""
    past, rest = briefing.history, briefing.unfinished
    if rest is None:
        return past
    arrays = {name: values for name, values in vars(past).items() if isinstance(values, np.ndarray)}
    joined: dict[str, Any] = {
        name: np.concatenate([values, getattr(rest, name)]) for name, values in arrays.items()
    }
    forecasts = {
        name: np.concatenate([values, rest.forecasts[name]]) for name, values in past.forecasts.items()
    }
    return replace(past, forecasts=forecasts, **joined)


def completed(briefing: Briefing) -> Briefing:
    """As if there were no lead time: a slot yet to happen repeats last week's, or the last day's."""
    if briefing.unfinished is None or not len(briefing.history):
        return briefing
    days = known_days(briefing)
    for values in (days.renewable_kw, days.training, days.inference):
        for day in range(len(briefing.history), len(days)):
            back = 7 if day >= 7 and values is not days.renewable_kw else 1
            values[day] = np.where(np.isnan(values[day]), values[day - back], values[day])
    return replace(briefing, history=days, unfinished=None)


@dataclass(frozen=True, eq=False)
class Context:
    """What is known as each of some days is planned."""

    dates: Array  # day
    yesterday: Array  # day, series, slot: each slot on the last day that it has been seen
    weather: Array  # day, series, forecast column, slot; zeros where a series has fewer columns
    weather_yesterday: Array  # as `weather`
    latest: int = -1
    """The slot of `yesterday` that was seen last."""

    def select(self, days: Array | slice = slice(None), series: slice = slice(None)) -> "Context":
        by_series = (self.yesterday, self.weather, self.weather_yesterday)
        yesterday, weather, before = (values[:, series][days] for values in by_series)
        return Context(self.dates[days], yesterday, weather, before, self.latest)


def examples(history: History) -> tuple[Context, Array]:
    """The context and the outcome (day, series, slot) of each day whose context is in `history` too."""
    ages, latest = _last_seen(history.fleet)
    days, observed = days_after_another(history, ages.max()), stack(history)
    weather = _weather(forecast_columns(history), history.forecasts, len(history), history.fleet.slots)
    earlier = _seen(observed, days, ages), weather[days], _seen(weather, days, ages)
    return Context(history.dates[days], *earlier, latest), observed[days]


def tomorrow(briefing: Briefing) -> Context:
    """The context of the one day that a briefing is for."""
    past, (ages, latest) = known_days(briefing), _last_seen(briefing.fleet)
    if len(past) < (span := ages.max()):
        first = "the first day of the traces" if span == 1 else "planned before the first day has ended"
        raise SetupError(
            f"{briefing.day} is {first}, so there is nothing to forecast it from. "
            "Plan a later day, or add earlier days to the traces."
        )
    both = {
        name: np.vstack([values[-span:], briefing.forecasts[name]]) for name, values in past.forecasts.items()
    }
    weather, day = _weather(forecast_columns(past), both, span + 1, past.fleet.slots), np.array([span])
    recent = np.concatenate(
        [past.renewable_kw[-span:], past.training[-span:], past.inference[-span:]], axis=1
    )
    earlier = _seen(recent, day, ages), weather[day], _seen(weather, day, ages)
    return Context(np.array([briefing.day], "datetime64[D]"), *earlier, latest)


def _weather(columns: list[list[str]], forecasts: dict[str, Array], days: int, slots: int) -> Array:
    weather = np.zeros((days, len(columns), max(map(len, columns)), slots))
    for series, names in enumerate(columns):
        for position, name in enumerate(names):
            weather[:, series, position] = forecasts[name]
    return weather


def inputs(context: Context, seasonal: bool) -> Array:
    """The networks' inputs, by series, day, slot and feature. They are in the traces' units."""
    columns = [*_calendar(context, seasonal), *_last_day(context.yesterday, context.latest)]
    for position in range(context.weather.shape[2]):
        today, before = context.weather[:, :, position], context.weather_yesterday[:, :, position]
        columns += [*around(today), _mean(today), before, _mean(before)]
    days, series, slots = context.yesterday.shape
    # Writing each column straight into its place would pass over the whole table once for each.
    table = np.empty((len(columns), series, days, slots))
    for position, column in enumerate(columns):
        table[position] = column.swapaxes(0, 1)
    return np.ascontiguousarray(np.moveaxis(table, 0, -1))


def _calendar(context: Context, seasonal: bool) -> list[Array]:
    slots = context.yesterday.shape[-1]
    day_number = context.dates.astype(np.int64)[:, None, None]
    turns = [(harmonic + 1) * (np.arange(slots)[None, None] + 0.5) / slots for harmonic in range(_HARMONICS)]
    if seasonal:
        turns.append(day_number / 365.25)
    waves = [wave(2 * np.pi * turn).round(12) for turn in turns for wave in (np.sin, np.cos)]
    return waves + [day_number % 7 == weekday for weekday in range(7)]


def _last_day(yesterday: Array, latest: int) -> list[Array]:
    blocks = np.array_split(yesterday, min(_BLOCKS, yesterday.shape[-1]), axis=-1)
    return [*around(yesterday), *map(_mean, blocks), yesterday[..., [latest]]]


def around(values: Array) -> list[Array]:
    """Each slot's own value, and those an hour before and after it within the same day."""
    slots = values.shape[-1]
    hour = max(1, slots // 24)
    return [values.take(np.arange(step, slots + step), axis=-1, mode="clip") for step in (0, -hour, hour)]


def _mean(values: Array) -> Array:
    return values.mean(axis=-1, keepdims=True)
