import numpy as np
import pytest
import torch

import torchda as da
from torchda.cli import main

xr = pytest.importorskip("xarray")
pytest.importorskip("matplotlib")

COORDS = "coords = { lat = { first = 42, last = 40, spacing = 1 }, lon = [350, 351, 352, 353] }"
RUN = f"""
[grid]
{COORDS}

[observations]
file = "ship*.csv"
position = ["lat", "lon"]
step = "1h"
std = 0.5

[model]
name = "torch.nn:Identity"

[problem]
background = 2
background_cov = {{ length_scale = 1.5, std = 2, kernel = "soar" }}

[solver]
backend = "eager"
"""
FIELD = xr.DataArray(
    np.r_[np.nan, 1:12].reshape(3, 4), {"lat": [42, 41, 40], "lon": [350, 351, 352, 353]}, name="h"
)


@pytest.fixture
def run(tmp_path):
    (tmp_path / "ship1.csv").write_text("time,lat,lon,h\n2024-03-01 00:00,41,-9,3\n")
    (tmp_path / "ship2.csv").write_text("time,lat,lon,h\n2024-03-01 00:50,40.5,352.5,1\n")
    FIELD.to_netcdf(tmp_path / "first.nc")

    def run(text):
        (tmp_path / "run.toml").write_text(text)
        return main(["assimilate", str(tmp_path / "run.toml"), "-o", str(tmp_path)])

    return run


def expected(grid, background):
    found = da.Observations.at(grid, [[41, 351], [40.5, 352.5]], [3, 1], [0, 1], std=0.5)
    cov = grid.covariance(1.5, 4.0, kernel="soar")
    problem = da.StrongConstraint(lambda x: x, found, grid.flatten(background), cov)
    return da.solve(problem, backend="eager").x


def test_a_run_file_maps_tracks(run, tmp_path, capsys):
    assert run(RUN) == 0 and (tmp_path / "run.png").exists()
    assert "h at 2 points, in 2 steps" in capsys.readouterr().out
    grid = da.Grid.from_xarray(FIELD.fillna(0))
    assert torch.allclose(da.load(tmp_path / "run.nc").x, expected(grid, 2.0))


def test_the_grid_and_the_background_come_from_a_file(run, tmp_path):
    text = RUN.replace(COORDS, 'file = "first.nc"') + "[output]\nplot = false"
    assert run(text.replace("background = 2", 'background = { file = "first.nc" }')) == 0
    result, grid = da.load(tmp_path / "run.nc"), da.Grid.from_xarray(FIELD)
    assert result.labels.grid == grid and torch.allclose(result.x, expected(grid, FIELD))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f"[grid]\n{COORDS}", "", "needs a section [grid]"),
        ("spacing = 1", "spacing = 0.7", "whole number of spacings"),
        (COORDS, 'file = "first.nc"\nvariable = "H"', "Did you mean 'h'"),
        ("length_scale", "scale", "background_cov: needs length_scale"),
        ("std = 0.5", 'std = 0.5\ntransform = "log"', "both transform and position"),
        ("[solver]", '[inputs]\ncolumns = "h"\n[solver]', "[inputs] needs file"),
    ],
)
def test_mistakes_are_named(run, capsys, old, new, message):
    assert run(RUN.replace(old, new)) == 1
    assert message in capsys.readouterr().err
