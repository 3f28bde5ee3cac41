"""Whole jobs, calls and an open end on the page, from runs that can be worked out on paper."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import call_list, job_class, job_log, scenario, site, training_class
from pytest import approx

import dcenv
from dcenv.report.answer import answer
from dcenv.report.cases import shocks, stress_answer, sweep_answer
from dcenv.report.closeup import closeup, waiting_gpus
from dcenv.report.comparison import safety, scoreboard
from dcenv.report.money import money
from dcenv.report.opening import first_screen, first_screen_of_stress
from dcenv.report.page import render, tags
from dcenv.report.study import Study, worst_cell
from dcenv.report.usage import started_within, usage, waits_by_policy
from dcenv.report.wording import duration

HOUR = 3600


class Quota(dcenv.Policy):
    """The same GPUs at each site and for each class, in each day's four slots."""

    def __init__(self, *gpus, cap=1.0):
        self.gpus, self.cap = gpus, cap

    def plan(self, briefing):
        plan = dcenv.Plan.empty(briefing.fleet)
        plan.gpus[briefing.fleet.class_allowed], plan.grid_kw[:] = self.gpus, 100
        plan.share[0, ~briefing.fleet.whole, :, 0] = 1
        plan.power_cap = np.full_like(plan.gpus, self.cap)
        return plan


class Fluid(Quota):
    fluid_jobs = True


def case_of(results):
    return Study(results).cases[0]


def cells(table):
    return {
        row[0].text: {head.text: cell for head, cell in zip(table.columns, row, strict=True)}
        for row in table.rows
    }


def words(results):
    page = render(results)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page[page.index("<body>") :])).split())


def worst_day(results, label):
    """Its headings and charts, by title. The first is the day's own heading."""
    blocks = {tab.text: blocks for tab, blocks in closeup(case_of(results)).blocks[0].pages}[label]
    return {block.title: block for block in blocks if hasattr(block, "title")}


@pytest.fixture(scope="module")
def evenings():
    """`shut` has no quota from 18:00: one job pauses, three wait 5, 6 and 0 hours, and one never starts."""
    jobs = job_log((40, 8, 4), (43, 8, 1), (43, 8, 1), (50, 4, 1), (90, 16, 1))
    classes = [job_class(restart_minutes=30, restart_price=3, max_delay_slots=20)]
    made = scenario([site(training_gpus=16)], classes, days=4, carry_over=True, jobs=jobs)
    policies = {"open": Quota(16), "shut": Quota(16, 16, 16, 0), "fluid": Fluid(16)}
    return dcenv.compare(made, policies, test_days=3, baseline="open", engine="analytic")


@pytest.mark.slow
def test_waits_pauses_and_restarts_are_in_a_table(evenings):
    table = cells(usage(case_of(evenings)).blocks[0])
    shut = {title: cell.text for title, cell in table["shut"].items()}
    # Over 3 days, 8 GPUs restart once for half an hour; and 32 + 8 + 8 + 4 + 4 GPU-hours of 16 × 72 are busy.
    assert [shut[title] for title in ("Pauses", "Restarts", "Restart cost")] == ["0.333", "1.33", "4.00"]
    assert (shut["Training GPUs"], "Inference GPUs" in shut) == ("4.9%", False)
    assert (shut["Mean wait"], table["shut"]["Mean wait"].note) == ("2.8 h", "1 never started")
    assert (table["open"]["Mean wait"].text, table["open"]["Longest wait"].text) == ("12 min", "1.0 h")


@pytest.mark.slow
def test_a_job_that_never_started_stays_in_the_picture(evenings):
    case = case_of(evenings)
    waits = waits_by_policy(case)
    assert waits["shut"]["wait_s"].tolist() == approx(HOUR * np.array([0, 5, 6, 0, 6]))
    hours = HOUR * np.array([0, 5, 6, 1000])
    assert started_within(waits["shut"], hours) == approx([0.4, 0.6, 0.8, 0.8])
    assert started_within(waits["open"], hours) == approx([0.8, 1, 1, 1])
    assert "below 100%: 1 under shut." in usage(case).blocks[-1].note
    told = "Under shut, jobs waited 2.8 h on average to start (open: 12 min), and 1 job had not started"
    assert told in " ".join(first_screen(case)[0].details)


