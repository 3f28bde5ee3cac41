"""The breakdowns, the worst day and the currency, on real runs of policies whose results are known."""

import re
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sim.test_conservation import rough_case
from simple_policies import Charging, Fixed, Follower

import dcenv
from dcenv.api.replay import RecordedPlans
from dcenv.evaluation import tasks
from dcenv.model.metrics import BILL, VIOLATIONS
from dcenv.report.closeup import stored_kwh
from dcenv.report.failures import failures
from dcenv.report.money import money
from dcenv.report.page import render
from dcenv.report.study import Study

PEAKS = np.array([10, 10, 20, 50, 20, 70, 20, 60, 20, 10.0])


def peaky(**changes):
    """`chat` has 10 requests a second, but for each day's peak in the third slot: 15:00 to 21:00 UTC."""
    demand = np.full((len(PEAKS), 1, 4), 10.0)
    demand[:, 0, 2] = PEAKS
    battery = {"capacity_kwh": 1000, "charge_kw": 10, "discharge_kw": 10, "efficiency": 0.9}
    sites = [cases.site("a", battery=battery), cases.site("b", base_it_kw=5)]
    return cases.scenario(
        sites, services=[cases.service()], days=len(PEAKS), inference=demand, day_start_utc="03:00", **changes
    )


def cells(table):
    return {
        row[0].text: {head.text: cell.text for head, cell in zip(table.columns, row, strict=True)}
        for row in table.rows
    }


@pytest.fixture(scope="module")
def known():
    policies = {"lean": Fixed(40), "headroom": Fixed(80)}
    return dcenv.compare(peaky(currency="EUR"), policies, engine="analytic", test_days=8)


@pytest.mark.parametrize("engine", ["analytic", "events"])
def test_both_tables_add_up_to_the_days(engine):
    scenarios, plans = zip(*map(rough_case, range(8)), strict=True)
    names = ("price", "carbon", "renewable_kw", "training", "inference")
    series = {name: np.concatenate([getattr(one.traces, name) for one in scenarios]) for name in names}
    dates = scenarios[0].traces.dates + np.arange(8)
    scenario = replace(scenarios[0], traces=replace(scenarios[0].traces, dates=dates, **series))
    careless = RecordedPlans(dict(zip(dates.tolist(), plans, strict=True)))
    results = dcenv.compare(scenario, careless, engine=engine, test_days=6)
    days, bill, parts = results.days, results.tables["bill"], results.tables["violations"]
    for name in (*BILL, "penalty", "total_cost"):
        assert bill[name].sum() == approx(days[name].mean())
    cuts = parts.groupby("by").sum(numeric_only=True, min_count=1)
    for name, count in zip(("slo_miss_share", *VIOLATIONS), (3, 2, 3, 2), strict=True):
        assert days[name].mean() > 0
        assert cuts[f"{name}_part"].dropna().tolist() == approx([days[name].mean()] * count)
    assert cuts["slo_misses"].dropna().tolist() == approx(
        [(days["slo_miss_share"] * days["requests"]).mean()] * 3
    )


def test_the_page_places_violations_in_their_hour_and_service(known):
    section = failures(Study(known).cases[0])
    tabs = {tab.text: list(map(cells, tables)) for tab, tables in section.blocks[-1].pages}
    by_service, by_hour = tabs["Inference violations"]  # 3 of the 8 peaks are above 40
    assert by_service["lean"] == {"Policy": "lean", "All": "37.5%", "chat": "38"}
    assert [by_hour["lean"][hour] for hour in ("03", "09", "15", "21")] == ["0", "0", "38", "0"]
    assert by_service["headroom"]["chat"] == "0"
    by_site, by_hour = tabs["Power violations"]  # nothing is bought for b's base load
    assert [by_site["lean"][name] for name in ("All", "a", "b")] == ["50.0%", "0", "100"]
    assert by_hour["lean"]["15"] == "50"
    # 10 requests a second on 5 instances of rate 10, with 0.5 s to spare, miss exp(−4) of the time.
    assert tabs["SLO misses"][2]["lean"]["03"] == "1.8"


