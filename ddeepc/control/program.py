"""A controller laid out for the kernel. The names are those of the structs in c/model.h."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.checks import default_rules
from ddeepc.control.estimator import estimator_tables, filter_matrix
from ddeepc.control.features import features_of, window_size
from ddeepc.control.incremental import in_differences
from ddeepc.control.predictive import (
    Rows,
    checked_rows,
    forecast_table,
    output_table,
    preview_table,
    slow_poles,
)
from ddeepc.control.reduction import Reduction, reduce
from ddeepc.control.spec import METHODS, Kind, Layer, Spec
from ddeepc.control.sums import Sums
from ddeepc.control.targets import NONE, aims, target_tables
from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array

LANES = 16
_COUNTERS = 24  # DD_STATUS to DD_UPDATES
# An output this share of the logged range beyond it is far outside the data.
DATA_MARGIN = 0.5
# From one rank of limits to the next higher, the linear and the quadratic slack penalty rise so.
_OUTRANKS, _STIFFENS, _MOST_STEPS = 8.0, 3.0, 2
# A result may be so many of its intervals late, within these bounds in rows.
_LATEST, _HISTORY = 4, (32, 600)


@dataclass(frozen=True)
class Program:
    sizes: dict[str, int]
    tables: dict[str, NDArray[Any]]
    layers: list[Layer]
    state: dict[str, tuple[type, int]]
    """The type and length of each array that a running controller writes."""
    reduction: Reduction
    layout: Spec
    """The controller whose finite limits decide which rows the plan has."""

    @property
    def adjustable(self) -> bool:
        return "ahead" in self.tables

    def new_state(self) -> dict[str, NDArray[Any]]:
        return {name: _aligned(np.zeros(size, kind)) for name, (kind, size) in self.state.items()}


def compile_program(spec: Spec, adjustable: bool = False, aged: bool = True) -> Program:
    """Return the tables from which the kernel runs `spec`.

    An `adjustable` deep_rollout has rows for every limit that may yet be set, and the tables for
    outputs out of service and for what is known ahead. It is larger, and a little slower.
    Unless it is `aged`, only a controller with a rare output has room for late results.
    """
    adjustable = adjustable and spec.forecast is not None
    ranks = spec.rank_order
    if adjustable:
        limits = spec.limits
        finite = {name: getattr(limits, name).clip(-NONE, NONE) for name in ("y_high", "rate")}
        spec = replace(spec, limits=replace(limits, **finite, ranks=ranks.astype(float)))
    rows = 2 * len(spec.forecast.knots) if spec.forecast else spec.horizon
    rated = bool(np.isfinite(spec.limits.rate).any())
    rows *= spec.m * (1 + rated) + spec.p + len(spec.limits.sums)
    # The peak, generously. Asking for it first fails at once, and not deep inside LAPACK.
    needed = 8 * (5 * rows**2 + 6 * spec.hankel.size)
    if spec.forecast:
        needed += 8 * 4 * spec.forecast.steps.size * int(spec.forecast.knots[-1] + rows)
    try:
        np.empty(needed, np.uint8)
        with np.errstate(over="ignore", invalid="raise"):
            return _compile(spec, adjustable, aged)
    except MemoryError:
        raise DeePCError(
            f"Setting up this controller takes about {needed / 2**20:.0f} MB of memory, which is "
            "not free. Free some, or fit it with a shorter horizon."
        ) from None
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise DeePCError(
            f"This controller's numbers are too extreme to compute with ({error}). "
            "Fit it anew, with less extreme weights and limits."
        ) from None


class PlanLimits(NamedTuple):
    """One entry for each value in the kernel's plan, scaled."""

    lower: Array
    upper: Array
    price: Array
    compliance: Array


def plan_rows(spec: Spec, reduction: Reduction) -> tuple[Rows, Rows]:
    """Return the rows of the horizon whose inputs, and whose outputs, are in the kernel's plan."""
    if reduction.condensed:
        return reduction.condensed.knots, checked_rows(spec)
    return np.arange(spec.horizon), np.arange(spec.horizon)


def plan_limits(spec: Spec, knots: Rows, checks: Rows) -> PlanLimits:
    """Return the limits on inputs, outputs, sums, and then on any changes of the inputs."""
    lower, upper = spec.plan_limits(knots, checks)
    rigid = np.full(len(knots) * spec.m, np.inf)
    # A checked row stands for all that follow it, up to the next.
    share = np.repeat(np.diff(checks, append=checks[-1] + 1), spec.p)
    order = spec.rank_order
    above = np.tile((order.max() - order) * min(_MOST_STEPS / max(order.max(), 1), 1), len(checks))
    softer = _STIFFENS ** (above.max() - above)
    price = np.r_[rigid, spec.cost.price * share * _OUTRANKS**above]
    compliance = np.r_[np.zeros(len(rigid)), spec.cost.compliance / share * softer]
    ends = np.tile(Sums.of(spec).limits, len(knots))
    if np.isfinite(spec.limits.rate).any():
        rate = np.outer(np.diff(knots, prepend=-1), spec.limits.rate / spec.u_scale.span).ravel()
        ends = np.c_[ends, [-rate, rate]]
    extra = *ends, np.full(ends.shape[1], np.inf), np.zeros(ends.shape[1])
    return PlanLimits(*map(np.append, (lower, upper, price, compliance), extra))


