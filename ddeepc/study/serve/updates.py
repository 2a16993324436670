"""What a deployment changes in the workspace. Each change is checked first, and can be undone."""

import hashlib
import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from ddeepc.errors import DeePCError
from ddeepc.study.shared.description import Logged
from ddeepc.study.shared.files import files_in, write_bytes, yaml_editor
from ddeepc.study.shared.own_controllers import is_own
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.shared.paths import REPORT, PlantPaths
from ddeepc.study.stages.generate import read_files
from ddeepc.study.stages.identify import identify_logged

Files = dict[Path, bytes | None]
"""The new content of each file; None deletes it."""
PARAMS = Path("params.yaml")


def new_params(settings: dict[str, Any]) -> Files:
    """Return params.yaml with these dotted keys set and its comments kept, if that is valid."""
    if not settings:
        return {}
    yaml = yaml_editor()
    tree = yaml.load(PARAMS)
    before = _protected_settings(tree)
    for key, value in settings.items():
        _assign(tree, key, value)
        if _protected_settings(tree) != before:
            raise DeePCError(
                f"A deployment cannot set {key}: the plants, their sources and simulators, your "
                "own classes and the Dask scheduler decide what code runs. Edit params.yaml for "
                "that."
            )
    yaml.dump(tree, text := io.BytesIO())
    with tempfile.TemporaryDirectory() as folder:
        (trial := Path(folder, PARAMS)).write_bytes(text.getvalue())
        try:
            load_params(trial)
        except DeePCError as error:
            raise DeePCError(str(error).replace(str(trial), "the run's settings")) from None
    return {PARAMS: text.getvalue()}


def new_logs(params: Params, plant: str, logs: list[str]) -> Files:
    """Return the logs that the plant lacks, by their paths in its folder; refuse hopeless ones."""
    given = params.plant(plant)
    source = Path(given.source)
    if not isinstance(given.data, Logged):
        raise DeePCError(f"{plant} is simulated, so it takes no logs. Run the study deployment.")
    if logs and source.is_file():
        raise DeePCError(
            f"The source of {plant} is one file, so no log can be added. Move {source} into a "
            f"folder, and name that as plants.{plant}.source in params.yaml."
        )
    present = {file.read_bytes() for file in files_in(source) if logs and file.is_file()}
    new: dict[Path, bytes] = {}
    for file in _log_files(logs):
        if (content := file.read_bytes()) not in present:
            present.add(content)
            name = Path(file.name.lstrip(".~"))  # the pipeline skips hidden files
            if (source / name).exists() or source / name in new:
                name = name.with_stem(f"{name.stem}-{hashlib.sha256(content).hexdigest()[:8]}")
            new[source / name] = content
    if new:
        # By themselves: beside good logs, a hopeless one might pass.
        with tempfile.TemporaryDirectory() as folder:
            for path, content in new.items():
                Path(folder, path.name).write_bytes(content)
            try:
                identify_logged(*read_files(given.data, folder), folder)
            except DeePCError as error:
                words = str(error).replace(f"{folder}/", "").replace(folder, "the new logs")
                raise DeePCError(f"Nothing was added to {source}. {words}") from None
    return {**new}


@contextmanager
def transaction(files: Files, params: Params) -> Iterator[None]:
    """Write `files`. If the block fails, put them, dvc.lock and all outputs back as they were."""
    paths = [*files, Path("dvc.lock"), REPORT.parent]
    for name, plant in params.plants.items():
        outputs, source = PlantPaths(name), Path(plant.source)
        # Checkpoints stay, so that the next run resumes.
        paths += [path for path in vars(outputs).values() if path != outputs.checkpoints]
        paths += [Path(f"{path}.dvc") for path in (source, *source.parents)]  # from `dvc add`
    parents = {parent for path in files for parent in path.parents if not parent.exists()}
    new_folders = sorted(parents, reverse=True)
    with tempfile.TemporaryDirectory(prefix="ddeepc-undo-") as undo:
        copies = {path: Path(undo, str(index)) for index, path in enumerate(paths)}
        for path, copy in copies.items():
            _copy(path, copy)
        try:
            for path, content in files.items():
                if content is None:
                    path.unlink()
                else:
                    write_bytes(path, content)
            yield
        except BaseException:
            for path, copy in copies.items():
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)
                _copy(copy, path)
            for folder in new_folders:
                with suppress(OSError):  # it has gained other files
                    folder.rmdir()
            raise


def _copy(path: Path, target: Path) -> None:
    if path.is_dir():
        shutil.copytree(path, target)
    elif path.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path, target)


def _log_files(logs: list[str]) -> Iterator[Path]:
    for log in logs:
        path = Path(log)
        if not (log and (path.is_file() or path.is_dir())):
            raise DeePCError(
                f"There is no log {log!r}. Give a file or folder on the serving machine, "
                "absolute or relative to the workspace."
            )
        yield from files_in(path)


def _assign(tree: Any, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        if tree.get(parent) is None:
            tree[parent] = {}
        if not isinstance(tree := tree[parent], dict):
            raise DeePCError(f"Cannot set {key}: {parent} has no keys. Set it as a whole.")
    tree[last] = value


def _protected_settings(tree: Any) -> Any:
    """Return the settings that name code to run, files to read or a host to trust."""
    try:
        classes = {str(entry.get("method")) for entry in tree["methods"].values()}
        plants = {name: _code_of(plant) for name, plant in tree["plants"].items()}
        return tree.get("dask_scheduler"), set(filter(is_own, classes)), plants
    except (AttributeError, KeyError):
        return None


def _code_of(plant: Any) -> Any:
    arguments = plant["data"].get("arguments") or {}
    # An environment's options go to Gymnasium, which may take code from them too.
    environment = deepcopy(arguments) if "env" in arguments else None
    return plant.get("source"), plant["data"].get("simulator"), environment
