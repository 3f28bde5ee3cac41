"""Each step of the order in which a called site gives way, on paper. Slots are an hour, and a GPU is 1 kW."""

import numpy as np
import pytest
from cases import call_list, job_class, job_log, scenario, service, site, training_class
from pytest import approx

from dcenv import FleetState, Plan, simulate

A100 = [[0.6, 0.73], [0.75, 0.86], [0.9, 0.93]]
CELL = {"capacity_kwh": 100, "charge_kw": 20, "discharge_kw": 30, "efficiency": 1.0}
ONE_HOUR = [(0, 10, 11, 0)]


def run(sites, calls=ONE_HOUR, days=1, engine="analytic", plan=(), carry_over=True, **parts):
    """Each day's outcome under a plan whose fields are the same in each slot, or given by slot."""
    made = scenario(
        sites, days=days, slot_minutes=60, carry_over=carry_over, calls=call_list(*calls), **parts
    )
    fleet, outcomes = made.fleet, []
    state = FleetState.first(fleet, made.date_of(0), None) if carry_over else None
    decided = Plan.empty(fleet)
    decided.share[0, :, :, 0] = 1
    for name, values in dict(plan).items():
        getattr(decided, name)[:] = values
    for day in range(days):
        outcomes.append(simulate(fleet, made.day(day), decided, start=state, engine=engine))
        state = state and FleetState.from_plain(fleet, outcomes[-1].end.to_plain())
    return outcomes[0] if days == 1 else outcomes


def in_call(outcome, *flows):
    return [outcome.flows[name][0, 10] for name in flows]


def counts(outcome):
    return outcome.metrics["calls"], outcome.metrics["calls_failed"]


def test_the_battery_stops_charging_first():
    charge = 20 * (np.arange(24) == 10)
    parts = {"classes": [training_class()], "training": 50, "plan": {"gpus": 50, "charge_kw": charge}}
    outcome = run([site(firm_kw=55, battery=CELL)], **parts)
    assert in_call(outcome, "grid_kw", "charge_kw", "training_kw") == approx([55, 5, 50])
    assert counts(outcome) == (1, 0)


def test_a_cut_of_a_quarter_by_caps_alone_loses_the_speed_that_the_curve_says():
    parts = {"classes": [job_class(power_curve=A100, restart_minutes=12)], "plan": {"gpus": 256}}
    outcome = run([site(firm_kw=192, battery=CELL)], [(0, 10, 13, 0)], jobs=job_log((0, 256, 20)), **parts)
    assert outcome.flows["grid_kw"][0, 9:14] == approx([256, 192, 192, 192, 256])
    assert outcome.jobs.delay_s == approx([3 * 3600 * (1 - 0.86)], abs=0.01)
    assert (outcome.metrics["job_pauses"], outcome.metrics["discharge_kwh"], counts(outcome)) == (
        0,
        0,
        (1, 0),
    )


def test_fluid_work_is_capped_then_stopped_and_costs_only_its_lateness():
    parts = {"classes": [training_class(max_delay_slots=0, power_curve=A100)], "training": 100}
    outcome = run([site(firm_kw=30, battery=CELL)], plan={"gpus": 100}, **parts)
    assert in_call(outcome, "grid_kw", "discharge_kw", "unserved_kw") == approx([30, 0, 0])
    assert outcome.metrics["late_gpu_hours"] == approx(100 - 50 * 0.73)
    assert (outcome.metrics["penalty"], counts(outcome)) == (approx(0.5 * 63.5), (1, 0))
    assert outcome.metrics["violation_training"] == 0


def test_jobs_pause_before_the_battery_is_asked_and_resume_afterwards():
    classes = [job_class(restart_minutes=30, restart_price=2, max_delay_slots=0)]
    jobs = job_log((0, 40, 20), (1, 40, 20))
    outcome = run([site(firm_kw=50, battery=CELL)], classes=classes, jobs=jobs, plan={"gpus": 80})
    assert in_call(outcome, "grid_kw", "discharge_kw") == [40, 0]
    assert [outcome.metrics[name] for name in ("restart_cost", "late_gpu_hours")] == approx([40, 60])
    assert counts(outcome) == (1, 0)


