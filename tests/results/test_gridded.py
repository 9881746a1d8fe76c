"""Results on a grid: as datasets, in files, and in shards."""

import warnings

import numpy as np
import pytest
import torch
import xarray as xr

import torchda as da
from torchda.problems.analysis import Unavailable
from torchda.results.points import background_run, points

RANDOM = np.random.default_rng(0)
POSITIONS = np.stack([RANDOM.uniform(50, 51, 12), RANDOM.uniform(-180, 180, 12)], 1)
VALUES, STEPS = RANDOM.normal(size=(3, 12)), np.arange(12) % 4
VALUES[1, 3] = np.nan


def drift(x):
    return 0.9 * x.roll(1, -1)


def sea(names=("lat", "lon"), shore=3, history="made today"):
    about = {"units": "degrees_north", "history": history, "flag": None, "_FillValue": np.nan}
    lat = xr.DataArray([52.0, 51.0, 50.0], attrs=about)
    mask = np.arange(12).reshape(3, 4) != shore
    coords = dict(zip(names, (lat, [0, 90, 180, 270]), strict=True))
    return da.Grid(coords, {names[1]: 360}, mask, channels=["h", "01"])


def observed(grid, steps=STEPS, positions=POSITIONS):
    channel = ["h", "01"] * 6
    return da.Observations.at(grid, positions, VALUES, steps, std=1 + STEPS / 10, channel=channel)


def posed(grid, kind=da.StrongConstraint, length=90, **options):
    cov = grid.covariance([1, length], {"h": 1.0, "01": 2.0})
    errors = [cov] * (2 if kind is da.WeakConstraint else 1)
    return kind(drift, observed(grid, **options), np.arange(24.0) / 24, *errors)


def solved(problem, **options):
    return da.solve(problem, da.GaussNewton(), backend="eager", **options)


