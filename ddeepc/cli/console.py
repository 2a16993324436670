"""What `ddeepc run` prints: a line for each sample, and events on standard error."""

from __future__ import annotations

import math
import sys
import unicodedata
from typing import TYPE_CHECKING, TextIO

import numpy as np

from ddeepc.live.mapping import NodeMap, readback_of, setpoint_of
from ddeepc.live.record import Sample
from ddeepc.phrases import counted

if TYPE_CHECKING:
    from ddeepc.control.controller import Controller
    from ddeepc.live.loop import Loop, Summary


def say(text: str) -> None:
    """Print an event."""
    _print("\n".join(map(visible, text.split("\n"))), sys.stderr)


def show_start(loop: Loop) -> None:
    """Say what is about to run, on which nodes, and how far it can be trusted."""
    controller, mapping = loop.controller, loop.mapping
    mode = "WRITING to the actuators" if loop.write else "advising only (--write moves the plant)"
    say(f"{controller.method}, every {controller.period:g} s, {mode}.")
    rules = loop.supervisor.running.rules
    checks = {
        signal: f"valid from {rule.low:.4g} to {rule.high:.4g}, jumps over {rule.jump:.3g} doubted"
        for signal, rule in rules.items()
    }
    checks |= {readback_of(u): f"band {band:.3g}" for u, band in loop.supervisor.bands.items()}
    for signal, target in (mapping.nodes | mapping.fixed).items():
        checked = signal in checks and signal in mapping.nodes
        say(f"  {signal}: {target}{f'  ({checks[signal]})' if checked else ''}")
    bounded = np.isfinite(controller.u_limits).all(axis=0)
    if loop.write and not bounded.all():
        names = ", ".join(np.array(controller.inputs)[~bounded])
        say(f"Warning: a low or high limit is missing for {names}. See `ddeepc fit --limit`.")
    if loop.write:
        say(_verdict(controller))
    if loop.probe_size:
        when = " while the plant differs from the model" * loop.probe_on_drift
        moves = loop.probe_size * controller.spec.y_scale.span * controller.spec.tracked
        sizes = [
            f"{y} by up to {size:.3g}"
            for y, size in zip(controller.outputs, moves, strict=True)
            if size
        ]
        say(f"PROBING{when}: test moves shift {', '.join(sizes)}.")


def show_sample(sample: Sample, mapping: NodeMap, period: float) -> None:
    values = sample.values
    cells = [f"{sample.tick * period:8.10g} s"]
    for y in mapping.outputs:
        wanted = f" (set {values[setpoint_of(y)]:g})" if setpoint_of(y) in values else ""
        cells.append(f"{y} {values[y]:#.5g}{wanted}")
    cells += [f"{d} {values[d]:#.5g}" for d in mapping.disturbances]
    for u, readback in zip(mapping.inputs, mapping.readbacks, strict=True):
        move = f" -> {sample.command[u]:#.5g}" if u in sample.command else ""
        cells.append(f"{u} {values[readback]:#.5g}{move}")
    _print(visible("  ".join([*cells, sample.status])), sys.stdout)


def show_end(loop: Loop, summary: Summary) -> None:
    counts = "".join(f"{count} {outcome}, " for outcome, count in summary.outcomes.items())
    say(
        f"Stopped after {summary.outcomes.total()} samples: {counts}"
        f"{counted(summary.missed, 'period')} overrun, {counted(summary.outages, 'outage')}."
    )
    if loop.write:
        share = 0 if math.isnan(loop.state.in_control) else int(100 * loop.state.in_control)
        say(f"It was in control for {share} % of the run. The actuators keep their last values.")
    for i in loop.controller.spec.relays[:, 0].astype(int) if loop.write else ():
        say(f"{loop.controller.inputs[i]} no longer switches, and MAY BE LEFT ON.")
    if summary.rows:
        say(f"Recorded {counted(summary.rows, 'row')} in {loop.record}.")
    if summary.record_failed:
        say("The record is INCOMPLETE; the events above say why.")


def _verdict(controller: Controller) -> str:
    if controller.verdict is None:
        return (
            "Verdict: none. This file was written before verdicts were stored. "
            "Fit the controller again to get one."
        )
    reasons = [f"  - {visible(reason)}" for reason in controller.reasons]
    if controller.verdict == "good":
        return "\n".join(["Verdict: good.", *reasons])
    heading = "Verdict: doubtful. DO NOT TRUST THIS CONTROLLER YET."
    advice = "It runs all the same. Watch the plant, and stop the loop with Ctrl-C."
    return "\n".join(["!" * 60, heading, *reasons, advice, "!" * 60])


def visible(text: str) -> str:
    """Spell out control characters, by which a file's text could rewrite the terminal."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )


def _print(text: str, stream: TextIO | None) -> None:
    print(f"{text}\n", end="", file=stream, flush=True)  # in one write, which is dropped whole
