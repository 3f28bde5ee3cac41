"""Seeded synthetic traces for any fleet: weather, the energy that follows from it, and demand."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np

from dcenv.model import cooling, limits
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.errors import InputError
from dcenv.model.fleet import config_capacity
from dcenv.model.jobs import Jobs
from dcenv.model.scenario import Scenario, Traces
from dcenv.model.schema import SERIES
from dcenv.model.spec import Climate, GeneratedSite, Generator, Site, Spec
from dcenv.scenario.calls_file import joined_calls
from dcenv.scenario.jobs_file import largest_pool
from dcenv.scenario.series import blocks_of
from dcenv.scenario.synthetic_jobs import drawn_jobs, shape_like


class Clock:
    """Evenly spaced steps of at most an hour, so that a long slot is a true mean of its hours."""

    def __init__(self, start: datetime, days: int, slot_minutes: int, seed: int) -> None:
        step_minutes = math.gcd(slot_minutes, 60)
        self._seed = seed
        self._shape = (days, 1440 // slot_minutes, slot_minutes // step_minutes)
        self._step_hours = step_minutes / 60
        elapsed_hours = (np.arange(math.prod(self._shape)) + 0.5) * self._step_hours
        since_midnight = elapsed_hours + start.hour + start.minute / 60
        self.elapsed_days = elapsed_hours / 24
        self.utc_hour = since_midnight % 24
        self.weekend = (start.weekday() + since_midnight // 24) % 7 >= 5
        day_of_year = start.timetuple().tm_yday + since_midnight / 24
        self.winter = np.cos(2 * np.pi * (day_of_year + 10) / 365.25)
        """1 at the northern winter solstice, -1 at the summer one."""

    @classmethod
    def of(cls, spec: Spec, settings: Generator) -> "Clock":
        count = 4 * len(spec.sites) + len(spec.training) + len(spec.inference)
        steps = settings.days * 1440 // math.gcd(spec.slot_minutes, 60)
        limits.check_extent(f"Generating {settings.days:,} days of {spec.name}", steps, count)
        start = datetime.combine(settings.start, time.fromisoformat(spec.day_start_utc))
        return cls(start, settings.days, spec.slot_minutes, settings.seed)

    def stream(self, *label: str) -> np.random.Generator:
        """Each label has its own, whatever else is drawn."""
        return np.random.default_rng([self._seed, zlib.crc32(" ".join(label).encode())])

    def wander(self, label: str, memory_hours: float) -> Array:
        """A stationary standard normal process."""
        decay = math.exp(-self._step_hours / memory_hours)
        values = self.stream(label).standard_normal(len(self.utc_hour))
        values[1:] *= math.sqrt(1 - decay**2)
        # An autoregression, summed by doubling its reach instead of stepping through it.
        reach = 1
        while decay**reach > 1e-6:
            values[reach:] += decay**reach * values[:-reach]
            reach *= 2
        return values

    def by_slot(self, values: Array) -> Array:
        """Means by day and slot."""
        return values.reshape(self._shape).mean(axis=2)


@dataclass(frozen=True)
class _ClimateGrid:
    latitude: float
    utc_offset_hours: float
    clearness: float  # log-odds of the share of clear-sky irradiance that reaches the ground
    price: float  # per kWh, with no sun or wind
    carbon: float  # kg/kWh, with no sun or wind
    solar_share: float  # of the grid's load, under a clear noon sky
    wind_share: float  # of the grid's load, in a strong wind
    celsius: float  # the year's mean


_REGIONS: dict[Climate, _ClimateGrid] = {
    "sunny": _ClimateGrid(36, -8, 1.6, 0.062, 0.27, 0.75, 0.15, 18),
    "cloudy": _ClimateGrid(52, 0.4, 0.2, 0.072, 0.47, 0.45, 0.35, 11),
    "windy": _ClimateGrid(51, 0.7, 0.3, 0.082, 0.50, 0.45, 0.70, 10),
}


class SiteEnergy(NamedTuple):
    price: Array
    carbon: Array
    output_share: Array
    forecast_label: str
    forecast: Array
    net_load: Array  # the grid's, less its sun and wind


def _site_energy(clock: Clock, site: str, climate: Climate) -> SiteEnergy:
    """A windy site has turbines, any other has solar panels."""
    region = _REGIONS[climate]
    local_hour = (clock.utc_hour + region.utc_offset_hours) % 24
    expected_sun, sun = _sunshine(clock, site, region, local_hour)
    expected_wind, wind = _wind_speed(clock, site)
    # The market clears a day ahead, so prices and carbon know the forecast and not the weather.
    green = region.solar_share * expected_sun + region.wind_share * _turbine(expected_wind)
    fossil = _grid_load(clock, local_hour) - green
    price = _price(clock, site, region, fossil)
    carbon = region.carbon * np.clip(fossil, 0.15, 1.15) * np.exp(0.05 * clock.wander(f"mix {site}", 24))
    if climate == "windy":
        return SiteEnergy(price, carbon, _turbine(wind), "wind_speed", expected_wind, fossil)
    return SiteEnergy(price, carbon, sun, "irradiance", 1000 * expected_sun, fossil)


def _operator_series(clock: Clock, keys: Site, site: GeneratedSite, price: Array) -> dict[str, Array]:
    """Those of cooling, the real-time price and the grid's limit that `site` asks for."""
    region, made = _REGIONS[site.climate], {}
    local_hour = (clock.utc_hour + region.utc_offset_hours) % 24
    if site.cooling:
        afternoon, spell = np.cos(np.pi * (local_hour - 15) / 12), clock.wander(f"heat {keys.name}", 72)
        celsius = region.celsius - 8 * clock.winter + 4.5 * afternoon + 3.5 * spell
        humidity = np.clip(100 - 2.4 * region.celsius - 14 * afternoon - 6 * spell, 10, 100)
        made["pue"], made["water"] = (
            law(site.cooling, celsius, humidity) for law in (cooling.pue, cooling.water)
        )
    if site.realtime_spread:
        # Skewed upwards, with a mean of zero: no side of the market wins for sure.
        surprise = np.exp(0.7 * clock.wander(f"realtime {keys.name}", 2) - 0.245) - 1
        made["realtime_price"] = price + site.realtime_spread * region.price * surprise / 0.8
    if site.grid_limit_kw is not None:
        tight = (clock.wander(f"tight {keys.name}", 48) > 1) & (local_hour >= 17) & (local_hour < 21)
        made["grid_limit"] = np.where(tight, site.grid_limit_kw, keys.grid_max_kw)
    return made


