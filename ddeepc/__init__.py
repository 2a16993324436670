"""Predictive controllers learned from a plant's input/output logs (Deep DeePC)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddeepc import _legacy
from ddeepc.errors import DeePCError, naming_missing_packages
from ddeepc.signals.log import Log

if TYPE_CHECKING:
    from ddeepc.control.controller import Controller, Plan, Status
    from ddeepc.evaluation.replay import Comparison, compare
    from ddeepc.fitting import fit
    from ddeepc.identification.identify import identify
    from ddeepc.identification.model import Model
    from ddeepc.loading import load
    from ddeepc.signals.reading import read_log

_legacy.install()

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "Controller",
    "DeePCError",
    "Log",
    "Model",
    "Plan",
    "Status",
    "compare",
    "fit",
    "identify",
    "load",
    "read_log",
]

# Imported on first use, so that stepping a controller never pays for pandas or PyTorch.
_HOMES = {
    "Controller": "ddeepc.control.controller",
    "Plan": "ddeepc.control.controller",
    "Status": "ddeepc.control.controller",
    "load": "ddeepc.loading",
    "read_log": "ddeepc.signals.reading",
    "Model": "ddeepc.identification.model",
    "identify": "ddeepc.identification.identify",
    "fit": "ddeepc.fitting",
    "compare": "ddeepc.evaluation.replay",
    "Comparison": "ddeepc.evaluation.replay",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ddeepc' has no attribute {name!r}")
    with naming_missing_packages():
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
