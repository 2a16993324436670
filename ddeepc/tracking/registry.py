"""The model registry: loading from it, promotion to `champion`, and rollback."""

import math
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
from mlflow import MlflowClient, artifacts
from mlflow.entities.model_registry import ModelVersion, RegisteredModel
from mlflow.exceptions import MlflowException
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.file_utils import local_file_uri_to_path
from mlflow.utils.rest_utils import augmented_raise_for_status, http_request

from ddeepc.control.spec import Spec
from ddeepc.control.storage import from_bytes
from ddeepc.errors import DeePCError
from ddeepc.tracking.database import SCHEME
from ddeepc.tracking.flavor import FILE
from ddeepc.tracking.store import is_served, is_shared_database, open_store

ALIAS = "champion"
BLOCKED = "blocked"
EXPERIMENT_TAG = "dvc_experiment"
Figures = Mapping[str, float]


class Address(NamedTuple):
    """A model's name, with an alias or else a version's number, which may be "latest"."""

    name: str
    alias: str = ""
    number: str = ""

    def __str__(self) -> str:
        return f"models:/{self.name}{f'@{self.alias}' if self.alias else f'/{self.number}'}"


def read_registered(uri: str) -> Spec:
    """Return the controller at `models:/<name>@<alias>` or `models:/<name>/<version>`."""
    address = parse_address(uri)
    with open_store(create=False) as client:
        spec = spec_of(client, find_version(client, address))
    # Whoever asks for an alias has seen no report on the version behind it.
    if spec.verdict and spec.verdict.word != "good":
        words = f"The verdict on {uri} is {spec.verdict.word}. {' '.join(spec.verdict.reasons)}"
        warnings.warn(words, stacklevel=3)
    return spec


def parse_address(uri: str) -> Address:
    parts = re.fullmatch(r"models:/([^/@]+)(?:@([\w-]+)|/(\d+|latest))", uri)
    if not parts:
        raise DeePCError(f"Cannot read {uri!r}. Write models:/<name>@champion or models:/<name>/3.")
    return Address(*parts.groups(""))


def find_version(client: MlflowClient, address: Address) -> ModelVersion:
    """Return the version that the address means now."""
    name, alias, number = address
    aliases = _require_model(client, name).aliases
    if alias in aliases:
        return client.get_model_version(name, str(aliases[alias]))
    versions = {str(v.version): v for v in client.search_model_versions(f"name = '{name}'")}
    version = versions.get(max(versions, key=int, default="") if number == "latest" else number)
    if not version:
        known = [*(f"@{each}" for each in aliases), *sorted(versions, key=int)]
        raise DeePCError(f"There is no {address}. {name} has: {', '.join(known) or 'no version'}.")
    return version


def find_model(client: MlflowClient, name: str) -> RegisteredModel | None:
    try:
        return client.get_registered_model(name)
    except MlflowException as error:
        if error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            return None
        raise


