"""A second process compiles ahead only where it can help, and never outlives the run."""

import subprocess
import sys
from ast import literal_eval

import numba
import pytest

from dcenv import compiled
from dcenv.evaluation import precompiling
from dcenv.model.compiling import awaits_compiling


def double(x):
    return 2 * x


@pytest.fixture
def uncompiled(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return compiled()(double)


@pytest.mark.slow
def test_a_kernel_awaits_compiling_until_the_cache_has_it(uncompiled):
    assert awaits_compiling(uncompiled) and not awaits_compiling(double)
    assert uncompiled(2) == 4
    assert not awaits_compiling(compiled()(double))


@pytest.mark.parametrize(
    ("wanted", "cores", "starts"), [(True, 2, True), (True, 1, False), (False, 2, False)]
)
def test_the_process_needs_a_second_core_and_cannot_hold_up_the_run(
    uncompiled, monkeypatch, wanted, cores, starts
):
    monkeypatch.setattr(precompiling, "settle_slot", uncompiled)
    monkeypatch.setattr(precompiling, "cpu_count", lambda: cores)
    monkeypatch.setattr(precompiling, "_ONE_DAY", "import time; time.sleep(600)")
    ahead = precompiling.Precompiler(wanted)
    ahead.close()
    assert bool(ahead.process and ahead.process.returncode) == starts


@pytest.mark.slow
def test_the_process_compiles_the_kernels_of_a_comparison():
    listing = (
        "import gc, numba; kernels = [one for one in gc.get_objects() if numba.extending.is_jitted(one)]\n"
        "print({f'{one.__name__}{one.signatures}' for one in kernels if hasattr(one._cache, 'claim')"
        " and one.signatures and one.__module__.startswith('dcenv')}, flush=True)"
    )
    scripts = (
        precompiling._ONE_DAY.replace("os._exit(0)", listing),
        f"import dcenv; dcenv.compare('tiny', 'oracle', test_days=1)\n{listing}",
    )
    ahead, needed = (
        literal_eval(subprocess.check_output([sys.executable, "-c", one], text=True)) for one in scripts
    )
    assert ahead == needed and any(one.startswith("settle_slot") for one in needed)
