import io
import warnings

import numpy as np
import pytest
import torch

import torchda as da

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

COORDS = {"lat": np.arange(40.0, 46), "lon": np.arange(320.0, 331)}
GRID, FIELDS = da.Grid(COORDS), da.Grid(COORDS, channels=["h", "u"])
MIDNIGHT = np.datetime64("2024-03-01", "us")
TABLE = """date,lat,lon,swh (m),error
2024-03-01 01:40,42.5,-35.25,3.0,0.3
2024-03-01 00:00,41,321,1.0,0.1
2024-03-01 00:00,44,-31,2.0,0.2
2024-03-01 02:29,43,330,,
"""
OPTIONS = {"time": "date", "position": ["lat", "lon"], "grid": GRID, "step": "1h"}


def read(text=TABLE, columns="swh", **options):
    source = io.StringIO(text) if isinstance(text, str) else text
    return da.read_observations(source, columns, **OPTIONS | options)


def listed(found, member=()):
    """Return each value with its step, position and channel, in a fixed order."""
    values = found.values[member][:, 0]
    table = np.c_[found.steps, found.positions, found.channels, values]
    return sorted(table[~values.isnan()].round(4).tolist())


def exact_mean(found, std):
    """With no dynamics and B = I, the analysis by dense algebra."""
    states = torch.eye(GRID.size, dtype=torch.float64)[:, None].expand(-1, 3, -1)
    operator = found.predict(states)[..., 0].T
    gain = operator.T @ (operator @ operator.T + torch.tensor(std).diag() ** 2).inverse()
    return gain @ found.values[:, 0]


def analysis(found):
    problem = da.StrongConstraint(lambda x: x, found, torch.zeros(GRID.size).double(), 1.0)
    return da.solve(problem, backend="eager")


def track(seconds, lat, lon, values):
    attributes = {"units": "seconds since 2024-03-01"}
    return xr.Dataset(
        {"swh": ("n", values, {"units": "m"})},
        {"date": ("n", seconds, attributes), "lat": ("n", lat), "lon": ("n", lon)},
    )


def test_a_table_gives_points_at_the_nearest_steps_with_its_labels():
    found = read(std="error")
    assert listed(found) == [[0, 41, 321, 0, 1], [0, 44, 329, 0, 2], [2, 42.5, 324.75, 0, 3]]
    assert (found.names, found.units, found.clock.start) == (["swh"], ["m"], MIDNIGHT)
    assert found.times[-1] == MIDNIGHT + np.timedelta64(100, "m")
    solution = analysis(found)
    assert torch.allclose(solution.x, exact_mean(found, np.array([0.1, 0.2, 0.3])))
    assert solution.times[-1] == MIDNIGHT + np.timedelta64(2, "h")


@pytest.mark.parametrize(
    "options",
    [
        {"position": ["lon", "lat"]},
        {"position": {"lon": 2, "lat": "LAT"}},
        {"position": None, "time": None},
        {"columns": None, "std": "error"},
        {"text": pd.read_csv(io.StringIO(TABLE), parse_dates=["date"], index_col="date")},
        {"text": TABLE.replace(",", ";").replace(".", ",")},
        {"text": TABLE.replace("lat,lon", "Latitude,x"), "position": ["x", "latitude"]},
    ],
)
def test_other_spellings_give_the_same_points(options):
    assert listed(read(**options)) == listed(read())


def test_start_moves_the_steps_and_no_time_means_step_0():
    assert read(start="2024-02-29 22:00").steps == [2, 2, 4]
    assert read(time=False, step=None).steps == [0, 0, 0]
    assert read("lat,lon,swh\n41,321,1\n42,322,2\n", time=None, step=None).steps == [0, 0]


def test_values_with_no_position_or_outside_are_counted():
    more = "2024-03-01 00:10,,322,5,\n2024-03-01 00:20,42,-999,5,1\n2024-03-01 00:05,9,322,5,1\n"
    with pytest.warns(UserWarning) as caught:
        found = read(TABLE + more, std="error", missing=-999)
    first, second = (str(warning.message) for warning in caught)
    assert "2 of 6 values have no position" in first and "1 outside the grid" in second
    assert listed(found) == listed(read()) and (found.times == read().times).all()


def test_columns_become_channels():
    text = "date,lat,lon,U (m/s),h (m)\n2024-03-01,41,321,1,2\n2024-03-02,42,322,,3\n"
    expected = [[0, 41, 321, 0, 2], [0, 41, 321, 1, 1], [1, 42, 322, 0, 3]]
    for columns, channel in [(None, None), (["h", "u"], [0, "u"]), (None, {"U": "u"})]:
        found = read(text, columns, grid=FIELDS, step="1d", channel=channel, cov={"h": 1, "u": 4})
        assert listed(found) == expected
        assert found.channel_labels == {0: ("h", "m"), 1: ("U", "m/s")}
    assert read(grid=FIELDS, channel="u").channels.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("repeats", "std", "value", "error"),
    [("mean", "error", 2, 0.25), ("mean", 0.5, 2, 0.5), ("last", "error", 3, 0.4)],
)
def test_repeats_merges_the_rows_of_one_step_and_place(repeats, std, value, error):
    text = "date,lat,lon,swh,error\n0,41,321,1,0.3\n0.2,41,321,3,0.4\n0,42,321,5,0.5\n"
    found = read(text, step=1, repeats=repeats, std=std)
    assert listed(found) == [[0, 41, 321, 0, value], [0, 42, 321, 0, 5]]
    assert torch.allclose(analysis(found).x, exact_mean(found, np.array([error, 0.5])))


