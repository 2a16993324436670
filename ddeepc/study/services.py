"""The processes behind `ddeepc serve`: started, watched and stopped together."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from ddeepc.errors import DeePCError
from ddeepc.study.stages import family, kill_all

HOST = "127.0.0.1"
_PATIENCE = 300  # seconds; a loaded machine is slow, but a dead process is noticed at once
_GRACE = 20  # seconds in which a run can undo its changes, or a server close its database


class Services:
    def __init__(self, logs: Path) -> None:
        self._logs = logs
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
            )

    def wait_for(self, name: str, ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + _PATIENCE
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
        for process in reversed(self._running.values()):
            members = family(process.pid)
            # Children first: the runner would kill a run before it has undone its changes.
            for group in (_children(process.pid), members[:1]):
                for member in group:
                    with suppress(psutil.Error):
                        member.terminate()
                _await(group)
            kill_all(members)
            process.wait()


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
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise DeePCError(
            f"Cannot listen on {HOST}:{port} ({os.strerror(error.errno or 0)}). "
            f"Stop the program that uses the port, or choose another with {flag}."
        ) from None


def fetch(url: str) -> Any:
    """Return the body of a loopback server's answer, or None if there is none."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(url, timeout=10) as answer:
        return answer.read()
    return None
