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
    field_validator,
    model_validator,
)

from ddeepc.control.goals import KEYS
from ddeepc.control.goals import Columns as Names
from ddeepc.errors import DeePCError
from ddeepc.study.shared.description import (
    Control,
    Horizons,
    Logged,
    Range,
    Simulated,
    Vector,
    by_position,
    has_names,
    read_yaml,
    validated,
)
from ddeepc.study.shared.layout import layout_of
from ddeepc.study.shared.methods import Entry, check_entry, check_name, entry_of
from ddeepc.study.shared.simulators import build_simulator, first_state
from ddeepc.training.settings import Settings

Matrix = Annotated[list[Vector], Field(min_length=1)]
Grid = Annotated[list[PositiveFloat], Field(min_length=1)]
Hold = Annotated[int, Field(ge=10)]
_FILE = Path("params.yaml")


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

    @field_validator("plants", mode="before")
    @classmethod
    def _by_position(cls, plants: Any) -> Any:
        found = {}
        for name, plant in plants.items() if isinstance(plants, dict) else ():
            if isinstance(plant, dict) and has_names(plant.get("control")):
                kind: Any = Simulated if _kind(plant.get("data")) == "<simulated>" else Logged
                data = validated(kind, plant.get("data"), _FILE, ["plants", name, "data"])
                with _errors_under(f"plants.{name}.control"):
                    names = _names(data, plant.get("source", ""))
                    found[name] = plant | {"control": by_position(plant["control"], names)}
        return plants | found if found else plants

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


def load_params(path: Path = _FILE) -> Params:
    """Return the study's settings, or name every key that is wrong."""
    layout_of(path.parent)  # first, or a newer release's keys would be called unknown
    content = read_yaml(path, "Run this in a workspace; `ddeepc init` makes one.")
    return validated(Params, content, path)


def _names(data: Simulated | Logged, source: str) -> Names:
    if isinstance(data, Logged):
        return data.names
    simulator = build_simulator(data.simulator, data.arguments, data.x0, source)
    return Names(tuple(simulator.inputs), tuple(simulator.outputs))


@contextmanager
def _errors_under(key: str) -> Iterator[None]:
    try:
        yield
    except DeePCError as error:
        # An error in the goals names the one that it is about first.
        goal = key.endswith(".control") and re.search("|".join(KEYS), str(error))
        place = f"{key}.{goal[0]}" if goal else key
        raise DeePCError(f"In params.yaml, {place}: {str(error).rstrip('.')}.") from None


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
        names = Names(tuple(simulator.inputs), tuple(simulator.outputs))
        m, p = len(names.inputs), len(names.outputs)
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
        names, m, p = data.names, len(data.inputs), len(data.outputs)
        with _errors_under(f"{key}.scenario.x0"):
            _require(not plant.scenario.x0, "logs have no states; leave it out")
    methods = _check_methods(name, params)
    for side, columns in ("u_scale", m), ("y_scale", p):
        if scale := getattr(plant.control, side):
            with _errors_under(f"{key}.control.{side}"):
                _require_finite(scale, columns)
    with _errors_under(f"{key}.control"):
        plant.control.goals(names, methods == {"deep_rollout"})
    with _errors_under(f"{key}.data"):
        data.known_of(names)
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
