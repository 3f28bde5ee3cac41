"""A path that is set gives the scenario that an edited file gives."""

import copy
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
import tomlkit
from simple_policies import Fixed, Mean, numbers, steady

import dcenv
from dcenv.evaluation import editing
from dcenv.evaluation.editing import edited
from dcenv.scenario.generator import generate

BATTERY = {"capacity_kwh": 100, "charge_kw": 20, "discharge_kw": 20}
FLEET = {
    "format": 1,
    "name": "fleet",
    "slot_minutes": 360,
    "sites": [
        cases.site("St. Louis", grid_max_kw=300, pue=1.2, battery=BATTERY),
        cases.site("us-west", grid_max_kw=200, pue=1.4),
    ],
    "training": [cases.training_class("v1.5")],
    "inference": [cases.service(configs=[cases.config(), cases.config(gpus=4, name="big.fp8", rate=22)])],
}
PLANT = {"climate": "windy", "renewable_kw": 50, "cooling": "air", "grid_limit_kw": 90}
GENERATOR = {"name": "weather-and-demand", "days": 40}
FILES = {
    "generated": FLEET | {"generator": GENERATOR | {"sites": {"St. Louis": PLANT}}},
    "measured": FLEET | {"traces": "all.csv"},
    "mixed": FLEET | {"traces": "energy.csv", "generator": GENERATOR | {"sites": {"St. Louis": PLANT}}},
}


def columns():
    """Only the first site has the optional series, so the second falls back on its keys and its price."""
    random = np.random.default_rng(0)
    levels = {f"{kind}:{site}": 0.2 for kind in ("price", "carbon") for site in ("St. Louis", "us-west")}
    levels |= {"renewable:us-west": 30, "forecast:renewable:us-west:wind": 5, "renewable:St. Louis": 10}
    levels |= {"pue:St. Louis": 1.5, "grid_limit:St. Louis": 250, "realtime_price:St. Louis": 0.2}
    levels |= {"training:v1.5": 200, "inference:chat": 60, "forecast:inference:chat:ours": 60}
    times = pd.date_range("2024-01-01", periods=160, freq="6h", tz="UTC", name="time")
    # Whole 64ths, so that a multiple of one reads back from a file exactly.
    return pd.DataFrame(
        {n: np.round(64 * v * random.uniform(0.8, 1.2, 160)) / 64 for n, v in levels.items()}, times
    )


def write(folder, fields, traces=None):
    folder.mkdir(exist_ok=True)
    traces = columns() if traces is None else traces
    traces.to_csv(folder / "all.csv")
    traces.filter(regex="^(price|carbon)").to_csv(folder / "energy.csv")
    (folder / "scenario.toml").write_text(tomlkit.dumps(fields))
    return dcenv.load_scenario(folder)


def changed(fields, value, *places):
    fields = copy.deepcopy(fields)
    for *steps, key in places:
        table = fields
        for step in steps:
            table = table.setdefault(step, {}) if isinstance(step, str) else table[step]
        table[key] = value
    return fields


def assert_same(ours, theirs):
    assert ours.spec == theirs.spec
    np.testing.assert_equal(vars(ours.traces), vars(theirs.traces))


