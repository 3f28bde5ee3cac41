import html
import re
from dataclasses import replace

import cases
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcenv.report.blocks import policy_looks
from dcenv.report.failures import drift
from dcenv.report.page import render
from dcenv.report.scales import linear_scale, rate_scale
from dcenv.report.study import Study
from dcenv.report.wording import amount, percent


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page[page.index("<body>") :])).split())


def verdict(page):
    return html.unescape((re.search('verdict"><h3>(.*)</h3>', page) or re.search("<h1>(.*)</h1>", page))[1])


@pytest.fixture
def page_of(results_of):
    return lambda days, *groups, **more: render(replace(results_of(days, groups, **more), closeups={}))


@pytest.mark.parametrize(
    ("policies", "expected"),
    [
        (
            {"dear": (900, 0, 0), "cheap": (500, 0, 0.05), "rash": (100, 0, 0.9), "oracle": (50, 0, 0)},
            "cheap and dear kept ε = 0.1; cheap is the cheapest of them in total cost.",
        ),
        (
            {"a": (500, 0, 0), "b": (501, 0, 0)},
            "a and b kept ε = 0.1; a is the cheapest of them in total cost, though its lead over b is within"
            " sampling error.",
        ),
        ({"a": (500, 0, 0), "b": (9, 0, 0.9)}, "Only a kept ε = 0.1, at a total cost of 500 a day."),
        ({"a": (500, 0, 0.9), "oracle": (9, 0, 0)}, "No ranked policy kept ε = 0.1."),
        (
            {"a": (500, 0, 0.101), "b": (9, 0, 0.9)},
            "No policy kept ε = 0.1; for a, the days are too few to tell.",
        ),
        ({"a": (500, 0, 0.9)}, "a broke ε = 0.1."),
        ({"oracle": (9, 0, 0)}, "No policy is ranked: each one saw each day in advance."),
    ],
)
def test_the_verdict_names_the_cheapest_that_kept_epsilon(page_of, days_of, policies, expected):
    days = days_of(policies, count=12)
    days["total_cost"] -= 200 * np.sin(days.groupby("policy").cumcount() / 20)
    assert verdict(page_of(days)).split(" Under ")[0] == expected


def test_the_share_that_missed_its_slo_stands_beside_a_kept_verdict(page_of, days_of):
    page = page_of(days_of({"a": (500, 0, 0.05)}).assign(slo_miss_share=0.3))
    assert verdict(page).endswith("Under a, 30.0% of requests missed their SLO.")
    assert "✓ kept 30.0%" in words(page)


def test_a_high_rate_on_few_days_is_never_called_borderline(page_of, days_of):
    days = days_of({"a": (500, 0, 0)}, count=4).assign(violation_inference=[0.5, 0, 0.54, 0])
    text = words(page_of(days))
    assert "a was above ε = 0.1, but the days are too few to tell." in text
    assert "borderline" not in text


def test_total_cost_ranks_and_a_cheaper_plan_is_named(page_of, days_of):
    text = words(page_of(days_of({"thrifty": (400, 600, 0), "safe": (800, 0, 0)})))
    assert "safe is the cheapest" in text
    assert "That is 200 a day" in text
    assert "By planned cost alone, thrifty is cheaper" in text


def test_failed_policies_are_shown_with_their_errors(page_of, days_of):
    days = days_of({"sound": (500, 0, 0)}, count=5)
    failures = [
        {"policy": "flaky", "day": "2021-07-06", "error": "KeyError: <b>"},
        {"policy": "unfit", "day": None, "error": "no memory"},
    ]
    page = page_of(days, failures=failures)
    assert verdict(page).startswith("sound kept")
    assert "flaky on 2021-07-06: KeyError: <b> unfit: no memory" in words(page)


def test_uncovered_days_and_synthetic_data_are_told_before_the_table_of_results(page_of, days_of):
    days = days_of(count=10)
    assert not re.search("synthetic|could not cover", page_of(days))
    days["uncovered"] = np.where(days["policy"] == "ulro-box", days.index < 4, np.nan)
    top = words(page_of(days, synthetic=True).split("Verdict on ε")[0])
    assert "ulro-box: 4 of 10 days" in top
    assert "On 40.0% of days ulro-box could not cover its set" in top
    assert "The data is synthetic" in top


def test_seasons_and_weekdays_hold_their_own_days(results_of, days_of):
    days = days_of({"a": (1, 0, 0)}, count=365)
    dates = pd.to_datetime(days["day"])
    days["violation_inference"] = 1.0 * dates.dt.month_name().isin(["December", "January", "February"])
    days["violation_power"] = 1.0 * (dates.dt.day_name() == "Sunday")
    tabs = drift(Study(results_of(days)).cases[0]).blocks[-1]
    rates = {
        tab.text: {column.text: cell.text for column, cell in zip(table.columns, table.rows[0], strict=True)}
        for tab, (table,) in tabs.pages
    }
    assert [rates["Inference"][season] for season in ("Sep–Nov", "Dec–Feb", "Mar–May")] == [
        "0%",
        "✕ 100%",
        "0%",
    ]
    assert [rates["Power"][day] for day in ("Sat", "Sun", "Mon")] == ["0%", "✕ 100%", "0%"]


