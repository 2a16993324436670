"""Whether a controller moved the inputs during the log, and whether anything excited its loop."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import correlate, lfilter

from ddeepc.diagnosis.findings import Finding, Severity
from ddeepc.diagnosis.inputs import FEWEST_MOVES, is_on_off
from ddeepc.identification.causality import advanced, residual
from ddeepc.identification.identify import causes_in
from ddeepc.identification.model import Model
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.hankel import window_starts, windows
from ddeepc.signals.log import Array, Log, disturbances_as_inputs, longest_experiment

_LAGS = 6
# Bounds on `_excitement`, which is near 0.8 for a loop whose set-point is stepped. The last holds
# where something else points the same way. All were chosen on benchmarks/verdicts.py.
_AT_REST, _WEAK, _SUSPECT = 0.25, 0.45, 0.62
_BY_HAND = 0.1  # a loop that was in manual for this share of the log was excited there


def loops(log: Log, model: Model) -> Iterator[Finding]:
    """Find the inputs that a controller moved, and tell a controller from a prompt output.

    The `model` may be of a longer period than `log`, and so not see what happens within a row.
    """
    log = excerpt(log, 20_000, 5000)
    reactions = _reactions(log)
    if model.same_row or (reactions and causes_in(log).same_row):
        reactions = _reactions(advanced(log))
        yield Finding(
            "same_row",
            "note",
            "The outputs already show the inputs of their own row. The model allows for that, and "
            "the controller expects to read the outputs before it sets the inputs.",
        )
    for i, name in enumerate(log.inputs):
        mode = log.automatic.get(name)
        if reactions.get(i):
            yield Finding(
                "closed_loop",
                "hopeless",
                f"{name} does nothing but follow the outputs, so the log shows a controller and "
                "not the plant. Put the loop in manual, or step its set-point. (Or is it an "
                "output, given as an input?)",
            )
            continue
        seen = i in reactions or (mode is not None and mode.mean() > _BY_HAND)
        closed = (seen or model.feedback) if mode is None else mode.mean() > 1 - _BY_HAND
        # A relay's own swings excite its loop.
        if closed and not is_on_off(log.u[:, i]) and (rest := _at_rest(log, i, model)):
            yield rest
        elif seen:
            how = "reacts to the outputs, as if a controller or an operator was at work"
            how = how if mode is None or not mode.any() else f"was in automatic {_for(mode)}"
            yield Finding(
                "closed_loop",
                "note",
                f"{name} {how}. The model allows for that, and learns from the moves that had "
                "other causes.",
            )


def _for(mode: Array) -> str:
    return "throughout" if mode.all() else f"for {mode.mean():.0%} of the log"


def _at_rest(log: Log, i: int, model: Model) -> Finding | None:
    """Find an output that input i only held at one set-point. Such a log shows the controller."""
    explained = model.held_out.explained if model.held_out else np.ones(len(log.outputs))
    held: list[tuple[float, int, bool]] = []
    for j, name in enumerate(log.outputs):
        wanted = log.set_points.get(name)
        if wanted is not None and wanted.std() > _WEAK * log.y[:, j].std():
            continue
        fixed = wanted is not None and np.ptp(wanted) <= 1e-3 * log.y[:, j].std()
        own, without = _excitement(log, i, j)
        if own < (_SUSPECT if fixed or explained[j] < 0.05 else _WEAK):
            held.append((own / without, j, fixed or (own < _AT_REST and explained[j] < 0.9)))
    # Among several outputs, one may be held by a loop that is none of these inputs.
    if not held or (len(held) < len(log.outputs) and min(held)[0] > 0.5):
        return None
    _, j, sure = min(held)
    output, name = log.outputs[j], log.inputs[i]
    severity: Severity = "hopeless" if sure else "doubtful"
    return Finding(
        "closed_loop",
        severity,
        f"{name} {'only holds' if sure else 'seems to do little but hold'} {output} at one "
        "set-point, so the log shows a controller and not the plant. Put the loop in manual, or "
        f"step its set-point some twenty times, by more than {output}'s usual swings."
        + (output not in log.set_points)
        * " If it was stepped, name its column with --set-point.",
    )


def _excitement(log: Log, i: int, j: int) -> tuple[float, float]:
    """Return how far output j goes to new levels, beyond what a PI on input i would leave of it.

    Over any stretch, a PI's mean error follows from the changes of its input and output. The rest
    of the output's mean is the set-point's doing. That is taken relative to what an output of this
    spread and memory would show if nothing held it. The second figure does without the input.
    """
    u, y = log.u[:, i], log.y[:, j] - log.y[:, j].mean()
    longest = longest_experiment(log)
    alike = correlate(y, y, method="fft")[len(y) - 1 :] / (y @ y)
    memory = 2 * alike[: np.argmax(alike < 0.05)].sum() - 1
    # A stretch of many memories would average a periodic test away.
    rows = int(min(max(1.5 * memory, 16), max(len(y) // 20, 8), longest // 2))
    first, total = window_starts(log, rows + 1), np.r_[0, y.cumsum()]
    means = (total[first + rows] - total[first]) / rows
    changes = np.column_stack([x[first + rows] - x[first] for x in (y, u)])
    usual = y.std() * np.sqrt(np.clip(memory / rows, 1 / rows, 1))
    # A PI's two gains have one sign. The other sign is a plant's own lag.
    lags = np.linalg.lstsq(changes - changes.mean(axis=0), means - means.mean())[0][0] > 0
    parts = changes[:, int(lags) :], changes[:, :1]
    own, without = (residual(x, means).std() / usual + 1e-9 for x in parts)
    return float(own), float(without)


def _reactions(log: Log) -> dict[int, bool]:
    """Return the inputs whose moves the outputs foretell, and whether they do nothing else."""
    found: dict[int, bool] = {}
    if longest_experiment(log) <= _LAGS + 1:
        return found
    u, y = windows(disturbances_as_inputs(log), _LAGS + 1)
    past, seen = u[:, :-1].reshape(len(u), -1), y.reshape(len(y), -1)
    if len(u) < 4 * (past.shape[1] + seen.shape[1]):
        return found
    both = np.hstack([past, seen])
    for i in range(len(log.inputs)):
        move = u[:, -1, i] - u[:, -2, i]
        if np.count_nonzero(move) < 20:
            continue
        rows = np.ones(len(move), dtype=bool)
        floor = 1e-8 * move.var()
        left = residual(both, move)
        # Set-point changes may be few and small, but they stand out.
        kicks = np.count_nonzero(np.abs(left) > 12 * np.median(np.abs(left)) + 1e-3 * move.std())
        nothing_else = left.var() < 0.01 * move.var() and kicks < FEWEST_MOVES
        if np.mean(move != 0) > 0.5:
            # Set-point changes kick a controller in ways that no output foretells.
            rows = np.abs(left) <= np.quantile(np.abs(left), 0.9)
            left = residual(both[rows], move[rows])
        without_outputs = residual(past[rows], move[rows])
        foretold = 1 - (left.var() + floor) / (without_outputs.var() + floor + 1e-300)
        chance = 4 * seen.shape[1] / rows.sum()
        if foretold >= 0.2 + chance or _switched(move, u[:, -2, i], y[:, -1]):
            lively = residual(past, move).var() > 0.1 * move.var()
            # Rare leaps of input and output together are a quick plant's, and not a controller's.
            leaps = np.abs(move).max() > max(0.5 * np.ptp(u[..., i]), 30 * np.median(np.abs(move)))
            follows = nothing_else and lively and not leaps
            found[i] = bool(follows and _is_filtered(log.u[:, i], log.y))
    return found


def _is_filtered(u: Array, y: Array) -> bool:
    """Say whether an input's level is a lag of the outputs, as under a controller with no integral.

    A set-point that enters through an integral alone does not show in single moves, but does here.
    """
    poles = 0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.98
    lags = np.hstack([lfilter([1 - pole], [1, -pole], y - y[0], axis=0) for pole in poles])
    settled = np.s_[len(u) // 10 :]
    return bool(residual(lags[settled], u[settled]).var() < 0.002 * u[settled].var())


def _switched(move: Array, before: Array, y: Array) -> bool:
    """Say whether an on-off input goes on at a threshold of an output, and not by the clock."""
    off = before == before.min()
    rises = move[off] > 0
    count, waits = rises.sum(), np.diff(np.flatnonzero(rises))
    if not is_on_off(before) or count < 10 or np.ptp(waits) <= 1:
        return False
    ranked = rises[np.argsort(y[off], axis=0)]
    hits = max(ranked[:count].mean(axis=0).max(), ranked[-count:].mean(axis=0).max())
    return bool(1 - hits < 0.35 * (1 - rises.mean()))
