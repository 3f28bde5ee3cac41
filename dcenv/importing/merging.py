"""Runs an importer; moves, cuts, fills and scales what it read; and merges that into a scenario's traces."""

import shutil
import tomllib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcenv.importing import entsoe, gpu_jobs, requests, resampling, time_series
from dcenv.importing.calls import import_calls
from dcenv.importing.job import ImportJob
from dcenv.importing.options import ImportOptions, ServingOptions
from dcenv.importing.services import with_tokens
from dcenv.importing.whole_jobs import import_whole
from dcenv.model import limits
from dcenv.model.errors import InputError, suggest
from dcenv.model.schema import KINDS
from dcenv.model.settings import flag
from dcenv.model.spec import Spec
from dcenv.scenario.series import Catalog, counted, kind_of, listed, odd_unit, runs, stamp
from dcenv.scenario.spec_file import Findings, builtin_files, locate, read_spec
from dcenv.scenario.traces_file import check_rewritable, read_recording, write_traces
from dcenv.tables import read_text
from dcenv.tables.writing import refuse_overwrite, replacing


class Importer(NamedTuple):
    read: Callable[[ImportJob], pd.DataFrame]
    series: str
    """The kinds of series that it can fill."""
    options: str
    """The options that it takes beyond those that all kinds do."""
    is_log: bool = False


_TIMES = "time_column time_unit start"
_LOG = f"{_TIMES} partial_slots {resampling.OPTIONS}"
_REQUESTS = Importer(
    requests.request_rates,
    "inference",
    f"{_LOG} input_column output_column input_cuts output_cuts add_services lengths",
    True,
)
IMPORTERS = {
    "entsoe-prices": Importer(entsoe.prices, "price", "column"),
    "entsoe-generation": Importer(entsoe.generation, "carbon renewable", "source factors factor"),
    "electricity-maps": Importer(time_series.electricity_maps, "carbon", "column factors"),
    "renewables-ninja": Importer(time_series.renewables_ninja, "renewable forecast", "column time_column"),
    "open-meteo": Importer(time_series.open_meteo, "forecast pue water", "column time_marks cooling"),
    "azure-llm": _REQUESTS,
    "llm-requests": _REQUESTS,
    "gpu-jobs": Importer(
        gpu_jobs.gpu_hours,
        "training",
        f"{_LOG} duration_column duration_unit start_column end_column gpus_column class_column map spread "
        "whole limit_column limit_unit shortest_minutes longest_hours keep",
        True,
    ),
    "csv": Importer(
        time_series.any_table,
        " ".join(KINDS),
        f"column unit time_marks skipped_hour year {_TIMES} {resampling.OPTIONS}",
    ),
}
BENCHMARK = "serving-benchmark"
"""The kind that writes a config."""
CALLS = "calls"
"""The kind that writes calls."""
REGION = "region"
"""The kind that fills a site from public files that it finds itself."""
_OF_CALLS = f"site hours notice_minutes firm_kw keep_spikes column time_marks skipped_hour year {_TIMES}"
_SPECIAL = {option for kind in IMPORTERS.values() for option in kind.options.split()} | set(_OF_CALLS.split())
_SPECIAL |= set(ServingOptions.model_fields)
_FOR_SERIES = {"exchange_rate": "price", "peak_kw": "renewable", "source": "renewable", "factor": "carbon"}


def import_series(
    kind: str, files: str | Path | Sequence[str | Path], into: str | Path, series: str | None, **options: Any
) -> pd.DataFrame:
    """`dcenv.import_series`, for the kinds that fill the traces, the jobs or the calls."""
    if kind not in (*IMPORTERS, CALLS):
        kinds = [*IMPORTERS, BENCHMARK, CALLS, REGION]
        raise InputError(f"Unknown kind of file {kind!r}. {suggest(kind, kinds)}")
    paths, spec_path = named_once(files), editable(into)
    job = ImportJob(read_spec(spec_path), paths, series or "", ImportOptions.parse(options))
    if kind == CALLS:
        return _calls(job, spec_path)
    _check_request(kind, job)
    if job.options.whole:
        new = import_whole(job, spec_path)
    else:
        path = traces_path(spec_path, job)
        new = _finished(job, IMPORTERS[kind].read(job))
        _store(job, spec_path, path, new)
    new = new.set_axis(pd.DatetimeIndex(job.grid.start_of(new.index.to_numpy()), tz="UTC", name="time"))
    new.attrs["notes"] = job.notes
    return new


