"""Everything that defines a controller: what `fit` makes and a controller file holds."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.phrases import short_names
from ddeepc.signals.log import Array
from ddeepc.signals.scaling import Scale

# The sizes that `fit` accepts and a file may have. The QP's table grows as the plan's square.
MOST_ROWS, LONGEST_FORECAST = 200, 600
MOST_PLAN_VALUES = 8000

Layer = tuple[NDArray[np.float32], NDArray[np.float32]]
"""A weight of shape (inputs, outputs), and a bias."""


class Kind(IntEnum):
    """How the kernel proposes a plan; the values are those in c/model.h."""

    LINEAR = 0
    PERCEPTRON = 1
    GATED = 2
    """deep_rollout as format 1 stores it."""
    PREDICTIVE = 3
    INCREMENTAL = 4


class Method(NamedTuple):
    kind: Kind
    needs_u_ref: bool
    subspace: bool = False
    """Whether g is split as in `reduction.subspaces`."""


METHODS = {
    "deepc": Method(Kind.LINEAR, True),
    "deepc_regularized": Method(Kind.LINEAR, True),
    "spc": Method(Kind.LINEAR, True, subspace=True),
    "gamma_ddpc": Method(Kind.LINEAR, True, subspace=True),
    "deep_i": Method(Kind.PERCEPTRON, True),
    "deep_ii": Method(Kind.PERCEPTRON, False),
    "deep_incremental": Method(Kind.INCREMENTAL, False),
    "deep_rollout": Method(Kind.PREDICTIVE, False),
}


def has_network(method: str) -> bool:
    return method in METHODS and METHODS[method].kind is not Kind.LINEAR


@dataclass(frozen=True)
class Limits:
    """In the plant's units; infinite where absent. `rate` is the largest change per step."""

    u_low: Array
    u_high: Array
    y_low: Array
    y_high: Array
    rate: Array
    skipped_rows: Array
    """For each output, how many of a plan's first rows its limits leave alone (dead_time.py)."""
    sums: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """A row for each limited sum of the inputs: their weights, then its low and its high."""
    ranks: Array = field(default_factory=lambda: np.zeros(0))
    """Of each output's limits, if any were stated. Those of the lowest give way last."""

    def flat(self) -> Array:
        """Return them in the kernel's order."""
        sums = self.sums[:, -2:].T.ravel()
        return np.r_[self.u_low, self.y_low, self.u_high, self.y_high, self.rate, sums]


@dataclass(frozen=True)
class Cost:
    """Weights on scaled values, for the QP that runs online."""

    q: Array
    """One for each output. deep_rollout's may be zero."""
    r: float
    """On the inputs' distance from `u_ref`; without one, the scale of that on changes."""
    price: float
    """Of an output's excess over its limit."""
    g_weight: float = 0.0
    """For gamma_ddpc, that of gamma 2."""
    slack_weight: float = 0.0
    """On the past outputs, or for gamma_ddpc that of gamma 3. Zero allows no slack."""
    compliance: float = 0.0
    """Softens an output limit: an excess e costs e^2 / (2 compliance), at most `price` a unit."""


@dataclass(frozen=True)
class Forecast:
    """deep_rollout's linear model of the rows ahead, and how it uses its inputs. All is scaled."""

    free: Array
    """Shape (features of the past, rows, outputs): the outputs' change if no input moves again."""
    steps: Array
    """Shape (rows, outputs, inputs + disturbances): step responses."""
    knots: Array
    """The rows at which the planned inputs may bend. They rest after the last."""
    move_weight: Array
    rest_weight: Array
    """Both (inputs, inputs). The second acts only on inputs' movements that no output shows."""
    rest: Array
    """The inputs' usual values."""
    trusted_low: Array
    trusted_high: Array
    """The working ranges, which inputs leave only as far as the steady state needs."""
    approach: float
    """Format 2: if above zero, it aims at most this share of the way to the logged range's edge."""


@dataclass(frozen=True)
class Estimator:
    """deep_rollout's Kalman filter, scaled. With moves du and dd, and the innovation e:

        x[k+1] = transition x[k] + by_move [du[k], dd[k]] + gain e[k]
        y[k] = x[k][:outputs] + e[k]

    The state is the expected outputs, followed by values that vanish at rest.
    """

    transition: Array
    by_move: Array
    gain: Array
    innovations: Array
    """The covariance of e, over the mean of its diagonal."""
    gate: Array
    """For each output, the largest innovation that is believed at once."""
    quiet: Array
    """For each output, the largest innovation that a plant at rest would give."""
    intervals: Array = field(default_factory=lambda: np.zeros(0))
    """The usual rows from one of each output's samples to the next, if any output is rare."""


@dataclass(frozen=True)
class SteadyState:
    """What the log establishes of the gains in control/targets.py."""

    gains: Array
    """Shape (outputs, inputs). Rows that the log cannot tell from dependent ones are dependent."""
    doubt: Array
    """Shape (outputs, inputs, inputs): each row's covariance over the plausible models."""


@dataclass(frozen=True)
class Verdict:
    """Whether the log determines a controller that can be trusted, and why."""

    word: str
    reasons: tuple[str, ...]


