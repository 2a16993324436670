"""Simulate a plant's logs, or read them from files."""

import sys

from prefect import flow

from ddeepc.study.experiment import learn_plant, read_logs, save_experiment, simulate_logs
from ddeepc.study.params import Simulated, load_params
from ddeepc.study.runtime import call, launch, say


@flow(flow_run_name="generate {plant}")
def generate(plant: str) -> None:
    params = load_params()
    given = params.plant(plant)
    notes: list[str] = []
    if isinstance(given.data, Simulated):
        experiment = call("simulate", simulate_logs, plant, given.data, given.source, params.seed)
    else:
        log, notes = call("read and diagnose", read_logs, given.data, given.source)
        experiment = call("learn a predictor", learn_plant, plant, log, params.seed)
    save_experiment(experiment, given, notes)
    for line in (f"{len(experiment.log)} rows, {experiment.log.period:g} s apart", *notes):
        say(line)


if __name__ == "__main__":
    launch(generate, *sys.argv[1:])
