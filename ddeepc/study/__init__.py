"""The pipeline. A workspace's flows need only the names below, which later releases keep.

stages/      one module for each stage of dvc.yaml, named after it
shared/      what several stages need: params.yaml, paths, a plant's logs, scenarios
fits/        the jobs that fit controllers, and their results on disk
runtime/     Prefect's flows, tasks and server, and the worker processes
serve/       `ddeepc serve` and its deployments
sweep/       `python -m flows.sweep`
workspace/   the files that `ddeepc init` writes, and their upgrade
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddeepc.study.runtime.environment import prepare
    from ddeepc.study.runtime.launching import launch
    from ddeepc.study.runtime.tasks import call, submit
    from ddeepc.study.runtime.terminal import say
    from ddeepc.study.serve.deployments import deploy, run_retraining, run_study, run_watch
    from ddeepc.study.stages import run_stage
    from ddeepc.study.stages.report import show_results
    from ddeepc.study.sweep.command import run_sweep, sweep_arguments

__all__ = [
    "call",
    "deploy",
    "launch",
    "prepare",
    "run_retraining",
    "run_stage",
    "run_study",
    "run_sweep",
    "run_watch",
    "say",
    "show_results",
    "submit",
    "sweep_arguments",
]

# Imported on first use, because `prepare` must run before NumPy and Prefect are imported.
_HOMES = {
    "prepare": "ddeepc.study.runtime.environment",
    "launch": "ddeepc.study.runtime.launching",
    "call": "ddeepc.study.runtime.tasks",
    "submit": "ddeepc.study.runtime.tasks",
    "say": "ddeepc.study.runtime.terminal",
    "deploy": "ddeepc.study.serve.deployments",
    "run_retraining": "ddeepc.study.serve.deployments",
    "run_study": "ddeepc.study.serve.deployments",
    "run_watch": "ddeepc.study.serve.deployments",
    "run_stage": "ddeepc.study.stages",
    "show_results": "ddeepc.study.stages.report",
    "run_sweep": "ddeepc.study.sweep.command",
    "sweep_arguments": "ddeepc.study.sweep.command",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
