import io
import json
import subprocess
import sys
import zipfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc import DeePCError
from ddeepc.control.storage import read_spec, write_spec
from ddeepc.signals.scaling import Scale
from tests import CHECKOUT, reactor

FIXTURES = Path(__file__).parents[1] / "formats"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "c.ddeepc"
    reactor.controller("deep_rollout").save(path)
    return path


def rewritten(saved, path, member, change):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return path


@pytest.mark.parametrize("method", list(reactor.QUICK))
def test_a_loaded_controller_is_the_saved_one(method, tmp_path):
    controller = reactor.controller(method, 6e4)
    controller.save(tmp_path / "a")
    loaded = ddeepc.load(tmp_path / "a")
    loaded.save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert (loaded.inputs, loaded.period, loaded.origin) == (
        ("Q1", "Q2", "Q3"),
        90,
        controller.origin,
    )
    commands = []
    for each in controller, loaded:
        each.reset(reactor.U_REFS[0], reactor.Y_REFS[0])
        commands.append([each.step(y, y + 0.1, reactor.U_REFS[0]) for y in reactor.Y_REFS])
    np.testing.assert_allclose(*commands, rtol=1e-7)


@pytest.mark.parametrize("method", [file.stem for file in sorted(FIXTURES.glob("1/*.ddeepc"))])
def test_files_of_format_1_step_as_they_did_when_written(method, tmp_path):
    record = json.loads((FIXTURES / "1" / "steps.json").read_text())
    stored = ddeepc.load(FIXTURES / "1" / f"{method}.ddeepc")
    stored.save(tmp_path / "again")
    for controller in stored, ddeepc.load(tmp_path / "again"):
        assert (controller.verdict, controller.reasons, controller.disturbances) == (None, (), ())
        controller.reset(*record["reset"])
        commands = [controller.step(*row) for row in record["steps"]]
        np.testing.assert_allclose(commands, record[method], atol=1e-4)


def test_a_stored_deep_incremental_steps_as_it_did_when_written():
    record = json.loads((FIXTURES / "3" / "deep_incremental.json").read_text())
    controller = ddeepc.load(FIXTURES / "3" / "deep_incremental.ddeepc")
    controller.reset(0, 0)
    commands = [controller.step(*row)[0] for row in record["steps"]]
    np.testing.assert_allclose(commands, record["commands"], atol=1e-4)


@pytest.mark.parametrize("version", ["2", "3"])
def test_a_file_of_a_later_format_steps_as_it_did_when_written(version):
    record = json.loads((FIXTURES / version / "steps.json").read_text())
    controller = ddeepc.load(FIXTURES / version / "deep_rollout.ddeepc")
    assert controller.sensitivity_peak == record.get("sensitivity_peak")
    assert (controller.verdict, controller.disturbances) == (record["verdict"], ("load",))
    controller.reset(*record["reset"])
    commands = [controller.step(y, y_ref, d=d) for y, y_ref, d in record["steps"]]
    np.testing.assert_allclose(commands, record["deep_rollout"], atol=1e-4)


def test_a_file_of_format_3_keeps_its_goals_its_rare_output_its_model_and_its_relay():
    record = json.loads((FIXTURES / "3" / "plant_wide.json").read_text())
    controller = ddeepc.load(FIXTURES / "3" / "plant_wide.ddeepc")
    controller.reset(*record["reset"])
    commands = [controller.step(*np.array(row, float)) for row in record["steps"]]
    np.testing.assert_allclose(commands, record["commands"], atol=1e-4)
    assert controller.active_limits == record["active_limits"]
    columns = {"inputs": controller.inputs, "outputs": controller.outputs, "time": "time"}
    log = ddeepc.read_log(CHECKOUT / "examples/evaporator.csv", **columns)
    found = ddeepc.compare(controller, log, {"solids": 30})
    assert found.ratio[2] == pytest.approx(record["ratio"], rel=0.1)
    assert not any("holds no model" in note for note in found.notes)
    assert read_spec(FIXTURES / "3" / "relay.ddeepc").relays.tolist() == [[0, 6, 10, 0, 1]]


