"""Binary formats and archives, each written by a library other than our own code."""

import bz2
import datetime as dt
import gzip
import lzma
import re
import struct
import subprocess
import sys
import zipfile

import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import xlwt
from nptdms import ChannelObject, TdmsWriter

from ddeepc import DeePCError, read_log
from ddeepc.signals.reading import table
from ddeepc.signals.reading.survey import survey

K = np.arange(60.0)
T, U, Y = 2 * K, K // 7 % 3, K / 4
FRAME = pd.DataFrame({"t": T, "valve": U, "flow": Y})
TEXT = FRAME.to_csv(index=False).encode()


def assert_whole(log):
    assert (log.period, log.starts) == (2, (0,))
    np.testing.assert_array_equal(np.c_[log.u, log.y], np.c_[U, Y])


@pytest.fixture(params=["4", "5", "7", "7.3"])
def mat(request, tmp_path):
    def mat(**variables):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.mat"
        if request.param == "7.3":
            hdf5storage.savemat(str(path), variables, store_python_metadata=False)
        elif request.param == "4" and any(isinstance(v, dict) for v in variables.values()):
            pytest.skip("version 4 has no structures")
        else:
            options = {"format": min(request.param, "5"), "do_compression": request.param == "7"}
            scipy.io.savemat(path, variables, **options)
        return path

    return mat


def test_a_matlab_matrix_either_way_round(mat):
    for matrix in np.c_[T, U, Y], np.c_[T, U, Y].T:
        assert_whole(read_log(mat(run=matrix, Ts=2.0, remark="rig 4"), 1, 2, 0))


def test_matlab_variables(mat):
    path = mat(t=T, valve=U[:, None].astype(np.uint8), y=np.c_[-Y, Y], other=K[:9])
    assert_whole(read_log(path, "valve", "y2", "t"))
    assert {signal.name for signal in survey(path)[0]} == {"valve", "y1", "y2", "other"}
    with pytest.raises(DeePCError, match="'other' and 't' have 9 and 60 values"):
        read_log(path, "valve", "other", "t")


def test_matlab_structures_with_their_own_times(mat):
    path = mat(valve={"time": T, "values": U}, flow={"time": T[:-1], "values": Y[:-1]})
    log = read_log(path, "valve.values", "flow.values")
    assert (log.period, log.y[:, 0].tolist()) == (2, Y[:-1].tolist())


def test_a_matlab_file_without_arrays(mat):
    with pytest.raises(DeePCError, match="no numeric vector or matrix"):
        read_log(mat(remark="rig 4", gain=2.0), 1, 2)


def tdms(path, *channels):
    with TdmsWriter(str(path)) as writer:
        writer.write_segment([ChannelObject(*channel) for channel in channels])
    return path


def test_tdms_waveforms_bring_their_times(tmp_path):
    start = np.datetime64("2031-03-01T12:00:00")
    early = {"wf_increment": 1.0, "wf_start_time": start - np.timedelta64(5, "s")}
    valve = "out", "valve", np.r_[[0] * 5, U.repeat(2)], early
    flow = "in", "flow", Y, {"wf_increment": 2.0, "wf_start_time": start}
    assert_whole(read_log(tdms(tmp_path / "run.tdms", valve, flow), "valve", "flow"))


def test_tdms_with_a_channel_of_times(tmp_path):
    times = np.datetime64("2031-03-01T12:00:00") + T.astype("timedelta64[s]")
    channels = [("a", "Time", times), ("a", "valve", U), ("a", "flow", Y), ("b", "flow", -Y)]
    assert_whole(read_log(tdms(tmp_path / "run.tdms", *channels), "valve", "a/flow", "Time"))


def xls(path):
    book, dates = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm:ss")
    book.add_sheet("Read me").write(0, 0, "Rig 4")
    page = book.add_sheet("Monday")
    for column, name in enumerate(FRAME):
        page.write(1, column, name)
    for row, (seconds, *values) in enumerate(FRAME.to_numpy(), 2):
        page.write(row, 0, dt.datetime(2031, 3, 1, 23, 59) + dt.timedelta(seconds=seconds), dates)
        for column, value in enumerate(values, 1):
            page.write(row, column, value)
    book.save(path)
    return path


def test_an_old_workbook(tmp_path):
    assert_whole(read_log(xls(tmp_path / "run.xls"), "valve", "flow", "t"))


