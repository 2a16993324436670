"""The identify stage's folder: a plant's model as plain arrays, and the findings on its log."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ddeepc.models.dynamics import Dynamics
from ddeepc.models.ensemble import Ensemble
from ddeepc.models.held_out import HeldOut
from ddeepc.models.model import Model
from ddeepc.models.predictor import Weights
from ddeepc.models.responses import Response
from ddeepc.signals.scaling import Scale
from ddeepc.study.shared.files import (
    atomic_folder,
    read_arrays,
    read_json,
    write_arrays,
    write_json,
)
from ddeepc.study.shared.paths import PlantPaths

_NAMES = "inputs", "outputs", "disturbances"
_PLAIN = "period", "feedback", "same_row"
_ARRAYS = {"u_scale": Scale, "y_scale": Scale, "held_out": HeldOut}
_ENSEMBLES = "linear", "resampled", "network"


def save_model(plant: str, model: Model, findings: list[str]) -> None:
    about: dict[str, Any] = {name: getattr(model, name) for name in (*_NAMES, *_PLAIN)}
    about |= {"dynamics": asdict(model.dynamics), "findings": findings}
    arrays: dict[str, Any] = {}
    for name in _ARRAYS:
        if part := getattr(model, name):
            arrays |= {f"{name}/{key}": value for key, value in vars(part).items()}
    for name in _ENSEMBLES:
        if ensemble := getattr(model, name):
            about[name] = {"lags": ensemble.lags, "smooths": ensemble.smooths}
            stacks = zip(Weights._fields, zip(*ensemble.members, strict=True), strict=True)
            arrays |= {f"{name}/{key}": np.array(stack) for key, stack in stacks}
    with atomic_folder(PlantPaths(plant).model) as folder:
        write_arrays(folder / "model.npz", arrays)
        write_json(folder / "about.json", about)


def load_model(plant: str) -> Model | None:
    """Return the model; None in a workspace whose own dvc.yaml has no identify stage."""
    folder = PlantPaths(plant).model
    if not folder.exists():
        return None
    about, arrays = read_json(folder / "about.json"), read_arrays(folder / "model.npz")

    def group(name: str) -> dict[str, Any]:
        own = {key.partition("/"): value for key, value in arrays.items()}
        return {key: a if a.ndim else a.item() for (head, _, key), a in own.items() if head == name}

    parts: dict[str, Any] = {name: tuple(about[name]) for name in _NAMES}
    parts |= {name: about[name] for name in _PLAIN}
    parts |= {name: kind(**group(name)) if group(name) else None for name, kind in _ARRAYS.items()}
    for name in _ENSEMBLES:
        members = tuple(Weights(*member) for member in zip(*group(name).values(), strict=True))
        parts[name] = Ensemble(members=members, **about[name]) if members else None
    timing = about["dynamics"]
    for name in "responses", "loads":
        # JSON has no infinity, so a response that never settles is stored with null.
        timing[name] = tuple(
            Response(**path | {"settling": path["settling"] or np.inf}) for path in timing[name]
        )
    return Model(**parts, dynamics=Dynamics(**timing))


def load_findings(plant: str) -> list[str]:
    folder = PlantPaths(plant).model
    return read_json(folder / "about.json")["findings"] if folder.exists() else []
