"""`dcenv.import_series`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.importing import merging


def import_series(
    kind: str, files: str | Path | Sequence[str | Path], into: str | Path, series: str, **options: Any
) -> pd.DataFrame:
    """Convert `files` and merge them into the traces of the scenario `into`, as `dcenv import` does.

    `series` is its `--as`, and `options` are its other options with underscores. The result has the imported
    values by time, and `attrs["notes"]` says what was read and assumed. The kind `serving-benchmark` writes a
    config instead, and returns its fit's `points`.
    """
    if kind != merging.BENCHMARK:
        return merging.import_series(kind, files, into, series, **options)
    # These are slow to import, and the other kinds need neither.
    from dcenv.importing.serving.configs import import_benchmark
    from dcenv.report.serving import fit_page

    return import_benchmark(files, into, series, options, fit_page)
