"""deep_rollout's linear predictive controller, condensed to a small QP.

With e = y_ref - y, and u a line through its values v at a few rows, the knots, it minimises

    sum_j e[j]' Q e[j] + sum_j du[j]' R du[j] + sum_j (u[j] - rest)' W (u[j] - rest)

over the rows of the `Forecast`. Knots are dense at first and then ever sparser, so hundreds of rows
cost about ten unknowns an input (move blocking; Cagienard and others, J. Process Control, 2007).
All values are scaled, and are differences from the latest input and output.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.spec import Forecast, Spec
from ddeepc.signals.log import Array

Rows = NDArray[np.intp]
_GROWTH = 1.6  # from one gap between knots to the next


class Condensed(NamedTuple):
    knots: Rows
    line: Array
    """Shape (rows, knots): how much of each knot is in each row's input."""
    forced: Array
    """Shape (rows * outputs, knots * inputs): the outputs' change for each v."""
    hessian: Array
    gain: Array
    """Shape (increments, knots * inputs): v = increments @ gain is the unconstrained optimum."""

    def steering(self, m: int) -> Array:
        """Return the change of v, shape (inputs, knots * inputs), for a change of its first move.

        The later moves make up for it at least cost. So the network's correction is a linear term
        in the QP, and meeting the limits undoes no more of it than it must.
        """
        columns = np.linalg.solve(self.hessian, np.eye(len(self.hessian), m))
        return np.linalg.solve(columns[:m], columns.T)


def spaced(last: int) -> Rows:
    """Return 0, 1, 2, 3 and then rows ever further apart, up to `last`."""
    count = max(round(np.log(max(last, 3) / 3) / np.log(_GROWTH)), 0)
    rows = np.r_[0, 1, 2, 3, np.geomspace(3, max(last, 3), count + 1).round(), last]
    return np.unique(rows.clip(max=last)).astype(np.intp)


def checked_rows(spec: Spec) -> Rows:
    """Return the rows at which the QP enforces output limits. The last row is always one."""
    forecast, limits = _forecast(spec), spec.limits
    last = len(forecast.steps) - 1
    limited = np.isfinite(limits.y_low) | np.isfinite(limits.y_high)
    firsts = np.unique(limits.skipped_rows[limited]).astype(int)
    return np.unique(np.concatenate([[last], *(first + spaced(last - first) for first in firsts)]))


def condense(spec: Spec) -> Condensed:
    forecast, m, p = _forecast(spec), spec.m, spec.p
    rows = len(forecast.steps)
    knots = forecast.knots.astype(np.intp)
    line = np.array([np.interp(np.arange(rows), knots, unit) for unit in np.eye(len(knots))]).T
    moves = np.diff(line, axis=0, prepend=0)
    age = np.arange(rows)[:, None] - np.arange(knots[-1] + 1)
    delayed = forecast.steps[:, :, :m][age.clip(0)]  # row 0 of a step response is zero
    forced = np.einsum("jspm,sk->jpkm", delayed, moves[: knots[-1] + 1], optimize=True)
    forced = forced.reshape(rows * p, -1)

    weighted = forced.T * np.tile(spec.cost.q, rows)
    hessian = weighted @ forced + np.kron(moves.T @ moves, forecast.move_weight)
    hessian += np.kron(line.T @ line, forecast.rest_weight)
    # The increments are the past, the tracking error, and the inputs' distance from their rest.
    pull = np.hstack(
        [
            -weighted @ forecast.free.reshape(-1, rows * p).T,
            weighted.reshape(-1, rows, p).sum(axis=1),
            -np.kron(line.sum(axis=0)[:, None], forecast.rest_weight),
        ]
    )
    return Condensed(knots, line, forced, hessian, np.linalg.solve(hessian, pull).T)


def output_table(spec: Spec, condensed: Condensed) -> Array:
    """Return the map from [the past's increments, v] to the outputs' changes, row after row."""
    free = _forecast(spec).free
    return np.vstack([free.reshape(len(free), -1), condensed.forced.T])


def forecast_table(spec: Spec) -> Array:
    """Return the outputs' changes, row after row, for each past increment and then each step."""
    forecast = _forecast(spec)
    causes = np.concatenate([forecast.free, forecast.steps.transpose(2, 0, 1)])
    return causes.reshape(len(causes), -1)


def slow_poles(spec: Spec) -> Array:
    """Return the pole by which each output's step responses go on after the forecast's last row."""
    steps = _forecast(spec).steps[:, :, : spec.m]
    return np.array([dominant_pole(steps[:, j]) for j in range(spec.p)])


def dominant_pole(steps: Array) -> float:
    """Regress each row of the responses on the one before, from half of their rise on."""
    moment = variance = 0.0
    for path in steps.T:
        risen = int(np.argmax(np.abs(path) >= np.abs(path).max() / 2))
        tail = path[max(min(risen, len(path) - 4), 0) :]
        earlier = tail[:-1] - tail[:-1].mean()
        moment, variance = moment + earlier @ (tail[1:] - tail[-1]), variance + earlier @ earlier
    return max(float(moment / variance), 0.0) if variance else 0.0


def preview_table(spec: Spec, condensed: Condensed) -> Array:
    """Return the change of [v, checked outputs] for a unit step that is known to come at each row.

    The shape is (rows, outputs + disturbances, plan): steps of the set-points, then of the loads.
    """
    loads, p = _forecast(spec).steps[:, :, spec.m :], spec.p
    rows, checks = len(loads), checked_rows(spec)
    by_error = np.linalg.solve(condensed.hessian, condensed.forced.T * np.tile(spec.cost.q, rows))
    checked = condensed.forced.reshape(rows, p, -1)[checks].reshape(len(checks) * p, -1)
    by_error = np.vstack([by_error, checked @ by_error]).T.reshape(rows, p, -1)
    by_load = np.zeros((rows, loads.shape[2], by_error.shape[2]))
    for row in range(rows if loads.size else 0):
        by_load[row] = -np.tensordot(loads[: rows - row], by_error[row:], ([0, 1], [0, 1]))
        by_load[row, :, -len(checked) :] += (
            loads[(checks - row).clip(0)].reshape(len(checked), -1).T
        )
    return np.concatenate([by_error[::-1].cumsum(axis=0)[::-1], by_load], axis=1)


def _forecast(spec: Spec) -> Forecast:
    assert spec.forecast is not None
    return spec.forecast
