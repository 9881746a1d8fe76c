"""Incremental 4D-Var on models with a network or an FFT inside, beside the same in jitted JAX."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import torchda as da
from experiments.benchmarks import timing
from experiments.benchmarks.peers import networks as peers
from experiments.common import Experiment, print_table

OUTER, INNER, STD = 3, 10, 0.5


def hybrid(n: int, *layers: nn.Module) -> nn.Module:
    return da.Hybrid(da.models.Lorenz96(n), nn.Sequential(*layers).double())


def mlp(n: int, width: int, activation: type[nn.Module]) -> nn.Module:
    hidden = nn.Linear(n, width), activation(), nn.Linear(width, width), activation()
    return hybrid(n, *hidden, nn.Linear(width, n))


def convolutional(n: int, channels: int, taps: int, activation: type[nn.Module]) -> nn.Module:
    layer = functools.partial(
        nn.Conv1d, kernel_size=taps, padding=taps // 2, padding_mode="circular"
    )
    hidden = layer(1, channels), activation(), layer(channels, channels), activation()
    return hybrid(n, nn.Unflatten(1, (1, n)), *hidden, layer(channels, 1), nn.Flatten())


def flame(n: int) -> nn.Module:
    return da.models.KuramotoSivashinsky(n, length=math.pi * n / 4)


class Case(NamedTuple):
    model: Callable[[], nn.Module]
    n: int
    steps: int
    members: tuple[int, ...]


CASES = {
    "MLP 40-64-64-40": Case(lambda: mlp(40, 64, nn.Tanh), 40, 16, (1, 64)),
    "Conv1d 1-32-32-1": Case(lambda: convolutional(40, 32, 5, nn.Tanh), 40, 16, (1, 8)),
    "Kuramoto-Sivashinsky, 128": Case(lambda: flame(128), 128, 20, (1, 32)),
    "Vorticity, 32 × 32": Case(lambda: da.models.Vorticity(32), 32**2, 20, (1,)),
    "MLP 36-100-100-36, GELU": Case(lambda: mlp(36, 100, nn.GELU), 36, 16, (1, 7)),
    "MLP 40-256-256-40, ReLU": Case(lambda: mlp(40, 256, nn.ReLU), 40, 16, (1, 33)),
    "Conv1d 1-12-12-1, 3 taps, SiLU": Case(lambda: convolutional(50, 12, 3, nn.SiLU), 50, 16, (3,)),
    "Conv1d 1-24-24-1, 9 taps": Case(lambda: convolutional(90, 24, 9, nn.Tanh), 90, 16, (1,)),
    "Kuramoto-Sivashinsky, 100": Case(lambda: flame(100), 100, 20, (5,)),
    "Kuramoto-Sivashinsky, 127": Case(lambda: flame(127), 127, 20, (1, 17)),
    "Vorticity, 45 × 45": Case(lambda: da.models.Vorticity(45), 45**2, 20, (3,)),
    "Vorticity, 128 × 128": Case(lambda: da.models.Vorticity(128, 0.005), 128**2, 20, (1,)),
}


def twin(name: str, members: int) -> tuple[nn.Module, torch.Tensor, da.Observations]:
    """Return the model, the backgrounds, and every second variable at every second step."""
    case, generator = CASES[name], torch.Generator().manual_seed(0)
    torch.manual_seed(0)
    model = case.model()
    start = torch.randn(members, case.n, generator=generator, dtype=torch.float64)
    with torch.no_grad():
        truth = da.rollout(model, da.spin_up(model, start, 100), case.steps)
    steps, seen = range(2, case.steps + 1, 2), range(0, case.n, 2)
    observations = da.observe(truth, steps, STD**2, seen, generator=generator)
    return model, da.perturb(truth[:, 0], STD**2, generator=generator), observations


def ours(name: str, members: int, backend: str = "native") -> Callable[[], np.ndarray]:
    model, background, observations = twin(name, members)
    solver = da.GaussNewton(step=da.ConjugateGradient(1e-12, max_iterations=INNER))

    def run() -> np.ndarray:
        problem = da.StrongConstraint(model, observations, background, STD**2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", da.ConvergenceWarning)
            options = {"backend": backend, "history": False, "progress": False}
            return da.solve(problem, solver, max_iterations=OUTER, **options).cost.numpy()

    return run


def theirs(name: str, members: int, layout: str) -> Callable[[], np.ndarray]:
    model, background, observations = twin(name, members)
    data = background.numpy(), observations.values.numpy()
    return peers.incremental(model, *data, STD, OUTER, INNER, layout)


def compare(name: str, members: int, seconds: float) -> list[object]:
    run, forms = ours(name, members), {}
    first, cost = timing.timed(run)
    for layout in ("map", "vmap") if members > 1 else ("map",):
        peer = theirs(name, members, layout)
        their_first, their_cost = timing.timed(peer)
        np.testing.assert_allclose(cost, their_cost, rtol=1e-6)
        forms[layout] = timing.timed(peer)[0], their_first, peer
    layout = min(forms, key=lambda form: forms[form][0])
    each, their_first, peer = forms[layout]
    own, other = timing.in_turns(run, peer, max(1, round(seconds / each)))
    return [name, members, own, other, layout, other / own, first, their_first]


def main() -> None:
    experiment = Experiment(__doc__)
    timing.use_cores(1)
    rows = [
        compare(name, members, 0.01 if experiment.quick else 2.0)
        for name, case in list(CASES.items())[: 1 if experiment.quick else None]
        for members in case.members
    ]
    header = ["model", "members", "torchda, s", "JAX, s", "form", "ratio", "first", "JAX's first"]
    print_table(f"{OUTER} outer and {INNER} inner loops, on one core", header, rows)


if __name__ == "__main__":
    main()
