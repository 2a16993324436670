"""Closed loops on a model's members, as one PyTorch function with a gradient.

control/c/rollout.c does the work. In eager PyTorch, overhead would be most of each step's time.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ddeepc.control.controller import Controller
from ddeepc.control.program import LANES, in_lanes, padded
from ddeepc.models.halves import in_halves
from ddeepc.training.episodes import Episodes, EpisodeSource

Floats = NDArray[np.float32]
# An unstable loop's gradient grows without bound backwards in time, and would drown all other
# episodes. No stable one comes near this.
GRADIENT_BOUND = 0.3
_SIGNALS = "state seen_u seen_y seen_d references loads shocks noise gain late bias beyond".split()  # noqa: SIM905


class Policy(NamedTuple):
    """From a window to the planned knots less the latest input, and then that input.

    hidden, signals, point, linear = window @ first + bias
    gains = softsign(relu(hidden + clip(point, low, high) @ on_point) @ gate + gate_bias)
    proposal = linear + (gains * signals) @ steering
    """

    first: Tensor
    bias: Tensor
    on_point: Tensor
    gate: Tensor
    gate_bias: Tensor
    steering: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def linear(cls, matrix: Tensor) -> "Policy":
        size, none = matrix.shape[1], torch.zeros(0)
        empty = torch.zeros(0, 0)
        return cls(matrix, torch.zeros(size), empty, empty, none, torch.zeros(0, size), none, none)


class Trace(NamedTuple):
    """Shape (steps, episodes, columns). y[k] is the output after u[k], less the latest shock,
    which no controller could have answered.
    """

    windows: Floats
    u: Tensor
    y: Tensor


class Simulation:
    """Runs episodes on the members of `source`."""

    def __init__(self, source: EpisodeSource) -> None:
        self.source, members = source, source.members
        first = np.array([np.hstack([each.linear, each.hidden]) for each in members])
        self.plant = _layers(first, np.array([np.r_[e.bias, e.hidden_bias] for e in members]))
        self.readout = np.array([each.readout for each in members], np.float32)

    def run(self, kernels: list[Controller], policy: Policy, episodes: Episodes) -> Trace:
        """Run the episodes under `policy`, with the QP of the two like `kernels`."""
        learning = torch.is_grad_enabled() and policy.first.requires_grad
        batch = _Batch(
            self, kernels, [part.detach().numpy() for part in policy], episodes, learning
        )
        u, y = _Differentiable.apply(batch, *policy)
        return Trace(batch.tape[:, :, : len(policy.first)].swapaxes(0, 1), u, y)


class _Batch:
    """The arguments of one forward and one backward pass, and the tape between them."""

    def __init__(
        self,
        simulation: Simulation,
        kernels: list[Controller],
        policy: list[Floats],
        episodes: Episodes,
        learning: bool,
    ) -> None:
        first, bias, on_point, gate, gate_bias, steering, low, high = policy
        spec, readout = kernels[0].spec, simulation.readout
        steps, count, p = episodes.shocks.shape
        (window, sums), width, points = first.shape, len(gate), len(low)
        self._kernels = kernels
        self._layers = [
            *_layers(first, bias),
            *_layers(on_point),
            *_layers(gate, gate_bias),
            *_layers(steering),
            *simulation.plant,
        ]
        # The parts of a record, in the order of DD_WINDOW to DD_BY_GATE.
        self._sizes = {
            "window": window,
            "sums": (sums + LANES) * bool(width),
            "point": points,
            "hidden": width,
            "gains": width,
            "products": width,
            "units": readout.shape[1],
            "slopes": learning * spec.m * steering.shape[1],
            "follows": 2 * p + spec.m,
            "by_sums": learning * sums,
            "by_gate": learning * width,
        }
        self._at = np.cumsum([0, *map(in_lanes, self._sizes.values())], dtype=np.intc)
        self.tape = np.empty((count, steps, self._at[-1]), np.float32)
        lags, columns = simulation.source.lags, spec.m + p + len(spec.disturbances)
        series = 2 * columns * (steps + max(spec.t_ini, lags) + 1)
        self._scratch = series + 2 * (self._at[-1] + in_lanes(lags * columns)) + in_lanes(sums)
        self._given: dict[str, Any] = {name: getattr(episodes, name).numpy() for name in _SIGNALS}
        self._given |= {"steps": steps, "count": count, "lags": lags, "width": width}
        self._given |= {"points": points, "point_low": low, "point_high": high, "at": self._at}
        self._given |= {"units": readout.shape[1], "readout": readout, "tape": self.tape}
        self._given["logged"] = simulation.source.logged_inputs.astype(np.float32)
        each = count // len(episodes.members)
        self._given["member"] = np.repeat(np.array(episodes.members, np.intc), each)

    def forward(self) -> tuple[Floats, Floats]:
        (count, steps, _), spec = self.tape.shape, self._kernels[0].spec
        u, y = (np.empty((steps, count, size), np.float32) for size in (spec.m, spec.p))
        in_halves(lambda half, episodes: self._run(half, episodes, u, y, 0), count)
        return u, y

    def backward(self, by_u: Floats, by_y: Floats) -> list[Floats]:
        """Return the cost's gradient by the policy's weights, given that by the results."""
        width, points = self._sizes["hidden"], self._sizes["point"]

        def gradients(half: int, episodes: slice) -> list[Floats]:
            self._run(half, episodes, by_u, by_y, GRADIENT_BOUND / len(self.tape))
            records = self.tape[episodes].reshape(-1, self._at[-1])
            part = {
                name: records[:, at : at + size]
                for (name, size), at in zip(self._sizes.items(), self._at[:-1], strict=True)
            }
            ones, by_sums, by_gate = (
                np.ones(len(records), np.float32),
                part["by_sums"],
                part["by_gate"],
            )
            return [
                part["window"].T @ by_sums,
                ones @ by_sums,
                part["point"].T @ by_sums[:, :width],
                part["hidden"].T @ by_gate,
                ones @ by_gate,
                part["products"].T @ by_sums[:, 2 * width + points :],
            ]

        with np.errstate(all="ignore"):  # the trainer skips a batch whose gradient overflows
            halves = in_halves(gradients, len(self.tape))
            return [np.sum(parts, axis=0) for parts in zip(*halves, strict=True)]

    def _run(self, half: int, episodes: slice, u: Floats, y: Floats, bound: float) -> None:
        given = self._given | {"u": u, "y": y, "scratch": np.zeros(self._scratch, np.float32)}
        self._kernels[half]._rollout(given, self._layers, episodes.start, episodes.stop, bound)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, batch: _Batch, *policy: Tensor) -> tuple[Tensor, ...]:
        context.batch = batch
        return tuple(map(torch.from_numpy, batch.forward()))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        found = context.batch.backward(*(each.contiguous().numpy() for each in gradients))
        return None, *map(torch.from_numpy, found), None, None


def _layers(weight: NDArray[Any], bias: NDArray[Any] | None = None) -> list[tuple[Floats, Floats]]:
    """Return a layer and its transpose, as the kernel takes them. Members may come first."""
    *members, inputs, outputs = weight.shape
    forward = weight, np.zeros((*members, outputs)) if bias is None else bias
    backward = weight.swapaxes(-1, -2), np.zeros((*members, inputs))
    return [(padded(matrix), padded(offsets)) for matrix, offsets in (forward, backward)]
