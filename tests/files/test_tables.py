import bz2
import gzip
import io
import json
import lzma
import random
import zipfile

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import torchda as da
from torchda.files.text import compression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEAD = "date,temp,flow\n"
BODY = "2020-01-11,1.5,1200.25\n2020-01-12,-2.25,1300.5\n2020-01-14,4.125,990\n"
CLEAN = HEAD + BODY
VALUES = [[1.5, 1200.25], [-2.25, 1300.5], [4.125, 990]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(*contents):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for i, content in enumerate(contents):
            archive.writestr(f"{i}.csv", content)
    return buffer.getvalue()


SAME = {
    "zip": zipped(CLEAN),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "single quotes": "".join("'" + row.replace(",", "','") + "'\n" for row in CLEAN.split()),
    "numbered rows that omit a last cell": '"Title"\n"#","date","temp","flow",""\n'
    + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split(), 1)),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Göttingen\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac": CLEAN.replace("\n", "\r"),
    "doubled return": CLEAN.replace("\n", "\r\r\n"),
    "DOS end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "uneven tabs": CLEAN.replace(",1", "\t\t1").replace(",", "\t"),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "blanks": CLEAN.replace(",", "   "),
    "no-break blanks": CLEAN.replace(",", "\xa0\xa0").replace("1200", "1\xa0200"),
    "european": EUROPEAN,
    "european blanks": EUROPEAN.replace(";", " "),
    "european thousands": EUROPEAN.replace("1200", "1.200").replace("1300", "1\u202f300"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "swiss thousands": CLEAN.replace("1200", "1'200"),
    "fortran": CLEAN.replace("1200.25", "1.20025D+03"),
    "typographic minus": CLEAN.replace("-2.25", "−2.25"),
    "markdown": "```\n|date|temp|flow|\n|---|--:|---|\n"
    + "".join(f"| {row.replace(',', ' | ')} |\n" for row in BODY.split())
    + "```",
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Station 12, upper river\n\n" + CLEAN,
    "title with a quote": 'The 12" gauge\n' + CLEAN,
    "padded details": "Site,Aswan,\nLatitude,24.1,\nExported,2021-03-04,\n,,\n" + CLEAN,
    "dated details": "2021-03-04,12:00\n" + CLEAN,
    "a table of details": "lat,lon,height\n52.5,13.4,38\n\n" + CLEAN,
    "group names": ",air,river\n" + CLEAN,
    "header in a comment": "# by hand, in ink\n# " + CLEAN,
    "comments": "% a\n" + HEAD + '# 5" of rain\n' + BODY.replace("990", "990 # doubtful"),
    "comment quoted by a spreadsheet": '"# one, two",,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the data": HEAD + BODY.replace("\n", ",\n"),
    "joined files": CLEAN.replace("2020-01-14", HEAD + "2020-01-14"),
    "reversed": HEAD + "\n".join(BODY.split()[::-1]),
    "capitals": CLEAN.upper(),
    "pandas index": "," + HEAD + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "R row names": '"date" "temp" "flow"\n'
    + "".join(f'"{i}" {row.replace(",", " ")}\n' for i, row in enumerate(BODY.split(), 1)),
}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("kind", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, kind, named):
    found = read(SAME[kind], *((["temp", "flow"], "date", "1 day") if named else ()))
    assert_array_equal(found.values, VALUES)
    assert found.steps == [0, 1, 3]
    assert [name.lower() for name in found.names] == ["temp", "flow"]
    assert_array_equal(found.times, np.array(["2020-01-11", "2020-01-12", "2020-01-14"], "M8[D]"))


@pytest.mark.parametrize(
    "content",
    [
        HEAD + ",°C,m3/s\n" + BODY,
        HEAD + "yyyy-mm-dd,[°C],[m3/s]\n" + BODY,
        "date,temp (°C),flow [m3/s]\n" + BODY,
        "date,temp（°C）,flow（m3/s）\n" + BODY,
        'date,"temp\n(°C)","flow\n(m3/s)"\n' + BODY,
        "date temp (°C) flow (m3/s)\n" + BODY.replace(",", " "),
        '"TOA5","site","CR1000","1234"\n' + HEAD + '"TS","°C","m3/s"\n"","Avg","Smp"\n' + BODY,
        (HEAD + ",°C,m3/s\n" + BODY).encode("cp1252"),
    ],
)
def test_units_are_kept(read, content):
    found = read(content)
    assert (found.names, found.units) == (["temp", "flow"], ["°C", "m3/s"])
    assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize("notes", [('"', "x", '"'), ('"a\n# b"', '"5"" rain, 3"', "Gauge #2")])
