import gc
import gzip
import json
import os
import weakref

import numpy as np
import pytest
import torch
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import torchda as da

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-04"])
FRAME = pd.DataFrame({"date": DAYS, "flow": [1.0, nan, 3.0]})


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[::-1],
        FRAME.set_index("date"),
        FRAME.set_index("date", drop=False),
        FRAME.set_index("date").flow.rename_axis(None),
        FRAME.set_index("date").tz_localize("UTC").tz_convert("Asia/Tokyo"),
        FRAME.set_index("date").to_period("D"),
        FRAME.assign(date=DAYS.date),
        FRAME.astype(object),
        FRAME.astype(str),
        FRAME.astype({"flow": "Int64"}),
        FRAME.set_index("date").to_xarray(),
        FRAME.set_index("date").to_xarray().flow,
        FRAME.to_xarray(),
    ],
)
def test_pandas_and_xarray_objects_read_like_files(frame):
    found = da.read_observations(frame, step="12h")
    assert (found.steps, found.names) == ([0, 2, 6], ["flow"])
    assert_array_equal(found.values[:, 0], [1, nan, 3])
    assert_array_equal(found.times, DAYS)


def test_a_frame_is_not_changed_and_its_faults_are_placed():
    frame = pd.DataFrame({0: [0.0, 1.0], 5: [-999.0, 2.0]}, index=[7, 8])
    assert da.read_observations(frame, 5, 0, missing=-999).values[0].isnan()
    assert frame[5][7] == -999
    with pytest.raises(ValueError, match="row 8, column '5': 'dry'"):
        da.read_observations(frame.assign(**{"5": [1, "dry"]}).drop(columns=5), "5", 0)


def dataset():
    values = np.arange(18, dtype="f4").reshape(2, 3, 3)
    values[0, 1, 2] = nan
    variables = {"h": (("site", "time", "z"), values, {"units": "m"}), "depth": ("z", [1, 2, 3])}
    return xr.Dataset(variables, {"time": DAYS, "site": ["a", "b"]})


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("growing", [[], ["site"]])
def test_fields_are_unpacked_and_flattened_and_a_cut_file_is_refused(tmp_path, form, growing):
    path, whole = tmp_path / "named.csv", dataset()
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -99}
    whole.to_netcdf(
        path, format=form, engine="netcdf4", encoding={"h": packing}, unlimited_dims=growing
    )
    found = da.read_observations(path, step=0.5)
    assert_array_equal(found.values, whole.h.transpose("time", ...).values.reshape(3, 6))
    assert (found.steps, found.names[4], found.units[4]) == ([0, 2, 6], "h[b,1]", "m")
    os.truncate(path, path.stat().st_size - 8)
    with pytest.raises(ValueError, match="truncated"):
        da.read_observations(path)


def test_a_dimension_becomes_the_batch():
    found = da.read_observations(dataset(), "H", batch="site", missing=17)
    assert (found.members, found.values.dtype) == (["a", "b"], torch.float32)
    assert_array_equal(found.values, dataset().h.where(dataset().h != 17))
    assert da.read_observations(dataset().h.isel(time=1)).values.shape == (1, 6)
    with pytest.raises(ValueError, match="variables along 'time'"):
        da.read_observations(dataset(), "depth")


def test_values_outside_the_valid_range_are_missing():
    attributes = {"scale_factor": 0.1, "valid_range": np.array([0, 100], "i2")}
    packed = xr.Dataset({"v": ("time", np.array([100, 101], "i2"), attributes)})
    with pytest.warns(UserWarning, match="valid range"):
        assert_allclose(da.read_observations(packed).values[:, 0], [10, nan])


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_model_calendars_keep_their_numbers(tmp_path, calendar):
    times = xr.date_range("2000", periods=14, freq="MS", calendar=calendar, use_cftime=True)
    whole = xr.Dataset({"v": ("time", np.arange(14.0))}, {"time": times})
    whole.to_netcdf(tmp_path / "a.nc")
    for source in (whole, tmp_path / "a.nc"):
        found = da.read_observations(source, step="1 month")
        assert (found.steps, found.clock.calendar) == (list(range(14)), calendar)


