"""What `check` says about clocks, on synthetic series with one known fault or none."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from dcenv import check

TIMES = pd.date_range("2024-01-01", periods=24 * 112, freq="h")
HOUR, WORKDAY = TIMES.hour.to_numpy(), TIMES.day_of_week < 5
CLEAR_SKY = np.maximum(np.cos((HOUR - 11.5) * np.pi / 12), 0)


def weather(seed, memory=0.95):
    """A positive series around 1 that wanders for about a day."""
    shocks = np.random.default_rng(seed).normal(size=len(TIMES))
    return np.exp(0.3 * lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks))


def each_day(seed):
    return np.random.default_rng(seed).uniform(0.3, 1, len(TIMES) // 24).repeat(24)


SUN, WIND = 300 * CLEAR_SKY * weather(1), 200 * weather(2, 0.99)
MARKET = 0.05 * weather(3, 0.99) * (1 + np.exp(-(((HOUR - 19) / 2) ** 2)))


@pytest.fixture
def doubts(folder):
    def messages(series, rows=slice(None)):
        plain = {"price:a": 0.05, "carbon:a": 0.3, "training:batch": 10.0, "inference:chat": 20.0}
        traces = pd.DataFrame({"time": TIMES.strftime("%Y-%m-%dT%H:%MZ")} | plain | series)
        found = check(folder(traces.iloc[rows]), epsilon=0.5)["message"]
        return [message for message in found if not message.startswith("Too few days")]

    return messages


@pytest.mark.slow
@pytest.mark.parametrize("actual", [SUN, WIND], ids=["sun", "wind"])
@pytest.mark.parametrize(
    ("early", "advice"), [(24, "24 hours later"), (-24, "24 hours earlier"), (6, "6 hours later")]
)
def test_a_forecast_out_of_step_is_told_how_far(doubts, actual, early, advice):
    forecast = np.roll(actual * weather(4, 0.5) ** 0.2, -early)
    (message,) = doubts({"renewable:a": actual, "forecast:renewable:a:model:v2": forecast})
    assert f"forecast:renewable:a:model:v2 fits renewable:a better when moved {advice}" in message


def test_a_forecast_that_falls_as_its_series_rises_is_checked_too(doubts):
    (message,) = doubts({"price:a": MARKET, "forecast:price:a:margin": -np.roll(MARKET, 8)})
    assert "8 hours earlier" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "wrong"),
    [
        ("renewable:a", WIND, np.roll(WIND, -24)),
        ("renewable:a", WIND, 0),
        ("carbon:a", WIND / 700, np.roll(WIND, -24) / 700),
        ("carbon:a", WIND / 700, WIND / 350),
        ("price:a", MARKET, 0),
        ("price:a", MARKET, MARKET * weather(14, 0) ** 3),
    ],
)
def test_wrong_rows_at_one_time_of_day_are_placed(doubts, name, values, wrong):
    (message,) = doubts({name: np.where((HOUR == 5) & (TIMES >= "2024-02-26"), wrong, values)})
    assert f"{name} jumps at 05:00 UTC" in message and "to 2024-04-21" in message
    assert "from about 2024-02-26" in message


def test_a_gap_and_a_part_of_a_day_do_not_hide_a_jump(doubts):
    demand = np.where(HOUR == 0, 60 * each_day(5), 40 + weather(6))
    demand[500:600] = np.nan
    assert any(
        "inference:chat jumps at 00:00" in text for text in doubts({"inference:chat": demand}, slice(7, None))
    )


def test_prices_that_peak_in_the_suns_night_are_doubted(doubts):
    (message,) = doubts({"price:a": np.roll(MARKET, 7), "renewable:a": SUN})
    assert "price:a is dearest at 02:00 UTC" in message


HONEST = {
    "sunrise and an evening peak": {"renewable:a": SUN, "price:a": MARKET},
    "the same, in another zone": {"renewable:a": np.roll(SUN, 8), "price:a": np.roll(MARKET, 8)},
    "wind, which tells no night": {"renewable:a": WIND, "price:a": np.roll(MARKET, 7)},
    "a clear sky": {"renewable:a": 300 * CLEAR_SKY, "forecast:renewable:a:sky": CLEAR_SKY},
    "a time-of-use tariff": {"price:a": np.where(WORKDAY & (HOUR >= 16) & (HOUR < 21), 0.3, 0.1)},
    "one dear hour": {"price:a": np.where(HOUR == 18, 0.5, 0.1)},
    "cheap middays": {"price:a": np.where(CLEAR_SKY > 0.5, 0.02, 0.1), "renewable:a": SUN},
    "a rounded series": {"carbon:a": (0.3 * weather(13, 0) ** 0.03).round(2)},
    "an auction a day": {"price:a": MARKET * each_day(7)},
    "the working day": {
        "inference:chat": weather(8) + 90 * each_day(9) * (WORKDAY & (HOUR >= 9) & (HOUR < 17))
    },
    "a nightly batch": {"training:batch": weather(10) + 80 * each_day(11) * (HOUR == 2)},
    "a rough forecast": {"renewable:a": SUN, "forecast:renewable:a:sun": SUN * weather(12)},
    "a daily forecast": {
        "renewable:a": WIND,
        "forecast:renewable:a:mean": WIND.reshape(-1, 24).mean(1).repeat(24),
    },
    "useless forecasts": {"renewable:a": WIND}
    | {f"forecast:renewable:a:{seed}": weather(seed, 0.99) for seed in range(20, 50)},
}


@pytest.mark.slow
@pytest.mark.parametrize("days", [15, 112])
@pytest.mark.parametrize("case", HONEST)
def test_honest_patterns_raise_no_doubt(doubts, case, days):
    assert doubts(HONEST[case], slice(24 * days)) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiny", "paper", "drift"])
def test_the_built_in_scenarios_raise_no_doubt(name):
    assert not check(name)["message"].str.contains("fits|jumps|dearest").any()
