"""Fits a profile to benchmarks of a server, and writes it into a scenario as a config."""

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.importing.columns import filtered
from dcenv.importing.job import ImportJob
from dcenv.importing.merging import editable, extended, named_once
from dcenv.importing.options import ImportOptions, ServingOptions
from dcenv.importing.services import LengthSample, with_config, with_tokens
from dcenv.importing.serving.fitting import ServingFit, fit_profile
from dcenv.importing.serving.measurements import LENGTHS, LIMITS, Measurements
from dcenv.importing.serving.results import read_measurements
from dcenv.model.errors import InputError
from dcenv.model.fleet import config_capacity
from dcenv.model.serving.capacity import alone, flood, tbt_at
from dcenv.model.settings import flag
from dcenv.model.spec import InferenceService, ServingConfig, ServingProfile, Spec, TokenLengths, TracesFormat
from dcenv.scenario.checking import service_doubts
from dcenv.scenario.series import counted, listed
from dcenv.scenario.spec_file import read_spec
from dcenv.tables import fold, read_text
from dcenv.tables.writing import refuse_overwrite, replacing

_OPTIONS = {*ServingOptions.model_fields, *TracesFormat.model_fields, "replace", "peak_kw", "where"}
Draw = Callable[[ServingFit, str, Sequence[str]], str]


def import_benchmark(
    files: str | Path | Sequence[str | Path], into: str | Path, series: str, given: dict[str, Any], draw: Draw
) -> pd.DataFrame:
    """The fit's `points`, with the notes in `attrs`. `draw` makes the page of a fit, a title and warnings."""
    options, path = ImportOptions.parse(given), editable(into)
    for option in sorted(options.model_dump(exclude_defaults=True).keys() - _OPTIONS):
        raise InputError(f"{flag(option)} does not apply to the kind serving-benchmark. Leave it out.")
    job, before = ImportJob(read_spec(path), named_once(files), series, options), read_text(path)
    service, page = _service(job), options.page or path.parent / "serving-fit.html"
    label, old = _replaced(job, service)
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--page is {str(page)!r}; it must end in .html.")
    refuse_overwrite([page, path], job.files)

    found = read_measurements(job.files, job.hints(), partial(filtered, job) if options.where else None)
    limits = options.model_dump(include=set(LIMITS), exclude_none=True)
    fit = fit_profile(found, limits, ", ".join(map(str, job.files)), flag)
    _note_fit(job, found, fit)
    tokens = service.tokens or _measured_lengths(job, service, found, fit)
    config, assumed = _config_of(fit.profile, tokens, options, old)
    dropped = [at for at, one in enumerate(service.configs) if options.drop_others or one is old]
    text = before if service.tokens else with_tokens(before, {service.name: tokens})
    spec = extended(path, text := with_config(text, service.name, config, dropped))
    service = next(one for one in spec.inference if one.name == service.name)
    warnings = [*fit.warnings, *_doubts(spec, service, config, fit)]

    with replacing(page) as page_scratch, replacing(path.resolve()) as scratch:
        page_scratch.write_text(draw(fit, f"{service.name} · {label}", warnings), "utf-8")
        scratch.write_text(text, "utf-8")
        shutil.copymode(path, scratch)
        if read_text(path) != before:
            raise InputError(
                f"{path} changed during this import, and was left as it is. Run the import again."
            )
    job.notes += [*assumed, *(f"Warning: {warning}" for warning in warnings if warning != fit.assumed)]
    job.note(
        f"Wrote the config {label!r} of {service.name!r} to {path}. An instance serves up to {config.rate:g} "
        f"requests a second, and {config_capacity(spec, service, config):.4g} within the SLO."
    )
    job.note(f"The fit is drawn in {page}.")
    if plain := [repr(one.label) for one in service.configs if one.profile is None]:
        job.note(
            f"--engine batching refuses configs with no profile: {listed(plain)}. --drop-others removes them."
        )
    points = fit.points.copy()
    points.attrs = {"notes": job.notes, "page": page}
    return points


def _service(job: ImportJob) -> InferenceService:
    kind, _, name = (job.catalog.resolve(job.target) or job.target).partition(":")
    if kind.strip().lower() != "inference":
        raise InputError(f"--as {job.target}: the kind serving-benchmark fills inference:SERVICE.")
    for service in job.spec.inference:
        if service.name == name:
            return service
    raise job.unknown(job.target)


