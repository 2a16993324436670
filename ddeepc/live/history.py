"""The past that a controller is given when it starts, or when a disturbance comes back."""

from collections import deque

import numpy as np

from ddeepc.control.spec import MOST_ROWS, Spec
from ddeepc.signals.log import Array


class History:
    """The samples that any controller's window could hold, with NaN for what was not measured.

    A disturbance that comes back has usually drifted, and feedback has already answered that. Taken
    as a step it would be answered twice, so the controller is given this past again, filled in.
    """

    def __init__(self, spec: Spec) -> None:
        self._rows: deque[tuple[Array, Array, Array]] = deque(maxlen=MOST_ROWS + 1)
        self._middle = spec.d_scale.undo(np.array(0.5))
        self.last_good = np.full(len(spec.disturbances), np.nan)

    def clear(self) -> None:
        """Take the plant to have rested at the next sample."""
        self._rows.clear()

    def add(self, applied: Array, y: Array, d: Array) -> None:
        """Take a sample's measurements, and the inputs of the period before them."""
        self._rows.extend([(applied, y, d)] * (1 if self._rows else 2))
        self.last_good = np.where(np.isnan(d), self.last_good, d)

    @property
    def d(self) -> Array | None:
        """The disturbances to step with. Any constant does for one that has never been good."""
        d = np.where(np.isnan(self.last_good), self._middle, self.last_good)
        return d if len(d) else None

    @property
    def disturbance_returned(self) -> bool:
        """Whether the latest sample has a disturbance that the one before it lacked."""
        return bool((np.isnan(self._rows[-2][2]) & ~np.isnan(self._rows[-1][2])).any())

    def past(self, count: int) -> tuple[Array, Array, Array | None]:
        """Return `count` rows of u, y and d before the latest sample, for `Controller.reset`."""
        window = list(self._rows)[-count - 1 :]
        u, y, d = (interpolated(np.array(rows)) for rows in zip(*window, strict=True))
        now = self.d
        return u[1:], y[:-1], None if now is None else np.where(np.isnan(d), now, d)[:-1]


def interpolated(table: Array) -> Array:
    """Fill each column's gaps with straight lines, and its ends with the nearest value."""
    rows = np.arange(len(table))
    for column in table.T:
        if (known := ~np.isnan(column)).any():
            column[:] = np.interp(rows, rows[known], column[known])
    return table
