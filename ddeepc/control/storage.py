"""The controller file: a zip of one JSON header and plain .npy arrays, with no pickle.

Format 3 has these members. The classes in spec.py explain their fields.

controller.json     format, version, method, inputs, outputs, disturbances, period, t_ini, horizon,
                    hankel_past, verdict, sensitivity_peak, input_targets (optional), the number of
                    layers, which optional groups there are, and origin: ddeepc's
                    version, seed, settings, the data's SHA-256, loss curves and usual_gains
u_scale.*, y_scale.*, d_scale.*, seen.*     low and span
limits.*            those of `Limits`; skipped_rows is stored as blind
cost.*              those of `Cost`; compliance is stored as give
forecast.*, estimator.*                     those of `Forecast` and `Estimator`, for deep_rollout
steady.*            those of `SteadyState`, for deep_rollout
prices, relays      if there are any; so too limits.sums, limits.ranks and estimator.intervals
terminal            the weight of the last state, for deep_rollout
untried             combinations of inputs that deep_rollout moves slowly, if there are any
model.json          the plant's model, which `compare` and `simulate` run (optional)
hankel              [U_p; Y_p; U_f; Y_f], scaled
layer<i>.weight, layer<i>.bias              float32; a weight has the shape (inputs, outputs)

Format 2 lacks the estimator, the sensitivity peak and the model. Format 1 also lacks the verdict,
the disturbances and the forecast.
"""

import io
import json
import zipfile
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.dead_time import with_dead_time
from ddeepc.control.spec import (
    LONGEST_FORECAST,
    MOST_PLAN_VALUES,
    MOST_ROWS,
    Cost,
    Estimator,
    Forecast,
    Kind,
    Limits,
    Spec,
    SteadyState,
    Verdict,
)
from ddeepc.control.verification import verify
from ddeepc.errors import DeePCError
from ddeepc.files import StrPath, atomic_write
from ddeepc.signals.scaling import Scale

FORMAT = "ddeepc-controller"
VERSION = 3
_HEADER, _MODEL = "controller.json", "model.json"
_PLAIN = ("method", "inputs", "outputs", "period", "t_ini", "horizon", "origin")
_GROUPS = {"u_scale": Scale, "y_scale": Scale, "seen": Scale, "limits": Limits, "cost": Cost}
# What a file of format 1 lacks. Without a forecast, deep_rollout steps as it did then.
_ADDED_IN_2 = {"disturbances": [], "hankel_past": 0, "verdict": None, "forecast": False}
_ADDED_IN_3 = {"estimator": False, "sensitivity_peak": None}
# Members whose name in the file is not that of their field.
_STORED_AS = {"limits.skipped_rows": "limits.blind", "cost.compliance": "cost.give"}
_OPTIONAL = "untried", "prices", "relays"
_LARGEST, _LARGEST_HEADER = 2**30, 2**24  # bytes, unpacked


def write_spec(spec: Spec, path: StrPath) -> None:
    """Write `spec` to `path`, whole or not at all."""
    with atomic_write(path) as scratch:
        scratch.write_bytes(to_bytes(spec))


def to_bytes(spec: Spec) -> bytes:
    """Return the content of the controller's file."""
    header = {"format": FORMAT, "version": VERSION, "layers": len(spec.layers)}
    header |= {name: getattr(spec, name) for name in _PLAIN}
    header |= {"disturbances": spec.disturbances, "hankel_past": spec.hankel_past}
    header |= {"verdict": spec.verdict and asdict(spec.verdict), "forecast": bool(spec.forecast)}
    header |= {"input_targets": spec.input_targets} if spec.input_targets else {}
    header |= {"estimator": bool(spec.estimator), "sensitivity_peak": spec.sensitivity_peak}
    header |= {"steady": True} if spec.steady else {}
    arrays: dict[str, Any] = {"hankel": spec.hankel}
    arrays |= {"terminal": spec.terminal} if spec.estimator else {}
    arrays |= {name: getattr(spec, name) for name in _OPTIONAL}
    for group in _groups(header):
        arrays |= {f"{group}.{name}": value for name, value in asdict(getattr(spec, group)).items()}
    arrays = {name: array for name, array in arrays.items() if np.size(array)}
    for i, (weight, bias) in enumerate(spec.layers):
        arrays |= {f"layer{i}.weight": weight, f"layer{i}.bias": bias}
    members = {_HEADER: json.dumps(header, indent=1).encode()}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.asarray(array, order="C"), allow_pickle=False)
        members[_member(name)] = buffer.getvalue()
    members |= {_MODEL: spec.model} if spec.model else {}
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            # ZipInfo's date is fixed, so that the same controller gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def is_controller(path: StrPath) -> bool:
    """Say whether the file begins as a controller's does. A log may be a zip archive too."""
    try:
        with Path(path).open("rb") as file:
            return (start := file.read(100)).startswith(b"PK") and _HEADER.encode() in start
    except OSError:
        return False