def test_the_bill_is_set_against_headroom(known):
    section = money(Study(known).cases[0])
    (tab, (by_term, by_site)), (_, (_, amounts)) = section.blocks[-1].pages
    assert tab.text == "Against headroom"
    costs = known.summary.set_index("policy")
    assert float(cells(by_term)["lean"]["Penalty"].replace(",", "")) == approx(
        costs["penalty"]["lean"], rel=0.005
    )
    # 5 instances fewer draw 5 kW less, and at 50 requests a second they leave 20 + 10 of the peaks unserved.
    saved = 0.1 * (5 * 24 + 0.2 * 30 * 6 / 8)
    assert float(cells(by_term)["lean"]["Energy"].removeprefix("−")) == approx(saved, abs=0.051)
    assert cells(by_site)["lean"]["b"] == "0"
    base_load = 5 * 24 * (0.1 + known.fleet.settlement.imbalance_premium)
    assert float(cells(amounts)["lean"]["b"]) == approx(base_load, rel=0.005)


def test_the_worst_day_has_the_highest_penalty_or_else_cost(known):
    assert {label: str(one.day.date) for label, one in known.closeups.items()} == dict.fromkeys(
        ("lean", "headroom"), "2024-01-06"
    )
    page = render(known)
    assert f"the penalty for {30 * 6 * 3600:,} requests beyond capacity" in page
    assert "No day had a penalty." in page


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True])
def test_workers_and_resuming_change_neither_the_worst_day_nor_the_tables(tmp_path, monkeypatch, joined):
    def run(**options):
        policies = {"fixed": Charging(40) if joined else Fixed(40), "learner": Follower(1)}
        return dcenv.compare(peaky(carry_over=joined), policies, engine="analytic", test_days=8, **options)

    whole, try_day = run(jobs=2), tasks.try_day
    assert str(whole.closeups["fixed"].day.date) == "2024-01-06"
    for stop in (3, 7):  # before and after the worst day

        def interrupted(setup, policy, index, *rest, stop=stop):
            if (policy.name, index) == ("fixed", stop):
                raise KeyboardInterrupt
            return try_day(setup, policy, index, *rest)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(tasks, "try_day", interrupted)
            run(out=tmp_path)
        with monkeypatch.context() as patch:
            patch.setattr(dcenv.Results, "save", lambda *_: None)
            resumed = run(out=tmp_path)
        for name in ("bill", "violations"):
            pd.testing.assert_frame_equal(resumed.tables[name], whole.tables[name], check_exact=True)
        for label, days in whole.days.groupby("policy"):
            assert resumed.closeups[label].metrics == whole.closeups[label].metrics
            assert resumed.closeups[label].metrics["penalty"] == days["penalty"].max()
    # Each of the 3 joined days before it stored 2 kW × 6 h × 0.9.
    start_kwh = whole.fleet.start_kwh.sum() + joined * 3 * 10.8
    assert stored_kwh(whole.fleet, resumed.closeups["fixed"])[0] == approx(start_kwh)


@pytest.mark.slow
@pytest.mark.parametrize("currency", ["EUR", ""])
def test_no_page_says_currency(currency):
    scenario, options = peaky(currency=currency), {"engine": "analytic", "test_days": 2}
    for results in (
        dcenv.compare(scenario, Fixed(), **options),
        dcenv.stress(scenario, Fixed(), ["none", "surge=2"], breaking_points=False, **options),
        dcenv.sweep(scenario, Fixed(), {"carbon_price": [0, 1]}, **options),
    ):
        page = render(replace(results, closeups={}))
        assert "currency" not in page
        assert re.search(f"<small>{currency} ?a day</small>", page)


def test_another_commands_files_do_not_stay(known, tmp_path):
    known.save(tmp_path)
    assert pd.read_csv(tmp_path / "bill.csv")["site"].fillna("").tolist() == ["a", "b", ""] * 2
    dcenv.sweep(peaky(), Fixed(), {"seed": [0]}, engine="analytic", test_days=1, out=tmp_path)
    assert not (tmp_path / "bill.csv").exists() and not (tmp_path / "violations.csv").exists()
