"""The default controller on the process plants of target-gym (Yann Berthelot, MIT licence).

`make bench-control` runs this in target-gym's own environment. The project's Python only fits.
"""

import argparse
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from target_gym.provenance import load_recorded_baselines
from target_gym.registry import REGISTRY
from target_gym.runners.runners import baseline_policy

import ddeepc
from ddeepc.study.sweep.markdown import markdown_table

ROWS, EPISODES = 5000, 10


class Protocol(NamedTuple):
    """Where the observation has the outputs and their set-points, and the log's test signal."""

    outputs: list[int]
    set_points: list[int]
    longest_hold: int
    largest_step: float


PLANTS = {
    "first_order": Protocol([0], [1], 15, 0.4),
    "cstr": Protocol([0], [2], 12, 0.5),
    "ph_neutralization": Protocol([0], [2], 30, 0.3),
    "distillation": Protocol([0, 1], [4, 5], 30, 0.1),
    "four_tank": Protocol([0, 1], [4, 5], 60, 0.4),
    "boiler_drum": Protocol([0, 1], [5, 6], 30, 0.2),
    "hvac": Protocol([0], [6], 24, 0.5),
    "cement_kiln": Protocol([0], [7], 80, 0.15),
    "glass_furnace": Protocol([0], [4], 120, 0.3),
}


class Plant:
    def __init__(self, name: str) -> None:
        self.entry, self.protocol = REGISTRY[name], PLANTS[name]
        env, params = self.entry.make_env(), self.entry.make_test_params()
        self.params, self.length = params, int(params.max_steps_in_episode)
        self.inputs = int(np.prod(env.action_space(params).shape))
        self.start = jax.jit(jax.vmap(lambda key: env.reset_env(key, params)))
        self.step = jax.jit(jax.vmap(lambda key, x, u: env.step_env(key, x, u, params)[:4]))

    def run(self, seeds: range, policies: list) -> tuple[np.ndarray, ...]:
        """Return observations, inputs, rewards and whether each episode still ran, by row."""
        keys = jax.numpy.stack([jax.random.PRNGKey(seed) for seed in seeds])
        (seen, state), running, rows = self.start(keys), np.ones(len(seeds), bool), []
        for k in range(self.length):
            before = np.asarray(seen, float)
            u = np.array([policy(k, row) for policy, row in zip(policies, before, strict=True)])
            seen, state, reward, ended = self.step(keys, state, u.astype(np.float32))
            rows.append((before, u, np.asarray(reward), running))
            running = running & ~np.asarray(ended)
        return tuple(map(np.array, zip(*rows, strict=True)))

    def log(self, seed: int) -> ddeepc.Log:
        """Log the plant under its shipped PID, with random steps added to the commands."""
        rng, (outputs, _, hold, size) = np.random.default_rng(seed), self.protocol

        def dithered():
            pid, shape = baseline_policy(self.entry, "pid", self.params), (self.inputs, self.length)
            levels, holds = (
                rng.uniform(-size, size, shape),
                rng.integers(hold // 8 + 1, hold + 1, shape),
            )
            pushes = np.array(
                [a.repeat(b)[: self.length] for a, b in zip(levels, holds, strict=True)]
            )
            return lambda k, row: np.clip(pid(row) + pushes[:, k], -1, 1)

        # Twice the episodes that are needed if none trips. None is a scored one.
        seeds = range(1000 * seed + 100, 1000 * seed + 100 + 2 * ROWS // self.length + 1)
        seen, u, _, running = (
            part.swapaxes(0, 1) for part in self.run(seeds, [dithered() for _ in seeds])
        )
        starts = np.r_[0, running.sum(axis=1).cumsum()]
        y = seen[running][:ROWS, outputs]
        return ddeepc.Log(u[running][:ROWS], y, starts=starts[starts < len(y)])

    def score(self, controller: ddeepc.Controller, usual: np.ndarray) -> tuple[float, int, float]:
        """Return the mean return, the trips, and the mean input change over the input's range."""
        outputs, set_points, *_ = self.protocol

        def policy(own: ddeepc.Controller):
            def act(k: int, row: np.ndarray) -> np.ndarray:
                if k == 0:
                    own.reset(usual, row[outputs])
                return own.step(row[outputs], row[set_points])

            return act

        policies = [policy(controller.copy()) for _ in range(EPISODES)]
        _, u, rewards, running = self.run(range(EPISODES), policies)
        movement = np.abs(np.diff(u, axis=0))[running[1:]].mean() / 2
        return rewards[running].sum() / EPISODES, int((~running[-1]).sum()), movement


def fit(python: str, log: ddeepc.Log) -> tuple[ddeepc.Controller, float]:
    with tempfile.TemporaryDirectory() as folder:
        data, file = Path(folder, "log.npz"), Path(folder, "controller.ddeepc")
        np.savez(data, u=log.u, y=log.y, starts=log.starts)
        words = [python, "-m", "benchmarks.fit_log", data, file]
        seconds = float(subprocess.check_output(words, env=os.environ | {"OMP_NUM_THREADS": "1"}))
        return ddeepc.load(file), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the Python that has ddeepc and PyTorch")
    parser.add_argument("--seed", type=int, default=0, help="of the logs")
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    args, shipped, rows, shares = parser.parse_args(), load_recorded_baselines(), [], []
    with ThreadPoolExecutor(2) as pool:
        begun = {}
        for name in args.plants:
            log = (plant := Plant(name)).log(args.seed)
            begun[name] = plant, np.median(log.u, axis=0), pool.submit(fit, args.python, log)
        for name, (plant, usual, fitting) in begun.items():
            controller, seconds = fitting.result()
            linear = ddeepc.Controller(replace(controller.spec, layers=()))
            (ours, trips, movement), (plain, *_) = (
                plant.score(c, usual) for c in (controller, linear)
            )
            pid, mpc = (np.mean(shipped[name][f"{kind}_returns"]) for kind in ("pid", "mpc"))
            shares.append((np.array([ours, plain]) - pid) / (mpc - pid))
            returns = {"PID": pid, "MPC": mpc, "ours": ours, "without the network": plain}
            rows.append(
                {"plant": name}
                | {key: f"{value:.1f}" for key, value in returns.items()}
                | {"share": "{:.2f} ({:.2f})".format(*shares[-1]), "trips": str(trips)}
                | {"movement": f"{movement:.3f}", "verdict": controller.verdict}
                | {"fit, s": f"{seconds:.0f}"}
            )
    print(markdown_table(list(rows[0]), (row.values() for row in rows)))
    for label, column in zip(("Ours", "Without the network"), np.transpose(shares), strict=True):
        worst, mean = column.min(), column.clip(max=1.2).mean()
        print(f"{label}: worst share {worst:.2f}; mean, each capped at 1.2, {mean:.2f}")


if __name__ == "__main__":
    main()
