"""The log likelihood as a function of the log factors, with its score and its information.

Every evaluation poses the problem again on the same bound model, and fits it from a warm start.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.memory import pieces
from torchda.core.tensors import fixed_noise, take, widen
from torchda.problems.bounds import Bounds
from torchda.problems.factors import BACKGROUND, Groups, with_factors
from torchda.problems.linearized.determinant import is_small
from torchda.problems.strong.objective import StrongObjective
from torchda.problems.weak.likelihood import is_factored
from torchda.problems.weak.residuals import WeakResiduals
from torchda.problems.window import Window
from torchda.problems.window_objective import WindowObjective
from torchda.solvers.base import FinalState, Run
from torchda.solvers.calibration.projection import Projection
from torchda.solvers.default.accuracy import limits_for
from torchda.solvers.default.solver import strategy_for
from torchda.solvers.newton import LevenbergMarquardt
from torchda.solvers.searches import SmoothDamping
from torchda.solvers.status import Status, converged_or_stalled

#: The relative change of a factor in a central difference. One with little effect takes more.
LEAST_CHANGE, MOST_CHANGE = {torch.float64: 5e-4, torch.float32: 0.04}, 0.5
#: The random vectors that estimate a large state's traces. They add 1 / PROBES to a variance.
PROBES = 16
#: The solves by conjugate gradients of a small problem share a batch of about this many numbers.
BATCH_NUMBERS = 2**17
#: The iterations of all warm starts that follow each other, to choose a back end by.
EXPECTED_ITERATIONS = 60
#: The iterations of a warm start before, and after, it changes to the default solver's last step.
FIRST_ITERATIONS, LAST_ITERATIONS = 20, 200


class Point(NamedTuple):
    """Members at their log factors, ``(members, groups)``, and their fits there."""

    log_factor: Tensor
    z: Tensor
    cost: Tensor
    value: Tensor  #: the log likelihood, or 0 if that is only estimated; NaN if the fit failed
    score: Tensor  #: the derivative by each log factor
    information: Tensor  #: the average information, ``(members, groups, groups)``
    squares: Tensor  #: each group's sum of squared whitened residuals
    rounded: Tensor  #: whether the errors of the observations are down to their rounding


class Likelihood:
    """The likelihood of a problem's members, on one binding of its model."""

    #: Whether a member's likelihood depends on the factors of the others.
    coupled = False

    def __init__(self, problem: Window, groups: Groups, run: Run) -> None:
        self.problem, self.groups, self.run = problem, groups, run
        self.strategy = strategy_for(problem)
        run.engine.iterations = EXPECTED_ITERATIONS
        fits = (1 + 2 * groups.size) * EXPECTED_ITERATIONS
        run.engine.evaluations = fits * self.strategy.step.evaluations()
        objective = problem.bind(run.engine, self.strategy.step.need)
        assert isinstance(objective, WindowObjective)
        self.objective = objective
        #: Whether the determinant is exact. Otherwise the score comes from random probes.
        if isinstance(objective, StrongObjective):
            self.exact = is_small(objective)
        else:
            self.exact = isinstance(objective, WeakResiduals) and is_factored(objective)
        if not self.exact:
            self.run = replace(run, limits=limits_for(problem, self.strategy.step, run))
        labels, present = groups.of_rows(problem)
        self._of_unknowns = self._groups_of_unknowns()
        #: The group of each entry of a ``Projection``'s residuals, and which of them a member has.
        self._labels = torch.cat([labels, self._of_unknowns])
        self._present = torch.cat([present, widen(objective.prior[None] > 0, len(present))], 1)

    def _groups_of_unknowns(self) -> Tensor:
        """Return the group whose covariance whitens each unknown, or ``groups.size`` for none."""
        objective, n = self.objective, self.problem.n
        labels = torch.full(objective.prior.shape, self.groups.size, device=self.problem.device)
        if not isinstance(objective, StrongObjective):
            return labels
        if objective.control.cov is not None and BACKGROUND in self.groups.labels:
            states = list(objective.control.columns[: objective.control.states])
            labels[: len(states)] = self.groups.labels[BACKGROUND].expand(n)[states]
        return labels

    def _of_members(self, members: Tensor, bounds: Bounds | None) -> Self:
        """Return the likelihood of these members alone, with other bounds."""
        part = copy.copy(self)
        part.problem = copy.copy(self.problem.select(members))
        part.problem.bounds = bounds
        part._present = self._present if len(self._present) == 1 else self._present[members]
        return part

    def posed(self, members: Tensor, log_factor: Tensor) -> WindowObjective:
        """Return the objective of these members, which may repeat, at their factors."""
        tables = self.groups.tables(log_factor.exp())
        return self.objective._posing(with_factors(self.problem.select(members), tables))

    def carried(self, z: Tensor, change: Tensor) -> Tensor:
        """Return the unknowns of the same states after a ``change`` of the log factors."""
        return z * pad(change, (0, 1)).mul(-0.5).exp()[:, self._of_unknowns]

    def _fit(self, objective: WindowObjective, z: Tensor, to_the_end: bool) -> FinalState:
        solver = LevenbergMarquardt(SmoothDamping(1e-8), self.strategy.step)
        final = solver.minimize(objective, self.run.limited(FIRST_ITERATIONS), objective.clip(z))
        rows = (final.status == Status.MAX_ITERATIONS).nonzero()[:, 0]
        if to_the_end and len(rows):
            solver = LevenbergMarquardt(step=self.strategy.last_step)
            rest = self.run.limited(LAST_ITERATIONS)
            final.extend(rows, solver.minimize(objective.select(rows), rest, final.z[rows]))
        return final

    def _bytes(self) -> float:
        """Return what the fit of one member takes."""
        objective = self.objective
        return objective.direct_bytes() if self.strategy.direct else objective.product_bytes()

    def at(self, members: Tensor, log_factor: Tensor, z: Tensor, least: Tensor) -> Point:
        """Fit from ``z``. A member whose likelihood is below its ``least`` gets a score of NaN."""
        needed = self._bytes() + 32.0 * self.groups.size * len(self._labels)
        parts = [
            self._at(members[rows], log_factor[rows], z[rows], least[rows])
            for rows in pieces(len(members), needed, z.device)
        ]
        return Point._make(map(torch.cat, zip(*parts, strict=True)))

    def _at(self, members: Tensor, log_factor: Tensor, z: Tensor, least: Tensor) -> Point:
        objective = self.posed(members, log_factor)
        final = self._fit(objective, z, to_the_end=True)
        z, value = final.z, torch.zeros_like(final.cost, dtype=torch.float64)
        if self.exact:
            value = objective.analysis(z).log_likelihood().value
        value = value.where(converged_or_stalled(final.status) & value.isfinite(), torch.nan)
        noise = objective.data_norm() * torch.finfo(z.dtype).eps ** 0.75
        point = Point(
            log_factor,
            z,
            final.cost,
            value,
            score=torch.full_like(log_factor, torch.nan),
            information=torch.zeros_like(log_factor).diag_embed(),
            squares=torch.zeros_like(log_factor),
            rounded=widen(noise > objective.outputs**0.5, len(z)),
        )
        if len(rows := (value >= least).nonzero()[:, 0]):
            part = objective if len(rows) == len(z) else objective.select(rows)
            found = self._derivatives(part, members[rows], log_factor[rows], z[rows])
            point.score[rows], point.information[rows], point.squares[rows] = found
        return point

    def _squares(self, w: Tensor) -> Tensor:
        """Return each group's sum of squares of a vector of residuals, ``(rows, groups)``."""
        total = w.new_zeros(len(w), self.groups.size + 1)
        return total.index_add_(1, self._labels, w.square())[:, :-1]

    def _derivatives(
        self, objective: WindowObjective, members: Tensor, log_factor: Tensor, z: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the score, the information and the squares at a minimum.

        For the residuals r_g of a group, the average information of Gilmour, Thompson and Cullis
        is r_gᵀ P r_h / 2.
        """
        bounds = objective.bounds
        active = None if bounds is None else (z <= bounds[0]) | (z >= bounds[1])
        direct, copies = self.strategy.direct, 1
        if not direct:
            room = BATCH_NUMBERS // (len(z) * len(self._labels))
            copies = max(1, min(room, self.groups.size if self.exact else PROBES))
        project = Projection(objective, z, active, direct, copies)
        residual = project.residual
        if direct:  # removes what the fit's last digits leave
            residual = project(residual)[0]
        found = project.each(residual * (self._labels == g) for g in range(self.groups.size))
        images, responses = (torch.stack(part, 1) for part in zip(*found, strict=True))
        squares = self._squares(residual)
        if self.exact:
            score = self._differences(members, log_factor, z, responses, squares)
        else:
            if active is not None:  # the determinant leaves out only what is fixed
                project = Projection(objective, z, objective.fixed(), direct, copies)
            score = (squares - self._traces(project, members)) / 2
        return score, images @ images.mT / 2, squares

    def _traces(self, project: Projection, members: Tensor) -> Tensor:
        """Estimate the trace of P over each group, which is the mean of its ``squares``."""
        present, like = widen(take(self._present, members), len(members)), project.residual[:1]
        probes = (fixed_noise(like, seed).sign() * present for seed in range(PROBES))
        return torch.stack([self._squares(image) for image, _ in project.each(probes)]).mean(0)

    def _differences(
        self, members: Tensor, log_factor: Tensor, z: Tensor, responses: Tensor, squares: Tensor
    ) -> Tensor:
        """Return the score by central differences.

        Each side is fitted again, since a nonlinear model's determinant moves with the estimate.
        ``responses`` are the Gauss-Newton derivatives of ``z`` by each log factor.
        """
        least = LEAST_CHANGE[z.dtype]
        size = (least / squares).clamp(least, MOST_CHANGE)
        counts = self._squares(take(self._present, members).to(z.dtype))
        # Each pair of a member and one of its groups comes twice: for the factor above, and below.
        row, group = (widen(counts, len(z)) > 0).nonzero().repeat(2, 1).unbind(1)
        score = torch.zeros_like(squares)
        if not len(row):
            return score
        relative = size[row, group] * z.new_tensor([1, -1]).repeat_interleave(len(row) // 2)
        values = []
        for part in pieces(len(row), self._bytes(), z.device):
            i, g, step = row[part], group[part], relative[part, None].log1p()
            change = torch.zeros_like(squares[i]).scatter_(1, g[:, None], step)
            objective = self.posed(members[i], log_factor[i] + change)
            start = self.carried(z[i] + step * responses[i, g], change)
            moved = self._fit(objective, start, to_the_end=False).z
            values.append(objective.analysis(moved).log_likelihood().value)
        above, below = torch.cat(values).chunk(2)
        row, group = row[: len(above)], group[: len(above)]
        score[row, group] = (above - below).to(z.dtype) / (2 * size[row, group])
        return score
