"""Each rule of the scheduler on a case that is worked out on paper. Slots are an hour, and a GPU is 1 kW."""

from itertools import pairwise

import numpy as np
import pytest
from cases import job_class, job_log, scenario, site, training_class
from pytest import approx

from dcenv import InputError, Jobs, Plan, parse_shock, simulate
from dcenv.model.state import FleetState

CURVE = [[0.5, 0.75]]
PAUSING = {"restart_minutes": 30}


class Days:
    """Days under a quota and caps that broadcast to site, class and hour of the run."""

    def __init__(
        self, rows, quota, *, sites=(16,), days=2, cap=None, shock="none", classes=None, keys=(), **work
    ):
        sites = [site(f"s{at}", training_gpus=gpus, **dict(keys)) for at, gpus in enumerate(sites)]
        classes = classes or [job_class(**{"max_delay_slots": 100} | work)]
        made = scenario(sites, classes, days=days, slot_minutes=60, carry_over=True, jobs=job_log(*rows))
        fleet, self.outcomes = made.fleet, []
        state, shape = FleetState.first(fleet, made.date_of(0), None), (len(sites), len(classes), 24 * days)
        for day in range(days):
            plan, hours = Plan.empty(fleet), slice(24 * day, 24 * day + 24)
            plan.gpus[:] = np.broadcast_to(quota, shape)[..., hours]
            plan.power_cap = None if cap is None else np.broadcast_to(cap, shape)[..., hours]
            shocks = parse_shock(shock, fleet) if day == 0 else ()
            self.outcomes.append(simulate(fleet, made.day(day), plan, start=state, shocks=shocks))
            state = FleetState.from_plain(fleet, self.outcomes[-1].end.to_plain())
        jobs = state.jobs.joined(*(one.jobs[one.jobs.status == Jobs.DONE] for one in self.outcomes))
        self.jobs = jobs = jobs[np.argsort(jobs.row, kind="stable")]
        first_s = fleet.start_s(made.date_of(0))
        self.starts, self.ends = (((times - first_s) / 3600).tolist() for times in (jobs.start_s, jobs.end_s))

    def by_day(self, metric):
        return [one.metrics[metric] for one in self.outcomes]

    def __getitem__(self, metric):
        return sum(self.by_day(metric))


def steps(*changes, hours=48):
    """Values by hour, from (first hour, value)."""
    values = np.zeros(hours)
    for (first, value), (stop, _) in pairwise([*changes, (hours, 0)]):
        values[first:stop] = value
    return values


def test_jobs_start_in_order_and_a_small_one_does_not_pass():
    run = Days([(22, 12, 3), (22.5, 8, 2), (23, 4, 1)], 16)
    assert (run.starts, run.ends) == ([22, 25, 25], [25, 27, 26])
    assert run.by_day("job_wait_s") == approx([0, 2.25 * 3600])
    assert run.by_day("load_kwh") == approx([24, 12 + 16 + 4])
    assert run["violation_training"] == run["late_gpu_hours"] == 0


def test_a_job_goes_whole_to_the_allowed_site_with_the_most_room():
    quota = np.array([10, 12, 0])[:, None, None]
    run = Days([(23, 4, 2), (23, 4, 2), (23, 9, 1)], quota, sites=(16, 16, 16))
    # 6 and 8 GPUs are then free, and the third job cannot have some of each.
    assert (run.jobs.site.tolist(), run.starts) == ([1, 0, 1], [23, 23, 25])


def test_later_jobs_backfill_only_where_they_do_not_hold_up_the_first():
    # The second job is promised hour 26, when it leaves 2 GPUs over.
    rows = [(22, 8, 4, 4), (22.5, 14, 1, 1), (23, 4, 1, 5), (23, 4, 2, 3), (23, 2, 9, 9), (23, 2, 9, 9)]
    assert Days(rows, 16).starts == [22, 26, 27, 23, 23, 27]


def test_backfilling_knows_the_limit_and_not_the_run_time():
    rows = [(22, 8, 1, 6), (22.25, 16, 1, 1), (22.5, 8, 4, 4)]
    assert Days(rows, 16).starts == [22, 26.5, 22.5]


def test_a_falling_quota_pauses_the_job_with_the_most_allowance_left():
    quota = steps((0, 16), (23, 8), (26, 16))
    run = Days([(20, 8, 10), (20, 8, 8)], quota, max_slowdown=1, restart_price=2, **PAUSING)
    assert (run.ends, run.jobs.pauses.tolist()) == ([33.5, 28], [1, 0])
    assert (run.by_day("job_pauses"), run.by_day("restart_cost")) == ([1, 0], [0, 8])
    assert (run["load_kwh"], run["done_gpu_hours"], run["restart_gpu_hours"]) == approx((148, 144, 4))
    assert run["violation_training"] == 0


def test_a_job_that_fits_once_a_larger_one_has_paused_runs_on():
    run = Days([(20, 4, 10), (20, 12, 8)], steps((0, 16), (23, 4), (26, 16)), max_slowdown=1, **PAUSING)
    assert run.jobs.pauses.tolist() == [0, 1]


def test_jobs_that_cannot_pause_run_on_and_violate_each_day():
    run = Days([(20, 8, 6)], steps((0, 16), (23, 0)))
    assert (run.ends, run.by_day("violation_training"), run["job_pauses"]) == ([26], [1, 1], 0)


@pytest.mark.parametrize(("moves", "end", "where"), [({"move_minutes": 90}, 27.5, 1), ({}, 33.5, 0)])
def test_only_a_job_that_can_move_follows_the_quota(moves, end, where):
    quota = np.array([[steps((0, 8), (23, 0), (30, 8))], [steps((23, 8))]])
    run = Days([(20, 8, 6)], quota, sites=(8, 8), **PAUSING, **moves)
    assert (run.ends, run.jobs.site.tolist()) == ([end], [where])


