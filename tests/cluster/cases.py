"""Small problems of every kind, in which all that can differ by member does."""

import torch

import torchda as da

FIELDS = ("x", "cost", "status", "iterations", "evaluations", "implausible")
#: For tests of where results go, which need no converged ones.
BRIEF = {"solver": da.GaussNewton(), "max_iterations": 1, "backend": "eager"}


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def decay(x, y, t):
    return x[:, :1] * torch.exp(-x[:, 1:] * t) - y


def fits(members=10, residual=decay, extra=()):
    t = torch.linspace(0, 2, 6, dtype=torch.float64).expand(members, -1)
    y = 2 * torch.exp(-t) + 0.02 * noise(members, 6)
    return da.LeastSquares(residual, torch.ones(members, 2).double(), args=(y, t, *extra))


def window(kind, batch=(2, 3), **options):
    model = da.models.Lorenz63(dt=0.02, scheme="euler")
    start = torch.tensor([1.0, 2.0, 20.0], dtype=torch.float64)
    truth = da.rollout(model, start, 4).detach()
    values = truth[[2, 4]][:, [0, 2]] + 0.1 * noise(*batch, 2, 2, seed=1)
    values.view(-1)[0] = torch.nan
    variance = da.DiagonalCovariance(0.01 * noise(*batch, 2, seed=2).exp())
    observations = [
        da.Observations(values, [2, 4], variance, [0, 2]),
        da.Observations(truth[[3], 1:2], [3], 0.1, lambda x: x[:, 1:2]),
    ]
    b = da.DenseCovariance(torch.eye(3) * (0.1 * noise(*batch, 1, 1, seed=3)).exp() + 0.1)
    given = model, observations, start + 0.3 * noise(*batch, 3, seed=4), b
    if kind == "strong":
        return da.StrongConstraint(*given, **options)
    q = da.PerStep(da.DiagonalCovariance(0.01 * (0.1 * noise(*batch, 4, 3, seed=5)).exp()))
    return da.WeakConstraint(*given, q, **options)


def assert_same(solution, reference, fields=FIELDS, tolerance=1e-9):
    assert solution.batch_shape == reference.batch_shape
    for name in (*fields, "parameters"):
        torch.testing.assert_close(
            getattr(solution, name),
            getattr(reference, name),
            rtol=tolerance,
            atol=tolerance,
            equal_nan=True,
            msg=lambda text, name=name: f"{name}: {text}",
        )
