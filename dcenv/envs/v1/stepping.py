"""The compiled loops that take many intraday episodes one step further, and observe them."""

from typing import Any, NamedTuple

import numpy as np

from dcenv.envs.v1.dispatch import dispatch
from dcenv.envs.v1.dry_run import commit
from dcenv.envs.v1.observing import FAR, observe_month, observe_slot
from dcenv.envs.v1.outlook import Outlook
from dcenv.envs.v1.rewards import AMOUNTS
from dcenv.envs.v1.rules import Rules
from dcenv.model.arrays import Array
from dcenv.sim.compiled import each, kernel, outlined_kernel
from dcenv.sim.settlement.slot import settle_slot
from dcenv.sim.settlement.state import Decision, Hardware, State, record, state_at

# `first` is a position among the scenario's days. `day` counts from it, and `commits` the days committed.
PROGRESS = record("", "scenario first shock day slot commits over")
CALENDAR = record("", "day_of_month days_in_month")
_PEAK_RENT, _TRAINING_KWH = AMOUNTS.index("peak_rent"), AMOUNTS.index("training_kwh")


class Tables(NamedTuple):
    """All about a scenario's days that no action changes. Most have a row for each day under each shock."""

    conditions: Array  # row, slot, site
    training: Array  # row, class, slot
    inference: Array  # row, slot, service
    sites: Array  # row, then as in `Outlook`: each slot as it begins
    classes: Array
    rates: Array
    features: Array
    sites_ahead: Array  # day, then as in `Outlook`: the day when it is committed
    classes_ahead: Array
    rates_ahead: Array
    features_ahead: Array  # day, 1, entry
    arrivals_ahead: Array  # day, class, arrival slot
    calendar: Array  # day


class Runs(NamedTuple):
    """The episodes of a batch, apart from the fleets' states."""

    progress: Array  # episode
    arrivals: Array  # episode, class, arrival slot
    committed_kw: Array  # episode, day (in a ring), slot, site
    days: int
    lead_slots: int
    shocks: int
    joined: bool


@kernel
def _committing(runs: Runs, now: Any, slots: int) -> bool:
    due = now.commits * slots - runs.lead_slots <= now.day * slots + now.slot
    return due and now.commits < runs.days


@kernel
def _outlook(tables: Tables, row: int) -> Outlook:
    return Outlook(tables.sites[row], tables.classes[row], tables.rates[row], tables.features[row])


@kernel
def _month_days(tables: Tables, runs: Runs, now: Any, day: int) -> int:
    """The run's days in the month of that day, before it."""
    return min(tables.calendar[now.first + day].day_of_month - 1, day) if runs.joined else 0


@kernel
def _days_left(runs: Runs, day: int) -> int:
    return runs.days - 1 - day if runs.joined else 0


@kernel
def _foresee_peaks(tables: Tables, runs: Runs, now: Any, state: State, foreseen: State) -> None:
    """The peaks that the day to be committed starts with, as far as is known. A new month has none."""
    same_month = _month_days(tables, runs, now, now.commits) >= now.commits - now.day
    for site in each(state.sites):
        foreseen.sites[site].peak_kw = state.sites[site].peak_kw if same_month else 0.0


@kernel
def _tally(state: State, sign: float, amounts: Array) -> None:
    """Add the day's totals to a step's amounts, in the order of `AMOUNTS`."""
    totals, sites, classes = state.totals[0], len(state.sites), len(state.abandoned)
    training = inference = stored_kwh = 0.0
    for site in each(state.sites):
        stored_kwh += state.sites[site].stored_kwh
    for work in each(state.abandoned):
        training += state.abandoned[work]
        for site in each(state.sites):
            training += state.training_pools[site, work].violated
    for service in each(state.services):
        inference += state.services[service].violated
    values = (
        totals.energy_cost,
        totals.carbon_cost,
        totals.imbalance_cost,
        totals.demand_cost,
        totals.wear_cost,
        totals.water_cost,
        totals.transfer_cost,
        totals.start_cost,
        totals.penalty,
        totals.carbon_kg,
        totals.water_l,
        totals.missed_requests + totals.refused_requests,
        0.0,  # the rent and training's energy are no totals
        0.0,
        stored_kwh,
        totals.violated_site_slots / sites,
        training / max(1, sites * classes),
        inference / max(1, len(state.services)),
    )
    for kind, value in enumerate(values):
        amounts[kind] += sign * value


