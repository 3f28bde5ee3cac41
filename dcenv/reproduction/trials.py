"""Experiment 1, on how work arrives, and experiments 2, 4 and 5, on the methods' plans.

The last three are one run, in which a setting that several of them share is run once.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.constraints import VIOLATED
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy
from dcenv.evaluation.runner import PolicyRun, Runner
from dcenv.evaluation.summary import summarize
from dcenv.evaluation.tasks import RunSetup
from dcenv.model.arrays import Array
from dcenv.model.bill import energy_cost
from dcenv.model.contract import Outcome, planned_load_kw
from dcenv.model.facilities import facilities_of
from dcenv.model.fleet import Fleet
from dcenv.model.scenario import Scenario
from dcenv.reproduction.claims import Arm
from dcenv.reproduction.design import GRIDS, METHODS, PROPOSED, PaperSetting

_FIGURES = ("inference_cost", "inference_carbon_kg", "inference_kwh", "instances", "tp_degree")
_MOST_GROUPS = 6


def _service_groups(fleet: Fleet) -> list[str]:
    """Each service's group: its name up to a hyphen (`code-SS` is `code`), or `all` if too many differ."""
    prefixes = [name.partition("-")[0] or name for name in fleet.services]
    return prefixes if len(set(prefixes)) <= _MOST_GROUPS else ["all"] * len(prefixes)


def pool_kinds(fleet: Fleet) -> dict[tuple[str, int], Array]:
    """For each group of services and TP degree, which (service, config) are of it."""
    groups, exists = np.array(_service_groups(fleet), str), fleet.config_allowed.any(axis=0)
    kinds = {
        (group, int(degree)): exists & (groups == group)[:, None] & (fleet.config_gpus == degree)
        for group in dict.fromkeys(groups.tolist())
        for degree in np.unique(fleet.config_gpus)
    }
    return {kind: members for kind, members in kinds.items() if members.any()}


def measure(fleet: Fleet, outcome: Outcome) -> dict[str, Any]:
    """`FIGURES`, with the planned load by site and slot and the instances by `pool_kinds` and slot.

    Inference bears its share of what a site buys in a slot: its planned power over the site's planned load.
    """
    plan, day = outcome.plan, outcome.day
    load_kw = planned_load_kw(fleet, plan, day)
    inference_kw = (
        planned_load_kw(fleet, replace(plan, gpus=0 * plan.gpus), day) - facilities_of(fleet, day).base_kw
    )
    bought_kwh = plan.grid_kw * fleet.slot_hours * inference_kw / np.where(load_kw > 0, load_kw, np.inf)
    instances = plan.instances.sum(axis=0)
    count, gpus = float(instances.sum()), float((instances * fleet.config_gpus[..., None]).sum())
    return {
        "inference_cost": float((bought_kwh * energy_cost(fleet, day.price, day.carbon)).sum()),
        "inference_carbon_kg": float((bought_kwh * day.carbon).sum()),
        "inference_kwh": float(inference_kw.sum() * fleet.slot_hours),
        "instances": count / fleet.slots,
        "tp_degree": gpus / count if count else math.nan,
        "load_kw": load_kw.tolist(),
        "instances_by_kind": [instances[kind].sum(axis=0).tolist() for kind in pool_kinds(fleet).values()],
    }


def arrival_patterns(scenario: Scenario) -> pd.DataFrame:
    """Over all days, by weekday and slot: the mean arrivals, with their 10th and 90th percentiles."""
    fleet, traces, past = scenario.fleet, scenario.traces, slice(scenario.days)
    groups = np.array(_service_groups(fleet), str)
    series = {
        ("inference", group, "requests a second"): traces.inference[past][:, groups == group].sum(axis=1)
        for group in dict.fromkeys(groups.tolist())
    }
    for position, name in enumerate(fleet.classes):
        series["training", name, "GPU-hours an hour"] = traces.training[past, position] / fleet.slot_hours
    weekdays = pd.DatetimeIndex(fleet.calendar_day(traces.dates[past])).day_of_week
    rows = []
    for (kind, name, unit), values in series.items():
        for weekday in np.unique(weekdays):
            days = values[weekdays == weekday]
            figures = zip(days.mean(axis=0), *np.quantile(days, [0.1, 0.9], axis=0), strict=True)
            rows += [
                (kind, name, unit, weekday, slot * fleet.slot_hours, *at) for slot, at in enumerate(figures)
            ]
    return pd.DataFrame(rows, columns=["kind", "name", "unit", "weekday", "hour", "mean", "p10", "p90"])


def service_shares(scenario: Scenario) -> pd.DataFrame:
    """Each service's mean rate, and its share of all requests and of its group's."""
    rates = scenario.traces.inference[: scenario.days].mean(axis=(0, 2))
    fleet = scenario.fleet
    table = pd.DataFrame({"group": _service_groups(fleet), "service": fleet.services, "rate": rates})
    return table.assign(
        share=table["rate"] / table["rate"].sum(),
        share_of_group=table["rate"] / table.groupby("group")["rate"].transform("sum"),
    )


_KEYS = ["seed", *PaperSetting._fields]


