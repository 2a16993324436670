"""Min-max scaling."""

from dataclasses import dataclass

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array, Log, changed


@dataclass(frozen=True)
class Scale:
    """Maps `low` to 0 and `low + span` to 1, column by column."""

    low: Array
    span: Array

    def apply(self, values: Array) -> Array:
        return (values - self.low) / self.span

    def undo(self, scaled: Array) -> Array:
        return scaled * self.span + self.low


def scale_of(values: Array, names: tuple[str, ...]) -> Scale:
    """Return the scale of a log's columns, leaving out the rarest thousandth at either end.

    A few rows of start-up or a glitch would otherwise decide how the outputs are weighed.
    """
    low, high = np.quantile(values, [0.001, 0.999], axis=0, method="nearest")
    flat = high <= low
    low, high = np.where(flat, values.min(axis=0), low), np.where(flat, values.max(axis=0), high)
    for name, span in zip(names, high - low, strict=True):
        if span == 0:
            raise DeePCError(
                f"{name} never changes in the log, so nothing can be learned about it. "
                "Leave it out, or run an experiment in which it moves."
            )
    return Scale(low, high - low)


def scaled(log: Log, u_scale: Scale, y_scale: Scale) -> Log:
    """Return the log with its inputs and outputs in scaled units."""
    return changed(log, u=u_scale.apply(log.u), y=y_scale.apply(log.y))
