"""deep_rollout's linear predictive controller, condensed to a small QP.

With e = y_ref - y, and u a line through its values v at a few rows, the knots, it minimises

    sum_j e[j]' Q e[j] + sum_j du[j]' R du[j] + sum_j (u[j] - rest)' W (u[j] - rest) + x' P x

over the rows of the `Forecast`. The terminal cost, on the last state's distance x from its target,
is that of going on optimally. Knots are dense at first and then ever sparser, so hundreds of rows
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
    terminal: Array
    """Shape (knots * inputs, states): the terminal cost's slope by v, for each last state."""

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
    if spec.estimator and len(firsts):  # one spacing serves all, since each row costs time
        return np.unique(np.r_[firsts, firsts[0] + spaced(last - firsts[0])])
    return np.unique(np.concatenate([[last], *(first + spaced(last - first) for first in firsts)]))


class Tracking:
    """The parts of the cost that the weights leave alone. `steps` are the inputs' own.

    `plant` is the estimator's transition and its `by_move`, if there is to be a terminal cost.
    """

    def __init__(
        self, free: Array, steps: Array, knots: Rows, q: Array, plant: tuple[Array, Array] | None
    ) -> None:
        (rows, p, m), units = steps.shape, np.eye(len(knots))
        self._knots = knots
        self._line = np.array([np.interp(np.arange(rows), knots, unit) for unit in units]).T
        self._moves = np.diff(self._line, axis=0, prepend=0)
        # Row 0 of a step response is zero.
        age = (np.arange(rows)[:, None] - np.arange(knots[-1] + 1)).clip(0)
        forced = np.einsum("jspm,sk->jpkm", steps[age], self._moves[: knots[-1] + 1], optimize=True)
        self._forced = forced.reshape(rows * p, -1)
        weighted = self._forced.T * np.tile(q, rows)
        self._hessian = weighted @ self._forced
        by_error = weighted.reshape(-1, rows, p).sum(axis=1)
        self._pull = np.hstack([-weighted @ free.reshape(-1, rows * p).T, by_error])
        # The last state's distance from its target, for each v, and for each increment.
        self._end, self._unforced = np.zeros((0, len(weighted))), np.zeros((0, len(self._pull.T)))
        if plant:
            after = np.einsum("snm,sk->nkm", _reached(*plant, rows)[..., :m], self._moves)
            self._end = after.reshape(len(after), -1)
            self._unforced = np.c_[
                np.linalg.matrix_power(plant[0], rows - 1), -np.eye(len(after), p)
            ]

    def condensed(self, move_weight: Array, rest_weight: Array, terminal: Array) -> Condensed:
        line, moves, end = self._line, self._moves, self._end.T @ terminal
        hessian = self._hessian + np.kron(moves.T @ moves, move_weight) + end @ self._end
        hessian += np.kron(line.T @ line, rest_weight)
        # The increments are the past, the tracking error, and the inputs' distance from their rest.
        resting = -np.kron(line.sum(axis=0)[:, None], rest_weight)
        gain = np.linalg.solve(hessian, np.hstack([self._pull - end @ self._unforced, resting])).T
        return Condensed(self._knots, line, self._forced, (hessian + hessian.T) / 2, gain, end)


def _reached(transition: Array, by_move: Array, rows: int) -> Array:
    """Return the state after the last row, for a move at each row."""
    states = [by_move]
    while len(states) < rows:
        states.append(transition @ states[-1])
    return np.array(states[::-1])


def condense(spec: Spec) -> Condensed:
    forecast, estimator = _forecast(spec), spec.estimator
    steps, knots = forecast.steps[:, :, : spec.m], forecast.knots.astype(np.intp)
    plant = (estimator.transition, estimator.by_move) if estimator else None
    tracking = Tracking(forecast.free, steps, knots, spec.cost.q, plant)
    return tracking.condensed(forecast.move_weight, forecast.rest_weight, spec.terminal)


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
    pulls = np.hstack([condensed.forced.T * np.tile(spec.cost.q, rows), condensed.terminal])
    answers = np.linalg.solve(condensed.hessian, pulls)
    checked = condensed.forced.reshape(rows, p, -1)[checks].reshape(len(checks) * p, -1)
    by_error, by_end = np.vsplit(np.vstack([answers, checked @ answers]).T, [rows * p])
    by_error = by_error.reshape(rows, p, -1)
    by_set_point = by_error[::-1].cumsum(axis=0)[::-1]
    by_load = np.zeros((rows, loads.shape[2], by_error.shape[2]))
    if estimator := spec.estimator:
        by_set_point += by_end[:p]
        by_load -= _reached(estimator.transition, estimator.by_move[:, spec.m :], rows).mT @ by_end
    for row in range(rows if loads.size else 0):
        by_load[row] -= np.tensordot(loads[: rows - row], by_error[row:], ([0, 1], [0, 1]))
        by_load[row, :, -len(checked) :] += (
            loads[(checks - row).clip(0)].reshape(len(checked), -1).T
        )
    return np.concatenate([by_set_point, by_load], axis=1)


def _forecast(spec: Spec) -> Forecast:
    assert spec.forecast is not None
    return spec.forecast
