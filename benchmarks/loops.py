"""Unmeasured loads on random single loops: `python -m benchmarks.loops [--first N] [--count N]`.

Each loop is logged under a sluggish PI controller. A routine log has set-point changes alone, and a
tested one also has steps added to the commands. The yardstick is the best PID for the true plant
and the scored run, among those with Ms at most 2 that move the input by at most 2 % a step.
A controller is unsound if it is worse than the log's own PI, or has an Ms above 3.
"""

import argparse
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize, signal

import ddeepc
from ddeepc.study.sweep.markdown import markdown_table

Q, ROWS, RANGE = Polynomial([0, 1]), 4000, 2.0  # Q delays by a row
CIRCLE = np.exp(-1j * np.geomspace(2e-3, np.pi, 300))
KINDS = "lag", "level", "several lags", "dead time", "inverse response", "slow lag"


def through(above, below, values):
    return signal.lfilter(above.coef, below.coef, values)


class Pid(NamedTuple):
    p: float
    i: float
    d: float = 0.0
    smoothing: float = 0.0

    def polynomials(self):
        lag = 1 - self.smoothing * Q
        return (self.p * (1 - Q) + self.i) * lag + self.d * (1 - Q) ** 2, (1 - Q) * lag


class Loop:
    """The plant is y = above / below (u + load)."""

    def __init__(self, number, kinds=KINDS):
        self.kind, self.number = kinds[number % len(kinds)], number
        draw = np.random.default_rng([20, number]).uniform
        gain, zero, dead, lags = draw(1, 3), 0.0, int(draw(0, 9)), [draw(10, 40), draw(1, 5)]
        match self.kind:
            case "several lags":
                lags = [draw(4, 9)] * int(draw(3, 6))
            case "dead time":
                dead, lags[0] = int(draw(15, 35)), draw(5, 12)
            case "inverse response":
                zero = draw(3, 12)
            case "slow lag":
                gain, lags[0] = draw(3, 8), draw(150, 400)
            case "flow":
                dead, lags = int(draw(0, 3)), [draw(2, 8), draw(0.3, 1.5)]
        poles = np.r_[-(self.kind != "level"), -np.ones(len(lags) - 1)] / lags
        above = gain / np.prod(lags) * np.trim_zeros(np.array([-zero, 1]), "f")
        b, a, _ = signal.cont2discrete((above, np.poly(poles)), 1.0)
        self.above, self.below = Polynomial(b[0]) * Q**dead, Polynomial(a)
        # Skogestad's rule, for a closed loop of two to four times the effective dead time.
        late = 1 + dead + zero + sum(lags[1:])
        self.pace = int(late + draw(1, 3) * max(late, 4))
        p, reset = lags[0] / gain / self.pace, 4 * self.pace
        self.pi = Pid(p, p / (reset if self.kind == "level" else min(lags[0], reset)))
        self.noise = (0.001, 0.003, 0.008)[int(draw(0, 3))]

    def drift(self, rng, rows):
        return through(Polynomial(0.0015), 1 - 0.995 * Q, rng.standard_normal(rows))

    def steps(self, rng, size, paces):
        ends = rng.uniform(0.25, 1, ROWS).cumsum() * paces * self.pace
        return rng.uniform(-size, size, ROWS)[np.searchsorted(ends, np.arange(ROWS))]

    def under(self, pid, load, noise, wanted=None):
        """Return the commands, the true outputs, and Ms. Only the integral sees the set-point."""
        num, den = pid.polynomials()
        closed = self.below * den + self.above * num
        stable = np.abs(closed.roots()).min() > 1
        peak = np.abs((self.below * den)(CIRCLE) / closed(CIRCLE)).max() if stable else np.inf
        pushed = (0 if wanted is None else pid.i * wanted) - through(num, Q**0, noise)
        u = through(self.below, closed, pushed) - through(num * self.above, closed, load)
        return (
            u,
            through(self.above, closed, pushed) + through(den * self.above, closed, load),
            peak,
        )

    def causes(self, seed=21):
        """Return a log's load, noise and set-point, and the steps that a test adds."""
        rng = np.random.default_rng([seed, self.number])
        noise = rng.normal(0, self.noise, ROWS)
        load = self.drift(rng, ROWS) + self.steps(rng, 0.04, 30)
        return load, noise, self.steps(rng, 0.3, 12), self.steps(rng, 0.2, 2)

    def logged(self, load, noise, wanted, added=0.0):
        u, y, _ = self.under(self.pi, load + added, noise, wanted)
        return ddeepc.Log(u + added, y + noise)

    def log(self, tested):
        *causes, added = self.causes()
        return self.logged(*causes, tested * added)

    def upsets(self):
        """Return the scored run's load and noise. Its steps are larger than the log's."""
        rng, steps = (
            np.random.default_rng(22),
            np.repeat([-0.15, 0.1, -0.2, 0.05, 0], 12 * self.pace),
        )
        return steps + self.drift(rng, len(steps)), rng.normal(0, self.noise, len(steps))

    def least_error_of_a_pid(self):
        run, sizes = self.upsets(), np.array([self.pi.p, self.pi.i, self.pi.p])

        def error(x):
            with np.errstate(all="ignore"):
                u, y, peak = self.under(Pid(*(sizes * np.exp(x[:3])), x[3]), *run)
            allowed = peak <= 2 and movement(u) <= 0.02
            return np.abs(y).mean() if allowed else 10 + min(peak, 100)

        bounds, own = [(-1, 3), (-1, 4.5), (-3, 5), (0, 0.9)], [0, 0, -3, 0.5]
        return optimize.differential_evolution(
            error, bounds, x0=own, maxiter=30, rng=0, polish=False
        ).fun

    def controlled(self, controller, load, noise, wanted=0.0):
        """Return the commands and the true outputs. A slower controller holds its command."""
        b, a = self.above.coef[:0:-1], self.below.coef[:0:-1]
        applied, y, commands = [0.0] * len(b), [0.0] * len(a), []
        controller.reset(0, 0)
        for k, (push, error, y_ref) in enumerate(np.broadcast(load, noise, wanted)):
            held = k % round(controller.period)
            commands.append(commands[-1] if held else controller.step(y[-1] + error, y_ref)[0])
            applied.append(commands[-1] + push)
            y.append(b @ applied[-len(b) :] - a @ y[-len(a) :])
        return np.array(commands), np.array(y[len(a) - 1 : -1])

    def sensitivity_peak(self, controller):
        """Return Ms on the true plant, from the answer to one slightly false reading."""
        every = round(controller.period)
        kick = self.noise * (np.arange(max(ROWS, 100 * self.pace, 600 * every)) == 10 * every)
        read = (self.controlled(controller, 0 * kick, kick)[1] + kick)[::every] / self.noise
        return np.abs(np.fft.rfft(read)).max() if np.ptp(read[-200:]) < 0.01 else np.inf


