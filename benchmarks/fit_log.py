"""Fit the default controller to the episodes in an .npz file, for `gym_plants.py`."""

import sys
import time
from importlib import import_module

import numpy as np

import ddeepc

if __name__ == "__main__":
    import_module("ddeepc.design.rollout")  # PyTorch's import is no part of the fit's time
    log, began = ddeepc.Log(**np.load(sys.argv[1])), time.perf_counter()
    ddeepc.fit(log, u_limits=(-1, 1)).save(sys.argv[2])
    print(time.perf_counter() - began)
