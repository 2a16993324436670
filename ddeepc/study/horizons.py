"""The Hankel stage's task."""

from typing import Any

import numpy as np

from ddeepc.models.dynamics import estimate_dynamics
from ddeepc.signals.hankel import excitation_rank, hankel, require_excitation
from ddeepc.study.experiment import Experiment
from ddeepc.study.params import Horizons

_MOST_COLUMNS = 2000


def build_hankel(experiment: Experiment, given: Horizons) -> dict[str, Any]:
    """Return the horizons, the Hankel matrices in the plant's units, and the inputs' rank."""
    t_ini, horizon = given.t_ini, given.horizon
    if not (t_ini and horizon):
        dynamics = estimate_dynamics(experiment.log)
        t_ini, horizon = t_ini or dynamics.t_ini, horizon or dynamics.horizon
    log = experiment.hankel_log or experiment.log
    # A user's log may fall short and still serve some methods; `fit` judges it for each.
    if not experiment.learned:
        require_excitation(log, t_ini + horizon)
    m, p = len(log.inputs), len(log.outputs)
    ends = np.cumsum([t_ini * m, t_ini * p, horizon * m])
    blocks = np.split(hankel(log, t_ini, horizon, _MOST_COLUMNS), ends)
    return {
        "t_ini": t_ini,
        "horizon": horizon,
        "rank": excitation_rank(log, t_ini + horizon),
        "full_rank": m * (t_ini + horizon),
        **dict(zip(("U_p", "Y_p", "U_f", "Y_f"), blocks, strict=True)),
    }
