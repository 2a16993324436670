"""What made a controller. It is kept in training.json, so that a new registry gets it too."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from ddeepc.study.shared.files import file_digest, files_in, read_json
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.tracking.workspace import git_state

Provenance = dict[str, Any]
"""`params`, the text of params.yaml; `tags` for MLflow; and the `uncommitted` files."""


def trace(plant: str, source: str, code_digest: str) -> Provenance:
    """Describe the workspace as it is now."""
    paths, (tags, uncommitted) = PlantPaths(plant), git_state()
    data = {"experiment": paths.experiment, "model": paths.model, "hankel": paths.hankel}
    hashes = {name: dvc_hash(path) for name, path in data.items() if path.exists()}
    with suppress(OSError, YAMLError, LookupError, TypeError):
        # The source may have changed since it was read, but the lock file knows what it was then.
        stage = YAML(typ="safe").load(Path("dvc.lock"))["stages"][f"generate@{plant}"]
        locked = {Path(each["path"]): each.get("md5") for each in stage["deps"] + stage["outs"]}
        if locked[paths.experiment] == hashes["experiment"]:
            hashes["source"] = locked[Path(source)]
    tags |= {"code_sha256": code_digest} | {f"dvc.{name}": md5 for name, md5 in hashes.items()}
    return {"tags": tags, "uncommitted": uncommitted, "params": _text("params.yaml")}


def stored_provenance(plant: str, name: str, file: bytes) -> Provenance:
    """Return what the train stage noted of this very file; nothing if it noted none."""
    path = PlantPaths(plant).training
    entry = read_json(path)["controllers"].get(name, {}) if path.exists() else {}
    same = entry.get("sha256") == file_digest(file)
    return entry.get("provenance", {}) if same else {}


def provenance_files(provenance: Provenance) -> dict[str, bytes]:
    """Return the files that go with a run and its model, by name."""
    if not provenance:
        return {}
    facts = provenance["tags"] | {"uncommitted": provenance["uncommitted"]}
    texts = {"params.yaml": provenance["params"], "provenance.json": json.dumps(facts, indent=1)}
    return {name: text.encode() for name, text in texts.items()}


def dvc_hash(path: Path) -> str:
    """Return the hash under which dvc.lock and DVC's cache know a file or a folder."""
    if not path.is_dir():
        return hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()
    names = sorted(file.relative_to(path).as_posix() for file in files_in(path))
    listing = json.dumps([{"md5": dvc_hash(path / name), "relpath": name} for name in names])
    return f"{hashlib.md5(listing.encode(), usedforsecurity=False).hexdigest()}.dir"


def _text(name: str) -> str:
    return Path(name).read_bytes().decode(errors="replace")  # with its line ends as they are
