"""Slots are six hours. `Fixed(40)` runs five instances of 1 kW, and each request a second adds 0.2 kW."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import call_list, job_class, job_log, scenario, service, site, training_class
from pytest import approx
from simple_policies import Faulty, Fixed, Follower, Mean
from typer.testing import CliRunner

import dcenv
from dcenv.cli import app

pytestmark = pytest.mark.slow

FIRM = "sites.a.firm_kw"
QUICK = {"engine": "analytic", "test_days": 28}


def called(days=range(3, 30, 2), rates=20.0, count=30, sites=None, **more):
    """Calls strike the third slot. At 20 requests a second, the site draws 5 + 4 kW."""
    calls = call_list(*((0, 24 * day + 12, 24 * day + 18, 2) for day in days))
    inference = np.reshape(rates, (-1, 1, 1))
    sites = sites or [site(firm_kw=100)]
    return scenario(sites, services=[service()], days=count, inference=inference, calls=calls, **more)


def size(made, policy=Fixed, find=f"{FIRM}=16..4", **options):
    found = dcenv.size(made, policy, find, **QUICK | options)
    return found, found.size.iloc[0], " ".join(next(iter(found.sentences.values())))


class Buying(Fixed):
    def plan(self, briefing):
        return replace(super().plan(briefing), grid_kw=np.full((1, 4), 20.0))


class Busy(Fixed):
    """Also gives training every GPU."""

    def plan(self, briefing):
        plan = super().plan(briefing)
        plan.gpus[0], plan.share[0, :, :, 0], plan.grid_kw[0] = 1000, 1, 2000
        return plan


@pytest.mark.parametrize("joined", [False, True])
def test_the_firm_draw_is_the_load_that_cannot_give_way_less_the_battery(joined):
    """A battery that holds 18 kWh gives 3 kW for a slot; where days are joined, nothing fills it again."""
    cell = {"capacity_kwh": 36, "charge_kw": 9, "discharge_kw": 9, "efficiency": 1.0}
    made = called(sites=[site(firm_kw=100, battery=cell, base_it_kw=7)], carry_over=joined)
    found, row, words = size(made, {"fixed": Buying}, f"{FIRM}=9000..0", repeats=1)
    answer = 16 - 3 / 7 if joined else 13
    assert answer <= row["value"] <= 1.01 * answer
    assert (row["outcome"], row["binding"], row["verdict"], row["usual_kw"]) == (
        "found",
        "call",
        "kept",
        approx(16),
    )
    assert f"With two hours' notice and fixed, a can hold {row['value']:g} kW" in words
    assert f"{row['value'] / 16:.0%} of its usual draw, for 84 hours in 30 days" in words
    assert (found.tried["period"] == "search").sum() <= 19


def test_skipping_the_days_between_calls_does_not_fill_the_battery():
    """Its 18 kWh must last through three calls of six hours, a week apart."""
    cell = {"capacity_kwh": 36, "charge_kw": 9, "discharge_kw": 9, "efficiency": 1.0}
    made = called([2, 8, 14, 17, 23, 29], sites=[site(firm_kw=100, battery=cell)], carry_over=True)
    found, row, _ = size(made, find=f"{FIRM}=9..5", judge="call", repeats=1)
    assert row["value"] == approx(9 - 18 / 18, rel=0.01)
    assert found.tried["days"].max() == 6


def test_one_call_in_ten_may_fail_and_the_later_days_choose_nothing():
    """The ten search calls meet 11 to 20 requests a second, so the second highest decides."""
    rates = np.r_[11, 11, 11:21, [30] * 10]
    found, row, words = size(called(range(2, 22), rates, 22), test_days=20, repeats=1)
    assert row["value"] == approx(5 + 0.2 * 19, rel=0.01)
    assert (row["violation_call"], row["verdict"], row["judged_verdict"]) == (1, "broke", "broke")
    assert "the later days do not bear that out" in words
    assert "can hold" not in words
    assert found.days["day"].min() == "2024-01-13"


@pytest.mark.parametrize(
    ("find", "answer"),
    [("scale.inference=1..500", 2), ("sites.*.grid_max_kw=50..20", 20), ("sites.a.base_it_kw=0..900", 7)],
)
def test_any_path_is_searched_in_either_direction(find, answer):
    """The plan carries 40 requests a second, which take 13 of the 20 kW that it buys."""
    _, row, words = size(scenario(services=[service()], days=6, inference=20), Buying, find, test_days=4)
    assert row["value"] == approx(answer, rel=0.01)
    assert ("hoped-for end" in words) == (row["outcome"] == "hoped") == (answer == 20)


def test_a_whole_number_is_exact(tmp_path):
    """17 requests a second take three instances of two GPUs."""
    made = scenario(services=[service()], days=4, inference=17)
    size(made, "oracle", "sites.a.inference_gpus=400..2", test_days=2, out=tmp_path)
    assert (tmp_path / "size.csv").read_text().splitlines()[1].startswith("oracle,sites.a.inference_gpus,6,")


def test_a_rate_that_breaks_whatever_the_value_is_named_and_can_be_left_out(tmp_path):
    made = called(rates=np.where(np.arange(30) % 2, 20, 50))
    _, row, words = size(made, repeats=1, out=tmp_path)
    assert (row["outcome"], row["binding"]) == ("none", "inference")
    assert pd.isna(row["value"])
    assert "even at the safe end" in words
    assert "--judge call" in words
    assert "even at the safe end" in (tmp_path / "report.html").read_text()
    found, row, _ = size(made, repeats=1, judge="call")
    assert row["value"] == approx(9, rel=0.01)
    assert (found.days.query("called")["calls"] == 1).all()
    assert list(found.size) == list(pd.read_csv(tmp_path / "size.csv"))


def test_a_plan_that_meets_a_call_by_serving_nobody_does_not_pass():
    class Yielding(Fixed):
        def plan(self, briefing):
            plan, short = super().plan(briefing), briefing.facilities.grid_max_kw[0] < 9
            plan.instances[..., short] = plan.rate[..., short] = 0
            return plan

    made = called()
    found, row, _ = size(
        replace(made, calls=replace(made.calls, told_s=made.calls.told_s - 86400)), Yielding, judge="call"
    )
    assert row["value"] == approx(9, rel=0.01)
    assert found.tried["violation_call"].max() == 0


def test_repeats_meet_each_call_with_other_weeks_and_are_not_counted_as_more_calls():
    """The calls fall in quiet weeks, and each period also has a busy one."""
    made = called([3, 5, 17, 19], np.r_[20, 20, np.tile(np.repeat([20, 30], 7), 2)])
    once, twice = (size(made, repeats=count, tolerance=0.05) for count in (1, 5))
    assert [once[1]["value"], twice[1]["value"]] == approx([9, 11], rel=0.05)
    assert (twice[1]["repeats"], twice[1]["distinct_calls"]) == (2, 2)
    assert once[1]["violation_call_high"] == twice[1]["violation_call_high"] == approx(1 - 0.025**0.5)
    assert "2 distinct calls, each met with 2 weeks' workloads" in twice[2]
    assert "too few to tell" in twice[2]
    assert twice[0].days[["day", "grid_day"]].min().min() == "2024-01-17"


def test_another_sites_calls_do_not_water_down_the_rate():
    """Site b passes a call on every day, and a's busiest is one of its three."""
    made = called(rates=np.where(np.arange(30) == 7, 30, 20), sites=[site(firm_kw=100), site("b", firm_kw=1)])
    own, others = (
        [(at, 24 * day, 24 * day + 6, 2) for day in days]
        for at, days in enumerate([(3, 7, 11, 20, 24, 28), range(30)])
    )
    _, row, words = size(replace(made, calls=call_list(*own, *others)), repeats=1)
    assert (row["value"], row["distinct_calls"]) == (approx(11, rel=0.01), 3)
    assert "Only this site's calls were judged" in words


