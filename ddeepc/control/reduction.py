"""Each method's QP, reduced once to a size that does not depend on the data's length.

All come to the same form (solved in c/projection.c; stated in full in reference.py):

    minimise |v|^2 / 2  subject to the limits on  plan = proposal + moves @ v
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.predictive import Condensed, checked_rows, condense
from ddeepc.control.spec import Kind, Spec
from ddeepc.signals.hankel import RANK_TOLERANCE
from ddeepc.signals.log import Array

# In format 1, correcting the next move costs this many times more than a later one:
# the later ones are only a forecast, and the network will decide them afresh.
FIRST_MOVE_WEIGHT = 10.0


@dataclass(frozen=True)
class Reduction:
    moves: Array
    basis: Array | None = None
    """g = the proposal's g + basis @ v."""
    gain: Array | None = None
    """Conventional DeePC: the proposal's g is gain @ features."""
    condensed: Condensed | None = None
    """deep_rollout: its `moves` cover only the knots and the checked rows."""


def reduce(spec: Spec) -> Reduction:
    if spec.kind is Kind.LINEAR:
        return _deepc(spec)
    if spec.kind is Kind.PERCEPTRON:
        # Only the row space of [U_f; Y_f] moves the plan, so the nearest g differs only there.
        basis = thin_svd(spec.future)[2].T
        return Reduction(spec.future @ basis, basis)
    condensed = condense(spec) if spec.forecast else None
    response, metric = correction_cost(spec, condensed)
    root = np.linalg.inv(np.linalg.cholesky(metric)).T
    return Reduction(np.vstack([root, response @ root]), condensed=condensed)


def correction_cost(spec: Spec, condensed: Condensed | None) -> tuple[Array, Array]:
    """Return deep_rollout's planned outputs per planned input, and the cost of a correction."""
    if condensed:
        size = len(condensed.hessian)
        checked = condensed.forced.reshape(-1, spec.p, size)[checked_rows(spec)]
        return checked.reshape(-1, size), condensed.hessian
    moves = spec.horizon * spec.m
    response = spec.layers[-1][0][-moves:].T.astype(float)
    changes = np.eye(moves) - np.eye(moves, k=-spec.m)
    metric = response.T @ (np.tile(spec.cost.q, spec.horizon)[:, None] * response)
    metric += spec.cost.r * changes.T @ changes
    first = np.arange(spec.m)
    metric[first, first] *= FIRST_MOVE_WEIGHT
    return response, metric


def _deepc(spec: Spec) -> Reduction:
    """Minimise |A g - B x|^2 subject to E g = F x, for any features x, by the null-space method."""
    m, p, n, cost = spec.m, spec.p, spec.t_ini, spec.cost
    past = n * (m + p)
    left, values, right = thin_svd(spec.hankel)
    hankel = left * values  # g = right.T @ a, since nothing else in g changes the cost for good
    select = np.eye(past + m + p)
    u_ref, y_ref = select[past:-p], select[-p:]
    reference = np.vstack([u_ref] * spec.horizon + [y_ref] * spec.horizon)
    root = np.sqrt(spec.along_plan(cost.r, cost.q))[:, None]
    exact = n * m if cost.slack_weight else past
    slack, size = np.sqrt(cost.slack_weight), len(values)
    a = np.vstack(
        [root * hankel[past:], slack * hankel[exact:past], np.sqrt(cost.g_weight) * np.eye(size)]
    )
    b = np.vstack([root * reference, slack * select[exact:past], np.zeros((size, len(select)))])

    e_left, e_values, e_right = thin_svd(hankel[:exact], values[0])
    particular = e_right.T @ (e_left.T @ select[:exact] / e_values[:, None])
    null = np.linalg.svd(e_right)[2][len(e_values) :].T
    a_left, a_values, a_right = thin_svd(a @ null, values[0] * root.min())
    basis = null @ (a_right.T / a_values)
    gain = particular + basis @ (a_left.T @ (b - a @ particular))
    return Reduction(hankel[past:] @ basis, right.T @ basis, right.T @ gain)


def thin_svd(matrix: Array, size: float | None = None) -> tuple[Array, Array, Array]:
    """Return the thin SVD without directions that are negligible beside `size`."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > RANK_TOLERANCE * (values[0] if size is None else size)
    return left[:, kept], values[kept], right[kept]


def operator(spec: Spec, reduction: Reduction, state: Mapping[str, Array], plan: Array) -> Array:
    """Return the DeePC operator g behind a kernel's `state` and its scaled `plan`."""
    size = len(spec.future)
    if reduction.basis is None:  # the shortest g that gives the measured past and this plan
        n, rows = spec.window_rows, spec.hankel_rows[0]
        u, y = np.split(state["window"][: n * (spec.m + spec.p)], [n * spec.m])
        wanted = np.r_[u[-rows * spec.m :], y[-rows * spec.p :], plan]
        return np.asarray(np.linalg.lstsq(spec.hankel, wanted, RANK_TOLERANCE)[0], float)
    g: NDArray[Any] = state["x"] if reduction.gain is None else reduction.gain @ state["x"]
    for i, (weight, bias) in enumerate(spec.layers):
        g = (np.maximum(g, 0) if i else g) @ weight + bias
    correction = plan - state["proposal"][:size]
    return g + reduction.basis @ np.linalg.lstsq(reduction.moves, correction)[0]
