"""Opening a controller, from a file or the model registry."""

from ddeepc.control.controller import Controller
from ddeepc.control.storage import read_spec
from ddeepc.errors import naming_missing_packages
from ddeepc.files import StrPath


def load(source: StrPath, constrained: bool = True, solver: str = "fast") -> Controller:
    """Return the controller stored at `source`.

    Parameters
    ----------
    source : path or str
        A controller file, or a registry address such as ``"models:/<name>@champion"``.
    constrained : bool
        False gives the paper's unconstrained form, which ignores every limit.
    solver : {"fast", "cvxpy"}
        "cvxpy" solves the QPs as they are written, thousands of times more slowly.
    """
    if isinstance(source, str) and source.startswith("models:/"):
        with naming_missing_packages():
            from ddeepc.tracking.registry import read_registered

        return Controller(read_registered(source), constrained, solver)
    return Controller(read_spec(source), constrained, solver)
