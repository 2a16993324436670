"""Checking that a stored controller's parts agree: the kernel trusts every size in it."""

from itertools import chain, pairwise
from typing import Any

import numpy as np

from ddeepc.control.features import features_of
from ddeepc.control.spec import LONGEST_FORECAST, METHODS, Estimator, Forecast, Kind, Spec

_MISFIT, _IMPOSSIBLE = "its arrays do not fit together", "it holds impossible values"


def verify(spec: Spec) -> None:
    """Raise ValueError unless `spec` is a controller that `fit` could have made."""
    m, p, limits, cost, forecast = spec.m, spec.p, spec.limits, spec.cost, spec.forecast
    counts = m, p, spec.t_ini, spec.horizon - 1, spec.hankel_past + 1
    if spec.method not in METHODS or not all(type(n) is int and n > 0 for n in counts):
        raise ValueError("its method or sizes are unknown")
    scales = spec.u_scale, spec.y_scale, spec.seen, spec.d_scale
    lows, spans = [scale.low for scale in scales], [scale.span for scale in scales]
    scalars = spec.period, cost.r, cost.price, cost.g_weight, cost.slack_weight, cost.compliance
    shapes: dict[str, tuple[tuple[int, ...], tuple[Any, ...]]] = {
        "u": ((m,), (lows[0], spans[0], limits.u_low, limits.u_high, limits.rate)),
        "y": (
            (p,),
            (*lows[1:3], *spans[1:3], cost.q, limits.y_low, limits.y_high, limits.skipped_rows),
        ),
        "d": ((len(spec.disturbances),), (lows[3], spans[3])),
        "scalars": ((), scalars),
    }
    past, future = spec.hankel_rows
    if forecast:
        _verify_forecast(spec, forecast)
    if spec.estimator:
        _verify_estimator(spec, spec.estimator)
    _verify_plant_wide(spec)
    if (
        any(np.shape(each) != shape for shape, group in shapes.values() for each in group)
        or (len(spec.untried) and spec.untried.shape[1:] != (m,))
        or spec.hankel.shape[:-1] != ((past + future) * (m + p),)
        or not (past <= spec.t_ini and 0 < future <= spec.horizon)
        or not (forecast or (past, future, spec.disturbances) == (spec.t_ini, spec.horizon, ()))
        or [(weight.shape, bias.shape) for weight, bias in spec.layers]
        != [(shape, shape[1:]) for shape in _layer_shapes(spec)]
    ):
        raise ValueError(_MISFIT)
    finite: list[Any] = [spec.hankel, spec.untried, *lows, *spans, cost.q, *scalars]
    finite += chain(*spec.layers)
    positive: list[Any] = [
        *spans,
        *scalars[:3],
        limits.rate,
        spec.estimator is not None or cost.q.max(),
    ]
    positive += [] if forecast else [cost.q]
    rows = len(forecast.steps) if forecast else spec.horizon
    if not (
        all(np.isfinite(values).all() for values in finite)
        and all(np.all(np.greater(values, 0)) for values in positive)
        and all(value >= 0 for value in scalars)
        and (cost.q >= 0).all()
        and (spec.targets.shape == (m,) and not np.isinf(spec.targets).any())
        and (forecast or not spec.input_targets)
        and spec.hankel.any()
        and (spec.kind is not Kind.INCREMENTAL or cost.slack_weight > 0)
        and ((limits.skipped_rows >= 0) & (limits.skipped_rows < rows)).all()
        and (limits.u_low < limits.u_high).all()
        and (limits.y_low < limits.y_high).all()
        and (spec.verdict is None or spec.verdict.word in ("good", "doubtful"))
    ):
        raise ValueError(_IMPOSSIBLE)


