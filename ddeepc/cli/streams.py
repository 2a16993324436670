"""Standard output and error that cannot end a command halfway."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO


class _Tolerant:
    """A stream that escapes what its encoding lacks, and falls silent when it cannot be written."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._silenced_by_errors():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                encoding = self._stream.encoding
                self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._silenced_by_errors():
            self._stream.flush()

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
    if out.failure and not isinstance(out.failure, BrokenPipeError):
        failures.append(out.failure)
