"""A valve that sticks: it follows its command only once that is a dead band's half away.

Under a controller's smooth moves a linear fit takes that for dead time and a smaller gain. So the
plant is fitted to the valve's position, where a dead band makes the log clearly more probable.
"""

import numpy as np

from ddeepc.identification.arimax import score_with_input
from ddeepc.identification.regression import Regression
from ddeepc.signals.log import Array, Log, changed

_BANDS = np.geomspace(0.02, 0.3, 9)  # whole widths, as shares of an input's logged range
# In twice the log probability. Rounding and compression alone stay below it in
# benchmarks/verdicts.py.
_EVIDENCE = 20.0
_SHARP, _FEW = 0.2, 6  # so many moves of this share of the range show a plant through any such band


def is_smooth(log: Log) -> Array:
    """Say of each input whether it moves, but hardly ever sharply."""
    largest = np.sort(np.abs(np.diff(log.u, axis=0)), axis=0)[-_FEW:][0]
    return np.asarray((largest > 0) & (largest < _SHARP * np.ptp(log.u, axis=0)))


def dead_bands(fits: list[Regression], settable: int) -> Array:
    """Return each scaled input's dead band, or 0. It is sought in the output that shows it best."""
    log = fits[0].signals.data.log
    bands = np.zeros(len(log.inputs))
    for i in np.flatnonzero(is_smooth(log)[:settable]):
        fit = max(fits, key=lambda each: each.paths[i].size)
        tried = np.r_[0, _BANDS]
        positions = _positions(np.repeat(log.u[:, [i]], len(tried), axis=1), tried, log.starts)
        scores = np.array([score_with_input(fit, int(i), each) for each in positions.T])
        bands[i] = tried[np.argmin(scores + _EVIDENCE * (tried > 0))]
    return bands


def at_the_valves(log: Log, bands: Array) -> Log:
    """Return the log with each valve's position in place of its command."""
    return changed(log, u=_positions(log.u, bands, log.starts))


def _positions(u: Array, bands: Array, starts: tuple[int, ...]) -> Array:
    low, high, positions = u - bands / 2, u + bands / 2, u.copy()
    for k in np.setdiff1d(np.arange(len(u)), starts):
        np.minimum(np.maximum(positions[k - 1], low[k]), high[k], out=positions[k])
    return positions
