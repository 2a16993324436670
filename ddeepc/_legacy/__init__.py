"""What earlier releases offered, kept working. Only the upgrade of a workspace reads from here.

`ddeepc init` copies flows into a workspace, and the manual shows some imports, so users' programs
name modules that have since moved. The finder below answers for those.

    names.py      the old modules and names, and where each is now
    adapters.py   those whose arguments or attributes have changed
    layout_1.py   the first workspaces, which kept no record of their own files
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from ddeepc._legacy.names import IMPORTED_BY_STUDY, MOVED, RENAMED


def _look_up(module: ModuleType, name: str) -> Any:
    own = RENAMED.get(module.__name__, {})
    if name in own:
        return resolve_name(own[name])
    if name == "__all__" or not name.startswith("__"):
        for home in MOVED.get(module.__name__, ()):
            if name in (contents := vars(import_module(home))):
                return contents[name]
    if module.__name__.startswith("ddeepc.study."):
        if name == "__all__":
            return list(own)
        # `from package import name` asks here before it looks for a submodule of that name.
        if name in IMPORTED_BY_STUDY and not PathFinder.find_spec(name, _folders(module)):
            return resolve_name(IMPORTED_BY_STUDY[name])
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _folders(module: ModuleType) -> list[str]:
    return vars(module).get("__path__", [])


class _WithOldNames(Loader):
    """Loads the module that has this name today, if any, and adds the old contents to it."""

    def __init__(self, living: Loader | None) -> None:
        self._living = living

    def exec_module(self, module: ModuleType) -> None:
        if self._living:
            self._living.exec_module(module)
        vars(module)["__getattr__"] = lambda name: _look_up(module, name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._living, name)  # source and code, for tracebacks and `python -m`


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED and name not in RENAMED:
            return None
        spec = PathFinder.find_spec(name, path)
        if not (spec and spec.loader):  # a folder of stale bytecode is no module
            spec = ModuleSpec(
                name, None, is_package=any(old.startswith(f"{name}.") for old in MOVED)
            )
        spec.loader = _WithOldNames(spec.loader)
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder())
