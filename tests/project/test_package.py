import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import dcenv

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]


RELEASED = """
dcenv.plan_files:read_plans dcenv.plan_files:plan_tables dcenv.files:replacing dcenv.scenario.generator:scaled
dcenv.envs:observations dcenv.cli:main policies.scheduling:schedule policies.scheduling:Start
policies.uncertainty.sets:Box policies.uncertainty.sets:Ellipsoid policies.uncertainty.sets:Samples
policies.uncertainty.sets:WassersteinBall policies.learning:LearningPolicy policies.learning:boxes
policies.ulro:UlroBox policies.ulro:UlroEllipsoid policies.aro:AroBox policies.aro:AroEllipsoid
policies.drcc:Drcc policies.redro:Redro policies.cvar_djcc:CvarDjcc policies.forecast:Forecast
policies.static:Static policies.oracle:Oracle policies.adaptive:UlroAdaptive policies.mpc:Mpc
"""


def test_what_a_release_documented_still_imports():
    script = "".join("from {} import {}\n".format(*name.split(":")) for name in RELEASED.split())
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_loads():
    assert all(getattr(dcenv, name) is not None for name in dcenv.__all__)


def test_the_wheel_carries_its_scenarios_and_templates(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    sources = [path for package in ("dcenv", "policies") for path in (ROOT / package).rglob("*.*")]
    assert names >= {path.relative_to(ROOT).as_posix() for path in sources if "__pycache__" not in path.parts}
    assert "evaluate.py" not in names
    script = "import dcenv; print(dcenv.load_scenario('paper').files[0])"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert Path(found.strip()).is_relative_to(tmp_path / "site")
