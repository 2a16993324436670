"""Running a flow as a command. Import this after `environment.prepare()`."""

import gc
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from prefect import Flow, context
from prefect.client.orchestration import get_client
from prefect.settings import PREFECT_API_URL
from prefect.task_runners import ThreadPoolTaskRunner

from ddeepc.errors import DeePCError, missing_extra
from ddeepc.study.runtime.server import shared_server
from ddeepc.study.runtime.terminal import errors_as_messages, say
from ddeepc.study.runtime.workers import Workers
from ddeepc.study.shared.layout import LAYOUT, UPGRADE, layout_of
from ddeepc.study.shared.params import load_params


def launch(flow: Flow, *arguments: Any, fan_out: bool = False) -> None:
    """Run `flow(*arguments)` as a command: check params.yaml, and end an error with one message.

    With `fan_out`, what the flow submits goes to worker processes or to the Dask cluster.
    """
    try:
        with errors_as_messages():
            scheduler = load_params().dask_scheduler
            if layout_of(Path()) < LAYOUT:
                say(f"An older ddeepc made this workspace. Run `{UPGRADE}`.")
            if fan_out:
                runner = _dask(scheduler) if scheduler else _Processes()
                flow = flow.with_options(task_runner=runner)
            _connect()
            flow(*arguments)
    finally:
        gc.freeze()  # spares the exit a second of collecting Prefect's and MLflow's objects


class _Processes(ThreadPoolTaskRunner):
    """Prefect's side of each task runs in a thread, and its work in a process of `workers`.

    Prefect's own process pool imports Prefect in every worker, which takes seconds a stage.
    """

    def __init__(self, workers: Workers | None = None) -> None:
        self.workers = workers or Workers()
        super().__init__(max_workers=self.workers.count)

    def duplicate(self) -> "_Processes":
        return _Processes(self.workers)

    def __exit__(self, *error: Any) -> None:
        # After a failure, a worker may be minutes from the end of a task that nobody awaits.
        self.workers.stop()
        super().__exit__(*error)


def _connect() -> None:
    url = PREFECT_API_URL.value()
    if not url:
        os.environ["PREFECT_API_URL"] = shared_server()
        # Prefect's own threads see only the global settings, and would each start a server.
        context.GLOBAL_SETTINGS_CONTEXT = context.root_settings_context()
        return
    with get_client(sync_client=True) as client:
        if fault := client.api_healthcheck():
            raise DeePCError(
                f"No Prefect server answers at {url} ({fault}). Start it, or unset PREFECT_API_URL."
            )


def _dask(address: str) -> Any:
    if not find_spec("prefect_dask"):
        raise missing_extra("prefect-dask", "dask")
    from distributed import Client
    from prefect_dask import DaskTaskRunner

    try:
        Client(address, timeout=10).close()
    except (OSError, ValueError) as error:
        raise DeePCError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Start one, or set dask_scheduler to null in params.yaml."
        ) from None
    return DaskTaskRunner(address=address)
