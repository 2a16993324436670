"""deep_rollout: a network that corrects the linear controller, trained through closed loops."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from ddeepc.control.spec import Layer, Spec
from ddeepc.models.horizons import lookahead
from ddeepc.models.model import Model
from ddeepc.models.tensors import one_thread, tensor
from ddeepc.signals.log import Array
from ddeepc.training.closed_loops import Policy, Simulation, Trace
from ddeepc.training.episodes import Episodes, EpisodeSource, Margins
from ddeepc.training.harness import Module, train, trained
from ddeepc.training.linear_design import LinearDesign
from ddeepc.training.monitor import Monitor
from ddeepc.training.networks import random_layer
from ddeepc.training.problem import Problem
from ddeepc.training.settings import RolloutSettings
from ddeepc.training.simulation import (
    CYCLING,
    LinearLoop,
    Trial,
    episode_costs,
)

BATCHES_AN_EPOCH = 10
# A batch of much longer episodes than this counts as two or three, which bounds the time.
_STEPS_A_BATCH = 90
# The cost on held-out members must fall to this share of the linear controller's. A linear model's
# members differ so little that a smaller gain on them is seldom one on the plant.
_WORTHWHILE, _WORTHWHILE_IF_LINEAR = 0.98, 0.95
_VALIDATION_EPISODES = 128
# Nonlinear fits can be wild beyond the log. If the best controller costs this many times more on
# them than on the linear fits, both kinds share in tuning it, and no network is trained. No model
# then says what a large move does, so moves are kept to the sizes that the log has shown.
_UNCONTROLLABLE = 2.5


class DeepRollout(Module):
    """Starts with no correction, and learns what a linear controller cannot do.

    The last quarter of the model's members take no part in training. Unless the network does
    better on them too, it is dropped.
    """

    def __init__(
        self, loop: LinearLoop, trial: Trial, steps: int, seed: int, settings: RolloutSettings
    ) -> None:
        super().__init__(seed, -(-settings.batches // BATCHES_AN_EPOCH))
        simulation, validation, self.margins, _ = trial
        self.loop, self.simulation, self.validation = loop, simulation, validation
        self.settings, self.steps = settings, steps
        spec, rng, width = loop.spec, np.random.default_rng(seed), settings.width
        m, size = spec.m, loop.features.increments
        members = validation.members
        self.members = members[: len(members) - max(len(members) // 4, 1)]
        self.select = tensor(loop.select)
        self.range = tensor(loop.features.low[size:]), tensor(loop.features.high[size:])
        self.steering = tensor(np.pad(loop.condensed.steering(m), [(0, 0), (0, m)]))

        trace = simulation.run(loop.kernels, Policy.linear(loop.matrix), validation)
        self.linear_costs = episode_costs(trace, validation, spec, settings.calm)
        self.whiten = tensor(_whitened_summary(loop, trace))
        self.move_size = float(trace.u.diff(dim=0).square().mean().sqrt().clamp(0.02, 1.0))
        sums, points = self.whiten.shape[1], len(loop.features) - size
        shapes = (sums + points, width), (width, width), (sums, width)
        situation, gate, signal = (random_layer(a, b, rng) for a, b in shapes)
        situation[0][sums:] *= 2.0  # the operating point is what gains mostly depend on
        self.situation, self.situation_bias, self.gate, self.gate_bias, self.signal = (
            nn.Parameter(tensor(part)) for part in (*situation, *gate, signal[0])
        )
        self.direct = nn.Parameter(torch.zeros(sums, m))
        self.readout = nn.Parameter(torch.zeros(width, m))
        self.remember(self.linear_costs.mean().item())
        self.slowdown = nn.Buffer(torch.tensor(1.0))

    def folded(self) -> tuple[Tensor, ...]:
        """Return the weights of `networks.Gated`, on plain features."""
        on_sums, on_point = self.situation.tensor_split([self.whiten.shape[1]])
        return (
            torch.cat([self.whiten @ on_sums, 4 * on_point]),
            self.situation_bias - 2 * on_point.sum(0),
            self.gate,
            self.gate_bias,
            self.whiten @ self.signal,
            self.whiten @ self.direct * (0.3 * self.move_size),
            self.readout * self.move_size,
        )

    def policy(self) -> Policy:
        situation, situation_bias, gate, gate_bias, signal, direct, readout = self.folded()
        size, width = signal.shape
        increments, point = self.select.tensor_split([size], 1)
        # One product serves every map of the window.
        knots = self.loop.matrix + increments @ direct @ self.steering
        first = torch.cat([increments @ situation[:size], increments @ signal, point, knots], 1)
        first_bias = nn.functional.pad(situation_bias, (0, first.shape[1] - width))
        on_point, steered = situation[size:], readout @ self.steering
        return Policy(first, first_bias, on_point, gate, gate_bias, steered, *self.range)

    def costs(self, episodes: Episodes) -> Tensor:
        trace = self.simulation.run(self.loop.kernels, self.policy(), episodes)
        return episode_costs(trace, episodes, self.loop.spec, self.settings.calm)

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
            episodes = self.simulation.source.draw(self.members, each, steps, self.margins, rng)
            loss = self.costs(episodes).mean()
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
        loss = self._validated = self.costs(self.validation).mean().item()
        if loss < self.best_loss:
            self.remember(loss)
        elif not loss < 1.05 * self.best_loss or self.current_epoch + 1 == self.epochs:
            self.recall()
            self.slowdown.mul_(1.5)
            self._validated = self.best_loss.item()
        gained = self.best_loss < (1 + _WORTHWHILE) / 2 * self.linear_costs.mean()
        if self.current_epoch + 1 >= max(self.epochs // 5, 4) and not gained:
            self.trainer.should_stop = True

    def validation_loss(self) -> float:
        return self._validated

    @torch.no_grad()
    def held_out_gain(self) -> float:
        """Return the cost on the members that were not trained on, over the linear controller's."""
        seen = len(self.members) * len(self.linear_costs) // len(self.validation.members)
        return float(self.costs(self.validation)[seen:].sum() / self.linear_costs[seen:].sum())

    @torch.no_grad()
    def late_movement(self) -> float:
        """Return the inputs' mean change per step in the second half of the validation episodes."""
        u = self.simulation.run(self.loop.kernels, self.policy(), self.validation).u
        return float(u[len(u) // 2 :].diff(dim=0).abs().mean())

    @torch.no_grad()
    def layers(self) -> list[Layer]:
        situation, situation_bias, gate, gate_bias, signal, direct, readout = self.folded()
        unbiased = [(w, torch.zeros(w.shape[1])) for w in (signal, torch.cat([direct, readout]))]
        pairs = [(situation, situation_bias), (gate, gate_bias), *unbiased]
        return [(w.detach().numpy().copy(), b.detach().numpy().copy()) for w, b in pairs]


def _whitened_summary(loop: LinearLoop, trace: Trace) -> Array:
    """Return the map from the increments to a few uncorrelated sums that hold most of their news.

    They are the linear controller's first and last move, the latest changes, the error and two
    rows of the forecast. The network learns on these, and the map is folded into its weights.
    """
    spec, gain = loop.spec, loop.condensed.gain
    assert spec.forecast
    m, p, n, free = spec.m, spec.p, spec.t_ini, spec.forecast.free
    entries, soon = np.eye(len(gain)), int(spec.limits.skipped_rows.max()) + 2
    u_end, y_end = (n - 1) * m, (n - 1) * m + n * p
    sums = [
        gain[:, :m],
        gain[:, -m:],
        entries[:, max(u_end - 2 * m, 0) : u_end],
        entries[:, max(y_end - 2 * p, u_end) : y_end],
        entries[:, len(free) : -m],
        entries[:, : len(free)] @ np.hstack([free[:, min(soon, free.shape[1] - 1)], free[:, -1]]),
    ]
    summary = np.hstack(sums)
    summary[-m:] = 0  # the distance from the inputs' rest need not vanish on target
    increments = np.vstack([*trace.windows]) @ loop.select[:, : len(gain)]
    seen = increments.clip(-3, 3) @ summary
    spread = np.sqrt((seen**2).mean(axis=0)) + 1e-6
    values, vectors = np.linalg.eigh((seen / spread).T @ (seen / spread) / len(seen))
    return summary / spread @ (vectors / np.sqrt(values + 0.01))


def train_rollout(problem: Problem, settings: RolloutSettings, monitor: Monitor) -> Spec:
    """Tune the linear controller on the model, then train a network to correct it."""
    spec, log, rng = problem.spec, problem.log, np.random.default_rng([problem.seed, 0])
    model = problem.model().rescaled(spec.u_scale, spec.y_scale)
    design, margins = LinearDesign(spec, model, log), Margins.of(model, log, settings.calm)
    delay = max(model.dynamics.dead_time, model.dynamics.inverse)
    # A loop settles far sooner than its plant, so a slow plant needs no longer episodes.
    steps = min(int(np.clip(model.dynamics.settling, 40, 100)) + 2 * delay, 300)
    # Unless it has an inverse response: a loop that cancels one drifts away only slowly.
    checked = max(steps, min(lookahead(model), 300)) if design.inverse_response else steps
    # An oscillation grows once in each dead time, so it takes many of those to show.
    checked = max(checked, min(12 * design.dead_time, 400))

    def trial_on(model: Model) -> Trial:
        simulation = Simulation(EpisodeSource(spec, model, log, rng))
        members = list(range(len(simulation.source.members)))
        each = _VALIDATION_EPISODES // len(members)
        return Trial(
            simulation,
            simulation.source.draw(members, each, checked, margins, rng),
            margins,
            settings.calm,
        )

    with one_thread():
        trial = linear = trial_on(replace(model, network=None))
        best, basis = design.best(linear.cost), "linear"
        if model.nonlinear:
            trial, easiest = trial_on(model), linear.cost(best)
            best, basis = design.best(trial.cost), "nonlinear"
            if trial.cost(best) > _UNCONTROLLABLE * easiest:
                best = design.best(lambda each: trial.cost(each) * linear.cost(each))
                best, basis = design.cautious(best), "both"
        spec = replace(best, origin=spec.origin | {"tuned_on": basis})
        if not settings.network or basis == "both":
            return spec
        module = DeepRollout(LinearLoop(spec), trial, steps, problem.seed, settings)
        train(module, spec, monitor)
        # On a linear model a network can only fit itself to the episodes' noise and margins. If
        # it leaves the inputs restless, its gain must also exceed the model's own uncertainty.
        suspect = not model.nonlinear and module.late_movement() > CYCLING
        needed = _WORTHWHILE if model.nonlinear else _WORTHWHILE_IF_LINEAR
        needed -= suspect * model.response_error()
        return trained(spec, module.layers() if module.held_out_gain() < needed else [], module)
