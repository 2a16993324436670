"""Score a plant's controllers and the baselines in closed loop."""

import sys

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(flow_run_name="evaluate {plant}")
def evaluate(plant: str) -> None:
    run_stage("evaluate", plant)


if __name__ == "__main__":
    launch(evaluate, *sys.argv[1:], fan_out=True)
