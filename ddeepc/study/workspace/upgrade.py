"""Bringing a workspace to the installed release, with no edit of its user's lost.

.library/template.json records the files and stages that the workspace was given. A file that still
has its recorded hash is replaced. Any other is the user's, and stays.
"""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

from ruamel.yaml import YAMLError

from ddeepc._legacy import layout_1
from ddeepc.errors import DeePCError
from ddeepc.study.shared.files import unix_text, write_bytes, yaml_editor
from ddeepc.study.shared.layout import LAYOUT, layout_of
from ddeepc.study.workspace.hashes import FOLDER, POINTER, hash_files, pin_library, stages_in
from ddeepc.study.workspace.template import template_files

_RECORD = f"{FOLDER}/template.json"
# The template's other files, such as params.yaml, are the user's from the start.
_RENEWED = "flows/", "controllers/", "dvc.yaml", "data/.gitignore"


def new_workspace() -> dict[str, bytes]:
    """Return every file of a new workspace, by its path there."""
    template = template_files()
    own = {"library.yaml": f"{POINTER}layout: {LAYOUT}\n".encode(), _RECORD: _record_of(template)}
    return template | hash_files(template["dvc.yaml"]) | own


def upgrade(workspace: Path) -> list[str]:
    """Renew the workspace's files and hashes, and return what was done, in sentences.

    It can be interrupted and run again.
    """
    if not ((workspace / FOLDER).is_dir() and (workspace / "dvc.yaml").is_file()):
        raise DeePCError(
            f"There is no {FOLDER} or no dvc.yaml here. Run this in a workspace that "
            "`ddeepc init` made; `ddeepc init .` completes one."
        )
    record, template = _read_record(workspace), template_files()
    renewed, kept = {}, []
    for name in (name for name in template if name.startswith(_RENEWED)):
        path, given = workspace / name, record["files"].get(name)
        if not os.path.lexists(path):
            if not given:  # or else its user deleted it
                renewed[name] = template[name]
        elif not path.is_file() or unix_text(path) == template[name]:
            continue
        elif _hash(unix_text(path)) == given and not path.is_symlink():
            renewed[name] = template[name]
        else:
            kept.append(name)
    said = [f"Renewed {', '.join(renewed)}."] if renewed else []
    if kept:
        said.append(
            f"Kept your edited {', '.join(kept)}. To take this release's version of one, "
            "move yours away and run `ddeepc init .`"
        )
    new = [name for name in stages_in(template["dvc.yaml"]) if name not in record["stages"]]
    if "dvc.yaml" in kept and new:
        renewed["dvc.yaml"] = _with_stages(workspace / "dvc.yaml", template["dvc.yaml"], new)
        said.append(f"Added to your dvc.yaml: the stage {', '.join(new)}.")
    for name, content in renewed.items():
        write_bytes((workspace / name).resolve(), content)
    pin_library(workspace)
    # Last: until these are written, another attempt starts from the old record.
    write_bytes(workspace / _RECORD, _record_of(template))
    _record_layout(workspace / "library.yaml")
    return [*said, f"The workspace has layout {LAYOUT}. `dvc status` says what is now stale."]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _record_of(template: dict[str, bytes]) -> bytes:
    files = {name: _hash(text) for name, text in template.items() if name.startswith(_RENEWED)}
    record = {"stages": list(stages_in(template["dvc.yaml"])), "files": files}
    return f"{json.dumps(record, indent=1)}\n".encode()


def _read_record(workspace: Path) -> dict[str, Any]:
    path = workspace / _RECORD
    # `ddeepc init .` gives a workspace of layout 1 a record, but leaves its files as they are.
    if layout_of(workspace) == 1 or not path.exists():
        return layout_1.RECORD
    try:
        record = json.loads(path.read_bytes())
        return {"stages": list(record["stages"]), "files": dict(record["files"])}
    except (ValueError, LookupError, TypeError):
        raise DeePCError(f"{path} is damaged. Restore it from git, or delete it.") from None


def _with_stages(path: Path, shipped: bytes, new: list[str]) -> bytes:
    """Return the user's dvc.yaml with the `new` stages, and with the others depending on them."""
    yaml = yaml_editor()
    theirs = yaml.load(shipped)["stages"]
    try:
        tree = yaml.load(path)
        stages = tree["stages"]
        for name in (name for name in new if name not in stages):
            later = list(theirs)[list(theirs).index(name) :]
            position = next((i for i, own in enumerate(stages) if own in later), len(stages))
            stages.insert(position, name, theirs[name])
            for other in (other for other in theirs if other in stages and other != name):
                for output in _outputs(theirs[name]):
                    if output in _body(theirs[other])["deps"]:
                        deps = _body(stages[other]).setdefault("deps", [])
                        if output not in deps:
                            deps.insert(0, output)
    except (YAMLError, LookupError, TypeError, AttributeError) as error:
        raise DeePCError(
            f"Cannot add the stage {', '.join(new)} to {path}, so nothing was changed: {error}\n"
            "Mend that file until `dvc stage list` reads it."
        ) from None
    yaml.dump(tree, text := io.BytesIO())
    return text.getvalue()


def _body(stage: Any) -> Any:
    return stage.get("do", stage)


def _outputs(stage: Any) -> list[str]:
    entries = (entry for key in ("outs", "metrics", "plots") for entry in _body(stage).get(key, []))
    return [entry if isinstance(entry, str) else next(iter(entry)) for entry in entries]


def _record_layout(path: Path) -> None:
    yaml = yaml_editor()
    tree = yaml.load(path) or {}
    if tree.get("layout") != LAYOUT or "library" not in tree:
        tree.setdefault("library", FOLDER)
        tree["layout"] = LAYOUT
        yaml.dump(tree, text := io.BytesIO())
        write_bytes(path, text.getvalue())
