"""Each kind of window with points on a grid: ``reject``, ``resume``, and saving."""

import numpy as np
import pytest
import torch

import torchda as da

GRID = da.Grid({"y": np.arange(5.0), "x": np.arange(8.0)}, periodic={"x": 8})
STEPS = np.repeat([1, 2, 3, 4], [3, 1, 4, 9])
OPTIONS = {
    "static": {"method": da.GaussNewton()},
    "whole": {"carry_covariance": True},
    "low rank": {"method": da.GaussNewton(), "carry_covariance": True, "rank": 3},
    "hybrid": {"method": da.EnVar(6, localization=da.GaspariCohn(4), inflation="adaptive")},
}


def drift(x):
    return 0.95 * x.roll(1, -1)


def points(bad, rows=slice(None)):
    random = np.random.default_rng(0)
    positions, values = random.uniform(0, [4, 8], (17, 2)), 0.3 * random.normal(size=(2, 17))
    values[0, 1] = values[1, 12] = bad
    return da.Observations.at(GRID, positions[rows], values[:, rows], STEPS[rows], std=0.5)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_saved_run_that_rejects_resumes_as_one_with_gaps(name, tmp_path):
    def cycled(observations, **more):
        problem = da.StrongConstraint(drift, observations, np.zeros((5, 8)), GRID.covariance(1.5))
        return da.cycle(problem, window=2, backend="eager", **OPTIONS[name], **more)

    cycled(points(30.0, slice(8)), reject=4.0).save(tmp_path / "run.nc")
    run = da.Cycled.load(tmp_path / "run.nc", drift).resume(points(30.0, slice(8, None)))
    assert run.rejected[..., 0].nonzero().tolist() == [[0, 1], [1, 12]]
    gaps = cycled(points(np.nan))
    torch.testing.assert_close(run.mean, gaps.mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(run.chi2, gaps.chi2)


def test_the_threshold_follows_the_carried_covariance():
    observations = da.Observations([[0.0]] * 5 + [[8.0]], range(1, 7), 1.0)
    problem = da.StrongConstraint(lambda x: x, observations, [0.0], 100.0, bounds=(-50, 50))
    assert not da.cycle(problem, window=1, reject=4.0, backend="eager").rejected.any()
    problem = da.StrongConstraint(lambda x: x, observations, [0.0], 100.0)
    run = da.cycle(problem, carry_covariance=True, reject=4.0)
    assert run.rejected.flatten().tolist() == [False] * 5 + [True]
