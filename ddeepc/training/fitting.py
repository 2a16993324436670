"""`ddeepc.fit`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ddeepc import __version__
from ddeepc.control.controller import Controller
from ddeepc.control.dead_time import with_dead_time
from ddeepc.control.spec import METHODS, Cost, Kind, Spec
from ddeepc.files import StrPath
from ddeepc.models.dynamics import estimate_dynamics
from ddeepc.progress import OnProgress
from ddeepc.signals.hankel import MOST_COLUMNS, hankel_to_fit, require_excitation
from ddeepc.signals.log import Array, Log, fingerprint, join, like
from ddeepc.signals.scaling import scale_of
from ddeepc.training import problem as make
from ddeepc.training.monitor import Monitor
from ddeepc.training.settings import (
    DeePCSettings,
    ImitationSettings,
    RegularizedSettings,
    RolloutSettings,
    Settings,
    settings_for,
)

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger

Pair = tuple[Any, Any]

# Prices of an output's scaled excess over its limit, for each unit of weight. They are far above
# what meeting a limit usually costs, yet low enough for the exported float32 solver.
_DEEPC_PRICE, _PROJECTION_PRICE, _ROLLOUT_PRICE = 200.0, 20.0, 20.0
# A rigid output limit would answer sensor noise with the largest moves that the inputs allow.
_COMPLIANCE = 0.1


def fit(
    log: Log | Sequence[Log],
    method: str = "deep_rollout",
    *,
    u_limits: Pair | None = None,
    y_limits: Pair | None = None,
    rate_limits: ArrayLike | None = None,
    seed: int = 0,
    output_weights: ArrayLike | None = None,
    t_ini: int | None = None,
    horizon: int | None = None,
    hankel_log: Log | Sequence[Log] | None = None,
    hankel: ArrayLike | None = None,
    u_scale: Pair | None = None,
    y_scale: Pair | None = None,
    progress: OnProgress | None = None,
    checkpoint: StrPath | None = None,
    logger: "Logger | None" = None,
    **settings: Any,
) -> Controller:
    """Learn a controller from logs. It steps at the logs' period.

    Parameters
    ----------
    log : Log or list of Log
    method : {"deep_rollout", "deep_i", "deep_ii", "deepc", "deepc_regularized"}
    u_limits, y_limits : (low, high), in the plant's units
        Each side is one number for all columns or one each; None or infinity for no limit.
        Input limits always hold. Output limits soften when they cannot be met.
    rate_limits : number or array, shape (inputs,)
        The largest change of an input in one step.
    seed : int
        The same data, settings and seed give the same controller.
    output_weights : array, shape (outputs,)
        How much each output's squared scaled error counts.
    t_ini, horizon : int
        Rows of past and of plan; by default from the dead time found in the logs.
    hankel_log : Log or list of Log
        A separate experiment for the Hankel matrices; by default they come from `log`.
    hankel : array, shape ((t_ini + horizon) * (inputs + outputs), columns)
        The matrices [U_p; Y_p; U_f; Y_f] of that log in the plant's units, if already built.
    u_scale, y_scale : (low, high)
        The values that are scaled to 0 and 1; by default the range of `log`.
    progress : callable
        Called now and then with a tuple (phase, done, total).
    checkpoint : path
        Training saves here as it goes, and resumes from here if data and settings are the same.
    logger : pytorch_lightning.loggers.Logger
        Receives the loss curves while a network trains.
    **settings
        The method's own, such as ``calm`` for deep_rollout; see docs/api.md.

    Examples
    --------
    >>> import ddeepc, numpy as np, scipy.signal
    >>> u = np.random.default_rng(0).uniform(0, 1, 200)
    >>> y = scipy.signal.lfilter([0, 0.2], [1, -0.8], u)
    >>> controller = ddeepc.fit(ddeepc.Log(u, y), "deepc", u_limits=(0, 1))
    >>> controller.reset(0.5, 0.5)
    >>> controller.step(y=0.5, y_ref=0.9, u_ref=0.9).round(3)
    array([1.])
    """
    chosen = settings_for(method, settings)
    kind = METHODS[method].kind
    log = join(log)
    source = log if hankel_log is None else like(join(hankel_log), log)
    everything = log if hankel_log is None else join([log, source])
    seed = make.whole("seed", seed, 0, 2**32 - 1)
    limits = make.make_limits(log, u_limits, y_limits, rate_limits)
    scales = (
        make.make_scale("u_scale", u_scale, log.u, log.inputs),
        make.make_scale("y_scale", y_scale, log.y, log.outputs),
    )
    cost = _cost(chosen, make.make_weights(log, output_weights))
    # More threads are no faster at these sizes, and would make results depend on the machine.
    with threadpool_limits(1):
        if t_ini is None or horizon is None:
            dynamics = estimate_dynamics(log)
            t_ini = dynamics.t_ini if t_ini is None else t_ini
            horizon = dynamics.horizon if horizon is None else horizon
        t_ini, horizon = make.horizons(log, t_ini, horizon)
        if kind is Kind.GATED:  # it rests on its predictor, which needs a lower order
            require_excitation(everything, min(t_ini, 4))
        else:
            require_excitation(source, t_ini + horizon)
        if hankel is None:
            hankel = hankel_to_fit(log, None if hankel_log is None else source, t_ini, horizon)
        matrix = make.scaled_hankel(hankel, scales, t_ini, horizon)
        if hankel_log is None:
            count = MOST_COLUMNS if kind is Kind.LINEAR else make.NETWORK_COLUMNS
            matrix = make.choose_columns(matrix, count)
        origin = {
            "ddeepc": __version__,
            "seed": seed,
            "settings": chosen.model_dump(mode="json"),
            "data_sha256": fingerprint(log),
            "hankel_sha256": fingerprint(source),
            "curves": {},
        }
        seen = scale_of(log.y, log.outputs)
        names = log.inputs, log.outputs
        spec = Spec(method, *names, log.period, t_ini, horizon, *scales, seen, limits, cost, matrix)
        spec = replace(spec, origin=origin)
        monitor = Monitor(progress, None if checkpoint is None else Path(checkpoint), logger)
        # Imported here: conventional DeePC needs no PyTorch.
        if isinstance(chosen, ImitationSettings):
            from ddeepc.training.imitation import train_imitation

            spec = train_imitation(make.Problem(spec, log, seed), chosen, monitor)
        elif isinstance(chosen, RolloutSettings):
            from ddeepc.training.rollout import train_rollout

            spec = train_rollout(make.Problem(spec, everything, seed), chosen, monitor)
        else:
            spec = with_dead_time(spec)
        return Controller(spec)


def _cost(settings: Settings, weights: Array) -> Cost:
    if isinstance(settings, RolloutSettings):
        return Cost(
            weights / weights.mean(), settings.move_weight, _ROLLOUT_PRICE, compliance=_COMPLIANCE
        )
    assert isinstance(settings, DeePCSettings)
    q = settings.q * weights
    if isinstance(settings, ImitationSettings):
        return Cost(q, settings.r, _PROJECTION_PRICE)
    price = _DEEPC_PRICE * float(np.max(q))
    if isinstance(settings, RegularizedSettings):
        return Cost(q, settings.r, price, settings.g_weight, settings.slack_weight)
    return Cost(q, settings.r, price)
