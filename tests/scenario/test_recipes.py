"""Recipes: one of the tests' own over made-up files, and the shipped ones where their data is at hand."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcenv import InputError, check, fetch, load_scenario
from dcenv.importing.fetching import read_recipe
from dcenv.scenario.spec_file import recipe_files

HOURS = pd.date_range("2024-01-01", periods=72, freq="h")
GRID = '"time,price,carbon,sun"\n"2024-01-01 25:00,0,0,0"\n' + "".join(
    f'"{time:%Y-%m-%d %H:%M},{hour},300,{hour % 24}"\n' for hour, time in enumerate(HOURS)
)
DEMAND = "day,hour,n\n" + "".join(f"{hour // 24},{hour % 24},{hour}\n" for hour in range(72))
COUNTED = 'file = "demand", column = "n", time_column = "hours", time_unit = "h", start = "2024-01-01"'
RECIPE = f"""format = 1
first_day = 2024-01-02
imports = [
  {{ kind = "csv", file = "grid", as = "price:a", column = "price", unit = "USD/MWh" }},
  {{ kind = "csv", file = "grid", as = "carbon:a", column = "carbon", unit = "g/kWh" }},
  {{ kind = "csv", file = "grid", as = "renewable:a", column = "sun", unit = "kW" }},
  {{ kind = "csv", as = "inference:chat", {COUNTED}, unit = "requests/min", scale = 6 }},
  {{ kind = "csv", as = "training:batch", {COUNTED}, unit = "GPU-hours" }},
]
scenario = '''
# With thanks to the publisher.
SPEC'''

[files.grid]
path = "o/r/c/grid/2024.csv"
sha256 = "{hashlib.sha256(GRID.encode()).hexdigest()}"
unquote_lines = true
drop_lines = ["2024-01-01 25"]
zero_below = {{ sun = 5 }}