@pytest.mark.slow
def test_a_policy_that_met_a_fluid_says_so_is_not_ranked_and_has_no_waits(evenings):
    case = case_of(evenings)
    row = cells(usage(case).blocks[0])["fluid (fluid jobs)"]
    assert [title for title, cell in row.items() if cell.text != "–"] == ["Policy", "Training GPUs"]
    assert case.in_order[-1] == "fluid" and "fluid" not in case.ranked("kept", "borderline", "broke")
    assert "fluid ran the jobs as a fluid, so its total cost" in " ".join(answer(case).details)
    assert "Jobs against the quota" not in worst_day(evenings, "fluid (fluid jobs)")
    assert "<bdi>fluid</bdi>" not in render(evenings)


@pytest.mark.slow
def test_the_queue_of_the_worst_day_is_the_gpus_that_waited(evenings):
    outcome = evenings.closeups["shut"]
    # At midnight 8 GPUs resume and 8 start, so the last job waits for one more of the slot's six hours.
    assert waiting_gpus(evenings.fleet, outcome.day.date, outcome.jobs)[0] == approx([8 / 6, 0, 0, 0])
    charts = worst_day(evenings, "shut")
    assert "It ended with 0 running, 0 paused and 0 waiting." in charts["Jobs against the quota"].lead
    assert "Jobs waiting for their first start" in charts


@pytest.mark.slow
def test_of_many_pools_those_above_their_quota_are_drawn_with_their_caps():
    sites = [site(f"s{n}", training_gpus=32) for n in range(9)]
    curve = {"power_curve": [[0.5, 1.0]]}
    classes = [job_class("big", sites=["s7"], **curve), job_class("small", **curve)]
    # It cannot pause, so it keeps its 12 GPUs from 12:00 to 20:00, when the quota is 4.
    jobs = job_log((25, 12, 19), (25, 1, 1, np.inf, 1))
    made = scenario(sites, classes, days=2, carry_over=True, jobs=jobs)
    results = dcenv.compare(made, {"p": Quota(16, 16, 4, 4, cap=0.5)}, test_days=1, engine="analytic")
    charts = worst_day(results, "p")
    assert len([title for title in charts if re.match("(big|small) at ", title)]) == 6
    assert "Of 10 pairs of a site and a class, 1 went above it." in charts["Jobs against the quota"].lead
    assert charts["big at s7"].note == (
        "Above the quota in 2 slots, by up to 8.00 GPUs. Capped in 4 slots, down to 50% of full power."
    )
    assert charts["small at s0"].note == "Capped in 1 slot, down to 50% of full power."


@pytest.mark.slow
def test_work_that_a_cap_slows_is_told_beside_the_saving():
    classes = [job_class(power_curve=[[0.5, 0.8]], restart_minutes=60)]
    made = scenario([site(training_gpus=16)], classes, days=2, carry_over=True, jobs=job_log((25, 8, 8)))
    policies = {"capped": Quota(16, 0, 16, 16, cap=0.5), "full": Quota(16)}
    case = case_of(dcenv.compare(made, policies, test_days=1, baseline="full", engine="analytic"))
    details = " ".join(first_screen(case)[0].details)
    assert "power caps held training to 80.0% of full speed (full: 100%)" in details
    assert "Under full, training GPUs were 17% busy." in details  # 8 × 8 of 16 × 24
    assert cells(usage(case).blocks[0])["capped"]["Speed"].text == "80.0%"


@pytest.mark.slow
def test_the_penalty_of_an_open_end_is_told_from_that_for_lost_service():
    # 16 GPUs are held up for the run's last 18 hours, of which 12 are late. A GPU-hour takes 1 kWh at 0.1.
    classes, jobs = [job_class(max_delay_slots=1)], job_log((49, 16, 100), (54, 16, 10))
    made = scenario([site(training_gpus=16)], classes, days=3, carry_over=True, jobs=jobs)
    results = dcenv.compare(made, {"p": Quota(16)}, test_days=2, engine="analytic")
    late, left = 16 * 12 * made.fleet.settlement.late_gpu_hour, 16 * 10 * 0.1
    by_term, by_site = money(case_of(results)).blocks[:2]
    parts = dict(zip((part.label for part in by_term.parts), by_term.rows[0].amounts, strict=True))
    assert (parts["Penalty"], parts["Left at the end"]) == approx((late / 2, left / 2))
    for bars in (by_term, by_site):
        assert sum(bars.rows[0].amounts) == approx(results.summary["total_cost"].item())
    story = next(iter(worst_day(results, "p").values())).lead
    assert f"{late:.1f} was the penalty for 192 GPU-hours of late training." in story
    assert "last day, it bears a charge of 16.0 for 160 GPU-hours of work that was behind." in story


