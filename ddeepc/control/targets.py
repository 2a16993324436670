"""The tables of the target calculation, which c/targets.c describes. All values are scaled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.spec import Forecast, Spec
from ddeepc.signals.log import Array

NONE = 1e30  # DD_NONE of c/model.h
# In the first QP, a set-point yields to staying near the last solution by this share. Less would
# converge faster, but needs forces that float32 cannot resolve.
_PROXIMAL = 1e-3
# An output's limit gives way only to set-points that are this many logged ranges out of reach.
_LIMIT_PRICE = 20.0
# In the second QP, an input without a target moves this many times more easily than one with.
_UNTARGETED = 100.0
_FAR = 8  # horizons ahead, at which a level's flows must balance
_STIFF, _STIFF_PRICE = 1e-6, 1e3


def aims(spec: Spec) -> int:
    """Return 2 if the calculation must always steer, 1 if it must always report, else 0."""
    if spec.forecast is None:
        return 0
    ranges = not spec.tracked.all()
    return 2 if ranges or np.isfinite(spec.targets).any() else int(spec.p > spec.m)


def _steady_state(spec: Spec, forecast: Forecast) -> tuple[Array, Array]:
    """Return the outputs' lasting change for each past increment and each move, and its share."""
    last = np.vstack([forecast.free[:, -1], forecast.steps[-1, :, : spec.m].T])
    if not (estimator := spec.estimator):
        return last, np.ones(spec.p)
    # As in the forecast, an unstable response may grow by e^6.
    growth = np.log(np.abs(np.linalg.eigvals(estimator.transition)).max()) + 1e-9
    rows = int(np.clip(6 / abs(growth), len(forecast.steps), _FAR * len(forecast.steps)))
    seen = np.linalg.matrix_power(estimator.transition, rows)[: spec.p].T
    far = np.vstack([seen, estimator.by_move[:, : spec.m].T @ seen])
    sizes = np.array([np.linalg.norm(each[-spec.m :], axis=0) for each in (last, far)])
    # Of an output that has settled, later rows show only the slow modes that a log fixes worst.
    drifts = sizes[1] > 2 * sizes[0]
    balance = np.where(drifts, np.divide(*sizes.clip(1)), 1)
    return np.where(drifts, far, last) * balance, balance


def target_tables(spec: Spec) -> dict[str, NDArray[Any]]:
    m, p, forecast = spec.m, spec.p, spec.forecast
    targets = spec.u_scale.apply(spec.targets)
    tables: dict[str, NDArray[Any]] = {
        "tracked": spec.tracked.astype(np.intc),
        "targets": np.nan_to_num(targets, nan=NONE),
    }
    if forecast is None:
        names = "settled", "balance", "aim_gram", "aim_price", "aim_compliance"
        return tables | dict.fromkeys(names, np.zeros(1))
    settled, balance = _steady_state(spec, forecast)
    gain = settled[-m:].T
    rows, sizes = np.vstack([np.eye(m), gain, gain]), (gain**2).sum(axis=1) + 1e-6
    weakest, rigid = sizes[spec.tracked].min(), np.full(m, np.inf)
    softness = _PROXIMAL * weakest / np.where(spec.tracked, spec.cost.q / spec.cost.q.max(), 1)
    ease = np.where(np.isnan(targets) & np.isfinite(targets).any(), 1.0, 1 / _UNTARGETED)
    compliance = (
        np.r_[np.zeros(m + p), softness],
        _STIFF * ease.max() * np.r_[np.zeros(m), sizes, sizes],
    )
    price = (
        np.r_[rigid, _LIMIT_PRICE / _PROXIMAL / np.sqrt(weakest * sizes), np.full(p, np.inf)],
        np.r_[rigid, np.tile(_STIFF_PRICE / ease.min() / np.sqrt(sizes), 2)],
    )
    grams = rows @ rows.T, rows * ease @ rows.T
    return tables | {
        "settled": settled.T,
        "balance": balance,
        "aim_gram": np.array(
            [one + np.diag(soft) for one, soft in zip(grams, compliance, strict=True)]
        ),
        "aim_price": np.array(price),
        "aim_compliance": np.array(compliance),
    }
