"""`dcenv import gpu-jobs --whole` and `dcenv import calls`."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcenv import InputError, fetch, import_series, init, load_scenario
from dcenv.scenario.spec_file import read_spec

SACCT = """JobID|Submit|Start|End|Elapsed|Timelimit|State|AllocTRES|Partition
1|2024-01-01T00:30:00|2024-01-01T01:00:00|2024-01-01T03:00:00|02:00:00|1-00:00:00|COMPLETED|gres/gpu=8|long
1.batch|2024-01-01T01:00:00|2024-01-01T01:00:00|2024-01-01T03:00:00|02:00:00||COMPLETED|gres/gpu=8|
2|2024-01-01T00:10:07|2024-01-01T00:10:07|2024-01-01T00:22:37|12:30|30:00|FAILED|gres/gpu=1|short
3|2024-01-02T23:00:00|2024-01-02T23:00:00|2024-01-03T05:00:00|06:00:00|UNLIMITED|COMPLETED|gres/gpu=2|long
4|2024-01-03T00:00:00|None|Unknown|00:00:00|01:00:00|PENDING||short
"""
SECOND = '\n[[training]]\nname = "fine / tuning"\nmax_delay_slots = 1\ngpu_kw = 0.3\n'
OTHER = '\n[[sites]]\nname = "b"\npue = 1\ngrid_max_kw = 100\n'


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def whole(text, series="training:batch", **options):
    Path("log.txt").write_text(text, "utf-8")
    return import_series("gpu-jobs", "log.txt", ".", series, whole=True, **options)


def test_a_slurm_log_becomes_jobs_that_load(folder, traces):
    folder(traces, ("[[inference]]", "# Serving.\n[[inference]]"))
    notes = " ".join(whole(SACCT).attrs["notes"])
    assert Path("batch-jobs.csv").read_text().splitlines() == [
        "submit,gpus,run_s,limit_s",
        "2024-01-01T00:30:00Z,8,7200,86400",
        "2024-01-01T00:10:07Z,1,750,1800",
        "2024-01-02T23:00:00Z,2,21600,",
    ]
    assert "Set carry_over = true" in notes and "cannot pause until it has restart_minutes" in notes
    assert "# Serving.\n[[inference]]" in Path("scenario.toml").read_text()
    assert load_scenario(".").traces.training.sum() == pytest.approx(16 + 750 / 3600 + 12)


@pytest.mark.parametrize(
    ("text", "options", "limit_s"),
    [
        ("submit,gpus,run_s,limit_s\n2024-01-01T01:00,1,50,70\n", {}, 70),
        ("submit,gpus,run_time,wall_time\n2024-01-01T01:00,1,50,60\n", {"duration_unit": "s"}, 60),
        (
            "submit,gpus,run_time_s,asked\n2024-01-01T01:00,1,50,2\n",
            {"limit_column": "asked", "limit_unit": "h"},
            7200,
        ),
        ("JobID|Submit|ElapsedRaw|TimelimitRaw|AllocTRES\n1|2024-01-01T01:00|50|5|gres/gpu=1\n", {}, 300),
        ("1 1704070800 0 50 1 -1 -1 1 180" + " -1" * 9 + "\n", {"gpus_column": "Allocated Processors"}, 180),
        ("1 1704070800 0 50 1" + " -1" * 13 + "\n", {"gpus_column": "Allocated Processors"}, np.inf),
        ("submit,gpus,run_time_s,time_limit_min\n2024-01-01T01:00,1,50,0\n", {}, np.inf),
        ("submit,gpus,walltime\n2024-01-01T01:00,1,00:00:50\n", {"duration_column": "walltime"}, np.inf),
    ],
)
def test_the_time_asked_for_is_found(folder, traces, text, options, limit_s):
    folder(traces)
    whole(text, **options)
    jobs = load_scenario(".").jobs
    assert (jobs.run_s.tolist(), jobs.limit_s.tolist()) == ([50], [limit_s])


@pytest.mark.parametrize("seed", range(3))
def test_the_series_that_follows_is_that_of_spread(folder, traces, seed):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(
        {
            "submit": pd.Timestamp("2023-12-21") + pd.to_timedelta(rng.integers(0, 12 * 86400, 400), "s"),
            "gpus": rng.integers(1, 9, 400),
            "run_time_s": rng.lognormal(9, 1.5, 400).round(2),
            "queue": rng.choice(["batch", "tune"], 400),
            "team": rng.choice(["x", "y"], 400),
        }
    )
    options = {"shift_days": 7, "first_day": "2024-01-01", "last_day": "2024-01-04", "scale": 2.5}
    options |= {"where": "team=x", "class_column": "queue", "map": "tune=fine / tuning"}
    log.to_csv("log.txt", index=False)
    folder(traces.drop(columns="training:batch"), bottom=SECOND + '\n[traces_format]\ndecimal = "point"\n')
    spread = import_series("gpu-jobs", "log.txt", ".", "training", spread=True, **options)
    fluid = load_scenario(".").traces.training
    pd.testing.assert_frame_equal(whole(log.to_csv(index=False), "training", **options), spread, atol=1e-7)
    np.testing.assert_allclose(load_scenario(".").traces.training, fluid, atol=1e-7)
    assert Path("fine-tuning-jobs.csv").is_file()


def test_other_jobs_are_replaced_only_on_request(folder, traces):
    folder(traces)
    whole(SACCT)
    assert "already has these jobs" in " ".join(whole(SACCT).attrs["notes"])
    with pytest.raises(InputError, match=r"already there, with other contents. Pass --replace"):
        whole(SACCT, scale=2)
    assert "largest pool where it may run has 100" in " ".join(
        whole(SACCT, scale=20, replace=True).attrs["notes"]
    )
    with pytest.raises(InputError, match="is an input of this run"):
        import_series("gpu-jobs", "batch-jobs.csv", ".", "training:batch", whole=True, replace=True, scale=2)
    with pytest.raises(InputError, match="follows from the class's whole jobs"):
        import_series("gpu-jobs", "log.txt", ".", "training:batch")


@pytest.mark.parametrize(
    ("options", "top", "message"),
    [
        ({"fill": "zero"}, "", "--fill does not apply with --whole"),
        ({"partial_slots": "drop"}, "", "--partial-slots does not apply with --whole"),
        ({"peak_kw": 1}, "", "--peak-kw applies only"),
        ({"hours": 5}, "", "--hours does not apply"),
        ({"first_day": "2025-01-01"}, "", "no job from --first-day"),
        ({"where": "Partition=none"}, "", "no rows to import"),
        ({"shift_days": 99999}, "", "outside the years"),
        ({}, "carry_over = false", "Set carry_over = true"),
    ],
)
def test_a_refused_import_changes_nothing(folder, options, top, message):
    before = (folder(top=top) / "scenario.toml").read_text()
    with pytest.raises(InputError, match=message):
        whole(SACCT, **options)
    assert Path("scenario.toml").read_text() == before and not Path("batch-jobs.csv").exists()


def test_jobs_read_back_with_decimal_commas(folder):
    hours = pd.date_range("2024-01-01", periods=24, freq="h")
    series = pd.DataFrame({"time": hours, "price:a": 1, "carbon:a": 1, "inference:chat": 1})
    folder(series, bottom='\n[traces_format]\ndecimal = "comma"\ntimezone = "+00:00"\n')
    whole("submit,gpus,run_time_s\n2024-01-01T01:00:00.250Z,0.125,1234.5\n")
    jobs = load_scenario(".").jobs
    assert (jobs.submit_s[0] % 60, jobs.gpus[0], jobs.run_s[0]) == (0.25, 0.125, 1234.5)


def write_load(peaks, hours=8784, header="time,load"):
    """A daily wave from 2024 on, with other values at some hours."""
    load = pd.Series(
        100 + 5 * np.sin(np.arange(hours) * np.pi / 12), pd.date_range("2024", periods=hours, freq="h")
    )
    load = load.astype(object)
    load.iloc[list(peaks)] = list(peaks.values())
    Path("load.csv").write_text(f"{header}\n" + load.to_csv(header=False))


def called(**options):
    calls = import_series("calls", "load.csv", ".", **{"site": "a"} | options)
    edges = (calls[["start", "end"]] - pd.Timestamp("2024", tz="UTC")) / pd.Timedelta("1h")
    return edges.to_numpy().tolist()


def test_each_years_highest_hours_become_calls(folder, traces, command):
    folder(traces)
    write_load({30: 110, 31: 111, 32: 109, 54: 108, 78: 107, 8790: 106, 8814: 105.5}, 8784 + 4380)
    words = (
        "import",
        "calls",
        "load.csv",
        "--into",
        ".",
        "--site",
        "A",
        "--hours",
        4,
        "--notice-minutes",
        10,
    )
    status, text = command(*words)
    assert status == 0 and "covers 50% of 2025" in text and "will load once 'a' has firm_kw" in text
    assert Path("calls.csv").read_text().splitlines() == [
        "site,start,end,notice_minutes",
        "a,2024-01-02T06:00Z,2024-01-02T09:00Z,10",
        "a,2024-01-03T06:00Z,2024-01-03T07:00Z,10",
        "a,2025-01-01T06:00Z,2025-01-01T07:00Z,10",
        "a,2025-01-02T06:00Z,2025-01-02T07:00Z,10",
    ]
    assert command(*words, "--firm-kw", 0)[0] == 0
    scenario = load_scenario(".")
    assert len(scenario.calls) == 4 and scenario.fleet.firm_kw.tolist() == [0]


def test_eias_hours_end_at_their_time_and_its_faults_make_no_call_and_split_none(folder):
    folder()
    write_load(
        {30: 110, 31: "MISSING", 32: 110, 500: 2e9, 501: 1e9, 606: 140}, header="date_time,demand (MW)"
    )
    assert called(hours=3) == [[29, 32]]
    assert called(hours=3, keep_spikes=True, time_marks="start", replace=True) == [[500, 502], [606, 607]]


def test_calls_are_ranked_by_the_year_before_they_are_moved_and_cut(folder):
    folder()
    write_load({30: 110, 54: 109, 3006: 111})
    assert called(hours=2, shift_days=7, last_day="2024-02-01") == [[30 + 168, 31 + 168]]


def test_other_calls_and_columns_are_kept(folder):
    folder(top='calls = "calls.csv"', bottom=OTHER)
    rows = ["a,2020-01-01T00:00Z,2020-01-01T01:00Z,5,drill", "b,2024-01-02T06:00Z,2024-01-02T07:00Z,5,=storm"]
    Path("calls.csv").write_text("\n".join(["site,start,end,notice_minutes,why", *rows]))
    write_load({30: 110, 54: 109})
    assert called(hours=1) == called(hours=1) == [[30, 31]]
    with pytest.raises(InputError, match=r"already has 1 call at 'a' .* Pass --replace"):
        called(hours=2)
    called(hours=2, replace=True)
    table = pd.read_csv("calls.csv").fillna("")
    assert table["site"].tolist() == ["a", "a", "b", "a"] and table["why"].tolist() == [
        "drill",
        "",
        "'=storm",
        "",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"site": None}, "Say which site is called, with --site: a, b"),
        ({"site": "bb"}, "no such site. Did you mean 'b'"),
        ({"hours": 0}, "--hours is 0"),
        ({"notice_minutes": -1}, "--notice-minutes is -1"),
        ({"hours": 2}, "covers only 48 hours"),
        ({"scale": 2}, "--scale does not apply to the kind calls"),
        ({"series": "price:a"}, "--as does not apply"),
    ],
)
def test_a_bad_import_of_calls_is_refused(folder, options, message):
    folder(bottom=OTHER)
    write_load({}, 48)
    with pytest.raises(InputError, match=message):
        called(**options)
    assert not Path("calls.csv").exists()


@pytest.mark.slow
def test_imports_take_the_place_of_what_a_copy_generated():
    init(".", scenario="cluster")
    whole(SACCT, "training:tuning", shift_days=-365, replace=True)
    write_load({30: 110})
    called(site="germany", hours=1, shift_days=-365, replace=True)
    generator, scenario = read_spec(Path("scenario.toml")).generator, load_scenario(".")
    assert list(generator.jobs) == ["pretraining"] and not generator.sites["germany"].call_hours
    assert np.bincount(scenario.jobs.work)[0] == 3 and np.bincount(scenario.calls.site).tolist() == [29, 0, 1]


def test_a_recipe_imports_jobs_and_calls(folder, traces):
    spec = (folder(traces) / "scenario.toml").read_text()
    write_load({30: 110})
    Path("log.txt").write_text(SACCT)
    series = [
        f'{{ kind = "csv", file = "traces", as = "{name}" }}'
        for name in ("price:a", "carbon:a", "inference:chat")
    ]
    files = "".join(
        f'[files.{path.stem}]\npath = "o/r/c/{path}"\n'
        f'sha256 = "{hashlib.sha256(path.read_bytes()).hexdigest()}"\n'
        for path in map(Path, ("traces.csv", "log.txt", "load.csv"))
    )
    Path("mine.toml").write_text(
        'format = 1\nimports = [{ kind = "calls", file = "load", site = "a", hours = 1, firm_kw = 50 }, '
        f'{{ kind = "gpu-jobs", file = "log", as = "training:batch", whole = true }}, {", ".join(series)}]\n'
        f"scenario = '''{spec}'''\n{files}"
    )
    assert fetch("mine.toml", folder=".")["training:batch"].iloc[1] == 8
    scenario = load_scenario("mine")
    assert (len(scenario.jobs), len(scenario.calls)) == (3, 1)


def real(shared, name):
    return next((shared / "data" / "raw").rglob(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limited"), [("data_thetagpu.csv", True), ("philly_df_schedule.csv", False)]
)
def test_measured_logs_give_spreads_series(shared, folder, name, limited):
    folder()
    spread, jobs = (
        import_series("gpu-jobs", real(shared, name), ".", "training:batch", duration_unit="s", **{how: True})
        for how in ("spread", "whole")
    )
    pd.testing.assert_frame_equal(jobs, spread, atol=1e-6)
    log, written = pd.read_csv(real(shared, name)).query("gpu_num > 0"), pd.read_csv("batch-jobs.csv")
    np.testing.assert_allclose(written["run_s"], log["run_time"])
    assert ("limit_s" in written) == limited


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "zone", "record"),
    [
        ("ERCO.csv", "America/Chicago", "2023-08-10 17:00"),
        ("PJM.csv", "America/New_York", "2024-07-16 17:00"),
    ],
)
def test_measured_grids_call_on_summer_afternoons(shared, folder, name, zone, record):
    folder()
    calls = import_series("calls", real(shared, name), ".")
    hours = pd.DatetimeIndex(
        [
            at
            for _, call in calls.iterrows()
            for at in pd.date_range(call["start"], call["end"], freq="h")[:-1]
        ]
    ).tz_convert(zone)
    assert hours.year.value_counts().tolist() == [88] * 5
    assert np.mean(hours.month.isin([6, 7, 8, 9]) & (hours.hour >= 12) & (hours.hour < 21)) > 0.95
    highest = import_series("calls", real(shared, name), ".", hours=1, replace=True)["start"]
    assert pd.Timestamp(record, tz=zone) in set(highest)
