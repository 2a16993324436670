"""Inputs with two values. The controller commands their duty cycles, and this switches them.

Each relay owes the sum of its duty less its state, in periods. It switches when that debt has
grown to half of what the shortest allowed cycle builds up, so its mean is the duty. The ripple that
the debt causes is known from the model, and is taken off the readings, so that the controller does
not answer it. c/relays.c does the same for the export.
"""

import numpy as np

from ddeepc.control.spec import Spec
from ddeepc.signals.log import Array


def least_periods(spec: Spec) -> Array:
    """Return the whole periods for which each relay stays off, and on: shape (2, relays)."""
    return np.maximum(np.ceil(spec.relays[:, [2, 1]].T / spec.period - 1e-9), 1)


def ripples(spec: Spec) -> Array:
    """Return each output's answer to a unit debt of one period: (rows, relays, outputs)."""
    assert spec.forecast
    inputs, (low, high) = spec.relays[:, 0].astype(int), spec.relays[:, 3:].T
    units = ((high - low) / spec.u_scale.span[inputs])[:, None] * spec.y_scale.span
    steps = spec.forecast.steps[:, :, inputs].swapaxes(1, 2) * units
    return -np.diff(steps, 2, axis=0, prepend=0 * steps[:1])


class Relays:
    """Those of `spec`. Every array has one entry for each relay, in the plant's units."""

    def __init__(self, spec: Spec) -> None:
        self.inputs, (self.low, self.high) = spec.relays[:, 0].astype(int), spec.relays[:, 3:].T
        self._least, self._ripples = least_periods(spec), ripples(spec)
        self._debts = np.zeros(self._ripples.shape[:2])
        self._on: Array = np.full(len(self.inputs), np.nan)
        self._ages, self._duties = np.zeros((2, len(self.inputs)))

    @property
    def ripple(self) -> Array:
        """What switching has added to each output, beyond the duty cycles' effect."""
        return np.asarray(np.tensordot(self._debts, self._ripples))

    def observe(self, applied: Array, ours: Array, periods: int = 1) -> None:
        """Take what the relays did in the last `periods`, and whether that was `ours` to decide.

        At first, and whenever one has changed, its least time starts anew. NaN is no change.
        """
        on = np.where(np.isnan(applied), self._on, self._share(applied) > 0.5)
        self._ages = np.where(on == self._on, self._ages + periods, ~np.isnan(self._on))
        for _ in range(min(periods, len(self._debts))):
            debt = self._debts[0] + np.where(ours, self._duties - on, 0)
            self._debts = np.vstack([debt, self._debts[:-1]])
        self._on = on

    def switched(self, duties: Array) -> Array:
        """Return each relay's value for the next period."""
        self._duties = share = self._share(duties).clip(0, 1)
        on = np.nan_to_num(self._on)
        swing = np.maximum(self._least[1] * (1 - share), self._least[0] * share)
        # Half a period ahead, so that a switch comes at the nearest sample.
        owed = (self._debts[0] + (share - on) / 2) * (1 - 2 * on)
        due = (share != on) & ((owed >= swing / 2) | (share == 1 - on))
        free = self._ages >= np.where(on, self._least[1], self._least[0])
        return np.where((on > 0) ^ (due & free), self.high, self.low)

    def _share(self, values: Array) -> Array:
        return np.asarray((values - self.low) / (self.high - self.low))
