"""Works out how many GPUs each job in a log held."""

import re

import numpy as np
import pandas as pd

from dcenv.importing import slurm
from dcenv.importing.columns import amounts_in, cells_matching, chosen, content, named, squashed
from dcenv.importing.job import ImportJob
from dcenv.model.arrays import Array
from dcenv.model.errors import InputError
from dcenv.tables import Table


def _count_of(things: str) -> str:
    return f"(n|num|number|numberof|total)?({things})s?(num|count|cnt)?"


_GPUS = _count_of("gpu")
_HELD, _ASKED = "alloc|allocated|used|assigned", "req|requests?|requested|limits?"
_PARTS = {
    "node": _count_of("node|host|machine") + f"({_HELD}|{_ASKED})?|(alloc|req)nodes|nodect",
    "worker": _count_of("worker|inst|instance|replica|pod"),
    "task": _count_of("task"),
}
_EACH = {"node": "node|host|machine", "worker": "worker|inst|instance|replica|pod", "task": "task"}
_MILLI, _FRACTION = "gpumilli|milligpus?", "gpu(fraction|frac|share|portion)"
_PERCENT = "plangpu|gpu(percent|percentage|pct)"
_NAMES = (
    f"({_HELD}){_GPUS}|{_GPUS}({_HELD})",
    f"{_GPUS}|plangpu",
    *slurm.ALLOCATED,
    f"({_ASKED}){_GPUS}|{_GPUS}({_ASKED})|.*(nvidia|amd)comgpu",
    f"{_GPUS}per({'|'.join(_EACH.values())})",
    *slurm.REQUESTED,
    _MILLI,
    _FRACTION,
)


