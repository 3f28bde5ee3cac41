"""Whole jobs and calls: loading their files, generating them, and what `check` says of them."""

from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from dcenv import InputError, check, init, load_scenario
from dcenv.model import limits
from dcenv.model.spec import GeneratedJobs
from dcenv.scenario.generator import generate_calls, generate_jobs, scaled
from dcenv.scenario.synthetic_jobs import mean_gpu_hours
from dcenv.sim.jobs.alone import run_alone

FIRST_S = 1704067200
WHOLE = ("gpu_kw = 0.3", 'gpu_kw = 0.3\njobs = "jobs.csv"')
FIRM = ("grid_max_kw = 1000", "grid_max_kw = 1000\nfirm_kw = 300")
JOBS = """submit,gpus,run_s,limit_s,user
2024-01-03T00:00Z,2,172800,,ada
2024-01-01T00:30Z,8,7200,10800,bo
2023-12-01T00:00Z,500,60,,bo
2023-12-31T23:00Z,1,93600,,cy
2024-01-02T06:00Z,4,0,60,cy
"""
CALLS = "site,start,end,notice_minutes\nA,2024-01-02T19:00+01:00,2024-01-02T21:30+01:00,120\n"
GENERATOR = '\n[generator]\nname = "weather-and-demand"\ntraining = { batch = 30 }\n'
DRAWN = GENERATOR + "jobs.batch = { gpus = [1, 4], median_hours = 2 }\n"


@pytest.fixture
def fleet(folder, traces):
    def write(jobs=JOBS, *edits, calls=None, top="", bottom="", series=traces):
        top += "\ncarry_over = true" + '\ncalls = "calls.csv"' * (calls is not None)
        series = series.drop(columns="training:batch", errors="ignore")
        path = folder(series, WHOLE, *edits, top=top, bottom=bottom)
        for name, text in (("jobs.csv", jobs), ("calls.csv", calls)):
            if text:
                (path / name).write_text(text, "utf-8")
        return path

    return write


@pytest.fixture(scope="module")
def cluster():
    return load_scenario("cluster")


def test_jobs_keep_their_rows_and_make_the_series(fleet, caplog):
    scenario = load_scenario(path := fleet())
    jobs = scenario.jobs
    assert jobs.row.tolist() == [3, 1, 4, 0]  # the one from December touches no day
    assert (jobs.submit_s - FIRST_S).tolist() == [-3600, 1800, 108000, 172800]
    assert jobs.limit_s.tolist() == [np.inf, 10800, 60, np.inf]
    assert scenario.traces.training[0, 0, :4].tolist() == [1 + 4, 1 + 8, 1 + 4, 1]
    assert scenario.traces.training.sum() == 25 + 16 + 96
    assert path / "jobs.csv" in scenario.files and not scenario.synthetic and not caplog.text


def test_the_traces_format_holds_for_jobs(fleet):
    text = "Submit;GPUs;Run_S\n02/01/2024 01:30;0,5;1.800\n"
    form = '\n[traces_format]\ntimezone = "Europe/Berlin"\ndate_order = "dmy"\ndecimal = "comma"\n'
    hours = pd.date_range("2024-01-01", periods=48, freq="h", tz="UTC")
    series = pd.DataFrame({"time": hours, "price:a": 1, "carbon:a": 1, "inference:chat": 1})
    jobs = load_scenario(fleet(text, bottom=form, series=series)).jobs
    assert (jobs.submit_s[0] - FIRST_S, jobs.gpus[0], jobs.run_s[0]) == (86400 + 1800, 0.5, 1800)


