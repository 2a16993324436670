"""The best linear predictive controller on a model: its horizons, weights and filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import scipy.linalg

from ddeepc.control.dead_time import rows_before_response
from ddeepc.control.predictive import spaced
from ddeepc.control.spec import Forecast, Spec
from ddeepc.errors import DeePCError
from ddeepc.models.forecast import Forecaster
from ddeepc.models.horizons import lookahead
from ddeepc.models.model import Model
from ddeepc.models.predictor import regressors
from ddeepc.models.steps import step_responses
from ddeepc.signals.log import Array, Log

# The grids that are searched: the move weight, and the load and noise of `Forecaster.free`.
_GRIDS = (
    10.0 ** np.arange(-6, 3, 0.5),
    10.0 ** np.arange(-4.5, -0.4, 0.5),
    10.0 ** np.arange(-4, -0.9, 0.5),
)
# Where in the last two the search starts. The cost has more than one valley.
_FIRST_FILTERS = (4, 3), (2, 0), (6, 2)
# Of `Forecast.approach`, which is searched only for an unstable plant.
_APPROACHES = np.r_[0, np.geomspace(1, 0.06, 15)]


class LinearDesign:
    """Makes linear controllers for a `spec` that lacks its forecast. `model` is in its scales."""

    def __init__(self, spec: Spec, model: Model, log: Log) -> None:
        m, (weights,), lags = spec.m, model.linear.members, model.linear.lags
        fitted, rows = model.as_fitted(log), max(lookahead(model), spec.horizon)
        z, after = regressors(fitted, lags, 10_000)
        errors = np.atleast_2d(np.cov((after - weights(z)).T))
        forecaster = Forecaster(model.causal(weights), lags, errors, m, spec.t_ini, rows)
        self._free, self._steps = cache(forecaster.free), forecaster.steps
        steps = self._steps[:, :, :m]
        skipped = rows_before_response(steps).clip(max=rows // 2)
        self.dead_time = int(skipped.max())
        self._spec = replace(spec, limits=replace(spec.limits, skipped_rows=skipped))

        # Were inputs free until the end, the optimum would cancel a slow inverse response with
        # inputs that grow without bound. Resting too early distorts the first moves, though.
        self.inverse_response = _has_inverse_response(steps[:, spec.tracked])
        free = 0.4 if self.inverse_response else 0.85
        self._knots = spaced(max(int(free * (rows - skipped.max())), 1)).astype(float)

        # A move's expected squared error, through what the log leaves undetermined, until feedback
        # can answer it. Paying for that steers moves into the directions that the log has shown.
        soon = min(int(skipped.max()) + 10, rows)
        others = [step_responses(model.causal(w), lags, soon)[0] for w in model.resampled.members]
        deviations = (np.array(others)[..., :m] - steps[:soon]) * np.sqrt(spec.cost.q)[:, None]
        self._uncertainty = np.einsum("stpi,stpj->ij", deviations, deviations) / len(others)
        self._spare = scipy.linalg.null_space(
            steps[rows // 2 :, spec.tracked].mean(axis=0), rcond=0
        )
        self._grids = *_GRIDS, _APPROACHES[: None if model.unstable else 1]
        self._rest = np.median(fitted.u[:, :m], axis=0)
        self._trusted = _trusted_range(model, fitted.u[:, :m], spec)
        self._fitted = fitted

    def spec(self, move_weight: float, load: float, noise: float, approach: float) -> Spec:
        """Return the controller with these values from the grids."""
        spare, rows = self._spare @ self._spare.T, len(self._steps)
        # Moves that no output shows get a weight of their own. Against the pull towards the rest,
        # it gives a glide whose time constant is a sixth of the look-ahead.
        glide = max(move_weight, 0.01)
        moves = move_weight * np.eye(len(spare)) + self._uncertainty + glide * spare
        pull = glide * spare * (6 / rows) ** 2
        forecast = Forecast(
            self._free(load, noise),
            self._steps,
            self._knots,
            moves,
            pull,
            self._rest,
            *self._trusted,
            approach,
        )
        return replace(self._spec, forecast=forecast, cost=replace(self._spec.cost, r=move_weight))

    def best(self, cost: Callable[[Spec], float]) -> Spec:
        """Search the grids one at a time, first in long strides, for the least `cost`."""

        @cache
        def cost_at(point: tuple[int, ...]) -> float:
            try:
                value = cost(self._at(point))
            except DeePCError:  # too extreme to compute with
                return math.inf
            return value if math.isfinite(value) else math.inf

        coarse = product(range(2, 15, 3), _FIRST_FILTERS, range(0, len(self._grids[3]), 5))
        best: tuple[int, ...] = min(((i, *pair, j) for i, pair, j in coarse), key=cost_at)
        for stride in 2, 1:
            before = None
            while best != before:
                before = best
                for axis, grid in enumerate(self._grids):
                    for way in stride, -stride:
                        while 0 <= best[axis] + way < len(grid):
                            trial = (*best[:axis], best[axis] + way, *best[axis + 1 :])
                            if not cost_at(trial) < 0.999 * cost_at(best):
                                break
                            best = trial
        if math.isinf(cost_at(best)):
            raise DeePCError(
                "No controller can hold the model learned from this log. "
                "`ddeepc check` says what the log lacks."
            )
        # Later searches keep this approach: the fastest that stays within the log's speeds.
        self._grids = *self._grids[:3], self._grids[3][best[3] :][:1]
        return self._at((*best[:3], 0))

    def cautious(self, spec: Spec) -> Spec:
        """Return `spec` with moves so costly that a usual error gets no more than a usual input.

        This is Bryson's rule, with the log's spreads as the acceptable sizes. Inputs that moved
        together in the log are then slow to part.
        """
        assert spec.forecast
        spread = np.atleast_2d(np.cov(self._fitted.u[:, : spec.m].T))
        spread += 1e-3 * spread.trace() * np.eye(spec.m)
        error = (self._fitted.y.var(axis=0) * spec.cost.q)[spec.tracked].mean()
        moves = spec.forecast.move_weight + error * np.linalg.inv(spread)
        return replace(spec, forecast=replace(spec.forecast, move_weight=moves))

    def _at(self, point: tuple[int, ...]) -> Spec:
        return self.spec(*(float(grid[i]) for grid, i in zip(self._grids, point, strict=True)))


def _has_inverse_response(steps: Array) -> bool:
    """Say whether the transfer matrix has a slow real zero in the right half-plane.

    Its determinant then changes sign on the real axis, even if no single response turns round.
    """
    rates = np.geomspace(2 / len(steps), 0.3, 12)
    decay = np.exp(-np.outer(rates, np.arange(len(steps))))
    transfer = np.tensordot(decay, np.diff(steps, axis=0, prepend=0), 1)
    if steps.shape[1] > steps.shape[2]:
        transfer = transfer.swapaxes(1, 2)
    return bool((np.linalg.slogdet(transfer @ transfer[0].T)[0] < 0).any())


def _trusted_range(model: Model, u: Array, spec: Spec) -> tuple[Array, Array]:
    """Return the logged inputs' range, widened the more the better held-out rows are predicted.

    An error of 0.3 % earns a whole range on each side, and one of 3 % half of that. With inputs to
    spare there is another way to the set-point, so each gets only a tenth. A `u_scale` that was
    given is the inputs' working range, and is trusted even where the log does not reach.
    """
    held = model.held_out
    error = (held.rmse / spec.seen.span).max() if held else 1.0
    margin = np.interp(np.log10(error + 1e-9), [-2.5, -1.5], [1.0, 0.5])
    margin = (margin if spec.m <= spec.tracked.sum() else 0.1) * np.ptp(u, axis=0)
    return np.minimum(u.min(axis=0) - margin, 0), np.maximum(u.max(axis=0) + margin, 1)
