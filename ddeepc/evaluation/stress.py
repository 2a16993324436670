"""A controller in closed loop on its learned model, and on altered forms of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.control.controller import Controller
from ddeepc.control.sums import nearest_within
from ddeepc.diagnosis import Finding
from ddeepc.evaluation.closed_loop import Feedback, Run, resting_disturbances, run
from ddeepc.evaluation.scenario import Conditions, Scenario
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.simulator import Simulator
from ddeepc.phrases import period_of
from ddeepc.signals.log import Array, Log

_STEP = 0.2  # of an output's logged range
_SETTLED = 0.1  # of a step
_HORIZONS = 8  # for prices to find their rest
DITHER = 1e-7  # on a rare output's samples, since a repeated reading would count as none


@dataclass(frozen=True)
class Outcome:
    """One closed loop. Its figures are the worst step's, as shares of that step."""

    name: str
    run: Run
    settling: int | None
    """Samples until every output stays within a tenth of the step; None if one never does."""
    overshoot: float
    offset: float
    oscillates: bool
    """An output still swings at the end, and by too much or too lastingly to call it settled."""

    @property
    def behaviour(self) -> str:
        if self.oscillates:
            return "oscillates"
        if self.settling is not None:
            return "settles"
        return "runs away" if self.offset > 2 else "stays off target"


def stress(
    controller: Controller,
    simulator: Simulator,
    log: Log,
    dynamics: Dynamics | None,
    others: Sequence[Simulator] = (),
) -> tuple[list[Outcome], list[Outcome]]:
    """Step the set-points in closed loop, and return two lists of outcomes.

    The first is on the simulator as it is, with other gains, and with more delay. The second is on
    the `others`, which fit the log about as well.
    """
    settling, dead = (min(dynamics.settling, 150), dynamics.dead_time) if dynamics else (50, 0)
    u_refs, y_refs = rest_points(controller, simulator, log)
    travel = (np.ptp(u_refs, axis=0) / controller.rate_limits).max()
    intervals = controller.spec.intervals
    hold = int(min(max(80, 3 * settling + 6 * dead) + 4 * travel, 1000) + 8 * (intervals.max() - 1))
    delay = int(np.clip(round(max(0.04 * settling if settling < 150 else 0, 0.25 * dead)), 1, 10))
    limits, span = (controller.u_limits, controller.y_limits), simulator.y_scale.span
    untracked = tuple(i for i, name in enumerate(log.outputs) if name not in controller.tracked)

    # With no set-point to step, loads take the inputs' place.
    room = np.minimum(
        np.abs(np.subtract(controller.u_limits, u_refs[0])).min(axis=0), simulator.u_scale.span
    )
    loads = 0.0 if controller.tracked else _STEP * room * np.array([[0], [1], [-1]])

    def outcomes(fit: Simulator, forms: dict[str, tuple[float, int]]) -> list[Outcome]:
        x, u, _ = fit.rest_near(u_refs[:1], y_refs[:1], (u_refs[0], u_refs[0]))
        plant = _Altered(fit, u[0], *map(np.array, zip(*forms.values(), strict=True)))
        # One row of warm-up says that the plant rests. Over more, an unstable one would not.
        start = plant.resting(x[0])
        scenario = Scenario(
            start, y_refs, u_refs, *limits, span, hold, 1, untracked, intervals, early=0
        )
        loops = run(plant, Feedback(controller), scenario, Conditions(len(forms), input_bias=loads))
        return [_judge(name, loops.trial(k), scenario) for k, name in enumerate(forms)]

    forms = {"as learned": (1.0, 0), "gain halved": (0.5, 0), "gain 1.5 times": (1.5, 0)}
    altered = outcomes(
        simulator, forms | {f"{period_of(delay * log.period)} more delay": (1.0, delay)}
    )
    return altered, [outcomes(other, {"another fit": (1.0, 0)})[0] for other in others]


class Rest(NamedTuple):
    """The inputs and then the outputs at the start and at the end of a quiet run."""

    start: Array
    end: Array
    active_limits: dict[str, str]


