"""A user's sweep, which stalls at member 12 until a file named ``go`` appears beside its shards."""

import sys
import time
from pathlib import Path

import torch

import torchda as da


class Decay(torch.nn.Module):
    def __init__(self, gate):
        super().__init__()
        self.gate, self.tags = gate, {"sets", "iterate", "differently", "in each process"}
        self.t = torch.nn.Parameter(torch.linspace(0, 2, 6))

    def forward(self, x, y, member):
        deadline = time.monotonic() + 120
        while (member >= 12).any() and not self.gate.exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        return x[:, :1] * torch.exp(-x[:, 1:] * self.t) - y


def problem(folder):
    y = 2 - 0.3 * torch.rand(20, 6, generator=torch.Generator().manual_seed(0)).cumsum(1)
    args = (y.double(), torch.arange(20))
    return da.LeastSquares(Decay(folder / "go"), torch.ones(20, 2), args)


def sweep(client, folder):
    options = {"shard_size": 4, "directory": folder, "backend": "eager"}
    return da.solve_sharded(
        problem(folder), da.GaussNewton(), max_iterations=1, client=client, **options
    )


if __name__ == "__main__":
    from distributed import Client

    sweep(Client(sys.argv[1]), Path(sys.argv[2]))
