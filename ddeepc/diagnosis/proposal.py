"""The experiment that would give a good log: what it is, in words and as rows."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ddeepc.diagnosis.period import SAMPLES_TO_SETTLE, round_multiple
from ddeepc.errors import DeePCError
from ddeepc.phrases import duration, figure, period_of, span
from ddeepc.signals.log import Array, Log

ADDED, SHIFT = ".added", ".shift"


@dataclass(frozen=True)
class ProposedExperiment:
    """Independent random steps for every input. Lengths are in rows of `period`."""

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
    moves: dict[str, float] = field(default_factory=dict)
    """With the loops in automatic, the largest step of each INPUT.added or OUTPUT.shift."""
    held: dict[str, float] = field(default_factory=dict)
    """The set-points that it needs."""
    unprotected: str = ""
    """Why nothing keeps the outputs within their limits. The steps then start small."""
    swings: dict[str, float] = field(default_factory=dict)
    """Otherwise, how far it moves each output on the plausible models."""
    aim: str = ""
    doubt: tuple[float, float] | None = None
    """About the responses, as a share of their size: now, and with the new log."""
    commands: Array | None = field(default=None, compare=False, repr=False)
    """Where the model expects the loops to take the inputs."""

    def as_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.compare}

    def describe(self, inputs: tuple[str, ...]) -> str:
        holds = (duration(rows * self.period) for rows in (self.shortest_hold, self.longest_hold))
        sentences = [
            self._in_automatic() if self.moves else self._in_manual(inputs),
            f"Hold each level for {' to '.join(holds)}"
            f"{', and follow it by its mirror image' * self.balanced}.",
            f"The test takes {duration(self.rows * self.period)}. Log a row at least every "
            f"{period_of(self.period)}, with the inputs as applied, and fit to both logs.",
            "These times are a guess. Try one step first, and make the longest hold as long as "
            "the outputs then take to settle." * self.guessed,
        ]
        if self.unprotected:
            sentences.append(
                f"{self.unprotected}, so nothing protects the outputs. The steps start at a "
                "quarter of their size. Watch the outputs, and stop if one nears its limit."
            )
        else:
            swings = ", ".join(f"{y} by at most {figure(x, 2)}" for y, x in self.swings.items())
            sentences.append(f"On the models that fit the log it moves {swings}, within any limit.")
        if self.doubt:
            now, then = (
                f"{100 * min(each, 1):.2g} %".replace("1e+02", "100") for each in self.doubt
            )
            sentences.append(
                f"It aims at {self.aim}, and should cut the doubt about the responses from {now} "
                f"to about {then}."
            )
            if self.doubt[1] > 0.7 * self.doubt[0] and any(x.endswith(SHIFT) for x in self.moves):
                sentences.append("Steps on top of the commands would show much more.")
        return " ".join(filter(None, sentences))

    def _in_manual(self, inputs: tuple[str, ...]) -> str:
        ranges = ", ".join(
            f"{name} between {' and '.join(span(low, high))}"
            if low < high
            else f"{name} as far as is safe"
            for name, low, high in zip(inputs, self.low, self.high, strict=True)
        )
        return f"In manual, step each input on its own schedule to random levels: {ranges}."

    def _in_automatic(self) -> str:
        held = " and ".join(f"{name} at {value:g}" for name, value in self.held.items())
        steps = ", ".join(
            f"±{figure(size, 2)} to the "
            f"{'command' if key.endswith(ADDED) else 'set-point'} of {key.rpartition('.')[0]}"
            for key, size in self.moves.items()
        )
        return f"Leave the loops in automatic{f', with {held}' * bool(held)}. Add steps of {steps}."

    def steps(self, count: int, seed: int = 0) -> Array:
        """Return its pattern from -1 to 1, shape (rows, count). A shorter test begins alike."""
        columns = []
        for rng in np.random.default_rng(seed).spawn(count):
            lengths, levels = rng.uniform(size=(self.rows // self.shortest_hold + 1, 2)).T
            holds = np.rint(self.shortest_hold + lengths * (self.longest_hold - self.shortest_hold))
            # For a given peak, two levels tell most. In manual, all levels show any nonlinearity.
            levels = np.ones(len(levels)) if self.moves else (2 * levels - 1).round(2)
            if self.balanced:
                holds, levels = holds.repeat(2), np.column_stack([levels, -levels]).ravel()
            columns.append(levels.repeat(holds.astype(int))[: self.rows])
        sizes = np.minimum(2.0 ** (8 * np.arange(self.rows) // self.rows - 2), 1)
        return np.column_stack(columns) * (sizes[:, None] if self.unprotected else 1)

    def sequence(self, inputs: tuple[str, ...], seed: int = 0) -> Array:
        """Return the inputs to apply in manual, shape (rows, inputs)."""
        if self.commands is not None:
            return self.commands
        low, high = np.array(self.low), np.array(self.high)
        for name in np.compress(low >= high, inputs):
            raise DeePCError(
                f"The log does not show how far {name} may move. "
                f"Give its range, as in --limit {name}=0:100."
            )
        return np.clip(low + (high - low) * (self.steps(len(inputs), seed) + 1) / 2, low, high)

    def columns(self, inputs: tuple[str, ...]) -> dict[str, Array]:
        """Return the test as a table: the inputs, and then any `moves`."""
        moves = (
            self.steps(len(self.moves)) * [*self.moves.values()] if self.moves else np.zeros((0, 0))
        )
        return dict(zip([*inputs, *self.moves], [*self.sequence(inputs).T, *moves.T], strict=True))


def plan_experiment(
    log: Log,
    settling: float | None,
    integrating: bool,
    limits: tuple[Array, Array] | None,
    period: float | None = None,
) -> ProposedExperiment:
    """Plan by rule of thumb from the settling time in rows, by default at a period that suits it.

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
    poor = "The log gives no model that can be relied on"
    return ProposedExperiment(
        period, rows, *holds, *ranges, integrating, settling is None, unprotected=poor
    )