NO_COLUMNS = Scale(np.zeros(0), np.zeros(0))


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
    """[U_p; Y_p; U_f; Y_f], scaled. deep_rollout's may have fewer rows than its window and plan."""
    layers: tuple[Layer, ...] = ()
    origin: dict[str, Any] = field(default_factory=dict)
    disturbances: tuple[str, ...] = ()
    d_scale: Scale = NO_COLUMNS
    forecast: Forecast | None = None
    verdict: Verdict | None = None
    hankel_past: int = 0
    """The Hankel matrices' past rows, if not `t_ini`."""
    input_targets: tuple[float | None, ...] = ()
    """Where each input should rest if it is spare, in the plant's units; empty if none has one."""
    estimator: Estimator | None = None
    """deep_rollout's, from format 3 on. Before that it planned from the last `t_ini` rows."""
    terminal: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The weight of the estimator's state after the forecast's last row."""
    sensitivity_peak: float | None = None
    untried: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """Unit rows: combinations of scaled inputs that weigh more, since the log hardly moved them."""
    steady: SteadyState | None = None
    prices: Array = field(default_factory=lambda: np.zeros(0))
    """Of a unit of each input and then each output; empty if there are none."""
    relays: Array = field(default_factory=lambda: np.zeros((0, 5)))
    """A row for each input with two values: its place, its least on and off times, and those."""
    model: bytes = field(default=b"", repr=False)
    """What it was judged on, as in identification/storage.py. Stepping does not need it."""

    @property
    def kind(self) -> Kind:
        kind = METHODS[self.method].kind
        return Kind.GATED if kind is Kind.PREDICTIVE and self.forecast is None else kind

    @property
    def m(self) -> int:
        return len(self.inputs)

    @property
    def p(self) -> int:
        return len(self.outputs)

    @property
    def states(self) -> int:
        return len(self.estimator.transition) if self.estimator else 0

    @property
    def window_rows(self) -> int:
        """How many past rows the kernel keeps. An estimator needs only two."""
        return max(self.hankel_rows[0], 2) if self.estimator else self.t_ini

    @property
    def tracked(self) -> NDArray[np.bool_]:
        """Which outputs have a set-point. The others have only their limits."""
        return self.cost.q > 0

    @property
    def intervals(self) -> Array:
        """The usual rows between each output's samples."""
        rare = self.estimator and len(self.estimator.intervals)
        return self.estimator.intervals if self.estimator and rare else np.ones(self.p)

    @property
    def rank_order(self) -> NDArray[np.intp]:
        """Each output's place among the ranks, from 0. Limits without a rank come last."""
        limits = self.limits
        ranks = np.nan_to_num(limits.ranks, nan=np.inf) if len(limits.ranks) else np.zeros(self.p)
        limited = np.isfinite(limits.y_low) | np.isfinite(limits.y_high)
        return np.searchsorted(np.unique(ranks[limited | np.isfinite(ranks)])[:-1], ranks)

    @property
    def targets(self) -> Array:
        """The inputs' targets, with NaN for none."""
        return np.array(self.input_targets or [None] * self.m, dtype=float)

    @property
    def future(self) -> Array:
        """[U_f; Y_f], which turns g into a plan."""
        return self.hankel[self.hankel_rows[0] * (self.m + self.p) :]

    @property
    def hankel_rows(self) -> tuple[int, int]:
        """How many past and future rows the Hankel matrices have."""
        past = self.hankel_past or self.t_ini
        return past, len(self.hankel) // (self.m + self.p) - past

    def short_name(self, column: str) -> str:
        """Return the name that was stated, or else the tag without what all long ones share."""
        columns = *self.inputs, *self.outputs, *self.disturbances
        short = dict(zip(columns, short_names(columns), strict=True)).get(column, column)
        return str(self.origin.get("labels", {}).get(column, {}).get("name", short))

    def label(self, column: str) -> str:
        """Return a column's short name, and its unit if that was stated."""
        unit = self.origin.get("labels", {}).get(column, {}).get("unit")
        return self.short_name(column) + (f" ({unit})" if unit else "")

    def logged_windows(self) -> tuple[Array, Array]:
        """Return the Hankel columns as u and y in the plant's units: (windows, rows, columns)."""
        m, p, (past, future), columns = self.m, self.p, self.hankel_rows, self.hankel.T
        blocks = np.split(columns, np.cumsum([past * m, past * p, future * m]), axis=1)
        u = np.hstack(blocks[0::2]).reshape(len(columns), -1, m)
        y = np.hstack(blocks[1::2]).reshape(len(columns), -1, p)
        return self.u_scale.undo(u), self.y_scale.undo(y)

    def logged_outputs(self) -> Array:
        """Return the logged outputs' scaled lows and highs, shape (2, outputs)."""
        return self.y_scale.apply(self.seen.undo(np.array([[0.0], [1.0]])))

    def along_plan(self, u: Array | float, y: Array | float) -> Array:
        """Return a value of u and one of y repeated over the horizon, laid out as a plan."""
        blocks = np.broadcast_to(u, self.m), np.broadcast_to(y, self.p)
        return np.concatenate([np.tile(block, self.horizon) for block in blocks])

    def plan_limits(
        self, knots: NDArray[np.intp] | None = None, checks: NDArray[np.intp] | None = None
    ) -> tuple[Array, Array]:
        """Return the scaled limits of a plan with these rows of inputs and outputs, or with all."""
        limits, u, y = self.limits, self.u_scale.apply, self.y_scale.apply
        count = self.horizon if knots is None else len(knots)
        skipped = (np.arange(self.horizon) if checks is None else checks)[
            :, None
        ] < limits.skipped_rows
        lower = np.tile(u(limits.u_low), count), np.where(skipped, -np.inf, y(limits.y_low))
        upper = np.tile(u(limits.u_high), count), np.where(skipped, np.inf, y(limits.y_high))
        return np.append(*lower), np.append(*upper)
