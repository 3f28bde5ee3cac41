"""Files in each released format must keep opening. They are synthetic, and are never written again."""

import inspect
import json
import pkgutil
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

import dcenv
from dcenv.evaluation.state_file import read_state, write_state

STORED = Path(__file__).resolve().parents[1] / "stored" / "format-1"
PLANNED = json.loads((STORED / "planned_costs.json").read_text())


def test_the_scenario_loads_whole():
    scenario, table = dcenv.load_scenario(STORED), pd.read_csv(STORED / "traces.csv")
    assert list(scenario.traces.inference[:, 0].ravel()) == list(table["inference:chat"])
    assert list(scenario.traces.price[:, 1].ravel()) == list(table["price:north"])
    assert list(scenario.fleet.start_kwh) == [40, 0]


def test_the_plan_replays_to_the_stored_results():
    stored = pd.read_csv(STORED / "results" / "days.csv").drop(columns="plan_seconds")
    replayed = dcenv.replay(STORED, STORED / "plan", engine="analytic")
    pd.testing.assert_frame_equal(replayed.days[stored.columns], stored, check_dtype=False)
    assert set(pd.read_csv(STORED / "results" / "summary.csv")) <= set(replayed.summary)
    assert set(json.loads((STORED / "results" / "run.json").read_text())) <= set(replayed.run)


@pytest.mark.parametrize("policy", PLANNED)
def test_a_saved_policy_plans_as_it_did(policy):
    tables = dcenv.plan(STORED, day="2020-02-14", load=STORED / "policies" / f"{policy}.npz")
    near = 0.15 if policy in ("mpc", "ulro-adaptive") else 0.005  # these two may get better
    assert tables["energy"].attrs["planned_cost"] == pytest.approx(PLANNED[policy], rel=near)


def test_a_state_file_is_taken_up_whole(tmp_path):
    stored = STORED.parent / "state-1" / "state-2022-03-02.json"
    fleet = dcenv.load_scenario("operator").fleet
    write_state(tmp_path / "again.json", fleet, read_state(stored, fleet, date(2022, 3, 2), None))
    again, given = (json.loads(path.read_text()) for path in (tmp_path / "again.json", stored))
    assert given["waiting"] and {key: again[key] for key in given} == given


SIGNATURES = json.loads((STORED.parent / "interface-2" / "signatures.json").read_text())
"""The second release's arguments: those that go by position, a star, and those that go by keyword."""


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_keep_their_places_and_new_ones_are_keyword_only(name):
    found = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    placed, named = (part.split() for part in SIGNATURES[name].split("*"))
    by_position = [one.name for one in found if one.kind is one.POSITIONAL_OR_KEYWORD and one.name != "self"]
    assert by_position == placed
    assert set(named) <= {one.name for one in found}


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ([30], {"test_days": 30}),
        (
            [30, 2, "shuffle", "analytic"],
            {"test_days": 30, "test_every": 2, "split": "shuffle", "engine": "analytic"},
        ),
        ([None, 2, "shuffle"], {"test_every": 2, "split": "shuffle"}),
        (["mm1", 30, 2], {"capacity_model": "mm1", "test_days": 30, "test_every": 2}),
        ([None, 30], {"test_days": 30}),
        ([None, None, 2, "shuffle"], {"test_every": 2, "split": "shuffle"}),
    ],
)
def test_options_go_by_position_in_the_order_of_either_release(rest, expected):
    first = (0.2, 1, None, "highs", False, 60.0, 0.5, None, None, None, None)
    assert dcenv.Options(*first, *rest) == dcenv.Options(epsilon=0.2, seed=1, carbon_price=0.5, **expected)