def test_a_job_that_waits_for_its_own_site_holds_up_no_other():
    quota = np.array([[steps((0, 8), (23, 0), (30, 8))], [steps((23, 8))]])
    assert Days([(20, 8, 6), (24.5, 8, 1)], quota, sites=(8, 8), **PAUSING).starts == [20, 24.5]


def test_at_its_allowance_a_job_takes_free_gpus_and_no_quota_pauses_it():
    run = Days([(20.5, 8, 4)], 0, max_delay_slots=2, max_slowdown=0.5, **PAUSING)
    assert (run.starts, run.ends, run.by_day("violation_training")) == ([24.5], [28.5], [0, 1])
    assert run["late_gpu_hours"] == run["job_pauses"] == 0


def test_lateness_grows_while_a_job_finds_no_gpus_and_it_still_runs():
    run = Days([(18, 16, 9), (20, 8, 2)], 16, max_delay_slots=2)
    assert (run.ends, run.by_day("late_gpu_hours")) == ([27, 29], approx([16, 24]))
    assert run.by_day("penalty") == approx([8, 12])


def test_a_restart_counts_as_delay_and_draws_full_power_under_a_cap():
    quota, cap = steps((0, 8), (22, 0)), steps((0, 1), (22, 0.5))
    run = Days([(20, 8, 5)], quota, cap=cap, max_delay_slots=2, power_curve=CURVE, **PAUSING)
    # Due at 24, it restarts for half an hour, and does its last 3 hours in 4.
    assert (run.ends, run["late_gpu_hours"]) == ([28.5], approx(8 * 1.5))
    assert run.by_day("load_kwh") == approx([16, 4 + 16])


def test_lost_gpus_stop_their_jobs_and_only_a_checkpoint_keeps_the_work():
    rows, shock = [(18, 8, 10), (20, 8, 6)], "gpu-loss=0.5@hours=22-24"
    lost, kept = Days(rows, 16, shock=shock), Days(rows, 16, shock=shock, **PAUSING)
    assert (lost.ends, lost["undone_gpu_hours"], lost["job_stops"], lost["job_pauses"]) == (
        [28, 30],
        16,
        1,
        0,
    )
    assert (kept.ends, kept["undone_gpu_hours"], kept["job_pauses"]) == ([28, 28.5], 0, 1)
    assert lost["done_gpu_hours"] == kept["done_gpu_hours"] == approx(128)


def test_a_loss_strikes_busy_gpus_too_and_their_jobs_go_on_where_there_are_spares():
    run = Days([(18, 8, 10), (20, 8, 6)], 64, sites=(64,), shock="gpu-loss=0.5@hours=21-24", **PAUSING)
    assert (run.ends, run["job_pauses"]) == ([28, 26.5], 1)


def test_a_job_starts_only_on_gpus_that_have_power():
    # Idle, the 16 training and 4 inference GPUs draw 5 kW, and a job adds 0.75 for each of its own.
    keys = {"grid_max_kw": 12, "idle_gpu_kw": 0.25, "inference_gpus": 4}
    run = Days([(22, 8, 3), (22, 8, 1)], 16, keys=keys, max_delay_slots=0)
    assert (run.starts, run["unserved_kwh"], run["load_kwh"]) == ([22, 25], 0, approx(5 * 48 + 6 * 4))


def test_a_surge_adds_jobs():
    rows = [(hour, 1, 0.5) for hour in range(20)]
    run = Days(rows, 16, shock="surge=1.5@hours=0-10")
    assert (len(run.jobs), run["gpu_hours"], run["done_gpu_hours"]) == (25, approx(12.5), approx(12.5))
    run = Days(rows, 0, sites=(16, 16), shock="surge=2@sites=s1", max_delay_slots=0)
    assert np.bincount(run.jobs.site).tolist() == [20, 10]


def test_fluid_work_gets_only_the_gpus_that_jobs_leave():
    classes = [job_class(max_delay_slots=0), training_class("fluid", max_delay_slots=0)]
    made = scenario([site(training_gpus=16)], classes, carry_over=True, training=60, jobs=job_log((5, 12, 7)))
    plan = Plan.empty(made.fleet)
    plan.gpus[:, 1], plan.share[:, 1, :, 0] = 10, 1
    outcome = simulate(made.fleet, made.day(0), plan)
    # The job finds 6 GPUs free, so it waits all day, and never takes those of the fluid.
    assert (outcome.metrics["done_gpu_hours"], outcome.metrics["late_gpu_hours"]) == approx((240, 12 * 19))
    plan.gpus[:, 1, 0] = 0
    outcome = simulate(made.fleet, made.day(0), plan)
    assert outcome.breakdown.busy_gpus[0].tolist() == [[2, 12, 0, 0], [0, 4, 10, 10]]


def test_shares_do_not_apply_and_caps_must_lie_on_the_curve():
    made = scenario(classes=[job_class(power_curve=CURVE)], carry_over=True, jobs=job_log((1, 8, 2)))
    plan = Plan.empty(made.fleet)
    plan.gpus[:], plan.share[:] = 8, 1
    assert simulate(made.fleet, made.day(0), plan).metrics["load_kwh"] == 16
    plan.power_cap = np.full(plan.gpus.shape, 0.4)
    with pytest.raises(InputError, match=r"class 'batch', slot 0.*0\.4.*from 0\.5 to 1"):
        simulate(made.fleet, made.day(0), plan)
