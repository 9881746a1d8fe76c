"""Where float32 cannot resolve a tiny Q, the status says so."""

import pytest
import torch

import torchda as da

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")


@pytest.mark.parametrize("step", [{}, {"step": da.ConjugateGradient()}], ids=["direct", "cg"])
@pytest.mark.parametrize("solver", [da.GaussNewton, da.LevenbergMarquardt])
@pytest.mark.parametrize("q", [1e-4, 1e-6, 1e-8, 1e-10])
def test_no_member_converges_far_from_the_minimum(q, solver, step, generator):
    model = da.models.Lorenz96(12)
    x0 = da.spin_up(model, torch.rand(8, 12, generator=generator, dtype=torch.float64), 500)
    seen = da.observe(da.rollout(model, x0, 20), range(0, 21, 4), cov=1.0, generator=generator)
    problem = da.WeakConstraint(model, seen, da.perturb(x0, 1.0, generator=generator), 1.0, q)
    exact = da.solve(problem, da.GaussNewton())
    single = da.solve(problem.to(torch.float32), solver(**step), max_iterations=30)
    assert exact.converged.all()
    assert single.converged.all() or q < 1e-4
    assert ((single.x - exact.x).abs() < 0.75 * exact.std)[single.converged].all()


def test_an_overflowing_gradient_is_not_convergence():
    problem = da.LeastSquares(lambda x: 1e25 * x + 1e18, torch.zeros(1, 40))
    solution = da.solve(problem, da.GaussNewton(step=da.ConjugateGradient()))
    assert solution.status == da.Status.DIVERGED
