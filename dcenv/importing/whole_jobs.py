"""Imports a log of GPU jobs as each class's file of whole jobs."""

import re
import tomllib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit

from dcenv.importing.gpu_jobs import whole_jobs
from dcenv.importing.job import ImportJob
from dcenv.importing.resampling import called_resampled, resampled_jobs
from dcenv.importing.spec_edits import entry, set_key, write_with_spec
from dcenv.model import limits
from dcenv.model.errors import InputError
from dcenv.model.jobs import Jobs
from dcenv.model.settings import flag
from dcenv.model.spec import Spec
from dcenv.scenario.jobs_file import largest_pool, read_jobs, write_jobs
from dcenv.scenario.series import counted, stamp
from dcenv.scenario.spec_file import Findings, read_spec
from dcenv.scenario.traces_file import as_times, check_rewritable
from dcenv.tables import read_text

_OVERRUN = 1.5


def import_whole(job: ImportJob, spec_path: Path) -> pd.DataFrame:
    """Returns the series that follow from the jobs, by slot."""
    for option in sorted({"fill", "partial_slots"} & job.options.model_dump(exclude_defaults=True).keys()):
        raise InputError(f"{flag(option)} does not apply with --whole. Leave it out.")
    jobs = _within_lengths(job, whole_jobs(job))
    jobs = _chosen(job, resampled_jobs(job, jobs) if job.options.resample else jobs)
    classes = np.unique(jobs.work).tolist()
    series = _series(job, jobs, classes)
    text = called_resampled(job, _spec_text(job, spec_path, classes), list(series.columns))
    spec, writers = read_spec(spec_path, tomllib.loads(text)), {}
    for position in classes:
        path = check_rewritable(spec_path.parent / str(spec.training[position].jobs), "Importing", "jobs")
        own = jobs[jobs.work == position]
        if [spec.traces, spec.calls, *(one.jobs for one in spec.training)].count(
            spec.training[position].jobs
        ) > 1:
            raise InputError(f"{spec_path} names {path} twice. Give each class's jobs a file of their own.")
        if not _is_new(job, path, spec, own):
            job.note(f"{path} already has these jobs.")
        else:
            writers[path] = partial(write_jobs, spec=spec, jobs=own)
            first, last = (stamp(time) for time in as_times(own.submit_s[[0, -1]]))
            job.note(
                f"Wrote {counted(len(own), 'job')} to {path}, submitted from {first} to {last} UTC: "
                f"{own.gpus.min():g} to {own.gpus.max():g} GPUs, and {own.gpus @ own.run_s / 3600:,.0f} "
                "GPU-hours in all."
            )
        _advise(job, spec, own)
    write_with_spec(spec_path, text, dict(writers), job.files)
    return series


def _within_lengths(job: ImportJob, jobs: Jobs) -> Jobs:
    options, work = job.options, jobs.gpus @ jobs.run_s or 1
    if options.shortest_minutes:
        if (short := jobs.run_s < 60 * options.shortest_minutes).all():
            raise InputError(f"{job.files[0]} has no job as long as --shortest-minutes. Lower it.")
        job.note(
            f"Dropped {counted(int(short.sum()), 'job')} of under {options.shortest_minutes:g} minutes: "
            f"{short.mean():.0%} of the log's jobs, and {jobs.gpus @ (jobs.run_s * short) / work:.1%} of its "
            "GPU-hours."
        )
        jobs = jobs[~short]
    if options.longest_hours:
        run_s = jobs.run_s.clip(max=3600 * options.longest_hours)
        job.note(
            f"Cut {counted(int((run_s < jobs.run_s).sum()), 'job')} to {options.longest_hours:g} hours, "
            f"which takes away {jobs.gpus @ (jobs.run_s - run_s) / work:.1%} of the log's GPU-hours."
        )
        jobs = replace(jobs, run_s=run_s)
    return jobs


def _chosen(job: ImportJob, jobs: Jobs) -> Jobs:
    """Moved, cut and scaled as a series would be."""
    options = job.options
    if options.shift_days:
        jobs = replace(jobs, submit_s=np.rint(1e3 * (jobs.submit_s + 86400 * options.shift_days)) / 1e3)
        job.note(f"Moved the jobs by {counted(options.shift_days, 'day')}.")
    first, last = (stamp(time) for time in as_times(jobs.submit_s[[0, -1]]))
    if not all("1900" <= time < "2200" for time in (first, last)):
        raise InputError("The jobs would lie outside the years 1900 to 2199. Check --shift-days and --start.")
    first_s, stop_s = job.days_s
    kept = jobs.between(-np.inf, stop_s)
    kept = kept[(kept.submit_s >= first_s) | (kept.submit_s + kept.run_s > first_s)]
    if not len(kept):
        raise InputError(
            f"{job.files[0]} has no job from --first-day to --last-day: its jobs are from {first} to {last}."
        )
    if outside := len(jobs) - len(kept):
        job.note(
            f"Left out {counted(outside, 'job')} that ended before --first-day or came after --last-day."
        )
    if options.scale:
        kept = replace(kept, gpus=kept.gpus * options.scale)
        job.note(f"Multiplied each job's GPUs by the scale, {options.scale:g}.")
    if max(kept.gpus.max(), kept.run_s.max()) > limits.MAGNITUDE or not kept.gpus.all():
        raise InputError(
            f"{job.files[0]} gives jobs of impossible sizes. Check its numbers, and any --scale."
        )
    return kept


