"""`ddeepc serve`."""

import argparse
import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ddeepc.errors import DeePCError
from ddeepc.phrases import command_line
from ddeepc.study.runtime.environment import prepare
from ddeepc.study.runtime.loopback import HOST, fetch
from ddeepc.study.runtime.terminal import ANNOUNCEMENTS
from ddeepc.study.serve.services import Services, require_free
from ddeepc.tracking.workspace import find_workspace

_SET, _LOGS = "set" if os.name == "nt" else "export", command_line(['logs=["new.csv"]'])
_STOPS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--port",
        type=_port,
        default=4200,
        help="Serve Prefect on this port (default: %(default)s).",
    )
    add(
        "--mlflow-port",
        type=_port,
        default=5000,
        metavar="PORT",
        help="Serve MLflow on this port (default: %(default)s).",
    )
    add(
        "--retrain",
        metavar="PLANT",
        help="Retrain this plant from its log folder, as often as --cron says.",
    )
    add(
        "--cron",
        metavar="EXPR",
        help="Give that schedule in UTC. `0 3 * * *` is every day at 03:00.",
    )
    add(
        "--watch",
        metavar="PLANT",
        help="Retrain this plant when its records show that it has changed.",
    )
    add(
        "--records",
        type=Path,
        metavar="DIR",
        help="Look for those records, which `ddeepc run` writes, in this folder.",
    )
    add(
        "--every",
        type=float,
        metavar="SECONDS",
        help="Wait this long between two looks at them (default: 600).",
    )
    parser.epilog = "Run it in a workspace. Ctrl-C stops everything."


def main(args: argparse.Namespace) -> None:
    records = args.records and str(args.records.resolve())
    os.chdir(find_workspace())
    if not Path("flows/deployments.py").is_file():
        raise DeePCError(f"{Path.cwd()} is not a workspace. `ddeepc init` makes or completes one.")
    prepare()
    # A tracking server has a UI of its own.
    tracking = os.environ.get("MLFLOW_TRACKING_URI", "")
    elsewhere = tracking.startswith(("http", "databricks"))
    require_free(args.port, "--port")
    if not elsewhere:
        require_free(args.mlflow_port, "--mlflow-port")
        if args.port == args.mlflow_port:
            raise DeePCError("--port and --mlflow-port are the same. Give each its own.")
    schedule = _schedule(args.retrain, args.cron)
    watch = _watch(args.watch, records, args.every)
    prefect, mlflow = (f"http://{HOST}:{port}" for port in (args.port, args.mlflow_port))
    news = Path(os.environ["PREFECT_HOME"], "announcements.log").resolve()
    with _services() as services, news.open("a+", encoding="utf-8", errors="replace") as announced:
        print("Starting Prefect and MLflow ...", flush=True)
        _start_prefect(services, args.port)
        runs = _comparison(mlflow)  # first, so that MLflow's server finds a whole store
        if not elsewhere:
            _start_mlflow(services, args.mlflow_port)
        services.wait_for("prefect", lambda: fetch(f"{prefect}/api/health"))
        _start_deployments(services, f"{prefect}/api", schedule, watch, news)
        services.wait_for("mlflow", lambda: elsewhere or fetch(f"{mlflow}/health"))
        print(
            f"Prefect: {prefect}\nMLflow:  {runs}\n\n"
            f"In another terminal:\n  {_SET} PREFECT_API_URL={prefect}/api\n"
            "  prefect deployment run study/ddeepc --watch\n"
            f"  prefect deployment run retrain/ddeepc -p plant=NAME -p {_LOGS}\n"
        )
        if schedule:
            print(f"{args.retrain} is retrained on the schedule {args.cron!r} (UTC).")
        if watch:
            print(f"{args.watch} is retrained when the records in {records} show a change.")
        print("Serving. Ctrl-C stops everything.", flush=True)
        while True:
            services.watch()
            print(announced.read(), end="", flush=True)


def _port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise argparse.ArgumentTypeError("give a port from 1 to 65535")
    return int(text)


