"""Whether to have a nonlinear model, and which errors it is fitted on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddeepc.identification.causality import residual
from ddeepc.identification.held_out import FOLDS, HeldOut, fold_of
from ddeepc.identification.knowledge import Known
from ddeepc.identification.linear import Linear
from ddeepc.identification.nonlinear import MOST_WEIGHTS, Fit, Shape
from ddeepc.identification.regression import RESOLUTION, Regression
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.log import Log, changed

# The held-out error must fall to this share of the linear model's. Less gain than that is within
# what chance and the choice among candidates give.
_CLEARLY_BETTER = 0.9
# A fit of simulations has the better slow responses. A fit of one-step errors is tried only if that
# leaves this share of the linear model's error, and must beat it clearly.
_UNDECIDED = 0.5
_POLISH = 5e9  # the `effort` that each fit gets on all its rows
_STUCK = 1.4  # a fit with so many times the median error was caught in a local optimum
_TEST_UNITS = 30
# On a short log single fits vary much, and are far worse than their median on the whole log, which
# is what is kept. There each fold gets two, and they need only keep level with the linear model.
_FEWEST_ROWS, _SHORT_LOG = 400, 2500
_PARTS, _ITERATIONS = 4, 15  # a long stretch has so many short ones
_POINTS = 7  # at which a fit must obey what is known
_TURNS = 6  # at which a fit of one-step errors may stop


def select_nonlinear(
    log: Log,
    fits: list[Regression],
    linear: HeldOut,
    past: int,
    settling: int,
    feedback: bool,
    rng: np.random.Generator,
    told: Callable[[int, int], None],
) -> tuple[tuple[StateSpace, ...], HeldOut]:
    """Return nonlinear fits to the scaled log, the best first, and their held-out predictions.

    If they do not beat the linear model there, return none, and its predictions.
    """
    u, y = (np.array([part.std(axis=0) + 1e-9, part.mean(axis=0)]) for part in (log.u, log.y))
    noise = np.sqrt([fit.variance for fit in fits])
    model = Linear(tuple(fit.model(fit.weights) for fit in fits))
    if len(log) < _FEWEST_ROWS or not all(fit.shown for fit in fits):
        return (), linear
    standard = changed(log, u=(log.u - u[1]) / u[0], y=(log.y - y[1]) / y[0])
    known = [fit.signals.data.known for fit in fits]
    shape = Shape.of(standard, model.rescaled(u, y), noise / y[0], known)
    if shape.size > MOST_WEIGHTS or not _looks_nonlinear(shape, fits, rng):
        return (), linear
    folds = fold_of(np.arange(len(log)), len(log))
    length = _PARTS * int(np.clip(1.3 * settling, 32, 128))

    def unscaled(fit: Fit) -> StateSpace:
        return fit.model().rescaled(*(np.array([1 / a, -b / a]) for a, b in (u, y)))

    def judged(fit: Fit, fold: int, base: HeldOut, others: HeldOut) -> _Tried:
        """Compare it with `base` in its fold. The `others` fill the other folds."""
        ours = others.by(unscaled(fit), log, fold, past, noise)
        own = fold_of(base.rows, len(log)) == fold
        errors = (np.abs(each.predicted - each.measured)[own] for each in (ours, base))
        mine, theirs = (each.sum(axis=0) / max(len(each), 1) + RESOLUTION for each in errors)
        return _Tried(float(np.exp(np.log(mine / theirs).mean())), fit, ours)

    def tried(shape: Shape, fold: int) -> _Tried:
        fit = Fit.begin(shape, log.starts, length, rng)
        if shape.observer:
            # One-step errors go on falling long after the forecasts have begun to suffer.
            turns = []
            for _ in range(_TURNS):
                fit = fit.improved(folds != fold, 1, 2 * _ITERATIONS // _TURNS)
                turns.append(judged(fit, fold, linear, found))
            return min(turns, key=lambda each: each.ratio)
        # Short stretches find a simulation's way. Long ones expose slow modes that a start hides.
        for parts in _PARTS**2, _PARTS, 1:
            fit = fit.improved(folds != fold, parts, _ITERATIONS // (1 + (parts > 1)))
        # A fit that has learned the feedback reads the outputs from the later inputs. That helps it
        # far ahead. One row ahead it cannot help, since the linear model has those outputs too.
        if near and (next_row := judged(fit, fold, near, near)).ratio > 1 / _CLEARLY_BETTER:
            return next_row._replace(predictions=found)
        return judged(fit, fold, linear, found)

    found, short = linear, len(log) < _SHORT_LOG
    near = HeldOut.of(log, fits, 1, past) if feedback else None
    members, needed = [tried(shape.for_simulation(), 0)], _CLEARLY_BETTER ** (-1 if short else 1)
    if (
        members[0].ratio > _UNDECIDED
        and (other := tried(shape, 0)).ratio < _CLEARLY_BETTER**2 * members[0].ratio
    ):
        members = [other]
    for turn in range(1, count := FOLDS * (1 + short)):
        told(turn, count)
        if turn > short and min(each.ratio for each in members) > needed / _CLEARLY_BETTER:
            return (), linear
        found = members[-1].predictions
        members.append(tried(members[0].fit.shape, turn % FOLDS))
    if not np.median([each.ratio for each in members]) < needed:
        return (), linear
    found, whole = (
        members[-1].predictions,
        [each.fit for each in sorted(members, key=lambda x: x.ratio) if short or each.ratio < 1],
    )
    whole = [
        fit.improved(
            folds >= 0,
            1,
            int(np.clip(_POLISH / fit.effort, 3, 3 if fit.shape.observer else 3 * _ITERATIONS)),
        )
        for fit in whole
    ]
    most = _STUCK * np.median([fit.error for fit in whole])
    kept = (unscaled(fit) for fit in whole if fit.error <= most)
    obedient = tuple(each for each in kept if _obeys(each, log, known, 2 * settling))
    return obedient, found if obedient else linear


def _obeys(model: StateSpace, log: Log, known: list[Known], rows: int) -> bool:
    """Say whether its small steps are as is known, at rest points throughout the log."""
    if all(each.empty for each in known):
        return True
    (n, m, p), logged = model.sizes, np.hstack([log.y, log.u])
    order = np.argsort(log.y.sum(axis=1))
    wanted = logged[order[(len(log) * np.linspace(0.05, 0.95, _POINTS)).astype(int)]]
    ends = (np.tile(end(logged, axis=0), (_POINTS, 1)) for end in (np.min, np.max))
    transition, driven = np.split(model.slopes(*model.rest_near(wanted, *ends)), [n], axis=2)
    x, steps = np.zeros_like(driven), np.zeros((rows + 1, _POINTS, p, m))
    for k in range(1, rows + 1):
        x = (transition @ x + driven).clip(-1e30, 1e30)
        steps[k] = x[:, :p]
    return all(each.allows(steps[:, :, j]) for j, each in enumerate(known))


class _Tried(NamedTuple):
    ratio: float
    """Its held-out error over the linear model's."""
    fit: Fit
    predictions: HeldOut


def _looks_nonlinear(shape: Shape, fits: list[Regression], rng: np.random.Generator) -> bool:
    """Say whether random tanh units explain some of the linear model's innovations.

    This is White's neural network test (1989). It spares a linear plant the slow fits.
    """
    rows, errors = fits[0].signals.data.rows - 1, np.array([fit.errors for fit in fits]).T
    points = np.hstack([shape.states, shape.u])[rows]
    weights = rng.normal(0, 2 / np.sqrt(points.shape[1]), (points.shape[1], _TEST_UNITS))
    units = np.tanh(points @ weights + rng.normal(size=_TEST_UNITS))
    before, after = (residual(each, errors).var(axis=0) for each in (points, np.c_[points, units]))
    # For a linear plant this has a chi-squared distribution with as many degrees as units.
    statistic = len(rows) * (1 - after / before)
    return bool(statistic.max() > _TEST_UNITS + 4 * np.sqrt(2 * _TEST_UNITS))
