"""Output that may block, such as a paused terminal or a hung disk, kept away from the samples."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Spool(Generic[T]):
    """Hands items to `write` in order, on a thread that the process does not wait for.

    Parameters
    ----------
    write : takes an item, and how many were dropped just before it
    backlog : the most items that may wait; beyond that the oldest are dropped
    """

    def __init__(self, write: Callable[[T, int], None], backlog: int) -> None:
        self._write, self._items = write, deque[T](maxlen=backlog)
        self._changed = threading.Condition()
        self._dropped = self._written = 0
        self._closing = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def put(self, item: T) -> None:
        with self._changed:
            self._dropped += len(self._items) == self._items.maxlen
            self._items.append(item)
            self._changed.notify()

    def close(self, patience: float) -> bool:
        """Say whether all got written. Give up when an item takes over `patience` seconds."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        written = -1
        while self._thread.is_alive() and written != self._written:
            written = self._written
            self._thread.join(patience)
        return not (self._thread.is_alive() or self._items)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._closing)
                if not self._items:
                    return
                item, dropped, self._dropped = self._items.popleft(), self._dropped, 0
            self._write(item, dropped)
            self._written += 1
