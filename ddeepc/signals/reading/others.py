"""The signals that were not asked for, on the rows of those that were."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.signals.log import Array
from ddeepc.signals.reading.alignment import SAME_SCAN
from ddeepc.signals.reading.clock import Clock
from ddeepc.signals.reading.loops import names_mode, names_set_point
from ddeepc.signals.reading.names import Key, is_position, matches
from ddeepc.signals.reading.series import Part, Series
from ddeepc.signals.reading.timeline import Samples

# Of a large log's other signals only so many values are kept, but at least so many columns.
_MOST_VALUES, _FEWEST_COLUMNS, _MOST_COLUMNS = 4_000_000, 3, 60
_COMPARED_ROWS = 4000


class _Curve(NamedTuple):
    """A signal's `values` at the rows or times `given`, and those at which it is `wanted`."""

    wanted: NDArray[Any]
    given: NDArray[Any]
    values: Array
    thinned: bool

    def spans(self) -> bool:
        if len(self.given) < 3:
            return False
        return bool(np.mean((self.wanted >= self.given[0]) & (self.wanted <= self.given[-1])) > 0.8)

    def at(self, rows: slice) -> Array:
        if self.thinned:  # holding a value through the rows that were passed over would delay it
            return np.interp(self.wanted[rows], self.given, self.values)
        latest = np.searchsorted(self.given, self.wanted[rows], side="right") - 1
        return self.values[latest.clip(0)]


def others_at(
    samples: Samples, parts: list[Part], first: Series, ignored: Sequence[Key]
) -> dict[str, Array]:
    """Return the other signals that move and span the log; of many, those most like the chosen.

    `first` is a chosen signal. `samples.time`, if any, counts on its clock.
    """
    curves: dict[str, _Curve] = {}
    for name, curve in _curves(samples, parts, first, ignored):
        if curve.spans() and (name not in curves or len(curve.given) > len(curves[name].given)):
            curves[name] = curve
    some = slice(None, None, len(samples.rows) // _COMPARED_ROWS + 1)
    likeness = {name: _likeness(one.at(some), samples.values[some]) for name, one in curves.items()}
    # That a set-point, a mode or a sample's age never changed is worth knowing.
    kept = (x for x in curves if names_set_point(x) or names_mode(x) or x.endswith(".age"))
    likeness |= dict.fromkeys(kept, 1.0)
    room = int(np.clip(_MOST_VALUES // len(samples.rows), _FEWEST_COLUMNS, _MOST_COLUMNS))
    best = sorted(filter(likeness.get, likeness), key=lambda name: -likeness[name])[:room]
    return {name: one.at(slice(None)) for name, one in curves.items() if name in best}


def _curves(
    samples: Samples, parts: list[Part], first: Series, ignored: Sequence[Key]
) -> Iterator[tuple[str, _Curve]]:
    time = samples.seconds(first)
    time = None if time is None else time + SAME_SCAN * samples.period
    for part in parts:
        for name, one in part.others.items():
            if any(_means(key, name, one) for key in ignored):
                continue
            known = np.flatnonzero(~np.isnan(one.values))
            if samples.time is None and _position(one.clock) == _position(first.clock):
                yield (
                    name,
                    _Curve(samples.rows, one.table.rows[known], one.values[known], part.thinned),
                )
            elif one.clock and first.clock and time is not None:
                own = one.clock.since(first.clock)
                known = known[~np.isnan(own[known])]
                known = known[np.argsort(own[known], kind="stable")]
                yield name, _Curve(time, own[known], one.values[known], part.thinned)


def _means(key: Key, name: str, series: Series) -> bool:
    by_position = is_position(key) and series.column.noun == "column"
    return bool(matches(str(key), [name])) or (by_position and series.column.position == int(key))


def _position(clock: Clock | None) -> int | None:
    return clock.column.position if clock else None


def _likeness(column: Array, chosen: Array) -> float:
    """Return the largest correlation with a chosen signal; 0 for a constant."""
    if not np.ptp(column):
        return 0.0
    means = np.nansum(chosen, axis=0) / np.isfinite(chosen).sum(axis=0).clip(1)
    own, theirs = column - column.mean(), np.nan_to_num(chosen - means)
    sizes = np.linalg.norm(own) * np.linalg.norm(theirs, axis=0)
    return float(np.max(np.abs(own @ theirs) / np.where(sizes > 0, sizes, np.inf), initial=1e-9))
