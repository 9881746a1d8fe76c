"""Arguments that fit a grid by their size, but lie on it in another way."""

import numpy as np
import pytest
import torch
import xarray as xr

import torchda as da

LAT, LON = np.array([30.0, 20, 10, 0]), np.array([0.0, 90, 180, 270])
GRID = da.Grid({"lat": LAT, "lon": LON}, periodic={"lon": 360})
POINTS = da.Observations.at(GRID, [[10, 90], [30, 270]], [1.0, 2.0], [0, 2], std=1.0)
FIELD = xr.DataArray(np.arange(1.0, 17).reshape(4, 4), {"lat": LAT, "lon": LON}, ("lat", "lon"))
OTHERS = [da.Grid({"lat": LAT[::-1], "lon": LON}), da.Grid({"lon": LON, "lat": LAT})]


def still(x):
    return x


@pytest.mark.parametrize("other", [*OTHERS, da.Grid({"cell": range(16)})])
def test_the_covariance_of_another_grid_is_refused(other):
    cov = other.covariance(10.0)
    with pytest.raises(ValueError, match="background_cov was made for"):
        da.StrongConstraint(still, POINTS, 0.0, cov)
    for q in (cov, da.PerStep([1.0, cov])):
        with pytest.raises(ValueError, match=r"model_error_cov\S* was made for"):
            da.WeakConstraint(still, POINTS, 0.0, 1.0, q)


def test_a_covariance_may_measure_the_same_cells_in_other_units():
    kilometers = da.Grid({"north": 111 * LAT, "east": 111 * LON}, periodic={"east": 111 * 360})
    first, second = (
        da.solve(da.StrongConstraint(still, POINTS, 0.0, cov)).x
        for cov in (kilometers.covariance(111 * 20.0), GRID.covariance(20.0))
    )
    torch.testing.assert_close(first, second)


@pytest.mark.parametrize("other", OTHERS)
def test_a_run_does_not_resume_on_another_grid(other):
    run = da.cycle(da.StrongConstraint(still, POINTS, 0.0, 1.0), da.EnKF(5))
    with pytest.raises(ValueError, match="use one grid for all"):
        run.resume(da.Observations.at(other, [[10, 10]], [1.0], 3, std=1.0))


@pytest.mark.parametrize("variances", [FIELD.values, FIELD.sortby("lat").T])
def test_a_field_of_variances_serves_as_b_and_as_q(variances):
    problem = da.WeakConstraint(still, POINTS, 0.0, variances, variances)
    last = da.solve(problem).trajectory[-1].view(4, 4)
    assert [last[2, 1], last[0, 3]] == pytest.approx([10 / 11, 2 * 12 / 13])


def test_labeled_variances_are_aligned_on_one_axis_too():
    grid = da.Grid({"z": [2, 1, 0]})
    points = da.Observations.at(grid, [2], [1.0], 0, std=1.0)
    variances = xr.DataArray([1.0, 2.0, 3.0], {"z": [0, 1, 2]})
    assert da.solve(da.StrongConstraint(still, points, 0.0, variances)).x[0] == pytest.approx(0.75)


@pytest.mark.parametrize("columns", [4, 3])
@pytest.mark.parametrize("rising", [True, False])
def test_a_field_may_count_its_longitudes_from_the_date_line(columns, rising):
    field = FIELD[:, -columns:]
    other = field.assign_coords(lon=(field.lon + 180) % 360 - 180).sortby("lon", ascending=rising)
    grid = da.Grid.from_xarray(field)
    assert grid.flatten(other).tolist() == field.values.flatten().tolist()
    with pytest.raises(ValueError, match="other points along 'lon'"):
        grid.flatten(other.assign_coords(lon=other.lon + 5))


@pytest.mark.parametrize("errors", [{"std": [[1.0], [2.0]]}, {"cov": [[2.0, 1.0], [1.0, 2.0]]}])
def test_a_column_or_a_matrix_of_errors_makes_no_batch(errors):
    with pytest.raises(ValueError, match="would make 2 members"):
        da.Observations.at(GRID, [[10, 90], [30, 270]], [1.0, 2.0], 0, **errors)


def test_points_lost_at_the_seam_of_a_global_grid_name_the_remedy():
    with pytest.warns(UserWarning, match="periodic={'lon': 360}"):
        da.Observations.at(OTHERS[0], [[10, 90], [10, -45]], [1.0, 2.0], 0, std=1.0)
