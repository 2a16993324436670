"""The names of earlier releases, kept importable. No living code imports from here.

`ddeepc init` copies flows into a workspace, and the manual shows some imports, so users' programs
name modules that have since moved. The finder below answers for those from two tables.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# An old module, and the modules that now hold its contents.
MOVED: dict[str, tuple[str, ...]] = {
    "ddeepc.signals.diagnosis": ("ddeepc.diagnosis",),
}
# An old module's name that is now spelt otherwise, and its present "module:name".
RENAMED: dict[str, dict[str, str]] = {}


def _look_up(module: str, name: str) -> Any:
    if target := RENAMED.get(module, {}).get(name):
        home, _, present = target.partition(":")
        return getattr(import_module(home), present)
    if name == "__all__" or not name.startswith("__"):
        for home in MOVED.get(module, ()):
            if name in (contents := vars(import_module(home))):
                return contents[name]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _WithOldNames(Loader):
    """Loads the module that has this name today, if any, and adds the old contents to it."""

    def __init__(self, living: Loader | None) -> None:
        self._living = living

    def exec_module(self, module: ModuleType) -> None:
        if self._living:
            self._living.exec_module(module)
        vars(module)["__getattr__"] = lambda name: _look_up(module.__name__, name)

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
            spec = ModuleSpec(name, None)
        spec.loader = _WithOldNames(spec.loader)
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder())
