"""params.yaml, validated. docs/pipeline.md explains each key."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    Tag,
    ValidationError,
    model_validator,
)
from ruamel.yaml import YAML, YAMLError

from ddeepc.errors import DeePCError
from ddeepc.signals.columns import default_names, per_column
from ddeepc.signals.log import Array
from ddeepc.study.shared.layout import layout_of
from ddeepc.study.shared.methods import Entry, check_entry, check_name, entry_of
from ddeepc.study.shared.simulators import build_simulator, first_state
from ddeepc.training.settings import Settings

Vector = Annotated[list[float], Field(min_length=1)]
Matrix = Annotated[list[Vector], Field(min_length=1)]
Grid = Annotated[list[PositiveFloat], Field(min_length=1)]
Columns = Annotated[list[str | NonNegativeInt], Field(min_length=1)]
Hold = Annotated[int, Field(ge=10)]
# One value for all columns or one for each; null where there is none.
PerColumn = float | list[float | None] | None


class Range(Settings):
    """In the plant's units."""

    low: PerColumn = None
    high: PerColumn = None

    def arrays(self, columns: int) -> tuple[Array, Array]:
        """Return the lows and the highs by column, infinite where absent."""
        low = per_column("low", self.low, _numbered(columns), -np.inf)
        high = per_column("high", self.high, _numbered(columns), np.inf)
        if (low >= high).any():
            raise DeePCError("low must be below high")
        return low, high


class Simulated(Settings):
    simulator: str
    arguments: dict[str, Any] = Field(default_factory=dict)
    x0: Vector | None = None
    excitation: Range
    hold: PositiveInt
    samples: Annotated[int, Field(ge=100, le=10_000_000)] = 10_000
    hankel_samples: Annotated[int, Field(ge=10, le=100_000)] = 200


class Logged(Settings):
    """The arguments of `ddeepc.read_log`."""

    inputs: Columns
    outputs: Columns
    disturbances: list[str | NonNegativeInt] = Field(default_factory=list)
    time: str | NonNegativeInt | None = None
    period: PositiveFloat | None = None
    spacing: PositiveFloat | None = None
    ignore: list[str | NonNegativeInt] = Field(default_factory=list)
    set_points: dict[str | NonNegativeInt, str | NonNegativeInt] = Field(default_factory=dict)
    modes: dict[str | NonNegativeInt, str | NonNegativeInt] = Field(default_factory=dict)
    exclude: list[str] = Field(default_factory=list)
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | NonNegativeInt | None = None


class Horizons(Settings):
    t_ini: Annotated[int, Field(ge=1, le=200)] | None = None
    horizon: Annotated[int, Field(ge=2, le=200)] | None = None


class Control(Settings):
    methods: Annotated[list[str], Field(min_length=1)]
    u_limits: Range = Range()
    y_limits: Range = Range()
    rate_limits: PerColumn = None
    output_weights: list[float] | None = None
    input_targets: list[float | None] | None = None
    u_scale: Range | None = None
    y_scale: Range | None = None
    settings: dict[str, dict[str, Any]] = Field(default_factory=dict)


class Scored(Settings):
    hold: Hold = 100
    x0: Vector | None = None
    y_refs: Matrix | None = None
    u_refs: Matrix | None = None
    beyond_limits: Matrix | None = None


def _kind(data: Any) -> str:
    simulated = isinstance(data, dict) and {"simulator", "excitation"} & data.keys()
    return "<simulated>" if simulated or isinstance(data, Simulated) else "<logged>"


class PlantParams(Settings):
    source: str
    data: Annotated[
        Annotated[Simulated, Tag("<simulated>")] | Annotated[Logged, Tag("<logged>")],
        Discriminator(_kind),
    ]
    hankel: Horizons
    control: Control
    scenario: Scored


class Tuning(Settings):
    r: Grid
    g_weight: Grid
    slack_weight: Grid
    beta_2: list[NonNegativeFloat] = Field(default_factory=lambda: [0, 1e-7, 1e-4], min_length=1)
    beta_3: Grid = Field(default_factory=lambda: [1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1.0])