def test_quotes_in_notes_swallow_no_row(read, notes):
    rows = (f"{row},{note}" for row, note in zip(BODY.split(), notes, strict=True))
    content = "date,temp,flow,note\n" + "\n".join(rows)
    assert_array_equal(read(content, ["temp", "flow"]).values, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "ca. 1.5"), r"row 2, column 'temp': 'ca. 1.5' .*missing="),
        (CLEAN.replace("-2.25", "<0.1"), r"row 3, column 'temp'.*missing="),
        (CLEAN.replace("-2.25", "1_0"), "row 3, column 'temp'"),
        (CLEAN.replace("-2.25", "10²"), "row 3, column 'temp'"),
        (CLEAN.replace("-2.25", "inf"), "row 3, column 'temp'.*not finite"),
        (CLEAN.replace("-2.25", '"2,25"'), "row 3, column 'temp'.*decimal="),
        (CLEAN.replace("-2.25", "-2,25"), "row 3: .* 4 cells"),
        (CLEAN.replace("1.5,", ""), "row 2: .* 2 cells"),
        (CLEAN.replace("1.5,", "").replace(",", " "), "row 2: .* 2 cells"),
        (CLEAN.replace(".", ","), "row 2: .* 5 cells"),
        (CLEAN.replace("2020-01-11", "first"), "row 2, column 'date'"),
        (CLEAN.replace("2020-01-11", ""), "row 2, column 'date'.*no time"),
        (CLEAN.replace("2020-01-12", "#N/A"), "row 3, column 'date'.*no time"),
        (CLEAN + "Total,3.375,3490.75", "row 5, column 'date'.*skip="),
        ("t,a\nzero,1\n1,2\n2,3\n", "row 2, column 't'.*skip="),
        ('t,a\n0,"1,120"\n1,963\n', "row 2, column 'a'.*decimal="),
        ("t;a\n0;1.120\n1;963\n", "row 2, column 'a'.*decimal="),
        ("a,b\n1,2\n3,4\n", "time=False"),
        ("Nile\n1871,1120\n1872,963\n", "row 2: .*header="),
        (BODY.replace("2020-01-14", HEAD + "2020-01-14"), "row 3"),
        (HEAD, "no rows of numbers"),
        ("", "is empty"),
        (zipped(CLEAN, CLEAN), "spreadsheet, or a zip of 2 files"),
        (zipped(CLEAN)[:-30], "truncated"),
        ("t   a   b\n0   1.5   2\n1   -12.25   3\n2   7\n", "row 4: .* 2 cells"),
        ("t a b\n0 1 2\n1 3\n2 4 5\n", "row 3: .* 2 cells"),
        (bytes(range(256)), "neither a text table nor NetCDF"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('t,a\n0,"1,120"\n1,963\n', {"decimal": "."}, [1120, 963]),
        ('t,a\n0.5,"1,120"\n1,963\n', {}, [1120, 963]),
        ("t;a\n0;1,120\n1;2,000\n", {}, [1.12, 2]),
        ("t,a\n0,1\n1,2\nTotal,3\n", {"skip": -1}, [1, 2]),
        ("t,a\n0,M\n1,-999.0\n2,NA\n3,\n4,7", {"missing": [-999, "m"]}, [nan, nan, nan, nan, 7]),
        ("t,a,b\n0,7,7\n1,8,8\n", {"missing": {"A": 7}}, [nan, 7, 8, 8]),
        ("t,10,20\n0,1,2\n1,3,4\n", {"columns": "20"}, [2, 4]),
        ("0,1,2\n0,5,6\n1,7,8\n", {"header": 1, "time": "0"}, [5, 6, 7, 8]),
        ("A title\n0 5\n1 7\n", {"header": False, "time": 0}, [5, 7]),
        ("0 5\n1 7\n", {"time": 0, "columns": 1}, [5, 7]),
        ("level\nNA\n2\n", {}, [nan, 2]),
        ("a,b\n1,2\n3,4\n", {"columns": ["b", "a"]}, [2, 1, 4, 3]),
        ("86\n141\n95\n", {}, [86, 141, 95]),
        ("level\n1\n2\nNA\n3\n", {}, [1, 2, nan, 3]),
        ("flow\n1,5\n2,5\n", {"columns": "flow"}, [1.5, 2.5]),
        ("a,b\n1,2\nNA,\n3,4\n", {"time": False}, [1, 2, nan, nan, 3, 4]),
        ("t,x[0],x[1]\n0,1,2\n", {"columns": "x[1]"}, [2]),
        ("t,a,note\n0,1\n1,2,wet\n2,3\n", {"columns": "a"}, [1, 2, 3]),
        ("time v\n2020-01-01 10:00 1\n2020-01-01 11:00 2\n", {}, [1, 2]),
        ("year  river flow\n1900  1\n1901  2\n", {"columns": "river_flow"}, [1, 2]),
        ("t,流量\n0,1\n".encode("cp932"), {"columns": "流量", "encoding": "cp932"}, [1]),
        ("t  water level  b\n0          1.5  2\n1               3\n", {}, [1.5, 2, nan, 3]),
        ("t,a\n0,1\n1,2\n", {"missing": [None, nan, "", 2]}, [1, nan]),
    ],
)
def test_options_settle_it(read, content, options, values):
    assert_array_equal(read(content, **options).values.flatten(), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.25", "-999"), r"row 3, column 'temp'.*missing=\[-999\]"),
        (CLEAN.replace("990", "9999.9"), r"missing=\[9999.9\]"),
        (CLEAN.replace("990", "1e20"), r"missing=\[1e\+20\]"),
        (CLEAN + "Source: the agency\n", "row 5.*passed over"),
        ("level\n1\n\n2\n", "row 3: an empty row"),
        ("t,a,note\n0,1,wet\n1,2,dry\n", r"\['note'\] hold no numbers"),
        ("t,Расход\n0,1\n".encode("cp1251"), "encoding="),
    ],
)
def test_nothing_passes_in_silence(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("流量", "cp932"),
        ("水位", "gbk"),
        ("Расход", "cp1251"),
        ("Průtok", "cp1250"),
        ("Débit", "mac_roman"),
        ("Höhe", "cp850"),
    ],
)
def test_a_name_that_is_asked_for_tells_the_code_page(read, name, page):
    assert read(f"t;{name}\n0;1,5\n".encode(page), name.lower()).names == [name]


