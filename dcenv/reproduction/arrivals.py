"""Experiment 1: when work arrives, and how requests divide among the services."""

import numpy as np
import pandas as pd

from dcenv.model.scenario import Scenario
from dcenv.reproduction.measures import service_groups


def arrival_patterns(scenario: Scenario) -> pd.DataFrame:
    """Over all days, by weekday and slot: the mean arrivals, with their 10th and 90th percentiles."""
    fleet, traces, past = scenario.fleet, scenario.traces, slice(scenario.days)
    groups = np.array(service_groups(fleet), str)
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
    table = pd.DataFrame({"group": service_groups(fleet), "service": fleet.services, "rate": rates})
    return table.assign(
        share=table["rate"] / table["rate"].sum(),
        share_of_group=table["rate"] / table.groupby("group")["rate"].transform("sum"),
    )
