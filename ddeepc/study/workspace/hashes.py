"""Hashes of the installed code, for a workspace that has no source folder to depend on.

dvc.yaml names the library's code as `${library}/...`. In a checkout, library.yaml points that at
the source. Elsewhere it points at .library/, which has one small file for each of those paths,
holding a hash of the installed code.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from ddeepc._legacy.layout_1 import REPLACED
from ddeepc.study.shared.files import PACKAGE, code_digest, write_bytes
from ddeepc.study.shared.layout import UPGRADE
from ddeepc.study.workspace.template import template_files

FOLDER = ".library"
POINTER = f"# Hashes of the installed ddeepc. After an upgrade: {UPGRADE}\nlibrary: {FOLDER}\n"


def stages_in(pipeline: bytes) -> dict[str, Any]:
    """Return the stages of a dvc.yaml."""
    return YAML(typ="safe").load(pipeline)["stages"]


def hash_files(pipeline: bytes) -> dict[str, bytes]:
    """Return the files of .library/ for this dvc.yaml, by their paths in the workspace."""
    # A stage's module stands for all that the stage needs today. So a dvc.yaml that its user has
    # edited, and that an upgrade therefore keeps, misses no code that came later.
    needs = {
        f"study/stages/{name}.py": _library_parts("\n".join(stage.get("do", stage)["deps"]))
        for name, stage in stages_in(template_files()["dvc.yaml"]).items()
    }
    files = {}
    for part in _library_parts(pipeline.decode(errors="replace")):
        present = REPLACED.get(part, part)
        if not (PACKAGE / present).exists():
            present = "."  # its code may be anywhere now
        name = part if Path(part).suffix else f"{part}/sha256"
        files[f"{FOLDER}/{name}"] = f"# {code_digest(*needs.get(present, [present]))}\n".encode()
    return files


def pin_library(workspace: Path) -> None:
    """Renew the hashes that the workspace's dvc.yaml depends on, and remove all others."""
    files = hash_files((workspace / "dvc.yaml").read_bytes())
    for path in sorted((workspace / FOLDER).rglob("*"), reverse=True):
        if path.is_dir():
            with suppress(OSError):  # unless it is empty
                path.rmdir()
        elif path.relative_to(workspace).as_posix() not in files and _is_hash(path):
            path.unlink()
    for name, content in files.items():
        write_bytes(workspace / name, content)
    if not (workspace / "library.yaml").exists():
        write_bytes(workspace / "library.yaml", POINTER.encode())


def _library_parts(text: str) -> list[str]:
    found = re.findall(r"(?:\$\{library\}|\.library)/(\w[\w./-]*)", text)
    return sorted({part.rstrip("./") for part in found if ".." not in part})


def _is_hash(path: Path) -> bool:
    return bool(re.fullmatch(rb"# [0-9a-f]{64}\s*", path.read_bytes()))
