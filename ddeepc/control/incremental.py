"""The Hankel matrices of deep_incremental, and the operators g that agree with a measured past.

Each column is taken less its latest input and its fresh output. So a plant at rest has g = 0,
wherever it rests, and a constant load leaves no offset. All values are scaled.
"""

from typing import NamedTuple

import numpy as np

from ddeepc.control.spec import Spec
from ddeepc.signals.hankel import RANK_TOLERANCE
from ddeepc.signals.log import Array


def in_differences(spec: Spec, hankel: Array) -> tuple[Array, Array]:
    """Return [U_p; Y_p], laid out as the features are, and [U_f; Y_f]."""
    m, p, n, columns = spec.m, spec.p, spec.t_ini, hankel.shape[1]
    u_past, y_past, u_future, y_future = (
        block.reshape(-1, width, columns)
        for block, width in zip(
            np.split(hankel, [n * m, n * (m + p), -spec.horizon * p]), (m, p, m, p), strict=True
        )
    )
    u, y = u_past[-1], y_future[0]
    blocks = (u_past[:-1] - u, y_past - y), (u_future - u, y_future - y)
    past, future = (np.vstack([each.reshape(-1, columns) for each in pair]) for pair in blocks)
    return past, future


def sensor_errors(spec: Spec) -> Array:
    """Return the past's change for an error in each of its readings, the fresh ones last."""
    m, p, n = spec.m, spec.p, spec.t_ini
    errors = np.hstack([np.eye(n * p), -np.tile(np.eye(p), (n, 1))])
    return np.pad(errors, [((n - 1) * m, 0), (0, 0)])


class Operators(NamedTuple):
    """g = by_past @ past + by_inputs @ (planned inputs less the latest), and plan = future @ g.

    That is the shortest such g, with slack for the sensors' errors. Any other would add only
    the log's noise to the planned outputs.
    """

    by_past: Array
    by_inputs: Array
    future: Array

    @classmethod
    def of(cls, spec: Spec) -> "Operators":
        past, future = in_differences(spec, spec.hankel)
        inputs, columns = spec.horizon * spec.m, spec.hankel.shape[1]
        slack = np.sqrt(columns / spec.cost.slack_weight) * sensor_errors(spec)
        known = np.block([[past, slack], [future[:inputs], np.zeros((inputs, len(slack.T)))]])
        inverse = np.linalg.pinv(known, rcond=RANK_TOLERANCE)[:columns]
        return cls(inverse[:, :-inputs], inverse[:, -inputs:], future)

    @property
    def response(self) -> Array:
        """The planned outputs for each planned input."""
        return self.future[self.by_inputs.shape[1] :] @ self.by_inputs
