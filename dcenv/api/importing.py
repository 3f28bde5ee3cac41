"""`dcenv.import_series`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.importing import merging
from dcenv.importing.regions.filling import import_region
from dcenv.model.errors import InputError


def import_series(
    kind: str,
    files: str | Path | Sequence[str | Path],
    into: str | Path,
    series: str | None = None,
    *,
    folder: str | Path | None = None,
    base_url: str | None = None,
    cache: str | Path | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Convert `files` and merge them into the traces of the scenario `into`, as `dcenv import` does.

    `series` is its `--as`, and `options` are its other options with underscores. The result has the imported
    values by time, and `attrs["notes"]` says what was read and assumed. The kind `serving-benchmark` writes a
    config instead, and returns its fit's `points`. The kind `calls` takes no `series`, and returns the calls.

    The kind `region` takes a zone in place of `files`, and a `site`. It gets its files as `fetch` does: from
    `folder`, which is `--from`, or else from `base_url` into `cache`.
    """
    if kind == merging.REGION:
        from dcenv.importing.fetching import BASE_URL, obtain  # only this kind needs an HTTP client

        zones = [files] if isinstance(files, str | Path) else files
        if len(zones) != 1 or series:
            raise InputError("A region takes one zone and no --as: dcenv import region GB --site NAME.")
        get = partial(obtain, folder=folder, base_url=base_url or BASE_URL, cache=cache)
        return import_region(str(zones[0]), into, options, get)
    if folder or base_url or cache:
        raise InputError("--from, --base-url and --cache apply only to the kind region. Leave them out.")
    if kind != merging.BENCHMARK:
        return merging.import_series(kind, files, into, series, **options)
    if series is None:
        raise InputError("--as is missing: name the service, as in --as inference:chat.")
    # These are slow to import, and the other kinds need neither.
    from dcenv.importing.serving.configs import import_benchmark
    from dcenv.report.serving import fit_page

    return import_benchmark(files, into, series, options, fit_page)
