"""Writing what the train and evaluate stages made."""

from typing import Any

import numpy as np

from ddeepc.evaluation.closed_loop import Run
from ddeepc.evaluation.timing import record
from ddeepc.study.experiment import Experiment
from ddeepc.study.layout import (
    Layout,
    atomic_folder,
    read_json,
    write_arrays,
    write_bytes,
    write_csv,
    write_json,
)
from ddeepc.study.rows import Row
from ddeepc.study.scoring import Case, nominal_arrays
from ddeepc.study.training import Trained, thaw

Figures = dict[str, float]


def save_training(
    experiment: Experiment, made: dict[str, Trained], validation: dict[str, Figures]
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
        about = {
            "learned": experiment.learned,
            "rows": len(experiment.log),
            "period": experiment.log.period,
            "t_ini": experiment.t_ini,
            "horizon": experiment.horizon,
            "notes": read_json(paths.experiment / "about.json")["notes"],
        }
        write_json(paths.training, about | {"controllers": controllers})


def save_evaluation(
    experiment: Experiment,
    cases: dict[str, Case],
    results: dict[Row, dict[str, tuple[Figures, Run]]],
) -> dict[str, dict[str, Figures]]:
    """Write the figures, plots and trajectories; return the figures by row and case."""
    from ddeepc.evaluation.plots import closed_loop

    paths, scenario = Layout(experiment.name), cases["nominal"].scenario
    nominal = {row.name: result["nominal"][1] for row, result in results.items()}
    arrays = nominal_arrays(experiment, scenario, nominal)
    write_arrays(paths.nominal, arrays)
    trials: dict[str, Any] = {}
    with atomic_folder(paths.tracking) as folder, np.errstate(all="ignore"):
        for row, result in results.items():
            done = nominal[row.name]
            error = np.sqrt((((done.y[0] - done.y_ref) / scenario.y_span) ** 2).mean(axis=1))
            write_csv(folder / f"{row.name}.csv", "sample,error", list(enumerate(error)))
            if row.file:
                figure = closed_loop(arrays, [row.name], experiment.learned)
                figure.savefig(folder / f"{row.name}.png", dpi=80)
                recording = record(result["trials"][1], scenario)
                trials |= {f"{key}/{row.name}": value for key, value in vars(recording).items()}
    write_arrays(paths.trials, trials)
    metrics = {
        row.name: {case: result[case][0] for case in cases} for row, result in results.items()
    }
    write_json(paths.metrics, metrics)
    return metrics
