"""From the arguments of `fit` to a checked, scaled control problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ddeepc.control.spec import MOST_PLAN_VALUES, MOST_ROWS, Spec
from ddeepc.errors import DeePCError, whole
from ddeepc.identification.model import Model
from ddeepc.signals.intervals import interval
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import Scale, scale_of

# The paper's g has 181 entries. A network's last layer grows with it; a reduced QP does not.
NETWORK_COLUMNS = 181


@dataclass(frozen=True)
class Problem:
    spec: Spec
    """Complete but for the network."""
    log: Log
    """In the plant's units."""
    seed: int
    model: Callable[[], Model]
    """Identifies the plant at the first call."""


def make_scale(name: str, pair: Any, values: Array, columns: tuple[str, ...]) -> Scale:
    own = scale_of(values, columns)
    if pair is None:
        return own
    low, high = interval(name, pair, columns, values)
    if not np.isfinite(high - low).all():
        raise DeePCError(f"{name} is {pair!r}. Give finite (low, high), or None to use the data's.")
    return Scale(low, high - low)


def checked_horizons(log: Log, t_ini: Any, horizon: Any) -> tuple[int | None, int | None]:
    t_ini = None if t_ini is None else whole("t_ini", t_ini, 1, MOST_ROWS)
    horizon = None if horizon is None else whole("horizon", horizon, 2, MOST_ROWS)
    columns = len(log.inputs) + len(log.outputs)
    if horizon and horizon * columns > MOST_PLAN_VALUES:
        raise DeePCError(
            f"A plan holds at most {MOST_PLAN_VALUES} values. With {columns} columns, give a "
            f"horizon of at most {MOST_PLAN_VALUES // columns}."
        )
    return t_ini, horizon


def scaled_hankel(matrix: Any, scales: tuple[Scale, Scale], t_ini: int, horizon: int) -> Array:
    """Return [U_p; Y_p; U_f; Y_f], given in the plant's units, in scaled ones."""
    blocks = [np.tile([scale.low, scale.span], n) for n in (t_ini, horizon) for scale in scales]
    low, span = np.hstack(blocks)
    try:
        table = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape[:-1] != low.shape or not table.size or not np.isfinite(table).all():
        raise DeePCError(
            f"hankel must be finite numbers in {len(low)} rows, for t_ini {t_ini} and horizon "
            f"{horizon}. Build it again from the same log, or leave it out."
        )
    return (table - low[:, None]) / span[:, None]


def choose_columns(candidates: Array, count: int) -> Array:
    """Return Hankel columns of a log that was not made for the purpose.

    Held inputs make most windows alike, so the most independent ones are taken first.
    """
    rows, available = candidates.shape
    count = max(count, rows * 3 // 2)
    if available <= count:
        return candidates
    order = scipy.linalg.qr(candidates, mode="r", pivoting=True)[1]
    others = np.random.default_rng(0).permutation(order[rows:])[: count - rows]
    return candidates[:, np.sort(np.append(order[:rows], others))]
