"""deep_rollout: a network trained by backpropagation through closed loops on the predictor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from ddeepc.control.features import features_of
from ddeepc.control.spec import Layer, Spec
from ddeepc.errors import DeePCError
from ddeepc.models import refinement
from ddeepc.models.dynamics import estimate_dynamics
from ddeepc.models.tensors import one_thread, tensor
from ddeepc.training.forecast import blind_rows, fit_forecast, optimal_gain
from ddeepc.training.harness import Module, train, trained
from ddeepc.training.monitor import Monitor
from ddeepc.training.networks import random_layer
from ddeepc.training.problem import Problem
from ddeepc.training.settings import RolloutSettings
from ddeepc.training.world import LEAST_NOISE, Episodes, Trace, World, uncertainty_of

BATCHES_AN_EPOCH = 10
# Where an input has no limit, going this far beyond the logged range is discouraged.
TRUSTED_INPUTS = (-0.5, 1.5)
# The end of an episode counts again, with input changes weighed this many times more, and
# more still when the sensors are noisy.
SETTLING_WEIGHT, STILLNESS = 1.0, 30.0

Policy = Callable[[Tensor], Tensor]


class DeepRollout(Module):
    """Starts as the best linear predictive controller, and learns what that one cannot do:
    saturation, gains that vary, and robustness to the predictor's errors.
    """

    def __init__(self, world: World, steps: int, seed: int, settings: RolloutSettings) -> None:
        super().__init__(seed, -(-settings.batches // BATCHES_AN_EPOCH))
        self.world, self.steps, self.settings = world, steps, settings
        spec, rng, width = world.spec, np.random.default_rng(seed), settings.width
        self.size = size = features_of(spec).increments
        self.q = tensor(spec.cost.q)
        noisiness = np.mean(world.doubt.noise**2) / (LEAST_NOISE**2 * settings.calm)
        self.stillness = min(STILLNESS * spec.cost.r * float(noisiness), 1.0)
        self.trusted = [
            tensor(np.where(np.isfinite(limit), limit, default))
            for limit, default in zip(world.u_range, TRUSTED_INPUTS, strict=True)
        ]
        self.validation = world.draw(256, steps, rng)
        self.forecast = fit_forecast(world, max(spec.horizon + 10, steps // 2), rng)
        self.start, self.steady_weight, trace = self._best_linear()

        # Past values are nearly collinear. The weights are learned on whitened features, and
        # the whitening is folded into them.
        seen = trace.features.flatten(0, 1)[:, :size].double().numpy().clip(-5, 5)
        spread = np.sqrt((seen**2).mean(axis=0)) + 1e-4
        values, vectors = np.linalg.eigh((seen / spread).T @ (seen / spread) / len(seen))
        self.whiten = tensor(vectors / np.sqrt(values + 0.02) / spread[:, None])
        self.move_size = float(trace.u.diff(dim=0).square().mean().sqrt().clamp(0.02, 1.0))
        shapes = (size + spec.m + spec.p, width), (width, width), (size, width)
        situation, gate, signal = (random_layer(a, b, rng) for a, b in shapes)
        situation[0][:size] *= 0.3
        self.situation, self.situation_bias, self.gate, self.gate_bias, self.signal = (
            nn.Parameter(tensor(part)) for part in (*situation, *gate, signal[0])
        )
        self.direct = nn.Parameter(torch.zeros(size, spec.m))
        self.readout = nn.Parameter(torch.zeros(width, spec.m))
        self.remember(self.validation_loss())
        self.caution = nn.Buffer(torch.tensor(1.0))

    def _best_linear(self) -> tuple[Tensor, float, Trace]:
        cost, best = self.world.spec.cost, None
        for move_weight in cost.r * np.logspace(0, 6, 13):
            gain = tensor(optimal_gain(self.forecast, cost.q, move_weight))
            trace = self.world.roll(lambda x, k=gain: x[:, : self.size] @ k, self.validation)  # type: ignore[misc]
            loss = self.loss(trace, self.validation).item()
            if np.isfinite(loss) and (best is None or loss < best[0]):
                best = loss, gain, float(move_weight), trace
        if best is None:
            raise DeePCError(
                "No controller can hold the predictor learned from this log. "
                "`ddeepc check` says what the log lacks."
            )
        return best[1:]

    def folded(self) -> tuple[Tensor, ...]:
        """Return the weights of `networks.Gated`, for the first move, on plain features."""
        operating_point = 4 * self.situation[self.size :]
        return (
            torch.cat([self.whiten @ self.situation[: self.size], operating_point]),
            self.situation_bias - 0.5 * operating_point.sum(0),
            self.gate,
            self.gate_bias,
            self.whiten @ self.signal,
            self.start + self.whiten @ self.direct * (0.3 * self.move_size),
            self.readout * self.move_size,
        )

    def policy(self) -> Policy:
        situation, situation_bias, gate, gate_bias, signal, direct, readout = self.folded()
        width, m = readout.shape
        # One product serves the three maps of the features.
        padded = nn.functional.pad(
            torch.cat([signal, direct], 1), (0, 0, 0, len(situation) - self.size)
        )
        first = torch.cat([situation, padded], 1)
        first_bias = nn.functional.pad(situation_bias, (0, width + m))

        def move(features: Tensor) -> Tensor:
            hidden, signals, linear = torch.addmm(first_bias, features, first).split(
                [width, width, m], 1
            )
            gains = nn.functional.softsign(torch.addmm(gate_bias, hidden.relu(), gate))
            return torch.addmm(linear, gains * signals, readout)

        return move

    def loss(self, trace: Trace, episodes: Episodes) -> Tensor:
        spec = self.world.spec
        errors = (trace.y - episodes.references).square() @ self.q
        moves = trace.u.diff(dim=0, prepend=episodes.u[None, :, -spec.m :]).square().sum(2)
        astray = (trace.u - trace.u.detach().clamp(*self.trusted)).square().sum(2)
        cost = (errors + spec.cost.r * moves + 0.01 * astray).mean(0)
        late = (errors + self.stillness * moves)[-self.steps // 4 :].mean(0)
        # Roots, so that small steps and the last of an error count beside large steps.
        return ((cost + 1e-6).sqrt() + SETTLING_WEIGHT * (late + 1e-6).sqrt()).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), betas=(0.9, 0.98), fused=True)

    def train_epoch(self, optimizer: torch.optim.Optimizer, rng: np.random.Generator) -> float:
        settings, losses = self.settings, []
        first = self.current_epoch * BATCHES_AN_EPOCH
        for batch in range(first, min(first + BATCHES_AN_EPOCH, settings.batches)):
            share = refinement.learning_share(batch, settings.batches)
            optimizer.param_groups[0]["lr"] = settings.learning_rate * share / self.caution.item()
            episodes = self.world.draw(settings.batch_size, self.steps, rng)
            loss = self.loss(self.world.roll(self.policy(), episodes), episodes)
            optimizer.zero_grad()
            loss.backward()
            if nn.utils.clip_grad_norm_(self.parameters(), 0.02).isfinite():
                optimizer.step()
            losses.append(loss.item())
        self._keep_best()
        return float(np.median(np.nan_to_num(losses, nan=np.inf)))

    @torch.no_grad()
    def _keep_best(self) -> None:
        """Go back to the best weights after a bad turn, and at the end."""
        loss = self.validation_loss()
        if loss < self.best_loss:
            self.remember(loss)
        elif not loss < 1.1 * self.best_loss or self.current_epoch + 1 == self.epochs:
            self.recall()
            self.caution.mul_(1.5)

    def validation_loss(self) -> float:
        return self.loss(self.world.roll(self.policy(), self.validation), self.validation).item()

    @torch.no_grad()
    def layers(self) -> list[Layer]:
        """Return the controller's layers. The plan's later moves are regressed on what the
        trained network went on to do.
        """
        spec, size = self.world.spec, self.size
        m, p, horizon = spec.m, spec.p, spec.horizon
        situation, situation_bias, gate, gate_bias, signal, direct, readout = self.folded()
        episodes = self.world.draw(
            600, self.steps + horizon, np.random.default_rng([self.seed, 0]), True
        )
        episodes = episodes._replace(references=episodes.references[:1].expand_as(episodes.noise))
        trace = self.world.roll(self.policy(), episodes)
        u = torch.cat([episodes.u[None, :, -m:], trace.u])
        kept = self.steps // 2
        features = trace.features[:kept].flatten(0, 1)
        gains = nn.functional.softsign(
            (features @ situation + situation_bias).relu() @ gate + gate_bias
        )
        x = torch.cat([features[:, :size], gains * (features[:, :size] @ signal)], 1).double()
        later = torch.cat([u[j + 1 : j + 1 + kept] - u[:kept] for j in range(1, horizon)], 2)
        ridge = 1e-5 * len(x) * torch.eye(x.shape[1])
        head = torch.linalg.solve(x.T @ x + ridge, x.T @ later.flatten(0, 1).double())
        moves = torch.cat([torch.cat([direct, readout]), head.float()], 1)
        forecast = np.vstack([self.forecast.free, self.forecast.forced[: horizon * m]])
        outputs = tensor(np.pad(forecast[:, : (horizon - 1) * p], [(0, 0), (p, 0)]))
        unbiased = [(weight, torch.zeros(weight.shape[1])) for weight in (signal, moves, outputs)]
        pairs = [(situation, situation_bias), (gate, gate_bias), *unbiased]
        return [
            (weight.detach().numpy().copy(), bias.detach().numpy().copy()) for weight, bias in pairs
        ]


def train_rollout(
    problem: Problem,
    settings: RolloutSettings,
    monitor: Monitor,
) -> Spec:
    spec, log = problem.spec, problem.log
    predictor = refinement.fit_predictor(
        log,
        problem.seed,
        scales=(spec.u_scale, spec.y_scale),
        progress=monitor.progress,
        batches=min(refinement.BATCHES, 2 * settings.batches),
    )
    dynamics = estimate_dynamics(log)
    delay = max(dynamics.dead_time, dynamics.inverse)
    steps = min(int(np.clip(1.3 * dynamics.settling, 40, 60)) + 2 * delay, 140)
    with one_thread():
        world = World(spec, log, predictor, uncertainty_of(predictor, log, settings.calm, steps))
        module = DeepRollout(world, steps, problem.seed, settings)
        train(module, spec, monitor)
        # The projection is feedback too, so it gets a move weight that proved robust.
        cost = replace(spec.cost, r=max(module.steady_weight, module.stillness))
        limits = replace(
            spec.limits, skipped_rows=blind_rows(module.forecast, spec.p, spec.horizon)
        )
        return trained(replace(spec, cost=cost, limits=limits), module.layers(), module)
