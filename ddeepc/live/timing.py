"""Keeping a period, spacing retries, and stopping when told to."""

import asyncio
import math
import signal
import time
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")
SLACK = 0.5  # of an interval; a tick that is later than this is skipped
FIRST_WAIT, LONGEST_WAIT = 0.25, 5.0  # s between tries to connect


class Timer:
    """Real time. The loop takes all its time from one of these, so that it can be simulated."""

    def now(self) -> float:
        """Return seconds since some fixed moment."""
        return time.monotonic()

    async def pause(self, seconds: float, stop: asyncio.Event) -> None:
        """Sleep for `seconds`, but not past `stop`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await stop.wait()


class Clock:
    """Numbered ticks on a fixed grid, so that lateness neither adds up nor is made up for.

    Parameters
    ----------
    interval : seconds between ticks
    timer : the source of time
    first : the number of the first tick, which is due now
    phase : if given, the first tick is due at this fraction of an interval of the system's time
        instead. Two processes can take turns that way.
    """

    def __init__(
        self, interval: float, timer: Timer, first: int = 0, phase: float | None = None
    ) -> None:
        wait = 0.0 if phase is None else (phase * interval - time.time()) % interval
        self.interval, self._timer = interval, timer
        self._origin = timer.now() + wait - first * interval
        self._next = first

    async def tick(self, stop: asyncio.Event) -> int | None:
        """Wait for the next tick that can still be met, and return its number; None on `stop`."""
        while True:
            position = (self._timer.now() - self._origin) / self.interval
            self._next = max(self._next, math.ceil(position - SLACK))
            await self._timer.pause((self._next - position) * self.interval, stop)
            if stop.is_set():
                return None
            # The wait itself may have run long, as on a machine that was suspended.
            if self._timer.now() - self._origin <= (self._next + SLACK) * self.interval:
                self._next += 1
                return self._next - 1

    def retry(self) -> None:
        """Offer the last tick again, if it can still be met by then."""
        self._next -= 1


class Backoff:
    """Waits between tries to connect, which double until a connection has lasted a while."""

    def __init__(self) -> None:
        self._wait = FIRST_WAIT

    def next_wait(self) -> float:
        """Return the seconds to wait before the next try."""
        wait, self._wait = self._wait, min(2 * self._wait or FIRST_WAIT, LONGEST_WAIT)
        return wait

    def connection_lasted(self, seconds: float) -> None:
        """Note that a connection broke after `seconds`. Unless that is brief, try again at once."""
        if seconds > LONGEST_WAIT:
            self._wait = 0.0


async def unless_stopped(work: Coroutine[Any, Any, T], stop: asyncio.Event) -> T | None:
    """Return the result of `work`, or cancel it and return None if `stop` comes first."""
    task, stopped = asyncio.create_task(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([task, stopped], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopped.cancel()
        task.cancel()
    await asyncio.wait([task])
    return None if task.cancelled() else task.result()


@contextmanager
def stop_on_signals() -> Iterator[asyncio.Event]:
    """Yield an event that Ctrl-C, Ctrl-Break, SIGTERM or a closed terminal sets."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGBREAK"):  # Windows: Ctrl-Break, or a closed console
        numbers.append(signal.SIGBREAK)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    # Not loop.add_signal_handler, which Windows lacks.
    before = {n: signal.signal(n, lambda *_: loop.call_soon_threadsafe(stop.set)) for n in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
