"""The test problems of DAPPER's benchmark files, and those of Bergou, Gratton and Vicente."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

import torchda as da

SQUARE_ROOT = da.EnKF(24, inflation=1.013, rotate=True)
LOCAL = da.LETKF(7, inflation=1.04, rotate=True, localization=da.GaspariCohn(14.56, period=40))


class Twin(NamedTuple):
    problem: da.StrongConstraint
    truth: Tensor
    burn_in: int  #: observation times that the score leaves out

    def scores(self, run: da.Cycled, of: str = "mean") -> Tensor:
        """Return each run's time mean of the RMS error."""
        return run.rmse(self.truth, of)[:, self.burn_in :].mean(1)


@torch.no_grad()
def _twin(
    model: torch.nn.Module,
    start: Tensor,
    variances: tuple[float, float],
    burn_in: float,
    shape: tuple[int, int, int],
    generator: torch.Generator,
) -> Twin:
    runs, cycles, every = shape
    first = da.perturb(start.expand(runs, -1), variances[0], generator=generator)
    truth = da.rollout(model, first, cycles * every)
    steps = range(every, cycles * every + 1, every)
    observations = da.observe(truth, steps, variances[1], generator=generator)
    problem = da.StrongConstraint(model, observations, start, variances[0])
    return Twin(problem, truth, min(round(burn_in / (every * model.dt)), cycles // 2))


def lorenz96(runs: int, cycles: int, generator: torch.Generator, every: int = 1) -> Twin:
    """All 40 variables, observed with R = I at ``every`` steps of 0.05 (Sakov and Oke)."""
    start = torch.eye(40, dtype=torch.float64)[0]
    model = da.models.Lorenz96(40, dt=0.05)
    return _twin(model, start, (0.001, 1.0), 20, (runs, cycles, every), generator)


def lorenz63(runs: int, cycles: int, generator: torch.Generator) -> Twin:
    """All 3 variables, observed with R = 2 I at every 25 steps of 0.01 (Sakov, Oliver, Bertino)."""
    start = torch.tensor([1.509, -1.531, 25.46], dtype=torch.float64)
    return _twin(da.models.Lorenz63(dt=0.01), start, (2.0, 2.0), 16, (runs, cycles, 25), generator)


def kuramoto_sivashinsky(runs: int, cycles: int, generator: torch.Generator) -> Twin:
    """All 128 points, observed with R = I at every 2 steps of 0.5."""
    model = da.models.KuramotoSivashinsky(128, dt=0.5)
    angle = model.grid / 16
    start = da.spin_up(model, angle.cos() * (1 + angle.sin()), 1000)
    return _twin(model, start, (0.001, 1.0), 200, (runs, cycles, 2), generator)


def rosenbrock(runs: int) -> da.LeastSquares:
    """Return the problem of Bergou et al., section 6, for each of ``runs``."""

    def residual(x: Tensor) -> Tensor:
        return torch.stack([x[:, 0] - 1, 10 * (x[:, 1] - x[:, 0] ** 2)], 1)

    return da.LeastSquares(residual, [[1.2, 0.0]] * runs)


@torch.no_grad()
def bergou_lorenz63(count: int, generator: torch.Generator) -> dict[str, da.WeakConstraint]:
    """Return the problems of Bergou et al., section 7.7, from each of three first guesses."""
    model, states = da.models.Lorenz63(dt=0.11), [torch.ones(count, 3, dtype=torch.float64)]
    for _ in range(40):
        states.append(da.perturb(model(states[-1]), 1e-8, generator=generator))
    truth = torch.stack(states, 1)
    seen = da.observe(truth, range(41), 1.0, 10 * torch.eye(3), generator=generator)
    background = da.perturb(states[0], 1.0, generator=generator)
    guesses = {"background": None, "observations": seen.values / 10, "truth": truth}
    return {
        name: da.WeakConstraint(model, seen, background, 1.0, 1e-8, first_guess=guess)
        for name, guess in guesses.items()
    }
