"""The identify stage's folder: a plant's model as plain arrays, and the findings on its log."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np

from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.held_out import HeldOut
from ddeepc.identification.identify import identify
from ddeepc.identification.linear import Arimax, Linear
from ddeepc.identification.model import Model
from ddeepc.identification.responses import Response
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.log import Log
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
_LISTS = "dead_bands", "contradictions"
_ARRAYS = {"u_scale": Scale, "y_scale": Scale, "held_out": HeldOut}


def save_model(plant: str, model: Model, findings: list[str]) -> None:
    about: dict[str, Any] = {name: getattr(model, name) for name in (*_NAMES, *_PLAIN)}
    about |= {"dynamics": asdict(model.dynamics), "findings": findings}
    about |= {name: getattr(model, name) for name in ("known", "rare", *_LISTS)}
    about["members"] = {"linear": 1 + len(model.plausible), "network": len(model.network)}
    groups = {name: vars(part) for name in _ARRAYS if (part := getattr(model, name))}
    for k, linear in enumerate((model.linear, *model.plausible)):
        groups |= {f"linear {k} {j}": each._asdict() for j, each in enumerate(linear.outputs)}
    groups["links"] = {str(j): each for j, each in enumerate(model.linear.links)}
    groups |= {f"network {k}": each._asdict() for k, each in enumerate(model.network)}
    arrays = {f"{name}/{key}": value for name, own in groups.items() for key, value in own.items()}
    with atomic_folder(PlantPaths(plant).model) as folder:
        write_arrays(folder / "model.npz", arrays | {"covariance": model.covariance})
        write_json(folder / "about.json", about)


def load_model(plant: str, logs: list[Log]) -> Model | None:
    """Return the model; None in a workspace whose own dvc.yaml has no identify stage."""
    folder = PlantPaths(plant).model
    if not folder.exists():
        return None
    about, arrays = read_json(folder / "about.json"), read_arrays(folder / "model.npz")
    if "members" not in about:  # layout 2 stored another kind of model, and its `logs` give ours
        return identify(logs)
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in arrays.items():
        name, _, key = path.partition("/")
        groups[name][key] = value if value.ndim else value.item()

    parts: dict[str, Any] = {name: tuple(about[name]) for name in _NAMES}
    parts |= {name: about[name] for name in _PLAIN} | {"covariance": arrays["covariance"]}
    parts |= {
        name: kind(**groups[name]) if groups[name] else None for name, kind in _ARRAYS.items()
    }
    linear, *plausible = (
        Linear(tuple(Arimax(**groups[f"linear {k} {j}"]) for j in range(len(parts["outputs"]))))
        for k in range(about["members"]["linear"])
    )
    network = (StateSpace(**groups[f"network {k}"]) for k in range(about["members"]["network"]))
    linear = Linear(linear.outputs, tuple(groups["links"].values()))
    parts |= {"linear": linear, "plausible": tuple(plausible), "network": tuple(network)}
    timing = about["dynamics"]
    for name in "responses", "loads":
        # JSON has no infinity, so a response that never settles is stored with null.
        timing[name] = tuple(
            Response(**path | {"settling": path["settling"] or np.inf}) for path in timing[name]
        )
    parts |= {name: tuple(about[name]) for name in _LISTS}
    return Model(**parts, dynamics=Dynamics(**timing), known=about["known"], rare=about["rare"])


def load_findings(plant: str) -> list[str]:
    folder = PlantPaths(plant).model
    return read_json(folder / "about.json")["findings"] if folder.exists() else []
