"""Maps are checked by the numbers that they draw."""

import io

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchda as da

Figure = pytest.importorskip("matplotlib.figure").Figure
pytest.importorskip("netCDF4")

SEA = np.arange(12).reshape(3, 4) != 3
GRID = da.Grid({"lat": [2, 1, 0], "lon": [0, 90, 180, 270]}, {"lon": 360}, SEA, ["h", "u"])
TABLE = "time,lat,lon,u (m/s)\n0,0,0,3\n1,1,90,2\n1,1,180,90\n"


def panels(count=4):
    return Figure().subplots(1, count)


def shown(ax):
    return ax.collections[0].get_array().filled(np.nan)


def marked(ax, label):
    return [c.get_offsets().tolist() for c in ax.collections if c.get_label() == label]


def on_sea(value, **cells):
    field = np.where(SEA, value, np.nan)
    field[2, 0], field[1, 1] = cells.get("first", value), cells.get("second", value)
    return field


@pytest.fixture(scope="module")
def solution():
    """x halves, from 2 with unit variance. The cells are independent, and one value is wild."""
    found = da.read_observations(io.StringIO(TABLE), grid=GRID, std=1.0)
    problem = da.StrongConstraint(lambda x: x / 2, found, GRID.flatten(2.0), 1.0)
    return da.solve(problem, backend="eager", reject=4.0)


@pytest.mark.parametrize("loaded", [False, True])
def test_the_four_maps_show_the_exact_fields(solution, tmp_path, loaded):
    if loaded:
        solution.save(tmp_path / "a.nc")
        solution = da.load(tmp_path / "a.nc")
    background, analysis, increment, error = da.plot.maps(solution, panels())
    assert_allclose(shown(background), on_sea(1.0))
    assert_allclose(shown(analysis), on_sea(1.0, first=1.25, second=1.2))
    assert_allclose(shown(increment), on_sea(0.0, first=0.25, second=0.2), atol=1e-9)
    assert_allclose(shown(error), on_sea(0.5, first=0.125**0.5, second=0.2**0.5))
    assert background.collections[0].get_clim() == analysis.collections[0].get_clim()
    assert marked(error, "observed") == [[[90, 1]]] and marked(error, "rejected") == [[[180, 1]]]
    assert marked(error, "at other steps") == [[[0, 0]]]
    assert (error.get_xlim(), error.get_ylim()) == ((-45, 315), (-0.5, 2.5))
    assert (error.get_xlabel(), error.get_ylabel()) == ("lon (degrees east)", "lat (degrees north)")
    assert error.collections[0].colorbar.ax.get_ylabel() == "u (m/s)"


def test_options_choose_what_is_drawn(solution):
    ax = da.plot.map(solution, panels(1), channel="h", step=0)
    assert_allclose(shown(ax), on_sea(2.0))
    assert not marked(ax, "observed")
    for truth in (torch.ones(2, *GRID.shape), torch.ones(GRID.size)):
        ax = da.plot.map(solution, panels(1), quantity="error", truth=truth, observations="all")
        assert_allclose(shown(ax), on_sea(0.0, first=0.25, second=0.2), atol=1e-9)
        assert marked(ax, "observed") == [[[0, 0], [90, 1]]]
    ax = da.plot.map(solution, panels(1), at={"lat": 1.2})
    assert_allclose(ax.lines[0].get_ydata(), [1, 1.2, 1, 1])
    assert marked(ax, "observed") == [[[90, 2]]]
    assert_allclose(shown(da.plot.analysis(solution, panels(1))), on_sea(1, first=1.25, second=1.2))
    assert len(da.plot.analysis(solution, panels(1), variables=[17]).lines[0].get_ydata()) == 2


@pytest.mark.parametrize("weak", [False, True])
def test_a_sampled_error_is_near_the_exact_one(weak):
    grid = da.Grid({"depth": [0, 10], "x": [0, 1, 2], "y": [0, 1]})
    found = da.Observations.at(grid, [[10, 1, 0]], [[1.0], [2.0]], 2, std=[[5.0], [0.1]])
    arguments = lambda x: 2 * x, found, grid.flatten(0.0), 1.0
    problem = da.WeakConstraint(*arguments, 0.5) if weak else da.StrongConstraint(*arguments)
    solution = da.solve(problem, backend="eager")
    options = {"quantity": "error", "member": 1, "step": 1, "at": {"depth": 10}}
    exact = solution.trajectory_std[1, 1].view(grid.shape)[1].T
    assert_allclose(shown(da.plot.map(solution, panels(1), **options)), exact)
    ax = da.plot.map(solution, panels(1), samples=400, **options)
    assert_allclose(shown(ax), exact, rtol=0.15)
    assert ax.get_title() == "error: std of 400 draws, step 1, depth 10, member 1"


def test_many_observations_are_thinned(solution, monkeypatch):
    monkeypatch.setattr("torchda.plot.fields.MAX_POINTS", 1)
    ax = da.plot.map(solution, panels(1), observations="all")
    assert marked(ax, "observed, 1 in 2") == [[[90, 1]]] and marked(ax, "rejected") == [[[180, 1]]]


def test_a_panel_says_what_the_file_lacks(solution, tmp_path):
    solution.save(tmp_path / "a.nc", omit=["trajectory_std"])
    loaded = da.load(tmp_path / "a.nc")
    assert "trajectory_std" in da.plot.maps(loaded, panels())[3].texts[0].get_text()
    ax = da.plot.map(loaded, panels(1), quantity="error", step=0)
    assert_allclose(shown(ax), on_sea(1.0, first=0.5**0.5, second=0.8**0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 2}, "step must be a whole number from 0 to 1"),
        ({"channel": "v"}, "channels are"),
        ({"at": {"lat": 5}}, "runs from 2 to 0"),
        ({"at": {"depth": 5}}, "at must be a dict"),
        ({"quantities": ["std"]}, "quantities has 'std'"),
        ({"truth": torch.ones(3, 24)}, "truth has shape"),
        ({"truth": 0.0, "samples": 9}, "keep one"),
        ({"axes": [None]}, "need one each"),
    ],
)
def test_bad_arguments_are_named(solution, options, message):
    with pytest.raises(ValueError, match=message):
        da.plot.maps(solution, **options)
