"""The processes behind `ddeepc serve`: started, watched and stopped together."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from ddeepc.errors import DeePCError
from ddeepc.study.runtime.loopback import HOST, START_TIMEOUT
from ddeepc.study.serve.processes import kill_all, process_tree
from ddeepc.study.serve.reproduction import LOCK, STOP

_GRACE = 20  # seconds in which a run can undo its changes, or a server close its database


class Services:
    """Child processes, each with a log in the folder `logs`."""

    def __init__(self, logs: Path) -> None:
        self._logs = logs
        STOP.unlink(missing_ok=True)
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, words: list[str], env: dict[str, str]) -> None:
        """Run `python -m words`, with its output in a file."""
        with (self._logs / f"{name}.log").open("w") as output:
            self._running[name] = subprocess.Popen(
                [sys.executable, "-m", *words],
                env=os.environ | env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C reaches us alone, and we stop them in order
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )

    def wait_for(self, name: str, ready: Callable[[], object]) -> None:
        """Wait until `ready()`; fail if a process ends first."""
        deadline = time.monotonic() + START_TIMEOUT
        while not ready():
            if time.monotonic() > deadline:
                raise DeePCError(f"{name} does not answer; {self._logs / name}.log may say why.")
            self.watch()

    def watch(self) -> None:
        """Wait a moment; fail if a process has ended."""
        time.sleep(0.2)
        for name, process in self._running.items():
            if process.poll() is not None:
                log = self._logs / f"{name}.log"
                last = "".join(log.read_text(errors="replace").strip().splitlines()[-1:])
                raise DeePCError(f"{name} has stopped ({last}). {log} says more.")

    def stop(self) -> None:
        """Stop the last first, so that a run can still tell the server how it ended."""
        STOP.touch()
        with suppress(Timeout), FileLock(LOCK, _GRACE):
            pass  # a run holds that until its changes are undone
        for process in reversed(self._running.values()):
            members = process_tree(process.pid)
            # Children first: the runner would kill a run before it has undone its changes.
            for group in (_children(process.pid), members[:1]):
                for member in group:
                    with suppress(psutil.Error):
                        member.terminate()
                _await(group)
            kill_all(members)
            process.wait()
        STOP.unlink(missing_ok=True)


def _children(pid: int) -> list[psutil.Process]:
    try:
        return psutil.Process(pid).children()
    except psutil.Error:
        return []


def _await(processes: list[psutil.Process]) -> None:
    deadline = time.monotonic() + _GRACE
    for process in processes:
        with suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.05)


def require_free(port: int, flag: str) -> None:
    """Refuse a port that is taken. `flag` is the option that chooses another."""
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise DeePCError(
            f"Cannot listen on {HOST}:{port} ({os.strerror(error.errno or 0)}). "
            f"Stop the program that uses the port, or choose another with {flag}."
        ) from None