def test_requests_that_are_lost_with_or_without_a_call_are_not_its_fault():
    _, row, words = size(called(rates=45), judge="call", repeats=1, tolerance=0.1)
    assert row["value"] < 16
    assert "lose no more requests than usual" in words
    assert "Not judged, and above ε on the later days: the inference rate was 100%" in words


def test_a_single_call_chooses_a_value_that_is_said_to_be_untested(tmp_path):
    for judge in (None, "call"):
        _, row, words = size(called([25]), judge=judge, out=judge and tmp_path, test_days=6, tolerance=0.3)
        assert 9 <= row["value"] <= 9 * 1.3
        assert "no later call tested it" in words


def test_the_later_days_have_the_figures_that_compare_gives_them():
    made = called(rates=np.random.default_rng(0).uniform(10, 30, 30))
    _, row, _ = size(made, repeats=1, epsilon=0.3, engine="events", tolerance=0.3)
    [expected] = dcenv.sweep(made, Fixed, {FIRM: [row["value"]]}, test_days=14, epsilon=0.3).summary.to_dict(
        "records"
    )
    for name in {name for name in expected if "plan_seconds" not in name} - {FIRM}:
        assert row[name] == approx(expected[name], nan_ok=True), name


def test_a_job_from_before_the_test_days_still_holds_its_power():
    made = called(classes=[job_class()], carry_over=True, jobs=job_log((0, 50, 24 * 40)))
    _, row, _ = size(made, Busy, f"{FIRM}=64..50", judge="call", test_days=6, tolerance=0.05)
    assert 59 <= row["value"] <= 59 * 1.05


