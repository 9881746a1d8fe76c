"""The data of a weak constraint, as its residuals read it. ``problem.py`` builds and binds it."""

from __future__ import annotations

from typing import Any, Self

from torch import Tensor

from torchda.core.tensors import per_member
from torchda.covariance.per_step import StepCovariance
from torchda.engine import Binding
from torchda.problems.binder import bind_window
from torchda.problems.freedom import degrees_of_freedom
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
        chosen = [i for i, item in enumerate(self.instruments) if callable(item.operator)]
        return list(map(paired, bind_window(self, chosen)))

    def degrees_of_freedom(self) -> Tensor | None:
        return degrees_of_freedom(self, self.model_error_cov)

    def _until(self, step: int) -> tuple[Self, list[int]]:
        """The window itself ends with the last row, since its states are the unknowns."""
        part, kept = super()._until(step)
        part.steps = max([step, *(instrument.end for instrument in part.instruments)])
        part.model_error_cov = self.model_error_cov.during(0, part.steps, self.device)
        if self.first_guess is not None and self.first_guess.ndim == 3:
            part.first_guess = self.first_guess[:, : part.steps + 1]
        return part, kept
