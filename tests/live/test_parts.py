"""The live loop's parts that need no server."""

import asyncio
import math
import struct
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua
from hypothesis import given
from hypothesis import strategies as st

from ddeepc import DeePCError
from ddeepc.live import timing
from ddeepc.live.mapping import map_nodes, parse_changes, parse_ranges
from ddeepc.live.output_model import from_steps, from_windows
from ddeepc.live.presets import PRESETS
from ddeepc.live.stepper import Stepper
from ddeepc.live.transports.opcua.session import checked_url
from ddeepc.live.transports.opcua.values import NUMBERS, Freshness, number_type, state_fault
from tests import loads
from tests.live.harness import regularized

NOON = datetime(2025, 1, 1, 12, tzinfo=UTC)


def test_flags_beat_the_file_and_the_file_beats_the_defaults(tmp_path):
    file = tmp_path / "nodes.yaml"
    text = 'T: ns=3;s="DB 1".Température # a comment\nno: ns=3;i=7\nT.setpoint: 40\n'
    file.write_text(text + "Q=a.setpoint: 1\n", encoding="utf-16")
    mapping = map_nodes(
        ["Q=a"], ["T", "no"], False, file=file, nodes=["Q=a.readback=ns=4;i=1"], setpoints=["T=45"]
    )
    assert mapping.nodes == {
        "T": 'ns=3;s="DB 1".Température',
        "no": "ns=3;i=7",
        "Q=a": "ns=2;s=Q=a",
        "no.setpoint": "ns=2;s=no.setpoint",
        "Q=a.readback": "ns=4;i=1",
    }
    assert mapping.fixed == {"T.setpoint": 45}
    assert mapping.readbacks == ["Q=a.readback"]


def test_a_disturbance_has_a_node_but_neither_a_setpoint_nor_a_fixed_value(tmp_path):
    file = tmp_path / "nodes.yaml"
    file.write_text("wind: ns=3;i=7")
    nodes = map_nodes(["Q"], ["T"], False, disturbances=["sun", "wind"], file=file).nodes
    assert (nodes["sun"], nodes["wind"]) == ("ns=2;s=sun", "ns=3;i=7")
    for flags in {"setpoints": ["sun=1"]}, {"nodes": ["sun=1"]}, {"nodes": ["sun.setpoint=i=1"]}:
        with pytest.raises(DeePCError, match="sun"):
            map_nodes(["Q"], ["T"], False, disturbances=["sun"], **flags)


def test_only_methods_that_need_u_ref_get_its_nodes():
    assert map_nodes(["Q"], ["T"], True).setpoints == ["T.setpoint", "Q.setpoint"]
    assert map_nodes(["Q"], ["T"], False, setpoints=["Q=3"]).setpoints == ["T.setpoint"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("T9: ns=2;i=1", {}, "line 1: there is no signal T9. Use T, Q"),
        ("T: ns=2;i=1\nT: ns=2;i=2", {}, "gives T twice"),
        ("T: ns=2;i=1\nQ:", {}, "line 2 gives no single node"),
        ("T: [", {}, "not YAML"),
        ("", {}, "maps no signal"),
        ("T: 45", {}, "only a set-point, limit"),
        (None, {"nodes": ["ns=2;i=1"]}, "not NAME=NODE"),
        (None, {"setpoints": ["T=4,5"]}, "not a number"),
        (None, {"setpoints": ["T=nan"]}, "finite"),
        (None, {"setpoints": ["T=1"], "nodes": ["T.setpoint=i=1"]}, "T.setpoint twice"),
    ],
)
def test_a_bad_mapping_is_named(tmp_path, text, flags, message):
    file = None if text is None else tmp_path / "nodes.yaml"
    if file:
        file.write_text(text)
    with pytest.raises(DeePCError, match=message):
        map_nodes(["Q"], ["T"], False, file=file, **flags)