[files.demand]
path = "o/r/c/demand/2024.csv"
rows = 72
sums = {{ n = {71 * 72 // 2} }}
hours_from = {{ day = 24, hour = 1 }}
"""


@pytest.fixture
def recipe(folder, tmp_path, monkeypatch):
    """Writes mine.toml with text replaced, and its files under raw/."""
    monkeypatch.chdir(tmp_path)
    for name, text in (("grid", GRID), ("demand", DEMAND)):
        Path("raw/o/r/c", name).mkdir(parents=True)
        Path("raw/o/r/c", name, "2024.csv").write_bytes(text.encode())

    def write(old="", new=""):
        text = RECIPE.replace("SPEC", (folder() / "scenario.toml").read_text("utf-8"))
        assert old in text
        Path("mine.toml").write_text(text.replace(old, new, 1), "utf-8")
        return "mine.toml"

    return write


@pytest.fixture
def address(recipe, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory="raw")) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_recipe_of_ones_own_builds_a_scenario(recipe, command):
    status, output = command("fetch", recipe(), "--from", "raw")
    assert status == 0 and "Wrote mine: 5 series from 2024-01-02 to 2024-01-03" in output
    scenario, hour = load_scenario("mine"), np.arange(24, 72)
    np.testing.assert_allclose(scenario.traces.price.ravel(), hour / 1000)
    np.testing.assert_allclose(scenario.traces.renewable_kw.ravel(), hour % 24 * (hour % 24 >= 5))
    np.testing.assert_allclose(scenario.traces.inference.ravel(), hour / 10)
    assert not scenario.synthetic and "With thanks" in Path("mine/scenario.toml").read_text("utf-8")
    assert Path("raw/o/r/c/grid/2024.csv").read_text("utf-8") == GRID
    assert command("fetch", "mine.toml", "--list")[1].count("/o/r/c/") == 2


@pytest.mark.slow
def test_a_file_pinned_by_content_may_be_saved_another_way_but_not_changed(recipe, address):
    demand, served = Path("raw/o/r/c/demand/2024.csv"), {"base_url": address, "cache": "cache"}
    fetch(recipe(), "first", folder="raw")
    for changed in (DEMAND.replace(",71", ",70"), DEMAND + "3,0,0\n", "<html>Sign in</html>"):
        demand.write_text(changed, "utf-8")
        for source in (served, {"folder": "raw"}):
            with pytest.raises(InputError, match="pinned rows and sums"):
                fetch("mine.toml", "second", **source)
    demand.write_bytes(DEMAND.replace("\n", "\r\n").replace(",", ";").encode("utf-8-sig"))
    fetch("mine.toml", "second", **served)
    for name in ("scenario.toml", "traces.csv"):
        assert Path("first", name).read_bytes() == Path("second", name).read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("imports =", "import =", "import: a recipe has no such key"),
        ("scale = 6", "scal = 6", "imports.4: Unknown option 'scal'"),
        ('file = "grid"', 'file = "grids"', "'grids', which is not under"),
        ("rows = 72", "", "files.demand: pin it"),
        ("o/r/c/grid", "../grid", "files.grid.path: write it as"),
        ('"traces.csv"', '"../traces.csv"', "scenario: it must have traces"),
        ("pue = 1.2", "pue = ", "mine.toml: scenario: "),
        ("pue = 1.2", "pu = 1.2", "mine.toml: scenario: sites 'a': unknown key 'pu'"),
        ('column = "carbon"', 'column = "co2"', "importing carbon:a: .*no column 'co2'"),
        ("first_day = 2024-01-02", 'step = "three-regions"', "either"),
    ],
)
def test_a_mistake_in_a_recipe_is_named_and_nothing_is_written(recipe, old, new, message):
    with pytest.raises(InputError, match=message):
        fetch(recipe(old, new), folder="raw")
    assert not list(Path().glob("mine/*"))


def test_a_step_takes_only_its_own_files(tmp_path):
    text = recipe_files()["three-regions"].read_text("utf-8")
    (tmp_path / "other.toml").write_text(text.replace("NL_direct", "BE_direct"), "utf-8")
    with pytest.raises(InputError, match="mends only the files"):
        read_recipe(tmp_path / "other.toml")


@pytest.mark.parametrize("name", recipe_files())
def test_a_shipped_recipe_is_pinned_to_commits_and_offered_by_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert all(len(file.path.split("/")[2]) == 40 for file in read_recipe(name).files.values())
    with pytest.raises(InputError, match=f"dcenv fetch {name}"):
        load_scenario(name)


@pytest.fixture(scope="module")
def measured(shared, tmp_path_factory):
    """Each scenario's folder and series."""
    folders = {name: tmp_path_factory.mktemp(name) for name in ("four-grids", "burstgpt")}
    return {name: (out, fetch(name, out, folder=shared / "data" / "raw")) for name, out in folders.items()}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "days"), [("four-grids", 207), ("burstgpt", 61)])
def test_the_measured_scenarios_are_whole_and_not_synthetic(measured, name, days):
    out, series = measured[name]
    assert (series.count() == days * 24).all() and not load_scenario(out).synthetic and check(out).empty


@pytest.mark.slow
@pytest.mark.parametrize(
    ("site", "zone"),
    [
        ("california", "America/Los_Angeles"),
        ("texas", "America/Chicago"),
        ("new-york", "America/New_York"),
        ("germany", "Europe/Berlin"),
    ],
)
def test_winter_prices_peak_in_the_local_evening_and_cooling_in_the_afternoon(measured, site, zone):
    winter = measured["four-grids"][1].loc[:"2023-02"].tz_convert(zone)
    peaks = winter.groupby(winter.index.hour).median().idxmax()
    assert peaks.filter(like=f"price:{site}").between(17, 18).all() and 13 <= peaks[f"pue:{site}"] <= 16


@pytest.mark.slow
@pytest.mark.parametrize("month", ["2023-01", "2023-07"])
def test_texan_sunshine_centres_on_solar_noon(measured, month):
    sun = measured["four-grids"][1].loc[month, "renewable:texas"]
    centre = np.angle(sun @ np.exp(2j * np.pi * (sun.index.hour + 0.5) / 24), deg=True) / 15 % 24
    # The plants lie around 100° west, and in these months the sun runs about 8 minutes behind the clock.
    assert centre == pytest.approx(12 + 100 / 15 + 8 / 60, abs=0.4)
    assert not sun.between_time("03:00", "10:00").any()


@pytest.mark.slow
def test_burstgpt_rests_at_weekends_and_keeps_every_request(measured):
    series = measured["burstgpt"][1]
    chat = series["inference:chat"]
    assert set(chat.groupby(chat.index.day_name()).mean().nsmallest(2).index) == {"Saturday", "Sunday"}
    assert chat.sum() + 10 * series["inference:api"].sum() == pytest.approx(1_429_737)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "start", "scale"),
    [("four-grids", "data_thetagpu.csv", "2023-01-02", 80), ("burstgpt", "philly_df_*.csv", "2017-09-27", 1)],
)
def test_training_is_the_logs_gpu_time_within_the_days(shared, measured, name, file, start, scale):
    log, work = (
        pd.read_csv(next(shared.glob(f"data/raw/**/{file}"))),
        measured[name][1].filter(like="training"),
    )
    begins, seconds = log["submit_time"] - pd.Timestamp(start).timestamp(), len(work) * 3600
    within = (begins + log["run_time"]).clip(0, seconds) - begins.clip(0, seconds)
    assert work.sum().item() == pytest.approx(scale * (within @ log["gpu_num"]) / 3600)