def _calls(job: ImportJob, spec_path: Path) -> pd.DataFrame:
    if job.target:
        raise InputError("--as does not apply to the kind calls. Name the site with --site.")
    _check_options(CALLS, _OF_CALLS, job, ("fill", "scale", *_FOR_SERIES))
    new = import_calls(job, spec_path)
    new.attrs["notes"] = job.notes
    return new


def named_once(files: str | Path | Sequence[str | Path]) -> list[Path]:
    paths = [Path(file).expanduser() for file in ([files] if isinstance(files, str | Path) else files)]
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Name each file to import, once.")
    return paths


def editable(scenario: str | Path) -> Path:
    if (path := locate(scenario)) in builtin_files().values():
        raise InputError(f"{path.stem} is built in, and cannot change. Start your own with `dcenv init`.")
    return path


def traces_path(spec_path: Path, job: ImportJob) -> Path:
    if job.spec.traces is None:
        raise InputError(f'{spec_path} names no traces to import into. Add traces = "traces.csv" at its top.')
    path = check_rewritable(spec_path.parent / job.spec.traces, "Importing", "traces")
    refuse_overwrite([path], [*job.files, spec_path])
    return path.resolve() if path.is_symlink() else path


def _check_request(name: str, job: ImportJob) -> None:
    kind, (start, colon, rest) = IMPORTERS[name], job.target.partition(":")
    job.target = job.catalog.resolve(job.target) or f"{start.strip().lower()}{colon}{rest.strip()}"
    if job.series_kind not in kind.series.split():
        fills = " or ".join(f"{series}:..." for series in kind.series.split())
        raise InputError(f"--as {job.target or 'is missing'}: the kind {name} fills {fills}.")
    if not kind.is_log and job.catalog.resolve(job.target) is None:
        raise job.unknown(job.target)
    _check_options(name, kind.options, job)
    resampling.check_resampling(job)


def _check_options(name: str, taken: str, job: ImportJob, refused: Sequence[str] = ()) -> None:
    for option in sorted(job.options.model_dump(exclude_defaults=True)):
        if option in refused or (option in _SPECIAL and option not in taken.split()):
            raise InputError(f"{flag(option)} does not apply to the kind {name}. Leave it out.")
        if _FOR_SERIES.get(option, job.unit_kind) != job.unit_kind:
            raise InputError(f"{flag(option)} applies only to a {_FOR_SERIES[option]} series. Leave it out.")


def _store(job: ImportJob, spec_path: Path, path: Path, new: pd.DataFrame) -> None:
    for name in sorted(job.catalog.from_jobs & set(new.columns)):
        raise InputError(
            f"{name} follows from the class's whole jobs. Import them with `gpu-jobs --whole`, or remove the "
            f"class's jobs from {spec_path}."
        )
    spec_text = read_text(spec_path) + job.new_keys
    spec = extended(spec_path, spec_text) if job.new_keys else job.spec
    if job.lengths:
        spec = extended(spec_path, spec_text := with_tokens(spec_text, job.lengths))
    spec_text = resampling.called_resampled(job, spec_text, list(new.columns))
    before = _signature(path)
    merged = merged_into(job, existing(job, path, spec), new)
    # The spec is replaced first, as traces of services that it lacks could not be loaded.
    with ExitStack() as replacements:
        scratch = replacements.enter_context(replacing(path))
        write_traces(scratch, spec, merged)
        if _signature(path) != before:
            raise InputError(
                f"{path} changed during this import, and was left as it is. Run the import again."
            )
        if before:
            shutil.copymode(path, scratch)
        if job.new_keys or job.lengths or job.options.resample:
            replacements.enter_context(replacing(spec_path)).write_text(spec_text, "utf-8")
    for name, values in new.items():
        first, last = (stamp(job.grid.start_of(slot)) for slot in values.dropna().index[[0, -1]])
        job.note(
            f"Wrote {name} to {path}: {counted(values.count(), 'slot')} from {first} to {last} UTC, "
            f"{values.min():.4g} to {values.max():.4g} {KINDS[kind_of(name)].unit}".rstrip()
            + "."
        )
    if not job.options.cooling and any(one.series == job.target for one in spec.modelled):
        job.note(
            f"{spec_path} calls {job.target} modelled. If it no longer is, delete its [[modelled]] table."
        )
    if lacking := [name for name in Catalog(spec).required if name not in merged]:
        job.note(f"Not imported yet: {listed(lacking)}.")


