"""The entries of params.yaml's `methods`: our methods, variants of them, and users' classes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ddeepc.errors import DeePCError
from ddeepc.study.shared.own_controllers import is_own, own_class
from ddeepc.training.settings import SETTINGS, settings_for

UNTUNED = "deepc_regularized_untuned"
_TUNED = "deepc_regularized", "spc", "gamma_ddpc"
# The study's other rows, and a key of timing.json.
_TAKEN = rf"open_loop|oracle|hankel_samples|{UNTUNED}|\w*_(unconstrained|linear)"

Table = Mapping[str, Mapping[str, Any]]


class Entry(NamedTuple):
    method: str
    """One of ours, or `module:Class`."""
    settings: dict[str, Any]
    grid: dict[str, list[Any]]
    """Settings to choose on the validation scenario first."""

    @property
    def example(self) -> dict[str, Any]:
        """The settings, with the first value of each that is tuned."""
        return self.settings | {key: values[0] for key, values in self.grid.items()}


def entry_of(name: str, methods: Table, overrides: Table, tuning: Mapping[str, Any]) -> Entry:
    """Return what `name` stands for. A variant starts from its method's settings.

    `overrides` are one plant's settings, and `tuning` has the baselines' grids.
    """
    method = methods.get(name, {}).get("method", name)
    if not (
        isinstance(method, str) and (method in SETTINGS or (is_own(method) and name != method))
    ):
        raise DeePCError(
            f"There is no method {method!r}. Choose one of {', '.join(SETTINGS)}. For a variant "
            "or a class of your own, add an entry to methods, as {method: deep_i} or "
            "{method: module:Class}."
        )

    def given(key: str) -> dict[str, Any]:
        return {**methods.get(key, {}), **overrides.get(key, {})}

    own = given(name) if name != method else {}
    settings = {key: value for key, value in (given(method) | own).items() if key != "method"}
    usual = {key: tuning[key] for key in tuning if method in _TUNED and key in _fields(method)}
    grid = settings.pop("tune", usual)
    if not (isinstance(grid, dict) and all(type(x) is list and x for x in grid.values())):
        raise DeePCError("Give tune a list of values for each setting, as {r: [0.1, 1, 10]}.")
    fixed = own.keys() - own.get("tune", {}).keys()  # what a variant states is not tuned
    return Entry(method, settings, {key: grid[key] for key in grid if key not in fixed})


def check_name(name: str, methods: Table) -> None:
    """Refuse a name that cannot be a file's and a row's."""
    if "method" not in methods[name]:
        return
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise DeePCError("Name it with small letters, digits and _.")
    if name in SETTINGS or re.fullmatch(_TAKEN, name):
        raise DeePCError("That name is taken. Choose another.")


def check_entry(entry: Entry, imported: bool = True) -> None:
    """Refuse settings that the method does not take. A user's class is tried if `imported`."""
    trials = [{key: value} for key, values in entry.grid.items() for value in values]
    if any(type(value) not in (int, float) for trial in trials for value in trial.values()):
        raise DeePCError("Only numbers can be tuned. For other settings, run a sweep.")
    if not is_own(entry.method):
        for trial in {}, *trials:
            settings_for(entry.method, entry.settings | trial)
    elif imported:
        own_class(entry.method, entry.example)


def _fields(method: str) -> Mapping[str, Any]:
    return SETTINGS[method].model_fields
