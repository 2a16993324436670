"""Fix a plant's horizons, build its Hankel matrices and check persistent excitation."""

import sys

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(flow_run_name="hankel {plant}")
def hankel(plant: str) -> None:
    run_stage("hankel", plant)


if __name__ == "__main__":
    launch(hankel, *sys.argv[1:])
