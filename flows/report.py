"""Write the study's report, and show its result table in the terminal and in Prefect."""

import os

from prefect import flow
from prefect.artifacts import create_table_artifact

from ddeepc.evaluation.reports.study import write_study
from ddeepc.study.layout import REPORT
from ddeepc.study.params import load_params
from ddeepc.study.results import load_results, print_summary, result_table
from ddeepc.study.runtime import call, launch


@flow(flow_run_name="report")
def report() -> None:
    params = load_params()
    results = call("read the results", load_results, list(params.plants))
    call("draw the page", write_study, results, params.evaluation.model_dump(), REPORT)
    create_table_artifact(result_table(results), key="results", description="The study's results")
    if os.environ.get("DDEEPC_TABLE") != "off":
        print_summary(results)


if __name__ == "__main__":
    launch(report)
