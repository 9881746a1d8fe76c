"""A background variance of 0, against a dense fit of the free unknowns by autograd."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchda as da
from torchda.jit.llvm.host import Host

F = torch.float64
XB = torch.tensor([0.0, 0.5, 1.0], dtype=F)


class Stores(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.3, dtype=F))

    def forward(self, x, u):
        return step(x, u, self.rate)


def step(x, u, rate):
    return torch.exp(-rate) * x + 0.1 * x.roll(1, -1).sin() + u


def run(x, rate, inputs):
    return torch.stack([x := step(x, u, rate) for u in inputs])


def posed(cov, seed=0, background=XB, estimate=("rate",), **options):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.rand(2, 8, 1, generator=generator, dtype=F)
    values = torch.stack([run(XB + 0.05, torch.tensor(0.4), u) for u in inputs])
    std = 0.1 + 0.1 * torch.rand(2, 8, 3, generator=generator, dtype=F)
    observations = da.Observations(values, range(1, 9), std=std)
    problem = da.StrongConstraint(
        Stores(), observations, background, cov, list(estimate), inputs=inputs, **options
    )
    return problem, inputs, values, std


DENSE = torch.tensor([[1.0, 0, 0.5], [0, 0, 0], [0.5, 0, 2]], dtype=F)
MIXED = torch.tensor([[0.0, 0, 1], [0, 1, 1]], dtype=F)


@pytest.mark.parametrize("bounds", [None, (-5, 5)])
@pytest.mark.parametrize("kind", ["all", "dense", "mixed"])
@pytest.mark.parametrize("how", ["native", "eager", "cg"])
def test_the_fit_is_that_of_the_free_unknowns(kind, how, bounds):
    cov = {"all": 0.0, "dense": DENSE, "mixed": da.DiagonalCovariance(MIXED)}[kind]
    matrices = {"all": [0 * DENSE] * 2, "dense": [DENSE] * 2, "mixed": MIXED.diag_embed()}[kind]
    problem, inputs, values, std = posed(cov, bounds=bounds, first_guess=XB + 0.1)
    solver = da.LevenbergMarquardt(step=da.ConjugateGradient()) if how == "cg" else None
    fit = da.solve(problem, solver, backend="eager" if how == "eager" else "native")
    assert fit.converged.all()
    for m, matrix in enumerate(matrices):
        free = matrix.diagonal() > 0

        def residual(z, m=m, free=free, matrix=matrix):
            states = run(XB.masked_scatter(free, z[:-1]), z[-1], inputs[m])
            white = torch.linalg.cholesky(matrix[free][:, free]).inverse() @ (z[:-1] - XB[free])
            return torch.cat([((states - values[m]) / std[m]).flatten(), white])

        z = torch.cat([fit.x[m, free], fit.parameters["rate"][m, None]])
        jacobian = torch.autograd.functional.jacobian(residual, z)
        posterior = (jacobian.T @ jacobian).inverse()
        assert (posterior @ jacobian.T @ residual(z)).abs().max() < 1e-6
        assert_close(fit.cost[m], residual(z).square().sum() / 2)
        assert torch.equal(fit.x[m, ~free], XB[~free])
        assert_close(fit.std[m], (0 * XB).masked_scatter(free, posterior.diagonal().sqrt()))
        assert not fit.trajectory_std[m, 0, ~free].any()
        assert not problem.gradient(XB)[m, ~free].any()


@pytest.mark.parametrize("estimate", [(), ("rate",)])
def test_gradients_reach_the_known_background(estimate):
    def loss(background):
        problem = posed(0.0, background=background, estimate=estimate)[0]
        fit = da.solve(problem, differentiable=True, backend="eager")
        assert fit.converged.all()
        return fit.trajectory[:, -1].sum() + fit.cost.sum()

    background, h = XB.clone().requires_grad_(), torch.tensor([1e-4, -2e-4, 1e-4], dtype=F)
    loss(background).backward()
    slope = (loss(XB + h) - loss(XB - h)).detach() / 2
    assert_close(background.grad @ h, slope, rtol=1e-4, atol=0)


def test_a_known_value_outside_the_bounds_is_refused():
    with pytest.raises(ValueError, match="outside bounds in variable 0"):
        posed(0.0, bounds=(0.2, 5))


def test_new_inputs_and_values_build_no_kernel(monkeypatch, no_deferred_builds):
    da.solve(posed(0.0, parameters={"rate": [0.2, 0.3]})[0], backend="native")
    monkeypatch.setattr(Host, "compile", lambda *_: pytest.fail("a kernel was built"))
    problem = posed(0.0, seed=1, parameters={"rate": [0.5, 0.1]})[0]
    assert da.solve(problem, backend="native").converged.all()


def test_sampled_std_is_zero_where_the_state_is_known(generator):
    fit = da.solve(posed(DENSE)[0], backend="eager")
    assert_close(fit.sample_std(400, generator=generator)[0], fit.std, rtol=0.2, atol=0)


class Oscillator(nn.Module):
    def __init__(self):
        super().__init__()
        self.angle = nn.Parameter(torch.tensor(9.0, dtype=F))

    def forward(self, x, u):
        a, b = x.unbind(1)
        cos, sin = self.angle.cos(), self.angle.sin()
        return torch.stack([cos * a - sin * b + u[:, 0], sin * a + cos * b], 1)


@pytest.mark.parametrize("off_grid", [False, True])
def test_restarts_find_each_members_frequency_in_a_long_record(off_grid, generator):
    truth, start = torch.tensor([0.2, 0.5], dtype=F), torch.tensor([1.0, 0.0], dtype=F)
    inputs = 0.01 * torch.randn(2, 1000, 1, generator=generator, dtype=F)
    x = da.rollout(Oscillator(), start, 1000, inputs=inputs, parameters={"angle": truth}).detach()
    share = 0.25 * off_grid
    values = torch.lerp(x[:, :-1, :1], x[:, 1:, :1], share)
    values = da.perturb(values, 0.05**2, generator=generator)
    times = torch.arange(1000, dtype=F) + share
    observations = da.Observations(values, times=times, std=0.05 + 0 * values, operator=[0])
    options = {"inputs": inputs, "parameters": {"angle": 1.2 * truth}}
    problem = da.StrongConstraint(Oscillator(), observations, start, 0.0, ["angle"], **options)
    stuck = da.solve(problem, da.LevenbergMarquardt(), backend="native", ftol=1e-8)
    assert ((stuck.parameters["angle"] - truth).abs() > 0.01).all()
    fit = da.solve(problem, backend="native")
    assert fit.converged.all()
    assert_close(fit.parameters["angle"], truth, rtol=1e-3, atol=0)


class Tank(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.2, dtype=F))

    def forward(self, x, u):
        return x + u - self.rate * x.sqrt()


@pytest.mark.parametrize("backend", ["native", "eager"])
def test_a_tank_that_is_known_to_be_empty_is_fitted(backend):
    level, values = 0.0, []
    for _ in range(20):
        values.append([level := level + 1 - 0.3 * level**0.5])
    observations = da.Observations(torch.tensor(values, dtype=F), range(1, 21), 1.0)
    problem = da.StrongConstraint(Tank(), observations, [0.0], 0.0, ["rate"], inputs=[[1.0]])
    assert da.solve(problem, backend=backend).parameters["rate"].item() == pytest.approx(0.3)