def test_a_sheet_for_each_signal(tmp_path):
    book = openpyxl.Workbook()
    for name in "valve", "flow":
        page = book.create_sheet(name)
        for row in [("t", "value"), *FRAME[["t", name]].to_numpy().tolist()]:
            page.append(row)
    book.save(tmp_path / "run.xlsx")
    assert_whole(read_log(tmp_path / "run.xlsx", "valve", "flow", "t"))


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(tmp_path, module):
    FRAME.to_parquet(tmp_path / "run")
    for content in TEXT, (tmp_path / "run").read_bytes():
        (tmp_path / "packed").write_bytes(module.compress(content))
        assert_whole(read_log(tmp_path / "packed", "valve", "flow", "t"))


def test_a_zip_archive_holds_experiments_or_signals(tmp_path):
    extras = {"README.txt": "Logged on Monday.", "__MACOSX/._a.csv": b"\0\5", "b.pdf": "%PDF-1"}
    path = zipped(
        tmp_path / "run.zip", **extras, **{"../a.csv": TEXT, "x/b.gz": gzip.compress(TEXT)}
    )
    log = read_log(path, "valve", "flow", "t")
    assert log.starts == (0, 60) and "README.txt" in log.notes[0]
    assert [file.name for file in tmp_path.parent.glob("a.csv")] == []

    files = {f"{name}.csv": FRAME[["t", name]].to_csv(index=False) for name in ("valve", "flow")}
    assert_whole(read_log(zipped(path, **extras, **files), "valve", "flow", "t"))
    with pytest.raises(DeePCError, match="empty archive"):
        read_log(zipped(path), "valve", "flow", "t")


@pytest.mark.parametrize("kind", ["gz", "zip", "mat", "mat73", "tdms", "xls"])
def test_a_damaged_file_is_read_or_refused(tmp_path, kind):
    path, variables = tmp_path / f"run.{kind[:3]}", {name: FRAME[name].values for name in FRAME}
    {
        "gz": lambda: path.write_bytes(gzip.compress(TEXT)),
        "zip": lambda: zipped(path, a=TEXT),
        "mat": lambda: scipy.io.savemat(path, variables, do_compression=True),
        "mat73": lambda: hdf5storage.savemat(str(path), variables),
        "tdms": lambda: tdms(path, *(("g", name, values) for name, values in variables.items())),
        "xls": lambda: xls(path),
    }[kind]()
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for at in rng.integers(8, len(whole), 15):
        for content in whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]:
            path.write_bytes(content)
            try:
                assert len(read_log(path, "valve", "flow", "t")) > 1
            except DeePCError as error:
                refused += path.name in str(error)
    assert refused


