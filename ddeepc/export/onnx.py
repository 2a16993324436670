"""A controller's network, with its scaling, as an ONNX model."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc import __version__
from ddeepc.control.controller import Controller
from ddeepc.control.estimator import unrolled
from ddeepc.control.features import NEAR_EDGE, features_of, window_shapes
from ddeepc.control.predictive import output_table
from ddeepc.control.program import folded_layers
from ddeepc.control.reduction import reduce
from ddeepc.control.spec import Kind, Layer, Spec
from ddeepc.errors import DeePCError, missing_extra
from ddeepc.export.exportable import require_exportable
from ddeepc.files import StrPath, atomic_write

try:
    import onnx
    import onnxruntime
    from onnx import helper, numpy_helper
except ImportError as error:
    raise missing_extra(error.name or "onnx", "onnx") from None

LEFT_OUT = (
    "The model is the network with its scaling, as in load(constrained=False). It leaves out "
    "limits, prices, relays, the projection, the history (you pass the past rows) and "
    "the handling of bad measurements. The C export has all of these."
)
_AGREEMENT = 1e-3  # of each input's range


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def __call__(self, op: str, *operands: Any, name: str = "", **attributes: Any) -> str:
        """Add a node. An operand is the name of a value, or an array."""
        inputs = [x if isinstance(x, str) else self._constant(np.asarray(x)) for x in operands]
        name = name or f"{op.lower()}{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [name], **attributes))
        return name

    def _constant(self, array: NDArray[Any]) -> str:
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        self.constants.append(numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def dense(self, x: str, layer: Layer) -> str:
        return self("Gemm", x, *layer)

    def columns(self, x: str, first: int, end: int) -> str:
        return self("Slice", x, [first], [end], [1])


def _features(add: _Graph, spec: Spec) -> tuple[str, dict[str, str]]:
    """Add the features; return them, and each port's flat, scaled values."""
    scales, scaled = {"u": spec.u_scale, "y": spec.y_scale, "d": spec.d_scale}, {}
    for name, shape in window_shapes(spec).items():
        scale = scales[name[0]]
        value = add("Div", add("Sub", name, scale.low), scale.span)
        scaled[name] = add("Flatten", value) if len(shape) > 1 else value
    if spec.forecast and spec.forecast.approach:
        now, share, (low, high) = scaled["y"], spec.forecast.approach, spec.logged_outputs()
        below, above = (
            add("Mul", add("Max", room, NEAR_EDGE), share)
            for room in (add("Sub", now, low), add("Sub", high, now))
        )
        target = add("Max", scaled["y_ref"], add("Sub", now, below))
        scaled["y_ref"] = add("Min", target, add("Add", now, above))
    # The window of control/features.py. What is not passed is a constant.
    zeros = add("Mul", add.columns(scaled["u_past"], 0, spec.m), 0.0)
    rest = add("Add", zeros, spec.forecast.rest if spec.forecast else 0.0)
    recent = np.arange(-spec.window_rows, 0).clip(-spec.t_ini) + spec.t_ini
    past = {
        name: add(
            "Gather", scaled[name], (recent[:, None] * shape[1] + range(shape[1])).ravel(), axis=1
        )
        for name, shape in window_shapes(spec).items()
        if len(shape) > 1
    }
    parts = [past["u_past"], past["y_past"], scaled["y"], scaled["y_ref"]]
    parts += [scaled.get("u_ref", rest), add.columns(zeros, 0, 1)]
    parts += [past["d_past"], scaled["d"]] if spec.disturbances else []
    window, features = add("Concat", *parts, axis=1), features_of(spec)
    x = add("Sub", *(add("Gather", window, at, axis=1) for at in (features.plus, features.minus)))
    x = add("Min", add("Max", x, features.low), features.high)
    return add("Concat", _state(add, spec, scaled), x, axis=1) if spec.estimator else x, scaled


def _state(add: _Graph, spec: Spec, scaled: dict[str, str]) -> str:
    """Add the estimator's state, as it is after the past rows when it starts from rest."""
    changes = []
    for name, width in ("u", spec.m), ("d", len(spec.disturbances)), ("y", spec.p):
        if width:
            first = add.columns(scaled[f"{name}_past"], 0, width)
            parts = (
                [first, scaled["u_past"]] if name == "u" else [scaled[f"{name}_past"], scaled[name]]
            )
            rows, size = add("Concat", *parts, axis=1), spec.t_ini * width
            changes.append(
                add("Sub", add.columns(rows, width, size + width), add.columns(rows, 0, size))
            )
    return add("MatMul", add("Concat", *changes, axis=1), unrolled(spec))


def _hankel_plan(add: _Graph, spec: Spec, x: str) -> tuple[str, str]:
    """Add a network that gives g; return U_f g and Y_f g."""
    layers, inputs = folded_layers(spec, reduce(spec)), spec.horizon * spec.m
    direct = add.dense(x, layers.pop()) if spec.kind is Kind.INCREMENTAL else None
    for i, layer in enumerate(layers):
        x = add.dense(add("Relu", x) if i else x, layer)
    x = add("Add", x, direct) if direct else x
    return add.columns(x, 0, inputs), add.columns(x, inputs, len(spec.future))


