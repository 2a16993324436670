"""The controller file: a zip of one JSON header and plain .npy arrays (docs/api.md)."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.features import features_of
from ddeepc.control.spec import METHODS, Cost, Kind, Limits, Spec
from ddeepc.errors import DeePCError
from ddeepc.files import StrPath, atomic_write
from ddeepc.signals.scaling import Scale

FORMAT = "ddeepc-controller"
VERSION = 1
_HEADER = "controller.json"
_PLAIN = ("method", "inputs", "outputs", "period", "t_ini", "horizon", "origin")
_GROUPS = {"u_scale": Scale, "y_scale": Scale, "seen": Scale, "limits": Limits, "cost": Cost}
_LARGEST = 2**30  # bytes, unpacked


def write_spec(spec: Spec, path: StrPath) -> None:
    header = {"format": FORMAT, "version": VERSION, "layers": len(spec.layers)}
    header |= {name: getattr(spec, name) for name in _PLAIN}
    arrays: dict[str, Any] = {"hankel": spec.hankel}
    for group in _GROUPS:
        arrays |= {f"{group}.{name}": value for name, value in asdict(getattr(spec, group)).items()}
    for i, (weight, bias) in enumerate(spec.layers):
        arrays |= {f"layer{i}.weight": weight, f"layer{i}.bias": bias}
    members = {_HEADER: json.dumps(header, indent=1).encode()}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.asarray(array, order="C"), allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    with atomic_write(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in members.items():
            # ZipInfo's date is fixed, so that the same controller gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_spec(path: StrPath) -> Spec:
    try:
        content = Path(path).read_bytes() if Path(path).stat().st_size < _LARGEST else b""
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DeePCError(f"Cannot read {path}: {reason}. Give a .ddeepc file's path.") from None
    foreign = DeePCError(
        f"{path} is not a ddeepc controller file. `ddeepc fit` and Controller.save write them."
    )
    # The header is the first member, so its name is there even in a cut-off file.
    if content and not (content.startswith(b"PK") and _HEADER.encode() in content):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST:
                raise foreign
            header = json.loads(archive.read(_HEADER))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise foreign
            if header["version"] > VERSION:
                raise DeePCError(
                    f"{path} has format version {header['version']}, newer than the {VERSION} "
                    "that this ddeepc reads. Upgrade ddeepc."
                )
            spec = _assemble(header, archive)
        _verify(spec)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise DeePCError(
            f"{path} is cut off or damaged ({error}). Copy it again, or fit the controller anew."
        ) from None
    return spec


def _assemble(header: dict[str, Any], archive: zipfile.ZipFile) -> Spec:
    def array(name: str, kind: type = np.float64) -> NDArray[Any]:
        stored = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
        return stored.astype(kind)[()]

    parts = {name: header[name] for name in _PLAIN}
    parts |= {side: tuple(map(str, header[side])) for side in ("inputs", "outputs")}
    for group, kind in _GROUPS.items():
        parts[group] = kind(**{name: array(f"{group}.{name}") for name in kind.__annotations__})
    layers = tuple(
        (array(f"layer{i}.weight", np.float32), array(f"layer{i}.bias", np.float32))
        for i in range(header["layers"])
    )
    return Spec(**parts, hankel=array("hankel"), layers=layers)


def _verify(spec: Spec) -> None:
    """Raise ValueError unless the parts agree: the kernel trusts every size that it is given."""
    m, p, limits, cost = spec.m, spec.p, spec.limits, spec.cost
    counts = m, p, spec.t_ini, spec.horizon - 1
    if spec.method not in METHODS or not all(type(n) is int and n > 0 for n in counts):
        raise ValueError("its method or sizes are unknown")
    lows = spec.u_scale.low, spec.y_scale.low, spec.seen.low
    positive = spec.u_scale.span, spec.y_scale.span, spec.seen.span, cost.q
    per_input = lows[0], positive[0], limits.u_low, limits.u_high, limits.rate
    per_output = *lows[1:], *positive[1:], limits.y_low, limits.y_high, limits.blind
    scalars = spec.period, cost.r, cost.price, cost.g_weight, cost.slack_weight, cost.give
    if (
        {np.shape(values) for values in per_input} != {(m,)}
        or {np.shape(values) for values in per_output} != {(p,)}
        or {np.shape(value) for value in scalars} != {()}
        or spec.hankel.shape[:-1] != ((spec.t_ini + spec.horizon) * (m + p),)
        or [(weight.shape, bias.shape) for weight, bias in spec.layers]
        != [(shape, shape[1:]) for shape in _layer_shapes(spec)]
    ):
        raise ValueError("its arrays do not fit together")
    finite: list[Any] = [spec.hankel, *lows, *positive, *scalars, *chain(*spec.layers)]
    if not (
        all(np.isfinite(values).all() for values in finite)
        and all(np.all(values > 0) for values in (*positive, *scalars[:3], limits.rate))
        and min(scalars) >= 0
        and spec.hankel.any()
        and (limits.blind < spec.horizon).all()
        and (limits.u_low < limits.u_high).all()
        and (limits.y_low < limits.y_high).all()
    ):
        raise ValueError("it holds impossible values")


def _layer_shapes(spec: Spec) -> list[tuple[int, int]]:
    if spec.kind is Kind.LINEAR:
        return []
    features = features_of(spec)
    hidden = [bias.size for _, bias in spec.layers[:-1]]
    if not 1 <= len(hidden) <= 7 or min(hidden) < 1:
        raise ValueError("its network is incomplete")
    if spec.kind is Kind.PERCEPTRON:
        return list(zip([len(features), *hidden], [*hidden, spec.hankel.shape[1]], strict=True))
    n, width, moves = features.increments, hidden[0], spec.horizon * spec.m
    gated = [(len(features), width), (width, width), (n, width), (n + width, moves)]
    return [*gated, (n + moves, spec.horizon * spec.p)]
