"""A linear loop by frequency: its stability and its sensitivity peak on each plausible plant.

The increments that the regulator sees are linear in the past moves and readings, as is its move:

    increments = by_move du + by_reading y,    du = gain increments,    y = P du

The return difference is then R = 1 - gain (by_move + by_reading P), and the sensitivity at the
inputs is S = R^-1 (1 - gain by_move). All values are scaled, and frequency is the first axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.spec import Estimator
from ddeepc.identification.linear import Linear
from ddeepc.identification.state_space import Linearisation, Spectrum
from ddeepc.signals.log import Array

FREQUENCIES = np.r_[0, np.geomspace(1e-4, 3e-3, 6)[:-1], np.geomspace(3e-3, np.pi, 84)]
# Just outside the unit circle, so that integrators count as stable.
Z = np.exp(2e-4 + 1j * FREQUENCIES)
_COLUMN = Z[:, None, None]
# Of the plants in order of their dead times, these get an inverse response. A lag takes this share
# of the rows, and a zero the rest, which triples the gain at high frequencies.
_HEDGED, _LAG = [2, 8, 14], 0.25
STEP = 1 / (1 - 1 / _COLUMN)


class Plants(NamedTuple):
    """Their responses to a move, shape (plants, frequencies, outputs, inputs)."""

    responses: Spectrum
    denominators: Spectrum

    @classmethod
    def of(cls, models: Sequence[Linear | Linearisation], m: int) -> "Plants":
        gains, below = zip(*(each.response(Z) for each in models), strict=True)
        return cls(np.array(gains)[..., :m] * STEP, np.array(below))

    def late(self) -> "Plants":
        """Return them with one more sample of delay."""
        return Plants(self.responses / _COLUMN, self.denominators)

    def early(self, first: Array) -> "Plants":
        """Return them with all but the `first` row of each step response a sample sooner."""
        return Plants(self.responses * _COLUMN - first[:, None], self.denominators)

    def with_inverse_responses(self, rows: Array) -> "Plants":
        """Return a few of them with so many `rows` of each dead time turned into a wrong-way start.

        Smooth inputs cannot tell the two apart, but a quick controller would find out.
        """
        chosen = np.argsort(-rows.sum(axis=(1, 2)), kind="stable")[_HEDGED]
        change = rows[chosen, None] * (1 - 1 / _COLUMN)
        swap = _COLUMN ** rows[chosen, None] * (1 - (1 - _LAG) * change) / (1 + _LAG * change)
        return Plants(self.responses[chosen] * swap, self.denominators[chosen])

    def joined(self, *others: "Plants") -> "Plants":
        return Plants(*map(np.concatenate, zip(self, *others, strict=True)))


class Increments(NamedTuple):
    by_move: Spectrum
    by_reading: Spectrum

    @classmethod
    def of(
        cls, estimator: Estimator, m: int, resolvent: Spectrum, late: Spectrum | None = None
    ) -> "Increments":
        """`resolvent` is (z - transition)^-1, which all tunings share.

        If the readings are `late`, by that response, it has their map from the state as last rows.
        """
        moves, n, (size, p) = estimator.by_move[:, :m], len(estimator.by_move), estimator.gain.shape
        both = (
            resolvent.reshape(-1, size)
            @ np.c_[np.pad(moves, [(0, size - n), (0, 0)]), estimator.gain]
        )
        both, read = both.reshape(len(Z), -1, m + p), np.s_[:p] if late is None else np.s_[-p:]
        moved, corrected = np.split(both[:, :n], [m], axis=2)
        corrected = corrected @ inverse(np.eye(p) + both[:, read, m:])
        by_move, by_reading = (
            np.zeros((len(Z), n + p + m, m), complex),
            np.zeros((len(Z), n + p + m, p), complex),
        )
        by_move[:, :n] = _COLUMN * (moved - corrected @ both[:, read, :m]) - moves
        by_move[:, -m:] = np.eye(m) / (_COLUMN - 1)
        corrected = corrected if late is None else corrected @ late
        by_reading[:, :n] = _COLUMN * corrected - np.eye(n, p)
        by_reading[:, n:-m] = -np.eye(p)
        return cls(by_move, by_reading)


def resolvent(transition: Array) -> Spectrum:
    return np.array([np.linalg.inv(z * np.eye(len(transition)) - transition) for z in Z])


class Loops:
    """A controller on several plants. On the first of them it must be known to be stable.

    `gain` may differ from plant to plant, with the shape (plants, 1, inputs, increments).
    """

    def __init__(self, gain: Array, increments: Increments, plants: Plants) -> None:
        own = np.eye(gain.shape[-2]) - gain @ increments.by_move
        self.feedback = gain @ increments.by_reading
        difference = own - product(self.feedback, plants.responses)
        self.closed = inverse(difference)
        """From a push on the move to the move."""
        self.sensitivity = product(self.closed, own)
        # Nyquist's test. The ratio of two characteristic polynomials turns slowly enough to follow.
        size = difference[..., 0, 0] if own.shape[-1] == 1 else np.linalg.det(difference)
        polynomials = size * plants.denominators
        ratio = polynomials / polynomials[0]
        self.stable = np.abs(np.angle(ratio[:, 1:] / ratio[:, :-1]).sum(axis=1)) < np.pi / 2

    @property
    def margins(self) -> Array:
        """1 / Ms on each plant, and negative if the loop is unstable."""
        return np.where(self.stable, 1, -1) / peak(self.sensitivity)


def peak(sensitivity: Spectrum) -> Array:
    """Return Ms, the largest magnitude over frequency.

    With several inputs it is the largest singular value, after the scaling of Perron's vectors
    (Safonov, 1982). That is the same in any units, and bounds the structured singular value. So
    every input may be off by the margins of a single loop, all at once.
    """
    if sensitivity.shape[-1] == 1:
        return np.asarray(np.abs(sensitivity).max(axis=(-3, -2, -1)))
    matrices = sensitivity.astype(np.complex64)
    sizes = np.abs(matrices)
    sizes = _eighth_power(sizes / sizes.max(axis=(-2, -1), keepdims=True) + 1e-3)
    scaling = np.sqrt(sizes.sum(axis=-2) / sizes.sum(axis=-1))
    matrices = matrices * (scaling[..., :, None] / scaling[..., None, :])
    # A high power singles out the largest value, far sooner than an SVD does.
    gram = matrices.conj().mT @ matrices
    power = _eighth_power(gram / np.einsum("...ii", gram).real[..., None, None])
    squares = (power * gram.mT).sum(axis=(-2, -1)).real / np.einsum("...ii", power).real
    return np.asarray(np.sqrt(squares.max(axis=-1)), float)


def _eighth_power(matrices: NDArray[Any]) -> NDArray[Any]:
    for _ in range(3):
        matrices = matrices @ matrices
    return matrices


def inverse(matrices: Spectrum) -> Spectrum:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def product(a: Spectrum, b: Spectrum) -> Spectrum:
    """NumPy multiplies stacks of 1 by 1 matrices a hundred times faster as numbers."""
    return a * b if a.shape[-1] == 1 else a @ b
