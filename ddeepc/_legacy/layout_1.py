"""Workspace layout 1, which kept no record of what `ddeepc init` had written."""

from typing import Any

# In the form of .library/template.json.
RECORD: dict[str, Any] = {
    "stages": ["generate", "hankel", "train", "evaluate", "time", "report"],
    "files": {
        "dvc.yaml": "5c992ba3e6b5ef3c",
        "data/.gitignore": "c7bffd3d2982eabd",
        "flows/__init__.py": "8c861783597e0908",
        "flows/deployments.py": "851946da1db715c3",
        "flows/evaluate.py": "5ae353a799cd0b0f",
        "flows/generate.py": "ff3b89e0f4bf52b1",
        "flows/hankel.py": "7afcbd619448569a",
        "flows/report.py": "d63acdb789d1b8e1",
        "flows/summary.py": "b80643ebc8972be4",
        "flows/sweep.py": "27b686b02f20b6d8",
        "flows/timing.py": "b47fe898f0174083",
        "flows/train.py": "4dbeec780f5d063c",
    },
}

# The library files that its dvc.yaml names, and the part of the package that took each one's place.
REPLACED = {
    "models": "identification",  # layout 2's
    "signals/dynamics.py": "identification",
    "signals/predictor.py": "identification",
    "signals/responses.py": "identification",
    "training/identify.py": "identification",
    "study/experiment.py": "study/stages/generate.py",
    "study/simulators.py": "study/shared",
    "study/horizons.py": "study/stages/hankel.py",
    "study/train_files.py": "study/stages/train.py",
    "study/training.py": "study/stages/train.py",
    "study/validation.py": "study/shared",
    "study/evaluate_files.py": "study/stages/evaluate.py",
    "study/rows.py": "study/shared",
    "study/scoring.py": "study/stages/evaluate.py",
    "study/timing.py": "study/stages/time.py",
    "study/results.py": "study/stages/report.py",
}
