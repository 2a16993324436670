"""The version of a workspace's layout, which its library.yaml records."""

from pathlib import Path

from ruamel.yaml import YAML, YAMLError

from ddeepc.errors import DeePCError

# Raise it, here and in the checkout's library.yaml, when an older ddeepc could not run the
# workspace that `ddeepc init` writes: with a new stage, say.
LAYOUT = 3
UPGRADE = "python -m ddeepc.study.library"


def layout_of(workspace: Path) -> int:
    """Return the workspace's layout, and refuse one that is newer than this code."""
    path = workspace / "library.yaml"
    try:
        layout = (YAML(typ="safe").load(path) or {}).get("layout", 1) if path.is_file() else 1
    except (OSError, YAMLError, AttributeError):
        layout = None
    if type(layout) is not int or layout < 1:
        raise DeePCError(
            f"Cannot read the workspace's layout from {path}. Restore that file from git, "
            f"or delete it and run `{UPGRADE}`."
        )
    if layout > LAYOUT:
        raise DeePCError(
            f"{path} says that the workspace has layout {layout}, but this ddeepc knows only "
            f"layouts up to {LAYOUT}. Upgrade ddeepc."
        )
    return layout
