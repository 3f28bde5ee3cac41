"""Imports a log of GPU jobs as the GPU-hours that arrive in each slot, or job by job."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from dcenv.importing import slurm
from dcenv.importing.columns import cells_matching, chosen
from dcenv.importing.events import EventCounts, RunningJobs, log_chunks
from dcenv.importing.gpu_counts import GpuCounter
from dcenv.importing.job import ImportJob
from dcenv.importing.run_times import RunTimes
from dcenv.model import limits
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.model.jobs import Jobs
from dcenv.model.names import fold
from dcenv.model.settings import flag
from dcenv.scenario.series import counted, listed
from dcenv.scenario.traces_file import seconds_of
from dcenv.tables import Table
from dcenv.tables.headers import Wanted

# Alibaba's pai_task_table.csv has no header.
_PAI = "job_name task_name inst_num status start_time end_time plan_cpu plan_mem plan_gpu gpu_type"
_HEADER = (re.compile(r"gpu|[tg]res"), re.compile(r"submi|arriv|creat|start|time"))
_CLASS = re.compile(r"^(class|gpu (type|model))$")
_LONG_HOURS = 4
_LONG_SHARE = 0.25


def _read(job: ImportJob) -> "_JobLog":
    """`--as training:NAME` takes every job; `--as training` sorts them by their class column."""
    one = job.catalog.resolve(job.target)
    if one is None and (job.target != "training" or not job.spec.training):
        raise job.unknown(job.target)
    log = _JobLog(job, [one] if one else job.catalog.by_kind["training"], one is None)
    for path in job.files:
        log.read(path)
    if log.left_out and not log.seen:
        raise InputError(
            f"{job.files[0]} has no job that ran on a GPU and finished: {_reasons(log.left_out)}. "
            "Check --gpus-column, and any --where."
        )
    if log.steps:
        job.note(f"Left out {counted(log.steps, 'job step')}, whose GPUs count with their jobs.")
    if log.left_out:
        job.note(f"Left out {counted(log.left_out.total(), 'job')}: {_reasons(log.left_out)}.")
    if log.seen and (unseen := [name for name in log.names if name not in log.seen]):
        job.note(f"No job belongs to {listed(unseen)}, so nothing was written there.")
    return log


def whole_jobs(job: ImportJob) -> Jobs:
    """Their rows count those that were kept, in the order of the log."""
    log = _read(job)
    if not log.whole:
        raise InputError(f"{job.files[0]} has no rows to import. Check the file, and any --where.")
    classes, submit_s, gpus, hours, limit_hours = np.hstack(log.whole)
    positions = np.array([job.catalog.by_kind["training"].index(name) for name in log.names])
    run_s, limit_s = (3600 * hours).round(6), (3600 * limit_hours).round(6).clip(min=1e-6)
    return Jobs.submitted(positions[classes.astype(int)], submit_s, gpus, run_s, limit_s)


def gpu_hours(job: ImportJob) -> pd.DataFrame:
    for option in ("limit_column", "limit_unit", "shortest_minutes", "longest_hours"):
        if getattr(job.options, option):
            raise InputError(f"{flag(option)} applies only with --whole. Leave it out.")
    log = _read(job)
    if not log.running:
        job.note("A job's GPU-hours all count in the slot in which it arrives.")
        if log.long_work > _LONG_SHARE * log.work:
            job.note(
                f"Jobs of over {log.long_hours:g} hours hold {log.long_work / log.work:.0%} of the "
                "GPU-hours, which makes peaks that the cluster never had. Pass --spread to count each job in "
                "every slot that it would run in, or --whole to keep the jobs as they are."
            )
    unseen = [name for name in log.names if name not in log.seen]
    arriving = log.tally.per_hour()
    return (log.running.mean_gpus(arriving) if log.running else arriving).drop(columns=unseen)


def _reasons(left_out: Counter[str]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in left_out.items())


class _JobLog:
    def __init__(self, job: ImportJob, names: list[str], by_class: bool) -> None:
        self._job, self._by_class, self._records = job, by_class, slurm.SacctRows()
        self.names, self.tally = names, EventCounts(job, names)
        self.running = RunningJobs(job, names) if job.options.spread else None
        self.long_hours = max(_LONG_HOURS, job.grid.hours)
        self.work = self.long_work = 0.0
        self.seen: set[str] = set()
        self.steps = 0
        self.whole: list[Array] = []
        self.left_out: Counter[str] = Counter()

    def read(self, path: Path) -> None:
        job, options, layout = self._job, self._job.options, None
        expect: list[Wanted] = [*filter(None, (options.gpus_column, options.time_column)), *_HEADER]
        for table in log_chunks(job, path, expect, _PAI.split()):
            if layout is None:
                if len(table.columns) == 1 and "  " in table.columns[0]:
                    raise InputError(
                        f"{path} is laid out with spaces. Export it with a delimiter, as sacct -P does."
                    )
                is_slurm = slurm.is_slurm(table)
                layout = GpuCounter(job, table), RunTimes(job, table, is_slurm)
            if is_slurm:
                table = self._jobs_once(table, layout[1])
            self._add(table, *layout)

    def _jobs_once(self, table: Table, run: RunTimes) -> Table:
        steps = self._records.steps(self._job, table)
        self.steps += int(steps.sum())
        table = table.select(~steps)
        repeats = self._records.repeats(table, [run.arrival, *filter(None, (run.start, run.end))])
        self.left_out += Counter({"listed before": int(repeats.sum())})
        return table.select(~repeats)

    def _add(self, table: Table, counter: GpuCounter, run: RunTimes) -> None:
        kept = np.ones(len(table), bool)

        def leave_out(reason: str, rows: Array) -> Array:
            rows = rows & kept
            kept[rows] = False
            self.left_out += Counter({reason: int(rows.sum())})
            return rows

        leave_out("that never started", run.never_started(table))
        undated = run.no_arrival(table)
        leave_out(f"with no {run.arrival}", undated)
        gpus, hours, classes = np.zeros(len(table)), np.zeros(len(table)), np.zeros(len(table), int)
        gpus[kept] = counter(table.select(kept))
        sharded = cells_matching(table, counter.column, slurm.SHARDS)
        leave_out("on shards or MPS, whose part of a GPU the log does not give", sharded & (gpus == 0))
        leave_out("with no GPU", gpus == 0)
        unfinished = leave_out("that had not finished, so their slots are too low", run.unfinished(table))
        if self._by_class:
            classes[kept] = _classes(self._job, table.select(kept), self.names)
            leave_out("of a class mapped to none", classes < 0)
        if kept.any():
            hours[kept] = run.hours(table.select(kept))
            self.seen |= {self.names[index] for index in np.unique(classes[kept])}
        if self._job.options.whole:
            self._keep(table.select(kept), run, classes[kept], gpus[kept], hours[kept])
            return
        work = gpus * hours
        self.work += work.sum()
        self.long_work += work[hours > self.long_hours].sum()
        # A job that is known to add no work still shows that the log covers its slot.
        if (known := ~undated & ~unfinished).any():
            arrivals = run.times(table.select(known), run.arrival)
            self.tally.add(table.source.path, arrivals, classes[known].clip(0), work[known])
            if self.running and kept.any():
                self.running.add(arrivals[kept[known]], classes[kept], gpus[kept], hours[kept])

    def _keep(self, table: Table, run: RunTimes, classes: Array, gpus: Array, hours: Array) -> None:
        if not len(table):
            return
        submit_s = seconds_of(run.times(table, run.arrival))
        self.whole.append(np.array([classes, submit_s, gpus, hours, run.limit_hours(table)]))
        limits.check_jobs(f"{table.source.path} brings the log to", sum(part.shape[1] for part in self.whole))


def _classes(job: ImportJob, table: Table, names: list[str]) -> Array:
    """Each job's position among `names`; -1 where --map drops it."""
    column = chosen(job, table, "class_column", _CLASS)
    which, labels = pd.factorize(table.text(column))
    renamed = {fold(label): name for label, name in job.options.map.items()}
    positions = []
    for index, label in enumerate(labels):
        name = renamed.get(fold(label), label)
        if series := job.catalog.resolve(f"training:{name}"):
            positions.append(names.index(series))
        elif fold(label) in renamed and not name:
            positions.append(-1)
        else:
            classes = listed([work.name for work in job.spec.training])
            raise table.error(
                int((which == index).argmax()),
                f"{column} {name!r} is no training class of {job.spec.name}, which has {classes}. "
                f"Pass --map '{label}=CLASS', or --map '{label}=' to leave such jobs out.",
            )
    return np.array(positions, int)[which]
