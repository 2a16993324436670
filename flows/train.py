"""Fit a plant's controllers side by side, then validate, register and promote each."""

import sys

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(flow_run_name="train {plant}")
def train(plant: str) -> None:
    run_stage("train", plant)


if __name__ == "__main__":
    launch(train, *sys.argv[1:], fan_out=True)