def test_jobs_may_be_another_sheet_of_the_traces_workbook(fleet, traces):
    names = [(f'"{name}.csv"', '"all.xlsx"') for name in ("traces", "jobs")]
    wanted = load_scenario(fleet()).jobs
    path = fleet(JOBS, *names, bottom='\n[traces_format]\nsheet = "series"\n')
    with pd.ExcelWriter(path / "all.xlsx") as book:
        pd.read_csv(path / "traces.csv").to_excel(book, sheet_name="series", index=False)
        pd.read_csv(path / "jobs.csv").to_excel(book, sheet_name="log", index=False)
    assert load_scenario(path).jobs.to_plain() == wanted.to_plain()


def test_a_column_of_the_class_gives_way_to_its_jobs(fleet, traces, caplog):
    wanted = load_scenario(path := fleet()).digest()
    traces.assign(**{"training:batch": [7.0, None] * 48}).to_csv(path / "traces.csv", index=False)
    assert load_scenario(path).digest() == wanted
    assert "training:batch was passed over, as the class's jobs replace it" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2024-01-01T00:30Z", "", "line 3: submit is empty, not a time"),
        (",8,", ",,", "line 3: gpus is empty"),
        (",8,", ",0,", "line 3: gpus is '0', and must be above 0"),
        (",8,", ",-8,", "line 3: gpus is '-8'"),
        (",8,", ",101,", "line 3: a job of 101 GPUs fits no site .* has 100"),
        ("7200", "nan", "line 3: run_s is 'nan'"),
        ("7200", "inf", "line 3: run_s is 'inf', which is not a finite"),
        ("7200", "-1", "line 3: run_s is '-1', and cannot be negative"),
        ("7200", "1e300", "line 3: run_s is '1e300', which is beyond"),
        ("10800", "0", "line 3: limit_s is '0', and must be above 0"),
        ("run_s", "run", "no column 'run_s'. Did you mean 'run'"),
        ("202", "201", "no job on the scenario's days, 2024-01-01 to 2024-01-04"),
        (JOBS[JOBS.index("\n") :], "\n", "has no jobs"),
        (JOBS, "", "for the jobs of 'batch', and it is not there"),
    ],
)
def test_a_bad_job_is_named(fleet, old, new, message):
    path = fleet(JOBS.replace(old, new))
    with pytest.raises(InputError, match=f"jobs.csv.*{message}"):
        load_scenario(path)
    assert check(path)["message"].str.contains(message).any()


def test_a_job_must_fit_a_site_of_its_class(fleet):
    other = '\n[[sites]]\nname = "b"\npue = 1\ngrid_max_kw = 10\ntraining_gpus = 4\n'
    path = fleet(JOBS, ("gpu_kw = 0.3", 'gpu_kw = 0.3\nsites = ["b"]'), bottom=other + GENERATOR)
    with pytest.raises(InputError, match=r"line 3: a job of 8 GPUs fits no site .* has 4"):
        load_scenario(path)


def test_too_many_jobs_are_refused(fleet, monkeypatch):
    monkeypatch.setattr(limits, "JOBS", 4)
    with pytest.raises(InputError, match="has at least 5 jobs; the limit is 4"):
        load_scenario(fleet())


def test_days_without_jobs_are_named(fleet, caplog):
    load_scenario(fleet("submit,gpus,run_s\n2024-01-02T00:00Z,1,86400\n"))
    assert "no jobs on 3 of 4 days: 2024-01-01, 2024-01-03 to 2024-01-04." in caplog.text


@pytest.mark.parametrize(("lead_hours", "days"), [(0, 3), (12, 2)])
def test_tomorrow_stays_unknown(fleet, traces, lead_hours, days):
    traces.loc[72 - lead_hours :, "inference:chat"] = np.nan
    scenario = load_scenario(fleet(top=f"lead_hours = {lead_hours}", series=traces))
    assert scenario.days == days and scenario.traces.has_tomorrow
    assert np.isnan(scenario.traces.training).sum() == 24 + lead_hours
    assert scenario.briefing(3).history.training[0, 0, 1] == 9


