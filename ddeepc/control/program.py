"""A controller laid out for the kernel. The names are those of the structs in c/model.h."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.features import features_of, window_size
from ddeepc.control.reduction import Reduction, reduce
from ddeepc.control.spec import METHODS, Kind, Layer, Spec
from ddeepc.errors import DeePCError

LANES = 16
# An output this share of the logged range beyond it is far outside the data.
DATA_MARGIN = 0.5


@dataclass(frozen=True)
class Program:
    sizes: dict[str, int]
    tables: dict[str, NDArray[Any]]
    layers: list[Layer]
    state: dict[str, tuple[type, int]]
    """The type and length of each array that a running controller writes."""
    reduction: Reduction

    def new_state(self) -> dict[str, NDArray[Any]]:
        return {name: _aligned(np.zeros(size, kind)) for name, (kind, size) in self.state.items()}


def compile_program(spec: Spec) -> Program:
    """Return the tables from which the kernel runs `spec`."""
    rows = spec.horizon * (spec.m * (1 + np.isfinite(spec.limits.rate).any()) + spec.p)
    # The peak, generously. Asking for it first fails at once, and not deep inside LAPACK.
    needed = 8 * (5 * rows**2 + 6 * spec.hankel.size)
    try:
        np.empty(needed, np.uint8)
        with np.errstate(over="ignore", invalid="raise"):
            return _compile(spec)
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


def _compile(spec: Spec) -> Program:
    m, p, horizon, limits = spec.m, spec.p, spec.horizon, spec.limits
    features, reduction = features_of(spec), reduce(spec)
    moves = reduction.moves
    lower, upper = spec.plan_limits()
    price = spec.along_plan(np.inf, spec.cost.price)
    if np.isfinite(limits.rate).any():
        inputs = moves[: horizon * m]
        moves = np.vstack([moves, inputs[:m], inputs[m:] - inputs[:-m]])
        rate = np.tile(limits.rate / spec.u_scale.span, horizon)
        lower, upper = np.append(lower, -rate), np.append(upper, rate)
        price = np.append(price, np.full(horizon * m, np.inf))
    rows = len(moves)
    compliance = np.where(np.isfinite(price), spec.cost.compliance, 0.0)
    max_active = min(rows, moves.shape[1] + int(np.count_nonzero(compliance)) + 2)
    layers = [_padded(layer) for layer in folded_layers(spec)]
    sizes = {
        "kind": int(spec.kind),
        "constrained": 1,
        "needs_u_ref": int(METHODS[spec.method].needs_u_ref),
        "m": m,
        "p": p,
        "t_ini": spec.t_ini,
        "horizon": horizon,
        "features": len(features),
        "increments": features.increments,
        "rows": rows,
        "max_active": max_active,
        "max_iterations": 10 * rows,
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
        "lower": lower,
        "upper": upper,
        "price": price,
        "low": np.append(spec.u_scale.low, spec.y_scale.low),
        "span": np.append(spec.u_scale.span, spec.y_scale.span),
        "u_low": limits.u_low,
        "u_high": limits.u_high,
        "rate": limits.rate,
        "near_low": spec.y_scale.apply(spec.seen.undo(np.full(p, -DATA_MARGIN))),
        "near_high": spec.y_scale.apply(spec.seen.undo(np.full(p, 1 + DATA_MARGIN))),
    }
    width = max([len(features), *(max(weight.shape) for weight, _ in layers)])
    state: dict[str, tuple[type, int]] = {
        "window": (np.float64, window_size(spec)),
        "last": (np.float64, m),
        "x": (np.float64, len(features)),
        **dict.fromkeys(["proposal", "plan", "multiplier"], (np.float64, rows)),
        "factor": (np.float64, max_active * (max_active + 1) // 2),
        **dict.fromkeys(["pivot", "direction"], (np.float64, max_active)),
        **dict.fromkeys(["a", "b", "c", "values"], (np.float32, width)),
        "index": (np.intc, width),
        "active": (np.intc, max_active),
        "side": (np.intc, rows),
        "counters": (np.intc, 6),
    }
    aligned = {name: _aligned(table) for name, table in tables.items()}
    return Program(sizes, aligned, layers, state, reduction)


def folded_layers(spec: Spec) -> list[Layer]:
    """Return the layers with [U_f; Y_f] folded into the last, so that g is never formed."""
    layers = list(spec.layers)
    if spec.kind is Kind.PERCEPTRON:
        weight, bias = ((part @ spec.future.T).astype(np.float32) for part in layers[-1])
        layers[-1] = weight, bias
    return layers


def _padded(layer: Layer) -> Layer:
    weight, bias = layer
    extra = -len(bias) % LANES
    return _aligned(np.pad(weight, [(0, 0), (0, extra)])), _aligned(np.pad(bias, (0, extra)))


def _aligned(array: NDArray[Any]) -> NDArray[Any]:
    """Return a copy that starts on a cache line; vector loads across two take twice as long."""
    buffer = np.empty(array.nbytes + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    copy = buffer[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
