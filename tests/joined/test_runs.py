"""Joined days and lead times in `compare`, `stress` and `plan`."""

import copy
import json
from dataclasses import replace

import gymnasium
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dcenv
from dcenv import InputError
from dcenv.evaluation import tasks
from dcenv.model.spec import Spec
from dcenv.sim.run import RunState

HAPPENING = ("renewable_kw", "training", "inference", "realtime_price")


def changed(scenario, **keys):
    return replace(scenario, spec=Spec.model_validate(scenario.spec.model_dump() | keys))


def tables(days):
    return days.drop(columns="plan_seconds")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lead_hours"),
    [
        *((name, 12) for name in ("ulro-box", "redro", "ulro-adaptive", "mpc")),
        ("ulro-adaptive", 30),
        ("aro-box", 30),
    ],
)
def test_nothing_after_the_moment_of_planning_reaches_a_plan(operator, quick, monkeypatch, name, lead_hours):
    plans, make_plan = [], tasks.make_plan
    monkeypatch.setattr(tasks, "make_plan", lambda *given: plans.append(make_plan(*given)) or plans[-1])

    def plans_with_another_future(day):
        scenario = changed(operator, lead_hours=lead_hours)
        scenario = replace(scenario, traces=copy.deepcopy(scenario.traces))
        future = (np.arange(62 * 24) >= day * 24 - lead_hours).reshape(62, 1, 24)
        for series in HAPPENING:
            getattr(scenario.traces, series)[:] *= np.where(future, 1.7, 1)
        plans.clear()
        dcenv.compare(scenario, [quick(name)], test_days=3, epsilon=0.2, samples=10, engine="analytic")
        return dict(zip((59, 60, 61), plans, strict=True))

    usual = plans_with_another_future(99)
    for day in (59, 61):
        other = plans_with_another_future(day)
        for field in ("grid_kw", "bought_kw", "instances", "gpus", "share", "backlog_release", "charge_kw"):
            np.testing.assert_array_equal(getattr(other[day], field), getattr(usual[day], field))
    assert not np.array_equal(plans_with_another_future(60)[61].grid_kw, usual[61].grid_kw)


@pytest.mark.slow
@pytest.mark.parametrize("lead_hours", [0, 12, 30])
@pytest.mark.parametrize("name", ["ulro-adaptive", "mpc", "autoscale"])
def test_a_short_history_gives_a_commitment_near_the_draw(operator, name, lead_hours):
    days = dcenv.compare(changed(operator, lead_hours=lead_hours), name, test_days=2, engine="analytic").days
    assert days["imbalance_kwh"].sum() < 0.25 * days["grid_kwh"].sum()


@pytest.mark.slow
def test_a_policy_observes_a_day_only_once_it_has_ended(operator):
    class Watcher(dcenv.Policy):
        observed = 0

        def plan(self, briefing):
            return replace(dcenv.Plan.empty(briefing.fleet), notes={"observed": self.observed})

        def observe(self, outcome):
            self.observed += 1

    for lead_hours, counts in ((0, [0, 1, 2, 3]), (12, [0, 0, 1, 2]), (25, [0, 0, 0, 1])):
        days = dcenv.compare(changed(operator, lead_hours=lead_hours), [Watcher()], test_days=4).days
        assert days["observed"].tolist() == counts