def _sunshine(clock: Clock, site: str, region: _ClimateGrid, local_hour: Array) -> tuple[Array, Array]:
    """Forecast and actual irradiance in kW/m². The error is largest under broken cloud."""
    latitude, declination = np.radians(region.latitude), np.radians(-23.44) * clock.winter
    height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(
        np.pi * (local_hour - 12) / 12
    )
    clear_sky = np.maximum(height, 0) ** 1.15
    expected = region.clearness - 0.5 * clock.winter + 1.2 * clock.wander(f"cloud {site}", 30)
    actual = expected + 0.55 * clock.wander(f"cloud error {site}", 4)
    return clear_sky / (1 + np.exp(-expected)), clear_sky / (1 + np.exp(-actual))


def _wind_speed(clock: Clock, site: str) -> tuple[Array, Array]:
    """Forecast and actual speed at hub height in m/s. The error grows with the speed."""
    expected = 6.3 * np.exp(0.15 * clock.winter + 0.36 * clock.wander(f"wind {site}", 36))
    return expected, expected * np.exp(0.11 * clock.wander(f"wind error {site}", 6))


def _turbine(speed: Array) -> Array:
    """A wind farm's output as a share of its peak: cubic at first, level near 13 m/s."""
    return 1 - np.exp(-((speed / 9.5) ** 3))


def _grid_load(clock: Clock, local_hour: Array) -> Array:
    def peak(hour: float, width_hours: float) -> Array:
        return np.exp((np.cos(np.pi * (local_hour - hour) / 12) - 1) * (12 / np.pi / width_hours) ** 2)

    daily = 0.16 * peak(8.5, 2) + 0.15 * peak(13.5, 3.5) + 0.26 * peak(19, 2.2)
    return 0.86 + daily + 0.04 * clock.winter - 0.1 * clock.weekend


def _price(clock: Clock, site: str, region: _ClimateGrid, fossil: Array) -> Array:
    """A merit order: steep when plants are scarce, negative below the output of those that must run."""
    fuel = np.exp(0.18 * clock.wander(f"fuel {site}", 24 * 20))
    merit = 1.2 * (fossil - 0.17) + 4 * np.maximum(fossil - 0.95, 0) ** 2
    spike = np.maximum(clock.wander(f"spike {site}", 3) - 2.3, 0) * 3 * np.maximum(fossil, 0) ** 3
    return region.price * (fuel * merit + spike + 0.07 * clock.wander(f"price {site}", 3))


