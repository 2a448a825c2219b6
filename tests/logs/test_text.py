"""Delimited text, as people and their programs save it."""

import gzip
import json

import numpy as np
import pytest
from support import shared

from fedctrl import Dataset, FedctrlWarning, FileError
from fedctrl.logs import _sheets

HEAD, ROW = "Time,Q,Y\n", "{i},{u},{y}"
SAVINGS = {
    "tabs": ("Time\tQ\tY\n", "{i}\t{u}\t{y}"),
    "semicolons and decimal commas": ("Time;Q;Y\n", "{i};{u};{c}"),
    "tabs and decimal commas": ("Time\tQ\tY\n", "{i}\t{u}\t{c}"),
    "quoted decimal commas": ('"Time","Q","Y"\n', '"{i}","{u}","{c}"'),
    "aligned with spaces": ("Time (s)   Q   Y\n", "  {i:4} {u:5}   {y}"),
    "markdown": ("| Time | Q | Y |\n|---|---|---|\n", "| {i} | {u} | {y} |"),
    "stated separator": ("sep=;\nTime;Q;Y\n", "{i};{u};{y}"),
    "titles": ("Step test, rig 2\nGain,1,2\n\n" + HEAD, ROW),
    "units row": (HEAD + "s,%,°C\n", ROW),
    "units in names": ("Time [s],Q (%),Y/°C\n", ROW),
    "padding and case": (" TIME , q ,y \n", "{i} , {u} , {y} "),
    "trailing separators": ("Time,Q,Y,\n", ROW + ",", ",,,\n,,,\n"),
    "empty lines": (HEAD + "\n", ROW + "\n"),
    "empty rows": (HEAD, ROW + "\n,,"),
    "savetxt": ("# Time, Q, Y\n", "{i:.18e} {u:.18e} {y:.18e}"),
    "header with another separator": ("Time, Q, Y\n", "{i}\t{u}\t{y}"),
    "pandas index": (",Time,Q,Y\n", "{i}," + ROW),
    "remarks with separators": ("Time,Q,Y,Note\n", ROW + ",fan on, door open"),
    "remarks with quotes": ("Time,Note,Q,Y\n", '{i},"a ""b"", c",{u},{y}'),
    "remarks of two lines": ("Time,Note,Q,Y\n", '{i},"a,\nb",{u},{y}'),
    "remarks with inches": ("Time,Note,Q,Y\n", '{i},2" pipe,{u},{y}'),
    "remarks first": ("Note,Time,Q,Y\n", "#1 step," + ROW),
    "comment lines": (HEAD, ROW + "\n# fan on"),
    "printed messages": (HEAD, ROW + "\nHeater 1 on", "End of log,,\n"),
    "data logger": (
        '"TOA5","CR1000"\n"TIMESTAMP","Q","Y"\n"TS","%","C"\n"","Smp","Avg"\n',
        '"2024-01-01 10:00:{i:02}",{u},{y}',
    ),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_savings(log, saving):
    log.check(log.read(log.write(*SAVINGS[saving])))


@pytest.mark.parametrize("saving", ["quoted decimal commas", "remarks of two lines", "empty lines"])
def test_blocks_join_up(log, saving, monkeypatch):
    monkeypatch.setattr(_sheets, "BLOCK_CHARACTERS", 200)
    log.check(log.read(log.write(*SAVINGS[saving])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(log, encoding, end):
    log.check(log.read(log.write("Time,Q,Tür °C\n", encoding=encoding, end=end), outputs="Tür °C"))


def test_gzip(log, tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress(log.write().read_bytes()))
    log.check(log.read(tmp_path / "log.gz"))


def test_no_header(log):
    log.check(log.read(log.write("", "{i},{y},{u}"), 2, 1, time=0))


def test_joined_files(log):
    log.check(log.read(log.write(at={20: "\ufeff" + HEAD + ROW})))


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1.234,5", None, 1234.5),
        ("1,234.5", None, 1234.5),
        ("1\xa0234,5", None, 1234.5),
        ("−2.5", None, -2.5),
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("TRUE", None, 1),
    ],
)
def test_numbers(log, cell, decimal, value):
    assert (log.read(log.write("Time;Q;Y\n", "{i};{u};" + cell), decimal=decimal).y == value).all()


@pytest.mark.parametrize(
    ("saving", "message"),
    [
        ({"head": "Time;Q;Y\n", "row": "{i};{u};1,234"}, "line 2, column 'Y': '1,234' may be .* decimal="),
        ({"at": {5: "5,about 3,2"}}, "line 7, column 'Q': 'about 3' is not a number"),
        ({"at": {5: '5,3,"2,5"'}}, "line 7, column 'Y': '2,5' does not fit the decimal mark"),
        ({"at": {5: "{i},{u},{c}"}}, "line 7: it has 4 fields"),
        ({"head": "Time,Q,Y,Note\n", "row": "{i},{u},{c},ok"}, "line 2: it has 5 fields"),
        ({"head": "Time,Step,Q,Y,By\n", "row": "{i},,{u},{y},me", "at": {5: "5,to 1,5,3,2,me"}}, "line 7: it has 6"),
        ({"head": "Time,Q,Y,Note\n", "at": {5: ROW + ',"open'}}, "line 7: a quotation mark is not closed"),
        ({"at": {20: "Time,Y,Q\n" + ROW}}, "line 22, column 'Q'"),
        ({"tail": "Total,1,2\n"}, "line 42: 'Total' starts a summary"),
        ({"row": "{i},{u},"}, "column 'Y': it has no values"),
        ({"head": "", "row": "Q:{u},Y:{y}"}, "no rows of numbers .* 'Q:"),
    ],
)
def test_refusals_name_the_place(log, saving, message):
    with pytest.raises(FileError, match=message):
        log.read(log.write(**saving))


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (bytes(range(256)), "not text"), (b"PAR1x", "damaged")]
)
def test_other_files(log, tmp_path, content, message):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(FileError, match=message):
        log.read(tmp_path / "log")


