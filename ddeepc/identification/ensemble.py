"""Several fits of one plant, stepping side by side under a log's own disturbances.

Along the log, each fit's innovations are all that it cannot explain by the inputs: the noise and
the unmeasured disturbances. Fed back in with the logged inputs, they give the log again. With other
inputs, they give what the plant would then have done.
"""

from collections.abc import Sequence

import numpy as np

from ddeepc.identification.backlash import at_the_valves
from ddeepc.identification.model import Model, Upsets
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.log import Array, Log

_BOUND = 1e3  # scaled; a loop that runs away stays finite
_START = 100  # rows that set a fit's first state
_KEPT = 2000


class Ensemble:
    """Its `members` start in the states `first`. Signals are in the plant's units."""

    def __init__(
        self, model: Model, members: Sequence[StateSpace], first: Sequence[Array], u: Array
    ) -> None:
        self._model, count = model, len(members)
        (_, m, p), n = members[0].sizes, max(each.sizes[0] for each in members)
        units = max(each.inner.shape[1] for each in members)
        # Fits differ in their orders, so each is padded with states and units that stay at zero.
        self._x = np.zeros((count, n))
        self._outer = np.zeros((count, n + m + 1 + p + units, n))
        self._inner = np.zeros((count, n + m + 1, units))
        for k, (outer, inner, _) in enumerate(members):
            own, width = outer.shape[1], inner.shape[1]
            z, after = np.r_[:own, n : n + m + 1], n + m + 1
            self._outer[k, np.r_[z, after + p : after + p + width, after : after + p], :own] = outer
            self._inner[k, z, :width], self._x[k, :own] = inner, first[k]
        self._z = np.ones((count, 1, n + m + 1 + p + units))
        self._valves = np.tile(u, (count, 1))
        self._play = np.array(model.dead_bands[: len(u)] or 0.0) / 2

    @classmethod
    def along(cls, model: Model, log: Log, count: int) -> tuple["Ensemble", Array]:
        """Return `count` fits at the start of one experiment, and their innovations in it.

        Those have the shape (rows, fits, outputs).
        """
        members, (u, y) = model.members(count), _as_fitted(model, log)
        noise = np.sqrt(model.covariance.diagonal())
        first = [each.follow(u[:, :_START], y[:, :_START], noise)[:, 0] for each in members]
        expected = [each.run(x, u, y)[0][0] for each, x in zip(members, first, strict=True)]
        innovations = np.stack([y[0] - x[:, : len(noise)] for x in expected], axis=1)
        return cls(model, members, [x[0] for x in first], log.u[0]), innovations

    def measure(self, innovations: Array) -> Array:
        """Return each fit's readings, shape (fits, outputs)."""
        return self._model.y_scale.undo(self._x[:, : innovations.shape[-1]] + innovations)

    def step(self, u: Array, d: Array, innovations: Array) -> None:
        """Go on by a row. `u` and the `innovations` have a row for each fit, or one for all."""
        z, n, (m, p) = self._z[:, 0], self._x.shape[1], (u.shape[-1], innovations.shape[-1])
        size, scale = self._inner.shape[1], self._model.u_scale
        self._valves = np.minimum(np.maximum(self._valves, u - self._play), u + self._play)
        z[:, :n], z[:, n : n + m], z[:, n + m : size - 1] = self._x, self._valves, d
        z[:, n : size - 1] = scale.apply(z[:, n : size - 1])
        z[:, size : size + p] = innovations
        if self._inner.size:
            z[:, size + p :] = np.tanh(self._z[..., :size] @ self._inner)[:, 0]
        self._x = np.minimum(np.maximum((self._z @ self._outer)[:, 0], -_BOUND), _BOUND)


def upsets_in(model: Model, log: Log) -> Upsets:
    """Return what the best fit met in the last rows of the longest experiment."""
    part = max(log.experiments(), key=len)
    innovations = Ensemble.along(model, part, 1)[1][:, 0]
    first = max(len(part) - _KEPT, min(_START, len(part) // 4))
    # Four digits of their size are plenty, and keep the file small.
    unit = 10 ** np.floor(np.log10(np.abs(innovations).max() + 1e-30) - 4)
    kept = (innovations[first:] / unit).round() / round(1 / unit) if unit < 1 else innovations
    return Upsets(kept, part.d[first:], log.u.mean(axis=0), log.y.mean(axis=0))


def _as_fitted(model: Model, log: Log) -> tuple[Array, Array]:
    """Return u and y as one stretch. A rare output is interpolated between its samples."""
    fitted = model.as_fitted(log)
    if any(model.dead_bands):
        fitted = at_the_valves(fitted, model.dead_bands / model.u_scale.span)
    y, rows = fitted.y.copy(), np.arange(len(log))
    for name, marks in log.measured.items():
        if (own := marks != 0).any():
            column = y[:, log.outputs.index(name)]
            column[:] = np.interp(rows, rows[own], column[own])
    return fitted.u[None], y[None]
