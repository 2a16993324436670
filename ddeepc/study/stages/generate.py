"""The generate stage: simulate a plant's logs, or read them from files."""

from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Log
from ddeepc.study.runtime.tasks import call
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.description import Logged, Simulated
from ddeepc.study.shared.experiment import (
    ExperimentData,
    as_scale,
    excite,
    save_experiment,
    save_logged,
    simulator_facts,
)
from ddeepc.study.shared.files import files_in
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.simulators import build_simulator, first_state


def main(plant: str) -> None:
    params = load_params()
    given = params.plant(plant)
    if isinstance(given.data, Simulated):
        experiment = call("simulate", simulate_logs, plant, given.data, given.source, params.seed)
        save_experiment(experiment, given, [])
        log = experiment.log
    else:
        log, recorded = call("read", read_files, given.data, given.source)
        save_logged(plant, log, recorded)
    for line in (f"{len(log)} rows, {log.period:g} s apart", *log.notes):
        say(line)


def simulate_logs(name: str, data: Simulated, source: str, seed: int) -> ExperimentData:
    """Simulate the training log and the Hankel log."""
    plant = build_simulator(data.simulator, data.arguments, data.x0, source)
    x0, u_scale = first_state(plant, data.x0), as_scale(data.excitation, len(plant.inputs))
    log = excite(plant, x0, u_scale, data.samples, data.hold, seed)
    # Held inputs are not persistently exciting within so few samples.
    hankel_log = excite(plant, x0, u_scale, data.hankel_samples, 1, seed)
    facts = simulator_facts(data, source, plant)
    return ExperimentData(name, plant, x0, log, hankel_log, u_scale, simulator=facts)


def read_files(data: Logged, source: str) -> tuple[Log, Log]:
    """Return the log in the source's files at the given or proposed period, and as recorded."""
    from ddeepc.diagnosis.period import at_working_period
    from ddeepc.signals.reading.reader import read_recording

    files = files_in(Path(source))
    if not files:
        raise DeePCError(f"{source} holds no log files. Put some there.")
    return at_working_period(read_recording(files, **data.reading()), data.period)
