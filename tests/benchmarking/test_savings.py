"""Suite 2's score, on cases that can be solved on paper, and its interval on simulated summers."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import signal, stats

from dcenv.benchmarking.runs import ScoredRun
from dcenv.benchmarking.savings import saving, score_tables, score_terms
from dcenv.benchmarking.suite import SUITES
from dcenv.report.standings import Standings

SUITE = replace(SUITES[2], options={name: {"epsilon": 0.1} for name in ("a", "b", "s")}, synthetic=("s",))


def run(scenario, policy, cost, *, seed=0, carbon=10, penalty=0, end_charge=0, **means):
    """Two days in each of two months."""
    amounts = {"total_cost": cost, "carbon_kg": carbon, "penalty": penalty, "end_charge": end_charge}
    by_day = {name: np.broadcast_to(values, 4).tolist() for name, values in amounts.items()}
    return ScoredRun(
        scenario=scenario,
        policy=policy,
        seed=seed,
        hindsight=policy == "oracle",
        months={"2024-05": 2, "2024-06": 2},
        means={name: np.mean(values) for name, values in by_day.items()} | means,
        by_day=by_day,
    )


def everywhere(policy, cost, **keys):
    return [run(name, policy, cost, **keys) for name in SUITE.options]


def standings(runs, scenarios=tuple(SUITE.options)):
    tables = score_tables(SUITE, scenarios, runs, runs)
    return Standings(run=score_terms(SUITE, scenarios), **tables)


def ranking(*given):
    return standings(*given).ranking.set_index("policy")


def test_each_measured_scenario_counts_equally_and_the_synthetic_one_not_at_all():
    runs = [run("a", "rule", 100), run("b", "rule", 1000), run("s", "rule", 10)]
    runs += [
        run("a", "mine", [60, 100, 80, 80], carbon=11),
        run("b", "mine", 900, carbon=7),
        run("s", "mine", 50),
    ]
    runs += [run("a", "oracle", 40), run("b", "oracle", 600)]
    found = standings(runs)
    assert found.summary.query("policy == 'mine'")["saving"].tolist() == approx([0.2, 0.1, -4])
    row = found.ranking.set_index("policy").loc["mine"]
    assert row[["saving", "carbon_saving", "regret"]].tolist() == approx([0.15, 0.1, 0.75])
    # Each month saves the same, whichever of its days paid for the peak.
    assert row[["saving_low", "saving_high"]].tolist() == approx([0.15, 0.15])
    assert found.ranking["policy"].tolist() == ["mine", "rule", "oracle"]
    assert found.ranking["rank"].fillna(0).tolist() == [1, 2, 0]
    assert found.headline().startswith("mine ranks first. Against rule, it saves 15.0% of the total cost")


def test_on_equal_months_the_interval_is_students_and_a_copy_of_a_scenario_does_not_narrow_it():
    own, base = np.array([[90.0, 95, 80, 101, 88, 97]]), np.full((1, 6), 100.0)
    expected = stats.ttest_1samp(1 - own[0] / 100, 0).confidence_interval()
    assert saving(own, base)[1:] == approx(tuple(expected))
    assert saving(own.repeat(2, axis=0), base.repeat(2, axis=0)) == approx(saving(own, base))
    assert np.isnan(saving(own[:, :1], base[:, :1])[1:]).all()


@pytest.mark.parametrize(
    ("scenario", "rates", "failed_on"),
    [
        ("a", {"violation_training": 0.15, "violation_inference": 0.1 + 0.05}, ""),
        ("a", {"violation_training": 0.151}, "training on a"),
        ("s", {"violation_inference": 0.151}, "inference on s"),
        ("b", {"violation_call": 0.2, "calls": 0.1}, "call on b"),
        ("b", {"violation_power": 0.2, "power_judged": 1}, "power on b"),
        ("b", {"violation_power": 0.9}, ""),
    ],
)
def test_the_gate_is_one_and_a_half_times_epsilon_everywhere(scenario, rates, failed_on):
    mine = [run(name, "mine", 50, **(rates if name == scenario else {})) for name in SUITE.options]
    table = ranking(mine + everywhere("rule", 100))
    assert table["failed_on"]["mine"] == failed_on and table["saving"]["mine"] == 0.5
    assert table["rank"].fillna(0).to_dict() == (
        {"rule": 1, "mine": 0} if failed_on else {"mine": 1, "rule": 2}
    )


def test_a_policy_needs_every_scenario_of_the_run_and_fewer_make_the_rank_partial():
    runs = everywhere("rule", 100) + everywhere("mine", 50)[:2]
    whole, part = ranking(runs), ranking(runs, ["a", "b"])
    assert whole["gate"]["mine"] == "incomplete" and whole["rank"].isna()["mine"]
    assert part["rank"]["mine"] == 1 and part["partial"].all() and not whole["partial"].any()


def test_the_headline_and_the_gate_use_the_mean_over_seeds():
    runs = everywhere("rule", 100)
    for seed, (cost, rate) in enumerate([(70, 0.2), (80, 0.1), (96, 0.12)]):
        runs += everywhere("mine", cost, seed=seed, violation_inference=rate)
    found = standings(runs)
    row = found.ranking.iloc[0]
    figures = ["rank", "seeds", "saving", "saving_min", "saving_max", "violation_inference"]
    assert row[figures].tolist() == approx([1, 3, 0.18, 0.04, 0.3, 0.14])
    assert [cell.text for cell in found.spread(False).rows[0]] == [
        "mine",
        "3",
        "18.0%",
        "4.0% to 30.0%",
        "2 of 3",
    ]


def test_other_penalties_price_the_shortfalls_again_and_not_the_end():
    runs = everywhere("rule", 100) + everywhere("rash", 80, penalty=10)
    runs += everywhere("slow", 90, penalty=[0, 0, 0, 40], end_charge=[0, 0, 0, 40])
    found = standings(runs)
    table = found.ranking.set_index("policy").loc[["rash", "slow", "rule"]]
    assert table["saving_tenth"].tolist() == approx([0.29, 0.1, 0])
    assert table["saving_tenfold"].tolist() == approx([-0.7, 0.1, 0])
    assert table["rank_tenth"].tolist() == [1, 2, 3] and table["rank_tenfold"].tolist() == [3, 1, 2]
    assert found.penalty_order() == [
        "With the penalties a tenth as high, the order holds.",
        "With the penalties ten times as high, rash, slow and rule change places, and slow comes first.",
    ]


MONTHS = np.array([31, 30, 31, 31, 30, 31])


def summers(random, count, spells=0.0, memory=0.7):
    """The costs of a policy and of a baseline, by summer, scenario and month.

    Two of the three scenarios share their days. A third of the bill is the charge on each month's peak, which
    differs between the two policies. In `spells` of the months, the policy pays a penalty with a long tail.
    """
    starts, days = np.cumsum(MONTHS) - MONTHS, MONTHS.sum()

    def weather():
        shocks = random.normal(0, np.sqrt(1 - memory**2), (count, 2, 100 + days))
        return signal.lfilter([1], [1, -memory], shocks)[:, [0, 1, 0], 100:]

    load = np.exp(0.2 * weather())
    own = load * np.exp(0.05 * weather() + random.normal(-0.05, 0.01, load.shape))
    base, own = (
        np.add.reduceat(one, starts, axis=2) + 0.35 * MONTHS * np.maximum.reduceat(one, starts, axis=2)
        for one in (load, own)
    )
    penalty = (random.random((count, 2, 6)) < spells) * random.lognormal(1.5, 1, (count, 2, 6))
    return own + penalty[:, [0, 1, 0]], base


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "least", "most"),
    [({}, 0.93, 0.97), ({"memory": 0.9}, 0.89, 0.95), ({"spells": 0.15}, 0.75, 0.9)],
)
def test_the_interval_covers_the_truth_in_six_months(world, least, most):
    """docs/suite-2.md gives these figures. Many summers have no spell, and no interval foresees one."""
    own, base = summers(np.random.default_rng(0), 4000, **world)
    for scenarios in ([0], [0, 1, 2]):
        ours, theirs = own[:, scenarios], base[:, scenarios]
        truth = 1 - ours.sum() / theirs.sum()
        covered = np.mean([low <= truth <= high for _, low, high in map(saving, ours, theirs)])
        print(f"{world}, {len(scenarios)} scenarios: {covered:.1%}")
        assert least <= covered <= most
