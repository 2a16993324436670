"""A plant's logs, and the simulator or learned predictor on which its controllers are scored."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np

from ddeepc._legacy.predictor import Predictor
from ddeepc.errors import DeePCError
from ddeepc.identification.model import Model
from ddeepc.identification.simulator import Simulator
from ddeepc.identification.state_space import StateSpace
from ddeepc.plants import Plant, simulate
from ddeepc.signals.excitation import random_steps
from ddeepc.signals.log import BESIDE, Array, Log
from ddeepc.signals.scaling import Scale, scale_of
from ddeepc.study.shared.description import Range, Simulated
from ddeepc.study.shared.files import (
    atomic_folder,
    read_arrays,
    read_json,
    write_arrays,
    write_json,
)
from ddeepc.study.shared.model_files import load_model
from ddeepc.study.shared.params import PlantParams
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.simulators import build_simulator, code_hash

HANKEL_BLOCKS = "U_p", "Y_p", "U_f", "Y_f"
_WEIGHTS = "linear", "bias", "hidden", "hidden_bias", "readout"
_SIMULATOR = "simulator", "arguments", "code_sha256"


@dataclass(frozen=True)
class ExperimentData:
    """All that a task needs to know of a plant, as values."""

    name: str
    plant: Plant
    x0: Array
    """The state from which the logs and validation start, shape (states,)."""
    log: Log
    hankel_log: Log | None
    """A simulator's second log, with a new input at every sample."""
    u_scale: Scale
    """The excitation range."""
    t_ini: int = 0
    horizon: int = 0
    """Both are zero until the Hankel stage has fixed them."""
    estimated: tuple[str, ...] = ()
    """Those of the two that params.yaml leaves open. deep_rollout then chooses its own."""
    model: Model | None = None
    """The identify stage's. Without one, `fit` identifies the plant itself."""
    simulator: dict[str, Any] = field(default_factory=dict)
    """Its `simulator`, `arguments` and `code_sha256`; empty for a plant of log files."""

    @property
    def learned(self) -> bool:
        """Whether `plant` is only a predictor learned from the logs."""
        return self.hankel_log is None

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle would send only the name of a user's simulator class.
        return _unpickle, (cloudpickle.dumps(vars(self)),)


def _unpickle(content: bytes) -> ExperimentData:
    return ExperimentData(**cloudpickle.loads(content))


def excite(plant: Plant, x0: Array, u_scale: Scale, samples: int, hold: int, seed: int) -> Log:
    """Return an undisturbed log under random inputs, each held for `hold` samples.

    Parameters
    ----------
    plant : Plant
    x0 : array, shape (states,)
    u_scale : Scale
        The range of the inputs, in the plant's units.
    samples, hold, seed : int
    """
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


def with_horizons(experiment: ExperimentData, built: Mapping[str, Any]) -> ExperimentData:
    """Return the experiment with the horizons of the hankel stage's arrays."""
    estimated = tuple(map(str, built.get("estimated", ())))
    return replace(
        experiment, t_ini=int(built["t_ini"]), horizon=int(built["horizon"]), estimated=estimated
    )


def on_model(name: str, log: Log, model: Model) -> ExperimentData:
    """Return a plant of which there are only logs, with its model in place of a simulator."""
    (simulator,) = model.simulators()
    # It starts where the last experiment ended.
    x0 = simulator.state(log.u[None, :-1], log.y[None])[0]
    return ExperimentData(name, simulator, x0, log, None, scale_of(log.u, log.inputs), model=model)


def as_scale(ends: Range, columns: int) -> Scale:
    """Return the scale that takes a finite range to 0 and 1."""
    low, high = ends.arrays(columns)
    return Scale(low, high - low)


def save_experiment(experiment: ExperimentData, params: PlantParams, notes: list[str]) -> None:
    """Write the generate stage's folder. `notes` are the diagnosis's findings, for the report."""
    log, plant = experiment.log, experiment.plant
    about, arrays = _about(log, notes), _log_arrays(log) | {"x0": experiment.x0}
    arrays |= _scale_arrays("u", experiment.u_scale)
    if isinstance(params.data, Simulated) and experiment.hankel_log:
        arrays |= {"hankel_u": experiment.hankel_log.u, "hankel_y": experiment.hankel_log.y}
        about |= simulator_facts(params.data, params.source, plant)
    elif isinstance(plant, Simulator | Predictor):
        own = {name: getattr(plant, name, None) for name in (*_WEIGHTS, "lags")}
        arrays |= plant.weights._asdict() if isinstance(plant, Simulator) else own
        arrays |= _scale_arrays("model_u", plant.u_scale) | _scale_arrays("model_y", plant.y_scale)
    _write(experiment.name, arrays, about)


