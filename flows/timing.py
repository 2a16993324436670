"""Time a plant's controllers, in this process alone."""

import sys
from typing import Any

from prefect import flow

from ddeepc.study.experiment import load_experiment
from ddeepc.study.layout import Layout, read_arrays, write_json
from ddeepc.study.params import load_params
from ddeepc.study.recording import record_results
from ddeepc.study.rows import controller_rows
from ddeepc.study.runtime import call, launch, say
from ddeepc.study.timing import recording_of, time_hankel_size, time_row


@flow(name="time", flow_run_name="time {plant}")
def timing(plant: str) -> None:
    params, paths = load_params(), Layout(plant)
    experiment = load_experiment(plant, params.plant(plant), horizons=False)
    trials, sample = read_arrays(paths.trials), params.timing.cvxpy_steps
    times: dict[str, Any] = {}
    for row in controller_rows(plant):
        recording = recording_of(trials, row)
        times[row.name] = call(row.name, time_row, row, recording, sample)
        say(f"{row.name}: median step {times[row.name]['median_us']:.1f} us")
        groups = {"time": times[row.name]}
        if row.name == "deepc" and not experiment.learned:
            times["hankel_samples"] = {}
            for size in params.timing.hankel_samples:
                arguments = row, experiment, recording, size, sample
                if figures := call(f"T = {size}", time_hankel_size, *arguments):
                    times["hankel_samples"][size] = groups[f"time.T{size}"] = figures
        call(f"record {row.name}", record_results, plant, row, groups)
    write_json(paths.timing, times)


if __name__ == "__main__":
    launch(timing, *sys.argv[1:])
