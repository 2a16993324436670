"""Small test moves, so that the record of a loop in control can be learned from.

The test signal p has one random binary sequence for each input (generalised binary noise; Tulleken,
Automatica 26, 1990). Feedback would fight it if it were added to the inputs. So the set-points
follow the model's response to p instead, and the controller makes about those moves itself, within
all its limits. Only the part of p that no set-point shows, that of spare inputs, is added to them.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap, setpoint_of
from ddeepc.signals.log import Array

# An input's test move may be this many times a set-point's, each as a share of its range.
_INPUTS_OVER_OUTPUTS = 2.0
_SHORTEST_HOLD = 5  # samples, on average
_WEAK = 0.02  # of the strongest; a direction of the inputs with less effect counts as spare


class Probe:
    """Test moves for `controller`. A set-point moves by at most the share `size` of its range."""

    def __init__(self, controller: Controller, mapping: NodeMap, size: float) -> None:
        spec = controller.spec
        if not spec.forecast:
            raise DeePCError(
                f"Probing needs the model in a deep_rollout controller, which this {spec.method} "
                "file lacks. Fit deep_rollout, or leave the probe out."
            )
        self._controller, self._mapping = controller, mapping
        steps = spec.forecast.steps[:, :, : spec.m] * spec.tracked[:, None]
        self._spare = np.eye(spec.m) - np.linalg.pinv(steps[-1], _WEAK) @ steps[-1]
        # It ends with the forecast, so that an integrator's set-point cannot wander off.
        self._impulses = np.diff(steps, axis=0)
        furthest = np.abs(self._impulses).sum(axis=(0, 2)).max()
        self._amplitude = size / max(furthest, 1 / _INPUTS_OVER_OUTPUTS)
        # About half a settling time, which shows both the gain and the lag.
        self._hold = max(len(steps) / 3, _SHORTEST_HOLD)
        self._rng = np.random.default_rng(0)
        self._signs = self._rng.choice([-1.0, 1.0], spec.m)
        self._past = np.zeros((len(self._impulses), spec.m))  # of p, the latest first
        self._fading: deque[Array] = deque()
        self._of_y, self._of_u, self._hidden = np.zeros(spec.p), *np.zeros((2, spec.m))

    def take_over(self, other: "Probe") -> None:
        """Let the last controller's test moves fade out. An abrupt end would be a bump."""
        self._fading = deque(other._next(0 * other._signs) for _ in range(len(other._past)))
        self._hidden = other._hidden

    def advance(self, on: bool) -> None:
        """Choose the moves of the next sample. Unless `on`, the earlier ones fade out."""
        spec = self._controller.spec
        self._signs[self._rng.random(spec.m) < 1 / self._hold] *= -1
        automatic = np.isin(spec.inputs, self._controller.manual, invert=True)
        p = self._amplitude * self._signs * automatic * on
        self._of_y, self._of_u = self._next(p), self._spare @ p * spec.u_scale.span

    def with_setpoints(self, values: dict[str, float]) -> dict[str, float]:
        """Return a sample's `values` with the test moves in their set-points."""
        signals = {name: setpoint_of(name) for name in self._controller.tracked}
        return values | {s: self._moved(name, [values[s]])[0] for name, s in signals.items()}

    def with_previews(self, ahead: Mapping[str, list[float]]) -> dict[str, list[float]]:
        """Return the coming values by column, with the test moves in those of set-points."""
        tracked = ahead.keys() & self._controller.tracked
        return {**ahead, **{name: self._moved(name, ahead[name]) for name in tracked}}

    def hidden(self, values: dict[str, float]) -> dict[str, float]:
        """Return `values` for the controller, which would undo an input's move that it saw."""
        added = zip(self._mapping.readbacks, self._hidden.tolist(), strict=True)
        return values | {signal: values[signal] - move for signal, move in added}

    def added(self, command: dict[str, float], values: Mapping[str, float]) -> dict[str, float]:
        """Return `command` with the spare inputs' moves, as far as their limits allow."""
        limits, u = self._controller.spec.limits, np.array([*command.values()])
        now = np.array([values[signal] for signal in self._mapping.readbacks])
        wanted = np.clip(u + self._of_u, now - limits.rate, now + limits.rate)
        wanted = np.clip(wanted, limits.u_low, limits.u_high)
        totals = limits.sums[:, :-2] @ wanted if len(limits.sums) else None
        if totals is not None and (totals != totals.clip(*limits.sums[:, -2:].T)).any():
            wanted = u
        self._hidden = (wanted - u) * np.isin([*command], self._controller.manual, invert=True)
        return dict(zip(command, wanted.tolist(), strict=True))

    def _moved(self, name: str, setpoints: Sequence[float]) -> list[float]:
        """Return an output's set-points with its test move, which takes none across a limit."""
        limits, j = self._controller.spec.limits, self._mapping.outputs.index(name)
        low, high = np.minimum(limits.y_low[j], setpoints), np.maximum(limits.y_high[j], setpoints)
        return list(np.clip(np.add(setpoints, self._of_y[j]), low, high).tolist())

    def _next(self, p: Array) -> Array:
        """Take the test signal's next value, and return the set-points' moves."""
        self._past = np.vstack([p, self._past[:-1]])
        response = np.einsum("kji,ki->j", self._impulses, self._past)
        inherited = self._fading.popleft() if self._fading else 0
        return np.asarray(response * self._controller.spec.y_scale.span + inherited)
