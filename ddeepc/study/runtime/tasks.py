"""A stage's work as Prefect tasks. Outside a flow it runs at once, and needs no server."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial, update_wrapper
from typing import Any, TypeVar

from ddeepc.errors import DeePCError
from ddeepc.study.runtime.workers import Workers

T = TypeVar("T")


def call(label: str, work: Callable[..., T], *arguments: Any) -> T:
    """Return `work(*arguments)`, run as a task in this process, where it may use files."""
    if not _flow_run():
        return work(*arguments)
    return _task(label, work)(partial(work, *arguments))


def submit(label: str, work: Callable[..., Any], *arguments: Any) -> Any:
    """Start `work(*arguments)` as a task on a worker, and return a future with `result()`.

    The worker may share no folder with this process, so `work` is an importable function that
    takes and returns values.
    """
    if not (flow_run := _flow_run()):
        future: Future[Any] = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future
    if isinstance(workers := getattr(flow_run.task_runner, "workers", None), Workers):
        work = update_wrapper(partial(workers.run, work), work)
    return _task(label, work).submit(partial(work, *arguments))


def as_completed(futures: Iterable[Any]) -> Iterator[Any]:
    """Yield the futures of `submit` as they end."""
    if not _flow_run():
        return iter(futures)
    import prefect.futures

    return prefect.futures.as_completed(list(futures))


def publish(content: str | list[dict[str, Any]], key: str, description: str) -> None:
    """Put Markdown, or the rows of a table, under the flow run's Artifacts."""
    if _flow_run():
        from prefect.artifacts import create_markdown_artifact, create_table_artifact

        if isinstance(content, str):
            create_markdown_artifact(content, key=key, description=description)
        else:
            create_table_artifact(content, key=key, description=description)


def _flow_run() -> Any:
    # Prefect takes seconds to import, and no flow can be running before it is imported.
    context = sys.modules.get("prefect.context")
    return context and context.FlowRunContext.get()


def _task(label: str, work: Callable[..., T]) -> Any:
    from prefect import Task
    from prefect.cache_policies import NO_CACHE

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
