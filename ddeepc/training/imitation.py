"""The paper's Deep DeePC-I and -II: a network learns the g that reproduces logged futures."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from ddeepc.control.features import features_of, make_windows
from ddeepc.control.spec import METHODS, Layer, Spec
from ddeepc.signals.hankel import windows
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import scaled
from ddeepc.training.harness import Module, train, trained
from ddeepc.training.monitor import Monitor
from ddeepc.training.networks import random_layer
from ddeepc.training.problem import Problem
from ddeepc.training.rehearsal import Rehearsal
from ddeepc.training.settings import ImitationSettings
from ddeepc.training.tensors import one_thread, tensor

Layers = list[tuple[Tensor, Tensor]]  # weights and biases

MOST_WINDOWS = 100_000
VALIDATION_SHARE = 0.05
TRIAL_SHARE, EPOCHS_A_CHECK = 0.07, 10
# The first start is the plain one. Logged e_y is tiny, so the network's answer to it stays
# mostly what chance set it to. The other starts begin with no answer, and magnify e_y this much.
MAGNIFICATIONS = (1.0, 2.0, 3.0, 3.0, 4.0, 4.0)
STARTS = len(MAGNIFICATIONS)


def training_windows(spec: Spec, log: Log) -> tuple[Array, Array]:
    """Return features and the logged future. What came next stands in for the references."""
    n = spec.t_ini
    u, y = windows(scaled(log, spec.u_scale, spec.y_scale), n + spec.horizon, MOST_WINDOWS)
    features = features_of(spec)(make_windows(u[:, :n], y[:, : n + 1], y[:, n + 1], u[:, n]))
    return features, np.hstack([u[:, n:].reshape(len(u), -1), y[:, n:].reshape(len(y), -1)])


class DeepDeePC(Module):
    """Variant I when the method takes `u_ref`, else variant II, whose loss leaves inputs free."""

    def __init__(self, problem: Problem, settings: ImitationSettings) -> None:
        self.trial = int(TRIAL_SHARE * settings.epochs) if settings.select else 0
        super().__init__(problem.seed, settings.epochs + (STARTS - 1) * self.trial)
        self.spec = spec = problem.spec
        self.settings = settings
        self.features, self.targets = map(tensor, training_windows(spec, problem.log))
        self.split = max(1, int(len(self.features) * (1 - VALIDATION_SHARE)))
        sizes = [self.features.shape[1], *settings.hidden, spec.hankel.shape[1]]
        self.shapes = list(pairwise(sizes))
        # One vector holds all the layers, since the optimiser's own work grows with their count.
        self.network = nn.Parameter(self._drawn(np.random.default_rng(problem.seed)))
        self.future = tensor(spec.future)
        self.lower, self.upper = map(tensor, spec.plan_limits())
        r = spec.cost.r if METHODS[spec.method].needs_u_ref else 0.0
        self.weights = tensor(spec.along_plan(r, spec.cost.q))
        # A parameter, though never trained, so that it is kept with the best weights.
        self.magnify = nn.Parameter(torch.ones(sizes[0]), requires_grad=False)
        self.rehearsal = Rehearsal(problem) if settings.select else None
        self.remember(np.inf)

    def _drawn(self, rng: np.random.Generator) -> Tensor:
        return tensor(
            np.concatenate([np.append(*random_layer(*each, rng)) for each in self.shapes])
        )

    def _layers(self, vector: Tensor) -> Layers:
        parts = vector.split([(inputs + 1) * outputs for inputs, outputs in self.shapes])
        tables = (part.view(-1, size) for part, (_, size) in zip(parts, self.shapes, strict=True))
        return [(table[:-1], table[-1]) for table in tables]

    def layers(self) -> list[Layer]:
        copy = self.network.detach().clone()
        (weight, bias), *others = ((w.numpy(), b.numpy()) for w, b in self._layers(copy))
        return [(weight * self.magnify.numpy()[:, None], bias), *others]

    def _forward(self, layers: Layers, features: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """Return each layer's inputs, the map from the last of them to the plan, and the plan."""
        *hidden, (weight, bias) = layers
        values = [features * self.magnify]
        for each in hidden:
            values.append(torch.addmm(each[1], values[-1], each[0]).relu_())
        to_plan = weight @ self.future.T  # [U_f; Y_f] g, multiplied in the cheaper order
        return values, to_plan, torch.addmm(self.future @ bias, values[-1], to_plan)

    def loss(self, features: Tensor, targets: Tensor) -> Tensor:
        plan = self._forward(self._layers(self.network), features)[2]
        excess = plan - plan.detach().clamp(self.lower, self.upper)
        tracking = (plan - targets).square() @ self.weights
        return (tracking.sum() + self.settings.penalty * excess.square().sum()) / len(plan)

    @torch.no_grad()
    def backpropagate(self, batches: Iterable[tuple[Tensor, Tensor]]) -> Iterator[float]:
        """Yield each batch's `loss`, with its gradient in place.

        On batches this small, autograd's bookkeeping would add half to the time of training.
        """
        self.network.grad = torch.empty_like(self.network)
        layers, gradients = self._layers(self.network), self._layers(self.network.grad)
        for features, targets in batches:
            values, to_plan, plan = self._forward(layers, features)
            error, excess = plan - targets, plan - plan.clamp(self.lower, self.upper)
            slope = torch.add(error * self.weights, excess, alpha=self.settings.penalty)
            loss = (error.square_() @ self.weights).sum().item()
            loss += self.settings.penalty * excess.square_().sum().item()
            slope *= 2 / len(plan)
            torch.mm(values[-1].T @ slope, self.future, out=gradients[-1][0])
            torch.mv(self.future.T, slope.sum(0), out=gradients[-1][1])
            following = to_plan
            for k in reversed(range(len(layers) - 1)):
                slope = (slope @ following.T).mul_(values[k + 1].sign_())
                torch.mm(values[k].T, slope, out=gradients[k][0])
                torch.sum(slope, 0, out=gradients[k][1])
                following = layers[k][0]
            yield loss / len(plan)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([self.network], self.settings.learning_rate, fused=True)

    def train_epoch(self, optimizer: torch.optim.Optimizer, rng: np.random.Generator) -> float:
        order, size = torch.from_numpy(rng.permutation(self.split)), self.settings.batch_size
        rows = (each.index_select(0, order).split(size) for each in (self.features, self.targets))
        losses = []
        for loss in self.backpropagate(zip(*rows, strict=True)):
            optimizer.step()
            losses.append(loss)
        if self.rehearsal:
            self._select(self.rehearsal, optimizer, rng)
        return float(np.mean(losses))

    def _select(
        self, rehearsal: Rehearsal, optimizer: torch.optim.Optimizer, rng: np.random.Generator
    ) -> None:
        """Try several starts briefly, go on with the best, and end on its best checkpoint.

        The loss cannot choose: logged one-step errors are too small to fix how the network
        answers a set-point step, so equal losses give good and unstable controllers alike.
        """
        done = self.current_epoch + 1
        trying = done <= STARTS * self.trial
        if done % (self.trial if trying else EPOCHS_A_CHECK) and done < self.epochs:
            return
        error = rehearsal.error(replace(self.spec, layers=tuple(self.layers())))
        if error <= self.best_loss:
            self.remember(error)
        if done in (STARTS * self.trial, self.epochs):
            self.recall()
        elif trying:
            self.network.data.copy_(self._drawn(rng))
            self._layers(self.network.data)[0][0][-self.spec.p :] = 0
            self.magnify[-self.spec.p :] = MAGNIFICATIONS[done // self.trial]
        if trying:
            optimizer.state.clear()

    def validation_loss(self) -> float:
        first = min(self.split, len(self.features) - 1)
        return self.loss(self.features[first:], self.targets[first:]).item()


def train_imitation(
    problem: Problem,
    settings: ImitationSettings,
    monitor: Monitor,
) -> Spec:
    with one_thread():
        module = DeepDeePC(problem, settings)
        train(module, problem.spec, monitor)
    return trained(problem.spec, module.layers(), module)