KEYS = [
    ("sites.St. Louis.battery.capacity_kwh", 800, ("sites", 0, "battery", "capacity_kwh")),
    ("SITES.st. louis.Battery.soc-min", 0.25, ("sites", 0, "battery", "soc_min")),
    ("sites.*.battery.charge_kw", 5, ("sites", 0, "battery", "charge_kw")),
    ("sites.*.grid_max_kw", 400, ("sites", 0, "grid_max_kw"), ("sites", 1, "grid_max_kw")),
    ("sites.us-west.grid_max_kw", 120, ("sites", 1, "grid_max_kw")),
    ("sites.us-west.pue", 1.1, ("sites", 1, "pue")),
    ("sites.St. Louis.pue", 2, ("sites", 0, "pue")),
    ("sites.us-west.carbon_price", 0.3, ("sites", 1, "carbon_price")),
    ("sites.us-west.training_gpus", 40, ("sites", 1, "training_gpus")),
    ("training.v1.5.max_delay_slots", 3, ("training", 0, "max_delay_slots")),
    ("training.v1.5.transfer_price.us-west", 0.1, ("training", 0, "transfer_price", "us-west")),
    ("inference.chat.slo.ttft_s", 2, ("inference", 0, "slo", "ttft_s")),
    ("inference.chat.slo.percentile", 0.9, ("inference", 0, "slo", "percentile")),
    ("inference.*.rtt_s.St. Louis", 0.05, ("inference", 0, "rtt_s", "St. Louis")),
    ("inference.chat.configs.tp2.rate", 14, ("inference", 0, "configs", 0, "rate")),
    ("inference.chat.configs.big.fp8.gpus", 2, ("inference", 0, "configs", 1, "gpus")),
    ("settlement.unserved_kwh", 9, ("settlement", "unserved_kwh")),
    ("lead_hours", 12, ("lead_hours",)),
]
OF_THE_GENERATOR = [
    ("generator.seed", 7, ("generator", "seed")),
    ("generator.days", 30, ("generator", "days")),
    ("generator.sites.St. Louis.renewable_kw", 0, ("generator", "sites", "St. Louis", "renewable_kw")),
    ("generator.sites.St. Louis.realtime_spread", 1, ("generator", "sites", "St. Louis", "realtime_spread")),
    ("generator.training.v1.5", 11, ("generator", "training", "v1.5")),
    ("generator.inference.chat", 11, ("generator", "inference", "chat")),
    ("generator.daily_swing.chat", 0.1, ("generator", "daily_swing", "chat")),
]
EDITS = {
    "generated": [*KEYS, *OF_THE_GENERATOR, ("slot_minutes", 120, ("slot_minutes",))],
    "measured": KEYS,
    "mixed": [*KEYS, *OF_THE_GENERATOR],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILES)
def test_a_path_gives_the_scenario_of_an_edited_file(kind, tmp_path):
    loaded = write(tmp_path / "as-is", FILES[kind])
    before = loaded.digest()
    in_memory = [] if kind == "mixed" else [dcenv.Scenario(loaded.spec, loaded.traces)]
    for path, value, *places in EDITS[kind]:
        by_hand = write(tmp_path / "edited", changed(FILES[kind], value, *places))
        assert by_hand.digest() != before
        for scenario in (loaded, *in_memory):
            assert_same(edited(scenario, {path: str(value)}), by_hand)
    assert loaded.digest() == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["generated", "measured"])
def test_each_row_of_a_sweep_is_what_compare_gives_on_an_edited_file(kind, tmp_path):
    wanted = ("sites.us-west.grid_max_kw", "lead_hours", "generator.seed", "generator.days", "slot_minutes")
    edits = [edit for edit in EDITS[kind] if edit[0] in wanted]
    policies, given = (
        [Mean(), "ulro-box", "autoscale"],
        {"test_days": 2, "engine": "analytic", "epsilon": 0.3},
    )
    given["settings"] = {"ulro-box": {"steps": 5}}
    points = [{path: value} for path, value, *_ in edits]
    write(tmp_path / "as-is", FILES[kind])
    swept = dcenv.sweep(tmp_path / "as-is", policies, points, **given)
    for path, value, *places in edits:
        by_hand = write(tmp_path / "edited", changed(FILES[kind], value, *places))
        alone = dcenv.compare(by_hand, policies, **given)
        timeless = alone.summary.filter(regex="^(?!plan_seconds)")
        for ours, theirs in (
            (swept.days, numbers(alone)),
            (swept.summary, timeless),
            (swept.sites, alone.sites),
        ):
            rows = ours[ours[path] == value].reset_index(drop=True)
            pd.testing.assert_frame_equal(rows[theirs.columns], theirs, check_exact=True)


@pytest.mark.parametrize(
    ("path", "scaled"),
    [
        ("scale.renewable:US-west", "renewable:us-west"),
        ("scale.renewable", "renewable:"),
        ("scale.price", "^price:"),
        ("scale.grid-limit:St. Louis", "grid_limit:"),
        ("scale.demand", "training:|inference:"),
    ],
)
def test_a_factor_gives_the_scenario_of_multiplied_columns(path, scaled, tmp_path):
    fields, traces = FILES["measured"], columns()
    traces[traces.filter(regex=scaled).columns] *= 1.5
    pools = [("sites", row, pool) for row in (0, 1) for pool in ("training_gpus", "inference_gpus")]
    by_hand = write(tmp_path / "edited", changed(fields, 1500, *pools * (path == "scale.demand")), traces)
    assert_same(edited(write(tmp_path / "as-is", fields), {path: 1.5}), by_hand)


