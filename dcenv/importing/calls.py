"""Imports a grid's load as calls at a site, in each year's highest hours."""

import re
import tomllib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit

from dcenv.importing.conventions import Publisher
from dcenv.importing.job import ImportJob
from dcenv.importing.spec_edits import entry, set_key, write_with_spec
from dcenv.importing.time_series import any_table
from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.errors import InputError, suggest
from dcenv.model.names import fold
from dcenv.model.spec import Spec
from dcenv.scenario.calls_file import calls_frame, calls_in, calls_table, sites_of
from dcenv.scenario.series import counted, listed, runs, stamp
from dcenv.scenario.spec_file import Findings, read_spec
from dcenv.scenario.traces_file import as_times, check_rewritable, write_table
from dcenv.tables import Table, read_text

_EIA = Publisher("EIA", "date time", zone="+00:00")
_EIA_LOAD = re.compile(r"^(raw |cleaned )?demand \(mw\)$")
# In five years of four US grids, true hours near the peak were at most 1.11 times the median of the seven
# around them, and wrong ones at least 1.26 times.
_SPIKE, _AROUND_HOURS = 1.2, 7
_ABSURD = 10
_BRIDGED_HOURS = 3
_WHOLE_YEAR = 0.95


def import_calls(job: ImportJob, spec_path: Path) -> pd.DataFrame:
    """Returns the new calls, as the file has them."""
    options, site = job.options, _site(job)
    load = _mended(job, _hourly_load(job))
    first, length = np.reshape(runs(_highest(job, load)), (-1, 2)).T
    hours = load.index.to_numpy() + 24 * options.shift_days
    if options.shift_days:
        job.note(f"Moved the calls by {counted(options.shift_days, 'day')}.")
    if not all("1900" <= _stamp(hour) < "2200" for hour in hours[[0, -1]]):
        raise InputError(
            "The calls would lie outside the years 1900 to 2199. Check --shift-days and --start."
        )
    first_s, stop_s = np.clip(job.days_s, 3600.0 * hours[0], 3600.0 * (hours[-1] + 1))
    every = Calls.listed(
        site, 3600 * hours[first], 3600 * (hours[first] + length), 60 * options.notice_minutes
    )
    calls = every[(every.end_s > first_s) & (every.start_s < stop_s)]
    if outside := len(every) - len(calls):
        job.note(f"Left out {counted(outside, 'call')} before --first-day or after --last-day.")
    if not len(calls):
        job.note("Warning: none of the highest hours is on those days. --shift-days moves the peak season.")
    _store(job, spec_path, site, calls, (first_s, stop_s))
    frame = calls_frame(job.spec, calls)
    return frame.assign(**{edge: frame[edge].dt.tz_localize("UTC") for edge in ("start", "end")})


def _site(job: ImportJob) -> int:
    names, given = [site.name for site in job.spec.sites], job.options.site
    if given is None and len(names) > 1:
        raise InputError(f"Say which site is called, with --site: {listed(names)}.")
    for position, name in enumerate(names):
        if fold(name) == fold(name if given is None else given):
            return position
    raise InputError(f"--site {given}: {job.spec.name} has no such site. {suggest(given or '', names)}")


def _stamp(hour: int) -> str:
    return stamp(np.datetime64(int(hour), "h"))


def _hourly_load(job: ImportJob) -> pd.Series:
    """By the hour since 1970. It is read as a forecast is, which keeps the file's own unit."""

    def publisher(table: Table) -> Publisher | None:
        return _EIA if table.find("date_time") and table.find(_EIA_LOAD) else None

    hourly = job.spec.model_copy(update={"slot_minutes": 60, "day_start_utc": "00:00"})
    return any_table(replace(job, spec=hourly, target="forecast:load"), publisher).iloc[:, 0]


def _mended(job: ImportJob, load: pd.Series) -> pd.Series:
    """Without spikes, and with short gaps bridged, so that neither makes a call or splits one."""
    if not (load.max() > load.min()):
        raise InputError(f"{job.files[0]} has no hour with a higher load than another. Check --column.")
    around = load.rolling(_AROUND_HOURS, center=True, min_periods=1).median()
    # A load that mostly stands still was not metered, so its steps are meant.
    spikes = (load > _SPIKE * around) & (load.diff().abs().median() > 0) | (load > _ABSURD * load.median())
    # A net load passes through zero, where a ratio says nothing.
    spikes &= (load > load.median()) & (load.median() > 0) & (not job.options.keep_spikes)
    if spikes.any():
        places = [f"{value:,.0f} at {_stamp(hour)}" for hour, value in load[spikes].nlargest(20).items()]  # type: ignore[arg-type]
        job.note(
            f"Replaced {counted(int(spikes.sum()), 'spike')} far above the hours around, as faults of the "
            f"meter ({listed(places, 3)}). --keep-spikes keeps them."
        )
    load, known = load.mask(spikes), load.notna()
    bridged = load.interpolate(limit_area="inside")
    for start, length in runs(load.isna().to_numpy()):
        if length > _BRIDGED_HOURS:
            bridged.iloc[start : start + length] = np.nan
    if places := [f"{length} from {_stamp(load.index[start])}" for start, length in runs(~known.to_numpy())]:
        job.note(
            f"Filled gaps of up to {_BRIDGED_HOURS} hours in the load; longer ones have no call. In all, "
            f"{counted(int((~known).sum()), 'hour')} had no value ({listed(places, 3)})."
        )
    return bridged


