"""Everything that defines a controller: what `fit` makes and a controller file holds."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.signals.log import Array
from ddeepc.signals.scaling import Scale

# The sizes that `fit` accepts and a file may have. The QP's table grows as the plan's square.
MOST_ROWS = 200
MOST_PLAN_VALUES = 8000

Layer = tuple[NDArray[np.float32], NDArray[np.float32]]
"""A weight of shape (inputs, outputs), and a bias."""


class Kind(IntEnum):
    """How the kernel proposes a plan; the values are those in c/model.h."""

    LINEAR = 0
    PERCEPTRON = 1
    GATED = 2


class Method(NamedTuple):
    kind: Kind
    needs_u_ref: bool


METHODS = {
    "deepc": Method(Kind.LINEAR, True),
    "deepc_regularized": Method(Kind.LINEAR, True),
    "deep_i": Method(Kind.PERCEPTRON, True),
    "deep_ii": Method(Kind.PERCEPTRON, False),
    "deep_rollout": Method(Kind.GATED, False),
}


@dataclass(frozen=True)
class Limits:
    """In the plant's units; infinite where absent. `rate` is the largest change a step."""

    u_low: Array
    u_high: Array
    y_low: Array
    y_high: Array
    rate: Array
    skipped_rows: Array
    """For each output, how many of a plan's first rows its limits leave alone (dead_time.py)."""


@dataclass(frozen=True)
class Cost:
    """Weights on scaled values, for the QP that runs online."""

    q: Array
    """One an output."""
    r: float
    """On the inputs' distance from `u_ref`; for deep_rollout, on their changes."""
    price: float
    """Of an output's excess over its limit."""
    g_weight: float = 0.0
    slack_weight: float = 0.0
    """Zero makes the past outputs an equality."""
    compliance: float = 0.0
    """Softens an output limit: an excess e costs e^2 / (2 compliance), at most `price` a unit."""


@dataclass(frozen=True)
class Spec:
    method: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    period: float
    t_ini: int
    horizon: int
    u_scale: Scale
    y_scale: Scale
    seen: Scale
    """The range of the logged outputs."""
    limits: Limits
    cost: Cost
    hankel: Array
    """[U_p; Y_p; U_f; Y_f], scaled."""
    layers: tuple[Layer, ...] = ()
    origin: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> Kind:
        return METHODS[self.method].kind

    @property
    def m(self) -> int:
        return len(self.inputs)

    @property
    def p(self) -> int:
        return len(self.outputs)

    @property
    def future(self) -> Array:
        """[U_f; Y_f], which turns g into a plan."""
        return self.hankel[self.t_ini * (self.m + self.p) :]

    def along_plan(self, u: Array | float, y: Array | float) -> Array:
        """Return a value of u and one of y repeated over the horizon, laid out as a plan."""
        blocks = np.broadcast_to(u, self.m), np.broadcast_to(y, self.p)
        return np.concatenate([np.tile(block, self.horizon) for block in blocks])

    def plan_limits(self) -> tuple[Array, Array]:
        """Return the scaled lower and upper limit of each value of a plan."""
        limits, u, y = self.limits, self.u_scale.apply, self.y_scale.apply
        lower = self.along_plan(u(limits.u_low), y(limits.y_low))
        upper = self.along_plan(u(limits.u_high), y(limits.y_high))
        skipped = (np.arange(self.horizon)[:, None] < limits.skipped_rows).ravel()
        lower[-len(skipped) :][skipped], upper[-len(skipped) :][skipped] = -np.inf, np.inf
        return lower, upper
