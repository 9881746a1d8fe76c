"""Small cases of the files that agencies publish and loggers write."""

import gzip
import io
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pytest

import torchda as da
from torchda import cli

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID = da.Grid({"x": range(5)})


def column(found):
    return found.values.flatten().tolist()


def stamps(found):
    return np.datetime_as_string(found.times, "m").tolist()


@pytest.fixture(params=["observations", "inputs", "points"])
def any_reader(request):
    """Read the column v of a table that has the position x."""
    reader = da.read_inputs if request.param == "inputs" else da.read_observations
    more = {"grid": GRID} if request.param == "points" else {}
    return lambda text, **options: reader(io.StringIO(text), "v", **more, **options)


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
def test_marked_numbers_are_values(any_reader, separator):
    text = "t|x|v\n0|1|7.5*\n1|1|8.5#\n2|1|-1†\n3|1|4\n".replace("|", separator)
    with pytest.warns(UserWarning, match=r"row 2.*3 such.*marks=\['#', '\*', '†'\]"):
        assert column(any_reader(text)) == [7.5, 8.5, -1, 4]
    assert column(any_reader(text, marks=["#", "*", "†"])) == [7.5, 8.5, -1, 4]


def test_letters_are_marks_only_on_request(any_reader, read):
    text = "t;x;v\n0;1;7,5E\n1;1;8,5 E\n"
    with pytest.raises(ValueError, match=r"marks=\['E'\] to read it as 7,5"):
        any_reader(text)
    assert column(any_reader(text, marks="E")) == [7.5, 8.5]
    assert read(text, marks="E").names == ["x", "v"]
    assert column(read("flow\n7.5E\n8.5\n", marks="E")) == [7.5, 8.5]
    with pytest.warns(UserWarning, match="taken for a unit"):
        read("flow\n7.5E\n8.5\n")
    with pytest.raises(ValueError, match="marks must"):
        read(text, marks=[5])


def test_a_columns_own_unit_may_follow_its_numbers(read):
    assert column(read("t,h (m)\n0,1.5 m\n1,2m\n")) == [1.5, 2]
    with pytest.raises(ValueError, match="'2 mm' is not a number"):
        read("t;h (m)\n0;1.5 m\n1;2 mm\n")


@pytest.mark.parametrize("cell", ["0.4-", "(0.4)", "12.5°S"])
def test_a_sign_is_never_offered_as_a_mark(read, cell):
    with pytest.raises(ValueError, match="may have a sign"):
        read(f"t,h\n0,1.5\n1,{cell}\n")