@pytest.fixture(scope="module")
def called():
    """Two calls on each of two days. In one of them, 8 kW of jobs that cannot pause meet a firm 5 kW."""
    calls = call_list(*[(0, hour, hour + 1, 0) for hour in (25, 37, 49, 61)])
    made = scenario(
        [site(firm_kw=5)], [job_class()], days=3, carry_over=True, jobs=job_log((55, 8, 8)), calls=calls
    )
    return made, {"rash": Quota(16), "shy": Quota(16, 0, 0, 16)}


@pytest.mark.slow
def test_a_failed_call_and_a_stopped_job_are_lost_service(called):
    results = dcenv.compare(*called, test_days=2, baseline="shy", engine="analytic")
    opening, section = first_screen(case_of(results))
    assert opening.headline.endswith("more jobs are stopped and more calls to cut power fail.")
    assert "1 of 4 calls to cut power failed (shy: 0 of 4)" in " ".join(opening.details)
    rash = cells(section.blocks[0])["rash"]
    assert (rash["Stopped jobs"].text, rash["Failed calls"].text) == ("▲ 0.500", "▲ 1 of 4")
    assert "unable to meet a call" in rash["Policy"].note
    charts = worst_day(results, "rash")
    assert charts["Calls"].lead.startswith("2 calls ended on this day, and 1 failed.")
    assert charts["Power at a"].note.endswith("at most 0 of its firm 5.00 kW.")
    assert "call" in [look.label for look in charts["Power by source"].key]


@pytest.mark.slow
def test_a_stress_test_and_a_sweep_show_calls_and_waits(called):
    options = {"test_days": 2, "engine": "analytic"}
    stressed = dcenv.stress(*called, ["none", "surge=2"], breaking_points=False, **options)
    cell = cells(shocks(Study(stressed)).blocks[1])["none"]["rash"]
    assert (cell.text, cell.note) == ("≈ 25.0%", "1 of 4")
    swept = dcenv.sweep(*called, {"sites.a.firm_kw": [5, 50]}, **options)
    assert "held to ε too, over 4 calls." in " ".join(sweep_answer(Study(swept)).details)
    for results in (stressed, swept):
        text = words(results)
        assert "Failed calls" in text and "Mean wait" in text and "11.0 h" in text
        assert not re.search(r"\b(nan|inf)\b", text)


def with_calls(days, **failed):
    """One call on each of a policy's first days, with a 1 for each that fails."""
    days = days.assign(calls=0.0, calls_failed=0.0)
    for label, fates in failed.items():
        first = days.index[days["policy"] == label][: len(fates)]
        days.loc[first, "calls"], days.loc[first, "calls_failed"] = 1.0, fates
    return days.assign(violation_call=days["calls_failed"])


@pytest.mark.parametrize(
    ("fates", "headline", "told", "cell"),
    [
        ([1] * 8 + [0] * 2, "a broke ε", "Broke ε: a (8 of 10 calls failed).", "✕ broke"),
        ([1, 0, 0], "but the calls are too few", "a (1 of 3 calls failed)", "≈ too few calls to tell"),
        # With no failure in n, the interval ends at 1 − 0.025^(1/n).
        ([0, 0, 0], "a kept ε", "the long run: the 95% interval is 0% to 70.8%.", "✓ kept"),
        ([0] * 40, "a kept ε", "Under a, 0 of 40 calls failed.", "✓ kept"),
    ],
)
def test_a_verdict_that_rests_on_calls_names_them(results_of, days_of, fates, headline, told, cell):
    case = case_of(results_of(with_calls(days_of({"a": (500, 0, 0)}), a=fates)))
    details = " ".join(answer(case).details)
    assert headline in answer(case).headline and told in details
    assert ("calls are too few to tell whether" in details) == (len(fates) == 3)
    assert cells(scoreboard(case))["a"]["Verdict on ε"].text == cell
    for note in (safety(case).blocks[0].points[0].note, worst_cell(case.rows["a"]).note):
        assert (f"{sum(fates)} of {len(fates)} calls failed" in note) == any(fates)


@pytest.mark.parametrize(("group", "explain"), [("shock", stress_answer), ("seed", sweep_answer)])
def test_the_settings_or_shocks_at_which_calls_decide_are_named(results_of, days_of, group, explain):
    fates = {1: [1] * 40, 2: [1] * 5 + [0] * 35, 3: [0] * 40}
    days = pd.concat(with_calls(days_of({"a": (500, 0, 0)}, **{group: str(n)}), a=fates[n]) for n in fates)
    details = " ".join(explain(Study(results_of(days, [group]))).details)
    assert f"over 40 calls. At {group} = 1, too many failed" in details
    assert f"At {group} = 2, they are too few to tell" in details


