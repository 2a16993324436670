"""What can be changed while a controller runs: its limits, its checks, and who has each column."""

from collections.abc import Collection
from dataclasses import replace
from itertools import compress, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddeepc.control._kernel import Kernel
from ddeepc.control.checks import Rule, replaced
from ddeepc.control.spec import Spec
from ddeepc.control.status import Status
from ddeepc.errors import DeePCError
from ddeepc.signals.intervals import interval, rates
from ddeepc.signals.log import Array

_TAKEN = 1, 2, 3  # the kernel's modes of an input in manual, and of an output out of service
_GAVE_WAY = {
    Status.SOFTENED: "limit",
    Status.SET_POINT_UNMET: "set-point",
    Status.TARGET_UNMET: "target",
}


class Adjustable(Kernel):
    """The operator's side of `Controller`."""

    spec: Spec
    _state: dict[str, NDArray[Any]]

    u_limits = property(lambda self: _frozen(self.spec.limits.u_low, self.spec.limits.u_high))
    y_limits = property(lambda self: _frozen(self.spec.limits.y_low, self.spec.limits.y_high))
    rate_limits = property(lambda self: _frozen(self.spec.limits.rate)[0])
    input_targets = property(lambda self: _frozen(self.spec.targets)[0])
    tracked = property(lambda self: tuple(compress(self.spec.outputs, self.spec.tracked)))
    manual = property(
        lambda self: self._taken("manual"), lambda self, names: self._take("manual", names)
    )
    out_of_service = property(
        lambda self: self._taken("out_of_service"),
        lambda self, names: self._take("out_of_service", names),
    )

    def set_limits(
        self, u_limits: Any = None, y_limits: Any = None, rate_limits: Any = None
    ) -> None:
        """Change limits from the next step on. They are given as to `fit`, and `save` keeps them.

        None leaves an argument's limits as they are, and so does leaving a column out of a dict.
        An input that its new limits exclude is brought within them at once, despite its rate limit.
        """
        old = self.spec.limits
        changes: dict[str, Array] = {}
        if u_limits is not None:
            found = interval("u_limits", u_limits, self.spec.inputs, kept=self.u_limits)
            changes |= dict(zip(("u_low", "u_high"), found, strict=True))
        if y_limits is not None:
            found = interval("y_limits", y_limits, self.spec.outputs, kept=self.y_limits)
            changes |= dict(zip(("y_low", "y_high"), found, strict=True))
        if rate_limits is not None:
            changes["rate"] = rates(rate_limits, self.spec.inputs, kept=old.rate)
        self._make_adjustable("change its limits")
        self.spec = replace(self.spec, limits=replace(old, **changes))
        self._set_limits(self.spec.limits.flat())

    def set_checks(self, valid: Any = None, jumps: Any = None) -> None:
        """Say which readings to believe, in place of the defaults from the log. `save` drops this.

        Parameters
        ----------
        valid : dict of (low, high), by output or disturbance
            A reading outside counts as missing, and so does a set-point. None leaves an end open.
            The default reaches ten logged ranges to each side, and may be left gradually.
        jumps : dict of float, likewise
            A larger change in one period is believed only at the third reading that shows it.
        """
        names, table = (*self.spec.outputs, *self.spec.disturbances), self._state["rules"]
        rules = dict(zip(names, starmap(Rule, table.reshape(len(names), -1)), strict=True))
        table[:] = np.ravel([*replaced(rules, valid, jumps).values()])

    @property
    def gave_way(self) -> dict[str, str]:
        """What the last plan does not meet, by column: "limit", "set-point" or "target"."""
        flags = map(Status, self._state["gave_way"].tolist())
        columns = zip((*self.spec.inputs, *self.spec.outputs), flags, strict=True)
        return {name: _GAVE_WAY[next(iter(flag))] for name, flag in columns if flag}

    def _make_adjustable(self, wish: str, constrained: bool = True) -> None:
        """Have the kernel run a program that allows for `wish`, or say why it cannot."""
        raise NotImplementedError

    def _columns(self, attribute: str) -> tuple[int, tuple[str, ...]]:
        return (0, self.spec.inputs) if attribute == "manual" else (self.spec.m, self.spec.outputs)

    def _taken(self, attribute: str) -> tuple[str, ...]:
        first, columns = self._columns(attribute)
        return tuple(compress(columns, np.isin(self._state["mode"][first:], _TAKEN)))

    def _take(self, attribute: str, names: Any) -> None:
        first, columns = self._columns(attribute)
        names = [names] if isinstance(names, str) else [] if names is None else names
        if not isinstance(names, Collection) or not all(name in columns for name in names):
            raise DeePCError(f"{attribute} is {names!r}. Give a list of some of {list(columns)}.")
        if changed := set(names) ^ set(self._taken(attribute)):
            self._make_adjustable(f"use {attribute}")
            for name in changed:
                self._set_mode(first + columns.index(name), name in names)


def _frozen(*arrays: Array) -> tuple[Array, ...]:
    """Return read-only copies, so that a write that could have no effect is an error."""
    return tuple(np.frombuffer(array.tobytes()) for array in arrays)
