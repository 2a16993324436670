"""Stopping a process together with all that it started."""

from contextlib import suppress

import psutil


def process_tree(pid: int) -> list[psutil.Process]:
    """Return a process and all that descend from it."""
    try:
        head = psutil.Process(pid)
        return [head, *head.children(recursive=True)]
    except psutil.Error:
        return []


def kill_all(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
