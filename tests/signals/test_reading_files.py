"""However a table is saved, it reads as the same log, or the message names the cause."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddeepc import DeePCError, read_log
from ddeepc.signals.reading import table

NAMES = ["time", "Heat", "Valve", "Temp"]
ROWS = [[2 * k, 1200.5 + 100 * (k % 3), k % 4 - 1, 20.25 + k / 2] for k in range(30)]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
BY_NAME = (["Heat", "Valve"], ["Temp"], "time")
BY_POSITION = ([1, 2], [3], 0)


def body(separator=",", spell=str, before="", after=""):
    return "".join(before + separator.join(map(spell, row)) + after + "\n" for row in ROWS)


def comma(value):
    return str(value).replace(".", ",")


HEADER = "time,Heat,Valve,Temp\n"
CLEAN = HEADER + body()


@pytest.fixture
def save(tmp_path):
    def save(content, name="run.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def assert_clean(log):
    assert np.array_equal(np.hstack([log.u, log.y]), np.array(ROWS)[:, 1:])
    assert (log.period, log.starts) == (2, (0,))


def test_a_clean_file_is_unchanged_and_has_no_notes(save):
    log = read_log(save(CLEAN), *BY_NAME)
    assert_clean(log)
    assert (log.inputs, log.outputs, log.notes) == (("Heat", "Valve"), ("Temp",), ())


FORMS = {
    "semicolons and decimal commas": HEADER.replace(",", ";") + body(";", comma),
    "tabs and decimal commas": HEADER.replace(",", "\t") + body("\t", comma),
    "blanks and decimal commas": HEADER.replace(",", " ") + body(" ", comma),
    "quoted decimal commas": HEADER + body(",", lambda x: f'"{comma(x)}"'),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  time      Heat   Valve   Temp\n" + body("", lambda x: f"{x:9}"),
    "blanks and units": "time (s) Heat (kW) Valve [%] Temp (deg C)\n" + body(" "),
    "MATLAB": "% time, Heat, Valve, Temp\n" + body(" "),
    "units after a slash": "time/s,Heat/kW,Valve / %,Temp/K\n" + body(),
    "numpy": "# made by a script\n# time Heat Valve Temp\n" + body(" ", lambda x: f"{x:.18e}"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "title": "Rig 4, run 12\nDate,2024-01-02,12:00\nRate,0.5\n\n" + CLEAN,
    "padded title": "Rig 4,,,\nRate,0.5,,\nRange,0,100,5\n,,,\n" + CLEAN,
    "units": HEADER + "s,kW,%,°C\n" + body(),
    "units and rule": HEADER + "[s],[kW],[-],[K]\n----,----,----,----\n" + body(),
    "groups": ",Inputs,,Outputs\n" + CLEAN,
    "trailing separators": HEADER + body(after=",,") + ",,,\n,,,\n",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": " TIME , heat,VALVE ,temp\n" + body(" , "),
    "remarks": HEADER[:-1] + ",Remark\n" + body(after=',"a, b\nc"'),
    "unquoted remarks": HEADER[:-1] + ",Remark\n" + body(after=",door open, fan 2 on"),
    "remarks between blanks": "time Heat Valve Temp Remark\n" + body(" ", after=" all is well"),
    "absent remarks": HEADER[:-1] + ",Remark\n" + body(),
    "comments": CLEAN.replace("\n10,", "\n# refilled\nOperator left\n10,") + "End of data\n",
    "totals": CLEAN + "Total,1,2,3\n",
    "thousands": HEADER + body(",", lambda x: f'"{x:,}"'),
    "thousands points": HEADER.replace(",", ";")
    + body(";", lambda x: f"{x:,}".translate(str.maketrans(",.", ".,"))),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "units in cells": HEADER + body(after=" °C"),
    "cut off": CLEAN + "60,12",
    "power loss": CLEAN + "\0" * 500,
}


@pytest.mark.parametrize("columns", [BY_NAME, BY_POSITION], ids=["names", "positions"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_log(save, form, columns):
    log = read_log(save(FORMS[form]), *columns)
    assert_clean(log)
    assert log.outputs[0].lower().startswith("temp")


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251", "cp932"]
)
def test_encodings(save, encoding):
    path = save(CLEAN.replace("Temp", "Температура").encode(encoding))
    assert_clean(read_log(path, [1, 2], ["температура"], "time"))
    assert read_log(path, *BY_POSITION, encoding=encoding).outputs == ("Температура",)


def test_a_guessed_code_page_is_reported(save):
    log = read_log(save(CLEAN.replace("Temp", "Temp (°C)").encode("cp1252")), *BY_POSITION)
    assert log.outputs == ("Temp (°C)",)
    assert "--encoding" in log.notes[0]


@pytest.mark.parametrize("above", ["", "Rig 4\n", "0,1,2,3\n"])
def test_no_names(save, above):
    assert_clean(read_log(save(above + body()), ["1", "2"], ["3"], "0"))


def test_text_columns_before_the_numbers_do_not_matter(save):
    path = save("Site,Mode,Who," + HEADER + body(before="north,max,Anna B,"))
    assert_clean(read_log(path, *BY_NAME))
    assert read_log(path, [4, 5], [6], 3).inputs == ("Heat", "Valve")


def test_a_name_goes_before_a_position(save):
    log = read_log(save("time,3,101,102\n" + body()), ["3", "101"], [3], "time")
    assert_clean(log)
    assert (log.inputs, log.outputs) == (("3", "101"), ("102",))


def test_labelled_rows_count_only_amid_the_data(save):
    text = HEADER + "Gain,1,1,1\n" + body().replace("\n10,", "\nlate,") + "Somme,1,2,3\n"
    assert_clean(read_log(save(text), [1, 2], [3], period=2))


def test_names_with_blanks_between_blanks(save):
    path = save("Time (sec) Heater 1 (%) Heater 2 (%) Temp 1\n" + body(" "))
    assert_clean(read_log(path, ["Heater 1", "Heater 2"], "Temp 1", "Time"))


def test_switch_states(save):
    log = read_log(save("u,y\nON,1\noff,2\nTRUE,3\n"), "u", "y")
    assert log.u.ravel().tolist() == [1, 0, 1]


@given(st.lists(st.floats(-1e20, 1e20), min_size=2, max_size=15))
def test_numbers_keep_every_digit(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("digits") / "run.csv"
    path.write_text("u,y\n" + "".join(f"{value!r},0\n" for value in values))
    assert read_log(path, "u", "y").u.ravel().tolist() == values


@pytest.mark.parametrize("text", ["u\ty\n1,500\t7\n2,250\t8\n", "u;y\n1.500;7\n2.250;8\n900;9\n"])
def test_a_doubtful_decimal_mark_is_asked_for(save, text):
    with pytest.raises(DeePCError, match=r"row 2, column 'u'.*1.5 or 1500.*--decimal ,"):
        read_log(save(text), "u", "y")
    assert {read_log(save(text), "u", "y", decimal=mark).u[0, 0] for mark in ".,"} == {1.5, 1500}


def test_other_cells_settle_the_decimal_mark(save):
    assert read_log(save("u\ty\n1,500\t7,5\n2,250\t8\n"), "u", "y").u[0, 0] == 1.5
    assert read_log(save("u\ty\n1,500\t7.5\n2,250\t8\n"), "u", "y").u[0, 0] == 1500


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (body(), "no header.*by position"),
        (CLEAN.replace("Temp", "T"), "no column 'Temp'. Its columns are 'time', 'Heat'"),
        ("time,Heat,Valve,Temp (C),Temp (F)\n" + body(after=",1"), "position 3.*position 4"),
        (CLEAN.replace("22.25", "2x.25"), "row 6, column 'Temp': '2x.25' is not a number"),
        (CLEAN.replace("22.25", '"22,250"'), "row 6, column 'Temp'.*decimal"),
        (CLEAN.replace("22.25", "22,25"), "row 6: there are 5 cells for 4 columns"),
        (CLEAN.replace("22.25", '"22.25'), "row 6: a cell does not end"),
        (CLEAN.replace("22.25", "off"), "row 6, column 'Temp': 'off' stands among numbers"),
        ("Run time Heat Valve Temp\n" + body(" "), "header has 5 names"),
        (HEADER + body(",", comma), "header has 4 names"),
        (CLEAN + "time,Valve,Heat,Temp\n" + body(), "row 32.*another order"),
        ("time,Heat,Valve,x,Temp\n" + body(after=",Bad"), "column 'Temp'.*nor is any cell"),
        (b"PK\x03\x04 cut off", "not a whole xlsx"),
        (b"PAR1\x15 cut off", "not a whole Parquet"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as plain xlsx"),
        (bytes(range(256)) * 9, "is not .* text"),
    ],
    ids=lambda value: repr(value)[-24:],
)
def test_a_bad_file_is_named_with_the_cause(save, content, message):
    with pytest.raises(DeePCError, match=f"run.csv.*{message}"):
        read_log(save(content), *BY_NAME)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": "absent.csv"}, "does not exist"),
        ({"source": []}, "empty"),
        ({"source": np.zeros((3, 3))}, "ddeepc.Log"),
        ({"inputs": []}, "inputs is"),
        ({"inputs": [9]}, "from 0 to 3"),
        ({"inputs": ["Temp"]}, "chosen twice"),
        ({"period": 0}, "positive"),
        ({"decimal": ";"}, "--decimal"),
        ({"dayfirst": "yes"}, "True or False"),
        ({"encoding": "klingon"}, "not an encoding"),
    ],
)
def test_bad_arguments(save, change, message):
    with pytest.raises(DeePCError, match=message):
        read_log(**{"source": save(CLEAN), "inputs": [1], "outputs": [3], **change})


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text('\n,;"-.:e #\t19', max_size=4))))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, damage):
    text = CLEAN
    for at, piece in damage:
        text = text[:at] + piece + text[at + 1 :]
    path = tmp_path_factory.mktemp("damage") / "run.csv"
    path.write_text(text)
    try:
        assert len(read_log(path, *BY_NAME)) >= 2
    except DeePCError as error:
        assert "run.csv" in str(error)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("time"),
        FRAME.assign(time=pd.date_range("2024", periods=30, freq="2s", tz="CET")).set_index("time"),
        FRAME.assign(time=pd.to_timedelta(FRAME.time, unit="s"), remark="fine"),
        FRAME.astype(str),
        FRAME.astype(object),
        FRAME.astype({"Valve": "category", "Temp": "Float64"}),
    ],
)
def test_frames_and_parquet(tmp_path, frame):
    before = frame.copy()
    assert_clean(read_log(frame, *BY_NAME))
    assert frame.equals(before)
    frame.to_parquet(tmp_path / "run.parquet")
    assert_clean(read_log(tmp_path / "run.parquet", *BY_NAME))


def test_a_workbook_is_searched_for_the_sheet(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "run.xlsx"
    book.active.append(["Read me"])
    page = book.create_sheet("Monday")
    for row in (["Rig 4"], [], NAMES):
        page.append(row)
    for time, *values in ROWS:
        page.append([dt.datetime(2024, 1, 2, 23, 59, 50) + dt.timedelta(seconds=time), *values])
    page["D5"] = "20,75"
    book.save(path)
    assert_clean(read_log(path, *BY_NAME))
    book.copy_worksheet(page)["B4"] = 1.234
    book.save(path)
    with pytest.raises(DeePCError, match="--sheet Monday"):
        read_log(path, *BY_NAME)
    assert_clean(read_log(path, *BY_POSITION, sheet="monday"))
    assert read_log(path, *BY_NAME, sheet="2").u[0, 0] == 1.234


def test_positions_must_mean_the_same_in_every_file(save):
    paths = [save(CLEAN), save("time,Valve,Heat,Temp\n" + body(), "other.csv")]
    with pytest.raises(DeePCError, match=r"other\.csv.*by name"):
        read_log(paths, *BY_POSITION)


def test_too_many_rows_are_refused_before_parsing(save):
    # Were it parsed, the lack of these columns would be the error.
    with pytest.raises(DeePCError, match="more than 10,000,000 rows"):
        read_log(save(b"1,2\n" * (table.MAX_ROWS + 2000)), *BY_NAME)


def test_the_limit_is_for_all_sources_together(monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 50)
    with pytest.raises(DeePCError, match="more than 50 rows"):
        read_log([FRAME, FRAME], *BY_NAME)


def test_the_published_step_test(shared_logs):
    path = shared_logs / "tclab_measured_steps.txt"
    log = read_log(path, ["Heater 1", "heater 2"], ["3", 4], "Time")
    assert log.inputs + log.outputs[:1] == ("Heater 1", "heater 2", "Temperature 1 (degC)")
    assert (log.period, log.starts) == (1, (0,))
    expected = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:5]
    assert np.array_equal(np.hstack([log.u, log.y]), expected)
