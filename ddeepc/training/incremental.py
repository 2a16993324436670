"""deep_incremental: a network learns the g that minimises DeePC's own cost.

The paper's networks imitate what was logged, which cannot teach a feedback gain. Here each logged
past is paired with a drawn set-point, and is shown to the network through noisy sensors.
"""

from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ddeepc.control.incremental import Operators, in_differences, sensor_errors
from ddeepc.control.reduction import plan_cost
from ddeepc.control.spec import Layer, Spec
from ddeepc.signals.hankel import MOST_COLUMNS, hankel
from ddeepc.signals.log import Array
from ddeepc.signals.scaling import scaled
from ddeepc.training.harness import Module, train, trained
from ddeepc.training.monitor import Monitor
from ddeepc.training.networks import random_layer
from ddeepc.training.problem import Problem
from ddeepc.training.settings import IncrementalSettings
from ddeepc.training.tensors import one_thread, tensor

_EXAMPLES = 10_000  # in an epoch
# Pasts and set-point steps are shrunk by up to this factor, since a loop is mostly near its target.
_SMALLEST = 0.01
_RIDGE = 1e-4  # of the features' mean variance; it bounds the gain on what the log hardly shows


class DeepIncremental(Module):
    """A linear map and a perceptron give the planned inputs, which fix g.

    Neither has biases, so both give zero at rest on target.
    """

    def __init__(self, problem: Problem, settings: IncrementalSettings) -> None:
        super().__init__(problem.seed, settings.epochs)
        self.spec, self.settings = (spec := problem.spec), settings
        log, rng = scaled(problem.log, spec.u_scale, spec.y_scale), np.random.default_rng(self.seed)
        logged = hankel(log, spec.t_ini, spec.horizon, 5 * MOST_COLUMNS)
        past = in_differences(spec, logged)[0].T
        # A log's inputs may seldom move, but a loop's always do. Sums of logged pasts show that.
        by_inputs = np.linalg.lstsq(past[:, : (spec.t_ini - 1) * spec.m], past)[0]
        inputs = rng.random((len(past), spec.t_ini, spec.m))
        self.pasts = past, (inputs[:, :-1] - inputs[:, -1:]).reshape(len(past), -1) @ by_inputs
        self.outputs, self.errors = log.y, settings.noise * sensor_errors(spec).T
        self.operators = operators = Operators.of(spec)

        # On white features, and in units of the cost, all directions learn equally fast.
        seen = self._misread(self._situations(rng), rng)
        seen = seen / np.linalg.norm(seen, axis=1, keepdims=True)
        variances, directions = np.linalg.eigh(seen.T @ seen / len(seen))
        self.whiten = directions / np.sqrt(variances + _RIDGE * variances.mean())
        self.to_inputs = np.linalg.inv(np.linalg.cholesky(plan_cost(spec, operators.response)))
        self.to_inputs *= np.sqrt(spec.cost.q.mean() / len(variances))
        by_past, by_inputs = (operators.future @ each for each in operators[:2])
        self.maps = [*map(tensor, (self.whiten, by_past.T, self.to_inputs @ by_inputs.T))]
        sizes = [len(variances), *settings.hidden]
        self.hidden = nn.ParameterList(
            tensor(random_layer(*each, rng)[0]) for each in pairwise(sizes)
        )
        self.readout, self.direct = (
            nn.Parameter(torch.zeros(size, len(self.to_inputs))) for size in (sizes[-1], sizes[0])
        )

    @torch.no_grad()
    def draw(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return an epoch's true features, and the same as the sensors give them."""
        features = self._situations(rng)
        later = features[::2]
        later[:] = self._followed(later, rng.integers(self.spec.horizon, size=len(later)))
        return tensor(features), tensor(self._misread(features, rng))

    def _situations(self, rng: np.random.Generator) -> Array:
        def some(rows: Array) -> Array:
            return rows[rng.integers(len(rows), size=_EXAMPLES)]

        def shrunk(rows: Array) -> Array:
            sizes = rng.choice([-1, 1], len(rows)) * _SMALLEST ** rng.random(len(rows))
            return np.asarray(rows * sizes[:, None])

        # By the fundamental lemma, a sum of pasts is a past too.
        past = np.sum([shrunk(some(each)) for each in self.pasts], axis=0)
        return np.hstack([past, shrunk(some(self.outputs) - some(self.outputs))])

    def _followed(self, features: Array, rows: NDArray[np.int64]) -> Array:
        """Return the features after so many `rows` of the network's own plan.

        There the moves that are under way cancel the error, which chance hardly ever shows.
        """
        m, p, n, count = self.spec.m, self.spec.p, self.spec.t_ini, len(features)
        u, y = (each.numpy() for each in self.plan(tensor(features), tensor(features)))
        past_u, past_y, wanted = np.split(features, [(n - 1) * m, -p], axis=1)
        u = np.hstack([past_u.reshape(count, n - 1, m), 0 * u[:, :1], u])
        y = np.hstack([past_y.reshape(count, n, p), y])
        index = np.arange(count)[:, None], rows[:, None] + np.arange(n + 1)
        u, y = u[index][:, :-1], y[index]
        pasts = ((each[:, :-1] - each[:, -1:]).reshape(count, -1) for each in (u, y))
        return np.hstack([*pasts, wanted - y[:, -1]])

    def _misread(self, features: Array, rng: np.random.Generator) -> Array:
        noise = rng.normal(size=(_EXAMPLES, len(self.errors))) * rng.random((_EXAMPLES, 1)) * 2
        fresh = self.settings.noise * noise[:, -self.spec.p :]
        return features + np.hstack([noise @ self.errors, -fresh])

    def plan(self, features: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """Return U_f g and Y_f g, by example, row and column."""
        spec, (whiten, by_past, by_network) = self.spec, self.maps
        values = white = measured @ whiten
        for weight in self.hidden:
            values = torch.relu(values @ weight)
        free = values @ self.readout + white @ self.direct
        plan = features[:, : -spec.p] @ by_past + free @ by_network
        u, y = (x.unflatten(1, (spec.horizon, -1)) for x in plan.tensor_split([len(by_network)], 1))
        return u, y

    def loss(self, features: Tensor, measured: Tensor) -> Tensor:
        (u, y), spec = self.plan(features, measured), self.spec
        wanted = features[:, -spec.p :]
        moves = u.diff(dim=1, prepend=0 * u[:, :1]).square().sum((1, 2))
        costs = (y - wanted[:, None]).square().sum(1) @ tensor(spec.cost.q) + spec.cost.r * moves
        # The network scales with its features, so each example counts by its direction alone.
        return (costs / measured.square().sum(1)).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), fused=True)

    def train_epoch(self, optimizer: torch.optim.Optimizer, rng: np.random.Generator) -> float:
        share, losses = 1 - self.current_epoch / self.epochs, []
        optimizer.param_groups[0]["lr"] = self.settings.learning_rate * share
        for batch in zip(*(x.split(self.settings.batch_size) for x in self.draw(rng)), strict=True):
            loss = self.loss(*batch)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
        return float(np.mean(losses))

    def validation_loss(self) -> float:
        return self.loss(*self.draw(np.random.default_rng([self.seed, 0, 1]))).item()

    def layers(self) -> list[Layer]:
        """Return the perceptron's layers from features to g, and then the linear map's."""
        first, *others, readout, direct = (
            each.detach().double().numpy() for each in (*self.hidden, self.readout, self.direct)
        )
        to_g = self.to_inputs @ self.operators.by_inputs.T
        by_past = np.pad(self.operators.by_past.T, [(0, self.spec.p), (0, 0)])
        weights = (
            self.whiten @ first,
            *others,
            readout @ to_g,
            by_past + self.whiten @ direct @ to_g,
        )
        return [(each.astype(np.float32), np.zeros(len(each.T), np.float32)) for each in weights]


def train_incremental(problem: Problem, settings: IncrementalSettings, monitor: Monitor) -> Spec:
    with one_thread():
        module = DeepIncremental(problem, settings)
        train(module, problem.spec, monitor)
    return trained(problem.spec, module.layers(), module)
