"""Slurm's conventions: lists of resources, job steps, and jobs that two exports both hold."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcenv.importing.columns import blank, cells_matching, named
from dcenv.importing.job import ImportJob
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.tables import Table

ALLOCATED = ("alloc(ated)?tres|tresalloc(ated)?(str)?", "allocgres|gresalloc")
REQUESTED = ("reqtres|tresreq(uested)?(str)?|tres", "reqgres|gresreq|gres|trespernode")
PER_NODE = REQUESTED[1]
# Some releases write the hash of "gpu", 7696487, for its name.
_GPU = re.compile(
    r"(?:per_(?:node|job):)?(?:gres[/:]|\w+\.com/)?(?:n?gpus?|7696487)"
    r"(?::(?P<type>(?!\d+$)[^:=\s]+))?(?:[:=] ?(?P<count>\d+(?:\.\d+)?))?"
)
_NOT_A_COUNT = re.compile(r"(gres[/:])?gpu_?(mem|util)\w*[:=].*")
_MIG = re.compile(r"(?<![\d.])([1-7])g[._](\d+)gb", re.IGNORECASE)
SHARDS = r".*\b(shard|mps)[:=].*"
_STEP = r"\d[\d_+]*\.(batch|extern|interactive|\d+(\+\d+)?)"


def mig_share(gpu_type: str) -> float:
    """The part of a GPU that a MIG profile such as 3g.20gb is; 1 for any other name."""
    if not (profile := _MIG.search(gpu_type)):
        return 1.0
    slices, memory_gb = map(int, profile.groups())
    # Only the A30, which has four slices, gives each 6 GB.
    return slices / (4 if memory_gb == 6 * slices else 7)


def listed_gpus(cell: str, numbers: Sequence[str] = ()) -> float:
    """The GPUs in `cpu=8,gres/gpu=4` or `gpu:a100:4`. `numbers` are the GPUs' keys in `1=8,1001=4`."""
    untyped = typed = unused = 0.0
    for item in re.split(r"[,;] ?", re.sub(r"\(.*?\)", "", cell.lower())):
        key, _, count = item.partition("=")
        if key in numbers:
            typed += float(count) if count.isdigit() else np.nan
        elif gpu := _GPU.fullmatch(item):
            gpus = float(gpu["count"] or 1)
            if gpu["type"]:
                typed, unused = typed + gpus, unused + gpus * (1 - mig_share(gpu["type"]))
            else:
                untyped += gpus
        elif item.endswith("+") or ("gpu" in item and not _NOT_A_COUNT.fullmatch(item)):
            return np.nan
    # The untyped count is the total, which the typed ones break down.
    return max(typed, untyped) - unused


def is_slurm(table: Table) -> bool:
    ids = named(table, "jobid(raw)?")
    own = named(table, *ALLOCATED, *REQUESTED, "jobidraw|elapsedraw|nnodes|alloccpus")
    if own or not ids:
        return bool(own)
    cells = table.text(ids[0])
    parents = {cell.partition(".")[0] for cell in cells[cells_matching(table, ids[0], _STEP)]}
    return not parents.isdisjoint(cells)


class SacctRows:
    """Tells the jobs in sacct's output from the rows that repeat them."""

    def __init__(self) -> None:
        self._seen = np.empty(0, np.uint64)
        self._whole_ids = False

    def steps(self, job: ImportJob, table: Table) -> Array:
        if ids := named(table, "jobid", "jobidraw", "idjob"):
            # A spreadsheet or pandas may have written every id as 5001.0.
            self._whole_ids |= not cells_matching(table, ids[0], r"\d+\.0").all()
            return cells_matching(table, ids[0], _STEP) & self._whole_ids
        if owners := named(table, "partition", "user"):
            job.note(f"With no JobID, the rows that have no {owners[0]} were taken as job steps.")
            return blank(table, owners[0])
        advice = "Run sacct with -X, or add JobID to its --format."
        if any(cells_matching(table, name, "batch|extern").any() for name in named(table, "jobname")):
            raise InputError(f"{table.source.path} has job steps, and no JobID to tell them by. {advice}")
        job.note(f"With no JobID, every row was taken as a job, though some may be steps. {advice}")
        return np.zeros(len(table), bool)

    def repeats(self, table: Table, times: Sequence[str]) -> Array:
        """sacct lists a job in every period in which it ran. A requeued job has other times, and counts."""
        if not (ids := named(table, "jobid", "jobidraw", "idjob")):
            return np.zeros(len(table), bool)
        columns = [ids[0], *named(table, "cluster"), *filter(table.find, times)]
        cells = pd.DataFrame({column: table.text(column) for column in columns})
        keys = pd.util.hash_pandas_object(cells, index=False)
        repeated = (keys.duplicated() | keys.isin(self._seen)).to_numpy()
        self._seen = np.append(self._seen, keys[~repeated])
        return repeated
