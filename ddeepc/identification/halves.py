"""Sharing work between two cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")


def in_halves(work: Callable[[int, slice], T], count: int) -> list[T]:
    """Return `work(half, items)` for both halves of `count` items, which run side by side.

    It is always two, so that results do not depend on how many cores a machine has.
    """
    if count < 2:
        return [work(0, slice(0, count))]
    # A new thread each time, since a kept one would be missing in a forked worker.
    with ThreadPoolExecutor(1) as other:
        second = other.submit(copy_context().run, work, 1, slice(count // 2, count))
        return [work(0, slice(0, count // 2)), second.result()]
