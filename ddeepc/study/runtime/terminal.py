"""What a flow shows in the terminal."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from ddeepc.errors import DeePCError

ANNOUNCEMENTS = "DDEEPC_ANNOUNCEMENTS"  # the variable that names the file which `serve` shows


def say(text: str) -> None:
    """Show a line of progress."""
    print(f"  {text}", flush=True)


def announce(text: str) -> None:
    """Show a decision or a failure in the terminal of the `ddeepc serve` that started this run."""
    if path := os.environ.get(ANNOUNCEMENTS):
        with suppress(OSError), Path(path).open("a", encoding="utf-8") as file:
            file.write(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}\n")


@contextmanager
def errors_as_messages() -> Iterator[None]:
    """End the process with one message, and no traceback, after a `DeePCError` or Ctrl-C."""
    try:
        yield
    except DeePCError as error:
        print(f"ddeepc: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("ddeepc: interrupted", file=sys.stderr)
        sys.exit(130)
