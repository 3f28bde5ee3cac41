"""`sites.csv`, `flows.csv` and the baseline."""

import json
import logging

import cases
import numpy as np
import pandas as pd
import pytest
from simple_policies import Faulty, Fixed, Mean, numbers, steady

import dcenv
from dcenv.evaluation import day_tables

QUICK = {"engine": "analytic"}


def stepped(**top):
    """`Fixed` draws 5 kW, and 0.2 kW for each request a second: 7 to 10 kW, and then 13 to 12 kW."""
    rates = np.array([[10, 15, 20, 25], [40, 40, 35, 35]])[:, None]
    return cases.scenario(
        [cases.site("=a"), cases.site("b")], [], [cases.service()], days=2, inference=rates, **top
    )


@pytest.mark.parametrize(("joined", "step_kw"), [(False, 1), (True, 3)])
def test_a_step_across_midnight_counts_only_where_days_are_joined(joined, step_kw):
    sites = dcenv.compare(stepped(carry_over=joined), Fixed(), test_days=2, **QUICK).sites
    assert list(sites) == ["policy", "site", "peak_mw", "largest_step_mw"]
    assert sites["peak_mw"].tolist() == pytest.approx([0.013, 0])
    assert sites["largest_step_mw"].tolist() == pytest.approx([step_kw / 1000, 0])


def test_each_shock_has_its_own_peak_and_flows():
    results = dcenv.stress(steady(), Fixed(), ["none", "surge=2"], breaking_points=False, flows=True, **QUICK)
    assert results.sites["peak_mw"].tolist() == pytest.approx([0.0088, 0.0126])
    assert list(results.flows)[:4] == ["policy", "shock", "time", "site"]
    drawn_kwh = 6 * results.flows.groupby("shock")["grid_kw"].sum()
    assert drawn_kwh.to_dict() == pytest.approx(results.days.groupby("shock")["grid_kwh"].sum().to_dict())


@pytest.mark.slow
def test_flows_are_written_by_time_and_site_and_only_when_asked_for(tmp_path):
    results = dcenv.compare(stepped(day_start_utc="08:00"), Fixed(), test_days=2, flows=True, out=tmp_path)
    flows = pd.read_csv(tmp_path / "flows.csv")
    assert list(flows) == ["policy", "time", "site", *results.closeups["Fixed"].flows]
    first = flows[flows["site"] == "'=a"]
    assert first["grid_kw"].tolist() == pytest.approx([7, 8, 9, 10, 13, 13, 12, 12])
    assert pd.to_datetime(first["time"]).tolist() == list(
        pd.date_range("2024-01-01 08:00Z", periods=8, freq="6h")
    )
    assert dcenv.compare(stepped(), Fixed(), out=tmp_path).flows is None
    assert not (tmp_path / "flows.csv").exists()
    (tmp_path / "flows.csv").write_text("mine")
    dcenv.compare(stepped(), Fixed(), out=tmp_path)
    assert (tmp_path / "flows.csv").read_text() == "mine"


def test_too_many_flows_are_refused_before_any_work(tmp_path):
    large = cases.scenario([cases.site(f"s{n}") for n in range(10)], days=200, slot_minutes=1)
    with pytest.raises(dcenv.InputError, match="5,760,000 rows; the limit is 5,000,000"):
        dcenv.sweep(large, Mean(log=str(tmp_path / "log")), {"seed": [0, 1]}, test_days=200, flows=True)
    assert not (tmp_path / "log").exists()


@pytest.mark.slow
def test_the_tables_survive_resuming_under_a_baseline_and_other_workers(tmp_path, caplog):
    given = {"vary": {"scale.inference": [1, 2]}, "flows": True, **QUICK}
    scenario, policy = steady(carry_over=True), Faulty("interrupt", armed=str(tmp_path / "armed"))
    whole = dcenv.sweep(scenario, policy, **given)
    (tmp_path / "armed").touch()
    with pytest.raises(KeyboardInterrupt):
        dcenv.sweep(scenario, policy, out=tmp_path / "out", **given)
    with caplog.at_level(logging.INFO, "dcenv"):
        resumed = dcenv.sweep(scenario, policy, out=tmp_path / "out", baseline="Faulty", jobs=2, **given)
    assert "Resuming" in caplog.text
    assert "Not using" not in caplog.text
    for name in ("flows", "sites", "differences"):
        pd.testing.assert_frame_equal(resumed.tables[name], whole.tables[name], check_exact=True)


def test_a_new_table_is_one_entry_and_may_have_days_without_rows(monkeypatch):
    def busy(fleet, outcome):
        rates = [rate for rate in outcome.day.inference[0, :2] if rate > 17]
        return {"service": ["chat"] * len(rates), "rate": rates}

    monkeypatch.setitem(day_tables.DAY_TABLES, "busy", day_tables.DayTable(busy))
    table = dcenv.sweep(steady(), Fixed(), {"scale.inference": [0.5, 1]}, **QUICK).tables["busy"]
    assert table.to_numpy().tolist() == [["Fixed", 1, "chat", rate] for rate in (18, 18, 19, 19)]


@pytest.mark.slow
def test_a_baseline_that_is_not_listed_runs_too_and_changes_no_number(tmp_path):
    both = dcenv.compare(steady(), Fixed(), baseline="oracle", out=tmp_path, **QUICK)
    listed = dcenv.compare(steady(), [Fixed(), "oracle"], **QUICK)
    pd.testing.assert_frame_equal(numbers(both), numbers(listed))
    assert json.loads((tmp_path / "run.json").read_text())["options"]["baseline"] == "oracle"


@pytest.mark.slow
def test_a_replayed_plans_baseline_learns_from_the_days_before_it(tmp_path):
    dcenv.plan(steady(40), Fixed(), "2024-02-09", out=tmp_path / "mine")
    replayed = dcenv.replay(steady(40), tmp_path / "mine", baseline="autoscale", **QUICK)
    alone = dcenv.compare(steady(40), "autoscale", test_days=1, **QUICK)
    assert replayed.summary["policy"].tolist() == ["mine", "autoscale"]
    assert replayed.summary["total_cost"][1] == alone.summary["total_cost"][0]


@pytest.mark.parametrize(("name", "meant"), [("fixd", "Fixed"), ("Oracle", "oracle")])
def test_an_unknown_baseline_is_refused(name, meant):
    with pytest.raises(dcenv.InputError, match=f"Did you mean '{meant}'"):
        dcenv.compare(steady(), Fixed(), baseline=name)
