"""What the signals that were logged, but not chosen, say about those that were."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import correlate, lfilter

from ddeepc.diagnosis.findings import Finding
from ddeepc.diagnosis.inputs import FEWEST_MOVES, count_moves
from ddeepc.identification.causality import further_share, residual
from ddeepc.identification.model import Model
from ddeepc.phrases import command_line
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.hankel import window_starts
from ddeepc.signals.log import Array, Log, longest_experiment
from ddeepc.signals.reading.loops import names_mode, names_set_point, same_loop

# Shares of an input's movement that follow from another signal.
_PARTLY, _WHOLLY = 0.25, 0.9
# The share of a prediction's error that a signal must remove to count as a cause.
_MATTERS = 0.1
_LAGS, _MOST_NAMED = 4, 3


def unused_signals(log: Log, recorded: Log, model: Model) -> Iterator[Finding]:
    """Find inputs that were set from a signal left out, and signals that act on the outputs.

    The first is the worse. Heating that follows the weather gets the weather's effect, sign and
    all, and the model predicts perfectly for as long as the two keep moving together.
    """
    part, fine = excerpt(log, 8000, 4000), excerpt(recorded, 50_000, 50_000)
    stride = int(np.clip(model.dynamics.settling // 8, 1, max(len(part) // 300, 1)))
    driving = np.hstack([part.u, part.d])
    known, suggested, followed = np.hstack([driving, part.y]), [], []
    inner = _inner_set_points(part)
    for name, column in part.others.items():
        if not np.ptp(column) or _counts_time(column) or _is_set_point(name, column, part, model):
            continue
        if names_mode(name) or any(same_loop(name, each) for each in inner):
            continue
        acts = _foretells(part, stride, column, part.y, driving) > _MATTERS
        for i, own in enumerate(part.u.T):
            share = _share(column, own)
            if share < _PARTLY or _lags(fine.others.get(name), fine.u[:, i]):
                continue
            if (acts or share > _WHOLLY) and _sets(column, part, i, share, model.feedback):
                followed.append((share, name, i))
                break
        else:
            answers = _foretells(part, stride, known, column, known[:, :0], at_once=False)
            if acts and answers < _MATTERS:
                suggested.append(name)
    found = [_following(fine, name, i, share) for share, name, i in sorted(followed, reverse=True)]
    yield from sorted(found, key=lambda finding: finding.severity)[:_MOST_NAMED]
    if suggested:
        names = suggested[:_MOST_NAMED]
        declare = _flag(log, "disturbances", [*log.disturbances, *names])
        yield Finding(
            "unused_disturbance",
            "note",
            f"The outputs also answer {', '.join(map(_label, names))}, which the inputs do not "
            f"move. If that can be measured while the controller runs, add {declare}.",
        )


def loop_columns(log: Log) -> Iterator[Finding]:
    """Suggest the set-point and mode columns that were logged, but not named."""
    set_points: dict[str, str] = {}
    modes: dict[str, str] = {}
    for name, column in log.others.items():
        if names_set_point(name) and (misses := _misses(column, log)).min() < 2:
            set_points.setdefault(log.outputs[int(misses.argmin())], name)
        elif names_mode(name):
            alone = len(log.inputs) == 1 and sum(map(names_mode, log.others)) == 1
            modes |= {own: name for own in log.inputs if alone or same_loop(own, name)}
    pairs = ("set-point", set_points, log.set_points), ("mode", modes, log.automatic)
    flags = [
        _option(flag, f"{owner}={name}")
        for flag, found, named in pairs
        for owner, name in found.items()
        if owner not in named
    ]
    if flags:
        yield Finding(
            "loop_columns",
            "note",
            "The log seems to hold its loops' set-points or modes. So that the verdict need not "
            f"guess what moved the inputs, add {' '.join(flags)}.",
        )


def _inner_set_points(log: Log) -> list[str]:
    """Return the set-points that the inputs are. The rest of such a loop is part of the plant."""
    copies = (
        name
        for name, column in log.others.items()
        if names_set_point(name)
        and np.ptp(column)
        and any(residual(u[:, None], column).var() < 0.02 * column.var() for u in log.u.T)
    )
    return [*filter(names_set_point, log.inputs), *copies]


def _sets(column: Array, log: Log, i: int, share: float, feedback: bool) -> bool:
    """Say whether an input was set from a signal that it resembles.

    Feedback makes an input follow a load too, but then the outputs tell all that it does.
    """
    own, rest = log.u[:, i], np.delete(np.hstack([log.u, log.d]), i, axis=1)
    rest = np.column_stack([rest, *log.set_points.values()])
    looped = feedback and _foretells(log, 1, log.y, own, np.c_[rest, column]) > _MATTERS
    if not looped and share > _WHOLLY and count_moves(own) == FEWEST_MOVES:
        return True
    strides = (1,) if looped else (1, 4, 16)
    return any(_foretells(log, n, column, own, np.c_[rest, log.y]) > _MATTERS for n in strides)


def _following(log: Log, name: str, i: int, share: float) -> Finding:
    own, declare = log.inputs[i], _flag(log, "disturbances", [*log.disturbances, name])
    reading = name in log.others and _is_reading(log.others[name], log.u[:, i])
    ignore, name = _flag(log, "ignore", [name]), _label(name)
    if reading:
        return Finding(
            "input_has_reading",
            "note",
            f"{name} moves with {own}, and is taken to be a reading of it. If instead {own} was "
            f"set from {name}, the gains are wrong: add {declare}.",
        )
    test = f"Run a test in which {own} gets steps of its own, and add" if share > _WHOLLY else "Add"
    return Finding(
        "input_follows_unused",
        "doubtful",
        f"{own} follows {name} ({share:.0%} of its movement), which was left out. If {name} acts "
        f"on the plant, {own} gets the credit, and even the sign of its gain may be wrong. {test} "
        f"{declare}. Only if {name} does not act on the plant, add {ignore}.",
    )


def _label(name: str) -> str:
    """A column that has no name goes by its position."""
    return f"column {name}" if name.isdecimal() else name


def _flag(log: Log, flag: str, names: list[str]) -> str:
    names = [str(log.positions.get(name, name)) for name in names]
    quoted = ('"{}"'.format(n.replace('"', '""')) if set(n) & set(',"') else n for n in names)
    return _option(flag, ",".join(quoted))


def _option(flag: str, value: str) -> str:
    return f"--{flag}{'=' if value.startswith('-') else ' '}{command_line([value])}"


def _counts_time(column: Array) -> bool:
    return bool(
        residual(np.linspace([0.0], [1.0], len(column)), column).var() < 1e-3 * column.var()
    )


def _is_set_point(name: str, column: Array, log: Log, model: Model) -> bool:
    """A set-point leads the inputs without acting on the plant. An output keeps near its own."""
    return bool((model.feedback and _misses(column, log).min() < 0.5) or names_set_point(name))


def _misses(column: Array, log: Log) -> Array:
    """Return each output's mean squared distance from a column, over its own variance."""
    return np.asarray(((log.y - column[:, None]) ** 2).mean(axis=0) / log.y.var(axis=0))


