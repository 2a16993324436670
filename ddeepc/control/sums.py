"""Limits on weighted sums of the inputs, which c/sums.c keeps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddeepc.control.spec import Limits, Spec
from ddeepc.errors import DeePCError
from ddeepc.signals.columns import per_column
from ddeepc.signals.log import Array
from ddeepc.signals.scaling import Scale

Stated = tuple[dict[str, float], float | None, float | None]
_PASSES = 200


class Sums(NamedTuple):
    """Scaled, so that each row has unit length."""

    rows: Array
    scale: Scale
    limits: Array
    """The lows, then the highs."""

    @classmethod
    def of(cls, spec: Spec) -> "Sums":
        weights, ends = np.hsplit(spec.limits.sums.reshape(-1, spec.m + 2), [spec.m])
        levers = weights * spec.u_scale.span
        scale = Scale(weights @ spec.u_scale.low, np.linalg.norm(levers, axis=1))
        return cls(levers / scale.span[:, None], scale, scale.apply(ends.T))


def sum_table(given: Any, inputs: Sequence[str]) -> Array:
    """Return the user's `sum_limits` as `Limits.sums`."""
    example = [(dict.fromkeys(inputs[:2], 1), None, 8)]
    wrong = DeePCError(
        f"sum_limits is {given!r}. Give a list of (weights, low, high), as in {example}, with "
        "low below high and some weight that is not 0."
    )
    rows = []
    try:
        for weights, low, high in () if given is None else given:
            named = (
                {str(k): x for k, x in weights.items()} if isinstance(weights, Mapping) else weights
            )
            ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
            rows.append(np.r_[per_column("sum_limits", named, inputs, 0.0), ends])
    except DeePCError:
        raise
    except (TypeError, ValueError):
        raise wrong from None
    table = np.reshape(rows, (-1, len(inputs) + 2))
    weights, low, high = table[:, :-2], table[:, -2], table[:, -1]
    if not (np.isfinite(weights).all() and weights.any(axis=1).all() and (low < high).all()):
        raise wrong
    return table


def stated_sums(table: Array, inputs: Sequence[str]) -> list[Stated]:
    """Return `Limits.sums` as the user states them."""
    return [
        (
            {name: weight for name, weight in zip(inputs, weights, strict=True) if weight},
            low if np.isfinite(low) else None,
            high if np.isfinite(high) else None,
        )
        for *weights, low, high in table.tolist()
    ]


def sum_name(row: Array, inputs: Sequence[str]) -> str:
    """Return a sum as it is written, such as 'a - 2 b'."""
    terms = (
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}"
        for name, weight in zip(inputs, row.tolist(), strict=False)
        if weight
    )
    text = " ".join(terms)
    return text[2:] if text[0] == "+" and np.count_nonzero(row[:-2]) > 1 else text[0] + text[2:]


def nearest_within(limits: Limits, u: Array, spans: Array) -> Array | None:
    """Return inputs near `u` that keep their limits and the sums', or None if there are none."""
    u = np.clip(u, limits.u_low, limits.u_high)
    for _ in range(_PASSES):
        met = True
        for *weights, low, high in limits.sums:
            total, size = weights @ u, np.abs(weights) @ spans
            if abs(excess := total - np.clip(total, low, high)) > 1e-9 * size:
                free = np.where(excess * np.array(weights) > 0, u > limits.u_low, u < limits.u_high)
                way, met = weights * spans**2 * free, False
                u = np.clip(u - excess * way / (way @ weights or 1), limits.u_low, limits.u_high)
        if met:
            return u
    return None


def require_feasible(limits: Limits, inputs: Sequence[str]) -> None:
    if not len(limits.sums):
        return
    spans = 1 / np.abs(limits.sums[:, :-2]).max(axis=0).clip(1e-9)
    if nearest_within(limits, np.zeros(len(inputs)), spans) is None:
        names = " and ".join(sum_name(row, inputs) for row in limits.sums)
        raise DeePCError(
            f"No inputs within u_limits keep the limits on {names}. Widen one or the other."
        )
