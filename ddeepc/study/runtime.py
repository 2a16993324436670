"""Running flows and their tasks: here, in worker processes, or on a Dask cluster.

Import this after `environment.prepare()`.
"""

import gc
import os
import sys
from collections.abc import Callable
from functools import partial, update_wrapper
from importlib.util import find_spec
from typing import Any, TypeVar

from prefect import Flow, Task, context
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import get_client
from prefect.futures import PrefectFuture
from prefect.settings import PREFECT_API_URL
from prefect.task_runners import ThreadPoolTaskRunner

from ddeepc.errors import DeePCError, missing_extra
from ddeepc.study.params import load_params
from ddeepc.study.server import shared_server
from ddeepc.study.workers import Workers

T = TypeVar("T")


def launch(flow: Flow, *arguments: Any, fan_out: bool = False) -> None:
    """Run `flow` as a command: check params.yaml first, and end an error with one message.

    With `fan_out`, what the flow submits goes to worker processes or to the Dask cluster.
    """
    try:
        scheduler = load_params().dask_scheduler
        if fan_out:
            flow = flow.with_options(task_runner=_dask(scheduler) if scheduler else _Processes())
        _connect()
        flow(*arguments)
    except DeePCError as error:
        print(f"ddeepc: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("ddeepc: interrupted", file=sys.stderr)
        sys.exit(130)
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


def submit(label: str, work: Callable[..., T], *arguments: Any) -> PrefectFuture[T]:
    """Start `work` as a task on a worker, which may share no folder with this process.

    So `work` is a function of the ddeepc package that takes and returns values.
    """
    runner = getattr(context.FlowRunContext.get(), "task_runner", None)
    if isinstance(runner, _Processes):
        work = update_wrapper(partial(runner.workers.run, work), work)
    return _task(label, work).submit(partial(work, *arguments))


def call(label: str, work: Callable[..., T], *arguments: Any) -> T:
    """Run `work` as a task in this process, where it may use files and MLflow."""
    return _task(label, work)(partial(work, *arguments))


def say(text: str) -> None:
    """Show progress."""
    print(f"  {text}", flush=True)


def _task(label: str, work: Callable[..., T]) -> Any:
    # Bound arguments keep Prefect from searching every array for futures. Its own `quote` would
    # too, but gains a level of nesting when it is pickled for a Dask worker.
    def run(bound: Callable[[], T]) -> T:
        return bound()

    return Task(
        run,
        name=work.__name__,
        description=work.__doc__,
        task_run_name=label.replace("{", "{{").replace("}", "}}"),
        cache_policy=NO_CACHE,  # DVC alone decides what is stale
        persist_result=False,
        retries=1,
        retry_condition_fn=_worth_retrying,
    )


def _worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
    return not isinstance(state.data, DeePCError)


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