class Validation(Settings):
    setpoints: Annotated[int, Field(ge=1, le=100)]
    hold: Hold
    seed: NonNegativeInt
    sensor_noise: NonNegativeFloat = 0.005


class Evaluation(Settings):
    trials: PositiveInt
    spread: NonNegativeFloat
    input_bias: float
    sensor_noise: NonNegativeFloat
    seed: NonNegativeInt


class Timing(Settings):
    cvxpy_steps: NonNegativeInt
    hankel_samples: list[Annotated[int, Field(ge=10, le=100_000)]]


class Params(Settings):
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    dask_scheduler: str | None = None
    methods: dict[str, dict[str, Any]]
    tuning: Tuning
    validation: Validation
    evaluation: Evaluation
    timing: Timing
    plants: Annotated[dict[str, PlantParams], Field(min_length=1)]

    def plant(self, name: str) -> PlantParams:
        if name not in self.plants:
            raise DeePCError(f"params.yaml has no plant {name!r}. It has {', '.join(self.plants)}.")
        return self.plants[name]

    def settings(self, plant: str, method: str) -> dict[str, Any]:
        """Return the method's settings for this plant."""
        return self.entry(plant, method).settings

    def entry(self, plant: str, name: str) -> Entry:
        """Return what a name among the `methods` stands for on this plant."""
        overrides = self.plant(plant).control.settings
        return entry_of(name, self.methods, overrides, self.tuning.model_dump())

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for name in self.methods:
            with _errors_under(f"methods.{name}"):
                check_name(name, self.methods)
                # A class of the user's is imported only if a plant runs it.
                check_entry(entry_of(name, self.methods, {}, {}), imported=False)
        for name, plant in self.plants.items():
            _check_plant(name, plant, self)
        return self


def load_params(path: Path = Path("params.yaml")) -> Params:
    """Return the study's settings, or name every key that is wrong."""
    layout_of(path.parent)  # first, or a newer release's keys would be called unknown
    try:
        # DVC's own parser: another would read 1e-4 or `no` differently.
        return Params.model_validate(YAML(typ="safe").load(path))
    except OSError as error:
        raise DeePCError(
            f"Cannot read {path}: {error.strerror}. Run this in a workspace; "
            "`ddeepc init` makes one."
        ) from None
    except YAMLError as error:
        raise DeePCError(f"{path} is not valid YAML: {error}") from None
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            # Pydantic puts the branches of a union into the path.
            keys = [
                str(key) for key in fault["loc"] if not re.search(r"[<\[]|^(float|str)$", str(key))
            ]
            words = {"extra_forbidden": "unknown key", "missing": "this key is missing"}
            faults.setdefault(".".join(keys) or "the file", words.get(fault["type"], fault["msg"]))
        listed = "".join(f"\n  {key}: {words}" for key, words in faults.items())
        raise DeePCError(f"Put these right in {path}:{listed}") from None


def _numbered(columns: int) -> tuple[str, ...]:
    return default_names("column ", columns)


@contextmanager
def _errors_under(key: str) -> Iterator[None]:
    try:
        yield
    except DeePCError as error:
        raise DeePCError(f"In params.yaml, {key}: {str(error).rstrip('.')}.") from None


def _require(condition: object, words: str) -> None:
    if not condition:
        raise DeePCError(words)


def _require_width(rows: list[Any] | None, columns: int) -> None:
    for row in rows or []:
        if row is not None:
            _require(len(row) == columns, f"give {columns} values, not {len(row)}")


def _require_finite(ends: Range, columns: int) -> None:
    _require(np.isfinite(ends.arrays(columns)).all(), "give both low and high for every column")


