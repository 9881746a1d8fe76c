"""A run's warnings name the cause, and their remedy works."""

import numpy as np
import pytest
import torch

import torchda as da

COAST = da.Grid({"x": np.arange(6.0)}, mask=[1, 1, 1, 1, 0, 1])
SEA = torch.tensor(COAST.mask)


def run_on_coast(model, **options):
    points = da.Observations.at(COAST, [0.0, 1.0, 2.0], [0.1, 0.2, 0.3], [1, 2, 3], 1.0)
    return da.cycle(da.StrongConstraint(model, points, 0.0, 1.0), backend="eager", **options)


@pytest.mark.parametrize(
    "options", [{"method": da.EnKF(10)}, {"method": da.EnVar(10)}, {"window": 1}]
)
def test_a_model_that_is_nan_on_masked_cells_is_named(options):
    with pytest.warns(da.ConvergenceWarning, match="1 of the 1 variables on masked cells") as found:
        run_on_coast(lambda x: x.masked_fill(~SEA, torch.nan), **options)
    assert found[0].filename == __file__
    run = run_on_coast(lambda x: torch.where(SEA, x.masked_fill(~SEA, torch.nan), 0), **options)
    assert run.status == da.Status.CONVERGED


def test_the_mask_is_not_blamed_for_another_failure():
    with pytest.warns(da.ConvergenceWarning, match="DIVERGED") as found:
        run_on_coast(lambda x: 1e200 * x, method=da.EnKF(10))
    assert "masked" not in str(found[0].message)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        lambda solver: {"method": solver, "carry_covariance": True, "rank": 2},
        lambda solver: {"method": da.EnVar(3, solver=solver, ensemble_weight=0.0)},
    ],
)
def test_a_direct_step_on_a_large_state_warns_before_it_runs(options):
    seen = da.Observations(torch.ones(1, 501).double(), [1], 1.0)
    problem = da.StrongConstraint(lambda x: x, seen, torch.zeros(501).double(), 1.0)
    with pytest.raises(UserWarning, match=r"direct step of GaussNewton .* 501 or so observations"):
        da.cycle(problem, backend="eager", **options(da.GaussNewton()))
    for solver in (None, da.GaussNewton(step=da.ConjugateGradient())):
        run = da.cycle(problem, backend="eager", **options(solver))
        np.testing.assert_allclose(run.mean, 0.5, rtol=1e-5)


def test_solve_names_masked_cells_too():
    problem = run_on_coast(lambda x: x, window=1).problem
    problem = da.StrongConstraint(
        lambda x: x.masked_fill(~SEA, torch.nan), problem.observations[0], 0.0, 1.0
    )
    with pytest.warns(da.ConvergenceWarning, match="on masked cells"):
        da.solve(problem, da.EnKS(10), backend="eager")