def test_changes_are_positive_ranges_are_ordered_and_both_name_a_signal():
    names = ["T", "a=b"]
    assert parse_changes(["T=2.5", "a=b=inf"], names, "--flag") == {"T": 2.5, "a=b": math.inf}
    ranges = parse_ranges(["T=-5:120", "a=b=0:"], names, "--flag")
    assert ranges == {"T": (-5, 120), "a=b": (0, math.inf)}
    for parse, wrong in [
        (parse_changes, (["T=0"], ["T=nan"], ["T=much"], ["Q=1"], ["T=1", "T=2"])),
        (parse_ranges, (["T=5"], ["T=9:1"], ["T=nan:1"], ["Q=0:1"], ["T=0:1", "T=0:2"])),
    ]:
        for texts in wrong:
            with pytest.raises(DeePCError, match="--flag"):
                parse(texts, names, "--flag")


def test_a_state_that_is_unknown_or_unreadable_is_not_running():
    assert state_fault(ua.DataValue(ua.Variant(0))) is None
    assert "is 99, not Running" in state_fault(ua.DataValue(ua.Variant(99)))
    assert "state is not a number" in state_fault(ua.DataValue())


def test_urls_get_the_standard_port_and_never_carry_a_password():
    assert checked_url("opc.tcp://plc/path") == "opc.tcp://plc:4840/path"
    assert checked_url("opc.tcp://[::1]:12") == "opc.tcp://[::1]:12"
    for url in "plc:4840", "http://plc", "opc.tcp://", "opc.tcp://plc:x", "opc.tcp://a:hush@plc":
        with pytest.raises(DeePCError) as caught:
            checked_url(url)
        assert "hush" not in str(caught.value)


@pytest.mark.parametrize("kind", NUMBERS, ids=lambda kind: kind.name)
@given(st.floats(-1e40, 1e40), st.floats(-200, 99), st.floats(101, 1e20) | st.just(math.inf))
def test_a_value_stays_within_its_limits_on_the_wire(kind, value, low, high):
    fitted = number_type(kind).nearest(value, low, high)
    codec = getattr(ua.ua_binary.Primitives, kind.name)
    assert codec.unpack(ua.utils.Buffer(codec.pack(fitted))) == fitted
    assert low <= fitted <= high
    if max(low, 0) <= value <= min(high, 127):
        assert abs(fitted - value) <= (0.5 if low + 1 <= value <= high - 1 else 1)


def test_rounding_goes_inwards_at_a_limit():
    single, whole = map(number_type, (ua.VariantType.Float, ua.VariantType.Int16))
    assert struct.unpack("f", struct.pack("f", 0.1))[0] > 0.1
    assert 0.1 - 1e-8 < single.nearest(0.1, 0, 0.1) <= 0.1
    assert whole.nearest(99.7, 0, 99.7) == 99
    assert whole.nearest(0.5, 0.2, 0.8) is None
    assert single.nearest(0.1, 0.1, 0.1) is None


def stamped(value, source, server=None):
    return ua.DataValue(ua.Variant(value), SourceTimestamp=source, ServerTimestamp=server)


def test_age_is_judged_by_changes_whatever_the_devices_clock_says():
    slow, second = NOON - timedelta(hours=1), timedelta(seconds=1)
    freshness = Freshness()
    assert freshness.age(stamped(1.0, slow), 0, NOON) == 3600
    assert freshness.age(stamped(1.0, slow + second), 1, NOON) == 0
    assert freshness.age(stamped(2.0, slow + second), 2, NOON) == 0
    # The server still answers, with a new stamp of its own, but the source has stopped.
    assert freshness.age(stamped(2.0, slow + second, NOON), 50, NOON) == 48
    assert Freshness().age(stamped(1.0, NOON + second), 0, NOON) == 0


