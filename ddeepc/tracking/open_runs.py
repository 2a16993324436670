"""Runs that are in progress. None stays RUNNING once its process has ended.

A process lists its runs in a file of the workspace, and holds a lock beside it. The system frees
the lock even after SIGKILL, so the next process can tell an abandoned list from one in use.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout
from mlflow.entities import DatasetInput

from ddeepc.errors import DeePCError
from ddeepc.tracking.runs import active_run, create_run, log_datasets, log_params
from ddeepc.tracking.store import open_store
from ddeepc.tracking.workspace import find_workspace


class OpenRuns:
    """Starts runs. Those still RUNNING when the `with` block ends are marked KILLED."""

    def __enter__(self) -> Self:
        close_abandoned_runs()
        _folder().mkdir(parents=True, exist_ok=True)
        self._list = _folder() / f"{os.urandom(8).hex()}.runs"
        self._lock = _lock_of(self._list)
        self._lock.acquire()
        self._list.touch()
        return self

    def __exit__(self, *error: object) -> None:
        self._lock.release()
        # A failed store must not hide why the block ended. The list stays, for the next process.
        with suppress(DeePCError):
            close_abandoned_runs()

    def start(
        self,
        name: str,
        facts: Mapping[str, Any],
        datasets: Sequence[DatasetInput],
        tags: Mapping[str, str],
    ) -> str:
        """Return the id of a new run, which has `facts` as its first parameters."""
        with open_store() as client:
            run_id = create_run(client, name, tags)
            with self._list.open("a") as listed:
                listed.write(f"{run_id}\n")
            log_params(client, run_id, facts)
            log_datasets(client, run_id, datasets)
        return run_id


def end_run(run_id: str, error: str | None = None) -> None:
    """Mark a run that is in progress FINISHED, or FAILED with the `error`."""
    with open_store() as client:
        if (run := active_run(client, run_id)) and run.info.status == "RUNNING":
            if error:
                client.set_tag(run_id, "error", error[:2000])
            client.set_terminated(run_id, "FAILED" if error else "FINISHED")


@contextmanager
def failing_on_error(run_id: str, *killed: type[Exception]) -> Iterator[None]:
    """Mark the run FAILED if the block raises an error, other than those that mean `killed`."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, killed):
            with suppress(DeePCError):
                end_run(run_id, f"{type(error).__name__}: {error}")
        raise


def close_abandoned_runs() -> None:
    """Mark as KILLED each run that a process of this workspace has left RUNNING."""
    for listed in _folder().glob("*.runs"):
        lock = _lock_of(listed)
        with suppress(Timeout, FileNotFoundError), lock.acquire(blocking=False):
            run_ids = listed.read_text().split()
            with open_store() as client:
                for run_id in run_ids:
                    if (run := active_run(client, run_id)) and run.info.status == "RUNNING":
                        # Its last sign of life, since it may have been killed days ago.
                        points = client.get_metric_history(run_id, "train_loss")
                        last = max(
                            (point.timestamp for point in points), default=run.info.start_time
                        )
                        client.set_terminated(run_id, "KILLED", last)
            listed.unlink()
        if not listed.exists():
            with suppress(OSError):
                Path(lock.lock_file).unlink()


def _folder() -> Path:
    return find_workspace() / ".dvc/tmp/open-runs"


def _lock_of(listed: Path) -> FileLock:
    return FileLock(listed.with_suffix(".lock"))