def test_a_marked_fill_is_missing(read):
    found = read("t,v\n0,-999*\n1,---*\n2,5*\n3,6*\n", missing=[-999, "6*"], marks="*")
    np.testing.assert_array_equal(column(found), [np.nan, np.nan, 5, np.nan])


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("noted", [[0], [3], [1, 2, 3], [0, 1, 2, 3]])
def test_notes_at_the_end_of_rows(any_reader, separator, noted):
    rows = [f"{t},1,{t}.5" + ",Provisional" * (t in noted) for t in range(4)]
    with pytest.warns(UserWarning, match="ends in a note"):
        found = any_reader("\n".join(["t,x,v", *rows]).replace(",", separator))
    assert column(found) == [0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize("row", ["2,7,5,Provisional", "2,7,about,5", "2,7,k"])
def test_a_shifted_row_is_no_note(read, row):
    with pytest.raises(ValueError, match="row 4"):
        read(f"t,v\n0,1\n1,2\n{row}\n3,4\n4,5\n")


@pytest.mark.parametrize("provisional", [1, 4])
def test_a_station_history_in_fixed_widths(read, provisional):
    rows = [
        "   2001   1    7.5     1.0      12    55.2     ---",
        "   2001   2    8.5*    2.1*      9   101.0*   80.1#",
        "   2001   3   11.0     ---     ---    40.4   120.5#",
        "   2001   4   13.5     5.0       0    33.0   160.0#",
        "   2001   5   16.5     8.0       0    31.0   190.0#",
    ]
    rows[-provisional:] = [row + "  Provisional" for row in rows[-provisional:]]
    head = """Uptown
Location 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl
Estimates have a * after the value.
   yyyy  mm   tmax    tmin      af    rain     sun
              degC    degC    days      mm   hours
"""
    with warnings.catch_warnings(action="ignore"):
        found = read(head + "\n".join(rows))
    assert found.names == ["tmax", "tmin", "af", "rain", "sun"]
    assert found.units == ["degC", "degC", "days", "mm", "hours"]
    assert found.values[1].tolist() == [8.5, 2.1, 9, 101, 80.1]
    assert list(found.steps) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("step", [None, "1h"])
@pytest.mark.parametrize("event", ["11:55:12", "12:04:33", "13:00:00", "15:20:07"])
def test_event_rows_do_not_set_the_clock(any_reader, event, step):
    rows = [f"2021-06-21 {12 + k}:00:00,1,{k}," for k in range(3)] + [
        f"2021-06-21 {event},,,Logged"
    ]
    found = any_reader("\n".join(["time,x,v,event", *sorted(rows)]), step=step)
    assert column(found) == [0, 1, 2]
    assert stamps(found) == [f"2021-06-21T{hour}:00" for hour in (12, 13, 14)]


def test_blank_rows_on_the_steps_stay_beside_events(read):
    found = read("t,v\n0,\n1,5\n2,\n2.37,\n3,6\n4,\n5,7\n")
    np.testing.assert_array_equal(column(found), [np.nan, 5, np.nan, 6, np.nan, 7])
    with pytest.raises(ValueError, match=r"row 5.*off the model's grid"):
        read("t,v\n0,1\n0.37,\n1,5\n2.5,6\n", step=1)
    with pytest.warns(UserWarning, match="rows with no value make the steps"):
        read("t,v\n0,1\n1,\n60,5\n120,6\n")


def test_an_event_row_does_not_hide_a_gap_in_a_sum():
    text = "t,v\n0,1\n1,1\n1.37,\n2,1\n4,1\n5,1\n"
    with pytest.raises(ValueError, match=r"no value for the time 2"):
        da.read_inputs(io.StringIO(text), step=2, repeats="sum")


@pytest.mark.parametrize(
    ("heading", "utc"),
    [
        ('"Date Time, GMT-04:00"', "16:00"),
        ("time (UTC+1)", "11:00"),
        ("time_utc+0530", "06:30"),
        ("Timestamp[+02:00]", "10:00"),
    ],
)
def test_an_offset_in_the_heading_is_applied(any_reader, heading, utc):
    text = f"{heading},x,v\n2021-06-21 12:00,1,1\n2021-06-21 13:00,1,2\n"
    with pytest.warns(UserWarning, match="converted to UTC") as said:
        assert stamps(any_reader(text))[0] == f"2021-06-21T{utc}"
    advised = str(said[0].message).split("zone='")[1][:6]
    assert stamps(any_reader(text, zone=advised))[0] == f"2021-06-21T{utc}"
    assert stamps(any_reader(text, zone="UTC"))[0] == "2021-06-21T12:00"


def test_zones_by_name(read):
    text = "date,time (CET),v\n2021-01-21,12:00,1\n2021-06-21,12:00,2\n"
    with pytest.warns(UserWarning, match="CET, but the times were not converted"):
        read(text)
    found = read(text, step="1h", zone="Europe/Oslo")
    assert stamps(found) == ["2021-01-21T11:00", "2021-06-21T10:00"]
    with pytest.raises(ValueError, match="twice or never"):
        read("time,v\n2021-10-31 02:30,1\n", zone="Europe/Oslo")
    with pytest.raises(ValueError, match="zone must be"):
        read(text, zone="Oslo")


def test_no_zone_is_applied_twice_or_to_days(read):
    assert stamps(read("date (UTC+2),v\n2021-06-21,1\n")) == ["2021-06-21T00:00"]
    text = "time (UTC+2),v\n2021-06-21T12:00+02:00,1\n"
    assert stamps(read(text)) == ["2021-06-21T10:00"]
    for refused in (text, "t,v\n0,1\n"):
        with pytest.raises(ValueError, match="zone is for"):
            read(refused, zone="+02:00")
    aware = pd.DataFrame({"v": [1.0]}, pd.DatetimeIndex(["2021-06-21 12:00+02:00"]))
    with pytest.raises(ValueError, match="zone is for"):
        da.read_observations(aware, zone="+02:00")


@pytest.mark.parametrize(
    ("heading", "cell", "right"),
    [
        ("YYYYMMDD", "20200130", "2020-01-30T00:00"),
        ("ddmmyyyy", "1022020", "2020-02-01T00:00"),
        ("MMDDYYYY", "01022020", "2020-01-02T00:00"),
        ("YYYYMMDDHH", "2020013007", "2020-01-30T07:00"),
        ("yyyymmddhhmm", "202001300710", "2020-01-30T07:10"),
        ("YYYYMM", "202002", "2020-02-01T00:00"),
        ("YYYYDDD", "2020032", "2020-02-01T00:00"),
        ("YYYYMMDD,HH", "20200130,24", "2020-01-31T00:00"),
        ("YYYYMMDD,HHMM", "20200130,0010", "2020-01-30T00:10"),
        ("ddmmyyyy,time", "01022020,09:30", "2020-02-01T09:30"),
        ("obs_date", "20200130", "2020-01-30T00:00"),
        ("TIMESTAMP_START,TIMESTAMP_END", "202001300700,202001300730", "2020-01-30T07:00"),
    ],
)
def test_compact_dates(any_reader, heading, cell, right):
    text = f"STN,{heading},x,v\n260,{cell},1,61\n"
    assert stamps(any_reader(text)) == [right]
    assert stamps(da.read_observations(pd.read_csv(io.StringIO(text)), "v")) == [right]


def test_six_digits_follow_their_heading(read):
    with pytest.warns(UserWarning, match="two digits"):
        found = read("YYMMDD,v\n200110,1\n200111,2\n200112,3\n")
    assert stamps(found)[-1] == "2020-01-12T00:00"


@pytest.mark.parametrize("names", [["Vik", "Alta"], [b"Vik ", b"Alta"]])
def test_station_names_label_the_members(tmp_path, names):
    data = xr.Dataset(
        {"h": (("station", "time"), np.arange(6.0).reshape(2, 3)), "name": ("station", names)},
        {"time": pd.date_range("2020", periods=3), "x": ("station", [1.0, 1.0])},
    )
    data.to_netcdf(path := tmp_path / "stations.nc")
    found = da.read_observations(path, batch="name")
    assert found.members == ["Vik", "Alta"]
    assert column(found) == [0, 1, 2, 3, 4, 5]
    inputs = da.read_inputs(data.isel(station=[1, 0]), like=found, batch="name")
    assert column(inputs) == column(found)
    points = da.read_observations(path, "h", batch="name", grid=GRID)
    assert dict(zip(points.members, points.values[:, 0, 0].tolist(), strict=True))["Alta"] == 3
    assert da.read_observations(path, batch="station").members == [0, 1]
    with pytest.raises(ValueError, match="repeated labels"):
        da.read_observations(path, batch="x")


def test_brackets_that_touch_a_name(read):
    text = "t(s),log(flow),Cu(II),ln(m),x(k),Q(m3/s),T[°C],h (any)\n0,1,2,3,4,5,6,7\n"
    found = read(text)
    assert found.names == ["log(flow)", "Cu(II)", "ln(m)", "x(k)", "Q", "T", "h"]
    assert found.units == ["", "", "", "", "m3/s", "°C", "any"]
    assert column(read(text, ["Cu", "log(flow)"])) == [2, 1]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_small_file_takes_little_memory(read, pack):
    content = pack(b"time,a\n0,1\n1,2\n")
    read(content)
    tracemalloc.start()
    try:
        assert column(read(content)) == [1, 2]
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_the_command_says_that_memory_ran_out(capsys):
    with mock.patch.object(cli.COMMANDS["assimilate"], "run", side_effect=MemoryError()):
        assert cli.main(["assimilate", "run.toml"]) == 1
    assert "out of memory" in capsys.readouterr().err
