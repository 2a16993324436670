"""The rows of a plant's result table."""

from dataclasses import dataclass

from ddeepc.study.layout import Layout, require

_ORDER = "deepc", "deepc_regularized_untuned", "deepc_regularized", "deep_i", "deep_ii"
# The paper also shows these without the projection.
_ALSO_UNCONSTRAINED = "deep_i", "deep_ii"


@dataclass(frozen=True)
class Row:
    controller: str
    """The name of its file and MLflow run, or of a baseline that has neither."""
    file: bytes = b""
    constrained: bool = True

    @property
    def name(self) -> str:
        return self.controller if self.constrained else f"{self.controller}_unconstrained"


def controller_rows(plant: str) -> list[Row]:
    """Return a row for each form of each trained controller, in the table's order."""
    files = {path.stem: path for path in require(Layout(plant).controllers).glob("*.ddeepc")}
    rows = []
    for name in [*(name for name in _ORDER if name in files), *sorted(files.keys() - set(_ORDER))]:
        file = files[name].read_bytes()
        if name in _ALSO_UNCONSTRAINED:
            rows.append(Row(name, file, constrained=False))
        rows.append(Row(name, file))
    return rows
