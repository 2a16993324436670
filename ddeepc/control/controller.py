"""The controller that users step."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddeepc.control.adjustable import Adjustable
from ddeepc.control.program import Program, compile_program
from ddeepc.control.reduction import operator
from ddeepc.control.spec import METHODS, Spec
from ddeepc.control.status import Status
from ddeepc.control.storage import write_spec
from ddeepc.errors import DeePCError, naming_missing_packages
from ddeepc.files import StrPath
from ddeepc.phrases import counted
from ddeepc.signals.columns import as_rows
from ddeepc.signals.log import Array

__all__ = ["Controller", "Plan", "Status"]

_STATUS, _STARTED, _STEPPED, _PREVIEWED = 0, 1, 2, 7  # entries of the kernel's counters
# What a controller carries from step to step, whichever rows its plan has.
_HISTORY = (
    *("window", "last", "x", "goal", "estimate", "coming_d", "counters", "mode", "gave_way"),
    *("rules", "check_memory", "fallback", "state", "covariance", "pace", "slope"),
    *("anchor", "samples", "kept", "earlier_window", "earlier_filter", "earlier_counters"),
    *("aim", "shortfall"),
)


class Plan(NamedTuple):
    """Planned rows in the plant's units. Row 0 is now: y[j] comes before u[j] acts."""

    u: Array
    y: Array


