"""Stepping a controller on samples that may have gaps between them."""

import numpy as np

from ddeepc.control.controller import Controller, Status
from ddeepc.deploy.opcua.mapping import NodeMap
from ddeepc.errors import DeePCError

LONGEST_GAP = 2  # samples that the controller's history may miss and still be used
ABSURD = "a value is absurdly far from the controller's data"


class Stepper:
    """Feeds `controller` the signals that `mapping` names, with one row of history a period."""

    def __init__(self, controller: Controller, mapping: NodeMap) -> None:
        self._controller, self._mapping = controller, mapping
        self._last: int | None = None

    def restart(self) -> None:
        """Drop the history, so that the next step is a bumpless start."""
        self._last = None

    def step(self, tick: int, values: dict[str, float]) -> tuple[dict[str, float], list[str]]:
        """Step the controller once.

        Parameters
        ----------
        tick : periods since the loop started
        values : finite measurements, read-backs and set-points by signal, in the plant's units

        Returns
        -------
        command : by input, in the plant's units; empty if the controller held
        remarks : on the step, in plain words
        """
        controller, mapping = self._controller, self._mapping
        y, applied, references = (
            np.array([values[signal] for signal in signals])
            for signals in (mapping.outputs, mapping.readbacks, mapping.setpoints)
        )
        y_ref = references[: len(y)]
        u_ref = references[len(y) :] if controller.needs_u_ref else None
        remarks = []
        if self._last is None or tick - self._last - 1 > LONGEST_GAP:
            try:
                controller.reset(applied, y)
            except DeePCError:  # such as the 1e30 by which some devices mean a broken sensor
                return {}, [ABSURD]
            remarks.append("bumpless start")
        else:
            for _ in range(tick - self._last - 1):
                controller.step(np.full_like(y, np.nan), y_ref, u_ref, applied=applied)
        u = controller.step(y, y_ref, u_ref, applied=applied)
        if Status.HELD in controller.status or not np.isfinite(u).all():
            self.restart()
            return {}, [ABSURD]
        self._last = tick
        if controller.status:
            remarks.append(str(controller.status))
        return dict(zip(mapping.inputs, u.tolist(), strict=True)), remarks
