"""Small problems whose data, weights and closed-over tensors are all on a given device."""

import numpy as np
import torch
from torch import nn

import torchda as da
from tests.driven import F64, randn


class Basin(nn.Module):
    """It has a weight, a buffer that members differ in, a table by time, and fixed indices."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.5, dtype=F64))
        self.mixing = nn.Parameter(0.2 * randn(2, 2))
        self.register_buffer("gain", torch.tensor(1.0, dtype=F64))
        self.register_buffer("season", randn(40, seed=1))
        self.register_buffer("other", torch.tensor([1, 0]))

    def forward(self, x, t, u):
        forcing = self.gain * u + self.season.index_select(0, (10 * t + 0.5).long().reshape(1))
        return forcing + x[:, self.other].sin() @ self.mixing - self.rate * x * x.new_tensor([1, 2])


def driven(device, q=None, members=3, steps=4, scheme=("euler",), weights=None, **options):
    """Its weights are on ``weights`` if that is given, and then it closes over no tensor."""
    model = da.Integrator(Basin(), 0.1, *scheme).to(weights or device)
    scale = torch.tensor([1.0, 0.5], dtype=F64, device=device)
    operator = None if weights else lambda x: scale * x
    times = range(2, steps + 1, 2)

    def each(*shape, seed):
        return randn(3, *shape, seed=seed).repeat(members // 3, *[1] * len(shape)).to(device)

    seen = da.Observations(0.3 * each(len(times), 2, seed=2), times, 0.5, operator)
    given = model, seen, 0.3 * each(2, seed=3), 0.2
    options |= {"inputs": each(steps, 1, seed=4), "estimate": {"rate": 0.1}}
    options["parameters"] = {"gain": each(seed=5)}
    if q is None:
        return da.StrongConstraint(*given, **options)
    return da.WeakConstraint(*given, q, **options)


def gridded(device):
    random, sea = np.random.default_rng(0), np.arange(12).reshape(3, 4) != 5
    grid = da.Grid({"y": np.arange(3.0), "x": np.arange(4.0)}, mask=sea)
    positions, values = random.uniform([0, 2], [2, 3], (6, 2)), random.normal(size=6)
    seen = da.Observations.at(grid, positions, values + 9 * np.eye(6)[0], [1, 2] * 3, std=0.5)
    cov = grid.covariance(1.0, kernel="soar")
    return da.StrongConstraint(lambda x: 0.9 * x, seen, 0.0, cov, grid=grid).to(device)


def decay(device, *scheme):
    """One variable, observed between steps."""
    model = da.Integrator(lambda x: -x.sin(), 0.05, *scheme)
    seen = da.Observations([[[2.0]], [[-3.0]]], times=[0.03], cov=1.0)
    return da.StrongConstraint(model, seen, randn(1), 0.1).to(device)


def constant(device):
    seen = da.Observations(randn(1, 4), [1], 1.0, [0] * 4)
    return da.StrongConstraint(lambda x: x, seen, [0.0], 0.1).to(device)