class Controller(Adjustable):
    """A predictive controller, from `ddeepc.fit` or `ddeepc.load`. It holds one plant's history.

    Attributes
    ----------
    method, inputs, outputs, disturbances, period, t_ini, horizon, needs_u_ref, constrained, solver
    verdict : "good" or "doubtful"; None in a file of format 1
    reasons : tuple of str, what the verdict rests on
    sensitivity_peak : float or None
        Ms of deep_rollout's loop on the identified model. None for other methods and older files.
    u_limits, y_limits : (low, high) read-only arrays, infinite where there is no limit
    rate_limits : array, the largest change of each input in one step
    tracked : tuple of str, the outputs that have a set-point; the others have only their limits
    rare : dict of float, the usual time between the samples of each output that was rare in the log
    prices, ranks : dict, by column, as `fit` takes them; sum_limits likewise
    input_targets : array, where each input should rest if it is spare; NaN for none
    manual : tuple of str, settable
        Inputs that someone else sets. `applied` says where they are, and the others take over.
    out_of_service : tuple of str, settable
        Outputs whose measurement and set-point are ignored.
    origin : dict, how it was made: version, seed, settings, description, data hashes, curves
    """

    def __init__(
        self,
        spec: Spec,
        constrained: bool = True,
        solver: str = "fast",
        program: Program | None = None,
    ) -> None:
        if solver not in ("fast", "cvxpy"):
            raise DeePCError(f'There is no solver {solver!r}. Choose "fast" or "cvxpy".')
        self.spec = spec
        self._constrained, self._solver = bool(constrained), solver
        self._run(program or compile_program(spec))

    method = property(lambda self: self.spec.method)
    inputs = property(lambda self: self.spec.inputs)
    outputs = property(lambda self: self.spec.outputs)
    disturbances = property(lambda self: self.spec.disturbances)
    verdict = property(lambda self: self.spec.verdict and self.spec.verdict.word)
    reasons = property(lambda self: self.spec.verdict.reasons if self.spec.verdict else ())
    sensitivity_peak = property(lambda self: self.spec.sensitivity_peak)
    period = property(lambda self: self.spec.period)
    t_ini = property(lambda self: self.spec.t_ini)
    horizon = property(lambda self: self.spec.horizon)
    origin = property(lambda self: self.spec.origin)
    needs_u_ref = property(lambda self: METHODS[self.spec.method].needs_u_ref)
    constrained = property(lambda self: self._constrained)
    solver = property(lambda self: self._solver)

    def __repr__(self) -> str:
        return (
            f"<Controller {self.method}: {', '.join(self.inputs)} -> {', '.join(self.outputs)}, "
            f"period {self.period:g}>"
        )

    def reset(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> None:
        """Start from what the plant has been doing, so that the first command makes no bump.

        Parameters
        ----------
        u : array, shape (inputs,) or (rows, inputs)
        y : array, shape (outputs,) or (rows, outputs)
            One row each for a plant at rest, or the latest rows, oldest first. The next `step`
            takes the measurement that follows them.
        d : array, shape (disturbances,) or (rows, disturbances)
            The same for the measured disturbances, if the controller has any.
        """
        self._require_disturbances(d)
        past_u, past_y = as_rows("u", u, self.inputs), as_rows("y", y, self.outputs)
        past_d = np.zeros((len(past_u), 0)) if d is None else as_rows("d", d, self.disturbances)
        for name, past in ("y", past_y), ("d", past_d):
            if len(past) != len(past_u):
                raise DeePCError(
                    f"reset got {counted(len(past_u), 'row')} of u but {len(past)} of {name}. "
                    "Give both for the same instants."
                )
        if not self._reset(past_u, past_y, past_d, len(past_u)):
            raise DeePCError(
                "reset got a value that is not finite, or absurdly far from the logged data. "
                "Wait for good measurements before starting."
                + f" Give the last result of {', '.join(self.rare)} too."
                * bool(self.rare)
            )

    @property
    def status(self) -> Status:
        """What the last step did."""
        return Status(int(self._state["counters"][_STATUS]))

    @property
    def plan(self) -> Plan | None:
        """The last step's planned inputs and outputs; None before the first step."""
        if not self._state["counters"][_STEPPED]:
            return None
        u, y = self._scaled_plan()
        u = self.spec.u_scale.undo(u)
        if self._constrained:
            u = np.clip(u, *self.u_limits)
        u[0] = self._state["last"]
        manual = np.isin(self.inputs, self.manual)
        u[:, manual] = u[0, manual]
        return Plan(u, self.spec.y_scale.undo(y))

    @property
    def estimate(self) -> Array:
        """The outputs as the last step took them to be, which for a rare one is between samples."""
        spec = self.spec
        return spec.y_scale.undo(
            self._state["window"][spec.window_rows * (spec.m + spec.p) :][: spec.p]
        )

    @property
    def g(self) -> Array | None:
        """The DeePC operator behind the last plan, worked out on request; None if it had none.

        deep_rollout plans without one. Its g is fitted to the plan afterwards, by least squares.
        """
        if not self._state["counters"][_STEPPED] or Status.HELD in self.status:
            return None
        plan = np.concatenate(
            [part[: self.spec.hankel_rows[1]].ravel() for part in self._scaled_plan()]
        )
        return operator(self.spec, self._program.reduction, self._state, plan)

    def save(self, path: StrPath) -> None:
        """Write the controller, without its running history. A failure leaves `path` as it was."""
        write_spec(self.spec, path)

    def copy(self, constrained: bool | None = None, solver: str | None = None) -> "Controller":
        """Return an independent controller with the same history.

        `constrained` and `solver` are as in `ddeepc.load`; None keeps this controller's.
        """
        constrained = self._constrained if constrained is None else constrained
        solver, program = solver or self._solver, self._program
        if (self.manual or self.out_of_service) and not (constrained and solver == "fast"):
            raise DeePCError("Empty manual and out_of_service before you copy to another form.")
        # cvxpy states the limits that the controller has now, once.
        twin = Controller(self.spec, constrained, solver, program if solver == "fast" else None)
        twin.__setstate__(self._state)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._state | {"adjustable": self._program.adjustable}
        return Controller, (self.spec, self._constrained, self._solver), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("adjustable"):
            self._run(compile_program(self.spec, adjustable=True))
        for name in _HISTORY:
            self._state[name][:] = state[name]
        for name in "proposal", "plan":  # an adjustable plan has further rows after its inputs
            shared = min(len(state[name]), len(self._state[name]))
            self._state[name][:shared] = state[name][:shared]
        self._set_limits(self.spec.limits.flat())  # which also makes the QP start cold

    def _run(self, program: Program) -> None:
        """Bind the kernel to `program`, with a new state."""
        state = program.new_state()
        if self._solver == "cvxpy":
            with naming_missing_packages():
                from ddeepc.control.reference import Reference

            self._reference = Reference(program.layout, program.reduction, self._constrained)
        sizes = program.sizes | {"constrained": int(self._constrained)}
        self._bind(sizes, program.tables, program.layers, state, self._solver == "fast")
        self._program, self._state = program, state

    def _make_adjustable(self, wish: str, constrained: bool = True) -> None:
        if not self.spec.forecast:
            old = " stored by the first release" * (self.method == "deep_rollout")
            raise DeePCError(f"{self.method}{old} cannot {wish}. Fit deep_rollout, which can.")
        if constrained and not (self._constrained and self._solver == "fast"):
            raise DeePCError(f"Load the controller with the defaults of `load` to {wish}.")
        if not self._program.adjustable:
            self.__setstate__(self._state | {"adjustable": True})

    def _scaled_plan(self) -> tuple[Array, Array]:
        spec, state, condensed = self.spec, self._state, self._program.reduction.condensed
        m, p, n = spec.m, spec.p, spec.window_rows
        u, y = np.split(state["plan"], [self._program.sizes["knots"] * m])
        if not condensed:
            return u.reshape(-1, m), y[: spec.horizon * p].reshape(-1, p)
        assert spec.forecast
        knots, free = u.reshape(-1, m), spec.forecast.free
        changes = condensed.forced @ (knots - state["window"][(n - 1) * m : n * m]).ravel()
        if Status.HELD not in self.status:
            changes += state["x"][: len(free)] @ free.reshape(len(free), -1)
        y = state["window"][n * (m + p) :][:p] + changes.reshape(-1, p)
        if state["counters"][_PREVIEWED] and Status.HELD not in self.status:
            coming = state["coming_d"].reshape(len(y), -1)
            for row in np.flatnonzero(coming.any(axis=1)):
                y[row:] += spec.forecast.steps[: len(y) - row, :, m:] @ coming[row]
        return (condensed.line @ knots)[: spec.horizon], y[: spec.horizon]

    def _require_disturbances(self, d: Any) -> None:
        if d is None and self.disturbances:
            raise DeePCError(
                f"This controller needs d, the values of {', '.join(self.disturbances)}. "
                "Pass it to reset and step; NaN stands for a value that step lacks."
            )
        if d is not None and not self.disturbances:
            raise DeePCError(
                "This controller has no measured disturbances. Leave d out, or fit deep_rollout "
                "to a log that names them."
            )

    def _prepare(
        self, y: Any, y_ref: Any, u_ref: Any, applied: Any, d: Any, age: Any
    ) -> tuple[Array | None, ...]:
        """Called by the kernel when the arguments of `step` are not plain float64 rows."""
        self._require_disturbances(d)
        if y_ref is None and self.tracked:
            raise DeePCError(f"step needs y_ref, a set-point for {', '.join(self.tracked)}.")
        if age is not None and not self.spec.estimator:
            raise DeePCError("This controller cannot use age. Leave it out, or fit deep_rollout.")
        if self.needs_u_ref and u_ref is None:
            raise DeePCError(
                f"{self.method} needs u_ref, the set-point's steady-state input. Pass it to "
                "step, or fit deep_rollout, which needs none."
            )
        y = with_blanks(y, (*self.out_of_service, *self.rare)) if isinstance(y, dict) else y
        y = _row("y", y, self.outputs)
        age = with_blanks(age, self.outputs) if isinstance(age, dict) else age
        if isinstance(y_ref, dict):
            y_ref = with_blanks(y_ref, {*self.outputs} - {*self.tracked} | {*self.out_of_service})
        y_ref, d = self._ahead("y_ref", y_ref, self.outputs), self._ahead("d", d, self.disturbances)
        u_ref = _row("u_ref", u_ref, self.inputs) if self.needs_u_ref else None
        applied = _row("applied", applied, self.inputs)
        if not self._state["counters"][_STARTED]:
            if applied is None or y is None:
                raise DeePCError(
                    "The controller does not know the plant's present input. Call reset(u, y) "
                    "first, or give the first step a measurement and applied=."
                )
            self.reset(applied, y, d if d is None else np.atleast_2d(d)[0])
        return y, y_ref, u_ref, applied, d, _row("age", age, self.outputs)

    def _ahead(self, name: str, values: Any, columns: tuple[str, ...]) -> Array | None:
        """Return one row, or for deep_rollout also the rows that are coming."""
        if values is None or not self.spec.forecast:
            return _row(name, values, columns)
        table = np.ascontiguousarray(as_rows(name, values, columns))
        if len(table) == 1:
            return table[0]
        self._make_adjustable("look ahead", constrained=False)
        return table

    def _solve(self, broken: int) -> int:
        """Called by the kernel, in place of its own QP, when the solver is cvxpy."""
        status, plan = self._reference(self._state, bool(broken))
        self._state["plan"][: len(plan)] = plan
        return status.value


def unchecked(controller: Controller) -> Controller:
    """Have `controller` believe every finite reading, and return it."""
    measured = controller.outputs + controller.disturbances
    controller.set_checks(dict.fromkeys(measured, (None, None)), dict.fromkeys(measured, np.inf))
    return controller


def with_blanks(values: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Let a dict leave out the columns whose values are ignored."""
    return dict.fromkeys(names, np.full(np.shape(next(iter(values.values()), 0)), np.nan)) | values


def _row(name: str, values: Any, columns: tuple[str, ...]) -> Array | None:
    if values is None:
        return None
    table = as_rows(name, values, columns)
    if len(table) != 1:
        raise DeePCError(
            f"{name} has {table.size} values. Give one for each of {', '.join(columns)}."
        )
    return table[0]
