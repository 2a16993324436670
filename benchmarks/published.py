"""Fit each network to the paper's authors' published reactor logs, and score the nominal run.

python -m benchmarks.published FOLDER [METHOD...]

FOLDER holds reactor_separator_training.csv and reactor_separator_hankel.csv, with columns Q1..Q3
and T1..T3, made from `_data/threetanks` of github.com/Zhang-Xuewen/Deep-DeePC.
"""

import sys
from pathlib import Path
from time import perf_counter

import ddeepc
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.metrics import score
from tests.reactor import NETWORKS, PLANT, SPAN, U_LIMITS, Y_LIMITS, scenario


def main(folder, *methods):
    training, hankel = (
        ddeepc.read_log(Path(folder, f"reactor_separator_{name}.csv"), PLANT.inputs, PLANT.outputs)
        for name in ("training", "hankel")
    )
    for method in methods or NETWORKS:
        start = perf_counter()
        fitted = ddeepc.fit(
            training, method, hankel_log=hankel, u_limits=U_LIMITS, y_limits=Y_LIMITS
        )
        print(f"{method}: fitted in {perf_counter() - start:.0f} s")
        for constrained in (False, True):
            policy = Feedback(fitted.copy(constrained=constrained))
            figures = score(run(PLANT, policy, scenario()), scenario(), SPAN)
            rmse, violations = figures["rmse"], figures["input_violations"]
            print(
                f"  {constrained=}: RMSE {rmse:.4f}, {violations:.0f} input violations", flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