def rest_of(controller: Controller, simulator: Simulator, log: Log) -> Rest:
    """Hold the set-points at the log's middle, and let prices and targets move what is spare."""
    u, y = (each[:1] for each in rest_points(controller, simulator, log))
    x, _, _ = simulator.rest_near(u, y, (u[0], u[0]))
    running, d = controller.copy(), resting_disturbances(controller)
    running.reset(u[0], y[0], d)
    wishes = controller.prices or np.isfinite(controller.input_targets).any()
    for k in range(
        _HORIZONS * max(controller.horizon, int(controller.spec.intervals.max())) if wishes else 1
    ):
        reading = simulator.measure(x)[0] + DITHER * simulator.y_scale.span * np.cos(k)
        x = simulator.step(x, (last := running.step(reading, y[0], d=d))[None])
    return Rest(np.r_[u[0], y[0]], np.r_[last, simulator.measure(x)[0]], running.active_limits)


def restlessness(controller: Controller, simulator: Simulator, noise: float, nominal: Run) -> Array:
    """Return each input's RMS change per step at rest, under this scaled sensor noise."""
    x, u, y = simulator.rest_near(nominal.u_ref[:1], nominal.y_ref[:1])
    limits, span = (controller.u_limits, controller.y_limits), simulator.y_scale.span
    scenario = Scenario(x[0], y, u, *limits, span, 300, 1, (), controller.spec.intervals)
    loop = run(simulator, Feedback(controller), scenario, Conditions(sensor_noise=noise))
    return np.sqrt(np.mean(np.diff(loop.u[0], axis=0) ** 2, axis=0))


def calmer(controller: Controller) -> str:
    """Return the flag that halves the moves under noise, and takes an Ms of 2 to about 1.6."""
    return f"--calm {4 * controller.origin['settings'].get('calm', 1):g}"


def findings_of(
    outcomes: list[Outcome], others: list[Outcome], controller: Controller
) -> Iterator[Finding]:
    nominal, *altered = outcomes
    rollout = controller.method == "deep_rollout"
    if nominal.behaviour != "settles":
        remedy = "Fit it again from a longer log, with larger steps"
        yield Finding(
            "does_not_settle",
            "doubtful",
            f"Even on the model of the log the loop {nominal.behaviour}. Do not put this "
            f"controller on the plant. {remedy if rollout else 'Try deep_rollout'}.",
        )
        return
    if failed := [each for each in others if each.behaviour in ("oscillates", "runs away")]:
        yield Finding(
            "undetermined",
            "doubtful",
            f"On {len(failed)} of {len(others)} other models that fit the log as well, the loop "
            f"{failed[0].behaviour}. Log for longer, with larger moves of each input.",
        )
    remedy = f"fit again with {calmer(controller)}" if rollout else "try deep_rollout"
    for outcome in altered:
        if outcome.behaviour in ("oscillates", "runs away"):
            yield Finding(
                "fragile",
                "note",
                f"With {outcome.name} the loop {outcome.behaviour}. If the plant may differ "
                f"that much from its log, {remedy}.",
            )
        elif outcome.behaviour != "settles":
            yield Finding(
                "offset",
                "note",
                f"With {outcome.name} the loop is stable, but ends {outcome.offset:.0%} of a step "
                "off target.",
            )
        elif outcome.overshoot > 0.6:
            yield Finding(
                "overshoot",
                "note",
                f"With {outcome.name} the loop settles, but overshoots by {outcome.overshoot:.0%}.",
            )


@dataclass(frozen=True)
class _Altered:
    """The simulator behind actuators with another gain and delay in each trial."""

    simulator: Simulator
    centre: Array
    gains: Array
    delays: NDArray[np.intp]

    inputs = property(lambda self: self.simulator.inputs)
    outputs = property(lambda self: self.simulator.outputs)
    period = property(lambda self: self.simulator.period)

    def resting(self, x: Array) -> Array:
        """Return the simulator's state, followed by the inputs that wait, the latest first."""
        return np.r_[x, np.tile(self.centre, self.delays.max())]

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        size, m = len(self.simulator.weights.outer.T), len(self.centre)
        queue = np.concatenate([u, x[:, size:]], axis=1)
        late = queue.reshape(len(x), -1, m)[range(len(x)), self.delays]
        state = self.simulator.step(
            x[:, :size], self.centre + self.gains[:, None] * (late - self.centre)
        )
        return np.concatenate([state, queue[:, :-m]], axis=1)

    def measure(self, x: Array) -> Array:
        return self.simulator.measure(x)


