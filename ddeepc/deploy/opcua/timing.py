"""Keeping a period, and stopping when told to."""

import asyncio
import math
import signal
import time
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")
SLACK = 0.5  # of an interval; a tick that is later than this is skipped


class Clock:
    """Numbered ticks on a fixed grid, so that lateness neither adds up nor is made up for.

    Tick `first` is due now or, given a `phase`, at that fraction of an interval of the system's
    time. Two processes can take turns that way.
    """

    def __init__(self, interval: float, first: int = 0, phase: float | None = None) -> None:
        wait = 0.0 if phase is None else (phase * interval - time.time()) % interval
        self.interval = interval
        self._origin = time.monotonic() + wait - first * interval
        self._next = first

    async def tick(self, stop: asyncio.Event) -> int | None:
        """Wait for the next tick that can still be met, and return its number; None on `stop`."""
        while True:
            position = (time.monotonic() - self._origin) / self.interval
            self._next = max(self._next, math.ceil(position - SLACK))
            await pause((self._next - position) * self.interval, stop)
            if stop.is_set():
                return None
            # The wait itself may have run long, as on a machine that was suspended.
            if time.monotonic() - self._origin <= (self._next + SLACK) * self.interval:
                self._next += 1
                return self._next - 1


async def pause(seconds: float, stop: asyncio.Event) -> None:
    """Sleep, but not past `stop`."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await stop.wait()


async def unless_stopped(work: Coroutine[Any, Any, T], stop: asyncio.Event) -> T | None:
    """Return the result of `work`, or cancel it and return None if `stop` comes first."""
    task, stopped = asyncio.create_task(work), asyncio.create_task(stop.wait())
    await asyncio.wait([task, stopped], return_when=asyncio.FIRST_COMPLETED)
    stopped.cancel()
    task.cancel()
    await asyncio.wait([task])
    return None if task.cancelled() else task.result()


@contextmanager
def stop_on_signals() -> Iterator[asyncio.Event]:
    """Yield an event that Ctrl-C, SIGTERM or a closed terminal sets."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    # Not loop.add_signal_handler, which Windows lacks.
    before = {n: signal.signal(n, lambda *_: loop.call_soon_threadsafe(stop.set)) for n in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
