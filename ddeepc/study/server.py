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
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.study.environment import spare_imports_the_collector

_PATIENCE = 300  # seconds; a loaded machine is slow, but a dead server is noticed at once
_SERVER_SETTINGS = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
}


def shared_server(owner: psutil.Process | None = None) -> str:
    """Return the API address of the server that lives as long as `owner`, starting it if need be.

    The owner is by default the `dvc` that runs this stage, or else this process.
    """
    owner = owner or _dvc_or_self()
    note, log = _note(owner), Path(os.environ["PREFECT_HOME"]) / "server.log"
    with suppress(OSError):
        return _answering(note)
    note.unlink(missing_ok=True)
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", __name__, str(owner.pid)],
            env=_SERVER_SETTINGS | os.environ | {"PREFECT_API_URL": ""},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    deadline = time.monotonic() + _PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError):
            return _answering(note)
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


def _note(owner: psutil.Process) -> Path:
    return Path(os.environ["PREFECT_HOME"]) / f"server-{owner.pid}.url"


def _answering(note: Path) -> str:
    pid, url = note.read_text().split()
    # A note left by a crash may name a port that is now another program's.
    try:
        if __name__ not in psutil.Process(int(pid)).cmdline():
            raise ProcessLookupError(pid)
    except psutil.Error:
        raise ProcessLookupError(pid) from None
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{url}/health", timeout=_PATIENCE):
        return url


def _end_with(owner: psutil.Process) -> None:
    with suppress(psutil.Error):
        while owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    _note(owner).unlink(missing_ok=True)
    time.sleep(1.5)  # the last task's record is still on its way to the database
    os._exit(0)


def _serve(owner: psutil.Process) -> None:
    threading.Thread(target=_end_with, args=(owner,), daemon=True).start()
    # Listening before the slow imports lets a stage wait on its first request.
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with atomic_write(_note(owner)) as scratch:
        scratch.write_text(f"{os.getpid()} http://127.0.0.1:{listener.getsockname()[1]}/api")

    spare_imports_the_collector()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=True, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on")).run([listener])


if __name__ == "__main__":
    _serve(psutil.Process(int(sys.argv[1])))
