"""The linear model, as polynomials, in state space and by frequency. All values are scaled."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.signal import lfilter

from ddeepc.identification.state_space import SPREAD, Spectrum, StateSpace
from ddeepc.signals.log import Array

# In a simulation the drift fades by this factor a row, so that each input has one steady state.
FADING = 0.999
_FREE_ROWS = 600  # beyond any dead time
COMPARED = np.exp(1j * np.geomspace(0.01, 1, 40))  # the z at which plants are told apart


class Arimax(NamedTuple):
    """One output's model, as in arimax.py, with F in A and B. Powers of the delay q rise."""

    a: Array
    b: Array
    """A row for each input, with its dead time as leading zeros."""
    c: Array
    level: float
    """The log's mean of A y - B u."""

    def response(self, z: Spectrum) -> tuple[Spectrum, Spectrum]:
        """Return B / A at each z, shape (inputs, points), and A."""
        powers = z ** -np.arange(self.b.shape[1])[:, None]
        below = self.a @ powers[: len(self.a)]
        return np.asarray(self.b @ powers / below, complex), below

    def steps(self, rows: int) -> Array:
        """Return the step responses, shape (inputs, rows). Row 0 is measured before the step."""
        driven = np.cumsum(np.pad(self.b, [(0, 0), (0, rows)])[:, :rows], axis=1)
        return np.nan_to_num(lfilter([1], self.a, driven)).clip(-1e30, 1e30)

    def after_innovation(self, rows: int) -> Array:
        return np.asarray(lfilter(self.c, self.a, np.ones(rows)))


@dataclass(frozen=True)
class Linear:
    outputs: tuple[Arimax, ...]
    links: tuple[Array, ...] = ()
    """If any output is rare: for each, a row like those of B for each output's innovations."""

    def steps(self, rows: int) -> Array:
        """Return the step responses, shape (rows, outputs, inputs)."""
        return np.array([each.steps(rows) for each in self.outputs]).transpose(2, 0, 1)

    def response(self, z: Spectrum) -> tuple[Spectrum, Spectrum]:
        """Return the transfer matrix at each z, and the characteristic polynomial in 1 / z."""
        gains, below = zip(*(each.response(z) for each in self.outputs), strict=True)
        return np.transpose(gains, (2, 0, 1)), np.prod(below, axis=0)

    @cached_property
    def growth(self) -> float:
        """The largest pole's magnitude."""
        return float(max(np.abs(np.roots(each.a)).max(initial=0) for each in self.outputs))

    def rescaled(self, u: Array, y: Array) -> "Linear":
        """Return the model on other scales. An old value is `u[0]` times the new, plus `u[1]`."""
        return Linear(
            tuple(
                Arimax(
                    a,
                    b * u[0][:, None] / times,
                    c,
                    (level + b.sum(1) @ u[1] - a.sum() * plus) / times,
                )
                for (a, b, c, level), (times, plus) in zip(self.outputs, y.T, strict=True)
            ),
            tuple(own * y[0][:, None] / y[0, j] for j, own in enumerate(self.links)),
        )

    def in_increments(self) -> "Realisation":
        """Return the form that the estimator runs:

            x[k+1] = transition x[k] + driven (u[k] - u[k-1]) + by_innovation e[k]

        Beside the expected outputs, its state has their coming slopes, which vanish at rest.
        """
        blocks = []
        for j, (a, b, c, _) in enumerate(self.outputs):
            linked = self.links[j][:, 1:] if self.links else ()
            # These polynomials, over A, give the expected output's next change.
            table = _stacked(*b[:, 1:], *linked, (c - np.convolve(a, [1, -1]))[1:], a)
            slopes, basis = _realised(table[:, -1])
            transition = scipy.linalg.block_diag(1.0, slopes)
            transition[0, 1] = 1
            later = table[1:, :-1] - np.outer(table[1:, -1], table[0, :-1])
            blocks.append((transition, np.vstack([table[:1, :-1], basis @ later])))
        whole = Realisation.of(blocks)
        driven, linked = np.hsplit(whole.driven, [len(self.outputs[0].b)])
        own = whole.by_innovation + (linked if self.links else 0)
        return whole._replace(driven=driven, by_innovation=own)

    def state_space(self, noise: Array) -> StateSpace:
        """Return the model as a simulator. `noise` has the innovations' standard deviations."""
        blocks, p, m = [], len(self.outputs), len(self.outputs[0].b)
        for j, (a, b, c, level) in enumerate(self.outputs):
            # C / D = rest + drift q / D. The drift becomes a state, of the usual spread.
            drift, rest = c.sum(), np.cumsum(c)[:-1] - c.sum() * (np.arange(len(a)) > 0)
            unit = abs(drift) * noise[j] / np.sqrt(1 - FADING**2) / SPREAD + 1e-12
            table = _stacked(*b, np.array([0, level]), rest - a + drift * np.eye(len(a))[1], a)
            poles, basis = _realised(table[:, -1])
            transition = scipy.linalg.block_diag(poles, FADING)
            transition[:-1, -1] = basis[:, 0] * unit
            # At rest every lag is the same.
            lags = np.cumsum(table[:0:-1], axis=0)[::-1]
            start = np.hstack([-lags[:, -1:] * np.eye(p)[j], lags[:, : m + 1]])
            start[0] = np.eye(p + m + 1)[j]
            driven = np.pad(basis @ np.hstack([start, table[1:, :-1]]), [(0, 1), (0, 0)])
            driven[-1, -1] = drift / unit
            blocks.append((transition, driven))
        transition, shared, gain, _ = Realisation.of(blocks)
        start, driven = np.hsplit(shared, [p + m + 1])
        outer = np.hstack([transition, driven, gain]).T
        return StateSpace(outer, np.zeros((len(outer) - p, 0)), start.T)


