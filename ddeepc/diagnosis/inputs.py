"""What the inputs' movement allows to be learned."""

from collections.abc import Iterator

import numpy as np

from ddeepc.diagnosis.findings import Finding
from ddeepc.identification.backlash import is_smooth
from ddeepc.identification.causality import residual
from ddeepc.phrases import counted
from ddeepc.signals.hankel import excitation_rank, windows
from ddeepc.signals.log import Array, Log, longest_experiment

FEWEST_MOVES = 6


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


def is_on_off(column: Array) -> bool:
    return bool(np.mean((column == column.min()) | (column == column.max())) > 0.95)


def blurred(log: Log) -> list[str]:
    """Return the outputs that were stored too coarsely for the inputs' smooth moves.

    Compression and rounding then pass for quick responses of the plant, or hide its dead time.
    """
    if len(log) <= FEWEST_MOVES:
        return []
    straight = np.mean(np.abs(np.diff(log.y, 2, axis=0)) <= 1e-9 * np.ptp(log.y, axis=0), axis=0)
    return [log.outputs[j] for j in np.flatnonzero(straight > 0.3)] if is_smooth(log).all() else []


def on_off(log: Log) -> Iterator[Finding]:
    """Find inputs that may be relays. A step test or a binary test signal looks the same."""
    for name, column in zip(log.inputs, log.u.T, strict=True):
        low, high = column.min(), column.max()
        if is_on_off(column) and low == 0 and high in (1, 100):
            yield Finding(
                "on_off",
                "note",
                f"{name} is only ever 0 or {high:g}, and the controller commands duty cycles in "
                "between. If it is a relay, state its least on and off times with --relay, so that "
                "the live loop and the exports switch it.",
            )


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
    if step_test or longest_experiment(log) <= order + 1:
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


def _is_one_wave(changes: Array) -> bool:
    strengths = np.linalg.svd(changes, compute_uv=False)
    return len(strengths) > 4 and bool(strengths[4] < 0.01 * strengths[0])
