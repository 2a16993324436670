"""The record, and what becomes of it when its disk or its folder fails."""

import math
import os
import shutil
import threading
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddeepc import DeePCError, read_log
from ddeepc.live import record as records
from ddeepc.live.mapping import map_nodes
from ddeepc.live.record import Record, Sample, record_path
from ddeepc.live.spool import Spool
from ddeepc.signals.spreadsheet import escaped, unescaped
from tests.workspace import until

NOON = datetime(2025, 1, 1, 12, tzinfo=UTC)


def sample(tick, q, t):
    return Sample(tick, NOON, {"Q": q, "time": t, "time.setpoint": 5.0}, {"Q": q + 9}, "ok, fine")


def test_a_row_holds_the_next_readback_and_is_on_disk_at_once(tmp_path):
    path = tmp_path / "new" / "record.csv"
    record = Record(path, map_nodes(["Q"], ["time"], False), 0.1, print)
    for tick, q, t in (0, 1.0, 20.0), (1, 2.0, math.nan), (3, 3.0, 22.0):
        record.add(sample(tick, q, t))
    utc = "2025-01-01T12:00:00.000+00:00"
    until(lambda: record.rows == 2)
    assert path.read_text().splitlines() == [
        "loop.time,Q,time,time.setpoint,Q.command,utc,status",
        f'0,2.0,20.0,5.0,10.0,{utc},"ok, fine"',
        f'0.1,,,5.0,11.0,{utc},"ok, fine"',
    ]
    record.close()
    assert path.read_text().splitlines()[3].startswith("0.3,,22.0")


def test_a_record_holds_no_formula_and_is_read_by_its_columns_own_names(tmp_path):
    path, inputs, outputs = tmp_path / "record.csv", ["=1+1", "-Q"], ["@T (K)", "+t", "+T"]
    mapping = map_nodes(inputs, outputs, False)
    record = Record(path, mapping, 1.0, print)
    for tick in range(20):
        values = {signal: tick + 100.0 * i for i, signal in enumerate(mapping.nodes)}
        record.add(Sample(tick, NOON, values, {}, "advised"))
    record.close()
    header = path.read_text().splitlines()[0].split(",")
    assert header[:3] == ["time", "'=1+1", "'-Q"]
    assert not any(cell.startswith(tuple("=+-@")) for cell in header)
    log = read_log(path, inputs, outputs, "time")
    assert [*log.inputs, *log.outputs] == inputs + outputs
    assert [*log.u[0], *log.y[0]] == [301, 401, 0, 100, 200]
    assert read_log(path, ["-q"], ["@t"], "time").y[1] == 1


@given(st.text("'=+-@ \t\ra", max_size=4))
def test_escaping_disarms_every_formula_and_can_be_undone(text):
    assert not escaped(text).lstrip().startswith(tuple("=+-@"))
    assert unescaped(escaped(text)) == text


def test_a_record_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = record_path(None, "heater")
    first.write_text("precious")
    assert record_path(None, "heater") != first
    with pytest.raises(DeePCError, match="never overwritten"):
        record_path(first, "heater")
    with pytest.raises(DeePCError, match="Cannot create"):
        Record(first, map_nodes(["Q"], ["T"], False), 1.0, print)
    assert first.read_text() == "precious"


@pytest.fixture
def begun(tmp_path):
    """A record with four rows on disk and a fifth waiting, and what it has said."""
    said = []
    record = Record(
        tmp_path / "folder/record.csv", map_nodes(["Q"], ["time"], False), 1, said.append
    )
    add(record, range(5))
    until(lambda: record.rows == 4)
    return record, said


def add(record, ticks):
    for tick in ticks:
        record.add(sample(tick, 1.0, 2.0))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_is_reported_once_and_stops_nothing(begun):
    record, said = begun
    with Path("/dev/full").open("wb") as full:
        os.dup2(full.fileno(), record._file.fileno())
    add(record, range(5, 9))
    record.close()
    (event,) = said
    assert record.incomplete and record.rows == 4 and "No space left" in event


@pytest.mark.parametrize("more", [0, 4])
def test_a_removed_record_is_reported_and_starts_again(begun, more):
    record, said = begun
    shutil.rmtree(record.path.parent)
    add(record, range(5, 5 + more))
    record.close()
    (event,) = said
    assert record.incomplete and "removed with its 4 rows" in event
    assert len(pd.read_csv(record.path)) == record.rows == 1 + more


def test_a_record_that_is_moved_away_loses_nothing(begun, tmp_path):
    record, said = begun
    moved = record.path.rename(tmp_path / "old.csv")
    add(record, range(5, 9))
    record.close()
    assert not record.incomplete and "was moved" in said[0]
    assert [*pd.read_csv(moved)["loop.time"], *pd.read_csv(record.path)["loop.time"]] == [*range(9)]


def test_a_disk_that_hangs_holds_up_neither_a_sample_nor_the_end(begun, monkeypatch):
    record, said = begun
    monkeypatch.setattr(records, "_PATIENCE", 0.05)
    reader, writer = os.pipe()  # as a file that takes so much and then hangs
    os.dup2(writer, record._file.fileno())
    add(record, range(5, 5000))
    record.close()
    assert record.incomplete and "does not answer" in said[-1]
    os.close(reader), os.close(writer)


def test_a_spool_keeps_the_newest_items_in_order_and_counts_the_rest():
    started, go, written = threading.Event(), threading.Event(), []
    spool = Spool(lambda *item: (started.set(), go.wait(), written.append(item)), backlog=3)
    spool.put(0)
    started.wait()
    for item in range(1, 10):
        spool.put(item)
    go.set()
    assert spool.close(60) and written == [(0, 0), (7, 6), (8, 0), (9, 0)]
