"""Which node of the server carries which signal of the controller."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from ddeepc.errors import DeePCError
from ddeepc.signals.intervals import typed_range

ENABLE, HEARTBEAT, DRIFT = "loop.enable", "loop.heartbeat", "loop.drift"
NO_LIMIT = 1e30  # in a limit's node, since infinity counts as a bad value
# Each of these is the signal COLUMN.SUFFIX, and exists only if it is mapped.
_OF_INPUTS = "manual", "low", "high", "rate", "price"
_OF_OUTPUTS = "out_of_service", "low", "high", "price", "age"
_SWITCHES = "manual", "out_of_service"


def setpoint_of(name: str) -> str:
    """Return the signal that is the set-point of the column `name`."""
    return f"{name}.setpoint"


def readback_of(name: str) -> str:
    """Return the signal that is the read-back of the input `name`."""
    return f"{name}.readback"


@dataclass(frozen=True)
class NodeMap:
    """Node ids and fixed numbers, each under its signal's name."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    nodes: dict[str, str]
    fixed: dict[str, float]
    disturbances: tuple[str, ...] = ()
    overrides: tuple[str, ...] = ()
    """The operator's switches, limits and prices, and the samples' ages, that are mapped."""
    previews: tuple[str, ...] = ()
    """The mapped arrays of coming set-points and disturbances."""
    shed: tuple[str, ...] = field(default=(), kw_only=True)
    """The outputs that are taken out of service while their measurement is bad."""
    rare: tuple[str, ...] = field(default=(), kw_only=True)
    """The outputs that are not measured in every period."""

    @staticmethod
    def default_node(signal: str) -> str:
        return f"ns=2;s={signal}"

    @property
    def readbacks(self) -> list[str]:
        """The signal that tells what each actuator did: its own, unless another is mapped."""
        return [readback_of(u) if readback_of(u) in self.nodes else u for u in self.inputs]

    @property
    def setpoints(self) -> list[str]:
        """The outputs' set-points, then the inputs' if the method has them."""
        signals = map(setpoint_of, self.outputs + self.inputs)
        return [signal for signal in signals if signal in self.nodes or signal in self.fixed]

    @property
    def written(self) -> list[str]:
        """The inputs, and the loop's own signals that are mapped."""
        own = [signal for signal in (HEARTBEAT, DRIFT) if signal in self.nodes]
        return [
            *self.inputs,
            *(s for s in own if s not in self.inputs + self.outputs + self.disturbances),
        ]

    def switched(self, name: str, switch: str, values: Mapping[str, float]) -> bool:
        """Say whether the operator has turned the column's `switch` on."""
        return f"{name}.{switch}" in self.overrides and abs(values.get(f"{name}.{switch}", 0)) > 0

    def dispensable(self, values: Mapping[str, float]) -> set[str]:
        """Return the signals whose failure is no reason to hold."""
        out = [name for name in self.outputs if self.switched(name, "out_of_service", values)]
        limits = [signal for signal in self.overrides if not signal.endswith(_SWITCHES)]
        kept = [signal for signal in self.setpoints if not math.isnan(values[signal])]
        return {
            *(*self.disturbances, *self.shed, *self.rare, *out, *map(setpoint_of, out)),
            *(*limits, *kept, *self.previews),
        }


