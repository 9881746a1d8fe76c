"""Saving, loading and reading NetCDF from several threads."""

from concurrent.futures import ThreadPoolExecutor

import torch
import xarray as xr

import torchda as da


def test_threads_get_back_what_they_wrote(tmp_path):
    solution = da.solve(da.LeastSquares(lambda x: x * x - 3, torch.ones(4, 2)), backend="eager")
    xr.Dataset({"h": ("time", [1.0, 2.0])}, {"time": [0, 1]}).to_netcdf(tmp_path / "h.nc")

    def work(index):
        solution.save(path := tmp_path / f"{index % 3}.nc")
        return da.load(path).x, da.read_observations(tmp_path / "h.nc").values

    with ThreadPoolExecutor(4) as pool:
        for x, values in pool.map(work, range(16)):
            assert torch.equal(x, solution.x)
            assert values.tolist() == [[1], [2]]
