"""What a flow shows in the terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ddeepc.errors import DeePCError


def say(text: str) -> None:
    """Show a line of progress."""
    print(f"  {text}", flush=True)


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
