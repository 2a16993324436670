"""How true `compare` is: `python -m benchmarks.replay {loops,promotion,eastman} FIRST COUNT`.

Each forecast is set against the same controller on the true plant, under the same disturbances.
"""

import copy
import sys
from dataclasses import replace

import numpy as np

import ddeepc
from benchmarks.loops import Loop
from ddeepc.control.storage import to_bytes
from ddeepc.study.shared.controllers import validate
from ddeepc.study.shared.description import Control, Range
from ddeepc.study.shared.experiment import on_model
from ddeepc.study.shared.params import Validation
from ddeepc.study.shared.scenarios import validation_scenario
from ddeepc.study.sweep.markdown import markdown_table


def true_error(loop, controller, load, noise, wanted):
    return np.abs(loop.controlled(controller, load, noise, wanted)[1] + noise - wanted).mean()


def loops(numbers):
    cases = {"the same log": (21, 1), "another log": (24, 1), "a log at one set-point": (25, 0)}
    found = []
    for loop in map(Loop, numbers):
        controller = ddeepc.fit(loop.log(tested=False), u_limits=(-1, 1))
        for seed, stepped in cases.values():
            load, noise, wanted, _ = loop.causes(seed)
            log = loop.logged(load, noise, wanted := stepped * wanted)
            said = ddeepc.compare(controller, log, wanted[:, None])
            true = true_error(loop, controller, load, noise, wanted)
            true /= np.abs(log.y[:, 0] - wanted).mean()
            wrong = said.verdicts["y1"] == "better" and true > 1
            found.append(
                [abs(said.ratio[0] / true - 1) < 0.2, said.low[0] <= true <= said.high[0], wrong]
            )
    shares = np.reshape(found, (len(numbers), len(cases), -1)).mean(axis=0)
    rows = ([name, *(f"{x:.0%}" for x in own)] for name, own in zip(cases, shares, strict=True))
    print(markdown_table(["log", "within 20 %", "in the interval", 'wrongly "better"'], rows))


def promotion(numbers):
    """The plant's gain changes, and a challenger is fitted to the champion's record of that."""
    control = Control(methods=["deep_rollout"], u_limits=Range(low=-1, high=1))
    found = []
    for loop in map(Loop, numbers):
        champion, rng = (
            ddeepc.fit(loop.log(tested=True), u_limits=(-1, 1)),
            np.random.default_rng(loop.number),
        )
        (changed := copy.copy(loop)).above = loop.above * rng.choice([0.5, 0.7, 1.4, 1.8])
        load, noise, wanted, _ = (each[:1000] for each in loop.causes(26))
        u, y = changed.controlled(champion, load, noise, wanted)
        model = ddeepc.identify(log := ddeepc.Log(u, y + noise))
        scales = {
            key: (x.low, x.low + x.span)
            for key, x in (("u_scale", champion.spec.u_scale), ("y_scale", champion.spec.y_scale))
        }
        challenger = ddeepc.fit(log, model=model, u_limits=(-1, 1), **scales)
        data = replace(on_model("loop", log, model), t_ini=10)
        scenario = validation_scenario(data, control, Validation(setpoints=6, hold=100, seed=0))
        pair, later = (challenger, champion), loop.causes(27)[:3]
        validated = np.divide(*(validate(to_bytes(x.spec), data, scenario)["error"] for x in pair))
        replayed = ddeepc.compare(challenger, log, wanted[:, None], other=champion).ratio[0]
        found.append(
            [np.divide(*(true_error(changed, x, *later) for x in pair)), validated, replayed]
        )
    true, *judges = np.log(found).T
    for name, said in zip(("validation", "replay"), judges, strict=True):
        wrong = said * true < 0
        print(
            f"By {name}, {wrong.sum()} of {len(true)} are wrong, and "
            f"{(wrong & (np.abs(true) > 0.1)).sum()} by over 10 %. "
            f"The mean loss is {np.expm1(np.abs(true) @ wrong / len(true)):.1%}."
        )


def eastman(seeds):
    from benchmarks import eastman as e

    wanted = np.r_[[*e.SET_POINTS.values()], np.full(3, np.nan)]

    def run(seed, controller=None):
        plant, scheme, u, y = e.Eastman(2 * seed + 2), e.Ricker(), [], []
        if controller:
            controller.reset(e.USUAL, plant.outputs())
        for row in range(1000):
            y.append(plant.outputs())
            if controller:
                due = row % round(controller.period / 3600 / e.ROW) == 0
                u.append(controller.step(y[-1], wanted) if due else u[-1])
                plant.hold(u[-1], 8)
            else:
                u.append(scheme.control(plant, wanted[:4], 8))
        return np.array(u), np.array(y)

    for seed in seeds:
        controller, (u, y) = e.fit(e.step_test(seed)), run(seed)
        said = ddeepc.compare(controller, ddeepc.Log(u, y, 3600 * e.ROW), wanted)
        true = np.divide(
            *(np.abs(x - wanted)[:, :4].mean(axis=0) for x in (run(seed, controller)[1], y))
        )
        print(f"Seed {seed}: the true ratios are {true.round(2)}. {said}", flush=True)


if __name__ == "__main__":
    first, count = map(int, sys.argv[2:])
    {"loops": loops, "promotion": promotion, "eastman": eastman}[sys.argv[1]](
        range(first, first + count)
    )
