"""Verdicts on logs as plants keep them: `python -m benchmarks.verdicts [--first N] [--count N]`.

The plants are those of loops.py, and fast flows. Each log comes from one way of running the loop,
and may have a sticky valve, a historian's compression, coarse rounding and coloured noise. It is
fitted as the command does it. Every other log names its set-point and mode.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

import ddeepc
from benchmarks.loops import KINDS, RANGE, Loop, Q, through
from ddeepc.diagnosis import diagnose, propose_period
from ddeepc.evaluation.assessment import assess
from ddeepc.methods import train
from ddeepc.signals.resampling import resample
from ddeepc.study.sweep.markdown import markdown_table

FORMS = "fixed set-point", "few set-point changes", "routine", "tested", "manual"
_SHARES = 0.25, 0.1, 0.35, 0.15, 0.15
FLAWS = "sticky valve", "compression", "rounding", "coloured noise"


class Case:
    def __init__(self, number):
        self.loop, self.rng = Loop(number, (*KINDS, "flow")), np.random.default_rng([23, number])
        self.form, self.named = self.rng.choice(FORMS, p=_SHARES), number % 2 == 0
        if self.form == "manual" and self.loop.kind == "level":
            self.form = "tested"  # nobody leaves a level in manual for so long
        self.flaws = [flaw for flaw in FLAWS if self.rng.random() < 0.3]
        # A flow's controller runs several times between the historian's rows.
        self.every = int(self.rng.choice([1, 2, 5, 10, 30])) if self.loop.kind == "flow" else 1
        self.rows = int(self.rng.integers(1500, 4001))

    def _steps(self, size, longest):
        count = self.rows * self.every
        ends = self.rng.uniform(0.25, 1, count).cumsum() * longest
        return self.rng.uniform(-size, size, count)[np.searchsorted(ends, np.arange(count))]

    def log(self):
        loop, rng, count = self.loop, self.rng, self.rows * self.every
        pace = max(loop.pace, 2 * self.every)
        noise = rng.normal(0, loop.noise, count)
        if "coloured noise" in self.flaws:
            pole = rng.uniform(0.5, 0.95)
            noise = through(Polynomial(np.sqrt(1 - pole**2)), 1 - pole * Q, noise)
        load = loop.drift(rng, count) + self._steps(0.04, 30 * pace)
        wanted = self._steps(0.3, count / 2 if self.form == FORMS[1] else 12 * pace)
        wanted *= self.form not in ("fixed set-point", "manual")
        added = self._steps(0.2, (2 if self.form == "tested" else 4) * pace)
        added *= self.form in ("tested", "manual")
        band = rng.uniform(0.002, 0.02) * RANGE * ("sticky valve" in self.flaws)
        u, y = self._run(load, noise, wanted, added, band, band * rng.uniform(0, 0.6))
        u, y, wanted = (each[:: self.every] for each in (u, y, wanted))
        if "rounding" in self.flaws:
            quantum = rng.uniform(1, 4) * loop.noise
            u, y = np.round(u / 0.002) * 0.002, np.round(y / quantum) * quantum
        if "compression" in self.flaws:
            size, straight = rng.uniform(1, 4), rng.random() < 0.5
            u, y = (
                _compressed(u, size * 0.002, straight),
                _compressed(y, size * loop.noise, straight),
            )
        automatic = np.full(len(u), self.form != "manual")
        named = {"set_points": {"y1": wanted}, "automatic": {"u1": automatic}}
        return ddeepc.Log(u, y, self.every, **(named if self.named else {}))

    def _run(self, load, noise, wanted, added, band, slip):
        """The valve sticks until its command is `band` away, and then slips by `slip` more."""
        b, a = self.loop.above.coef[:0:-1], self.loop.below.coef[:0:-1]
        p, i = np.array(self.loop.pi[:2]) * (self.form != "manual")
        applied, y, rows, integral, valve = [0.0] * len(b), [0.0] * len(a), [], 0.0, 0.0
        for push, error, target, step in zip(load, noise, wanted, added, strict=True):
            read = y[-1] + error
            integral += i * (target - read)
            rows.append((command := integral - p * read + step, read))
            if abs(command - valve) > band:
                valve = command - np.sign(command - valve) * (band - slip)
            applied.append(valve + push)
            y.append(b @ applied[-len(b) :] - a @ y[-len(a) :])
        return np.transpose(rows)

    def true_gain(self, path, period):
        """Return what the printed figure stands for: the gain, or the slope where it is read."""
        step = through(self.loop.above, self.loop.below, np.ones(20_000))
        if np.isfinite(path.settling):
            return step[-1]
        row = round((path.dead_time + 40) * period)
        return step[row] - step[row - round(period)]

    def is_sound(self, controller):
        """As in loops.py, with a valve that moves freely."""
        run = self.loop.upsets()
        with np.errstate(all="ignore"):
            error = np.abs(self.loop.controlled(controller, *run)[1]).mean()
            own = np.abs(self.loop.under(self.loop.pi, *run)[1]).mean()
            return bool(error <= own and self.loop.sensitivity_peak(controller) <= 3)


def _compressed(values, tolerance, straight):
    """Keep a value once it has moved by `tolerance`. Hold it, or draw straight lines between."""
    kept = [0]
    for k, value in enumerate(values):
        if abs(value - values[kept[-1]]) > tolerance:
            kept += [k - 1, k] if k - 1 > kept[-1] else [k]
    rows = np.arange(len(values))
    if straight:
        return np.interp(rows, kept, values[kept])
    return values[kept][np.searchsorted(kept, rows, side="right") - 1]


class Trial(NamedTuple):
    form: str
    good: bool = False
    sound: bool = False
    wrong_sign: bool = False
    printed: bool = False
    held: bool = False


def trial(number):
    case = Case(number)
    recorded = case.log()
    log = resample(recorded, propose_period(recorded))
    diagnosis = diagnose(log, recorded=recorded)
    if not (model := diagnosis.model) or not (paths := model.dynamics.responses):
        return Trial(case.form)
    # A hopeless log is fitted too, to count the sound controllers that the refusal costs.
    try:
        controller = train(log, lambda: model, "deep_rollout", u_limits=(-RANGE / 2, RANGE / 2))
    except ddeepc.DeePCError:
        return Trial(case.form)
    good = assess(controller, diagnosis).controller.verdict == "good"
    printed, (low, high) = diagnosis.shows_plant, paths[0].interval
    held = printed and low <= case.true_gain(paths[0], log.period) <= high
    return Trial(case.form, good, case.is_sound(controller), paths[0].size < 0, printed, held)


def summary(trials):
    good, sound, wrong, printed, held = np.array([each[1:] for each in trials]).T
    pairs = (good & ~sound, good), (good & wrong, good), (good & sound, sound), (held, printed)
    return [str(len(trials)), *(f"{part.sum()} of {whole.sum()}" for part, whole in pairs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="each number is another plant and log")
    parser.add_argument("--count", type=int, default=140)
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        found = [*pool.map(trial, range(args.first, args.first + args.count))]
    groups = {form: [each for each in found if each.form == form] for form in FORMS}
    header = ["log", "logs", '"good" yet unsound', '"good" with the wrong sign']
    rows = ([name, *summary(own)] for name, own in (groups | {"all": found}).items() if own)
    print(markdown_table([*header, 'sound and "good"', "gain within its interval"], rows))
