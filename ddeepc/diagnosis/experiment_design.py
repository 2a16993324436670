"""Sizing and aiming an experiment on the plausible models.

Its steps are as large as the limits allow on every one of them. Along the test, each model would
mispredict the best one by some errors Y. An ensemble Kalman update (Bishop and others, Monthly
Weather Review 129, 2001) then gives the doubt that is left: the models' departures from the best
one, weighted by (K + Y'Y)^-1 in place of 1 / K. The holds and shares that leave least are chosen.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from ddeepc.diagnosis.existing import Pi, UnderControl, existing_loops
from ddeepc.diagnosis.plant import SETTLINGS
from ddeepc.diagnosis.proposal import ADDED, SHIFT, ProposedExperiment
from ddeepc.errors import DeePCError
from ddeepc.identification.ensemble import Ensemble
from ddeepc.identification.model import PLAUSIBLE, Model
from ddeepc.identification.responses import main_responses
from ddeepc.identification.state_space import Spectrum
from ddeepc.phrases import span
from ddeepc.signals.log import Array, Log

_LONGEST, _SHORTEST, _FEWEST_STEPS = 3000, 200, 20
_LINES = 4096  # of a test's spectrum
_SAFE = 0.75  # of the room to a limit
_ENOUGH, _DIMINISHING = 0.04, 1.3  # doubt that is small, or near what the longest test leaves
_RUNAWAY = 10  # times the best model's largest answer


class Bounds(NamedTuple):
    """Each range is (lows, highs). `sums` has each limited sum's weights, low and high."""

    u: tuple[Array, Array] | None = None
    y: tuple[Array, Array] | None = None
    sums: Array | None = None


