"""What a controller is to do, as `fit`, the commands' flags and a plant's description state it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddeepc.control.spec import Limits
from ddeepc.control.sums import require_feasible, stated_sums, sum_table
from ddeepc.errors import DeePCError
from ddeepc.signals.columns import by_name, per_column
from ddeepc.signals.intervals import interval, rates
from ddeepc.signals.log import Array, Log


class Columns(NamedTuple):
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()


class Option(NamedTuple):
    columns: str
    """"inputs", "outputs", "both", or "signals", which are those and the disturbances."""
    meaning: str
    absent: float | None = None
    """What stands for a column that is not named; None if each has a (low, high) or a label."""
    default_only: bool = False
    """Whether only deep_rollout takes it."""

    def names(self, columns: Columns | Log) -> tuple[str, ...]:
        both = *columns.inputs, *columns.outputs
        others = both + tuple(columns.disturbances) * (self.columns == "signals")
        return getattr(columns, self.columns, others)


OPTIONS = {
    "u_limits": Option("inputs", "[low, high], which always hold"),
    "y_limits": Option("outputs", "[low, high], kept as far as the inputs allow"),
    "rate_limits": Option("inputs", "the largest change in one period", np.inf),
    "output_weights": Option("outputs", "how much an error counts; 0 for only a range", 1.0),
    "acceptable_errors": Option("outputs", "errors that would be equally bad", np.nan),
    "upsets": Option("outputs", "how far an upset would take it without control", np.nan, True),
    "input_targets": Option("inputs", "where it should rest if it is spare", np.nan, True),
    "working_ranges": Option("inputs", "[low, high], left only as far as needed", None, True),
    "move_suppression": Option("inputs", "makes its moves so many times smaller", 1.0, True),
    "least_on": Option("inputs", "makes it a relay, which stays on for so long", np.nan, True),
    "least_off": Option("inputs", "and which stays off for so long", np.nan, True),
    "ranks": Option("outputs", "whose limits give way last: 1 before 2", np.nan, True),
    "prices": Option("both", "the cost of one unit, which spare inputs lower", 0.0, True),
    "labels": Option("signals", "{name: ..., unit: ...}, for reports and the page"),
}
SUMS = "sum_limits", "a list of [{input: weight, ...}, low, high], which always hold"
KEYS = *OPTIONS, SUMS[0]
_MOST_SUPPRESSION = 100


@dataclass(frozen=True)
class Goals:
    """Each of the `KEYS`, by column and in the plant's units. A range is [lows, highs]."""

    columns: Columns
    u_limits: Array
    y_limits: Array
    rate_limits: Array
    output_weights: Array
    acceptable_errors: Array
    upsets: Array
    input_targets: Array
    working_ranges: Array
    move_suppression: Array
    least_on: Array
    least_off: Array
    ranks: Array
    prices: Array
    labels: tuple[dict[str, str], ...]
    sum_limits: Array
    """As `Limits.sums`."""

    @classmethod
    def of(cls, plant: Columns | Log, given: Mapping[str, Any], default: bool = True) -> "Goals":
        """Check what is `given`. `default` says whether it is for deep_rollout."""
        goals = cls.read(plant, given)
        if isinstance(plant, Log):  # unless they are stated, a relay's values are those in its log
            logged, open_ends = np.array([plant.u.min(0), plant.u.max(0)]), np.isinf(goals.u_limits)
            np.copyto(goals.u_limits, logged, where=open_ends & goals._switched)
        goals._check(given, default, getattr(plant, "u", None))
        return goals

    @classmethod
    def read(cls, plant: Columns | Log, given: Mapping[str, Any]) -> "Goals":
        """Take each option by itself, whether or not they make sense together."""
        found: dict[str, Any] = {"sum_limits": sum_table(given.get("sum_limits"), plant.inputs)}
        for key, option in OPTIONS.items():
            names, value = option.names(plant), given.get(key)
            if key == "labels":
                found[key] = _labels(value, names)
            elif option.absent is None:
                logged = getattr(plant, "u" if option.columns == "inputs" else "y", None)
                found[key] = np.array(interval(key, value, names, logged))
            elif key == "rate_limits":
                found[key] = rates(value, names)
            elif np.isnan(option.absent):
                found[key] = _optional(key, value, names)
            else:
                found[key] = per_column(key, value, names, option.absent)
        return cls(Columns(plant.inputs, plant.outputs, plant.disturbances), **found)

    @property
    def bounds(self) -> dict[str, Any]:
        """The limits as `diagnose` takes them."""
        return {key: getattr(self, key) for key in ("u_limits", "y_limits", "sum_limits")}

    @property
    def limits(self) -> Limits:
        skipped = np.zeros(len(self.columns.outputs))
        ranks = self.ranks if np.isfinite(self.ranks).any() else np.zeros(0)
        ends = self.u_limits[0], self.u_limits[1], self.y_limits[0], self.y_limits[1]
        return Limits(*ends, self.rate_limits, skipped, self.sum_limits, ranks)

    @property
    def _switched(self) -> Any:
        return ~np.isnan(np.fmax(self.least_on, self.least_off))

    @property
    def relays(self) -> Array:
        """As `Spec.relays`."""
        times = np.nan_to_num([self.least_on, self.least_off])
        return np.asarray(
            np.vstack([np.arange(times.shape[1]), times, self.u_limits]).T[self._switched]
        )

    def weights(self, spans: Array) -> Array:
        """Return the weights of the squared errors, once those are scaled by these `spans`."""
        return np.asarray(self.output_weights / relative(self.acceptable_errors / spans) ** 2)

    def options(self) -> dict[str, Any]:
        """Return them as arguments of `ddeepc.fit`."""
        found = {key: by_column(key, getattr(self, key), self.columns) for key in OPTIONS}
        return found | {"sum_limits": stated_sums(self.sum_limits, self.columns.inputs)}

    def stated(self, names: Columns | None = None) -> dict[str, Any]:
        """Return what differs from the defaults, by option and column, as YAML can hold it."""
        found: dict[str, Any] = {}
        for key, option in OPTIONS.items():
            values = getattr(self, key)
            entries = values if key == "labels" else [_plain(x, option.absent) for x in values.T]
            pairs = zip(option.names(names or self.columns), entries, strict=True)
            if own := {name: entry for name, entry in pairs if entry not in (None, {})}:
                found[key] = own
        if sums := stated_sums(self.sum_limits, (names or self.columns).inputs):
            found["sum_limits"] = [*map(list, sums)]
        return found

    def _check(self, given: Mapping[str, Any], default: bool, logged: Array | None) -> None:
        def require(key: str, condition: Any, words: str) -> None:
            if not np.all(condition):
                raise DeePCError(f"{key} is {given.get(key)!r}. {words}")

        weights, (low, high) = self.output_weights, self.u_limits
        zero = "0 leaves an output only its limits" if default else "only deep_rollout takes 0"
        require(
            "output_weights",
            np.isfinite(weights) & (weights >= 0 if default else weights > 0),
            f"Give numbers above zero; a small one makes an output matter little, and {zero}.",
        )
        limited = np.isfinite(self.y_limits[0]) | np.isfinite(self.y_limits[1])
        require(
            "output_weights",
            weights.any() or limited.any() or self.prices.any(),
            "That leaves nothing to control. Give an output a weight above zero, or y_limits.",
        )
        require("prices", np.isfinite(self.prices), "Give finite numbers.")
        ranked = ~np.isnan(self.ranks)
        require("ranks", self.ranks[ranked] >= 1, "Give numbers from 1 up; 1 gives way last.")
        require("ranks", limited[ranked], "A rank belongs to a limit. Give those outputs y_limits.")
        require_feasible(self.limits, self.columns.inputs)
        summed = self.sum_limits[:, :-2].any(axis=0) if len(self.sum_limits) else False
        for key in "least_on", "least_off":
            require(key, ~(getattr(self, key) < 0), "Give times of 0 or more.")
            require(
                key,
                np.isnan(getattr(self, key)) | ~(np.isfinite(self.rate_limits) | summed),
                "A relay cannot keep a rate limit, or a limit on a sum. Leave one of the two out.",
            )
        for key in "acceptable_errors", "upsets":
            require(key, ~(getattr(self, key) <= 0), "Give sizes above zero.")
        require(
            "acceptable_errors",
            np.isnan(self.acceptable_errors) | (weights > 0),
            "An output with a weight of 0 has no set-point, and so no error. Keep one of the two.",
        )
        require(
            "move_suppression",
            (self.move_suppression >= 1) & (self.move_suppression <= _MOST_SUPPRESSION),
            f"Give factors from 1 to {_MOST_SUPPRESSION}. For larger moves, lower calm.",
        )
        ends = np.where(np.isfinite(self.working_ranges), self.working_ranges, self.u_limits)
        require("working_ranges", (ends >= low) & (ends <= high), "Keep them within u_limits.")
        if logged is not None:
            far = np.abs(self.input_targets - logged.mean(axis=0)) > 1e3 * np.ptp(logged, axis=0)
            each = f"or NaN, for each of {', '.join(self.columns.inputs)}."
            require("input_targets", ~far, f"Give a number near its logged values, {each}")
        for key in self.stated():
            if not default and (key not in OPTIONS or OPTIONS[key].default_only):
                raise DeePCError(f"Only deep_rollout takes {key}. Leave them out, or fit that.")


