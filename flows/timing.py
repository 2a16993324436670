"""Time a plant's controllers, in this process alone."""

import sys

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(name="time", flow_run_name="time {plant}")
def timing(plant: str) -> None:
    run_stage("time", plant)


if __name__ == "__main__":
    launch(timing, *sys.argv[1:])
