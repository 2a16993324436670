"""What historians and instruments export reads as the log that was exported."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from ddeepc import DeePCError, read_log
from ddeepc.signals.reading.survey import survey

K = np.arange(400)
U = np.random.default_rng(0).integers(0, 100, 20).repeat(20).astype(float)
Y = (20 + lfilter([0, 0.05], [1, -0.9], U) + np.random.default_rng(1).normal(0, 0.1, 400)).round(4)
# Past midnight, into a day that could be a month.
WHEN = pd.date_range("2031-03-01 23:30", periods=len(K), freq="10s")
WIDE = pd.DataFrame({"time": WHEN, "lamp": K % 2, "valve": U, "flow": Y, "spare": np.cos(K)})
LONG = WIDE.melt("time", var_name="tag").sort_values("time", kind="stable")


@pytest.fixture
def save(tmp_path):
    def save(content, name="run.csv", **options):
        text = content if isinstance(content, str) else content.to_csv(index=False, **options)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def assert_whole(log, period=10):
    assert (log.period, log.starts) == (period, (0,))
    np.testing.assert_allclose(np.c_[log.u, log.y], np.c_[U, Y], rtol=1e-12)


def wincc(long):
    days = (long.time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    columns = {"VarName": long.tag, "TimeString": long.time.dt.strftime("%d/%m/%Y %H:%M:%S")}
    columns |= {"VarValue": long.value, "Validity": 1, "Time_ms": (days * 1e6).round(4)}
    text = pd.DataFrame(columns).to_csv(index=False, sep=";", decimal=",", quoting=2)
    return text + '"$RT_OFF$";"02/03/2031 00:40:00";0;2;47909027777,78\n"$RT_COUNT$";1602;;;\n'


def influx(long):
    head = (
        "#group,false,false,true,true,false,false,true,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,"
        "string,string\n#default,_result,,,,,,,,\n"
        ",result,table,_start,_stop,_time,_value,_field,_measurement,host\n"
    )
    ends = "2031-03-01T00:00:00Z,2031-03-03T00:00:00Z"
    return "\n".join(
        head
        + "".join(
            f",,{table},{ends},{time:%Y-%m-%dT%H:%M:%SZ},{value},{tag},rig,pi\n"
            for time, value in zip(rows.time, rows.value, strict=True)
        )
        for table, (tag, rows) in enumerate(long.groupby("tag"))
    )


def home_assistant(long):
    long = long.sort_values("tag", kind="stable")
    states = long.value.astype(str).mask(long.tag == "lamp", long.value.map({0: "off", 1: "on"}))
    times = long.time.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z")
    table = {"entity_id": "sensor." + long.tag, "state": states, "last_changed": times}
    mode = "".join(f"climate.hall,heat,{time}\n" for time in times[:1200])
    return pd.DataFrame(table).to_csv(index=False).replace("\n", f"\n{mode}", 1)


def ignition(long):
    whole = long.tag.isin(["lamp", "valve"])
    table = {"tagpath": "[default]Line 1/" + long.tag, "intvalue": long.value.where(whole)}
    table |= {"floatvalue": long.value.mask(whole), "stringvalue": "", "dataintegrity": 192}
    milliseconds = (long.time - pd.Timestamp(0)) // pd.Timedelta("1ms")
    return pd.DataFrame(table | {"t_stamp": milliseconds}).to_csv(index=False, na_rep="NULL")


def factory_talk(long):
    table = {";Date": long.time.dt.strftime("%m/%d/%Y"), "Time": long.time.dt.strftime("%H:%M:%S")}
    table |= {"Millitm": 250, "Tagname": long.tag, "Value": long.value, "Status": "", "Marker": ""}
    return pd.DataFrame(table).to_csv(index=False)


def pi(long):
    table = {"Tag": long.tag.str.upper(), "Timestamp": long.time.dt.strftime("%d-%b-%y %H:%M:%S")}
    table |= {"Value": long.value, "UOM": "%", "Status": 0, "Questionable": False}
    return pd.DataFrame(table).to_csv(index=False)


def late_stamps(long):
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 200, len(long)), unit="ms")
    return long.assign(time=long.time + late).to_csv(index=False)


EXPORTS = {
    "plain": (lambda long: long.to_csv(index=False), "time"),
    "row numbers": (lambda long: long.reset_index(drop=True).to_csv(index_label="id"), "time"),
    "newest first": (lambda long: long[::-1].to_csv(index=False), "time"),
    "shuffled": (lambda long: long.sample(frac=1, random_state=0).to_csv(index=False), "time"),
    "no header": (lambda long: long.to_csv(index=False, header=False), 0),
    "other words": (lambda long: long.to_csv(index=False, header=["Zeit", "Was", "Zahl"]), "Zeit"),
    "late stamps": (late_stamps, "time"),
    "WinCC": (wincc, "TimeString"),
    "WinCC's second clock": (wincc, "Time_ms"),
    "InfluxDB": (influx, "_time"),
    "Home Assistant": (home_assistant, "last_changed"),
    "Ignition": (ignition, "t_stamp"),
    "FactoryTalk": (factory_talk, "Time"),
    "PI": (pi, "Timestamp"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_long_tables(save, name):
    write, time = EXPORTS[name]
    path = save(write(LONG))
    for given_time in time, None:
        log = read_log(path, "valve", "Flow", given_time)
        assert_whole(log)
        assert any("long table" in note for note in log.notes)
        assert len(log.others) == 2
    listed = {signal.name.lower()[-4:]: signal.facts() for signal in survey(path)[0]}
    assert set(listed) == {"lamp", "alve", "flow", "pare"}
    assert (listed["flow"]["high"], listed["flow"]["values"]) == (Y.max(), len(Y))
    assert listed["flow"]["period"] == pytest.approx(10, rel=0.01)


def test_long_frames_and_tags_that_are_numbers(tmp_path):
    assert_whole(read_log(LONG, "valve", "flow", "time"))
    numbered = LONG.assign(tag=LONG.tag.map({"lamp": 1, "valve": 0, "flow": 7, "spare": 2}))
    numbered.rename(columns={"tag": "tagid"}).to_parquet(tmp_path / "run.parquet")
    assert_whole(read_log(tmp_path / "run.parquet", "0", "7", "time"))


def test_a_tag_is_named_by_as_many_labels_as_it_takes():
    both = pd.concat([LONG.assign(device="east"), LONG.assign(device="west", value=0)])
    assert_whole(read_log(both, "valve/east", "east/flow", "time"))
    with pytest.raises(DeePCError, match="fits the tags 'valve/east', 'valve/west'"):
        read_log(both, "valve", "flow/east", "time")
    with pytest.raises(DeePCError, match=r"no tag 'level'\. Its tags are 'lamp', 'valve'"):
        read_log(LONG, "valve", "level", "time")
    with pytest.raises(DeePCError, match="column 'tag' names no tag"):
        read_log(LONG.assign(tag=""), "valve", "flow", "time")


def test_a_column_of_text_does_not_make_a_table_long():
    named = WIDE.assign(name="rig", value=1)
    assert_whole(read_log(named, "valve", "flow", "time"))
    assert_whole(read_log(named, 2, 3, 0))
    assert_whole(read_log(WIDE.assign(id=K // 100, value=1), 2, 3, 0))
    assert len(survey(named)[0]) == 5
    with pytest.raises(DeePCError, match="no column 'level'"):
        read_log(named, "valve", "level", "time")


def side_by_side(*signals):
    return pd.concat([pd.DataFrame(each) for each in signals], axis=1)


FAST = np.arange(-100, 4000, 2.5)


@pytest.mark.parametrize("names", [("valve time", "flow time"), ("Time", "Time"), ("t1", "t2")])
@pytest.mark.parametrize("dates", [True, False])
@pytest.mark.parametrize("time", [0, 2, None])
def test_a_clock_for_each_signal(save, names, dates, time):
    def clock(seconds):
        return WHEN[0] + pd.to_timedelta(seconds, unit="s") if dates else seconds

    valve = {names[0]: clock(FAST), "valve": U[(FAST // 10).astype(int).clip(0)]}
    path = save(side_by_side(valve, {names[1]: clock(10.0 * K), "flow": Y}))
    log = read_log(path, "valve", "flow", time)
    assert_whole(log)
    assert "their own times" in log.notes[-1]


def scope(*signals):
    rows = [["Name", "Scope"], ["Starttime of export", "132959733843760000", "15:56:24.376"], []]
    for label, values in {
        "Name": [name for name, *_ in signals],
        "SampleTime[ms]": [times[1] - times[0] for _, times, _ in signals],
        "Offset": [0] * len(signals),
        "Unit": ["(None)"] * len(signals),
    }.items():
        rows.append([cell for value in values for cell in (label, value)])
    table = side_by_side(*({"t": times, "v": values} for _, times, values in signals))
    lines = table.to_csv(sep="\t", decimal=",", na_rep=" ", header=False, index=False).splitlines()
    head = ["\t".join(map(str, row)) for row in rows]
    return "\n".join([*head, "", *(line.rstrip("\t ") for line in lines), "EOF"])


def test_twincat_scope(save):
    fast = np.arange(2000)
    path = save(scope(("valve", 10 * K, U), ("noise", 2 * fast, fast % 7), ("flow", 10 * K, Y)))
    assert_whole(read_log(path, "valve", "flow"), 0.01)
    assert_whole(read_log(path, 1, 5, 0), 0.01)
    assert read_log(path, "valve", "noise").period == 0.002
    assert [(s.name, len(s.values)) for s in survey(path)[0]][1] == ("noise", 2000)


def test_pairs_without_a_header(save):
    text = scope(("a", 10 * K, U), ("b", np.arange(900) * 4, np.ones(900)), ("c", 10 * K, Y))
    assert_whole(read_log(save(text.split("\n\n")[-1]), 1, 5, 0))


@pytest.mark.parametrize(
    "table",
    [
        WIDE.assign(elapsed=10 * K)[["time", "elapsed", "valve", "flow"]],
        WIDE.assign(local=WHEN + pd.Timedelta("1h"))[["time", "local", "valve", "flow"]],
        WIDE.assign(time=10 * K, run_time=K + 50)[["time", "valve", "run_time", "flow"]],
        WIDE.assign(checked=WHEN[0])[["time", "valve", "checked", "flow"]],
    ],
)
def test_a_second_clock_for_the_same_rows_changes_nothing(save, table):
    assert_whole(read_log(save(table), "valve", "flow", "time"))


def test_a_rising_temperature_is_no_clock():
    table = pd.DataFrame({"t": 10 * K, "Q1": U, "T1": np.sqrt(K), "T2": Y})
    assert_whole(read_log(table, "Q1", "T2", "t"))
    assert [signal.name for signal in survey(table)[0]] == ["Q1", "T1", "T2"]


def test_a_counter_is_no_clock(save):
    path = save(pd.DataFrame({0: 10 * K, 1: U, 2: K, 3: Y}), header=False)
    assert_whole(read_log(path, 1, 3, 0))


def test_one_event_in_each_row(save):
    rng = np.random.default_rng(0)
    events = [
        pd.DataFrame({"t_ms": 10_000 * K + rng.integers(0, 300, len(K)), "flow": Y}),
        pd.DataFrame({"t_ms": 5000 * np.arange(800) + 7, "valve": U.repeat(2)}),
        pd.DataFrame({"t_ms": rng.integers(0, 4_000_000, 5000), "other": 1}),
    ]
    log = read_log(save(pd.concat(events).sort_values("t_ms")), "valve", "flow", "t_ms")
    assert (log.period, log.starts) == (10, (0,))
    assert np.array_equal(log.y[:, 0], Y) and np.abs(log.u[:, 0] - U).max() < 3


def on_change(hold):
    """A quantised log with long rests, and where its values changed."""
    u = np.random.default_rng(2).integers(0, 100, 30).repeat(hold).astype(float)
    y = (lfilter([0, 0.05], [1, -0.9], u) * 5).round() / 5
    wide = pd.DataFrame({"t": np.arange(len(u)), "valve": u, "flow": y})
    return wide, wide[["valve", "flow"]].diff() != 0


@pytest.mark.parametrize("form", ["long", "empty cells", "empty rows dropped", "whole rows"])
def test_values_stored_only_on_change_lose_nothing(form):
    wide, changed = on_change(300)
    sparse = wide[["valve", "flow"]].where(changed).assign(t=wide.t)
    table = {
        "long": sparse.melt("t").dropna(),
        "empty cells": sparse,
        "empty rows dropped": sparse[changed.any(axis=1)],
        "whole rows": wide[changed.any(axis=1)],
    }[form]
    log = read_log(table, "valve", "flow", "t")
    assert (log.period, log.starts) == (1, (0,)) and len(log) > 29 * 300
    np.testing.assert_array_equal(np.c_[log.u, log.y], wide.iloc[: len(log), 1:])
    assert len(read_log(sparse, "valve", "flow")) == len(wide)


def test_an_outage_is_not_held_through():
    lost = (LONG.time >= WHEN[100]) & (LONG.time < WHEN[150])
    for table in LONG[~lost], LONG[~(lost & (LONG.tag == "flow"))]:
        log = read_log(table, "valve", "flow", "time")
        assert log.starts == (0, 100)
        np.testing.assert_array_equal(log.y[:, 0], np.delete(Y, np.s_[100:150]))


def test_months_of_silence_make_no_rows():
    later = LONG.assign(time=LONG.time + pd.Timedelta(days=4000))
    assert read_log(pd.concat([LONG, later]), "valve", "flow", "time").starts == (0, 400)


def test_a_restart_of_the_clock_in_a_long_table():
    log = read_log(pd.concat([LONG, LONG]), "valve", "flow", "time")
    assert log.starts == (0, 400) and np.array_equal(log.y[400:, 0], Y)


@given(st.integers(0, 999), st.floats(0.2, 5), st.floats(50, 150))
def test_no_effect_comes_before_its_cause(seed, rate, moment):
    rng = np.random.default_rng(seed)
    u_time, y_time = np.r_[-5, moment], np.cumsum(rng.uniform(0.5, 1.5, int(300 * rate))) / rate
    rows = {"tag": ["u"] * 2 + ["y"] * len(y_time), "time": np.r_[u_time, y_time]}
    values = np.r_[0, 1, np.maximum(y_time - moment - 0.25 / rate, 0)]
    log = read_log(pd.DataFrame(rows | {"value": values}), "u", "y", "time")
    assert (log.u > 0).argmax() < (log.y > 0).argmax()


@pytest.mark.parametrize(("within", "digits"), [(3e-4, 6), (3e-4, 3), (0, 0)])
def test_bursts(within, digits):
    sizes = np.random.default_rng(0).integers(2, 6, len(K))
    burst = K.repeat(sizes)
    place = np.arange(len(burst)) - (sizes.cumsum() - sizes)[burst]
    scatter = 0.01 * (place - (sizes[burst] - 1) / 2)
    table = {
        "t": (2 * burst + within * place).round(digits),
        "u": U[burst],
        "y": Y[burst] + scatter,
    }
    log = read_log(pd.DataFrame(table), "u", "y", "t")
    assert_whole(log, 2)
    assert "400 bursts" in log.notes[0]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("flow quality", "Good", "Bad_CommFailure"),
        ("Quality", "GOOD", "Uncertain"),
        ("flow.Q", 192, 24),
        ("Status", 0, 0x80310000),
        ("quality_flow", "0xC0", "0x4C"),
        ("FlowValid", True, False),
        ("Quality", 100, 0),
        ("Sts_00", "", "E"),
        *(("dataintegrity", 192, code) for code in (410, 500, 900, -1)),
        *(("Quality", 0, code) for code in (1, 16)),
        ("OPCQuality", 192, 216),
        ("QualityDetail", 192, 24),
        ("Status", 0, 0x80310000 - 2**32),
        ("Status", 0, 0x00960000),
        ("Status", 0, -246),
        ("Status", "80", "4C"),
        ("Status", "No Error", "Error"),
        ("Status", "Default", "Fault"),
    ],
)
def test_a_quality_column_marks_bad_values(save, name, good, bad):
    lost = (K >= 100) & (K < 130)
    table = WIDE.assign(flow=np.where(lost, 0, Y))
    table.insert(4, name, [bad if each else good for each in lost])
    long = table.rename(columns={"flow": "value", name: "quality"}).assign(tag="flow")
    long = pd.concat([long, LONG[LONG.tag == "valve"].assign(quality=good)])
    for source in save(table), save(long[["tag", "time", "value", "quality"]], "long.csv"):
        log = read_log(source, "valve", "flow", "time")
        assert log.starts == (0, 100) and np.array_equal(log.y[:, 0], Y[~lost])
        assert any("marks 30 values" in note for note in log.notes)


@pytest.mark.parametrize(
    ("name", "values"),
    [("Status", K // 150 % 2), ("pump status", K > 300), ("Quality", Y / 3), ("Q", U.astype(int))],
)
def test_other_columns_mark_nothing(name, values):
    table = WIDE.copy()
    table.insert(4, name, values)
    assert_whole(read_log(table, "valve", "flow", "time"))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("dates", ["%Y-%m-%d", "%d/%m/%Y", None])
def test_date_and_time_in_two_columns_cross_midnight(save, order, dates):
    day = {"date": WHEN.strftime(dates)} if dates else {}
    table = pd.DataFrame(day | {"time": WHEN.strftime("%H:%M:%S"), "u": U, "y": Y})[::order]
    for time in "time", *day:
        assert_whole(read_log(save(table), "u", "y", time))


def test_the_date_beside_a_time_tells_days_apart():
    when = WHEN[:100].append(WHEN[100:] + pd.Timedelta(days=20))
    table = {"date": when.date, "time": when.time, "u": U, "y": Y}
    assert read_log(pd.DataFrame(table), "u", "y", "time").starts == (0, 100)


def test_two_rows_at_one_time_record_a_step():
    table = pd.DataFrame({"t": np.r_[0, K], "u": np.r_[0, K * 0 + 40], "y": np.r_[0, K]})
    for source in table, table.melt("t").drop_duplicates():
        log = read_log(source, "u", "y", "t")
        assert log.u[:3, 0].tolist() == [0, 40, 40] and log.y[:3, 0].tolist() == [0, 0, 1]
    assert read_log(table, "u", "y", "t", period=10).u[:2, 0].tolist() == [0, 40]

    stairs = pd.DataFrame({"t": K.repeat(2), "u": (K * 7 % 5).repeat(2), "y": Y.repeat(2)})
    log = read_log(stairs.assign(u=stairs.u.shift(fill_value=0)), "u", "y", "t")
    assert (log.period, log.u[:, 0].tolist()) == (1, (K * 7 % 5).tolist())


def test_one_file_for_each_signal(save):
    valve = save(WIDE[["time", "valve"]], "a.csv")
    flow = WIDE[["time", "flow"]]
    halves = [save(flow[200:], "b.csv"), save(flow[:200], "c.csv")]
    assert_whole(read_log([*halves, valve], "valve", "flow", "time"))
    named = [
        save(WIDE[["time", name]], f"{name}.csv", header=["Timestamp", "Value"])
        for name in ("valve", "flow", "spare")
    ]
    log = read_log(named, "valve", "flow")
    assert_whole(log)
    np.testing.assert_allclose(log.others["spare"], WIDE.spare)
    assert [signal.name for signal in survey(named)[0]] == ["valve", "flow", "spare"]

    with pytest.raises(DeePCError, match="no column 'level', nor has any other file"):
        read_log(named, "valve", "level")
    late = save(flow.assign(time=WHEN + pd.Timedelta("2h")), "late.csv")
    with pytest.raises(DeePCError, match="'flow' begins 3,210 s after column 'valve' ends"):
        read_log([valve, late], "valve", "flow", "time")
    with pytest.raises(DeePCError, match="no times by which to match"):
        read_log([valve, save(WIDE[["flow", "spare"]], "bare.csv")], "valve", "flow")


def test_spacing_allows_resampling_where_period_alone_labels_the_rows():
    assert_whole(read_log(WIDE, "valve", "flow", spacing=2), 2)
    log = read_log(WIDE, "valve", "flow", spacing=2, period=40)
    assert (log.period, log.u[:, 0].tolist()) == (40, U[::20].tolist())
    with pytest.raises(DeePCError, match="not both"):
        read_log(WIDE, "valve", "flow", "time", spacing=2)


def test_other_signals_come_along_and_follow_the_rows(monkeypatch):
    table = WIDE.assign(copy=U, stuck=5, words="x")[::-1]
    log = read_log([table, table], "valve", "flow", "time", period=20, ignore=["Lamp", 4])
    assert list(log.others) == ["copy"] and np.array_equal(log.others["copy"], log.u[:, 0])

    monkeypatch.setattr("ddeepc.signals.reading.series._FEWEST_OTHER_ROWS", 200)
    monkeypatch.setattr("ddeepc.signals.reading.series._OTHER_CELLS", 0)
    thinned = read_log(table, "valve", "flow", "time").others["copy"]
    assert 0.8 < np.mean(thinned == U) < 1


def test_several_qualities_of_one_signal_count_but_not_the_mark_of_its_first_value():
    table = WIDE.assign(flow=np.where((K == 7) | (K == 9), 0, Y))
    table.insert(4, "Quality", np.select([K == 0, K == 7], [133, 1], 0))
    table.insert(5, "OPCQuality", np.select([K == 9, K == 30], [24, 193], 192))
    log = read_log(table, "valve", "flow", "time")
    assert np.flatnonzero(log.y[:, 0] != Y).tolist() == [7, 9] and log.y.min() > 10


@pytest.mark.parametrize("late", [0, 3])
def test_two_sensors_of_one_name_are_refused_but_two_exports_of_one_are_joined(save, late):
    valve = save(WIDE[["time", "valve"]], "valve.csv")
    flow = WIDE[["time", "flow"]]
    early, rest = save(flow[:250], "early.csv"), save(flow[150:], "rest.csv")
    assert_whole(read_log([valve, rest, early], "valve", "flow", "time"))
    other = flow.assign(time=WHEN + pd.Timedelta(seconds=late), flow=Y[::-1])
    files = [valve, save(flow, "supply.csv"), save(other, "outside.csv")]
    with pytest.raises(DeePCError, match=r"two signals.*'supply' or 'outside'"):
        read_log(files, "valve", "flow", "time")
    assert_whole(read_log(files, "valve", "supply", "time"))


def test_a_long_tables_further_columns_are_signals_of_their_tags(save):
    rows = [f"climate.den,heat,{t.isoformat()},{y},idle" for t, y in zip(WHEN, Y, strict=True)]
    rows += [f"number.valve,{u},{t.isoformat()}" for t, u in zip(WHEN, U, strict=True)]
    file = save("\n".join(["entity_id,state,last_changed,current_temperature,action", *rows]))
    assert_whole(read_log(file, "number.valve", "current_temperature", "last_changed"))
    names = {signal.name for signal in survey(file)[0]}
    assert names == {"number.valve", "climate.den.current_temperature"}


def test_the_listing_sees_through_a_coarse_clock():
    coarse = WIDE.assign(time=WHEN.floor("min"))
    assert {signal.facts()["period"] for signal in survey(coarse)[0]} == {10}
