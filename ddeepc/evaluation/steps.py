"""Single steps in closed loop on the model, for the report, and the margins that they show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddeepc.control.controller import Controller, unchecked
from ddeepc.evaluation.closed_loop import resting_disturbances
from ddeepc.evaluation.stress import DITHER, rest_points
from ddeepc.identification.model import Model
from ddeepc.phrases import rounded
from ddeepc.signals.log import Array, Log

GAINS = 1.0, 0.5, 1.5  # of the plant, over the model's
_LOAD, _TINY = 0.2, 2e-3  # of an input's logged range
_SETTLED, _LINES = 0.1, 2**15


class Step(NamedTuple):
    column: str
    """The output whose set-point steps, or the input that gets an unmeasured load."""
    size: float
    changes: Array
    """Of the outputs and then the commands, at each of the `GAINS`: (gains, rows, columns)."""
    wanted: Array
    """The change of each set-point."""
    settling: int | None
    """Rows until the errors stay within a tenth of their peak, at the model's gain."""


class Margins(NamedTuple):
    """Of one input's loop, with the others closed. Where nothing limits one, it is infinite."""

    gain: float
    """The factor by which the plant's gain may rise."""
    fall: float
    """The factor by which it may fall."""
    delay: float
    """The further rows of dead time that it bears."""


def single_steps(
    controller: Controller, model: Model, log: Log
) -> tuple[list[Step], dict[str, Margins]]:
    """Step each set-point, and a load on each input, from rest in the middle of the log."""
    (simulator,), spec = model.simulators(), controller.spec
    m, p, stepped = spec.m, spec.p, len(controller.tracked)
    # Prices and targets would move the plant meanwhile.
    quiet = unchecked(Controller(replace(spec, prices=np.zeros(0), input_targets=())))
    us, ys = (each[: 1 + stepped] for each in rest_points(quiet, simulator, log, p))
    room = np.subtract(controller.u_limits, us[0])
    sizes = np.minimum(_LOAD * simulator.u_scale.span, np.abs(room).max(axis=0) / 3)
    sizes = np.array([rounded(x, 1) for x in sizes]) * np.where(-room[0] >= room[1], 1, -1)
    tiny = _TINY * simulator.u_scale.span * np.sign(sizes)

    points = np.r_[np.repeat(np.r_[1 : 1 + stepped, [0] * m], len(GAINS)), [0] * (m + 1)]
    shown = len(points) - m - 1
    gains = np.r_[np.resize(GAINS, shown), [1] * (m + 1)][:, None]
    loads = np.zeros((len(points), m))
    loads[stepped * len(GAINS) : -1] = np.r_[np.diag(sizes).repeat(len(GAINS), 0), np.diag(tiny)]
    rows = int(np.clip(10 * spec.horizon + 16 * spec.intervals.max(), 400, 3000))
    x = simulator.rest_near(us[:1], ys[:1], (us[0], us[0]))[0].repeat(len(points), axis=0)
    copies, d = [quiet.copy() for _ in points], resting_disturbances(controller)
    for each in copies:
        each.reset(us[0], y := simulator.measure(x)[0], d)
    found = np.empty((rows, len(points), p + m))
    for k, row in enumerate(found):
        row[:, :p] = simulator.measure(x)
        fresh = row[:, :p] + DITHER * simulator.y_scale.span * np.cos(k) * (spec.intervals > 1)
        y = np.where(k % np.rint(spec.intervals) == 0, fresh, y)
        given = zip(copies, y, ys[points], us[points], strict=True)
        row[:, p:] = [each.step(read, y_ref, u_ref, d=d) for each, read, y_ref, u_ref in given]
        x = simulator.step(x, us[0] + gains * (row[:, p:] + loads - us[0]))
    changes = (found - found[:, -1:]).swapaxes(0, 1)

    steps, counted = [], spec.tracked if stepped else np.ones(p, bool)
    for k, name in enumerate((*controller.tracked, *spec.inputs)):
        own, wanted = changes[k * len(GAINS) :][: len(GAINS)], ys[points[k * len(GAINS)]] - ys[0]
        errors = np.abs((own[0, :, :p] - wanted) / simulator.y_scale.span)[:, counted].max(axis=1)
        late = int(np.flatnonzero(errors > _SETTLED * errors.max()).max(initial=-1)) + 1
        size = wanted[spec.outputs.index(name)] if k < stepped else sizes[k - stepped]
        steps.append(Step(name, float(size), own, wanted, late if late < 0.8 * rows else None))
    acting = (1 + changes[shown + i, :, p + i] / tiny[i] for i in range(m))
    margins = (margins_of(each, spec.intervals.max()) for each in acting)
    return steps, dict(zip(spec.inputs, margins, strict=True)) if stepped else {}


def margins_of(acting: Array, interval: float = 1) -> Margins:
    """Read them off the sensitivity's step response: what is left of a unit load in each row."""
    frequencies = 2 * np.pi * np.fft.rfftfreq(_LINES)
    # Slower ones would show where the run was cut off, and faster ones a rare output's aliases.
    kept = (frequencies > 1 / len(acting)) & (frequencies <= np.pi / interval)
    loop = 1 / np.fft.rfft(np.diff(acting, prepend=0), _LINES)[kept] - 1
    real = np.r_[np.diff(np.sign(loop.imag)) != 0, True] & (loop.real < 0)
    sizes = -loop.real[real]
    unit = np.r_[np.diff(np.abs(loop) > 1), False]
    delays = (np.angle(loop[unit]) + np.pi) / frequencies[kept][unit]
    rise, fall = 1 / sizes[(sizes < 1) & (sizes > 0.02)], sizes[(sizes > 1) & (sizes < 10)]
    return Margins(*(float(each.min(initial=np.inf)) for each in (rise, fall, delays)))
