"""A short training run, and a script for one of two processes that share it."""

import datetime
import sys
import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchda as da
from tests.api.solvers import Pendulum, network, noise


class Forecast(nn.Module):
    """The solve is inside ``forward``, so that a wrapper sees one call for each backward pass."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, values, start):
        observations = da.Observations(values[:, :2], [1, 2], 0.5)
        problem = da.StrongConstraint(self.model, observations, start, 0.5, steps=3)
        solution = da.solve(problem, da.LevenbergMarquardt(), backend="eager", differentiable=True)
        return (solution.trajectory[:, 3] - values[:, 2]).nan_to_num(0, 0, 0).square().mean()


def train(rows, wrap):
    """Return the weights after training in both ways, on these rows of the data."""
    values, start = noise(4, 3, 2)[rows], noise(4, 2, seed=1)
    model = da.Hybrid(Pendulum(), network())
    forecast, optimizer = wrap(Forecast(model)), torch.optim.SGD(model.parameters(), 0.05)
    for step in range(3):
        if step == 2:
            start[2:] = torch.inf  # so that one process has no member that converges
        optimizer.zero_grad()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", da.ConvergenceWarning)
            forecast(values, start[rows]).backward()
        optimizer.step()
    del forecast

    stepper, guess = wrap(model), None
    for _ in range(2):
        observations = da.Observations(values, [0, 1, 2], 0.5)
        problem = da.WeakConstraint(model, observations, values[:, 0], 1.0, 0.1, first_guess=guess)
        guess = da.solve(problem, backend="eager").trajectory
        optimizer.zero_grad()
        (stepper(guess[:, :-1]) - guess[:, 1:]).square().mean().backward()
        optimizer.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    store, limit = dist.FileStore(f"{folder}/store", 2), datetime.timedelta(seconds=200)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=limit)
    torch.save(train(slice(2 * rank, 2 * rank + 2), DistributedDataParallel), f"{folder}/{rank}.pt")
    dist.destroy_process_group()
