"""Observations at points, against dense algebra with SciPy's interpolation."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import torchda as da
from torchda.jit.llvm import Kernel

LINES = np.linspace(3, 0, 4), np.arange(6.0)
GRID, N, STEPS, Q = da.Grid({"y": LINES[0], "x": LINES[1]}), 24, 3, 0.2


def drift(x):
    return 0.7 * x + 0.25 * x.roll(1, -1)


def points(count=90, steps=STEPS, dtype=np.float64):
    random = np.random.default_rng(count)
    positions = random.uniform(0, [3, 5], (count, 2))
    at = np.minimum(random.geometric(2 / steps, count) - 1, steps)
    values = random.normal(size=(2, count)).astype(dtype)
    values[0, ::7] = np.nan
    return positions, values, at, random.uniform(0.5, 1, (2, count))


def exact(positions, values, at, std, q):
    """Return the posterior mean and standard deviation of each member's trajectory."""
    step = drift(torch.eye(N).double().view(N, 4, 6)).flatten(1).T.numpy()
    powers = [np.linalg.matrix_power(step, k) for k in range(STEPS + 1)]
    rows = range(STEPS + 1)
    root = np.block(
        [[powers[i - j] * (j <= i) * (q if j else 1) ** 0.5 for j in rows] for i in rows]
    )
    prior, h = root @ root.T, np.zeros((len(at), STEPS + 1, N))
    h[range(len(at)), at] = RegularGridInterpolator(LINES, np.eye(N).reshape(4, 6, N))(positions)
    means, stds = [], []
    for y, errors in zip(values, std, strict=True):
        seen = np.isfinite(y)
        own = h[seen].reshape(seen.sum(), -1)
        gain = prior @ own.T @ np.linalg.inv(own @ prior @ own.T + np.diag(errors[seen] ** 2))
        means.append(gain @ y[seen])
        stds.append(np.diag(prior - gain @ own @ prior) ** 0.5)
    return np.reshape(means, (2, -1, N)), np.reshape(stds, (2, -1, N))


def posed(weak, positions, values, at, std, **options):
    seen = da.Observations.at(GRID, positions, values, at, std=std)
    background = np.zeros(GRID.shape, values.dtype) if isinstance(values, np.ndarray) else 0.0
    if weak:
        return da.WeakConstraint(drift, seen, background, 1.0, Q, **options)
    return da.StrongConstraint(drift, seen, background, 1.0, **options)


CG = da.GaussNewton(step=da.ConjugateGradient(1e-3))


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(("solver", "backend"), [(None, "eager"), (CG, "eager"), (CG, "native")])
def test_the_analysis_is_the_exact_one(weak, solver, backend):
    solution = da.solve(posed(weak, *points()), solver, backend=backend)
    mean, std = exact(*points(), Q * weak)
    assert solution.converged.all() and solution.backend.reason == "as requested"
    np.testing.assert_allclose(solution.trajectory, mean, atol=1e-6)
    if solver is None:
        np.testing.assert_allclose(solution.trajectory_std, std, atol=1e-8)


@pytest.mark.parametrize("first_guess", ["background", "observations"])
@pytest.mark.parametrize("solver", [da.LevenbergMarquardt(), da.Shooting()])
def test_other_solvers_and_first_guesses_agree(solver, first_guess):
    solution = da.solve(posed(True, *points(), first_guess=first_guess), solver, backend="eager")
    np.testing.assert_allclose(solution.trajectory, exact(*points(), Q)[0], atol=1e-5)


def test_single_precision_stays_single():
    solution = da.solve(posed(False, *points(dtype=np.float32)), backend="eager")
    assert solution.x.dtype == torch.float32
    np.testing.assert_allclose(solution.trajectory, exact(*points(), 0)[0], atol=1e-3)


def test_gradients_reach_the_values():
    positions, values, at, std = points()
    given = torch.tensor(values, requires_grad=True)
    problem = posed(False, positions, given, at, std)
    da.solve(problem, backend="eager", differentiable=True).x[1, 5].backward()
    unit = np.zeros_like(values)
    unit[1, 11] = 1
    assert given.grad[1, 11].item() == pytest.approx(exact(positions, unit, at, std, 0)[0][1, 0, 5])


def test_more_times_build_no_more_kernels(monkeypatch, no_deferred_builds):
    built, build = [], Kernel.__init__
    monkeypatch.setattr(Kernel, "__init__", lambda *a, **k: built.append(build(*a, **k)))

    grid = da.Grid({"y": range(20), "x": range(31)})

    def builds(steps):
        positions = np.random.default_rng(0).uniform(0, 19, (16 * steps, 2))
        seen = da.Observations.at(grid, positions, positions[:, 0], np.arange(16 * steps) // 16, 1)
        before = len(built)
        problem = da.StrongConstraint(lambda x: 0.99 * x, seen, 0.0, 1.0)
        assert da.solve(problem, CG, backend="native").converged
        return len(built) - before

    few = builds(2)
    assert few > 0 and builds(1000) <= few


@pytest.mark.parametrize("seed", range(5))
def test_padding_follows_the_number_of_points(seed):
    random = np.random.default_rng(seed)
    at = np.repeat(np.arange(50), np.ceil(random.pareto(0.7, 50)).clip(max=2e4).astype(int))
    values = random.normal(size=len(at))
    seen = da.Observations.at(GRID, np.ones((len(at), 2)), values, random.permutation(at), std=1)
    (instrument,) = da.StrongConstraint(drift, seen, 0.0, 1.0).instruments
    assert instrument.values.numel() <= 2 * len(at) + 50 * 256
    np.testing.assert_array_equal(instrument.in_given_rows(instrument.values).flatten(), values)