def _check_plant(name: str, plant: PlantParams, params: Params) -> None:
    key, data = f"plants.{name}", plant.data
    with _errors_under(key):
        # The name becomes a folder, a word of a shell command and part of a model's name.
        _require(re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII), "name it with letters, digits and _")
        _require(name.lower() not in ("results", "report"), "that name is taken; choose another")
    if isinstance(data, Simulated):
        with _errors_under(f"{key}.data"):
            simulator = build_simulator(data.simulator, data.arguments, data.x0, plant.source)
        m, p = len(simulator.inputs), len(simulator.outputs)
        with _errors_under(f"{key}.data.excitation"):
            _require_finite(data.excitation, m)
        with _errors_under(f"{key}.scenario.x0"):
            _require_width([plant.scenario.x0], len(first_state(simulator, data.x0)))
        if plant.hankel.t_ini and plant.hankel.horizon:
            least = (m + 1) * (plant.hankel.t_ini + plant.hankel.horizon) - 1
            words = f"the horizons in {key}.hankel need at least {least} samples"
            with _errors_under(f"{key}.data.hankel_samples"):
                _require(data.hankel_samples >= least, words)
    else:
        m, p = len(data.inputs), len(data.outputs)
        with _errors_under(f"{key}.scenario.x0"):
            _require(not plant.scenario.x0, "logs have no states; leave it out")
    methods = _check_methods(name, params)
    _check_control(f"{key}.control", plant.control, m, p, methods == {"deep_rollout"})
    _check_scenario(f"{key}.scenario", plant, m, p)


def _check_methods(plant: str, params: Params) -> set[str]:
    """Return the methods behind the plant's names."""
    key, control = f"plants.{plant}.control", params.plant(plant).control
    for name, given in control.settings.items():
        with _errors_under(f"{key}.settings.{name}"):
            _require("method" not in given, "a variant's method is set under methods alone")
            check_entry(params.entry(plant, name), imported=False)
    with _errors_under(f"{key}.methods"):
        _require(len(set(control.methods)) == len(control.methods), "name each method once")
        entries = [params.entry(plant, name) for name in control.methods]
    for name, entry in zip(control.methods, entries, strict=True):
        with _errors_under(f"methods.{name}"):
            check_entry(entry)
    return {entry.method for entry in entries}


def _check_control(key: str, control: Control, m: int, p: int, only_rollout: bool) -> None:
    with _errors_under(f"{key}.u_limits"):
        control.u_limits.arrays(m)
    with _errors_under(f"{key}.y_limits"):
        control.y_limits.arrays(p)
    with _errors_under(f"{key}.rate_limits"):
        rates = per_column("it", control.rate_limits, _numbered(m), np.inf)
        _require((rates > 0).all(), "give positive values")
    with _errors_under(f"{key}.output_weights"):
        _require_width([control.output_weights], p)
        weights = control.output_weights or [1]
        _require(min(weights) >= 0 and max(weights) > 0, "give positive values, or 0 for some")
        _require(
            min(weights) > 0 or only_rollout, "only deep_rollout takes 0; keep just that method"
        )
    with _errors_under(f"{key}.input_targets"):
        _require_width([control.input_targets], m)
        _require(not control.input_targets or only_rollout, "only deep_rollout takes them")
    for name, scale, columns in ("u_scale", control.u_scale, m), ("y_scale", control.y_scale, p):
        if scale:
            with _errors_under(f"{key}.{name}"):
                _require_finite(scale, columns)


def _check_scenario(key: str, plant: PlantParams, m: int, p: int) -> None:
    scenario = plant.scenario
    with _errors_under(f"{key}.y_refs"):
        _require_width(scenario.y_refs, p)
    if scenario.u_refs:
        with _errors_under(f"{key}.u_refs"):
            _require_width(scenario.u_refs, m)
            _require(
                len(scenario.u_refs) == len(scenario.y_refs or []),
                "give one row for each row of y_refs",
            )
    with _errors_under(f"{key}.beyond_limits"):
        _require_width(scenario.beyond_limits, p)
        low, high = plant.control.y_limits.arrays(p)
        for row in scenario.beyond_limits or []:
            _require(((row < low) | (row > high)).any(), f"{row} is inside control.y_limits")
