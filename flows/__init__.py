"""One Prefect flow a stage of dvc.yaml. Edit them freely, and import from `ddeepc.study` itself."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path


def _switch_to_the_python_of_dvc() -> None:
    """Let `/some/venv/bin/dvc repro` work although that environment is not activated."""
    pid = os.getppid()
    with suppress(OSError, IndexError):
        for _ in range(2):  # there may be a shell between us and dvc
            words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
            if any(Path(word).name == "dvc" for word in words[1:3]):
                if os.sep in words[0] and words[0] != sys.orig_argv[0]:
                    os.execv(words[0], [words[0], *sys.orig_argv[1:]])
                break
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    sys.exit(f"{sys.executable} lacks ddeepc. Activate the environment that it is installed in.")


if not all(map(find_spec, ("ddeepc", "prefect", "dvc", "daqp"))):
    _switch_to_the_python_of_dvc()

from ddeepc.study import prepare  # noqa: E402

prepare()