def test_a_surge_does_not_hide_that_a_fleet_is_idle(results_of, days_of):
    busy = {"none": 0.3, "surge=2": 0.6}
    days = pd.concat(days_of(count=3, shock=shock).assign(training_busy=busy[shock]) for shock in busy)
    details = " ".join(first_screen_of_stress(Study(results_of(days, ["shock"])))[0].details)
    assert re.search(r"With no shock, under \S+, training GPUs were 30% busy. Where most", details)


def test_a_high_rate_on_few_calls_is_not_blamed_for_what_another_rate_broke(results_of, days_of):
    case = case_of(results_of(with_calls(days_of({"a": (500, 0, 0.18)}), a=[1, 0])))
    assert "Broke ε: a (inference 18.0%)." in " ".join(answer(case).details)
    assert "1 of 2 calls failed; ✕ for inference 18.0%" in worst_cell(case.rows["a"]).note


@pytest.mark.parametrize(
    ("training", "inference", "told"),
    [(0.15, 0.2, "Where most GPUs are idle"), (0.7, 0.2, "Where most inference GPUs are"), (0.7, 0.55, None)],
)
def test_idle_pools_are_named_beside_the_savings(results_of, days_of, training, inference, told):
    days = days_of(count=3).assign(training_busy=training, inference_busy=inference)
    details = " ".join(first_screen(case_of(results_of(days)))[0].details)
    assert f"training GPUs were {training:.0%} busy, and inference GPUs {inference:.0%}." in details
    assert told in details if told else "idle" not in details


@pytest.mark.slow
def test_a_fluid_scenario_gains_only_how_busy_it_is_and_any_carbon_free_share():
    def page(**more):
        made = scenario([site(training_gpus=10)], [training_class()], days=3, training=12, **more)
        return words(dcenv.compare(made, {"p": Quota(10)}, test_days=2, engine="analytic"))

    plain = page()
    assert "training GPUs were 20% busy." in plain
    assert not re.search(r"(?i)\b(jobs?|calls?|wait\w*|carbon-free|open end|fluid)\b", plain)
    assert re.search("Carbon-free.* 62.5% ", page(renewable_kw=1, extra={"cfe": 0.25}))


@pytest.mark.slow
def test_results_without_the_newer_columns_render_with_their_bill():
    made = scenario([site()], [training_class()], days=3, training=12)
    results = dcenv.compare(made, {"p": Quota(10), "q": Quota(1)}, test_days=2, engine="analytic")

    def older(table):
        return table.drop(columns=table.filter(regex="job|call|busy|restart|undone|cfe").columns)

    tables = {name: older(table) for name, table in results.tables.items()}
    del results.run["scenario"]["open_end"]
    old = replace(results, summary=older(results.summary), days=older(results.days), tables=tables)
    text = words(replace(old, closeups={}))
    assert "Where the money went" in text and "busy" not in text


def test_tags_give_the_slots_and_leads_that_were_swept(results_of, days_of):
    run = results_of(days_of(count=2)).run
    run["scenario"]["lead_hours"] = 12
    assert {"60-minute slots", "planned 12 h ahead"} <= set(tags(run, 1))
    run["varied"] = {"slot_minutes": [30, 15], "lead_hours": [0.0, 36.0]}
    assert {"slots of 15 to 30 minutes", "planned 0 to 36 h ahead"} <= set(tags(run, 1))
    run["varied"] = {"slot_minutes": [15], "lead_hours": [0.0]}
    assert tags(run, 1)[-1] == "15-minute slots"


def test_a_duration_has_a_unit_that_suits_it():
    assert list(map(duration, (0, 99, 100, 3590, 5400, 4e6))) == [
        "0 s",
        "99 s",
        "2 min",
        "1.0 h",
        "1.5 h",
        "1,111 h",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("hour", [1, 40])
def test_a_run_in_which_no_job_starts_and_no_call_falls_says_no_more_than_that(hour):
    parts = {"jobs": job_log((hour, 8, 1)), "calls": call_list((0, 2, 3, 0))}
    made = scenario([site(firm_kw=5)], [job_class()], days=2, carry_over=True, **parts)
    text = words(dcenv.compare(made, {"p": Quota(0)}, test_days=1, engine="analytic"))
    assert "the verdict says nothing of calls" in text
    assert ("1 never started" in text) == (hour == 40)
    assert not re.search(r"\b(nan|inf|0 s|Failed calls)\b", text)