@pytest.mark.parametrize("kind", [da.StrongConstraint, da.WeakConstraint])
def test_a_file_has_the_grid_and_the_points_and_gives_them_back(kind, tmp_path):
    grid = sea()
    solution = solved(posed(grid, kind))
    solution.save(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as dataset:
        assert dataset.trajectory.dims == ("member", "time", "channel", "lat", "lon")
        assert "state" not in dataset.dims and dataset.format_version == 2
        assert dataset.lat.attrs == {"units": "degrees_north", "history": "made today"}
        cell = dataset.trajectory.sel(channel="01", lat=51, lon=180)
        np.testing.assert_equal(cell.values, solution.trajectory[..., 12 + 4 + 2].numpy())
        sea_only = dataset.trajectory.where(dataset.mask)
        assert sea_only.isnull().sum() == 3 * 4 * 2 and sea_only.sel(lat=52, lon=270).isnull().all()
        np.testing.assert_equal(dataset.point_value.values, VALUES)
        np.testing.assert_allclose(dataset.point_std[0], 1 + STEPS / 10)
        np.testing.assert_allclose(dataset.point_lat, POSITIONS[:, 0])
        np.testing.assert_allclose(dataset.point_lon, POSITIONS[:, 1] % 360)
        np.testing.assert_equal(dataset.point_step.values, STEPS)
        assert dataset.point_channel.values.tolist() == [0, 1] * 6
        start = np.arange(24.0).reshape(2, 3, 4) / 24
        np.testing.assert_allclose(dataset.background[2, 3], 0.9**3 * np.roll(start, 3, -1))
    loaded = da.load(tmp_path / "map.nc")
    assert loaded.grid == grid and loaded.grid.attrs["lat"]["flag"] is None
    for name in ("x", "std", "trajectory", "trajectory_std"):
        assert torch.equal(getattr(loaded, name), getattr(solution, name))
    assert torch.equal(background_run(loaded), background_run(solution))
    np.testing.assert_equal(points(loaded).positions.numpy(), points(solution).positions.numpy())
    xr.testing.assert_identical(loaded.to_xarray(), solution.to_xarray())

    solution.save(tmp_path / "small.nc", omit=["background", "trajectory"])
    with pytest.raises(Unavailable, match=r"include=\['background'\]"):
        background_run(da.load(tmp_path / "small.nc"))


@pytest.mark.parametrize(
    "names",
    [("y", "x"), ("time", "time_"), ("member", "step"), ("state", "mask"), ("point", "a/b")],
    ids=" ".join,
)
def test_the_grid_keeps_its_names_and_ours_give_way(names, tmp_path):
    grid = sea(names)
    solution = solved(posed(grid))
    solution.save(tmp_path / "map.nc", omit=["std", "trajectory_std", "covariance"])
    with xr.open_dataset(tmp_path / "map.nc") as dataset:
        assert dataset.trajectory.dims[-2:] == tuple(n.replace("a/b", "axis#2") for n in names)
        assert dataset[names[0]].values.tolist() == [52, 51, 50]
        assert dataset["x_" if "x" in names else "x"].shape == (3, 2, 3, 4)
    loaded = da.load(tmp_path / "map.nc")
    assert loaded.grid == grid and torch.equal(loaded.trajectory, solution.trajectory)
    assert loaded.labels.times.tolist() == [0, 1, 2, 3] and loaded.names is None


def test_a_file_with_no_grid_stays_in_version_1():
    problem = da.StrongConstraint(drift, da.Observations([[1.0]], [1], 1.0), [0.0], 1.0)
    dataset = solved(problem).to_xarray()
    assert dataset.format_version == 1 and not dataset.omitted and "background" not in dataset


@pytest.mark.parametrize(("side", "count"), [(20, 100_000), (40, 10)])
def test_many_points_or_cells_rule_out_the_dense_posterior(side, count):
    grid = da.Grid({"y": range(side), "z": range(side)})
    many = da.Observations.at(grid, RANDOM.uniform(0, 19, (count, 2)), np.ones(count), 0, 1.0)
    with warnings.catch_warnings(action="ignore"):
        solver = da.GaussNewton(step=da.ConjugateGradient())
        problem = da.StrongConstraint(drift, many, 0.0, 1.0)
        solution = da.solve(problem, solver, max_iterations=1, backend="eager")
    with pytest.warns(UserWarning, match="std: it is costly"):
        dataset = solution.to_xarray()
    assert "covariance" not in dataset and dataset.nbytes < 100 * (count + grid.size)


@pytest.mark.parametrize("method", [da.EnKF(6), da.GaussNewton()], ids=["filter", "windows"])
def test_a_run_on_a_grid_is_saved_and_needs_only_its_model(method, tmp_path):
    grid = sea(("time", "x"))
    run = da.cycle(posed(grid, da.WeakConstraint), method, backend="eager")
    run.save(tmp_path / "run.nc")
    opened, loaded = da.load(tmp_path / "run.nc"), da.load(tmp_path / "run.nc", drift)
    dataset = opened.to_xarray()
    xr.testing.assert_identical(dataset, run.to_xarray())
    assert opened.grid == loaded.grid == grid
    assert dataset["mean"].dims == ("member", "time_", "channel", "time", "x")
    np.testing.assert_equal(dataset.point_value.values, VALUES)
    np.testing.assert_equal(opened.innovations.numpy(), run.innovations.numpy())
    later = observed(grid, STEPS // 2 + 4)
    assert torch.equal(loaded.resume(later).mean, run.resume(later).mean)


def test_shards_on_a_grid_resume_and_tell_other_grids_apart(tmp_path):
    def sharded(problem):
        options = {"shard_size": 2, "progress": False, "backend": "eager"}
        return da.solve_sharded(problem, da.GaussNewton(), directory=tmp_path, **options)

    whole, joined = solved(posed(sea())), sharded(posed(sea()))
    written = [file.stat().st_mtime_ns for file in sorted(tmp_path.iterdir())]
    resumed = sharded(posed(sea(history="made again")))
    assert written == [file.stat().st_mtime_ns for file in sorted(tmp_path.iterdir())]
    assert da.load(tmp_path / "shard-000001.nc").grid == resumed.grid == whole.grid
    for solution in (joined, resumed):
        found, expected = (s.to_xarray(omit=["history"]) for s in (solution, whole))
        xr.testing.assert_allclose(found, expected, atol=1e-7)
    moved = POSITIONS - [0, 1e-3]
    for other in (posed(sea(shore=2)), posed(sea(), length=91), posed(sea(), positions=moved)):
        with pytest.raises(ValueError, match="belongs to another sweep"):
            sharded(other)


@pytest.mark.parametrize("at_points", [True, False], ids=["points", "own times"])
def test_what_shards_reject_is_kept_and_left_out_of_the_posterior(at_points, tmp_path):
    problem = posed(sea())
    if not at_points:
        times = [[2.5, 1, np.nan], [1, 2, 3], [3, 0.5, 2]]
        timed = da.Observations(VALUES[:, :6].reshape(3, 3, 2), times=times, std=1.0)
        problem = da.StrongConstraint(drift, [timed, timed], [0.0, 0.0], 0.1)
    options = {"shard_size": 2, "progress": False, "backend": "eager", "directory": tmp_path}
    whole = solved(problem, reject=0.7)
    assert not whole.std.allclose(solved(problem).std)
    for _ in ("solved", "resumed"):
        joined = da.solve_sharded(problem, da.GaussNewton(), reject=0.7, **options)
        torch.testing.assert_close([joined.rejected, joined.std], [whole.rejected, whole.std])
    with pytest.raises(ValueError, match="differs in its settings"):
        da.solve_sharded(problem, da.GaussNewton(), reject=4, **options)
    joined.save(tmp_path / "whole.nc")
    loaded = da.load(tmp_path / "whole.nc").to(torch.float32)
    torch.testing.assert_close(loaded.rejected, whole.rejected)
    if at_points:
        assert torch.equal(points(loaded).rejected, whole.rejected[..., 0])
        np.testing.assert_equal(points(loaded).values.numpy(), VALUES)
