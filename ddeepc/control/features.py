"""The one definition of each method's feature vector, for training, the kernel and exports.

A *window* is one scaled vector: t_ini rows of u ending at k-1, t_ini + 1 rows of y ending at the
fresh y[k], y_ref, u_ref, a zero, and t_ini + 1 rows of d ending at d[k]. Each feature is the
difference of two of its entries. For deep_rollout, u_ref is where spare inputs come to rest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.spec import METHODS, Kind, Spec
from ddeepc.signals.log import Array

# Scaled. The edge of the logged range counts as at least this far off; DD_NEAR_EDGE of c/model.h.
NEAR_EDGE = 0.1
# deep_rollout never sees larger errors or further operating points than it was trained on.
ERROR_RANGE = 3.0
_OPERATING_RANGE, _GATED_INPUT_RANGE = (-0.25, 1.25), (-2.0, 3.0)


@dataclass(frozen=True)
class Features:
    """features = [the estimator's state, clip(window[plus] - window[minus], low, high)]"""

    plus: NDArray[np.intc]
    minus: NDArray[np.intc]
    low: Array
    high: Array
    increments: int
    """How many leading features vanish at rest on target."""
    states: int

    def __len__(self) -> int:
        return self.states + len(self.plus)

    def __call__(self, window: Array) -> Array:
        return np.clip(window[..., self.plus] - window[..., self.minus], self.low, self.high)


def window_size(spec: Spec) -> int:
    return (spec.window_rows + 1) * (spec.m + spec.p + len(spec.disturbances)) + spec.p + 1


def window_shapes(spec: Spec) -> dict[str, tuple[int, ...]]:
    """Return the arrays that a stateless form of the controller takes, in the window's order."""
    m, p, n, loads = spec.m, spec.p, spec.t_ini, len(spec.disturbances)
    shapes = {"u_past": (n, m), "y_past": (n, p), "y": (p,), "y_ref": (p,)}
    if METHODS[spec.method].needs_u_ref:
        shapes["u_ref"] = (m,)
    return shapes | ({"d_past": (n, loads), "d": (loads,)} if loads else {})


def make_windows(u_past: Array, y_past: Array, y_ref: Array, u_ref: Array) -> Array:
    """Return windows without d. Each past is (windows, rows, columns), and y's includes y[k]."""
    count = len(u_past)
    past = u_past.reshape(count, -1), y_past.reshape(count, -1)
    return np.hstack([*past, y_ref, u_ref, np.zeros((count, 1))])


def features_of(spec: Spec) -> Features:
    m, p, n = spec.m, spec.p, spec.window_rows
    u, y, y_ref, u_ref, zero, d = np.split(
        np.arange(window_size(spec)), np.cumsum([n * m, (n + 1) * p, p, m, 1])
    )
    free = -np.inf, np.inf
    past = (np.concatenate([u, y[:-p]]), zero, free)
    increments = 0
    parts: list[tuple[Any, Any, tuple[Any, Any]]]
    if spec.kind is Kind.LINEAR:
        parts = [past, (u_ref, zero, free), (y_ref, zero, free)]
    elif spec.kind is Kind.PERCEPTRON:
        input_error = [(u_ref, u[-m:], free)] if METHODS[spec.method].needs_u_ref else []
        parts = [past, *input_error, (y_ref, y[-p:], free)]
    else:
        past_d, now_d = np.split(d, [n * len(spec.disturbances)])
        gated = spec.forecast is None
        parts = [
            (u[:-m], np.tile(u[-m:], n - 1), free),
            (y[:-p], np.tile(y[-p:], n), free),
            (past_d, np.tile(now_d, n), free),
        ]
        parts = [
            *([] if spec.estimator else parts),
            (y_ref, y[-p:], (-ERROR_RANGE * spec.tracked, ERROR_RANGE * spec.tracked)),
            *([] if gated else [(u[-m:], u_ref, free)]),
        ]
        increments = spec.states + sum(len(plus) for plus, _, _ in parts)
        if spec.kind is not Kind.INCREMENTAL:
            parts += [
                (u[-m:], zero, _GATED_INPUT_RANGE if gated else _OPERATING_RANGE),
                (y[-p:], zero, _OPERATING_RANGE),
                (now_d, zero, _OPERATING_RANGE),
            ]
    columns = [np.broadcast_arrays(plus, minus, *bounds) for plus, minus, bounds in parts]
    plus, minus, low, high = (np.concatenate(column) for column in zip(*columns, strict=True))
    return Features(plus.astype(np.intc), minus.astype(np.intc), low, high, increments, spec.states)
