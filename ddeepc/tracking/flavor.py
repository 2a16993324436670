"""A controller as an MLflow model: its own file and an MLmodel, with no pickle.

Each stored MLmodel names this module as its loader, so the module keeps its name.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mlflow import pyfunc
from mlflow.models import Model, ModelSignature
from mlflow.types import Schema, TensorSpec

from ddeepc import __version__
from ddeepc.control.controller import Controller, Status
from ddeepc.control.features import window_shapes
from ddeepc.control.storage import read_spec
from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array

FILE = "controller.ddeepc"
DESCRIPTION = "MLmodel"


class WindowPolicy:
    """What `mlflow.pyfunc.load_model` wraps. It keeps no history: each window stands alone."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def predict(self, model_input: Mapping[str, Array], params: Any = None) -> Array:
        """Return a command a window, shape (windows, inputs), as `reset` and one `step` give it.

        `model_input` holds these arrays, in the plant's units, with a first axis of windows.

        u_past, y_past : shapes (t_ini, inputs) and (t_ini, outputs), oldest row first
        y, y_ref : shape (outputs,), the measurement that follows those rows, and the set-point
        u_ref : shape (inputs,), the set-point's steady-state input, if the method needs it
        d_past, d : shapes (t_ini, disturbances) and (disturbances,), if it has measured ones
        """
        controller = self._controller.copy()  # a model server calls from several threads
        arrays = {name: model_input[name] for name in window_shapes(controller.spec)}
        counts = {name: len(array) for name, array in arrays.items()}
        if len(set(counts.values())) > 1:
            raise DeePCError(f"The arrays hold {counts} windows. Give each the same number.")
        commands = np.empty((counts["y"], len(controller.inputs)))
        for index in range(len(commands)):
            window = {name: array[index] for name, array in arrays.items()}
            try:
                controller.reset(window["u_past"], window["y_past"], window.get("d_past"))
                commands[index] = controller.step(
                    window["y"], window["y_ref"], window.get("u_ref"), d=window.get("d")
                )
            except DeePCError as error:
                raise DeePCError(f"In window {index}: {error}") from None
            # A caller of `step` can see its status. Here a held input would pass for a command.
            if Status.HELD in controller.status or not all(
                np.isfinite(v).all() for v in window.values()
            ):
                raise DeePCError(
                    f"Window {index} has a value that is not finite, or absurdly far from the "
                    "logged data. Mend it, or leave that window out."
                )
        return commands


def write_model(file: bytes, folder: Path, **identity: Any) -> None:
    """Write the model of a controller's file into `folder`.

    `identity` holds arguments of `mlflow.models.Model`, such as `run_id`. There is no list of
    requirements: a server would look for ddeepc on PyPI, where it is not.
    """
    (folder / FILE).write_bytes(file)
    controller = Controller(read_spec(folder / FILE))
    real = np.dtype(np.float64)
    signature = ModelSignature(
        Schema(
            [
                TensorSpec(real, (-1, *shape), name)
                for name, shape in window_shapes(controller.spec).items()
            ]
        ),
        Schema([TensorSpec(real, (-1, len(controller.inputs)))]),
    )
    model = Model(signature=signature, **identity)
    model.add_flavor(
        "ddeepc",
        ddeepc_version=__version__,
        data=FILE,
        method=controller.method,
        inputs=list(controller.inputs),
        outputs=list(controller.outputs),
        period=float(controller.period),
    )
    pyfunc.add_to_model(model, loader_module=__name__, data=FILE)
    model.save(str(folder / DESCRIPTION))


def _load_pyfunc(path: str) -> WindowPolicy:
    """MLflow calls this, by this name."""
    return WindowPolicy(Controller(read_spec(path)))
