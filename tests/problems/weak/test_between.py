"""Observations between the steps of a weak constraint, against dense normal equations."""

import numpy as np
import pytest
import torch

import torchda as da
from torchda.engine import Engine
from torchda.solvers.base import Run
from torchda.solvers.default.restarts import Descents
from torchda.solvers.default.weak_restarts import WeakStrategy
from torchda.solvers.steps.base import Direct
from torchda.solvers.stopping import Limits

T, DT, RATE = 4, 0.5, -0.8
RANDOM = np.random.default_rng(0)
TIMES = np.array([[0.1, 0.35, 0.5, 1.3, 2.0], [1.9, 0.0, 0.7, 0.8, np.nan]])
VALUES, STD = RANDOM.normal(size=(2, 5, 1)), RANDOM.uniform(0.2, 0.5, (2, 5, 1))
PUSH, H = RANDOM.normal(size=(2, T, 1)), np.array([[1.0, 0.5]])
F = np.array([[RATE, 1], [-0.5, 0]])
COVS = {"diagonal": np.diag([0.3, 0.1]), "dense": np.array([[0.3, 0.1], [0.1, 0.2]])}
COVS["exact"] = np.diag([0.0, 0.2])


def tendency(x, t, u):
    return torch.stack([RATE * x[:, 0] + x[:, 1], u[:, 0] - 0.5 * x[:, 0] + 0 * t], 1)


def runge_kutta(x, h, forcing):
    k1 = F @ x + forcing
    k2 = F @ (x + h / 2 * k1) + forcing
    k3 = F @ (x + h / 2 * k2) + forcing
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + F @ (x + h * k3) + forcing)


def dense(member, q, integrates):
    """Each state is a matrix on white noises for x_0 and the model errors, and on the number 1."""
    size = 2 * T + 2
    units = np.eye(size + 1)
    errors = [np.linalg.cholesky(q + 1e-300 * np.eye(2)) @ e for e in np.split(units[2:-1], T)]
    forcings = [np.outer([0, u], units[-1]) for u in PUSH[member, :, 0]]
    states = [units[:2]]
    for error, forcing in zip(errors, forcings, strict=True):
        states.append(runge_kutta(states[-1], DT, forcing) + error)
    rows = []
    for time, value, std in zip(TIMES[member], VALUES[member], STD[member], strict=True):
        if not np.isnan(time):
            k = min(int(time / DT), T - 1)
            f = time / DT - k
            state = (1 - f) * states[k] + f * states[k + 1]
            if integrates:
                state = runge_kutta(states[k], f * DT, forcings[k]) + f * errors[k]
            rows.append(((H @ state)[0] - value * units[-1]) / std)
    j, r, states = np.array(rows)[:, :-1], np.array(rows)[:, -1], np.array(states)
    cov = np.linalg.inv(np.eye(size) + j.T @ j)
    z, maps = -cov @ j.T @ r, states[..., :-1]
    return states @ np.r_[z, 1], maps @ cov @ maps.mT, (z @ z + ((j @ z + r) ** 2).sum()) / 2


class Plain(torch.nn.Module):
    dt = DT

    def __init__(self):
        super().__init__()
        self.inner = da.Integrator(tendency, DT)

    def forward(self, x, t, u):
        return self.inner(x, t, u)


def problem(q="diagonal", integrates=True, std=STD, **options):
    model = da.Integrator(tendency, DT) if integrates else Plain()
    observations = da.Observations(VALUES, times=TIMES, std=std, operator=H)
    cov = COVS[q] if q == "dense" else np.diag(COVS[q]).copy()
    return da.WeakConstraint(model, observations, np.zeros(2), 1.0, cov, inputs=PUSH, **options)


@pytest.mark.parametrize("q", COVS)
@pytest.mark.parametrize("integrates", [False, True])
@pytest.mark.parametrize(
    ("solver", "backend"),
    [
        (None, "eager"),
        (da.GaussNewton(), "native"),
        (da.GaussNewton(step=da.ConjugateGradient(1e-10)), "native"),
    ],
)
def test_a_sample_sees_its_share_of_the_model_error(q, integrates, solver, backend):
    posed = problem(q, integrates, first_guess="observations")
    solution = da.solve(posed, solver, backend=backend)
    mean, cov, cost = map(
        np.array, zip(*(dense(i, COVS[q], integrates) for i in (0, 1)), strict=True)
    )
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, mean, atol=1e-7)
    np.testing.assert_allclose(solution.cost, cost, rtol=1e-10)
    np.testing.assert_allclose(solution.std**2, np.einsum("...ii->...i", cov), atol=1e-10)
    np.testing.assert_allclose(solution.covariance(2), cov[:, 2], atol=1e-10)
    np.testing.assert_allclose(posed.gradient(mean), 0, atol=1e-9)


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_gradients_equal_finite_differences(backend):
    def total(std):
        solution = da.solve(
            problem(std=std), da.GaussNewton(), backend=backend, differentiable=True
        )
        return solution.x.sin().sum()

    std, change = torch.tensor(STD, requires_grad=True), torch.tensor(VALUES) * 1e-5
    (gradient,) = torch.autograd.grad(total(std), std)
    with torch.no_grad():
        expected = (total(std + change) - total(std - change)) / 2
    torch.testing.assert_close((gradient * change).sum(), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("q", ["dense", "exact"])
@torch.no_grad()
def test_every_restart_reaches_the_minimum(q):
    run, counts = Run(Engine("native"), Limits()), torch.zeros(2, 2, dtype=torch.long)
    objective = problem(q).bind(run.engine, "matrix").select(torch.tensor([1, 0]))
    for restart in WeakStrategy(Direct()).restarts(objective):
        found = restart(objective, Descents(da.LevenbergMarquardt(), run, *counts))
        np.testing.assert_allclose(found.cost, [dense(i, COVS[q], True)[2] for i in (1, 0)])


@pytest.mark.parametrize("q", COVS)
def test_bounds_are_met_alike_with_and_without_a_matrix(q):
    posed = problem(q, bounds=([-9, -0.2], [9, 0.2]))
    direct = da.solve(posed, backend="native")
    products = da.solve(
        posed, da.GaussNewton(da.Armijo(), da.ConjugateGradient()), backend="native"
    )
    assert direct.x[..., 1].abs().max() == 0.2
    torch.testing.assert_close(direct.x, products.x, atol=1e-6, rtol=0)
