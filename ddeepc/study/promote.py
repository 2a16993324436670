"""Judge this workspace's controllers against the champions, as after `dvc exp apply`."""

from filelock import FileLock

from ddeepc.errors import DeePCError
from ddeepc.study.serve.reproduction import LOCK, stale_stages
from ddeepc.study.shared.controllers import trained_strategies, validate
from ddeepc.study.shared.experiment import load_experiment
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.recording import record_training
from ddeepc.study.shared.scenarios import validation_scenario
from ddeepc.tracking.registry import BLOCKED


def promote_workspace(plants: list[str], declare_lost: bool = False) -> None:
    """Judge each controller of the `plants`, by default of all, and print the decisions."""
    params, blocked = load_params(), []
    chosen = {plant: params.plant(plant) for plant in plants or params.plants}
    with FileLock(LOCK):
        # Git alone does not take a discarded experiment's controllers out of data/.
        if stale := stale_stages([f"train@{plant}" for plant in chosen]):
            raise DeePCError(
                f"Nothing was promoted, because DVC finds {', '.join(stale)} stale. Run `dvc "
                "repro` first, or name only the plants that are up to date."
            )
        for plant, given in chosen.items():
            experiment = load_experiment(plant, given)
            scenario = validation_scenario(experiment, given.control, params.validation)
            files = {s.controller: s.file for s in trained_strategies(plant) if not s.own}
            for name, file in files.items():
                arguments = name, file, validate(file, experiment, scenario), experiment, scenario
                print(decision := record_training(*arguments, declare_lost=declare_lost))
                if f" {BLOCKED}: " in decision:
                    blocked.append(f"{plant}-{name}")
    if blocked:
        raise DeePCError(f"The promotion of {', '.join(blocked)} is blocked; see above.")
