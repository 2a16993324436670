"""Running DVC's stages for a deployment. No shell is involved."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.study.serve.processes import kill_all, process_tree
from ddeepc.study.shared.paths import PlantPaths

# Under a deployment's run, Prefect shows what this logger is told.
LOGGER = "ddeepc.stages"
# The runner already starts one run at a time; this also holds against a run that outlived it.
LOCK = Path(".dvc/tmp/deployment.lock")
# Asks a run to stop and undo its changes. Windows has no signal that could.
STOP = Path(".dvc/tmp/deployment.stop")
_LINES_OF_AN_ERROR = 12


class StageRefused(DeePCError):
    """A stage ran, and ended with a message of its own: neither DVC nor a crash stopped it."""


def stages_for(chosen: list[str], plants: Iterable[str]) -> list[list[str]]:
    """Return the arguments of one `dvc repro` for each stage of the `chosen` plants, in order."""
    stages = _dvc("stage", "list", "--name-only", "dvc.yaml")
    own = [[stage] for stage in stages if stage.partition("@")[2] in chosen]
    others = [PlantPaths(plant) for plant in plants if plant not in chosen]
    # The report needs every plant's results, but must not start the work of those not chosen.
    whole = all(paths.metrics.exists() and paths.timing.exists() for paths in others)
    return own + [[stage, "--single-item"] for stage in stages if stage == "report" and whole]


def reproduce(stage: list[str]) -> None:
    """Have DVC run the stage, if it is stale."""
    # Controllers that DVC took from an experiment's cache would never be judged.
    anew = ["--no-run-cache"] if stage[0].startswith("train@") else []
    _dvc("repro", *stage, *anew, logger=logging.getLogger(LOGGER))


def stale_stages(targets: list[str]) -> list[str]:
    """Return the stale stages among `targets` and those that they depend on."""
    return list(json.loads(_dvc("status", "--json", "--with-deps", *targets)[-1]))


def _end_when_asked(dvc: subprocess.Popen[str]) -> None:
    while dvc.returncode is None:
        if STOP.exists():
            return kill_all(process_tree(dvc.pid))
        time.sleep(0.2)


def _dvc(*words: str, logger: logging.Logger | None = None) -> list[str]:
    # A stage is a flow run of its own, as quiet as in a terminal, and its `python` is this one.
    ours = "PREFECT__", "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"
    env = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env.get("PATH", "")])
    lines = []
    with subprocess.Popen(
        [sys.executable, "-m", "dvc", *words],
        env=env | {"DDEEPC_TABLE": "off"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as dvc:
        threading.Thread(target=_end_when_asked, args=[dvc], daemon=True).start()
        try:
            for line in filter(None, map(str.strip, dvc.stdout or [])):
                lines.append(line)
                if logger:
                    logger.info(line)
        except BaseException:
            kill_all(process_tree(dvc.pid))  # or the stage would write on while its work is undone
            raise
    if dvc.returncode and STOP.exists():
        raise DeePCError("`ddeepc serve` was stopped.")
    if dvc.returncode:
        ending = "\n".join(lines[-_LINES_OF_AN_ERROR:])
        kind = StageRefused if ending.endswith(", exited with 2") else DeePCError
        raise kind(f"`dvc {' '.join(words)}` failed:\n{ending}")
    return lines
