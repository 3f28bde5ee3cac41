"""A scenario's hardware as read-only arrays, which the simulator and the policies compute with."""

import math
import pickle
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from operator import attrgetter
from typing import TypeVar

import numpy as np

from dcenv.model import power
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.spec import Battery, InferenceService, ServingConfig, Slo, Spec

Dates = TypeVar("Dates", date, Array)

_AXES = ("class", "site", "service", "config", "slot", "delay")
_NO_BATTERY = Battery(capacity_kwh=0, charge_kw=0, discharge_kw=0, efficiency=1)


def latency_slack(config: ServingConfig, slo: Slo, output_tokens: int, rtt_s: float = 0.0) -> float:
    """Seconds a request may spend in its instance's queue and still meet the TTFT and response SLOs."""
    return min(slo.ttft_s, slo.response_s - output_tokens * config.tbt_s) - (config.prefill_s + rtt_s)


def instance_capacity(config: ServingConfig, slo: Slo, output_tokens: int, rtt_s: float = 0.0) -> float:
    """Requests per second one instance carries within the SLO; 0 if it cannot meet it."""
    slack = latency_slack(config, slo, output_tokens, rtt_s)
    if slack <= 0 or config.tbt_s > slo.tbt_s:
        return 0.0
    return max(0.0, config.rate - _spare_rate(slo, slack))


def _spare_rate(slo: Slo, slack_s: float) -> float:
    # Time in an M/M/1 system is exponential, so a percentile is a fixed multiple of the mean.
    return (1.0 if slo.percentile is None else -math.log1p(-slo.percentile)) / slack_s


def _profiled(spec: Spec, config: ServingConfig) -> bool:
    return config.profile is not None and spec.capacity_model != "mm1"


def config_capacity(
    spec: Spec, service: InferenceService, config: ServingConfig, rtt_s: float = 0.0
) -> float:
    """`instance_capacity`, or what the config's profile carries."""
    if not _profiled(spec, config):
        return instance_capacity(config, service.slo, service.output_tokens, rtt_s)
    from dcenv.model.serving.capacity import batching_capacity  # numba is slow to import

    return batching_capacity(config.profile, service.tokens, service.slo, service.output_tokens, rtt_s)


def _as_planned(spec: Spec, service: InferenceService, config: ServingConfig) -> ServingConfig:
    """A config with its profile's power as a straight line, and an M/M/1 rate that carries its capacity."""
    if config.profile is None:
        return config
    from dcenv.model.serving.capacity import power_line

    rate = config.rate
    # A batch absorbs bursts that one server queues. At `rate`, M/M/1 engines could fail a sound plan.
    for rtt_s in {service.rtt_s.get(site.name, 0.0) for site in spec.sites}:
        if _profiled(spec, config) and (capacity := config_capacity(spec, service, config, rtt_s)):
            slack_s = _usable_slack(config, service, rtt_s)
            rate = max(rate, capacity + (_spare_rate(service.slo, slack_s) if slack_s else 0.0))
    idle_kw, kw_per_rate = power_line(config, service.tokens)
    return config.model_copy(
        update={"rate": rate, "idle_kw": idle_kw, "peak_kw": idle_kw + kw_per_rate * rate}
    )


def unmet_slos(spec: Spec) -> list[str]:
    """A message for each service that cannot meet its SLO."""
    return [fault for service in spec.inference if (fault := slo_fault(spec, service))]


def slo_fault(spec: Spec, service: InferenceService) -> str:
    """Why a service cannot meet its SLO; empty if it can."""
    if not any(config_capacity(spec, service, config) for config in service.configs):
        obstacles = "; ".join(
            f"{config.label}: {_obstacle(spec, config, service)}" for config in service.configs
        )
        return (
            f"Service {service.name!r}: no config meets its SLO ({obstacles}). "
            "Loosen the SLO (--ttft-slack adds seconds to it) or add a faster config."
        )
    if service.rtt_s and _has_a_site(spec, service, {}) and not _has_a_site(spec, service, service.rtt_s):
        return (
            f"Service {service.name!r}: rtt_s leaves it no site. At each that could run it, the round trip "
            "makes every config miss the SLO. rtt_s is in seconds; correct it, or loosen the SLO."
        )
    return ""


def _has_a_site(spec: Spec, service: InferenceService, rtt_s: dict[str, float]) -> bool:
    return any(
        config_capacity(spec, service, config, rtt_s.get(site.name, 0.0))
        for config in service.configs
        for site in spec.sites
        if config.gpus <= site.inference_gpus and site.name in (config.sites or [site.name])
    )


