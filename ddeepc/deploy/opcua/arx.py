"""A linear model of each output, from the windows of the log that every controller carries."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddeepc.control.spec import Spec
from ddeepc.signals.log import Array

MOST_LAGS, MOST_EQUATIONS, LONGEST_RESPONSE = 60, 6000, 200
# The ridge acts as noise of this share of each signal's range. Without it, a fit to a clean log
# would amplify one count of a live sensor into a large prediction.
NOISE = 0.005


@dataclass(frozen=True)
class Arx:
    """y[k] = sum over i >= 1 of a[i-1] y[k-i] + b[i-1] @ u[k-i], plus an offset.

    All values are in the plant's units. The offset is left to be estimated while running.
    """

    a: Array
    """Shape (lags,)."""
    b: Array
    """Shape (lags, inputs)."""
    impulse: Array
    """How an error in the equation carries on into y, for as far as the model is relied on."""
    gain: Array
    """Shape (inputs,): each input's unit step response at the end of that stretch."""
    span: float
    """The output's range in the log."""
    quantum: float
    """The least difference between two of its logged values."""


def fit_outputs(spec: Spec) -> list[Arx]:
    """Return one model for each output of `spec`, by ridge regression on its Hankel columns.

    The lags reach over the longer of `t_ini` and `horizon`, and so over the dead time.
    """
    m, p, (past, future) = spec.m, spec.p, spec.hankel_rows
    columns = spec.hankel.T
    blocks = np.split(columns, np.cumsum([past * m, past * p, future * m]), axis=1)
    u = spec.u_scale.undo(np.hstack(blocks[0::2]).reshape(len(columns), -1, m))
    y = spec.y_scale.undo(np.hstack(blocks[1::2]).reshape(len(columns), -1, p))
    lags = min(max(past, future), MOST_LAGS)
    return [_fit(u, y[:, :, j], lags, float(spec.seen.span[j])) for j in range(p)]


def _fit(u: Array, y: Array, lags: int, span: float) -> Arx:
    """Fit windows `u` of shape (windows, samples, inputs) and `y` of shape (windows, samples)."""
    u_span = np.ptp(u, axis=(0, 1))
    spans = np.append(span, np.where(u_span > 0, u_span, 1.0))
    stretches = sliding_window_view(np.dstack([y, u]) / spans, lags + 1, axis=1)
    stretches = stretches[:: -(-len(y) * stretches.shape[1] // MOST_EQUATIONS)]
    stretches = stretches.reshape(-1, len(spans), lags + 1)
    stretches = stretches - stretches.mean(axis=0)
    target, x = stretches[:, 0, -1], stretches[:, :, -2::-1].reshape(len(stretches), -1)
    gram = x.T @ x + len(x) * NOISE**2 * np.eye(x.shape[1])
    weights = np.linalg.solve(gram, x.T @ target).reshape(len(spans), lags).T * span / spans
    a, b = weights[:, 0], weights[:, 1:]

    impulse = np.zeros(LONGEST_RESPONSE)
    impulse[0] = 1
    for k in range(1, len(impulse)):
        impulse[k] = a[:k] @ impulse[k - 1 :: -1][:lags]
    steps = np.cumsum([np.convolve(impulse, path)[: len(impulse)] for path in b.T], axis=1)
    # Rely on the model until it has nearly settled or, as an integrator never does, until the
    # inputs' whole range has moved the output over its own.
    reach = u_span @ np.abs(steps)
    length = max(int(np.argmax(reach >= min(0.9 * reach.max(), span))) + 1, lags)
    gaps = np.diff(np.unique(y))
    quantum = float(gaps.min()) if len(gaps) else 0.0
    return Arx(a, b, impulse[:length], steps[:, length - 1], span, quantum)
