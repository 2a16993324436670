"""How large a test's steps may be, so that every plausible model keeps its limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from ddeepc.diagnosis.existing import Pi, UnderControl
from ddeepc.diagnosis.proposal import ADDED, SHIFT
from ddeepc.identification.ensemble import Ensemble
from ddeepc.identification.model import PLAUSIBLE, Model
from ddeepc.signals.log import Array, Log

LONGEST = 3000  # rows of a test
_SAFE = 0.75  # of the room to a limit
_SMALL = 1e-3  # a step that keeps an unstable loop's answer finite for long enough to tell


class Bounds(NamedTuple):
    """Each range is (lows, highs). `sums` has each limited sum's weights, low and high."""

    u: tuple[Array, Array] | None = None
    y: tuple[Array, Array] | None = None
    sums: Array | None = None

    def of_signals(self, m: int, p: int) -> tuple[Array, Array]:
        """Return the map from [y, u] to those and the sums, and the limits of all these."""
        sums = self.sums if self.sums is not None and len(self.sums) else np.zeros((0, m + 2))
        y, u = (
            np.outer([-np.inf, np.inf], np.ones(count)) if ends is None else np.array(ends)
            for ends, count in ((self.y, p), (self.u, m))
        )
        weights = np.c_[np.eye(p + m), np.pad(sums[:, :-2].T, [(p, 0), (0, 0)])]
        return weights, np.hstack([y, u, sums[:, -2:].T])


def rounded_down(size: float) -> float:
    """Keep two digits, which are easier to read and to type."""
    unit = 10 ** (np.floor(np.log10(size)) - 1) if size > 0 else 1
    return float(f"{np.floor(max(size, 0) / unit + 1e-9) * unit:.2g}")


class Protection:
    """Its signals are the outputs, the inputs and their limited sums, as changes from rest.

    The test runs near the inputs `usual` and the middle of the logged outputs. Without `loops`, as
    in `manual`, the inputs do only what it says.
    """

    def __init__(
        self, log: Log, model: Model, bounds: Bounds, usual: Array, loops: list[Pi], manual: bool
    ) -> None:
        p, m = len(log.outputs), len(log.inputs)
        self._log, (self._weights, limits) = log, bounds.of_signals(m, p)
        self.inputs, self.u_limits = np.s_[p : p + m], limits[:, p : p + m]
        logged = np.hstack([log.y, log.u]) @ self._weights
        margin = np.minimum(np.ptp(logged, axis=0), limits[1] - limits[0]) / 3
        inner = limits + margin * [[1], [-1]]
        near = usual[None], np.median(log.y, axis=0)[None], inner[:, self.inputs], inner[:, :p]
        _, (u,), (y,) = model.simulators()[0].rest_near(*near)
        self.plant = UnderControl(model, loops, u, y)
        self._linear = self.plant._replace(model=replace(model, network=(), dead_bands=()))

        swing, rest = self._swing(), np.r_[y, u] @ self._weights
        at_rest = np.minimum(rest - limits[0], limits[1] - rest) - swing
        # In the log, no upset need have met the farthest set-point.
        spare = np.minimum(logged.min(axis=0) - limits[0], limits[1] - logged.max(axis=0))
        self.resting = manual or bool((spare - swing / 2 < at_rest / 3).any())
        """Whether the set-points must rest meanwhile."""
        self.room = at_rest if self.resting else spare - swing / 2
        self.room[: p if manual else None] *= _SAFE
        # Whatever its limits, the model knows an output only over its logged range.
        self.room[:p] = np.minimum(self.room[:p], np.ptp(log.y, axis=0) / 2)

    def _swing(self) -> Array:
        """Return how far the log's own upsets take each signal, with the set-points at rest."""
        part = max(self._log.experiments(), key=len)
        noise = Ensemble.along(self._linear.model, part, 1)[1][len(part) // 20 :, 0][-LONGEST:]
        upsets = self._linear.answer(1, np.zeros((len(noise), len(self.plant.u))), noise=noise)
        return np.asarray(np.abs(upsets[0] @ self._weights).max(axis=0))

    def _pushes(self, keys: list[str], steps: Array) -> tuple[Array, Array]:
        """Return what goes on the commands and on the set-points."""
        sides = (self._log.inputs, ADDED), (self._log.outputs, SHIFT)
        added, shifts = (
            steps @ np.equal.outer(keys, [name + end for name in names]) for names, end in sides
        )
        return added, shifts

    def answers(self, largest: dict[str, float]) -> Array | None:
        """Return those to a unit step in each channel: (channels, fits, rows, signals).

        A model that is unstable under the loops is not the plant, and is left out. If that goes
        for the best one or for most, there are no answers.
        """
        # A loop may or may not kick at a set-point's step. The best fit without a kick comes first.
        kicks = (0, 1) if any(key.endswith(SHIFT) for key in largest) else (0,)
        found, sizes = [], _SMALL * np.array([*largest.values()])
        for key, size in zip(largest, sizes, strict=True):
            step = self._pushes([key], np.full((LONGEST, 1), size))
            found.append(
                np.vstack([self._linear.answer(1 + PLAUSIBLE, *step, kick=x) for x in kicks])
            )
        span = self.plant.model.y_scale.span
        peaks = np.abs(np.array(found)[..., : len(span)] / span).max(axis=(0, 3))
        # Even an integrator only doubles. A loop that rings would have shown in the log.
        most = min(10 * np.median(peaks.max(axis=1)), 10)
        stable = peaks.max(axis=1) < np.minimum(3 * peaks[:, : LONGEST // 2].max(axis=1), most)
        if not stable[0] or stable.mean() < 0.5:
            return None
        return np.asarray(np.array(found)[:, stable] @ self._weights / sizes[:, None, None, None])

    def sized(
        self, answers: Array, steps: Array, largest: Array, shares: Array
    ) -> tuple[Array, Array]:
        """Return the largest sizes for the `steps` in about these `shares`, and their signals."""
        moves = np.diff(steps, axis=0, prepend=0).T[:, None, :, None]
        each = fftconvolve(answers, moves, axes=2)[:, :, :LONGEST]
        alone = (np.abs(each).max(axis=(1, 2)) / self.room).max(axis=1)
        sizes = shares * np.minimum(largest, 1 / (alone + 1e-300))
        for _ in range(4):  # an input that is at its largest leaves the others more
            sizes = np.minimum(sizes / self._used(np.tensordot(sizes, each, 1)), largest)
        sizes /= max(self._used(np.tensordot(sizes, each, 1)), 1)
        sizes = np.array([*map(rounded_down, sizes)])
        return sizes, np.tensordot(sizes, each, 1)

    def _used(self, signals: Array) -> float:
        return float((np.abs(signals).max(axis=(0, 1)) / self.room).max())

    def on_nonlinear_fits(self, keys: list[str], steps: Array, sizes: Array) -> tuple[Array, Array]:
        """Shrink the sizes until those fits keep the limits too. Also return their signals."""
        while True:
            pushes = self._pushes(keys, steps * sizes)
            signals = self.plant.answer(PLAUSIBLE, *pushes, kick=1) @ self._weights
            if (used := self._used(signals)) <= 1.02:
                return sizes, signals
            sizes = np.array([*map(rounded_down, sizes / min(used, 2))])
