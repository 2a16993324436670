"""A plant's logs, and the simulator or learned predictor on which its controllers are scored."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.models.predictor import Predictor
from ddeepc.plants import Plant, simulate
from ddeepc.signals.excitation import random_steps
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import Scale, scale_of
from ddeepc.study.layout import (
    Layout,
    atomic_folder,
    read_arrays,
    read_json,
    write_arrays,
    write_json,
)
from ddeepc.study.params import Logged, PlantParams, Range, Simulated
from ddeepc.study.simulators import build_simulator, code_hash, files_in

_WEIGHTS = "linear", "bias", "hidden", "hidden_bias", "readout"


@dataclass(frozen=True)
class Experiment:
    """All that a task needs to know of a plant, as values."""

    name: str
    plant: Plant
    x0: Array
    log: Log
    hankel_log: Log | None
    """A simulator's second log, with a new input at every sample."""
    u_scale: Scale
    """The excitation range."""
    t_ini: int = 0
    horizon: int = 0
    """Both are zero until the Hankel stage has fixed them."""

    @property
    def learned(self) -> bool:
        """Whether `plant` is only a predictor learned from the logs."""
        return self.hankel_log is None

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle would send only the name of a user's simulator class.
        return _unpickle, (cloudpickle.dumps(vars(self)),)


def _unpickle(content: bytes) -> Experiment:
    return Experiment(**cloudpickle.loads(content))


def excite(plant: Plant, x0: Array, u_scale: Scale, samples: int, hold: int, seed: int) -> Log:
    """Return an undisturbed log under random inputs, each held for `hold` samples."""
    rng = np.random.default_rng([seed, hold, samples])
    u = random_steps(u_scale.low, u_scale.low + u_scale.span, samples, hold, rng)
    with np.errstate(all="ignore"):
        y = simulate(plant, x0, u)
    if not np.isfinite(y).all():
        first = np.argmin(np.isfinite(y).all(axis=1))
        raise DeePCError(
            f"The simulator's outputs are not finite from sample {first} on. "
            "Narrow the plant's data.excitation or change its data.x0 in params.yaml."
        )
    return Log(u, y, plant.period, inputs=plant.inputs, outputs=plant.outputs)


def simulate_logs(name: str, data: Simulated, source: str, seed: int) -> Experiment:
    """Simulate the training log and the Hankel log."""
    plant = build_simulator(data.simulator, data.arguments, data.x0, source)
    x0, u_scale = np.array(data.x0), as_scale(data.excitation, len(plant.inputs))
    log = excite(plant, x0, u_scale, data.samples, data.hold, seed)
    # Held inputs are not persistently exciting within so few samples.
    hankel_log = excite(plant, x0, u_scale, data.hankel_samples, 1, seed)
    return Experiment(name, plant, x0, log, hankel_log, u_scale)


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


def learn_plant(name: str, log: Log, seed: int) -> Experiment:
    """Learn the predictor that stands in for a plant of which there are only logs."""
    from ddeepc.models.refinement import fit_predictor

    predictor = fit_predictor(log, seed=seed)
    # It starts where the last experiment ended.
    x0 = predictor.state(log.u[None, :-1], log.y[None])[0]
    return Experiment(name, predictor, x0, log, None, scale_of(log.u, log.inputs))


def as_scale(ends: Range, columns: int) -> Scale:
    low, high = ends.arrays(columns)
    return Scale(low, high - low)


def save_experiment(experiment: Experiment, params: PlantParams, notes: list[str]) -> None:
    log, plant = experiment.log, experiment.plant
    about: dict[str, Any] = {
        "inputs": log.inputs,
        "outputs": log.outputs,
        "period": log.period,
        "notes": notes,
    }
    arrays = {"u": log.u, "y": log.y, "starts": log.starts, "x0": experiment.x0}
    arrays |= _scale_arrays("u", experiment.u_scale)
    if isinstance(params.data, Simulated) and experiment.hankel_log:
        arrays |= {"hankel_u": experiment.hankel_log.u, "hankel_y": experiment.hankel_log.y}
        about["simulator"] = params.data.simulator
        about["arguments"] = params.data.arguments
        about["code_sha256"] = code_hash(params.data.simulator, params.source)
    elif isinstance(plant, Predictor):
        arrays |= {name: getattr(plant, name) for name in (*_WEIGHTS, "lags")}
        arrays |= _scale_arrays("model_u", plant.u_scale) | _scale_arrays("model_y", plant.y_scale)
    with atomic_folder(Layout(experiment.name).experiment) as folder:
        write_arrays(folder / "logs.npz", arrays)
        write_json(folder / "about.json", about)


def load_experiment(name: str, params: PlantParams, horizons: bool = True) -> Experiment:
    """Return what the generate stage wrote, with the Hankel stage's `horizons`."""
    paths = Layout(name)
    arrays = read_arrays(paths.experiment / "logs.npz")
    about = read_json(paths.experiment / "about.json")
    names = {"inputs": about["inputs"], "outputs": about["outputs"]}
    log = Log(arrays["u"], arrays["y"], about["period"], starts=arrays["starts"], **names)

    def scale(prefix: str) -> Scale:
        return Scale(arrays[f"{prefix}_low"], arrays[f"{prefix}_span"])

    plant: Plant
    hankel_log = None
    if "simulator" in about:
        plant = build_simulator(about["simulator"], about["arguments"], arrays["x0"], params.source)
        hankel_log = Log(arrays["hankel_u"], arrays["hankel_y"], log.period, **names)
    else:
        scales, weights = (scale("model_u"), scale("model_y")), [arrays[key] for key in _WEIGHTS]
        plant = Predictor(
            log.inputs, log.outputs, log.period, *scales, int(arrays["lags"]), *weights
        )
    experiment = Experiment(name, plant, arrays["x0"], log, hankel_log, scale("u"))
    if not horizons:
        return experiment
    hankel = read_arrays(paths.hankel)
    return replace(experiment, t_ini=int(hankel["t_ini"]), horizon=int(hankel["horizon"]))


def _scale_arrays(prefix: str, scale: Scale) -> dict[str, Array]:
    return {f"{prefix}_{key}": value for key, value in asdict(scale).items()}
