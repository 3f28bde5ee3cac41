"""Steps the episodes of a batch on several threads. None reads another, so the numbers are the same."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from numbers import Integral
from typing import Generic, TypeVar

from dcenv.model.errors import InputError

T = TypeVar("T")
_MOST = 256


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST, "dcenv")


def check_threads(threads: object) -> None:
    if not isinstance(threads, Integral) or not 1 <= int(threads) <= _MOST:
        raise InputError(f"threads is {threads!r}; it must be a whole number from 1 to {_MOST}.")


class Threads(Generic[T]):
    """Gives each thread an equal part of `count` episodes, and working space from `make_space`."""

    def __init__(self, count: int, threads: int, make_space: Callable[[], T]) -> None:
        check_threads(threads)
        ends = sorted({count * part // threads for part in range(threads + 1)})
        self.parts = [(first, stop, make_space()) for first, stop in pairwise(ends)]

    def run(self, work: Callable[[int, int, T], None]) -> None:
        """Call `work(first, stop, space)` for every part, and wait for all."""
        if len(self.parts) == 1:
            return work(*self.parts[0])
        others = [_helpers(os.getpid()).submit(work, *part) for part in self.parts[1:]]
        try:
            work(*self.parts[0])
        finally:
            for one in others:
                one.result()
