"""Stepping a controller on samples that may have gaps between them."""

import math

import numpy as np

from ddeepc.control.controller import Controller, Status
from ddeepc.deploy.opcua.disturbances import History
from ddeepc.deploy.opcua.mapping import NodeMap
from ddeepc.errors import DeePCError

LONGEST_GAP = 2  # samples that the controller's history may miss and still be used
ABSURD = "a value is absurdly far from the controller's data"


class Stepper:
    """Feeds `controller` the signals that `mapping` names, with one row of history a period."""

    def __init__(self, controller: Controller, mapping: NodeMap) -> None:
        self._controller, self._mapping = controller, mapping
        self._last: int | None = None
        self._history = History(controller.spec)

    def restart(self) -> None:
        """Drop the history, so that the next step is a bumpless start."""
        self._last = None

    def step(self, tick: int, values: dict[str, float]) -> tuple[dict[str, float], list[str]]:
        """Step the controller once.

        Parameters
        ----------
        tick : periods since the loop started
        values : finite measurements, read-backs and set-points by signal, in the plant's units,
            and the measured disturbances, which may be NaN

        Returns
        -------
        command : by input, in the plant's units; empty if the controller held
        remarks : on the step, in plain words
        """
        controller, mapping = self._controller, self._mapping
        groups = mapping.outputs, mapping.readbacks, mapping.setpoints, mapping.disturbances
        y, applied, references, measured = (
            np.array([values[signal] for signal in signals]) for signals in groups
        )
        y_ref = references[: len(y)]
        u_ref = references[len(y) :] if controller.needs_u_ref else None
        history, remarks = self._history, []
        missed = 0 if self._last is None else tick - self._last - 1
        if starting := self._last is None or missed > LONGEST_GAP:
            history.clear()
            missed = 0
            remarks.append("bumpless start")
        for _ in range(missed):
            history.add(applied, y * np.nan, measured * np.nan)
            controller.step(y * np.nan, y_ref, u_ref, applied=applied, d=history.d)
        history.add(applied, y, measured)
        if starting or history.disturbance_returned:
            try:
                controller.reset(*history.past())
            except DeePCError:  # such as the 1e30 by which some devices mean a broken sensor
                self.restart()
                return {}, [ABSURD]
        u = controller.step(y, y_ref, u_ref, applied=applied, d=history.d)
        if Status.HELD in controller.status or not np.isfinite(u).all():
            self.restart()
            return {}, [ABSURD]
        self._last = tick
        if controller.status:
            remarks.append(str(controller.status))
        return dict(zip(mapping.inputs, u.tolist(), strict=True)), remarks

    def stand_ins(self, values: dict[str, float]) -> list[str]:
        """Say what the last step took for each disturbance that is NaN in its `values`."""
        return [
            f"no feedforward from {name} yet"
            if math.isnan(last)
            else f"using the last good {name}, {last:.5g}"
            for name, last in zip(self._mapping.disturbances, self._history.last_good, strict=True)
            if math.isnan(values[name])
        ]
