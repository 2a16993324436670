"""What the log establishes of a model's lasting gains."""

import numpy as np

from ddeepc.control.spec import SteadyState
from ddeepc.control.targets import Lasting
from ddeepc.identification.model import Model
from ddeepc.signals.log import Array

Ties = dict[str, list[str]]
"""By output, the others that it follows."""
# An output is tied to others if they explain all but this share of its gains, and that rest is
# within so many standard deviations of nothing. The smaller it is, the more it moves inputs.
_TIES = (0.2, 2.0), (0.05, 3.0)


def steady_state(model: Model, lasting: Lasting, q: Array) -> tuple[SteadyState, Ties]:
    """Return the gains, and the near ties among them that are made exact, as the log allows.

    Otherwise a set-point, a limit or a price would drive inputs far apart to part two outputs, and
    perhaps the wrong way. The outputs with the largest weights `q` keep their own gains.
    """
    m, p = len(model.inputs), len(q)
    gains, own = lasting.changes[-m:].T.copy(), (lasting.rows, range(p))
    draws = np.array([each.steps(lasting.rows.max() + 1)[own][:, :m] for each in model.plausible])
    draws = draws * lasting.balance[:, None]
    kept: list[int] = []
    ties: Ties = {}
    for j in np.argsort(-q, kind="stable").tolist():
        # A limit may meet any one output. Set-points must all be met at once.
        groups = [[k] for k in kept] + [[k for k in kept if q[k]]] * (len(kept) > 1)
        for group in (each for each in groups if 0 < len(each) < m):
            apart, spread = _apart(gains, j, group), _apart(draws, j, group)
            size = np.linalg.norm(apart)
            share, doubt = size / (np.linalg.norm(gains[j]) + 1e-300), np.std(spread @ apart)
            if any(share < most and size**2 < errors * doubt for most, errors in _TIES):
                gains[j] -= apart
                ties[model.outputs[j]] = [model.outputs[k] for k in group]
                break
        else:
            kept.append(j)
    errors = (draws - draws.mean(axis=0)).transpose(1, 0, 2).clip(-1e6, 1e6)
    return SteadyState(gains, errors.mT @ errors / len(draws)), ties


def _apart(gains: Array, j: int, others: list[int]) -> Array:
    """Return the part of row j that no combination of the `others` has."""
    rows, own = gains[..., others, :], gains[..., j, None, :]
    return np.asarray((own - own @ np.linalg.pinv(rows) @ rows)[..., 0, :])