def test_a_column_in_another_order_does_not_pass_for_the_pinned_file(recipe):
    digest = hashlib.sha256(np.arange(72.0).astype("<f8").tobytes()).hexdigest()
    fetch(recipe("rows = 72", f'rows = 72\nvalues_sha256 = "{digest}"'), "first", folder="raw")
    backwards = "day,hour,n\n" + "".join(f"{hour // 24},{hour % 24},{71 - hour}\n" for hour in range(72))
    Path("raw/o/r/c/demand/2024.csv").write_text(backwards, "utf-8")
    with pytest.raises(InputError, match="pinned rows and sums, in their order"):
        fetch("mine.toml", "second", folder="raw")


def test_every_shipped_file_is_pinned_value_by_value():
    files = [file for name in recipe_files() for file in read_recipe(name).files.values()]
    assert all(file.sha256 or file.values_sha256 for file in files)


LATER = """format = 1
extends = "mine.toml"
imports = [{ kind = "csv", file = "grid", as = "realtime_price:a", column = "sun", unit = "USD/MWh" }]
scenario = '''
# With real-time prices.
name = "later"
carbon_price = 0.2
'''
"""


def test_a_recipe_extends_another(recipe):
    recipe()
    Path("later.toml").write_text(LATER, "utf-8")
    assert fetch("later.toml", folder="raw").shape == (48, 6)
    scenario, text = load_scenario("later"), Path("later/scenario.toml").read_text("utf-8")
    assert (scenario.name, scenario.spec.carbon_price, scenario.spec.sites[0].pue) == ("later", 0.2, 1.2)
    assert text.startswith("# With real-time prices.\n\n# With thanks")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mine.toml", "later.toml", "leads back"),
        ("mine.toml", "us-flet", "us-fleet"),
        ("0.2", "", "not valid"),
    ],
)
def test_a_mistake_in_extending_is_named(recipe, old, new, message):
    recipe()
    Path("later.toml").write_text(LATER.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        read_recipe("later.toml")


def test_a_rhythm_fills_a_series_that_is_then_called_modelled(recipe):
    rhythm = '\n[[rhythms]]\nas = "inference:chat"\nfirst_day = 2024-01-02\nlast_day = 2024-01-03\nmean = 5\n'
    path = Path(recipe(next(line for line in RECIPE.splitlines() if "inference:chat" in line)))
    path.write_text(path.read_text("utf-8") + rhythm, "utf-8")
    fetch(path, folder="raw")
    scenario = load_scenario("mine")
    assert (scenario.traces.inference == 5).all() and scenario.modelled == ("inference:chat",)
