import pickle

import numpy as np
import pytest
import torch
import xarray as xr

import torchda as da

LAT, LON = np.linspace(60, 30, 7), np.arange(310.0, 351, 5)


def field(values=None):
    values = np.add.outer(LAT, 100 * LON) if values is None else values
    return xr.DataArray(values, {"lat": LAT, "lon": LON}, ("lat", "lon"), name="h")


def test_a_state_has_the_channels_and_then_the_coordinates_in_their_order():
    grid = da.Grid({"lon": LON, "lat": LAT}, channels=["u", "v"])
    assert (grid.shape, grid.dims, grid.size) == ((2, 9, 7), ("channel", "lon", "lat"), 126)
    assert grid.spacing == (5, -5)
    np.testing.assert_allclose(grid.points().view(2, 9, 7, 2)[1, 3, 2], [LON[3], LAT[2]])
    assert pickle.loads(pickle.dumps(grid)) == grid != da.Grid({"lon": LON, "lat": LAT})


def test_from_xarray_masks_what_is_missing_and_drops_time():
    values = np.ones((7, 9))
    values[2, 3] = np.nan
    days = np.array(["2022-02-01", "2022-02-02"], "datetime64[ns]")
    series = field(values).expand_dims(time=days, depth=[0.0]).copy()
    series[0, 0, 0, 0] = np.nan
    grid = da.Grid.from_xarray(series)
    assert grid == da.Grid({"lat": LAT, "lon": LON}, mask=np.isfinite(values))
    bounds = (("lat", "side"), np.zeros((7, 2)))
    both = xr.Dataset({"u": field(values), "v": field(), "lat_bounds": bounds})
    assert da.Grid.from_xarray(both).channels == ("u", "v")


def test_a_field_is_aligned_by_its_labels():
    grid = da.Grid({"lat": LAT, "lon": LON})
    turned = field().T.isel(lat=slice(None, None, -1))
    np.testing.assert_array_equal(grid.flatten(turned), field().values.ravel())
    with pytest.raises(ValueError, match="other points along 'lon'"):
        grid.flatten(field().assign_coords(lon=LON + 1))
    both = da.Grid({"lat": LAT, "lon": LON}, channels=["u", "v"])
    state = both.flatten(xr.Dataset({"v": field(), "u": 0 * field()}))
    assert not state[:63].any() and state[63:].all()


def test_a_background_may_be_nan_on_masked_cells():
    values = np.ones((7, 9))
    values[2, 3] = np.nan
    grid = da.Grid.from_xarray(field(values))
    seen = da.Observations.at(grid, [[45, 330]], [3.0], [0], std=1.0)
    solution = da.solve(da.StrongConstraint(lambda x: x, seen, field(values), 1.0), backend="eager")
    assert solution.converged and solution.x.view(7, 9)[3, 4].item() == pytest.approx(2)


def test_rounded_coordinates_and_a_longitude_across_its_seam_are_even():
    assert da.Grid({"lon": torch.arange(4320) / 12}, {"lon": 360}).periodic == {"lon": 360}
    assert da.Grid({"lat": np.round(np.arange(50) / 12, 4)}).spacing[0] == pytest.approx(
        1 / 12, 1e-4
    )
    assert da.Grid({"lon": [350, 355, 0, 5]}).spacing == (5,)
    assert da.Grid({"lon": LON}, {"lon": 360}).periodic == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2],), "coords must be a dict"),
        (({"x": [0, 1, 3]},), "evenly spaced"),
        (({"x": [0]},), "two or more"),
        (({"x": [0, np.nan]},), "NaN"),
        (({"x": [0, 1]}, {"y": 2}), r"periodic names \['y'\]"),
        (({"x": [0, 1]}, ["x"]), "periodic must be a dict"),
        (({"x": [0, 1]}, {"x": True}), "must have its period"),
        (({"lon": np.arange(361)}, {"lon": 360}), "one cell before"),
        (({"x": [0, 1]}, None, [True]), "mask has shape"),
        (({"x": [0, 1]}, None, [0, 0]), "False everywhere"),
        (({"x": [0, 1]}, None, [0.5, 1]), "must hold True"),
        (({"x": [0, 1]}, None, None, ["u", "u"]), "distinct"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        da.Grid(*arguments)


def test_a_problem_has_one_grid():
    grid, other = da.Grid({"x": range(4), "y": range(2)}), da.Grid({"x": range(8)})
    seen = da.Observations.at(grid, [[1, 1]], [1.0], 0, std=1.0)
    assert da.StrongConstraint(lambda x: x, seen, 0.0, 1.0).state_shape == (4, 2)
    with pytest.raises(ValueError, match="one grid for all"):
        da.StrongConstraint(lambda x: x, seen, 0.0, 1.0, grid=other)
    with pytest.raises(ValueError, match=r"pass \(8,\)"):
        da.StrongConstraint(lambda x: x, seen, 0.0, 1.0, state_shape=(2, 4))
    flat = da.StrongConstraint(lambda x: x @ torch.eye(8).to(x), seen, 0.0, 1.0, state_shape=(8,))
    assert da.solve(flat, backend="eager").x[3].item() == pytest.approx(0.5)
