"""Fetching, from a server of the tests' own that holds made-up files with the real ones' faults."""

import errno
import hashlib
import os
import shutil
import socket
import threading
import time
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pooch
import pytest

from dcenv import load_scenario
from dcenv.importing import fetching, three_regions

HOURS = pd.date_range("2019-12-31", "2021-12-31 23:00", freq="h")
MISSING = {"NL": ["2020-11-16", "2021-09-30"], "DE-LU": ["2020-11-16"], "US-CAL-CISO": []}
PREMIUM = {"NL": 0.5, "DE-LU": 0.25, "US-CAL-CISO": 0}
SUN = np.repeat([0, 30, 400, 400, 500, 200, 10, 0], 3)


def clock(times):
    """Hours since the start. Each true series is made of it, so that a value shows which hour it is of."""
    return ((times - HOURS[0]) / pd.Timedelta(hours=1)).to_numpy()


def prices(market, year):
    hours = HOURS[(HOURS.year == year) | (HOURS.normalize() == f"{year - 1}-12-31")]
    rows = pd.Series(clock(hours) + PREMIUM[market], hours)
    if market != "US-CAL-CISO":
        local = rows.tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None)
        rows = local.groupby(level=0).mean().asfreq("h").ffill().loc[str(year)]
    if market == "DE-LU":
        rows = pd.concat(
            [
                pd.Series(0.0, pd.to_datetime([{2020: "2020-10-25", 2021: "2021-10-31"}[year] + " 02:00"])),
                rows,
            ]
        )
    return (
        rows[~rows.index.normalize().isin(pd.to_datetime(MISSING[market]))]
        .rename("Price")
        .rename_axis("Datetime")
    )


def generation(grid):
    quarters = pd.date_range(HOURS[0], periods=4 * len(HOURS), freq="15min")
    rows = quarters.floor("h")
    if grid == "DE":
        rows = quarters.ceil("h")
        rows = rows.where(quarters <= "2021-06-29", quarters.normalize() + pd.to_timedelta(rows.hour, "h"))
        # The last three quarter-hours before the fault were never published.
        kept = (quarters <= "2021-06-28 23:00") | (quarters >= "2021-06-29")
        quarters, rows = quarters[kept], rows[kept]
    output = pd.Series(clock(quarters)).groupby(rows).mean()
    mix = {"coal": 2 * output, "nat_gas": output, "solar": output, "wind": output}
    return pd.DataFrame({"carbon_intensity": 999} | mix).rename_axis("UTC time").reset_index()


