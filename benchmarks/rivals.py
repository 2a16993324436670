"""A PID and a plain linear MPC for the rig of further.py, each tuned on the run that scores it."""

from itertools import product

import daqp
import numpy as np
from scipy.optimize import differential_evolution


class Pid:
    """One loop for each output. `gains` has P, I and D by loop, or by copy and loop.

    P acts on the share `weight` of a set-point's change, and D on none of it.
    """

    def __init__(self, rig, gains, weight=0.0):
        self.rig, self.gains, self.weight = rig, gains, weight
        self.integral, self.last, self.slope = rig.u0, rig.y0, 0

    def __call__(self, y, wanted):
        (p, i, d), rig = self.gains, self.rig
        self.slope, self.last = (self.slope + y - self.last) / 2, y
        others = p * (self.weight * (wanted - rig.y0) + rig.y0 - y) - d * self.slope
        # The integral moves only as far as keeps the command within its limits.
        low = np.minimum(rig.low - others, self.integral)
        high = np.maximum(rig.high - others, self.integral)
        self.integral = np.clip(self.integral + i * (wanted - y), low, high)
        return self.integral + others


def tuned_pid(rig):
    """Return the least error that a search over all gains and weights finds."""
    unit = np.array(rig.task.signs) * (rig.high - rig.low) / rig.span

    def errors(points):
        *exponents, weight = points.reshape(4, len(unit), -1).swapaxes(1, 2)
        pid = Pid(rig, 10 ** np.array(exponents) * unit, weight)
        return rig.score(pid, len(weight))[0].clip(max=1e3)

    bounds = np.repeat([[-2.5, 2], [-5, 0.5], [-2, 2.5], [0, 1]], len(unit), axis=0)
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-3}
    return differential_evolution(errors, bounds, maxiter=60, popsize=40, rng=0, **options).fun


class Arx:
    """The one-step least-squares model of a log in standard units, with its lags chosen by BIC."""

    def __init__(self, log, most=45):
        rows = np.hstack([log.u, log.y])
        self.mean, self.spread, self.m = rows.mean(axis=0), rows.std(axis=0), log.u.shape[1]
        rows = (rows - self.mean) / self.spread
        after = rows[most:, self.m :]
        past = np.hstack([np.ones((len(after), 1)), *(rows[most - k : -k] for k in range(1, most))])

        def fitted(lags):
            z = past[:, : 1 + lags * rows.shape[1]]
            weights = np.linalg.lstsq(z, after)[0]
            left = after - z @ weights
            size = weights.size * np.log(len(z)) / len(z)
            return np.linalg.slogdet(left.T @ left)[1] + size, lags, weights

        _, self.lags, self.weights = min(map(fitted, range(1, most)))

    def forecast(self, past, plan, bias):
        """Return the outputs after each planned input. `past` has the latest (u, y) row first."""
        past, found = past.copy(), []
        for u in plan:
            past[0, : self.m] = u
            found.append(self.weights[0] + past.ravel() @ self.weights[1:] + bias)
            past = np.vstack([np.r_[u, found[-1]], past[:-1]])
        return np.array(found)


class LinearMpc:
    """Plans ten moves within the limits. A filtered bias on the model's error removes offsets."""

    def __init__(self, rig, model, horizon, weight, forgetting):
        self.rig, self.model, self.forgetting, m = rig, model, forgetting, model.m
        times = np.unique(np.geomspace(1, horizon / 2, 10).round()) - 1
        held = np.searchsorted(times, np.arange(horizon), "right") - 1
        shape, size = (model.lags, len(model.mean)), len(times) * m
        count = np.prod(shape)

        def response(z):
            past, knots, bias = np.split(z, [count, count + size])
            return model.forecast(past.reshape(shape), knots.reshape(-1, m)[held], bias).ravel()

        units = np.eye(count + size + shape[1] - m)
        self.constant = response(0 * units[0])
        table = np.array([response(unit) for unit in units]) - self.constant
        self.free, self.forced, self.biased = np.split(table, [count, count + size])
        self.q = np.tile(model.spread[m:] / rig.span, horizon) ** 2
        self.q /= self.q.mean()
        changes = np.eye(size) - np.eye(size, k=-m)
        self.hessian = self.forced * self.q @ self.forced.T + weight * changes.T @ changes
        self.weight, self.bias = weight, np.zeros(shape[1] - m)
        self.past = np.tile((np.r_[rig.u0, rig.y0] - model.mean) / model.spread, (model.lags, 1))
        scaled = ((end - model.mean[:m]) / model.spread[:m] for end in (rig.high, rig.low))
        self.ends = [np.tile(end, len(times)) for end in scaled]

    def __call__(self, y, wanted):
        model, m = self.model, self.model.m
        y, wanted = ((each - model.mean[m:]) / model.spread[m:] for each in (y[0], wanted))
        last = self.past[0, :m]
        self.bias += self.forgetting * (y - model.forecast(self.past, [last], self.bias)[0])
        self.past = np.vstack([np.r_[last, y], self.past[:-1]])
        outputs = self.constant + self.past.ravel() @ self.free + self.bias @ self.biased
        gradient = self.forced @ (self.q * (outputs - np.resize(wanted, len(outputs))))
        gradient[:m] -= self.weight * last
        plan, _, flag, _ = daqp.solve(self.hessian, gradient, np.eye(len(gradient)), *self.ends)
        self.past[0, :m] = plan[:m] if flag > 0 else last
        return model.mean[:m] + model.spread[:m] * self.past[0, :m]


def tuned_linear_mpc(rig, log):
    """Return the least error over a grid of horizons, move weights and filters."""
    model, horizons = Arx(log), (rig.task.hold // 4, rig.task.hold)
    grid = product(horizons, [0.003, 0.03, 0.3, 3, 30], [0.01, 0.1])
    return min(rig.score(LinearMpc(rig, model, *each))[0][0] for each in grid)