@dataclass(frozen=True)
class _DemandPattern:
    peak_utc_hour: float
    daily_swing: float
    weekend: float  # demand, as a multiple of a weekday's
    level_spread: float  # standard deviation of the log of the slowly wandering level
    noise: float  # standard deviation of the log of hourly demand, at an average hour


_HABITS = {
    "training": _DemandPattern(peak_utc_hour=13, daily_swing=0.4, weekend=0.7, level_spread=0.12, noise=0.15),
    "inference": _DemandPattern(
        peak_utc_hour=17, daily_swing=0.35, weekend=0.8, level_spread=0.08, noise=0.07
    ),
}


def _arrivals(clock: Clock, kind: str, means: dict[str, float], settings: Generator) -> Iterator[Array]:
    """Each workload's rate by day and slot. Names that agree up to a hyphen rise and fall together."""
    habits = _HABITS[kind]
    growth, noise_growth = _drift(clock, settings)
    families: dict[str, tuple[Array, Array]] = {}
    for name, mean in means.items():
        family = name.partition("-")[0]
        if family not in families:
            swing = settings.daily_swing.get(family, habits.daily_swing)
            families[family] = _family(clock, f"{kind} {family}", habits, swing, noise_growth)
        shared, spread = families[family]
        own = _lognormal(clock.wander(f"own {kind} {name}", 1), 0.5 * spread)
        yield clock.by_slot(mean * growth * shared * own)


def _family(
    clock: Clock, label: str, habits: _DemandPattern, swing: float, noise: Array
) -> tuple[Array, Array]:
    """Demand as a multiple of its mean, and how noisy it is: more so at busy hours and on weekdays."""
    busy = np.cos(np.pi * (clock.utc_hour - habits.peak_utc_hour) / 12)
    week = np.where(clock.weekend, habits.weekend, 1) * 7 / (5 + 2 * habits.weekend)
    level = _lognormal(clock.wander(f"level {label}", 24 * 10), habits.level_spread)
    spread = noise * habits.noise * (1 + 0.35 * busy) * np.where(clock.weekend, 0.75, 1.1)
    bursts = _lognormal(clock.wander(f"bursts {label}", 2), spread)
    return (1 + swing * busy) * week * level * bursts, spread


def _lognormal(normal: Array, spread: Array | float) -> Array:
    """A factor whose mean is 1."""
    return np.exp(spread * normal - spread**2 / 2)


def _drift(clock: Clock, settings: Generator) -> tuple[Array, Array]:
    drift = settings.drift
    if drift is None:
        return np.ones(1), np.ones(1)
    progress = np.maximum(1 - (settings.days - clock.elapsed_days) / drift.days, 0)
    return 1 + (drift.demand - 1) * progress, 1 + (drift.noise - 1) * progress


# Of the fleet's GPUs or of its grid connections, whichever is less. It leaves room for peaks and reserves.
_DEFAULT_LOAD = 0.12


def generate(spec: Spec, settings: Generator) -> Traces:
    """Synthetic traces for `spec`. Without drift, more days leave the earlier ones as they were."""
    clock = Clock.of(spec, settings)
    series, forecasts = dict[str, Array](), {}
    for keys, (name, site) in zip(spec.sites, site_settings(spec, settings).items(), strict=True):
        energy = _site_energy(clock, name, site.climate)
        made = {
            "price": energy.price,
            "carbon": energy.carbon,
            "renewable": site.renewable_kw * energy.output_share,
        }
        made |= _operator_series(clock, keys, site, energy.price)
        series |= {f"{kind}:{name}": clock.by_slot(values) for kind, values in made.items()}
        if site.renewable_kw:
            forecasts[f"forecast:renewable:{name}:{energy.forecast_label}"] = clock.by_slot(energy.forecast)
    blocks = blocks_of(spec, series, settings.days)
    for row, rate in enumerate(_arrivals(clock, "training", _training_means(spec, settings), settings)):
        blocks["training"][:, row] = rate * spec.slot_minutes / 60
    if drawn := [row for row, work in enumerate(spec.training) if work.name in settings.jobs]:
        slots = (spec.start_s(settings.start), 60 * spec.slot_minutes, settings.days * spec.slots)
        spread = generate_jobs(spec, settings).spread(len(spec.training), *slots)[drawn]
        blocks["training"][:, drawn] = spread.reshape(len(drawn), settings.days, -1).swapaxes(0, 1)
    for row, rate in enumerate(_arrivals(clock, "inference", _inference_means(spec, settings), settings)):
        blocks["inference"][:, row] = rate
    forecasts = dict(sorted(forecasts.items()))  # as they are when read from a file
    dates = np.datetime64(settings.start) + np.arange(settings.days)
    for kind in SERIES.values():
        if settings.tomorrow and not kind.known_ahead and kind.field in blocks:
            blocks[kind.field][-1] = np.nan
    return Traces(dates, forecasts=forecasts, has_tomorrow=settings.tomorrow, unfinished=0, **blocks)