def map_nodes(
    inputs: Sequence[str],
    outputs: Sequence[str],
    needs_u_ref: bool,
    *,
    disturbances: Sequence[str] = (),
    tracked: Sequence[str] | None = None,
    shed: Sequence[str] = (),
    rare: Sequence[str] = (),
    file: Path | None = None,
    nodes: Sequence[str] = (),
    setpoints: Sequence[str] = (),
) -> NodeMap:
    """Lay the file, then the flags, over the default `ns=2;s=SIGNAL`.

    Parameters
    ----------
    inputs, outputs : the controller's column names
    needs_u_ref : whether the inputs have set-points too
    disturbances : the names of its measured disturbances, which have no set-points
    tracked : the outputs that have a set-point; by default all
    shed : the outputs that control may go on without
    rare : the outputs that were rare in the controller's log
    file : YAML with lines `SIGNAL: NODE`
    nodes : texts `SIGNAL=NODE`
    setpoints : texts `NAME=VALUE`, in the plant's units
    """
    names = [*outputs, *inputs]
    references = [setpoint_of(name) for name in names]
    columns = [*names, *disturbances]
    known = [*columns, *references, *map(readback_of, inputs), ENABLE, HEARTBEAT]
    if len(set(known)) < len(known):
        raise DeePCError(
            f"The controller's columns {', '.join(columns)} give two signals one name. "
            "Rename the columns of the log and fit it again."
        )
    for name in shed:
        if name not in outputs:
            raise DeePCError(f"--shed {name} is no output. Give one of {', '.join(outputs)}.")
    tracked = outputs if tracked is None else tracked
    overrides = [f"{name}.{suffix}" for name in inputs for suffix in _OF_INPUTS]
    overrides += [f"{name}.{suffix}" for name in outputs for suffix in _OF_OUTPUTS]
    previews = [f"{name}.ahead" for name in (*tracked, *disturbances)]
    # A column may be named like one of these, and then keeps its name.
    overrides, previews, drift = (
        [signal for signal in signals if signal not in known]
        for signals in (overrides, previews, [DRIFT])
    )
    known += overrides + previews + drift
    flags = [_split(text, known, "--node", "NODE") for text in nodes]
    for text in setpoints:
        name, value = _split(text, names, "--setpoint", "VALUE")
        if _number(value) is None:
            raise DeePCError(f"--setpoint {text} is not a number. Write it as {name}=45.5.")
        flags.append((setpoint_of(name), value))
    given = _once(_read(file, known) if file else [], str(file)) | _once(flags, "The command line")

    needed = columns + [setpoint_of(name) for name in (*tracked, *(inputs if needs_u_ref else ()))]
    targets = {signal: NodeMap.default_node(signal) for signal in needed}
    # One file then serves every method, whether or not it uses all the set-points.
    targets |= {s: text for s, text in given.items() if s in needed or s not in references}
    fixed = {}
    for signal, text in targets.items():
        if (number := _number(text)) is None:
            continue
        if signal not in references + overrides or not math.isfinite(number):
            raise DeePCError(
                f"{signal} is given as {text}. Give it a node id such as ns=2;s=Tank.Level, or "
                "a Modbus point such as holding 12 int16; only a set-point, limit, price, age or "
                "switch may be a finite number."
            )
        fixed[signal] = number
    remote = {signal: text for signal, text in targets.items() if signal not in fixed}
    mapped = (tuple(s for s in signals if s in targets) for signals in (overrides, previews))
    sides, lacking = (tuple(inputs), tuple(outputs)), {"shed": tuple(shed), "rare": tuple(rare)}
    return NodeMap(*sides, remote, fixed, tuple(disturbances), *mapped, **lacking)


def parse_changes(texts: Sequence[str], names: Sequence[str], flag: str) -> dict[str, float]:
    """Return the change that each of a flag's `texts` `NAME=CHANGE` gives for one of `names`."""
    pairs = [_split(text, names, flag, "CHANGE") for text in texts]
    for name, value in pairs:
        if not (_number(value) or 0) > 0:
            raise DeePCError(
                f"{flag} {name}={value} is no change. Give a number above 0 in the unit "
                f"of {name}, or inf for no bound."
            )
    return {name: float(value) for name, value in _once(pairs, flag).items()}


def parse_ranges(
    texts: Sequence[str], names: Sequence[str], flag: str
) -> dict[str, tuple[float, float]]:
    """Return the range that each of a flag's `texts` `NAME=LOW:HIGH` gives for one of `names`."""
    pairs = _once([_split(text, names, flag, "LOW:HIGH") for text in texts], flag)
    return {name: typed_range(flag, name, text) for name, text in pairs.items()}


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _split(text: str, names: Sequence[str], flag: str, what: str) -> tuple[str, str]:
    # Node ids hold "=", and so may a column's name: only the known names tell where to cut.
    for name in sorted(names, key=len, reverse=True):
        if text.startswith(f"{name}="):
            return name, text[len(name) + 1 :].strip()
    raise DeePCError(f"{flag} {text} is not NAME={what}, with NAME one of: {', '.join(names)}.")


def _once(pairs: list[tuple[str, str]], where: str) -> dict[str, str]:
    signals = [signal for signal, _ in pairs]
    for signal in signals:
        if signals.count(signal) > 1:
            raise DeePCError(f"{where} gives {signal} twice. Keep one.")
    return dict(pairs)


def _read(file: Path, known: Sequence[str]) -> list[tuple[str, str]]:
    shape = "Write one signal on each line, as in `T1: ns=2;s=Tank.Temperature`."
    try:
        # Composed, not loaded: names stay text, and a repeated one is still there to be seen.
        document = yaml.compose(file.read_bytes(), yaml.SafeLoader)
    except OSError as error:
        raise DeePCError(f"Cannot read {file}: {error.strerror}. Check --nodes.") from None
    except yaml.YAMLError as error:
        raise DeePCError(f"{file} is not YAML ({' '.join(str(error).split())}). {shape}") from None
    if not isinstance(document, yaml.MappingNode):
        raise DeePCError(f"{file} maps no signal. {shape}")
    for key, value in document.value:
        where = f"{file}, line {key.start_mark.line + 1}"
        if not isinstance(value, yaml.ScalarNode) or not value.value:
            raise DeePCError(f"{where} gives no single node. {shape}")
        if key.value not in known:
            raise DeePCError(f"{where}: there is no signal {key.value}. Use {', '.join(known)}.")
    return [(key.value, value.value) for key, value in document.value]