def test_missing_file_and_folder(log, tmp_path):
    with pytest.raises(FileError, match="Cannot open"):
        log.read(tmp_path / "absent.csv")
    with pytest.raises(FileError, match="folder"):
        log.read(tmp_path)


def test_last_number_cut_short(log):
    with pytest.warns(FedctrlWarning, match="incomplete rows at line 42"):
        log.check(log.read(log.write(tail="40,3,2")))


SEGMENT = (
    "\t\nChannels\t2\t\t\nSamples\t20\t20\t\nTime\t12:00:00,1\t12:00:00,1\t\nX0\t0,0E+0\t0,0E+0\t\n"
    "Delta_X\t0,500000\t0,500000\t\n***End_of_Header***\t\t\t\nX_Value\tQ\tY\tComment\n"
)
LABVIEW = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\t\n"


def test_labview(log):
    timed, untimed = "{i}\t{u}\t{c}", "\t{u}\t{c}"
    log.check(log.read(log.write(LABVIEW + SEGMENT, timed, at={20: SEGMENT + timed})))
    log.check(log.read(log.write(LABVIEW, SEGMENT + timed)))
    log.check(log.read(log.write(LABVIEW + SEGMENT, untimed), time="X_Value"), dt=0.5)
    with pytest.warns(FedctrlWarning, match="a repeated header"):
        log.check(log.read(log.write(LABVIEW + SEGMENT, untimed, at={20: SEGMENT + untimed})), 0.5, (20, 20))


@pytest.mark.parametrize("number", range(4))
def test_measured_logs(number):
    entry = json.loads(shared("logs/index.json").read_text())[number]
    path = shared("logs/" + entry["file"])
    data = Dataset.read(path, entry["inputs"], entry["outputs"], entry["time"])
    assert (len(data), data.dt, len(data.runs)) == (entry["rows"], entry["dt"], 1)
    headed = isinstance(entry["time"], str)
    raw = np.loadtxt(path, delimiter=",", skiprows=int(headed))
    np.testing.assert_array_equal(np.c_[data.u, data.y], raw[:, [1, 2, 3, 4] if headed else [3, 4, 1, 2]])
