"""Where a nonlinear model comes to rest within its log, and the linear plant that it is there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.identification.linear import COMPARED, distances
from ddeepc.identification.model import Model
from ddeepc.identification.state_space import Linearisation
from ddeepc.signals.log import Array, Log

_POINTS, _LINEARISED = 128, 32


class OperatingPoints(NamedTuple):
    """Each member's steady states nearest to some logged rows: (members, points, columns)."""

    rows: NDArray[np.intp]
    states: Array
    inputs: Array
    """With the measured disturbances."""

    @classmethod
    def of(cls, model: Model, log: Log, rng: np.random.Generator) -> "OperatingPoints":
        fitted, m = model.as_fitted(log), len(model.inputs)
        rows = rng.integers(len(fitted), size=_POINTS)
        # Any run of these is spread evenly along the outputs' main direction.
        centred = fitted.y[rows] - fitted.y.mean(axis=0)
        rows = rows[np.argsort(centred @ np.linalg.svd(centred, False)[2][0])]
        wanted = np.hstack([fitted.y[rows], fitted.u[rows]])
        low, high = (
            np.tile(np.r_[f(fitted.y, 0), f(fitted.u, 0)], (len(rows), 1)) for f in (np.min, np.max)
        )
        low[:, len(fitted.y.T) + m :] = high[:, len(fitted.y.T) + m :] = fitted.u[rows, m:]
        found = [each.rest_near(wanted, low, high) for each in model.network]
        return cls(rows, *map(np.array, zip(*found, strict=True)))

    def linearised(self, model: Model) -> tuple[Array, list[Linearisation]]:
        """Return the [u, y, d] of the points at which margins are taken, and the plant at each.

        Where the log says little, a member may have any slope. So the most central one is taken.
        """
        m, p, (linear, _) = len(model.inputs), len(model.outputs), model.linear.response(COMPARED)
        points, plants = [], []
        for j in np.linspace(1, _POINTS - 2, _LINEARISED, dtype=int):
            found = []
            for member, x, u in zip(
                model.network, self.states[:, j], self.inputs[:, j], strict=True
            ):
                slopes = member.slopes(x, u)
                # A fit of one-step errors imitates a drifting load by poles on either side of 1.
                growth = np.abs(np.linalg.eigvals(transition := slopes[:, : len(slopes)])).max()
                transition /= max(growth / max(model.linear.growth, 1) ** 2, 1)
                found.append(Linearisation(slopes, p))
            gains = np.array([each.response(COMPARED)[0] for each in found])
            k = np.argmin(distances(gains, np.r_[gains, [linear]]).sum(axis=1))
            plants.append(found[k])
            points.append(np.insert(self.inputs[k, j], [m] * p, self.states[k, j, :p]))
        return np.array(points), plants