@kernel
def _closing_at(hardware: Hardware, closing_slot: int) -> Hardware:
    return Hardware(
        hardware.sites,
        hardware.configs,
        hardware.classes,
        hardware.transfer_price,
        hardware.places,
        hardware.slots,
        hardware.past,
        closing_slot,
        hardware.slot_hours,
        hardware.intraday,
        hardware.imbalance_premium,
        hardware.unserved_kwh,
        hardware.late_gpu_hour,
        hardware.excess_request,
    )


@outlined_kernel
def advance(
    first: int,
    stop: int,
    scenario: int,
    hardware: Hardware,
    rules: Rules,
    tables: Tables,
    runs: Runs,
    states: State,
    foreseen: State,
    decision: Decision,
    conditions: Array,
    decided: bool,
    actions: Array,
    moving: Array,
    amounts: Array,
) -> None:
    """Commit a day or settle a slot, in each `moving` episode of the scenario from `first` to `stop`.

    If the slot is `decided`, `decision` is taken as it is, in place of the action.
    """
    ring = runs.committed_kw.shape[1]
    for index in range(np.uint64(first), np.uint64(stop)):
        now = runs.progress[index]
        if now.scenario != scenario or not moving[index]:
            continue
        state, action, slot = state_at(states, index), actions[index], now.slot
        if _committing(runs, now, rules.slots):
            day = now.first + now.commits
            ahead = Outlook(
                tables.sites_ahead[day],
                tables.classes_ahead[day],
                tables.rates_ahead[day],
                tables.features_ahead[day],
            )
            _foresee_peaks(tables, runs, now, state, foreseen)
            opening, closing = now.commits == 0 or not runs.joined, _days_left(runs, now.commits) == 0
            committed_kw, arrivals = runs.committed_kw[index, now.commits % ring], tables.arrivals_ahead[day]
            commit(rules, ahead, opening, closing, action, arrivals, foreseen, decision, committed_kw)
            now.commits += 1
            continue

        row, arrivals = (now.first + now.day) * runs.shocks + now.shock, runs.arrivals[index]
        closing = _days_left(runs, now.day) == 0
        charged_days = _month_days(tables, runs, now, now.day) + 1
        for site in each(conditions):
            decision.committed_kw[site] = runs.committed_kw[index, now.day % ring, slot, site]
            conditions[site] = tables.conditions[row, slot, site]
            conditions[site].peak_price *= charged_days  # the table has that of a run's first day
            amounts[index, _PEAK_RENT] += conditions[site].peak_rent * state.sites[site].peak_kw
        if not decided:
            dispatch(rules, _outlook(tables, row), slot, closing, action, arrivals, state, decision)
        for work in each(arrivals):
            arrivals[work, rules.past + slot] = tables.training[row, work, slot]
        _tally(state, -1.0, amounts[index])
        today = _closing_at(hardware, rules.slots - 1 if closing else -1)
        settle_slot(today, slot, conditions, arrivals, tables.inference[row, slot], decision, state)
        _tally(state, 1.0, amounts[index])
        for site in each(conditions):
            amounts[index, _TRAINING_KWH] += state.sites[site].training_kw * rules.slot_hours
        now.slot += 1


@outlined_kernel
def observe(
    first: int,
    stop: int,
    scenario: int,
    rules: Rules,
    tables: Tables,
    runs: Runs,
    states: State,
    foreseen: State,
    out: Array,
) -> None:
    """An episode that is over shows its last day once more, as if the run went on."""
    ring, fixed = runs.committed_kw.shape[1], tables.features.shape[2]
    for index in range(np.uint64(first), np.uint64(stop)):
        now = runs.progress[index]
        if now.scenario != scenario:
            continue
        state, rest = state_at(states, index), out[index, fixed:]
        if _committing(runs, now, rules.slots):
            day, month_days = now.first + now.commits, _month_days(tables, runs, now, now.commits)
            features, days_left = tables.features_ahead[day, 0], _days_left(runs, now.commits)
            _foresee_peaks(tables, runs, now, state, foreseen)
            observe_month(rules, tables.sites_ahead[day, 0], month_days, days_left, foreseen, rest)
        else:
            row, month_days = (
                (now.first + now.day) * runs.shocks + now.shock,
                _month_days(tables, runs, now, now.day),
            )
            features = tables.features[row, now.slot]
            days_left = FAR if now.over and runs.joined else _days_left(runs, now.day)
            committed_kw, arrivals = runs.committed_kw[index, now.day % ring, now.slot], runs.arrivals[index]
            observe_slot(
                rules,
                _outlook(tables, row),
                now.slot,
                month_days,
                days_left,
                committed_kw,
                arrivals,
                state,
                rest,
            )
        for entry in range(fixed):
            out[index, entry] = features[entry]
