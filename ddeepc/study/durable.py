"""What a killed train stage leaves for the next one, outside DVC's outputs."""

import shutil
from pathlib import Path

from ddeepc.evaluation.scenario import Scenario
from ddeepc.study.layout import read_json, write_bytes, write_json
from ddeepc.study.training import Job, Trained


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