def generate_jobs(spec: Spec, settings: Generator) -> Jobs:
    """The jobs of the classes in `settings.jobs`, with earlier ones that still run on the first day."""
    clock, first_s, means = (
        Clock.of(spec, settings),
        spec.start_s(settings.start),
        _training_means(spec, settings),
    )
    slots = (settings.days - settings.tomorrow) * spec.slots
    edges_s, jobs = first_s + 60.0 * spec.slot_minutes * np.arange(slots + 1), Jobs.none(0.0)
    for work, (name, load) in enumerate(
        zip(means, _arrivals(clock, "training", means, settings), strict=True)
    ):
        if shape := settings.jobs.get(name):
            before_s = np.array([first_s - 3600 * shape.max_hours, first_s])
            earlier = drawn_jobs(
                work, shape, np.array([means[name]]), before_s, partial(clock.stream, "earlier", name)
            )
            later = drawn_jobs(
                work, shape, load.ravel()[:slots], edges_s, partial(clock.stream, "jobs", name)
            )
            own = earlier[earlier.submit_s + earlier.run_s > first_s].joined(later)
            limits.check_jobs("The generator would make at least", len(jobs) + len(own))
            jobs = jobs.joined(replace(own, row=np.arange(len(own))))
    return jobs


_CALL_HOURS = 3
_SPELL_DAYS = 30