def by_column(key: str, values: Any, plant: Columns | Log) -> Any:
    """Name a range's columns, since two pairs for two columns could be read either way."""
    if OPTIONS[key].absent is not None or key == "labels":
        return values
    return dict(zip(OPTIONS[key].names(plant), zip(*values, strict=True), strict=True))


def relative(sizes: Array) -> Array:
    """Return sizes over their geometric mean, with 1 for each that is NaN."""
    logs = np.log(sizes[stated := ~np.isnan(sizes)])
    return np.where(stated, sizes / np.exp(logs.sum() / max(len(logs), 1)), 1.0)


def _optional(key: str, given: Any, names: Sequence[str]) -> Array:
    entries = by_name(key, given, names, partial=True)
    try:
        values = np.array(given if entries is None else entries, dtype=float)
        if not np.isinf(values).any():
            return np.broadcast_to(values, len(names)).copy()
    except (TypeError, ValueError):
        pass
    raise DeePCError(f"{key} is {given!r}. Give a number, or NaN, for each of {', '.join(names)}.")


def _labels(given: Any, names: Sequence[str]) -> tuple[dict[str, str], ...]:
    entries = by_name("labels", given, names, partial=True) or given or [None] * len(names)
    if isinstance(entries, list | tuple) and len(entries) == len(names):
        found = [{"name": each} if isinstance(each, str) else each or {} for each in entries]
        if all(isinstance(each, Mapping) and each.keys() <= {"name", "unit"} for each in found):
            return tuple({k: str(text) for k, text in each.items() if text} for each in found)
    example = {names[0]: {"name": "Feed", "unit": "t/h"}}
    raise DeePCError(f"labels is {given!r}. Give a name and a unit by column, as in {example}.")


def _plain(value: Array, absent: float | None) -> Any:
    if value.ndim:
        ends = [end if np.isfinite(end) else None for end in value.tolist()]
        return None if ends == [None, None] else ends
    return None if value == absent or np.isnan(value) else float(value)
