"""What can change while a controller runs: limits, prices, checks, and who has each column."""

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
from ddeepc.control.sums import require_feasible, stated_sums, sum_name, sum_table
from ddeepc.errors import DeePCError
from ddeepc.signals.columns import per_column
from ddeepc.signals.intervals import interval, rates
from ddeepc.signals.log import Array

_TAKEN = 1, 2, 3  # the kernel's modes of an input in manual, and of an output out of service
_GAVE_WAY = {
    Status.SOFTENED: "limit",
    Status.SET_POINT_UNMET: "set-point",
    Status.TARGET_UNMET: "target",
}
_DISTRUSTED = {Status.OVERDUE: "overdue", Status.IMPLAUSIBLE: "implausible"}


class Adjustable(Kernel):
    """The operator's side of `Controller`."""

    spec: Spec
    _state: dict[str, NDArray[Any]]

    u_limits = property(lambda self: _frozen(self.spec.limits.u_low, self.spec.limits.u_high))
    y_limits = property(lambda self: _frozen(self.spec.limits.y_low, self.spec.limits.y_high))
    rate_limits = property(lambda self: _frozen(self.spec.limits.rate)[0])
    input_targets = property(lambda self: _frozen(self.spec.targets)[0])
    tracked = property(lambda self: tuple(compress(self.spec.outputs, self.spec.tracked)))
    sum_limits = property(lambda self: stated_sums(self.spec.limits.sums, self.spec.inputs))
    prices = property(lambda self: _named(self._signals, self.spec.prices))
    ranks = property(lambda self: _named(self.spec.outputs, self.spec.limits.ranks))
    rare = property(
        lambda self: _named(
            self.spec.outputs, self.spec.period * self.spec.intervals * (self.spec.intervals > 1)
        )
    )
    _signals = property(lambda self: self.spec.inputs + self.spec.outputs)
    manual = property(
        lambda self: self._taken("manual"), lambda self, names: self._take("manual", names)
    )
    out_of_service = property(
        lambda self: self._taken("out_of_service"),
        lambda self, names: self._take("out_of_service", names),
    )

    def set_limits(
        self,
        u_limits: Any = None,
        y_limits: Any = None,
        rate_limits: Any = None,
        sum_limits: Any = None,
    ) -> None:
        """Change limits from the next step on. They are given as to `fit`, and `save` keeps them.

        None leaves an argument's limits as they are, and so does leaving a column out of a dict.
        An input that its new limits exclude is brought within them at once, despite its rate limit.
        `sum_limits` can change the ends of the sums that were fitted.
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
        if sum_limits is not None:
            changes["sums"] = old.sums.copy()
            for row in sum_table(sum_limits, self.spec.inputs):
                if not (same := [np.array_equal(own[:-2], row[:-2]) for own in old.sums]).count(
                    True
                ):
                    raise DeePCError(
                        f"This controller has no limit on {sum_name(row, self.spec.inputs)}. "
                        "Give that to `fit`, in sum_limits."
                    )
                changes["sums"][same] = row
        require_feasible(limits := replace(old, **changes), self.spec.inputs)
        self._make_adjustable("change its limits")
        self.spec = replace(self.spec, limits=limits)
        self._set_limits(limits.flat())

    def set_prices(self, prices: Any) -> None:
        """Change prices from the next step on. They are given as to `fit`, and `save` keeps them.

        A column that a dict leaves out keeps its price.
        """
        given = self.prices | prices if isinstance(prices, dict) else prices
        values = per_column("prices", given, self._signals, 0.0)
        self._make_adjustable("follow prices")
        if not self._set_prices(values):
            raise DeePCError(f"prices is {prices!r}. Give finite numbers.")
        self.spec = replace(self.spec, prices=values)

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
        """What the last plan does not meet, by column: "limit", "set-point" or "target".

        With prices, ranks or sums it also has the `active_limits`, to which those give way.
        """
        unmet = self._flagged(_GAVE_WAY)
        wide = len(self.spec.prices) or len(self.spec.limits.ranks) or len(self.spec.limits.sums)
        return self.active_limits | unmet if wide else unmet

    @property
    def active_limits(self) -> dict[str, str]:
        """The limits that hold back the last plan, by name: "low limit" or "high limit"."""
        sums = (sum_name(row, self.spec.inputs) for row in self.spec.limits.sums)
        sides = {name: self._active_limit(k) for k, name in enumerate((*self._signals, *sums))}
        return {name: f"{'high' if way > 0 else 'low'} limit" for name, way in sides.items() if way}

    @property
    def distrusted(self) -> dict[str, str]:
        """The rare outputs whose last sample was "implausible", or whose next is "overdue"."""
        return self._flagged(_DISTRUSTED)

    def _flagged(self, words: dict[Status, str]) -> dict[str, str]:
        columns = zip(self._signals, self._state["gave_way"].tolist(), strict=True)
        found = (
            (name, [x for flag, x in words.items() if bits & flag.value]) for name, bits in columns
        )
        return {name: own[0] for name, own in found if own}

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


def _named(names: tuple[str, ...], values: Array) -> dict[str, float]:
    """Return the values that are neither 0 nor NaN. There may be none at all."""
    return {name: x for name, x in zip(names, values.tolist(), strict=False) if abs(x) > 0}


def _frozen(*arrays: Array) -> tuple[Array, ...]:
    """Return read-only copies, so that a write that could have no effect is an error."""
    return tuple(np.frombuffer(array.tobytes()) for array in arrays)
