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
from torch.utils.flop_counter import FlopCounterMode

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


def _fft_flops(shape: torch.Size, dims: list[int], per_point: float) -> int:
    return round(per_point * shape.numel() * math.log2(math.prod(shape[d] for d in dims)))


def flops(name: str) -> int:
    """Count the operations of one member's solve in products, and in FFTs at 5 n log2(n)."""
    case, aten = CASES[name], torch.ops.aten
    transforms = {
        aten._fft_r2c: lambda x, dims, *_, out_shape: _fft_flops(x, dims, 2.5),
        aten._fft_c2r: lambda x, dims, *_, out_shape: _fft_flops(out_shape, dims, 2.5),
        aten._fft_c2c: lambda x, dims, *_, out_shape: _fft_flops(x, dims, 5),
    }
    model, state = case.model(), torch.zeros(1, case.n, dtype=torch.float64)
    with FlopCounterMode(display=False, custom_mapping=transforms) as counter:
        model(state)
    sweeps = 1 + OUTER * (2 + 2 * INNER)  # of the model, its tangent or its adjoint
    return counter.get_total_flops() * case.steps * sweeps


def compare(name: str, members: int, seconds: float, peak: float) -> list[object]:
    run, forms = ours(name, members), {}
    cost = run()
    for layout in ("map", "vmap") if members > 1 else ("map",):
        peer = theirs(name, members, layout)
        np.testing.assert_allclose(cost, peer(), rtol=1e-6)
        forms[layout] = timing.timed(peer)[0], peer
    layout = min(forms, key=lambda form: forms[form][0])
    each, peer = forms[layout]
    turns = max(1, round(seconds / each))
    run()
    own, other = timing.in_turns(run, peer, turns)
    with timing.kernel_clock() as kernels:
        total = sum(timing.timed(run)[0] for _ in range(turns))
    inside = sum(kernels.values())
    shares = inside / total, flops(name) * members * turns / inside / peak
    return [name, members, own, other, layout, other / own, *(f"{share:.0%}" for share in shares)]


def first_call(name: str, members: int, peer: bool) -> float:
    timing.use_cores(1)
    return timing.timed(theirs(name, members, "map") if peer else ours(name, members))[0]


def on_threads(name: str, members: int, cores: list[int]) -> float:
    one, two = timing.on_threads(ours(name, members), cores, 6)
    return one / two


def first_calls_and_threads(name: str, cores: list[int]) -> list[object]:
    module, members = "experiments.benchmarks.networks", max(CASES[name].members)
    own, other = (timing.in_new_process(module, "first_call", name, members, p) for p in (0, 1))
    gain = timing.in_new_process(module, "on_threads", name, members, cores)
    return [name, members, own, other, other / own, gain]


def main() -> None:
    quick, cores = Experiment(__doc__).quick, timing.available_cores()
    timing.use_cores(1)
    names, peak = list(CASES)[: 1 if quick else None], timing.peak_flops()
    rows = [
        compare(name, members, 0.01 if quick else 1.5, peak)
        for name in names
        for members in CASES[name].members
    ]
    header = ["model", "members", "torchda, s", "JAX, s", "form", "ratio", "in kernels", "of peak"]
    print_table(f"{OUTER} outer and {INNER} inner loops, on one core", header, rows)
    if not quick:
        rows = [first_calls_and_threads(name, cores) for name in names[:4]]
        header = ["model", "members", "first call, s", "JAX's", "ratio", "one thread over two"]
        print_table("In a new process", header, rows)


if __name__ == "__main__":
    main()
