"""`ddeepc.fit`: identify, train, and judge."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ddeepc.control.controller import Controller
from ddeepc.control.goals import KEYS
from ddeepc.diagnosis import diagnose
from ddeepc.errors import DeePCError
from ddeepc.evaluation.assessment import assess
from ddeepc.files import StrPath
from ddeepc.identification.identify import identify, long_enough
from ddeepc.identification.knowledge import checked
from ddeepc.identification.model import Model
from ddeepc.methods import train
from ddeepc.progress import OnProgress
from ddeepc.signals.log import Log, join, like
from ddeepc.signals.rare import filled

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger


def fit(
    log: Log | Sequence[Log],
    method: str = "deep_rollout",
    *,
    model: Model | None = None,
    known: Mapping[str, Any] | None = None,
    u_limits: Any = None,
    y_limits: Any = None,
    rate_limits: Any = None,
    seed: int = 0,
    output_weights: Any = None,
    input_targets: Any = None,
    acceptable_errors: Any = None,
    upsets: Any = None,
    working_ranges: Any = None,
    move_suppression: Any = None,
    least_on: Any = None,
    least_off: Any = None,
    ranks: Any = None,
    prices: Any = None,
    sum_limits: Any = None,
    labels: Any = None,
    t_ini: int | None = None,
    horizon: int | None = None,
    hankel_log: Log | Sequence[Log] | None = None,
    hankel: ArrayLike | None = None,
    u_scale: Any = None,
    y_scale: Any = None,
    progress: OnProgress | None = None,
    checkpoint: StrPath | None = None,
    logger: "Logger | None" = None,
    **settings: Any,
) -> Controller:
    """Learn a controller from logs. It steps at the logs' period, and carries a `verdict`.

    Parameters
    ----------
    log : Log or list of Log
    method : str
        "deep_rollout", "deep_incremental", "deep_i", "deep_ii", "deepc", "deepc_regularized", "spc"
        or "gamma_ddpc". Only deep_rollout uses the logs' measured disturbances.
    model : Model
        What `identify` gave for these logs; by default it is called here.
    known : dict
        What the model must obey, as `identify` takes it.
    u_limits, y_limits : (low, high), or {name: (low, high)}, in the plant's units
        Each side is one number for all columns or one each; None or infinity for no limit.
        Input limits always hold. Output limits soften when they cannot be met.
    rate_limits : number or array, shape (inputs,)
        The largest change of an input in one step.
    seed : int
        The same data, settings and seed give the same controller.
    output_weights : array, shape (outputs,)
        How much each output's squared scaled error counts. With 0, it has no set-point, only its
        `y_limits`.
    input_targets : array, shape (inputs,)
        Where each input should rest, as far as limits and set-points allow; NaN for none.
    acceptable_errors, upsets : array, shape (outputs,)
        Errors that would be equally bad, and how far an upset would take each output without
        control. NaN leaves that to the log.
    working_ranges : as `u_limits`
        An input leaves its own only as far as the steady state needs.
    move_suppression : array, shape (inputs,)
        Each input's moves are about so many times smaller than the tuning would have them.
    least_on, least_off : dict of float, by input
        These times make an input a relay between its two limits. `step` gives its duty cycle, and
        the live loop and the exports switch it.
    ranks : dict of int, by output
        Whose limits give way last: 1 before 2, and those before the limits that have no rank.
    prices : dict of float, by input or output
        The cost of one unit. What the set-points leave free goes to the cheapest steady state.
    sum_limits : list of ({input: weight}, low, high)
        Limits on weighted sums of the inputs, which always hold. None leaves an end open.
    labels : dict of {"name": str, "unit": str}, by column
        For reports and the operator's page.
    t_ini, horizon : int
        Rows of past and of plan; by default as many as the model calls for. deep_rollout
        optimises over at least that many rows of plan, so a shorter horizon only shows fewer.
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
    goals = {key: value for key, value in locals().items() if key in KEYS}
    log = filled(join(log))
    hankel_log = None if hankel_log is None else like(filled(join(hankel_log)), log)
    everything = log if hankel_log is None else join([log, hankel_log])
    if model is not None and not (isinstance(model, Model) and model.suits(log)):
        raise DeePCError(
            f"model is {model!r}, but the log is {log}. Give what ddeepc.identify returns for a "
            "log with the same columns and period, or leave it out."
        )
    stated = checked(known, log.inputs + log.disturbances, log.outputs)
    if model is not None and known is not None and stated != model.known:
        raise DeePCError(
            "model was identified with another `known`. Give the same to both, or leave model out."
        )
    # Called only once the arguments have been checked, since it takes seconds.
    identified = cache(
        lambda: model or identify(everything, known=stated, seed=seed, progress=progress)
    )
    controller = train(
        log,
        identified,
        method,
        seed=seed,
        t_ini=t_ini,
        horizon=horizon,
        hankel_log=hankel_log,
        hankel=hankel,
        u_scale=u_scale,
        y_scale=y_scale,
        progress=progress,
        checkpoint=checkpoint,
        logger=logger,
        **goals,
        **settings,
    )
    with threadpool_limits(1):
        diagnosis = diagnose(everything, model=identified() if long_enough(everything) else None)
        return assess(controller, diagnosis).controller
