"""Where things are: what earlier releases saved still finds its classes, and one name means one class."""

import ast
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import gymnasium
import pytest

import dcenv

ROOT = Path(__file__).resolve().parents[2]

# All of dcenv that a Stable-Baselines3 model or a VecNormalize pickles: in c58c387, in fb411eb, and since.
PICKLED = """
observations:Observations observations:Scaling actions:Actions v1.observing:ObservationsV1
common.spaces:Observations common.spaces:Scaling common.spaces:Actions
"""
# As the `EnvSpec` in a Minari dataset of those releases has them.
ENTRY_POINTS = {
    "DayAhead-v0": ("day_ahead:DayAheadEnv", "day_ahead:make_vector"),
    "Intraday-v0": ("intraday:IntradayEnv", "vector:IntradayVectorEnv"),
    "DayAhead-v1": ("v1.day_ahead:DayAheadEnvV1", "v1.day_ahead:make_vector"),
    "Intraday-v1": ("v1.intraday:IntradayEnvV1", "v1.vector:make_vector"),
}


def test_a_process_that_has_not_imported_dcenv_finds_what_saved_models_name():
    script = (
        "import io, pickle, sys\n"
        "find = pickle.Unpickler(io.BytesIO()).find_class\n"
        "print(*(find(*f'dcenv.envs.{name}'.split(':')).__name__ for name in sys.argv[1:]))"
    )
    found = subprocess.check_output([sys.executable, "-c", script, *PICKLED.split()], text=True)
    assert found.split() == [name.split(":")[1] for name in PICKLED.split()]


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_released_spec_makes_its_environment(name, short):
    single, vector = (f"dcenv.envs.{point}" for point in ENTRY_POINTS[name])
    spec = gymnasium.spec(f"dcenv/{name}")
    released = replace(spec, entry_point=single, vector_entry_point=vector)
    for make in (gymnasium.make, gymnasium.make_vec):
        old, new = (make(one, scenario=short).unwrapped for one in (released, spec))
        assert type(old) is type(new) and (old.reset(seed=1)[0] == new.reset(seed=1)[0]).all()


def test_a_moved_module_has_only_what_was_saved():
    assert not hasattr(dcenv.envs.observations, "Box")


@pytest.mark.slow
def test_no_class_of_the_environments_shares_its_name():
    def classes(folder):
        trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / folder).rglob("*.py"))
        return [node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]

    counts = Counter(classes("dcenv") + classes("policies"))
    assert [name for name in classes("dcenv/envs") if counts[name] > 1] == []