def test_the_sea_surface_file_reads_as_published(data):
    right = json.loads((data / "netcdf" / "expected.json").read_text())["sst_ndjfm_anom.nc"]
    path = data / "netcdf" / "sst_ndjfm_anom.nc"
    with xr.open_dataset(path) as opened:
        readings = da.read_observations(path), da.read_observations(opened, "sst", "time", "1 year")
    for found in readings:
        assert (found.values.shape, found.steps) == ((50, 540), list(range(50)))
        assert found.values.isnan().sum() == right["missing"]
        assert float(found.values.nanmean()) == pytest.approx(right["mean"], abs=1e-12)
        assert_array_equal(
            found.times[[0, -1]], np.array([right["first_time"], right["last_time"]], "M8")
        )


def test_a_series_is_timed_by_its_index():
    assert da.read_observations(pd.Series([1.0, 2.0], index=[1900, 1902]), step=1).steps == [0, 2]


@pytest.mark.parametrize(
    "time",
    [
        {"time": ("n", (100 + np.arange(3) / 24).astype("f4"), {"units": "days since 2000-01-01"})},
        {"JULD": ("n", [0.0, 0.04167, 0.08333], {"units": "Days Since 1950-01-01T00:00:00Z"})},
        {"Times": ("n", [f"2020-01-01_0{hour}:00:00".encode() for hour in range(3)])},
        {"n": DAYS[0] + pd.to_timedelta([0, 1, 2], "h"), "time": DAYS[0]},
    ],
)
def test_the_time_axis_is_found_and_its_rounding_forgiven(time):
    found = da.read_observations(xr.Dataset({"v": ("n", [4, 5, 6]), **time}), step="1h")
    assert (found.steps, found.names) == ([0, 1, 2], ["v"])


def test_a_value_with_no_date_is_refused(tmp_path):
    frame = FRAME.assign(date=[DAYS[0], DAYS[1], pd.NaT])
    frame.to_xarray().to_netcdf(tmp_path / "a.nc")
    for source in (frame, tmp_path / "a.nc"):
        with pytest.raises(ValueError, match=r"2.*no time"):
            da.read_observations(source)


def test_netcdf_is_read_compressed_or_open(tmp_path):
    xr.Dataset({"h": ("time", [1.0, 2.0])}, {"time": [0, 3]}).to_netcdf(path := tmp_path / "a.nc")
    (packed := tmp_path / "a.nc.gz").write_bytes(gzip.compress(path.read_bytes()))
    with path.open("rb") as stream:
        for source in (stream, packed):
            found = da.read_observations(source, step=1)
            assert (found.values.tolist(), found.steps) == ([[1], [2]], [0, 3])
    packed.write_bytes(gzip.compress(path.read_bytes()[:-9]))
    with pytest.raises(ValueError, match=r"a\.nc\.gz is truncated"):
        da.read_observations(packed)


def test_the_rows_of_a_dataset_can_be_counted():
    dataset = FRAME.fillna(2).set_index("date").to_xarray()
    assert list(da.read_observations(dataset).steps) == [0, 1, 3]
    assert list(da.read_observations(dataset, time=False).steps) == [0, 1, 2]
    assert da.read_inputs(dataset, time=False).values.tolist() == [[1], [2], [3]]


def test_a_number_that_labels_a_column_is_no_position_in_any_argument():
    frame = pd.DataFrame({1: ["a", "b"], 2: [0, 0], 3: [-5.0, 1.0], 4: [-5.0, 2.0]})
    found = da.read_observations(frame, [3, 4], 2, missing={3: -5}, cov={3: 1, 4: 2}, batch=1)
    assert found.members == ["a", "b"]
    assert_array_equal(found.values, [[[nan, -5]], [[1, 2]]])


def test_a_dataset_is_freed_without_the_garbage_collector():
    values = np.arange(3.0)
    alive = weakref.ref(values)
    gc.disable()
    try:
        da.read_observations(xr.Dataset({"flow": ("time", values)}, {"time": [0, 1, 5]}))
        del values
        assert alive() is None
    finally:
        gc.enable()