def rest_points(
    controller: Controller, simulator: Simulator, log: Log, most: int = 3
) -> tuple[Array, Array]:
    """Return rest points within the limits: the log's middle, `most` outputs up, all down."""
    limits, spans = (
        (controller.u_limits, controller.y_limits),
        (simulator.u_scale.span, simulator.y_scale.span),
    )
    margins = (
        np.minimum(0.05 * span, (high - low) / 4)
        for (low, high), span in zip(limits, spans, strict=True)
    )
    inner = [
        (low + margin, high - margin) for (low, high), margin in zip(limits, margins, strict=True)
    ]
    _, u, y = simulator.rest_near(log.u.mean(axis=0)[None], log.y.mean(axis=0)[None], *inner)
    sums, u_ends = controller.spec.limits.sums, controller.u_limits
    if len(sums):  # likewise
        margin = np.minimum(0.2 * np.abs(sums[:, :-2]) @ spans[0], np.ptp(sums[:, -2:], axis=1) / 3)
        within = replace(
            controller.spec.limits,
            sums=sums + np.pad(np.c_[margin, -margin], [(0, 0), (u.size, 0)]),
        )
        within = replace(within, u_low=inner[0][0], u_high=inner[0][1])
        for each in controller.spec.limits, within:
            found = nearest_within(each, u[0], spans[0])
            u = u if found is None else found[None]
        _, u, y = simulator.rest_near(u, y, (u[0], u[0]))
        reach = np.abs(sums[:, -2:] - sums[:, :-2] @ u.T).min(axis=1) / (
            np.abs(sums[:, :-2]) @ spans[0]
        )
        free = np.where(sums[:, :-2] != 0, reach[:, None], np.inf).min(axis=0) * spans[0]
        u_ends = np.maximum(u_ends[0], u[0] - free), np.minimum(u_ends[1], u[0] + free)
    if not controller.tracked:
        return u.repeat(3, axis=0), y.repeat(3, axis=0)
    tracked = np.isin(log.outputs, controller.tracked)
    steps = _STEP * spans[1] * np.array([*np.eye(len(tracked))[tracked][:most], -1.0 * tracked])
    # Half the gain needs twice the move, and that must still fit within the limits.
    room = u + 0.45 * (np.array(u_ends) - u), y + 0.9 * (np.array(limits[1]) - y)
    _, us, ys = simulator.rest_near(u.repeat(len(steps), axis=0), y + steps, *room)
    return np.vstack([u, us]), np.vstack([y, ys])


def _judge(name: str, loop: Run, scenario: Scenario) -> Outcome:
    steps = scenario.errors(scenario.y_refs[1:], scenario.y_refs[:-1])
    # Tied outputs make some steps tiny; those are judged by their distance from the start.
    least = _STEP if len(scenario.untracked) == len(scenario.y_span) else 0.02
    sizes = np.abs([steps, steps.cumsum(axis=0)]).max(axis=(0, 2)).clip(least)[:, None, None]
    errors = scenario.errors(loop.y[0], loop.y_ref).reshape(-1, scenario.hold, steps.shape[1])
    errors = errors[1:] / sizes
    late = errors[:, -scenario.hold // 4 :]
    away = int(np.flatnonzero((np.abs(errors) > _SETTLED).any(axis=(0, 2))).max(initial=-1)) + 1
    stepped = np.sign(steps) * (np.abs(steps) > 0.5 * sizes[:, 0])
    # A ripple is no worse for following a tiny step.
    usual = errors * np.minimum(sizes / _STEP, 1)
    settled, swing = away <= 0.85 * scenario.hold, _swing(usual[:, -scenario.hold // 4 :])
    lasting = swing > 0.7 * _swing(usual[:, -scenario.hold // 2 : -scenario.hold // 4])
    return Outcome(
        name,
        loop,
        away if settled else None,
        float(max(0.0, (errors * stepped[:, None]).max())),
        float(np.abs(late.mean(axis=1)).max()),
        swing > _SETTLED / 2 and (lasting or not settled),
    )


def _swing(errors: Array) -> float:
    """Return the largest movement to and fro; a creep in one direction is none."""
    back = np.abs(np.diff(errors, axis=1)).sum(axis=1) - np.abs(errors[:, -1] - errors[:, 0])
    return float(np.minimum(back, np.ptp(errors, axis=1)).max())