def _rollout_changes(add: _Graph, spec: Spec, x: str) -> tuple[str, str]:
    """Add deep_rollout; return its planned inputs and outputs, less the latest ones."""
    reduction, size = reduce(spec), features_of(spec).increments
    layers, increments = folded_layers(spec, reduction), add.columns(x, 0, size)
    both = increments
    if len(layers) > 1:
        gains = add("Softsign", add.dense(add("Relu", add.dense(x, layers[0])), layers[1]))
        both = add(
            "Concat", increments, add("Mul", gains, add.dense(increments, layers[2])), axis=1
        )
    if not (condensed := reduction.condensed):
        moves = add.dense(both, layers[3])
        return moves, add.dense(add("Concat", increments, moves, axis=1), layers[4])
    knots = add.columns(add.dense(both, layers[-1]), 0, len(condensed.hessian))
    table = output_table(spec, condensed)[:, : spec.horizon * spec.p]
    past = add.columns(x, 0, len(table) - len(condensed.hessian))
    line = np.kron(condensed.line[: spec.horizon].T, np.eye(spec.m))
    return add("MatMul", knots, line), add("MatMul", add("Concat", past, knots, axis=1), table)


def onnx_model(spec: Spec) -> onnx.ModelProto:
    """Return the unconstrained controller, from windows of the past to its plan."""
    add, shapes = _Graph(), window_shapes(spec)
    m, p, horizon = spec.m, spec.p, spec.horizon
    scales = {"u": spec.u_scale, "y": spec.y_scale}
    x, scaled = _features(add, spec)
    if spec.kind is Kind.PERCEPTRON:
        u, y = _hankel_plan(add, spec, x)
    else:
        changes = _hankel_plan if spec.kind is Kind.INCREMENTAL else _rollout_changes
        moves, rises = changes(add, spec, x)
        latest = np.tile(np.arange(m), horizon) + (spec.t_ini - 1) * m
        u = add("Add", moves, add("Gather", scaled["u_past"], latest, axis=1))
        y = add("Add", rises, add("Gather", scaled["y"], np.tile(np.arange(p), horizon), axis=1))
    for (letter, scale), plan in zip(scales.items(), (u, y), strict=True):
        rows = add("Reshape", plan, [-1, horizon, len(scale.low)])
        add("Add", add("Mul", rows, scale.span), scale.low, name=f"{letter}_plan")
    add("Gather", "u_plan", 0, axis=1, name="u")

    def ports(named: dict[str, tuple[int, ...]]) -> list[onnx.ValueInfoProto]:
        single = onnx.TensorProto.FLOAT
        return [helper.make_tensor_value_info(k, single, ["batch", *v]) for k, v in named.items()]

    results = ports({"u": (m,), "u_plan": (horizon, m), "y_plan": (horizon, p)})
    model = helper.make_model(
        helper.make_graph(add.nodes, spec.method, ports(shapes), results, add.constants),
        producer_name="ddeepc",
        producer_version=__version__,
        doc_string=LEFT_OUT,
        opset_imports=[helper.make_opsetid("", 17)],
        ir_version=8,
    )
    described = {"inputs": spec.inputs, "outputs": spec.outputs, "period": spec.period}
    described["disturbances"] = spec.disturbances
    helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})
    return model


def export_onnx(spec: Spec, path: StrPath) -> float:
    """Write the model once onnxruntime agrees with the controller; return the difference."""
    require_exportable(spec)
    if spec.intervals.max() > 1:
        raise DeePCError(
            "An ONNX model takes a measurement of every output in every row, and this controller "
            "has a rare one. Export it as C."
        )
    model = onnx_model(spec)
    onnx.checker.check_model(model, full_check=True)
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    controller, worst = Controller(spec, constrained=False), 0.0
    (rows, future), m, p, n = spec.hankel_rows, spec.m, spec.p, spec.t_ini
    recent, rng = (np.arange(n) - n + rows).clip(0), np.random.default_rng(0)
    for column in spec.hankel.T[:50]:  # logged windows, heading for their own last row
        u_past, y_past, u_future, y_future = np.split(
            column, [rows * m, rows * (m + p), -future * p]
        )
        u = spec.u_scale.undo(np.append(u_past, u_future).reshape(-1, m))
        y = spec.y_scale.undo(np.append(y_past, y_future).reshape(-1, p))
        d = spec.d_scale.undo(rng.uniform(0.45, 0.55, (n + 1, len(spec.disturbances))))
        given = {"u_past": u[recent], "y_past": y[recent], "y": y[rows], "y_ref": y[-1]}
        given |= {"u_ref": u[-1], "d_past": d[:n], "d": d[n]}
        d_past, d_now = (d[:n], d[n]) if spec.disturbances else (None, None)
        controller.reset(u[recent], y[recent], d_past)
        expected = controller.step(y[rows], y[-1], u[-1], d=d_now)
        feed = {name: given[name][None].astype(np.float32) for name in window_shapes(spec)}
        difference = (session.run(["u"], feed)[0][0] - expected) / spec.u_scale.span
        worst = np.maximum(worst, np.abs(difference).max())
    if not worst <= _AGREEMENT:
        raise DeePCError(
            f"In onnxruntime the model differs from the controller by {worst:.2g} of an input's "
            "range, so it was not written. Subtract large offsets from the log and fit again."
        )
    with atomic_write(path) as scratch:
        scratch.write_bytes(model.SerializeToString())
    return float(worst)
