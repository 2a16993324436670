"""What the inputs' movement allows to be learned."""

from collections.abc import Iterator

import numpy as np

from ddeepc.diagnosis.findings import Finding
from ddeepc.errors import counted
from ddeepc.identification.causality import advanced, residual
from ddeepc.identification.identify import shows_own_row
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.hankel import excitation_rank, windows
from ddeepc.signals.log import Array, Log, disturbances_as_inputs

FEWEST_MOVES = 6
_FEEDBACK_LAGS = 6


def still_columns(log: Log) -> Iterator[Finding]:
    """Find the columns that never change within an experiment."""
    for code, (values, names, advice) in {
        "input_never_moves": (
            log.u,
            log.inputs,
            "never moves, so its effect cannot be learned. "
            + ("Leave it out, or run" if log.inputs[1:] else "Run")
            + " an experiment in which it moves, and start the log before its first step.",
        ),
        "disturbance_never_moves": (
            log.d,
            log.disturbances,
            "never changes, so its effect cannot be learned. Leave it out.",
        ),
        "output_never_moves": (
            log.y,
            log.outputs,
            "never changes. Check its sensor and that it is the right column, "
            "or move the inputs further.",
        ),
    }.items():
        for name in _still(values, names, log) if names else ():
            yield Finding(code, "hopeless", f"{name} {advice}")


def count_moves(column: Array) -> int:
    """Count an input's departures from its last level by a tenth of its range, up to enough."""
    step, level, count = 0.1 * np.ptp(column), column[0], 0
    for value in column[np.flatnonzero(np.diff(column)) + 1]:
        if abs(value - level) > step:
            level, count = value, count + 1
            if count == FEWEST_MOVES:
                break
    return count


def few_moves(log: Log) -> Iterator[Finding]:
    for name, count in zip(log.inputs, map(count_moves, log.u.T), strict=True):
        if count < FEWEST_MOVES:
            yield Finding(
                "few_moves",
                "doubtful",
                f"{name} moves only {counted(count, 'time')}, too seldom to tell its effect from "
                "a disturbance. Move it some twenty times.",
            )


def following_disturbances(log: Log) -> Iterator[Finding]:
    """Find inputs that were set from a measured disturbance, as heating is from the weather."""
    for name, column in zip(log.inputs, log.u.T, strict=True) if log.disturbances else ():
        own = residual(log.d, column).var() / column.var()
        if own < 0.1:
            yield Finding(
                "input_follows_disturbance",
                "hopeless" if own < 0.005 else "doubtful",
                f"{name} follows {', '.join(log.disturbances)} ({1 - own:.0%} of its movement), so "
                f"their effects are hard or impossible to tell apart. "
                f"Add steps of its own to {name}.",
            )


def excitation(log: Log, order: int, feedback: bool, step_test: bool) -> Iterator[Finding]:
    """Find inputs that move too smoothly or in step. A step test is left to `few_moves`."""
    together = list(_together(log, feedback))
    yield from together
    if step_test or np.diff([*log.starts, len(log)]).max() <= order + 1:
        return
    changes = np.diff(windows(log, order + 1, 5000)[0], axis=1)
    smooth = [name for i, name in enumerate(log.inputs) if _is_one_wave(changes[:, :, i])]
    for name in smooth:
        yield Finding(
            "too_smooth",
            "doubtful",
            f"{name} moves like a ramp or one or two sine waves, which shows the plant at those "
            "speeds only. Move it in steps of varied length.",
        )
    rank, needed = excitation_rank(log, order), order * len(log.inputs)
    if rank < needed and not together and not smooth:
        yield Finding(
            "not_exciting",
            "doubtful",
            f"The inputs are not persistently exciting of order {order} (rank {rank} of {needed}): "
            "they repeat a pattern or follow each other. Move each at random.",
        )


