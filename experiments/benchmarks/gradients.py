"""The time of a backward pass beside the solve's, and its memory beside unrolled iterations.

The backward time includes what ``differentiable=True`` adds inside the solve, and the memory covers
both passes. The peer takes 20 Gauss-Newton steps under autograd, with tangents by double backward.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor, nn

import torchda as da
from experiments.benchmarks.peers.live_tensors import peak_tensor_bytes
from experiments.benchmarks.timing import devices, timed, use_cores
from experiments.common import print_table

UNROLLED = 20
#: Makes a problem, given its members and its device, and returns it with its weights.
Maker = Callable[
    [int, str], tuple[da.StrongConstraint | da.WeakConstraint | da.LeastSquares, nn.Module]
]


class Local(nn.Module):
    """One small network, applied to each variable."""

    def __init__(self, width: int = 4) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.linspace(-0.3, 0.3, 3 * width).double().view(width, 3))

    def forward(self, x: Tensor) -> Tensor:
        first, bias, last = self.weights.unbind(1)
        return torch.tanh(x[..., None] * first + bias) @ last


def window(physics: nn.Module, steps: int, weak: bool = False, hybrid: bool = False) -> Maker:
    """Observe every second variable at every fifth step of a twin."""

    def make(members: int, device: str):
        generator, n = torch.Generator().manual_seed(0), physics.n
        x0 = da.spin_up(physics, 5 + torch.randn(members, n, generator=generator).double(), 100)
        truth = da.rollout(physics, x0.to(device), steps).detach()
        times, seen = range(0, steps + 1, 5), list(range(0, n, 2))
        observations = da.observe(truth, times, 0.25, seen, generator=generator)
        background = da.perturb(truth[:, 0], 0.25, generator=generator)
        model = (da.Hybrid(physics, Local()) if hybrid else physics).to(device)
        if weak:
            return da.WeakConstraint(model, observations, background, 0.25, 0.01), model
        return da.StrongConstraint(model, observations, background, 0.25), model

    return make


class Decay(nn.Module):
    """The misfit of a exp(-b t^power) + c, where the power is learned."""

    def __init__(self) -> None:
        super().__init__()
        self.power = nn.Parameter(torch.tensor(1.1, dtype=torch.float64))
        self.register_buffer("times", torch.linspace(0.1, 4, 30, dtype=torch.float64))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x[:, :1] * (-x[:, 1:2] * self.times**self.power).exp() + x[:, 2:] - y


def curves(members: int, device: str):
    model, generator = Decay().to(device), torch.Generator().manual_seed(0)
    y = da.perturb((2 * (-model.times).exp() + 1).expand(members, -1), 0.01, generator=generator)
    return da.LeastSquares(model, y.new_full((members, 3), 0.5), args=(y,)), model


def gradient(x: Tensor, model: nn.Module) -> Tensor:
    parts = torch.autograd.grad(x.sin().sum(), list(model.parameters()))
    return torch.cat([part.flatten() for part in parts])


def implicit(problem, model: nn.Module, backend: str) -> Tensor:
    options = {"backend": backend, "history": False, "progress": False}
    return gradient(da.solve(problem, differentiable=True, **options).x, model)


def seconds(make: Maker, members: int, device: str, backend: str, solver, repeats: int) -> list:
    """Return the best times of the solve, and of all that gradients add to it."""
    problem, model = make(members, device)
    front, taping, times = sys.modules[da.solve.__module__], [], []

    def watched(*arguments, original=front.with_gradients):
        took, result = timed(lambda: original(*arguments))
        taping.append(took)
        return result

    options = {"backend": backend, "history": False, "progress": False, "differentiable": True}
    with mock.patch.object(front, "with_gradients", watched):
        for _ in range(repeats + (backend != "eager")):  # a first run builds the kernels
            whole, solution = timed(lambda: da.solve(problem, solver, **options))
            backward = timed(lambda x=solution.x: gradient(x, model))[0]
            times.append((whole - taping[-1], backward + taping[-1]))
    forward, backward = map(min, zip(*times, strict=True))
    return [forward, backward, backward / forward]


def unrolled(problem: da.StrongConstraint, model: nn.Module) -> Tensor:
    (observations,), n = problem.observations, problem.n

    def misfits(x: Tensor) -> Tensor:
        states = da.rollout(model, x, problem.steps)[..., observations.steps, :]
        return (states[..., observations.operator] - observations.values).flatten(-2)

    # B and R are the same multiple of the identity, so they cancel from the step.
    x, identity = problem.background.clone().requires_grad_(), torch.eye(n).to(problem.background)
    for _ in range(UNROLLED):
        copies = x.expand(n, -1, -1).clone()
        residual = misfits(copies)
        w = torch.zeros_like(residual, requires_grad=True)
        (pulled,) = torch.autograd.grad(residual, copies, w, create_graph=True)
        units = identity[:, None].expand_as(copies)
        transposed = torch.autograd.grad(pulled, w, units, create_graph=True)[0].transpose(0, 1)
        slope = (transposed @ residual[0, :, :, None])[..., 0] + x - problem.background
        x = x - torch.linalg.solve(transposed @ transposed.mT + identity, slope)
    return gradient(x, model)


def memory(make: Maker, members: int, device: str, backends: list[str]) -> list[list]:
    problem, model = make(members, device)
    peer, expected = peak_tensor_bytes(lambda: unrolled(problem, model))
    rows = []
    for backend in backends:
        implicit(problem, model, backend)  # builds the kernels
        ours, found = peak_tensor_bytes(lambda b=backend: implicit(problem, model, b))
        error = float((found - expected).norm() / expected.norm())
        if not error < 1e-4:
            raise SystemExit(f"the gradients on {backend} differ from the peer's by {error:.1e}")
        rows.append([device, backend, ours / 2**20, peer / 2**20, peer / ours, error])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--compile", action="store_true", help="add that back end, in minutes")
    options = parser.parse_args()
    use_cores(1)
    small, medium = da.models.Lorenz63(0.025, "rk2"), da.models.Lorenz96(40)
    direct, incremental = (
        da.LevenbergMarquardt(),
        da.GaussNewton(da.Armijo(), da.ConjugateGradient()),
    )
    # The members are for the native back end, and for the others.
    cases = {
        "Lorenz-63, strong": (window(small, 20), direct, 10_000, 1000),
        "Lorenz-63, weak": (window(small, 100, weak=True), direct, 1000, 100),
        "Lorenz-96, strong": (window(medium, 10), direct, 256, 16),
        "Lorenz-96, weak": (window(medium, 20, weak=True), direct, 64, 8),
        "Lorenz-96 (n = 1,000), CG": (window(da.models.Lorenz96(1000), 10), incremental, 8, 1),
        "Hybrid (n = 8), strong": (
            window(da.models.Lorenz96(8), 10, hybrid=True),
            direct,
            1000,
            64,
        ),
        "Curve fits": (curves, direct, 10_000, 10_000),
    }
    times, peaks = [], []
    for device in devices():
        backends = ["native"] * (device == "cpu") + ["eager"] + ["compile"] * options.compile
        for name, (make, solver, *sizes) in list(cases.items())[: 2 if options.quick else None]:
            for backend in backends:
                members = 8 if options.quick else sizes[backend != "native"]
                repeats = 1 if options.quick else 5 if backend == "native" else 2
                found = seconds(make, members, device, backend, solver, repeats)
                times.append([name, device, backend, members, *found])
        tasks = [
            ("Lorenz-63", window(small, 5 if options.quick else 20), 16 if options.quick else 1000)
        ]
        tasks += [] if options.quick else [("Lorenz-96", window(medium, 5), 4)]
        for name, make, members in tasks:
            peaks += [[name, members, *row] for row in memory(make, members, device, backends)]
    header = ["problem", "device", "back end", "members", "solve (s)", "backward (s)"]
    print_table("Time", [*header, "ratio"], times)
    header = ["problem", "members", "device", "back end", "implicit (MiB)", "unrolled (MiB)"]
    print_table("Peak memory of tensors", [*header, "ratio", "difference"], peaks)


if __name__ == "__main__":
    main()