def _verify_forecast(spec: Spec, forecast: Forecast) -> None:
    m, p, loads, rows, knots = (
        spec.m,
        spec.p,
        len(spec.disturbances),
        len(forecast.steps),
        forecast.knots,
    )
    shapes = {
        "free": (spec.states or spec.t_ini * (m + p + loads) - m, rows, p),
        "steps": (rows, p, m + loads),
        "knots": (knots.size,),
        **dict.fromkeys(["move_weight", "rest_weight"], (m, m)),
        **dict.fromkeys(["rest", "trusted_low", "trusted_high"], (m,)),
        "approach": (),
    }
    if spec.kind is not Kind.PREDICTIVE or not spec.horizon <= rows <= LONGEST_FORECAST:
        raise ValueError(_MISFIT)
    if {name: np.shape(values) for name, values in vars(forecast).items()} != shapes:
        raise ValueError(_MISFIT)
    if not (
        all(np.isfinite(values).all() for values in vars(forecast).values())
        and knots[0] == 0
        and np.array_equal(knots, np.unique(knots.astype(int).clip(0, rows - 1)))
    ):
        raise ValueError(_IMPOSSIBLE)


def _verify_estimator(spec: Spec, estimator: Estimator) -> None:
    n, p, causes = spec.states, spec.p, spec.m + len(spec.disturbances)
    shapes = [(n, n), (n, causes), (n, p), (p, p), (p,), (p,), (p,), (n, n)]
    arrays = [*(vars(estimator) | {"intervals": spec.intervals}).values(), spec.terminal]
    if not spec.forecast or n < p or [*map(np.shape, arrays)] != shapes:
        raise ValueError(_MISFIT)
    if not (
        all(np.isfinite(values).all() for values in arrays)
        and (np.r_[estimator.innovations.diagonal(), estimator.gate] > 0).all()
        and (spec.intervals >= 1).all()
        and isinstance(spec.sensitivity_peak, float)
    ):
        raise ValueError(_IMPOSSIBLE)


def _verify_plant_wide(spec: Spec) -> None:
    m, p, sums, steady = spec.m, spec.p, spec.limits.sums, spec.steady
    shapes = [(spec.prices, (m + p,)), (spec.limits.ranks, (p,)), (sums, (len(sums), m + 2))]
    shapes += [(spec.relays, (len(spec.relays), 5))]
    shapes += [(steady.gains, (p, m)), (steady.doubt, (p, m, m))] if steady else []
    if any(array.size and (array.shape != shape or not spec.forecast) for array, shape in shapes):
        raise ValueError(_MISFIT)
    if not all(i in range(m) and low < high for i, _, _, low, high in spec.relays):
        raise ValueError(_IMPOSSIBLE)
    finite = spec.prices, spec.relays, sums[:, :m], *(vars(steady).values() if steady else ())
    if not all(np.isfinite(each).all() for each in finite) or not all(
        row[:m].any() and row[m] < row[m + 1] for row in sums
    ):
        raise ValueError(_IMPOSSIBLE)


def _layer_shapes(spec: Spec) -> list[tuple[int, int]]:
    if spec.kind is Kind.LINEAR or (spec.forecast and not spec.layers):
        return []
    features = features_of(spec)
    hidden = [bias.size for _, bias in spec.layers[:-1]]
    if not 1 <= len(hidden) <= 7 or min(hidden) < 1:
        raise ValueError("its network is incomplete")
    if spec.kind is Kind.PERCEPTRON:
        return list(zip([len(features), *hidden], [*hidden, spec.hankel.shape[1]], strict=True))
    if spec.kind is Kind.INCREMENTAL:
        sizes = [len(features), hidden[0], *hidden[1:-1], spec.hankel.shape[1]]
        return [*pairwise(sizes), (sizes[0], sizes[-1])]
    n, width, moves = features.increments, hidden[0], spec.horizon * spec.m
    gates = [(len(features), width), (width, width), (n, width)]
    if spec.forecast:
        return [*gates, (n + width, spec.m)]
    return [*gates, (n + width, moves), (n + moves, spec.horizon * spec.p)]
