"""Fix a plant's horizons, build its Hankel matrices and check persistent excitation."""

import sys

from prefect import flow

from ddeepc.study.experiment import load_experiment
from ddeepc.study.horizons import build_hankel
from ddeepc.study.layout import Layout, write_arrays
from ddeepc.study.params import load_params
from ddeepc.study.runtime import call, launch, say


@flow(flow_run_name="hankel {plant}")
def hankel(plant: str) -> None:
    given = load_params().plant(plant)
    experiment = load_experiment(plant, given, horizons=False)
    built = call("build and check", build_hankel, experiment, given.hankel)
    write_arrays(Layout(plant).hankel, built)
    say("t_ini {t_ini}, horizon {horizon}; inputs of rank {rank} of {full_rank}".format(**built))


if __name__ == "__main__":
    launch(hankel, *sys.argv[1:])