@pytest.mark.parametrize(
    ("lead_hours", "hours", "days"),
    [(0, range(0, 216, 5), 9), (12, range(0, 204, 5), 8), (0, range(0, 240, 5), 10), (0, [3, 200], 10)],
)
def test_where_only_jobs_happen_a_daily_log_shows_tomorrow(fleet, lead_hours, hours, days):
    times = pd.date_range("2024-01-01", periods=240, freq="h")
    series = pd.DataFrame({"time": times, "price:a": 0.1, "carbon:a": 0.3})
    jobs = pd.DataFrame({"submit": times[list(hours)], "gpus": 1, "run_s": 600}).to_csv(index=False)
    path = fleet(jobs, top=f"lead_hours = {lead_hours}", series=series)
    spec = path / "scenario.toml"
    spec.write_text(spec.read_text().partition("[[inference]]")[0])
    scenario = load_scenario(path)
    assert (scenario.days, scenario.traces.has_tomorrow) == (days, days < 10)


def test_calls_are_read_and_a_header_alone_is_none(fleet):
    scenario = load_scenario(path := fleet(JOBS, FIRM, calls=CALLS))
    calls = scenario.calls
    assert (np.ravel([calls.told_s, calls.start_s, calls.end_s]) - FIRST_S).tolist() == [
        144000,
        151200,
        160200,
    ]
    assert path / "calls.csv" in scenario.files
    quiet = load_scenario(fleet(calls=CALLS.splitlines()[0]))
    assert len(quiet.calls) == len(quiet.briefing(1).calls) == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\nA,", "\naa,", "line 2: case has no site 'aa'. Did you mean 'a'"),
        ("\nA,", "\n,", "line 2: site is empty"),
        ("21:30", "19:00", "line 2: end is .* not after the call's start"),
        ("21:30", "18:00", "line 2: end is .* not after the call's start"),
        (",120", ",-1", "line 2: notice_minutes is '-1', and cannot be negative"),
        (",120", ",", "line 2: notice_minutes is empty"),
        (CALLS, "", "for the calls, and it is not there"),
    ],
)
def test_a_bad_call_is_named(fleet, old, new, message):
    with pytest.raises(InputError, match=f"calls.csv.*{message}"):
        load_scenario(fleet(JOBS, FIRM, calls=CALLS.replace(old, new)))


def test_a_called_site_needs_firm_kw(fleet):
    with pytest.raises(InputError, match=r"calls.csv, line 2: site is 'A', which has no firm_kw"):
        load_scenario(fleet(calls=CALLS))


@pytest.mark.parametrize("spread", [0, 0.5, 2])
def test_a_jobs_mean_work_matches_a_sample(spread):
    shape = GeneratedJobs(gpus=[1, 3], median_hours=2, spread=spread, max_hours=5)
    hours = np.minimum(np.random.default_rng(0).lognormal(np.log(2), spread, 10**5), 5)
    assert mean_gpu_hours(shape) == approx(2 * hours.mean(), rel=0.01)


def test_generated_jobs_are_synthetic_and_the_same_work_as_a_fluid(fleet, caplog):
    scenario = load_scenario(path := fleet(None, bottom=DRAWN))
    assert scenario.title == "case (partly synthetic)" and "jobs of 'batch' are synthetic" in caplog.text
    copy = load_scenario(init(path / "copy", scenario=path))
    assert copy.digest() == scenario.digest() and copy.title == scenario.title
    spec = path / "scenario.toml"
    spec.write_text(spec.read_text().replace(WHOLE[1], WHOLE[0]))
    assert load_scenario(path).jobs is None
    np.testing.assert_array_equal(load_scenario(path).traces.training, scenario.as_fluid().traces.training)


def test_generated_gangs_must_fit(fleet):
    with pytest.raises(InputError, match="gangs of 128 GPUs, which fit no site"):
        load_scenario(fleet(None, bottom=DRAWN.replace("4]", "128]")))


