"""`ddeepc.identify`."""

import math
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from ddeepc.errors import DeePCError, whole
from ddeepc.models.arx import ArxFit, fit_arx
from ddeepc.models.causality import advanced, has_feedback, has_same_row_link
from ddeepc.models.dynamics import Dynamics
from ddeepc.models.ensemble import Ensemble
from ddeepc.models.held_out import held_out
from ddeepc.models.low_order import LONGEST_DELAY
from ddeepc.models.model import Model
from ddeepc.models.predictor import Weights
from ddeepc.models.responses import Response, fit_responses, main_responses
from ddeepc.models.selection import select_nonlinear
from ddeepc.models.steps import read_responses, step_responses
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.log import Array, Log, disturbances_as_inputs, join
from ddeepc.signals.scaling import scale_of, scaled

_FEWEST_ROWS, _SHORTEST_EXPERIMENT = 50, 25
# Of a longer log, about so many rows in which the inputs move most are used.
_ROWS = 16_000
_RESPONSE_ROWS = 800


def identify(
    log: Log | Sequence[Log], *, seed: int = 0, progress: OnProgress | None = None
) -> Model:
    """Learn a model of the plant from its logs, which may have been taken under feedback.

    The model chooses its own order, and is nonlinear if that predicts held-out rows clearly
    better. Pass it to `fit` to spare that the same work.

    Parameters
    ----------
    log : Log or list of Log
    seed : int
        The same logs and seed give the same model.
    progress : callable
        Called now and then with a tuple (phase, done, total).

    Examples
    --------
    >>> import ddeepc, numpy as np, scipy.signal
    >>> u = np.random.default_rng(0).uniform(0, 1, 200)
    >>> model = ddeepc.identify(ddeepc.Log(u, scipy.signal.lfilter([0, 1], [1, -0.5], u)))
    >>> model.simulate([0, 1, 1, 1], y_first=[0]).ravel().round(2) + 0
    array([0. , 0. , 1. , 1.5])
    """
    given, rng = join(log), np.random.default_rng(whole("seed", seed, 0, 2**32 - 1))
    if not long_enough(given):
        longest = np.diff([*given.starts, len(given)]).max()
        raise DeePCError(
            f"The log's longest experiment has {longest} rows, too few to learn from. Log at "
            f"least {_FEWEST_ROWS}, and better some hundreds, or choose a shorter period."
        )

    def told(done: int, total: int) -> None:
        if progress:
            progress(Progress("predictor", done, total))

    log = disturbances_as_inputs(given)
    u_scale, y_scale = scale_of(log.u, log.inputs), scale_of(log.y, log.outputs)
    log = excerpt(log, _ROWS, _ROWS // 4)
    # More threads are no faster at these sizes, and would make results depend on the machine.
    with threadpool_limits(1):
        told(0, 1)
        data = scaled(log, u_scale, y_scale)
        feedback, same_row = _causes(data, len(given.inputs))
        if same_row:
            log, data = advanced(log), advanced(data)
        arx = fit_arx(data, rng, len(given.inputs) if feedback else 0)
        units = y_scale.span[:, None] / u_scale.span
        dynamics = Dynamics.of(_responses(arx, units), len(given.inputs))
        # Where they apply, responses of low order give steadier timings.
        if not feedback and dynamics.dead_time < LONGEST_DELAY - 5:
            dynamics = Dynamics.of(fit_responses(log), len(given.inputs))
        folds = [_ensemble(arx.lags, [weights]) for weights in arx.folds]
        nonlinear = select_nonlinear(data, arx.whole, folds, dynamics, feedback, rng, told)
        if nonlinear and feedback:
            arx = fit_arx(data, rng, len(given.inputs), nonlinear=True)
            dynamics = Dynamics.of(_responses(arx, units), len(given.inputs))
        ahead = _rows_ahead(dynamics, data, feedback)
        predictions = held_out(data, nonlinear.folds if nonlinear else folds, ahead)
        told(1, 1)
    return Model(
        given.inputs,
        given.outputs,
        given.disturbances,
        given.period,
        u_scale,
        y_scale,
        linear=_ensemble(arx.lags, [arx.whole]),
        resampled=_ensemble(arx.lags, arx.resampled),
        network=nonlinear.ensemble if nonlinear else None,
        feedback=feedback,
        same_row=same_row,
        dynamics=dynamics,
        held_out=predictions.unscaled(y_scale) if predictions else None,
    )


def long_enough(log: Log) -> bool:
    """Say whether `identify` takes the log."""
    longest = np.diff([*log.starts, len(log)]).max()
    return bool(len(log) >= _FEWEST_ROWS and longest >= _SHORTEST_EXPERIMENT)


def _ensemble(lags: int, matrices: list[Array]) -> Ensemble:
    return Ensemble(lags, tuple(map(Weights.of_arx, matrices)))


def shows_own_row(log: Log) -> bool:
    """Say whether y[k] already shows u[k], as `Model.same_row` would."""
    driven = excerpt(disturbances_as_inputs(log), _ROWS, _ROWS // 4)
    data = scaled(driven, scale_of(driven.u, driven.inputs), scale_of(driven.y, driven.outputs))
    return _causes(data, len(log.inputs))[1]


def _causes(data: Log, settable: int) -> tuple[bool, bool]:
    """Say whether a scaled log was taken under feedback, and whether y[k] already shows u[k]."""
    if has_feedback(data, settable):
        return True, False
    if not has_same_row_link(data):
        return False, False
    # A controller's link has the opposite sign of what follows, or dies away as its integral acts.
    arx = fit_arx(advanced(data), np.random.default_rng(0))
    steps = step_responses(Weights.of_arx(arx.whole), arx.lags, 200)[0]
    follows = (steps[1] * (steps[2:12].mean(axis=0) - steps[1] / 2)).sum() > 0
    grows = (steps[1] * (steps[100:].mean(axis=0) - 1.05 * steps[1])).sum() > 0
    stepped = np.mean(np.diff(data.u[:, :settable], axis=0) == 0) > 0.5
    own = bool(follows and (grows or stepped))
    return not own, own


def _responses(arx: ArxFit, units: Array) -> list[Response]:
    steps, *others = (
        step_responses(Weights.of_arx(weights), arx.lags, _RESPONSE_ROWS)[0]
        for weights in (arx.whole, *arx.resampled)
    )
    return read_responses(steps, others, units)


def _rows_ahead(dynamics: Dynamics, log: Log, feedback: bool) -> int:
    """Return about half a settling time; under feedback less, as the plant may be unstable."""
    times = [path.settling for path in main_responses(list(dynamics.responses))]
    settling = max(filter(math.isfinite, times), default=40)
    ahead = np.clip(settling / 2, 10, 10 if feedback else 100) + dynamics.dead_time / 2
    longest = np.diff([*log.starts, len(log)]).max()
    return int(min(max(ahead, dynamics.dead_time + 5), longest // 4))
