"""The folder in which the pipeline keeps its records, and its state in git."""

import os
import subprocess
from pathlib import Path


def find_workspace() -> Path:
    """Return the nearest folder at or above this one that holds dvc.yaml, or else this one."""
    # A queued experiment runs in a temporary copy; DVC names the lasting folder.
    if root := os.environ.get("DVC_ROOT"):
        return Path(root)
    here = Path.cwd()
    return next((path for path in (here, *here.parents) if (path / "dvc.yaml").is_file()), here)


def git_state() -> tuple[dict[str, str], list[str]]:
    """Return MLflow tags for this folder's commit, and its files that differ from that commit."""

    def git(*words: str) -> str:
        done = subprocess.run(["git", *words], capture_output=True, check=True)
        return done.stdout.decode(errors="replace")

    try:
        commit = git("rev-parse", "HEAD").strip()
        # The pipeline itself writes the lock file, so no commit can hold it beforehand.
        status = git("status", "--porcelain", "-z", "--no-renames", "--", ".", ":!dvc.lock")
    except (OSError, subprocess.CalledProcessError):
        return {"git_dirty": "true"}, []
    if changed := [line[3:] for line in status.split("\0") if line]:
        return {"git_commit": f"{commit}-dirty", "git_dirty": "true"}, changed
    # MLflow's own tag says that a commit made the run, so only a clean tree gets it.
    return {"git_commit": commit, "git_dirty": "false", "mlflow.source.git.commit": commit}, []