def test_too_many_generated_jobs_are_refused_before_they_are_drawn(fleet):
    with pytest.raises(InputError, match=r"would make about .* jobs; the limit is 2,000,000"):
        load_scenario(fleet(None, bottom=DRAWN.replace("= 30", "= 1e11")))


@pytest.mark.slow
def test_cluster_is_busy_with_long_jobs_that_all_but_never_run_late(cluster):
    jobs, fleet, work = cluster.jobs, cluster.fleet, cluster.traces.training
    assert work.mean(axis=(0, 2)) == approx([1000, 3300], rel=0.05)
    assert work.sum(axis=1).mean() / fleet.training_gpus.sum() == approx(0.7, abs=0.02)
    assert jobs.gpus @ np.maximum(jobs.run_s - 3600, 0) > 0.76 * jobs.gpus @ jobs.run_s
    assert (jobs.limit_s >= jobs.run_s).all() and len(np.unique(jobs.limit_s)) < 20
    first_s = fleet.start_s(cluster.date_of(0))
    hour, weekday = (jobs.submit_s // 3600 % 24).astype(int), ((jobs.submit_s // 86400 + 3) % 7).astype(int)
    assert np.bincount(hour)[13] / np.bincount(hour)[1] == approx(1.4 / 0.6, rel=0.1)
    assert np.bincount(weekday)[5:].mean() / np.bincount(weekday)[:5].mean() == approx(0.7, rel=0.1)
    since = replace(jobs.between(first_s, np.inf), time_s=first_s)
    assert run_alone(fleet, since, np.full((3, 2, 365 * 24), 2048.0)).late_gpu_hours < 1e-4 * work.sum()


@pytest.mark.slow
def test_the_first_moment_is_as_busy_as_any_and_more_days_change_no_earlier_one(cluster):
    spec, first_s = cluster.spec, cluster.spec.start_s(cluster.date_of(0))
    logs = [generate_jobs(spec, spec.generator.model_copy(update={"days": 1, "seed": n})) for n in range(60)]
    assert np.mean([log.between(-np.inf, first_s).gpus.sum() for log in logs]) == approx(4300, rel=0.06)
    shorter = spec.generator.model_copy(update={"days": 40})
    until_s, calls = first_s + 40 * 86400, cluster.calls
    assert generate_jobs(spec, shorter).to_plain() == cluster.jobs.between(-np.inf, until_s).to_plain()
    assert generate_calls(spec, shorter).start_s.tolist() == calls.start_s[calls.start_s < until_s].tolist()


@pytest.mark.slow
def test_clusters_calls_come_when_power_is_dear_and_in_every_month(cluster):
    struck = cluster.calls.struck(3, cluster.spec.start_s(cluster.date_of(0)), 3600, 8760)
    assert struck.sum(axis=1) == approx([88, 0, 40], abs=3)
    assert struck[:, :8640].reshape(3, 12, -1).any(axis=2)[[0, 2]].all()
    prices = cluster.traces.price.swapaxes(0, 1).reshape(3, -1)
    assert all(np.median(prices[site, struck[site]]) > np.quantile(prices[site], 0.9) for site in (0, 2))


@pytest.mark.slow
def test_a_copy_of_cluster_has_files_and_the_same_numbers(cluster, tmp_path, command):
    assert command("init", tmp_path / "mine", "--from", "cluster")[0] == 0
    copy = load_scenario(tmp_path / "mine")
    assert [path.name for path in copy.files[1:]] == ["tuning.csv", "pretraining.csv", "calls.csv"]
    assert copy.digest() == cluster.digest() and copy.synthetic
    assert "already there" in command("init", tmp_path / "mine", "--from", "cluster")[1]


@pytest.mark.slow
def test_copies_of_sites_get_jobs_and_calls(cluster, fleet):
    larger = scaled(cluster, 6, 60)
    assert larger.traces.training.sum(axis=1).mean() == approx(2 * 4300, rel=0.15)
    assert set(larger.calls.site) == {0, 2, 3, 5}
    twins = scaled(load_scenario(fleet(JOBS, FIRM, calls=CALLS)), 2, 200)
    assert twins.calls.site.tolist() == [0, 1] and set(twins.jobs.gpus) == {1, 2, 4, 8}


def found(scenario):
    problems = check(scenario)
    return "\n".join([*problems.attrs["notes"], *problems["message"]])


def test_check_says_how_busy_a_fluid_fleet_is():
    # An instance of 2 GPUs carries 8 requests a second.
    work, rate = [[[6 * 200]], [[6 * 600]]], [400, 400, 400, 2000]
    text = found(
        cases.scenario(
            None, [cases.training_class()], [cases.service()], days=2, training=work, inference=rate
        )
    )
    assert "Training keeps 40% of its 1,000 GPUs busy on average, and asks for 60% on the busiest day" in text
    assert (
        "Inference keeps 20% of its 1,000 GPUs busy on average, and asks for 50% in the busiest slot" in text
    )
    assert "cannot fit" not in text


def test_check_finds_work_that_cannot_fit_its_own_sites():
    sites = [cases.site("a", training_gpus=10), cases.site("b")]
    classes = [cases.training_class(name, sites=["a"]) for name in "xy"] + [cases.training_class("z")]
    text = found(cases.scenario(sites, classes, training=6 * 6))
    assert "Training of x, y needs 12 GPUs on average, and can use 10, in a. It cannot fit" in text


def test_check_describes_jobs_and_calls(fleet, command):
    path = fleet(JOBS, FIRM, calls=CALLS)
    status, text = command("check", path, "--out", path)
    assert status == 0
    for sentence in (
        "batch has 4 whole jobs of 1 to 8 GPUs, which cannot pause.",
        f"{(25 + 8 + 94) / (26 + 16 + 96):.0%} of the GPU-hours come after",
        "a is held to 300 kW in 1 call of 2.5 hours, 2.5 in all, with a notice of 120 minutes.",
    ):
        assert sentence in text and sentence in (path / "check.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("site", "job", "called", "warning"),
    [
        ({"grid_max_kw": 50}, (0, 60, 1), False, "can power a job of over 50 GPUs, and it has 1 such job"),
        ({}, (0, 1, 10, 10 / 60), False, "1 job ran far past limit_s"),
        ({}, (0, 1, 2000), False, "looks like ms"),
        ({}, (0, 950, 24), False, "in pools this full they will wait long"),
        ({"firm_kw": 5}, (0, 1, 1), False, "firm_kw does nothing"),
        ({"firm_kw": 1e4}, (0, 1, 1), True, "its calls change nothing"),
        (
            {"firm_kw": 150, "idle_gpu_kw": 0.1},
            (0, 1, 1),
            True,
            "below the 200 kW that it draws with no work",
        ),
    ],
)
def test_check_doubts_jobs_and_calls(site, job, called, warning):
    calls = cases.call_list((0, 1, 2, 0)) if called else None
    log = {"jobs": cases.job_log(job), "calls": calls, "carry_over": True}
    assert warning in found(cases.scenario([cases.site(**site)], [cases.job_class()], **log))


def test_check_reads_the_jobs_beside_a_spec_with_mistakes(fleet):
    errors = check(fleet(JOBS.replace("7200", "-1"), ("pue = 1.2", "pue = 0"))).query("severity == 'error'")
    assert len(errors) == 2 and "pue is 0" in errors["message"][0] and "line 3" in errors["message"][1]


@pytest.mark.parametrize(
    ("currency", "price", "doubted"), [("JPY", 14, False), ("JPY", 14000, True), ("USD", 14, True)]
)
def test_a_price_is_judged_in_its_currency(currency, price, doubted):
    text = found(cases.scenario(price=price, currency=currency, carbon_price=price))
    assert ("per MWh" in text) == ("per tonne" in text) == doubted
