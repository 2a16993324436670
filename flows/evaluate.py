"""Score a plant's controllers and the baselines in closed loop."""

import sys

from prefect import flow

from ddeepc.study import scoring
from ddeepc.study.evaluate_files import save_evaluation
from ddeepc.study.experiment import load_experiment
from ddeepc.study.layout import Layout
from ddeepc.study.params import load_params
from ddeepc.study.rows import Row, controller_rows
from ddeepc.study.runtime import call, launch, say, submit


@flow(flow_run_name="evaluate {plant}")
def evaluate(plant: str) -> None:
    params = load_params()
    given = params.plant(plant)
    experiment = load_experiment(plant, given)
    cases = call("set the cases", scoring.cases_for, experiment, given, params.evaluation)
    controllers, oracle = controller_rows(plant), Row("oracle")
    trials = {"trials": cases["trials"]}
    singles = {name: case for name, case in cases.items() if name != "trials"}
    # The oracle's trials are the longest task, so they start first, and by themselves.
    longest = submit("oracle, trials", scoring.evaluate, oracle, experiment, trials)
    running = {
        row: submit(
            row.name, scoring.evaluate, row, experiment, singles if row is oracle else cases
        )
        for row in (Row("open_loop"), *controllers, oracle)
    }
    # Imported while the workers are busy: MLflow takes seconds, and they have no use for it.
    from ddeepc.study.recording import record_results

    results = {}
    for row, future in running.items():
        results[row] = future.result() | (longest.result() if row is oracle else {})
        say(f"{row.name}: RMSE {results[row]['nominal'][0]['rmse']:.4f}")
    metrics = call("plot and save", save_evaluation, experiment, cases, results)
    for row in controllers:
        plot = Layout(plant).tracking / f"{row.name}.png"
        call(f"record {row.name}", record_results, plant, row, metrics[row.name], plot)


if __name__ == "__main__":
    launch(evaluate, *sys.argv[1:], fan_out=True)
