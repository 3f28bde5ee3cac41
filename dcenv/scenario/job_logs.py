"""Gathers each class's whole jobs, from its file or the generator, and fits them to the traces' days."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.jobs import Jobs
from dcenv.model.scenario import Scenario
from dcenv.model.spec import Generator, Spec
from dcenv.scenario.generator import generate_jobs
from dcenv.scenario.jobs_file import JobFile, largest_pool, read_jobs
from dcenv.scenario.series import counted, listed, runs, stamp
from dcenv.scenario.spec_file import Findings, builtin_files

_DAY_S = 86400
_BUSY_DAYS = 7


@dataclass
class JobLogs:
    files: list[JobFile] = field(default_factory=list)
    generated: list[int] = field(default_factory=list)
    """The classes whose jobs the generator makes."""


def job_logs(path: Path, spec: Spec, findings: Findings) -> JobLogs:
    """As with a series, the generator supplies only what is not there."""
    logs, generator = JobLogs(), spec.generator
    supplied = generator.jobs if generator and "training" in (generator.series or ["training"]) else {}
    for position, work in enumerate(spec.training):
        if work.jobs is None:
            continue
        file = path.parent / work.jobs
        if file.exists():
            with findings.catching():
                earlier = sum(len(one.jobs) for one in logs.files)
                logs.files.append(read_jobs(file, spec, position, findings, earlier))
        elif work.name in supplied:
            logs.generated.append(position)
            if path not in builtin_files().values():
                findings.warnings.append(f"{file} is not there, so the jobs of {work.name!r} are synthetic.")
        else:
            findings.errors.append(
                f"{path}: training {work.name!r} names the jobs {file}, which is not there. Write it with "
                f"`dcenv import gpu-jobs LOG --as training:{work.name} --whole`."
            )
    return logs


def days_still_open(spec: Spec, logs: JobLogs, dates: Array) -> int:
    """How many of the last days have not ended, where only the jobs can tell.

    The last is tomorrow if jobs came daily until about when it is planned, and none came on it.
    """
    submit_s = np.concatenate([np.zeros(0), *(one.jobs.submit_s for one in logs.files)])
    days = (submit_s - spec.start_s(dates[0].item())) / _DAY_S
    latest, planned = days.max(initial=-np.inf), len(dates) - 1 - spec.lead_slots / spec.slots
    if not max(planned - 1, _BUSY_DAYS - 1) <= latest < len(dates) - 1:
        return 0
    is_daily = np.isin(int(latest) - np.arange(_BUSY_DAYS), np.floor(days)).all()
    return len(dates) - int(max(planned, latest)) if is_daily else 0


def with_logs(
    scenario: Scenario, path: Path, logs: JobLogs, settings: Generator | None, findings: Findings
) -> Scenario:
    """`settings` are the generator's, on the scenario's days."""
    spec, parts = scenario.spec, []
    if not spec.has_jobs:
        return scenario
    for file in logs.files:
        with findings.catching():
            parts.append(_on_its_days(scenario, file, findings))
    if logs.generated:
        assert settings is not None
        made = generate_jobs(spec, settings)
        parts.append(made[np.isin(made.work, logs.generated)])
        for work in (spec.training[position] for position in logs.generated):
            if (gang := max(settings.jobs[work.name].gpus)) > (pool := largest_pool(spec, work)):
                findings.errors.append(
                    f"{path}: generator.jobs of {work.name!r} has gangs of {gang:g} GPUs, which fit no site: "
                    f"the largest pool where it may run has {pool:,}. Change its gpus, or training_gpus."
                )
    jobs = Jobs.none(0.0).joined(*parts)
    return scenario.with_jobs(jobs[np.lexsort((jobs.keys, jobs.submit_s))])


def _on_its_days(scenario: Scenario, file: JobFile, findings: Findings) -> Jobs:
    """The jobs that are submitted on the scenario's days, or would still run as the first begins."""
    spec, dates, path = scenario.spec, scenario.traces.dates, file.source.path
    if not len(file.jobs):
        raise InputError(f"{path} has no jobs. Add some, or remove the class from the scenario.")
    first_s, work = spec.start_s(dates[0].item()), spec.training[file.jobs.work[0]]
    jobs = file.jobs.between(-np.inf, first_s + len(dates) * _DAY_S)
    jobs = jobs[(jobs.submit_s >= first_s) | (jobs.submit_s + jobs.run_s > first_s)]
    if not len(jobs):
        first, last = (stamp(np.datetime64(int(at), "s")) for at in file.jobs.submit_s[[0, -1]])
        raise InputError(
            f"{path} has no job on the scenario's days, {dates[0]} to {dates[-1]}: its jobs were submitted "
            f"from {first} to {last}. Move them with `dcenv import gpu-jobs --whole --shift-days`."
        )
    if len(large := jobs[jobs.gpus > (pool := largest_pool(spec, work))]):
        at = large.row.argmin()
        findings.errors.append(
            f"{file.source.place(file.lines[large.row[at]])}: a job of {large.gpus[at]:g} GPUs fits no site "
            f"({counted(len(large), 'job')} like it). The largest pool where {work.name!r} may run has "
            f"{pool:,}. Raise training_gpus, or remove the job."
        )
    begin = np.floor((jobs.submit_s - first_s) / _DAY_S)
    end = np.maximum(np.ceil((jobs.submit_s + jobs.run_s - first_s) / _DAY_S), begin + 1)
    begun, ended = (
        np.bincount(at.clip(0, len(dates)).astype(int), None, len(dates) + 1) for at in (begin, end)
    )
    if (empty := (begun - ended).cumsum()[: scenario.days] == 0).any():
        spans = [f"{dates[at]}" + f" to {dates[at + days - 1]}" * (days > 1) for at, days in runs(empty)]
        findings.warnings.append(
            f"{path} has no jobs on {empty.sum():,} of {counted(scenario.days, 'day')}: {listed(spans)}. If "
            "the log does not cover them, set first_day or last_day."
        )
    return jobs
