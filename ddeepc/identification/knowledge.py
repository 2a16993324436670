"""What the engineer knows of a plant: `known` as it is given, and as the fits take it."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array

Statements = dict[str, dict[str, Any]]
"""By output: "integrates", and by input the [low, high] of "gain" and "dead_time", or None."""
_NEARLY = 0.05  # of an output's largest response, by which a nonlinear fit may stray
_EXAMPLES = {"gain": "(0, None)", "dead_time": "(20, 40)"}


def checked(known: Any, driving: Sequence[str], outputs: Sequence[str]) -> Statements:
    """Return `known` in one plain form, or say what is wrong with it.

    `driving` names the inputs and the measured disturbances.
    """
    found: Statements = {}
    for output, given in _entries("known", known, outputs).items():
        where, own = f"known[{output!r}]", {}
        facts = _entries(where, given, ("integrates", *_EXAMPLES))
        if (integrates := facts.get("integrates")) is not None:
            if not isinstance(integrates, bool | np.bool_):
                raise DeePCError(f"{where}['integrates'] is {integrates!r}. Give True or False.")
            own["integrates"] = bool(integrates)
        stated: dict[str, Any] = {
            key: {
                name: _ends(f"{where}[{key!r}][{name!r}]", value, key)
                for name, value in _entries(f"{where}[{key!r}]", facts.get(key), driving).items()
            }
            for key in _EXAMPLES
        }
        none = {name for name, ends in stated["gain"].items() if ends == [0, 0]}
        if both := none & stated["dead_time"].keys():
            raise DeePCError(
                f"{where} gives {min(both)} no response, and a dead time too. Keep one of them."
            )
        if none == set(driving):
            raise DeePCError(f"{where} lets no input move {output}. Leave that output out.")
        if stated := own | {key: value for key, value in stated.items() if value}:
            found[output] = stated
    return found


def _entries(where: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise DeePCError(f"{where} is {given!r}. Give a dict with some of {', '.join(names)}.")
    for key in given:
        if key not in names:
            raise DeePCError(f"{where} has the key {key!r}. Give some of {', '.join(names)}.")
    return {name: given[name] for name in names if given.get(name) is not None}


def _ends(where: str, value: Any, key: str) -> list[float | None]:
    pair = [*value] if isinstance(value, list | tuple | np.ndarray) else [value] * 2
    numbers = all(end is None or (isinstance(end, Real) and end is not True) for end in pair)
    low, high = _filled(pair) if numbers and len(pair) == 2 else (math.nan, math.nan)
    if not (low <= high and low < math.inf and high > -math.inf):
        raise DeePCError(
            f"{where} is {value!r}. Give a number, or (low, high) with the lower first and None "
            f"for an open end, as in {_EXAMPLES[key]}."
        )
    if key == "dead_time" and (high < 0 or -math.inf < low < 0):
        raise DeePCError(f"{where} is {value!r}. Give a time of 0 or more.")
    return [end if math.isfinite(end) else None for end in (low, high)]


def _filled(ends: Sequence[Any]) -> tuple[float, float]:
    low, high = ends
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


class Known(NamedTuple):
    """What is known of one output, in scaled units and rows. Each table has a row for an input."""

    integrates: bool | None
    gains: Array
    """The bounds of each final change, or of an integrator's change in a row."""
    dead_times: Array
    lags: float = math.inf
    """The most rows that its lags sum to, if it settles."""

    @classmethod
    def nothing(cls, inputs: int) -> "Known":
        return cls(None, np.tile([-np.inf, np.inf], (inputs, 1)), np.tile([0, np.inf], (inputs, 1)))

    @classmethod
    def of(
        cls, stated: Mapping[str, Any], driving: Sequence[str], units: Array, period: float
    ) -> "Known":
        """`units` holds each path's plant units per scaled unit."""
        gains, times = (
            np.array([_filled(stated.get(key, {}).get(name, [None] * 2)) for name in driving])
            for key in _EXAMPLES
        )
        integrates = stated.get("integrates")
        if integrates is None and (np.isfinite(gains) & (gains != 0)).any():
            integrates = False  # only an output that settles has a final change
        gains *= (period if integrates else 1) / units[:, None]
        return cls(integrates, gains, np.floor(times.clip(0) / period + 1e-6))

    @property
    def empty(self) -> bool:
        bounded = np.isfinite(self.gains).any() or np.isfinite(self.dead_times[:, 1]).any()
        return self.integrates is None and not (bounded or self.dead_times[:, 0].any())

    @property
    def acting(self) -> NDArray[np.bool_]:
        """Whether each input may move the output."""
        return np.asarray(self.gains.any(axis=1))

    @property
    def least(self) -> Array:
        """The size that each gain has at least."""
        return np.maximum(self.gains[:, 0], -self.gains[:, 1]).clip(0)

    @property
    def signs(self) -> Array:
        """1 or -1 where an input's direction is known, and else 0."""
        return np.asarray(1.0 * (self.gains[:, 0] >= 0) - (self.gains[:, 1] <= 0))

    def allows(self, steps: Array) -> bool:
        """Say whether step responses, shape (rows, points, inputs), are nearly as is known."""
        late, earlier = steps[-1] - steps[-2], steps[len(steps) // 2] - steps[len(steps) // 2 - 1]
        gains = late if self.integrates else steps[-1]
        room = _NEARLY * np.abs(gains).max(axis=1, keepdims=True)
        within = (gains >= self.gains[:, 0] - room) & (gains <= self.gains[:, 1] + room)
        goes_on = not self.integrates or (np.abs(late - earlier) <= 4 * room).all()
        waiting = np.arange(len(steps))[:, None, None] <= self.dead_times[:, 0]
        waits = np.abs(steps * waiting) <= _NEARLY * np.abs(steps).max(axis=(0, 2))[:, None]
        return bool(within.all() and goes_on and waits.all())
