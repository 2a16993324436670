"""The identify stage's folder: a plant's model, and the findings on its log."""

from ddeepc.identification.identify import identify
from ddeepc.identification.model import Model
from ddeepc.identification.storage import from_json, to_json
from ddeepc.signals.log import Log
from ddeepc.study.shared.files import atomic_folder, read_json, write_json
from ddeepc.study.shared.paths import PlantPaths


def save_model(plant: str, model: Model, findings: list[str]) -> None:
    with atomic_folder(PlantPaths(plant).model) as folder:
        (folder / "model.json").write_bytes(to_json(model))
        write_json(folder / "about.json", {"findings": findings})


def load_model(plant: str, logs: list[Log]) -> Model | None:
    """Return the model; None in a workspace whose own dvc.yaml has no identify stage."""
    folder = PlantPaths(plant).model
    if not folder.exists():
        return None
    if not (file := folder / "model.json").exists():
        return identify(logs)  # layout 2 stored another kind of model
    return from_json(file.read_bytes())


def load_findings(plant: str) -> list[str]:
    folder = PlantPaths(plant).model
    return read_json(folder / "about.json")["findings"] if folder.exists() else []