def weather():
    tomorrow = clock(HOURS) + 24
    means = {end: SUN[(end - 1) // 6 * 6 : end].mean() for end in range(3, 25, 3)}
    ends = [24, *np.repeat([3, 6, 6, 12, 15, 18, 21], 3), 24, 24]
    sun = np.tile([means[end] for end in ends], len(HOURS) // 24) * (tomorrow // 24)
    columns = {"forecast_avg_dswrf_wMean": sun, "forecast_avg_wind_speed_wMean": tomorrow}
    return pd.DataFrame(columns, HOURS.rename("datetime"))


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    root, pinned = tmp_path_factory.mktemp("world"), fetching.read_recipe("three-regions")
    for file in pinned.files.values():
        path = root / file.path
        area, kind, *_, last = path.stem.split("_")
        table = (
            prices(area, int(last))
            if kind == "electricity"
            else generation(area)
            if kind == "direct"
            else weather()
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(path)
        file.sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fetching, "read_recipe", lambda _: pinned)
        yield root


@pytest.fixture(scope="module")
def fetched(world, tmp_path_factory):
    return fetching.fetch(out=tmp_path_factory.mktemp("fetched"), folder=world).tz_localize(None)


@pytest.fixture
def published(world, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(world, tmp_path / "published")


class Mirror(SimpleHTTPRequestHandler):
    """Serves its folder, unless a path starts with the name of a fault."""

    def do_GET(self):
        fault = self.path.split("/")[1]
        if fault == "busy":
            self.send_error(503)
        elif fault in ("cut", "stalled"):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 1000\r\n\r\nthe start")
            time.sleep(0.5 if fault == "stalled" else 0)
        elif fault == "chunks":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nthe\r\n")
        elif fault != "dropped":
            super().do_GET()


@pytest.fixture
def address(published):
    with HTTPServer(("127.0.0.1", 0), partial(Mirror, directory=published)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def closed_address():
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unanswered.getsockname()[1]}"


@pytest.mark.slow
def test_prices_are_in_utc_and_dollars_and_filled_from_nothing_later(fetched):
    assert fetched.index.equals(HOURS[24:])
    hour = clock(fetched.index)
    np.testing.assert_allclose(fetched["price:california"], hour / 1000)
    for site, market in (("netherlands", "NL"), ("germany", "DE-LU")):
        error = pd.Series(PREMIUM[market], fetched.index)
        error["2020-11-15 23:00":"2020-11-16 22:00"] -= 7 * 24
        error["2021-09-29 22:00":"2021-09-30 21:00"] = PREMIUM["DE-LU"]
        for day in ("2020-10-25", "2021-10-31"):
            error[f"{day} 00:00" : f"{day} 01:00"] += [0.5, -0.5]
        error.iloc[-1] -= 1
        np.testing.assert_allclose(fetched[f"price:{site}"], (hour + error) * 1.16 / 1000)


def test_each_hour_has_its_own_generation_and_direct_carbon(fetched):
    hour = pd.Series(clock(fetched.index), fetched.index)
    hour["2021-06-28 23:00"] -= 1
    # Hours can only be told apart to a quarter, as Germany's rows run from a quarter past.
    np.testing.assert_allclose(fetched["renewable:germany"] / 600 * hour.max(), hour, atol=0.7)
    np.testing.assert_allclose(fetched.filter(like="carbon"), (2 * 0.76 + 0.37) / 5)


def test_forecasts_lie_on_the_hours_that_they_describe(fetched):
    hour = clock(fetched.index)
    np.testing.assert_allclose(fetched["forecast:renewable:germany:wind_speed"], hour)
    for _, irradiance in fetched.filter(like="dswrf").items():
        np.testing.assert_allclose(irradiance, SUN[fetched.index.hour] * (hour // 24))


@pytest.mark.slow
def test_fetch_downloads_once_and_says_what_it_made_up(command, address, closed_address, fetched, caplog):
    status, output = command("fetch", "three-regions", "--base-url", address, "--cache", "cache")
    assert status == 0 and "synthetic" in output
    scenario = load_scenario("three-regions")
    assert scenario.synthetic and len(scenario.fleet.services) == 18
    np.testing.assert_allclose(scenario.traces.price[:, 2].ravel(), fetched["price:germany"])
    for said in (caplog.text, Path("three-regions/scenario.toml").read_text("utf-8")):
        assert "price:netherlands was filled with DE-LU's prices of the same day on 2021-09-30." in said
        assert "price:germany was filled with its own prices of a week before on 2020-11-16." in said
        assert "1.16 USD" in said and "Carbon is modelled" in said
    assert command("fetch", "--base-url", closed_address, "--cache", "cache", "--out", "again")[0] == 0
    status, output = command("fetch", "--base-url", address, "--cache", "cache")
    assert status == 2 and "already there" in output


def test_offline_it_says_so_and_takes_a_folder(command, published, closed_address, tmp_path):
    status, output = command("fetch", "--base-url", closed_address, "--cache", "cache")
    assert status == 2 and "offline" in output and "--from" in output
    assert not (tmp_path / "three-regions").exists()
    assert command("fetch", "--from", published, "--base-url", closed_address)[0] == 0


@pytest.mark.parametrize(
    ("damage", "messages"), [("change", ["SHA-256"] * 2), ("remove", ["404", "has no NL_"])]
)
def test_a_changed_or_missing_file_is_refused(command, published, address, tmp_path, damage, messages):
    path = next(published.rglob("NL_direct_emissions.csv"))
    path.write_text("other") if damage == "change" else path.unlink()
    for source, message in zip([(), ("--from", published)], messages, strict=True):
        status, output = command("fetch", "--base-url", address, "--cache", "cache", *source)
        assert status == 2 and message in output
    assert not (tmp_path / "three-regions").exists()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("busy", "answered 503 Service Unavailable"),
        ("cut", "cut short"),
        ("chunks", "cut short"),
        ("dropped", "cut short"),
        ("stalled", "did not answer in time"),
    ],
)
def test_a_failed_download_names_its_cause_and_keeps_nothing(command, address, monkeypatch, fault, cause):
    if fault == "stalled":
        monkeypatch.setattr(fetching, "_TIMEOUT_S", 0.1)
    status, output = command("fetch", "--base-url", f"{address}/{fault}", "--cache", "cache")
    assert status == 2 and cause in output and "offline" not in output
    assert not any(path.is_file() for path in Path("cache").rglob("*"))


def test_a_failed_handshake_is_not_called_offline(command, address):
    status, output = command("fetch", "--base-url", address.replace("http", "https"), "--cache", "cache")
    assert status == 2 and "no secure connection" in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "writer", "flag"),
    [(pooch.downloaders, "open", "--cache"), (three_regions, "write_traces", "--out")],
)
def test_a_full_disk_is_named(command, address, monkeypatch, module, writer, flag):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(module, writer, full, raising=False)
    status, output = command("fetch", "--base-url", address, "--cache", "cache")
    assert status == 2 and "No space left" in output and flag in output and "offline" not in output
    assert not Path("three-regions/scenario.toml").exists()
