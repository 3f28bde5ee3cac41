"""The command of `make run`, just after an install, against that of an earlier release. It needs git.

Both use the libraries that are installed here, and both compile their kernels, as a first run does.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from common import Figure, options, show, timed

RELEASE = "c58c387"
UNCHANGED = ["ulro-box", "ulro-ellipsoid", "aro-box", "forecast", "oracle"]


def run(commit: str, quick: bool) -> tuple[pd.Series, float]:
    """Each policy's mean total cost, and the seconds."""
    call = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    with tempfile.TemporaryDirectory() as folder:
        source, installed = Path(folder, "source"), Path(folder, "installed")
        call(["git", "clone", "--quiet", "--no-checkout", Path(__file__).parents[1], source])
        call(["git", "checkout", "--quiet", commit], cwd=source)
        call([sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", installed, source])
        [line] = re.findall(r"\)/dcenv (.*)", (source / "Makefile").read_text("utf-8").replace("\\\n", ""))
        command = [sys.executable, "-m", "dcenv", *shlex.split(line), *["--test-days", "4"] * quick]
        _, seconds = timed(lambda: call(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(installed)}))
        return pd.read_csv(Path(folder, "results", "summary.csv"), index_col="policy")["total_cost"], seconds


if __name__ == "__main__":
    shorter = options(__doc__).quick
    (old, old_seconds), (new, new_seconds) = run(RELEASE, shorter), run("HEAD", shorter)
    pd.testing.assert_series_equal(old[UNCHANGED], new[UNCHANGED], rtol=0.005)
    figures = [
        Figure(f"at {RELEASE}, seconds", old_seconds),
        Figure("at the last commit, seconds", new_seconds),
        Figure("now over then", new_seconds / old_seconds, at_most=0.5),
    ]
    show("make run", figures)
