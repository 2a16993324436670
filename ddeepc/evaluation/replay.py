"""`ddeepc.compare`: a controller against the control that ran while a log was taken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from ddeepc.control.controller import Controller, with_blanks
from ddeepc.control.gains import USUAL_GAINS
from ddeepc.control.relays import Relays
from ddeepc.errors import DeePCError
from ddeepc.identification.causality import advanced_rows, residual
from ddeepc.identification.ensemble import Ensemble
from ddeepc.identification.identify import identify
from ddeepc.identification.model import PLAUSIBLE, Model
from ddeepc.identification.storage import stored_model
from ddeepc.phrases import counted, period_of
from ddeepc.signals.columns import as_rows
from ddeepc.signals.log import Array, Log, changed, join, like, take
from ddeepc.signals.rare import filled
from ddeepc.signals.resampling import SAME_PERIOD, resample

_MOST_ROWS, _FEWEST_ROWS = 20_000, 30
# The plausible models know nothing of what all of them lack. The first of these widens their spread
# in a figure's logarithm, and the second is added to it. Both were chosen on random loops.
_WIDER, _BIAS = 1.3, 0.05
_CLEARLY, _VAGUE = 1.1, 1.5  # a ratio that matters, and an interval that tells nothing
_FEW_JUMPS, _BLOCKS, _POLES = 6, 8, (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)
_DOUBTFUL = "The controller's verdict is doubtful, so the plant may be outside these intervals."


class Figure(NamedTuple):
    """One measure of one column, under the other control and under ours, with our 90 % interval."""

    measure: str
    """"error", "beyond limits" as a share of the time, "travel" in a period, or "cost"."""
    column: str
    theirs: float
    ours: float
    low: float
    high: float


class Traces(NamedTuple):
    """The outputs and then the inputs, shape (fits, rows, columns); NaN where not replayed."""

    ours: Array
    theirs: Array
    y_ref: Array


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    outputs : tuple of str
    ratio, low, high : array, shape (outputs,)
        Our mean absolute error over that of the other control, and its 90 % interval. The error of
        an output without a set-point is its distance beyond its limits.
    verdicts : dict, by output: "better", "as good", "worse" or "cannot tell"
    figures : tuple of (measure, column, theirs, ours, low, high), in the plant's units
    summary : str
    notes : tuple of str, what limits the forecast
    """

    outputs: tuple[str, ...]
    ratio: Array
    low: Array
    high: Array
    verdicts: dict[str, str]
    figures: tuple[Figure, ...]
    notes: tuple[str, ...]
    rival: str
    labels: tuple[str, ...]
    traces: Traces = field(compare=False)

    @property
    def summary(self) -> str:
        sentences = {
            "better": "This controller would have done better than {rival} on {}.",
            "as good": "On {}, {rival} is as good.",
            "worse": "On {}, {rival} is better.",
            "cannot tell": "The log cannot tell which is better on {}.",
        }
        named = [*zip(self.labels, self.verdicts.values(), strict=True)]
        groups = {word: [y for y, own in named if own == word] for word in sentences}
        return " ".join(
            sentences[word].format(", ".join(names), rival=self.rival)
            for word, names in groups.items()
            if names
        )

    def __repr__(self) -> str:
        ends = zip(self.outputs, self.ratio, self.low, self.high, strict=True)
        each = ("{} {:.2f} ({:.2f} to {:.2f})".format(*own) for own in ends)
        return f"<Comparison with {self.rival}: {', '.join(each)}>"


