"""Learn the one model of a plant that all later stages use, and diagnose its log files."""

import sys

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(flow_run_name="identify {plant}")
def identify(plant: str) -> None:
    run_stage("identify", plant)


if __name__ == "__main__":
    launch(identify, *sys.argv[1:])
