"""Learning the predictor that deep_rollout trains on."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddeepc.errors import DeePCError
from ddeepc.models.dynamics import estimate_dynamics
from ddeepc.models.predictor import Predictor, fit_arx, regressors
from ddeepc.models.tensors import one_thread, tensor
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.hankel import windows
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import Scale, scale_of, scaled

STEPS = 20  # of simulation in the loss
BATCHES, BATCH_SIZE, WIDTH = 600, 128, 24
ROWS_FOR_A_NETWORK = 1500
FEWEST_ROWS = 50
RIDGES = (1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


def fit_predictor(
    log: Log,
    seed: int = 0,
    lags: int | None = None,
    *,
    scales: tuple[Scale, Scale] | None = None,
    progress: OnProgress | None = None,
    batches: int = BATCHES,
) -> Predictor:
    """Return ridge ARX, refined on its simulation error, with a tanh network if that helps.

    Least squares on one-step errors is biased by sensor noise and blind to nonlinearity; errors
    over many steps show both. Every fifth stretch of the log only chooses among the candidates.
    """
    scales = scales or (scale_of(log.u, log.inputs), scale_of(log.y, log.outputs))
    longest = max(len(part) for part in log.experiments())
    if len(log) < FEWEST_ROWS or longest < FEWEST_ROWS // 2:
        raise DeePCError(
            f"The log's longest experiment has {longest} rows, too few to learn from. Log at "
            f"least {FEWEST_ROWS}, and better some hundreds, or choose a shorter period."
        )
    if lags is None:
        dynamics = estimate_dynamics(log)
        lags = max(dynamics.dead_time + 4, min(dynamics.model.lags, 8))
    lags = min(lags, longest // 4)
    steps = min(STEPS + lags // 2, longest // 3)
    u, y = windows(scaled(log, *scales), lags + 1 + steps, most=20_000)
    held_out = np.arange(len(u)) * 20 // len(u) % 5 == 2
    data = _Windows(u[~held_out], y[~held_out], lags)
    check = _Windows(u[held_out], y[held_out], lags)

    with one_thread():
        start = min((fit_arx(log, lags, ridge, scales) for ridge in RIDGES), key=check.error)
        widths = (0, WIDTH) if len(log) >= ROWS_FOR_A_NETWORK else (0,)
        best, z = start, regressors(scaled(log, *scales), lags)
        for i, width in enumerate(widths):
            if progress:
                progress(Progress("predictor", i, len(widths)))
            rng = np.random.default_rng([seed, width])
            candidate = _refine(best, data, z, width, batches if width else batches // 4, rng)
            if check.error(candidate) < (0.9 if width else 1.0) * check.error(best):
                best = candidate
    if progress:
        progress(Progress("predictor", len(widths), len(widths)))
    return best


def advance(weights: tuple[Tensor, ...], z: Tensor) -> Tensor:
    """Return the next scaled output; `Predictor.step` for PyTorch."""
    linear, bias, hidden, hidden_bias, readout = weights
    y = torch.addmm(bias, z, linear)
    if len(readout):
        y = torch.addmm(y, torch.tanh(torch.addmm(hidden_bias, z, hidden)), readout)
    return y


def weights_of(model: Predictor) -> tuple[Tensor, ...]:
    parts = model.linear, model.bias, model.hidden, model.hidden_bias, model.readout
    return tuple(map(tensor, parts))


class _Windows:
    def __init__(self, u: Array, y: Array, lags: int) -> None:
        self.u, self.y, self.lags = tensor(u), tensor(y), lags

    def loss(self, weights: tuple[Tensor, ...], rows: Tensor | slice) -> Tensor:
        u, y, n = self.u[rows], self.y[rows], self.lags
        m, p = u.shape[2], y.shape[2]
        flat_u, past_y, predicted = u.flatten(1), y[:, 1 : n + 1].flatten(1), []
        for k in range(1, u.shape[1] - n):
            predicted.append(
                advance(weights, torch.cat([flat_u[:, k * m : (k + n) * m], past_y], 1))
            )
            past_y = torch.cat([past_y[:, p:], predicted[-1]], 1)
        errors = (torch.stack(predicted, 1) - y[:, n + 1 :]).square().mean((1, 2))
        # A root for each window, so that a few upsets in the log do not decide the fit.
        return (errors + 1e-10).sqrt().mean()

    def error(self, model: Predictor) -> float:
        return float(self.loss(weights_of(model), slice(None)).nan_to_num(np.inf))


def _refine(
    model: Predictor,
    data: _Windows,
    one_step: tuple[Array, Array],
    width: int,
    batches: int,
    rng: np.random.Generator,
) -> Predictor:
    z, target = one_step
    size, p = model.linear.shape
    residual = tensor((z @ model.linear + model.bias - target).std(axis=0) + 1e-6)
    # Lags are nearly collinear; in whitened coordinates Adam's steps are all equally safe.
    values, vectors = np.linalg.eigh(np.cov(z.T))
    whiten, mean = tensor(vectors / np.sqrt(values.clip(0) + 1e-6)), tensor(z.mean(axis=0))
    spread = tensor(z.std(axis=0) + 1e-3)[:, None] * np.sqrt(size)
    start_linear, start_bias = weights_of(model)[:2]
    change, shift, readout = torch.zeros(size, p), torch.zeros(p), torch.zeros(width, p)
    hidden, centre = tensor(rng.normal(size=(size, width))), tensor(rng.normal(0, 0.5, width))
    parameters = [part.requires_grad_() for part in (change, shift, readout, hidden, centre)]

    def weights() -> tuple[Tensor, ...]:
        correction, inner = whiten @ change * (0.3 * residual), hidden / spread
        bias = start_bias + shift * residual - mean @ correction
        return start_linear + correction, bias, inner, centre - mean @ inner, readout * residual

    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.98), fused=True)
    for batch in range(batches):
        optimizer.param_groups[0]["lr"] = (0.05 if width else 0.02) * learning_share(batch, batches)
        loss = data.loss(weights(), torch.from_numpy(rng.integers(len(data.u), size=BATCH_SIZE)))
        optimizer.zero_grad()
        loss.log().backward()
        if torch.nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
            optimizer.step()
    names = "linear", "bias", "hidden", "hidden_bias", "readout"
    fitted: list[Any] = [part.detach().double().numpy() for part in weights()]
    return replace(model, **dict(zip(names, fitted, strict=True)))


def learning_share(batch: int, batches: int) -> float:
    """Return the share of the full learning rate: a short warm-up, then a line down to zero."""
    return min((batch + 1) / 20, 1.0) * (1 - batch / batches)
