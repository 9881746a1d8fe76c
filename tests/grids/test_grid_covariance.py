"""A grid's covariance against its kernel, and in problems against the same matrix written out."""

import itertools
import pickle

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter

import torchda as da
from torchda.covariance.per_step import StepCovariance
from torchda.covariance.rescaled import rescaled_steps
from torchda.grids import roots, tiles

KERNELS = {"gaussian": lambda r: (-r * r / 2).exp(), "soar": lambda r: (1 + r) * (-r).exp()}
CPU = torch.device("cpu")


def make_grid(cells, masked=False, periodic=(), channels=None):
    """Spacings of 1, -1 and 1, and a third of the cells masked, in patches."""
    coords = {"xyz"[k]: np.arange(size) * (-1.0) ** k for k, size in enumerate(cells)}
    height = gaussian_filter(np.random.default_rng(0).normal(size=cells), 2)
    mask = height > np.quantile(height, 0.3) if masked else None
    return da.Grid(coords, {name: len(coords[name]) for name in periodic}, mask, channels)


def kernel_rows(grid, length, kernel, rows):
    """The correlations of one channel, summed over nine images on a periodic axis."""
    points, length = grid.points(), torch.tensor(length, dtype=torch.float64)
    turns = [
        np.arange(-4, 5) * grid.periodic[n] if n in grid.periodic else [0.0] for n in grid.coords
    ]
    shifts = torch.tensor(list(itertools.product(*turns)), dtype=torch.float64)
    offsets, function = points[rows, None] - points, KERNELS[kernel]
    total = sum(function(((offsets + shift) / length).norm(dim=-1)) for shift in shifts)
    return total / function((shifts / length).norm(dim=-1)).sum() * grid.active()


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def dense(cov):
    return cov.matrix(torch.zeros(cov.size, dtype=torch.float64))


@pytest.fixture
def small_tiles(monkeypatch):
    """Cut even a small grid into levels and tiles."""
    monkeypatch.setattr(tiles, "MAX_DENSE", 20)
    monkeypatch.setattr(roots, "MAX_DENSE", 20)


@pytest.mark.parametrize(
    ("cells", "masked", "periodic", "length", "kernel", "variance_error", "error"),
    [
        ((9, 14), True, "y", 2.0, "soar", 1e-12, 2e-6),
        ((9, 14), True, "", 30.0, "gaussian", 1e-12, 2e-6),
        ((70, 90), False, "x", [3.0, 200.0], "gaussian", 1e-10, 2e-6),
        ((15, 14, 16), False, "z", [0.4, 2.0, 3.0], "gaussian", 1e-10, 2e-6),
        ((5001,), False, "x", 7.0, "soar", 1e-6, 1e-4),
        ((61, 75), False, "", 3.0, "soar", 3e-4, 5e-3),
        ((61, 75), True, "y", [5.0, 0.7], "soar", 3e-4, 5e-3),
        ((53, 59), False, "xy", 2.5, "soar", 3e-4, 5e-3),
        ((61, 75), True, "", 150.0, "soar", 1e-6, 1e-4),
        ((61, 75), True, "", 4.0, "gaussian", 2e-3, 3e-2),
        ((14, 15, 16), True, "", 2.0, "soar", 2e-3, 1e-2),
    ],
)
def test_it_has_the_kernel_and_true_inverses_and_transposes(
    cells, masked, periodic, length, kernel, variance_error, error
):
    grid = make_grid(cells, masked, periodic)
    cov, active = grid.covariance(length, 4.0, kernel), grid.active()
    rows = active.nonzero()[:, 0]
    rows = rows[np.linspace(0, len(rows) - 1, 24).astype(int)]
    units = torch.nn.functional.one_hot(rows, grid.size).double()
    wrong = cov.color(cov.color_transposed(units)) / 4 - kernel_rows(grid, length, kernel, rows)
    assert wrong.abs().max() < error
    assert (wrong * units).abs().max() < variance_error
    assert not wrong[:, ~active].any()
    assert torch.equal(cov.exact, ~active) if masked else cov.exact is None
    v, w = noise(2, 2, grid.size)
    torch.testing.assert_close(cov.whiten(cov.color(v)), v * active, atol=1e-7, rtol=0)
    torch.testing.assert_close(cov.color(v) @ w.T, v @ cov.color_transposed(w).T)
    torch.testing.assert_close(cov.whiten(v) @ w.T, v @ cov.whiten_transposed(w).T)
    single = pickle.loads(pickle.dumps(cov.to(CPU, torch.float32)))
    torch.testing.assert_close(single.color(v.float()), cov.color(v).float(), atol=5e-3, rtol=0)


