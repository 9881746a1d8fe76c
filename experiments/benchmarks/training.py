"""A training step of a hybrid through 4D-Var, beside the same implicit gradient in jitted JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchda as da
from experiments.benchmarks import timing
from experiments.benchmarks.networks import CASES, STD
from experiments.benchmarks.peers import training as peers
from experiments.common import Experiment, print_table

#: The inner loops' relative tolerance, and the gradient at which the outer loop stops.
INNER, GTOL = 0.1, 1e-4

SOLVER = da.GaussNewton(step=da.ConjugateGradient(INNER))
MEMBERS = {"MLP 40-64-64-40": (1, 8, 64), "Conv1d 1-32-32-1": (1, 8)}


class Twin(NamedTuple):
    model: nn.Module
    guess: Tensor
    background: Tensor
    observations: da.Observations
    target: Tensor  #: the true final states


@torch.no_grad()
def twin(name: str, members: int, warm: bool) -> Twin:
    """A ``warm`` step starts from the analysis of weights that differ by 0.001, as after Adam's."""
    generator = torch.Generator().manual_seed(0)
    torch.manual_seed(0)
    model, n = CASES[name].model(), CASES[name].n
    model.physics.requires_grad_(False)
    start = torch.randn(members, n, generator=generator, dtype=torch.float64)
    truth = da.rollout(model.physics, da.spin_up(model.physics, start, 100), CASES[name].steps)
    steps, seen = range(2, CASES[name].steps + 1, 2), range(0, n, 2)
    observations = da.observe(truth, steps, STD**2, seen, generator=generator)
    guess = background = da.perturb(truth[:, 0], STD**2, generator=generator)
    if warm:
        problem = da.StrongConstraint(model, observations, background, STD**2)
        guess = da.solve(problem, SOLVER, gtol=GTOL, backend="native", progress=False).x
        for weight in model.correction.parameters():
            weight += 0.001 * torch.randn_like(weight).sign()
    return Twin(model, guess, background, observations, truth[:, -1])


def ours(case: Twin) -> Callable[[], np.ndarray]:
    model, guess, background, observations, target = case
    options = {"gtol": GTOL, "backend": "native", "history": False, "progress": False}

    def step() -> np.ndarray:
        problem = da.StrongConstraint(model, observations, background, STD**2, first_guess=guess)
        solution = da.solve(problem, SOLVER, differentiable=True, **options)
        loss = (solution.trajectory[:, -1] - target).square().sum(1).mean()
        gradients = torch.autograd.grad(loss, list(model.correction.parameters()))
        return np.concatenate([g.numpy().T.ravel() for g in gradients])

    return step


def theirs(case: Twin, layout: str) -> Callable[[], np.ndarray]:
    data = case.guess, case.background, case.observations.values, case.target
    return peers.training_step(case.model, [t.numpy() for t in data], STD, INNER, GTOL, layout)


def compare(name: str, members: int, warm: bool, seconds: float) -> list[object]:
    case, forms = twin(name, members, warm), {}
    step = ours(case)
    first, gradient = timing.timed(step)
    for layout in ("map", "vmap") if members > 1 else ("map",):
        peer = theirs(case, layout)
        their_first, expected = timing.timed(peer)
        error = np.linalg.norm(gradient - expected) / np.linalg.norm(expected)
        assert error < GTOL, f"the gradients differ by {error:.1e}"
        forms[layout] = timing.timed(peer)[0], their_first, error, peer
    layout = min(forms, key=lambda form: forms[form][0])
    each, their_first, error, peer = forms[layout]
    own, other = timing.in_turns(step, peer, max(1, round(seconds / each)))
    start = "warm" if warm else "cold"
    return [name, members, start, own, other, layout, other / own, error, first, their_first]


def main() -> None:
    experiment = Experiment(__doc__)
    timing.use_cores(1)
    cases = [(name, n, warm) for name in MEMBERS for n in MEMBERS[name] for warm in (False, True)]
    seconds = 0.01 if experiment.quick else 2.0
    rows = [compare(*case, seconds) for case in cases[: 1 if experiment.quick else None]]
    header = ["model", "members", "start", "torchda, s", "JAX, s", "form", "ratio"]
    header += ["gradients differ by", "first", "JAX's first"]
    print_table("A solve and the gradient of a loss on its analysis, on one core", header, rows)


if __name__ == "__main__":
    main()