def generate_calls(spec: Spec, settings: Generator) -> Calls:
    """Each 30 days get their share of a site's `call_hours`, on the days when its grid is tightest."""
    spells, first_s, parts = -(-settings.days // _SPELL_DAYS), spec.start_s(settings.start), []
    days = spells * _SPELL_DAYS
    clock = Clock.of(spec, settings.model_copy(update={"days": days + 1}))
    for position, (name, site) in enumerate(site_settings(spec, settings).items()):
        if not site.call_hours:
            continue
        hourly = _site_energy(clock, name, site.climate).net_load.reshape(24 * (days + 1), -1).mean(axis=1)
        load = np.convolve(hourly, np.ones(_CALL_HOURS), "valid")[: 24 * days].reshape(days, 24)
        rank = (-load.max(axis=1)).reshape(spells, -1).argsort().argsort()
        counts = np.diff(np.rint(np.arange(spells + 1) * site.call_hours / _CALL_HOURS * _SPELL_DAYS / 365))
        called = np.flatnonzero((rank < counts[:, None]).ravel()[: settings.days])
        start_s = first_s + 3600 * (24 * called + load.argmax(axis=1)[called])
        parts.append(Calls.listed(position, start_s, start_s + 3600 * _CALL_HOURS, 60 * site.notice_minutes))
    limits.check_calls("The generator would make", sum(map(len, parts)))
    return joined_calls(*parts)


def extras_of(name: str, site: GeneratedSite) -> list[str]:
    """The optional series that the generator is asked for at a site."""
    asked = {
        "renewable": True,
        "pue": site.cooling,
        "water": site.cooling,
        "realtime_price": site.realtime_spread,
    }
    return [
        f"{kind}:{name}"
        for kind, on in (asked | {"grid_limit": site.grid_limit_kw is not None}).items()
        if on
    ]


def site_settings(spec: Spec, settings: Generator | None) -> dict[str, GeneratedSite]:
    """Each site's climate and plant. One that `settings` leaves out takes the next climate in turn."""
    given, climates = settings.sites if settings else {}, get_args(Climate)
    return {
        site.name: given.get(site.name)
        or GeneratedSite(climate=climates[row % len(climates)], renewable_kw=0.4 * site.grid_max_kw)
        for row, site in enumerate(spec.sites)
    }


def _default_gpus(spec: Spec, pool: str, allowed: tuple[str, ...] | None, gpu_kw: float) -> float:
    return _DEFAULT_LOAD * sum(
        min(getattr(site, pool), site.grid_max_kw / (site.pue * site.it_scale * max(gpu_kw, 1e-9)))
        for site in spec.sites
        if allowed is None or site.name in allowed
    )


def _training_means(spec: Spec, settings: Generator) -> dict[str, float]:
    return {
        work.name: settings.training.get(
            work.name, _default_gpus(spec, "training_gpus", work.sites, work.gpu_kw) / len(spec.training)
        )
        for work in spec.training
    }


def _inference_means(spec: Spec, settings: Generator) -> dict[str, float]:
    means = {}
    for service in spec.inference:
        whole_pool = max(
            _default_gpus(spec, "inference_gpus", config.sites, config.peak_kw / config.gpus)
            * config_capacity(spec, service, config)
            / config.gpus
            for config in service.configs
        )
        means[service.name] = settings.inference.get(service.name, whole_pool / len(spec.inference))
    return means


def scaled(scenario: Scenario, sites: int, days: int) -> Scenario:
    """A synthetic scenario of `sites` sites, copied in turn from `scenario`'s.

    Each has weather, prices and carbon of its own. Mean demand is the scenario's, scaled with the GPUs.
    """
    if not 1 <= sites <= limits.SITES or days < 1:
        raise InputError(
            f"A scenario has 1 to {limits.SITES} sites and a day or more, not {sites} and {days}."
        )
    spec, count = scenario.spec, len(scenario.spec.sites)
    origins = {
        f"{spec.sites[index % count].name}-{index // count + 1}": index % count for index in range(sites)
    }
    fields = spec.model_dump()
    fields["sites"] = [fields["sites"][origin] | {"name": name} for name, origin in origins.items()]
    for work in (*fields["training"], *(c for service in fields["inference"] for c in service["configs"])):
        if work["sites"] is not None:
            copies = [name for name, origin in origins.items() if spec.sites[origin].name in work["sites"]]
            work["sites"] = copies or None
    for works, key in ((fields["training"], "transfer_price"), (fields["inference"], "rtt_s")):
        for work in works:
            given = {name: work[key].get(spec.sites[origin].name) for name, origin in origins.items()}
            work[key] = {name: value for name, value in given.items() if value}
    settings = _settings(scenario, origins, days)
    changes: dict[str, Any] = {"name": f"{spec.name}-{sites}-sites", "generator": settings}
    changes |= dict.fromkeys(["traces", "first_day", "last_day"]) | {"modelled": (), "resampled": ()}
    larger = Spec.model_validate(fields | changes)
    calls = scenario.calls
    if calls is not None and any(site.call_hours for site in settings.sites.values()):
        calls = generate_calls(larger, settings)
    elif calls is not None:
        own = (calls[calls.site == origin] for origin in origins.values())
        calls = joined_calls(*(replace(one, site=np.full(len(one), at)) for at, one in enumerate(own)))
    copy = Scenario(larger, generate(larger, settings), calls=calls)
    if not larger.has_jobs:
        return copy
    jobs = generate_jobs(larger, settings)
    whole = [row for row, work in enumerate(larger.training) if work.jobs is not None]
    pools = np.array([largest_pool(larger, work) for work in larger.training])
    return copy.with_jobs(jobs[np.isin(jobs.work, whole) & (jobs.gpus <= pools[jobs.work])])


def _settings(scenario: Scenario, origins: dict[str, int], days: int) -> Generator:
    spec, traces, past = scenario.spec, scenario.traces, slice(scenario.days)

    def means(kind: str, per_hour: float) -> dict[str, float]:
        pools = [getattr(site, f"{kind}_gpus") for site in spec.sites]
        growth = sum(pools[origin] for origin in origins.values()) / max(sum(pools), 1)
        rates = getattr(traces, kind)[past].mean(axis=(0, 2)) * per_hour * growth
        return {work.name: float(rate) for work, rate in zip(getattr(spec, kind), rates, strict=True)}

    plants = [site.model_dump() for site in site_settings(spec, spec.generator).values()]
    inherited: dict[str, Any] = {"name": "weather-and-demand", "start": scenario.date_of(0)}
    if spec.generator:
        inherited |= spec.generator.model_dump(include={"seed", "daily_swing", "jobs"})
    if (log := scenario.jobs) is not None:
        measured = {spec.training[row].name: shape_like(log[log.work == row]) for row in np.unique(log.work)}
        inherited["jobs"] = measured | inherited.get("jobs", {})
    if spec.traces:
        for plant, peak_kw in zip(plants, traces.renewable_kw[past].max(axis=(0, 2)), strict=True):
            plant["renewable_kw"] = float(peak_kw)
    return Generator.model_validate(
        inherited
        | {"days": days, "sites": {name: plants[origin] for name, origin in origins.items()}}
        | {"training": means("training", 60 / spec.slot_minutes), "inference": means("inference", 1)}
    )