def movement(u):
    return np.abs(np.diff(u)).mean() / RANGE


def trials(loop):
    """Yield the figures for a routine log and for a tested one."""
    run, best = loop.upsets(), loop.least_error_of_a_pid()
    own = np.abs(loop.under(loop.pi, *run)[1]).mean()
    for tested in False, True:
        controller = ddeepc.fit(loop.log(tested), u_limits=(-RANGE / 2, RANGE / 2))
        (u, y), peak = loop.controlled(controller, *run), loop.sensitivity_peak(controller)
        error, good = np.abs(y).mean(), controller.verdict == "good"
        yield error / best, error / own, peak, movement(u), good


def summary(found):
    ratio, over_pi, peak, moves, good = found.T
    return {
        "mean ratio": f"{np.exp(np.log(ratio).mean()):.2f}",
        'worst that is "good"': f"{ratio.max(where=good > 0, initial=0):.2f}",
        "mean over the log's PI": f"{np.exp(np.log(over_pi).mean()):.2f}",
        "median Ms": f"{np.median(peak):.2f}",
        "Ms above 2.5": f"{np.mean(peak > 2.5):.0%}",
        "most movement": f"{moves.max():.1%}",
        '"good"': f"{good.mean():.0%}",
        '"good" but unsound': f"{good @ ((over_pi > 1) | (peak > 3)):.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="each number is another plant")
    parser.add_argument("--count", type=int, default=60)
    args = parser.parse_args()
    results = np.array([[*trials(Loop(args.first + k))] for k in range(args.count)], float)
    routine, tested = map(summary, results.swapaxes(0, 1))
    print(markdown_table(["", "routine", "tested"], ([k, routine[k], tested[k]] for k in routine)))