def test_the_clock_skips_what_it_missed_and_keeps_its_grid():
    now = [100.0]
    oversleep = iter([0.2, 0.2, 0, 3.7, 0, 0])

    async def pause(seconds, stop):
        now[0] += max(seconds, 0) + next(oversleep)

    async def ticks():
        clock, seen = timing.Clock(1.0, SimpleNamespace(now=lambda: now[0], pause=pause)), []
        for work in 0.1, 2.6, 0.1, 0.1, 0.1:
            seen.append((await clock.tick(asyncio.Event()), now[0] - 100))
            now[0] += work
        return seen

    assert np.allclose(asyncio.run(ticks()), [(0, 0.2), (1, 1.2), (4, 4), (9, 9), (10, 10)])


def test_a_stop_ends_a_long_wait():
    async def wait():
        stop, clock = asyncio.Event(), timing.Clock(3600.0, timing.Timer())
        await clock.tick(stop)
        asyncio.get_running_loop().call_later(0.01, stop.set)
        return await clock.tick(stop), await timing.unless_stopped(asyncio.sleep(3600, 1), stop)

    assert asyncio.run(wait()) == (None, None)


def test_a_short_gap_keeps_the_history_and_a_long_one_starts_afresh():
    mapping = map_nodes(("Q1", "Q2"), ("T1", "T2"), True)
    stepper = Stepper(regularized().copy(), mapping)
    twin, u, y_ref = regularized().copy(), [20.0, 15.0], [35.0, 31.5]

    def both(tick, y):
        signals = [*mapping.inputs, *mapping.outputs, *mapping.setpoints]
        command, _ = stepper.step(tick, dict(zip(signals, u + y + y_ref + u, strict=True)))
        assert list(command.values()) == pytest.approx(twin.step(y, y_ref, u, applied=u))

    twin.reset(u, [34.5, 31.2])
    both(0, [34.5, 31.2])
    for _ in range(2):
        twin.step(None, y_ref, u, applied=u)
    both(3, [34.8, 31.4])
    twin.reset(u, [35.1, 31.6])
    both(7, [35.1, 31.6])


def test_a_disturbance_that_drifted_unseen_is_taken_as_that_drift():
    mapping = map_nodes(["u1"], ["y1"], False, disturbances=["outdoor"])
    whole, gappy = (Stepper(loads.controller(), mapping) for _ in range(2))
    for tick in range(30):
        values = {
            "u1": math.sin(tick) / 9,
            "y1": tick / 900,
            "y1.setpoint": 0,
            "outdoor": tick / 90,
        }
        expected, _ = whole.step(tick, values)
        command, _ = gappy.step(tick, values | ({"outdoor": math.nan} if 10 < tick < 20 else {}))
        if tick >= 20:
            assert command == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("pole", [0.5, 0.995, 1.0, 1.1])
def test_step_responses_that_are_cut_short_go_on_as_the_plant_does(pole):
    steps = np.r_[np.zeros(8), np.cumsum(0.01 * pole ** np.arange(30))]
    model = from_steps(steps[:, None], np.ones(1), 1.0)
    assert model.a == pytest.approx([pole])
    assert model.b[:, 0] == pytest.approx(0.01 * (np.arange(37) == 7))


def test_a_model_from_windows_reaches_over_a_long_dead_time():
    u = np.random.default_rng(0).uniform(size=(300, 140, 1))
    model = from_windows(u, 2 * np.roll(u[:, :, 0], 101, axis=1), 110, 2.0)
    assert np.abs(model.b).argmax() == 100
    assert model.gain == pytest.approx([2], rel=0.05)


def test_the_freeze_detector_needs_only_numpy():
    script = "import sys, ddeepc.live.freeze; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in loaded and not {"scipy", "pandas", "torch"} & set(loaded)


@pytest.mark.parametrize("name", PRESETS)
def test_each_simulated_plant_starts_at_rest_away_from_its_setpoint(name):
    preset = PRESETS[name]
    x = preset.rest(preset.u_start)
    assert preset.plant.step(x, np.array([preset.u_start])) == pytest.approx(x, rel=1e-6)
    assert np.abs(preset.plant.measure(preset.rest(preset.u_target) - x)).min() > 1
