"""The networks in PyTorch. control/c/network.c runs the same ones online."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ddeepc.control.controller import Controller
from ddeepc.control.features import features_of
from ddeepc.control.program import folded_layers
from ddeepc.control.spec import Kind, Layer
from ddeepc.errors import DeePCError
from ddeepc.training.tensors import tensor


def random_layer(inputs: int, outputs: int, rng: np.random.Generator) -> Layer:
    """Draw as nn.Linear does, but leave PyTorch's global generator alone."""
    values = rng.uniform(-1, 1, (inputs + 1, outputs)) / np.sqrt(inputs)
    return values[:-1].astype(np.float32), values[-1].astype(np.float32)


def to_linear(layer: Layer) -> nn.Linear:
    linear = nn.Linear(len(layer[0]), len(layer[1]), device="meta")
    linear.weight, linear.bias = nn.Parameter(tensor(layer[0].T)), nn.Parameter(tensor(layer[1]))
    return linear


def perceptron(layers: Sequence[Layer]) -> nn.Sequential:
    """Return the paper's network, from features to g."""
    return nn.Sequential(*[part for layer in layers for part in (to_linear(layer), nn.ReLU())][:-1])


class Gated(nn.Module):
    """deep_rollout's network, from features to the plan less the latest values.

    The situation sets bounded gains, which multiply features that vanish at rest on target. So
    the network then asks for no change, whatever its weights: that removes the offset.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        super().__init__()
        self.situation, self.gate, self.signal, self.moves = map(to_linear, layers[:4])

    def forward(self, features: Tensor) -> Tensor:
        increments = features[..., : self.signal.in_features]
        gains = nn.functional.softsign(self.gate(torch.relu(self.situation(features))))
        return self.moves(torch.cat([increments, gains * self.signal(increments)], dim=-1))


class Incremental(nn.Module):
    """deep_incremental's network, from features to g."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        super().__init__()
        self.perceptron, self.direct = perceptron(layers[:-1]), to_linear(layers[-1])

    def forward(self, features: Tensor) -> Tensor:
        return self.perceptron(features) + self.direct(features)


def torch_network(controller: Controller) -> nn.Module:
    """Return the controller's network. deep_rollout's has its linear controller folded in."""
    spec = controller.spec
    if spec.kind is Kind.LINEAR:
        raise DeePCError(f"{spec.method} has no network. Choose one of the deep_ methods.")
    if spec.kind is Kind.PERCEPTRON:
        return perceptron(spec.layers)
    if spec.kind is Kind.INCREMENTAL:
        return Incremental(spec.layers)
    layers = folded_layers(spec, controller._program.reduction)
    if len(layers) > 1:
        return Gated(layers)
    (weight, bias), features = layers[0], len(features_of(spec))
    return to_linear((np.pad(weight, [(0, features - len(weight)), (0, 0)]), bias))


def bare_forward(controller: Controller) -> Callable[[], object]:
    """Return one forward pass on a ready tensor, with no autograd: the yardstick for a step."""
    network = torch_network(controller).requires_grad_(False)
    features = torch.full((1, len(features_of(controller.spec))), 0.5)
    return lambda: network(features)
