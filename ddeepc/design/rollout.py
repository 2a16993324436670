"""The network that corrects the linear controller on a nonlinear plant, trained in closed loop."""

import numpy as np
import torch
from torch import Tensor, nn

from ddeepc.control.features import features_of
from ddeepc.control.spec import Layer, Spec
from ddeepc.design.closed_loops import Policy, Simulation, Trace
from ddeepc.design.episodes import Episodes, EpisodeSource
from ddeepc.design.local_margins import LocalMargins
from ddeepc.identification.dynamics import Dynamics
from ddeepc.signals.log import Array
from ddeepc.training.harness import Module, train, trained
from ddeepc.training.monitor import Monitor
from ddeepc.training.networks import random_layer
from ddeepc.training.settings import RolloutSettings
from ddeepc.training.tensors import one_thread, tensor

BATCHES_AN_EPOCH = 10
# A batch of much longer episodes than this counts as two or three, which bounds the time.
_STEPS_A_BATCH = 90
_WORTHWHILE = 0.995  # of the linear controller's cost, on a member that took no part in training
_AS_GOOD = 1.02  # of its squared error
_VALIDATION_EPISODES = 128
_RIDGE = 0.01  # keeps the network from magnifying combinations that its episodes seldom show
# Beside 1 for an error: the cost of an input's change, which is enough to stop it chattering for
# no gain; and of passing both the log and the set-point by more than a little, where an unstable
# plant may run away.
_MOVEMENT, _BEYOND, _A_LITTLE = 0.004, 10.0, 0.03
_SETTLED = 0.002  # below this error, the cost's root would chase noise


def episode_costs(trace: Trace, episodes: Episodes, source: EpisodeSource, calm: float) -> Tensor:
    """Return each episode's mean root of its absolute error and input movement.

    The root lets small steps, and the last of an error, count beside large steps.
    """
    spec = source.spec
    weights = tensor(spec.cost.q / spec.tracked.sum())
    errors = ((trace.y - episodes.references).clamp(-5, 5).square() @ weights + 1e-8).sqrt()
    moves = (trace.u.diff(dim=0, prepend=episodes.first_u[None]).square().mean(2) + 1e-8).sqrt()
    low, high = tensor(spec.logged_outputs())
    within = trace.y.clamp(episodes.references.minimum(low), episodes.references.maximum(high))
    beyond = ((trace.y - within).abs() - _A_LITTLE).clamp(0, 1).sum(2)
    cost = errors + _BEYOND * source.unstable * beyond + _MOVEMENT * calm * moves
    return (cost + _SETTLED).sqrt().mean(0) - _SETTLED**0.5


