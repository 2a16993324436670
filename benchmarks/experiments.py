"""Following the proposed test once: `python -m benchmarks.experiments [--first N] [--count N]`.

Of the random loops of loops.py, it takes those whose routine log gives a doubtful controller. The
test runs under the log's PI, with fresh loads, and with set-point changes unless it asks for none.
"""

import argparse
from dataclasses import replace

import numpy as np

import ddeepc
from benchmarks.loops import RANGE, Loop
from ddeepc.diagnosis import diagnose

LIMITS = {"u_limits": np.array([[-RANGE / 2], [RANGE / 2]])}
MARGIN = 1.25  # the output's limits, over its logged extreme


def followed(loop, log, model, on=None):
    """Return the proposal, the new log, and the share of the way to its limit that y went."""
    limit = MARGIN * np.abs(log.y).max()
    diagnosis = diagnose(log, model=model, y_limits=np.array([[-limit], [limit]]), **LIMITS)
    test = replace(diagnosis, on=on).experiment
    load, noise, wanted, _ = (np.resize(each, test.rows) for each in loop.causes(23))
    columns = test.columns(log.inputs)
    wanted = test.held.get("y1", wanted) + columns.get("y1.shift", 0 * wanted)
    new = loop.logged(load, noise, wanted, columns.get("u1.added", 0))
    return test, new, np.abs(new.y).max() / limit


def is_sound(loop, controller):
    run = loop.upsets()
    ours, own = loop.controlled(controller, *run)[1], loop.under(loop.pi, *run)[1]
    return np.abs(ours).mean() <= np.abs(own).mean() and loop.sensitivity_peak(controller) <= 3


def main(numbers, on):
    found = []
    for loop in map(Loop, numbers):
        model = ddeepc.identify(log := loop.log(tested=False))
        if ddeepc.fit(log, model=model, u_limits=(-1, 1)).verdict == "good":
            continue
        test, new, reach = followed(loop, log, model, on)
        controller = ddeepc.fit([log, new], u_limits=(-1, 1))
        cured = controller.verdict == "good" and is_sound(loop, controller)
        found.append((cured, reach > 1, bool(test.unprotected), test.rows))
        print(
            f"{loop.number} {loop.kind}: {test.moves}, {test.rows} rows, {reach:.2f} of the limit,",
            "good and sound" if cured else f"{controller.verdict}: {controller.reasons[0][:60]}",
            flush=True,
        )
    cured, passed, small, rows = np.transpose(found)
    print(
        f"Of {len(found)} doubtful loops, {cured.sum()} became good and sound, {passed.sum()} "
        f"passed a limit, and {small.sum()} started small. The median test has "
        f"{np.median(rows):.0f} rows."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--on", choices=["commands", "set-points"], default="commands")
    args = parser.parse_args()
    main(range(args.first, args.first + args.count), args.on)
