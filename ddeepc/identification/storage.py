"""A `Model` as JSON, for the study's folder and the controller's file."""

import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.held_out import HeldOut
from ddeepc.identification.linear import Arimax, Linear
from ddeepc.identification.model import PLAUSIBLE, Model, Upsets
from ddeepc.identification.responses import Response
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.scaling import Scale

# These names are part of the controller's format.
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Model, Upsets, Scale, Linear, Arimax, StateSpace, Dynamics, Response, HeldOut)
}


def to_json(model: Model) -> bytes:
    return json.dumps(_plain(model), separators=(",", ":")).encode()


def from_json(content: bytes) -> Model:
    model = _built(json.loads(content))
    if not isinstance(model, Model):
        raise ValueError("it holds no model")
    return model


def stored_model(content: bytes) -> Model | None:
    """Return the model in a controller's file, unless that is too old to have one."""
    try:
        if model := from_json(content) if content else None:
            model.members(1 + PLAUSIBLE)
    except Exception as error:  # a damaged table can fail anywhere in NumPy
        raise DeePCError(
            f"The model in the controller's file is damaged ({error}). Fit the controller anew."
        ) from None
    return model


def _plain(part: Any) -> Any:
    """Return what JSON can hold. Each container says what it is."""
    if isinstance(part, np.ndarray):
        return {"array": [part.shape, part.dtype.kind == "i", part.ravel().tolist()]}
    if (kind := type(part).__name__) in _KINDS:
        names = [each.name for each in fields(part)] if is_dataclass(part) else part._fields
        return {kind: {name: _plain(getattr(part, name)) for name in names}}
    if isinstance(part, tuple):
        return {"tuple": [*map(_plain, part)]}
    if isinstance(part, dict):
        return {"dict": part}
    return part.item() if isinstance(part, np.generic) else part


def _built(part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    ((kind, content),) = part.items()
    if kind == "array":
        shape, whole, values = content
        return np.array(values, np.intp if whole else float).reshape(shape)
    if kind in ("tuple", "dict"):
        return tuple(map(_built, content)) if kind == "tuple" else content
    return _KINDS[kind](**{name: _built(value) for name, value in content.items()})
