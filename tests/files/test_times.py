import datetime

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import torchda as da

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(*times, head="time"):
    return f"{head};v\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    """%Y-%m-%d %H:%M|%Y-%m-%dT%H:%M:%S.%f|%Y-%m-%dT%H:%M:%SZ|%Y/%m/%d %H:%M:%S|%d/%m/%Y %H:%M
|%m/%d/%Y %I:%M %p|%d.%m.%Y, %H:%M|%d-%b-%Y %H:%M:%S|%B %d, %Y %I:%M%p|%a, %d %b %Y %H:%M:%S GMT
|%Y%m%d%H%M|%Y%m%dT%H%M%S|%Y-%j %H:%M|%Y年%m月%d日 %H:%M|%a %b %d %H:%M:%S %Y|%Y-%m-%d_%H:%M:%S
|%Y-%m-%d;%H:%M|%H:%M:%S;%d.%m.%Y|%Y%m%d;%H%M|%Y;%m;%d;%H;%M|%Y;%b;%d;%I:%M %p""".split("|"),
)
def test_dates_in_any_spelling(read, spelling):
    spelling = spelling.strip()
    times = pd.date_range("1999-12-30", periods=60, freq="1450min")
    names = ["first", "second one", "third", "fourth", "fifth"][: spelling.count(";") + 1]
    found = read(table(*times.strftime(spelling), head=";".join(names)), "v", names, "10min")
    assert_array_equal(found.times, times)
    assert found.steps == list(range(0, 60 * 145, 145))


@pytest.mark.parametrize(
    ("cells", "options", "first", "steps"),
    [
        (["01/02/2024", "01/03/2024"], {"dayfirst": True}, "2024-02-01", [0, 1]),
        (["01/02/2024", "01/03/2024"], {"dayfirst": False, "step": "12h"}, "2024-01-02", [0, 2]),
        (["1.2.2024", "2.2.2024"], {}, "2024-02-01", [0, 1]),
        (["3. März 2024", "4 mars 2024", "5 de marzo de 2024"], {}, "2024-03-03", [0, 1, 2]),
        (["1657-01", "1657-02", "1658-01"], {}, "1657-01-01", [0, 1, 12]),
        (["195812", "195901", "195903"], {}, "1958-12-01", [0, 1, 3]),
        (["18570131.0", "1.8570201e7"], {}, "1857-01-31", [0, 1]),
        (["2020Q4", "2021-Q2"], {"step": "3 months"}, "2020-10-01", [0, 2]),
        (["2020-01-31", "2020-02-29", "2020-04-30"], {}, "2020-01-31", [0, 1, 3]),
        (["2020-01-16 12:00", "2020-02-15", "2020-03-16"], {}, "2020-01-16T12", [0, 1, 2]),
        (["2021-01-01", "2021-01-31", "2021-03-02"], {"step": 1}, "2021-01-01", [0, 30, 60]),
        (["2021-03-28T01:00+01:00", "2021-03-28T03:00+0200"], {"step": "1h"}, "2021-03-28", [0, 1]),
        (["2021-03-14 01:00 CST", "2021-03-14 03:00 CDT"], {"step": "1h"}, "2021-03-14T07", [0, 1]),
        (["28.3.2021 01:00 MEZ", "28.3.2021 04:00 MESZ"], {"step": "1h"}, "2021-03-28", [0, 2]),
        (["2020-W53", "2021-W02", "2021-W02-3"], {"step": 1}, "2020-12-28", [0, 14, 16]),
        (
            ["Mittwoch, 8. Januar 2020", "jeu. 9 janv. 2020", "Mar 1 2020"],
            {},
            "2020-01-08",
            [0, 1, 53],
        ),
        (["2020-01-01", "2020-05-01"], {"step": pd.DateOffset(months=2)}, "2020", [0, 2]),
        (["2020-01-01 23:00", "2020-01-01 24:00"], {"step": "PT30M"}, "2020-01-01T23", [0, 2]),
        (["43831", "43833"], {"time_units": "days since 1899-12-30", "step": "1D"}, "2020", [0, 2]),
        (["24-01-30", "24-01-31"], {"date_format": "%y-%m-%d"}, "2024-01-30", [0, 1]),
        (["2020-01-03", "2020-01-04"], {"start": "2020-01-01"}, "2020-01-03", [2, 3]),
        (["2020-01-01", "2020-01-02"], {"step": datetime.timedelta(hours=6)}, "2020", [0, 4]),
    ],
)
def test_dates_fall_on_steps(read, cells, options, first, steps):
    found = read(table(*cells), **options)
    assert (found.times[0], found.steps) == (np.datetime64(first), steps)


@pytest.mark.parametrize(
    ("content", "options", "steps"),
    [
        (table(0.1, 0.3, 0.7), {"step": 0.1}, [0, 2, 6]),
        (table(0.1, 0.3, 0.7), {"step": 0.1, "start": 0}, [1, 3, 7]),
        (table(0, 0.3333, 0.6667, 2), {}, [0, 1, 2, 6]),
        (table(0, 0.3333, 0.6667), {"step": "1/3"}, [0, 1, 2]),
        (table(0, 1.2, 2.9), {"step": 1, "snap": True}, [0, 1, 3]),
        (table(0, 1200, head="time (s)"), {"step": "10min"}, [0, 2]),
        (table(0, 3, head="time_h"), {"step": "1h 30min"}, [0, 2]),
        (table(1900, 1902, head="Year"), {"step": "6 months"}, [0, 4]),
        (table("9:50", "10:00", "36:00"), {"step": "10 minutes"}, [0, 1, 157]),
        (table("2020;60", "2020;366", head="year;doy"), {"step": "1D"}, [0, 306]),
        (table("2;1;2020", "3;2;2020", head="day;month;year"), {"step": 1}, [0, 32]),
        (table("2020-01-01;23", "2020-01-02;1", head="date;hour"), {"step": "1h"}, [0, 2]),
    ],
)
def test_numbers_fall_on_steps(read, content, options, steps):
    assert read(content, **options).steps == steps


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/01/2024", "01/02/2024"], {}, "row 3, column 'time'.*dayfirst="),
        (["13/01/2024", "01/14/2024"], {}, "row 3.*row 2 has the day first"),
        (["13/01/2024"], {"dayfirst": False}, "row 2.*not a valid date"),
        (["2023-02-28", "2023-02-29"], {}, "row 3.*not a valid date"),
        (["20230227", "20230228", "20230229"], {}, "row 4.*not a valid date"),
        (["2023-02-28", "2023-03"], {}, "row 3.*lacks a day"),
        (["2023-01-01 00:00Z", "2023-01-01 01:00"], {}, "row 3.*time zone"),
        (["2020-01-01", "2020-02-03"], {"step": "1 month"}, "row 3.*snap=True"),
        (["2020-01-01 00:00", "2020-01-01 00:11"], {"step": "10min"}, "row 3.*snap=True"),
        (["2020-01-01 00:00", "2020-01-01 00:10"], {"step": 10}, "step='10min'"),
        (["23:50", "00:00"], {}, "row 3.*next day"),
        ([0, 1.25], {"step": 0.5}, "row 3, column 'time': '1.25' is off the model's grid"),
        ([0, 1, 0], {}, "row 4, column 'time'.*row 2.*repeats="),
        ([0, 1], {"start": 1}, "row 2.*start="),
        ([43831, 43832], {"step": "1D"}, "time_units="),
        ([0, 1], {"step": "fortnight"}, "step must be"),
        ([0, 1], {"step": 0}, "step must be positive"),
    ],
)
def test_doubtful_times_are_refused(read, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(table(*cells), **options)


def test_the_century_of_a_short_year_is_told(read):
    with pytest.warns(UserWarning, match="from 1999-12-31 to 2000-01-01"):
        assert read(table("12/31/99", "1/1/00")).steps == [0, 1]


@pytest.mark.parametrize(
    ("repeats", "values"),
    [
        ("mean", [[2, 5], [7, nan]]),
        ("first", [[1, 5], [7, nan]]),
        ("last", [[3, 5], [7, nan]]),
        ("keep", [[1, nan], [3, 5], [7, nan]]),
    ],
)
def test_repeated_times_are_merged_on_request(read, repeats, values):
    assert_array_equal(read("t,a,b\n0,1,\n1,7,\n0,3,5\n", repeats=repeats).values, values)


def test_series_become_members(read):
    found = read("site,t,a\n10,1,4\n9,0,1\n10,2,5\n9,1,2\n", batch="site")
    assert (found.members, found.steps) == (["9", "10"], [0, 1, 2])
    assert_array_equal(found.values[..., 0], [[1, 2, nan], [nan, 4, 5]])


def test_instruments_must_count_steps_alike(read):
    early, late = read(table(0, 1)), read(table(1, 2))
    with pytest.raises(ValueError, match="same start= and step="):
        da.StrongConstraint(lambda x: x, [early, late], [0.0])
    assert da.StrongConstraint(lambda x: x, [early, read(table(1, 2), start=0)], [0.0]).steps == 2


@pytest.mark.parametrize("step", ["1 month", "1D"])
def test_times_names_and_units_reach_a_saved_solution(read, tmp_path, step):
    content = "date,=débit/s (m³/s)\n2020-01-31,1\n2020-03-31,2\n"
    problem = da.StrongConstraint(lambda x: x, read(content, step=step, operator=[1]), [0, 0], 1.0)
    solution = da.solve(problem, backend="eager")
    times = pd.date_range("2020-01-31", "2020-03-31", freq="D" if step == "1D" else "ME")
    assert_array_equal(solution.to_xarray().time, times)
    solution.save(tmp_path / "a.nc")
    loaded = da.load(tmp_path / "a.nc")
    assert_array_equal(loaded.times, times)
    assert (loaded.names, loaded.units) == (("x0", "=débit/s"), ("", "m³/s"))


@pytest.mark.parametrize("zone", ["IST", "CST", "BST"])
def test_a_zone_with_two_meanings_is_refused(read, zone):
    content = f"time,v\n2020-01-01 05:00 {zone},1\n"
    with pytest.raises(ValueError, match=r"row 2, column 'time'.*date_format="):
        read(content)
    found = read(content, time="time", date_format=f"%Y-%m-%d %H:%M {zone}")
    assert found.times[0] == np.datetime64("2020-01-01T05")


def test_an_unnamed_index_of_dates_answers_to_time():
    frame = pd.DataFrame({"v": [1.0, 2.0]}, pd.to_datetime(["2020-01-01", "2020-01-03"]))
    assert da.read_observations(frame, "v", "time", "1D").steps == [0, 2]


@pytest.mark.parametrize(
    ("spelling", "times"),
    [
        ("AD %Y", ["AD 2001", "AD 2003"]),
        ("%b %Y", ["Jan 2001", "Mar 2001"]),
        ("%Y %W %w", ["2001 01 1", "2001 01 3"]),
    ],
)
def test_a_bare_step_counts_the_finest_part_of_a_date_format(read, spelling, times):
    assert list(read(table(*times), step=1, date_format=spelling).steps) == [0, 2]
