"""Each method's QP, reduced once to a size that does not depend on the data's length.

All come to the same form (solved in c/projection.c; stated in full in reference.py):

    minimise |v|^2 / 2  subject to the limits on  plan = proposal + moves @ v
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.incremental import Operators
from ddeepc.control.predictive import Condensed, checked_rows, condense
from ddeepc.control.spec import METHODS, Kind, Spec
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
    if spec.kind is Kind.INCREMENTAL:
        operators = Operators.of(spec)
        moves = _whitened(operators.response, plan_cost(spec, operators.response))
        return Reduction(moves, operators.by_inputs @ moves[: moves.shape[1]])
    condensed = condense(spec) if spec.forecast else None
    return Reduction(_whitened(*correction_cost(spec, condensed)), condensed=condensed)


def _whitened(response: Array, metric: Array) -> Array:
    root = np.linalg.inv(np.linalg.cholesky(metric)).T
    return np.vstack([root, response @ root])


def correction_cost(spec: Spec, condensed: Condensed | None) -> tuple[Array, Array]:
    """Return the planned outputs per planned input, and the cost of a correction."""
    if condensed:
        size = len(condensed.hessian)
        checked = condensed.forced.reshape(-1, spec.p, size)[checked_rows(spec)]
        return checked.reshape(-1, size), condensed.hessian
    moves = spec.horizon * spec.m
    gated = spec.kind is Kind.GATED
    response = spec.layers[-1][0][-moves:].T.astype(float) if gated else Operators.of(spec).response
    metric = plan_cost(spec, response)
    first = np.arange(spec.m)
    metric[first, first] *= FIRST_MOVE_WEIGHT if gated else 1
    return response, metric


def plan_cost(spec: Spec, response: Array) -> Array:
    """Return the Hessian of the outputs' errors and the inputs' moves, by the planned inputs."""
    size = spec.horizon * spec.m
    changes = np.eye(size) - np.eye(size, k=-spec.m)
    errors = response.T @ (np.tile(spec.cost.q, spec.horizon)[:, None] * response)
    return errors + spec.cost.r * changes.T @ changes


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
    # Each term is a pair of maps, from g and from the features, whose results should agree.
    matching, weighed = (hankel[:past], select[:past]), np.eye(len(values))
    exact = n * m if cost.slack_weight else past
    fixed, slack = ([each[rows] for each in matching] for rows in np.s_[:exact, exact:])
    if METHODS[spec.method].subspace:
        weighed, beyond = subspaces(spec, hankel)
        fixed, slack = [*matching], [beyond, np.zeros((len(beyond), len(select)))]
        if not cost.slack_weight:
            fixed = [*map(np.vstack, zip(fixed, slack, strict=True))]
    small = weighed, np.zeros((len(weighed), len(select)))
    a, b = (
        np.vstack([root * plan, np.sqrt(cost.slack_weight) * off, np.sqrt(cost.g_weight) * size])
        for plan, off, size in zip((hankel[past:], reference), slack, small, strict=True)
    )

    e_left, e_values, e_right = thin_svd(fixed[0], values[0])
    particular = e_right.T @ (e_left.T @ fixed[1] / e_values[:, None])
    null = np.linalg.svd(e_right)[2][len(e_values) :].T
    a_left, a_values, a_right = thin_svd(a @ null, values[0] * root.min())
    basis = null @ (a_right.T / a_values)
    gain = particular + basis @ (a_left.T @ (b - a @ particular))
    return Reduction(hankel[past:] @ basis, right.T @ basis, right.T @ gain)


def subspaces(spec: Spec, hankel: Array) -> tuple[Array, Array]:
    """Return the maps from g to gamma 2 and gamma 3 (Breschi, Chiuso and Formentin, 2023).

    Once the past is matched, the first is what the planned inputs need. The second changes the
    planned outputs alone, so it holds only the log's noise. Subspace predictive control has none.
    """
    past, size = spec.t_ini * (spec.m + spec.p), float(np.linalg.norm(hankel, 2))
    first = thin_svd(hankel[:past], size)[2]
    inputs = hankel[past : past + spec.horizon * spec.m]
    second = thin_svd(inputs - inputs @ first.T @ first, size)[2]
    known, root = np.vstack([first, second]), np.sqrt(spec.hankel.shape[1])
    return root * second, root * np.linalg.svd(known)[2][len(known) :]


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
    layers, direct = [*spec.layers], 0.0
    if spec.kind is Kind.INCREMENTAL:
        direct = g @ layers.pop()[0]
    for i, (weight, bias) in enumerate(layers):
        g = (np.maximum(g, 0) if i else g) @ weight + bias
    correction = plan - state["proposal"][:size]
    return g + direct + reduction.basis @ np.linalg.lstsq(reduction.moves, correction)[0]