def read_spec(path: StrPath) -> Spec:
    """Return the controller that a file holds, or say what is wrong with the file."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DeePCError(f"Cannot read {path}: {reason}. Give a .ddeepc file's path.") from None
    with file:
        return _verified(file, path)


def from_bytes(content: bytes, name: str = "The controller") -> Spec:
    """Return the controller whose file has this `content`. Errors call it `name`."""
    return _verified(io.BytesIO(content), name)


def _verified(file: BinaryIO, path: StrPath) -> Spec:
    try:
        spec = _read(file, path)
        verify(spec)
        # The first release did not store which rows DeePC's output limits must skip.
        if spec.kind is Kind.LINEAR and not spec.limits.skipped_rows.all():
            return with_dead_time(spec)
    except DeePCError:
        raise
    except MemoryError:
        raise DeePCError(
            f"{path} needs more memory than is free, or is damaged. Free some, or copy it again."
        ) from None
    except Exception as error:  # one flipped bit can reach any decompressor, and any of its errors
        raise DeePCError(
            f"{path} is cut off or damaged ({error}). Copy it again, or fit the controller anew."
        ) from None
    return spec


def _read(file: BinaryIO, path: StrPath) -> Spec:
    foreign = DeePCError(
        f"{path} is not a ddeepc controller file. `ddeepc fit` and Controller.save write them."
    )
    start = file.read(100)
    # The header is the first member, so its name is there even in a cut-off file.
    ours = _HEADER.encode() in start
    if start and not (start.startswith(b"PK") and (ours or zipfile.is_zipfile(file))):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if not ours and _HEADER not in archive.namelist():
            raise foreign
        size = sum(member.file_size for member in archive.infolist())
        if size > _LARGEST or archive.getinfo(_HEADER).file_size > _LARGEST_HEADER:
            raise ValueError(f"it unpacks to {size} bytes, more than any controller")
        header = json.loads(archive.read(_HEADER))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        if header["version"] > VERSION:
            raise DeePCError(
                f"{path} has format version {header['version']}, newer than the {VERSION} "
                "that this ddeepc reads. Upgrade ddeepc."
            )
        if header["version"] == 1:
            header |= _ADDED_IN_2
        if header["version"] <= 2:
            header |= _ADDED_IN_3
        t_ini, horizon = header["t_ini"], header["horizon"]
        values = horizon * (len(header["inputs"]) + len(header["outputs"]))
        longest = LONGEST_FORECAST if header["forecast"] else MOST_ROWS
        if t_ini > MOST_ROWS or horizon > longest or values > MOST_PLAN_VALUES:
            raise ValueError(
                f"it has t_ini {t_ini}, horizon {horizon} and {values} planned values; "
                f"the limits are {MOST_ROWS}, {longest} and {MOST_PLAN_VALUES}"
            )
        return _assemble(header, archive)


def _groups(header: dict[str, Any]) -> dict[str, type]:
    return (
        _GROUPS
        | ({"d_scale": Scale} if header["disturbances"] else {})
        | ({"forecast": Forecast} if header["forecast"] else {})
        | ({"estimator": Estimator} if header["estimator"] else {})
        | ({"steady": SteadyState} if header.get("steady") else {})
    )


def _member(name: str) -> str:
    return f"{_STORED_AS.get(name, name)}.npy"


def _assemble(header: dict[str, Any], archive: zipfile.ZipFile) -> Spec:
    def array(name: str, kind: type = np.float64) -> NDArray[Any]:
        stored = np.load(io.BytesIO(archive.read(_member(name))), allow_pickle=False)
        return stored.astype(kind, copy=False)[()]

    parts = {name: header[name] for name in _PLAIN}
    parts |= {side: tuple(map(str, header[side])) for side in ("inputs", "outputs", "disturbances")}
    parts |= {name: header[name] for name in ("hankel_past", "sensitivity_peak")}
    parts["input_targets"] = tuple(header.get("input_targets", ()))
    if verdict := header["verdict"]:
        parts["verdict"] = Verdict(verdict["word"], tuple(map(str, verdict["reasons"])))
    stored = {*archive.namelist()}
    for group, kind in _groups(header).items():
        names = (
            each.name
            for each in fields(kind)
            if each.default_factory is MISSING or _member(f"{group}.{each.name}") in stored
        )
        parts[group] = kind(**{name: array(f"{group}.{name}") for name in names})
    if header["estimator"]:
        parts["terminal"] = array("terminal")
    parts |= {name: array(name) for name in _OPTIONAL if _member(name) in stored}
    parts |= {"model": archive.read(_MODEL)} if _MODEL in stored else {}
    layers = tuple(
        (array(f"layer{i}.weight", np.float32), array(f"layer{i}.bias", np.float32))
        for i in range(header["layers"])
    )
    return Spec(**parts, hankel=array("hankel"), layers=layers)
