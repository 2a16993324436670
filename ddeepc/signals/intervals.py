"""Users' ranges for a plant's columns: limits and scales."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.columns import by_name, labels_of, per_column
from ddeepc.signals.log import Array


def interval(
    name: str,
    given: Any,
    columns: Sequence[str],
    logged: Array | None = None,
    kept: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """Return each column's low and high end, infinite where there is none.

    Parameters
    ----------
    given : (low, high), or a (low, high) for each of some columns by name
        `low` and `high` are each as `per_column` takes them.
    logged : array, shape (rows, columns), optional
        Tells whether two pairs for two columns were probably meant as one range each.
    kept : (low, high), optional
        What the columns that `given` does not name keep.
    """
    example = f"{{{columns[0]!r}: (low, high), ...}}"
    try:
        sides = _sides(name, given, columns)
    except (TypeError, ValueError):
        raise DeePCError(f"{name} is {given!r}. Give a pair (low, high), or {example}.") from None
    low = per_column(name, sides[0], columns, -np.inf)
    high = per_column(name, sides[1], columns, np.inf)
    if kept:
        low, high = (
            np.where(_unnamed(given, columns), *ends)
            for ends in zip(kept, (low, high), strict=True)
        )
    for column, a, b in zip(columns, low, high, strict=True):
        if a >= b:
            raise DeePCError(
                f"{name} for {column} runs from {a:g} to {b:g}. Give (low, high) with low < high: "
                f"first all lows, then all highs. To give each column's range, write {example}."
            )
    if logged is not None and _meant_by_column(given, low, high, logged):
        ranges = zip(columns, low, high, strict=True)
        warnings.warn(
            f"{name} is read as (lows, highs): "
            f"{', '.join(f'{column} from {a:g} to {b:g}' for column, a, b in ranges)}. "
            f"If you meant one range for each column, write {example}.",
            stacklevel=4,
        )
    return low, high


def typed_range(flag: str, name: str, text: str) -> tuple[float, float]:
    """Return the ends of a flag's `text` LOW:HIGH, infinite where a side is empty."""
    try:
        first, last = (side.strip() for side in text.split(":"))
        low, high = float(first or "-inf"), float(last or "inf")
    except ValueError:
        low = high = np.nan
    if not low < high:
        raise DeePCError(
            f"{flag} {name}={text} is not a range. Write LOW:HIGH with the lower number "
            f"first, as in {name}=0:100, or leave one side empty."
        )
    return low, high


def rates(given: Any, inputs: Sequence[str], kept: Array | None = None) -> Array:
    """Return each input's largest change in a step, infinite where there is none."""
    rate = per_column("rate_limits", given, inputs, np.inf)
    if (rate <= 0).any():
        raise DeePCError(
            f"rate_limits is {given!r}. Give each input's largest change per step, above zero."
        )
    return rate if kept is None else np.where(_unnamed(given, inputs), kept, rate)


def _unnamed(given: Any, columns: Sequence[str]) -> list[bool]:
    named = {*(labels_of(given) or ()), *(given.index if hasattr(given, "columns") else ())}
    return [bool(named & set(columns)) and column not in named for column in columns]


def _sides(name: str, given: Any, columns: Sequence[str]) -> tuple[Any, Any]:
    if hasattr(given, "columns") and set(columns) & set(given.index):
        given = given.T  # a table with one row for each column
    labels = labels_of(given)
    if labels and not set(labels) & set(columns) and set(labels) == {"low", "high"}:
        return given["low"], given["high"]
    if labels and (set(labels) & set(columns) or not hasattr(given, "iloc")):
        entries = by_name(name, given, columns, partial=True)
        if entries is None:
            raise ValueError(labels)
        lows, highs = zip(
            *((None, None) if pair is None else pair for pair in entries), strict=True
        )
        return lows, highs
    if hasattr(given, "columns"):  # unpacking would give its labels, not its rows
        raise ValueError(labels)
    low, high = (None, None) if given is None else given
    return low, high


def _meant_by_column(given: Any, low: Array, high: Array, logged: Array) -> bool:
    """Say whether `given` is two pairs that make better sense as one range for each column."""
    if len(low) != 2 or given is None or labels_of(given):
        return False
    if any(labels_of(side) or np.shape(side) != (2,) for side in given):
        return False
    other_low = np.array([low[0], -np.inf if given[1][0] is None else high[0]])
    other_high = np.array([np.inf if given[0][1] is None else low[1], high[1]])
    if (other_low >= other_high).any():
        return False
    as_read = np.mean((low <= logged) & (logged <= high))
    otherwise = np.mean((other_low <= logged) & (logged <= other_high))
    # A list of tuples is how SciPy takes one range a variable.
    like_scipy = isinstance(given, list) and isinstance(given[0], tuple)
    return bool(otherwise >= as_read if like_scipy else otherwise > as_read + 0.1)
