"""A row for each tag and time, and signals that have times of their own. All exports here are simulated."""

import warnings

import numpy as np
import pytest
from support import shared

from fedctrl import Dataset, FileError

BAD = "left out as bad"
HELD = "stored only on change"


@pytest.mark.parametrize(
    "name, dt, lost",
    [
        ("long", 10, 1),
        ("on-change", 10, 0),
        ("staggered", 0.1, 0),
        ("uneven-clock", 0.1, 0),
        ("no-data-mark", 10, 2),
        ("plc-scope", 0.002, 0),
        ("oscilloscope", 2e-5, 0),
    ],
)
def test_the_reference_exports(name, dt, lost):
    signals = ("CH1", "CH2") if name == "oscilloscope" else ("valve", "temp")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = Dataset.read(shared(f"logs/exports/{name}.csv"), *signals)
    assert (data.dt, len(data), len(data.runs)) == (pytest.approx(dt), 120 - lost, 1 + lost)
    assert (data.u[0, 0], *data.y[:3, 0], data.y.min(), data.y.max()) == (65, 20.07, 23.3, 26.14, 20.07, 49.52)
    assert lost or data.u.mean() == 41.25


INFLUX = (
    "#group,false,false,true,false,false,true,true\n"
    "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
    "#default,_result,,,,,,\n"
    ",result,table,_start,_time,_value,_field,_measurement"
)
LONG = {
    "PI, by tag": ("tag,time,value", "{tag},{t:%d-%b-%y %H:%M:%S},{v}", {"order": sorted}),
    "PI Vision": ('"Data Source","Time","Value"', r'"\\PI\{tag}","{t:%m/%d/%Y %I:%M:%S %p}","{v}"', {}),
    "PI AF": ("Path,Time,Value", r"\\AF\Plant\Oven|{tag},{t},{v}", {}),
    "Ignition": ("path,value,timestamp", "[default]Line/{tag},{v},{t:%a %b %d %H:%M:%S CET %Y}", {}),
    "InfluxDB 1": ("name,time,value", "{tag},{unix}000000000,{v}", {}),
    "InfluxDB 2": (INFLUX, ",,0,2025-03-14T00:00:00Z,{t:%Y-%m-%dT%H:%M:%SZ},{v},{tag},oven", {}),
    "Home Assistant": ("entity_id,state,last_changed", "sensor.{tag},{v},{t:%Y-%m-%dT%H:%M:%SZ}", {}),
    "FactoryTalk": ("Date,Time,Tagname,Value", "{t:%m/%d/%Y,%H:%M:%S},{tag},{v}", {}),
    "no header": ("", "{tag},{t},{v}", {}),
    "spaces": ("Time Tag Value", "{s} {tag} {v}", {}),
    "odd names": ("when;what;how much", "{t};{tag};{v}", {"commas": True}),
    "newest first": ("Time,Tag,Value", "{t},{tag},{v}", {"order": reversed}),
    "shuffled": ("Time,Tag,Value", "{t},{tag},{v}", {"order": np.random.default_rng(0).permutation}),
    "other tags": ("Time,Tag,Value,Unit", "{t},{tag},{v},{tag}s\n{t},mode,AUTO,\n{t},temp.SP,5,C", {}),
    "rows twice": ("Time,Tag,Value", "{t},{tag},{v}\n{t},{tag},{v}", {}),
}


@pytest.mark.parametrize("export", LONG)
def test_a_row_for_each_tag(oven, export):
    head, row, form = LONG[export]
    oven.check(oven.read(oven.long(head, row, **form)))


def test_wincc(oven):
    head = '"VarName";"TimeString";"VarValue";"Validity"'
    row = '"{tag}";"{t:%d.%m.%Y %H:%M:%S}";{v};'
    tail = '"$RT_OFF$";"14.03.2025 08:30:00";0;2\n"$RT_COUNT$";135;;\n'
    path = oven.long(head, row + "1", bad=row + "0", tail=tail, commas=True, encoding="utf-16")
    oven.check(oven.read(path, BAD), without=[50])


def test_values_in_a_column_for_each_type(oven):
    head = "tagid,intvalue,floatvalue,stringvalue,t_stamp"
    rows = [f"7,{u:.0f},,,{1741939200000 + 10000 * k}" for k, u in enumerate(oven.u) if k % 10 == 0]
    rows += [f"8,,{y},,{1741939200000 + 10000 * k}" for k, y in enumerate(oven.y)]
    oven.check(oven.read(oven.save(head, rows), signals=("7", "8")))


QUALITIES = [
    ("Quality", "Good", "Bad_Stale"),
    ("Quality", "Good", "Sensor Failure"),
    ("Quality", "", "Bad"),
    ("Quality", "192", "64"),
    ("Quality", "192.0", "0.0"),
    ("Quality", "0", "1"),
    ("Quality", "1", "0"),
    ("Quality", "100", "0"),
    ("Qualité", "Bon", "Mauvais"),
    ("QC", "192", "24"),
    ("Q", "G", "B"),
    ("Status", "Gut", "Störung"),
    ("State", "OK", "BAD"),
    ("IsGood", "True", "False"),
    ("Questionable", "False", "True"),
    ("StatusCode", "0x00000000", "0x80000000"),
    ("status", "0", "-246"),
    ("Error", "", "E12"),
    ("Flag", "0", "1"),
    ("Quality", "3", "0"),
]
OF_TAGS_ONLY = [
    ("IP_TREND_QSTATUS", "Good", "Bad"),
    ("Remark", "Good", "Bad"),
]