def _obstacle(spec: Spec, config: ServingConfig, service: InferenceService) -> str:
    if _profiled(spec, config):
        return "by its profile, even requests that meet no other are too slow, or too long for kv_tokens"
    if config.tbt_s > service.slo.tbt_s:
        return f"tbt_s {config.tbt_s:g} is above {service.slo.tbt_s:g}"
    slack = latency_slack(config, service.slo, service.output_tokens)
    if slack <= 0:
        return "prefill and decoding alone take longer than it allows"
    return f"{slack:.3g} s left for queueing is too little at a rate of {config.rate:g}"


def _usable_slack(config: ServingConfig, service: InferenceService, rtt_s: float) -> float:
    slack = latency_slack(config, service.slo, service.output_tokens, rtt_s)
    return max(slack, 0.0) if config.tbt_s <= service.slo.tbt_s else 0.0


class Fleet:
    """Sites, training classes and inference services, in the scenario's order.

    Axes run site, then class or service, then config, then slot. Services with fewer configs than the
    widest are padded; `config_allowed` is False there.

    | attribute | axes | meaning |
    |---|---|---|
    | `base_kw` | site | facility power with no GPU on: PUE × base IT load |
    | `overhead` | site | facility kW per GPU kW: PUE × `it_scale` |
    | `grid_max_kw`, `training_gpus`, `inference_gpus`, `carbon_price` | site | as in the scenario |
    | `pue`, `base_it_kw`, `it_scale`, `demand_charge`, `water_price`, `wear_price` | site | the same |
    | `firm_kw` | site | the most that it draws in a call; infinite if it has none |
    | `realtime` | site | its `market` is `realtime`, so `price` is only a forecast |
    | `imbalance_premium` | site | the scenario's; 0 in such a market |
    | `idle_gpu_kw` | site | a GPU that is in no instance and does no training |
    | `max_charge_kw`, `max_discharge_kw`, `efficiency` | site | the battery; no power without one |
    | `min_kwh`, `max_kwh`, `start_kwh` | site | stored energy |
    | `max_delay` | class | slots; within the day, unless days are joined |
    | `training_kw` | class | a working GPU: `gpu_kw` × `utilization` |
    | `least_power_cap` | class | the first point of its `power_curve`; 1 without one |
    | `whole` | class | its work is whole jobs |
    | `max_slowdown`, `restart_price` | class | as in the scenario |
    | `restart_s`, `move_s` | class | to resume, and to resume elsewhere; infinite where jobs cannot |
    | `class_allowed` | site, class | residency |
    | `transfer_price` | site, class | per GPU-hour |
    | `config_gpus`, `service_rate`, `idle_kw`, `peak_kw`, `prefill_s` | service, config | one instance |
    | `start_price` | service, config | per instance started |
    | `kw_per_rate` | service, config | what each request a second adds to `idle_kw` |
    | `full_rate` | service, config | the rate beyond which power stops rising |
    | `full_kw` | service, config | one instance at its `capacity` |
    | `slack_s` | service, config | queueing time within the SLO; 0 where every request misses it |
    | `capacity` | service, config | requests a second within the SLO; 0 if unusable |
    | `config_allowed` | site, service, config | the config exists and may run at the site |
    | `site_prefill_s`, `site_slack_s`, `site_capacity` | site, service, config | with the round trip there |

    `base_kw`, `overhead` and `grid_max_kw` can change by slot: `Briefing.facilities` has them for a day.
    `past` is how many slots before a day can hold work that still waits. A config with a profile has its
    capacity from that. Its `idle_kw` and `peak_kw` are a line through its power, at no rate and at
    `service_rate`, which is high enough for an M/M/1 queue to carry that capacity.
    """

    pool_kw = power.pool_kw
    facility_kw = power.facility_kw
    battery_gain_kw = power.battery_gain_kw

    def __init__(self, spec: Spec) -> None:
        if problems := unmet_slos(spec):
            others = f" In all, {len(problems)} services have this problem." if problems[1:] else ""
            raise InputError(problems[0] + others)
        self.spec = spec
        self.settlement = spec.settlement
        self.slots = spec.slots
        self.slot_hours = spec.slot_minutes / 60
        self.slot_s = spec.slot_minutes * 60
        self.calendar_shift = int(spec.day_start_utc >= "12:00")
        self.sites = tuple(site.name for site in spec.sites)
        self.classes = tuple(work.name for work in spec.training)
        self.services = tuple(service.name for service in spec.inference)
        self.configs = tuple(tuple(config.label for config in service.configs) for service in spec.inference)
        self._describe_sites()
        self._describe_training()
        self._describe_inference()
        self._sizes = (len(self.classes), *self.config_allowed.shape, self.slots, self.delays)
        self._seal()

    def _seal(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def all_idle_kw(self) -> Array:
        """By site, what its GPUs draw when all are idle."""
        return self.idle_gpu_kw * (self.training_gpus + self.inference_gpus)

    def copy(self) -> "Fleet":
        """One that shares nothing with this, so that no change to it reaches the simulator."""
        twin = object.__new__(Fleet)
        vars(twin).update(vars(self))
        vars(twin).update(
            {name: one.copy("K") for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        )
        twin.spec = pickle.loads(pickle.dumps(self.spec))  # several times as fast as `deepcopy`
        twin.settlement = twin.spec.settlement
        twin._seal()
        return twin

    def __reduce__(self) -> tuple[type, tuple[Spec]]:
        # Rebuilding keeps the arrays read-only, and so the compiled kernels' signatures the same.
        return Fleet, (self.spec,)

    def _describe_sites(self) -> None:
        sites = self.spec.sites
        self.pue, self.base_it_kw, self.it_scale = map(self.by_site, ("pue", "base_it_kw", "it_scale"))
        self.base_kw, self.overhead = self.pue * self.base_it_kw, self.pue * self.it_scale
        self.demand_charge, self.water_price = self.by_site("demand_charge"), self.by_site("water_price")
        self.grid_max_kw, self.idle_gpu_kw = self.by_site("grid_max_kw"), self.by_site("idle_gpu_kw")
        self.firm_kw = np.array([np.inf if site.firm_kw is None else site.firm_kw for site in sites], float)
        self.realtime = np.array([site.market == "realtime" for site in sites], bool)
        self.imbalance_premium = np.where(self.realtime, 0.0, self.settlement.imbalance_premium)
        self.training_gpus, self.inference_gpus = map(self.by_site, ("training_gpus", "inference_gpus"))
        self.carbon_price = np.array(
            [self.spec.carbon_price if site.carbon_price is None else site.carbon_price for site in sites],
            float,
        )
        cells = [
            site.battery if site.battery and site.battery.capacity_kwh else _NO_BATTERY for site in sites
        ]
        self.max_charge_kw = np.array([cell.charge_kw for cell in cells], float)
        self.max_discharge_kw = np.array([cell.discharge_kw for cell in cells], float)
        self.efficiency = np.array([cell.efficiency for cell in cells], float)
        self.wear_price = np.array([cell.wear_price for cell in cells], float)
        self.min_kwh = np.array([cell.capacity_kwh * cell.soc_min for cell in cells], float)
        self.max_kwh = np.array([cell.capacity_kwh * cell.soc_max for cell in cells], float)
        self.start_kwh = np.array([cell.capacity_kwh * cell.soc_start for cell in cells], float)

    def _describe_training(self) -> None:
        classes = self.spec.training
        self.max_delay = np.array([self.spec.delay_of(work) for work in classes], np.int64)
        self.delays = int(self.max_delay.max(initial=0)) + 1
        self.past = (self.delays - 1) * self.spec.carry_over
        self.transfer_price = np.array(
            [[work.transfer_price.get(site, 0.0) for work in classes] for site in self.sites], float
        )
        self.training_kw = np.array([work.gpu_kw * work.utilization for work in classes], float)
        self.least_power_cap = np.array([self.power_curve(work)[0, 0] for work in range(len(classes))])
        self.whole = np.array([work.jobs is not None for work in classes], bool)
        self.max_slowdown = np.array([work.max_slowdown for work in classes], float)
        self.restart_price = np.array([work.restart_price for work in classes], float)
        self.restart_s, self.move_s = (
            np.array([np.inf if one is None else 60 * one for one in map(attrgetter(key), classes)], float)
            for key in ("restart_minutes", "move_minutes")
        )
        self.class_allowed = np.array(
            [[work.sites is None or site in work.sites for work in classes] for site in self.sites], bool
        )

    def _describe_inference(self) -> None:
        services = self.spec.inference
        shape = (len(services), max(map(len, self.configs), default=1))

        planned = [[_as_planned(self.spec, service, one) for one in service.configs] for service in services]

        def table(value: Callable[[ServingConfig, InferenceService], float], padding: float = 0) -> Array:
            values = np.full(shape, float(padding))
            for row, service, configs in zip(values, services, planned, strict=True):
                row[: len(configs)] = [value(config, service) for config in configs]
            return values

        def allowed_at(site: str) -> Array:
            return table(lambda config, _: config.sites is None or site in config.sites) > 0

        @cache
        def latency(rtt_s: tuple[float, ...]) -> list[Array]:
            """The time before the first token, the slack and the capacity, at these round trips."""
            away = dict(zip(self.services, rtt_s, strict=True))
            return [
                table(lambda config, of: config.prefill_s + away[of.name]),
                table(lambda config, of: _usable_slack(config, of, away[of.name])),
                table(lambda config, of: config_capacity(self.spec, of, config, away[of.name])),
            ]

        self.config_gpus = table(lambda config, _: config.gpus, padding=1)
        self.service_rate = table(lambda config, _: config.rate, padding=1)
        self.idle_kw = table(lambda config, _: config.idle_kw)
        self.peak_kw = table(lambda config, _: config.peak_kw)
        self.start_price = table(lambda config, _: config.start_price)
        self.prefill_s, self.slack_s, self.capacity = latency((0.0,) * len(services))
        by_site = [latency(tuple(one.rtt_s.get(site, 0.0) for one in services)) for site in self.sites]
        self.site_prefill_s, self.site_slack_s, self.site_capacity = np.stack(by_site, axis=1)
        self.kw_per_rate = (self.peak_kw - self.idle_kw) / self.service_rate
        self.full_rate = self.capacity.copy()
        for row, service in zip(self.full_rate, services, strict=True):
            for position, config in enumerate(service.configs):
                row[position] = max(row[position], config.rate)
        self.full_kw = self.pool_kw(1, self.capacity)
        self.config_allowed = np.array([allowed_at(site) for site in self.sites])

    def power_curve(self, work: int) -> Array:
        """A class's shares of full power, and below them its shares of full speed, up to (1, 1)."""
        return np.transpose([*self.spec.training[work].power_curve, (1.0, 1.0)])

    def speed(self, power_cap: Array) -> Array:
        """The shares of full speed under caps by site, class and any further axes."""
        speed = np.ones(np.shape(power_cap))
        for work in np.flatnonzero(self.least_power_cap < 1).tolist():
            speed[:, work] = np.interp(power_cap[:, work], *self.power_curve(work))
        return speed

    def gpu_kw(self, instances: Array, rate: Array, gpus: Array, power_cap: Array | float = 1.0) -> Array:
        """By site, what all GPUs draw, the idle ones too. Arrays are a slot's, with any axes in front."""
        kw = self.pool_kw(instances, rate).sum(axis=(-2, -1)) + (gpus * power_cap * self.training_kw).sum(
            axis=-1
        )
        if self.idle_gpu_kw.any():
            busy = (instances * self.config_gpus).sum(axis=(-2, -1)) + gpus.sum(axis=-1)
            kw = kw + self.idle_gpu_kw * (self.training_gpus + self.inference_gpus - busy)
        return kw

    def by_site(self, key: str) -> Array:
        """A number that each site has in the scenario."""
        return np.array([getattr(site, key) for site in self.spec.sites], float)

    def shape_of(self, axes: Iterable[str]) -> tuple[int, ...]:
        """That of an array by any of site, class, service, config, slot and delay."""
        return tuple([self._sizes[_AXES.index(axis)] for axis in axes])

    def calendar_day(self, day: Dates) -> Dates:
        """The date of a day's midpoint, which gives its month and weekday. It takes arrays of days too."""
        if isinstance(day, date):
            return day + timedelta(self.calendar_shift)
        return day + np.timedelta64(self.calendar_shift, "D")

    def start_s(self, day: date) -> float:
        """When a day starts, in seconds since 1970, which is the clock of `Jobs`."""
        return self.spec.start_s(day)

    def slot_times(self, day: date) -> list[datetime]:
        """When each slot of a day starts. A day bears the UTC date on which it starts."""
        start = datetime.combine(day, time.fromisoformat(self.spec.day_start_utc), UTC)
        return [start + timedelta(minutes=slot * self.spec.slot_minutes) for slot in range(self.slots)]
