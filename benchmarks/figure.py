"""Draw the README's plot from the study's results: python -m benchmarks.figure docs/reactor.png"""

import sys

from ddeepc.evaluation.plots import closed_loop
from ddeepc.study.shared.files import read_arrays
from ddeepc.study.shared.paths import PlantPaths

if __name__ == "__main__":
    arrays = read_arrays(PlantPaths("reactor_separator").nominal)
    closed_loop(arrays, ["open_loop", "deep_rollout"], False).savefig(sys.argv[1], dpi=100)
