"""The rules by which c/checks.c believes a reading: defaults from the log, or what users state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ddeepc.control.spec import Spec
from ddeepc.control.targets import NONE
from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array

# Logged ranges to either side. A quiet log is narrow, and a real upset must still fit.
_MARGIN = 10.0
# An output may change by twice what it was seen to, and always by this share of its range.
_LEAST_JUMP = 0.1


class Rule(NamedTuple):
    """In the plant's units, and in the order of c/checks.c."""

    low: float
    high: float
    jump: float
    """The largest change in one period that is believed at once."""
    stated: bool = False
    """Whether the range is the user's, which even a gradual change may not leave."""


def default_rules(spec: Spec) -> dict[str, Rule]:
    """Return the rule of each output, and then of each measured disturbance."""
    low, high = known_range(spec, _MARGIN)
    rules = np.c_[low, high, _largest_changes(spec)].tolist()
    # A measured load, such as a feed, may well step across all its range.
    ends = spec.d_scale.undo(np.array([[-_MARGIN], [1 + _MARGIN]]))
    rules += np.c_[ends.T, spec.d_scale.span].tolist()
    names = *spec.outputs, *spec.disturbances
    return {name: Rule(*rule) for name, rule in zip(names, rules, strict=True)}


def known_range(spec: Spec, margin: float) -> tuple[Array, Array]:
    """Return the outputs' logged ranges, `margin` times as much to each side, and their limits."""
    shares, limits = np.array([[-margin], [1 + margin]]), spec.limits
    ends = np.vstack(
        [spec.seen.undo(shares), spec.y_scale.undo(shares), limits.y_low, limits.y_high]
    )
    ends[np.abs(ends) >= NONE] = np.nan
    return np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)


def replaced(rules: Mapping[str, Rule], valid: Any, jumps: Any) -> dict[str, Rule]:
    """Return `rules` with the ranges in `valid` and the changes in `jumps`, both by name."""
    rules = dict(rules)
    for name, ends in _entries("valid", valid, rules):
        try:
            low, high = (
                side * np.inf if end is None else float(end)
                for side, end in zip((-1, 1), ends, strict=True)
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise DeePCError(f"valid for {name} is {ends!r}. Give (low, high) with low < high.")
        rules[name] = rules[name]._replace(low=low, high=high, stated=True)
    for name, jump in _entries("jumps", jumps, rules):
        if not (isinstance(jump, int | float | np.number) and jump > 0):
            raise DeePCError(f"jumps for {name} is {jump!r}. Give a change above 0, or inf.")
        rules[name] = rules[name]._replace(jump=float(jump))
    return rules


def _entries(argument: str, given: Any, rules: Mapping[str, Rule]) -> list[tuple[str, Any]]:
    if given is not None and not (isinstance(given, Mapping) and given.keys() <= rules.keys()):
        raise DeePCError(f"{argument} is {given!r}. Give a dict of some of {list(rules)}.")
    return list((given or {}).items())


def _largest_changes(spec: Spec) -> Array:
    changes = [_LEAST_JUMP * np.maximum(spec.seen.span, spec.y_scale.span)]
    changes.append(2 * np.abs(np.diff(spec.logged_windows()[1], axis=1)).max(axis=(0, 1)))
    if forecast := spec.forecast:  # the controller may move the inputs further than the log did
        limits = spec.u_scale.apply(np.array([spec.limits.u_low, spec.limits.u_high]))
        trusted = np.clip([forecast.trusted_low, forecast.trusted_high], *limits)
        reach = np.ptp(np.where(np.abs(trusted) < NONE, trusted, [[-1], [2]]), axis=0)
        pulses = np.abs(np.diff(forecast.steps, axis=0)).max(axis=0)
        changes.append(pulses @ np.r_[reach, np.ones(len(spec.disturbances))] * spec.y_scale.span)
    # A rare output is judged by its distance from the estimate, which knows of the inputs' moves.
    unforeseen = spec.estimator.quiet * spec.y_scale.span if spec.estimator else 0
    return np.where(spec.intervals > 1, np.maximum(changes[0], unforeseen), np.max(changes, axis=0))
