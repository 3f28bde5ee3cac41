"""Refuses a program that the machine has no memory for, from its problem's shape alone."""

import multiprocessing
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcenv import SetupError
from policies.scheduling.large_fleets import MOST_JOINT_ROWS, LargeProblem
from policies.scheduling.problem import Problem
from policies.uncertainty.sets import Box, WassersteinBall

_VARIABLE_BYTES = 1_000
"""With its share of the rows and terms, the solver's copies of them, and its factors."""
_POOL_BYTES = 60
"""For each site, service, config and slot, whether or not it has a variable."""
_JOINT_BYTES = 24
"""For each pair of the rows that tie a large fleet's sites together."""
_ENERGY_VARIABLES = 7  # for each site and slot
_HARMLESS_BYTES = 2**26
"""Far less than Python has taken already, so the machine is not asked."""


class ProgramSize(NamedTuple):
    variables: int
    bytes: int


class MemoryBudget(NamedTuple):
    bytes: float
    """What this process can count on for a program."""
    workers: int
    """How many processes share the machine's."""


def program_size(problem: Problem, whole: bool = False, merged: bool = False) -> ProgramSize:
    """An estimate. `whole` and `merged` are as for the planner's `Model`."""
    fleet, pools, slots, today = problem.fleet, problem.pools, problem.slots, problem.today
    offered = (pools.usable if whole else pools.efficient).sum(axis=(1, 2))
    launches = bool(fleet.start_price.any())
    if merged and problem.shift and not launches:
        typical = pools.frugal_gpus[pools.frugal.sum(axis=(1, 2)).argmax()]
        offered = np.where((pools.frugal_gpus == typical).all(axis=1), 1, offered)
    count = len(fleet.sites) * slots * (_ENERGY_VARIABLES + 2 * bool(problem.likely))
    count += offered.sum() * (slots * (1 + whole) + 2 * today * launches) + 2 * len(fleet.services) * slots
    for work, region in enumerate(problem.training):
        sites = fleet.class_allowed[:, work].sum()
        count += sites * slots * (1 + fleet.power_curve(work).shape[1] * (fleet.least_power_cap[work] < 1))
        queued = isinstance(region, Box) and problem.shift and (problem.state or problem.start.oldest_first)
        if not (queued or fleet.whole[work] or problem.windowed[work]):
            lanes = sites if isinstance(region, WassersteinBall) or not problem.shift else 1
            count += lanes * today * (3 + min(fleet.max_delay[work], today) * problem.shift)
    joint = (len(fleet.services) + len(fleet.classes)) * slots * isinstance(problem, LargeProblem)
    dense = _POOL_BYTES * pools.usable.size * slots + _JOINT_BYTES * joint**2 * (joint <= MOST_JOINT_ROWS)
    return ProgramSize(int(count), int(_VARIABLE_BYTES * count + dense))


def require_memory(problem: Problem, whole: bool = False, merged: bool = False) -> None:
    size = program_size(problem, whole, merged)
    if size.bytes <= _HARMLESS_BYTES or size.bytes <= (memory := memory_here()).bytes:
        return
    fleet, shared = problem.fleet, memory.workers > 1
    days = -(-int(problem.width.sum()) // fleet.slots)
    remedies = ["a lower --jobs"] * shared + ["fewer --test-days"] * (days > 2) + ["fewer sites or services"]
    raise SetupError(
        f"The program for {problem.briefing.day} is too large for this machine. It has about "
        f"{size.variables:,} variables, for {len(fleet.sites):,} sites, {len(fleet.services):,} services and "
        f"{problem.slots:,} slots, and would take about {size.bytes / 1e9:.2f} GB. There are "
        f"{memory.bytes / 1e9:.2f} GB{f' for each of {memory.workers} workers' * shared}. "
        f"Use {', '.join(remedies)}, or longer slots."
    )


def memory_here(root: Path = Path("/")) -> MemoryBudget:
    """The least of the machine's memory, its container's limit and the process's own. Unknown is infinite."""
    shared, own, in_use, workers = _container_bytes(root), np.inf, (0, 0), _workers(root)
    with suppress(AttributeError, ImportError, OSError, ValueError):  # each system lacks some of these
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        shared = min(shared, page * os.sysconf("SC_PHYS_PAGES"))
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            own = limit
        mapped, resident = (root / "proc/self/statm").read_text().split()[:2]
        in_use = page * int(mapped), page * int(resident)
    return MemoryBudget(max(min(own - in_use[0], shared / workers - in_use[1]), 0), workers)


def _container_bytes(root: Path) -> float:
    """The lowest limit on this process's control group and those around it, in either version of them."""
    limits = [np.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        inner = Path(group.lstrip("/"))
        texts = (_text(root / "sys/fs/cgroup" / folder / one / name) for one in (inner, *inner.parents))
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _workers(root: Path) -> int:
    """This worker and the others that its run has started. A policy is not told of `--jobs`."""
    parent = multiprocessing.parent_process()
    if parent is None:
        return 1
    command = _text(root / "proc/self/cmdline").split("\0")[:3]
    return max(
        1,
        sum(
            _text(one / "stat").rpartition(")")[2].split()[1:2] == [str(parent.pid)]
            and _text(one / "cmdline").split("\0")[:3] == command
            for one in root.glob("proc/[0-9]*")
        ),
    )


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace").strip()
    except OSError:
        return ""