def compare(
    controller: Controller,
    log: Log | Sequence[Log],
    y_ref: Any = None,
    *,
    other: Controller | None = None,
) -> Comparison:
    """Forecast how a controller would have done in place of the control that ran during a log.

    The disturbances that the plant met are recovered from the log, and replayed on each plausible
    model behind the controller. The log may be one of ordinary operation, with fixed set-points.

    Parameters
    ----------
    controller : Controller
    log : Log or list of Log
        At the controller's period, or a shorter one.
    y_ref : array, shape (rows, outputs) or (outputs,)
        The log's set-points. By default they are its `set_points`.
    other : Controller
        Compare with this one, in the same replay, and not with what was logged.
    """
    both = [controller] if other is None else [controller, other]
    if not all(isinstance(each, Controller) for each in both):
        raise DeePCError("compare takes a Controller first, and any other. ddeepc.load opens one.")
    if other and any(
        getattr(other, key) != getattr(controller, key) for key in ("inputs", "outputs", "period")
    ):
        raise DeePCError(f"{controller} and {other} differ. Give two of one plant and period.")
    with threadpool_limits(1):
        log = _prepared(controller, join(log), y_ref)
        model, notes = _model_for(both, log)
        ours, *others = (_replayed(each, model, log) for each in both)
    logged = np.where(np.isnan(ours[:1]), np.nan, np.hstack([log.y, log.u]))
    wanted = _set_points(log)
    traces = Traces(ours, others[0] if other else logged, wanted)
    doubts = [*_changed_gains(model, log)]
    notes += [_DOUBTFUL] * (controller.verdict == "doubtful")
    notes += _test_steps(log, wanted) if not other else []
    figures = tuple(_figures(controller, log, traces))
    ratio, low, high = _ratios([each for each in figures if each.measure == "error"])
    words = map(_verdict, ratio, low, high) if not doubts else ["cannot tell"] * len(ratio)
    rival = "the other controller" if other else "the existing control"
    labels = tuple(map(controller.spec.short_name, log.outputs))
    verdicts = dict(zip(log.outputs, words, strict=True))
    return Comparison(
        log.outputs, ratio, low, high, verdicts, figures, (*doubts, *notes), rival, labels, traces
    )


def replayed_error(controller: Controller, model: Model, log: Log) -> float:
    """Return the geometric mean of the set-points' scaled errors, in the replay on `model`."""
    log = _prepared(controller, log, None)
    ours = _replayed(controller, model, log)
    figures = [*_figures(controller, log, Traces(ours, ours, _set_points(log)))]
    errors = np.array([each.theirs for each in figures[: len(log.outputs)]]) / model.y_scale.span
    return float(np.exp(np.log(errors[controller.spec.tracked] + 1e-300).mean()))


def _set_points(log: Log) -> Array:
    return np.column_stack([log.set_points[name] for name in log.outputs])


def _prepared(controller: Controller, log: Log, y_ref: Any) -> Log:
    """Return the log's latest rows, with the controller's columns and period, and set-points."""
    spec = controller.spec
    columns = {key: getattr(spec, key) for key in ("inputs", "outputs", "disturbances")}
    u, y, d = (np.zeros((1, len(names))) for names in columns.values())
    if not spec.disturbances:
        log = changed(log, d=None, disturbances=None)
    log = like(log, Log(u, y, d=d, **columns))
    wanted = log.set_points
    if y_ref is not None:
        spare = {*log.outputs} - {*controller.tracked}
        given = with_blanks(y_ref, spare) if isinstance(y_ref, dict) else y_ref
        rows = as_rows("y_ref", given, log.outputs)
        if len(rows) not in (1, len(log)) or not np.isfinite(rows[:, spec.tracked]).all():
            raise DeePCError(
                f"y_ref has {counted(len(rows), 'row')}. Give one, or the log's {len(log):,}, with "
                f"a finite set-point for {', '.join(controller.tracked)}."
            )
        wanted = dict(zip(log.outputs, np.resize(rows, log.y.shape).T, strict=True))
    if missing := [name for name in controller.tracked if name not in wanted]:
        raise DeePCError(
            f"The log has no set-point for {', '.join(missing)}. Give y_ref, or to the command "
            f"--set-point {missing[0]}=COLUMN or --at {missing[0]}=VALUE."
        )
    if log.period > spec.period * (1 + SAME_PERIOD):
        raise DeePCError(
            f"The log has a row every {period_of(log.period)}, and the controller steps every "
            f"{period_of(spec.period)}. Give a log with at least that many rows, and its times."
        )
    own = {y: wanted[y] if y in controller.tracked else np.zeros(len(log)) for y in log.outputs}
    log = filled(resample(filled(changed(log, set_points=own)), spec.period))
    log = take(log, np.arange(len(log))[-_MOST_ROWS:])
    if not (parts := [part for part in log.experiments() if len(part) >= _FEWEST_ROWS]):
        raise DeePCError(f"The log has no {_FEWEST_ROWS} unbroken rows. Give a longer one.")
    return join(parts)


