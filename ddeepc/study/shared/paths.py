"""Where the pipeline's files lie in the workspace. dvc.yaml names the same paths."""

from pathlib import Path

REPORT = Path("data/report/index.html")


class PlantPaths:
    """Every output of one plant's stages. A deployment that fails restores each attribute."""

    def __init__(self, plant: str) -> None:
        data, results = Path("data", plant), Path("data/results", plant)
        self.experiment = data / "experiment"
        self.model = data / "model"
        self.hankel = data / "hankel.npz"
        self.controllers = data / "controllers"
        self.checkpoints = data / "checkpoints"
        self.trials = data / "trials.npz"
        self.training = results / "training.json"
        self.curves = results / "curves"
        self.metrics = results / "metrics.json"
        self.nominal = results / "nominal.npz"
        self.tracking = results / "tracking"
        self.timing = results / "timing.json"

    def controller(self, name: str) -> Path:
        return self.controllers / f"{name}.ddeepc"
