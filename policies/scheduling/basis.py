"""A simplex basis, carried from one plan of a day to the next."""

import numpy as np

from dcenv import Array
from policies.scheduling.program import Program

LOWER, BASIC, UPPER = range(3)
Statuses = tuple[Array, Array]
"""Of each variable, and of each row."""


class Basis:
    """Empty at first. Each plan that is given it starts from the last one's optimum, and leaves its own.

    Two plans of a day state the same blocks of variables and rows. The later one's lack the first slots, so
    blocks are matched from their ends. A poor match costs time, and never optimality.
    """

    def __init__(self) -> None:
        self._blocks: list[list[Array]] = []

    @property
    def known(self) -> bool:
        return bool(self._blocks)

    def keep(self, program: Program, columns: Array, rows: Array) -> None:
        """Take the status of each variable and row. One that is absent counts as fixed at zero, or slack."""
        self._blocks = [
            [status.take(block) for block in blocks]
            for blocks, status in (
                (program.variable_blocks, np.append(columns, LOWER)),
                (program.row_blocks, np.append(rows, BASIC)),
            )
        ]

    def statuses(self, program: Program) -> Statuses | None:
        """The status of each of the program's variables and rows, if it has the blocks of the last."""
        blocks = [program.variable_blocks, program.row_blocks]
        if _outline(blocks) != _outline(self._blocks):
            return None
        statuses = np.full(len(program.cost) + 1, LOWER), np.full(len(program.row_lower) + 1, BASIC)
        for status, new_blocks, old_blocks in zip(statuses, blocks, self._blocks, strict=True):
            for new, old in zip(new_blocks, old_blocks, strict=True):
                if new.size and old.size:
                    ends = tuple([slice(-size, None) for size in map(min, new.shape, old.shape)])
                    status[new[ends]] = old[ends]
        return statuses[0][:-1], statuses[1][:-1]  # the last took what is absent


def _outline(blocks: list[list[Array]]) -> list[list[int]]:
    return [[block.ndim for block in kind] for kind in blocks]
