"""What is stated of an output, beside a fit that ignored it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ddeepc.identification.knowledge import Known
from ddeepc.identification.linear import Arimax
from ddeepc.identification.responses import Response
from ddeepc.phrases import duration, figure
from ddeepc.signals.log import Array, Log, longest_experiment

# A precise log refutes every round figure. Only these differences would matter to a controller.
_SLIGHT = 0.1  # of an output's largest response
_LATE_ROWS, _LATE_SHARE = 3, 0.3
_CLEAR = 0.05  # the `doubt` of a response whose timing can be believed


class Unaided(NamedTuple):
    """One output's fit without any knowledge. `units` are those of each input's gain."""

    log: Log
    output: int
    model: Arimax
    responses: Sequence[Response]
    units: Array
    would_show: Callable[[int, Known], bool]
    """Says whether the log would have shown an input's path, had it the least known gain."""

    def adjusted(self, known: Known) -> Known:
        """Return `known` so that a fit cannot meet it by a slow tail, which no loop would feel."""
        gains, lags = known.gains.copy(), longest_experiment(self.log) / 4
        outside = [path for path in self.responses if self._is_outside(path, known, False)]
        if outside and not known.integrates and math.isfinite(self._settling):
            known, lags = known._replace(integrates=False), min(self._settling / 2 + 3, lags)
        shown = {path.input: path for path in self.responses}
        for i in np.flatnonzero((known.least > 0) & np.isfinite(gains).all(axis=1)):
            path, inner = shown.get(int(i)), int(known.signs[i] < 0)
            # Too small a gain costs margin. So where the log is no help, the middle is the least.
            if not path or (
                self._is_outside(path, known)
                and known.signs[i] * path.gain < known.least[i] * self.units[i]
            ):
                gains[i, inner] = known.signs[i] * np.sqrt(gains[i].prod())
        return known._replace(gains=gains, lags=lags)

    def contradictions(self, known: Known) -> Iterator[str]:
        log, shown = self.log, {path.input: path for path in self.responses}
        name, period = log.outputs[self.output], log.period
        clear = [path for path in self.responses if path.doubt < _CLEAR]
        narrow = any(abs(np.ptp(path.interval) / path.gain) < 0.5 for path in clear)
        if known.integrates and narrow and self._settling < longest_experiment(log) / 5:
            after = duration(self._settling * period)
            yield f"{name} is stated to integrate, but in the log it settles after about {after}."
        elif known.integrates is False and narrow and self._ramps:
            yield (
                f"{name} is stated to settle, or has a final gain, but in the log it integrates. "
                "For the bounds of a slope, state that too."
            )
        for i, cause in enumerate(log.inputs):
            ends = known.gains[i] * self.units[i] / (period if known.integrates else 1)
            said = f"The gain from {cause} to {name} is stated as {_range(*ends)}, but the log"
            if not (path := shown.get(i)):
                if known.least[i] and self.would_show(i, known):
                    yield f"{said} shows no response."
                continue
            if self._is_outside(path, known):
                slope = math.isinf(path.settling)
                gain = figure(path.gain / (period if slope else 1), 2)
                yield f"{said} shows {'a slope of ' * slope}about {gain}."
            (low, high), room = known.dead_times[i], _LATE_ROWS + _LATE_SHARE * path.dead_time
            if path in clear and not low - room <= path.dead_time <= high + room:
                yield (
                    f"The dead time from {cause} to {name} is stated as "
                    f"{_range(low * period, high * period)}, but the log shows about "
                    f"{figure(path.dead_time * period, 2)}."
                )

    @property
    def _settling(self) -> float:
        return max((path.settling - path.dead_time for path in self.responses), default=math.inf)

    @property
    def _ramps(self) -> bool:
        """Whether the output keeps its slope for a quarter of the log."""
        rows = longest_experiment(self.log) // 4
        slopes = np.abs(np.diff(self.model.steps(rows))).max(axis=0)
        return bool(slopes[-1] > 0.5 * slopes.max())

    def _is_outside(self, path: Response, known: Known, clearly: bool = True) -> bool:
        low, high = known.gains[path.input] * self.units[path.input]
        if math.isinf(path.settling) != bool(known.integrates):
            # A slope and a final change have only their sign in common.
            low, high = -math.inf if low < 0 else 0, math.inf if high > 0 else 0
        if not clearly:
            return not low <= path.gain <= high
        slight = abs(path.size) < _SLIGHT * max(abs(each.size) for each in self.responses)
        ends = path.interval
        return (ends[1] < low or ends[0] > high) and not (slight and low <= 0 <= high)


def _range(low: float, high: float) -> str:
    if math.isinf(low) or math.isinf(high):
        return f"at most {high:g}" if math.isinf(low) else f"at least {low:g}"
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
