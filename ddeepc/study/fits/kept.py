"""Fitted controllers on disk: the train stage's outputs, and those of a stage that was stopped."""

import shutil
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.evaluation.scenario import Scenario
from ddeepc.study.fits.jobs import Job, Trained
from ddeepc.study.shared.experiment import ExperimentData
from ddeepc.study.shared.files import (
    atomic_folder,
    file_digest,
    read_json,
    write_bytes,
    write_csv,
    write_json,
)
from ddeepc.study.shared.model_files import load_findings
from ddeepc.study.shared.own_controllers import is_own
from ddeepc.study.shared.paths import PlantPaths

_ABOUT = "digest", "recipe", "provenance"


class Checkpoints:
    """Unfinished training and finished controllers, each under a hash of all that decides it."""

    def __init__(self, folder: Path, validation: Scenario) -> None:
        self._folder, self._validation = folder.resolve(), validation
        folder.mkdir(parents=True, exist_ok=True)

    def unfinished(self, job: Job) -> Path:
        return self._path(job, "ckpt")

    def finished(self, job: Job) -> Trained | None:
        file = self._path(job, "ddeepc")
        if not file.exists():
            return None
        return Trained(file.read_bytes(), *read_json(self._path(job, "json")))

    def keep(self, job: Job, trained: Trained) -> None:
        write_json(self._path(job, "json"), [trained.tuning, trained.own, trained.about])
        write_bytes(self._path(job, "ddeepc"), trained.file)

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, job: Job, suffix: str) -> Path:
        return self._folder / f"{job.name}-{job.digest(self._validation)[:16]}.{suffix}"


def earlier_fits(plant: str) -> dict[tuple[str, str], Trained]:
    """Return the controllers of the stage's last run, by name and by their jobs' digests."""
    paths, found = PlantPaths(plant), {}
    try:
        entries = read_json(paths.training)["controllers"]
    except (DeePCError, ValueError, KeyError):  # there is none, or git has left a conflict in it
        return {}
    for name, entry in entries.items():
        path = paths.controller(name, own := is_own(entry.get("method", "")))
        if (
            "digest" in entry
            and path.exists()
            and file_digest(path.read_bytes()) == entry["sha256"]
        ):
            about = {key: entry[key] for key in _ABOUT}
            found[name, entry["digest"]] = Trained(path.read_bytes(), entry["tuning"], own, about)
    return found


def save_training(
    experiment: ExperimentData,
    made: dict[str, Trained],
    validation: dict[str, dict[str, float]],
    conditions: dict[str, str] | None = None,
) -> None:
    """Write the controllers, their loss curves and training.json.

    `made` and `validation` are by job name, and `conditions` are those of the validation.
    """
    paths, controllers = PlantPaths(experiment.name), {}
    with atomic_folder(paths.controllers) as files, atomic_folder(paths.curves) as curves:
        for name, trained in sorted(made.items()):
            write_bytes(files / paths.controller(name, trained.own).name, trained.file)
            controller = trained.strategy(name).load()
            origin = controller.origin
            for curve, points in origin["curves"].items():
                if points:
                    write_csv(curves / f"{name}_{curve}.csv", "step,loss", points)
            controllers[name] = trained.about | {
                "method": controller.method,
                "sha256": file_digest(trained.file),
                "settings": origin["settings"],
                "curves": origin["curves"],
                "verdict": controller.verdict,
                "reasons": controller.reasons,
                "tuning": trained.tuning,
                "validation": validation[name],
            }
        if not any(curves.iterdir()):  # DVC warns of an empty folder
            write_csv(curves / "no_network.csv", "step,loss", [])
        about = {
            "learned": experiment.learned,
            "rows": len(experiment.log),
            "period": experiment.log.period,
            "t_ini": experiment.t_ini,
            "horizon": experiment.horizon,
            "notes": read_json(paths.experiment / "about.json")["notes"]
            + load_findings(experiment.name),
            "nonlinear": experiment.model and experiment.model.nonlinear,
            "validation": conditions or {},
        }
        write_json(paths.training, about | {"controllers": controllers})
