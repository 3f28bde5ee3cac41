"""The first screen, on made-up days whose savings are known."""

import html
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dcenv
from dcenv.evaluation.summary import paired_differences
from dcenv.report.opening import first_screen, first_screen_of_stress, season
from dcenv.report.page import render
from dcenv.report.savings import saving
from dcenv.report.study import Study

THREE = {"new": (800, 0, 0), "second": (900, 0, 0), "old": (1000, 0, 0), "oracle": (100, 0, 0)}


@pytest.fixture
def study_of(results_of):
    def study(days, baseline=None, groups=(), **more):
        results = replace(results_of(days, groups, **more), closeups={})
        results.run["scenario"]["currency"] = "EUR"
        if baseline:
            results.run["options"] = {"baseline": baseline}
        return Study(results)

    return study


def screen(study):
    """The headline, the sentences under it, and by policy the table's cells."""
    answer, section = first_screen(study.cases[0])
    return answer.headline, " ".join(answer.details), {row[0].text: row for row in section.blocks[0].rows}


def test_savings_by_the_day_and_by_the_year(study_of, days_of):
    headline, details, rows = screen(study_of(days_of(THREE), "old"))
    assert headline == "new saves 200 EUR a day against old and emits 400 kg less carbon."
    assert "Extrapolated from 60 days in July and August" in details
    assert "73,000 EUR saved and 146 tonnes less carbon" in details
    assert [cell.text for cell in rows["second"][1:5]] == ["100", "36,500", "200", "73.0"]
    assert rows["new"][1].tone == "kept" and rows["oracle"][1].tone == ""
    assert "nobody can run" in rows["oracle"][0].note


def test_the_interval_is_that_of_the_paired_table(study_of, days_of):
    days = days_of(THREE)
    pairs = paired_differences(days, []).set_index(["policy", "baseline", "metric"])
    pair = pairs.loc["old", "new", "total_cost"]
    saved = saving(study_of(days).cases[0], "new", "old", "total_cost")
    assert saved[:3] == approx(tuple(pair[["difference", "difference_low", "difference_high"]]))
    assert saved.by_year()[:3] == approx([365 * one for one in saved[:3]], rel=0.005)


@pytest.mark.parametrize(
    ("policies", "baseline", "start", "told"),
    [
        (THREE, None, "new saves 100 EUR a day against second", "is second, which came second"),
        (THREE | {"headroom": (1100, 0, 0)}, None, "new saves 300 EUR a day against headroom", "practice"),
        (THREE, "new", "second costs 100 EUR a day more than new and emits 200 kg more", "36,500 EUR more"),
        (THREE, "oracle", "new costs 700 EUR a day more than oracle", "yardstick that nobody can run"),
        (THREE, "failed", "new saves 100 EUR a day against second", "The baseline is second"),
        ({"new": (800, 0, 0), "oracle": (9, 0, 0)}, None, "new costs ", "No other policy"),
        ({"new": (800, 0, 0), "oracle": (9, 0, 0)}, "new", "new costs ", "No other policy"),
        ({"oracle": (9, 0, 0)}, "oracle", "Each policy here saw the day in advance", ""),
    ],
)
def test_the_baseline_is_named_and_oracle_never_leads(study_of, days_of, policies, baseline, start, told):
    headline, details, _ = screen(study_of(days_of(policies), baseline))
    assert headline.startswith(start) and told in details


def test_a_saving_that_may_be_chance_says_so(study_of, days_of):
    headline, details, rows = screen(study_of(days_of({"new": (999, 0, 0), "old": (1000, 0, 0)}), "old"))
    assert "against old (which may be chance)" in headline
    assert "includes no saving" in details
    assert (rows["new"][1].text, rows["new"][1].tone) == ("1.00*", "")
    assert "one day, which gives no interval" in screen(study_of(days_of(THREE, count=1), "old"))[1]