class DeepRollout(Module):
    """Starts with no correction, and learns what a linear controller cannot do.

    The model's last member takes no part in training. Unless the network does better on that one
    too, it is dropped.
    """

    def __init__(
        self,
        source: EpisodeSource,
        margins: LocalMargins,
        steps: int,
        seed: int,
        settings: RolloutSettings,
    ) -> None:
        super().__init__(seed, -(-settings.batches // BATCHES_AN_EPOCH))
        spec, rng, width = source.spec, np.random.default_rng(seed), settings.width
        self.source, self.margins, self.settings, self.steps = source, margins, settings, steps
        self.simulation = simulation = Simulation(spec, source.members)
        everyone = list(range(len(source.members)))
        self.members = everyone[:-1] or everyone
        self.validation = source.draw(everyone, _VALIDATION_EPISODES // len(everyone), steps, rng)
        trace = simulation.run(simulation.linear_policy(), self.validation)
        self.linear_trace = trace
        self.linear_costs = episode_costs(trace, self.validation, source, settings.calm)
        whiten, features = _whitened_summary(simulation, trace), features_of(spec)
        self.whiten, self.summary = tensor(whiten), tensor(simulation.increments @ whiten)
        margins.summarise(whiten)
        self.point, self.linear, self.steering = map(
            tensor, (simulation.point, simulation.linear, simulation.steering)
        )
        sums, points = whiten.shape[1], self.point.shape[1]
        self.range = tensor(features.low[-points:]), tensor(features.high[-points:])
        self.move_size = float(trace.u.diff(dim=0).square().mean().sqrt().clamp(0.02, 1.0))
        shapes = (sums + points, width), (width, width), (sums, width)
        situation, gate, signal = (random_layer(a, b, rng) for a, b in shapes)
        situation[0][sums:] *= 2.0  # the operating point is what gains mostly depend on
        self.situation, self.situation_bias, self.gate, self.gate_bias, self.signal = (
            nn.Parameter(tensor(part)) for part in (*situation, *gate, signal[0])
        )
        self.direct = nn.Parameter(torch.zeros(sums, spec.m))
        self.readout = nn.Parameter(torch.zeros(width, spec.m))
        self.remember(self.linear_costs.mean().item())
        self.slowdown = nn.Buffer(torch.tensor(1.0))

    def scaled(self) -> tuple[Tensor, ...]:
        """Return the weights that the parameters stand for, which have the signals' sizes."""
        on_sums, on_point = self.situation.tensor_split([len(self.signal)])
        bias = self.situation_bias - 2 * on_point.sum(0)
        moves = 0.3 * self.move_size * self.direct, self.move_size * self.readout
        return on_sums, 4 * on_point, bias, *moves

    def run(self, episodes: Episodes) -> tuple[Trace, Tensor]:
        """Return the closed loops, and the gains on the summary at each operating point."""
        on_sums, on_point, bias, direct, readout = self.scaled()
        # One product serves every map of the window.
        knots = self.linear + self.summary @ direct @ self.steering
        first = torch.cat(
            [self.summary @ on_sums, self.summary @ self.signal, self.point, knots], 1
        )
        first_bias = first[-1] + nn.functional.pad(bias, (0, first.shape[1] - len(bias)))
        gates = on_point, self.gate, self.gate_bias
        policy = Policy(first[:-1], first_bias, *gates, readout @ self.steering, *self.range)
        hidden = torch.relu(self.margins.points.clamp(*self.range) @ on_point + bias)
        gains = nn.functional.softsign(hidden @ self.gate + self.gate_bias)
        local = direct + self.signal @ (gains[:, :, None] * readout)
        return self.simulation.run(policy, episodes), local

    def loss(self, episodes: Episodes) -> Tensor:
        trace, local = self.run(episodes)
        costs = episode_costs(trace, episodes, self.source, self.settings.calm)
        return costs.mean() + self.linear_costs.mean() * self.margins.breach(local)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), betas=(0.9, 0.98), fused=True)

    def train_epoch(self, optimizer: torch.optim.Optimizer, rng: np.random.Generator) -> float:
        settings, losses = self.settings, []
        each, steps = -(-settings.batch_size // len(self.members)), self.steps
        stride = max(round(steps / _STEPS_A_BATCH), 1)
        first = self.current_epoch * BATCHES_AN_EPOCH
        for batch in range(first, min(first + BATCHES_AN_EPOCH, settings.batches), stride):
            # A short warm-up, then a line down to zero.
            share = min((batch + 1) / 10, 1.0) * (1 - batch / settings.batches)
            optimizer.param_groups[0]["lr"] = settings.learning_rate * share / self.slowdown.item()
            loss = self.loss(self.source.draw(self.members, each, steps, rng))
            optimizer.zero_grad()
            loss.backward()
            if nn.utils.clip_grad_norm_(self.parameters(), 0.02).isfinite():
                optimizer.step()
            losses.append(loss.item())
        self._keep_best()
        return float(np.median(np.nan_to_num(losses, nan=np.inf)))

    @torch.no_grad()
    def _keep_best(self) -> None:
        """Go back to the best weights after a bad turn and at the end. Stop if none gain."""
        loss = self._validated = self.loss(self.validation).item()
        if loss < self.best_loss:
            self.remember(loss)
        elif not loss < 1.2 * self.best_loss or self.current_epoch + 1 == self.epochs:
            self.recall()
            self.slowdown.mul_(1.5)
            self._validated = self.best_loss.item()
        gained = self.best_loss < (1 + _WORTHWHILE) / 2 * self.linear_costs.mean()
        if self.current_epoch + 1 >= max(self.epochs // 3, 4) and not gained:
            self.trainer.should_stop = True

    def validation_loss(self) -> float:
        return self._validated

    @torch.no_grad()
    def held_out(self) -> tuple[bool, Array]:
        """Say whether it helps on the member that it was not trained on, and return its gains."""
        episodes, (trace, local) = self.validation, self.run(self.validation)
        unseen = np.s_[-len(episodes.state) // len(episodes.members) :]
        costs = episode_costs(trace, episodes, self.source, self.settings.calm)
        # The regulator's own measure is the squared error, which must not pay for the gain.
        ours, linear = (
            (
                (each.y - episodes.references)[:, unseen].square() @ tensor(self.source.spec.cost.q)
            ).sum()
            for each in (trace, self.linear_trace)
        )
        cheaper = costs[unseen].sum() < _WORTHWHILE * self.linear_costs[unseen].sum()
        helps = cheaper and (ours < _AS_GOOD * linear or self.source.unstable)
        return bool(helps and self._bears_delay()), local.numpy()

    def _bears_delay(self) -> bool:
        """Say whether it gains more than it would lose if every input came a sample late.

        The margins speak only of small moves.
        """
        episodes = self.validation._replace(late=torch.ones_like(self.validation.late))
        traces = (
            self.run(episodes)[0],
            self.simulation.run(self.simulation.linear_policy(), episodes),
        )
        ours, linear = (episode_costs(x, episodes, self.source, self.settings.calm) for x in traces)
        return bool(ours.mean() * self.best_loss < linear.mean() * self.linear_costs.mean())

    @torch.no_grad()
    def layers(self) -> list[Layer]:
        """Return those of `networks.Gated`, on plain features."""
        on_sums, on_point, bias, direct, readout = self.scaled()
        moves = torch.cat([self.whiten @ direct, readout])
        unbiased = [(w, torch.zeros(w.shape[1])) for w in (self.whiten @ self.signal, moves)]
        pairs = [(torch.cat([self.whiten @ on_sums, on_point]), bias), (self.gate, self.gate_bias)]
        return [(w.detach().numpy().copy(), b.detach().numpy().copy()) for w, b in pairs + unbiased]


def _whitened_summary(simulation: Simulation, trace: Trace) -> Array:
    """Return the map from the increments to a few uncorrelated sums of unit variance.

    They are the linear controller's first and last move, the error, and three rows of the
    forecast. The network learns on these, and the map is folded into its weights.
    """
    spec, condensed = simulation.spec, simulation.kernels[0]._program.reduction.condensed
    assert spec.forecast and condensed
    m, n, free, gain = spec.m, spec.states, spec.forecast.free, condensed.gain
    soon, entries = int(spec.limits.skipped_rows.max()) + 2, np.eye(len(gain))
    ahead = free[:, [1, min(soon, free.shape[1] - 1), -1]].reshape(n, -1)
    summary = np.hstack([gain[:, :m], gain[:, -m:], entries[:, n:-m], entries[:, :n] @ ahead])
    summary[-m:] = 0  # the distance from the inputs' rest need not vanish on target
    seen = np.vstack([*trace.windows]) @ simulation.increments[:-1]
    seen = seen[np.abs(seen[:, n:-m]).max(axis=1) < 3] @ summary  # not of loops that ran away
    spread = np.sqrt((seen**2).mean(axis=0)) + 1e-6
    values, vectors = np.linalg.eigh((seen / spread).T @ (seen / spread) / len(seen))
    return summary / spread @ (vectors / np.sqrt(values + _RIDGE))


def with_network(
    source: EpisodeSource,
    margins: LocalMargins,
    dynamics: Dynamics,
    seed: int,
    settings: RolloutSettings,
    monitor: Monitor,
) -> tuple[Spec, Array | None]:
    """Return the source's linear controller with a network, and 1 / Ms at each operating point.

    A network that does not help, or spends the margins, is dropped. Then there are no new margins.
    """
    # A loop settles far sooner than its plant, so a slow plant needs no longer episodes.
    steps = int(np.clip(dynamics.settling, 40, 80)) + 2 * max(dynamics.dead_time, dynamics.inverse)
    with one_thread():
        module = DeepRollout(source, margins, min(steps, 300), seed, settings)
        train(module, source.spec, monitor)
        helps, local = module.held_out()
    if not helps or (found := margins.if_kept(local)) is None:
        return trained(source.spec, [], module), None
    return trained(source.spec, module.layers(), module), found
