"""The paper's Deep DeePC-I and -II: a network learns the g that reproduces logged futures."""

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
from ddeepc.training.networks import from_linear, perceptron, random_layer
from ddeepc.training.problem import Problem
from ddeepc.training.rehearsal import Rehearsal
from ddeepc.training.settings import ImitationSettings
from ddeepc.training.tensors import one_thread, tensor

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
        self.network = self._new_network(np.random.default_rng(problem.seed))
        self.future = tensor(spec.future)
        self.lower, self.upper = map(tensor, spec.plan_limits())
        r = spec.cost.r if METHODS[spec.method].needs_u_ref else 0.0
        self.weights = tensor(spec.along_plan(r, spec.cost.q))
        self.linears = [part for part in self.network if isinstance(part, nn.Linear)]
        # A parameter, though never trained, so that it is kept with the best weights.
        self.magnify = nn.Parameter(torch.ones(self.features.shape[1]), requires_grad=False)
        self.rehearsal = Rehearsal(problem) if settings.select else None
        self.remember(np.inf)

    def _new_network(self, rng: np.random.Generator) -> nn.Sequential:
        sizes = [self.features.shape[1], *self.settings.hidden, self.spec.hankel.shape[1]]
        return perceptron([random_layer(a, b, rng) for a, b in pairwise(sizes)])

    def layers(self) -> list[Layer]:
        (weight, bias), *others = map(from_linear, self.linears)
        return [(weight * self.magnify.numpy()[:, None], bias), *others]

    def loss(self, features: Tensor, targets: Tensor) -> Tensor:
        *hidden, last = self.linears
        features = features * self.magnify
        for layer in hidden:
            features = torch.relu(layer(features))
        # [U_f; Y_f] g, multiplied in the cheaper order.
        plan = nn.functional.linear(features, self.future @ last.weight, self.future @ last.bias)
        excess = plan - plan.detach().clamp(self.lower, self.upper)
        tracking = (plan - targets).square() @ self.weights
        return (tracking.sum() + self.settings.penalty * excess.square().sum()) / len(plan)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, fused=True)

    def train_epoch(self, optimizer: torch.optim.Optimizer, rng: np.random.Generator) -> float:
        order, size = torch.from_numpy(rng.permutation(self.split)), self.settings.batch_size
        total = 0.0
        for batch in zip(
            self.features[order].split(size), self.targets[order].split(size), strict=True
        ):
            loss = self.loss(*batch)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            total += loss.item() * len(batch[0])
        if self.rehearsal:
            self._select(self.rehearsal, optimizer, rng)
        return total / self.split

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
            self.network.load_state_dict(self._new_network(rng).state_dict())
            self.linears[0].weight.data[:, -self.spec.p :] = 0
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
