"""Runs the commands of docs/how-to/your-data.md on made-up downloads, which span the spring clock change."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcenv

PAGE = (Path(__file__).parents[2] / "docs/how-to/your-data.md").read_text("utf-8")
HOURS = pd.date_range("2024-03-01 22:00", periods=41 * 24, freq="h", tz="UTC")
PAST, TOMORROW = HOURS[:-24], HOURS[-24:]


def blocks(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def intervals(hours):
    start, end = (times.tz_convert("Europe/Berlin") for times in (hours, hours + pd.Timedelta("1h")))
    return start.strftime("%d.%m.%Y %H:%M - ") + end.strftime("%d.%m.%Y %H:%M")


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    sun = np.maximum(0, -np.cos(HOURS.hour.to_numpy() * np.pi / 12)) * rng.uniform(300, 800, len(HOURS))
    arrivals = PAST.repeat(5) + pd.to_timedelta(rng.uniform(0, 3600, 5 * len(PAST)), "s")
    mix = {f"{kind}  - Actual Aggregated [MW]": 500 for kind in ("Fossil Gas", "Nuclear")}
    tables = {
        "prices-de.csv": {"MTU (CET/CEST)": intervals(HOURS), "Day-ahead Price [EUR/MWh]": 90 - sun / 10},
        "prices-fi.csv": {"MTU (CET/CEST)": intervals(HOURS), "Day-ahead Price [EUR/MWh]": 50},
        "carbon-de.csv": {"Datetime (UTC)": PAST, "Carbon Intensity gCO₂eq/kWh (direct)": 350},
        "generation-fi.csv": {"MTU": intervals(PAST) + " (CET/CEST)"} | mix,
        "requests.csv": {"timestamp": arrivals, "prompt_tokens": 500, "completion_tokens": 90},
        "jobs.csv": {"submit_time": arrivals, "gpus": 8, "duration_h": rng.uniform(1, 3, len(arrivals))},
        "load-de.csv": {"time": HOURS, "Load (MW)": 50000 + 10 * sun},
        "carbon-tomorrow.csv": {"time": TOMORROW, "DE": 320, "FI": 90},
        "weather.csv": {"time": HOURS + pd.Timedelta("1h"), "shortwave_radiation (W/m²)": sun},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(name, index=False)
    local = PAST.tz_convert("Europe/Berlin").tz_localize(None)
    pd.DataFrame({"Time": local, "Yield": sun[:-24] / 20}).to_excel("roof.xlsx", index=False)


@pytest.mark.slow
def test_from_downloads_to_tomorrows_plan(downloads, command):
    for line in blocks("sh").splitlines():
        status, output = command(*shlex.split(line)[1:])
        assert status == 0, output
        if line == "dcenv init fleet":
            spec = Path("fleet/scenario.toml")
            spec.write_text(spec.read_text().replace('day_start_utc = "00:00"', blocks("toml")))
    scenario = dcenv.load_scenario("fleet")
    assert (scenario.days, scenario.synthetic) == (40, False)
    assert len(scenario.jobs) == 5 * len(PAST) and set(scenario.calls.site) == {0}
    np.testing.assert_allclose(scenario.traces.carbon[-2:, :, 0], [[0.35, 0.185], [0.32, 0.09]])
    assert Path("results/report.html").is_file()
    assert set(pd.to_datetime(pd.read_csv("plan/energy.csv")["time"])) == set(TOMORROW)


def test_the_python_example(downloads, capsys):
    exec(blocks("python"), {})
    assert "Multiplied by the exchange rate, 1.08" in capsys.readouterr().out