def _series(job: ImportJob, jobs: Jobs, classes: list[int]) -> pd.DataFrame:
    grid, (first_s, stop_s) = job.grid, job.days_s
    begin_s = max(jobs.submit_s[0], first_s)
    end_s = min((jobs.submit_s + np.maximum(jobs.run_s, 1e-3)).max(), stop_s) - 1e-3
    first, last = grid.slot_of(as_times(np.array([begin_s, max(begin_s, end_s)]))).tolist()
    limits.check_extent("The log, until its last job ends,", last - first + 1, len(job.spec.training))
    start_s = grid.start_of(first).astype("datetime64[s]").astype(float)
    spread = jobs.spread(len(job.spec.training), start_s, 60 * job.spec.slot_minutes, last - first + 1)
    names = [job.catalog.by_kind["training"][position] for position in classes]
    return pd.DataFrame(spread[classes].T, np.arange(first, last + 1), names)


def _spec_text(job: ImportJob, spec_path: Path, classes: list[int]) -> str:
    spec, document = job.spec, tomlkit.parse(read_text(spec_path))
    if not spec.carry_over:
        if "carry_over" in document:
            raise InputError(f"Whole jobs run past midnight. Set carry_over = true in {spec_path} first.")
        set_key(document, "carry_over", True)
        job.note(f"Set carry_over = true in {spec_path}: whole jobs run past midnight, so days are joined.")
    taken = {name.lower() for name in (spec.traces, spec.calls, *(one.jobs for one in spec.training)) if name}
    for position in classes:
        work = spec.training[position]
        if work.jobs is None:
            stem = re.sub(r"\W+", "-", work.name).strip("-")[:60] or "class"
            name = (
                f"{stem}-{position}-jobs.csv" if f"{stem}-jobs.csv".lower() in taken else f"{stem}-jobs.csv"
            )
            taken.add(name.lower())
            set_key(entry(document, "training", work.name), "jobs", name)
            job.note(f'Set jobs = "{name}" for {work.name!r}. They replace any series training:{work.name}.')
        if spec.generator and work.name in spec.generator.jobs:
            del document["generator"]["jobs"][work.name]  # type: ignore[index, union-attr]
            job.note(f"Removed {work.name!r} from generator.jobs, as its jobs are no longer synthetic.")
    return document.as_string()


def _is_new(job: ImportJob, path: Path, spec: Spec, jobs: Jobs) -> bool:
    """Whether the file must be written. Other jobs in it are replaced only on request."""
    if not path.exists() or not path.stat().st_size:
        return True
    try:
        old = read_jobs(path, spec, int(jobs.work[0]), Findings()).jobs
    except InputError:
        old = None
    if (
        old is not None
        and old.table().tobytes() == replace(jobs, row=jobs.row.argsort().argsort()).table().tobytes()
    ):
        return False
    if old is None or len(old):
        if not job.options.replace:
            raise InputError(
                f"{path} is already there, with other contents. Pass --replace to replace it whole. To keep "
                "an earlier log's jobs, give both logs to one import."
            )
        job.note(f"Replaced all that {path} held.")
    return True


def _advise(job: ImportJob, spec: Spec, jobs: Jobs) -> None:
    work = spec.training[jobs.work[0]]
    if large := int((jobs.gpus > (pool := largest_pool(spec, work))).sum()):
        job.note(
            f"Warning: {work.name!r} has {counted(large, 'job')} of up to {jobs.gpus.max():g} GPUs, and the "
            f"largest pool where it may run has {pool:,}. Raise training_gpus, or it will not load."
        )
    if (overran := int((jobs.run_s > _OVERRUN * jobs.limit_s).sum())) > np.isfinite(jobs.limit_s).sum() / 4:
        job.note(
            f"Warning: {counted(overran, 'job')} of {work.name!r} ran far past the time limit. Check "
            "--limit-column and --limit-unit."
        )
    if work.restart_minutes is None:
        job.note(
            f"The jobs of {work.name!r} cannot pause until it has restart_minutes, nor move until it has "
            "move_minutes too."
        )
