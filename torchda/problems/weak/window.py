"""The data of a weak constraint, as its residuals read it. ``problem.py`` builds and binds it."""

from __future__ import annotations

import copy
import itertools
from typing import Any, Self

import torch
from torch import Tensor

from torchda.core.tensors import per_member
from torchda.covariance.per_step import StepCovariance
from torchda.engine import Binding
from torchda.problems.weak.between import paired
from torchda.problems.window import Window


class WeakWindow(Window):
    """A window whose model has errors of covariance Q."""

    data = (*Window.data, "model_error_cov", "alpha")
    #: ``(members or 1,)`` for a problem made by ``from_alpha``.
    alpha: Tensor | None = None

    model_error_cov: StepCovariance
    insert_observations: bool

    def as_trajectory(self, value: Any, name: str) -> Tensor:
        """Return a user's trajectory for this batch as ``(members or 1, T + 1, n)``."""
        states = self._flat_state(value, name)
        return per_member(
            states, name, self.batch_shape, (self.steps + 1, self.n), self.dtype, self.device
        )

    def user_bindings(self) -> list[Binding]:
        """Return ``bindings`` without the operators that are indices or a matrix.

        An operator with rows between steps is bound to two states.
        """
        part, given = copy.copy(self), [callable(item.operator) for item in self.instruments]
        part.instruments = tuple(itertools.compress(self.instruments, given))
        part._roles = list(itertools.compress(self._roles, given))
        return list(map(paired, part.bindings()))

    def _fixed_count(self) -> Tensor | int:
        """Equal bounds hold at every step, and make each of their model errors a residual."""
        if self.bounds is None:
            return 0
        fixed = (self.bounds[0] == self.bounds[1])[:, None, : self.n]
        if not fixed.any():
            return super()._fixed_count()
        exact = self.model_error_cov.exact()
        inexact = torch.ones_like(fixed) if exact is None else ~exact
        return super()._fixed_count() + (fixed & inexact.expand(-1, self.steps, -1)).sum((1, 2))

    def _until(self, step: int) -> tuple[Self, list[int]]:
        """The window itself ends with the last row, since its states are the unknowns."""
        part, kept = super()._until(step)
        part.steps = max([step, *(instrument.end for instrument in part.instruments)])
        part.model_error_cov = self.model_error_cov.during(0, part.steps, self.device)
        if self.first_guess is not None and self.first_guess.ndim == 3:
            part.first_guess = self.first_guess[:, : part.steps + 1]
        return part, kept
