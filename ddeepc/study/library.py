"""Hashes of the installed code, for a workspace that has no source folder to depend on.

dvc.yaml names the library's code as `${library}/...`. In a checkout, library.yaml points that at
the source. Elsewhere it points at a folder with one small file for each of those paths, which
holds a hash of the installed code. `python -m ddeepc.study.library` renews them.
"""

import hashlib
import re
import sys
from pathlib import Path

from ddeepc.study.simulators import files_in

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDER = ".library"


def code_digest(*parts: str) -> str:
    """Return a hash of these files and folders of the installed package."""
    digest = hashlib.sha256()
    for part in parts:
        for file in files_in(_PACKAGE / part):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def pin_library(workspace: Path) -> None:
    """Write library.yaml and the hashes that it points at, for the workspace's dvc.yaml."""
    for part in set(re.findall(r"\$\{library\}/(\S+)", (workspace / "dvc.yaml").read_text())):
        stamp = workspace / _FOLDER / part
        if (_PACKAGE / part).is_dir():
            stamp /= "sha256"
        stamp.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_text(f"# {code_digest(part)}\n")
    (workspace / "library.yaml").write_text(
        "# Hashes of the installed ddeepc. After an upgrade: python -m ddeepc.study.library\n"
        f"library: {_FOLDER}\n"
    )


if __name__ == "__main__":
    if not Path(_FOLDER).is_dir():
        sys.exit(f"There is no {_FOLDER} here. Run this in a workspace that `ddeepc init` made.")
    pin_library(Path())