@pytest.mark.parametrize(("module", "extra"), [("h5py", "matlab"), ("nptdms", "tdms")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "run").write_bytes(b"TDSm" if extra == "tdms" else b"MATLAB 7.3 MAT-file")
    with pytest.raises(DeePCError, match=rf'pip install "\.\[{extra}\]"'):
        read_log(tmp_path / "run", 1, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
def test_the_limits_hold_after_unpacking_under_a_memory_cap(tmp_path):
    # Joined gzip members are one file: 4 GiB of rows, and as much with no line end.
    (tmp_path / "rows.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20) * 1024)
    (tmp_path / "line.gz").write_bytes(gzip.compress(b"1,2," * 2**20) * 1024)
    zipped(tmp_path / "rows.zip", a=b"1,2\n" * (table.MAX_ROWS + 2000))
    long = {"u": np.zeros(table.MAX_ROWS + 1, np.uint8)}
    scipy.io.savemat(tmp_path / "rows.mat", long, do_compression=True)
    program = """
import resource, sys, ddeepc
read = ddeepc.read_log
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_FSIZE, (2**26, 2**26))
for path in sys.argv[1:]:
    try:
        read(path, 0, 1)
    except ddeepc.DeePCError as error:
        print(error)
"""
    paths = sorted(tmp_path.iterdir())
    line, *rows = subprocess.check_output(
        [sys.executable, "-c", program, *paths], text=True
    ).splitlines()
    assert "a line of over 16 MiB" in line
    assert len(rows) == 3 and all("more than 10,000,000 rows" in each for each in rows)


@pytest.mark.parametrize("restated", ["never", "the same", "each block's own"])
def test_tdms_times_have_their_unit_and_an_appended_recording_begins_anew(tmp_path, restated):
    start = np.datetime64("2031-03-01T12:00:00")
    with TdmsWriter(str(path := tmp_path / "run.tdms")) as writer:
        for first in 0, 20, 40:
            stated = {"wf_increment": 2000.0, "wf_xunit_string": "ms"}
            seconds = {0: 0, 20: 40 * (restated != "the same"), 40: 3600}[first]
            if first != 20 or restated != "never":
                stated["wf_start_time"] = start + np.timedelta64(seconds, "s")
            blocks = ((name, FRAME[name].values[first : first + 20]) for name in ("valve", "flow"))
            writer.write_segment([ChannelObject("g", *block, stated) for block in blocks])
    log = read_log(path, "valve", "flow")
    assert (log.period, log.starts) == (2, (0, 40)) and np.array_equal(log.y[:, 0], Y)


def test_an_object_in_a_matlab_file_hides_nothing_else(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(flag, *parts):
        return element(14, element(6, struct.pack("<II", flag, 0)) + b"".join(parts))

    # A datetime, as MATLAB stores it: three names, and numbers that point to the file's end.
    pointer = matrix(
        13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4))
    )
    opaque = matrix(17, *(element(1, name) for name in (b"when", b"MCOS", b"datetime")), pointer)
    scipy.io.savemat(path := tmp_path / "run.mat", {name: FRAME[name].values for name in FRAME})
    path.write_bytes(path.read_bytes() + opaque)
    assert_whole(read_log(path, "valve", "flow", "t"))


def test_a_struct_array_has_the_same_names_in_every_version(tmp_path):
    signals = np.array([[(U[:, None],), (Y[:, None],)]], [("values", object)])
    variables = {"out": {"time": T, "signals": signals}}
    scipy.io.savemat(old := tmp_path / "old.mat", variables)
    hdf5storage.savemat(str(new := tmp_path / "new.mat"), variables, store_python_metadata=False)
    for path in old, new:
        assert_whole(read_log(path, "out.signals1.values", "out.signals2.values", "time"))


@pytest.mark.parametrize("kind", ["binTrans", "binNormal"])
def test_a_modelica_result_has_its_names_and_its_aliases_signs(tmp_path, kind):
    def letters(*words):
        return np.array([[*word.ljust(20)] for word in words])

    parts = {
        "name": letters("Time", "tank.area", "valve.opening", "pipe.flow"),
        "dataInfo": np.array(
            [[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -3, 0, -1]], np.int32
        ),
        "data_1": np.ones((2, 2)),
        "data_2": np.c_[T, U, -Y],
    }
    parts = {key: part.T.copy() if kind == "binTrans" else part for key, part in parts.items()}
    parts["name"] = ["".join(row) for row in parts["name"]]
    header = {"Aclass": [word.ljust(20) for word in ("Atrajectory", "1.1", "", kind)]}
    scipy.io.savemat(path := tmp_path / "result.mat", header | parts, format="4")
    assert_whole(read_log(path, "valve.opening", "pipe.flow", "Time"))


@pytest.mark.parametrize("style", ["hh:mm:ss", "[h]:mm:ss"])
@pytest.mark.parametrize("kind", ["xls", "xlsx", "strict"])
def test_a_workbooks_times_may_pass_24_hours(tmp_path, kind, style):
    rows, path = np.c_[K / 12, U, Y].tolist(), tmp_path / "run.xlsx"
    if kind == "xls":
        page = (book := xlwt.Workbook()).add_sheet("log")
        styles = xlwt.easyxf(num_format_str=style), *[xlwt.easyxf()] * 2
        for row, values in enumerate([[*FRAME], *rows]):
            for column, value in enumerate(values):
                page.write(row, column, value, styles[column])
    else:
        (page := (book := openpyxl.Workbook()).active).append([*FRAME])
        for values in rows:
            page.append(values)
            page.cell(page.max_row, 1).number_format = style
    book.save(path)
    if kind == "strict":
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/(main|relation)"
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, re.sub(usual, rb"purl.oclc.org/ooxml/\1/\2", content))
    log = read_log(path, "valve", "flow", "t")
    assert (log.period, log.starts, len(log)) == (7200, (0,), len(K))


def test_parquet_text_may_be_a_string_view(tmp_path):
    columns = {name: pa.array(FRAME[name].astype(str).tolist(), pa.string_view()) for name in FRAME}
    pyarrow.parquet.write_table(pa.table(columns), path := tmp_path / "run.parquet")
    assert_whole(read_log(path, "valve", "flow", "t"))


def test_a_matlab_file_that_crashes_scipy_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "run.mat", {"t": np.arange(60.0)})
    doubles = struct.pack("<II", 9, 480)
    path.write_bytes(path.read_bytes().replace(doubles, struct.pack("<II", 0x3109, 480)))
    with pytest.raises(DeePCError, match=r"run\.mat is not a whole MATLAB file"):
        survey(path)


def test_parquet_is_read_though_what_pandas_noted_in_it_is_damaged(tmp_path):
    columns = pa.Table.from_pandas(FRAME).replace_schema_metadata({"pandas": '{"index_co'})
    pyarrow.parquet.write_table(columns, path := tmp_path / "run.parquet")
    np.testing.assert_array_equal(read_log(path, "valve", "flow", "t").y[:, 0], FRAME["flow"])
