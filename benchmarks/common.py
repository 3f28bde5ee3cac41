"""What the benchmarks share: their options, two stopwatches, installed copies of dcenv, and a table."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

RELEASE = "fb411eb"
"""The commit against which whole runs are timed."""
_ROOT = Path(__file__).resolve().parents[1]


def options(description: str | None, scenario: str | None = "paper", **flags: Any) -> argparse.Namespace:
    """`quick`, `scenario` unless it is None, and `flags`, each given by the keywords of `add_argument`."""
    parser = argparse.ArgumentParser(description=description)
    if scenario:
        parser.add_argument("scenario", nargs="?", default=scenario, help="a built-in name, or a path")
    parser.add_argument("--quick", action="store_true", help="smaller cases, to check that the script runs")
    for name, keywords in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", **keywords)
    return parser.parse_args()


def timed(work: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[T, float]:
    """The result of `work`, and the seconds that it took."""
    start = clock()
    result = work()
    return result, clock() - start


def cpu_seconds() -> float:
    """A clock that other programs do not move: of this process, and of those of its children that ended."""
    return sum(os.times()[:4])


@dataclass(frozen=True)
class Install:
    """A copy of dcenv as pip installs it, with no kernel compiled. It uses the libraries that are here."""

    folder: Path

    @property
    def source(self) -> Path:
        return self.folder / "source"

    def python(self, *arguments: object, kernels: str = "kernels") -> str:
        """Run Python in `folder`, and return what it printed. Calls share the `kernels` of the same name."""
        paths = {"PYTHONPATH": "installed", "NUMBA_CACHE_DIR": kernels}
        environment = os.environ | {name: str(self.folder / path) for name, path in paths.items()}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, cwd=self.folder, env=environment, text=True)


@contextmanager
def installed(commit: str | None = None) -> Iterator[Install]:
    """That commit, or else the working tree as it stands. It needs git."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Install(Path(folder))
        if commit:
            subprocess.check_call(["git", "clone", "--quiet", "--no-checkout", _ROOT, copy.source])
            subprocess.check_call(["git", "checkout", "--quiet", commit], cwd=copy.source)
        else:
            listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
            for name in subprocess.check_output(listing, cwd=_ROOT, text=True).split("\0"):
                if (_ROOT / name).is_file():
                    (copy.source / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(_ROOT / name, copy.source / name)
        copy.python("-m", "pip", "install", "--quiet", "--no-deps", "--target", "installed", copy.source)
        yield copy


@dataclass(frozen=True)
class Figure:
    """A measured value and the bound that it should keep."""

    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    def verdict(self) -> str:
        if self.at_least is not None:
            return f"target >= {self.at_least:g}: {'met' if self.value >= self.at_least else 'MISSED'}"
        if self.at_most is not None:
            return f"target <= {self.at_most:g}: {'met' if self.value <= self.at_most else 'MISSED'}"
        return ""


def show(title: str, figures: list[Figure]) -> None:
    print(f"\n{title}")
    width = max(len(figure.name) for figure in figures)
    for figure in figures:
        print(f"  {figure.name:<{width}}  {figure.value:>12.4g}  {figure.verdict()}", flush=True)
