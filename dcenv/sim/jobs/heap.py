"""A binary heap of records with a `key` and a `job`, the lowest first. Kernels cannot allocate a list."""

from dcenv.model.arrays import Array
from dcenv.sim.compiled import outlined_kernel


@outlined_kernel
def push(heap: Array, size: int, key: float, job: int) -> int:
    """Add an entry to the first `size`, and return their new number."""
    at = size
    while at > 0:
        above = heap[(at - 1) >> 1]
        if above.key < key or (above.key == key and above.job <= job):
            break
        heap[at].key, heap[at].job = above.key, above.job
        at = (at - 1) >> 1
    heap[at].key, heap[at].job = key, job
    return size + 1


@outlined_kernel
def pop(heap: Array, size: int) -> tuple[float, int]:
    """Take out the lowest of the first `size` entries, which leaves one fewer."""
    lowest, size = (heap[0].key, heap[0].job), size - 1
    key, job, at = heap[size].key, heap[size].job, 0
    while 2 * at + 1 < size:
        below = 2 * at + 1
        left, right = heap[below], heap[min(below + 1, size - 1)]
        below += right.key < left.key or (right.key == left.key and right.job < left.job)
        if key < heap[below].key or (key == heap[below].key and job <= heap[below].job):
            break
        heap[at].key, heap[at].job = heap[below].key, heap[below].job
        at = below
    heap[at].key, heap[at].job = key, job
    return lowest
