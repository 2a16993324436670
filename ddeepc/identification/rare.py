"""The model of a plant with rare outputs: that of the others, and one from each one's samples."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import lfilter

from ddeepc.errors import DeePCError
from ddeepc.identification.backlash import at_the_valves
from ddeepc.identification.causality import Causes, advanced, causes
from ddeepc.identification.contradictions import Unaided
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.held_out import FOLDS, HeldOut
from ddeepc.identification.knowledge import Known, Statements
from ddeepc.identification.linear import Arimax, Linear
from ddeepc.identification.model import PLAUSIBLE, Model
from ddeepc.identification.responses import Response, read_responses, shown_rows
from ddeepc.identification.samples import Fit, Samples
from ddeepc.signals.log import Array, Log, disturbances_as_inputs
from ddeepc.signals.rare import intervals
from ddeepc.signals.scaling import scale_of, scaled

FEWEST_SAMPLES = 12
_REFUTED = 50.0  # the rise of a score at which the samples contradict what is known


def too_few_samples(log: Log) -> dict[str, int]:
    """Return the rare outputs that cannot be learned, with their samples that could be used."""
    counts = {
        name: int((np.add.reduceat(marks != 0, log.starts, dtype=int) - 2).clip(0).sum()) + 2
        for name, marks in log.measured.items()
    }
    return {name: count for name, count in counts.items() if count < FEWEST_SAMPLES}


def with_rare_outputs(given: Log, often: Model | None, stated: Statements, seed: int) -> Model:
    """Return the model of a filled log. `often` is that of its other outputs, if it has any."""
    for name, count in too_few_samples(given).items():
        raise DeePCError(
            f"{name} has at most {count} samples in unbroken stretches, too few to learn from. "
            f"Log at least {FEWEST_SAMPLES}, and better a hundred, or leave it out."
        )
    log, rare, m = disturbances_as_inputs(given), intervals(given), len(given.inputs)
    u_scale, y_scale = scale_of(log.u, log.inputs), scale_of(log.y, log.outputs)
    log, units = scaled(log, u_scale, y_scale), y_scale.span[:, None] / u_scale.span
    links = Causes(
        bool(often and often.feedback) or causes(log, m).feedback,
        bool(often and often.same_row),
        True,
    )
    log = advanced(log) if links.same_row else log
    if often and any(often.dead_bands):
        log = at_the_valves(log, often.dead_bands / u_scale.span)
    fast, p = [j for j, name in enumerate(log.outputs) if name not in rare], len(log.outputs)
    models = {
        j: [each.outputs[k] for each in (often.linear, *often.plausible)]
        for k, j in enumerate(fast)
        if often
    }
    # A fast output's innovation is news of a load, which may go on to move a rare one.
    foretelling = [_innovations(log, j, models[j][0]).cumsum() for j in fast]
    read = partial(read_responses, rows=shown_rows(log), causes=links)
    covariance, by_innovation = np.zeros((p, p)), [np.zeros((p, 1))] * p
    covariance[np.ix_(fast, fast)] = often.covariance if often else 0
    against, fits = [*often.contradictions] if often else [], {}
    for name, interval in rare.items():
        j, rows = log.outputs.index(name), np.flatnonzero(log.measured[name])
        data = np.column_stack([log.u, *foretelling]), log.starts, rows, log.y[rows, j], interval
        known = Known.of(stated.get(name, {}), log.inputs, units[j], log.period)
        rng = np.random.default_rng([seed, j])
        samples = Samples(*data, Known.nothing(len(log.inputs)))
        best, draws = samples.posterior(PLAUSIBLE, rng)
        if not known.empty:
            samples, words = _knowing(samples, best, draws, known, log, j, units, read)
            best, draws = samples.posterior(PLAUSIBLE, rng)
            against += words
        models[j] = [samples.model(each)[0] for each in (best, *draws)]
        _, linked, covariance[j, j] = samples.model(best)
        by_innovation[j], fits[j] = np.eye(p)[:, fast] @ linked, (samples, best)
    best_outputs, *plausible = zip(*(models[j] for j in range(p)), strict=True)
    linear, others = Linear(best_outputs, tuple(by_innovation)), tuple(map(Linear, plausible))
    dynamics = Dynamics.of(read(linear, others, units=units), m)
    return Model(
        *(given.inputs, given.outputs, given.disturbances, given.period, u_scale, y_scale),
        linear=linear,
        covariance=covariance,
        plausible=others,
        network=(),
        feedback=links.feedback,
        same_row=links.same_row,
        dynamics=dynamics,
        held_out=_held_out(log, often, fits, dynamics).unscaled(y_scale),
        dead_bands=often.dead_bands if often else (),
        known=stated,
        contradictions=tuple(against),
        rare=rare,
    )


def _innovations(log: Log, j: int, model: Arimax) -> Array:
    found = []
    for part in log.experiments():
        du, dy = (np.diff(x, axis=0, prepend=x[:1]) for x in (part.u, part.y[:, j]))
        driven = sum(lfilter(row, model.c, move) for row, move in zip(model.b, du.T, strict=True))
        errors = lfilter(model.a, model.c, dy) - driven
        # An experiment's start leaves a transient that is no news.
        found.append(errors.clip(*np.quantile(errors, [0.001, 0.999])))
    return np.concatenate(found)


def _knowing(
    free: Samples,
    best: Fit,
    draws: list[Fit],
    known: Known,
    log: Log,
    j: int,
    units: Array,
    read: Callable[..., list[Response]],
) -> tuple[Samples, list[str]]:
    """Return the samples under what is known, and where their unaided fit contradicts that."""
    model, *others = (Linear((free.model(each)[0],)) for each in (best, *draws))

    def would_show(i: int, known: Known) -> bool:
        alone = Known.nothing(len(known.gains))
        alone.gains[i] = known.gains[i]
        shape = best.shape.with_path(i, best.shape.dead_times[i], 0.0)
        return not known.integrates and free.knowing(alone).fit(shape).score > best.score + _REFUTED

    responses = read(model, others, units=units[j : j + 1])
    unaided = Unaided(log, j, model.outputs[0], responses, units[j], would_show)
    return free.knowing(unaided.adjusted(known)), [*unaided.contradictions(known)]


def _held_out(
    log: Log, often: Model | None, fits: dict[int, tuple[Samples, Fit]], dynamics: Dynamics
) -> HeldOut:
    """Return all outputs' predictions, scaled. In each row a rare one shows its latest sample."""
    own = often and often.held_out
    steps = own.steps if own else max(min(dynamics.settling // 2, 100), dynamics.dead_time + 5)
    rows = own.rows if own else np.unique(np.linspace(0, len(log) - 1, 1000).astype(np.intp))
    measured, predicted, naive = log.y[rows], log.y[rows], np.ones(len(log.outputs))
    if often and own:
        fast, scale = [log.outputs.index(name) for name in often.outputs], often.y_scale
        measured[:, fast], predicted[:, fast] = (
            scale.apply(own.measured),
            scale.apply(own.predicted),
        )
        naive[fast] = own.naive / scale.span**2
    for j, (samples, fit) in fits.items():
        folds = np.arange(count := len(samples.rows)) * 2 * FOLDS // count % FOLDS
        ahead = int(np.ceil(max(steps, dynamics.settling / 2) / samples.interval))
        values, naive[j] = samples.held_out(fit, folds, min(ahead, count // 4))
        # The other outputs' rows may count those of an excerpt.
        shown = (
            np.searchsorted(samples.rows, rows * len(log) // (rows[-1] + 1), "right") - 1
        ).clip(0)
        measured[:, j], predicted[:, j] = samples.y[shown], values[shown]
    return HeldOut(steps, rows, measured, predicted, naive)
