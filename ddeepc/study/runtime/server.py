"""One Prefect server on loopback for all stages of a `dvc` command.

Starting a server takes longer than most stages do. So the first stage starts one, later stages
find it through a file, and it ends by itself when the process that it belongs to is gone.
"""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.study.runtime.environment import relax_garbage_collection
from ddeepc.study.runtime.loopback import HOST, START_TIMEOUT, fetch

_SERVER_SETTINGS = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
}


def shared_server(owner: psutil.Process | None = None) -> str:
    """Return the API address of the server that lives as long as `owner`, starting it if need be.

    The owner is by default the `dvc` that runs this stage, or else this process.
    """
    owner = owner or _dvc_or_self()
    address_file, log = _address_file(owner), Path(os.environ["PREFECT_HOME"]) / "server.log"
    if url := _healthy_url(address_file):
        return url
    address_file.unlink(missing_ok=True)
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", __name__, str(owner.pid)],
            env=_SERVER_SETTINGS | os.environ | {"PREFECT_API_URL": ""},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    deadline = time.monotonic() + START_TIMEOUT
    while server.poll() is None and time.monotonic() < deadline:
        if url := _healthy_url(address_file):
            return url
        time.sleep(0.05)
    server.kill()
    raise DeePCError(
        f"The Prefect server did not start; {log} says why. Delete {log.parent / 'prefect.db'} "
        "if it is damaged (it holds only past flow runs), or set PREFECT_API_URL to a server."
    )


def _dvc_or_self() -> psutil.Process:
    me = psutil.Process()
    if "DVC_STAGE" in os.environ:
        for parent in me.parents():
            with suppress(psutil.Error):
                if any(Path(word).stem == "dvc" for word in parent.cmdline()[:3]):
                    return parent
    return me


def _address_file(owner: psutil.Process) -> Path:
    return Path(os.environ["PREFECT_HOME"]) / f"server-{owner.pid}.url"


def _healthy_url(address_file: Path) -> str | None:
    with suppress(OSError, psutil.Error):
        pid, url = address_file.read_text().split()
        # A file left by a crash may name a port that is now another program's.
        if __name__ in psutil.Process(int(pid)).cmdline() and fetch(f"{url}/health", START_TIMEOUT):
            return url
    return None


def _end_with(owner: psutil.Process) -> None:
    with suppress(psutil.Error):
        while owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    _address_file(owner).unlink(missing_ok=True)
    time.sleep(1.5)  # the last task's record is still on its way to the database
    os._exit(0)


def _serve(owner: psutil.Process) -> None:
    threading.Thread(target=_end_with, args=(owner,), daemon=True).start()
    # Listening before the slow imports lets a stage wait on its first request.
    listener = socket.create_server((HOST, 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with atomic_write(_address_file(owner)) as scratch:
        scratch.write_text(f"{os.getpid()} http://{HOST}:{listener.getsockname()[1]}/api")

    relax_garbage_collection()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=True, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on")).run([listener])


if __name__ == "__main__":
    _serve(psutil.Process(int(sys.argv[1])))