class GpuCounter:
    """Chooses its columns from a file's first rows, so that every chunk is counted alike."""

    def __init__(self, job: ImportJob, table: Table) -> None:
        self._job = job
        self._numbers: list[str] = []
        self._share: str | None = None
        self._factors: list[str] = []
        given = job.options.gpus_column
        self._as_given = bool(given and not table.find(given) and "*" in given)
        if given and not table.find(given):
            first, *self._factors = (part.strip() for part in given.split("*"))
            first, _, numbers = first.partition("=")
            self._numbers = re.findall(r"\d+", numbers)
            self.column = table.require(first)
        else:
            self.column = chosen(job, table, "gpus_column", *self._usual(table))
        if not self._as_given:
            self._complete(table)
        job.note(f"A job's GPUs are {self._formula()}.")

    @staticmethod
    def _usual(table: Table) -> list[str]:
        """A column called `gpu` may hold the model, beside another with the count."""
        found = named(table, *_NAMES)
        return sorted(found, key=lambda name: content(table, name) == "text" and not _is_list(table, name))

    def _complete(self, table: Table) -> None:
        """Find the columns that the count must be multiplied by."""
        shares = named(table, _MILLI, _FRACTION)
        if self.column in shares and (counts := named(table, *_NAMES[:2])):
            self._share, self.column = self.column, counts[0]
        elif shares and self.column not in shares and _divisor(self.column) == 1:
            self._share = shares[0]
        name = squashed(self.column)
        counts_of = {
            part: [column for column in named(table, pattern) if content(table, column) == "number"]
            for part, pattern in _PARTS.items()
        }
        each = next((part for part, words in _EACH.items() if re.search(f"per({words})$", name)), None)
        if re.fullmatch(slurm.PER_NODE, name):
            each = "node"
        elif re.fullmatch("plangpu|gpu(request|limit)", name) and counts_of["worker"]:  # Alibaba's
            each = "worker"
        if each and counts_of[each]:
            self._factors = counts_of[each][:1]
        elif each:
            raise InputError(
                f"{table.source.path}: {self.column} counts the GPUs of one {each}, and no column counts a "
                f"job's {each}s. Pass --gpus-column '{self.column}*COLUMN', or '{self.column}*1'."
            )
        elif (parts := counts_of["worker"] + counts_of["node"]) and not _is_list(table, self.column):
            self._job.note(
                f"{self.column} was taken as the whole job's. If it is for each of {parts[0]}, pass "
                f"--gpus-column '{self.column}*{parts[0]}'."
            )

    def _formula(self) -> str:
        terms = [self.column, *filter(None, [self._share]), *self._factors]
        return " × ".join(
            f"{term} / {_divisor(term)}" if _divisor(term) > 1 and not self._as_given else term
            for term in terms
        )

    def __call__(self, table: Table) -> Array:
        """0 for a job that has none."""
        if _is_list(table, self.column):
            gpus = self._listed(table, self.column)
            if not self._job.options.gpus_column and self.column in named(table, *slurm.ALLOCATED):
                # Where GPUs are not tracked resources, only AllocGRES has them.
                for other in named(table, slurm.ALLOCATED[1]):
                    gpus = np.where(gpus > 0, gpus, self._listed(table, other))
        else:
            gpus = amounts_in(table, self.column)
            if not self._as_given:
                gpus = self._shared(table, gpus / _divisor(self.column)) * self._mig_shares(table)
        for factor in self._factors:
            if not table.find(factor) and re.fullmatch(r"\d*\.?\d+", factor):
                gpus = gpus * float(factor)
                continue
            applies = (gpus > 0) & ~cells_matching(table, self.column, "per_job:.*")
            holders = table.select(applies)
            holders.numbers(factor)  # refuses an empty cell, which would silently drop the job
            gpus[applies] *= amounts_in(holders, factor)
        return gpus

    def _shared(self, table: Table, gpus: Array) -> Array:
        if self._share is None:
            return gpus
        share = amounts_in(table, self._share) / _divisor(self._share)
        if (over := (share > 1) & (gpus > 0) & (np.ceil(share) != gpus)).any():
            raise table.error(
                int(over.argmax()),
                f"{self._share} is more than a whole GPU. Say how to count GPUs, as in "
                f"--gpus-column '{self.column}*{self._share}*0.01'.",
            )
        # A share above 1 is already the job's total.
        return np.where(share > 1, share, np.where(share > 0, np.maximum(gpus, 1) * share, gpus))

    def _mig_shares(self, table: Table) -> Array:
        shares = np.ones(len(table))
        for column in [] if self._share else named(table, "gpu(type|model|spec|name)?|mig(profile)?"):
            which, types = pd.factorize(table.text(column))
            shares = np.minimum(shares, np.array([slurm.mig_share(name) for name in types])[which])
        if (shares < 1).any():
            self._note_mig()
        return shares

    def _note_mig(self) -> None:
        self._job.note("A MIG instance counts as its share of a GPU's slices: 3g.20gb is 3/7 of one.")

    def _listed(self, table: Table, column: str) -> Array:
        which, cells = pd.factorize(table.text(column))
        if not self._numbers and (numbered := cells_matching(table, column, r"(\d+=\d+,?)+")).any():
            raise table.error(
                int(numbered.argmax()),
                f"{column} numbers its resources, and each cluster has its own numbers for GPUs. Look them "
                f"up with `sacctmgr show tres`, and pass them as in --gpus-column {column}=1001+1002.",
            )
        counts = [float(c) if c.isdecimal() else slurm.listed_gpus(c, self._numbers) for c in cells]
        gpus = np.array(counts, float)[which]
        if (bad := np.isnan(gpus)).any():
            raise table.error(
                int(bad.argmax()),
                f"{column} is {cells[which[bad.argmax()]][:60]!r}, whose GPUs cannot be counted. Write them "
                "like gres/gpu=4 or gpu:a100:4, or name a column of counts with --gpus-column.",
            )
        if any(slurm.mig_share(cell) < 1 for cell in cells):
            self._note_mig()
        return gpus


def _divisor(column: str) -> int:
    name = squashed(column)
    return 1000 if re.fullmatch(_MILLI, name) else 100 if re.fullmatch(_PERCENT, name) else 1


def _is_list(table: Table, column: str) -> bool:
    lists = named(table, *slurm.ALLOCATED, *slurm.REQUESTED)
    return column in lists or bool(cells_matching(table, column, r".*(=|gpu:).*").any())