def _schedule(plant: str | None, cron: str | None) -> list[str]:
    """Check params.yaml and the schedule, and return the latter as the deployments' arguments."""
    from ddeepc.study.serve.updates import new_logs
    from ddeepc.study.shared.params import load_params

    sys.path.append(str(Path.cwd()))  # for the user's simulators
    params = load_params()
    if plant is None and cron is None:
        return []
    if plant is None or cron is None:
        raise DeePCError("A schedule needs both --retrain and --cron.")
    new_logs(params, plant, [])
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError:
        raise DeePCError(
            f'Cannot read --cron {cron!r}. Give minute, hour, day, month and weekday: "0 3 * * *".'
        ) from None
    return [plant, cron]


def _watch(plant: str | None, records: str | None, every: float | None) -> str:
    """Check the flags of the watch, and return them as `deploy` takes them."""
    from ddeepc.study.serve.watch import require_watchable
    from ddeepc.study.shared.params import load_params

    if plant is None and records is None and every is None:
        return ""
    if plant is None or records is None:
        raise DeePCError("Watching needs both --watch and --records.")
    if every is not None and not 10 <= every <= 1e8:
        raise DeePCError(f"--every is {every:g}. Give from 10 to 100,000,000 seconds.")
    require_watchable(load_params(), plant, records)
    if b"run_watch" not in Path("flows/deployments.py").read_bytes():
        raise DeePCError(
            "flows/deployments.py has no flow `watch`. Run `python -m ddeepc.study.library`. If "
            "you have edited the file, copy that flow from a workspace that `ddeepc init` makes."
        )
    return json.dumps([every or 600, {"plant": plant, "records": records}])


@contextmanager
def _services() -> Iterator[Services]:
    """Yield the workspace's only set of services, and stop them however the block ends."""
    lock = FileLock(".dvc/tmp/serve.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise DeePCError("`ddeepc serve` already runs in this workspace. Stop it first.") from None
    services = Services(Path(os.environ["PREFECT_HOME"]))
    for number in _STOPS:
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield services
    finally:
        for number in _STOPS:
            signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C would leave some running
        with suppress(OSError):  # the terminal may be gone
            print("Stopping ...", flush=True)
        services.stop()
        from ddeepc.tracking.open_runs import close_abandoned_runs

        with suppress(DeePCError):  # the next training tries again
            close_abandoned_runs()
        lock.release()


def _start_prefect(services: Services, port: int) -> None:
    settings = {
        "PREFECT_API_URL": f"http://{HOST}:{port}/api",
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        # By default any page that is open in the user's browser could call the API.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": f"http://{HOST}:{port}",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # By default the UI is unpacked into site-packages, which may be shared or read-only.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(Path(os.environ["PREFECT_HOME"], "ui").resolve()),
    }
    app = ["uvicorn", "--factory", "prefect.server.api.server:create_app", "--log-level", "warning"]
    services.start("prefect", [*app, "--host", HOST, "--port", str(port)], settings)


def _comparison(ui: str) -> str:
    """Return the address of the page that compares the controllers."""
    from ddeepc.tracking.store import is_served, open_store
    from ddeepc.tracking.view import comparison_link

    try:
        with open_store() as client:
            return comparison_link(client, ui)
    except DeePCError:
        if not is_served():
            raise
        return "at MLFLOW_TRACKING_URI, which does not answer now"


def _start_mlflow(services: Services, port: int) -> None:
    from ddeepc.tracking.store import tracking_uri

    words = ["mlflow", "server", "--workers", "1", "--host", HOST, "--port", str(port)]
    # The address may hold a password, so it stays off the command line.
    settings = {
        "MLFLOW_BACKEND_STORE_URI": tracking_uri(),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    services.start("mlflow", words, settings)


def _start_deployments(
    services: Services, api: str, schedule: list[str], watch: str, news: Path
) -> None:
    def last_poll() -> Any:
        answer = fetch(f"{api}/deployments/name/retrain/ddeepc")
        return answer and json.loads(answer)["last_polled"]

    earlier = last_poll()
    settings = {"PREFECT_API_URL": api, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO"}
    settings |= {"DDEEPC_WATCH": watch, ANNOUNCEMENTS: str(news)}
    services.start("deployments", ["flows.deployments", *schedule], settings)
    services.wait_for("deployments", lambda: last_poll() not in (None, earlier))