def promote(
    client: MlflowClient,
    version: ModelVersion,
    figures: Figures,
    score: Callable[[bytes], Figures],
    doubtful: bool = False,
    declare_lost: bool = False,
    conditions: Mapping[str, str] | None = None,
) -> str:
    """Decide whether `version` becomes champion, record the decision, and return it in words.

    `figures` are its own on the validation scenario; `score` gives another file's on the same
    scenario. A version is judged once, so running a stage again never undoes a rollback.
    Nor does an upgrade, after which the same data and settings may give another file. A version
    that is `doubtful` never replaces a champion whose verdict is good. `conditions` say how the
    figures came about, and become tags beside them.

    The decision is put off inside a DVC experiment, and while the file of a version that it rests
    on cannot be read. `declare_lost` gives such a version up for good.
    """
    champion = _champion(client, version.name)
    if decision := version.tags.get("promotion"):
        replaced = decision == "promoted" and champion not in (None, str(version.version))
        return f"already {decision}" + (f", but version {champion} is champion now" * replaced)

    def tag(**tags: object) -> None:
        for key, value in tags.items():
            client.set_model_version_tag(version.name, version.version, key, str(value))

    def read(other: ModelVersion) -> bytes | None:
        try:
            from_bytes(file := fetch(client, other), _title(other))
        except DeePCError:
            if declare_lost:
                client.set_model_version_tag(other.name, other.version, "lost", _now())
            elif "lost" not in other.tags:
                raise
            return None
        return file

    if experiment := os.environ.get("DVC_EXP_NAME"):
        tag(**{EXPERIMENT_TAG: experiment})
        then = f"After `dvc exp apply {experiment}`, run `ddeepc promote`."
        return f"not judged: it is an experiment. {then}"
    try:
        wins, reason, rival = _judge(client, version, champion, figures, score, doubtful, read)
    except DeePCError as error:
        tag(promotion_reason=f"{BLOCKED}: {error}")
        return (
            f"{BLOCKED}: {error} Then run `ddeepc promote`. If that file is gone for good, "
            "add the plant's name and --declare-lost."
        )
    if _champion(client, version.name) != champion:  # a rollback, or another workspace, came first
        return promote(client, version, figures, score, doubtful, declare_lost, conditions)
    decision = "promoted" if wins else "rejected"
    if wins:
        if rival:
            tag(replaced=champion)
        client.set_registered_model_alias(version.name, ALIAS, version.version)
    tag(**{f"validation_{key}": figures[key] for key in ("error", "rmse") if key in figures})
    tag(input_violations=figures["input_violations"])
    tag(**conditions or {})
    tag(**{f"champion_{key}": value for key, value in rival.items()})
    # The decision goes last: until it is written, a killed stage judges the version again.
    tag(promotion_reason=reason, promotion=decision)
    client.set_tag(str(version.run_id), "promotion", f"{decision}: {reason}")
    return f"{decision}: {reason}"


def _judge(
    client: MlflowClient,
    version: ModelVersion,
    champion: str | None,
    figures: Figures,
    score: Callable[[bytes], Figures],
    doubtful: bool,
    read: Callable[[ModelVersion], bytes | None],
) -> tuple[bool, str, dict[str, object]]:
    """Return whether `version` wins, the reason, and the champion's facts if the two have met."""
    if figures["input_violations"] or not math.isfinite(figures["rmse"] + figures.get("error", 0)):
        return False, "it broke an input limit or ran away on validation", {}
    if champion in (None, str(version.version)):
        return True, "there was no champion", {}
    for other in client.search_model_versions(f"name = '{version.name}'"):
        # One that was made champion again by hand is no longer refused.
        if "rolled_back" not in other.tags or str(other.version) == champion:
            continue
        if other.tags.get("sha256") == version.tags["sha256"] or (
            (file := read(other)) and _twins(from_bytes(file), spec_of(client, version))
        ):
            reason = f"version {other.version}, of the same data and settings, was rolled back"
            return False, reason, {}
    facts: dict[str, object] = {"version": champion}
    if not (file := read(client.get_model_version(version.name, str(champion)))):
        return True, f"version {champion} was declared lost", facts
    if doubtful and (verdict := from_bytes(file).verdict) and verdict.word == "good":
        return False, f"its verdict is doubtful, and that of version {champion} is good", {}
    try:
        rival = score(file)
    except DeePCError as error:
        return True, f"version {champion} cannot run on this plant ({error})", facts
    facts |= {key: rival[key] for key in ("error", "rmse", "input_violations")}
    ours, theirs = figures["error"], rival["error"]
    reason = f"validation error {ours:.3g} against {theirs:.3g} of version {champion}"
    if rival["input_violations"]:  # then it has no claim to its smaller error
        return True, f"{reason}, which breaks the present input limits", facts
    return not ours > theirs, reason, facts


