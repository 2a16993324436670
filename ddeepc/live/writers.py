"""Keeping two writers from one actuator. Each would add its moves to the other's."""

import hashlib
import math
import os
import sys
import tempfile
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.live.mapping import ENABLE, NodeMap

_REMEDY = "Stop the other one, or leave --write out. To change over between two, map loop.enable."
_NOTICEABLE = 0.005  # of an input's range; a PLC may round a command by less
_TIMES, _WRITES = 3, 20  # overwritten so often in so many writes, it is no operator's single change
# After so many writes in a row have stood, this loop was there first. One that was rounded counts
# for a tenth, since it may also be another loop's, on a quiet plant.
_ESTABLISHED = 10


def claim(places: Mapping[str, str], mapping: NodeMap) -> ExitStack:
    """Lock each input's node against this computer's other loops, until the stack is closed.

    Loops that have switches of their own for an input are meant to take turns, and may share it.
    """
    switches = {**mapping.nodes, **mapping.fixed}
    with ExitStack() as locks:
        for name in (name for name in mapping.inputs if not mapping.fixed.get(f"{name}.manual")):
            key = repr((places[name], switches.get(ENABLE), switches.get(f"{name}.manual")))
            file = f"ddeepc-{hashlib.sha256(key.encode()).hexdigest()[:32]}.lock"
            if not _lock(Path(tempfile.gettempdir(), file), locks):
                raise DeePCError(
                    f"There is another writer: a loop on this computer writes {name}. {_REMEDY}"
                )
        return locks.pop_all()


def _lock(path: Path, locks: ExitStack) -> bool:
    """Return False if another process holds `path`. Where locks fail, `Overwrites` remains."""
    with suppress(OSError):
        # Linux lets nobody open another user's file in /tmp with O_CREAT.
        handle = os.open(path, os.O_RDONLY | (0 if path.exists() else os.O_CREAT), 0o644)
        locks.callback(os.close, handle)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
    return True


class Overwrites:
    """Notices a writer anywhere, by what one input's node holds a period after each write."""

    def __init__(self, name: str, span: float) -> None:
        self._name, self._noticeable = name, _NOTICEABLE * span
        self._overwritten: deque[bool] = deque(maxlen=_WRITES)
        self._found, self._written = math.nan, math.nan
        self._contested: deque[bool] = deque(maxlen=_ESTABLISHED)
        self._stood = 0.0

    @property
    def alarm(self) -> str | None:
        if sum(self._overwritten) < _TIMES:
            return None
        return (
            f"There is another writer: something keeps overwriting {self._name}. If it is another "
            f"loop, stop one. If it is the PLC, map {self._name}.manual or {ENABLE}."
        )

    def wrote(self, command: float) -> None:
        self._written = command

    def observe(self, value: float) -> None:
        """Take what the node holds. A loop that has come second gives way, with an error."""
        before, written, self._found, self._written = self._found, self._written, value, math.nan
        self._overwritten.append(abs(value - written) > self._noticeable)
        if math.isnan(value - written) or self._stood >= _ESTABLISHED:
            return
        self._stood = (self._stood + (1 if value == written else 0.1)) * (not self._overwritten[-1])
        # A PLC that clamps, slows or undoes a command leaves the node between these two.
        beyond = max(value - max(before, written), min(before, written) - value)
        self._contested.append(beyond > self._noticeable)
        if sum(self._contested) >= _TIMES:
            raise DeePCError(
                f"There is another writer: something else is moving {self._name}, so this loop "
                f"has stopped. {_REMEDY}"
            )
