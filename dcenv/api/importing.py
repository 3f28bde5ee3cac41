"""`dcenv.import_series`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.importing import merging
from dcenv.model.errors import InputError


def import_series(
    kind: str,
    files: str | Path | Sequence[str | Path],
    into: str | Path,
    series: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Convert `files` and merge them into the traces of the scenario `into`, as `dcenv import` does.

    `series` is its `--as`, and `options` are its other options with underscores. The result has the imported
    values by time, and `attrs["notes"]` says what was read and assumed. The kind `serving-benchmark` writes a
    config instead, and returns its fit's `points`. The kind `calls` takes no `series`, and returns the calls.
    """
    if kind != merging.BENCHMARK:
        return merging.import_series(kind, files, into, series, **options)
    if series is None:
        raise InputError("--as is missing: name the service, as in --as inference:chat.")
    # These are slow to import, and the other kinds need neither.
    from dcenv.importing.serving.configs import import_benchmark
    from dcenv.report.serving import fit_page

    return import_benchmark(files, into, series, options, fit_page)