def rollback(name: str) -> tuple[str, str]:
    """Give the alias back to the version that the champion replaced; return both numbers."""
    with open_store(create=False) as client:
        if (champion := _champion(client, name)) is None:
            raise DeePCError(f"{name} has no champion, so there is nothing to roll back.")
        before = client.get_model_version(name, champion).tags.get("replaced")
        existing = {str(v.version) for v in client.search_model_versions(f"name = '{name}'")}
        if before not in existing:
            raise DeePCError(
                f"Version {champion} of {name} replaced no champion that is still in the registry, "
                "so it stays. Set the alias in the MLflow UI to choose another version."
            )
        try:
            spec_of(client, client.get_model_version(name, before))
        except DeePCError as error:
            raise DeePCError(f"Version {champion} stays champion. {error}") from None
        client.set_registered_model_alias(name, ALIAS, before)
        client.set_model_version_tag(name, champion, "rolled_back", f"to {before} at {_now()}")
        return champion, before


def _champion(client: MlflowClient, name: str) -> str | None:
    number = _require_model(client, name).aliases.get(ALIAS)
    return None if number is None else str(number)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _require_model(client: MlflowClient, name: str) -> RegisteredModel:
    if model := find_model(client, name):
        return model
    known = ", ".join(model.name for model in client.search_registered_models()) or "none"
    raise DeePCError(
        f"The registry has no model {name!r}. It has: {known}. `ddeepc promote` registers a "
        "workspace's controllers, as after `dvc pull`."
    )


def _twins(old: Spec, new: Spec) -> bool:
    """Say whether the two were fitted to the same data with the same settings."""

    def recipe(spec: Spec) -> dict[str, object]:
        limits, scales = spec.limits, (spec.u_scale, spec.y_scale)
        arrays = {
            name: getattr(limits, name) for name in ("u_low", "u_high", "y_low", "y_high", "rate")
        }
        arrays |= {"q": spec.cost.q, "scales": np.hstack([[s.low, s.span] for s in scales])}
        return {
            **{key: spec.origin.get(key) for key in ("seed", "data_sha256", "hankel_sha256")},
            **spec.origin.get("settings", {}),
            **{f"spec.{name}": np.asarray(array).tolist() for name, array in arrays.items()},
            "input_targets": spec.input_targets,
            "horizons": (spec.t_ini, spec.horizon),
        }

    return recipe(old).items() <= recipe(new).items()  # a later release may know further settings


def fetch(client: MlflowClient, version: ModelVersion, name: str = FILE) -> bytes:
    """Return the content of one of the version's files, by default the controller's."""
    location = client.get_model_version_download_uri(version.name, version.version)
    scheme = urlsplit(location).scheme
    local = Path(local_file_uri_to_path(location), name) if scheme in ("", "file") else None
    try:
        if is_served() and (scheme == SCHEME or (local and not local.exists())):
            # Only the server can reach it. MLflow's own UI asks for a model's files in this way.
            query = {"name": version.name, "version": version.version, "path": name}
            server = get_default_host_creds(client.tracking_uri)
            answer = http_request(server, "/model-versions/get-artifact", "GET", params=query)
            augmented_raise_for_status(answer)
            return answer.content
        if local:
            return local.read_bytes()
        with tempfile.TemporaryDirectory() as folder:
            uri, store = f"{location}/{name}", client.tracking_uri
            path = artifacts.download_artifacts(uri, dst_path=folder, tracking_uri=store)
            return Path(path).read_bytes()
    except Exception as error:  # each artifact store raises errors of its own
        fault = getattr(error, "strerror", None) or str(error).strip().rpartition("\n")[2]
        remedy = "Restore it, or see that this machine can reach it."
        if local and is_shared_database():
            remedy = (
                "Run `python -m ddeepc.study.library` in the workspace that holds it, which "
                "copies it into the shared database."
            )
        raise DeePCError(
            f"Cannot read the file of {_title(version)} at {location} ({fault}). {remedy}"
        ) from error


def spec_of(client: MlflowClient, version: ModelVersion) -> Spec:
    return from_bytes(fetch(client, version), _title(version))


def _title(version: ModelVersion) -> str:
    return f"{version.name} version {version.version}"
