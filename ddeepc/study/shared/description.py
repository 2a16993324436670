"""A plant's description: an entry of `plants` in params.yaml, or the file of `--config`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, ValidationError
from ruamel.yaml import YAML, YAMLError

from ddeepc.control.goals import KEYS, OPTIONS, Goals, by_column
from ddeepc.control.goals import Columns as Names
from ddeepc.control.sums import sum_table
from ddeepc.errors import DeePCError
from ddeepc.identification.knowledge import Statements, checked
from ddeepc.signals.columns import default_names, per_column
from ddeepc.signals.log import Array, Log
from ddeepc.training.settings import Settings

Part = TypeVar("Part", bound=Settings)
Vector = Annotated[list[float], Field(min_length=1)]
Columns = Annotated[list[str | NonNegativeInt], Field(min_length=1)]
# One value for all columns or one for each; null where there is none.
PerColumn = float | list[float | None] | None


class Range(Settings):
    """In the plant's units."""

    low: PerColumn = None
    high: PerColumn = None

    def arrays(self, columns: int) -> tuple[Array, Array]:
        """Return the lows and the highs by column, infinite where absent."""
        low = per_column("low", self.low, default_names("column ", columns), -np.inf)
        high = per_column("high", self.high, default_names("column ", columns), np.inf)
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
    known: dict[str, Any] | None = None

    def known_of(self, log: Log | Names) -> Statements:
        return checked(self.known, log.inputs, log.outputs)


class Logged(Settings):
    """The arguments of `ddeepc.read_log`, and what is `known` of the plant."""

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
    known: dict[str | NonNegativeInt, Any] | None = None

    @property
    def names(self) -> Names:
        """The columns as they are typed here, which the file may spell otherwise."""
        sides = self.inputs, self.outputs, self.disturbances
        return Names(*(tuple(map(str, side)) for side in sides))

    def reading(self) -> dict[str, Any]:
        return self.model_dump(exclude={"known"})

    def known_of(self, log: Log | Names) -> Statements:
        """Return what is known, under the names that the `log` has."""
        inputs, outputs, loads = self.names
        stated = checked(_text_keys(self.known), inputs + loads, outputs)
        causes = dict(zip(inputs + loads, log.inputs + log.disturbances, strict=True))
        return {
            log.outputs[outputs.index(output)]: {
                key: {causes[k]: x for k, x in fact.items()} if isinstance(fact, dict) else fact
                for key, fact in facts.items()
            }
            for output, facts in stated.items()
        }


class Horizons(Settings):
    t_ini: Annotated[int, Field(ge=1, le=200)] | None = None
    horizon: Annotated[int, Field(ge=2, le=200)] | None = None


class Control(Settings):
    """It has each of the `OPTIONS` by position. `by_position` turns names into that."""

    methods: Annotated[list[str], Field(min_length=1)]
    u_limits: Range = Range()
    y_limits: Range = Range()
    rate_limits: PerColumn = None
    output_weights: list[float] | None = None
    acceptable_errors: PerColumn = None
    upsets: PerColumn = None
    input_targets: list[float | None] | None = None
    working_ranges: Range = Range()
    move_suppression: PerColumn = None
    least_on: PerColumn = None
    least_off: PerColumn = None
    ranks: PerColumn = None
    prices: PerColumn = None
    labels: list[Any] | None = None
    sum_limits: list[Any] | None = None
    u_scale: Range | None = None
    y_scale: Range | None = None
    settings: dict[str, dict[str, Any]] = Field(default_factory=dict)

    def options(self, plant: Log | Names) -> dict[str, Any]:
        """Return the goals as `ddeepc.fit` takes them."""
        found = {key: getattr(self, key) for key in KEYS}
        for key, ends in found.items():
            try:
                if isinstance(ends, Range):
                    found[key] = by_column(key, ends.arrays(len(OPTIONS[key].names(plant))), plant)
            except DeePCError as error:
                raise DeePCError(f"{key}: {error}") from None
        return found

    def goals(self, plant: Log | Names, default: bool = True) -> Goals:
        return Goals.of(plant, self.options(plant), default)


def has_names(control: Any) -> bool:
    return isinstance(control, dict) and (
        any(_is_named(control.get(key)) for key in OPTIONS) or bool(control.get("sum_limits"))
    )


def by_position(control: dict[str, Any], names: Names) -> dict[str, Any]:
    """Return the text of a `Control`, with each option that names its columns as a list."""
    found = dict(control)
    if control.get("sum_limits") is not None:
        rows = sum_table(control["sum_limits"], names.inputs).tolist()
        ends = ([end if np.isfinite(end) else None for end in row[-2:]] for row in rows)
        found["sum_limits"] = [[row[:-2], *own] for row, own in zip(rows, ends, strict=True)]
    for key, option in OPTIONS.items():
        if not _is_named(given := _text_keys(control.get(key))):
            continue
        columns = option.names(names)
        if unknown := [name for name in given if name not in columns]:
            raise DeePCError(
                f"{key} has the key {unknown[0]!r}. Give some of {', '.join(columns)}."
            )
        found[key] = entries = [given.get(name) for name in columns]
        if key == "output_weights":
            found[key] = [option.absent if each is None else each for each in entries]
        elif Control.model_fields[key].annotation is Range:
            lows, highs = zip(*map(_ends, [key] * len(columns), columns, entries), strict=True)
            found[key] = {"low": [*lows], "high": [*highs]}
    return found


def _is_named(given: Any) -> bool:
    if not isinstance(given, dict):
        return False
    return not given or not given.keys() <= {"low", "high"}


def _ends(key: str, column: str, given: Any) -> Sequence[Any]:
    if isinstance(given, dict) and given.keys() <= {"low", "high"}:
        return given.get("low"), given.get("high")
    if given is not None and not (isinstance(given, list) and len(given) == 2):
        raise DeePCError(f"{key} of {column} is {given!r}. Write [low, high], with null for none.")
    return given or [None, None]


def _text_keys(given: Any) -> Any:
    """YAML reads a column's position, and a tag such as 101, as a number."""
    if isinstance(given, Mapping):
        return {str(key): _text_keys(value) for key, value in given.items()}
    return given


def read_yaml(path: Path, remedy: str) -> Any:
    try:
        # DVC's own parser: another would read 1e-4 or `no` differently.
        return YAML(typ="safe").load(path)
    except OSError as error:
        raise DeePCError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
    except YAMLError as error:
        raise DeePCError(f"{path} is not valid YAML: {error}") from None


def validated(kind: type[Part], content: Any, path: Path, under: Sequence[str] = ()) -> Part:
    """Return what a file has `under` these keys, or name every key that is wrong."""
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            # Pydantic puts the branches of a union into the path.
            keys = [
                str(key) for key in fault["loc"] if not re.search(r"[<\[]|^(float|str)$", str(key))
            ]
            words = {"extra_forbidden": _unknown(keys), "missing": "this key is missing"}
            place = ".".join([*under, *keys]) or "the file"
            faults.setdefault(place, words.get(fault["type"], fault["msg"]))
        listed = "".join(f"\n  {key}: {words}" for key, words in faults.items())
        raise DeePCError(f"Put these right in {path}:{listed}") from None


def _unknown(keys: list[str]) -> str:
    parts: dict[str, type[Settings]] = {"data": Logged, "hankel": Horizons, "control": Control}
    homes = [name for name, kind in parts.items() if keys and keys[-1] in kind.model_fields]
    elsewhere = homes and homes[0] not in keys
    return f"unknown key here; it belongs under {homes[0]}" if elsewhere else "unknown key"