def test_stress_names_the_toughest_policy_and_each_breaking_point(page_of, days_of):
    rates = {"none": (0, 0, 0.9), "surge=1.2": (0.9, 0, 0.9), "surge=9": (1, 1, 1)}
    days = pd.concat(
        days_of({"lean": (100, 0, a), "tough": (900, 0, b), "rash": (9, 0, c)}, shock=shock)
        for shock, (a, b, c) in rates.items()
    )
    points = pd.DataFrame(
        [
            ("lean", "surge", 1.15, "violation_inference", 3, False),
            ("tough", "drought", np.nan, None, 1, False),
            ("rash", "surge", 1, "violation_power", 3, True),
        ],
        columns=["policy", "shock", "breaking_point", "constraint", "searched_to", "broken_unshocked"],
    ).assign(held_at=[1.14, 1, np.nan])
    page = page_of(days, "shock", tables={"breaking_points": points})
    assert verdict(page).startswith("tough held up best, keeping ε = 0.1 under 1 of 2 shocks")
    for told in (
        "under surge=9.",
        "lean inference ×1.15",
        "tough held to 100%",
        "rash power already above ε",
    ):
        assert told in words(page)


def test_a_sweep_counts_who_was_cheapest_where(page_of, days_of):
    policies = {"lean": (100, 0, 0.08), "tough": (900, 0, 0.03)}
    page = page_of(pd.concat(days_of(policies, epsilon=e) for e in (0.01, 0.079, 0.1, 0.2)), "epsilon")
    assert (
        verdict(page) == "lean was the cheapest policy that kept ε at 2 of 4 settings of epsilon; tough at 1."
    )
    assert "No ranked policy kept ε at epsilon = 0.01." in words(page)
    assert "A cheaper policy was above ε, on too few days to tell, at epsilon = 0.079." in words(page)


def test_a_sweep_of_two_settings_with_a_gap_and_an_empty_value(page_of, days_of):
    days = pd.concat(days_of(count=5, samples=n, seed=seed) for n in (np.nan, 100) for seed in (0, 1))
    text = words(page_of(days[(days["policy"] != "aro-box") | (days["seed"] == 0)], "samples", "seed"))
    assert "Here seed = 0." in text
    assert "Here samples = default." in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policies", "count", "sites", "slot_minutes"), [(1, 1, 1, 1440), (2, 2, 100, 5), (12, 1800, 3, 15)]
)
def test_any_size_of_run_gives_a_small_page(results_of, days_of, policies, count, sites, slot_minutes):
    fleet = cases.scenario(
        [cases.site(f"s{n}") for n in range(sites)], [cases.training_class()], slot_minutes=slot_minutes
    ).fleet
    days = days_of({f"p{n}": (100 * n - 100, 0, n / 20) for n in range(policies)}, count)
    page = render(results_of(days, fleet=fleet))
    assert len(page) < 1_200_000
    assert not re.search(r"\b(nan|inf)\b", page)
    assert "Training: batch" in page
    assert not re.search("<h3>(Battery|Inference: )", page)
    assert ("95 other sites" in page) == (sites == 100)


@pytest.mark.slow
def test_the_page_neither_reads_nor_changes_matplotlibs_settings(results_of, days_of):
    results = results_of(days_of(count=3))
    first = render(results)
    theirs = {"font.size": 30, "svg.fonttype": "path", "text.usetex": True, "lines.solid_capstyle": "round"}
    with matplotlib.rc_context(theirs):
        assert render(results) == first
        assert {name: matplotlib.rcParams[name] for name in theirs} == theirs


def test_twelve_policies_have_twelve_colours():
    assert len({look.colour for look in policy_looks("abcdefghijkl").values()}) == 12


def test_rounding_never_hides_which_side_of_a_limit_a_rate_is_on():
    assert [percent(rate, 0.1) for rate in (0, 1e-5, 0.1, 0.10004, 0.99999)] == [
        *("0%", "<0.1%", "10.0%", "10.004%", ">99.9%")
    ]
    assert [amount(value) for value in (5111.4, -0.01234, 0)] == ["5,111", "−0.0123", "0"]


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=4), st.booleans())
def test_a_scale_holds_its_values_under_distinct_labels(values, zero):
    scale = linear_scale(values, zero=zero)
    assert np.all(np.abs(scale.place(values) - 0.5) <= 0.501)
    assert len(set(scale.ticks.values())) == len(scale.ticks) >= 2


@given(st.floats(0, 1), st.floats(0.001, 0.999))
def test_a_rate_scale_shows_epsilon_and_the_rate(rate, epsilon):
    scale = rate_scale([rate], epsilon)
    assert scale.place([rate, epsilon]).max() <= 1 + 1e-9
    assert scale.high <= 1
