"""What both exports require of a controller."""

import numpy as np

from ddeepc.control.spec import Kind, Spec
from ddeepc.errors import DeePCError


def require_exportable(spec: Spec) -> None:
    if spec.kind is Kind.LINEAR:
        raise DeePCError(
            f"{spec.method} has no network, and its QP needs more precision than float32. "
            "Export a controller fitted with one of the deep_ methods."
        )
    for names, scale in zip(
        (spec.inputs, spec.outputs, spec.disturbances),
        (spec.u_scale, spec.y_scale, spec.d_scale),
        strict=True,
    ):
        for name, low, span in zip(names, scale.low, scale.span, strict=True):
            if abs(low) * np.finfo(np.float32).eps > 1e-3 * span or not 1e-20 < span < 1e20:
                raise DeePCError(
                    f"float32 cannot resolve {name}, which moves by {span:g} around {low:g}. "
                    "Subtract an offset from it in the log, or change its unit, and fit again."
                )
