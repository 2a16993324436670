"""The tables of the target calculation, which c/targets.c describes. All values are scaled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.spec import Spec
from ddeepc.control.sums import Sums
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
# The middle of a level's range outweighs the inputs' usual values so many times, but no target.
_CENTRING = 1e3


def aims(spec: Spec) -> int:
    """Return 2 if the calculation must always steer, 1 if it must always report, else 0."""
    if spec.forecast is None:
        return 0
    ranges = not spec.tracked.all()
    wishes = np.isfinite(spec.targets).any() or spec.prices.any() or spec.rank_order.any()
    tied = spec.steady and np.linalg.matrix_rank(spec.steady.gains, rtol=1e-9) < min(spec.m, spec.p)
    return 2 if ranges or wishes or tied else int(spec.p > spec.m)


class Lasting(NamedTuple):
    """Where each output is taken to have come to rest."""

    changes: Array
    """Shape (past increments + inputs, outputs): its change for each of those, times `balance`."""
    balance: Array
    rows: NDArray[np.intp]
    """The row of its step responses that this shows."""

    @classmethod
    def of(cls, free: Array, steps: Array, plant: tuple[Array, Array] | None) -> "Lasting":
        """`steps` are the inputs' own, and `plant` is an estimator's transition and `by_move`."""
        (near, p, m), last = steps.shape, np.vstack([free[:, -1], steps[-1].T])
        if not plant:
            return cls(last, np.ones(p), np.full(p, near - 1))
        # As in the forecast, an unstable response may grow by e^6.
        growth = np.log(np.abs(np.linalg.eigvals(plant[0])).max()) + 1e-9
        rows = int(np.clip(6 / abs(growth), near, _FAR * near))
        seen = np.linalg.matrix_power(plant[0], rows)[:p].T
        far = np.vstack([seen, plant[1][:, :m].T @ seen])
        sizes = np.array([np.linalg.norm(each[-m:], axis=0) for each in (last, far)])
        # Of an output that has settled, later rows show only the slow modes that a log fixes worst.
        drifts = sizes[1] > 2 * sizes[0]
        balance = np.where(drifts, np.divide(*sizes.clip(1)), 1)
        changes = np.where(drifts, far, last) * balance
        return cls(changes, balance, np.where(drifts, rows + 1, near - 1))


def target_tables(spec: Spec) -> dict[str, NDArray[Any]]:
    m, p, forecast = spec.m, spec.p, spec.forecast
    targets = spec.u_scale.apply(spec.targets)
    tables: dict[str, NDArray[Any]] = {
        "tracked": spec.tracked.astype(np.intc),
        "targets": np.nan_to_num(targets, nan=NONE),
        "prices": spec.prices if len(spec.prices) else np.zeros(m + p),
        "rank": spec.rank_order.astype(np.intc),
        "floats": np.zeros(p, np.intc),
    }
    if forecast is None:
        names = "settled", "balance", "doubt", "aim_gram", "aim_price", "aim_compliance"
        return tables | dict.fromkeys(names, np.zeros(1))
    plant = (own.transition, own.by_move) if (own := spec.estimator) else None
    settled, balance, shown = Lasting.of(forecast.free, forecast.steps[:, :, :m], plant)
    floats, sums = (shown >= len(forecast.steps)) & ~spec.tracked, Sums.of(spec).rows
    if spec.steady:
        settled[-m:] = spec.steady.gains.T
    gain, q = settled[-m:].T, spec.cost.q
    rows, sizes = np.vstack([np.eye(m), gain, gain, sums]), (gain**2).sum(axis=1) + 1e-6
    wished = spec.tracked | (spec.rank_order < spec.rank_order.max()) | (not q.any())
    weakest, rigid = sizes[wished].min(), np.full(m, np.inf)
    softness = _PROXIMAL * weakest / np.where(spec.tracked, q / max(q.max(), 1e-300), 1)
    ease = np.where(np.isnan(targets) & np.isfinite(targets).any(), 1.0, 1 / _UNTARGETED)
    wishes = np.where(floats, 1 if np.isfinite(targets).any() else 1 / _CENTRING, _STIFF)
    compliance = (
        np.r_[np.zeros(m + p), softness, np.zeros(len(sums))],
        ease.max() * np.r_[np.zeros(m), _STIFF * sizes, wishes * sizes, np.zeros(len(sums))],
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
        "doubt": spec.steady.doubt if spec.steady else np.zeros((p, m, m)),
        "floats": floats.astype(np.intc),
        "aim_price": np.pad(price, [(0, 0), (0, len(sums))], constant_values=np.inf),
        "aim_compliance": np.array(compliance),
    }
