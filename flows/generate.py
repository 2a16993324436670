"""Simulate a plant's logs, or read them from files."""

import sys

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(flow_run_name="generate {plant}")
def generate(plant: str) -> None:
    run_stage("generate", plant)


if __name__ == "__main__":
    launch(generate, *sys.argv[1:])
