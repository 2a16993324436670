"""A controller's network, with its scaling, as an ONNX model."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc import __version__
from ddeepc.control.controller import Controller
from ddeepc.control.features import features_of
from ddeepc.control.program import folded_layers
from ddeepc.control.spec import METHODS, Kind, Layer, Spec
from ddeepc.deploy.exportable import require_exportable
from ddeepc.errors import DeePCError, missing_extra
from ddeepc.files import StrPath, atomic_write

try:
    import onnx
    import onnxruntime
    from onnx import helper, numpy_helper
except ImportError as error:
    raise missing_extra(error.name or "onnx", "onnx") from None

LEFT_OUT = (
    "The model is the network with its scaling, as in load(constrained=False). It leaves out "
    "input, rate and output limits, the projection, the history (you pass the past rows) and "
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


def _shapes(spec: Spec) -> dict[str, tuple[int, ...]]:
    m, p, n = spec.m, spec.p, spec.t_ini
    shapes = {"u_past": (n, m), "y_past": (n, p), "y": (p,), "y_ref": (p,), "u_ref": (m,)}
    return {k: v for k, v in shapes.items() if k != "u_ref" or METHODS[spec.method].needs_u_ref}


def onnx_model(spec: Spec) -> onnx.ModelProto:
    add, shapes, features = _Graph(), _shapes(spec), features_of(spec)
    m, p, n, horizon = spec.m, spec.p, spec.t_ini, spec.horizon
    scales = {"u": spec.u_scale, "y": spec.y_scale}
    low, span = (
        np.concatenate(
            [np.broadcast_to(getattr(scales[k[0]], part), v).ravel() for k, v in shapes.items()]
        )
        for part in ("low", "span")
    )
    flat = [add("Flatten", name) if len(shape) > 1 else name for name, shape in shapes.items()]
    window = add("Div", add("Sub", add("Concat", *flat, axis=1), low), span)
    entries = np.eye(len(low), features.minus.max() + len(low))  # what is not passed is zero
    x = add("MatMul", window, entries[:, features.plus] - entries[:, features.minus])
    layers = folded_layers(spec)
    if spec.kind is Kind.PERCEPTRON:
        for i, layer in enumerate(layers):
            x = add.dense(add("Relu", x) if i else x, layer)
        u, y = add.columns(x, 0, horizon * m), add.columns(x, horizon * m, horizon * (m + p))
    else:
        x = add("Min", add("Max", x, features.low), features.high)
        increments = add.columns(x, 0, features.increments)
        gains = add("Softsign", add.dense(add("Relu", add.dense(x, layers[0])), layers[1]))
        gated = add("Mul", gains, add.dense(increments, layers[2]))
        moves = add.dense(add("Concat", increments, gated, axis=1), layers[3])
        rises = add.dense(add("Concat", increments, moves, axis=1), layers[4])
        latest_u = np.tile(np.arange(m), horizon) + (n - 1) * m
        latest_y = np.tile(np.arange(p), horizon) + n * (m + p)
        u = add("Add", moves, add("Gather", window, latest_u, axis=1))
        y = add("Add", rises, add("Gather", window, latest_y, axis=1))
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
    helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})
    return model


def export_onnx(spec: Spec, path: StrPath) -> float:
    """Write the model once onnxruntime agrees with the controller; return the difference."""
    require_exportable(spec)
    model = onnx_model(spec)
    onnx.checker.check_model(model, full_check=True)
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    controller, worst = Controller(spec, constrained=False), 0.0
    past = spec.t_ini * spec.m, spec.t_ini * (spec.m + spec.p), -spec.horizon * spec.p
    for column in spec.hankel.T[:50]:  # logged windows, heading for their own last row
        u_past, y_past, u_future, y_future = np.split(column, past)
        u = spec.u_scale.undo(np.append(u_past, u_future).reshape(-1, spec.m))
        y = spec.y_scale.undo(np.append(y_past, y_future).reshape(-1, spec.p))
        n = spec.t_ini
        given = {"u_past": u[:n], "y_past": y[:n], "y": y[n], "y_ref": y[-1], "u_ref": u[-1]}
        controller.reset(u[:n], y[:n])
        expected = controller.step(y[n], y[-1], u[-1])
        feed = {name: given[name][None].astype(np.float32) for name in _shapes(spec)}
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
