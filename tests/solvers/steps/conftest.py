import pytest
import torch

import torchda as da


class Ring(torch.nn.Module):
    """Advection and decay on a ring of any size, in few operations."""

    def __init__(self, speed=0.3):
        super().__init__()
        self.speed = torch.nn.Parameter(torch.tensor(speed, dtype=torch.float64))

    def forward(self, x):
        return x + self.speed * (x.roll(1, -1) - x).tanh()


@pytest.fixture
def ring():
    return Ring


@pytest.fixture
def twin(generator):
    """Make a problem of a kind, whose members start ever further from the truth."""

    def make(kind="strong", n=8, members=3, steps=4, q=0.01, **options):
        model = Ring()
        truth = torch.randn(members, n, generator=generator, dtype=torch.float64)
        states = da.rollout(model, truth, steps).detach()
        seen = da.observe(states, [steps // 2, steps], 0.05, range(0, n, 2), generator=generator)
        errors = torch.randn(members, n, generator=generator, dtype=torch.float64)
        background = truth + torch.linspace(0.1, 0.5, members)[:, None] * errors
        options = {"background_cov": 0.25} | options
        if kind == "weak":
            return da.WeakConstraint(model, seen, background, model_error_cov=q, **options)
        if kind == "strong":
            return da.StrongConstraint(model, seen, background, **options)
        matrix = torch.randn(n, 3 * n, generator=generator, dtype=torch.float64) / n
        data = da.perturb((truth @ matrix).sinh(), 1e-4, generator=generator)
        return da.LeastSquares(lambda x, y: (x @ matrix.to(x)).sinh() - y, background, (data,))

    return make