def simulator_facts(data: Simulated, source: str, plant: Plant) -> dict[str, Any]:
    facts = data.simulator, data.arguments, code_hash(data.simulator, source, plant)
    return dict(zip(_SIMULATOR, facts, strict=True))


def save_logged(name: str, log: Log, recorded: Log) -> None:
    """Write the generate stage's folder for a plant of log files."""
    about, arrays = _about(log, list(log.notes)), _log_arrays(log)
    if recorded is not log:
        arrays |= _log_arrays(recorded, "recorded_")
        about["recorded_period"] = recorded.period
    _write(name, arrays, about)


def _about(log: Log, notes: list[str]) -> dict[str, Any]:
    names = {"inputs": log.inputs, "outputs": log.outputs, "disturbances": log.disturbances}
    beside = {kind: list(getattr(log, kind)) for kind in BESIDE}
    return names | {"period": log.period, "notes": notes} | beside


def _log_arrays(log: Log, prefix: str = "") -> dict[str, Any]:
    arrays = {prefix + key: getattr(log, key) for key in ("u", "y", "d", "starts")}
    beside = {prefix + kind: [*getattr(log, kind).values()] for kind in BESIDE}
    return arrays | {key: np.array(columns) for key, columns in beside.items() if columns}


def _log_from(arrays: dict[str, Any], about: dict[str, Any], prefix: str = "") -> Log:
    tables: dict[str, Any] = {key: arrays.get(prefix + key) for key in ("u", "y", "d", "starts")}
    names: dict[str, Any] = {key: about.get(key) for key in ("inputs", "outputs", "disturbances")}
    for kind in BESIDE:
        tables[kind] = dict(zip(about.get(kind, ()), arrays.get(prefix + kind, ()), strict=False))
    return Log(period=about[f"{prefix}period"], **tables, **names)


def _write(name: str, arrays: dict[str, Any], about: dict[str, Any]) -> None:
    with atomic_folder(PlantPaths(name).experiment) as folder:
        write_arrays(folder / "logs.npz", arrays)
        write_json(folder / "about.json", about)


def load_logs(name: str) -> tuple[Log, Log | None]:
    """Return the plant's training log, and its Hankel log if it has one."""
    arrays, about = _read(name)
    names = {"inputs": about["inputs"], "outputs": about["outputs"]}
    log = _log_from(arrays, about)
    if "simulator" not in about:
        return log, None
    return log, Log(arrays["hankel_u"], arrays["hankel_y"], log.period, **names)


def load_recorded(name: str) -> Log:
    """Return the plant's log as it was before it was resampled."""
    arrays, about = _read(name)
    return _log_from(arrays, about, "recorded_" * ("recorded_period" in about))


def load_experiment(name: str, params: PlantParams, horizons: bool = True) -> ExperimentData:
    """Return what the generate and identify stages wrote, with the Hankel stage's `horizons`."""
    arrays, about = _read(name)
    log, hankel_log = load_logs(name)

    def scale(prefix: str) -> Scale:
        return Scale(arrays[f"{prefix}_low"], arrays[f"{prefix}_span"])

    plant: Plant | None = None
    model = load_model(name, [log, hankel_log] if hankel_log else [log])
    if "simulator" in about:
        plant = build_simulator(about["simulator"], about["arguments"], arrays["x0"], params.source)
    elif "model_u_low" in arrays:  # a flow of the user's own has stored its stand-in for the plant
        names = log.inputs, log.outputs, log.period, scale("model_u"), scale("model_y")
        if "lags" in arrays:
            plant = Predictor(*names, int(arrays["lags"]), *(arrays[key] for key in _WEIGHTS))
        else:
            plant = Simulator(*names, StateSpace(*(arrays[key] for key in StateSpace._fields)))
    if plant is not None:
        made = ExperimentData(name, plant, arrays["x0"], log, hankel_log, scale("u"), model=model)
        made = replace(made, simulator={key: about[key] for key in _SIMULATOR if key in about})
    elif model:
        made = on_model(name, log, model)
    else:
        raise DeePCError(f"{PlantPaths(name).model} is missing. Run `dvc repro` to make it.")
    return with_horizons(made, read_arrays(PlantPaths(name).hankel)) if horizons else made


def load_hankel(name: str) -> Array | None:
    """Return the hankel stage's [U_p; Y_p; U_f; Y_f], in the plant's units.

    A user's own flow may write the horizons alone. That gives None, and `fit` builds the matrices.
    """
    arrays = read_arrays(PlantPaths(name).hankel)
    return np.vstack([arrays[block] for block in HANKEL_BLOCKS]) if "U_p" in arrays else None


def _read(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    folder = PlantPaths(name).experiment
    return read_arrays(folder / "logs.npz"), read_json(folder / "about.json")


def _scale_arrays(prefix: str, scale: Scale) -> dict[str, Array]:
    return {f"{prefix}_{key}": value for key, value in asdict(scale).items()}