@pytest.mark.parametrize(
    ("metric", "value", "warning", "told"),
    [
        ("slo_miss_share", 0.02, "more requests are too slow or dropped", "2.0% of requests"),
        ("dropped_requests", 12, "more requests are dropped", "12.0 requests a day were dropped (old: 0)"),
        ("late_gpu_hours", 30, "more training is late", "30.0 GPU-hours"),
        ("unserved_kwh", 5, "more load has no power", "5.00 kWh"),
    ],
)
def test_a_saving_with_lost_service_is_no_clean_win(study_of, days_of, metric, value, warning, told):
    days = days_of(THREE)
    days[metric] = np.where(days["policy"] == "new", value, 0)
    headline, details, rows = screen(study_of(days, "old"))
    assert headline.endswith(f"But {warning}.") and told in details
    assert rows["new"][1].tone == "" and rows["second"][1].tone == "kept"
    assert [sum("▲" in cell.text for cell in rows[label]) for label in ("new", "second")] == [1, 0]


def test_a_saving_in_penalties_is_told_from_one_on_the_bill(study_of, days_of):
    headline, details, _ = screen(study_of(days_of({"new": (900, 0, 0), "old": (600, 500, 0)}), "old"))
    assert headline == "new saves 200 EUR a day against old but emits 600 kg more carbon."
    assert "The bill itself is 300 higher, and penalties for lost service are 500 lower." in details


@pytest.mark.parametrize(
    ("first", "count", "step", "expected"),
    [
        ("2023-12-01", 1, 1, "1 day in December"),
        ("2023-11-20", 60, 1, "60 days, November to January"),
        ("2023-01-15", 3, 90, "3 days in January, April and July"),
        ("2023-03-01", 366, 1, "366 days across all twelve months"),
    ],
)
def test_the_season_is_named_by_its_months(first, count, step, expected):
    assert season(pd.Series(pd.date_range(first, periods=count, freq=f"{step}D").astype(str))) == expected


def test_peaks_are_those_of_the_policy_and_its_baseline(study_of, days_of):
    sites = pd.DataFrame(
        [(label, f"s{n}", n + place / 10, n / 4) for place, label in enumerate(THREE) for n in range(7)],
        columns=["policy", "site", "peak_mw", "largest_step_mw"],
    )
    panel = first_screen(study_of(days_of(THREE), "old", tables={"sites": sites}).cases[0])[0].panel
    assert [(cell.text, cell.note) for cell in panel.rows[-1]] == [
        *(("s6", ""), ("6.00", "(6.20)"), ("1.50", "(1.50)"))
    ]
    assert "highest 5 of 7 sites" in panel.note
    assert first_screen(study_of(days_of(THREE)).cases[0])[0].panel is None


def test_stress_counts_the_shocks_and_extrapolates_nothing(study_of, days_of):
    new = {"none": (800, 0, 0), "mild": (900, 0, 0.03), "harsh": (1300, 0, 0)}
    days = pd.concat(days_of({"new": new[shock], "old": (1000, 0, 0)}, shock=shock) for shock in new)
    answer, section = first_screen_of_stress(study_of(days, "old", ["shock"]))
    assert answer.headline == (
        "new costs less than old under 1 of 2 shocks, and more under 1. It loses more service under 1."
    )
    ((_, (table,)),) = section.blocks[0].pages
    assert [row[1].text for row in table.rows] == ["200", "100", "−300"]
    assert not any("year" in cell.note for cell in table.columns)


def test_a_users_note_is_not_taken_for_a_baselines_setting(study_of, days_of):
    results = study_of(days_of(THREE, count=3).assign(headroom=5.0, target=0.5), "old").results
    assert not re.search("a margin of|target utilization|overstated", render(results))
    results.run["policies"]["old"]["class"] = "policies.headroom.Headroom"
    assert "old ran with a margin of 500%" in html.unescape(render(results).partition("<nav")[0])


def test_results_of_an_older_release_still_render():
    stored = Path(__file__).parents[1] / "stored" / "format-1"
    summary, days = (pd.read_csv(stored / "results" / f"{name}.csv") for name in ("summary", "days"))
    run = json.loads((stored / "results" / "run.json").read_text("utf-8"))
    page = render(dcenv.Results(summary, days, run, dcenv.load_scenario(stored).fleet))
    assert "Too slow or dropped" in page and "Largest step" not in page
