"""The PI loops that ran while a log was taken, and how they would answer a test.

A PI's command obeys u[k] - u[k-h] = gain (e[k] - e[k-h]) + integral (e[k-h+1] + ... + e[k]), with
the error e. In the difference of two such spans a constant set-point drops out. So a regression
that ignores the worst rows finds both gains, whether or not the set-point was logged.
"""

from typing import NamedTuple

import numpy as np

from ddeepc.identification.ensemble import Ensemble
from ddeepc.identification.model import Model
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.hankel import window_starts
from ddeepc.signals.log import Array, Log, longest_experiment

# Longer spans see through rounding, compression and derivative action.
_SPANS = 1, 2, 4, 8, 16, 32
_UNEXPLAINED = 0.6  # of the typical change; with more, the input is not that output's


class Pi(NamedTuple):
    """Its gains are in the plant's units, and `integral` is that of one second."""

    input: int
    output: int
    gain: float
    integral: float


def existing_loops(log: Log) -> list[Pi]:
    """Return the loop of each input whose moves follow from one output's as a PI's do."""
    log, found = excerpt(log, 8000, 4000), []
    spans = [span for span in _SPANS if 20 * span < longest_experiment(log)]
    for i, moves in enumerate(np.abs(np.diff(log.u, axis=0)).T):
        # Over long spans, an input that was stepped by hand would pass for the plant's inverse.
        if not moves.any() or np.median(moves[moves > 0]) > 0.1 * np.ptp(log.u[:, i]):
            continue
        fits = [_fitted(log, i, j, span) for j in range(len(log.outputs)) for span in spans]
        left, loop = min(fits, default=(1.0, None))
        if loop and left < _UNEXPLAINED:
            found.append(loop)
    return found


def _fitted(log: Log, i: int, j: int, span: int) -> tuple[float, Pi]:
    rows, name = window_starts(log, 2 * span + 1), log.outputs[j]
    rows = rows[log.automatic.get(log.inputs[i], np.ones(len(log)))[rows + span] > 0.5]
    wanted = log.set_points.get(name, np.zeros(len(log)))
    error = wanted - log.y[:, j]
    signals = np.c_[log.u[:, i], -log.y[:, j], (error - error.mean()).cumsum(), wanted]
    moves, *causes = (signals[rows + 2 * span] - 2 * signals[rows + span] + signals[rows]).T
    table, kept = np.transpose(causes), moves != 0  # an input may rest on its limit
    if kept.sum() < max(len(log) / 4, 20):
        return 1.0, Pi(i, j, 0, 0)
    moves, table, kept = moves[kept], table[kept], kept[kept]
    for _ in range(6):
        gain, integral, _ = weights = np.linalg.lstsq(table[kept], moves[kept])[0]
        left = np.abs(moves - table @ weights)
        kept = left <= np.quantile(left, 0.75)
    # The weaker part may be absent, and then has either sign.
    if gain * integral < 0:
        gain, integral = (gain, 0) if abs(gain) > abs(integral) * span else (0, integral)
        left = np.abs(moves - table @ [gain, integral, weights[2]])
    return np.median(left) / np.median(np.abs(moves)), Pi(i, j, gain, integral / log.period)


class UnderControl(NamedTuple):
    """A `model` under its log's `loops`, from rest at `u` and `y`."""

    model: Model
    loops: list[Pi]
    u: Array
    y: Array

    def answer(
        self,
        count: int,
        added: Array,
        shifts: Array | None = None,
        noise: Array | None = None,
        kick: float = 0.0,
    ) -> Array:
        """Return how outputs and inputs depart from a quiet run: (fits, rows, columns).

        The rows `added` go on top of the commands, and `shifts` on the set-points. A loop's gain
        sees the share `kick` of those. `noise` has the innovations.
        """
        model, m, p = self.model, len(self.u), len(self.y)
        shifts = np.zeros((len(added), p)) if shifts is None else shifts
        noise = np.zeros((len(added), p)) if noise is None else noise
        members, gains, integrals = model.members(count), np.zeros((p, m)), np.zeros((p, m))
        for i, j, gain, integral in self.loops:
            gains[j, i], integrals[j, i] = gain, integral * model.period
        d = model.u_scale.undo(np.array(0.5))[m:]
        point = model.u_scale.apply(np.r_[self.u, d]), model.y_scale.apply(self.y)
        plants = Ensemble(model, members * 2, [x.guess(*point) for x in members] * 2, self.u)
        tested = np.repeat([[1.0], [0.0]], len(members), axis=0)
        pushes = added + kick * shifts @ gains + shifts.cumsum(axis=0) @ integrals
        found, reset = np.empty((len(added), len(tested), p + m)), self.u + 0 * tested
        for row, push, innovation in zip(found, pushes, noise[:, None] * tested, strict=True):
            row[:, :p] = plants.measure(innovation)
            errors = self.y - row[:, :p]
            reset = reset + errors @ integrals
            row[:, p:] = reset + errors @ gains + tested * push
            plants.step(row[:, p:], d, innovation)
        return np.subtract(*np.split(found.swapaxes(0, 1), 2))