def test_variances_are_given_by_column(read):
    assert read(CLEAN, cov={"Flow": 4, "temp": 1}).cov.variance.tolist() == [1, 4]
    with pytest.raises(ValueError, match="none for 'temp'"):
        read(CLEAN, cov={"flow": 4})


def test_a_station_table_with_remarks_and_few_units(read):
    content = """Oxford
   yyyy  mm   tmax      af     sun
              degC    days   hours
   1853   1    8.4       4     ---
   1853   2             19    60.1*
   1853   3   17.7      20     2.0#  Provisional
   1853   4   -7.7       2    12.0
"""
    found = read(content, ["tmax", "af"], ["yyyy", "mm"])
    assert_array_equal(found.values.T, [[8.4, nan, 17.7, -7.7], [4, 19, 20, 2]])
    assert found.units == ["degC", "days"]


def test_random_tables_of_fixed_widths_read_exactly():
    rng, read_count = random.Random(0), 0
    for _ in range(200):
        rows, names = rng.randint(2, 9), ["n", "southern", "east", "w"][: rng.randint(1, 4)]
        share, align, digits = rng.choice([0.4, 0.8]), rng.choice("<>"), rng.randint(0, 2)
        values = [
            [round(rng.uniform(-9, 90), digits) if rng.random() < share else nan for _ in names]
            for _ in range(rows)
        ]
        stamp = rng.choice(["199{}", "2020-01-1{}", "2020-01-13 0{}:00"])
        cells = [
            [stamp.format(i), *(f"{v:.{digits}f}".replace("nan", "") for v in row)]
            for i, row in enumerate(values)
        ]
        first = len(cells[0][0])
        content = rng.choice(["", "Survey of 1999\n"]) + "\n".join(
            f"{row[0]:{align}{first}}" + "".join(f"  {cell:{align}8}" for cell in row[1:])
            for row in [["time", *names], *cells]
        )
        if not np.isnan(values).all():
            found = da.read_observations(io.StringIO(content), *rng.choice([(), (names, "time")]))
            assert_array_equal(found.values, values, content)
            read_count += 1
    assert read_count > 150


