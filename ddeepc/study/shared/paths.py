"""Where the pipeline's files lie in the workspace. dvc.yaml names the same paths."""

from pathlib import Path

REPORT = Path("data/report/index.html")
RECORDED, HEADLINES = REPORT.with_name("recorded.json"), REPORT.with_name("rmse.json")
OURS, OWN = ".ddeepc", ".pickle"  # a controller's file, and that of a class of the user's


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
        self.seeds = results / "seeds.json"  # a sweep writes it

    def controller(self, name: str, own: bool = False) -> Path:
        return self.controllers / f"{name}{OWN if own else OURS}"