@pytest.mark.parametrize("name, good, bad", QUALITIES + OF_TAGS_ONLY)
def test_the_quality_of_a_tag(oven, name, good, bad):
    path = oven.long(f"ts,key,val,{name}", "{t},{tag},{v}," + good, bad="{t},{tag},0," + bad)
    oven.check(oven.read(path, BAD), without=[50])


@pytest.mark.parametrize("name, good, bad", QUALITIES)
def test_the_quality_of_a_row(oven, name, good, bad):
    path = oven.wide(f"time,valve,temp,{name}", "{t},{u},{y}," + good, at={50: "{t},{u},0," + bad})
    oven.check(oven.read(path, BAD), without=[50])


@pytest.mark.parametrize("head", ["valve,valve_Q,temp,temp_Q,x,x_Q", "valve,Quality,temp,Quality,x,Quality"])
def test_the_quality_of_each_column(oven, head):
    at = {50: "{t},{u},192,0,0,1,192", 70: "{t},{u},192,{y},192,1,0"}
    oven.check(oven.read(oven.wide("time," + head, "{t},{u},192,{y},192,1,192", at=at), BAD), without=[50])


@pytest.mark.parametrize(
    "name, usual, other",
    [
        ("Status", 0, 1),
        ("Status", "OK", "Heating"),
        ("Status", "OK", "default"),
        ("Error", "No error", "no fault"),
        ("State", "A", "B"),
        ("Q", 192, 64),
        ("Quality", 97.5, 3),
    ],
)
def test_a_column_about_the_process_is_no_quality(oven, name, usual, other):
    path = oven.wide(f"time,valve,temp,{name}", f"{{t}},{{u}},{{y}},{usual}", at={50: f"{{t}},{{u}},{{y}},{other}"})
    oven.check(oven.read(path))


def test_the_quality_can_be_chosen_or_ignored(oven):
    path = oven.wide("time,valve,temp,Quality,ok?", "{t},{u},{y},Good,0", at={9: "{t},{u},{y},Bad,0", 50: "{t},1,0,,7"})
    oven.check(oven.read(path, BAD, aliases={"quality": "ok?"}), without=[50])
    assert len(oven.read(path, aliases={"quality": []})) == 120


def test_the_good_code_need_not_be_the_commonest(oven):
    path = oven.wide("t,valve,temp,Quality", "{s},{u},0,0", at=dict.fromkeys(range(40), "{s},{u},{y},1"))
    oven.check(oven.read(path, BAD), without=range(40, 120))


def test_a_bad_input_is_not_held(oven):
    path = oven.long("Time,Tag,Value,Quality", "{t},{tag},{v},Good", tail="2025-03-14 08:05:50,valve,0,Bad\n")
    oven.check(oven.read(path, BAD), without=range(35, 40))


@pytest.mark.parametrize(
    "head, row, problem, remedy",
    [
        ("a,b,c", "{s},{tag},{v}", "needs a time column", {"time": "a"}),
        ("Time,Tag,raw,scaled", "{t},{tag},1,{v}", "could hold the values", {"aliases": {"value": "scaled"}}),
        (
            "Tag,SourceTime,ServerTime,Value",
            "{tag},{t},{t:%Y-%m-%d %H:%M:00},{v}",
            "could be the time",
            {"time": "SourceTime"},
        ),
    ],
)
def test_an_unclear_table_of_tags_is_refused_with_its_remedy(oven, head, row, problem, remedy):
    path = oven.long(head, row)
    with pytest.raises(FileError, match=f"{problem}.*{next(iter(remedy))}="):
        oven.read(path)
    oven.check(oven.read(path, **remedy))


@pytest.mark.parametrize("row", ["2025-03-14 08:05:50,valve", ",valve,1"])
def test_a_row_that_cannot_be_placed_is_told_of(oven, row):
    path = oven.long("Time,Tag,Value", "{t},{tag},{v}", tail=row + "\n")
    oven.check(oven.read(path, "incomplete or have no time were left out, at line 134"))


def test_a_quotation_mark_that_would_hide_tags_is_refused(oven):
    with pytest.raises(FileError, match="line 58: a quotation mark is not closed"):
        oven.read(oven.long("Tag,Time,Value,Note", "{tag},{t},{v},", bad='{tag},{t},{v},"open'))


