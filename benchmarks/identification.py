"""Free-run test errors of `ddeepc.identify` on two benchmarks of nonlinearbenchmark.org.

    python -m benchmarks.identification FOLDER

The folder holds silverbox.npz (u, y, u_test, y_test) and cascaded_tanks.csv (uEst, yEst, uVal,
yVal), both in volts.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ddeepc
from ddeepc.study.sweep.markdown import markdown_table

GIVEN, SEEDS = 50, range(5)

if __name__ == "__main__":
    folder, rows = Path(sys.argv[1]), []
    box, tanks = np.load(folder / "silverbox.npz"), pd.read_csv(folder / "cascaded_tanks.csv")
    for name, unit, (u, y, u_test, y_test) in (
        ("Silverbox, mV", 1e3, [box[key] for key in ("u", "y", "u_test", "y_test")]),
        (
            "Cascaded Tanks, V",
            1,
            [tanks[key].to_numpy() for key in ("uEst", "yEst", "uVal", "yVal")],
        ),
    ):
        row, began = {"test RMSE": name}, time.process_time()
        for seed in SEEDS:
            simulated = ddeepc.identify(ddeepc.Log(u, y), seed=seed).simulate(
                u_test, y_test[:GIVEN]
            )
            row[f"seed {seed}"] = (
                f"{unit * np.sqrt(np.mean((simulated[:, 0] - y_test)[GIVEN:] ** 2)):.3f}"
            )
        rows.append(row | {"s a fit": f"{(time.process_time() - began) / len(SEEDS):.0f}"})
    print(markdown_table(list(rows[0]), (row.values() for row in rows)))