class Trials:
    """Runs arms, each under its seeds, on the test days of `base`."""

    def __init__(self, base: RunSetup, wanted: Iterable[tuple[int, Arm]]) -> None:
        self.base = base
        prices = set(base.scenario.fleet.carbon_price.tolist())
        self._own_price = prices.pop() if len(prices) == 1 else None
        self._methods: dict[tuple[int, PaperSetting], set[str]] = defaultdict(set)
        for seed, (method, point) in wanted:
            self._methods[seed, self._resolve(point)].add(method)
        self._tracks: dict[Arm, dict[int, PolicyRun]] = defaultdict(dict)
        self._refusals: dict[Arm, str] = {}

    def run(self, entries: list[NamedPolicy], journal: Journal) -> Runner | None:
        if not self._methods:
            return None
        runner = Runner(entries, [self._conditions(*key) for key in self._methods], journal)
        runner.run()
        for (seed, point), tracks in zip(self._methods, runner.tracks, strict=True):
            for track in tracks:
                if track.refusal:
                    self._refusals.setdefault((track.named.label, point), track.refusal)
                elif track.named.label not in runner.failures:
                    self._tracks[track.named.label, point][seed] = track
        return runner

    def refusal(self, arm: Arm) -> str | None:
        """Why an arm could not be run, if it could not."""
        return self._refusals.get((arm[0], self._resolve(arm[1])))

    def days(self, arms: Iterable[Arm] | None = None) -> dict[Arm, pd.DataFrame]:
        """For each of the arms that ran, a row for each seed and day."""
        ran = sorted(self._tracks, key=lambda arm: METHODS.index(arm[0]))
        return {
            arm: pd.DataFrame(chain(*(self._rows(arm, seed) for seed in self._by_seed(arm))))
            for arm in (ran if arms is None else arms)
            if self._by_seed(arm)
        }

    def summary(self, experiment: str) -> pd.DataFrame:
        """The first seed's daily means at each of an experiment's settings."""
        methods, points = GRIDS[experiment]
        tables = self.days((method, point) for method in methods for point in points)
        if not tables:
            return pd.DataFrame()
        days = pd.concat(tables.values(), ignore_index=True)
        return summarize(days[days["seed"] == self.base.options.seed], _KEYS)

    def load_profiles(self) -> pd.DataFrame:
        """The proposed method's planned load on the mean test day, beside the carbon intensity and price."""
        scenario, test = self.base.scenario, self.base.split.test
        sites, hours = scenario.fleet.sites, scenario.fleet.slot_hours
        carbon, price = (
            values[test].mean(axis=0) for values in (scenario.traces.carbon, scenario.traces.price)
        )
        rows = [
            (point.carbon_price, sites[site], slot * hours, load_kw, carbon[site, slot], price[site, slot])
            for point, curve in self._mean_curves("carbon", "load_kw")
            for (site, slot), load_kw in np.ndenumerate(curve)
        ]
        return pd.DataFrame(rows, columns=["carbon_price", "site", "hour", "load_kw", "carbon", "price"])

    def instances(self) -> pd.DataFrame:
        """The proposed method's instances at all sites on the mean test day, by group and TP degree."""
        fleet = self.base.scenario.fleet
        kinds = list(pool_kinds(fleet))
        rows = [
            (point.ttft_slack, *kinds[kind], slot * fleet.slot_hours, count)
            for point, curve in self._mean_curves("latency", "instances_by_kind")
            for (kind, slot), count in np.ndenumerate(curve)
        ]
        return pd.DataFrame(rows, columns=["ttft_slack", "group", "tp_degree", "hour", "instances"])

    def _resolve(self, point: PaperSetting) -> PaperSetting:
        return point._replace(carbon_price=self._own_price) if point.carbon_price is None else point

    def _conditions(self, seed: int, point: PaperSetting) -> RunSetup:
        options = replace(self.base.options, seed=seed, **point._asdict())
        return RunSetup(
            options.apply(self.base.scenario),
            options,
            self.base.split,
            policies=tuple(self._methods[seed, point]),
            measure=measure,
            optional=True,
        )

    def _by_seed(self, arm: Arm) -> dict[int, PolicyRun]:
        return self._tracks.get((arm[0], self._resolve(arm[1])), {})

    def _rows(self, arm: Arm, seed: int) -> Iterator[dict[str, Any]]:
        track, head = self._by_seed(arm)[seed], {"policy": arm[0], "seed": seed}
        for index, (row,) in sorted(track.rows.items()):
            metrics = {name: value for name, value in row.items() if name not in ("shock", VIOLATED)}
            figures = {name: float(track.measures[index][name]) for name in _FIGURES}
            yield head | self._resolve(arm[1])._asdict() | metrics | figures

    def _mean_curves(self, experiment: str, name: str) -> Iterator[tuple[PaperSetting, Any]]:
        for point in GRIDS[experiment][1]:
            if track := self._by_seed((PROPOSED, point)).get(self.base.options.seed):
                yield (
                    point,
                    np.mean([track.measures[index][name] for index in sorted(track.measures)], axis=0),
                )
