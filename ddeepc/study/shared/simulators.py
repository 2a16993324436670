"""Simulators by import path: the shipped ones and the user's own alike."""

import pkgutil
from pathlib import Path
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.plants import Plant
from ddeepc.study.shared.files import code_digest
from ddeepc.study.shared.user_code import file_of, is_users, send_by_value


def build_simulator(
    path: str, arguments: dict[str, Any], x0: list[float] | None, source: str
) -> Plant:
    """Return `path(**arguments)`, having seen that it answers as a `Plant` does.

    Parameters
    ----------
    path : str
        The simulator, as ``module:Class``.
    arguments : dict
    x0 : list, length states
        A state at which to try it. None takes the simulator's own `x0`.
    source : str
        The file or folder that DVC watches. A user's simulator must lie in it.
    """
    try:
        plant = pkgutil.resolve_name(path)(**arguments)
        x = np.array([first_state(plant, x0)] * 2)
        y = np.shape(plant.measure(x))
        # Only the shape matters here; zero may be far outside the inputs' range.
        with np.errstate(all="ignore"):
            after = np.shape(plant.step(x, np.zeros((2, len(plant.inputs))), None))
        period = float(plant.period)
        wanted = 2, len(plant.outputs)
    except DeePCError:
        raise
    except Exception as error:  # the user's code may raise anything
        raise DeePCError(
            f"the simulator {path} failed with {type(error).__name__}: {error}. Check simulator "
            "(module:Class), arguments and x0; it needs inputs, outputs, period, "
            "step(x, u, rng) and measure(x)"
        ) from error
    if after != x.shape or y != wanted or not period > 0:
        raise DeePCError(
            f"for states of shape {x.shape}, {path} gave states {after}, outputs {y} and period "
            f"{period:g}. Return one row for each trial, shapes {x.shape} and {wanted}, "
            "and a period above 0"
        )
    for file in filter(is_users, _files(path, plant)):
        if not file.is_relative_to(Path(source).resolve()):
            raise DeePCError(
                f"the simulator is in {file.relative_to(Path.cwd())}. Name that file or its folder "
                "as the plant's source, so that a change to it is noticed"
            )
        send_by_value(Path(source))
    return plant


def first_state(plant: Any, x0: list[float] | None) -> Any:
    """Return the state that params.yaml gives, or else the simulator's own."""
    if x0 is None and not hasattr(plant, "x0"):
        raise DeePCError("give x0, the simulator's first state")
    return np.array(plant.x0 if x0 is None else x0, dtype=float)


def code_hash(path: str, source: str, plant: Plant | None = None) -> str:
    """Return a hash of the simulator's own code, through which later stages depend on it."""
    files = _files(path, plant)
    return code_digest(*(Path(source).resolve() if is_users(file) else file for file in files))


def _files(path: str, plant: Plant | None) -> list[Path]:
    """Return the simulator's file, and for an adapter also that of what it adapts."""
    makers = pkgutil.resolve_name(path), getattr(plant, "maker", None)
    return [file_of(maker) for maker in makers if maker]
