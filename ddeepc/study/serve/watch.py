"""Deciding from a loop's records whether to retrain, and on which rows.

The champion's model is tested against the records as the loop tests it. So the flags of an earlier
champion start nothing, and it does not matter how the loop was started.
"""

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from ddeepc.control.spec import Spec
from ddeepc.errors import DeePCError
from ddeepc.live.record import own_columns, record_columns
from ddeepc.signals.spreadsheet import escaped
from ddeepc.study.serve.records import read_records, replay
from ddeepc.study.serve.reproduction import LOGGER
from ddeepc.study.serve.updates import PARAMS, Files, new_params
from ddeepc.study.shared.description import Logged
from ddeepc.study.shared.files import files_in
from ddeepc.study.shared.params import Params, PlantParams
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.tracking.registry import ALIAS, Address, find_version, spec_of
from ddeepc.tracking.runs import active_run, log_figures, version_of
from ddeepc.tracking.store import open_store

_METHOD = "deep_rollout"
_MOST_ROWS = 20_000  # the latest are learned from
_TRIED = "retrained_on"  # the tag by which a champion remembers the last attempt to replace it


@dataclass(frozen=True)
class Retraining:
    """An attempt to replace the `version` of `model` that no longer fits its plant."""

    model: str
    version: str
    files: Files
    """The changes to the workspace."""
    attempt: str

    def remember(self) -> None:
        """Make the next attempt wait for twice the data."""
        with open_store(create=False) as client:
            client.set_model_version_tag(self.model, self.version, _TRIED, self.attempt)

    def outcome(self) -> tuple[bool, str]:
        """Return whether the workspace's controller is the new champion, and the registry's reason.

        It is an error if the registry has not decided.
        """
        # Not the latest version, which may be an experiment's or another workspace's.
        plant = self.model.removesuffix(f"-{_METHOD}")
        with open_store(create=False) as client:
            ours = version_of(
                client, self.model, PlantPaths(plant).controller(_METHOD).read_bytes()
            )
        tags = ours.tags if ours else {}
        reason = tags.get("promotion_reason", "the registry has not judged it")
        if not ours or "promotion" not in tags:
            raise DeePCError(f"The new {self.model} was not promoted: {reason}")
        return ALIAS in ours.aliases and str(ours.version) != self.version, reason


def require_watchable(params: Params, plant: str, records: str) -> Logged:
    """Return the plant's `data`, or say why its records cannot be watched."""
    given = params.plant(plant)
    if not (isinstance(given.data, Logged) and Path(given.source).is_dir()):
        raise DeePCError(
            f"{plant} cannot be retrained from records. Put its log files in a folder, and name "
            f"that as plants.{plant}.source in params.yaml."
        )
    if _METHOD not in given.control.methods:
        raise DeePCError(f"Only {_METHOD} notices drift. Add it to plants.{plant}.control.methods.")
    if not Path(records).is_dir():
        raise DeePCError(
            f"There is no folder {records!r}. Make it, and have the loop record there."
        )
    if Path(records).resolve().is_relative_to(Path(given.source).resolve()):
        raise DeePCError(f"The records must lie outside {given.source}, whose files get retired.")
    return given.data


def plan_retraining(params: Params, plant: str, records: str, least: int) -> Retraining | None:
    """Return what to do if the plant has changed, and `least` rows show it as it is now."""
    data, model = require_watchable(params, plant, records), f"{plant}-{_METHOD}"
    say = logging.getLogger(LOGGER).info
    with open_store(create=False) as client:
        champion = find_version(client, Address(model, ALIAS))
        spec, name = spec_of(client, champion), f"version {champion.version}"
        if not spec.forecast:
            raise DeePCError(f"{model} {name} has no model to test. Run `dvc repro` to renew it.")
        # Earlier rows may be of the plant as it was before the change that this champion learned.
        born = champion.creation_timestamp if "replaced" in champion.tags else 0
        rows = read_records(Path(records), spec, pd.Timestamp(born, unit="ms", tz=UTC))
        if rows.empty:
            say(f"{records} has no rows with the columns and period of {name} that are new to it.")
            return None
        monitor = replay(spec, rows)
        if active_run(client, champion.run_id):
            log_figures(client, str(champion.run_id), monitor.figures, "recorded.")
    if not (drift := monitor.drift):
        say(f"{len(rows)} recorded rows show no change from the model of {name}.")
        return None
    rows = rows.loc[drift.since :]
    onset, count = f"{rows.index[0][1]:%Y-%m-%d %H:%M:%S} UTC", len(rows)
    least = max(least, 2 * json.loads(champion.tags.get(_TRIED, "{}")).get(onset, 0))
    say(f"Since {onset}, {drift}. {count} rows show that, and retraining needs {least}.")
    if count < least:
        return None
    given = params.plant(plant)
    time = data.time if isinstance(data.time, str) else own_columns(rows.columns).time
    files = _new_source(Path(given.source), spec, rows.tail(_MOST_ROWS), time)
    files |= new_params({f"plants.{plant}.{key}": value for key, value in _kept(given, spec, time)})
    return Retraining(model, str(champion.version), files, json.dumps({onset: count}))


def _new_source(source: Path, spec: Spec, rows: pd.DataFrame, time: str) -> Files:
    """Return the changes that make `rows` the plant's only log. The old ones are kept beside it."""
    stamp, old = f"{datetime.now(UTC):%Y%m%d-%H%M%S}", files_in(source)
    retired = source.resolve().with_name(f"{source.resolve().name}-retired") / stamp
    # Copies first, so that not even a power cut loses a log.
    files: Files = {retired / path.relative_to(source): path.read_bytes() for path in old}
    files[retired / PARAMS] = PARAMS.read_bytes()
    # With the set-points, promotion replays the record under both controllers.
    set_points = record_columns(spec)["set_points"].values()
    columns = [*spec.inputs, *spec.outputs, *spec.disturbances, *set_points]
    table = rows[columns].rename(columns=escaped)
    table = table.set_axis(rows.index.get_level_values(0) * spec.period)
    text = table.to_csv(index_label=escaped(time), lineterminator="\n")
    return files | {source / f"recorded-{stamp}.csv": text.encode()} | dict.fromkeys(old)


def _kept(given: PlantParams, spec: Spec, time: str) -> Iterator[tuple[str, object]]:
    """Yield the settings by which the new controller keeps the champion's period and scales.

    A record covers less than an experiment, and scales from it would make a timid controller.
    """
    data = record_columns(spec) | {"time": time, "period": spec.period}
    if Logged.model_validate(data) != given.data:
        yield "data", data
    for key in "u_scale", "y_scale":
        if not getattr(given.control, key):
            low, high = getattr(spec, key).undo(np.array([[0.0], [1.0]])).tolist()
            yield f"control.{key}", {"low": low, "high": high}
