"""Writing what the evaluate stage made."""

from typing import Any

import numpy as np

from ddeepc.evaluation.closed_loop import Run
from ddeepc.evaluation.timing import record
from ddeepc.study.experiment import Experiment
from ddeepc.study.layout import (
    Layout,
    atomic_folder,
    write_arrays,
    write_csv,
    write_json,
)
from ddeepc.study.rows import Row
from ddeepc.study.scoring import Case, nominal_arrays

Figures = dict[str, float]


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