def test_demand_that_follows_the_pools_is_scaled_once(tmp_path):
    loaded = write(tmp_path, changed(FILES["generated"], 10, ("sites", 0, "training_gpus")))
    np.testing.assert_array_equal(
        edited(loaded, {"scale.demand": 2}).traces.training, 2 * loaded.traces.training
    )


@pytest.mark.parametrize("kind", ["generated", "mixed"])
def test_a_site_that_the_generator_does_not_list_keeps_its_climate_and_plant(kind, tmp_path):
    loaded = write(tmp_path, FILES[kind])
    other = edited(loaded, {"generator.sites.us-west.grid_limit_kw": 50})
    for name in ("price", "renewable_kw"):
        np.testing.assert_array_equal(getattr(other.traces, name), getattr(loaded.traces, name))
    assert other.traces.grid_limit_kw[:, 1].min() < 200 == loaded.traces.grid_limit_kw[:, 1].min()


def test_several_keys_are_set_together():
    bare = cases.scenario([cases.site("a", carbon_price=2), cases.site("b")])
    changes = {f"sites.b.battery.{key}": np.int64(value) for key, value in BATTERY.items()}
    changes |= {"sites.a.pue": 1.5, "sites.*.pue": 2, "sites.a.carbon_price": None}
    by_hand = cases.scenario([cases.site("a", pue=1.5), cases.site("b", pue=2, battery=BATTERY)])
    assert_same(edited(bare, changes), by_hand)


def test_series_that_were_changed_after_loading_are_kept(tmp_path):
    loaded = write(tmp_path, FILES["generated"])
    mine = replace(loaded, traces=replace(loaded.traces, price=loaded.traces.price + 1))
    np.testing.assert_array_equal(edited(mine, {"sites.*.pue": 1.1}).traces.price, mine.traces.price)
    with pytest.raises(dcenv.InputError, match="changed after they were loaded"):
        edited(mine, {"generator.seed": 1})
    fresh = dcenv.Scenario(loaded.spec, generate(loaded.spec, loaded.spec.generator))
    assert edited(fresh, {"generator.days": 5}).days == 5


def test_what_does_not_change_is_read_and_learned_once(tmp_path, monkeypatch):
    loaded, read, reads = write(tmp_path, FILES["measured"]), editing.recorded, []
    monkeypatch.setattr(editing, "recorded", lambda *given: reads.append(1) or read(*given))
    vary = {"settlement.unserved_kwh": [1, 2, 3], "scale.demand": [1, 2]}
    dcenv.sweep(loaded, Mean(log=str(tmp_path / "log")), vary, test_days=1, engine="analytic")
    assert (len(reads), len((tmp_path / "log").read_text().splitlines())) == (1, 2)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("sites.us-wets.grid_max_kw", 1, "Did you mean 'sites.us-west.grid_max_kw'"),
        ("sites.St. Louis.capacity_kwh", 1, "Did you mean 'sites.St. Louis.battery.capacity_kwh'"),
        ("site.us-west.pue", 1, "Did you mean 'sites.us-west.pue'"),
        ("unserved_kwh", 1, "Did you mean 'settlement.unserved_kwh'"),
        ("sites.us-west.pue.x", 1, "Did you mean 'sites.us-west.pue'"),
        ("epsilom", 1, "Did you mean 'epsilon'"),
        ("sites.us-west.name", 1, "it is not a number"),
        ("engine", 1, "an option of the whole run"),
        ("scale.renewables:us-west", 1, "Did you mean 'scale.renewable:us-west'"),
        ("scale.water", 2, "has no water to multiply"),
        ("scale.pue", 0.1, "pue:St. Louis would reach .* cannot be below 1"),
        ("scale.demand", -1, "a number, 0 or more"),
        ("scale.demand", "nan", "a number, 0 or more"),
        ("sites.us-west.pue", 0.5, "With sites.us-west.pue = 0.5: .*sites 'us-west': pue is 0.5"),
        ("sites.us-west.pue", "1.2 kW", "It must be a number"),
        ("sites.us-west.training_gpus", 2.5, "whole number"),
        ("sites.us-west.battery.capacity_kwh", 5, "charge_kw is missing"),
        ("sites.*.battery.soc_min", 0.9, "must rise in that order"),
        ("sites.*.demand_charge", 9, "days must be joined"),
        ("inference.chat.slo.ttft_s", 0.01, "no config meets its SLO"),
        ("slot_minutes", 60, "has a row every 360 minutes"),
        ("generator.seed", 1, "has no generator"),
    ],
)
def test_a_bad_path_or_value_is_refused_before_any_work(path, value, message, tmp_path):
    policy = Mean(log=str(tmp_path / "log"))
    with pytest.raises(dcenv.InputError, match=message):
        dcenv.sweep(write(tmp_path, FILES["measured"]), policy, [{"seed": 1}, {path: value}])
    assert not (tmp_path / "log").exists()


