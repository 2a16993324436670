"""Time `dvc repro` from nothing in a temporary workspace: wall time, start-up share, peak memory.

    python benchmarks/pipeline.py [--params FILE] [--keep FOLDER]

An instant counts as work while some Prefect task is running and is not importing. All the rest is
start-up: DVC, the interpreters, imports, the Prefect server, worker pools and shutting down.
Task times come from Prefect's own database; import times from a hook in each Python process.
"""

import argparse
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.workspace import Workspace

TICK = 0.01  # seconds
# Notes each outermost import that is made inside a task.
IMPORT_HOOK = """
import importlib._bootstrap as bootstrap, os, sys, threading, time
load, state = bootstrap._find_and_load, threading.local()

def timed(name, import_):
    if getattr(state, "busy", False):
        return load(name, import_)
    state.busy, start = True, time.time()
    try:
        return load(name, import_)
    finally:
        state.busy, frame = False, sys._getframe()
        while frame and frame.f_code.co_name != "call_task_fn":
            frame = frame.f_back
        if frame:
            with open(os.environ["IMPORT_LOG"], "a") as log:
                log.write(f"{start} {time.time()}\\n")

bootstrap._find_and_load = timed
"""


def memory(process: psutil.Process) -> int:
    """Return the bytes that the descendants of a process hold, shared pages counted once."""
    total = 0
    with suppress(psutil.Error):
        for each in process.children(recursive=True):
            with suppress(psutil.Error):
                info = each.memory_full_info()
                total += getattr(info, "pss", info.rss)
    return total


def servers(workspace: Workspace) -> int:
    """Return the bytes of the Prefect server, once it has left the process tree."""
    with suppress(psutil.Error, OSError):
        for note in (workspace.root / ".prefect").glob("server-*.url"):
            server = psutil.Process(int(note.read_text().split()[0]))
            if psutil.Process() not in server.parents():
                info = server.memory_full_info()
                return getattr(info, "pss", info.rss)
    return 0


def task_spans(workspace: Workspace) -> list[tuple[str, float, float]]:
    """Return each task run's stage, start and end."""
    query = """SELECT flow_run.name, task_run.start_time, task_run.end_time FROM task_run
        JOIN flow_run ON flow_run.id = task_run.flow_run_id WHERE task_run.end_time IS NOT NULL
        ORDER BY task_run.start_time"""
    with closing(sqlite3.connect(workspace.root / ".prefect" / "prefect.db")) as database:
        return [
            (stage, *(datetime.fromisoformat(t).replace(tzinfo=UTC).timestamp() for t in times))
            for stage, *times in database.execute(query)
        ]


def measure(workspace: Workspace, scratch: Path) -> None:
    (scratch / "sitecustomize.py").write_text(IMPORT_HOOK)
    imports = scratch / "imports.txt"
    imports.touch()
    path = os.pathsep.join(filter(None, [str(scratch), os.environ.get("PYTHONPATH")]))
    env = workspace.env | {"PYTHONPATH": path, "IMPORT_LOG": str(imports)}
    start, peak = time.time(), 0
    dvc = subprocess.Popen(["dvc", "repro"], cwd=workspace.root, env=env)
    while dvc.returncode is None:
        peak = max(peak, memory(psutil.Process()) + servers(workspace))
        with suppress(subprocess.TimeoutExpired):
            dvc.wait(timeout=1)
    wall = time.time() - start
    if dvc.returncode:
        sys.exit("dvc repro failed")
    time.sleep(2)  # the server writes its last records

    def ticks(begin: float, end: float) -> slice:
        return slice(round((begin - start) / TICK), round((end - start) / TICK))

    busy, stage_ends = np.zeros(round(wall / TICK), dtype=int), {}
    for stage, begin, end in task_spans(workspace):
        busy[ticks(begin, end)] += 1
        stage_ends[stage] = max(end, stage_ends.get(stage, end))
    for line in imports.read_text().splitlines():
        busy[ticks(*map(float, line.split()))] -= 1
    print(f"\n{'until the last task of':32}{'seconds':>8}{'start-up':>10}")
    begin = start
    for stage, end in stage_ends.items():
        print(f"{stage:32}{end - begin:8.1f}{TICK * (busy[ticks(begin, end)] <= 0).sum():10.1f}")
        begin = end
    share = (busy <= 0).mean()
    print(f"\nwall time    {wall:.0f} s on {psutil.cpu_count()} cores")
    print(f"start-up     {share * wall:.0f} s, {share:.1%} of the whole")
    print(f"peak memory  {peak / 1e9:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--params", type=Path, help="in place of the checkout's params.yaml")
    parser.add_argument("--keep", type=Path, help="a new folder, in which the workspace stays")
    args = parser.parse_args()
    if args.keep and args.keep.exists():
        parser.error(f"{args.keep} exists; name a new folder")
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace((args.keep or Path(scratch, "study")).resolve(), small=False)
        if args.params:
            shutil.copy(args.params, workspace.root / "params.yaml")
        measure(workspace, Path(scratch))


if __name__ == "__main__":
    main()
