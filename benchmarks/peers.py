"""Time other DeePC libraries on recorded steps. steps.py runs this in their own environment.

python benchmarks/peers.py PROBLEM.npz ANSWERS.npz
"""

import sys
from time import perf_counter

import numpy as np
from deepctools import deepctools
from direct_data_driven_mpc import (
    LTIDataDrivenMPCController,
    LTIDataDrivenMPCType,
    SlackVarConstraintType,
)


def with_deepctools(given, regularized):
    u, y, n, horizon = given["u"], given["y"], int(given["t_ini"]), int(given["horizon"])
    (rows, m), p = u.shape, y.shape[1]
    solver = deepctools(
        m,
        p,
        rows,
        n,
        horizon,
        u,
        y,
        Q=given["q"] * np.eye(horizon * p),
        R=given["r"] * np.eye(horizon * m),
        lambda_g=given["g_weight"] * np.eye(rows - n - horizon + 1),
        lambda_y=given["slack_weight"] * np.eye(n * p),
        sp_change=True,
        ineqconidx={"u": np.arange(m), "y": np.arange(p)},
        ineqconbd={key: given[key] for key in ("lbu", "ubu", "lby", "uby")},
    )
    start = solver.init_RDeePCsolver if regularized else solver.init_DeePCsolver
    start(uloss="uus", opts={"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0})

    def step(u_past, y_past, u_ref, y_ref):
        references = (np.tile(row, horizon)[:, None] for row in (u_ref, y_ref))
        plan, _, seconds = solver.solver_step(u_past[:, None], y_past[:, None], *references)
        return plan[:m], seconds

    return step


def with_direct_data_driven_mpc(given):
    u, y, horizon = given["u"], given["y"], int(given["horizon"])
    m, p, n = u.shape[1], y.shape[1], horizon // 2  # the longest past that it accepts
    solver = LTIDataDrivenMPCController(
        n=n,
        m=m,
        p=p,
        u_d=u,
        y_d=y,
        L=horizon,
        Q=given["q"] * np.eye(horizon * p),
        R=given["r"] * np.eye(horizon * m),
        u_s=u[-1][:, None],
        y_s=y[-1][:, None],
        eps_max=1.0,
        lamb_alpha=float(given["g_weight"]),
        lamb_sigma=float(given["slack_weight"]),
        U=np.column_stack([given["lbu"], given["ubu"]]),
        c=1.0,
        slack_var_constraint_type=SlackVarConstraintType.NONE,
        controller_type=LTIDataDrivenMPCType.ROBUST,
        use_terminal_constraints=False,
    )

    def step(u_past, y_past, u_ref, y_ref):
        solver.set_past_input_output_data(u_past[-n * m :, None], y_past[-n * p :, None])
        solver.set_input_output_setpoints(u_ref[:, None], y_ref[:, None])
        solver.update_and_solve_data_driven_mpc()
        return solver.get_optimal_control_input_at_step().ravel(), np.nan

    return step


def main(problem, answers):
    given, results = dict(np.load(problem)), {}
    peers = {
        "deepctools": with_deepctools(given, regularized=False),
        "deepctools regularised": with_deepctools(given, regularized=True),
        "direct-data-driven-mpc": with_direct_data_driven_mpc(given),
    }
    for name, step in peers.items():
        rows = []
        for row in zip(*(given[k] for k in ("u_past", "y_past", "u_ref", "y_ref")), strict=True):
            start = perf_counter()
            command, solver_seconds = step(*row)
            rows.append([1e6 * (perf_counter() - start), 1e6 * solver_seconds, *command])
        results[name] = rows
    np.savez(answers, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
