"""The generate stage: simulate a plant's logs, or read them from files."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Log
from ddeepc.signals.scaling import scale_of
from ddeepc.study.runtime.tasks import call
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.experiment import ExperimentData, as_scale, excite, save_experiment
from ddeepc.study.shared.files import files_in
from ddeepc.study.shared.params import Logged, Params, Simulated, load_params
from ddeepc.study.shared.simulators import build_simulator


def main(plant: str) -> None:
    params = load_params()
    experiment, notes = generate(plant, params)
    save_experiment(experiment, params.plant(plant), notes)
    for line in (f"{len(experiment.log)} rows, {experiment.log.period:g} s apart", *notes):
        say(line)


def generate(plant: str, params: Params) -> tuple[ExperimentData, list[str]]:
    """Return the plant's logs, and what is doubtful in them."""
    given = params.plant(plant)
    if isinstance(given.data, Simulated):
        return call("simulate", simulate_logs, plant, given.data, given.source, params.seed), []
    log, notes = call("read and diagnose", read_logs, given.data, given.source)
    return call("learn a predictor", learn_plant, plant, log, params.seed), notes


def simulate_logs(name: str, data: Simulated, source: str, seed: int) -> ExperimentData:
    """Simulate the training log and the Hankel log."""
    plant = build_simulator(data.simulator, data.arguments, data.x0, source)
    x0, u_scale = np.array(data.x0), as_scale(data.excitation, len(plant.inputs))
    log = excite(plant, x0, u_scale, data.samples, data.hold, seed)
    # Held inputs are not persistently exciting within so few samples.
    hankel_log = excite(plant, x0, u_scale, data.hankel_samples, 1, seed)
    return ExperimentData(name, plant, x0, log, hankel_log, u_scale)


def read_logs(data: Logged, source: str) -> tuple[Log, list[str]]:
    """Return the log in the source's files and what is doubtful in it; refuse a hopeless one."""
    from ddeepc.diagnosis import diagnose, propose_period
    from ddeepc.signals.reading import read_log, resample

    files = files_in(Path(source))
    if not files:
        raise DeePCError(f"{source} holds no log files. Put some there.")
    log = recorded = read_log(files, **data.model_dump())
    if data.time is not None and not data.period:
        log = resample(recorded, propose_period(recorded))
    elif data.time is not None:
        with suppress(DeePCError):  # files sampled at different rates have no period of their own
            recorded = read_log(files, **data.model_dump(exclude={"period"}))
    diagnosis = diagnose(log, recorded=recorded)
    findings = [f"{finding.severity}: {finding.message}" for finding in diagnosis.findings]
    if diagnosis.verdict == "hopeless":
        listed = "".join(f"\n  {finding}" for finding in findings)
        raise DeePCError(
            f"No controller can be learned from {source}:{listed}\n"
            "`ddeepc check` proposes an experiment."
        )
    return log, [*findings, *log.notes]


def learn_plant(name: str, log: Log, seed: int) -> ExperimentData:
    """Learn the predictor that stands in for a plant of which there are only logs."""
    from ddeepc.models.refinement import fit_predictor

    predictor = fit_predictor(log, seed=seed)
    # It starts where the last experiment ended.
    x0 = predictor.state(log.u[None, :-1], log.y[None])[0]
    return ExperimentData(name, predictor, x0, log, None, scale_of(log.u, log.inputs))
