"""Our step beside DAQP and OSQP, each warm on the same condensed QP, and DAQP again from C.

    python -m benchmarks.solvers DAQP_SOURCES       after `dvc repro train@reactor_separator`

The peers get their best case. The features are handed to them, so they keep no history, and scale
and check nothing. One matrix product gives their bounds, and their problem has no output limits.
"""

import ctypes
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter_ns, sleep

import daqp
import numpy as np
import osqp
import scipy.sparse

import ddeepc
from benchmarks import eastman
from benchmarks.native import FLAGS, replayer_in_c
from benchmarks.steps import StepBenchmark, one_core, table
from ddeepc import Status
from ddeepc.control.spec import Kind
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.timing import Recording, record, replay

REPEATS = 15  # each step's time is its median over these, which leaves out the machine's pauses


class Problem:
    """Minimise w'Hw / 2 with lower <= z @ table + rows @ w <= upper; z is new at each step.

    The first `size` rows are the planned inputs, so w is what the limits change in them.
    """

    def __init__(self, controller, recording):
        program, spec, state = controller._program, controller.spec, controller._state
        self.m, self.size = m, size = spec.m, program.sizes["knots"] * spec.m
        self.hessian = np.linalg.inv(program.tables["gram"][:size, :size])
        self.hessian = (self.hessian + self.hessian.T) / 2 / self.hessian.diagonal().mean()
        if spec.kind is Kind.LINEAR:
            plan = np.vstack([program.tables["linear"][:, :size], np.zeros((m, size))])
        else:
            plan = np.vstack([program.reduction.condensed.gain, np.tile(np.eye(m), size // m)])
        rated = bool(np.isfinite(spec.limits.rate).any())
        self.moves = (np.eye(size) - np.eye(size, k=-m))[: size * rated]
        changes = plan @ self.moves.T
        changes[-m:, :m] -= np.eye(m)[:, : m * rated]
        self.table = np.ascontiguousarray(np.hstack([plan, changes]))
        z, commands, n, r = [], [], recording.warmup, recording
        controller.reset(r.u[0, :n], r.y[0, :n])
        for row in zip(r.y[0, n:], r.y_ref, r.u_ref, r.u[0, n - 1 : -1], strict=True):
            commands.append(spec.u_scale.apply(controller.step(*row)))
            z.append(np.r_[state["x"][: len(plan) - m], spec.u_scale.apply(row[3])])
        kept = np.r_[:size, len(state["lower"]) - len(self.moves) : len(state["lower"])]
        self.z, self.commands = np.array(z), np.array(commands)
        self.lower, self.upper = state["lower"][kept], state["upper"][kept]

    def daqp(self):
        model, table_, lower, upper, m = daqp.Model(), self.table, self.lower, self.upper, self.m
        model.setup(self.hessian, None, self.moves, upper.copy(), lower.copy())

        def step(z):
            free = z @ table_
            model.update(bupper=upper - free, blower=lower - free)
            return free[:m] + model.solve()[0][:m]

        return step

    def osqp(self):
        size, m, model = self.size, self.m, osqp.OSQP()
        rows = scipy.sparse.csc_matrix(np.vstack([np.eye(size), self.moves]))
        settings = {"verbose": False, "eps_abs": 1e-6, "eps_rel": 1e-6, "check_termination": 5}
        model.setup(
            scipy.sparse.csc_matrix(self.hessian),
            np.zeros(size),
            rows,
            self.lower,
            self.upper,
            **settings,
        )
        # It solves for the plan itself, which changes least from one warm start to the next.
        plan = self.table[:, :size]
        both = np.hstack([-plan @ self.hessian, self.table - plan @ rows.T])

        def step(z):
            terms = z @ both
            model.update(q=terms[:size], l=self.lower - terms[size:], u=self.upper - terms[size:])
            return model.solve(raise_error=False).x[:m]

        return step

    def timed(self, solver):
        """Return each step's microseconds, and its command."""
        times, commands, step = np.empty(len(self.z)), np.empty_like(self.commands), solver()
        for k, z in enumerate(self.z):
            start = perf_counter_ns()
            command = step(z)
            times[k], commands[k] = (perf_counter_ns() - start) / 1e3, command
        return times, commands

    def timed_in_c(self, library, real):
        given = self.hessian, self.moves, self.table, self.lower, self.upper, self.z
        sizes = self.size, *self.table.shape, len(self.z), self.m
        out, arrays = (
            np.zeros((len(self.z), 1 + self.m)),
            [np.array(x, real, order="C") for x in given],
        )
        library.replay(*sizes, *(a.ctypes for a in arrays), out.ctypes)
        return out[:, 0], out[:, 1:]


def daqp_libraries(sources, folder):
    """Return DAQP in double and in single precision, built with its own flags and ours."""
    files = [*Path(sources, "src").glob("*.c"), Path(__file__).with_name("daqp_replay.c")]
    words = ["cc", *FLAGS, "-fassociative-math", "-fno-signed-zeros", "-w", "-shared", "-fPIC"]
    words += ["-fno-semantic-interposition", f"-I{sources}/include", *files, "-lm", "-o"]
    found = {}
    for real, flags in (np.float64, []), (np.float32, ["-DDAQP_SINGLE_PRECISION"]):
        subprocess.run([*words, path := folder / f"daqp_{real.__name__}.so", *flags], check=True)
        found[real] = ctypes.CDLL(path)
    return found


def plain(spec):
    """Return the controller of the peers' problem: no network or output limits."""
    free = np.full(spec.p, np.inf)
    limits = replace(spec.limits, y_low=-free, y_high=free)
    return ddeepc.Controller(replace(spec, limits=limits, layers=()))


def on_the_reactor(bench, controller):
    scenario = replace(bench.scenario, u_limits=controller.u_limits)
    loop = run(bench.experiment.plant, Feedback(plain(controller.spec)), scenario)
    return controller, record(loop, scenario)


def on_eastman():
    """Return a controller for Tennessee Eastman, and its steps while the feed varies."""
    controller, plant = eastman.fit(eastman.step_test(10)), eastman.Eastman(22)
    u, y, driver = [eastman.USUAL], [plant.outputs()], controller.copy()
    wanted = np.r_[[*eastman.SET_POINTS.values()], y[0][4:]]
    driver.reset(u, y)
    for _ in range(eastman.SCORED_ROWS):
        plant.hold(u[-1], upset=8)
        y.append(plant.outputs())
        u.append(driver.step(y[-1], wanted))
    assert not plant.tripped
    refs = (np.tile(row, (eastman.SCORED_ROWS, 1)) for row in (wanted, eastman.USUAL))
    return controller, Recording(np.array([u]), np.array([y]), *refs)


def compare(bench, libraries, title, controller, recording):
    spec = controller.spec
    problem, active = Problem(plain(spec), recording), replay(plain(spec), recording)[1][0]

    def ours(each):
        return lambda: (replay(each, recording)[0][0], None)

    def ours_in_c(each, same):
        replayed = replayer_in_c(each, recording, bench.folder)
        return lambda: ((out := replayed())[:, 1], spec.u_scale.apply(out[:, 3:]) if same else None)

    solvers = {"ours, as fitted": ours(controller), "ours, the peers' problem": ours(plain(spec))}
    solvers["DAQP"] = partial(problem.timed, problem.daqp)
    if spec.forecast:
        (adjustable := controller.copy()).set_limits()
        solvers["ours, ready for an operator's changes"] = ours(adjustable)
        solvers["C: ours, as fitted"] = ours_in_c(spec, False)
        solvers["C: ours, the peers' problem"] = ours_in_c(plain(spec).spec, True)
    for real, library in libraries.items():
        solvers[f"C: DAQP, {real.__name__}"] = partial(problem.timed_in_c, library, real)
    # They take turns, since the machine's speed changes from one second to the next.
    turns = [{name: solver() for name, solver in solvers.items()} for _ in range(REPEATS)]
    turns[0]["OSQP"], rows = problem.timed(problem.osqp), []
    for name, (_, commands) in turns[0].items():
        times = np.median([turn[name][0] for turn in turns if name in turn], axis=0)
        gap = "" if commands is None else f"{np.abs(commands - problem.commands).max():.0e}"
        limited = np.median(times[active]) if active.any() else np.nan
        rows.append([name, np.median(times), limited, times.max(), gap])
    title += f": {problem.size} unknowns, limits active in {active.mean():.0%} of the steps"
    table(title, ["solver", "median µs", "with active limits", "worst", "largest difference"], rows)
    return problem


def after_idleness(bench, problem):
    controller, r, peer = bench.ours["deep_rollout"], bench.recording, problem.daqp()
    controller.reset(r.u[0, : r.warmup], r.y[0, : r.warmup])
    times = np.empty((60, 2))
    for k, row in enumerate(times):
        ours = controller.step, (r.y[0, r.warmup + k], r.y_ref[k])
        for i, (step, arguments) in enumerate([ours, (peer, (problem.z[k],))]):
            sleep(0.1)
            start = perf_counter_ns()
            step(*arguments)
            row[i] = (perf_counter_ns() - start) / 1e3
    assert Status.HELD not in controller.status
    table("After 0.1 s of idleness", ["ours, median µs", "DAQP"], [np.median(times, axis=0)])


def main(sources):
    one_core()
    with tempfile.TemporaryDirectory() as folder:
        bench = StepBenchmark(Path(folder))
        libraries, scale = daqp_libraries(sources, bench.folder), bench.experiment.u_scale
        usual = on_the_reactor(bench, bench.ours["deep_rollout"])
        after_idleness(bench, compare(bench, libraries, "deep_rollout", *usual))
        compare(bench, libraries, "deep_rollout on Tennessee Eastman", *on_eastman())
        tight = {"u_limits": (scale.low, scale.low + scale.span), "rate_limits": 0.05 * scale.span}
        for method, settings in ("deep_rollout", {}), ("deepc_regularized", {"r": 0.01}):
            controller = bench.refit(method, None, horizon=60, **tight, **settings)
            title = f"{method}, horizon 60, narrow limits and rate limits"
            compare(bench, libraries, title, *on_the_reactor(bench, controller))


if __name__ == "__main__":
    main(*sys.argv[1:])
