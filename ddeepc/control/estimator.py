"""The tables of the Kalman filter, which c/estimator.c describes."""

import numpy as np

from ddeepc.control.spec import Estimator, Spec
from ddeepc.signals.log import Array


def filter_matrix(estimator: Estimator, m: int) -> Array:
    """Return the map from [state, du, dd, e] to the next state, shape (causes, states).

    The kernel's state has the outputs' next change in place of the expected outputs.
    """
    slopes, gain = estimator.transition.copy(), estimator.gain
    slopes[:, : gain.shape[1]] = 0
    moves, disturbances = np.hsplit(estimator.by_move, [m])
    return np.hstack([slopes, slopes @ moves, disturbances, gain - np.eye(*gain.shape)]).T


def step_matrix(estimator: Estimator, m: int) -> Array:
    """Return the map from [state, du, dd, dy] to the next state, if all readings are believed."""
    matrix, (n, p) = filter_matrix(estimator, m), estimator.gain.shape
    matrix[:p] -= matrix[-p:]
    matrix[n : n + m] -= estimator.by_move[:p, :m].T @ matrix[-p:]
    return matrix


def unrolled(spec: Spec) -> Array:
    """Return the state's map from `t_ini` rows of du, then of dd, then of dy; oldest first."""
    assert spec.estimator
    transition, driven = np.vsplit(step_matrix(spec.estimator, spec.m), [spec.states])
    effects = [driven]
    while len(effects) < spec.t_ini:
        effects.append(effects[-1] @ transition)
    groups = np.split(np.array(effects[::-1]), [spec.m, -spec.p], axis=1)
    return np.vstack([group.reshape(-1, spec.states) for group in groups])


def estimator_tables(spec: Spec) -> dict[str, Array]:
    names = "innovations", "gate", "quiet"
    if not (estimator := spec.estimator):
        return dict.fromkeys(["at_once", *names], np.zeros(1))
    at_once = estimator.by_move[: spec.p, : spec.m]
    return {"at_once": at_once} | {name: getattr(estimator, name) for name in names}
