"""Whole jobs and an open end in a whole run: what is written, what is resumed, and what a policy is shown."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import call_list, job_class, job_log, scenario, site, training_class
from pytest import approx

import dcenv
from dcenv import InputError, IntradayPolicy, Plan, Policy, SlotDecision

pytestmark = pytest.mark.slow
DECIDED = ("grid_kw", "charge_kw", "discharge_kw", "instances", "rate", "gpus")


class Quota(Policy):
    """16 GPUs, but none from 18:00 to midnight."""

    def plan(self, briefing):
        plan = Plan.empty(briefing.fleet)
        plan.gpus[..., :3], plan.grid_kw[..., :3] = 16, 16
        return plan


def pausing(*rows, days=4, **top):
    classes = [job_class(restart_minutes=30, max_delay_slots=20)]
    return scenario([site(training_gpus=16)], classes, days=days, carry_over=True, jobs=job_log(*rows), **top)


def test_results_have_each_job_once_and_the_mean_wait_is_over_jobs(tmp_path):
    made = pausing((3, 8, 50), (40, 8, 4), (43, 8, 1), (43, 8, 1), (50, 4, 1), (90, 16, 1))
    results = dcenv.compare(made, Quota(), test_days=3, out=tmp_path)
    jobs = pd.read_csv(tmp_path / "jobs.csv", parse_dates=["submit", "start", "end"])
    assert list(jobs) == ["policy", "class", "job", "site", "submit", "start", "end", "pauses"]
    hours = (jobs[["start", "end"]] - pd.Timestamp("2024-01-01", tz="UTC")) / pd.Timedelta(hours=1)
    assert (jobs["job"].tolist(), jobs["pauses"].tolist()) == ([1, 2, 3, 4, 5], [1, 0, 0, 0, 0])
    assert hours["start"].tolist() == approx([40, 48, 49, 50, np.nan], nan_ok=True)
    assert hours["end"].tolist() == approx([50.5, 49, 50, 51, np.nan], nan_ok=True)
    assert results.summary["job_wait_s"].item() == approx(3600 * 11 / 4)
    # The last job's 16 GPU-hours still wait, and would take 16 kWh at 0.1.
    assert results.days["penalty"].tolist() == approx([0, 0, 1.6])
    assert str(results.closeups["Quota"].day.date) != "2024-01-04"


class Spy(Quota, IntradayPolicy):
    """Keeps all that it is shown."""

    shown: list = []  # noqa: RUF012

    def fit(self, history, seed):
        self.shown.append(history)

    def plan(self, briefing):
        self.shown.append(briefing)
        return super().plan(briefing)

    def decide(self, now):
        self.shown.append(now)
        decided = [getattr(now.commitment, name)[..., now.slot] for name in DECIDED]
        return SlotDecision(*decided, now.commitment.share[:, :, now.slot])

    def observe(self, outcome):
        self.shown.append(outcome)


def contents(value):
    if dataclasses.is_dataclass(value):
        return {name: contents(one) for name, one in vars(value).items() if name != "fleet"}
    return value.tobytes() if isinstance(value, np.ndarray) else pickle.dumps(value)


def shown_to_a_policy(made):
    Spy.shown.clear()
    dcenv.compare(made, Spy(), test_days=4, engine="analytic")
    return list(Spy.shown)


@pytest.mark.parametrize("lead_hours", [0, 12, 30])
def test_nothing_that_a_policy_is_shown_gives_away_the_run_time_of_an_unfinished_job(lead_hours):
    def shown(held_up_hours, running_hours):
        # The second job waits behind the third to the run's end. The first is from before the run.
        rows = [(30, 4, running_hours), (50, 12, running_hours), (51, 16, 1), (52, 4, held_up_hours)]
        return shown_to_a_policy(pausing(*rows, days=6, lead_hours=lead_hours))[:-1]  # the last ends the run

    one, other = shown(1, 200), shown(30, 300)
    assert len(one) > 20 and list(map(contents, one)) == list(map(contents, other))
    last = [now for now in one if isinstance(now, dcenv.SlotBriefing)][-1]
    assert (last.jobs.row.tolist(), last.jobs.status.tolist()) == ([1, 2, 3], [dcenv.Jobs.RUNNING, 0, 0])
    assert np.isnan(last.jobs.run_s).all() and last.training[0].tolist() == [6 * 36] * 3


def test_a_plan_sees_the_jobs_as_they_stood_at_its_lead_time():
    shown = shown_to_a_policy(pausing((50, 8, 30), (61, 8, 1), days=6, lead_hours=12))
    briefing = [one for one in shown if isinstance(one, dcenv.Briefing)][1]
    assert (briefing.jobs.row.tolist(), briefing.jobs.done_s.tolist()) == ([0], [10 * 3600])
    assert briefing.start.quota_since.tolist() == [[[16, 0]]]


def test_a_call_is_shown_from_its_notice_and_one_that_overlaps_it_from_its_own():
    def shown(*more):
        calls = call_list((0, 84, 90, 30), *more)
        made = scenario([site(firm_kw=5)], [training_class()], days=6, lead_hours=12, calls=calls)
        return shown_to_a_policy(made)

    one, other = shown(), shown((0, 88, 100, 4))
    first = next(ours for ours, theirs in zip(one, other, strict=True) if contents(ours) != contents(theirs))
    assert (str(first.briefing.day), first.slot) == ("2024-01-04", 2)
    told = [len(now.calls) for now in one if isinstance(now, dcenv.SlotBriefing)]
    assert told == [0] + [1] * 6 + [0] * 9
    plans = [one.facilities.grid_max_kw[0, 2] for one in one if isinstance(one, dcenv.Briefing)]
    assert plans == [1e4, 5, 1e4, 1e4]


def test_the_rate_of_failed_calls_is_over_calls_and_is_part_of_the_verdict():
    calls = call_list(
        *[(0, 24 * day + 13, 24 * day + 14, 0) for day in range(1, 9)], (0, 25, 26, 0), (0, 31, 32, 0)
    )
    sun = np.array([5, 5, 0, 0])
    made = scenario([site(firm_kw=1, base_it_kw=5)], days=21, calls=calls, renewable_kw=sun)
    row = dcenv.compare(made, "oracle", test_days=20).summary.iloc[0]
    assert (row["violation_call"], row["calls"]) == approx((0.8, 0.5))
    assert (row["violation_call_verdict"], row["verdict"]) == ("broke", "broke")
    assert 0 < row["violation_call_low"] < 0.8 < row["violation_call_high"]


@pytest.mark.parametrize("lead_hours", [0, 12, 30])
def test_plans_made_day_by_day_see_the_same_jobs_and_replay_to_the_same_numbers(tmp_path, lead_hours):
    rng = np.random.default_rng(0)
    rows = zip(rng.uniform(0, 168, 40), rng.choice([1, 4, 8], 40), rng.exponential(8, 40), strict=True)
    made, state = pausing(*rows, days=7, lead_hours=lead_hours), None
    compared = [one for one in shown_to_a_policy(made) if isinstance(one, dcenv.Briefing)]
    tables = []
    for briefing in compared:
        tables.append(dcenv.plan(made, Spy(), briefing.day, out=tmp_path / str(briefing.day), state=state))
        state, seen = tables[-1]["energy"].attrs["state"], Spy.shown[-1].jobs
        assert (seen.row.tolist(), seen.done_s) == (briefing.jobs.row.tolist(), approx(briefing.jobs.done_s))
        assert "run_s" not in state.read_text()
    assert len(seen)
    for name in ("energy", "training"):
        pd.concat([day[name] for day in tables]).to_csv(tmp_path / f"{name}.csv", index=False)
    replayed, direct = dcenv.replay(made, tmp_path), dcenv.compare(made, Quota(), test_days=4)
    assert replayed.days["total_cost"].tolist() == direct.days["total_cost"].tolist()
    assert replayed.jobs.drop(columns="policy").equals(direct.jobs.drop(columns="policy"))


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"job": 9}, "job 9 of 'batch' is not among"),
        ({"site": None}, "needs a site"),
        ({"done_s": 1e6}, "more than the time since"),
        ({"class": "bach"}, "unknown class 'bach'"),
    ],
)
def test_a_state_with_an_impossible_job_is_refused(tmp_path, job, message):
    job = {"class": "batch", "job": 0, "status": "running", "site": "a"} | job
    state = {"format": 1, "day": "2024-01-03", "sites": {"a": {"stored_kwh": 0}}}
    path = tmp_path / "state.json"
    path.write_text(json.dumps(state | {"jobs": {"seen": "2024-01-03T00:00Z", "unfinished": [job]}}))
    with pytest.raises(InputError, match=f"state.json: .*{message}"):
        dcenv.plan(pausing((40, 8, 30)), Quota(), "2024-01-03", state=path)


class Late(Policy):
    """Runs all work as late as it may, and empties the battery on its first day."""

    def plan(self, briefing):
        plan = Plan.empty(briefing.fleet)
        plan.gpus[:], plan.share[..., 2], plan.grid_kw[:] = 10, 1, 20
        plan.discharge_kw[0, 3] = briefing.start.stored_kwh[0] * 0.8 / 6
        assert briefing.start.last_day is None
        return plan


def test_an_open_end_charges_waiting_work_and_missing_charge_at_the_mean_cost(tmp_path):
    cell = {"capacity_kwh": 60, "charge_kw": 10, "discharge_kw": 10, "efficiency": 0.8}
    price = np.reshape([9, 0.1, 0.3], (3, 1, 1))
    parts = {
        "days": 3,
        "training": 60,
        "price": price,
        "carbon": 0.5,
        "carbon_price": 0.1,
        "carry_over": True,
    }
    made = scenario([site(pue=2, battery=cell)], [training_class(max_delay_slots=2)], **parts)
    results = dcenv.compare(made, Late(), test_days=2, open_end=True)
    # A kWh costs 0.25. Two slots' work waits, at 2 kWh a GPU-hour, and 30 kWh take 37.5 to put back.
    assert results.days["penalty"].tolist() == approx([0, 0.25 * (240 + 37.5)])
    assert results.days["late_gpu_hours"].sum() == 0
    assert results.tables["bill"]["total_cost"].sum() == approx(results.summary["total_cost"].item())
    dcenv.plan(made, Late(), "2024-01-02", out=tmp_path, open_end=True)
    assert dcenv.replay(made, tmp_path, open_end=True).days["penalty"].tolist() == approx([0.15 * 277.5])
    with pytest.raises(InputError, match="--open-end is for joined days"):
        dcenv.compare(scenario(days=3), Late(), open_end=True)


def test_a_yardstick_runs_the_same_work_as_a_fluid():
    class Yardstick(Policy):
        fluid_jobs = True

        def plan(self, briefing):
            plan = Plan.empty(briefing.fleet)
            plan.gpus[:], plan.share[..., 0] = 16, 1
            return plan

    results = dcenv.compare(pausing((3, 8, 50), (40, 8, 4), (43, 8, 1)), [Quota(), Yardstick()], test_days=3)
    assert results.days.groupby("policy")["done_gpu_hours"].sum().tolist() == approx([40, 40])
    assert results.jobs["policy"].nunique() == 1


class Open(Policy):
    def plan(self, briefing):
        plan = Plan.empty(briefing.fleet)
        plan.gpus[:], plan.grid_kw[:] = 16, 16
        return plan


@pytest.mark.parametrize(("warm_start", "hours"), [(False, [4, 0, 0]), (True, [196, 192, 40])])
def test_a_warm_start_has_the_earlier_jobs_for_the_oracle_too(warm_start, hours):
    made = pausing((1, 4, 2), (3, 8, 74), (40, 4, 1), warm_start=warm_start)
    days = dcenv.compare(made, [Open(), "oracle"], test_days=3).days.set_index("policy")
    assert days.loc["Open", "done_gpu_hours"].tolist() == approx(hours)
    assert days.loc["oracle", "gpu_hours"].tolist() == approx(hours)


def test_a_warm_start_fills_the_emptiest_site_and_leaves_waiting_what_does_not_fit():
    sites = [site("a", training_gpus=16), site("b", training_gpus=12)]
    jobs = job_log((1, 8, 50), (2, 8, 50), (3, 10, 50), (4, 6, 50), (5, 1, 1), (30, 1, 1))
    made = scenario(sites, [job_class()], days=4, carry_over=True, jobs=jobs, warm_start=True)
    found = made.jobs_at_start(1)
    assert found.site.tolist() == [0, 1, -1, 0]
    assert (found.done_s / 3600).tolist() == [23, 22, 0, 20]


def test_a_warm_start_hides_its_run_times_and_goes_through_a_state_file(tmp_path):
    made = pausing((3, 8, 74), (4, 16, 30), warm_start=True)
    Spy.shown.clear()
    dcenv.compare(made, Spy(), test_days=3)
    first = next(one for one in Spy.shown if isinstance(one, dcenv.Briefing))
    assert first.jobs.gpus.tolist() == [8, 16] and np.isnan(first.jobs.run_s).all()
    state = dcenv.plan(made, Open(), day="2024-01-02", out=tmp_path)["energy"].attrs["state"]
    dcenv.plan(made, Open(), day="2024-01-03", state=state)


@pytest.mark.parametrize("seed", range(5))
def test_a_briefings_series_and_log_are_those_of_every_job_seen_one_by_one(seed):
    rng = np.random.default_rng(seed)
    rows = zip(rng.uniform(0, 240, 60), rng.integers(1, 9, 60), rng.exponential(10, 60), strict=True)
    made = scenario(classes=[job_class()], days=10, carry_over=True, lead_hours=12, jobs=job_log(*rows))
    log, zero_s = made.jobs, made.fleet.start_s(made.date_of(0))
    known_s = zero_s + 8.5 * 86400
    waits = (log.submit_s < known_s) & (log.submit_s > zero_s + 86400 * seed) & (rng.random(60) < 0.1)
    first = dcenv.FleetState.first(made.fleet, made.date_of(9), None)
    briefing = made.briefing(
        9, start=dataclasses.replace(first, jobs=dataclasses.replace(log[waits], time_s=known_s))
    )
    ended = ~waits & (log.submit_s + log.run_s <= known_s)
    ends_s, edges_s = np.where(ended, log.submit_s + log.run_s, known_s), zero_s + 21600 * np.arange(35)
    gpu_s = log.gpus @ np.diff(
        np.clip(edges_s, log.submit_s[:, None], np.fmax(ends_s, log.submit_s)[:, None])
    )
    series = np.append(briefing.history.training, briefing.unfinished.training)
    assert series[:34] == approx(gpu_s / 3600, abs=1e-5)
    past = log.submit_s < zero_s + 8 * 86400
    np.testing.assert_array_equal(briefing.history.jobs.run_s, np.where(ended, log.run_s, np.nan)[past])
    for values in (one for one in vars(briefing.history.jobs).values() if isinstance(one, np.ndarray)):
        assert len(values if values.base is None else values.base) <= (log.submit_s < known_s).sum()
