"""Observations with their own times, errors, inputs and matrices, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch import nn

import torchda as da
from torchda.problems.description import describe, rebuild

NAN = float("nan")
TIMES = np.array(
    [[0.93, 0.31, 0.31, 2.0, 1.27], [0.05, NAN, 1.5, 0.02, NAN], [1.0, 0.3, 1.99, 0, 1.9]]
)


class Infusion(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.5).double())
        self.register_buffer("gain", torch.tensor(1.0).double())

    def forward(self, x, u):
        return self.gain * u - self.rate * x


def infused(t, x0, rate, supply):
    return supply / rate + (x0 - supply / rate) * np.exp(-rate * t)


def infusions():
    rng = np.random.default_rng(0)
    gain, dose = np.array([1.0, 2.0, 3.0]), np.array([2.0, 1.0, 0.5])
    std = rng.uniform(0.01, 0.05, TIMES.shape) + 0 * TIMES
    y = infused(TIMES, 5.0, 0.8, (gain * dose)[:, None]) + std * rng.normal(size=std.shape)
    observations = da.Observations(y[..., None], times=TIMES + 3, std=std[..., None])
    problem = da.StrongConstraint(
        da.Integrator(Infusion(), 0.1, substeps=2),
        observations,
        [4.0],
        estimate=["rate"],
        inputs=dose[:, None, None],
        parameters={"gain": gain},
        start_time=3.0,
    )
    fits = []
    for t, values, sigma, supply in zip(TIMES, y, std, gain * dose, strict=True):

        def residual(z, t=t, values=values, sigma=sigma, supply=supply):
            return np.nan_to_num((infused(t, *z, supply) - values) / sigma)

        fits.append(least_squares(residual, [4.0, 0.5], xtol=1e-14, ftol=1e-14).x)
    return problem, np.array(fits)


def estimates(solution):
    return np.stack([solution.x[..., 0], solution.parameters["rate"]], -1)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_own_times_errors_and_parameters_match_scipy(backend):
    problem, expected = infusions()
    assert problem.steps == 20
    solution = da.solve(problem, backend=backend)
    assert solution.backend == backend
    np.testing.assert_allclose(estimates(solution), expected, rtol=1e-5)


def test_a_part_keeps_the_users_rows_and_can_be_rebuilt():
    problem, expected = infusions()
    part = problem.to(torch.float64).select(torch.tensor([2, 1]))
    np.testing.assert_array_equal(part.observations[0].times, TIMES[[2, 1]] + 3)
    instrument = part.instruments[0]
    np.testing.assert_array_equal(
        instrument.in_given_rows(instrument.values), problem.observations[0].values[[2, 1]]
    )
    for posed in (part, rebuild(describe(part))):
        found = estimates(da.solve(posed, backend="eager"))
        np.testing.assert_allclose(found, expected[[2, 1]], rtol=1e-5)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_model_and_operator_get_the_rows_time(backend):
    model = da.Integrator(lambda x, t: 3 * t**2 + 0 * x, 0.25)  # which RK4 integrates exactly
    scale = 1 + np.arange(15.0).reshape(3, 5) + 0 * TIMES
    y = scale * (2 + TIMES**3) + TIMES
    observations = da.Observations(
        y[..., None], None, 1.0, lambda x, t, u: u * x + t, times=TIMES, inputs=scale[..., None]
    )
    solution = da.solve(da.StrongConstraint(model, observations, [0.0]), backend=backend)
    np.testing.assert_allclose(solution.x, 2, rtol=1e-9)
    assert solution.cost.max() < 1e-15


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_a_plain_model_is_interpolated_with_matrices_and_errors_per_row(backend):
    rng = np.random.default_rng(1)
    step = np.array([[0.9, 0.2], [-0.3, 0.8]])
    y, h, roots = (rng.normal(size=(3, 5, *tail)) for tail in ((2,), (2, 2), (2, 2)))
    cov = roots @ roots.swapaxes(-1, -2) + np.eye(2)
    y[0, 1, 0] = NAN
    observations = da.Observations(y, times=TIMES, cov=da.PerStep(cov), operator=da.PerStep(h))
    matrix = torch.tensor(step)
    problem = da.StrongConstraint(lambda x: x @ matrix.T, observations, [0.0, 0.0], 1.0)
    found = da.solve(problem, backend=backend).x
    for member in range(3):
        normal, right = np.eye(2), np.zeros(2)
        for row in np.flatnonzero(~np.isnan(TIMES[member])):
            k, f = divmod(TIMES[member, row], 1)
            seen = ~np.isnan(y[member, row])
            state = ((1 - f) * np.eye(2) + f * step) @ np.linalg.matrix_power(step, int(k))
            g = (h[member, row] @ state)[seen]
            weighted = g.T @ np.linalg.inv(cov[member, row][seen][:, seen])
            normal, right = normal + weighted @ g, right + weighted @ y[member, row][seen]
        np.testing.assert_allclose(found[member], np.linalg.solve(normal, right), rtol=1e-7)


def test_the_model_is_not_run_past_the_window():
    table = torch.tensor([1.0, 3.0])
    observations = da.Observations([[0.5], [4.0]], times=[0.5, 2.0], std=1.0)
    problem = da.StrongConstraint(lambda x, t: x + table[int(t)], observations, [1.0])
    assert problem.cost([0.0]) == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_times_on_the_grid_become_steps(dtype):
    times = 0.1 * torch.arange(300, dtype=dtype)
    observations = da.Observations(np.ones((300, 1)), times=times, std=1.0)
    problem = da.StrongConstraint(da.Integrator(torch.neg, 0.1), observations, [0.0])
    assert problem.instruments[0].steps == list(range(300))
    assert problem.instruments[0].operator is None


def test_appended_rows_keep_their_own_errors():
    first = da.Observations([[1.0], [2.0]], [0, 1], 4.0)
    later = da.Observations([[3.0], [4.0]], times=[2.5, 3.0], std=[[1.0], [3.0]])
    problem = da.StrongConstraint(lambda x: x, first, [0.0])
    instrument = problem.appended(0, later)
    assert (instrument.steps, instrument.end) == ([0, 1, 2, 3], 3)
    assert instrument.variances.flatten().tolist() == [4, 4, 1, 9]
    assert instrument.take_rows([3, 2]).variances.flatten().tolist() == [9, 1]
    assert instrument.take_rows([3, 2]).fractions.tolist() == [[0, 0.5]]


def test_gradients_reach_std_and_ignore_gaps():
    std = torch.tensor([[1.0], [NAN], [2.0]], dtype=torch.float64, requires_grad=True)
    observations = da.Observations([[1.0], [NAN], [6.0]], times=[0, 0.5, 1.5], std=std)
    problem = da.StrongConstraint(lambda x: x, observations, [0.0])
    da.solve(problem, differentiable=True, backend="eager").x.sum().backward()
    weights = std.detach()[[0, 2], 0].requires_grad_()
    ((weights**-2 @ torch.tensor([1.0, 6.0]).double()) / (weights**-2).sum()).backward()
    np.testing.assert_allclose(std.grad[:, 0], [weights.grad[0], 0, weights.grad[1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"std": [1.0, 2.0, 3.0]}, r"std has shape \(3,\).*std\[..., None\]"),
        ({"std": [[1.0], [0.0], [3.0]]}, r"std must be positive.*index \(1, 0\)"),
        ({"std": None, "cov": np.ones((3, 1))}, "pass std="),
        ({"std": None, "cov": da.PerStep([1.0, 2.0])}, "cov has 2 entries"),
        ({"std": None, "cov": da.PerStep([1.0, 0.0, 1.0])}, "positive"),
        ({"cov": 1.0}, "cov or std, but both"),
        ({"steps": [0, 1, 2]}, "steps or times, but both"),
        ({"times": [0, -0.5, 1]}, r"times is -0.5 at the index \(1,\): before start_time"),
        ({"times": [0, 1]}, "2 times need"),
        ({"inputs": np.ones((3, 1))}, "no argument named u"),
        ({"inputs": [[1], [NAN], [1]], "operator": lambda x, u: x}, "inputs.*row 1"),
        ({"operator": da.PerStep(np.ones((3, 1, 2)))}, "the state has 1 variables"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    given = {"times": [0, 0.5, 1], "std": 1.0} | arguments
    with pytest.raises(ValueError, match=message):
        da.StrongConstraint(lambda x: x, da.Observations(np.ones((3, 1)), **given), [0.0])


def test_gradients_pass_through_partial_steps():
    def estimate(inputs, gain):
        observations = da.Observations(np.ones((2, 2, 1)), times=[[0.3, 1.2], [0.7, 0.1]], std=1.0)
        model = da.Integrator(Infusion(), 0.5, "rk2")
        problem = da.StrongConstraint(
            model, observations, [0.0], inputs=inputs, parameters={"gain": gain}
        )
        return da.solve(problem, differentiable=True, backend="eager").x

    given = [torch.tensor(v).double().requires_grad_() for v in ([[1], [2], [0.5]], [1, 2])]
    assert torch.autograd.gradcheck(estimate, given, fast_mode=True)


def test_a_grid_model_is_observed_between_steps():
    on_grid = da.Observations([[1.5]], times=[1.5], std=1.0, operator=lambda x: x[:, 1, 1:])
    flat = da.Observations([[3.0]], times=[0.5], std=1.0, operator=[0])
    problem = da.StrongConstraint(
        lambda x: 0.5 * x.mT, [on_grid, flat], np.ones(4), 1e8, state_shape=(2, 2)
    )
    np.testing.assert_allclose(da.solve(problem, backend="eager").x, [4, 1, 1, 4], rtol=1e-6)
