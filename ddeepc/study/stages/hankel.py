"""The hankel stage: fix the horizons, build the matrices and check persistent excitation."""

from typing import Any

import numpy as np

from ddeepc.identification.identify import identify
from ddeepc.signals.hankel import excitation_rank, hankel_to_fit, require_excitation
from ddeepc.study.runtime.tasks import call
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.description import Horizons
from ddeepc.study.shared.experiment import HANKEL_BLOCKS, ExperimentData, load_experiment
from ddeepc.study.shared.files import write_arrays
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import PlantPaths


def main(plant: str) -> None:
    given = load_params().plant(plant)
    experiment = load_experiment(plant, given, horizons=False)
    built = call("build and check", build_hankel, experiment, given.hankel)
    write_arrays(PlantPaths(plant).hankel, built)
    say("t_ini {t_ini}, horizon {horizon}; inputs of rank {rank} of {full_rank}".format(**built))


def build_hankel(experiment: ExperimentData, given: Horizons) -> dict[str, Any]:
    """Return what hankel.npz holds.

    t_ini, horizon : rows of past and of plan; those not `given` are estimated from the log
    estimated : the names of those that were
    rank, full_rank : of the inputs' Hankel matrix of depth t_ini + horizon
    U_p, Y_p : shapes (t_ini * inputs, columns) and (t_ini * outputs, columns), in the plant's units
    U_f, Y_f : the same with horizon
    """
    t_ini, horizon = given.t_ini, given.horizon
    log = experiment.hankel_log or experiment.log
    if not (t_ini and horizon):
        model = experiment.model or identify(experiment.log)
        t_ini, horizon = model.dynamics.hankel_rows(log, t_ini, horizon)
    # A user's log may fall short and still serve some methods; `fit` judges it for each.
    if not experiment.learned:
        require_excitation(log, t_ini + horizon)
    m, p = len(log.inputs), len(log.outputs)
    ends = np.cumsum([t_ini * m, t_ini * p, horizon * m])
    blocks = np.split(hankel_to_fit(experiment.log, experiment.hankel_log, t_ini, horizon), ends)
    return {
        "t_ini": t_ini,
        "horizon": horizon,
        "estimated": np.array([name for name, value in given if not value], dtype=str),
        "rank": excitation_rank(log, t_ini + horizon),
        "full_rank": m * (t_ini + horizon),
        **dict(zip(HANKEL_BLOCKS, blocks, strict=True)),
    }