@pytest.mark.slow
def test_differences_between_values_equal_a_case_solved_on_paper(tmp_path):
    vary = {"sites.A.base_it_kw": ["0", 2, "2.0", 4]}
    swept = dcenv.sweep(steady(carbon=0.5), Fixed(), vary, engine="analytic", out=tmp_path)
    assert swept.run["varied"] == {"sites.a.base_it_kw": [0, 2, 4]}
    table = pd.read_csv(tmp_path / "differences.csv").set_index(["metric", "sites.a.base_it_kw"])
    # 13 kW are bought and at most 12.8 drawn. Each further kW costs 0.1 a kWh, and saves 0.02 of imbalance.
    for kw in (2, 4):
        ends = table[["difference", "difference_low", "difference_high"]]
        assert list(ends.loc["total_cost", kw]) == pytest.approx([kw * 24 * 0.08] * 3)
        assert list(ends.loc["carbon_kg", kw]) == pytest.approx([kw * 24 * 0.5] * 3)
    assert table["percent"]["carbon_kg", 2] == pytest.approx(100 * 2 / 8.5)
    assert "Fixed at 4" in (tmp_path / "report.html").read_text()
    dcenv.compare(steady(), Fixed(), engine="analytic", out=tmp_path)
    assert not (tmp_path / "differences.csv").exists()


def test_differences_are_over_the_days_that_both_values_ran(tmp_path):
    swept = dcenv.sweep(
        write(tmp_path, FILES["generated"]), Fixed(), {"generator.days": [10, 12, 20]}, test_days=4
    )
    table = swept.tables["differences"]
    assert set(zip(table["generator.days"], table["days"], table["difference"], strict=True)) == {(12, 2, 0)}


def with_jobs():
    log = cases.job_log(*[(6 * slot, 8, 6) for slot in range(4)], (0, 2, 6, np.inf, 1))
    classes = [cases.job_class(), cases.job_class("other"), cases.training_class("fluid")]
    return cases.scenario([cases.site(training_gpus=10)], classes, training=5, jobs=log, carry_over=True)


@pytest.mark.parametrize(("factor", "count"), [(0, 0), (0.5, 2), (1.5, 6), (2, 8)])
def test_whole_jobs_are_thinned_or_repeated_and_keep_their_sizes(factor, count):
    scaled = edited(with_jobs(), {"scale.training:batch": factor, "scale.training:fluid": 3})
    assert sorted(scaled.jobs.gpus) == [2] + [8] * count
    assert scaled.traces.training.sum(axis=(0, 2)).tolist() == [48 * count, 12, 60]


def test_the_keys_of_whole_jobs_have_paths_and_no_job_is_left_without_a_pool():
    changes = {"training.batch.restart_minutes": 5, "sites.*.idle_gpu_kw": 0.1, "scale.demand": 2}
    other = edited(with_jobs(), changes)
    assert (other.spec.training[0].restart_minutes, other.spec.sites[0].idle_gpu_kw) == (5, 0.1)
    assert (len(other.jobs), other.spec.sites[0].training_gpus) == (10, 20)
    with pytest.raises(dcenv.InputError, match="a job of 8 GPUs, and its largest pool would have 5"):
        edited(with_jobs(), {"scale.demand": 0.5})
    with pytest.raises(dcenv.InputError, match="5,000,000,000 jobs; the limit"):
        edited(with_jobs(), {"scale.training": 1e9})
