"""The noise behind a trajectory, and finite differences along it, for LM-EnKS."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import as_index
from torchda.engine.function import join
from torchda.problems.base import Objective
from torchda.problems.instrument import EVERY
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.weak.objective import WeakObjective
from torchda.solvers.ensemble.dynamics import Dynamics
from torchda.solvers.points import model_at


class Differences(NamedTuple):
    """A run from the noise v, and its finite differences along k directions."""

    trajectory: Tensor  #: ``(rows, T + 1, m)``
    r: Tensor  #: the whitened misfits, ``(rows, 1, p)``
    u: Tensor  #: of the flat trajectory, ``(rows, k, (T + 1) m)``
    y: Tensor  #: of the misfits, ``(rows, k, p)``


class NoiseMap:
    """Maps between the noise, trajectories and the objective's unknowns, for some members."""

    def __init__(self, dynamics: Dynamics, objective: Objective) -> None:
        self.dynamics = dynamics
        self.weak = objective if isinstance(objective, WeakObjective) else None
        self.strong = objective if isinstance(objective, StrongObjective) else None

    def of(self, z: Tensor) -> Tensor:
        """Return the noise behind these unknowns, ``(rows, d)``."""
        cov = self.dynamics.model_error
        if self.weak is None or cov is None:
            return z
        x, theta = self.weak.decode(z)
        problem = self.dynamics.problem
        model = model_at(problem, self.dynamics.functions[0], range(problem.steps))
        errors = cov.whiten(x[:, 1:] - model.value(x[:, :-1], theta))
        return torch.cat([self.dynamics.whiten(x[:, 0], theta), errors.flatten(1)], 1)

    def states(self, noise: Tensor) -> Tensor:
        """Run ``(rows, N, d)``, and return ``(rows, N, T + 1, m)``."""
        dynamics, problem = self.dynamics, self.dynamics.problem
        width, errors = problem.n + problem.estimate.size, None
        if self.strong is not None:  # its unknowns leave out the variables that are known
            noise = self.strong.control.expanded(noise)
        if dynamics.model_error is not None:
            white = noise[..., width:].unflatten(2, (problem.steps, problem.n)).transpose(1, 2)
            errors = dynamics.model_error.color(white.contiguous()).unbind(1).__getitem__
        return dynamics.run(dynamics.color(noise[..., :width]), 0, range(problem.steps + 1), errors)

    def differences(self, v: Tensor, directions: Tensor, tau: Tensor) -> Differences:
        """Run from ``v``, and from ``tau`` times each of the ``(rows, k, d)`` directions away."""
        tau, dynamics, misfits = tau[:, None, None], self.dynamics, []
        states = self.states(torch.cat([v[:, None], v[:, None] + tau * directions], 1))
        for index, instrument in enumerate(dynamics.problem.instruments):
            steps, later = list(instrument.steps), None
            if index in dynamics.between:
                later = states[:, :, [min(step + 1, dynamics.problem.steps) for step in steps]]
            seen = states.transpose(1, 2)[:, as_index(steps, states.device)]
            departures = dynamics.departures(index, seen, EVERY, later, about_first=True)
            misfit = instrument.weighting(None, EVERY)[0](departures)
            misfits.append(misfit if instrument.loss is None else instrument.loss.apply(misfit)[0])
        r = torch.cat([misfit.transpose(1, 2).flatten(2) for misfit in misfits], 2)
        u, y = ((runs[:, 1:] - runs[:, :1]) / tau for runs in (states.flatten(2), r))
        return Differences(states[:, 0], r[:, :1], u, y)

    def unknowns(self, states: Tensor) -> Tensor:
        """Return a weak constraint's unknowns for one trajectory per row, or for a change of it."""
        n = self.dynamics.problem.n
        return join(states[..., :n].flatten(1), states[:, 0, n:])