class Realisation(NamedTuple):
    """A linear system whose first states are the expected outputs: y[k] = x[k][:outputs] + e[k]."""

    transition: Array
    driven: Array
    by_innovation: Array
    owners: NDArray[np.intp]
    """The output to which each state belongs."""

    @classmethod
    def of(cls, blocks: list[tuple[Array, Array]]) -> "Realisation":
        """Join the outputs' own systems. The last input of each is its innovation."""
        sizes = [len(transition) for transition, _ in blocks]
        order = np.argsort(np.concatenate([np.arange(size) > 0 for size in sizes]), kind="stable")
        return cls(
            scipy.linalg.block_diag(*(each for each, _ in blocks))[np.ix_(order, order)],
            np.vstack([driven[:, :-1] for _, driven in blocks])[order],
            scipy.linalg.block_diag(*(driven[:, -1:] for _, driven in blocks))[order],
            np.repeat(np.arange(len(sizes)), sizes)[order],
        )


def distances(these: Spectrum, those: Spectrum) -> Array:
    """Return how far each of `these` responses is from each of `those`, relative to their sizes."""
    apart, together = np.abs(these[:, None] - those), np.abs(these[:, None]) + np.abs(those)
    return np.asarray((apart.sum(axis=-1) / (together.sum(axis=-1) + 1e-30)).sum(axis=(2, 3)))


def _stacked(*polynomials: Array) -> Array:
    """Return the polynomials as the columns of one table."""
    rows = max(map(len, polynomials))
    return np.array([np.pad(each, (0, rows - len(each))) for each in polynomials]).T


def _realised(a: Array) -> tuple[Array, Array]:
    """Return a transition with the poles of `a`, and the map to its state from the companion's.

    The companion form is too ill-conditioned for float32. These coordinates make the free
    responses orthogonal, and keep the first state, which is the output.
    """
    companion = np.eye(len(a) - 1, k=1)
    companion[:, 0] = -a[1:]
    # The free responses are shifts of 1 / A's. Powers of the companion would lose them to rounding.
    fading = (0.99 / max(np.abs(np.roots(a)).max(initial=0), 1)) ** np.arange(_FREE_ROWS)
    impulse = lfilter([1], a * fading[: len(a)], np.eye(1, _FREE_ROWS)[0])
    free = scipy.linalg.toeplitz(impulse, np.zeros(len(companion))) * fading[: len(companion)]
    seen = np.linalg.qr(free[:, ::-1]).R[::-1, ::-1]
    basis = seen / seen[0, 0]
    return np.linalg.solve(basis.T, (basis @ companion).T).T, basis