@pytest.mark.slow
def test_a_resumed_run_takes_up_its_state_and_workers_change_nothing(operator, quick, tmp_path, monkeypatch):
    def run(**options):
        shocks = ["none", "surge=3@hours=20-24"]
        policies = {"box": quick("ulro-box"), "oracle": "oracle"}
        return dcenv.stress(operator, policies, shocks, test_days=5, breaking_points=False, **options).days

    whole, asked, try_day = run(jobs=2), [], tasks.try_day

    def interrupted(setup, policy, index, *rest):
        asked.append(index)
        if len(asked) == 7:
            raise KeyboardInterrupt
        return try_day(setup, policy, index, *rest)

    monkeypatch.setattr(tasks, "try_day", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    pd.testing.assert_frame_equal(tables(run(out=tmp_path)), tables(whole), check_exact=True)
    assert len(asked) == 7 + 4 + 2  # and each policy's worst day so far, which the report shows
    for _, days in whole.groupby(["policy", "shock"]):
        assert days[["done_gpu_hours", "late_gpu_hours"]].to_numpy().sum() == approx(days["gpu_hours"].sum())


def test_a_runs_state_survives_json(operator):
    fleet, plan = operator.fleet, dcenv.Plan.empty(operator.fleet)
    plan.share[0, 1, 23, 30], plan.instances[:] = 0.5, 1
    start = dcenv.FleetState.first(fleet, operator.date_of(0), None)
    plain = RunState.at(fleet, dcenv.simulate(fleet, operator.day(0), plan, start=start).end).to_plain()
    assert RunState.from_plain(fleet, json.loads(json.dumps(plain))).to_plain() == plain


@pytest.mark.parametrize("option", [{"split": "shuffle"}, {"test_every": 2}])
def test_options_that_break_the_order_are_refused(operator, option):
    with pytest.raises(InputError, match=r"carry_over.*consecutive"):
        dcenv.compare(operator, "oracle", **option)


@pytest.mark.parametrize("name", ["Intraday", "DayAhead"])
def test_the_v0_environments_name_what_they_cannot_express(operator, name):
    with pytest.raises(InputError, match="carry_over, lead_hours, rtt_s, the series pue"):
        gymnasium.make(f"dcenv/{name}-v0", scenario=operator)
    with pytest.raises(InputError, match="v0 environments"):
        dcenv.compare(operator, [dcenv.as_policy(lambda observation: 0, name)], test_days=1)


@pytest.mark.slow
def test_plans_made_day_by_day_from_state_files_replay_as_one_run(operator, quick, tmp_path):
    state, parts = None, []
    for day in ("2022-02-27", "2022-02-28", "2022-03-01"):
        last = day == "2022-03-01"
        parts.append(dcenv.plan(operator, quick("ulro-adaptive"), day, out=tmp_path, state=state, last=last))
        state = parts[-1]["energy"].attrs.get("state")
    handed = json.loads((tmp_path / "state-2022-02-28.json").read_text())
    assert handed["month_days"] == 1 and handed["waiting"] and handed["instances"]
    assert json.loads((tmp_path / "state-2022-03-01.json").read_text())["month_days"] == 0
    (tmp_path / "run").mkdir()
    for name in parts[0]:
        pd.concat([pd.DataFrame(part[name].to_dict("list")) for part in parts]).to_csv(
            tmp_path / "run" / f"{name}.csv", index=False
        )
    days = dcenv.replay(operator, tmp_path / "run", engine="analytic").days
    assert days["done_gpu_hours"].sum() == approx(days["gpu_hours"].sum(), rel=0.02)
    assert days["battery_shortfall_kwh"].sum() < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"day": "2022-03-02"}, "is for 2022-03-02, not 2022-03-03"),
        (
            {"sites": {"californa": {"stored_kwh": 400}}},
            "unknown site 'californa'. Did you mean 'california'",
        ),
        ({"sites": {"germany": {"stored_kwh": 4000}}}, "4000 kWh, outside 80 to 720"),
        ({"sites": {"germany": {"stored_kwh": -1}}}, "sites, germany, stored_kwh"),
        ({"sites": {"germany": {"stored_kwh": 400}}}, "sites lacks"),
        ({"waiting": [{"class": "tuning", "arrival": "2022-03-01T00:00Z", "share": 1}]}, "cannot be waiting"),
    ],
)
def test_a_bad_state_file_is_named(operator, tmp_path, change, message):
    sites = {site: {"stored_kwh": 400} for site in operator.fleet.sites}
    (tmp_path / "s.json").write_text(json.dumps({"format": 1, "day": "2022-03-03", "sites": sites} | change))
    with pytest.raises(InputError, match=f"s.json: .*{message}"):
        dcenv.plan(operator, "static", "2022-03-03", state=tmp_path / "s.json")