def _is_reading(column: Array, own: Array) -> bool:
    """Say whether a signal is an input in other units, or a noisy copy of a stepped one."""
    factor = column @ own / (own @ own)
    if factor > 0 and np.mean((column - factor * own) ** 2) < 0.1 * column.var():
        return True
    moves = np.abs(np.diff(own))
    stepped = np.mean(moves > 0) < 0.3 and np.median(moves[moves > 0]) > 0.1 * np.ptp(own)
    return bool(stepped and _share(column, own) > _WHOLLY and np.mean(np.diff(column) != 0) > 0.6)


def _share(column: Array, own: Array) -> float:
    """Return how much of an input's movement a curve of a signal, perhaps smoothed, explains."""
    x = (column - column.mean()) / column.std()
    smoothed = [lfilter([1 - pole], [1, -pole], x - x[0]) for pole in (0.7, 0.95, 0.99)]
    curve = np.column_stack([x, *smoothed, *(np.maximum(x, knee) for knee in (-1, 0, 1))])
    return float(1 - residual(curve, own).var() / (own.var() or 1.0)) if own.var() else 0.0


def _lags(column: Array | None, own: Array) -> bool:
    """Say whether a signal is clearly most like the input's past, as an effect of it is."""
    if column is None or not np.ptp(column) or not np.ptp(own):
        return False
    x, u = ((each - each.mean()) / each.std() for each in (column, own))
    rows, reach = len(u), len(u) // 10
    unlike = 1 - (correlate(x, u, method="fft")[rows - 1 - reach : rows + reach] / rows) ** 2
    return bool(unlike[reach + 1 :].min(initial=1) < 0.9 * unlike[: reach + 1].min())


def _foretells(
    log: Log,
    stride: int,
    cause: Array,
    effect: Array,
    given: Array,
    at_once: bool = True,
) -> float:
    """Return the share of the effect's unforeseen variance that the cause removes.

    The prediction, of every `stride`-th row, has its own past and all that is `given` up to now.
    """
    span = _LAGS * stride + 1
    if longest_experiment(log) < span:
        return 0.0
    starts = window_starts(log, span)[::stride][:3000]
    index = starts[:, None] + np.arange(0, span, stride)

    def table(values: Array, now: bool) -> Array:
        values = values[:, None] if values.ndim == 1 else values
        if not values.size:
            return values[index[:, 0]]
        # What happened between the rows counts too.
        between = lfilter(np.r_[0, np.ones(stride)], 1, values, axis=0)[index[:, 1:]]
        parts = values[index[:, : None if now else -1]], *[between] * (stride > 1 and now)
        return np.hstack([each.reshape(len(index), -1) for each in parts])

    fewer = np.hstack([table(effect, False), table(given, True)])
    more = np.hstack([fewer, table(cause, at_once)])
    if len(index) < 3 * more.shape[1]:
        return 0.0
    target = effect[index[:, -1]]
    return further_share(
        fewer, more, (target - target.mean(axis=0)) / (target.std(axis=0) + 1e-300)
    )