@pytest.mark.parametrize("seed", range(12))
def test_every_cell_is_drawn_once_and_after_those_it_is_given(seed, small_tiles):
    rng = np.random.default_rng(seed)
    axes = 1 + seed % 3
    active = rng.random(rng.integers(2, (400, 60, 18)[axes - 1], axes)) < rng.uniform(0.2, 1.2)
    drawn = np.zeros(active.size, dtype=int)
    for own, given in tiles.stages(
        active, 10 ** rng.uniform(-1, 2, axes), rng.random(axes) < 0.5, 0.7
    ):
        assert drawn[given[given >= 0]].all()
        assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in given)
        np.add.at(drawn, own[own >= 0], 1)
    assert (drawn == active.ravel()).all()


def test_every_spelling_of_the_variance():
    grid = make_grid((4, 5), masked=True, channels=["h", "u"])
    field = np.random.default_rng(0).uniform(1, 2, grid.shape)
    field[1, :2] = 0
    labeled = xr.DataArray(field[0], grid.coords, ("x", "y")).where(grid.mask)
    per_channel = np.array([2.0, 3.0])[:, None, None]
    for given, meant in [
        (2, 2.0),
        ([2, 3], per_channel),
        ({"u": 3, "h": 2}, per_channel),
        (np.where(grid.mask, field, np.nan), field),
        (field.ravel(), field),
        (field[0], field[0]),
        (labeled.T[::-1], field[0]),
        (xr.DataArray(field[0, :, 0], dims="x"), field[0, :, :1]),
        (xr.Dataset({"u": 2 * labeled, "h": labeled}), np.stack([field[0], 2 * field[0]])),
    ]:
        std = torch.tensor(np.broadcast_to(meant, grid.shape) * grid.mask).flatten().sqrt()
        one = kernel_rows(make_grid((4, 5)), [1.0, 2.0], "soar", slice(None))
        cov = grid.covariance({"y": 2, "x": 1}, given, "soar")
        torch.testing.assert_close(dense(cov)[0], std[:, None] * torch.block_diag(one, one) * std)
        v = noise(grid.size)
        torch.testing.assert_close(cov.whiten(cov.color(v)), v * (std > 0))


def test_members_and_steps_have_their_own_variances_zeros_and_lengths():
    grid = make_grid((4, 5), masked=True)
    fields = noise(3, 4, 5).clamp(min=0)
    members = grid.covariance(2.0, fields)
    alone = torch.cat([dense(grid.covariance(2.0, field)) for field in fields])
    torch.testing.assert_close(dense(members), alone)
    torch.testing.assert_close(dense(members.select(torch.tensor([2, 0]))), alone[[2, 0]])
    assert grid.covariance(2.0, [[1.0], [2.0]]).batch_shape == (2,)

    listed = [members, grid.covariance(0.5, 2.0, "soar"), 3.0]
    q = StepCovariance.of(da.PerStep(listed), 20, 3, "model_error_cov").flatten((3,))
    like = torch.zeros(20, dtype=torch.float64)
    others = dense(listed[1]), 3 * torch.eye(20, dtype=torch.float64)
    expected = torch.stack(torch.broadcast_tensors(alone, *others), 1)
    assert len(q.cov.roots) == 4  # and so no matrix of the whole state
    torch.testing.assert_close(q.matrices(like), expected)
    factor = like.new_tensor([1, 2, 3])
    scaled = q.times(factor, like).matrices(like)
    torch.testing.assert_close(scaled, expected * factor.view(3, 1, 1, 1))
    assert torch.equal(q.exact(), expected.diagonal(0, 2, 3) == 0)