def _highest(job: ImportJob, load: pd.Series) -> Array:
    """Which hours are called. Of equal ones, the earlier is."""
    years = load.index.to_numpy().astype("datetime64[h]").astype("datetime64[Y]")
    called, wanted = np.zeros(len(load), bool), job.options.hours
    for year in np.unique(years):
        own = load[years == year].dropna()
        share = len(own) / np.diff(np.array([year, year + 1], "datetime64[h]").astype(float))[0]
        if not (count := min(wanted if share >= _WHOLE_YEAR else round(wanted * share), len(own))):
            continue
        top = own.nlargest(count)
        called[top.index - load.index[0]] = True
        job.note(
            f"{year}: {counted(count, 'hour')}, in which the load was {top.min():,.6g} to {top.max():,.6g}."
        )
        if share < _WHOLE_YEAR:
            job.note(
                f"The load covers {share:.0%} of {year}, which got that share of --hours. If it lacks the "
                "peak season, the grid would not have called then."
            )
    if not called.any():
        raise InputError(
            f"{job.files[0]} covers only {counted(int(load.count()), 'hour')}, whose share of {wanted} "
            "hours a year is none. Give a longer load, or raise --hours."
        )
    return called


def _store(job: ImportJob, spec_path: Path, site: int, calls: Calls, span_s: tuple[float, float]) -> None:
    path = check_rewritable(spec_path.parent / (job.spec.calls or "calls.csv"), "Importing", "calls")
    is_there = path.exists() and bool(path.stat().st_size)
    if is_there and job.spec.calls is None and not job.options.replace:
        raise InputError(
            f'{path} is already there, and the scenario does not name it. Add calls = "calls.csv" to keep '
            "its calls, or pass --replace."
        )
    text = _spec_text(job, spec_path, site, is_there)
    spec, frame = read_spec(spec_path, tomllib.loads(text)), calls_frame(job.spec, calls)
    if is_there and job.spec.calls:
        frame = pd.concat([_kept(job, path, spec, site, calls, span_s), frame])
    limits.check_calls(f"{path} would have", len(frame))
    frame = frame.sort_values(["start", "site"], kind="stable")
    write_with_spec(spec_path, text, {path: partial(write_table, spec=spec, frame=frame)}, job.files)
    hours, name = (calls.end_s - calls.start_s) / 3600, spec.sites[site].name
    job.note(
        f"Wrote {counted(len(calls), 'call')} at {name!r} to {path}: {hours.sum():g} hours in all, the "
        f"longest {hours.max(initial=0):g}, each with {job.options.notice_minutes:g} minutes' notice."
    )
    if spec.sites[site].firm_kw is None:
        job.note(
            f"Warning: the scenario will load once {name!r} has firm_kw, the most that it may draw during a "
            f"call. Add that key in {spec_path}, or import again with --firm-kw."
        )


def _spec_text(job: ImportJob, spec_path: Path, site: int, has_file: bool) -> str:
    spec, document = job.spec, tomlkit.parse(read_text(spec_path))
    name, firm_kw = spec.sites[site].name, job.options.firm_kw
    if spec.calls is None:
        set_key(document, "calls", "calls.csv")
        job.note(f'Set calls = "calls.csv" in {spec_path}.')
    if firm_kw is not None and firm_kw != spec.sites[site].firm_kw:
        set_key(entry(document, "sites", name), "firm_kw", firm_kw if firm_kw % 1 else int(firm_kw))
        job.note(f"Set firm_kw = {firm_kw:g} for {name!r}.")
    for other, generated in spec.generator.sites.items() if spec.generator else ():
        if generated.call_hours and (other == name or not has_file):
            del document["generator"]["sites"][other]["call_hours"]  # type: ignore[index, union-attr]
            job.note(f"Removed the call_hours of {other!r} from generator.sites: the file now has the calls.")
    return document.as_string()


def _kept(
    job: ImportJob, path: Path, spec: Spec, site: int, new: Calls, span_s: tuple[float, float]
) -> pd.DataFrame:
    """The file's rows, with any columns of the user's own, but for the site's within the load's span."""
    table, findings = calls_table(path, spec), Findings()
    old = calls_in(table, spec, findings)
    findings.raise_first()
    for text in table.source.left_out:
        job.note(f"In rewriting {path}: {text}")
    gone = old[(old.site == site) & (old.end_s > span_s[0]) & (old.start_s < span_s[1])]
    if len(gone) and not calls_frame(spec, gone).equals(calls_frame(spec, new)):
        what = f"{counted(len(gone), 'call')} at {spec.sites[site].name!r}"
        if not job.options.replace:
            raise InputError(
                f"{path} already has {what} in the time that the load covers, from "
                f"{stamp(as_times(gone.start_s)[0])}. Pass --replace to replace them."
            )
        job.note(f"Replaced {what}.")
    sites, notice = sites_of(table, spec), table.numbers("notice_minutes")
    rows = pd.DataFrame({"site": np.array([one.name for one in spec.sites], object)[sites]})
    rows = rows.assign(start=table.times("start"), end=table.times("end"))
    rows["notice_minutes"] = notice if (notice % 1).any() else notice.astype(np.int64)
    for name in [name for name in table.columns if name not in map(table.find, rows.columns)]:
        rows[name] = table.text(name)
    first, stop = as_times(np.array(span_s))
    return rows[(sites != site) | (rows["end"] <= first) | (rows["start"] >= stop)]