def _model_for(controllers: list[Controller], log: Log) -> tuple[Model, list[str]]:
    """Return the model to replay on. Of two, that is the one that predicts this log better."""

    def misfit(model: Model) -> float:
        errors = Ensemble.along(model, max(log.experiments(), key=len), 1)[1]
        return float(np.log(np.abs(errors).mean(axis=(0, 1)) * model.y_scale.span + 1e-300).sum())

    models = [model for each in controllers if (model := stored_model(each.spec.model))]
    if not models:
        note = (
            "The controller's file holds no model, so one was learned from this log. That needs a "
            "log with set-point changes or test steps. Otherwise fit the controller again."
        )
        return identify(log), [note]
    if len({each.spec.model for each in controllers}) == 1:
        return models[0], []
    best = min(models, key=misfit)
    whose = "first" if best is models[0] and controllers[0].spec.model else "second"
    return best, [f"Both ran on the model of the {whose}, which predicts this log better."]


def _replayed(controller: Controller, model: Model, log: Log) -> Array:
    """Return the log's outputs and inputs under the controller, on each plausible model."""
    return np.hstack([_replayed_experiment(controller, model, part) for part in log.experiments()])


def _replayed_experiment(controller: Controller, model: Model, log: Log) -> Array:
    log = changed(log, u=advanced_rows(log.u)) if model.same_row else log
    plants, innovations = Ensemble.along(replace(model, same_row=False), log, 1 + PLAUSIBLE)
    found = np.full((len(log), innovations.shape[1], len(log.outputs + log.inputs)), np.nan)
    # With too short a past, the controller would misjudge a transient that it takes over.
    first, p = min(controller.t_ini, len(log) // 25 + 20, len(log) // 3), len(log.outputs)
    y_ref = _set_points(log)
    u_ref = _steady_inputs(model, log, y_ref) if controller.needs_u_ref else [None] * len(log)
    d = log.d if controller.disturbances else [None] * len(log)
    loads = log.d if model.disturbances else log.d[:, :0]
    blanks = np.where(_sampled(log) | (controller.spec.intervals == 1), 0.0, np.nan)
    copies = [controller.copy() for _ in found[0]]
    for each in copies:
        each.reset(log.u[:first], log.y[:first], log.d[:first] if controller.disturbances else None)
    relays = [Relays(controller.spec) for _ in copies if len(controller.spec.relays)]
    for own in relays:
        own.observe(log.u[first - 1, own.inputs], np.array(False))
    for k in range(first):
        plants.step(log.u[k], loads[k], innovations[k])
    for k, row in enumerate(found[first:], first):
        row[:, :p] = plants.measure(innovations[k])
        given = y_ref[k], u_ref[k], None, d[k]
        readings = row[:, :p] + blanks[k] - np.array([own.ripple for own in relays] or 0)
        row[:, p:] = [each.step(y, *given) for each, y in zip(copies, readings, strict=True)]
        for own, u in zip(relays, row[:, p:], strict=False):
            u[own.inputs] = own.switched(u[own.inputs])
            own.observe(u[own.inputs], np.array(True))
        plants.step(row[:, p:], loads[k], innovations[k])
    return found.swapaxes(0, 1)


def _steady_inputs(model: Model, log: Log, y_ref: Array) -> Array:
    distinct, own = np.unique(y_ref, axis=0, return_inverse=True)
    usual = np.tile(log.u.mean(axis=0), (len(distinct), 1))
    return model.simulators()[0].rest_near(usual, distinct)[1][own]


def _sampled(log: Log) -> Array:
    return np.column_stack([log.measured.get(y, np.ones(len(log))) != 0 for y in log.outputs])


def _figures(controller: Controller, log: Log, traces: Traces) -> Iterator[Figure]:
    """Score the rows that were replayed, and in which no loop of the log was in manual."""
    spec, p = controller.spec, len(log.outputs)
    scored = np.all([traces.ours[0, :, 0] > -np.inf, *(x > 0.5 for x in log.automatic.values())], 0)
    if scored.sum() < _FEWEST_ROWS / 2:
        raise DeePCError("The loops were in manual in this log. Give one in which they ran.")
    samples = _sampled(log) & scored[:, None]
    if not samples.any(axis=0).all():
        name = log.outputs[int(samples.any(axis=0).argmin())]
        raise DeePCError(f"{name} has no sample in the rows that are replayed. Give a longer log.")

    def measures(run: Array) -> Iterator[tuple[str, str, Array]]:
        y, u = run[..., :p], run[..., p:]
        beyond = np.abs(y - np.clip(y, *controller.y_limits))
        errors = np.where(spec.tracked, np.abs(y - traces.y_ref), beyond)
        for j, name in enumerate(log.outputs):
            yield "error", name, errors[:, samples[:, j], j].mean(axis=1)
        for j in np.flatnonzero(np.isfinite(controller.y_limits).any(axis=0)).tolist():
            yield "beyond limits", log.outputs[j], (beyond[:, samples[:, j], j] > 0).mean(axis=1)
        moves = np.abs(np.diff(u, axis=1))[:, scored[1:] & scored[:-1]].mean(axis=1)
        yield from zip(["travel"] * len(log.inputs), log.inputs, moves.T, strict=True)
        if controller.prices:
            yield "cost", "", run[:, scored].mean(axis=1) @ np.roll(spec.prices, p)

    for (measure, name, ours), (_, _, theirs) in zip(*map(measures, traces[:2]), strict=True):
        yield _figure(measure, name, ours, theirs)


def _figure(measure: str, column: str, ours: Array, theirs: Array) -> Figure:
    """Both have a value for each fit, or `theirs` was measured. What counts is their difference."""
    other = float(np.median(theirs))
    relative = measure != "cost" and (ours > 0).all() and (theirs > 0).all()
    changes = np.log(ours / theirs) if relative else ours - theirs
    low, middle, high = np.quantile(changes, [0.05, 0.5, 0.95])
    bias = _BIAS * (1 if relative else abs(middle))
    ends = middle + np.hypot(_WIDER * np.array([middle - low, 0, high - middle]), bias) * [-1, 0, 1]
    ends = other * np.exp(ends) if relative else other + ends
    ends = ends if measure == "cost" else ends.clip(0, 1 if measure == "beyond limits" else None)
    return Figure(measure, column, other, *ends[[1, 0, 2]].tolist())


def _ratios(errors: list[Figure]) -> Array:
    """Where neither control has any error, the ratio is 1."""
    theirs, *ours = np.array([each[2:] for each in errors]).T
    with np.errstate(all="ignore"):
        return np.where(np.equal(ours, theirs), 1.0, np.divide(ours, theirs))


def _verdict(ratio: float, low: float, high: float) -> str:
    if high < 1 and ratio < 1 / _CLEARLY:
        return "better"
    if low > 1 and ratio > _CLEARLY:
        return "worse"
    return "as good" if high < _VAGUE * low else "cannot tell"


def _changed_gains(model: Model, log: Log) -> Iterator[str]:
    """Say where the answers to set-point changes show another gain than the model's.

    Set-points owe nothing to the disturbances, so they serve as instrumental variables.
    """
    log = max(log.experiments(), key=len)
    steps = np.diff([*log.set_points.values()], axis=1, prepend=np.nan).T[1:]
    if len(log) < _BLOCKS * _FEWEST_ROWS or not steps.any():
        return
    still = changed(log, u=np.tile(log.u[0], (len(log), 1)))
    errors, unaided = (Ensemble.along(model, each, 1)[1][1:, 0] for each in (log, still))
    lags = np.hstack([lfilter([1], [1, -pole], steps, axis=0) for pole in _POLES])
    for name, error, effect in zip(log.outputs, errors.T, (unaided - errors).T, strict=True):
        asked = effect - effect.mean() - residual(lags, effect)
        if asked.var() <= 0.2 * effect.var():
            continue
        change = asked @ error / (asked @ effect)
        parts = np.array_split(asked * (error - change * effect), _BLOCKS)
        doubt = 3 * np.linalg.norm([part.sum() for part in parts]) / (asked @ effect)
        if 1 + change + doubt < USUAL_GAINS[0] or 1 + change - doubt > USUAL_GAINS[1]:
            yield (
                f"In this log, {name} answers {1 + change:.2g} times as strongly as in the "
                "controller's model. Fit the controller to a recent log."
            )


def _test_steps(log: Log, y_ref: Array) -> list[str]:
    moves = np.abs(residual(np.diff(log.y, axis=0), np.diff(log.u, axis=0)))
    sharp = moves > np.maximum(0.1 * np.ptp(log.u, axis=0), 10 * np.median(moves, axis=0))
    changes = np.diff(y_ref[:-1], axis=0, prepend=np.nan) != 0  # the log's start counts as one
    asked = np.convolve(changes.any(axis=1), np.ones(21), "same") > 0
    return [
        f"{name} jumped {count} times with no change of set-point. If those were test steps, they "
        "count against the existing control. A log of ordinary operation is fairer to it."
        for name, count in zip(log.inputs, sharp[~asked].sum(axis=0), strict=True)
        if count >= _FEW_JUMPS
    ]
