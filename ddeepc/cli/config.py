"""`--config`: a plant's description in a file, which the flags add to."""

import argparse
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import Field
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap

from ddeepc.cli.goals import scales
from ddeepc.cli.logs import owned
from ddeepc.control.goals import OPTIONS, SUMS, Goals
from ddeepc.control.storage import is_controller, read_spec
from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.phrases import span
from ddeepc.signals.log import Log
from ddeepc.study.shared.description import (
    Control,
    Horizons,
    Logged,
    by_position,
    read_yaml,
    validated,
)
from ddeepc.study.shared.files import files_in
from ddeepc.training.settings import SETTINGS, Settings

_DEFAULT = "deep_rollout"
_KNOWN = "by output: integrates, and by input its gain and dead_time"


class _Parts(Settings):
    source: str | None = None
    data: dict[str, Any] = Field(default_factory=dict)
    hankel: Horizons = Horizons()
    control: dict[str, Any] = Field(default_factory=dict)
    scenario: Any = None
    """Only the study has a use for it."""


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="Read the plant's description from this YAML file, or from a controller that was "
        "fitted before. Flags take the place of what it says.",
    )


def complete(args: argparse.Namespace, described: Any = None) -> None:
    """Fill in the flags that were left out, and add the description's `data` and `control`.

    Without --inputs and --outputs, `data` is None. A command without --config has it `described`.
    """
    file = getattr(args, "config", None)
    path = file or Path("the flags")
    parts = validated(_Parts, _content(file) if file else described or {}, path)
    if not args.logs and parts.source:
        if not (source := path.parent / parts.source).exists():
            raise DeePCError(f"{path} has the source {source}, which does not exist. Correct it.")
        args.logs = files_in(source)
    if not args.logs:
        raise DeePCError("Name the log files, or give --config with a source.")
    flags = {key: getattr(args, key, None) for key in Logged.model_fields}
    given = parts.data | {key: value for key, value in flags.items() if value not in (None, [])}
    args.data = None
    if not (file or described or (args.inputs and args.outputs)):
        return
    args.data = data = validated(Logged, given, path, ["data"])
    vars(args).update(data.reading(), **data.names._asdict())
    with _errors_in(path):
        control = {"methods": [_DEFAULT]} | by_position(parts.control, data.names)
    args.control = validated(Control, control, path, ["control"])
    with _errors_in(path):
        data.known_of(data.names)
        Goals.read(data.names, args.control.options(data.names))
    methods = args.control.methods
    args.method = getattr(args, "method", None) or (_DEFAULT if _DEFAULT in methods else methods[0])
    if args.method not in SETTINGS:
        raise DeePCError(
            f"{path} names the method {args.method!r}. Give --method, with one of "
            f"{', '.join(SETTINGS)}."
        )
    for key, rows in parts.hankel:
        setattr(args, key, rows if getattr(args, key, None) is None else getattr(args, key))


@contextmanager
def _errors_in(path: Path) -> Iterator[None]:
    try:
        yield
    except DeePCError as error:
        raise DeePCError(f"In {path}, {error}") from None


def _content(path: Path) -> Any:
    if not is_controller(path):
        return read_yaml(path, "`ddeepc check --write-config FILE` writes a description.")
    if not (description := read_spec(path).origin.get("description")):
        raise DeePCError(f"{path} is too old to hold its description. Give the flags once more.")
    return description


def description(args: argparse.Namespace, goals: Goals, settings: dict[str, Any]) -> dict[str, Any]:
    """Return all that the file and the flags say, with the columns named as they were typed."""
    data = args.data.model_copy(update={"known": args.data.known_of(args.data.names) or None})
    loops = {key: _by_owner(args, key) for key in ("set_points", "modes")}
    reading = data.model_dump(exclude_defaults=True) | {k: x for k, x in loops.items() if x}
    control = {"methods": [args.method], **goals.stated(data.names), **scales(args)}
    hankel = {key: rows for key in Horizons.model_fields if (rows := getattr(args, key))}
    return {
        "data": reading,
        "hankel": hankel,
        "control": control | ({"settings": {args.method: settings}} if settings else {}),
    }


def _by_owner(args: argparse.Namespace, key: str) -> dict[str, str]:
    given = owned(args, key)
    owners = args.outputs if key == "set_points" else args.inputs
    return given if isinstance(given, dict) else dict(zip(owners, given, strict=False))


def write(args: argparse.Namespace, described: dict[str, Any], log: Log, path: Path) -> None:
    """Write a description in which every option has its place, and null stands for none."""
    names, control = args.data.names, CommentedMap(described["control"])
    logged = dict(zip(names.inputs + names.outputs, [*log.u.T, *log.y.T], strict=True))
    for key, option in OPTIONS.items():
        entries = CommentedMap(dict.fromkeys(option.names(names)) | control.pop(key, {}))
        for name in entries if key.endswith("_limits") and option.absent is None else ():
            low, high = span(logged[name].min(), logged[name].max())
            entries.yaml_add_eol_comment(f"logged from {low} to {high}", name)
        control[key] = entries
        control.yaml_set_comment_before_after_key(key, before=option.meaning, indent=2)
    control[SUMS[0]] = control.pop(SUMS[0], [])
    control.yaml_set_comment_before_after_key(SUMS[0], before=SUMS[1], indent=2)
    data = CommentedMap(described["data"] | {"known": described["data"].get("known", {})})
    data.yaml_set_comment_before_after_key("known", before=_KNOWN, indent=2)
    file, folder = args.logs[0].absolute(), path.absolute().parent
    near = file.relative_to(folder) if file.is_relative_to(folder) else file
    source = {"source": near.as_posix()} if len(args.logs) == 1 else {}
    yaml, text = YAML(), io.StringIO()
    yaml.default_flow_style = None
    for part in control, data, *(control[key] for key in OPTIONS):
        part.fa.set_block_style()
    yaml.representer.add_representer(
        type(None), lambda writer, _: writer.represent_scalar("tag:yaml.org,2002:null", "null")
    )
    yaml.dump(source | described | {"data": data, "control": control, "scenario": {}}, text)
    with atomic_write(path) as scratch:
        scratch.write_text(text.getvalue(), encoding="utf-8")
