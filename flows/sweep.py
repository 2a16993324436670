"""Train controllers over seeds and settings, and rank them on the validation scenario."""

from pathlib import Path

from prefect import flow

from ddeepc.study import launch, run_sweep, sweep_arguments


@flow(flow_run_name="sweep")
def sweep(
    plants: list[str], methods: list[str], seeds: list[int], grid: list[str], out: Path
) -> None:
    run_sweep(plants, methods, seeds, grid, out)


if __name__ == "__main__":
    launch(sweep, *sweep_arguments(), fan_out=True)
