"""The process that talks to MLflow for a live loop; see follower.py.

It answers each line of JSON on its input with one on its output, and ends with its input.
"""

import base64
import json
import os
import sys
import time
from typing import Any

from mlflow.entities import Metric

from ddeepc.errors import DeePCError
from ddeepc.tracking.registry import fetch, find_version, parse_address
from ddeepc.tracking.runs import active_run
from ddeepc.tracking.store import open_store


def look_up(uri: str, known: str | None) -> dict[str, Any]:
    """Return the version at `uri` and its run, with its file unless that version is `known`."""
    with open_store(create=False) as client:
        version = find_version(client, parse_address(uri))
        found = {"version": str(version.version), "run": version.run_id}
        if found["version"] != known:
            found["file"] = base64.b64encode(fetch(client, version)).decode()
        return found


def log(run: str, step: int, figures: dict[str, float]) -> dict[str, Any]:
    """Add a point to each of the run's curves `live.NAME`, unless the run is gone."""
    now = int(1000 * time.time())
    with open_store(create=False) as client:
        if active_run(client, run):
            points = [Metric(f"live.{name}", value, now, step) for name, value in figures.items()]
            client.log_batch(run, metrics=points)
    return {}


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer
    for line in sys.stdin:
        request = json.loads(line)
        try:
            answer = look_up(**request) if "uri" in request else log(**request)
        except DeePCError as error:
            answer = {"error": str(error)}
        except Exception as error:  # artifact stores raise errors of their own
            answer = {"error": f"MLflow's store failed: {type(error).__name__}: {error}"}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
