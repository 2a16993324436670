"""Finding the folder in which the pipeline keeps its records."""

import os
from pathlib import Path


def find_workspace() -> Path:
    """Return the nearest folder at or above this one that holds dvc.yaml, or else this one."""
    # A queued experiment runs in a temporary copy; DVC names the lasting folder.
    if root := os.environ.get("DVC_ROOT"):
        return Path(root)
    here = Path.cwd()
    return next((path for path in (here, *here.parents) if (path / "dvc.yaml").is_file()), here)
