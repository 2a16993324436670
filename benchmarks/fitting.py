"""The default fit of 4,000 rows, in turns with another checkout's.

    python -m benchmarks.fitting [OTHER_PYTHON]

OTHER_PYTHON has another release of ddeepc installed.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ddeepc.plants import ConicalTank, Heater, ReactorSeparator, simulate
from ddeepc.signals.excitation import random_steps
from ddeepc.study.shared.params import load_params
from ddeepc.study.sweep.markdown import markdown_table
from tests.collection import CASES

FIT = """
import time, numpy, ddeepc, ddeepc.training.harness
given = numpy.load("log.npz")
log, ends, began = ddeepc.Log(given["u"], given["y"]), tuple(given["ends"]), time.perf_counter()
model = ddeepc.identify(log)
ddeepc.fit(log, model=model, u_limits=ends)
whole = time.perf_counter()
ddeepc.fit(log, model=model, u_limits=ends, calm=3)
print(whole - began, time.perf_counter() - whole)
"""


def main(*others):
    reactor, delayed = load_params().plant("reactor_separator").data, CASES["dead_time"].plant
    plants = {
        "heater, 2 x 2": (Heater(), Heater.cold, [[0, 0], [100, 100]], 15),
        "reactor, 3 x 3": (ReactorSeparator(), reactor.x0, reactor.excitation.arrays(3), 30),
        "conical tank": (ConicalTank(), [0.3], [[1.2], [6]], 60),
        "linear, with dead time": (delayed, delayed.x0, [[-1], [1]], 35),
    }
    rows = []
    for name, (plant, x0, ends, hold) in plants.items():
        rng, ends = np.random.default_rng(0), np.array(ends, float)
        u = random_steps(*ends, 4000, hold, rng)
        y = simulate(plant, np.array(x0), u)
        with tempfile.TemporaryDirectory() as folder:
            noise = 0.001 * np.ptp(y, axis=0) * rng.standard_normal(y.shape)
            np.savez(Path(folder, "log.npz"), u=u, y=y + noise, ends=ends)
            pythons = sys.executable, *others
            texts = (subprocess.check_output([p, "-c", FIT], cwd=folder) for p in pythons)
            times, again = np.array([text.split() for text in texts], float).T
        rows.append(
            [
                name,
                *(f"{t:.1f}" for t in (again[0], *times)),
                *(f"{times[0] / t:.2f}" for t in times[1:]),
            ]
        )
    head = ["log", "another calm, s", "whole fit, s", *["the other's", "ratio"][: 2 * len(others)]]
    print(markdown_table(head, rows))


if __name__ == "__main__":
    main(*sys.argv[1:2])
