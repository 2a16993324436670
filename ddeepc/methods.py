"""From a log, its model and the arguments of `ddeepc.fit` to a controller."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ddeepc import __version__
from ddeepc.control.controller import Controller
from ddeepc.control.dead_time import with_dead_time
from ddeepc.control.gains import usual_gains
from ddeepc.control.goals import KEYS, Goals
from ddeepc.control.spec import METHODS, Cost, Kind, Spec
from ddeepc.design.controller import design_controller
from ddeepc.errors import whole
from ddeepc.files import StrPath
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.identify import long_enough
from ddeepc.identification.model import Model
from ddeepc.progress import OnProgress
from ddeepc.signals.hankel import MOST_COLUMNS, hankel_to_fit, require_excitation
from ddeepc.signals.log import Array, Log, fingerprint, join
from ddeepc.signals.scaling import Scale, scale_of
from ddeepc.training import problem as make
from ddeepc.training.monitor import Monitor
from ddeepc.training.settings import (
    DeePCSettings,
    GammaSettings,
    ImitationSettings,
    IncrementalSettings,
    RegularizedSettings,
    RolloutSettings,
    Settings,
    settings_for,
)

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger

# Prices of an output's scaled excess over its limit, for each unit of weight. They are far above
# what meeting a limit usually costs, yet low enough for the exported float32 solver.
_DEEPC_PRICE, _PROJECTION_PRICE, _ROLLOUT_PRICE = 200.0, 20.0, 20.0
# A rigid output limit would answer sensor noise with the largest moves that the inputs allow.
_COMPLIANCE = 0.1


def train(
    log: Log,
    model: Callable[[], Model],
    method: str,
    *,
    seed: int = 0,
    t_ini: int | None = None,
    horizon: int | None = None,
    hankel_log: Log | None = None,
    hankel: ArrayLike | None = None,
    u_scale: Any = None,
    y_scale: Any = None,
    progress: OnProgress | None = None,
    checkpoint: StrPath | None = None,
    logger: "Logger | None" = None,
    **given: Any,
) -> Controller:
    """Return a controller that has no verdict yet. `model` is called only if it is needed.

    What is `given` beyond the named arguments are the goals and the method's settings.
    """
    settings = {key: value for key, value in given.items() if key not in KEYS}
    chosen = settings_for(method, settings)
    kind, source = METHODS[method].kind, hankel_log or log
    everything = log if hankel_log is None else join([log, hankel_log])
    seed = whole("seed", seed, 0, 2**32 - 1)
    goals = Goals.of(log, given, kind is Kind.PREDICTIVE)
    scales = (
        make.make_scale("u_scale", u_scale, log.u, log.inputs),
        make.make_scale("y_scale", y_scale, log.y, log.outputs),
    )
    cost = _cost(chosen, goals.weights(scales[1].span))
    t_ini, horizon = make.checked_horizons(log, t_ini, horizon)
    if log.disturbances and kind is not Kind.PREDICTIVE:
        warnings.warn(
            f"{method} cannot use measured disturbances, so it ignores "
            f"{', '.join(log.disturbances)}. deep_rollout uses them.",
            stacklevel=3,
        )
    # More threads are no faster at these sizes, and would make results depend on the machine.
    with threadpool_limits(1):
        if kind is Kind.PREDICTIVE:  # it rests on its model, which needs a lower order
            require_excitation(everything, min(t_ini or 4, 4))
        timing = Dynamics(0, 1, 0)
        if not (t_ini and horizon) and long_enough(everything):
            timing = model().dynamics
        # In increments, only a long past averages out noise, and only a long plan finds its rest.
        rows = timing.hankel_rows(source, t_ini, horizon, 2 if kind is Kind.INCREMENTAL else 1)
        if kind is not Kind.PREDICTIVE:
            require_excitation(source, sum(rows))
        if hankel is None:
            hankel = hankel_to_fit(log, hankel_log, *rows)
        matrix = make.scaled_hankel(hankel, scales, *rows)
        if hankel_log is None:
            count = (
                make.NETWORK_COLUMNS if kind in (Kind.PERCEPTRON, Kind.PREDICTIVE) else MOST_COLUMNS
            )
            matrix = make.choose_columns(matrix, count)
        origin = {
            "ddeepc": __version__,
            "seed": seed,
            "settings": chosen.model_dump(mode="json"),
            "data_sha256": fingerprint(log),
            "hankel_sha256": fingerprint(source),
            "curves": {},
            "description": _description(log, method, goals, chosen, t_ini, horizon),
        }
        origin |= {key: own for key, own in goals.stated().items() if key == "labels"}
        names, seen = (log.inputs, log.outputs), scale_of(log.y, log.outputs)
        spec = Spec(
            method, *names, log.period, *rows, *scales, seen, goals.limits, cost, matrix, (), origin
        )
        monitor = Monitor(progress, None if checkpoint is None else Path(checkpoint), logger)
        # Imported here: conventional DeePC needs no PyTorch.
        if isinstance(chosen, ImitationSettings):
            from ddeepc.training.imitation import train_imitation

            spec = train_imitation(make.Problem(spec, log, seed, model), chosen, monitor)
        elif isinstance(chosen, IncrementalSettings):
            from ddeepc.training.incremental import train_incremental

            problem = make.Problem(with_dead_time(spec), log, seed, model)
            spec = train_incremental(problem, chosen, monitor)
        elif isinstance(chosen, RolloutSettings):
            spec = _with_window(spec, everything, model(), t_ini, horizon)
            problem = make.Problem(spec, everything, seed, model)
            spec = design_controller(problem, goals, chosen, monitor)
            if known := model().known:
                spec.origin["description"]["data"]["known"] = known
            spec = replace(spec, origin=spec.origin | {"usual_gains": usual_gains(spec, log)})
        else:
            spec = with_dead_time(spec)
        return Controller(spec)


def _description(
    log: Log, method: str, goals: Goals, settings: Settings, t_ini: int | None, horizon: int | None
) -> dict[str, Any]:
    """Return what was asked for, as a plant in params.yaml has it."""
    data = {key: [*names] for key, names in goals.columns._asdict().items() if names}
    control: dict[str, Any] = {"methods": [method], **goals.stated()}
    if own := settings.model_dump(mode="json", exclude_defaults=True):
        control["settings"] = {method: own}
    hankel = {key: rows for key, rows in (("t_ini", t_ini), ("horizon", horizon)) if rows}
    return {"data": data | {"period": log.period}, "hankel": hankel, "control": control}


def _with_window(
    spec: Spec, log: Log, model: Model, t_ini: int | None, horizon: int | None
) -> Spec:
    """Give deep_rollout its disturbances, and the rows of past and of plan that it needs."""
    return replace(
        spec,
        t_ini=t_ini or max(model.memory, spec.t_ini),
        horizon=horizon or max(model.horizon, spec.horizon),
        hankel_past=spec.t_ini,
        disturbances=log.disturbances,
        d_scale=Scale(model.u_scale.low[spec.m :], model.u_scale.span[spec.m :]),
    )


def _cost(settings: Settings, weights: Array) -> Cost:
    if isinstance(settings, RolloutSettings):
        q = weights / weights[weights > 0].mean() if weights.any() else weights
        return Cost(q, 1.0, _ROLLOUT_PRICE, compliance=_COMPLIANCE)
    assert isinstance(settings, DeePCSettings)
    q = settings.q * weights
    if isinstance(settings, ImitationSettings):
        return Cost(q, settings.r, _PROJECTION_PRICE)
    if isinstance(settings, IncrementalSettings):
        size = float(q.mean())
        soft = {"slack_weight": settings.noise**-2, "compliance": _COMPLIANCE / size}
        return Cost(q, settings.r, _ROLLOUT_PRICE * size, **soft)
    price = _DEEPC_PRICE * float(np.max(q))
    if isinstance(settings, RegularizedSettings):
        return Cost(q, settings.r, price, settings.g_weight, settings.slack_weight)
    if isinstance(settings, GammaSettings):
        return Cost(q, settings.r, price, settings.beta_2, settings.beta_3)
    return Cost(q, settings.r, price)
