"""`ddeepc.identify`."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ddeepc.errors import DeePCError, whole
from ddeepc.identification.arimax import candidates, posterior, would_show
from ddeepc.identification.backlash import at_the_valves, dead_bands
from ddeepc.identification.causality import Causes, advanced, causes
from ddeepc.identification.contradictions import Unaided
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.halves import in_halves
from ddeepc.identification.held_out import HeldOut
from ddeepc.identification.knowledge import Known, Statements, checked
from ddeepc.identification.linear import Linear
from ddeepc.identification.model import PLAUSIBLE, Model
from ddeepc.identification.rare import with_rare_outputs
from ddeepc.identification.regression import Increments, Regression
from ddeepc.identification.responses import Response, main_responses, read_responses, shown_rows
from ddeepc.identification.selection import select_nonlinear
from ddeepc.identification.state_space import StateSpace
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.log import (
    Array,
    Log,
    changed,
    disturbances_as_inputs,
    join,
    longest_experiment,
    remembered,
)
from ddeepc.signals.rare import filled, intervals
from ddeepc.signals.scaling import Scale, scale_of, scaled

_FEWEST_ROWS, _SHORTEST_EXPERIMENT = 50, 25
_ROWS = 16_000  # of a longer log, about so many rows in which the inputs move most are used
_STEP_TEST, _REST = 3, 20  # the moves of a step test, and the rows that it needs before them
_STEADY = 1.01  # the growth in a row up to which a model may predict far ahead
_PAST = 30  # rows beyond the dead time that set a nonlinear model's state


def identify(
    log: Log | Sequence[Log],
    *,
    known: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: OnProgress | None = None,
) -> Model:
    """Learn a model of the plant from its logs, which may have been taken under feedback.

    The model chooses its own order, and is nonlinear if that predicts held-out rows clearly
    better. An output that is rare in the log is learned from its samples alone, and makes the
    whole model linear. Pass the model to `fit` to spare that the same work.

    Parameters
    ----------
    log : Log or list of Log
    known : dict, by output
        What every model must obey, as in ``{"level": {"integrates": True, "gain": {"feed": (0,
        None), "steam": 0}, "dead_time": {"feed": (20, 40)}}}``. Each entry is a number or (low,
        high). A gain of 0 is no response at all, and an integrator's is per unit of time.
    seed : int
        The same logs and seed give the same model.
    progress : callable
        Called now and then with a tuple (phase, done, total).

    Examples
    --------
    >>> import ddeepc, numpy as np, scipy.signal
    >>> u = np.random.default_rng(0).uniform(0, 1, 200)
    >>> model = ddeepc.identify(ddeepc.Log(u, scipy.signal.lfilter([0, 1], [1, -0.5], u)))
    >>> model.simulate([0, 1, 1, 1], y_first=[0]).ravel().round(2) + 0
    array([0. , 0. , 1. , 1.5])
    """
    given, seed = filled(join(log)), whole("seed", seed, 0, 2**32 - 1)
    stated = checked(known, given.inputs + given.disturbances, given.outputs)
    if not long_enough(given):
        longest = longest_experiment(given)
        raise DeePCError(
            f"The log's longest experiment has {longest} rows, too few to learn from. Log at "
            f"least {_FEWEST_ROWS}, and better some hundreds, or choose a shorter period."
        )

    def told(done: int, total: int) -> None:
        if progress:
            progress(Progress("predictor", done, total))

    # More threads are no faster at these sizes, and would make results depend on the machine.
    with threadpool_limits(1):
        told(0, 1)
        if not (rare := intervals(given)):
            model = _of_every_row(given, stated, seed, told)
        else:
            often = [name for name in given.outputs if name not in rare]
            y = given.y[:, np.isin(given.outputs, often)]
            own = {name: facts for name, facts in stated.items() if name in often}
            rest = _of_every_row(changed(given, y=y, outputs=often), own, seed) if often else None
            model = with_rare_outputs(given, rest, stated, seed)
        told(1, 1)
    return model


def _of_every_row(
    given: Log, stated: Statements, seed: int, told: Callable[[int, int], None] | None = None
) -> Model:
    """Without `told`, which hears of the nonlinear fits' progress, the model is linear."""
    rng = np.random.default_rng(seed)
    log, u_scale, y_scale = _prepared(given, _ROWS)
    feedback, same_row, _ = links = causes(log, len(given.inputs))
    log = advanced(log) if same_row else log
    units, seeds = y_scale.span[:, None] / u_scale.span, rng.spawn(len(log.outputs))
    read = partial(read_responses, rows=shown_rows(log), units=units, causes=links)
    knowledge, against = _weighed(stated, log, units, read, seed)
    data = [*map(Increments(log).knowing, knowledge)]
    fits, linear, plausible = _fitted(data, seeds)
    bands = dead_bands(fits, len(given.inputs) * feedback)
    if bands.any():
        data = [*map(Increments(log := at_the_valves(log, bands)).knowing, knowledge)]
        fits, linear, plausible = _fitted(data, seeds)
    errors = np.array([fit.errors for fit in fits])
    if feedback and len(fits) > 1:
        data = [each.given_others(errors, j) for j, each in enumerate(data)]
        _, linear, plausible = _fitted(data, seeds)
    responses = read(linear, plausible)
    dynamics = Dynamics.of(responses, len(given.inputs))
    longest = longest_experiment(log)
    past = min(_PAST + dynamics.dead_time, longest // 4)
    held_out = HeldOut.of(log, fits, min(_rows_ahead(dynamics, feedback), longest // 4), past)
    network: tuple[StateSpace, ...] = ()
    if held_out and told:
        network, held_out = select_nonlinear(
            log, fits, held_out, past, dynamics.settling, feedback, rng, told
        )
    if held_out and feedback and not network and linear.growth < _STEADY:
        # A few rows ahead, the moves of a smooth controller have hardly begun to act.
        far = HeldOut.of(log, fits, min(_rows_ahead(dynamics, False), longest // 4), past)
        held_out = max(held_out, far or held_out, key=lambda each: each.explained.min())
    return Model(
        given.inputs,
        given.outputs,
        given.disturbances,
        given.period,
        u_scale,
        y_scale,
        linear=linear,
        covariance=errors @ errors.T / fits[0].signals.freedom,
        plausible=plausible,
        network=network,
        feedback=feedback,
        same_row=same_row,
        dynamics=dynamics,
        held_out=held_out and held_out.unscaled(y_scale),
        known=stated,
        contradictions=tuple(against),
        dead_bands=tuple((bands * u_scale.span).tolist()),
    )


def _weighed(
    stated: Statements, log: Log, units: Array, read: Callable[..., list[Response]], seed: int
) -> tuple[list[Known], list[str]]:
    """Return what each output's fit is to obey, and where the scaled log contradicts that."""
    knowledge = [
        Known.of(stated.get(name, {}), log.inputs, each, log.period)
        for name, each in zip(log.outputs, units, strict=True)
    ]
    against: list[str] = []
    if not stated:
        return knowledge, against
    data = Increments(log)
    for name, known in zip(log.outputs, knowledge, strict=True):
        if (rows := known.dead_times[:, 0].max()) > data.longest:
            raise DeePCError(
                f"A dead time of {name} is stated as {rows:.0f} rows or more, and this log can "
                f"show {data.longest}. Check its unit, log for longer, or choose a longer period."
            )
    for j in (j for j, name in enumerate(log.outputs) if name in stated):
        fit, draws = posterior(candidates(data, j), PLAUSIBLE, np.random.default_rng([seed, j]))
        model, *others = (Linear((each,)) for each in (fit.model(fit.weights), *draws))
        responses = read(model, others, units=units[j : j + 1])
        unaided = Unaided(log, j, model.outputs[0], responses, units[j], partial(would_show, fit))
        against += unaided.contradictions(knowledge[j])
        knowledge[j] = unaided.adjusted(knowledge[j])
    return knowledge, against


def _fitted(
    data: list[Increments], seeds: Sequence[np.random.Generator]
) -> tuple[list[Regression], Linear, tuple[Linear, ...]]:
    """Return each output's fit to its own `data`, their model, and the plausible ones."""
    halves = in_halves(
        lambda _, part: [
            posterior(candidates(data[j], j), PLAUSIBLE, seeds[j]) for j in range(len(data))[part]
        ],
        len(data),
    )
    fits, draws = zip(*(each for half in halves for each in half), strict=True)
    linear = Linear(tuple(fit.model(fit.weights) for fit in fits))
    return [*fits], linear, tuple(map(Linear, zip(*draws, strict=True)))


def long_enough(log: Log) -> bool:
    """Say whether `identify` takes the log."""
    longest = longest_experiment(log)
    return bool(len(log) >= _FEWEST_ROWS and longest >= _SHORTEST_EXPERIMENT)


@remembered
def rough_responses(given: Log) -> list[Response]:
    """Return the inputs' responses by a quick fit of at most second order."""
    if not long_enough(given):
        return []
    with threadpool_limits(1):
        log, u_scale, y_scale = _prepared(given, _ROWS // 4)
        links = causes(log, len(given.inputs))
        model = _rough(advanced(log) if links.same_row else log)
    units = y_scale.span[:, None] / u_scale.span
    found = read_responses(model, [], shown_rows(log), units, links)
    return [path for path in found if path.input < len(given.inputs)]


@remembered
def causes_in(log: Log) -> Causes:
    """Return them as `identify` would find them."""
    return causes(_prepared(log, _ROWS)[0], len(log.inputs))


def _prepared(given: Log, rows: int) -> tuple[Log, Scale, Scale]:
    log = disturbances_as_inputs(given)
    u_scale, y_scale = scale_of(log.u, log.inputs), scale_of(log.y, log.outputs)
    log = scaled(excerpt(log, rows, _ROWS // 4), u_scale, y_scale)
    # An unknown start would swallow the response of a step test, so that is taken to start at rest.
    moved = np.flatnonzero(np.diff(log.u, axis=0).any(axis=1))
    if len(log.starts) == 1 and 0 < len(moved) <= _STEP_TEST and moved[0] < _REST:
        rested = np.r_[np.arange(_REST) % (moved[0] + 1), : len(log)]
        log = changed(log, u=log.u[rested], y=log.y[rested])
    return log, u_scale, y_scale


def _rough(log: Log) -> Linear:
    data = Increments(log)
    fits = (candidates(data, j, highest=2)[0].fit for j in range(len(log.outputs)))
    return Linear(tuple(fit.model(fit.weights) for fit in fits))


def _rows_ahead(dynamics: Dynamics, feedback: bool) -> int:
    """Return about half a settling time; under feedback less, as the plant may be unstable."""
    times = [path.settling for path in main_responses(dynamics.responses)]
    settling = max(filter(math.isfinite, times), default=40)
    ahead = np.clip(settling / 2, 10, 10 if feedback else 100) + dynamics.dead_time / 2
    return int(max(ahead, dynamics.dead_time + 5))
