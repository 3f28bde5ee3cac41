"""Drawing a short log's weeks onto other dates. Each value and job tells where in the log it was."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcenv import InputError, compare, import_series, load_scenario

LOG = pd.date_range("2020-01-01", periods=5 * 168, freq="h")  # from a Wednesday
WEEK, HOUR = np.divmod(np.arange(len(LOG)), 168)
PARTS = {"resample": "2020-01-01/2020-01-21", "resample_test": "2020-01-22/2020-02-04"}
# Twelve weeks and four, from a Wednesday.
DAYS = {"first_day": "2024-01-03", "test_from": "2024-03-27", "last_day": "2024-04-23"}


@pytest.fixture(autouse=True)
def here(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder()
    pd.DataFrame({"time": LOG, "rate": 1000 * (WEEK + 1) + HOUR}).to_csv("rates.csv", index=False)
    jobs = {"submit": LOG + pd.Timedelta(minutes=7), "gpus": WEEK + 1, "run_s": 600 + 60 * HOUR}
    pd.DataFrame(jobs).assign(asked=lambda log: 2 * log["run_s"]).to_csv("log.csv", index=False)


def rates(**options):
    options = PARTS | DAYS | {"replace": True} | options
    return import_series("csv", "rates.csv", ".", "inference:chat", **options).iloc[:, 0]


def jobs(**options):
    columns = {"duration_column": "run_s", "duration_unit": "s", "limit_column": "asked"}
    options = PARTS | DAYS | columns | {"replace": True} | options
    import_series("gpu-jobs", "log.csv", ".", "training:batch", whole=True, **options)
    drawn = pd.read_csv("batch-jobs.csv", index_col="submit", parse_dates=True)
    return drawn.assign(work=drawn["gpus"] * drawn["run_s"])


def hour_of_week(times):
    return (times.day_of_week - 2) % 7 * 24 + times.hour


@pytest.mark.parametrize("days", [{}, {"first_day": "2024-01-06", "test_from": "2024-04-01"}])
def test_weekdays_and_hours_are_kept_and_the_parts_do_not_mix(days):
    test_from = pd.Timestamp((DAYS | days)["test_from"], tz="UTC")
    series, drawn = rates(**days), jobs(**days)
    assert (series % 1000 == hour_of_week(series.index)).all()
    assert ((drawn["run_s"] - 600) / 60 == hour_of_week(drawn.index)).all()
    assert (drawn.index.minute == 7).all() and (drawn["limit_s"] == 2 * drawn["run_s"]).all()
    for week in (series // 1000, drawn["gpus"]):
        assert set(week[week.index < test_from]) == {1, 2, 3}
        assert set(week[week.index >= test_from]) == {4, 5}
    assert len(series) == len(drawn[drawn.index >= series.index[0]])


def test_whole_weeks_are_drawn():
    assert not np.ptp((rates() // 1000).to_numpy().reshape(-1, 168), axis=1).any()


@pytest.mark.parametrize("draws", [1, 4])
def test_work_is_conserved(draws):
    logged = 1000 * (WEEK + 1) + HOUR
    series = rates(draws=draws)
    assert series[:"2024-03-26"].mean() == pytest.approx(draws * logged[WEEK < 3].mean())
    assert series["2024-03-27":].mean() == pytest.approx(draws * logged[WEEK >= 3].mean())
    work = (WEEK + 1) * (600 + 60 * HOUR)
    assert jobs(draws=draws)["2024-03-27":]["work"].sum() == 2 * draws * work[WEEK >= 3].sum()


def test_independent_draws_smooth_the_weeks():
    def spread(draws):
        weeks = rates(draws=draws, test_from="2027-01-06", last_day="2027-01-06")[:"2027-01-05"][::168]
        return weeks.std() / weeks.mean()

    assert spread(16) / spread(1) == pytest.approx(1 / 4, rel=0.25)


@pytest.mark.parametrize(
    "parts", [PARTS, {"resample": PARTS["resample_test"], "resample_test": PARTS["resample"]}]
)
def test_the_test_days_can_be_brought_to_the_others_level(parts):
    parts = parts | {"last_day": "2024-05-07"}  # six weeks, which use two or three equally often
    series = rates(match_level=True, **parts)
    assert series["2024-03-27":].mean() == pytest.approx(series[:"2024-03-26"].mean(), rel=1e-5)
    drawn = jobs(match_level=True, draws=3, keep=0.8, **parts)
    assert drawn["2024-03-27":]["work"].sum() / 6 == pytest.approx(
        drawn["2024-01-03":"2024-03-26"]["work"].sum() / 12, rel=0.08
    )
    assert (drawn["gpus"] % 1 == 0).all()


def test_the_training_days_owe_nothing_to_the_test_part():
    other = {"resample_test": "2020-01-29/2020-02-04", "last_day": "2024-06-01"}
    for draw, options in ((rates, {}), (jobs, {"keep": 0.5})):
        one, two = (draw(match_level=True, draws=2, **options, **change) for change in ({}, other))
        assert one[:"2024-03-26"].equals(two[:"2024-03-26"])


def test_a_seed_gives_the_same_draws_everywhere():
    assert (rates(seed=7)[::168] // 1000).tolist() == [1, 2, 3, 2, 1, 3, 1, 2, 3, 3, 2, 1, 4, 5, 4, 5]
    assert jobs(seed=7, keep=0.5).equals(jobs(seed=7, keep=0.5))
    assert not rates(seed=8).equals(rates(seed=7))


def test_jobs_that_would_run_into_the_first_day_are_drawn():
    # The week's last two jobs run for 2:56 and 2:57, and the one before them ends at 00:02.
    assert len(jobs()[:"2024-01-02"]) == 3


def test_short_jobs_are_dropped_and_long_ones_cut():
    drawn = jobs(shortest_minutes=30, longest_hours=2)
    assert (drawn["run_s"].min(), drawn["run_s"].max()) == (1800, 7200)
    assert len(drawn["2024-03-27":]) == 4 * (168 - 20)


@pytest.mark.slow
def test_outputs_call_it_resampled(folder, traces, command):
    folder(traces.drop(columns="inference:chat"))
    days = ["--first-day", "2024-01-01", "--last-day", "2024-01-04", "--resample", PARTS["resample"]]
    for _ in range(2):
        status, output = command("import", "csv", "rates.csv", "--into", ".", "--as", "inference:chat", *days)
        assert status == 0 and "tested on what it has learned" in output
    scenario = load_scenario(".")
    assert scenario.title == "case (resampled)" and scenario.spec.resampled == ("inference:chat",)
    compare(scenario, "autoscale", engine="analytic", test_days=1, out="results")
    page = Path("results/report.html").read_text("utf-8")
    assert "Resampled from the weeks of a shorter log: inference:chat" in page


@pytest.mark.parametrize("draw", [rates, jobs])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resample": "2020-01-01"}, "a first and a last day"),
        ({"resample": "2020-01-01/2020-01-20"}, "whole weeks.* 20 days"),
        ({"resample": "2020-01-15/2020-01-28"}, "share days"),
        ({"resample": "2019-12-25/2020-01-07"}, "--resample: .*(lacks 168 slots|no job in the week from)"),
        ({"resample": None}, "applies only with --resample"),
        ({"resample_test": None}, "go together"),
        ({"resample_test": None, "test_from": None, "match_level": True}, "needs a second part"),
        ({"test_from": "2024-01-03"}, "must be after --first-day"),
        ({"last_day": None}, "needs the days to fill"),
        ({"last_day": "9999-01-01"}, "1900 to 2199"),
        ({"last_day": "2100-01-01", "draws": 1000}, "the limit is"),
        ({"shift_days": 7}, "Leave out --shift-days"),
        ({"draws": 0}, "--draws is 0"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(draw, options, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=message):
        draw(**options)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_only_workloads_are_resampled():
    with pytest.raises(InputError, match="for training and inference"):
        import_series("csv", "rates.csv", ".", "price:a", **PARTS, **DAYS)
    with pytest.raises(InputError, match="--keep does not apply"):
        rates(keep=0.5)