def test_a_value_among_its_like_is_no_fill_value(read):
    assert read("t,pressure\n0,999\n1,1004\n2,1021\n").values[0, 0] == 999


def test_a_mistyped_column_gets_a_suggestion(read):
    with pytest.raises(ValueError, match="Did you mean 'flow'"):
        read(CLEAN, "flwo")
    with pytest.raises(ValueError, match=r"positions \[1, 2\]"):
        read("t,a,a\n0,1,2\n", "a")


def test_limits_are_kept(read, monkeypatch):
    with pytest.raises(ValueError, match=r"row 3.*limit of 100,000,000"):
        read("t,a\n0,1\n1e300,2\n", step=1)
    monkeypatch.setattr(compression, "MAX_BYTES", 200)
    for content in (CLEAN * 9, gzip.compress(CLEAN.encode() * 9)):
        with pytest.raises(ValueError, match="past the limit"):
            read(content)


def test_random_tables_in_random_dress_read_exactly():
    rng = random.Random(0)
    for _ in range(150):
        separator, rows, width = rng.choice(",;\t| "), rng.randint(1, 9), rng.randint(1, 4)
        decimal = "." if separator == "," else rng.choice(".,")
        values = [
            [round(rng.uniform(-50, 50), 2) if rng.random() < 0.8 else nan for _ in range(width)]
            for _ in range(rows)
        ]
        quote, none = (
            rng.choice(["", '"']),
            rng.choice(["NA", "nan", "" if separator != " " else "-"]),
        )
        cells = [
            [str(1990 + i), *(str(v).replace("nan", none) for v in row)]
            for i, row in enumerate(values)
        ]
        rng.shuffle(cells)
        names = ["north", "south", "east", "west"][:width]
        lines = [
            separator.join(quote + c.replace(".", decimal) + quote for c in row)
            for row in [["year", *names], *cells]
        ]
        lines.insert(rng.randint(0, rows), rng.choice(["", "# checked in 2020, twice"]))
        content = rng.choice(["", "Survey of 1999\n"]) + rng.choice(["\n", "\r\n"]).join(lines)
        found = da.read_observations(io.StringIO(content), *rng.choice([(), (names, "year", 1)]))
        assert_array_equal(found.values, values, content)
        assert (found.names, found.steps) == (names, list(range(rows)))


@pytest.mark.parametrize(
    ("name", "time", "step", "unit"),
    [
        ("noaa_co2_mm_mlo.csv", ["year", "month"], "1 month", ""),
        ("ndbc_tplm2h2020.txt", ["YY", "MM", "DD", "hh", "mm"], "1h", "degC"),
        ("usgs_02177000_daily.rdb", "datetime", "1D", ""),
        ("dwd_klima_monat_01691.txt", "MESS_DATUM_BEGINN", "1MS", ""),
    ],
)
def test_agency_files_read_as_published(data, name, time, step, unit):
    right = json.loads((data / "agency" / "expected.json").read_text())[name]
    path, fill = data / "agency" / name, right["missing_marker"]
    for options in ({"time": time, "step": step}, {"time": None if "dwd" not in name else time}):
        found = da.read_observations(path, right["column"], missing=fill, **options)
        assert found.values.shape == (right["rows"], 1)
        assert found.values.isnan().sum() == right["missing"]
        assert float(found.values.nanmean()) == pytest.approx(right["mean"], abs=1e-8)
        assert found.times[0] == np.datetime64(right["first_time"])
        assert (
            found.times[-1]
            == found.clock.times(found.steps[-1])
            == np.datetime64(right["last_time"])
        )
        assert found.units == [unit]
    if right["missing"]:
        with pytest.warns(UserWarning, match="fill value"):
            da.read_observations(path, right["column"], time)
