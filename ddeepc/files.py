"""Writing files so that no failure leaves half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ddeepc.errors import DeePCError

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_write(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error."""
    target = Path(path)
    # The suffix stays last because libraries choose a format by it.
    scratch = target.parent / f".{target.stem}.{os.urandom(4).hex()}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise DeePCError(
            f"Cannot write {target}: {error.strerror or error}. Choose a path that can be written."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
