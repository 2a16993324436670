"""The study's one call of `ddeepc.fit`, and that of the `fit` of a user's class."""

from typing import Any, cast

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.fitting import fit
from ddeepc.identification.identify import identify
from ddeepc.methods import train
from ddeepc.signals.columns import per_column
from ddeepc.study.shared.description import Control
from ddeepc.study.shared.experiment import ExperimentData, as_scale
from ddeepc.study.shared.own_controllers import OwnController
from ddeepc.study.shared.scenarios import y_scale


def fit_controller(
    experiment: ExperimentData, control: Control, method: str, judged: bool = True, **options: Any
) -> Controller:
    """Fit to the plant's logs, with its model, horizons, limits, scales and weights.

    `options` are further arguments of `ddeepc.fit`, and take the place of the plant's own. A
    controller that is only tried or timed need not be `judged`, which spares most of the work.
    """
    log, model, y = experiment.log, experiment.model, y_scale(experiment, control)
    u = as_scale(control.u_scale, len(log.inputs)) if control.u_scale else experiment.u_scale
    own: dict[str, Any] = {
        "hankel_log": experiment.hankel_log,
        "t_ini": experiment.t_ini,
        "horizon": experiment.horizon,
        **control.options(log),
        "u_scale": (u.low, u.low + u.span),
        "y_scale": (y.low, y.low + y.span),
    }
    if method == "deep_rollout" and model:
        own |= dict.fromkeys(experiment.estimated)
    if judged:
        return fit(log, method, model=model, **own | options)
    return train(log, lambda: model or identify(log), method, **own | options)


def fit_own(
    experiment: ExperimentData,
    control: Control,
    method: str,
    maker: type,
    seed: int,
    settings: dict[str, Any],
) -> Controller:
    """Fit the class `maker`, which is at `method`, to the plant's training log."""
    log = experiment.log
    offered = {
        "u_limits": control.u_limits.arrays(len(log.inputs)),
        "y_limits": control.y_limits.arrays(len(log.outputs)),
        "rate_limits": per_column("rate_limits", control.rate_limits, log.inputs, np.inf),
        "t_ini": experiment.t_ini,
        "horizon": experiment.horizon,
        "seed": seed,
    }
    return cast(Controller, OwnController.fit(method, maker, settings, log, **offered))