@pytest.mark.parametrize("member", ["free", "steps", "knots", "move_weight", "rest", "approach"])
def test_a_forecast_that_does_not_fit_is_refused(saved, tmp_path, member):
    buffer = io.BytesIO()
    np.save(buffer, np.arange(2.0, 9.0))
    with pytest.raises(DeePCError, match="damaged"):
        ddeepc.load(
            rewritten(saved, tmp_path / "c", f"forecast.{member}.npy", lambda _: buffer.getvalue())
        )


@given(st.floats(0, 0.999))
def test_a_cut_off_file_is_refused(saved, share):
    content, path = saved.read_bytes(), saved.with_name("cut")
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(DeePCError, match=r"cut off|not a ddeepc"):
        ddeepc.load(path)


def test_a_flipped_bit_is_noticed_or_changes_nothing(tmp_path):
    original, path = FIXTURES / "1" / "deepc.ddeepc", tmp_path / "c"
    whole, refused = original.read_bytes(), 0
    hankel = read_spec(original).hankel
    # Every bit of the first member's two records and of the archive's end, and some of the data.
    directory = whole.index(b"PK\1\2")
    places = [*range(50), *range(directory, directory + 50), *range(-22, 0), len(whole) // 2]
    for place, bit in product(places, range(8)):
        content = bytearray(whole)
        content[place] ^= 1 << bit
        path.write_bytes(content)
        try:
            np.testing.assert_array_equal(read_spec(path).hankel, hankel)
        except DeePCError:
            refused += 1
    assert refused > 300


LOAD_UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
import ddeepc
for path in sys.argv[1:]:
    try:
        print(ddeepc.load(path))
    except ddeepc.DeePCError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap needs Linux")
def test_files_that_ask_for_too_much_are_refused_within_a_gigabyte(tmp_path):
    good = FIXTURES / "1" / "deepc.ddeepc"
    spec = read_spec(good)

    def stretched(name, horizon, m=spec.m):
        limits = replace(spec.limits, u_low=np.zeros(m), u_high=np.ones(m), rate=np.ones(m))
        inputs = {"inputs": tuple(map(str, range(m))), "u_scale": Scale(np.zeros(m), np.ones(m))}
        hankel = np.ones(((spec.t_ini + horizon) * (m + spec.p), 1))
        changes = {"horizon": horizon, "hankel": hankel, "limits": limits, **inputs}
        write_spec(replace(spec, **changes), tmp_path / name)

    stretched("long", 10_000)
    stretched("wide", 200, m=30)
    for name, start in ("zeros", b""), ("padded", good.read_bytes()):
        with (tmp_path / name).open("wb") as file:
            file.write(start)
            file.truncate(10**9)
    files = [good, *(tmp_path / name for name in ("long", "wide", "zeros", "padded"))]
    said = subprocess.check_output([sys.executable, "-c", LOAD_UNDER_A_CAP, *files], text=True)
    causes = "<Controller", "horizon 10000", "MB of memory", "not a ddeepc", "damaged"
    assert all(cause in line for cause, line in zip(causes, said.splitlines(), strict=True)), said


def test_foreign_and_missing_files_are_named(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=[1])
    (tmp_path / "log.csv").write_text("time,u,y\n")
    for name, cause in (
        ("arrays.npz", "not a ddeepc"),
        ("log.csv", "not a ddeepc"),
        ("no", "Cannot read"),
    ):
        with pytest.raises(DeePCError, match=cause):
            ddeepc.load(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 4}, "Upgrade"), ({"t_ini": 9}, "damaged"), ({"method": "deep_i"}, "damaged")],
)
def test_a_newer_or_inconsistent_header_is_refused(saved, tmp_path, change, cause):
    path = rewritten(
        saved, tmp_path / "c", "controller.json", lambda b: json.dumps(json.loads(b) | change)
    )
    with pytest.raises(DeePCError, match=cause):
        ddeepc.load(path)


def test_a_pickle_is_never_opened(saved, tmp_path):
    buffer = io.BytesIO()
    np.save(buffer, reactor.controller("deep_rollout").spec.hankel.astype(object))
    with pytest.raises(DeePCError, match="damaged"):
        ddeepc.load(rewritten(saved, tmp_path / "c", "hankel.npy", lambda _: buffer.getvalue()))


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "c.ddeepc"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), ddeepc.files.atomic_write(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(DeePCError, match="Cannot write"):
        reactor.controller("deepc").save(path / "below-a-file")
