"""A linear model of one output, for checking its sensor online. It needs only NumPy."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddeepc.control.predictive import dominant_pole
from ddeepc.signals.log import Array

_MOST_EQUATIONS, _LONGEST_RESPONSE = 6000, 200
# A fit may always have so many lags, and more while its regressors stay few enough to solve fast.
_USUAL_LAGS, _MOST_REGRESSORS = 60, 600
# The ridge acts as noise of this share of each signal's range. Without it, a fit to a clean log
# would amplify one count of a live sensor into a large prediction.
_NOISE = 0.005
_SLOWEST_LAG = 2000  # rows for which a single pole is followed


@dataclass(frozen=True)
class OutputModel:
    """y[k] = sum over i >= 1 of a[i-1] y[k-i] + b[i-1] @ u[k-i], plus an offset.

    All values are in the plant's units. The offset is left to be estimated while running.
    """

    a: Array
    """Shape (lags,)."""
    b: Array
    """Shape (at least as many lags, inputs). Any measured disturbances are the last inputs."""
    impulse: Array
    """How an error in the equation carries on into y, for as far as the model is relied on."""
    gain: Array
    """Shape (inputs,): each input's unit step response at the end of that stretch."""


def from_steps(steps: Array, u_span: Array, span: float) -> OutputModel:
    """Return the model that has these step responses, and continues them with their slow pole.

    Any pole would reproduce the responses. With the plant's own, the offset stands for a load at
    the inputs, and responses that have not settled, such as an integrator's, go on as they should.

    Parameters
    ----------
    steps : array, shape (rows, inputs + disturbances)
        Row 0 is measured before the step acts.
    u_span, span : the logged ranges of the inputs, and of the output
    """
    pole = dominant_pole(steps[:, : len(u_span)] * u_span)
    pulses = np.diff(steps, axis=0, prepend=0)
    b = pulses[1:] - pole * pulses[:-1]
    # An unstable pole is followed only for as long as its powers stay finite.
    impulse = pole ** np.arange(min(_SLOWEST_LAG, 100 / max(pole - 1, 1e-9) + 1))
    drive = b.sum(axis=0)
    impulse = impulse[
        : _rows_relied_on(u_span @ abs(drive[: len(u_span)]) * impulse.cumsum(), span)
    ]
    return OutputModel(np.array([pole]), b, impulse, drive * impulse.sum())


def from_windows(u: Array, y: Array, lags: int, span: float) -> OutputModel:
    """Fit a model of up to `lags` lags by ridge regression.

    Parameters
    ----------
    u, y : arrays, shapes (windows, samples, inputs) and (windows, samples)
    span : the output's logged range
    """
    u_span = np.ptp(u, axis=(0, 1))
    spans = np.append(span, np.where(u_span > 0, u_span, 1.0))
    lags = min(lags, max(_USUAL_LAGS, _MOST_REGRESSORS // len(spans)))
    stretches = sliding_window_view(np.dstack([y, u]) / spans, lags + 1, axis=1)
    stretches = stretches[:: -(-len(y) * stretches.shape[1] // _MOST_EQUATIONS)]
    stretches = stretches.reshape(-1, len(spans), lags + 1)
    stretches = stretches - stretches.mean(axis=0)
    target, x = stretches[:, 0, -1], stretches[:, :, -2::-1].reshape(len(stretches), -1)
    gram = x.T @ x + len(x) * _NOISE**2 * np.eye(x.shape[1])
    weights = np.linalg.solve(gram, x.T @ target).reshape(len(spans), lags).T * span / spans
    a, b = weights[:, 0], weights[:, 1:]

    impulse = np.zeros(max(_LONGEST_RESPONSE, 2 * lags))
    impulse[0] = 1
    for k in range(1, len(impulse)):
        impulse[k] = a[:k] @ impulse[k - 1 :: -1][:lags]
    steps = np.cumsum([np.convolve(impulse, path)[: len(impulse)] for path in b.T], axis=1)
    length = max(_rows_relied_on(u_span @ np.abs(steps), span), lags)
    return OutputModel(a, b, impulse[:length], steps[:, length - 1])


def _rows_relied_on(reach: Array, span: float) -> int:
    """Return the rows until `reach`, the answer to the inputs' whole range, has nearly settled.

    An integrator's never does, so crossing the output's own range ends them too.
    """
    return int(np.argmax(reach >= min(0.9 * reach.max(), span))) + 1
