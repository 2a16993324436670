"""The time stage's tasks. They run in the flow's own process, one after another."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

import ddeepc
from ddeepc.errors import DeePCError
from ddeepc.evaluation.timing import Recording, median_call, replay, summarize, time_cvxpy
from ddeepc.signals.hankel import require_excitation
from ddeepc.study.experiment import Experiment, excite
from ddeepc.study.rows import Row
from ddeepc.study.training import thaw

# The sweep wants no tail figures, and cvxpy is slow at its far end.
_SWEEP_TRIALS, _SWEEP_CVXPY_STEPS = 10, 5


def recording_of(arrays: dict[str, Any], row: Row) -> Recording:
    return Recording(*(arrays[f"{part.name}/{row.name}"] for part in fields(Recording)))


def time_row(row: Row, recording: Recording, cvxpy_steps: int) -> dict[str, float]:
    """Time every step of the row's trials, cvxpy on a sample, and the bare network."""
    controller = thaw(row.file).copy(constrained=row.constrained)
    microseconds, projected = replay(controller, recording)
    figures = summarize(microseconds, projected)
    if controller.method.startswith("deepc"):
        return figures | time_cvxpy(controller, recording, np.ones_like(projected), cvxpy_steps)
    from ddeepc.training.networks import bare_forward

    figures["pytorch_us"] = median_call(bare_forward(controller))
    return figures | time_cvxpy(controller, recording, projected, cvxpy_steps)


def time_hankel_size(
    row: Row, experiment: Experiment, recording: Recording, samples: int, cvxpy_steps: int
) -> dict[str, float]:
    """Time the row's DeePC, rebuilt on a Hankel log of another length; nothing if too short."""
    like = thaw(row.file)
    seed, u, y = like.origin["seed"], like.spec.u_scale, like.spec.y_scale
    log = excite(experiment.plant, experiment.x0, experiment.u_scale, samples, 1, seed)
    try:
        require_excitation(log, like.t_ini + like.horizon)
    except DeePCError:
        return {}
    controller = ddeepc.fit(
        log,
        like.method,
        hankel_log=log,
        t_ini=like.t_ini,
        horizon=like.horizon,
        u_limits=like.u_limits,
        y_limits=like.y_limits,
        rate_limits=like.rate_limits,
        u_scale=(u.low, u.low + u.span),
        y_scale=(y.low, y.low + y.span),
        **like.origin["settings"],
    )
    recording = replace(recording, u=recording.u[:_SWEEP_TRIALS], y=recording.y[:_SWEEP_TRIALS])
    microseconds, projected = replay(controller, recording)
    most = min(cvxpy_steps, _SWEEP_CVXPY_STEPS)
    slow = time_cvxpy(controller, recording, np.ones_like(projected), most)
    figures = summarize(microseconds, projected)
    return {key: figures[key] for key in ("mean_us", "median_us")} | slow
