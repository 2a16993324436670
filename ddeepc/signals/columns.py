"""Users' values for a plant's columns, lined up by name where they carry names.

A dict, a pandas Series and a DataFrame carry names. pandas is recognised by its attributes, since
stepping a controller must not import it.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted


def default_names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{i + 1}" for i in range(count))


def are_default(names: Sequence[str]) -> bool:
    """Say whether nobody chose these names, so that they stand for positions alone."""
    return tuple(names) == default_names(names[0][:1], len(names)) and names[0][0] in "uyd"


def labels_of(values: Any) -> list[str] | None:
    """Return the column names that `values` carries; None if it has only positions."""
    if not (isinstance(values, Mapping) or hasattr(values, "iloc")):
        return None
    labels = list(values.keys())
    return labels if any(isinstance(label, str) for label in labels) else None


def by_name(name: str, values: Any, columns: Sequence[str], partial: bool = False) -> list | None:
    """Return the entry of `values` for each of `columns`; None if it is to be read by position.

    Other entries are passed over, so that a table's whole row will do. With `partial`, a column
    may lack its entry and gets None, and an unknown name is an error, since it may be misspelt.
    """
    if (labels := labels_of(values)) is None:
        return None
    known = [label for label in labels if label in columns]
    if len(set(known)) < len(known):
        raise DeePCError(f"{name} names a column twice, in {labels}. Name each once.")
    if len(known) == len(labels if partial else columns):
        return [values[column] if column in known else None for column in columns]
    in_place = len(labels) == len(columns) and all(
        label == column for label, column in zip(labels, columns, strict=True) if label in known
    )
    if not in_place or isinstance(values, Mapping):
        raise DeePCError(
            f"{name} is labelled {', '.join(map(str, labels))}. "
            f"Label it {', '.join(columns)}, or give plain numbers in that order."
        )
    if not are_default(columns):
        warnings.warn(
            f"{name} is labelled {', '.join(map(str, labels))}, and is taken in that order as "
            f"{', '.join(columns)}. Give it those labels, or none.",
            stacklevel=4,
        )
    return None


def as_numbers(name: str, values: Any, columns: Sequence[str] | None = None) -> NDArray[np.float64]:
    """Return a new float64 array with `columns` on its last axis. What is masked becomes NaN."""
    try:
        return np.array(_plain(name, values, columns), dtype=np.float64, order="C", ndmin=1)
    except (TypeError, ValueError, OverflowError) as error:
        wanted = f", for {', '.join(columns)}" if columns else ""
        raise DeePCError(f"{name} must be numbers{wanted} ({error}).") from None


def as_rows(name: str, values: Any, columns: Sequence[str]) -> NDArray[np.float64]:
    """Return one row or several as a table, shape (rows, columns)."""
    table = as_numbers(name, values, columns)
    if table.ndim == 1 and len(columns) == 1:
        table = table[:, None]
    if table.ndim > 2 or table.shape[-1] != len(columns) or table.size == 0:
        raise DeePCError(
            f"{name} has shape {table.shape}. Give {counted(len(columns), 'value')} in each row, "
            f"for {', '.join(columns)}."
        )
    return table.reshape(-1, len(columns))


def _plain(name: str, values: Any, columns: Sequence[str] | None) -> Any:
    if isinstance(values, list | tuple):
        if all(type(item) in (float, int) for item in values):
            return values
        return [_plain(name, item, columns) for item in values]
    if isinstance(values, np.ndarray):
        return values if type(values) is np.ndarray else np.ma.filled(values.astype(float), np.nan)
    if columns and (entries := by_name(name, values, columns)) is not None:
        return np.array([_plain(name, entry, None) for entry in entries], dtype=float).T
    if hasattr(values, "iloc"):
        return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return np.nan if type(values).__name__ == "NAType" else values


def per_column(
    name: str, values: Any, columns: Sequence[str], absent: float
) -> NDArray[np.float64]:
    """Return one number for each column, from one for all, one each, or some by name.

    None, and a column that is not named, stand for `absent`.
    """
    entries = by_name(name, values, columns, partial=True)
    try:
        unmasked = values.tolist() if isinstance(values, np.ma.MaskedArray) else values
        given = np.array(unmasked if entries is None else entries, dtype=object)
        numbers = np.where(np.equal(given, np.array(None)), absent, given).astype(float)
        numbers = np.broadcast_to(numbers, len(columns)).copy()
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if np.isnan(numbers).any():
        raise DeePCError(
            f"{name} holds {values!r}. Give one number, or one for each of {', '.join(columns)}."
        )
    return numbers
