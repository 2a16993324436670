"""Write the study's report, and show its result table in the terminal and in Prefect."""

from prefect import flow

from ddeepc.study import launch, run_stage


@flow(flow_run_name="report")
def report() -> None:
    run_stage("report")


if __name__ == "__main__":
    launch(report)