def _compile(spec: Spec, adjustable: bool, aged: bool) -> Program:
    m, p, limits, forecast = spec.m, spec.p, spec.limits, spec.forecast
    features, reduction = features_of(spec), reduce(spec)
    moves, (knots, checks) = reduction.moves, plan_rows(spec, reduction)
    _, _, price, compliance = plan_limits(spec, knots, checks)
    inputs, sums = moves[: len(knots) * m], Sums.of(spec)
    moves = np.vstack([moves, np.kron(np.eye(len(knots)), sums.rows) @ inputs])
    if len(price) > len(moves):
        moves = np.vstack([moves, inputs[:m], inputs[m:] - inputs[:-m]])
    rows, scales = len(moves), (spec.u_scale, spec.y_scale, spec.d_scale, sums.scale)
    max_active = min(rows, moves.shape[1] + int(np.count_nonzero(compliance)) + 2)
    layers = [(padded(weight), padded(bias)) for weight, bias in folded_layers(spec, reduction)]
    ahead, aimed = len(forecast.steps) if forecast else 0, m + 2 * p + len(sums.rows)
    rules = np.array([*default_rules(spec).values()])
    states, rare = spec.states, bool(spec.intervals.max() > 1)
    history = int(np.clip(_LATEST * spec.intervals.max(), *_HISTORY)) * (
        states > 0 and (aged or rare)
    )
    weight = filter_matrix(spec.estimator, m) if spec.estimator else np.zeros((0, 1))
    update = padded(np.pad(weight, [(0, 1), (0, 0)]))  # the last row is the bias
    sizes = {
        "kind": int(spec.kind),
        "constrained": 1,
        "needs_u_ref": int(METHODS[spec.method].needs_u_ref),
        "m": m,
        "p": p,
        "t_ini": spec.window_rows,
        "memory": spec.t_ini,
        "states": states,
        "filter_width": update.shape[1],
        "horizon": spec.horizon,
        "disturbances": len(spec.disturbances),
        "knots": len(knots),
        "checks": len(checks),
        "features": len(features),
        "increments": features.increments,
        "rows": rows,
        "max_active": max_active,
        "max_iterations": 10 * rows,
        "forecast_rows": ahead,
        "aims": aims(spec),
        "cautions": len(spec.untried),
        "sums": len(sums.rows),
        "ranks": int(spec.rank_order.max()) + 1,
        "rare": int(rare),
        "history": history,
        "layers": len(layers),
    }
    tables: dict[str, NDArray[Any]] = {
        "plus": features.plus,
        "minus": features.minus,
        "feature_low": features.low,
        "feature_high": features.high,
        "linear": np.zeros(1) if reduction.gain is None else (spec.future @ reduction.gain).T,
        "gram": moves @ moves.T + np.diag(compliance),
        "compliance": compliance,
        "row_of": np.r_[knots, checks].astype(np.intc),
        "skipped": limits.skipped_rows.astype(np.intc),
        "price": price,
        "low": np.concatenate([scale.low for scale in scales]),
        "span": np.concatenate([scale.span for scale in scales]),
        "limits": limits.flat(),
        "rules": rules,
        "near_low": spec.seen.undo(np.full(p, -DATA_MARGIN)),
        "near_high": spec.seen.undo(np.full(p, 1 + DATA_MARGIN)),
        "approach": np.append(forecast.approach if forecast else 0.0, spec.logged_outputs()),
        **{
            name: getattr(forecast, name, np.zeros(m))
            for name in ("rest", "trusted_low", "trusted_high")
        },
        "pole": slow_poles(spec).clip(max=1) if forecast else np.zeros(p),
        "untried": spec.untried if len(spec.untried) else np.zeros(1),
        "sum_weights": np.append(limits.sums[:, :m], 0.0),
        "sum_rows": np.append(sums.rows, 0.0),
        "intervals": spec.intervals,
        "period": np.array([spec.period], float),
        "filter": update,
        **estimator_tables(spec),
        **target_tables(spec),
    }
    if adjustable and reduction.condensed:
        tables["ahead"] = preview_table(spec, reduction.condensed).astype(np.float32)
        tables["forecast"] = forecast_table(spec).astype(np.float32)
    room = max(max_active, aimed * bool(forecast))  # the target calculation shares these vectors
    width = max([len(features), *update.shape, *(max(weight.shape) for weight, _ in layers)])
    state: dict[str, tuple[type, int]] = {
        "window": (np.float64, window_size(spec)),
        **dict.fromkeys(["last", "fallback"], (np.float64, m)),
        **dict.fromkeys(["rules", "check_memory"], (np.float64, rules.size)),
        "believed": (np.float64, len(rules)),
        "x": (np.float64, len(features)),
        **dict.fromkeys(["proposal", "plan", "lower", "upper", "multiplier"], (np.float64, rows)),
        "limits": (np.float64, len(tables["limits"])),
        **dict.fromkeys(["low", "high"], (np.float64, m + p + len(sums.rows))),
        "anchor": (np.float64, 3 * m),
        "slope": (np.float64, m + p),
        "shortfall": (np.float64, 2 * p),
        "samples": (np.float64, 4 * p),
        "kept": (np.float64, max(history * (m + len(spec.disturbances) + 2 * p), 1)),
        "earlier_window": (np.float64, window_size(spec) if history else 1),
        "earlier_filter": (np.float32, update.shape[1] + p + (states + p) ** 2 if history else 1),
        "earlier_counters": (np.intc, _COUNTERS if history else 1),
        "goal": (np.float64, m),
        "aim": (np.float64, 6 * aimed + p + m),
        "estimate": (np.float64, max(ahead * p * (not states), 1)),
        "coming_d": (np.float64, max(ahead * len(spec.disturbances), 1)),
        "factor": (np.float64, max_active * (max_active + 1) // 2),
        "aim_factor": (np.float64, 3 * aimed * (aimed + 1) // 2 if forecast else 1),
        **dict.fromkeys(["pivot", "direction", "pending"], (np.float64, room)),
        "state": (np.float32, update.shape[1]),
        "covariance": (np.float32, (states + p) ** 2 if states else 1),
        "pace": (np.float32, p),
        **dict.fromkeys(["a", "b", "c", "values"], (np.float32, width)),
        "index": (np.intc, width),
        "active": (np.intc, max_active),
        "side": (np.intc, rows),
        "counters": (np.intc, _COUNTERS),
        "aim_index": (np.intc, 6 * aimed + 6),
        **dict.fromkeys(["mode", "gave_way"], (np.intc, m + p)),
    }
    aligned = {name: _aligned(table) for name, table in tables.items()}
    return Program(sizes, aligned, layers, state, reduction, spec)


def folded_layers(spec: Spec, reduction: Reduction) -> list[Layer]:
    """Return the layers, with all that follows the network folded into the last.

    So the paper's networks never form g, and deep_rollout's gives the plan's changes at once.
    """
    layers = list(spec.layers)
    if spec.kind in (Kind.PERCEPTRON, Kind.INCREMENTAL):
        plain = spec.kind is Kind.PERCEPTRON
        future = spec.future if plain else in_differences(spec, spec.hankel)[1]
        for i in [-1] if plain else [-2, -1]:
            weight, bias = ((part @ future.T).astype(np.float32) for part in layers[i])
            layers[i] = weight, bias
    elif condensed := reduction.condensed:
        knots = condensed.gain
        if layers:
            correction = layers.pop()[0] @ condensed.steering(spec.m)
            knots = correction + np.pad(knots, [(0, len(correction) - len(knots)), (0, 0)])
        table = output_table(spec, condensed)
        checked = table.reshape(len(table), -1, spec.p)[:, checked_rows(spec)].reshape(
            len(table), -1
        )
        past = len(table) - knots.shape[1]
        outputs = np.hstack([np.eye(len(knots), past), knots]) @ checked
        weight = np.hstack([knots, outputs]).astype(np.float32)
        layers.append((weight, np.zeros(weight.shape[1], np.float32)))
    return layers


def in_lanes(size: int) -> int:
    """Return `size` rounded up to whole vectors, which the kernel reads and writes."""
    return size + -size % LANES


def padded(array: NDArray[Any]) -> NDArray[np.float32]:
    """Return a layer's weight or bias as the kernel takes it, with its outputs in whole vectors."""
    *shape, outputs = array.shape
    wide = _aligned(np.zeros((*shape, in_lanes(outputs)), np.float32))
    wide[..., :outputs] = array
    return wide


def _aligned(array: NDArray[Any]) -> NDArray[Any]:
    """Return a copy that starts on a cache line; vector loads across two take twice as long."""
    buffer = np.empty(array.nbytes + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    copy = buffer[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
