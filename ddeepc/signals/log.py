"""A plant's logged inputs and outputs."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.columns import are_default, as_numbers, default_names, labels_of

Array = NDArray[np.float64]
Result = TypeVar("Result")
_REMEMBERED = 16
# What a log may hold beside the plant's signals: dicts of columns, which go with their rows.
BESIDE = "others", "set_points", "automatic", "measured"


class Log:
    """Evenly sampled inputs and outputs in the plant's own units, one row for each instant.

    Parameters
    ----------
    u : array, shape (rows, inputs)
    y : array, shape (rows, outputs)
        ``y[k]`` was measured before ``u[k]`` acted. A flat array is one column. NaN means not
        measured in that row, as for an analyser or a lab value.
    period : float
        Time between rows, in seconds for a live loop.
    inputs, outputs : sequence of str, optional
        Column names, which select from a DataFrame or a dict. By default they are its labels,
        or else ``u1, u2, ...`` and ``y1, y2, ...``.
    starts : sequence of int
        The row at which each separate experiment begins. No window spans two.
    notes : sequence of str
        What was found or mended while reading, in plain words.
    d : array, shape (rows, disturbances), optional
        Measured disturbances: what acts on the plant as an input does, but is not ours to set.
    disturbances : sequence of str, optional
        Their names; ``d1, d2, ...`` by default.
    others : dict of arrays, shape (rows,), optional
        What else was logged, by name. No controller uses it, but the verdict warns if an input
        was set from it.
    set_points, automatic : dict of arrays, shape (rows,), optional
        By an output's name, the set-point of the loop that held it. By an input's name, whether
        that loop was closed. The verdict then need not guess what moved the inputs.
    measured : dict of arrays, shape (rows,), optional
        By an output's name, which rows are its samples, if the others repeat the last one. Samples
        that come regularly are found without this, and all ones say that the output is not rare.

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
        d: ArrayLike | None = None,
        disturbances: Sequence[str] | None = None,
        others: Mapping[str, ArrayLike] | None = None,
        set_points: Mapping[str, ArrayLike] | None = None,
        automatic: Mapping[str, ArrayLike] | None = None,
        measured: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.u, self.inputs = _table(u, "u", inputs)
        self.y, self.outputs = _table(y, "y", outputs)
        self.d: Array = np.zeros((len(self.u), 0))
        self.disturbances: tuple[str, ...] = ()
        if d is not None and np.shape(d)[1:] != (0,):
            self.d, self.disturbances = _table(d, "d", disturbances)
        elif disturbances:
            raise DeePCError(f"disturbances is {disturbances!r}. Give their values too, as d.")
        self.others = _columns(others, "others")
        self.set_points = _columns(set_points, "set_points", self.outputs)
        self.automatic = _columns(automatic, "automatic", self.inputs)
        self.measured = _columns(measured, "measured", self.outputs)
        beside = (
            (f"{kind}[{name!r}]", column)
            for kind in BESIDE
            for name, column in getattr(self, kind).items()
        )
        for name, table in ("y", self.y), ("d", self.d), *beside:
            if len(table) != len(self.u):
                raise DeePCError(
                    f"u has {len(self.u)} rows but {name} has {len(table)}. "
                    "Give both one row for each sample."
                )
        if both := set(self.disturbances) & {*self.inputs, *self.outputs}:
            raise DeePCError(f"{min(both)} is a disturbance and another column too. Keep one.")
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
        self.positions: dict[str, int] = {}
        """Where in its file each column stands that had no name there."""

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        return (
            f"Log({len(self)} rows in {len(self.starts)} experiment(s), period={self.period:g}, "
            f"inputs={list(self.inputs)}, outputs={list(self.outputs)}"
            + (f", disturbances={list(self.disturbances)})" if self.disturbances else ")")
        )

    def experiments(self) -> list["Log"]:
        """Return each unbroken experiment as a log of its own."""
        return [take(self, np.arange(first, end)) for first, end in self._bounds()]

    def _bounds(self) -> list[tuple[int, int]]:
        return list(pairwise((*self.starts, len(self))))


def changed(log: Log, **changes: Any) -> Log:
    """Return a log like `log`, with other values for some of the arguments of `Log`."""
    names = "u", "y", "period", "inputs", "outputs", "starts", "notes", "d", "disturbances"
    given = {name: getattr(log, name) for name in names} | changes
    if len(given["u"]) == len(log):
        owners = log.others, given["outputs"] or (), given["inputs"] or (), given["outputs"] or ()
        for kind, kept in zip(BESIDE, owners, strict=True):
            given.setdefault(kind, {k: x for k, x in getattr(log, kind).items() if k in kept})
    found = Log(**given)
    found.positions = log.positions
    return found


