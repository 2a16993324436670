"""The experiment that would give a good log."""

from dataclasses import dataclass

import numpy as np

from ddeepc.diagnosis.period import SAMPLES_TO_SETTLE, round_multiple
from ddeepc.errors import DeePCError
from ddeepc.phrases import duration, period_of, span
from ddeepc.signals.log import Array, Log


@dataclass(frozen=True)
class ProposedExperiment:
    """Independent random steps in every input. Lengths are in rows of `period`."""

    period: float
    rows: int
    shortest_hold: int
    longest_hold: int
    low: tuple[float, ...]
    high: tuple[float, ...]
    """Equal to `low` for an input whose safe range nothing tells."""
    balanced: bool
    """Each step is followed by its mirror image, so that an integrator does not run away."""
    guessed: bool
    """Whether the log did not show how fast the plant is."""

    def describe(self, inputs: tuple[str, ...]) -> str:
        ranges = ", ".join(
            f"{name} between {' and '.join(span(low, high))}"
            if low < high
            else f"{name} as far as is safe"
            for name, low, high in zip(inputs, self.low, self.high, strict=True)
        )
        holds = (duration(rows * self.period) for rows in (self.shortest_hold, self.longest_hold))
        return (
            f"With the loop in manual, step each input on its own schedule to random levels: "
            f"{ranges}. Hold each level for {' to '.join(holds)}"
            f"{', and follow it by its mirror image' if self.balanced else ''}. "
            f"Log a row every {period_of(self.period)} for {duration(self.rows * self.period)}."
        ) + self.guessed * (
            " These times are a guess. Try one step first, and make the longest hold as long as "
            "the outputs then take to settle."
        )

    def sequence(self, inputs: tuple[str, ...], seed: int = 0) -> Array:
        """Return the inputs to apply, shape (rows, inputs)."""
        rng = np.random.default_rng(seed)
        columns = []
        for name, low, high in zip(inputs, self.low, self.high, strict=True):
            if low >= high:
                raise DeePCError(
                    f"The log does not show how far {name} may move. "
                    f"Give its range, as in --limit {name}=0:100."
                )
            count = self.rows // self.shortest_hold + 1
            holds = rng.integers(self.shortest_hold, self.longest_hold + 1, count)
            levels = rng.uniform(size=count)
            if self.balanced:
                holds, levels = holds.repeat(2), np.column_stack([levels, 1 - levels]).ravel()
            # Hundredths of the range are as good, and easier to read and to type.
            levels = np.clip(low + (high - low) * levels.round(2), low, high)
            columns.append(levels.repeat(holds)[: self.rows])
        return np.column_stack(columns)


def plan_experiment(
    log: Log,
    settling: float | None,
    integrating: bool,
    limits: tuple[Array, Array] | None,
    period: float | None = None,
) -> ProposedExperiment:
    """Plan from the settling time in rows, if known, and by default at a period that suits it.

    An input keeps to the range that the log has shown to be safe, and within its limits. One
    that has no such range takes the middle half of its limits.
    """
    low, high = log.u.min(axis=0), log.u.max(axis=0)
    high = np.where(high - low <= 1e-10 * np.abs(low), low, high)
    if limits is not None:
        low, high = np.clip(low, *limits), np.clip(high, *limits)
        for i in np.flatnonzero((low >= high) & np.isfinite(limits).all(axis=0)):
            low[i], high[i] = np.interp([0.25, 0.75], [0, 1], [limits[0][i], limits[1][i]])
    scale = settling or 50.0
    period = period or round_multiple(log.period, scale / SAMPLES_TO_SETTLE, scale)
    scale = max(scale * log.period / period, 20.0)
    rows = max(1000, int(round(scale * (15 + 5 * len(log.inputs)), -2)))
    holds = round(scale / 8), round(scale)
    ranges = tuple(low.tolist()), tuple(high.tolist())
    return ProposedExperiment(period, rows, *holds, *ranges, integrating, settling is None)
