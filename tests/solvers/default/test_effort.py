"""The default solver spends on an easy problem about what a named one does, and loses nothing."""

import pytest
import torch
from torch import nn

import torchda as da
from experiments.benchmarks import default as benchmark

F = torch.float64


def transport(x):
    return 0.7 * x + 0.3 * x.roll(1, -1)


def linear_window(generator, variance, scale, seen):
    """Return a problem of 600 variables, its minimum by the normal equations, and its Hessian."""
    rows = da.rollout(transport, torch.eye(600, dtype=F), 3)[:, 1:, seen].flatten(1).T
    noise = torch.randn(len(rows) + 600, generator=generator, dtype=F)
    y = scale * (rows @ noise[:600] + variance**0.5 * noise[600:])
    hessian = torch.eye(600, dtype=F) + rows.T @ rows / variance
    observations = da.Observations(y.view(3, -1), [1, 2, 3], variance, seen)
    problem = da.StrongConstraint(transport, observations, torch.zeros(600, dtype=F), 1.0)
    return problem, torch.linalg.solve(hessian, rows.T @ y / variance), hessian


@pytest.mark.parametrize("stride", [3, 100])
@pytest.mark.parametrize(("variance", "scale"), [(1.0, 1.0), (1e-6, 1.0), (0.1, 1e-6), (0.1, 1e3)])
def test_a_large_state_ends_far_below_the_analysis_error(generator, variance, scale, stride):
    problem, minimum, hessian = linear_window(generator, variance, scale, range(0, 600, stride))
    solution = da.solve(problem, backend="eager")
    error = solution.x - minimum
    assert solution.converged and (error @ hessian @ error).sqrt() < 1e-3 * min(scale, 1)
    assert solution.cost == pytest.approx(float(problem.cost(solution.x)), rel=1e-12)


@pytest.mark.parametrize("options", [{"differentiable": True}, {"ftol": 0}])
def test_gradients_and_named_tolerances_keep_the_digits(generator, options):
    problem, minimum, _ = linear_window(generator, 1.0, 1.0, range(0, 600, 3))
    assert (da.solve(problem, backend="eager", **options).x - minimum).abs().max() < 1e-6


@pytest.mark.parametrize("stations", [1000, 100])
def test_a_large_state_takes_few_outer_loops(stations):
    problem = benchmark.sparse(2000, stations)
    default = da.solve(problem, backend="native")
    tight = da.solve(problem, backend="native", ftol=1e-12)
    named = da.solve(problem, backend="native", **benchmark.INCREMENTAL)
    assert default.converged and default.cost < tight.cost + 0.05
    assert default.evaluations <= 3 * named.evaluations


def test_a_large_state_is_still_restarted(generator):
    model = da.models.Lorenz96(300, 0.05)
    x0 = da.spin_up(model, torch.rand(6, 300, generator=generator, dtype=F), 200)
    truth = da.rollout(model, x0, 10).detach()
    seen = da.observe(truth, range(2, 11, 2), 0.25, range(0, 300, 2), generator=generator)
    problem = da.StrongConstraint(model, seen, da.perturb(x0, 4.0, generator=generator), 4.0)
    assert (da.solve(problem, backend="native").cost < problem.cost(x0)).all()


def test_kinks_do_not_prolong_a_large_descent(generator):
    def model(x):
        return x + 0.1 * (x.roll(1, -1).relu() - x.abs())

    x0 = torch.randn(600, generator=generator, dtype=F)
    seen = da.observe(da.rollout(model, x0, 3), [1, 2, 3], 0.1, generator=generator)
    problem = da.StrongConstraint(model, seen, da.perturb(x0, 0.01, generator=generator), 0.01)
    default = da.solve(problem, backend="eager")
    longer = da.solve(problem, backend="eager", ftol=0, max_iterations=30)
    assert default.converged and default.iterations <= 6 and default.cost < longer.cost + 0.25


@pytest.mark.parametrize("name", ["19 catchments", "Nile, a constant", "Tanks with no brim"])
def test_model_error_in_a_real_record_starts_no_restart(name, data, recwarn):
    problem = benchmark.CASES[name][0]()
    default, named = (da.solve(problem, solver) for solver in (None, da.LevenbergMarquardt()))
    assert (default.evaluations <= named.evaluations + 5).all()
    torch.testing.assert_close(default.cost, named.cost)


class Resonator(nn.Module):
    def __init__(self):
        super().__init__()
        self.angle = nn.Parameter(torch.tensor(0.5, dtype=F))

    def forward(self, x, u):
        turned = x * self.angle.cos() + x.flip(1) * x.new_tensor([-1, 1]) * self.angle.sin()
        return 0.99 * turned + u


def test_a_resonance_is_restarted_though_it_forgets(generator):
    inputs, start = torch.randn(1200, 2, generator=generator, dtype=F), torch.zeros(2, dtype=F)
    truth = da.rollout(Resonator(), start, 1200, inputs=inputs).detach()
    seen = da.observe(truth, range(1, 1201), 1.0, [0], generator=generator)
    options = {"inputs": inputs, "parameters": {"angle": torch.linspace(0.3, 0.7, 4)}}
    problem = da.StrongConstraint(Resonator(), seen, start, 0.0, ["angle"], **options)
    stuck = da.solve(problem, da.LevenbergMarquardt(), backend="native", ftol=1e-8)
    assert ((stuck.parameters["angle"] - 0.5).abs() > 0.01).any()
    assert ((da.solve(problem, backend="native").parameters["angle"] - 0.5).abs() < 0.01).all()


def test_the_test_of_linearity_may_leave_the_models_domain():
    def model(x):
        if (x - 100).abs().max() > 10:
            raise ValueError("out of range")
        return x

    values = 100 + torch.linspace(-5, 5, 30, dtype=F)[:, None].expand(-1, 3)
    problem = da.StrongConstraint(model, da.Observations(values, range(30), 0.01), [99.0] * 3)
    torch.testing.assert_close(da.solve(problem, backend="eager").x, values.mean(0))
