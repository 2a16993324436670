"""A PostgreSQL server on loopback, in a temporary folder."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.workspace import free_ports

PASSWORD = "kept-secret"


@contextmanager
def postgres():
    """Yield the address of an empty database."""
    # Debian keeps the server's programs off the path.
    found = shutil.which("pg_ctl") or max(
        Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=""
    )
    if not found:
        pytest.skip("it needs PostgreSQL's server")
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    port = free_ports()[0]
    with tempfile.TemporaryDirectory() as folder:

        def pg_ctl(*words):
            command = [found, "--silent", "--pgdata", "data", *words]
            subprocess.run(command, cwd=folder, user=user, check=True)

        Path(folder, "password").write_text(PASSWORD)
        for path in (folder, Path(folder, "password")) if user else ():
            shutil.chown(path, user)
        pg_ctl("init", "-o", "-U me --pwfile password -A scram-sha-256 -E UTF8 --no-locale -N")
        pg_ctl("start", "--log", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F")
        try:
            yield f"postgresql://me:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            pg_ctl("stop", "--mode", "immediate")
