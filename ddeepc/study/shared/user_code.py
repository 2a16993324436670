"""Classes that params.yaml names as `module:Class`, and that may be the workspace's own."""

import inspect
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from ddeepc.study.shared.files import PACKAGE


def file_of(maker: Any) -> Path:
    """Return the file that defines a class or a function."""
    return Path(inspect.getfile(sys.modules[maker.__module__])).resolve()


def is_users(file: Path) -> bool:
    installed = Path(sys.prefix).resolve(), PACKAGE
    inside = [folder for folder in installed if not Path.cwd().is_relative_to(folder)]
    return file.is_relative_to(Path.cwd()) and not any(map(file.is_relative_to, inside))


def send_by_value(source: Path) -> None:
    """Have the code in this file or folder travel with its objects. A Dask worker lacks it."""
    for module in list(sys.modules.values()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and Path(file).is_relative_to(source.resolve()):
            cloudpickle.register_pickle_by_value(module)