def _signature(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def extended(spec_path: Path, text: str) -> Spec:
    try:
        return read_spec(spec_path, tomllib.loads(text))
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"{spec_path} must list its services as [[inference]] tables, and what is modelled as "
            "[[modelled]] tables, to take more."
        ) from None


def existing(job: ImportJob, path: Path, spec: Spec) -> pd.DataFrame:
    if not path.exists() or not path.stat().st_size:
        return pd.DataFrame(index=pd.Index([], dtype=np.int64))
    findings = Findings()
    recording = read_recording(path, spec, findings)
    findings.raise_first()
    for text in recording.source.left_out:
        job.note(f"In rewriting {path}: {text}")
    return pd.DataFrame(recording.series | recording.remarks, recording.slots).dropna(how="all")


def merged_into(job: ImportJob, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    slots = old.index.union(new.index)
    limits.check_extent("The traces", int(slots[-1] - slots[0]) + 1, len(old.columns.union(new.columns)))
    if len(old) and (new.index[0] > old.index[-1] + 1 or new.index[-1] < old.index[0] - 1):
        first, last = (job.grid.day_of(slot) for slot in old.index[[0, -1]])
        job.note(f"The traces had {first} to {last}, which this does not touch. --shift-days moves a series.")
    merged = old.reindex(slots)
    for name, values in new.reindex(slots).items():
        kept = merged.get(name, values)
        changed = slots[(kept.notna() & values.notna()) & ~np.isclose(kept, values, rtol=1e-9, atol=1e-12)]
        if len(changed) and not job.options.replace:
            raise InputError(
                f"{name} already has other values in {counted(len(changed), 'slot')}, from "
                f"{stamp(job.grid.start_of(changed[0]))}. Pass --replace to replace them."
            )
        if len(changed):
            job.note(f"Replaced {counted(len(changed), 'value')} of {name}.")
        merged[name] = values.fillna(kept)
    return merged.dropna(how="all")


_GAPS_LISTED = 3
_ZERO_HOURS = 20  # longer than a market stays at exactly zero


def _finished(job: ImportJob, rates: pd.DataFrame) -> pd.DataFrame:
    """`rates` by slot number, in the traces' units and from their first value to their last."""
    options, grid = job.options, job.grid
    if options.shift_days:
        rates = rates.set_axis(rates.index + options.shift_days * grid.per_day)
        job.note(f"Moved the series by {counted(options.shift_days, 'day')}.")
    whole = _trimmed(job, rates)
    if len(whole) < len(rates):
        cut = [stamp(grid.start_of(slot)) for slot in rates.index.difference(whole.index)[:_GAPS_LISTED]]
        job.note(
            f"Left out {counted(len(rates) - len(whole), 'slot')} at the ends, which the rows do not "
            f"cover whole ({', '.join(cut)})."
        )
    rates = whole
    if not all("1900" <= stamp(grid.start_of(slot)) < "2200" for slot in rates.index[[0, -1]]):
        raise InputError(
            "The series would lie outside the years 1900 to 2199. Check --shift-days and --start."
        )
    filled = _filled(rates, options.fill)
    if options.resample:
        if options.fill:
            _note_gaps(job, rates)
        rates = filled = resampling.resampled_series(job, filled)
    wanted = grid.between(rates.index, options.first_day, options.last_day)
    values = _scaled(job, _trimmed(job, _without_negatives(job, filled[wanted])))
    if not wanted.all():
        job.note(f"Left out {counted(int((~wanted).sum()), 'slot')} before --first-day or after --last-day.")
    _note_gaps(job, rates[wanted])
    if job.unit_kind == "price":
        _note_zeros(job, rates[wanted])
    if job.series_kind == "training":
        values = values * grid.hours
    values = _without_negatives(job, values)  # scaling can take a PUE below 1
    if (values.abs() > limits.MAGNITUDE).any(axis=None):
        raise InputError(
            f"{job.files[0]} gives values beyond {limits.MAGNITUDE:g}. Check its numbers and their unit."
        )
    # A hundred yen buy about what a dollar does.
    odd = odd_unit(job.target, values.to_numpy() / (100 if job.large_prices else 1))
    if odd and (doubt := odd_unit(job.target, values.to_numpy(), job.spec.currency)):
        job.note(doubt)
    # Converting a unit leaves noise in the last digits, which would only clutter the file.
    return values.round(12) + 0.0


def _trimmed(job: ImportJob, rates: pd.DataFrame) -> pd.DataFrame:
    if rates.first_valid_index() is None:
        raise InputError(
            f"{job.files[0]} covers no whole slot of {job.spec.slot_minutes} minutes"
            + (" from --first-day to --last-day." if job.options.first_day or job.options.last_day else ".")
        )
    return rates.loc[rates.first_valid_index() : rates.last_valid_index()]


def _filled(rates: pd.DataFrame, method: str | None) -> pd.DataFrame:
    if method == "linear":
        return rates.interpolate()
    if method == "previous":
        return rates.ffill()
    return rates.fillna(0.0) if method == "zero" else rates


def _note_gaps(job: ImportJob, rates: pd.DataFrame) -> None:
    missing = rates.isna().any(axis=1).to_numpy()
    if gaps := runs(missing):
        places = [f"{length} from {stamp(job.grid.start_of(rates.index[start]))}" for start, length in gaps]
        where = f"{counted(int(missing.sum()), 'slot')} without a value ({listed(places, _GAPS_LISTED)})"
        fill = job.options.fill
        job.note(f"Filled ({fill}) {where}." if fill else f"Left a gap at {where}. --fill fills gaps.")


def _note_zeros(job: ImportJob, rates: pd.DataFrame) -> None:
    places = [
        f"{length * job.grid.hours:g} hours from {stamp(job.grid.start_of(rates.index[start]))} UTC"
        for start, length in runs((rates == 0).all(axis=1).to_numpy())
        if length * job.grid.hours >= _ZERO_HOURS
    ]
    if places:
        job.note(
            f"The price is exactly zero for {listed(places, _GAPS_LISTED)}, which is likelier a "
            "placeholder than a price. It was kept: check it against the market's own figures."
        )


def _without_negatives(job: ImportJob, rates: pd.DataFrame) -> pd.DataFrame:
    least = KINDS[job.series_kind].least
    if not (negative := (rates < least).any(axis=1)).any():
        return rates
    slots = f"{counted(int(negative.sum()), 'slot')}, from {stamp(job.grid.start_of(negative.idxmax()))}"
    # A plant draws a little power at rest. More than that is a sign convention or a code for no data.
    if job.series_kind != "renewable" or rates.min(axis=None) < -0.05 * rates.max(axis=None):
        fault = f"below {least:g}" if least else "negative"
        raise InputError(f"{job.files[0]}: {job.target} would be {fault} in {slots}. Correct the file.")
    job.note(f"Output was slightly negative in {slots}, and was taken as none.")
    return rates.clip(lower=0)


def _scaled(job: ImportJob, rates: pd.DataFrame) -> pd.DataFrame:
    options, factor = job.options, 1.0
    if options.peak_kw:
        peak = rates.max(axis=None)
        if options.scale or peak <= 0:
            raise InputError("--peak-kw needs a series with some output, and no --scale beside it.")
        factor = options.peak_kw / peak
        job.note(f"Scaled to a peak of {options.peak_kw:g} kW. For later files, pass --scale {factor:.12g}.")
    for given, what in ((options.scale, "scale"), (options.exchange_rate, "exchange rate")):
        if given:
            factor *= given
            job.note(f"Multiplied by the {what}, {given:g}.")
    return rates * factor
