"""A kernel is compiled again exactly when something that it is made of has changed."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock

pytestmark = pytest.mark.slow

FILES = {
    "laws.py": '''"""Laws."""
from typing import NamedTuple
from dcenv.sim.compiled import kernel
FACTOR = 2.0
class Pair(NamedTuple):
    left: float
    right: float
@kernel
def scaled(x):
    """Scales."""
    return FACTOR * x
''',
    "caller.py": """import laws
from laws import scaled
from dcenv.sim.compiled import kernel
@kernel
def total(pair):
    return scaled(pair.left) + pair.right
print(total(laws.Pair(1.0, 10.0)), len(total.stats.cache_hits))
""",
}


def run(folder, **environment):
    command = [sys.executable, "-B", str(folder / "caller.py")]
    value, hits = subprocess.check_output(command, env=os.environ | environment, text=True).split()
    return float(value), hits == "1"


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_only_an_edit_to_code_or_constants_compiles_a_caller_again(folder):
    assert run(folder) == (12, False)
    for file, old, new, expected in [
        ("laws.py", '"""Scales."""', '"""Scales it.\n    """\n    # A comment.', (12, True)),
        ("caller.py", "@kernel", "UNUSED = 1\n\n@kernel", (12, True)),
        ("laws.py", "FACTOR = 2.0", "FACTOR = 3.0", (13, False)),
        ("laws.py", "FACTOR * x", "FACTOR + x", (14, False)),
        ("laws.py", "left: float\n    right: float", "right: float\n    left: float", (14, False)),
    ]:
        (folder / file).write_text((folder / file).read_text().replace(old, new))
        assert run(folder) == expected


def test_kernels_run_where_no_cache_can_be_written(folder):
    # Outside a notebook this locator finds no place, as none does in a read-only container.
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert run(folder, **nowhere) == (12, False) and not list(folder.rglob("*.nbi"))
    script = "import dcenv.sim.day, dcenv.model.serving.instance, policies.scheduling.rounding"
    subprocess.run([sys.executable, "-c", script], env=os.environ | nowhere, check=True)


def test_of_two_processes_that_need_a_kernel_at_once_only_one_compiles_it(folder):
    meeting = """import pathlib, os, time
here = pathlib.Path(__file__).parent
(here / f"{os.getpid()}.ready").touch()
while len(list(here.glob("*.ready"))) < 2:
    time.sleep(0.001)
print("""
    (folder / "caller.py").write_text(FILES["caller.py"].replace("print(", meeting))
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(run, [folder] * 2)) == [(12, False), (12, True)]


def test_a_process_that_never_finishes_a_kernel_does_not_stop_another(folder):
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    impatient = "import dcenv.model.compiling; dcenv.model.compiling._PATIENCE_S = 0.1\n"
    (folder / "caller.py").write_text(impatient + FILES["caller.py"])
    run(folder, **cache)
    [index] = folder.rglob("*.nbi")
    index.unlink()
    with FileLock(index.with_suffix(".lock")):
        assert run(folder, **cache) == (12, False)