def _replaced(job: ImportJob, service: InferenceService) -> tuple[str, ServingConfig | None]:
    """The new config's label, and the config that has it now."""
    label = job.options.name or f"tp{job.options.gpus or 1}"
    old = next((one for one in service.configs if fold(one.label) == fold(label)), None)
    if old and not job.options.replace:
        raise InputError(
            f"{service.name!r} already has a config {old.label!r}. Pass --replace, or another --name."
        )
    return label, old


def _note_fit(job: ImportJob, found: Measurements, fit: ServingFit) -> None:
    if fit.assumed:
        job.notes.insert(0, f"Warning: {fit.assumed}")
    closed, requests = sum(load.closed for load in found.loads), sum(len(log.arrival_s) for log in found.logs)
    counts = {"steady load": len(found.loads) - closed, "closed loop": closed, "request": requests}
    job.note(f"Fitted to {' and '.join(counted(count, what) for what, count in counts.items() if count)}.")
    labels = ("time to first token", "time between tokens")
    for label, (count, median, p90) in zip(labels, fit.errors.to_numpy(), strict=True):
        job.note(
            f"Error in the {label}, on {count:,.0f} left out of a fit: median {median:.1%}, "
            f"90th percentile {p90:.1%}."
            if count
            else f"There are too few measurements to leave some out, so the error in the {label} is unknown."
        )


def _measured_lengths(
    job: ImportJob, service: InferenceService, found: Measurements, fit: ServingFit
) -> TokenLengths:
    sample = LengthSample()
    for log in found.logs:
        sample.add(log.lengths)
    prompt, output = fit.points[list(LENGTHS)].quantile(0.5, interpolation="nearest").round()
    tokens = sample.tokens() or TokenLengths(input=prompt, output=output, input_cv=0.3, output_cv=0.3)
    job.note(
        f"{service.name!r} had no token lengths, so it got the benchmark's: typically {prompt:,.0f} in and "
        f"{output:,.0f} out. Edit its `tokens`, or take a log's with `dcenv import llm-requests --lengths`."
    )
    return tokens


def _doubts(spec: Spec, service: InferenceService, config: ServingConfig, fit: ServingFit) -> list[str]:
    doubts = list(service_doubts(service.model_copy(update={"configs": (config,)})))
    assert config.profile and service.tokens
    if not (capacity := config_capacity(spec, service, config)):
        doubts.append("This config cannot meet the service's SLO at any rate, so no plan will use it.")
        return doubts
    slowest_s, needed_s = fit.points["tbt_s"].max(), tbt_at(config.profile, service.tokens, capacity)
    if needed_s > 1.5 * slowest_s:
        doubts.append(
            f"At its capacity this config takes {needed_s:.3g} s between tokens, and the heaviest load that "
            f"was measured took {slowest_s:.3g} s. Measure heavier loads too."
        )
    return doubts


_IDLE_KW, _PEAK_KW = 0.1, 0.7
"""Of one GPU, where nothing says: an H100's power limit, and an assumed idle draw."""


def _config_of(
    profile: ServingProfile, tokens: TokenLengths, options: ImportOptions, old: ServingConfig | None
) -> tuple[ServingConfig, list[str]]:
    """The config, and what was assumed. What the options leave open stays as in `old`, which it replaces."""
    if not (rate := flood(profile, tokens).rate):
        raise InputError(f"No request of the service fits in {profile.kv_tokens:,} tokens of KV cache.")
    gpus, notes = options.gpus or (old.gpus if old else 1), []
    idle_kw, peak_kw = (old.idle_kw, old.peak_kw) if old else (gpus * _IDLE_KW, gpus * _PEAK_KW)
    peak_kw = options.peak_kw or peak_kw
    idle_kw = min(idle_kw, peak_kw) if options.idle_kw is None else options.idle_kw
    if options.peak_kw is None or options.idle_kw is None:
        notes.append(
            f"The benchmark has no power, so the instance draws {idle_kw:g} kW idle and {peak_kw:g} kW at "
            f"most{', as before' if old else ''}. Give your own with --idle-kw, --busy-kw and --peak-kw."
        )
    busy_kw = options.busy_kw or (old.profile.busy_kw if old and old.profile else None)
    times = dict(zip(("rate", "prefill_s", "tbt_s"), (rate, *alone(profile, tokens)), strict=True))
    keys = (old.model_dump() if old else {"name": options.name}) | {
        **{name: float(f"{value:.4g}") for name, value in times.items()},
        **{"gpus": gpus, "idle_kw": round(idle_kw, 9), "peak_kw": round(peak_kw, 9)},
        "profile": profile.model_dump() | {"busy_kw": busy_kw},
    }
    return ServingConfig.model_validate(keys), notes