@pytest.mark.parametrize("kernel", KERNELS)
def test_gradients_reach_the_variance_and_the_length_scales(kernel, small_tiles):
    grid, v = make_grid((12, 9), masked=True), noise(108)

    def products(numbers):
        cov = grid.covariance(numbers[:2], numbers[2], kernel)
        four = cov.color, cov.whiten, cov.color_transposed, cov.whiten_transposed
        return torch.stack([product(v).square().mean().log() for product in four])

    assert torch.autograd.gradcheck(products, v.new_tensor([1.6, 1.7, 2.0]).requires_grad_())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length_scale": 0}, "length_scale must be a positive number"),
        ({"length_scale": [1, 2, 3]}, "one for each of the axes"),
        ({"length_scale": {"x": 1}}, "length_scale has the keys"),
        ({"length_scale": 6}, "must not exceed its period"),
        ({"variance": -1}, "not negative"),
        ({"variance": np.nan}, "finite"),
        ({"variance": np.ones((5, 4))}, r"variance has shape \(5, 4\)"),
        ({"variance": np.ones((4, 1))}, "may mean members or a part"),
        ({"kernel": "matern"}, "kernel must be one of"),
        ({"nugget": 0}, "nugget must be above 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_grid((4, 5), periodic="y").covariance(**{"length_scale": 1, **arguments})


def tracked(grid, count=100, steps=3, members=()):
    rng = np.random.default_rng(1)
    positions = grid.points()[grid.active()][rng.integers(grid.active().sum(), size=count)]
    at = np.arange(count) % (steps + 1)
    values = np.sin(positions.sum(1).numpy() / 4) + 0.1 * rng.normal(size=(*members, count))
    return da.Observations.at(grid, positions, values, at, std=0.1)


class Drifting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))

    def forward(self, x):
        return 0.9 * x + self.rate * x.roll(1, -1).tanh()


@pytest.mark.parametrize("estimate", [False, True])
def test_a_weak_constraint_needs_few_iterations_and_no_matrix(estimate, monkeypatch):
    grid = make_grid((8, 9), masked=True)
    variance = torch.ones(2, 1, dtype=torch.float64).cumsum(0)
    b, q = grid.covariance(2.0, variance, "soar"), grid.covariance(1.5, 0.1, "soar")
    options = {"estimate": {"rate": 0.01}} if estimate else {}

    def problem(b, q):
        observations = tracked(grid, members=(2,))
        return da.WeakConstraint(Drifting(), observations, np.zeros(grid.shape), b, q, **options)

    direct = da.solve(problem(da.DenseCovariance(dense(b)), dense(q)[0]), backend="eager")
    monkeypatch.setattr(da.Covariance, "matrix", None)
    monkeypatch.setattr(StepCovariance, "roots", None)
    solver = da.LevenbergMarquardt(step=da.ConjugateGradient())
    solution = da.solve(problem(b, q), solver, backend="eager")
    assert solution.converged.all()
    torch.testing.assert_close(solution.x, direct.x, atol=1e-5, rtol=0)
    assert solution.history["inner_iterations"].max() < 20
    sampled, _ = solution.sample_std(80, generator=torch.Generator().manual_seed(0))
    monkeypatch.undo()
    torch.testing.assert_close(sampled, direct.std, atol=1e-9, rtol=0.3)


def test_calibration_keeps_the_fields_that_the_preconditioner_reads(monkeypatch):
    cov = make_grid((4, 5), masked=True).covariance(1.5, 2.0, "soar")
    like = torch.zeros(20, dtype=torch.float64)
    factor = like.new_tensor([[1.0], [3.0]])
    q = rescaled_steps(StepCovariance.of(cov, 20, 3, "model_error_cov").flatten((2,)), factor)
    torch.testing.assert_close(q.matrices(like)[:, 0], dense(cov) * factor[..., None])
    monkeypatch.setattr(da.Covariance, "matrix", None)
    torch.testing.assert_close(q.diagonals(like)[:, 0], cov.variance * factor)


def test_the_cost_has_the_gradient_of_its_covariances():
    grid = make_grid((5, 6), masked=True)

    def cost(numbers):
        b, q = grid.covariance(numbers[0], 1.0, "soar"), grid.covariance(1.0, numbers[1], "soar")
        problem = da.WeakConstraint(Drifting(), tracked(grid, 20, 2), np.zeros(grid.shape), b, q)
        return da.solve(problem, backend="eager", differentiable=True).cost

    numbers = torch.tensor([1.5, 0.2], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(cost(numbers), numbers)
    steps = 1e-5 * torch.eye(2, dtype=torch.float64)
    central = [(cost(numbers.detach() + h) - cost(numbers.detach() - h)) / 2e-5 for h in steps]
    torch.testing.assert_close(gradient, torch.stack(central), atol=0, rtol=1e-4)
