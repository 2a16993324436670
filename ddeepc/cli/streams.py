"""Standard output and error that cannot end a command halfway, nor hold up a live loop."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from ddeepc.live.spool import Spool
from ddeepc.phrases import counted

_BACKLOG, _PATIENCE = 1000, 1.0  # lines that wait for a blocked stream, and seconds at the end


class _Tolerant:
    """A stream that escapes what its encoding lacks, and falls silent when it cannot be written."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None
        self.spool: Spool[tuple[_Tolerant, str]] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if self.spool:
            self.spool.put((self, text))
            return len(text)
        with self._silenced_by_errors():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(self._encoded(text).decode(self._stream.encoding))
        return len(text)

    def flush(self) -> None:
        with self._silenced_by_errors():
            self._stream.flush()

    def write_unbuffered(self, text: str) -> None:
        """Write past the buffer. A thread that blocked in it would keep Python from exiting."""
        raw: Any = getattr(self._stream.buffer, "raw", self._stream.buffer)
        left = self._encoded(text.replace("\n", os.linesep))
        with self._silenced_by_errors():
            while left:
                if (written := raw.write(left)) is None:  # a full pipe that is set not to block
                    time.sleep(0.05)
                left = left[written or 0 :]

    def _encoded(self, text: str) -> bytes:
        return text.encode(self._stream.encoding, "backslashreplace")

    @contextmanager
    def _silenced_by_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            # Or Python would fail again on what is left in the buffer when it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


@contextmanager
def tolerant_streams() -> Iterator[list[OSError]]:
    """Let the block finish its work whatever becomes of its words.

    The list then holds what went wrong with standard output, unless its reader simply left.
    """
    failures: list[OSError] = []
    if sys.stdout is None or sys.stderr is None:  # a service without streams
        yield failures
        return
    out, err = _Tolerant(sys.stdout), _Tolerant(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield failures
        finally:
            out.flush()
            for spool in filter(None, {out.spool, err.spool}):
                spool.close(_PATIENCE)
    if out.failure and not isinstance(out.failure, BrokenPipeError):
        failures.append(out.failure)


def stop_blocking() -> None:
    """Until the end of `tolerant_streams`, let no write to the two streams wait for its reader."""
    if hasattr(signal, "SIGTTOU"):  # by which a terminal can stop a background job that prints
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    spools: dict[tuple[int, int], Spool[tuple[_Tolerant, str]]] = {}
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, _Tolerant):
            with suppress(OSError):  # a stream in memory has no file, and never blocks
                file = os.fstat(stream.fileno())
                stream.flush()
                # Two streams to one file share a spool, which keeps their lines in order.
                key = file.st_dev, file.st_ino
                stream.spool = spools[key] = spools.get(key) or Spool(_write, _BACKLOG)


def _write(item: tuple[_Tolerant, str], dropped: int) -> None:
    stream, text = item
    if dropped:
        text = f"({counted(dropped, 'line')} dropped while this output was blocked.)\n{text}"
    stream.write_unbuffered(text)
