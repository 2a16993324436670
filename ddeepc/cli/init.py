"""`ddeepc init`."""

import argparse
import os
import shutil
import subprocess
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.phrases import command_line
from ddeepc.study.shared.files import unix_text
from ddeepc.study.shared.layout import UPGRADE, layout_of
from ddeepc.study.workspace.upgrade import new_workspace

# What the user must know if one of these was there before, with other content.
_REMEDIES = {
    ".gitignore": "make sure that it ignores /.prefect/, /mlflow.db* and /mlartifacts/",
    ".dvc/config": "`dvc config core.analytics false` turns DVC's telemetry off",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="Use this folder. It is made if it does not exist."
    )
    parser.epilog = "A file that is already there is kept as it is."


def main(args: argparse.Namespace) -> None:
    folder: Path = args.folder
    if not shutil.which("git"):
        raise DeePCError("A workspace needs git, which is not on the path. Install it.")
    try:
        files = new_workspace()
        _require_room(folder, files)
        new = [name for name in files if not os.path.lexists(folder / name)]
        for name in new:
            with atomic_write(folder / name) as scratch:
                scratch.write_bytes(files[name])
        other = [name for name in files if not _holds(folder / name, files[name])]
    except OSError as error:
        raise DeePCError(
            f"Cannot make a workspace in {folder}: {error}. Choose another folder."
        ) from None
    versioned = _version(folder, new)
    print(f"Wrote {len(new)} files to {folder}." if new else f"{folder} is already a workspace.")
    for name in other:
        if not name.startswith(".library/"):
            print(f"Kept your own {name}" + (f"; {_REMEDIES[name]}." if name in _REMEDIES else "."))
    if "library.yaml" in other or any(name.startswith(".library/") for name in other):
        print(f"It was made with other code: run `{UPGRADE}` in it.")
    if not versioned:
        print("Nothing was committed to git. `dvc exp run` needs a commit; `dvc repro` does not.")
    print(f"Next: {command_line(['cd', folder])} && dvc repro")


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and unix_text(path) == content


def _require_room(folder: Path, files: dict[str, bytes]) -> None:
    for parent in {parent for name in files for parent in (folder / name).parents}:
        if os.path.lexists(parent) and not parent.is_dir():
            raise DeePCError(f"{parent} is not a folder. Move it, or choose another folder.")
    pipeline = folder / "dvc.yaml"
    if pipeline.exists() and b"-m flows." not in pipeline.read_bytes():
        raise DeePCError(f"{pipeline} belongs to another pipeline. Choose another folder.")
    layout_of(folder)  # refuses a newer one


def _version(folder: Path, new: list[str]) -> bool:
    """Put the folder in a git repository; return False if new files are left uncommitted."""

    def git(*words: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            ["git", *words], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )

    # Exit status 1: inside a repository that does not ignore the folder, which DVC can use.
    if (folder / ".git").exists() or git("check-ignore", "-q", "dvc.lock").returncode == 1:
        return not new
    if (done := git("init", "-q")).returncode:
        raise DeePCError(f"`git init` failed in {folder}: {done.stderr.strip()}")
    git("add", "--", *new)
    # This fails if git does not know who the user is, and no name is made up for them.
    return not git("commit", "-q", "-m", "Start a ddeepc workspace").returncode
