"""Stepping a controller on samples that may have gaps between them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ddeepc.control.controller import Controller, Status
from ddeepc.control.spec import LONGEST_FORECAST
from ddeepc.errors import DeePCError
from ddeepc.live.history import History
from ddeepc.live.mapping import NodeMap, setpoint_of
from ddeepc.signals.log import Array

LONGEST_GAP = 2  # samples that the controller's history may miss and still be used
ABSURD = "a value is absurdly far from the controller's data"


class Stepper:
    """Feeds `controller` the signals that `mapping` names, with one row of history a period."""

    def __init__(self, controller: Controller, mapping: NodeMap) -> None:
        self._controller, self._mapping = controller, mapping
        self._last: int | None = None
        self._history = History(controller.spec)
        self._replaced, self._y = False, np.full(len(mapping.outputs), np.nan)

    def replace(self, controller: Controller) -> None:
        """Step `controller` from now on. It starts from the history, and so without a bump."""
        self._controller, self._replaced = controller, True

    def restart(self) -> None:
        """Drop the history, so that the next step is a bumpless start."""
        self._last = None

    def starts_at(self, tick: int) -> bool:
        """Say whether a step at `tick` would be a bumpless start."""
        return self._last is None or tick - self._last - 1 > LONGEST_GAP

    def step(
        self,
        tick: int,
        values: dict[str, float],
        ahead: Mapping[str, Sequence[float]] | None = None,
    ) -> tuple[dict[str, float], list[str]]:
        """Step the controller once.

        Parameters
        ----------
        tick : periods since the loop started
        values : finite measurements, read-backs and set-points by signal, in the plant's units,
            and the disturbances and outputs out of service, which may be NaN
        ahead : by column, the coming values of a set-point or disturbance

        Returns
        -------
        command : by input, in the plant's units; empty if the controller held
        remarks : on the step, in plain words
        """
        controller, mapping = self._controller, self._mapping
        y, applied, measured, y_ref, steady = columns_of(values, mapping)
        u_ref = steady if controller.needs_u_ref else None
        history, remarks = self._history, []
        missed = 0 if self._last is None else tick - self._last - 1
        if starting := self.starts_at(tick):
            history.clear()
            missed = 0
            remarks.append("bumpless start")
        # A controller that is new has no window to fill: it is given the whole past below.
        replaced, self._replaced = self._replaced, False
        for _ in range(missed):
            history.add(applied, y * np.nan, measured * np.nan)
            if not replaced:
                controller.step(self._between(y), y_ref, u_ref, applied=applied, d=history.d)
        history.add(applied, y, measured)
        if starting or replaced or history.disturbance_returned:
            try:
                controller.reset(*history.past(controller.t_ini))
            except DeePCError:  # such as the 1e30 by which some devices mean a broken sensor
                self.restart()
                return {}, [ABSURD]
        d = history.d
        if ahead:
            y_ref = _with_coming(y_ref, [ahead.get(name, ()) for name in mapping.outputs])
        if ahead and d is not None:  # against a stand-in, a forecast would look like a step
            good = zip(mapping.disturbances, np.isfinite(measured), strict=True)
            d = _with_coming(d, [ahead.get(name, ()) if usable else () for name, usable in good])
        ages = np.array([values.get(f"{name}.age", math.nan) for name in mapping.outputs])
        u = controller.step(y, y_ref, u_ref, applied, d, ages if (ages > 0).any() else None)
        if Status.HELD in controller.status or not np.isfinite(u).all():
            self.restart()
            return {}, [ABSURD]
        self._last, self._y = tick, y
        if status := controller.status & ~Status.UNMEASURED:  # the loop says which, and why
            remarks.append(str(status))
        return dict(zip(mapping.inputs, u.tolist(), strict=True)), remarks

    def _between(self, y: Array) -> Array:
        """Return the readings of a period that was missed. A rare output's must not look new."""
        return np.where(np.isin(self._mapping.outputs, self._mapping.rare), self._y, y * np.nan)

    def stand_ins(self, values: dict[str, float]) -> list[str]:
        """Say what the last step took for each disturbance that is NaN in its `values`."""
        return [
            f"no feedforward from {name} yet"
            if math.isnan(last)
            else f"using the last good {name}, {last:.5g}"
            for name, last in zip(self._mapping.disturbances, self._history.last_good, strict=True)
            if math.isnan(values[name])
        ]


def columns_of(values: Mapping[str, float], mapping: NodeMap) -> list[Array]:
    """Return y, the read-backs, d, y_ref and u_ref. A set-point that is not mapped is NaN."""
    references = (map(setpoint_of, names) for names in (mapping.outputs, mapping.inputs))
    groups = mapping.outputs, mapping.readbacks, mapping.disturbances, *references
    return [np.array([values.get(signal, math.nan) for signal in group]) for group in groups]


def _with_coming(now: Array, columns: list[Sequence[float]]) -> Array:
    """Return the row `now` above the coming ones. The controller takes NaN for no change."""
    rows = min(max(map(len, columns)), LONGEST_FORECAST)
    table = np.vstack([now, np.full((rows, len(now)), np.nan)])
    for column, coming in zip(table.T, columns, strict=True):
        column[1 : len(coming) + 1] = coming[:rows]
    return table
