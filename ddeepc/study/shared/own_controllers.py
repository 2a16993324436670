"""A workspace's own controller: any class with `fit`, `reset` and `step`.

Each of the three gets only those arguments that it names. So a short signature will do, and a
later release can offer further arguments without breaking it.
"""

import copy
import inspect
import pkgutil
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from ruamel.yaml import YAML

from ddeepc.control.status import Status
from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array, Log
from ddeepc.study.shared.user_code import file_of, is_users, send_by_value

# For each method: the arguments that it must take first, and those that it may name.
_ARGUMENTS = {
    "fit": (("log",), ("u_limits", "y_limits", "rate_limits", "t_ini", "horizon", "seed")),
    "reset": (("u", "y"), ()),
    "step": (("y", "y_ref"), ("u_ref", "applied")),
}


def is_own(method: str) -> bool:
    return ":" in method


def own_class(path: str, settings: dict[str, Any]) -> tuple[type, Path]:
    """Return the class at `module:Class`, and the file or folder of its code.

    It must take these settings and have the three methods, and DVC must watch its file.
    """
    with _blaming(path):
        maker = pkgutil.resolve_name(path)
        controller = maker(**settings)
    for name, (first, optional) in _ARGUMENTS.items():
        try:
            method = getattr(controller, name)
            inspect.signature(method).bind(*first, **dict.fromkeys(_named(method, optional)))
        except (AttributeError, TypeError) as error:
            also = f", and may name {', '.join(optional)}" * bool(optional)
            raise DeePCError(
                f"{path} needs a method {name} that takes {' and '.join(first)}{also} ({error})"
            ) from None
    if not is_users(file := file_of(maker)):
        return maker, file
    if not (source := next(filter(file.is_relative_to, _watched()), None)):
        raise DeePCError(
            f"DVC does not watch {file.relative_to(Path.cwd())}, which holds {path}. Move it into "
            "controllers/, or add it to the deps of the stage train in dvc.yaml"
        )
    send_by_value(source)
    return maker, source


class OwnController:
    """Gives a fitted one as much of `Controller`'s interface as the study uses."""

    status, t_ini, disturbances, verdict, reasons = Status.OK, 1, (), None, ()

    def __init__(self, method: str, fitted: Any, inputs: int, origin: dict[str, Any]) -> None:
        self.method, self._fitted, self._inputs, self.origin = method, fitted, inputs, origin
        self._wanted = _named(fitted.step, _ARGUMENTS["step"][1])

    @classmethod
    def fit(
        cls, method: str, maker: type, settings: dict[str, Any], log: Log, **offered: Any
    ) -> "OwnController":
        with _blaming(method):
            own = maker(**settings)
            own.fit(copy.deepcopy(log), **{key: offered[key] for key in _named(own.fit, offered)})
        origin = {"settings": settings, "seed": offered["seed"], "curves": {}}
        return cls(method, own, len(log.inputs), origin)

    @classmethod
    def from_bytes(cls, file: bytes) -> "OwnController":
        """Unpickle it, which runs code. Never give this a file from the registry."""
        try:
            return cls(*cloudpickle.loads(file))
        except Exception as error:  # a pickle can raise anything
            raise DeePCError(
                f"Cannot open a fitted controller of your own ({error!r}). Another Python may have "
                "fitted it. Delete its file in data/<plant>/controllers/, and run `dvc repro`."
            ) from None

    def to_bytes(self) -> bytes:
        with _blaming(self.method):
            return bytes(cloudpickle.dumps((self.method, self._fitted, self._inputs, self.origin)))

    def copy(self) -> "OwnController":
        return copy.deepcopy(self)

    def reset(self, u: Array, y: Array, d: object = None) -> None:
        with _blaming(self.method):
            self._fitted.reset(u.copy(), y.copy())

    def step(self, y: Array, y_ref: Array, u_ref: Array, applied: Array, d: object = None) -> Array:
        # Copies, or a controller that works in place would change its own score.
        offered = {"u_ref": u_ref, "applied": applied}
        try:  # not `_blaming`, whose microsecond would be timed as the controller's
            extra = {key: offered[key].copy() for key in self._wanted}
            u = np.array(self._fitted.step(y.copy(), y_ref.copy(), **extra), float, ndmin=1)
        except Exception as error:
            raise _fault(self.method, error) from error
        if u.shape != (self._inputs,):
            raise DeePCError(
                f"The step of {self.method} returned shape {u.shape}. Return one value for each "
                f"input, shape ({self._inputs},)."
            )
        return u


def _named(method: Callable[..., Any], offered: Any) -> list[str]:
    parameters = inspect.signature(method).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in offered if takes_all or name in parameters]


def _watched() -> list[Path]:
    try:
        deps = YAML(typ="safe").load(Path("dvc.yaml"))["stages"]["train"]["do"]["deps"]
    except (OSError, LookupError, TypeError):
        return []
    return [Path(dep).resolve() for dep in deps]


@contextmanager
def _blaming(method: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's code may raise anything
        raise _fault(method, error) from error


def _fault(method: str, error: Exception) -> DeePCError:
    # By module, since code that was pickled has lost its file's name.
    modules = (
        (x.f_globals.get("__name__", ""), n) for x, n in traceback.walk_tb(error.__traceback__)
    )
    package = re.split("[.:]", method)[0]
    places = [f" in {name}, line {n}" for name, n in modules if name.split(".")[0] == package]
    return DeePCError(f"{method} failed{''.join(places[-1:])}: {type(error).__name__}: {error}")
