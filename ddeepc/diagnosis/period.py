"""The period at which to control a plant."""

import math
from contextlib import suppress

import numpy as np
from scipy.signal import correlate

from ddeepc.diagnosis.inputs import still_columns
from ddeepc.errors import DeePCError
from ddeepc.identification.identify import causes_in, rough_responses
from ddeepc.identification.responses import Response, main_responses
from ddeepc.phrases import rounded
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.log import Log
from ddeepc.signals.rare import filled
from ddeepc.signals.reading.reader import Recording
from ddeepc.signals.resampling import resample

SAMPLES_TO_SETTLE, MOST_TO_SETTLE = 45, 300
_ROOMY = 1000  # rows, below which a longer period would save no work and only slow the loop
# Averaging a closed loop mixes the controller's answers into the plant's, and the new controller
# has to keep up with the old one. So such a log keeps this many times more of its rows.
_UNDER_FEEDBACK = 4
_FEWEST_ROWS, _ROWS_AN_INPUT = 250, 75
_CLOCK = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200)


def at_working_period(recording: Recording, period: float | None) -> tuple[Log, Log]:
    """Return the log at the given or else the proposed period, and as it was recorded; filled."""
    if not recording.timed:
        # Nothing tells how long a row is, so a controller for any other period would mislead.
        log = filled(recording.at(period))
        return log, log
    if period is None:
        recorded = filled(recording.at(None))
        return filled(resample(recorded, propose_period(recorded))), recorded
    log = filled(recording.at(period))
    # Files at different rates may be too short for the slowest one's.
    with suppress(DeePCError):
        return log, filled(recording.at(None))
    return log, log


def rows_wanted(log: Log) -> int:
    return _ROWS_AN_INPUT * (1 + len(log.inputs))


def propose_period(
    log: Log, responses: list[Response] | None = None, feedback: bool | None = None
) -> float:
    """Return a round period that is short enough for upsets, as a rule 45 to 300 a settling time.

    It is never finer than the log's, and leaves enough rows, and enough of the inputs' movement,
    to learn from. `responses` and `feedback` spare finding them again.
    """
    log = filled(log)
    fewest = max(_FEWEST_ROWS, rows_wanted(log) + len(log.starts))
    if len(log) < 2 * fewest or any(still_columns(log)):
        return log.period
    paths = main_responses(rough_responses(log) if responses is None else responses)
    if paths and all(path.prompt for path in paths):
        return log.period
    coarse, ratio, found = log, 1, paths
    # A slow response or a long delay shows only in a coarser log, so look at least once.
    while (coarse is log or _too_slow(found)) and len(coarse) >= 2000 and _hold(coarse) >= 24:
        coarse = filled(resample(coarse, 4 * coarse.period))
        if any(still_columns(coarse)):
            break
        found = main_responses(rough_responses(coarse))
        settles = bool(found) and all(math.isfinite(path.settling) for path in found)
        if not paths or (settles and (_too_slow(paths) or any(p.dead_time > 15 for p in found))):
            paths, ratio = found, round(coarse.period / log.period)
    if not paths:
        return log.period

    hold = _hold(coarse) * coarse.period / log.period
    settling = ratio * max(path.settling for path in paths)
    if math.isfinite(settling):
        # An upset goes unanswered for a dead time and a period or two. The quickest path counts.
        quickest = ratio * min(path.dead_time / 3 + path.rise / 25 for path in paths)
        wanted = min(settling / SAMPLES_TO_SETTLE, max(quickest, settling / MOST_TO_SETTLE))
    else:
        wanted = hold / 20
    wanted = min(wanted, len(log) / _ROOMY)
    if wanted > 1 and (causes_in(log).feedback if feedback is None else feedback):
        wanted /= _UNDER_FEEDBACK
    wanted = max(wanted, ratio * max(path.dead_time for path in paths) / 30)
    # An input that moves faster than that loses nothing that so slow a plant would answer.
    busiest = max(hold / 2, settling / 60 if math.isfinite(settling) else 0)
    most = min(busiest, len(log) / fewest, len(log) / len(log.starts) / 40)
    return round_multiple(log.period, wanted, most)


def faster(period: float) -> float:
    """Return a round period for a plant that settles within a row or two of this one."""
    tenth = period / 10
    return max((each for each in _CLOCK if each <= tenth), default=rounded(tenth, 1))


def _too_slow(paths: list[Response]) -> bool:
    return not paths or any(path.settling > 150 or path.dead_time > 60 for path in paths)


def _hold(log: Log) -> float:
    """Return the rows for which the busiest input keeps a level, from its autocorrelation."""
    holds = []
    for column in excerpt(log, 100_000, 100_000).u.T:
        centred = column - column.mean()
        alike = correlate(centred, centred, method="fft")[len(column) - 1 :]
        holds.append(2 * int(np.argmax(alike <= 0.5 * alike[0])))
    return min(holds)


def round_multiple(period: float, wanted: float, most: float) -> float:
    """Return about `wanted` and at most `most` times `period`: a round number if one is near."""
    wanted = min(wanted, most)
    if wanted < 1.6:
        return period
    decade = math.floor(math.log10(period * wanted))
    round_numbers = [float(f"{digit}e{decade}") for digit in (0.5, 1, 2, 5, 10)]
    if 1 <= period * wanted <= _CLOCK[-1]:
        round_numbers = [float(value) for value in _CLOCK]
    near = [
        value
        for value in round_numbers
        if 0.65 * wanted <= value / period <= min(1.5 * wanted, most)
        and abs(value / period / max(1, round(value / period)) - 1) < 0.02
    ]
    whole = float(f"{period * min(round(wanted), int(most)):.6g}")
    return min(near, key=lambda value: abs(math.log(value / period / wanted)), default=whole)