def test_the_battery_carries_jobs_that_cannot_pause_until_it_is_empty():
    parts = {"classes": [job_class()], "jobs": job_log((0, 80, 20)), "plan": {"gpus": 80}}
    held = run([site(firm_kw=55, battery=CELL)], [(0, 10, 12, 0)], **parts)
    assert (held.flows["discharge_kw"][0, 9:13], counts(held)) == (approx([0, 25, 25, 0]), (1, 0))
    lost = run([site(firm_kw=55, battery=CELL)], [(0, 10, 13, 0)], **parts)
    assert (lost.metrics["undone_gpu_hours"], counts(lost)) == (approx(80 * 12), (1, 1))
    assert lost.flows["grid_kw"][0, 11:14] == approx([55, 0, 80])


def serving(firm_kw, elsewhere, engine="analytic", **other):
    """Ten instances at the called site serve 50 requests a second on 20 kW. Others have room for 8 each."""
    plan = {"instances": np.reshape([10, elsewhere], (2, 1, 1, 1)), "rate": np.reshape([50, 0], (2, 1, 1, 1))}
    sites = [site(firm_kw=firm_kw, base_it_kw=5), site("b", **other)]
    return run(sites, services=[service()], inference=50, plan=plan, engine=engine)


@pytest.mark.parametrize("engine", ["analytic", pytest.param("events", marks=pytest.mark.slow)])
def test_requests_move_as_far_as_is_needed(engine):
    outcome = serving(17, 5, engine)
    assert outcome.breakdown.requests[:2, 0, 10] / 3600 == approx([30, 20])
    assert outcome.flows["grid_kw"][:, 10] == approx([17, 5 + 0.2 * 20])
    assert (outcome.metrics["penalty"], counts(outcome)) == (0, (1, 0))


def test_what_finds_no_room_is_shed_and_then_the_base_load():
    outcome = serving(13, 2)  # 16 requests move, which leaves 13.6 kW where there are 8
    assert in_call(outcome, "grid_kw", "unserved_kw") == approx([13, 5.6])
    assert (outcome.metrics["dropped_requests"], counts(outcome)) == (approx(14 * 3600, rel=1e-3), (1, 1))
    assert in_call(serving(2, 0), "grid_kw", "inference_kw", "unserved_kw") == approx([2, 0, 23])


def test_requests_move_only_where_they_have_power():
    outcome = serving(17, 5, grid_max_kw=7)
    assert (outcome.breakdown.requests[1, 0, 10] / 3600, outcome.flows["unserved_kw"][1, 10]) == approx(
        (10, 0)
    )
    assert counts(outcome) == (1, 1)


def test_a_slot_that_a_call_overlaps_is_struck_whole_and_overlapping_calls_are_one():
    calls = [(0, 9.75, 11, 0), (0, 10.5, 12.25, 1), (0, 12.5, 12.75, 0), (0, 20, 21, 0), (0, 21, 22, 0)]
    outcome = run([site(firm_kw=1, base_it_kw=5)], calls)
    assert np.flatnonzero(outcome.flows["unserved_kw"][0]).tolist() == [9, 10, 11, 12, 20, 21]
    assert (counts(outcome), outcome.metrics["violation_call"]) == ((3, 3), 1)


@pytest.mark.parametrize(("joined", "by_day"), [(True, [(0, 0), (2, 1)]), (False, [(1, 1), (2, 0)])])
def test_a_call_counts_on_the_day_that_it_ends_though_it_failed_before_midnight(joined, by_day):
    sun = 5 * (np.arange(24) < 12)
    sites, calls = [site(firm_kw=1, base_it_kw=5)], [(0, 22, 26, 0), (0, 28, 29, 0)]
    assert list(map(counts, run(sites, calls, 2, renewable_kw=sun, carry_over=joined))) == by_day


def test_the_carbon_free_share_follows_each_slots_grid_and_the_sites_own_plant():
    cfe, sun = np.where(np.arange(24) < 12, 0.2, 0.6), 30 * (np.arange(24) < 6)
    outcome = run([site(base_it_kw=10, firm_kw=10)], extra={"cfe": cfe}, renewable_kw=sun)
    assert outcome.metrics["cfe_share"] == approx((6 + 6 * 0.2 + 12 * 0.6) / 24)
