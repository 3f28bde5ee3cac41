"""The jobs that wait in a slot, as the leaves of a binary tree. A node has the least of those below it.

So the next job that might fit is found without a walk past all those that cannot.
"""

import math

from dcenv.model.arrays import Array
from dcenv.sim.compiled import outlined_kernel

NONE = -1


@outlined_kernel
def clear(tree: Array, places: int) -> int:
    """Empty a tree for so many places. Returns its number of leaves, which is also the first one's node."""
    leaves = 1
    while leaves < places:
        leaves *= 2
    for node in range(2 * leaves):
        one = tree[node]
        one.gpus = one.overdue_gpus = one.limited_gpus = one.asks_s = math.inf
    return leaves


@outlined_kernel
def put(tree: Array, node: int, gpus: float, overdue: bool, asks_s: float) -> None:
    """Set a leaf, from a job's GPUs and what is left of its limit. Infinite GPUs leave it empty."""
    overdue_gpus, limited_gpus = gpus if overdue else math.inf, gpus if asks_s < math.inf else math.inf
    while node > 0:
        one, other = tree[node], tree[node ^ 1]
        same_gpus = one.gpus == gpus and one.overdue_gpus == overdue_gpus and one.limited_gpus == limited_gpus
        if same_gpus and one.asks_s == asks_s:
            return
        one.gpus, one.overdue_gpus, one.limited_gpus, one.asks_s = gpus, overdue_gpus, limited_gpus, asks_s
        gpus, overdue_gpus = min(gpus, other.gpus), min(overdue_gpus, other.overdue_gpus)
        limited_gpus, asks_s = min(limited_gpus, other.limited_gpus), min(asks_s, other.asks_s)
        node >>= 1


@outlined_kernel
def find(
    tree: Array,
    node: int,
    stop: int,
    gpus: float,
    overdue_gpus: float,
    limited_gpus: float,
    brief_gpus: float,
    brief_s: float,
) -> int:
    """The first leaf from `node` up to `stop` with a job that is small enough, or NONE.

    Any job is, up to `gpus`; one that is overdue, up to `overdue_gpus`; one with a limit, up to
    `limited_gpus`; and one that asks for no more than `brief_s`, up to `brief_gpus`.
    """
    height = 0
    while node << height < stop:
        one = tree[node]
        small = one.gpus <= gpus or one.overdue_gpus <= overdue_gpus or one.limited_gpus <= limited_gpus
        if small or (one.limited_gpus <= brief_gpus and one.asks_s <= brief_s):
            if height == 0:
                return node
            node, height = 2 * node, height - 1
        else:
            node += 1
            while node & 1 == 0:
                node, height = node >> 1, height + 1
    return NONE
