"""The rows of a plan that the inputs cannot yet move the right way.

Those are the present output, the dead time and an inverse response. A QP that must meet a limit
there does so by falsifying the past or by pushing the inputs the wrong way, and can then pin the
output beyond that limit for good. So output limits skip these rows.
"""

from dataclasses import replace

import numpy as np

from ddeepc.control.spec import Spec
from ddeepc.signals.log import Array

# A response has begun once it passes this share of its last value.
_BEGUN = 0.02


def rows_before_response(steps: Array, noise: Array | float = 0.0) -> Array:
    """Return, by output and input, how many leading rows that input cannot help.

    Parameters
    ----------
    steps : array, shape (rows, outputs, inputs)
        Scaled step responses; row 0 is measured before the step acts.
    noise : array of the same shape
        A response no larger than this counts as none.
    """
    rows = len(steps)
    idle = steps * np.sign(steps[-1]) < np.maximum(_BEGUN * np.abs(steps[-1]), noise)
    return np.clip((idle * np.arange(1.0, rows + 1)[:, None, None]).max(axis=0), 1, rows - 1)


def with_dead_time(spec: Spec) -> Spec:
    """Return conventional DeePC's `spec` with the skipped rows that its Hankel matrices show.

    Regressing Y_f on [U_p; Y_p; U_f] gives the multi-step predictor of subspace predictive
    control (Favoreel and De Moor, 1999), whose U_f block holds the impulse responses.
    """
    m, p, horizon = spec.m, spec.p, spec.horizon
    known, outputs = np.split(spec.hankel, [-horizon * p])
    known = np.vstack([np.ones(known.shape[1]), known])  # scaling leaves an offset
    inverse = np.linalg.pinv(known, rcond=1e-9)
    weights = outputs @ inverse
    spare = known.shape[1] - np.sum(known * inverse.T)
    scatter = np.sqrt(((outputs - weights @ known) ** 2).sum(axis=1) / max(spare, 1.0))
    # A step is the sum of the impulses before each row.
    before = np.tri(horizon, k=-1)
    impulses = weights[:, -horizon * m :].reshape(horizon, p, horizon, m)
    steps = np.einsum("jpkm,jk->jpm", impulses, before)
    summed = np.einsum("ckm,jk->jmc", inverse[:, -horizon * m :].reshape(-1, horizon, m), before)
    sigma = scatter.reshape(horizon, p, 1) * np.linalg.norm(summed, axis=2)[:, None]
    # Noise that rivals the whole response tells nothing of when that begins.
    noise = np.minimum(3 * sigma, 0.3 * np.abs(steps[-1]))
    strongest = np.abs(steps[-1]).argmax(axis=1)
    skipped = rows_before_response(steps, noise)[np.arange(p), strongest]
    return replace(spec, limits=replace(spec.limits, skipped_rows=skipped))
