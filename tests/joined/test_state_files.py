"""`plan` from a state file, and without one."""

import json

import cases
import pytest
from pytest import approx

import dcenv
from dcenv import InputError
from dcenv.cli.printing import print_plan

BATTERY = {"capacity_kwh": 1000, "charge_kw": 10, "discharge_kw": 10, "efficiency": 1}
SCENARIO = cases.scenario(
    [cases.site("a", battery=BATTERY, inference_gpus=300, base_it_kw=20), cases.site("b")],
    [cases.training_class(sites=["a"], max_delay_slots=2)],
    [cases.service(configs=[cases.config(sites=["a"])])],
    days=3,
    carry_over=True,
    currency="EUR",
    carbon=0.5,
    carbon_price=0.2,
)
STATE = {"format": 1, "day": "2024-01-02", "sites": {"a": {"stored_kwh": 500}, "b": {"stored_kwh": 0}}}
POOL = {"site": "a", "service": "chat", "config": "tp2", "instances": 150}
WAITING = {"class": "batch", "arrival": "2024-01-01T18:00Z", "share": 0.5}
FIXED = WAITING | {"site": "a", "time": "2024-01-02T00:00Z"}


def planned(tmp_path, changes, **options):
    path = tmp_path / "state.json"
    path.write_text(changes if isinstance(changes, str) else json.dumps(STATE | changes))
    return dcenv.plan(SCENARIO, "oracle", "2024-01-02", state=path, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instances": [POOL | {"instances": 151}]}, "'a' take 302 GPUs, and its inference_gpus is 300"),
        ({"instances": [POOL | {"instances": 0}, POOL]}, "'chat' as 'tp2' at 'a' twice"),
        ({"instances": [POOL | {"site": "b"}]}, "at 'b', where the scenario does not let it run"),
        ({"waiting": [WAITING | {"share": 0}, WAITING]}, "waiting has 'batch' .* twice"),
        ({"waiting": [WAITING], "scheduled": [FIXED | {"share": 0.1}] * 2}, "scheduled has 'batch' .* twice"),
        (
            {"waiting": [WAITING], "scheduled": [FIXED | {"share": 0.6}]},
            "than the share of 0.5 that is waiting",
        ),
        ({"waiting": [WAITING], "scheduled": [FIXED | {"site": "b"}]}, "at 'b', where it may not run"),
        (json.dumps(STATE).replace('"b":', '"a": {"stored_kwh": 9}, "b":'), "'a' twice"),
    ],
)
def test_a_state_that_cannot_be_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"state.json: .*{message}"):
        planned(tmp_path, changes)


def test_a_full_site_is_a_state_and_a_peak_in_watts_is_doubted(tmp_path, caplog):
    planned(tmp_path, {"instances": [POOL], "waiting": [WAITING]})
    assert not caplog.text
    planned(tmp_path, {"sites": STATE["sites"] | {"b": {"stored_kwh": 0, "peak_kw": 5e6}}})
    assert "site 'b' a peak of 5e+06 kW, above its grid_max_kw" in caplog.text


@pytest.mark.parametrize("second", ["first", "second"])
def test_a_plan_without_a_state_says_what_it_drops_and_names_the_file(tmp_path, caplog, second):
    state = dcenv.plan(SCENARIO, "oracle", "2024-01-01", out=tmp_path / "first")["energy"].attrs["state"]
    dcenv.plan(SCENARIO, "oracle", "2024-01-02", out=tmp_path / second)
    assert "2024-01-02 starts a new run: no work waits" in caplog.text
    assert f"add --state {state}" in caplog.text


def test_a_last_day_that_cannot_refill_a_battery_is_planned_and_pays(tmp_path, caplog):
    low = {"sites": STATE["sites"] | {"a": {"stored_kwh": 100}}}
    assert planned(tmp_path, low, last=True)["energy"]["charge_kw"].sum() * 6 == approx(240)
    assert "'a' ends the run 160.0 kWh below soc_start" in caplog.text


def test_plan_files_whose_battery_is_on_its_way_back_are_replayed(tmp_path):
    rows = [
        f"2024-01-0{day}T{hour:02}:00Z,a,10,{10 * (day == 3)},{10 * (day < 3)}"
        for day in (1, 2, 3)
        for hour in (0, 6, 12, 18)
    ]
    (tmp_path / "energy.csv").write_text("\n".join(["time,site,grid_kw,charge_kw,discharge_kw", *rows]))
    scenario = cases.scenario([cases.site(battery=BATTERY, base_it_kw=20)], days=3, carry_over=True)
    assert list(dcenv.replay(scenario, tmp_path).days["battery_shortfall_kwh"]) == approx([0, 0, 240])


def test_a_plan_prints_its_hours_and_what_it_buys_in_its_currency(tmp_path, capsys):
    print_plan(planned(tmp_path, {}, last=True), "plan")
    printed = capsys.readouterr().out
    assert "from 2024-01-02 00:00 to 2024-01-03 00:00 UTC" in printed
    assert "buys 480 kWh a day ahead, for 48.00 EUR" in printed and "planned cost is 96.00 EUR" in printed