def test_tags_whose_clock_was_set_back_lose_the_stretch_that_came_twice(oven):
    rows = [f"{10 * k - 103 * (k >= 60)},temp,{y}" for k, y in enumerate(oven.y)]
    rows += [f"{10 * k - 103 * (k >= 60)},valve,{u}" for k, u in enumerate(oven.u)]
    data = oven.read(oven.save("time,tag,value", rows), "Was the clock set back")
    np.testing.assert_array_equal(data.y[:, 0], np.delete(oven.y, range(50, 70)))


def test_a_missing_tag_is_told_with_the_tags_there_are(oven):
    with pytest.raises(FileError, match=r"no tag 'flow'. Its tags are 'valve', 'temp'"):
        oven.read(oven.long("Time,Tag,Value", "{t},{tag},{v}"), signals=("flow", "temp"))


# --- Signals with times of their own


@pytest.mark.parametrize("head, row", [("time,valve,temp", "{t},{new},{y}"), ("time;temp;valve", "{s};{y};{new}")])
def test_an_input_that_is_stored_on_change_is_held(oven, head, row):
    path = oven.wide(head, row)
    oven.check(oven.read(path, HELD))
    oven.check(oven.read(path, hold="valve"))
    assert len(oven.read(path, "Split into 12 runs", hold=[])) == 12


def test_an_input_is_held_without_a_clock_too(oven):
    oven.check(oven.read(oven.wide("valve,temp", "{new},{y}"), HELD, dt=10))


@pytest.mark.parametrize("blank", [[33, 34, 77], range(20, 100), [k for k in range(120) if k % 30 >= 10]], ids=len)
def test_a_blank_in_a_dense_column_still_splits_the_log(oven, blank):
    oven.u = np.random.default_rng(0).normal(size=120).round(3)
    path = oven.wide("time,valve,temp", "{s},{u},{y}", at=dict.fromkeys(blank, "{s},,{y}"))
    oven.check(oven.read(path, "blank"), without=blank)


def test_an_input_is_not_held_over_an_outage_in_which_it_may_have_changed(oven):
    outage = range(46, 65)
    wide = oven.wide("time,valve,temp", "{s},{new},{y}", at=dict.fromkeys(outage, ""))
    oven.check(oven.read(wide, "Split into 2"), without=range(46, 70))
    long = oven.long("Time,Tag,Value", "{t},{tag},{v}", skip=outage)
    oven.check(oven.read(long, "Split into 2"), without=range(46, 70))
    assert len(oven.read(long, "Split into 2", hold="valve")) == 120 - len(outage)


@pytest.mark.parametrize(
    "row",
    ["{s}.000,{u},\n{s}.400,,{y}", "{s}.0,,{y}\n{s}.9,{u},", "{s},{u},\n{s},,{y}", "{s}.0,{u},NaN\n{s}.4,NaN,{y}"],
)
def test_each_row_has_one_signal(oven, row):
    oven.check(oven.read(oven.wide("time,valve,temp", row)))


@pytest.mark.parametrize(
    "head", ["Time,temp,Time,valve", "temp,,valve,", "temp Time,temp ValueY,valve Time,valve ValueY"]
)
def test_a_pair_of_columns_for_each_signal_may_differ_in_length(oven, head):
    stamps = [oven.cells(k, 10)["t"] for k in range(120)]
    changes = [f"{t},{u}" for t, u in zip(stamps[::10], oven.u[::10], strict=True)] + [","] * 108
    oven.check(oven.read(oven.save(head, [f"{t},{y},{u}" for t, y, u in zip(stamps, oven.y, changes, strict=True)])))


def test_a_faster_input_is_averaged_over_each_sample(oven):
    rows = [f"{10 * k + j},valve,{u + ripple}" for k, u in enumerate(oven.u) for j, ripple in ((0, 1), (5, -1))]
    rows += [f"{10 * k},temp,{y}" for k, y in enumerate(oven.y)]
    oven.check(oven.read(oven.save("t,tag,value", rows)))


def test_an_output_that_is_stored_on_change_is_held_with_a_warning(oven):
    oven.y = np.repeat(oven.y[::10], 10) + np.tile([0, 1, 1, 2, 2, 2, 2, 3, 3, 4], 12)
    rows = [f"{10 * k},valve,{u}" for k, u in enumerate(oven.u) if k % 10 == 0]
    rows += [f"{10 * k},temp,{y}" for k, y in enumerate(oven.y) if k == 0 or y != oven.y[k - 1]]
    oven.check(oven.read(oven.save("t,tag,value", rows), "held in tag 'temp'"))


def test_many_lost_rows_are_gaps_and_not_a_slower_pace(oven):
    lost = np.flatnonzero(np.random.default_rng(1).random(120) < 0.3)
    path = oven.wide("time,valve,temp", "{s},{u},{y}", at=dict.fromkeys(lost, ""))
    oven.check(oven.read(path, "a gap in time"), without=lost)


def test_a_clock_that_rounds_loses_no_rows(oven):
    rows = [f"{int(1.3 * k)},{u},{y}" for k, (u, y) in enumerate(zip(oven.u, oven.y, strict=True))]
    data = oven.read(oven.save("time,valve,temp", rows))
    assert (data.dt, len(data.runs)) == (1.3, 1)
