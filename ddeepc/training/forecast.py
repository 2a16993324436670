"""A linear forecast of the outputs from the measured past and planned inputs.

It is regressed on noisy, disturbed runs of the predictor, in differences from the latest values.
So it filters noise, allows for a constant disturbance, and predicts no change at rest.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddeepc.control.features import features_of
from ddeepc.models.tensors import tensor
from ddeepc.signals.log import Array
from ddeepc.training.world import World


class Forecast(NamedTuple):
    """y[k+1...] - y[k] = increments @ free + (u[k...] - u[k-1]) @ forced"""

    free: Array
    forced: Array


def fit_forecast(world: World, steps: int, rng: np.random.Generator) -> Forecast:
    spec = world.spec
    m, p, size = spec.m, spec.p, features_of(spec).increments
    count, length = 600, steps + 2 * spec.t_ini + 10
    episodes = world.draw(count, length, rng, exact=True)
    chance = rng.uniform(0.1, 1.0, (count, 1))

    def explore(features: Tensor) -> Tensor:
        latest = features[:, size : size + m]
        jump = tensor(rng.random((count, m)) < chance)
        return jump * (tensor(rng.random((count, m))) - latest)

    with torch.no_grad():
        features, u, y = (part.double().numpy() for part in world.roll(explore, episodes, False))
    rows, targets = [], []
    for k in range(1, length - steps + 1):
        measured = y[k - 1] + episodes.noise[k - 1].numpy()
        past = features[k, :, : size - p]  # the set-point has no bearing on the plant
        rows.append(np.hstack([past, *(u[k : k + steps] - u[k - 1])]))
        targets.append(np.hstack(list(y[k : k + steps] - measured)))
    x, target = np.vstack(rows), np.vstack(targets)
    gram, moment = x.T @ x + 1e-7 * len(x) * np.eye(x.shape[1]), x.T @ target
    solution = np.zeros_like(moment)
    for j in range(steps):  # an output depends on no later input
        known, block = size - p + (j + 1) * m, slice(j * p, (j + 1) * p)
        solution[:known, block] = np.linalg.solve(gram[:known, :known], moment[:known, block])
    free = np.vstack([solution[: size - p], np.zeros((p, steps * p))])
    return Forecast(free, solution[size - p :])


def optimal_gain(forecast: Forecast, q: Array, move_weight: float) -> Array:
    """Return the first move of unconstrained predictive control, as a gain on the increments."""
    p = len(q)
    steps = forecast.free.shape[1] // p
    m = len(forecast.forced) // steps
    # Inputs rest for most of the horizon. If they could move to its end, the optimum would
    # cancel an inverse response with inputs that grow without bound.
    changes = np.kron(np.triu(np.ones((steps // 3, steps))), np.eye(m)) @ forecast.forced
    error = -forecast.free
    error[-p:] = np.tile(np.eye(p), steps)
    weighted = changes * np.tile(q, steps)
    hessian = weighted @ changes.T + move_weight * np.eye(len(changes))
    return np.linalg.solve(hessian, weighted @ error.T)[:m].T


def blind_rows(forecast: Forecast, p: int, horizon: int) -> Array:
    """Return, for each output, the rows of a plan that inputs cannot yet move the right way.

    Those are the measurement itself, the dead time and an inverse response. Enforcing a limit
    there would push the inputs the wrong way, and could pin the output beyond it for good.
    """
    steps = forecast.free.shape[1] // p
    responses = forecast.forced.reshape(steps, -1, steps, p).sum(axis=0)
    strongest = responses[np.abs(responses[:, -1]).argmax(axis=0), :, np.arange(p)]
    useless = strongest * np.sign(strongest[:, -1:]) < 0.02 * np.abs(strongest[:, -1:])
    return np.minimum(1 + (useless * np.arange(1, steps + 1)).max(axis=1), horizon - 1.0)