def causes(log: Log, same_row: bool) -> Iterator[Finding]:
    """Find inputs whose moves the outputs foretell, and tell a controller from a prompt output.

    `same_row` is the model's, which may be of a longer period than `log`, and so not see it.
    """
    found = list(_feedback(log))
    if same_row or (found and shows_own_row(log)):
        found = list(_feedback(advanced(log)))
        yield Finding(
            "same_row",
            "note",
            "The outputs already show the inputs of their own row. The model allows for that, and "
            "the controller expects to read the outputs before it sets the inputs.",
        )
    yield from found


def _feedback(log: Log) -> Iterator[Finding]:
    log = excerpt(log, 20_000, 5000)
    n = _FEEDBACK_LAGS
    if np.diff([*log.starts, len(log)]).max() <= n + 1:
        return
    u, y = windows(disturbances_as_inputs(log), n + 1)
    past, seen = u[:, :-1].reshape(len(u), -1), y.reshape(len(y), -1)
    if len(u) < 4 * (past.shape[1] + seen.shape[1]):
        return
    both = np.hstack([past, seen])
    for i, name in enumerate(log.inputs):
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
        if foretold < 0.2 + chance and not _switched(move, u[:, -2, i], y[:, -1]):
            continue
        if nothing_else and residual(past, move).var() > 0.1 * move.var():
            yield Finding(
                "closed_loop",
                "hopeless",
                f"{name} does nothing but follow the outputs, so the log shows a controller and "
                "not the plant. Put the loop in manual, or step its set-point. (Or is it an "
                "output, given as an input?)",
            )
        else:
            yield Finding(
                "closed_loop",
                "note",
                f"{name} reacts to the outputs, as if a controller or an operator was at work. "
                "The model allows for that, and learns from the moves that had other causes.",
            )


def _still(values: Array, names: tuple[str, ...], log: Log) -> list[str]:
    change = np.maximum.reduceat(values, log.starts) - np.minimum.reduceat(values, log.starts)
    # Averaging a constant leaves rounding errors.
    still = change.max(axis=0) <= 1e-10 * np.abs(values[0])
    return [name for name, is_still in zip(names, still, strict=True) if is_still]


def _together(log: Log, feedback: bool) -> Iterator[Finding]:
    if len(log.inputs) == 1:
        return
    own = np.array(
        [residual(np.delete(log.u, i, axis=1), x).var() / x.var() for i, x in enumerate(log.u.T)]
    )
    if own.min() < 0.1:
        tied = own < max(0.2 if own.min() > 0.005 else 0.05, 2 * own.min())
        names = ", ".join(name for name, is_tied in zip(log.inputs, tied, strict=True) if is_tied)
        yield Finding(
            "inputs_move_together",
            # Loops move coupled inputs together. What that leaves open shows in the model.
            "hopeless" if own.min() < 0.005 else "note" if feedback else "doubtful",
            f"{names} move together ({1 - own.min():.0%} of one's movement follows from the "
            "others), so their effects are hard or impossible to tell apart. "
            "Run a test in which each gets steps of its own. Do not just leave one out, as the "
            "other would get the credit for its effect. One that is not yours to set belongs "
            "under --disturbances.",
        )


def _switched(move: Array, before: Array, y: Array) -> bool:
    """Say whether an on-off input goes on at a threshold of an output, and not by the clock."""
    off = before == before.min()
    rises = move[off] > 0
    count, waits = rises.sum(), np.diff(np.flatnonzero(rises))
    two_levels = np.mean(off | (before == before.max())) > 0.95
    if not two_levels or count < 10 or np.ptp(waits) <= 1:
        return False
    ranked = rises[np.argsort(y[off], axis=0)]
    hits = max(ranked[:count].mean(axis=0).max(), ranked[-count:].mean(axis=0).max())
    return bool(1 - hits < 0.35 * (1 - rises.mean()))


def _is_one_wave(changes: Array) -> bool:
    strengths = np.linalg.svd(changes, compute_uv=False)
    return len(strengths) > 4 and bool(strengths[4] < 0.01 * strengths[0])
