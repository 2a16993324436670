"""Aiming an experiment at what the plausible models disagree on, and keeping it short.

Along a test, each of the K models would mispredict the best one by some errors Y. An ensemble
Kalman update (Bishop and others, Monthly Weather Review 129, 2001) then gives the doubt that is
left: the models' departures from the best one, weighted by (K + Y'Y)^-1 in place of 1 / K.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddeepc.diagnosis.existing import Pi, existing_loops
from ddeepc.diagnosis.plant import SETTLINGS
from ddeepc.diagnosis.proposal import ADDED, SHIFT, ProposedExperiment
from ddeepc.diagnosis.protection import LONGEST, Bounds, Protection, rounded_down
from ddeepc.errors import DeePCError
from ddeepc.identification.model import Model
from ddeepc.identification.responses import main_responses
from ddeepc.identification.state_space import Spectrum
from ddeepc.phrases import span
from ddeepc.signals.log import Array, Log

_SHORTEST, _FEWEST_STEPS = 200, 20
_LINES = 4096  # of a test's spectrum
_ENOUGH, _DIMINISHING = 0.04, 1.3  # doubt that is small, or near what the longest test leaves


def cautious(plan: ProposedExperiment, log: Log, recorded: Log, on: str) -> ProposedExperiment:
    """Turn the rule of thumb `plan` into steps no larger than the loops' own swings."""
    if on == "manual":
        return plan
    loops = existing_loops(recorded)
    moves = dict(_channels(log, loops, on, log.u.std(axis=0), log.y.std(axis=0)))
    if not all(moves.values()):
        return plan
    resets = [x.gain / x.integral / plan.period for x in loops if x.gain and x.integral]
    if resets and plan.period == log.period:
        hold = int(np.clip(np.median(resets) / 3, 16, 80))
        plan = replace(plan, shortest_hold=hold // 4, longest_hold=hold, guessed=False)
        plan = replace(plan, rows=max(25 * hold, 1000))
    held = _held(log, loops, np.median(log.y, axis=0))
    return replace(plan, moves=moves, balanced=True, held=held)


def designed(
    plan: ProposedExperiment, log: Log, recorded: Log, model: Model, bounds: Bounds, on: str
) -> ProposedExperiment:
    """Improve on the rule of thumb `plan`, or say why the model cannot."""
    manual = on == "manual"
    loops, usual = [] if manual else existing_loops(recorded), np.mean([plan.low, plan.high], 0)
    guard = Protection(log, model, bounds, usual, loops, manual)
    rest, widths = guard.plant.u, np.nan_to_num(np.ptp(guard.u_limits, axis=0), posinf=0)
    reach = np.minimum(rest - plan.low, plan.high - rest)
    reach = reach if manual else np.maximum(np.ptp(log.u, axis=0) / 2, widths / 10)
    largest = dict(_channels(log, loops, on, reach, np.ptp(log.y, axis=0) / 2))
    if not ((guard.room > 0).all() and all(largest.values())):
        reason = "Ordinary upsets already take the plant to a limit"
        return cautious(replace(plan, unprotected=reason), log, recorded, on)
    if (answers := guard.answers(largest)) is None:
        reason = "The models that fit the log are not stable as it would run"
        return cautious(replace(plan, unprotected=reason), log, recorded, on)

    doubt, base = _Doubt(model), replace(plan, period=log.period, guessed=False, unprotected="")
    base = base if manual else replace(base, moves=largest, balanced=True)
    now = doubt.after(np.zeros((1, len(rest))))
    trials = [*_trials(base, log, guard, answers, largest, doubt)]
    wanted = max(min(_ENOUGH, _overall(now) / 2), _DIMINISHING * min(x.left for x in trials))
    _, left, test, sizes, signals = min(
        (x for x in trials if x.left <= wanted), key=lambda x: x[:2]
    )
    if model.nonlinear:
        sizes, signals = guard.on_nonlinear_fits([*largest], test.steps(len(sizes)), sizes)
    j, i = np.unravel_index(now.argmax(), now.shape)
    swings = np.abs(signals[:, : test.rows]).max(axis=(0, 1)).tolist()
    test = replace(
        test,
        swings=dict(zip(log.outputs, swings, strict=False)),
        aim=f"the response of {log.outputs[j]} to {log.inputs[i]}",
        doubt=(_overall(now), left),
    )
    if manual:
        return replace(test, low=(*(rest - sizes).tolist(),), high=(*(rest + sizes).tolist(),))
    commands = np.clip(rest + signals[0, : test.rows, guard.inputs], *guard.u_limits)
    return replace(
        test,
        low=(*commands.min(axis=0).tolist(),),
        high=(*commands.max(axis=0).tolist(),),
        moves=dict(zip(largest, sizes.tolist(), strict=True)),
        held=_held(log, loops, guard.plant.y) if guard.resting else {},
        commands=commands,
    )


class _Trial(NamedTuple):
    rows: int
    left: float
    """The doubt after it."""
    test: ProposedExperiment
    sizes: Array
    signals: Array


def _trials(
    base: ProposedExperiment,
    log: Log,
    guard: Protection,
    answers: Array,
    largest: dict[str, float],
    doubt: "_Doubt",
) -> Iterator[_Trial]:
    """Try several holds and lengths, with equal shares of the room and with more for the doubt."""
    model, m = guard.plant.model, len(largest)
    now, dynamics = doubt.after(np.zeros((1, m))).max(axis=0), model.dynamics
    shares = [((now / (now.max() + 1e-300)) ** 0.25).clip(0.3), np.ones(m)][:m]
    shortest = 2 * max(4, dynamics.dead_time // 2, 2 * int(model.intervals.max()))
    longest = max(min(dynamics.settling, LONGEST // _FEWEST_STEPS), shortest)
    # Both logs together must be long enough for the verdict.
    times = [x.settling for x in main_responses(dynamics.responses) if x.settling < np.inf]
    lacking = (2 if base.moves else SETTLINGS) * max(times, default=0) - len(log)
    for hold in np.geomspace(shortest, longest, 5).round().astype(int).tolist():
        test = replace(base, rows=LONGEST, shortest_hold=hold // 4, longest_hold=hold)
        least = min(max(_SHORTEST, _FEWEST_STEPS * 5 * hold // 8, lacking), LONGEST)
        for each in shares:
            sizes, signals = guard.sized(
                answers, test.steps(m), np.array([*largest.values()]), each
            )
            for rows in np.geomspace(least, LONGEST, 12).round(-1).astype(int).tolist():
                left = _overall(doubt.after(signals[0, :rows, guard.inputs]))
                yield _Trial(rows, left, replace(test, rows=rows), sizes, signals)


def _channels(
    log: Log, loops: list[Pi], on: str, u: Array, y: Array
) -> Iterator[tuple[str, float]]:
    """Name what is stepped for each input, with its size among those of `u` or `y`."""
    if on == "set-points" and not loops:
        raise DeePCError(
            "The log shows no PI loop whose set-point could be stepped. Leave out --experiment-on, "
            "or name the set-points' columns with --set-point."
        )
    # Of two inputs that hold one output, the other gets steps of its own.
    owners = {each.output: each.input for each in loops if on == "set-points"}
    held = {i: j for j, i in owners.items()}
    for i, name in enumerate(log.inputs):
        key, size = (
            (log.outputs[held[i]] + SHIFT, y[held[i]]) if i in held else (name + ADDED, u[i])
        )
        yield key, rounded_down(size)


def _held(log: Log, loops: list[Pi], y: Array) -> dict[str, float]:
    rounded = [float(span(*each)[0]) for each in zip(y, y + np.ptp(log.y, axis=0), strict=True)]
    return {log.outputs[each.output]: rounded[each.output] for each in loops}


class _Doubt:
    """How far the plausible models depart from the best one, now and after a test.

    It is taken from the plant's own frequencies to those of a tight loop, relative to each output's
    responses there.
    """

    def __init__(self, model: Model) -> None:
        dynamics, self._span = model.dynamics, model.u_scale.span[: len(model.inputs)]
        fastest = 1 / (dynamics.dead_time + dynamics.inverse + 4)
        # Under feedback, slower ones are the loop's own work, which cancels what a test adds.
        slowest = np.clip(
            2 / dynamics.settling, fastest / (8 if model.feedback else 100), fastest / 3
        )
        apart, best = self._departures(model, np.exp(1j * np.geomspace(slowest, fastest, 10)))
        sizes = np.linalg.norm(best, axis=1, keepdims=True)
        self._relative = apart / (
            np.maximum(sizes, 0.05 * sizes.max(axis=2, keepdims=True)) + 1e-30
        )
        z = np.exp(2j * np.pi * np.fft.rfftfreq(_LINES)[1:])
        spreads = np.sqrt(model.covariance.diagonal() * model.intervals + 1e-10)
        whitening = [
            np.polyval(a[::-1], 1 / z) / np.polyval(c[::-1], 1 / z) / spread
            for (a, _, c, _), spread in zip(model.linear.outputs, spreads, strict=True)
        ]
        self._errors = self._departures(model, z)[0] * np.array(whitening)[:, None]

    def _departures(self, model: Model, z: Spectrum) -> tuple[Spectrum, Spectrum]:
        """Return them as (fits, outputs, inputs, frequencies), and the best model's responses."""
        fits = model.linear, *model.plausible
        gains = np.array(
            [[x.response(z)[0][: len(self._span)] for x in fit.outputs] for fit in fits]
        )
        return gains[1:] - gains[0], gains[0]

    def after(self, u: Array) -> Array:
        """Return each response's variance, (outputs, inputs), after these changes from rest."""
        moves = np.fft.rfft(np.diff(u / self._span, axis=0, prepend=0), _LINES, axis=0)[1:]
        errors, count = np.einsum("kjiw,wi->jkw", self._errors, moves), len(self._errors)
        shown = 2 / _LINES * (errors @ errors.conj().mT).real
        left = np.linalg.inv(count * np.eye(count) + shown)[:, None]
        apart = self._relative.transpose(1, 2, 3, 0)
        return np.asarray((apart @ left * apart.conj()).real.sum(axis=3).mean(axis=2))


def _overall(variances: Array) -> float:
    return float(np.sqrt(variances.sum(axis=1).max()))