def cautious(plan: ProposedExperiment, log: Log, recorded: Log, on: str) -> ProposedExperiment:
    """Turn a plan for manual into steps no larger than the loops' own swings."""
    loops = {each.input: each for each in existing_loops(recorded)}
    moves = dict(_channels(log, loops, on, log.u.std(axis=0), log.y.std(axis=0)))
    resets = [x.gain / x.integral / plan.period for x in loops.values() if x.gain and x.integral]
    if not all(moves.values()):
        return plan
    if resets and plan.period == log.period:
        hold = int(np.clip(np.median(resets) / 3, 16, 80))
        plan = replace(plan, shortest_hold=hold // 4, longest_hold=hold, guessed=False)
        plan = replace(plan, rows=max(25 * hold, 1000))
    return replace(
        plan, moves=moves, balanced=True, held=_held(log, loops.values(), np.median(log.y, axis=0))
    )


def designed(
    plan: ProposedExperiment, log: Log, recorded: Log, model: Model, bounds: Bounds, on: str
) -> ProposedExperiment:
    """Improve on the rule of thumb `plan`, or say why the model cannot."""
    design = _Design(plan, log, recorded, model, bounds, on)
    reason = (
        "The models that fit the log are not stable under its own loops"
        if not design.stable[0] or design.stable.mean() < 0.5
        else "Ordinary upsets already take the plant to a limit"
        if not (design.room[0] > 0).all()
        else ""
    )
    if not reason:
        return design.best()
    plan = replace(plan, unprotected=reason)
    return plan if on == "manual" else cautious(plan, log, recorded, on)


def _channels(
    log: Log, loops: dict[int, Pi], on: str, u: Array, y: Array
) -> Iterator[tuple[str, float]]:
    """Name what is stepped for each input, with its size among those of `u` or `y`."""
    if on == "set-points" and not loops:
        raise DeePCError(
            "The log shows no PI loop whose set-point could be stepped. Leave out --experiment-on, "
            "or name the set-points' columns with --set-point."
        )
    free = {each.output: each.input for each in loops.values()} if on == "set-points" else {}
    for i, name in enumerate(log.inputs):
        j = loops[i].output if i in free.values() else None
        yield (name + ADDED, _round(u[i])) if j is None else (log.outputs[j] + SHIFT, _round(y[j]))


def _held(log: Log, loops: Iterable[Pi], y: Array) -> dict[str, float]:
    ends = zip(y, y + np.ptp(log.y, axis=0), strict=True)
    rounded = [float(span(*each)[0]) for each in ends]
    return {log.outputs[each.output]: rounded[each.output] for each in loops}


def _round(size: float) -> float:
    """Round down to two digits, which are easier to read and to type."""
    unit = 10 ** (np.floor(np.log10(size)) - 1) if size > 0 else 1
    return float(f"{np.floor(size / unit + 1e-9) * unit:.2g}")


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


@dataclass
class _Design:
    """Its signals are the outputs, the inputs and their limited sums, as changes from rest."""

    plan: ProposedExperiment
    log: Log
    recorded: Log
    model: Model
    bounds: Bounds
    on: str

    def __post_init__(self) -> None:
        log, (u, y, sums), (m, p) = (
            self.log,
            self.bounds,
            (self.log.u.shape[1], self.log.y.shape[1]),
        )
        sums = np.zeros((0, m + 2)) if sums is None or not len(sums) else sums
        self.weights = np.c_[np.eye(p + m), np.pad(sums[:, :-2].T, [(p, 0), (0, 0)])]
        u, y = (
            np.outer([-np.inf, np.inf], np.ones(n)) if x is None else x for x, n in ((u, m), (y, p))
        )
        self.limits = np.hstack([y, u, sums[:, -2:].T])
        self.logged = np.hstack([log.y, log.u]) @ self.weights
        # The test runs about the middle of the log, but not close to a limit.
        margin = np.minimum(np.ptp(self.logged, axis=0), np.diff(self.limits, axis=0)[0]) / 3
        inner = self.limits + margin * [[1], [-1]]
        usual = np.mean([self.plan.low, self.plan.high], axis=0), np.median(log.y, axis=0)
        near = usual[0][None], usual[1][None], inner[:, p : p + m], inner[:, :p]
        _, (rest_u,), (rest_y,) = self.model.simulators()[0].rest_near(*near)
        self.loops = [] if self.on == "manual" else existing_loops(self.recorded)
        self.plant = UnderControl(replace(self.model, network=()), self.loops, rest_u, rest_y)
        self.rest = np.r_[rest_y, rest_u] @ self.weights
        widths = np.nan_to_num(np.subtract(*u[::-1]), posinf=0)
        largest = np.maximum(np.ptp(log.u, axis=0) / 2, widths / 10), np.ptp(log.y, axis=0) / 2
        if self.on == "manual":
            largest = np.minimum(rest_u - self.plan.low, self.plan.high - rest_u), largest[1]
        self.largest = dict(_channels(log, {x.input: x for x in self.loops}, self.on, *largest))
        self.answers = np.array([*map(self._answer, self.largest)]) @ self.weights
        """To a unit step in each channel: (channels, fits, rows, signals)."""
        peaks = np.abs(self.answers[..., :p] / self.model.y_scale.span).max(axis=(0, 2, 3))
        late = np.abs(self.answers[:, 0, -_LONGEST // 4 :, :p] / self.model.y_scale.span).max()
        self.stable = (peaks < _RUNAWAY * peaks[0]) & (late < 500)

    def _pushes(self, keys: list[str], steps: Array) -> tuple[Array, Array]:
        """Return what goes on the commands and on the set-points."""
        sides = (self.log.inputs, ADDED), (self.log.outputs, SHIFT)
        added, shifts = (
            steps @ np.equal.outer(keys, [name + end for name in names]) for names, end in sides
        )
        return added, shifts

    def _answer(self, key: str) -> Array:
        # A loop may or may not kick at a set-point's step. Without that, it excites the plant less.
        kicks, size = (0, 1) if self.on == "set-points" else (0,), 1e-3 * self.largest[key] or 1e-9
        plant = self.plant._replace(model=replace(self.plant.model, dead_bands=()))
        step = self._pushes([key], np.full((_LONGEST, 1), size))
        return np.vstack([plant.answer(1 + PLAUSIBLE, *step, kick=kick) for kick in kicks]) / size

    @cached_property
    def room(self) -> tuple[Array, bool]:
        """How far the test may move each signal, and whether the set-points must rest for that."""
        part, p = max(self.log.experiments(), key=len), len(self.log.outputs)
        noise = Ensemble.along(self.plant.model, part, 1)[1][len(part) // 20 :, 0][-_LONGEST:]
        upsets = self.plant.answer(1, np.zeros((len(noise), len(self.log.inputs))), noise=noise)
        swing = np.abs(upsets[0] @ self.weights).max(axis=0) * (
            self.on != "manual" or np.arange(len(self.rest)) < p
        )
        at_rest = np.abs(self.limits - self.rest).min(axis=0) - swing
        at_rest[(self.rest < self.limits[0]) | (self.rest > self.limits[1])] = 0
        as_logged = np.minimum(
            self.logged.min(axis=0) - self.limits[0], self.limits[1] - self.logged.max(axis=0)
        )
        as_logged -= swing / 2  # in the log, no upset need have met the farthest set-point
        resting = self.on == "manual" or bool((as_logged < at_rest / 3).any())
        room = _SAFE * (at_rest if resting else as_logged)
        if self.on == "manual":  # there the inputs are known, and need no margin
            room[p:] /= _SAFE
        # No output goes further than in the log, whatever its limits.
        room[:p] = np.minimum(room[:p], np.ptp(self.logged[:, :p], axis=0) / 2)
        return room, resting

    def _sized(self, test: ProposedExperiment, shares: Array) -> tuple[Array, Array]:
        """Return the largest sizes in these `shares` that keep the limits, and the signals."""
        moves, largest = (
            np.diff(test.steps(len(shares)), axis=0, prepend=0),
            np.array([*self.largest.values()]),
        )
        each = np.array(
            [
                fftconvolve(answer[self.stable], own[None, :, None], axes=1)[:, :_LONGEST]
                for answer, own in zip(self.answers, moves.T, strict=True)
            ]
        )
        used = (np.abs(each).max(axis=(1, 2)) / self.room[0]).max(axis=1)
        sizes = shares * np.minimum(largest, 1 / (used + 1e-300))
        for _ in range(3):  # an input that is at its largest leaves the others more
            together = (np.abs(np.tensordot(sizes, each, 1)).max(axis=(0, 1)) / self.room[0]).max()
            sizes = np.minimum(sizes / together, largest)
        together = (np.abs(np.tensordot(sizes, each, 1)).max(axis=(0, 1)) / self.room[0]).max()
        sizes = np.array([*map(_round, sizes / max(together, 1))])
        return sizes, np.tensordot(sizes, each, 1)

    def best(self) -> ProposedExperiment:
        log, dynamics, p = self.log, self.model.dynamics, len(self.log.outputs)
        doubt, m = _Doubt(self.model), len(log.inputs)
        now = doubt.after(np.zeros((1, m)))
        needs = (now.max(axis=0) / (now.max() + 1e-300)) ** 0.25
        shortest = max(4, dynamics.dead_time // 2, 2 * int(self.model.intervals.max()))
        longest = np.clip(dynamics.settling, 2 * shortest, max(_LONGEST // _FEWEST_STEPS, shortest))
        base = replace(self.plan, period=log.period, rows=_LONGEST, guessed=False, unprotected="")
        if self.on != "manual":
            base = replace(base, moves=self.largest, balanced=True)
        times = [x.settling for x in main_responses(dynamics.responses) if x.settling < np.inf]
        lacking = int((2 if self.loops else SETTLINGS) * max(times, default=0)) - len(log)
        trials = []
        for hold in np.geomspace(2 * shortest, longest, 5).round().astype(int).tolist():
            test = replace(base, shortest_hold=hold // 4, longest_hold=hold)
            least = min(max(_SHORTEST, _FEWEST_STEPS * 5 * hold // 8, lacking), _LONGEST)
            lengths = np.geomspace(least, _LONGEST, 12).round(-1).astype(int)
            for shares in [needs.clip(0.3), np.ones(len(needs))][: len(needs)]:
                sizes, signals = self._sized(test, shares)
                left = np.array([_overall(doubt.after(signals[0, :n, p : p + m])) for n in lengths])
                trials.append((left, lengths, test, sizes, signals[0]))
        present = _overall(now)
        wanted = max(min(_ENOUGH, present / 2), _DIMINISHING * min(each[0][-1] for each in trials))
        needed = [
            (
                *min(
                    zip(rows[left <= wanted], left[left <= wanted], strict=True),
                    default=(np.inf, 1),
                ),
                k,
            )
            for k, (left, rows, *_) in enumerate(trials)
        ]
        rows, left, k = min(needed)
        test, sizes, signals = trials[k][2:]
        test = replace(test, rows=int(rows))
        sizes, swings = self._checked(test, sizes)
        j, i = np.unravel_index(now.argmax(), now.shape)
        test = replace(
            test,
            swings=dict(zip(log.outputs, swings.tolist(), strict=True)),
            aim=f"the response of {log.outputs[j]} to {log.inputs[i]}",
            doubt=(present, float(left)),
        )
        rest = self.plant.u
        if self.on == "manual":
            return replace(
                test, low=tuple((rest - sizes).tolist()), high=tuple((rest + sizes).tolist())
            )
        commands = np.clip(
            rest + signals[: test.rows, p : p + len(rest)] * (sizes / trials[k][3]).min(),
            *self.limits[:, p : p + len(rest)],
        )
        return replace(
            test,
            low=tuple(commands.min(axis=0).tolist()),
            high=tuple(commands.max(axis=0).tolist()),
            moves=dict(zip(self.largest, sizes.tolist(), strict=True)),
            held=_held(log, self.loops, self.plant.y) if self.room[1] else {},
            commands=commands,
        )

    def _checked(self, test: ProposedExperiment, sizes: Array) -> tuple[Array, Array]:
        """Shrink the steps if the nonlinear fits ask for it. Also return each output's swing."""
        plant, p = self.plant._replace(model=self.model), len(self.log.outputs)
        for _ in range(5):
            pushes = self._pushes([*self.largest], test.steps(len(sizes)) * sizes)
            signals = plant.answer(1 + PLAUSIBLE, *pushes, kick=1)
            signals = signals if self.model.nonlinear else signals[self.stable[-len(signals) :]]
            swings = np.abs(signals @ self.weights).max(axis=(0, 1))
            if (excess := (swings / self.room[0]).max()) <= 1.02:
                break
            sizes = np.array([*map(_round, sizes / excess)])
        return sizes, swings[:p]
