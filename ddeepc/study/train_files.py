"""The train stage's files: its outputs, and what it leaves for the next run if it is killed."""

import shutil
from pathlib import Path

from ddeepc.evaluation.scenario import Scenario
from ddeepc.study.experiment import Experiment
from ddeepc.study.layout import Layout, atomic_folder, read_json, write_bytes, write_csv, write_json
from ddeepc.study.training import Job, Trained, thaw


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
        return Trained(file.read_bytes(), read_json(self._path(job, "json")))

    def keep(self, job: Job, trained: Trained) -> None:
        write_json(self._path(job, "json"), trained.tuning)
        write_bytes(self._path(job, "ddeepc"), trained.file)

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, job: Job, suffix: str) -> Path:
        return self._folder / f"{job.name}-{job.digest(self._validation)[:16]}.{suffix}"


def save_training(
    experiment: Experiment, made: dict[str, Trained], validation: dict[str, dict[str, float]]
) -> None:
    paths, controllers = Layout(experiment.name), {}
    with atomic_folder(paths.controllers) as files, atomic_folder(paths.curves) as curves:
        for name, trained in sorted(made.items()):
            write_bytes(files / paths.controller(name).name, trained.file)
            origin = thaw(trained.file).origin
            for curve, points in origin["curves"].items():
                if points:
                    write_csv(curves / f"{name}_{curve}.csv", "step,loss", points)
            controllers[name] = {
                "settings": origin["settings"],
                "curves": origin["curves"],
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
            "notes": read_json(paths.experiment / "about.json")["notes"],
        }
        write_json(paths.training, about | {"controllers": controllers})