def test_members_share_the_points_that_they_have_in_common():
    head = "date,lat,lon,swh,run\n"
    texts = [head + "0,41,321,1,b\n1,42,322,2,b\n0,41,321,,c\n", head + "0,41,321,3,a\n"]
    found = read([io.StringIO(text) for text in texts], step=1, batch="run")
    assert found.members == ["a", "b", "c"] and found.values.shape == (3, 2, 1)
    assert listed(found, 0) == [[0, 41, 321, 0, 3]] and listed(found, 2) == []
    assert listed(found, 1) == [[0, 41, 321, 0, 1], [1, 42, 322, 0, 2]]


def test_several_files_equal_one_table(tmp_path):
    generator = np.random.default_rng(0)
    seconds, values = generator.integers(0, 20000, 60), generator.normal(size=60)
    lat, lon = generator.uniform(40, 45, 60), generator.uniform(320, 330, 60)
    for i, shift in enumerate([0, -360, 0]):
        track(seconds[i::3], lat[i::3], lon[i::3] + shift, values[i::3]).to_netcdf(
            tmp_path / f"pass[{i}].nc"
        )
    steps = np.floor(seconds / 3600 + 0.5)
    expected = listed(da.Observations.at(GRID, np.c_[lat, lon], values, steps, 1.0))
    for path in (tmp_path / "pass*.nc", list(tmp_path.iterdir()), tmp_path.glob("*.nc")):
        found = read(path, start=MIDNIGHT)
        assert listed(found) == expected and found.units == ["m"]
        assert (np.diff(found.times) >= np.timedelta64(0)).all()
    assert len(read(tmp_path / "pass[0].nc").steps) == 20
    with pytest.raises(ValueError, match=r"of .*pass\[\d\].nc.*lies before the steps"):
        read(tmp_path / "*.nc", start="2024-03-01 03:00")
    with pytest.raises(ValueError, match="twice"):
        read([tmp_path / "*.nc", tmp_path / "pass[1].nc"])
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read(tmp_path / "*.csv")


def test_sources_that_overlap_or_disagree_are_reported():
    first, second = track([0, 9], [41, 42], [321, 322], [1, 2]), track([9], [42], [322], [2])
    with pytest.warns(UserWarning, match="counts twice"):
        read([first, second])
    with warnings.catch_warnings(action="error"):
        assert len(read([first, second], repeats="first").steps) == 2
    second.swh.attrs["units"] = "cm"
    with pytest.warns(UserWarning, match="units 'cm'"):
        read([first, second], repeats="keep")
    with pytest.raises(ValueError, match=r"has dates for its time, but .* bare numbers"):
        read([first, io.StringIO("date,lat,lon,swh\n0,41,321,1\n")])


def test_stations_swaths_and_fields_in_a_dataset():
    values = np.array([[1, 2], [3, np.nan]], np.float32)
    stations = xr.Dataset(
        {"swh": (("station", "date"), values.T), "error": ("station", [0.1, 0.2])},
        {"date": [0, 1], "lat": ("station", [41, 42]), "lon": ("station", [321, 322])},
    )
    expected = [[0, 41, 321, 0, 1], [0, 42, 322, 0, 2], [1, 41, 321, 0, 3]]
    found = read(stations, step=1, std="error")
    assert listed(found) == expected and found.values.dtype == torch.float32
    swath = stations.assign_coords(lat=stations.lat.broadcast_like(stations.swh))
    assert listed(read(swath, step=1)) == expected
    assert listed(read(stations, step=1, batch="station"), 1) == expected[1:2]
    field = xr.DataArray(values[None], {"date": [0], "lon": [321, 322], "lat": [41, 42]})
    expected = [[0, 41, 321, 0, 1], [0, 41, 322, 0, 3], [0, 42, 321, 0, 2]]
    assert listed(read(field, None, step=1)) == expected
    with pytest.raises(ValueError, match="runs along 'depth', but position does not"):
        read(stations.assign(swh=stations.swh.expand_dims(depth=2)), step=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": None}, "position needs grid"),
        ({"operator": [0]}, "operator does not go with position"),
        ({"period": 360}, "period does not go with position"),
        ({"exact_times": True}, "exact_times does not go with position"),
        ({"position": "lat"}, "a column for each"),
        ({"position": ["lat", "lat"]}, "position repeats 'lat'"),
        ({"position": ["lat", "x"]}, "position names 'x'"),
        ({"columns": "lat"}, "columns and position both name"),
        ({"columns": None}, "the grid has one field"),
        ({"channel": "h"}, "the grid has no channels"),
        ({"grid": FIELDS}, "channel={'swh': 'h'}"),
        ({"grid": None, "position": None, "channel": "h"}, "pass grid="),
        ({"cov": np.eye(2)}, "cov must be a positive variance"),
        ({"time": False}, "leave out step"),
        ({"text": "date,lat,lon,swh\n2024-03-01,,321,1\n"}, "no row has both"),
        ({"text": track([0, 1], [41, 42], [321, 322], [1, 2]), "step": None}, "step='1h'"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(**options)
