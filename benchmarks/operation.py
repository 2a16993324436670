"""Ranges, preview, drift and retraining, on simulated plants: `python -m benchmarks.operation`."""

import sys

import numpy as np

import ddeepc
from ddeepc.plants import simulate
from ddeepc.signals.excitation import random_steps
from tests import fractionator, heater, loads
from tests.collection import Network, path
from tests.live.offline import SETTLING, Offline, experiment, tracking_error


def ranges(seed: int) -> None:
    controller = ddeepc.fit(fractionator.log(seed), **fractionator.PROBLEM)
    column, load = fractionator.Column(seed + 1), (0.5, 0.5)
    controller.reset([0, 0, 0], [0, 0, 0], [0, 0])
    column.run(controller, 150)
    u, y = column.run(controller, 250, load)
    print(
        f"Fractionator, {controller.verdict}: end points off by {np.abs(y[-100:, :2]).mean():.4f}, "
        f"lowest temperature {y[:, 2].min():.4f}, duty {u[-100:, 2].mean():.3f}"
    )


def preview(seed: int) -> None:
    plant, rng = Network([[path(1.0, 10, delay=8)]]), np.random.default_rng(seed)
    u = random_steps(-np.ones(1), np.ones(1), 2000, 15, rng)
    log = ddeepc.Log(u, simulate(plant, plant.x0, u) + rng.normal(0, 0.003, u.shape))
    controller, wanted = ddeepc.fit(log, u_limits=(-1, 1)), 0.5 * (np.arange(200) >= 40)[:, None]
    errors = []
    for rows in 1, 60:
        x, ys = np.array([plant.x0]), []
        controller.reset(0, 0)
        for k in range(120):
            ys.append(plant.measure(x)[0])
            measured = ys[-1] + rng.normal(0, 0.003)
            x = plant.step(x, controller.step(measured, wanted[k : k + rows])[None])
        errors.append(np.abs(ys - wanted[:120]).mean())
    print(f"Dead time of 8 samples: error with preview over without, {errors[1] / errors[0]:.2f}")


def feedforward() -> None:
    log, errors = loads.log(), []
    blind = ddeepc.fit(ddeepc.Log(log.u, log.y), u_limits=(-1, 1), network=False)
    for controller, before, after in (loads.controller(), 0, 0.5), (blind, None, None):
        x, ys = loads.PLANT.x0[None], []
        controller.reset(0, 0, before)
        for _ in range(100):
            ys.append(loads.PLANT.measure(x)[0])
            x = loads.PLANT.step(x, np.array([[*controller.step(ys[-1], 0, d=after), 0.5]]))
        errors.append([np.abs(ys).max(), np.abs(ys).mean()])
    print("Room: peak and mean error with the weather over without,", np.divide(*errors).round(2))


def drift(controller: ddeepc.Controller, seed: int) -> None:
    for power in 0.5, 2.0:
        waits = []
        for each in range(20):
            loop = Offline(controller, 100 * seed + each)
            loop.work(200, loads=5)
            loop.plant.power = power
            loop.work(20 * SETTLING, loads=5)
            flagged = (k for k, s in enumerate(loop.samples[200:]) if "drift" in s.status)
            waits.append(next(flagged, np.inf) / SETTLING)
        print(f"Gain times {power:g}: settling times until flagged,", *np.sort(waits).round(1))
    loop = Offline(controller, seed)
    loop.work(100_000, loads=10)
    print(f"Unchanged: {sum('drift' in s.status for s in loop.samples)} of 100,000 flagged")


def retraining(controller: ddeepc.Controller, seed: int) -> None:
    """Refit to 1,000 probed rows at one set-point, with the old scales, as the watch does."""
    spec, names = controller.spec, {"inputs": controller.inputs, "outputs": controller.outputs}
    scales = {
        k: (s.low, s.low + s.span)
        for k, s in (("u_scale", spec.u_scale), ("y_scale", spec.y_scale))
    }
    loop = Offline(controller, seed, probe_size=0.03)
    loop.plant.power = 0.5
    u, _ = loop.run(1200)
    y = [[sample.values[name] for name in controller.outputs] for sample in loop.samples]
    logs = ddeepc.Log(u[200:], y[200:], spec.period, **names), experiment(0.5)
    new, fresh = (
        ddeepc.fit(log, u_limits=(0, 100), **kept)
        for log, kept in zip(logs, (scales, {}), strict=True)
    )
    errors = (f"{tracking_error(each, 0.5):.3f}" for each in (controller, new, fresh))
    print("Worn heater, error in K of the old, the refitted and a fresh controller:", *errors)


if __name__ == "__main__":
    chosen = int(sys.argv[1]) if sys.argv[1:] else 0
    ranges(chosen)
    preview(chosen)
    feedforward()
    heater = ddeepc.fit(heater.log(), u_limits=(0, 100))
    drift(heater, chosen)
    retraining(heater, chosen)
