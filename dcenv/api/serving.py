"""`dcenv.fit_serving`."""

import logging
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import pandas as pd

from dcenv.model.errors import InputError
from dcenv.scenario.serving.fitting import ServingFit, fit_profile
from dcenv.scenario.serving.measurements import Measurements, add_table, frame_table
from dcenv.scenario.serving.results_files import read_measurements


def fit_serving(
    measured: pd.DataFrame | str | Path | Sequence[str | Path],
    max_batch: int | None = None,
    max_batch_tokens: int | None = None,
    kv_tokens: int | None = None,
) -> ServingFit:
    """Fit the time of a step to measurements of one instance, which ran under these three limits.

    `measured` has steady loads: `rate`, `input_tokens`, `output_tokens`, the means `ttft_s` and `tbt_s`, and
    optionally `arrivals` (`poisson` or `even`). Or it has single requests, sent to an instance that started
    empty: `arrival_s`, `input_tokens`, `output_tokens`, `ttft_s` and `response_s`. A request whose times are
    empty is served, and not fitted to. Files may also be results of the benchmarks of vLLM and SGLang, or
    of GuideLLM, inference-perf, AIPerf or GenAI-Perf. Where a limit is not given, usual values are tried, and
    the first warning says how well each fits.
    """
    given = {"max_batch": max_batch, "max_batch_tokens": max_batch_tokens, "kv_tokens": kv_tokens}
    limits = {name: value for name, value in given.items() if value is not None}
    for name, value in limits.items():
        if not isinstance(value, Real) or not 1 <= float(value) <= 2**32 or float(value) % 1:
            raise InputError(f"{name} is {value!r}; it must be a whole number, from 1 to 2³².")
    if isinstance(measured, pd.DataFrame):
        add_table(found := Measurements(), frame_table(measured, source := "measured"))
    else:
        files = [measured] if isinstance(measured, str | Path) else measured
        found, source = (
            read_measurements([Path(one).expanduser() for one in files]),
            ", ".join(map(str, files)),
        )
    fit = fit_profile(found, {name: int(value) for name, value in limits.items()}, source)
    for warning in fit.warnings:
        logging.getLogger("dcenv").warning("%s", warning)
    return fit