def test_a_cut_that_makes_training_late_says_so():
    """50 kW of training gets 1 kW in a call, on every second day."""
    made = called(classes=[training_class(max_delay_slots=0)], training=300)
    _, row, words = size(made, Busy, f"{FIRM}=100..10", repeats=1)
    assert row["late_gpu_hours_change"] == approx(49 * 6 / 2)
    assert "Training pays for this value" in words


def test_a_policy_is_fitted_again_only_if_the_value_changes_what_it_learns(tmp_path):
    class Reader(Mean):
        def fit(self, history, seed):
            super().fit(history, seed)
            self.sites = len(history.fleet.sites)

    def fits(kind, find, **options):
        (log := tmp_path / "log").write_text("")
        found = size(called(), kind(str(log)), find, repeats=1, tolerance=0.3, **options)[0]
        return len(log.read_text().splitlines()), found.tried["value"].nunique()

    assert fits(Mean, f"{FIRM}=100..0")[0] == 1
    assert fits(Reader, f"{FIRM}=100..0")[0] == 2
    count, values = fits(Mean, "scale.inference=1..90", judge="call")
    assert count == values > 3


def figures(found):
    return [
        table.loc[:, ~table.columns.str.startswith("plan_seconds")] for table in (found.size, found.tried)
    ]


@pytest.mark.parametrize("joined", [False, True])
def test_workers_and_an_interruption_change_no_number(tmp_path, joined):
    made = called([2, 3, 7, 10, 11, 15], np.random.default_rng(1).uniform(10, 30, 16), 16, carry_over=joined)
    armed, log = tmp_path / "armed", tmp_path / "log"
    policies = {"faulty": Faulty("interrupt", str(armed), str(log)), "follower": Follower}
    options = {"test_days": 14, "tolerance": 0.2, "judge": "call", "out": tmp_path / "out"}
    plain = size(made, policies, **options)[0]
    assert plain.tried["stopped_early"].any()
    planned = len(log.read_text().splitlines())
    log.write_text("")
    armed.touch()
    with pytest.raises(KeyboardInterrupt):
        size(made, policies, **options)
    resumed = size(made, policies, **options)[0]
    assert len(log.read_text().splitlines()) == planned + 1
    assert not (tmp_path / "out" / ".unfinished").exists()
    for other in (resumed, *([size(made, policies, jobs=2, **options)[0]] if joined else [])):
        for ours, theirs in zip(figures(plain), figures(other), strict=True):
            pd.testing.assert_frame_equal(ours, theirs)


def test_a_policy_that_fails_leaves_the_others_their_answers():
    found = size(called(), {"bad": Faulty(), "good": Fixed}, tolerance=0.3, repeats=1)[0]
    assert list(found.size["policy"]) == ["good"]
    assert [(one["policy"], one["day"]) for one in found.run["failures"]] == [("bad", "2024-01-08")]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"find": FIRM}, "write PATH=SAFE..HOPED"),
        ({"find": f"{FIRM}=9..nan"}, "two numbers"),
        ({"find": f"{FIRM}=9..9"}, "are the same"),
        ({"find": "sites.a.frim_kw=9..1"}, "Did you mean 'sites.a.firm_kw'"),
        ({"find": f"{FIRM}=9..-1"}, "firm_kw = -1"),
        ({"find": "sites.a.inference_gpus=9.5..1"}, "inference_gpus = 9.5"),
        ({"judge": "cal"}, "no rate 'cal'"),
        ({"repeats": 0}, "--repeats is 0"),
        ({"tolerance": 0}, "--tolerance is 0"),
        ({"split": "shuffle"}, "takes no split"),
        ({"test_days": 1}, "one to report on"),
        ({"test_days": 2}, "no call to search on"),
        ({"policy": "autoscale", "judge": "power"}, "power rate is not judged"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(dcenv.InputError, match=message):
        size(called(), **given)


def test_the_command_writes_its_files_in_place_of_an_earlier_runs(tmp_path):
    def run(*words):
        shared = [
            "tiny",
            "--policy",
            "oracle",
            "--test-days",
            "2",
            "--engine",
            "analytic",
            "--out",
            str(tmp_path),
        ]
        done = CliRunner().invoke(app, [*words, *shared], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.output, {path.name for path in Path(tmp_path).iterdir()}

    _, compared = run("compare")
    printed, files = run("size", "--find", "scale.inference=1..50", "--tolerance", "0.5")
    assert files == {"size.csv", "tried.csv", "days.csv", "run.json", "report.html"}
    assert "What binds is the inference rate" in printed
    assert json.loads((tmp_path / "run.json").read_text())["size"]["later"]["days"] == 1
    assert run("compare")[1] == compared
