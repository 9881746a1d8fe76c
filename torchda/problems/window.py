"""What objectives and filters ask of a strong or weak constraint, and variants of it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchda.core.refinement import Refinement
from torchda.engine import Binding, Engine, Output, RowFunction
from torchda.engine.along import Along
from torchda.problems.base import Need, Objective, Problem
from torchda.problems.binder import bind_window
from torchda.problems.freedom import degrees_of_freedom
from torchda.problems.substepping import is_automatic, most_substeps, settled_count
from torchda.problems.window_data import WindowData


class Window(WindowData):
    """An assimilation window, whose model and operators can be bound to an engine."""

    def bindings(self) -> list[Binding]:
        """Check the model and each instrument's operator, and return them in that order."""
        return bind_window(self, range(len(self.instruments)))

    def output(self, index: int, operator: RowFunction) -> Output:
        """Return an instrument's bound ``operator``, with its steps and its own inputs."""
        instrument = self.instruments[index]
        return Output(operator, instrument.steps, instrument.inputs)

    def sensor(self, index: int, operator: RowFunction) -> Along:
        """Return what ``output`` does, as a function of the states at those steps."""
        instrument = self.instruments[index]
        return Along(operator, instrument.steps, self.timeline, instrument.inputs)

    def cost(self, x: Any, parameters: Mapping[str, Any] | None = None) -> Tensor:
        """Return J at ``x``, which is shaped like a solution's, per member."""
        return Problem.cost(self.unshared(), x, parameters)

    def _objective_at(self, x: Any, parameters: Mapping[str, Any] | None, need: Need) -> Objective:
        resolved = self.resolved(x, parameters)
        return resolved.bind(Engine("eager" if resolved is self else "auto"), need)

    def unshared(self, count: int | None = None) -> Self:
        """Return the problem in which each of ``count`` members has its own shared parameters.

        Each bears an equal part of their prior, so where they agree the costs add up to the whole.
        """
        each = copy.copy(self)
        if self.shared:
            variance, entries = self.estimate.variance, self.estimate.entries(self.shared)
            each.shared, each.estimate = (), copy.copy(self.estimate)
            each.estimate.variance = variance.where(~entries, variance * (count or self.count))
        return each

    def refined(self, refinement: Refinement) -> Self:
        """Return the problem whose model steps as ``refinement`` says."""
        changed = copy.copy(self)
        changed.refinement = refinement
        return changed

    @torch.no_grad()
    def resolved(
        self, x: Any = None, parameters: Mapping[str, Any] | None = None, backend: str = "auto"
    ) -> Self:
        """Settle ``substeps="auto"`` for the misfits at ``x``, or else at the first guess."""
        if self.refinement.auto is not None or not is_automatic(self.model):
            return self

        def residual(count: int) -> Tensor:
            objective = self.refined(Refinement(count)).unshared().bind(Engine(backend), "values")
            z = objective.start() if x is None else objective.encode(x, parameters)
            return objective.residual(z)

        return self.refined(Refinement(settled_count(residual, most_substeps(self))))

    def _until(self, step: int) -> tuple[Self, list[int]]:
        """Return the problem of the observations up to ``step``, and which instruments are left."""
        part = copy.copy(self)
        kept = [i for i, instrument in enumerate(self.instruments) if min(instrument.steps) <= step]
        part.instruments = tuple(self.instruments[i].until(step) for i in kept)
        return part, kept

    def data_norm(self) -> Tensor:
        """Return the norm of all weighted observations, ``(members or 1,)``."""
        total = self.background.new_zeros(1)
        for instrument in self.instruments:
            total = total.hypot(instrument.norm())
        return total

    def degrees_of_freedom(self) -> Tensor | None:
        """Return the observations less the unknowns with no prior; ``None`` for a robust loss."""
        return degrees_of_freedom(self)
