"""The default controller against a PID and a linear MPC, on the plants of further_plants.py.

    python -m benchmarks.further [--seed N] [--routine COUNT] [--pulses] [WORD...]

Both rivals are tuned in hindsight, on the very run that is scored. Ours sees only the log. A WORD
chooses the plants that have it in their names. --routine takes so many random loops instead.
--pulses adds short, large pulses to the commands of a log that is taken under feedback.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
from scipy.signal import lfilter

import ddeepc
from benchmarks.further_plants import TASKS, routine_task
from benchmarks.rivals import Pid, tuned_linear_mpc, tuned_pid
from ddeepc.study.sweep.markdown import markdown_table


class Rig:
    """A task's plant, with its sensors' noise and its load."""

    def __init__(self, task):
        self.task, self.plant = task, task.plant
        self.low, self.high = np.array(task.limits, float)
        self.setpoints = np.array(task.setpoints, float).reshape(len(task.setpoints), -1)
        self.span = np.ptp(self.setpoints, axis=0)
        self.u0, self.x0 = (self.low + self.high) / 2, self.plant.x0[None]
        for _ in range(10 * task.hold):
            self.x0 = self.plant.step(self.x0, self.u0[None])
        self.y0 = self.plant.measure(self.x0)[0]

    def run(self, act, wanted, rng, copies=1):
        """Return the inputs, the measurements and the true outputs, by sample and copy."""
        task, x, rows = self.task, self.x0.repeat(copies, axis=0), []
        shocks = rng.normal(size=(len(wanted), len(self.u0))) * task.drift * (self.high - self.low)
        loads = lfilter([np.sqrt(1 - 0.995**2)], [1, -0.995], shocks, axis=0)
        for row, load in zip(wanted, loads, strict=True):
            y = self.plant.measure(x) + task.noise * self.span * rng.normal(size=len(self.span))
            u = np.clip(act(y, row), self.low, self.high).reshape(copies, -1)
            x = self.plant.step(x, u + load)
            rows.append((u, y, self.plant.measure(x)))
        return [np.array(column) for column in zip(*rows, strict=True)]

    def log(self, seed, pulses):
        """Return a log of random levels: of the inputs, or of the set-points of the task's PID."""
        task, rng = self.task, np.random.default_rng(seed)
        ends, act = (self.low, self.high), lambda y, level: level
        if task.pid:
            ends = self.setpoints.min(axis=0), self.setpoints.max(axis=0)
            act = Pid(self, np.array(task.pid, float))
            act = with_pulses(act, self.high - self.low) if pulses else act
        longest = task.hold * (2 if task.pid else 0.5)
        levels = [
            rng.uniform(*each, task.rows).repeat(rng.integers(longest // 8, longest, task.rows))
            for each in zip(*ends, strict=True)
        ]
        u, y, _ = self.run(act, np.column_stack([each[: task.rows] for each in levels]), rng)
        return ddeepc.Log(u[:, 0], y[:, 0])

    def score(self, act, copies=1):
        """Return each copy's mean absolute error, its input movement, and its swing.

        The swing is the inputs' span in a set-point's last quarter, for the median set-point. All
        are shares of a range.
        """
        wanted = self.setpoints.repeat(self.task.hold, axis=0)
        with np.errstate(all="ignore"):
            u, _, y = self.run(act, wanted, np.random.default_rng(2**31), copies)
            error = (np.abs(y - wanted[:, None]) / self.span).mean(axis=(0, 2))
        movement = (np.abs(np.diff(u, axis=0)) / (self.high - self.low)).mean(axis=(0, 2))
        late = u.reshape(len(self.setpoints), -1, *u.shape[1:])[:, -self.task.hold // 4 :]
        swing = np.median(np.ptp(late, axis=1) / (self.high - self.low), axis=0).max(axis=1)
        return np.nan_to_num(error, nan=np.inf), movement, swing


def with_pulses(act, span):
    """Every 400 samples, add 40 % of the inputs' range for five samples, up and down in turn."""
    shares = cycle(np.repeat([0, 0.4, 0, -0.4, 0], [200, 5, 395, 5, 195]))
    return lambda y, wanted: act(y, wanted) + next(shares) * span


def score(rig, controller):
    controller.reset(rig.u0, rig.y0)
    return np.ravel(rig.score(lambda y, wanted: controller.step(y[0], wanted)))


def tasks_of(args):
    first = args.seed * args.routine
    tasks = dict(map(routine_task, range(first, first + args.routine))) or TASKS
    return {name: task for name, task in tasks.items() if any(word in name for word in args.words)}


def compare(args, name):
    rig = Rig(tasks_of(args)[name])
    log = rig.log(args.seed, args.pulses)
    ours = ddeepc.fit(log, u_limits=(rig.low, rig.high))
    error, movement, swing = score(rig, ours)
    rivals = tuned_pid(rig), tuned_linear_mpc(rig, log)
    errors = *rivals, error, score(rig, ddeepc.Controller(replace(ours.spec, layers=())))[0]
    ratio = error / min(rivals)
    figures = *(f"{each:.4f}" for each in errors), f"{ratio:.2f}", f"{movement:.3f}", f"{swing:.2f}"
    return ratio, [name, *figures, ours.verdict]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--routine", type=int, default=0)
    parser.add_argument("--pulses", action="store_true")
    args = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        ratios, rows = zip(*pool.map(partial(compare, args), tasks_of(args)), strict=True)
    header = "Plant, PID, Linear MPC, Ours, Without the network, Ratio, Movement, Swing, Verdict"
    print(markdown_table(header.split(", "), rows))
    print(f"Worst ratio {max(ratios):.2f}, geometric mean {np.exp(np.log(ratios).mean()):.2f}.")
