"""A plant's logged inputs and outputs."""

import hashlib
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddeepc.errors import DeePCError
from ddeepc.signals.columns import are_default, as_numbers, default_names, labels_of

Array = NDArray[np.float64]


class Log:
    """Evenly sampled inputs and outputs in the plant's own units, one row an instant.

    Parameters
    ----------
    u : array, shape (rows, inputs)
    y : array, shape (rows, outputs)
        ``y[k]`` was measured before ``u[k]`` acted. A flat array is one column.
    period : float
        Time between rows, in seconds for a live loop.
    inputs, outputs : sequence of str, optional
        Column names, which select from a DataFrame or a dict. By default they are its labels,
        or else ``u1, u2, ...`` and ``y1, y2, ...``.
    starts : sequence of int
        The row at which each separate experiment begins. No window spans two.
    notes : sequence of str
        What was found or mended while reading, in plain words.

    Examples
    --------
    >>> len(Log([0.0, 1.0, 1.0], [20.0, 20.0, 20.5], period=10))
    3
    """

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        period: float = 1.0,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        starts: Sequence[int] = (0,),
        notes: Sequence[str] = (),
    ) -> None:
        self.u, self.inputs = _table(u, "u", inputs)
        self.y, self.outputs = _table(y, "y", outputs)
        if len(self.u) != len(self.y):
            raise DeePCError(
                f"u has {len(self.u)} rows but y has {len(self.y)}. Give both one row an instant."
            )
        try:
            self.period = float(period)
        except (TypeError, ValueError):
            self.period = math.nan
        if not 0 < self.period < math.inf:
            raise DeePCError(f"period is {period!r}. Give the positive time between two rows.")
        self.starts = tuple(int(start) for start in starts)
        if self.starts[:1] != (0,) or any(a >= b for a, b in self._bounds()):
            raise DeePCError(f"starts must begin with 0, rise, and stay below {len(self)}.")
        self.notes = tuple(notes)

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        return (
            f"Log({len(self)} rows in {len(self.starts)} experiment(s), period={self.period:g}, "
            f"inputs={list(self.inputs)}, outputs={list(self.outputs)})"
        )

    def experiments(self) -> list["Log"]:
        """Return each unbroken experiment as a log of its own."""
        return [rows(self, first, end) for first, end in self._bounds()]

    def _bounds(self) -> list[tuple[int, int]]:
        return list(pairwise((*self.starts, len(self))))


def rows(log: Log, first: int, end: int) -> Log:
    """Return rows `first` to `end` - 1 as a log, keeping the breaks between experiments."""
    starts = [0, *(start - first for start in log.starts if first < start < end)]
    u, y = log.u[first:end], log.y[first:end]
    return Log(u, y, log.period, inputs=log.inputs, outputs=log.outputs, starts=starts)


def like(log: Log, other: Log) -> Log:
    """Return `log` with the columns of `other`: by name, or by position where either has none."""
    if (log.inputs, log.outputs) == (other.inputs, other.outputs):
        return log

    def ordered(table: Array, names: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
        if set(names) == set(wanted):
            return table[:, [names.index(name) for name in wanted]]
        if len(names) == len(wanted) and (are_default(names) or are_default(wanted)):
            return table
        raise DeePCError(f"{log} and {other} differ in their columns. Give logs of one plant.")

    return Log(
        ordered(log.u, log.inputs, other.inputs),
        ordered(log.y, log.outputs, other.outputs),
        log.period,
        inputs=other.inputs,
        outputs=other.outputs,
        starts=log.starts,
        notes=log.notes,
    )


def join(logs: Log | Sequence[Log]) -> Log:
    """Return one log in which each of `logs` is one or more separate experiments."""
    if isinstance(logs, Log):
        return logs
    if not isinstance(logs, Sequence) or not logs or not all(isinstance(x, Log) for x in logs):
        raise DeePCError("Give a ddeepc.Log or a list of them; ddeepc.read_log reads files.")
    first = next((log for log in logs if not are_default(log.inputs)), logs[0])
    logs = [like(log, first) for log in logs]
    starts: list[int] = []
    offset = 0
    for log in logs:
        if not math.isclose(log.period, first.period, rel_tol=1e-3):
            raise DeePCError(
                f"The logs have periods {first.period:g} and {log.period:g}. "
                "Read them with the same period."
            )
        starts += [offset + start for start in log.starts]
        offset += len(log)
    return Log(
        np.vstack([log.u for log in logs]),
        np.vstack([log.y for log in logs]),
        first.period,
        inputs=first.inputs,
        outputs=first.outputs,
        starts=starts,
        notes=[note for log in logs for note in log.notes],
    )


def fingerprint(log: Log) -> str:
    """Return a SHA-256 hash of the log's values, breaks and period."""
    digest = hashlib.sha256(repr((log.u.shape, log.y.shape, log.starts, log.period)).encode())
    digest.update(log.u.tobytes())
    digest.update(log.y.tobytes())
    return digest.hexdigest()


def _table(values: Any, name: str, names: Sequence[str] | None) -> tuple[Array, tuple[str, ...]]:
    """Return the values as a table of finite numbers, and its columns' names."""
    if getattr(values, "ndim", 2) == 1 and hasattr(values, "to_frame"):  # a Series is one column
        values = values.to_frame()
    labels = labels_of(values) or []
    given = (names,) if isinstance(names, str) else names if names is None else (*map(str, names),)
    if given is None and labels and len(set(map(str, labels))) == len(labels):
        given = tuple(map(str, labels))
    # Names that a table does not have rename its columns.
    table = as_numbers(name, values, given if given and set(given) & set(labels) else None)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.size == 0:
        raise DeePCError(f"{name} has shape {table.shape}. Give one row an instant.")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise DeePCError(
            f"{name}[{row}, {column}] is {table[row, column]}. Remove such values, "
            "or read the data with ddeepc.read_log, which mends short gaps."
        )
    count = table.shape[1]
    given = default_names(name, count) if given is None else given
    if len(given) != count or len(set(given)) != count:
        raise DeePCError(f"{name} has {count} column(s), named {given}. Name each one once.")
    return table, given
