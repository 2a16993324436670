"""Closed loops on a model's members, as one PyTorch function with a gradient.

control/c/rollout.c does the work. In eager PyTorch, overhead would be most of each step's time.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ddeepc.control.controller import Controller
from ddeepc.control.estimator import step_matrix
from ddeepc.control.program import LANES, in_lanes, padded
from ddeepc.control.spec import Spec
from ddeepc.design.episodes import Episodes
from ddeepc.identification.halves import in_halves
from ddeepc.identification.state_space import StateSpace
from ddeepc.training.tensors import tensor

Floats = NDArray[np.float32]
# An unstable loop's gradient grows without bound backwards in time, and would drown all other
# episodes. No stable one comes near this.
GRADIENT_BOUND = 0.3


class Policy(NamedTuple):
    """From a window to the planned knots less the latest input, that input, and the next state.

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


class Trace(NamedTuple):
    """Shape (steps, episodes, columns). y[k] is the output after u[k], without its noise."""

    windows: Floats
    u: Tensor
    y: Tensor


class Simulation:
    """Runs episodes of a spec's controller on the `members`.

    Output limits are left out: the set-points keep within them, and the online QP adds them.
    """

    def __init__(self, spec: Spec, members: Sequence[StateSpace]) -> None:
        free, (m, p, nd) = np.full(spec.p, np.inf), (spec.m, spec.p, len(spec.disturbances))
        limits = replace(spec.limits, y_low=-free, y_high=free)
        self.spec, kernel = spec, Controller(replace(spec, limits=limits, layers=()))
        kernel.reset(spec.u_scale.low, spec.y_scale.low, spec.d_scale.low if nd else None)
        self.kernels = [kernel, kernel.copy()]  # one for each thread
        condensed, estimator = kernel._program.reduction.condensed, spec.estimator
        assert condensed and estimator and spec.forecast
        self.steering = np.pad(condensed.steering(m), [(0, 0), (0, m + spec.states)])

        # A window is two rows each of u, y and d, then y_ref and the estimator's last state.
        sizes = np.cumsum([m, m, p, p, nd, nd, p, spec.states])
        u_before, u, y_before, y, d_before, d, y_ref, state, one = np.hsplit(
            np.eye(sizes[-1] + 1), sizes
        )
        changes = u - u_before, d - d_before, y - y_before
        state = np.hstack([state, *changes]) @ step_matrix(estimator, m)
        increments = np.hstack([state, (y_ref - y) * spec.tracked, u - one * spec.forecast.rest])
        # The last row of these maps from a window is their bias.
        self.increments, self.point = increments, np.hstack([u, y, d])
        self.linear = np.hstack([increments @ condensed.gain, u, state])

        outer, inner = (np.array([each[k] for each in members]) for k in (0, 1))
        linear, readout, _ = np.split(outer, [inner.shape[1], -p], axis=1)
        both = np.concatenate([linear, inner], axis=2)
        self.plant = [*_layers(both[:, :-1], both[:, -1]), *_layers(readout)]
        self.units, self.order = readout.shape[1:]

    def linear_policy(self) -> Policy:
        matrix, none, empty = tensor(self.linear), torch.zeros(0), torch.zeros(0, 0)
        return Policy(matrix[:-1], matrix[-1], empty, empty, none, matrix[:0], none, none)

    def run(self, policy: Policy, episodes: Episodes) -> Trace:
        learning = torch.is_grad_enabled() and policy.first.requires_grad
        batch = _Batch(self, [part.detach().numpy() for part in policy], episodes, learning)
        u, y = _Differentiable.apply(batch, *policy)
        return Trace(batch.tape[:, :, : len(policy.first)].swapaxes(0, 1), u, y)


class _Batch:
    """The arguments of one forward and one backward pass, and the tape between them."""

    def __init__(
        self, simulation: Simulation, policy: list[Floats], episodes: Episodes, learning: bool
    ) -> None:
        first, bias, on_point, gate, gate_bias, steering, low, high = policy
        spec, (steps, count, order) = simulation.spec, episodes.shocks.shape
        (window, sums), width, points = first.shape, len(gate), len(low)
        self._kernels = simulation.kernels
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
            "sums": sums + LANES,
            "point": points,
            "hidden": width,
            "gains": width,
            "products": width,
            "units": simulation.units,
            "slopes": learning * spec.m * (steering.shape[1] - spec.states),
            "follows": order,
            "by_sums": learning * sums,
            "by_gate": learning * width,
        }
        self._at = np.cumsum([0, *map(in_lanes, self._sizes.values())], dtype=np.intc)
        self.tape = np.empty((count, steps, self._at[-1]), np.float32)
        self._given: dict[str, Any] = {
            name: getattr(episodes, name).numpy() for name in Episodes._fields[1:]
        }
        self._given |= {"steps": steps, "count": count, "width": width, "order": order}
        self._given |= {"points": points, "point_low": low, "point_high": high, "at": self._at}
        self._given |= {"units": simulation.units, "tape": self.tape}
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
        given = self._given | {"u": u, "y": y, "scratch": np.zeros(4 * self._at[-1], np.float32)}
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
