"""The gains and timings that can be read off a model's step responses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddeepc.identification.causality import Causes
from ddeepc.identification.linear import Linear
from ddeepc.signals.log import Array, Log, longest_experiment

_SETTLED = 0.05  # of a response's peak
_WEAK = 0.4  # a path this much weaker than its input's or output's strongest sets no horizon
_SIGNIFICANT = 3.0  # standard errors, by which a response must stand clear of zero at some time
_PROMPT, _SOON = 0.65, 12  # a prompt response makes this share of its first rows' change in two
# The plausible models know nothing of sticky valves and compression. These widen their spread, and
# add a share of the gain. They were chosen on benchmarks/verdicts.py.
_WIDER, _BIAS = 1.3, 0.05
_TENTH = 1.28  # standard deviations, beyond which a tenth of the draws lie
_BEGINNING = 40  # rows, by which a response that never settles is measured


@dataclass(frozen=True)
class Response:
    """How one output answers a step in one input. Times are in samples."""

    input: int
    output: int
    gain: float
    """The final change per unit of input, in the plant's units; an integrator's change a sample."""
    size: float
    """The same in scaled units, to compare responses by; an integrator's over 40 samples."""
    dead_time: int
    rise: int
    """Samples after the dead time until half of the change is made."""
    settling: float
    """Samples until the step is 95 % complete; infinite if the log shows no settling."""
    inverse: int
    spread: Sequence[float] = (0.0, 0.0)
    """The standard deviations of `gain` among the plausible models, downwards and upwards."""
    doubt: float = 0.0
    """The response's standard deviation as a share of its size, at the time when that is least."""
    prompt: bool = False
    """Whether most of it comes within two rows, and no controller has worked at that pace."""

    @property
    def interval(self) -> tuple[float, float]:
        """Where the true gain lies in nine cases of ten."""
        down, up = (1.645 * math.hypot(_WIDER * each, _BIAS * self.gain) for each in self.spread)
        ends = [self.gain - down, self.gain + up]
        # Where nine in ten agree on the sign, widening does not take that away.
        inner = int(self.gain < 0)
        if (left := 1 - _TENTH * self.spread[inner] / (abs(self.gain) + 1e-300)) > 0:
            ends[inner] = max(ends[inner], self.gain * left / 2, key=lambda end: end * self.gain)
        return ends[0], ends[1]


def read_responses(
    model: Linear,
    others: Sequence[Linear],
    rows: int,
    units: Array,
    causes: Causes,
) -> list[Response]:
    """Describe each step response over `rows`. It settles if nearly all of the `others` do too.

    `units` holds each path's plant units per scaled unit, shape (outputs, inputs).
    """
    found = []
    for j, output in enumerate(model.outputs):
        steps = np.array([each.outputs[j].steps(rows) for each in (model, *others)])
        late = np.ptp(steps[..., 3 * rows // 4 :], axis=2) <= _SETTLED * np.abs(steps).max(axis=2)
        late &= np.abs(steps[..., -1]) < 1e30
        for i in np.flatnonzero(output.b.any(axis=1)):
            path, settles = steps[0, i], late[0, i] and late[:, i].mean() > 0.8
            spread = np.median(np.abs(steps[:, i] - path), axis=0) / 0.6745
            if (doubt := np.min((spread + 1e-30) / (np.abs(path) + 1e-30))) * _SIGNIFICANT >= 1:
                continue
            dead, second = _dead_time(path[: output.b.shape[1] + _BEGINNING]), 2 + causes.same_row
            prompt = not causes.row_by_row and _is_prompt(path, second)
            if prompt and causes.feedback:
                # The controller acted between the rows, and the fit takes that for a slow tail.
                early = np.abs(path[: second + 1])
                path, settles = path[: np.argmax(early >= 0.75 * early.max()) + 1], True
            if not settles:  # only its beginning is of use, and only that is known well
                path = path[: dead + _BEGINNING + 1]
            final, peak = path[-1], np.abs(path).max()
            unsettled = np.flatnonzero(np.abs(path - final) > _SETTLED * peak).max(initial=0)
            # A response that dies away has no wrong way.
            wrong = (path * np.sign(final) < -_SETTLED * peak) & (abs(final) > 0.2 * peak)
            ends = steps[:, i, len(path) - 1] - (0 if settles else steps[:, i, len(path) - 2])
            reach = np.abs(np.quantile(ends, [0.1, 0.9]) - ends[0])
            found.append(
                Response(
                    input=int(i),
                    output=j,
                    gain=float(ends[0] * units[j, i]),
                    size=float(final),
                    dead_time=dead,
                    rise=max(int(np.argmax(np.abs(path) >= peak / 2)) - dead, 0),
                    settling=float(unsettled + 1) if settles else math.inf,
                    inverse=int(np.flatnonzero(wrong).max(initial=0)),
                    spread=tuple((reach / _TENTH * units[j, i]).tolist()),
                    doubt=float(doubt),
                    prompt=prompt,
                )
            )
    return found


def response_band(responses: Array) -> Array:
    """Return the 90 % band around the first of these, widened as a gain's interval is."""
    away = np.quantile(responses, [0.05, 0.95], axis=0) - responses[0]
    return responses[0] + np.hypot(_WIDER * away, 1.645 * _BIAS * responses[0]) * [[-1], [1]]


def shown_rows(log: Log) -> int:
    """Return for how long a step response is followed: a log cannot show more than its length."""
    return int(np.clip(1.5 * longest_experiment(log), 400, 4000))


def main_responses(responses: Sequence[Response]) -> list[Response]:
    """Leave out weak couplings, whose timing is uncertain and matters little."""

    def matters(path: Response) -> bool:
        by_input = max(abs(other.size) for other in responses if other.input == path.input)
        by_output = max(abs(other.size) for other in responses if other.output == path.output)
        return abs(path.size) >= _WEAK * max(min(by_input, by_output), 0.25 * by_output)

    return [path for path in responses if matters(path)]


def _is_prompt(path: Array, second: int) -> bool:
    """Say whether a step response makes most of its early change by row `second`, for good."""
    way = path[:_BEGINNING] * np.sign(path[second])
    made = way[: second + 1].max()
    return bool(made > _PROMPT * np.abs(way[: _SOON + 1]).max() and way.min() > -made / 4)


def _dead_time(path: Array) -> int:
    """Return the rows, beyond the first, before a step response gathers a fifth of its speed."""
    speed = np.abs(np.diff(path))
    # A response that runs away keeps gathering speed; then what counts is its first movement.
    fastest = speed[: np.argmax(np.r_[np.abs(path[1:]) > 2, True]) + 1].max()
    return int(np.argmax(speed >= 0.2 * fastest))
