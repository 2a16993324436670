"""The model of a plant that `ddeepc.identify` returns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddeepc.errors import DeePCError
from ddeepc.identification.causality import advanced, advanced_rows
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.held_out import HeldOut
from ddeepc.identification.knowledge import Statements
from ddeepc.identification.linear import Linear
from ddeepc.identification.simulator import Simulator
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.columns import as_rows
from ddeepc.signals.log import Array, Log, disturbances_as_inputs
from ddeepc.signals.scaling import Scale, scaled

PLAUSIBLE = 24
_LATEST = 100  # of the measured rows, so many set the state of a simulation
# Rows beyond this add little even to a slower plant, which looks like an integrator by then.
_USUALLY_ENOUGH = 300
_MOST_FORECAST_VALUES, _LONGEST_FORECAST, _LONGEST_MEMORY = 4000, 600, 200


class Upsets(NamedTuple):
    """What the plant met in some rows of its log, by which a simulation can be disturbed alike."""

    innovations: Array
    """Of the best fit, scaled."""
    d: Array
    usual_u: Array
    usual_y: Array


@dataclass(frozen=True, repr=False)
class Model:
    """What a log says about its plant. `simulate` and the attributes below are public.

    Attributes
    ----------
    inputs, outputs, disturbances : tuple of str
    period : float
    nonlinear : bool
        Whether a nonlinear model predicted held-out rows clearly better than the linear one.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    period: float
    u_scale: Scale
    """Of the inputs and then the disturbances, which every part of a model takes together."""
    y_scale: Scale
    linear: Linear
    covariance: Array
    """Of its innovations."""
    plausible: tuple[Linear, ...]
    """Draws from its posterior."""
    network: tuple[StateSpace, ...]
    """The nonlinear fits, the best first. Their median predicts, and their spread is the doubt."""
    feedback: bool
    """Whether the inputs answered the outputs while the log was taken."""
    same_row: bool
    """Whether y[k] already shows u[k]. The fits then take each input one row earlier."""
    dynamics: Dynamics
    held_out: HeldOut | None
    dead_bands: tuple[float, ...] = ()
    """By how much each input must turn back before it acts. The fits are to what then acted."""
    known: Statements = field(default_factory=dict)
    """What all its fits obey."""
    contradictions: tuple[str, ...] = ()
    """Where the log says otherwise."""
    rare: dict[str, float] = field(default_factory=dict)
    """The usual rows between the samples of each output that is not measured in every row."""
    upsets: Upsets | None = None
    """Only the model in a controller's file has them."""

    @property
    def intervals(self) -> Array:
        return np.array([self.rare.get(name, 1.0) for name in self.outputs])

    @property
    def nonlinear(self) -> bool:
        return bool(self.network)

    def __repr__(self) -> str:
        driving = ", ".join(self.inputs + self.disturbances)
        kind = "nonlinear" if self.network else "linear"
        return f"<Model, {kind}: {driving} -> {', '.join(self.outputs)}, period {self.period:g}>"

    def simulate(self, u: ArrayLike, y_first: ArrayLike, d: ArrayLike | None = None) -> Array:
        """Return the outputs that the inputs cause, shape (rows, outputs), in the plant's units.

        Parameters
        ----------
        u : array, shape (rows, inputs)
        y_first : array, shape (first rows, outputs)
            The measurements of the first rows, which set the state and begin the result. Some
            tens of rows are best; if there are few, the plant is taken to have rested before.
        d : array, shape (rows, disturbances)
            Needed if the model has disturbances.
        """
        driving = _finite_rows("u", u, self.inputs)
        first = _finite_rows("y_first", y_first, self.outputs)
        if (d is None) != (not self.disturbances):
            raise DeePCError(
                f"This model needs d, the values of {', '.join(self.disturbances)}."
                if d is None
                else "This model has no disturbances. Leave d out, or name them in the log."
            )
        loads = _finite_rows("d", d, self.disturbances) if self.disturbances else driving[:, :0]
        if len(first) > len(driving) or len(loads) != len(driving):
            raise DeePCError(
                f"u has {len(driving)} rows. Give at most as many in y_first, and as many in d."
            )
        driving = self.u_scale.apply(np.hstack([driving, loads]))
        driving = advanced_rows(driving) if self.same_row else driving
        skipped, noise = max(len(first) - _LATEST, 0), np.sqrt(self.covariance.diagonal())
        given = driving[None, skipped:], self.y_scale.apply(first)[None, skipped:]
        runs = [each.follow(*given, noise)[0] for each in self.network or self.members(1)]
        later = np.median([run[len(first) - skipped :, : len(noise)] for run in runs], axis=0)
        return np.vstack([first, self.y_scale.undo(later)])

    def suits(self, log: Log) -> bool:
        ours, its = ((x.inputs, x.outputs, x.disturbances) for x in (self, log))
        return ours == its and math.isclose(self.period, log.period, rel_tol=1e-3)

    def members(self, count: int) -> list[StateSpace]:
        """Return the best single fit, and then others that are plausible."""
        noise = np.sqrt(self.covariance.diagonal())
        linear = (each.state_space(noise) for each in (self.linear, *self.plausible)[:count])
        return [*(self.network[:count] or linear)]

    def simulators(self, count: int = 1) -> list[Simulator]:
        """Return the `members`, to step like plants."""
        m = len(self.inputs)
        scales = Scale(self.u_scale.low[:m], self.u_scale.span[:m]), self.y_scale
        names = self.inputs, self.outputs, self.period
        return [Simulator(*names, *scales, each) for each in self.members(count)]

    @property
    def horizon(self) -> int:
        """The rows until the slowest response is complete, with room for the loop's dead time."""
        dynamics = self.dynamics
        late = max(dynamics.dead_time, dynamics.inverse)
        rows = max(min(1.5 * dynamics.settling, _USUALLY_ENOUGH), 30 + 3 * late)
        # An unstable response may grow by e^6. More would leave the QP ill-conditioned.
        stable = late + max(12, 6 / max(math.log(self.linear.growth + 1e-9), 1e-9))
        size = _MOST_FORECAST_VALUES // max(len(self.inputs), len(self.outputs))
        return int(min(rows, stable, size, _LONGEST_FORECAST))

    @property
    def memory(self) -> int:
        """The rows of past from which an estimator can start."""
        return min(max(self.horizon // 2, self.dynamics.t_ini), _LONGEST_MEMORY)

    def response_error(self) -> float:
        """Return how poorly the log fixes the step responses, as a share of their own size.

        It is taken in the worst combination of outputs, early or late, whichever is known better.
        No controller steers every combination of more outputs than inputs, so those count singly.
        """
        m, p = len(self.inputs), len(self.outputs)
        first = max(self.dynamics.dead_time, self.dynamics.inverse) + 1
        rows = first + int(np.clip(self.dynamics.settling - first, 8, 60))
        steps = np.array(
            [each.steps(rows)[first:, :, :m] for each in (self.linear, *self.plausible)]
        )
        found = [0.0]
        for best, *others in np.split(steps, p if p > m else 1, axis=2):
            # An output that the inputs cannot move by itself is another finding's matter.
            inverse = np.linalg.pinv(best, rcond=0.02)
            errors = np.linalg.norm((np.array(others) - best) @ inverse, 2, axis=(2, 3))
            # In a dead time all fits agree on nothing.
            sizes = np.linalg.norm(best, axis=(1, 2))
            found.append(np.median(errors, axis=0)[sizes >= 1e-3 * sizes.max()].min() / 0.6745)
        return float(max(found))

    def rescaled(self, u_scale: Scale, y_scale: Scale) -> "Model":
        """Return the same model on other scales of its inputs and outputs."""
        m = len(self.inputs)
        u_scale = Scale(
            np.r_[u_scale.low, self.u_scale.low[m:]], np.r_[u_scale.span, self.u_scale.span[m:]]
        )
        pairs = (self.u_scale, u_scale), (self.y_scale, y_scale)
        # An old scaled value is the new one times `factor`, plus `shift`.
        maps = [np.array([new.span / old.span, old.apply(new.low)]) for old, new in pairs]
        return replace(
            self,
            u_scale=u_scale,
            y_scale=y_scale,
            linear=self.linear.rescaled(*maps),
            covariance=self.covariance / np.outer(maps[1][0], maps[1][0]),
            plausible=tuple(each.rescaled(*maps) for each in self.plausible),
            network=tuple(each.rescaled(*maps) for each in self.network),
        )

    def as_fitted(self, log: Log) -> Log:
        """Return the log as the fits take it."""
        log = scaled(disturbances_as_inputs(log), self.u_scale, self.y_scale)
        return advanced(log) if self.same_row else log

    def sample_errors(self) -> Array:
        """Return how well each output's next sample can be predicted, scaled."""
        pairs = zip(self.linear.outputs, self.intervals, strict=True)
        growth = [np.sum(each.after_innovation(int(rows)) ** 2) for each, rows in pairs]
        return np.sqrt(self.covariance.diagonal() * growth)

    def sensor_noise(self) -> Array:
        """Return the white part of what disturbs each output, scaled: its spectrum's floor."""
        q = np.exp(-1j * np.linspace(0.01, np.pi, 64))
        gains = [
            np.polyval(c[::-1], q) / np.polyval(a[::-1], q) for a, _, c, _ in self.linear.outputs
        ]
        return np.abs(gains / (1 - q)).min(axis=1) * np.sqrt(self.covariance.diagonal())


def _finite_rows(name: str, values: Any, columns: tuple[str, ...]) -> Array:
    rows = as_rows(name, values, columns)
    if not np.isfinite(rows).all():
        raise DeePCError(f"{name} holds a value that is not finite. Fill such values in first.")
    return rows
