"""The model registry: loading from it, promotion to `champion`, and rollback."""

import math
import re
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mlflow import MlflowClient, artifacts
from mlflow.entities.model_registry import ModelVersion, RegisteredModel
from mlflow.exceptions import MlflowException

from ddeepc.control.spec import Spec
from ddeepc.control.storage import from_bytes
from ddeepc.errors import DeePCError
from ddeepc.tracking.flavor import FILE
from ddeepc.tracking.store import open_store

ALIAS = "champion"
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
        return spec_of(client, find_version(client, address))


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


def files_of(client: MlflowClient, version: ModelVersion) -> set[str]:
    """Return the names of the version's files that are still there. Its run may be gone."""
    found = artifacts.list_artifacts(_location(client, version), tracking_uri=client.tracking_uri)
    return {Path(file.path).name for file in found}


def promote(
    client: MlflowClient,
    version: ModelVersion,
    figures: Figures,
    score: Callable[[bytes], Figures],
    doubtful: bool = False,
) -> str:
    """Decide whether `version` becomes champion, record the decision, and return it in words.

    `figures` are its own on the validation scenario; `score` gives another file's on the same
    scenario. A version is judged once, so running a stage again never undoes a rollback.
    Nor does an upgrade, after which the same data and settings may give another file. A version
    that is `doubtful` never replaces a champion whose verdict is good.
    """
    if "promotion" in version.tags:
        return f"already {version.tags['promotion']}"
    name, rmse = version.name, figures["rmse"]
    champion = _require_model(client, name).aliases.get(ALIAS)
    record = {"validation_rmse": rmse, "input_violations": figures["input_violations"]}
    if figures["input_violations"] or not math.isfinite(rmse):
        wins, reason = False, "it broke an input limit or ran away on validation"
    elif champion is None or str(champion) == str(version.version):
        wins, reason = True, "there was no champion"
    elif twin := _rolled_back_twin(client, version):
        wins, reason = False, f"version {twin}, of the same data and settings, was rolled back"
    elif doubtful and _is_good(client, client.get_model_version(name, champion)):
        wins, reason = False, f"its verdict is doubtful, and that of version {champion} is good"
    else:
        record["champion_version"] = champion
        try:
            rival = score(fetch(client, client.get_model_version(name, champion)))
        except DeePCError as error:
            wins, reason = True, f"version {champion} cannot run on this plant ({error})"
        else:
            record["champion_rmse"] = rival["rmse"]
            record["champion_input_violations"] = rival["input_violations"]
            # A champion that breaks today's limits has no claim to its better RMSE.
            wins = bool(rival["input_violations"]) or not rmse > rival["rmse"]
            reason = f"validation RMSE {rmse:.5f} against {rival['rmse']:.5f} of version {champion}"
            if rival["input_violations"]:
                reason += ", which breaks the present input limits"
    decision = "promoted" if wins else "rejected"
    if wins:
        if "champion_version" in record:
            client.set_model_version_tag(name, version.version, "replaced", champion)
        client.set_registered_model_alias(name, ALIAS, version.version)
    # The decision goes last: until it is written, a killed stage judges the version again.
    for key, value in {**record, "promotion_reason": reason, "promotion": decision}.items():
        client.set_model_version_tag(name, version.version, key, str(value))
    client.set_tag(str(version.run_id), "promotion", f"{decision}: {reason}")
    return f"{decision}: {reason}"


def rollback(name: str) -> tuple[str, str]:
    """Give the alias back to the version that the champion replaced; return both numbers."""
    with open_store(create=False) as client:
        champion = _require_model(client, name).aliases.get(ALIAS)
        if champion is None:
            raise DeePCError(f"{name} has no champion, so there is nothing to roll back.")
        before = client.get_model_version(name, champion).tags.get("replaced")
        existing = {str(v.version) for v in client.search_model_versions(f"name = '{name}'")}
        if before not in existing:
            raise DeePCError(
                f"Version {champion} of {name} replaced no champion that is still in the registry, "
                "so it stays. Set the alias in the MLflow UI to choose another version."
            )
        client.set_registered_model_alias(name, ALIAS, before)
        when = datetime.now(UTC).isoformat(timespec="seconds")
        client.set_model_version_tag(name, champion, "rolled_back", f"to {before} at {when}")
        return str(champion), before


def _require_model(client: MlflowClient, name: str) -> RegisteredModel:
    if model := find_model(client, name):
        return model
    known = ", ".join(model.name for model in client.search_registered_models()) or "none"
    raise DeePCError(f"The registry has no model {name!r}. It has: {known}.")


def _is_good(client: MlflowClient, version: ModelVersion) -> bool:
    with suppress(DeePCError):  # its file is gone
        verdict = spec_of(client, version).verdict
        return verdict is not None and verdict.word == "good"
    return False


def _rolled_back_twin(client: MlflowClient, version: ModelVersion) -> str | None:
    """Return a rolled-back version that was fitted to the same data with the same settings."""

    def recipe(each: ModelVersion) -> dict[str, object]:
        spec = spec_of(client, each)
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

    champion = str(_require_model(client, version.name).aliases.get(ALIAS))
    for other in client.search_model_versions(f"name = '{version.name}'"):
        # One that was made champion again by hand is no longer refused.
        if "rolled_back" in other.tags and str(other.version) != champion:
            with suppress(DeePCError):  # its file is gone
                # A later release may know further settings.
                if recipe(other).items() <= recipe(version).items():
                    return str(other.version)
    return None


def _location(client: MlflowClient, version: ModelVersion) -> str:
    return client.get_model_version_download_uri(version.name, version.version)


def fetch(client: MlflowClient, version: ModelVersion) -> bytes:
    """Return the content of the version's controller file."""
    if FILE not in files_of(client, version):
        raise DeePCError(
            f"The file of {version.name} version {version.version} is gone from MLflow's "
            "artifacts. Restore them, or load the controller from data/."
        )
    uri = f"{_location(client, version)}/{FILE}"
    with tempfile.TemporaryDirectory() as folder:
        path = artifacts.download_artifacts(uri, dst_path=folder, tracking_uri=client.tracking_uri)
        return Path(path).read_bytes()


def spec_of(client: MlflowClient, version: ModelVersion) -> Spec:
    return from_bytes(fetch(client, version), f"{version.name} version {version.version}")
