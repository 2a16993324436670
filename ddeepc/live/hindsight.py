"""What the latest samples show, once a sensor has failed or a read-back has left its command.

Both questions are put to the one-step residuals of each output's linear model (outputs.py).
"""

from collections import deque
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ddeepc.control.spec import LONGEST_FORECAST, Spec
from ddeepc.live.history import interpolated
from ddeepc.live.outputs import Output
from ddeepc.signals.log import Array

_SIGMAS = 6.0  # a residual so far from the usual ones is no noise
_LEAST_SURPRISE, _LEAST_EVIDENCE = 0.005, 0.02  # of an output's logged range
_MODEL_ERROR = 0.5  # of a predicted change
_BASELINE = 10  # samples whose mean residual stands for the unmeasured load


class Hindsight:
    """The latest samples of a plant with the columns of `spec`, one row for each period."""

    def __init__(self, spec: Spec) -> None:
        self._inputs, self._outputs, self._disturbances = (
            spec.inputs,
            spec.outputs,
            spec.disturbances,
        )
        self._rows: deque[Array] = deque(maxlen=2 * LONGEST_FORECAST)
        self._tick = -1

    def add(self, tick: int, positions: Array, readbacks: Array, y: Array, d: Array) -> None:
        """Take a sample, with NaN for what is not believed. Its inputs came before its y and d."""
        row = np.concatenate([positions, readbacks, y, d])
        missed = min(tick - self._tick - 1, 2 * LONGEST_FORECAST) if self._rows else 0
        self._rows.extend([row * np.nan] * missed + [row])
        self._tick = tick

    def before_surprise(
        self, names: Collection[str], outputs: Sequence[Output]
    ) -> dict[str, float] | None:
        """Return the usual inputs before one of the outputs `names` lately did the unexpected.

        A sensor that has failed may have been failing since then. None if none of them did.
        """
        u, _, y, d = self._columns()
        first, usual = len(u), None
        for name, output, values in zip(self._outputs, outputs, y.T, strict=True):
            known = np.flatnonzero(~np.isnan(values))
            if name not in names or len(known) < 2:
                continue
            end = known[-1] + 1
            residuals, forced = _residuals(output, u[:end], values[:end], d[:end])
            least = max(_LEAST_SURPRISE * output.span, 2 * output.quantum)
            changes = np.abs(np.diff(residuals)) - _MODEL_ERROR * np.abs(np.diff(forced))
            least = max(_SIGMAS * _scatter(residuals), least)
            rows = np.flatnonzero(changes > least) + 1
            rows = rows[rows >= max(len(u) - output.settling, known[0] + 1)]
            if not len(rows) or rows[0] >= first:
                continue
            # A reading that control has brought back showed a real load.
            if abs(values[end - 1] - values[known[known < rows[0]][-1]]) > least:
                first = int(rows[0])
                usual = np.median(u[max(first + 1 - output.settling, 0) : first + 1], axis=0)
        return None if usual is None else dict(zip(self._inputs, usual.tolist(), strict=True))

    def bears_out(self, departed: Mapping[str, int], outputs: Sequence[Output]) -> bool | None:
        """Say whether the outputs have followed the read-backs, or else the commands.

        `departed` has, by input, the samples for which those two have differed. None if the
        outputs do not show it yet.
        """
        u, readbacks, y, d = self._columns()
        rival = np.where(np.isin(self._inputs, [*departed]), readbacks, u)
        since = max(len(u) - max(departed.values()), 1)
        errors = []
        for output, values in zip(outputs, y.T, strict=True):
            if np.isnan(values[-1]):
                continue
            pair = [_residuals(output, inputs, values, d)[0] for inputs in (u, rival)]
            noise = _SIGMAS * _scatter(pair[0]) / output.span
            pair_errors = [_simulation_error(output, residuals, since) for residuals in pair]
            if abs(pair_errors[0] - pair_errors[1]) > _LEAST_EVIDENCE + noise:
                errors.append(pair_errors)
        by_commands, by_readbacks = np.linalg.norm(np.reshape(errors, (-1, 2)), axis=0)
        if min(by_commands, by_readbacks) >= _MODEL_ERROR * max(by_commands, by_readbacks):
            return None
        return bool(by_readbacks < by_commands)

    def _columns(self) -> tuple[Array, Array, Array, Array]:
        """Return the positions, read-backs, y and d. Only y keeps its gaps."""
        m, p = len(self._inputs), len(self._outputs)
        u, readbacks, y, d = np.hsplit(np.array(self._rows), [m, 2 * m, 2 * m + p])
        return interpolated(u), interpolated(readbacks), y, np.nan_to_num(interpolated(d))


def _residuals(output: Output, u: Array, y: Array, d: Array) -> tuple[Array, Array]:
    """Return each row's residual, and what the inputs add to its prediction, as from rest."""
    model, rows, y = output.model, len(y), interpolated(y[:, None].copy())[:, 0]
    drive = np.hstack([u, np.vstack([d[:1], d[:-1]])])
    paths = zip((drive - drive[0]).T, model.b.T, strict=True)
    forced = np.sum([np.convolve(moves, b)[:rows] for moves, b in paths], axis=0)
    return np.convolve(y - y[0], np.r_[1, -model.a])[:rows] - forced, forced


def _scatter(residuals: Array) -> float:
    """Return the standard deviation of their changes, unmoved by a few large ones."""
    return 1.48 * float(np.median(np.abs(np.diff(residuals)))) if len(residuals) > 1 else 0.0


def _simulation_error(output: Output, residuals: Array, since: int) -> float:
    """Return the scaled error now, of a simulation that began at the row `since`."""
    latest = (residuals[since:] - residuals[max(since - _BASELINE, 0) : since].mean())[::-1]
    impulse = output.model.impulse[: len(latest)]
    return float(impulse @ latest[: len(impulse)]) / output.span
