"""Ensembles on grids, with observations that move."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchda as da
from tests.solvers.ensemble.linear import close
from torchda.solvers.ensemble import patches, update

SEA = np.ones((7, 18), bool)
SEA[2:4, 5:9] = False
GRID = da.Grid(
    {"y": np.arange(7.0)[::-1], "x": 2 * np.arange(18.0) - 10},
    periodic={"x": 36},
    mask=SEA,
    channels=["h", "u"],
)
LAND = ~GRID.active()
TAPER = da.GaspariCohn((2.5, 7.0))


def same(x):
    return x


def points(steps, batch=(), seed=0, dtype=np.float64):
    """Return observations north and south of the land, all around the periodic axis."""
    random, count = np.random.default_rng(seed), len(steps)
    y = random.uniform(0, 2, count) * random.choice([1, -0.5], count) % 6
    positions = np.stack([y, random.uniform(-10, 26, count)], 1)
    values, std = random.normal(size=(*batch, count)), random.uniform(0.5, 1, count)
    values[..., 1] = np.nan
    arguments = {"std": std.astype(dtype), "channel": random.choice(["h", "u"], count)}
    return da.Observations.at(GRID, positions, values.astype(dtype), steps, **arguments), std


def dense_letkf(ensemble, operator, values, std, positions):
    """Analyze each variable with all observations, in the notation of Hunt et al."""
    mean, size = ensemble.mean(0), len(ensemble)
    x, y = ensemble - mean, (ensemble - mean) @ operator.T
    innovation, result = np.nan_to_num(values - operator @ mean), ensemble.copy()
    for i in np.flatnonzero(~LAND):
        dy, dx = np.abs(GRID.points().numpy()[i] - positions).T
        distance = np.hypot(dy / 2.5, np.minimum(dx, 36 - dx) / 7)
        c = y * da.GaspariCohn(1.0)(distance).numpy() * ~np.isnan(values) / std**2
        p = np.linalg.inv((size - 1) * np.eye(size) + c @ y.T)
        weights = scipy.linalg.sqrtm((size - 1) * p).real + (p @ c @ innovation)[:, None]
        result[:, i] = mean[i] + x[:, i] @ weights
    return result


@pytest.mark.parametrize("small_pieces", [False, True])
def test_the_letkf_equals_a_dense_one(generator, monkeypatch, small_pieces):
    if small_pieces:
        monkeypatch.setattr(patches, "MAX_PATCH", 9)
        monkeypatch.setattr(patches, "MAX_WEIGHTS", 40)
        monkeypatch.setattr(update, "MAX_PRODUCTS", 300)
    steps = np.random.default_rng(1).permutation([1] * 37 + [2] * 3)
    seen, std = points(steps)
    first = torch.randn(6, GRID.size, generator=generator).double()
    problem = da.StrongConstraint(same, seen, np.zeros(GRID.shape), 1.0)
    run = da.cycle(problem, da.LETKF(6, localization=TAPER), ensemble=first)

    identity = torch.eye(GRID.size).double()
    operator = np.stack([seen.operator(identity, u.expand(GRID.size, -1)) for u in seen.inputs])
    expected, given = first.numpy(), (operator[..., 0], seen.values[:, 0], std, seen.positions)
    for step in (1, 2):
        expected = dense_letkf(expected, *(np.asarray(part)[steps == step] for part in given))
    close(run.ensemble, expected)


METHODS = [
    da.EnKF(6, update="perturbed", inflation=1.1),
    da.LETKF(6, localization=TAPER, inflation="adaptive", rotate=True),
    da.EnKS(6, lag=1, localization=TAPER, update="perturbed"),
    da.IEnKS(6, iterations=2, inflation="adaptive"),
]


@pytest.mark.parametrize("method", METHODS)
def test_masked_cells_stay_and_a_resumed_run_is_the_unbroken_one(generator, method):
    early, late = points([1] * 3 + [2] * 5, (2,))[0], points([4] * 40, (2,), seed=1)[0]
    first = torch.randn(6, GRID.size, generator=generator).double()

    def cycled(observations):
        problem = da.StrongConstraint(same, observations, np.zeros(GRID.shape), 1.0)
        return da.cycle(problem, method, ensemble=first, reject=1.5)

    run = cycled(early).resume(late)
    assert torch.equal(run.ensemble[..., LAND], first[:, LAND].expand(2, -1, -1))
    joined = [
        torch.cat([part(early), part(late)], -1)
        for part in (lambda o: o.positions.T, lambda o: o.values[..., 0], lambda o: o.channels)
    ]
    std = np.concatenate([points([1] * 8, (2,))[1], points([4] * 40, (2,), seed=1)[1]])
    steps = [*early.steps, *late.steps]
    whole = cycled(
        da.Observations.at(GRID, joined[0].T, joined[1], steps, std=std, channel=joined[2])
    )
    close(run.mean, whole.mean)
    assert run.rejected.shape == (2, 48, 1) and run.rejected.any()
    assert torch.equal(run.rejected, whole.rejected)


@pytest.mark.parametrize(
    "method", [da.EnKS(400), da.IEnKS(200, lag=2, iterations=1), da.LMEnKS(20)]
)
def test_smoothers_find_the_variational_analysis(method):
    grid = da.Grid({"x": np.arange(6.0)}, mask=[1, 1, 1, 1, 1, 0])
    seen = da.Observations.at(grid, [0.5, 2.2, 3.9], [1.0, -1.0, 2.0], [1, 1, 2], std=0.5)
    problem = da.StrongConstraint(same, seen, np.zeros(6), 1.0)
    solution = da.solve(problem, method, backend="eager")
    close(solution.x, da.solve(problem, da.GaussNewton(), backend="eager").x, 0.2)
    assert solution.x[5].abs() < 1e-12


def test_float32_with_model_error_and_a_second_instrument():
    seen = [points([1] * 9 + [2] * 4, dtype=np.float32)[0]]
    seen.append(da.Observations(torch.ones(1, 2), [2], 1.0, operator=[0, 130]))
    problem = da.WeakConstraint(same, seen, torch.zeros(GRID.shape), 1.0, 0.1)
    solution = da.solve(problem, da.EnKS(8, localization=TAPER, inflation="adaptive"))
    assert solution.x.dtype == torch.float32 and solution.converged
    assert solution.x[2, [0, 130]].min() > 0.1 and solution.x[:, LAND].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("taper", "message"),
    [
        (da.GaspariCohn((1, 2, 3)), "radius has 3 entries"),
        (da.GaspariCohn(1, 2 * GRID.points()), "coordinates differs from the grid"),
        (da.GaspariCohn(1, observed=[[0, 0]]), "observed must be None"),
    ],
)
def test_a_taper_that_does_not_fit_the_grid_is_refused(taper, message):
    problem = da.StrongConstraint(same, points([1] * 4)[0], np.zeros(GRID.shape), 1.0)
    with pytest.raises(ValueError, match=message):
        da.cycle(problem, da.LETKF(4, localization=taper))


@pytest.mark.parametrize(
    "method", [da.EnKF(6), da.LETKF(6, localization=da.GaspariCohn(1e6)), da.IEnKS(6)]
)
def test_a_model_that_crosses_masked_cells_gets_the_kalman_filter(generator, method):
    grid = da.Grid({"x": range(4)}, mask=[True, False, True, True])
    cells, values = [0, 2, 3], [1.0, -2.0, 0.5]
    observations = da.Observations.at(grid, cells, values, [1, 2, 3], std=1.0)
    problem = da.StrongConstraint(lambda x: x + x.roll(1, -1), observations, 0.0, 1.0)
    first = torch.randn(6, 4, generator=generator).double()
    run = da.cycle(problem, method, ensemble=first)

    model = np.eye(4) + np.roll(np.eye(4), 1, 0)
    mean, cov = first.numpy().mean(0), np.cov(first.numpy().T)
    for cell, value in zip(cells, values, strict=True):
        mean, cov = model @ mean, model @ cov @ model.T
        gain = cov[cell] / (cov[cell, cell] + 1)
        mean, cov = mean + gain * (value - mean[cell]), cov - np.outer(gain, cov[cell])
    np.testing.assert_allclose(run.mean[-1], mean, atol=1e-7)


@pytest.mark.parametrize(("period", "wraps"), [(None, True), ([None], False), (np.inf, False)])
def test_a_period_of_none_for_every_axis_overrides_the_grids(period, wraps, generator):
    ring = da.Grid({"x": np.arange(8.0)}, periodic={"x": 8})
    seen = da.Observations.at(ring, [[0.0]], [1.0], [1], std=1.0)
    problem = da.StrongConstraint(same, seen, np.zeros(8), 1.0)
    first = torch.randn(6, 8, generator=generator).double()
    method = da.LETKF(6, localization=da.GaspariCohn(2.5, period=period))
    change = (da.cycle(problem, method, ensemble=first).ensemble - first).abs().amax(0)
    assert (change > 1e-10).tolist() == [True] * 3 + [False] * 3 + [wraps] * 2
