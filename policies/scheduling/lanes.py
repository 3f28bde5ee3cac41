"""A class's timetable at a group of sites: which share of each arrival runs when, and the GPUs that needs."""

from dataclasses import dataclass, field

import numpy as np

from dcenv import Array
from policies.scheduling.coverage import Cover, Routing
from policies.scheduling.program import Program, Solution
from policies.scheduling.windows import Windows


@dataclass(eq=False)
class Lane:
    work: int
    sites: Array
    need: Array  # slot: variables
    short: Array  # slot: variables, for the GPUs that are needed and cannot be had
    supply: Array  # slot: rows
    arrival: Array  # slot, delay
    expected: Array  # arrival slot: GPUs
    settled: Array = field(init=False)
    """The shares by slot and delay, once they are fixed."""

    def shares(self, solution: Solution) -> Array:
        raise NotImplementedError

    def carried(self) -> tuple[Array, Array]:
        """Variables, by slot on their first axis, and the work that each is expected to bring."""
        raise NotImplementedError

    def tighten(self, solution: Solution) -> bool:
        return False

    def settle(self, program: Program, solution: Solution, share: Array) -> bool:
        """Fix these shares and exactly the GPUs that they need. True if the solution has others."""
        raise NotImplementedError


@dataclass(eq=False)
class ShareLane(Lane):
    """Has a variable for each share."""

    routing: Routing
    cover: Cover

    def shares(self, solution: Solution) -> Array:
        return solution[self.routing.share]

    def carried(self) -> tuple[Array, Array]:
        return self.routing.share, self.expected[self.arrival]

    def tighten(self, solution: Solution) -> bool:
        return self.cover.tighten(solution)

    def settle(self, program: Program, solution: Solution, share: Array) -> bool:
        self.settled, need, changed = share, self.cover.least_need(share, solution[self.need]), False
        for variables, values in ((self.routing.share, share), (self.need, need)):
            changed |= not np.allclose(solution[variables], values, rtol=1e-11, atol=1e-11)
            program.fix(variables, values)
        program.fix(self.cover.working, 0)
        return changed


@dataclass(eq=False)
class WindowLane(Lane):
    windows: Windows

    def shares(self, solution: Solution) -> Array:
        return self.windows.shares(solution)

    def carried(self) -> tuple[Array, Array]:
        return self.windows.by_slot, self.windows.total(self.expected)

    def settle(self, program: Program, solution: Solution, share: Array) -> bool:
        self.settled = share
        program.fix(self.windows.variables, solution[self.windows.variables])
        program.fix(self.need, self.windows.least_need(share))
        return True
