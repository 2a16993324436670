"""The paper's scenarios and figures.

The paper: Xuewen Zhang, Kaixiang Zhang, Zhaojian Li and Xunyuan Yin, "Deep DeePC: Data-enabled
predictive control with low or no online optimization using deep learning".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

ROWS = "open_loop", "deepc", "deep_i_unconstrained", "deep_i", "deep_ii_unconstrained", "deep_ii"


@dataclass(frozen=True)
class Published:
    rmse: dict[str, float]
    caveat: str
    short_caveat: str
    simulator: str = ""
    scenario: dict[str, Any] = field(default_factory=dict)
    """Fields of its `Scenario`."""
    u_limits: tuple[Any, ...] = ()
    """Those of its text, and any others that its authors' code has."""
    step_us: dict[str, float] = field(default_factory=dict)
    projection_us: dict[str, float] = field(default_factory=dict)
    event_rate: dict[str, float] = field(default_factory=dict)
    hankel_us: dict[str, float] = field(default_factory=dict)
    """Conventional DeePC's step, by the length T of the Hankel log."""


PAPER = {
    "grn": Published(
        rmse={
            "open_loop": 0.17217,
            "deepc": 0.17218,
            "deep_i_unconstrained": 0.14062,
            "deep_i": 0.14182,
        },
        caveat=(
            "The paper does not give its output scale. Ours, 27 to 57, is inferred: it comes close "
            "to the paper's open-loop RMSE. The input enters the mRNA equation five times as "
            "strongly as printed, since only that gives the paper's steady states."
        ),
        short_caveat="The paper's output scale is not published; ours is inferred.",
        simulator="ddeepc.plants:GeneNetwork",
        scenario={
            "x0": [29.36, 24.60, 20.30, 78.29, 65.61, 54.12],
            "y_refs": [
                *([59.93, 46.10, 31.06], [42.27, 38.51, 41.59]),
                *([44.45, 18.90, 35.35], [16.66, 22.03, 48.24]),
            ],
            "u_refs": [
                *([0.7189, 0.5536, 0.3725], [0.5070, 0.4620, 0.4989]),
                *([0.5332, 0.2266, 0.4233], [0.1998, 0.2632, 0.5783]),
            ],
            "y_limits": [[0] * 3, [100] * 3],
            "y_span": [30] * 3,
            "hold": 100,
            "untracked": [],
        },
        u_limits=([[0] * 3, [1] * 3],),
    ),
    "reactor_separator": Published(
        rmse={
            "open_loop": 0.07537,
            "deepc": 0.07550,
            "deep_i_unconstrained": 0.04194,
            "deep_i": 0.04622,
            "deep_ii_unconstrained": 0.04309,
            "deep_ii": 0.06079,
        },
        caveat=(
            "Not quite like for like. Our input limits are those in the paper's table of bounds, "
            "but its authors' code limits the inputs to the narrower excitation range. With those "
            "limits, a trial of constrained Deep DeePC-I scored 0.0455, close to the paper's "
            "figure: a lead of ours may come from the wider limits."
        ),
        short_caveat=(
            "The paper's code uses narrower input limits than its table and we do; with those, "
            "a trial of deep_i scored 0.0455."
        ),
        simulator="ddeepc.plants:ReactorSeparator",
        scenario={
            "x0": [0.1405, 0.6370, 475.2, 0.1683, 0.6240, 484.2, 0.0545, 0.5886, 482.5],
            "y_refs": [
                *([488.4, 481.1, 483.3], [493.0, 485.3, 487.4], [480.5, 472.7, 474.9]),
                *([489.7, 482.0, 484.1], [481.5, 474.6, 476.4]),
            ],
            "u_refs": [
                *([2877430, 1145620, 2950150], [2985600, 1099620, 2974730]),
                *([2930240, 937622, 2931810], [2970240, 1077290, 2936790]),
                [2837890, 1151860, 2841740],
            ],
            "y_limits": [[480, 472, 474], [494, 486, 488]],
            "y_span": [32.1142, 31.7079, 31.9178],
            "hold": 100,
            "untracked": [],
        },
        u_limits=(
            [[2.6e6, 0.7e6, 2.6e6], [3.1e6, 1.3e6, 3.1e6]],
            [[2.8e6, 0.9e6, 2.8e6], [3.0e6, 1.2e6, 3.0e6]],
        ),
        step_us={"deepc": 48_770, "deep_i_unconstrained": 150, "deep_i": 3_340},
        projection_us={"deep_i": 15_980},
        event_rate={"deep_i": 0.1984},
        hankel_us={"200": 48_770, "400": 141_460, "600": 302_720},
    ),
}
UNPUBLISHED = Published({}, "", "")


def published_for(scored: Mapping[str, Any]) -> Published:
    """Return the paper's figures if `scored` has the simulator and the scenario that gave them."""

    def agrees(key: str, value: Any) -> bool:
        same_shape = np.shape(scored[key]) == np.shape(value)
        return same_shape and np.allclose(scored[key], value, rtol=1e-5)

    for paper in PAPER.values():
        # Each of the simulators' arguments is a mismatch with the paper's plant, or else zero.
        if scored.get("simulator") == paper.simulator and not any(scored["arguments"].values()):
            fixed = all(agrees(*each) for each in paper.scenario.items())
            if fixed and any(agrees("u_limits", limits) for limits in paper.u_limits):
                return paper
    return UNPUBLISHED
