import os
import subprocess
import sys

import pytest

from dcenv.sim.compiled import kernel, sources_digest


@pytest.mark.parametrize("file", ["model/power.py", "sim/engines/lindley.py", "envs/decoding/dispatch.py"])
def test_an_edit_in_any_folder_of_kernels_renames_the_cache(tmp_path, file):
    path, digests = tmp_path / file, set()
    path.parent.mkdir(parents=True)
    for source in ("LIMIT = 1", "LIMIT = 2"):
        path.write_text(source)
        digests.add(sources_digest(tmp_path))
    assert len(digests) == 2


def test_a_kernel_that_the_cache_would_not_follow_is_refused():
    def stray():
        return 1

    stray.__module__ = "dcenv.report.charts"
    with pytest.raises(AssertionError, match="would not follow"):
        kernel(stray)


def test_every_kernel_loads_where_no_cache_can_be_written():
    script = (
        "import dcenv.sim.day, dcenv.envs.v1.stepping, policies.scheduling.rounding\n"
        "from dcenv.model.serving.steps import _row\n"
        "print(_row(2**28 + 5), _row.stats.cache_path)"
    )
    # Outside a notebook this locator finds no place, as none does in a read-only container.
    nowhere = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert subprocess.check_output([sys.executable, "-c", script], env=nowhere, text=True).split() == [
        "5",
        "None",
    ]