def take(log: Log, rows: NDArray[np.intp]) -> Log:
    """Return these rising rows as a log. A gap between them begins a new experiment."""
    begins = np.r_[True, np.diff(rows) != 1] | np.isin(rows, log.starts)
    tables = {name: getattr(log, name)[rows] for name in "uyd"}
    tables |= {kind: {k: x[rows] for k, x in getattr(log, kind).items()} for kind in BESIDE}
    return changed(log, starts=np.flatnonzero(begins), **tables)


def longest_experiment(log: Log) -> int:
    """Return the most rows that are unbroken."""
    return int(np.diff([*log.starts, len(log)]).max())


def disturbances_as_inputs(log: Log) -> Log:
    """Return the log as a model sees it: the disturbances follow the inputs, as more of them."""
    if not log.disturbances:
        return log
    names = log.inputs + log.disturbances
    return changed(log, u=np.hstack([log.u, log.d]), inputs=names, d=None, disturbances=None)


def like(log: Log, other: Log) -> Log:
    """Return `log` with the columns of `other`: by name, or by position where either has none."""

    def ordered(table: Array, names: tuple[str, ...], wanted: tuple[str, ...]) -> Array:
        if set(names) == set(wanted):
            return table[:, [names.index(name) for name in wanted]]
        if len(names) == len(wanted) and (are_default(names) or are_default(wanted)):
            return table
        raise DeePCError(f"{log} and {other} differ in their columns. Give logs of one plant.")

    def renamed(columns: dict[str, Array], names: tuple[str, ...], wanted: tuple[str, ...]) -> Any:
        new = dict(zip(names, names if set(names) == set(wanted) else wanted, strict=False))
        return {new.get(name): column for name, column in columns.items()}

    return changed(
        other,
        u=ordered(log.u, log.inputs, other.inputs),
        y=ordered(log.y, log.outputs, other.outputs),
        d=ordered(log.d, log.disturbances, other.disturbances),
        period=log.period,
        starts=log.starts,
        notes=log.notes,
        others=log.others,
        set_points=renamed(log.set_points, log.outputs, other.outputs),
        automatic=renamed(log.automatic, log.inputs, other.inputs),
        measured=renamed(log.measured, log.outputs, other.outputs),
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
    tables: dict[str, Any] = {
        name: np.vstack([getattr(log, name) for log in logs]) for name in "uyd"
    }
    notes = [note for log in logs for note in log.notes]
    for kind in BESIDE:
        own = [getattr(log, kind) for log in logs]
        if kind == "measured":
            rare = {name for each in own for name in each}
            own = [dict.fromkeys(sorted(rare), np.ones(len(log))) | log.measured for log in logs]
        shared = [name for name in own[0] if all(name in each for each in own)]
        tables[kind] = {name: np.concatenate([each[name] for each in own]) for name in shared}
    return changed(first, starts=starts, notes=notes, **tables)


def fingerprint(log: Log) -> str:
    """Return a SHA-256 hash of the log's values, breaks and period."""
    digest = hashlib.sha256(repr((log.u.shape, log.y.shape, log.starts, log.period)).encode())
    digest.update(log.u.tobytes())
    digest.update(log.y.tobytes())
    digest.update(log.d.tobytes())
    return digest.hexdigest()


def remembered(function: Callable[[Log], Result]) -> Callable[[Log], Result]:
    """Keep a function's latest results by a log's signals and modes, since fits share logs."""
    kept: dict[Any, Result] = {}

    @wraps(function)
    def recall(log: Log) -> Result:
        key = (
            fingerprint(log),
            *(mode.tobytes() for mode in (log.automatic | log.measured).values()),
        )
        if (result := kept.get(key)) is None:
            if len(kept) >= _REMEMBERED:
                kept.clear()
            result = kept[key] = function(log)
        return result

    return recall


def _columns(given: Any, kind: str, owners: tuple[str, ...] | None = None) -> dict[str, Array]:
    given = {} if given is None else given
    if not hasattr(given, "items") or (owners and not {*map(str, given.keys())} <= {*owners}):
        keys = f"whose keys are among {', '.join(owners)}" if owners else "by name"
        raise DeePCError(f"Give {kind} as a dict of columns {keys}.")
    return {
        str(name): _table(column, f"{kind}[{name!r}]", ["column"])[0][:, 0]
        for name, column in given.items()
    }


def _table(values: Any, name: str, names: Sequence[str] | None) -> tuple[Array, tuple[str, ...]]:
    """Return the values as a table of numbers, and its columns' names."""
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
        raise DeePCError(f"{name} has shape {table.shape}. Give one row for each instant.")
    if (bad := np.isinf(table) if name == "y" else ~np.isfinite(table)).any():
        row, column = np.argwhere(bad)[0]
        raise DeePCError(
            f"{name}[{row}, {column}] is {table[row, column]}. Remove such values, "
            "or read the data with ddeepc.read_log, which mends short gaps."
        )
    count = table.shape[1]
    given = default_names(name, count) if given is None else given
    if len(given) != count or len(set(given)) != count:
        raise DeePCError(
            f"{name} has {counted(count, 'column')}, named {given}. Name each one once."
        )
    return table, given
