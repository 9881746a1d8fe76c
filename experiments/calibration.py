"""Twins that start from variances wrong by a factor of 10: how often do 95% intervals cover?"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import Experiment, print_table

R, Q, RATE = 0.04, 0.01, 1.0
#: The stated R and Q, as multiples of the true ones.
STARTS = [(10.0, 0.1), (0.1, 10.0)]


class Oscillator(nn.Module):
    """The tendency of a pendulum, or with ``linear`` of a spring."""

    def __init__(self, linear: bool) -> None:
        super().__init__()
        self.linear, self.rate = linear, nn.Parameter(torch.tensor(RATE, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        angle, speed = x.unbind(-1)
        pull = angle if self.linear else angle.sin()
        return torch.stack([speed, -self.rate * pull - 0.3 * speed], -1)


def twin(
    linear: bool, weak: bool, members: int, steps: int, generator: torch.Generator
) -> tuple[Tensor, Callable[[float, float], Any]]:
    """Return the true trajectories, and what poses their problem with multiples of R and Q."""
    model = da.Integrator(Oscillator(linear), 0.2)
    background = torch.tensor([2.0, 0.0], dtype=torch.float64)
    states = [da.perturb(background.expand(members, 2), 0.04, generator=generator)]
    for _ in range(steps):
        forecast = model(states[-1]).detach()
        states.append(da.perturb(forecast, Q * weak, generator=generator) if weak else forecast)
    truth = torch.stack(states, 1)
    values, estimate = da.perturb(truth, R, generator=generator), None if linear else ["rate"]

    def pose(r: float, q: float) -> Any:
        observations = da.Observations(values, range(steps + 1), cov=r * R)
        if weak:
            return da.WeakConstraint(model, observations, background, 0.04, q * Q, estimate)
        return da.StrongConstraint(model, observations, background, 0.04, estimate)

    return truth, pose


def coverage(solution: da.Solution, truth: Tensor) -> str:
    """Return the percentages of the states, and of the rates, that lie in their intervals."""
    errors = [(solution.trajectory - truth) / solution.trajectory_std]
    errors += [(solution.parameters[k] - RATE) / std for k, std in solution.parameter_std.items()]
    return ", ".join(f"{100 * (error.abs() < 1.96).double().mean():.1f}" for error in errors)


def main() -> None:
    experiment, rows = Experiment(__doc__), []
    members, steps = (8, 40) if experiment.quick else (100, 200)
    cases = [(linear, weak) for linear in (True, False) for weak in (False, True)]
    warnings.simplefilter("ignore", da.ConvergenceWarning)  # the table counts them
    for linear, weak in cases[-1:] if experiment.quick else cases:
        truth, pose = twin(linear, weak, members, steps, experiment.generator)
        name = ("spring" if linear else "pendulum") + (", weak" if weak else ", strong")
        known = coverage(experiment.solve(pose(1.0, 1.0)), truth)
        for r, q in STARTS[: 1 if experiment.quick else None]:
            stated, start = experiment.solve(pose(r, q)), time.process_time()
            found = experiment.solve(pose(r, q), calibrate=["cov", "model_error_cov"][: 1 + weak])
            seconds = f"{time.process_time() - start:.1f}"
            zero = torch.cat(list(found.variance_factor_zero.values()), -1).any(-1).sum()
            covered = coverage(stated, truth), coverage(found, truth), known
            wrong = f"{r:g}, {q:g}" if weak else f"{r:g}"
            rows.append([name, wrong, *covered, found.converged.sum(), zero, seconds])
    header = ["twin", "R, Q times", "as stated", "calibrated", "true variances"]
    header += ["converged", "a zero", "CPU s"]
    print_table(f"Percent of states, and of rates, covered in {members} members", header, rows)


if __name__ == "__main__":
    main()
